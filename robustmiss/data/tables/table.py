"""Any kind of table, of which a column is converted only when it is asked for."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables.lazy import LazyColumns, collected, is_lazy, is_lazy_column
from robustmiss.data.tables.libraries import (
    as_column,
    common_index,
    common_length,
    library,
)
from robustmiss.exceptions import DataError
from robustmiss.wording import listing, suggest

_SEPARATORS = {";": "';'", "\t": "'\\t'", ",": "','", "|": "'|'", " ": "r'\\s+'"}


def is_table(data: Any) -> bool:
    """Tell whether ``data`` has named columns."""
    return (
        isinstance(data, pd.DataFrame | Mapping | Table)
        or is_lazy(data)
        or (library(data) in ("polars", "pyarrow") and hasattr(type(data), "schema"))
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or (isinstance(data, list) and bool(data) and isinstance(data[0], Mapping))
    )


class Table:
    """One interface to the named columns of pandas, Polars, Arrow, Dask or a dict.

    Parameters
    ----------
    names : sequence
        The columns' names, in order. They are converted to text.
    fetch : callable
        Returns the columns at some positions, in their own library's form.
    index : callable
        Returns the rows' labels.
    stored_index : sequence of str
        Columns that hold the labels, as Arrow keeps a pandas index.
    lazy : LazyColumns, optional
        For a lazy table. No column of it is computed unless it is asked for by name.
    labelled : bool
        Whether the labels are the user's own, and not mere positions.
    """

    def __init__(
        self,
        names: Sequence[Any],
        fetch: Callable[[list[int]], Sequence[Any]],
        index: Callable[[], pd.Index],
        stored_index: Sequence[str] = (),
        lazy: LazyColumns | None = None,
        labelled: bool = False,
    ) -> None:
        self.labelled = labelled
        self._order = [str(name) for name in names]
        self.names = {name: place for place, name in enumerate(self._order)}
        self._repeats = Counter(self._order)
        self._fetch = fetch
        self._index = index
        self._stored_index = set(stored_index)
        self._lazy = lazy

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle keeps enough to form clusters, but none of the user's values.
        return from_codes, (self.codes(), len(self.index))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Table":
        return self  # nothing in it changes

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        index = self._index()
        if isinstance(index.dtype, np.dtype) and not index.dtype.isnative:
            index = pd.Index(as_column(index.to_numpy()), name=index.name)
        return index.copy(deep=True)

    @property
    def is_lazy(self) -> bool:
        """Whether its columns have to be computed."""
        return self._lazy is not None

    @property
    def n_rows(self) -> int:
        """The number of rows, which does not fix the order of a lazy table's."""
        return len(self.index if self._lazy is None else self._lazy)

    def collect(self, names: Iterable[str], options: Iterable[Any] = ()) -> None:
        """Compute all that will be needed of a lazy table, in one go.

        ``options`` are arguments that may name a column, or be a Dask Series.
        """
        if self._lazy is not None:
            options = list(options)
            names = [*names, *(v for v in options if isinstance(v, str))]
            places = [self.names[name] for name in names if name in self.names]
            series = [v for v in options if self.labelled and is_lazy_column(v)]
            self._lazy.fetch(places, series)

    def aligned(self, values: Any) -> Any:
        """Compute a Dask Series together with this table, so that their rows match.

        Any other ``values`` are returned as they are.
        """
        if self._lazy is None or not (self.labelled and is_lazy_column(values)):
            return values
        return self._lazy.fetch([], [values])[0].rename(values.name)

    @property
    def features(self) -> list[str]:
        """The columns, less any that only store an index."""
        return [
            name
            for name in self._order
            if name not in self._stored_index
            and not re.fullmatch(r"__index_level_\d+__", name)
        ]

    def columns(self, names: Iterable[str]) -> dict[str, pd.Series]:
        """Return the one column of each name, with a fresh index."""
        names = list(dict.fromkeys(names))
        for name in names:
            if name not in self.names:
                raise self.missing_column(name)
            if self._repeats[name] > 1:
                raise DataError(
                    f"Duplicate column name {name!r}: it appears {self._repeats[name]} "
                    "times in the data. Rename or drop all but one."
                )
        found = self._fetch([self.names[name] for name in names])
        return {
            name: _one_column(name, values)
            for name, values in zip(names, found, strict=True)
        }

    def column(self, name: str) -> pd.Series:
        """Return the one column of this name, with a fresh index."""
        return self.columns([name])[name]

    def frame(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """Return some columns, by default all features, as a frame."""
        columns = self.columns(self.features if names is None else names)
        frame = pd.DataFrame(columns, pd.RangeIndex(len(self.index)))
        frame.columns = pd.Index(list(columns), dtype=object)
        return frame.set_axis(self.index)

    def _computed_places(self) -> list[int]:
        """Return the positions of the columns that need no new lazy computation."""
        every = range(len(self._order))
        return [i for i in every if self._lazy is None or i in self._lazy.copy]

    def codes(self) -> dict[str, Array]:
        """Replace each column's values by integers that are equal where they are.

        A saved file keeps these, so that ``groups=`` can still name a column. Columns
        with no repeated value are left out.
        """
        found = {}
        for name in (self._order[place] for place in self._computed_places()):
            try:
                codes, distinct = pd.factorize(self.column(name))
            except Exception:  # an unused column may hold anything
                continue
            if len(distinct) < len(codes):
                found[name] = codes
        return found

    def missing_column(
        self, name: str, taken: Iterable[str] = (), reason: str | None = None
    ) -> DataError:
        """Build the error for a name that is not a column, with the likely cause."""
        cause = self._reading_mistake(name) or suggest(
            name, self.names.keys() - set(taken)
        )
        return DataError(
            f"Column {name!r} is not in the data.{cause} "
            f"{reason + ' ' if reason else ''}Add it or correct the name; the data "
            f"have {listing(self._order) or 'no columns'}."
        )

    def near_misses(self, names: Iterable[str]) -> list[str]:
        """Return a warning for each name that a column has but for case or spaces."""
        found = ((name, suggest(name, self.names, likeness=1)) for name in names)
        return [
            f"Column {name!r} is not in the data, so no row has it.{near}"
            for name, near in found
            if near
        ]

    def _reading_mistake(self, name: str) -> str:
        """Return a sentence on how a file was read wrongly, if the table shows it."""
        for sign, written in _SEPARATORS.items():
            for header in self._order:
                pieces = [piece.strip(" \"'\ufeff") for piece in header.split(sign)]
                alone = len(self._order) == 1
                if len(pieces) > 1 and name in pieces and (alone or sign != " "):
                    return (
                        " It stands inside one column's name, so the file seems to "
                        f"have another separator: read it with sep={written}."
                    )
        if name in self.index.names:
            return (
                " It is a level of the index: call reset_index() to make it a column."
            )
        top = [label for row in self.index[:20] for label in np.ravel([row]).tolist()]
        for values in self._fetch(self._computed_places()[:200]):
            top += _first_cells(values)
        words = {
            word.strip(" \"'")
            for cell in top
            if isinstance(cell, str)
            for word in re.split(r"[;,\t|]", cell)
        }
        if name in words:
            return (
                " It stands in one of the first rows, so the header seems to be a "
                "title: read the file with skiprows= or header=."
            )
        return ""


def _first_cells(values: Any) -> list[Any]:
    try:
        return as_column(values[:20]).tolist()
    except Exception:  # an unused column may hold anything
        return []


def _one_column(name: str, values: Any) -> pd.Series:
    if getattr(values, "ndim", 1) > 1:
        raise DataError(
            f"Column {name!r} has shape {values.shape}. Give each of its columns a "
            "name of its own."
        )
    column = as_column(values).copy(deep=False)
    column.index = pd.RangeIndex(len(column))
    return column


def from_codes(codes: Mapping[str, Array], n: int) -> Table:
    """Rebuild a table from ``Table.codes``, in which -1 marks a missing value."""
    columns = [np.where(values < 0, np.nan, values) for values in codes.values()]
    return Table(
        list(codes),
        lambda places: [columns[i] for i in places],
        lambda: pd.RangeIndex(n),
    )


def as_table(data: Any, hold: bool = False) -> Table:
    """Wrap a table, or one row. ``hold`` copies it, so later edits cannot reach it."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.Series):
        index = [0 if data.name is None else data.name]
        return _from_pandas(pd.DataFrame([list(data)], index, data.index, dtype=object))
    if not is_table(data):
        raise DataError(
            "A formula needs data with named columns: a pandas, Polars or Dask frame, "
            f"an Arrow table, or a dict of columns. Got {type(data).__name__}; wrap it "
            "with pandas.DataFrame(data, columns=[...])."
        )
    if isinstance(data, list):
        return _from_pandas(pd.DataFrame(data, dtype=object), labelled=False)
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a shallow copy is itself copied when either is written to.
        shared = int(pd.__version__.partition(".")[0]) < 3
        return _from_pandas(data.copy(deep=hold and shared))
    if is_lazy(data):
        lazy = LazyColumns(data)
        labelled = library(data) == "dask"
        return Table(lazy.names, lazy.fetch, lazy.index, (), lazy, labelled)
    if library(data) == "polars":
        return _from_polars(data.clone())
    if library(data) == "pyarrow":
        return _from_arrow(data)
    if isinstance(data, np.ndarray):
        data = {name: np.atleast_1d(data[name]) for name in data.dtype.names or ()}
    return _from_mapping(
        {k: copy.copy(v) if hold else v for k, v in collected(data).items()}
    )


def _from_pandas(frame: pd.DataFrame, labelled: bool = True) -> Table:
    return Table(
        list(frame.columns),
        lambda places: [frame.iloc[:, i] for i in places],
        lambda: frame.index,
        labelled=labelled,
    )


def _from_polars(frame: Any) -> Table:
    return Table(
        frame.columns,
        lambda places: [frame.to_series(i) for i in places],
        lambda: pd.RangeIndex(frame.height),
    )


def _from_arrow(table: Any) -> Table:
    names = table.schema.names
    recorded = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [name for name in recorded if name in names]

    def index() -> pd.Index:
        if not stored:
            return pd.RangeIndex(table.num_rows)
        return table.select(stored).to_pandas().index

    return Table(names, lambda places: [table.column(i) for i in places], index, stored)


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    def sized(values: Any) -> bool:
        return pd.api.types.is_list_like(values) and hasattr(values, "__len__")

    found = common_index({f"column {name!r}": value for name, value in data.items()})
    lengths = {f"Column {name!r}": len(v) for name, v in data.items() if sized(v)}
    n = common_length(lengths or {"": 1})
    columns = list(data.values())

    def fetch(places: list[int]) -> list[Any]:
        return [columns[i] if sized(columns[i]) else [columns[i]] * n for i in places]

    index = pd.RangeIndex(n) if found is None else found
    return Table(list(data), fetch, lambda: index, labelled=found is not None)
