"""From one part of a formula to its terms, noticing operators that do nothing."""

import math
from collections.abc import Collection
from tokenize import TokenError
from typing import Any

from patsy import INTERCEPT, PatsyError, Term
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from robustmiss import limits
from robustmiss.data.formula import common_mistakes, syntax
from robustmiss.exceptions import FormulaError
from robustmiss.wording import shorten, suggest

_MOST_WORK = 25 * limits.MOST_TERMS  # terms handled in all, over a formula's operators


class _Reader(Evaluator):
    """patsy's expansion of ``a*b`` and the like into terms, checked at each operator.

    It refuses a formula that expands too far, and collects warnings (``remarks``) about
    operators that do nothing, as in ``x**2``. It loops where patsy recurses, so that a
    long formula cannot exhaust the stack.
    """

    def __init__(self, dotted: bool, left_out: Collection[str]) -> None:
        super().__init__()
        self.dotted = dotted
        self.left_out = left_out
        self.remarks: list[str] = []
        self.ratios: list[tuple[str, str]] = []
        self._done: dict[int, Any] = {}
        self._sizes: dict[int, int] = {}
        self._work = 0

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self._done:
            self._done[id(tree)] = super().eval(tree, require_evalexpr)
        return self._done[id(tree)]

    def read(self, root: Any) -> list[Term]:
        nodes = list(root.args)
        for node in nodes:
            nodes += node.args
        self._sizes = _most_terms(nodes)
        # Evaluate children first, so that patsy's recursion stops at cached results.
        for node in reversed(nodes):
            if len(node.args) == 2:
                self._check(node)
            if node.args:
                terms = self.eval(node).terms
                self._work += len(terms) + sum(len(t.factors) for t in terms[-1:])
                if self._work > _MOST_WORK:
                    raise _too_many()
            for child in node.args:
                self._done.pop(id(child), None)
        return self.eval(root, require_evalexpr=False).rhs_termlist

    def _check(self, node: Any) -> None:
        left = self.eval(node.args[0]).terms
        if node.type == "**":
            self._check_power(node, left)
            return
        right = self.eval(node.args[1]).terms
        if node.type == "-":
            self._check_removal(left, right)
        elif node.type in ("*", ":", "/"):
            if len(left) * len(right) > _MOST_WORK / 5:
                raise _too_many()
            for one, other in ((left, right), (right, left)):
                if len(one) == 1 and one[0] in other and not self.dotted:
                    self._note_lost_power(one[0], 2)
                    return
            if node.type == "/" and len(left) == len(right) == 1:
                self.ratios.append((left[0].name(), right[0].name()))

    def _check_power(self, node: Any, base: tuple[Term, ...]) -> None:
        power = _power(node)
        if len(base) == 1 and power > 1:
            self._note_lost_power(base[0], power)
        if power > 1 and len(base) * self._sizes[id(node)] > 4 * _MOST_WORK:
            raise _too_many()

    def _note_lost_power(self, term: Term, power: int) -> None:
        name = term.name()
        self.remarks.append(
            f"The formula has no power of {name}: there a term times itself is that "
            f"term. Write I({name}**{power})."
        )

    def _check_removal(self, left: tuple[Term, ...], right: tuple[Term, ...]) -> None:
        present = set(left)
        for term in right:
            name = term.name()
            if term in present or name in self.left_out or len(self.remarks) > 20:
                continue
            near = suggest(name, (t.name() for t in left[:1000]))
            self.remarks.append(
                f"'- {name}' removes nothing: no such term stands before it.{near} For "
                f"a difference, write I(a - {name})."
            )


def _power(node: Any) -> int:
    """Return the exponent of ``**``; 1 for one that patsy will refuse."""
    written = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
    return int(written) if written.isdecimal() and len(written) < 99 else 1


def _most_terms(nodes: list[Any]) -> dict[int, int]:
    """Return an upper bound on the number of terms that each node expands to.

    The terms are never listed, so a formula with too many is refused at little cost.
    """
    subsets = 2 ** len({node.token.extra for node in nodes if not node.args})
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        left, right, *_ = [sizes[id(child)] for child in node.args] + [1, 1]
        by_operator = {
            "+": left + right,
            "*": left + right + left * right,
            ":": left * right,
            "/": left + right,
        }
        size = by_operator.get(node.type, left)
        if node.type == "**":
            size = sum(math.comb(left, k + 1) for k in range(min(_power(node), 20)))
        sizes[id(node)] = min(size, subsets)
        if sizes[id(node)] > limits.MOST_TERMS:
            raise _too_many()
    return sizes


def _too_many() -> FormulaError:
    return FormulaError(
        f"The formula expands to too many terms (the limit is {limits.MOST_TERMS:,}). "
        "Use lower powers and fewer interactions."
    )


def _unreadable(text: str, error: Exception) -> FormulaError:
    detail = error if len(text) < 500 else getattr(error, "message", "")
    return FormulaError(
        f"Cannot read {shorten(text)!r} in the formula. "
        f"{common_mistakes.syntax_advice(text)}\n{detail}"
    )


_UNREADABLE = (PatsyError, SyntaxError, TokenError, ValueError, AssertionError)


def read_terms(
    text: str, side: str, dotted: bool = False, left_out: Collection[str] = ()
) -> tuple[list[Term], list[str], list[tuple[str, str]]]:
    """Parse one part of a formula. Only x keeps the intercept that it asks for.

    ``left_out`` has the columns that ``.`` omitted, so that ``. - y`` draws no warning.
    Returns the terms, warnings about them, and the operands of each ``a/b``.
    """
    reader = _Reader(dotted, left_out)
    try:
        root = parse_formula(syntax.short_sums(text))
        if side == "y":
            _refuse_operators(root.args[0], text)
        terms = reader.read(root)
    except FormulaError:
        raise
    except _UNREADABLE as error:
        raise _unreadable(text, error) from None
    if side != "x":
        terms = [term for term in terms if term != INTERCEPT]
    return terms, reader.remarks, reader.ratios


def _refuse_operators(node: Any, text: str) -> None:
    """Refuse an outcome such as ``y - x``, which patsy would read as plain ``y``."""
    while node.args:
        idle = {"+": "ZERO", "-": "ZERO", "**": "ONE"}.get(node.type)
        rest = [child for child in node.args if child.type != idle]
        negated = node.type == "-" and node.args[-1].type != "ZERO"
        if len(rest) != 1 or negated:
            raise FormulaError(
                "The formula needs one outcome before the '~', where operators are "
                f"not arithmetic. Wrap it in I(): 'I({shorten(text)}) ~ ...'."
            )
        node = rest[0]
