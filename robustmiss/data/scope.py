"""The names, other than columns, that a formula can use."""

import builtins
import copy
import math
from collections.abc import Mapping
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, stateful_transform

from robustmiss.data.frames import is_table, missing_column
from robustmiss.data.syntax import Expression
from robustmiss.exceptions import ArgumentError, DataError, FormulaError
from robustmiss.storage.codec import is_plain
from robustmiss.wording import suggest


class _Center:
    """patsy's ``center``, which would round the mean of booleans to a boolean."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        self.mean = np.asarray(x, float).mean(axis=0)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any) -> Any:
        return x - self.mean


class _Standardize(_Center):
    """patsy's ``standardize``, without its Python loop over the rows."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        super().memorize_chunk(x)
        self.variance = np.asarray(x, float).var(axis=0)
        self.count = len(x)

    def transform(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> Any:
        sd = np.sqrt(self.variance * self.count / (self.count - ddof))
        return (x - (self.mean if center else 0.0)) / (sd if rescale else 1.0)


_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_FUNCTIONS = ("exp", "expm1", "log", "log10", "log1p", "log2", "sqrt")

# Every formula has these, so a saved model need not be given them again.
DEFAULTS: dict[str, Any] = {
    **_PATSY,
    **{name: getattr(np, name) for name in _FUNCTIONS},
    "center": stateful_transform(_Center),
    "standardize": stateful_transform(_Standardize),
    "scale": stateful_transform(_Standardize),
    "math": math,
    "np": np,
    "numpy": np,
    "pd": pd,
    "pandas": pd,
}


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


def resolve(
    code: str, frame: pd.DataFrame, offered: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Sort a factor's names into columns and the caller's own values.

    A column wins over a variable of the same name. Plain values are copied, so a
    later change to them cannot alter a fitted model.
    """
    expression = Expression(code)
    variables = expression.variables(offered)
    own = {name: offered[name] for name in expression.names() if _is_own(name, offered)}
    known = {**vars(builtins), **DEFAULTS, **own}
    modules = [name for name in variables if isinstance(known.get(name), ModuleType)]
    variables = [n for n in variables if n not in modules or f"{n}." not in code]
    used = [name for name in variables if name in frame.columns]
    for name in (name for name in variables if name not in used):
        dotted = [c for c in frame.columns if c.startswith(f"{name}.") and c in code]
        if dotted:
            raise FormulaError(
                f"{dotted[0]} is read as Python code. Write Q({dotted[0]!r})."
            )
        if name not in known:
            raise missing_column(name, frame.columns)
        value = known[name]
        sized = isinstance(value, list) or getattr(value, "ndim", 0) > 0
        if sized and len(value) == len(frame) and not is_table(value):
            raise DataError(
                f"{missing_column(name, frame.columns)} The variable of that name in "
                "your scope is not used, since new data could not supply it."
            )
    if not used:
        raise missing_column(variables[-1] if variables else code, frame.columns)
    for name in expression.names():
        if name not in used and name not in known:
            raise FormulaError(
                f"The function {name!r} in {code} is not defined."
                f"{suggest(name, DEFAULTS)} Define it where from_formula is called, or "
                f"pass eval_env={{{name!r}: ...}}."
            )
    return used, {
        name: copy.deepcopy(value) if is_plain(value) else value
        for name, value in own.items()
        if name not in used
    }


def _is_own(name: str, offered: Mapping[str, Any]) -> bool:
    """Tell whether the caller gives ``name`` a meaning that the defaults lack."""
    if name not in offered:
        return False
    value = offered[name]
    if name in ("C", "I", "Q") and not callable(value):
        return False
    return all(value is not known.get(name, known) for known in (DEFAULTS, _PATSY))
