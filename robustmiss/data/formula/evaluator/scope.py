"""What each name in a formula stands for: a column, the caller's value, or ours."""

import ast
import builtins
import math
from collections.abc import Collection, Mapping
from numbers import Integral
from types import ModuleType
from typing import Any

from patsy import ContrastMatrix, EvalEnvironment

from robustmiss.data.formula import common_mistakes
from robustmiss.data.formula.evaluator.expression import Expression, Reference
from robustmiss.data.formula.evaluator.snapshot import frozen
from robustmiss.data.formula.evaluator.transforms import DEFAULTS, PATSY, stateful_class
from robustmiss.data.tables.table import Table, is_table
from robustmiss.exceptions import ArgumentError, DataError, FormulaError
from robustmiss.storage.codec import is_plain
from robustmiss.wording import suggest

ABSENT: Any = object()

_BUILT_IN = {**vars(builtins), **DEFAULTS}


def capture(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that ``eval_env`` offers to the public function calling this."""
    if eval_env is None or (isinstance(eval_env, Integral) and int(eval_env) < 0):
        return {}
    if isinstance(eval_env, Mapping):
        return eval_env
    try:
        return EvalEnvironment.capture(eval_env, reference=2).namespace
    except (TypeError, ValueError):
        raise ArgumentError(
            "eval_env must be a dict of names, a patsy.EvalEnvironment, or the number "
            f"of frames above the caller (0 for its own scope), not {eval_env!r}."
        ) from None


def is_column(use: Reference, columns: Collection[str], own: Mapping[str, Any]) -> bool:
    """Tell whether a name is a column here. It wins over a variable of that name."""
    if use.quoted:
        return True
    if use.called or use.name not in columns:
        return False
    value = meaning(use, own)
    return not (isinstance(value, ModuleType) and hasattr(value, use.attribute or ""))


def meaning(use: Reference, own: Mapping[str, Any]) -> Any:
    """Return what a name other than a column stands for, or ``ABSENT``."""
    return own[use.name] if _is_own(use, own) else _BUILT_IN.get(use.name, ABSENT)


def _is_own(use: Reference, offered: Mapping[str, Any]) -> bool:
    """Tell whether the caller gives a name a meaning that fits, and that ours lack."""
    name = use.name
    if use.quoted or name not in offered:
        return False
    value = offered[name]
    if name not in _BUILT_IN:
        return callable(value) or not (
            use.called and common_mistakes.function_advice(name)
        )
    # math's functions take no column, and NumPy's of the same name mean the same.
    twins = (_BUILT_IN, PATSY, vars(math) if name in DEFAULTS else {})
    if any(value is known.get(name, ABSENT) for known in twins):
        return False
    if use.called:
        return callable(value) or isinstance(value, ContrastMatrix)
    return use.attribute is None or hasattr(value, use.attribute)


def resolve(
    code: str, table: Table, offered: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Sort a factor's names into columns and copies of the caller's own values."""
    expression = Expression(code)
    uses = expression.references(offered)
    columns = [use for use in uses if is_column(use, table.names, offered)]
    is_used = {id(use.node) for use in columns}
    others = [use for use in uses if id(use.node) not in is_used]
    for use in others:
        if use.called and meaning(use, offered) is ABSENT:
            fix = (
                common_mistakes.function_advice(use.name)
                or suggest(use.name, DEFAULTS).strip()
            )
            raise FormulaError(
                f"The function {use.name!r} in {code} is not defined. {fix}".rstrip()
                + " Define a function of your own where from_formula is called, or "
                f"pass eval_env={{{use.name!r}: ...}}."
            )
    for use in uses:
        if use.name not in table.names and not use.called:
            _check_variable(use, table, offered)
    if not columns:
        values = [use.name for use in uses if not use.called]
        raise table.missing_column(values[-1] if values else code)
    own = [use for use in others if _is_own(use, offered)]
    names = list(dict.fromkeys(use.name for use in columns))
    return names, _own_values(expression, columns, others, own, offered)


def _check_variable(use: Reference, table: Table, offered: Mapping[str, Any]) -> None:
    value = ABSENT if use.quoted else meaning(use, offered)
    if value is ABSENT:
        if use.name in ("TRUE", "FALSE"):
            raise FormulaError(f"Write {use.name.title()} for {use.name}.")
        raise table.missing_column(use.name)
    dimensions = getattr(value, "ndim", 0)
    sized = isinstance(value, list) or (isinstance(dimensions, int) and dimensions > 0)
    if sized and not is_table(value) and len(value) == len(table.index):
        raise DataError(
            f"{table.missing_column(use.name)} The variable of that name in your scope "
            "is not used, since new data could not supply it."
        )


def _own_values(
    expression: Expression,
    columns: list[Reference],
    others: list[Reference],
    own: list[Reference],
    offered: Mapping[str, Any],
) -> dict[str, Any]:
    """Copy the caller's values, under their names or under the code that uses them.

    A piece such as ``train["a"].mean()`` needs no column, so its value is kept and
    ``train`` is not.
    """
    if not own:
        return {}
    names = {id(use.node): use.name for use in own}
    varies = {id(use.node) for use in columns}
    varies |= {id(use.node) for use in others if stateful_class(meaning(use, offered))}
    has_own = set(names)
    for node in reversed(expression.nodes):
        children = {id(child) for child in ast.iter_child_nodes(node)}
        if children & varies or getattr(node, "id", None) in expression.bound:
            varies.add(id(node))
        if children & has_own:
            has_own.add(id(node))

    scope = {**DEFAULTS, **{name: offered[name] for name in names.values()}}
    values = {}
    todo: list[ast.AST] = [expression.tree]
    for node in todo:
        if id(node) in names:
            values[names[id(node)]] = frozen(offered[names[id(node)]])
            continue
        constant = id(node) in has_own and id(node) not in varies
        if constant and isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
            piece = expression.source(node)
            try:
                value = eval(piece, dict(scope))
            except Exception:  # evaluating the factor will report it
                value = ABSENT
            if is_plain(value):
                values[piece] = frozen(value)
                continue
        todo += ast.iter_child_nodes(node)
    return values


def look_up(key: str, offered: Mapping[str, Any]) -> Any:
    """Return the caller's value of a name, or of a piece such as ``train["a"]``."""
    if key in offered or key.isidentifier():
        return offered.get(key)
    names = Expression(key).references(offered)
    scope = {use.name: offered[use.name] for use in names if use.name in offered}
    try:
        return eval(key, DEFAULTS | scope)
    except NameError:
        return None
