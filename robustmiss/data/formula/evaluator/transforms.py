"""The functions that every formula has, and that a saved model need not be given."""

import math
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import stateful_transform

from robustmiss import limits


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


class _Spline(patsy.builtins.bs.__patsy_stateful_transform__):
    """patsy's ``bs``, with a limit on df, and bounds that allow for rounding."""

    def memorize_chunk(self, x: Any, df: Any = None, *args: Any, **kwargs: Any) -> None:
        if df is not None and df > limits.MOST_LEVELS:
            raise ValueError(f"df={df} is over the limit of {limits.MOST_LEVELS:,}")
        super().memorize_chunk(x, df, *args, **kwargs)

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        knots = vars(self)["_all_knots"]  # patsy's key, which saved files hold
        inside = np.clip(x, knots.min(), knots.max())
        rounded = np.isclose(x, inside, rtol=np.finfo(np.float32).eps, atol=0).all()
        return super().transform(inside if rounded else x, *args, **kwargs)


def lag(x: Any, k: int = 1) -> Any:
    """Stand for ``lag`` in a formula. ``Evaluation.lag`` does the work."""
    raise ValueError("lag must be called in the formula itself, as in lag(x, 2)")


PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_FUNCTIONS = ("exp", "expm1", "log", "log10", "log1p", "log2", "sqrt")

DEFAULTS: dict[str, Any] = {
    **PATSY,
    **{name: getattr(np, name) for name in _FUNCTIONS},
    "bs": stateful_transform(_Spline),
    "center": stateful_transform(_Center),
    "standardize": stateful_transform(_Standardize),
    "scale": stateful_transform(_Standardize),
    "lag": lag,
    "math": math,
    "np": np,
    "numpy": np,
    "pd": pd,
    "pandas": pd,
}


def stateful_class(function: Any) -> Any:
    """Return the class behind a transform that learns from rows; else None."""
    return getattr(function, "__patsy_stateful_transform__", None)
