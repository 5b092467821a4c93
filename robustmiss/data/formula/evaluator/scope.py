"""What each name in a formula means: a column, the caller's value, or a built-in.

``namespace`` is every variable that the caller of ``from_formula`` can see, or
``eval_env``. ``own`` holds copies of the few that a factor uses: ``cap`` and ``limit``
in ``cap(x, limit)``.
"""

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
    """Return the variables that ``eval_env`` selects, as a mapping by name.

    Call it directly from the public function, as stack frames are counted from there.
    """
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
    """Tell whether this use of a name means a column.

    A column wins over a variable, but not over ``log`` in ``log(x)`` or ``np`` in
    ``np.log(x)``.
    """
    if use.quoted:
        return True
    if use.called or use.name not in columns:
        return False
    value = meaning(use, own)
    return not (isinstance(value, ModuleType) and hasattr(value, use.attribute or ""))


def meaning(use: Reference, own: Mapping[str, Any]) -> Any:
    """Return what a name other than a column stands for, or ``ABSENT``."""
    return own[use.name] if _is_own(use, own) else _BUILT_IN.get(use.name, ABSENT)


def _is_own(use: Reference, namespace: Mapping[str, Any]) -> bool:
    """Tell whether a name takes the caller's value, and not a built-in one.

    The value must suit the use: a variable ``log = 3`` does not hide ``log(x)``.
    """
    name = use.name
    if use.quoted or name not in namespace:
        return False
    value = namespace[name]
    if name not in _BUILT_IN:
        return callable(value) or not (
            use.called and common_mistakes.function_advice(name)
        )
    # After "from math import log", use NumPy's log, as math's cannot take a column.
    twins = (_BUILT_IN, PATSY, vars(math) if name in DEFAULTS else {})
    if any(value is known.get(name, ABSENT) for known in twins):
        return False
    if use.called:
        return callable(value) or isinstance(value, ContrastMatrix)
    return use.attribute is None or hasattr(value, use.attribute)


def resolve(
    code: str, table: Table, namespace: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Return the columns that a factor uses, and copies of the caller's values."""
    expression = Expression(code)
    uses = expression.references(namespace)
    columns = [use for use in uses if is_column(use, table.names, namespace)]
    is_used = {id(use.node) for use in columns}
    others = [use for use in uses if id(use.node) not in is_used]
    for use in others:
        if use.called and meaning(use, namespace) is ABSENT:
            fix = common_mistakes.function_advice(use.name) or (
                f"{suggest(use.name, DEFAULTS, 0.65)} Define a function of your own "
                f"where from_formula is called, or pass eval_env={{{use.name!r}: ...}}."
            )
            raise FormulaError(
                f"The function {use.name!r} in {code} is not defined. {fix.strip()}"
            )
    for use in uses:
        if use.name not in table.names and not use.called:
            _check_variable(use, table, namespace)
    if not columns:
        values = [use.name for use in uses if not use.called]
        raise table.missing_column(values[-1] if values else code)
    own = [use for use in others if _is_own(use, namespace)]
    names = list(dict.fromkeys(use.name for use in columns))
    return names, _own_values(expression, columns, others, own, namespace)


def _check_variable(use: Reference, table: Table, namespace: Mapping[str, Any]) -> None:
    """Raise if a name that is no column is undefined, or holds a value for each row."""
    value = ABSENT if use.quoted else meaning(use, namespace)
    if value is ABSENT:
        if use.name in ("TRUE", "FALSE"):
            raise FormulaError(f"Write {use.name.title()} for {use.name}.")
        raise table.missing_column(use.name)
    dimensions = getattr(value, "ndim", 0)
    sized = isinstance(value, list) or (isinstance(dimensions, int) and dimensions > 0)
    if sized and not is_table(value) and len(value) == table.n_rows:
        raise DataError(
            f"{table.missing_column(use.name)} The variable of that name in your scope "
            "is not used, since new data could not supply it."
        )


def _own_values(
    expression: Expression,
    columns: list[Reference],
    others: list[Reference],
    own: list[Reference],
    namespace: Mapping[str, Any],
) -> dict[str, Any]:
    """Copy the caller's values, under their names or under the code that uses them.

    A piece such as ``train["a"].mean()`` needs no column, so its value is kept and
    ``train`` is not.
    """
    if not own:
        return {}
    names = {id(use.node): use.name for use in own}
    varies = {id(use.node) for use in columns}
    varies |= {
        id(use.node) for use in others if stateful_class(meaning(use, namespace))
    }
    has_own = set(names)
    for node in reversed(expression.nodes):
        children = {id(child) for child in ast.iter_child_nodes(node)}
        if children & varies or getattr(node, "id", None) in expression.bound:
            varies.add(id(node))
        if children & has_own:
            has_own.add(id(node))

    scope = {**DEFAULTS, **{name: namespace[name] for name in names.values()}}
    values = {}
    todo: list[ast.AST] = [expression.tree]
    for node in todo:
        if id(node) in names:
            values[names[id(node)]] = frozen(namespace[names[id(node)]])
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


def look_up(key: str, namespace: Mapping[str, Any]) -> Any:
    """Return the caller's value of a name, or of a piece such as ``train["a"]``."""
    if key in namespace or key.isidentifier():
        return namespace.get(key)
    names = Expression(key).references(namespace)
    scope = {use.name: namespace[use.name] for use in names if use.name in namespace}
    try:
        return eval(key, DEFAULTS | scope)
    except NameError:
        return None
