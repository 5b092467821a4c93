"""The design of a model built from arrays: columns by name or by position."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array, Sample
from robustmiss.data import outcomes
from robustmiss.data.arrays import matrices
from robustmiss.data.arrays.matrices import ARGUMENTS
from robustmiss.data.arrays.tail_rule import ArrayTail
from robustmiss.data.dataset import Dataset, ReadOptions, complete_rows
from robustmiss.data.formula.coding import ColumnOrigin
from robustmiss.data.formula.evaluator import frozen
from robustmiss.data.row_values import InputRows
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.survey import attach_design
from robustmiss.data.tables import columns, lazy, libraries
from robustmiss.data.tables.table import Table, as_table, is_table
from robustmiss.data.weights import RowNumbers
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

_LARGEST_COPY = 2**23  # bytes; a larger exog is read in place


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """The columns of a model built from arrays, which new rows must match.

    ``columns`` has the column names of each side: "y", "x" and "z". ``named`` lists the
    sides whose names the user gave, such as "xz"; the others' names are made up.
    ``tail`` is the user's definition of the tail, if any. ``outcome_labels`` are those
    of a binary outcome that is not numbers, with the event last.
    """

    columns: dict[str, list[str]]
    named: str
    tail: ArrayTail | None = None
    outcome_labels: list[Any] | None = None

    @property
    def formula(self) -> None:
        """There is no formula."""

    @property
    def absorbed(self) -> None:
        """Only a formula absorbs effects."""
        return None

    @classmethod
    def learn(
        cls,
        inputs: dict[str, Any],
        options: ReadOptions,
    ) -> tuple["ArrayDesign", Dataset, dict[str, str | None]]:
        """Name the columns of the inputs, by side, and read their rows.

        The third value has a key for each per-row option, such as weights, in use.
        """
        every = lazy.collected(inputs | dict(options.per_row))
        inputs = {side: every.pop(side) for side in inputs}
        options = replace(options, per_row=every)
        tables = {
            side: matrices.as_matrix(value, side) for side, value in inputs.items()
        }
        given = {side: matrices.given_names(table) for side, table in tables.items()}
        names = {
            side: given[side] or matrices.default_names(side, table)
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
        rule = options.condition
        tail = None if rule is None else ArrayTail(frozen(rule))
        labels = None
        if options.two_labels:
            labels = outcomes.labels_of(_column(tables["y"]), "endog")
        named = "".join(side for side in "yxz" if given[side])
        design = cls(names, named, tail, labels)
        rows = InputRows(None, *_index(inputs, tables))
        numbers = RowNumbers.read(options.per_row, rows)
        stated = RowLabels.read(options.per_row, rows)
        dataset = design._assemble(
            inputs,
            tables,
            options.missing,
            options.adjust,
            training=True,
            eligible=numbers.counted(),
            also_missing=numbers.missing_offsets(options.missing),
        )
        dataset = replace(dataset, n_zero_weight=numbers.n_zero_weight())
        return design, *attach_design(dataset, stated, numbers, options)

    def names(self, side: str) -> list[str]:
        """List the columns of "y", "x" or "z"."""
        return list(self.columns[side])

    def origins(self, side: str) -> list[ColumnOrigin]:
        """List the columns of "x" or "z". With arrays, each is a term of its own."""
        return [ColumnOrigin(name) for name in self.columns[side]]

    @property
    def remarks(self) -> list[str]:
        """Warnings about the specification, which only a formula can draw."""
        return []

    @property
    def condition(self) -> str | None:
        """The condition that names the tail, in words."""
        if self.tail is None:
            return None
        rule = self.tail.rule
        return (
            rule
            if isinstance(rule, str)
            else "the rows that the function in tail= marks"
        )

    @property
    def log_shift(self) -> None:
        """None, as arrays cannot show that endog is a logarithm."""
        return None

    @property
    def lags_outcome(self) -> bool:
        """False, as arrays do not say how their columns were made."""
        return False

    @property
    def raw_z_name(self) -> str | None:
        """The name of z, if it is one column."""
        return self.columns["z"][0] if len(self.columns["z"]) == 1 else None

    def at_raw_z(self, values: pd.Series) -> Sample:
        """Return a sample with these values of z, to ask which are in the tail."""
        z = values.to_numpy(float)[:, None]
        labels = None if self.tail is None else self.tail.labels(z, self.columns["z"])
        return Sample(z[:, 0], z[:, :0], z, condition=labels)

    def read_available(self, data: Any) -> tuple[Dataset, Array]:
        """Read x, and z with NaN wherever a row lacks it."""
        names = self.columns["z"]
        remarks: list[str] = []
        if isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) > 0:
            data = tuple(lazy.collected(dict(zip("xz", data, strict=True))).values())
            rows = self.read(data[0], "x", "skip")
            matrix = self._match(data[1], "z", remarks)
            _index(dict(zip("xz", data, strict=True)), {"x": rows.index, "z": matrix})
            z = matrices.as_numbers(matrix, "z", names).astype(float)
        else:
            rows = self.read(data, "x", "skip")
            z = np.full((len(rows.index), len(names)), np.nan)
            if is_table(data) or (isinstance(data, pd.Series) and self._is_row(data)):
                table = as_table(data)
                have = [name for name in names if name in table.names]
                remarks += table.near_misses(name for name in names if name not in have)
                places = [names.index(name) for name in have]
                z[:, places] = matrices.as_numbers(table.frame(have), "z", have)
        z = z[rows.rows]
        for name, values in zip(names, z.T, strict=True):
            columns.refuse_infinite(values, f"Column {name!r}", rows.labels)
        return replace(rows, remarks=[*rows.remarks, *remarks]), z

    def columns_needed(self, sides: str) -> list[str]:
        """List the columns that new rows are read from, if they have names."""
        return [name for side in sides for name in self.columns[side]]

    def z_term_widths(self) -> list[int]:
        """Count the columns of each term of z. With arrays, a term is one column."""
        return [1] * len(self.columns["z"])

    def read(
        self, data: Any, sides: str, missing: str, adjust: bool = False
    ) -> Dataset:
        """Read ``sides``, such as "xz", from a tuple of arrays or from one table."""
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
            inputs = lazy.collected(dict(zip(sides, data, strict=True)))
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
        dataset = self._assemble(inputs, tables, missing, adjust, table=whole)
        return replace(dataset, remarks=remarks)

    def _is_row(self, series: pd.Series) -> bool:
        """Tell whether a Series is one row of x, and not x's only column."""
        names = self.columns["x"]
        return len(names) > 1 or names[0] in series.index

    def _on_invented_names(self, side: str, found: list[str]) -> list[str]:
        """Return a warning if columns are picked by made-up names, such as x1."""
        names = self.columns[side]
        if side in self.named or found == names or side != "x":
            return []
        return [
            f"exog had no column names in training, so {listing(names)} were made up "
            "for its columns in order. The new table's columns of those names are "
            "taken, which may be other columns. To go by position, pass .to_numpy()."
        ]

    def _match(self, value: Any, side: str, remarks: list[str]) -> pd.DataFrame | Array:
        """Line up new columns with the model's, by name or else by position."""
        names = self.columns[side]
        if is_table(value):
            source = as_table(value)
            given = source.features
            numbered = given == [str(i) for i in range(len(given))]
            if not numbered and (side in self.named or set(names) <= set(given)):
                remarks += self._on_invented_names(side, given)
                if isinstance(value, pd.DataFrame) and given == names:
                    return matrices.as_matrix(value, side)
                return source.frame(names)
            if not numbered and set(given) == {str(i) for i in range(len(given))}:
                remarks.append(
                    f"The columns of {ARGUMENTS[side]} are numbered {listing(given)}, "
                    "out of order. They are taken by position; sort them if that is "
                    "not meant."
                )
        table = matrices.as_matrix(value, side)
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
        adjust: bool,
        training: bool = False,
        table: Table | None = None,
        eligible: Array | None = None,
        also_missing: dict[str, Array] | None = None,
    ) -> Dataset:
        """Convert the sides to numbers, check them, and drop the incomplete rows.

        ``also_missing`` flags rows that lack something else, such as an exposure.
        """
        labels, labelled = _index(inputs, tables)
        if self.outcome_labels is not None and "y" in tables:
            y = outcomes.coded(_column(tables["y"]), self.outcome_labels, "endog")
            tables = tables | {"y": y[:, None]}
        parts = {
            side: matrices.as_numbers(v, side, self.columns[side])
            for side, v in tables.items()
        }
        squares = {side: columns.sums_of_squares(m) for side, m in parts.items()}
        suspect = {
            f"Column {self.columns[side][j]!r} of {ARGUMENTS[side]}": matrix[:, j]
            for side, matrix in parts.items()
            for j in np.flatnonzero(~np.isfinite(squares[side]))
        }
        is_missing = {subject: np.isnan(values) for subject, values in suspect.items()}
        is_missing |= also_missing or {}
        of_z = {subject for subject in is_missing if subject.endswith(ARGUMENTS["z"])}
        needed = {
            subject: is_missing[subject]
            for subject in is_missing
            if subject not in of_z
        }
        keep = complete_rows(
            needed if adjust else is_missing, labels, missing, eligible
        )
        with_z = complete_rows(is_missing, labels, "skip", keep) if adjust else keep
        if training and not with_z.any():
            raise DataError(
                "z is not measured in any row that has y and x. Fill some in."
            )
        for subject, values in suspect.items():
            rows = with_z if subject in of_z else keep
            columns.refuse_infinite(values[rows], subject, labels[rows])
        lost = None
        if training and of_z and not adjust:
            rows = np.flatnonzero(
                complete_rows(needed, labels, "skip", eligible) & ~keep
            )
            lost = pd.DataFrame({"y": parts["y"][rows, 0], "count": 1.0}, rows)
        z_as_given = parts.get("z")
        for side, matrix in parts.items():
            rows = with_z if side == "z" else keep
            if not rows.all():
                matrix = matrix[rows]
            if training:
                columns.refuse_extreme(matrix, self.columns[side], squares[side])
            if side != "x" or (training and matrix.nbytes <= _LARGEST_COPY):
                matrix = matrix.astype(float)
            parts[side] = matrix
        index = labels.copy(deep=True) if labelled else None
        dataset = Dataset.from_parts(parts, index, keep, table, eligible=eligible)
        if "z" in parts:
            condition = None
            if self.tail is not None:
                condition = self.tail.labels(parts["z"], self.columns["z"], training)
            dataset = replace(
                dataset.with_z_filled(with_z[keep], condition), y_without_z=lost
            )
        if not training:
            return dataset
        if adjust and z_as_given is not None:
            dataset = dataset.with_part_of_z(z_as_given[keep].astype(float))
        rounded = [columns.is_rounded(c) for side in "xz" for c in parts[side].T]
        return dataset.with_rounding(np.array(rounded))


def _column(matrix: pd.DataFrame | Array) -> pd.Series:
    return libraries.as_column(pd.DataFrame(matrix).iloc[:, 0])


def _index(inputs: dict[str, Any], tables: dict[str, Any]) -> tuple[pd.Index, bool]:
    """Return the rows' labels, and whether they are the user's own."""
    n = libraries.common_length({ARGUMENTS[k]: len(v) for k, v in tables.items()})
    index = libraries.common_index({ARGUMENTS[k]: v for k, v in inputs.items()})
    return (pd.RangeIndex(n), False) if index is None else (index, True)
