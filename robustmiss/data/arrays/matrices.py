"""The matrices that a model is built from, in any library's form."""

from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables import columns, libraries
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.exceptions import DataError

ARGUMENTS = {"y": "endog", "x": "exog", "z": "exog_missing"}


def as_matrix(value: Any, side: str) -> pd.DataFrame | Array:
    """Return a frame, or an array of two dimensions."""
    if isinstance(value, pd.DataFrame):
        frame = value.copy(deep=False)  # so that one block of numbers is not copied
        frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
        return frame
    if is_table(value):
        return as_table(value).frame()
    if (
        libraries.library(value) in ("pandas", "polars", "pyarrow")
        and np.ndim(value) == 1
    ):
        name = getattr(value, "name", None)
        return libraries.as_column(value).to_frame(str(name or 0))
    if hasattr(value, "toarray"):
        raise DataError(
            f"{ARGUMENTS[side]} is sparse. Pass {ARGUMENTS[side]}.toarray()."
        )
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = [np.ma.filled(np.ma.asarray(row, float), np.nan) for row in value]
    try:
        array = np.asarray(value)
        if array.dtype.kind in "US":  # a list that mixes numbers with text
            array = np.asarray(value, dtype=object)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2):
        raise DataError(
            f"{ARGUMENTS[side]} must be a vector, or a matrix with rows of equal "
            "length."
        )
    return array if array.ndim == 2 else array[:, None]


def given_names(table: pd.DataFrame | Array) -> list[str]:
    """List a frame's column names, unless they are only positions."""
    names = list(table.columns) if isinstance(table, pd.DataFrame) else []
    return [] if names == [str(i) for i in range(len(names))] else names


def default_names(side: str, table: pd.DataFrame | Array) -> list[str]:
    """Make up names, as statsmodels does."""
    width = table.shape[1]
    if side != "x":
        return ["y"] * width if side == "y" else [f"z{j + 1}" for j in range(width)]
    matrix = np.asarray(table)
    names = [f"x{j + 1}" for j in range(width)]
    if matrix.dtype.kind in "biuf":
        for j in np.flatnonzero((matrix[:64] == 1).all(axis=0)):
            if (matrix[:, j] == 1).all():
                return [*names[:j], "const", *names[j:-1]]
    return names


def as_numbers(table: pd.DataFrame | Array, side: str, names: list[str]) -> Array:
    """Return numbers with NaN where missing. NumPy numbers are used as they are."""
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if all(isinstance(d, np.dtype) and d.kind in "iuf" for d in dtypes):
        return np.asarray(table)
    out = np.full(table.shape, np.nan, order="F")
    for j, (_, column) in enumerate(pd.DataFrame(table).items()):
        column = libraries.as_column(column)
        present = ~columns.is_missing(column)
        subject = f"Column {names[j]!r} of {ARGUMENTS[side]}"
        out[present, j] = columns.numbers(columns.plain(column[present]), subject)
    return out
