"""A tail that the user names: a condition on z's columns, or a function of z."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.formula import evaluator, syntax
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import ArgumentError, DataError, FormulaError
from robustmiss.wording import listing, shorten, suggest


def _refusal(text: str, reason: str) -> ArgumentError:
    """Build the error for a condition that cannot be used."""
    return ArgumentError(
        f"tail={shorten(text)!r} {reason}{suggest(text, ['upper', 'lower'], 0.6)} Give "
        "'upper', 'lower', or a condition on z's columns such as 'glu >= 140'."
    )


class _RowWise(ast.NodeTransformer):
    """Rewrite ``and``, ``or``, ``not``, ``in`` and ``a < b < c`` to work on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joiner = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self.visit(value) for value in node.values], joiner)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                is_in = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
                negated = isinstance(operator, ast.NotIn)
                parts.append(ast.UnaryOp(ast.Invert(), is_in) if negated else is_in)
            else:
                parts.append(ast.Compare(left, [operator], [right]))
        return _joined(parts, ast.BitAnd())


def _joined(parts: list[ast.expr], operator: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


def _as_code(text: str) -> str:
    """Return a condition as a factor's code. It reads as in pandas' ``query``."""
    code = " ".join(text.strip().splitlines())
    code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", code)
    # In Python, & and | bind tighter than a comparison, which nobody means here.
    for match in reversed(list(re.finditer(r"&+|\|+", syntax.masked(code)))):
        word = " and " if match[0][0] == "&" else " or "
        code = code[: match.start()] + word + code[match.end() :]
    try:
        return f"I({ast.unparse(_RowWise().visit(ast.parse(code, mode='eval').body))})"
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _refusal(text, "cannot be read; equality is written ==.") from None


def as_factor(
    text: str, table: Table, namespace: Mapping[str, Any], z_columns: Collection[str]
) -> Factor:
    """Return the factor that labels the tail, if the text is about z's columns."""
    code = _as_code(text)
    try:
        factor = Factor(code, *evaluator.resolve(code, table, namespace))
    except (DataError, FormulaError) as error:
        raise _refusal(text, f"cannot be used. {error}") from None
    others = [name for name in factor.columns if name not in z_columns]
    if others:
        reason = (
            f"uses {listing(others)}, but z is made of {listing(sorted(z_columns))}."
        )
        raise _refusal(text, reason)
    return factor


def learn(
    text: str, factor: Factor, inputs: Inputs, check: bool = True
) -> tuple[Array, list[str]]:
    """Label the rows by a condition, which must judge each row by itself.

    Also returns the remarks that the same code would draw in a formula.
    """
    try:
        values, _, remarks = factor.learn(inputs, outcome=False)
    except (DataError, FormulaError) as error:
        raise _refusal(text, f"cannot be used. {error}") from None
    if factor.levels != [False, True] or not isinstance(factor.levels[0], bool):
        raise _refusal(text, "is not True or False in each row.")
    if check and factor.depends_on_the_table(inputs, values):
        reason = "labels a row by the other rows; compare with a fixed number."
        raise _refusal(text, reason)
    return values == 1, [r.replace(factor.subject, f"tail={text!r}") for r in remarks]


def apply_function(function: Callable[[Any], Any], z: Array, names: list[str]) -> Array:
    """Label rows by a function of z, as an (n, q) array or else as a frame."""
    try:
        try:
            labels = np.asarray(function(z.copy()))
        except (IndexError, AttributeError, TypeError):
            labels = np.asarray(function(pd.DataFrame(z, columns=names, copy=True)))
    except Exception as error:
        raise ArgumentError(
            f"The function in tail= fails on z, an array of shape {z.shape}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if labels.dtype != bool or labels.shape not in ((len(z),), (len(z), 1)):
        raise ArgumentError(
            f"The function in tail= must return True or False for each of the {len(z)} "
            f"rows of z, not {labels.dtype} values of shape {labels.shape}."
        )
    return labels.ravel()
