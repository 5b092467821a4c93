"""The design of a model built from arrays: columns by name or by position."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.rows import Array
from robustmiss.data import columns, frames
from robustmiss.data.dataset import Dataset, complete_rows
from robustmiss.data.tables import Table, as_table, is_table
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

ARGUMENTS = {"y": "endog", "x": "exog", "z": "exog_missing"}

_LARGEST_COPY = 2**23  # bytes; a larger exog is read in place


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """Column names for "y", "x" and "z", and the sides that the user named."""

    columns: dict[str, list[str]]
    named: str

    @property
    def formula(self) -> None:
        """There is no formula."""
        return None

    @classmethod
    def learn(
        cls, inputs: dict[str, Any], missing: str
    ) -> tuple["ArrayDesign", Dataset]:
        """Name the columns of the inputs, by side, and read their rows."""
        tables = {side: _as_matrix(value, side) for side, value in inputs.items()}
        given = {side: _own_names(table) for side, table in tables.items()}
        names = {
            side: given[side] or _default_names(side, table)
            for side, table in tables.items()
        }
        if len(names["y"]) != 1:
            raise DataError(f"endog has {len(names['y'])} columns. Give one outcome.")
        for side in "xz":
            if not names[side]:
                raise DataError(f"{ARGUMENTS[side]} has no columns. Give at least one.")
            if len(set(given[side])) < len(given[side]):
                as_table(tables[side]).columns(given[side])  # names the duplicate
        shared = [name for name in given["z"] if name in given["x"]]
        if shared:
            raise DataError(
                f"Column {listing(shared)} is in both exog and exog_missing, so it is "
                "not missing at prediction. Remove it from exog."
            )
        design = cls(names, "".join(side for side in "yxz" if given[side]))
        return design, design._assemble(inputs, tables, missing, training=True)

    def names(self, side: str) -> list[str]:
        """List the columns of "y", "x" or "z"."""
        return list(self.columns[side])

    @property
    def remarks(self) -> list[str]:
        """Arrays leave nothing to remark on."""
        return []

    def z_runs(self) -> list[int]:
        """Count the columns in each run of z: every column stands alone."""
        return [1] * len(self.columns["z"])

    def read(self, data: Any, sides: str, missing: str) -> Dataset:
        """Read ``sides`` from a tuple with one entry for each, or from one table."""
        whole = None
        remarks: list[str] = []
        if isinstance(data, pd.Series) and self._is_row(data):
            data = as_table(data).frame()
        if len(sides) == 1:
            inputs = {sides: data}
        elif (
            isinstance(data, tuple | list)
            and len(data) == len(sides)
            and not is_table(data)
        ):
            inputs = dict(zip(sides, data, strict=True))
        elif is_table(data):
            whole = as_table(data)
            inputs = {side: whole.frame(self.columns[side]) for side in sides}
            every = {name for side in sides for name in self.columns[side]}
            for side in sides:
                others = every - set(self.columns[side])
                found = [name for name in whole.features if name not in others]
                remarks += self._on_invented_names(side, found)
        else:
            wanted = ", ".join(ARGUMENTS[side] for side in sides)
            raise DataError(
                f"This needs z too. Pass the tuple ({wanted}), or one frame with the "
                "columns of each."
            )
        tables = {side: self._match(v, side, remarks) for side, v in inputs.items()}
        dataset = self._assemble(inputs, tables, missing, table=whole)
        return replace(dataset, remarks=remarks)

    def _is_row(self, series: pd.Series) -> bool:
        names = self.columns["x"]
        return len(names) > 1 or names[0] in series.index

    def _on_invented_names(self, side: str, found: list[str]) -> list[str]:
        """Remark on columns that are picked by names which the user never gave."""
        names = self.columns[side]
        if side in self.named or found == names or side != "x":
            return []
        return [
            f"exog had no column names in training, so {listing(names)} were made up "
            "for its columns in order. The new table's columns of those names are "
            "taken, which may be other columns. To go by position, pass .to_numpy()."
        ]

    def _match(self, value: Any, side: str, remarks: list[str]) -> pd.DataFrame | Array:
        names = self.columns[side]
        if is_table(value):
            source = as_table(value)
            given = source.features
            numbered = given == [str(i) for i in range(len(given))]
            if not numbered and (side in self.named or set(names) <= set(given)):
                remarks += self._on_invented_names(side, given)
                if isinstance(value, pd.DataFrame) and given == names:
                    return _as_matrix(value, side)
                return source.frame(names)
            if not numbered and set(given) == {str(i) for i in range(len(given))}:
                remarks.append(
                    f"The columns of {ARGUMENTS[side]} are numbered {listing(given)}, "
                    "out of order. They are taken by position; sort them if that is "
                    "not meant."
                )
        table = _as_matrix(value, side)
        if not is_table(value) and np.ndim(value) == 1 and len(names) > 1:
            table = np.asarray(table).T
        if table.shape[1] != len(names):
            raise DataError(
                f"{ARGUMENTS[side]} has {table.shape[1]} columns, but the model has "
                f"{len(names)}: {listing(names)}. Pass the same columns as in "
                "training, the constant included."
            )
        return table

    def _assemble(
        self,
        inputs: dict[str, Any],
        tables: dict[str, Any],
        missing: str,
        training: bool = False,
        table: Table | None = None,
    ) -> Dataset:
        n = frames.common_length({ARGUMENTS[k]: len(v) for k, v in tables.items()})
        index = frames.common_index({ARGUMENTS[k]: v for k, v in inputs.items()})
        labels = pd.RangeIndex(n) if index is None else index
        parts = {
            side: _numeric(v, side, self.columns[side]) for side, v in tables.items()
        }
        squares = {side: columns.sums_of_squares(m) for side, m in parts.items()}
        suspect = {
            f"Column {self.columns[side][j]!r} of {ARGUMENTS[side]}": matrix[:, j]
            for side, matrix in parts.items()
            for j in np.flatnonzero(~np.isfinite(squares[side]))
        }
        holes = {subject: np.isnan(values) for subject, values in suspect.items()}
        keep = complete_rows(holes, labels, missing)
        for subject, values in suspect.items():
            columns.refuse_infinite(values[keep], subject, labels[keep])
        for side, matrix in parts.items():
            if not keep.all():
                matrix = matrix[keep]
            if training:
                columns.refuse_extreme(matrix, self.columns[side], squares[side])
            if side != "x" or (training and matrix.nbytes <= _LARGEST_COPY):
                matrix = matrix.astype(float)
            parts[side] = matrix
        index = None if index is None else index.copy(deep=True)
        dataset = Dataset.from_parts(parts, index, keep, table)
        if not training:
            return dataset
        rounded = [columns.is_rounded(c) for side in "xz" for c in parts[side].T]
        return dataset.with_rounding(np.array(rounded))


def _as_matrix(value: Any, side: str) -> pd.DataFrame | Array:
    """Return a frame, or an array of two dimensions."""
    if isinstance(value, pd.DataFrame):
        frame = value.copy(deep=False)  # so that one block of numbers is not copied
        frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
        return frame
    if is_table(value):
        return as_table(value).frame()
    if frames.library(value) in ("pandas", "polars", "pyarrow") and np.ndim(value) == 1:
        name = getattr(value, "name", None)
        return frames.as_column(value).to_frame(str(name or 0))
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


def _own_names(table: pd.DataFrame | Array) -> list[str]:
    """List a frame's column names, unless they are only positions."""
    names = list(table.columns) if isinstance(table, pd.DataFrame) else []
    return [] if names == [str(i) for i in range(len(names))] else names


def _default_names(side: str, table: pd.DataFrame | Array) -> list[str]:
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


def _numeric(table: pd.DataFrame | Array, side: str, names: list[str]) -> Array:
    """Return numbers with NaN for holes, without a copy where they already are."""
    dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if all(isinstance(d, np.dtype) and d.kind in "iuf" for d in dtypes):
        return np.asarray(table)
    out = np.full(table.shape, np.nan, order="F")
    for j, (_, column) in enumerate(pd.DataFrame(table).items()):
        column = frames.as_column(column)
        present = ~columns.holes(column)
        subject = f"Column {names[j]!r} of {ARGUMENTS[side]}"
        out[present, j] = columns.numbers(columns.plain(column[present]), subject)
    return out
