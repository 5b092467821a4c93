"""Any kind of table as a pandas frame, and columns by name."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.rows import Array
from robustmiss.exceptions import DataError
from robustmiss.wording import listing, suggest


def library(value: Any) -> str:
    """Name the package that defines a value's type, without importing it."""
    return type(value).__module__.partition(".")[0]


def is_table(data: Any) -> bool:
    """Tell whether ``data`` has named columns."""
    return (
        isinstance(data, pd.DataFrame | Mapping)
        or (library(data) in ("polars", "pyarrow") and hasattr(data, "schema"))
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or (isinstance(data, list) and bool(data) and isinstance(data[0], Mapping))
    )


def as_column(values: Any) -> pd.Series:
    """Read one column of any library."""
    if isinstance(values, pd.Series):
        return values
    if library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if library(values) == "polars":
        dtype = type(values.dtype).__name__
        if dtype in ("Enum", "Categorical"):
            levels = list(values.dtype.categories) if dtype == "Enum" else None
            values = pd.Categorical(values.to_list(), levels, ordered=dtype == "Enum")
        elif values.dtype.is_numeric() and not values.null_count():
            values = values.to_numpy()
        else:
            return pd.Series(values.to_list(), dtype=object)
    if isinstance(values, np.ndarray) and values.dtype.kind == "O":
        return pd.Series(values, dtype=object, copy=False)
    # As objects, a list's integers stay integers beside a None.
    return pd.Series(values, dtype=object if isinstance(values, list | tuple) else None)


def common_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """Return the index that all pandas objects among ``inputs`` share, if any."""
    indexed = [
        (name, value.index)
        for name, value in inputs.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if not index.equals(reference):
            raise DataError(
                f"The indexes of {first} and {name} disagree: "
                f"{_disagreement(reference, index)}. Align them with .loc or "
                ".reindex, or pass .to_numpy() to pair the rows by position."
            )
    return indexed[0][1] if indexed else None


def _disagreement(first: pd.Index, second: pd.Index) -> str:
    if len(first) != len(second):
        return f"they have {len(first)} and {len(second)} rows"
    for row, (a, b) in enumerate(zip(first, second, strict=True)):
        if repr(a) != repr(b):
            return f"row {row} is labelled {a!r} in one and {b!r} in the other"
    return f"their types are {first.dtype} and {second.dtype}"


def common_length(lengths: Mapping[str, int]) -> int:
    """Return the number of rows that all inputs have."""
    (first, n), *rest = lengths.items()
    for name, length in rest:
        if length != n:
            raise DataError(
                f"{first} has {n} rows but {name} has {length}. Give one value per row."
            )
    return n


def as_frame(data: Any) -> pd.DataFrame:
    """Read a table, or one row, as a frame whose column names are strings."""
    if isinstance(data, pd.Series):
        index = [0 if data.name is None else data.name]
        data = pd.DataFrame([list(data)], index, data.index, dtype=object)
    elif not is_table(data):
        raise DataError(
            "A formula needs data with named columns: a pandas or Polars frame, an "
            f"Arrow table, or a dict of columns. Got {type(data).__name__}; wrap it "
            "with pandas.DataFrame(data, columns=[...])."
        )
    elif isinstance(data, Mapping):
        data = _from_columns(data)
    elif library(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        data = _from_columns(data.to_dict())
    elif library(data) == "pyarrow":
        names = data.schema.names
        data = _from_columns(dict(enumerate(data.columns))).set_axis(names, axis=1)
    elif isinstance(data, list):
        data = pd.DataFrame(data, dtype=object)
    frame = pd.DataFrame(data).copy(deep=False)
    frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
    return frame


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    index = common_index({f"column {name!r}": value for name, value in data.items()})
    columns = {}
    for name, values in data.items():
        if getattr(values, "ndim", 1) > 1:
            raise DataError(
                f"Column {name!r} has shape {values.shape}. Give each of its columns "
                "a name of its own."
            )
        if pd.api.types.is_list_like(values) and hasattr(values, "__len__"):
            columns[name] = as_column(values).reset_index(drop=True)
    n = common_length({f"Column {k!r}": len(v) for k, v in columns.items()} or {"": 1})
    frame = pd.DataFrame(
        {k: columns[k] if k in columns else pd.Series([v] * n) for k, v in data.items()}
    )
    return frame if index is None else frame.set_axis(index)


def missing_column(
    name: str,
    present: Iterable[str],
    candidates: Iterable[str] | None = None,
    reason: str | None = None,
) -> DataError:
    """Build the error for a name that is not a column, with the nearest candidate."""
    near = suggest(name, present if candidates is None else candidates)
    return DataError(
        f"Column {name!r} is not in the data.{near} "
        f"{reason + ' ' if reason else ''}Add it or correct the name; the data have "
        f"{listing(present) or 'no columns'}."
    )


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column with this name."""
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise DataError(
            f"Duplicate column name {name!r}: it appears {found.shape[1]} times in "
            "the data. Rename or drop all but one."
        )
    return found


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the positions that a boolean mask, index labels or a slice select."""
    positions = pd.Series(np.arange(len(frame)), frame.index)
    if not isinstance(subset, slice):
        if not pd.api.types.is_list_like(subset):
            raise DataError(
                "subset must be a boolean mask, such as data['x'] > 0, or index "
                f"labels, not {subset!r}."
            )
        values = as_column(subset)
        if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
            common_index({"data": frame, "subset": subset})
            common_length({"data": len(frame), "subset": len(values)})
            return np.flatnonzero(values.to_numpy(dtype=object, na_value=False))
        subset = values.drop_duplicates() if frame.index.has_duplicates else values
        subset = list(subset)
    try:
        return positions.loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(
            f"subset has labels that are not in the data's index: {error}. Pass "
            "labels from data.index, or a boolean mask."
        ) from None
