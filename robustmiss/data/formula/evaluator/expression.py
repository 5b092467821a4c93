"""The Python code of one factor, read without running it."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from robustmiss.data.formula import common_mistakes
from robustmiss.exceptions import FormulaError
from robustmiss.wording import shorten


@dataclass(frozen=True)
class Reference:
    """One use of a column, variable or function by name, or one ``Q("name")``.

    Attributes
    ----------
    node : ast.expr
    name : str
    called : bool
        Whether it is called, as in ``f(x)``, or is the contrast in ``C(g, Sum)``.
    attribute : str or None
        The name after a dot: "log" for the ``np`` of ``np.log(x)``.
    """

    node: ast.expr
    name: str
    called: bool = False
    attribute: str | None = None

    @property
    def quoted(self) -> bool:
        """Whether it is a ``Q()``, which can only be a column."""
        return isinstance(self.node, ast.Call)


class Expression:
    """The syntax tree of a factor's code.

    It is walked by loops, as a long sum is too deep a tree for recursion. ``bound`` has
    the names that the code defines itself, such as a lambda's arguments.
    """

    def __init__(self, code: str) -> None:
        self.code = code
        try:
            self.tree = ast.parse(code, mode="eval").body
        except (RecursionError, MemoryError):
            raise too_deep(code) from None
        except (SyntaxError, ValueError):
            raise FormulaError(
                f"Cannot read {shorten(code)!r} in the formula. "
                f"{common_mistakes.syntax_advice(code)}"
            ) from None
        if isinstance(self.tree, ast.BinOp) and isinstance(self.tree.op, ast.BitOr):
            raise FormulaError(
                f"The formula has a second '|', in ({code}). There are no random "
                "effects here: state clusters with groups=. For a logical OR write "
                f"I({code})."
            )
        self.nodes = list(ast.walk(self.tree))
        self.bound = {n.arg for n in self.nodes if isinstance(n, ast.arg)} | {
            n.id
            for n in self.nodes
            if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def source(self, node: ast.expr) -> str:
        """Return a node's own text."""
        return self.code.encode()[node.col_offset : node.end_col_offset].decode()

    def references(self, scope: Mapping[str, Any]) -> list[Reference]:
        """List every use of a name; ``scope`` gives the text in ``Q(variable)``."""
        called: set[int] = set()
        attributes = {}
        found = []
        for node in self.nodes:  # parents come first
            if isinstance(node, ast.Call):
                called.update(map(id, [node.func, *_contrasts(node)]))
                quoted = _quoted(node, scope)
                if quoted is not None:
                    found.append(Reference(node, quoted))
            elif isinstance(node, ast.Attribute):
                attributes[id(node.value)] = node.attr
            elif isinstance(node, ast.Name) and node.id not in self.bound:
                attribute = attributes.get(id(node))
                found.append(Reference(node, node.id, id(node) in called, attribute))
        return found

    def pieces(self) -> Iterator[str]:
        """Yield the code of each call and operation, innermost first."""
        for node in reversed(self.nodes):
            if isinstance(node, ast.Call | ast.BinOp):
                yield self.source(node)


def too_deep(code: str) -> FormulaError:
    """Build the error for code that Python cannot compile for its depth."""
    return FormulaError(
        f"The term {shorten(code)} is too long or too deeply nested for Python. "
        "Compute it as a column beforehand."
    )


def function_name(node: ast.AST) -> str | None:
    """Return the last name of what a call calls, such as "log" for ``np.log(x)``."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def is_call(node: ast.AST, name: str) -> bool:
    """Tell whether a node calls the bare ``name`` with some argument."""
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) == name
        and bool(node.args)
    )


def _contrasts(call: ast.Call) -> list[ast.expr]:
    if not is_call(call, "C"):
        return []
    return call.args[1:2] + [k.value for k in call.keywords if k.arg == "contrast"]


def _quoted(call: ast.Call, scope: Mapping[str, Any]) -> str | None:
    if not is_call(call, "Q"):
        return None
    name = call.args[0]
    if isinstance(name, ast.Name):
        return str(scope.get(name.id, name.id))
    return str(name.value) if isinstance(name, ast.Constant) else None
