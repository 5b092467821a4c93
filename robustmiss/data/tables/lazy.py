"""Dask frames and Polars queries, which are collected once, for the columns in use.

A lazy table need not give its rows in the same order twice, as after a sort with ties
or a join. Columns from two computations could then pair one row's y with another's z.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.data.tables.libraries import as_column, library
from robustmiss.exceptions import DataError, SpecificationWarning, warn
from robustmiss.wording import listing


def is_lazy(data: Any) -> bool:
    """Tell whether ``data`` is a Dask DataFrame or a Polars LazyFrame."""
    kind = type(data).__name__
    if library(data) == "polars":
        return kind == "LazyFrame"
    return library(data) == "dask" and kind == "DataFrame"


def is_lazy_column(values: Any) -> bool:
    """Tell whether ``values`` is a Dask Series."""
    return library(values) == "dask" and type(values).__name__ == "Series"


class LazyColumns:
    """The columns of a lazy table that have been collected, and their index.

    A column that is asked for later is computed with all earlier ones and the index. It
    is accepted only if those all come out as before, which proves that the rows match.

    Attributes
    ----------
    names : list
        The names of all columns.
    copy : dict
        The collected columns by position, and any Dask Series by its task name.
    """

    def __init__(self, frame: Any) -> None:
        self._polars = library(frame) == "polars"
        self._frame = frame.clone() if self._polars else frame.copy()
        self.names = list(frame.collect_schema() if self._polars else frame.columns)
        self.copy: dict[int | str, Any] = {}
        self._series: dict[str, Any] = {}
        self._index: pd.Index | None = None

    def __len__(self) -> int:
        if self._index is not None:
            return len(self._index)
        if not self._polars:
            return len(self._frame)
        import polars as pl

        return int(self._frame.select(pl.len()).collect().item())

    def index(self) -> pd.Index:
        """Return the labels of the rows."""
        if self._index is None:
            self._index = (
                pd.RangeIndex(len(self)) if self._polars else self._compute([])[0]
            )
        return self._index

    def fetch(self, places: list[int], series: Sequence[Any] = ()) -> list[Any]:
        """Return the columns at some positions, and then some Dask Series."""
        tasks = [values.__dask_keys__()[0][0] for values in series]
        self._series.update(zip(tasks, series, strict=True))
        wanted = [*places, *tasks]
        if not self.copy.keys() >= set(wanted):
            index, found = self._compute(list(dict.fromkeys([*self.copy, *wanted])))
            same_index = self._index is None or self._index.equals(index)
            if not (
                same_index and all(_equal(v, found[k]) for k, v in self.copy.items())
            ):
                raise DataError(
                    "The lazy table was different when it was read again: its rows "
                    "have no fixed order, or its source has changed. Name the columns "
                    "that you need with the model, as in groups=, or pass the table's "
                    ".collect() or .compute()."
                )
            self._index, self.copy = index, found
        return [self.copy[key] for key in wanted]

    def _compute(self, keys: list[int | str]) -> tuple[pd.Index, dict[int | str, Any]]:
        if self._polars:
            import polars as pl

            frame = self._frame.select(pl.nth(keys)).collect()  # type: ignore[arg-type]
            return pd.RangeIndex(frame.height), dict(
                zip(keys, frame.get_columns(), strict=True)
            )
        frame = self._frame.assign(**self._series) if self._series else self._frame
        names = [self.names[key] if isinstance(key, int) else key for key in keys]
        frame = frame[names].compute()
        return frame.index, dict(zip(keys, (c for _, c in frame.items()), strict=True))


def _equal(first: Any, second: Any) -> bool:
    hashes = (
        pd.util.hash_pandas_object(as_column(c), index=False) for c in (first, second)
    )
    return np.array_equal(*hashes)


def collected(inputs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Compute the lazy ones among separate inputs, such as endog and exog.

    Dask's are computed in one go, and keep their indexes, which are compared later.
    Polars' queries have no index to compare.
    """
    found = dict(inputs)
    names = [name for name, value in found.items() if library(value) == "dask"]
    if names:
        import dask

        found.update(zip(names, dask.compute(*(found[k] for k in names)), strict=True))
    queries = [name for name, value in found.items() if is_lazy(value)]
    if len(queries) > 1:
        warn(
            f"{listing(queries)} are separate lazy queries, whose rows are paired by "
            "position. If their order is not fixed, as after a join, that pairs the "
            "wrong rows. Collect one frame, and select its columns.",
            SpecificationWarning,
        )
    return found | {name: found[name].collect() for name in queries}
