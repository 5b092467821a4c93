"""Reading a column of any library, and checking that inputs have the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.exceptions import DataError


def library(value: Any) -> str:
    """Name the package that defines a value's type, without importing it."""
    package = type(value).__module__.partition(".")[0]
    return "dask" if package == "dask_expr" else package  # where Dask 2024 kept frames


def as_column(values: Any) -> pd.Series:
    """Return any library's column as a Series, in which masked values are missing."""
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if library(values) == "dask":
        return as_column(values.compute())
    if library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if library(values) == "polars":
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        return as_column(values.data).mask(np.ma.getmaskarray(values))
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        # As from a FITS file. pandas cannot select rows in another byte order.
        native = np.asarray(values).astype(dtype.newbyteorder("="))
        return pd.Series(
            native, values.index if isinstance(values, pd.Series) else None
        )
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, np.ndarray) and values.dtype.kind == "O":
        return pd.Series(values, dtype=object, copy=False)
    if isinstance(values, list | tuple):
        # As objects, a list's integers stay integers beside a None.
        return pd.Series(
            [None if v is np.ma.masked else v for v in values], dtype=object
        )
    return pd.Series(values)


def _from_polars(values: Any) -> pd.Series:
    dtype = type(values.dtype).__name__
    if dtype in ("Enum", "Categorical"):
        levels = list(values.dtype.categories) if dtype == "Enum" else None
        return pd.Series(pd.Categorical(values.to_list(), levels, dtype == "Enum"))
    whole = values.dtype.is_integer() and not values.null_count() and "128" not in dtype
    if whole or values.dtype.is_float():
        return pd.Series(values.to_numpy())
    return pd.Series(values.to_list(), dtype=object)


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
