"""Dask frames and Polars queries, of which only the columns asked for are computed."""

from typing import Any

import numpy as np
import pandas as pd

from robustmiss.data.tables.libraries import as_column, library
from robustmiss.exceptions import DataError


def is_lazy(data: Any) -> bool:
    """Tell whether ``data`` is a Dask DataFrame or a Polars LazyFrame."""
    kind = type(data).__name__
    if library(data) == "polars":
        return kind == "LazyFrame"
    return library(data) == "dask" and kind == "DataFrame"


class LazyColumns:
    """A lazy table, which is computed anew for each set of columns.

    A query need not give its rows in the same order twice, and its files can change.
    So the first column that was read is computed again each time, and must not differ.

    Attributes
    ----------
    names : list
        The names of all columns.
    read : set of int
        The positions of those that were computed.
    """

    def __init__(self, frame: Any) -> None:
        self._polars = library(frame) == "polars"
        self._frame = frame.clone() if self._polars else frame.copy()
        self.names = list(frame.collect_schema() if self._polars else frame.columns)
        self.read: set[int] = set()
        self._probe: tuple[int, int] | None = None

    def index(self) -> pd.Index:
        """Return the labels of the rows."""
        if not self._polars:
            return self._frame[[]].compute().index
        import polars as pl

        return pd.RangeIndex(self._frame.select(pl.len()).collect().item())

    def fetch(self, places: list[int]) -> list[Any]:
        """Compute the columns at some positions."""
        if not places:
            return []
        probe = places[0] if self._probe is None else self._probe[0]
        found = self._compute(list(dict.fromkeys([*places, probe])))
        hashes = pd.util.hash_pandas_object(as_column(found[probe]), index=False)
        seen = (probe, hash(np.asarray(hashes).tobytes()))
        if self._probe not in (None, seen):
            raise DataError(
                f"Column {self.names[probe]!r} of the lazy table was different "
                "when it was read again: its rows have no fixed order, or its source "
                "has changed. Sort it, or pass its .collect() or .compute()."
            )
        self._probe = seen
        self.read.update(places)
        return [found[place] for place in places]

    def _compute(self, places: list[int]) -> dict[int, Any]:
        if self._polars:
            import polars as pl

            columns = self._frame.select(pl.nth(places)).collect().get_columns()
        else:
            frame = self._frame[[self.names[place] for place in places]].compute()
            columns = [column for _, column in frame.items()]
        return dict(zip(places, columns, strict=True))
