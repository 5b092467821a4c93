"""The text of a formula: its three parts, the dot, and the names that it uses."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from tokenize import TokenError
from typing import Any

from patsy import INTERCEPT, ModelDesc, PatsyError, Term

from robustmiss.exceptions import FormulaError

_EXAMPLE = "Write it as 'y ~ x1 + x2 | z', where z is unknown at prediction."
_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_ADDED = re.compile(r"[^\W\d][^-]*")
_DOT = re.compile(r"(?:^|(?<=[-+*/:(]))\s*\.(?!\s*\w)")


def _masked(text: str) -> str:
    """Blank out quoted text, keeping every position."""
    return _STRING.sub(lambda match: "_" * len(match[0]), text)


def _cut(text: str, symbol: str) -> list[str]:
    pieces = []
    start = 0
    depth = 0
    for place, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == symbol and depth == 0:
            pieces.append(text[start:place].strip())
            start = place + 1
    if depth:
        raise FormulaError(f"The brackets in the formula {text!r} do not match.")
    return [*pieces, text[start:].strip()]


def split(formula: Any) -> dict[str, str]:
    """Cut a formula at its top-level ``~`` and ``|`` into "y", "x" and "z"."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"formula must be a string, not {type(formula).__name__}. {_EXAMPLE}"
        )
    formula = re.sub(r"\s*[\r\n]\s*", " ", formula)
    if "`" in _masked(formula):
        raise FormulaError(
            f"The formula {formula!r} has backticks. Quote a name as Q('my name')."
        )
    left, *missing = _cut(formula, "|")
    if len(missing) != 1:
        raise FormulaError(
            f"The formula {formula!r} needs exactly one '|' outside brackets, and has "
            f"{len(missing) or 'none'}. {_EXAMPLE} Join several with '+': '| z1 + z2'."
        )
    sides = [*_cut(left, "~"), *_cut(missing[0], "~")]
    if len(sides) != 3 or len(_cut(left, "~")) != 2:
        raise FormulaError(
            f"The formula {formula!r} needs exactly one '~', before the '|'. {_EXAMPLE}"
        )
    places = ("before '~'", "between '~' and '|'", "after '|'")
    for text, place in zip(sides, places, strict=True):
        if not text:
            raise FormulaError(f"The formula {formula!r} is empty {place}. {_EXAMPLE}")
    return dict(zip("yxz", sides, strict=True))


def quote(name: str) -> str:
    """Spell a column's name as a formula needs it."""
    bare = name.isidentifier() and not keyword.iskeyword(name)
    return (
        name if bare and unicodedata.normalize("NFKC", name) == name else f"Q({name!r})"
    )


def has_dot(text: str) -> bool:
    """Tell whether a part of a formula uses ``.`` for all other columns."""
    return bool(_DOT.search(_masked(text)))


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Write ``columns`` in place of each ``.``."""
    for match in reversed(list(_DOT.finditer(_masked(text)))):
        joined = _short_sums(" + ".join(quote(name) for name in columns))
        text = f"{text[: match.start()]} ({joined}){text[match.end() :]}"
    return text


def terms(text: str, side: str) -> list[Term]:
    """Parse one part of a formula. Only x keeps the intercept that it asks for."""
    try:
        parsed = ModelDesc.from_formula(_short_sums(text)).rhs_termlist
    except (PatsyError, SyntaxError, TokenError) as error:
        raise FormulaError(
            f"Cannot read {text!r} in the formula. Quote a name that has spaces or "
            f"symbols as Q('my name').\n{error}"
        ) from None
    return parsed if side == "x" else [term for term in parsed if term != INTERCEPT]


def _short_sums(text: str, size: int = 50) -> str:
    """Bracket runs of added terms, as patsy's parser recurses once for each ``+``."""
    pieces = _cut(text, "+")
    if len(pieces) <= size:
        return text
    out: list[str] = []
    for added, group in groupby(pieces, lambda p: bool(_ADDED.fullmatch(_masked(p)))):
        run = list(group)
        starts = range(0, len(run), size)
        out += [f"({' + '.join(run[i : i + size])})" for i in starts] if added else run
    return " + ".join(out)


class Expression:
    """The Python code of one factor."""

    def __init__(self, code: str) -> None:
        try:
            self.tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise FormulaError(
                f"Cannot read {code!r} in the formula. Separate terms with '+', and "
                f"quote a name that has spaces or symbols: Q({code!r})."
            ) from None
        if isinstance(self.tree, ast.BinOp) and isinstance(self.tree.op, ast.BitOr):
            raise FormulaError(
                f"The formula has a second '|', in ({code}). There are no random "
                f"effects here; for a logical OR write I({code})."
            )
        nodes = list(ast.walk(self.tree))
        self._called = {id(n.func) for n in nodes if isinstance(n, ast.Call)}
        self._bound = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id
            for n in nodes
            if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def names(self) -> list[str]:
        """List every free name, functions included."""
        found = (n.id for n in ast.walk(self.tree) if isinstance(n, ast.Name))
        return [name for name in dict.fromkeys(found) if name not in self._bound]

    def _variable(self, node: ast.AST, scope: Mapping[str, Any]) -> str | None:
        if isinstance(node, ast.Name):
            free = id(node) not in self._called and node.id not in self._bound
            return node.id if free else None
        if isinstance(node, ast.Call) and _function(node) == "Q" and node.args:
            name = node.args[0]
            if isinstance(name, ast.Name):
                return str(scope.get(name.id, name.id))
            return str(name.value) if isinstance(name, ast.Constant) else None
        return None

    def variables(self, scope: Mapping[str, Any]) -> list[str]:
        """List the names that could be columns: those not called, and Q()'s."""
        found = (self._variable(node, scope) for node in ast.walk(self.tree))
        return [name for name in dict.fromkeys(found) if name is not None]

    def only_variable(self, scope: Mapping[str, Any]) -> str | None:
        """Return the name, if the code is nothing but one variable."""
        return self._variable(self.tree, scope)

    def operands(self, scope: Mapping[str, Any]) -> set[str]:
        """List the variables in arithmetic, where ints overflow and True + True is 1.

        Code that needs integers, for bits, subscripts or level names, has none.
        """
        exact = (
            ast.BitAnd,
            ast.BitOr,
            ast.BitXor,
            ast.LShift,
            ast.RShift,
            ast.Subscript,
        )
        nodes = list(ast.walk(self.tree))
        if _function(self.tree) == "C" or any(isinstance(n, exact) for n in nodes):
            return set()
        operands: list[ast.expr] = []
        for node in nodes:
            if isinstance(node, ast.BinOp):
                operands += [node.left, node.right]
            elif isinstance(node, ast.Call) and _function(node) in ("power", "square"):
                operands += node.args
        return {name for n in operands if (name := self._variable(n, scope))}

    def pieces(self) -> Iterator[str]:
        """Yield the code of each call and operation, innermost first."""
        for node in reversed(list(ast.walk(self.tree))):
            if isinstance(node, ast.Call | ast.BinOp):
                yield ast.unparse(node)


def _function(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)
