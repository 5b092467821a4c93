"""A helpful KeyError for ``params["x1"]``, where ``w_o.x1`` or ``w_c.x1`` is meant."""

from collections.abc import Hashable
from functools import partial
from typing import Any, TypeVar

import pandas as pd

_Labelled = TypeVar("_Labelled", pd.Series, pd.DataFrame)


def explaining(table: _Labelled) -> _Labelled:
    """Make ``table["x1"]`` say that the names are ``w_o.x1`` and ``w_c.x1``."""
    # The lookup is replaced on this one index. A subclass of Series or Index would do
    # it more plainly, but pandas.testing would no longer find it equal to a plain one.
    plain = table.index
    table.index = plain.copy()
    table.index.get_loc = partial(_locate, plain)
    return table


def _locate(names: pd.Index, key: Hashable) -> Any:
    if isinstance(key, str) and key not in names and f"w_o.{key}" in names:
        other = (
            f"w_c.{key} the conservative"
            if f"w_c.{key}" in names
            else f"w_t.{key} the tail-weighted"
        )
        raise KeyError(
            f"{key} has two coefficients, and the names here are stacked: w_o.{key} is "
            f"the optimistic one, as in statsmodels, and {other} one. The results' w_o "
            f"and {other[:3]} have them under their plain names."
        )
    return names.get_loc(key)
