"""Reading a Dask DataFrame piece by piece, without ever collecting it.

Each partition is cut into *slices* of a bounded size. The formula learns its levels and
columns from a small table of *example* rows, and then reads every slice with that
design.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset, ReadOptions
from robustmiss.data.formula import conditions
from robustmiss.data.formula.design import FormulaDesign
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.parsing import parse
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.row_values import InputRows
from robustmiss.data.tables.lazy import is_lazy
from robustmiss.data.tables.libraries import library
from robustmiss.data.tables.table import Table, as_table
from robustmiss.data.weights import RowNumbers
from robustmiss.exceptions import ArgumentError

_SLICE_CELLS = 2**21  # a slice's design takes 16 MB, however large its partition is
_EXAMPLES = 2000  # about the most that are kept, beside those that show a level


def is_dask_frame(data: Any) -> bool:
    """Tell whether ``data`` is a Dask DataFrame."""
    return is_lazy(data) and library(data) == "dask"


def slices(part: pd.DataFrame, width: int) -> Iterator[pd.DataFrame]:
    """Yield consecutive rows of a partition, a slice at a time.

    The length is chosen so that a design matrix of ``width`` columns stays small.
    """
    step = max(_SLICE_CELLS // width, 1000)
    return (part.iloc[start : start + step] for start in range(0, len(part), step))


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate frames, and unite the categories that each of them has."""
    from dask.dataframe.dispatch import concat

    return concat(list(frames), uniform=True)


def _empty_table(frame: Any) -> Table:
    """Return an empty table with the frame's columns and index levels.

    It lets names be looked up without computing anything.
    """
    from dask.dataframe.dispatch import make_meta

    return as_table(make_meta(frame))


def only_columns(frame: Any, names: Sequence[Any]) -> Any:
    """Return the frame with only the columns ``names``, so that no other is read.

    A name may also be a level of the index. One that is neither raises a ``DataError``.
    """
    table = _empty_table(frame)
    absent = [n for n in names if n not in (*table.names, *table.index.names)]
    if absent:
        raise table.missing_column(absent[0])
    places = sorted({table.names[name] for name in names if name in table.names})
    return frame[[frame.columns[place] for place in places]]


def refuse_other_rows(factors: Iterable[Factor], option: str) -> None:
    """Refuse the terms that are not known to work row by row.

    Each partition would compute such a term from its own rows, and so split at its own
    median, say. ``option`` is the argument that asked for partitions.
    """
    for factor in factors:
        if not factor.program.row_wise:
            raise ArgumentError(
                f"{factor.subject} is not known to work row by row. If a row's value "
                f"depends on the other rows, it would be wrong with {option}, as no "
                "partition has them all. Compute it as a column of the table "
                "beforehand, or write it with fixed numbers. A function f of one value "
                "can be written x.map(f)."
            )


def _rows_with_weight(
    rows: pd.DataFrame, weights: Mapping[str, str]
) -> tuple[pd.DataFrame, RowNumbers]:
    """Return the rows whose weight is not zero, and their weights.

    ``weights`` maps each option, such as "freq_weights", to its column's name.
    """
    numbers = RowNumbers.read(weights, InputRows(as_table(rows), rows.index, False))
    counted = np.all([values != 0 for values in numbers.values.values()], axis=0)
    if counted.all():
        return rows, numbers
    kept = {name: values[counted] for name, values in numbers.values.items()}
    return rows[counted], replace(numbers, values=kept)


@dataclass(frozen=True, eq=False)
class Examples:
    """Picks a small table from which the formula learns its design.

    The examples show every level of every factor, so they give the same design columns
    as the whole table would. ``weights`` maps each weighting option to its column, and
    ``missing`` is the model's option of that name.
    """

    factors: list[Factor]
    weights: dict[str, str]
    missing: str

    @classmethod
    def for_formula(
        cls,
        formula: str,
        frame: Any,
        namespace: Mapping[str, Any],
        options: ReadOptions,
    ) -> "Examples":
        """Parse the formula, and refuse the terms that need all rows at once."""
        named = {k: v for k, v in options.per_row.items() if v is not None}
        table = _empty_table(frame)
        parsed = parse(formula, table, namespace, named.values())
        factors = list(parsed.factors.values())
        if options.condition is not None:
            factors.append(
                conditions.as_factor(
                    options.condition, table, namespace, parsed.z_columns
                )
            )
        refuse_other_rows(factors, "in_memory=False")
        for factor in factors:
            if factor.program.learns:
                raise ArgumentError(
                    f"{factor.code} learns from all rows at once, which "
                    "in_memory=False cannot do. Write it with fixed numbers, as in "
                    "I((x - 50) / 10) or np.maximum(x - 40, 0), or compute it as "
                    "columns beforehand."
                )
        return cls(
            factors, {k: v for k, v in named.items() if k != "groups"}, options.missing
        )

    def pick(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
        """Return the examples among some rows, and whether any factor is categorical.

        They are complete rows: a few of each level, and an even spread of the others.
        """
        rows = _rows_with_weight(rows, self.weights)[0]
        missing = "raise" if self.missing == "raise" and len(rows) else "skip"
        inputs = RowSelector(as_table(rows), self.factors).select(self.factors, missing)
        rows = rows[inputs.keep]
        if not len(rows):
            return rows, False
        found = [factor.level_examples(inputs) for factor in self.factors]
        of_levels = [flags for flags in found if flags is not None]
        spread_out = np.arange(len(rows)) % (len(rows) // _EXAMPLES + 1) == 0
        return rows[np.any([spread_out, *of_levels], axis=0)], bool(of_levels)


@dataclass(frozen=True, eq=False)
class SliceReader:
    """Turns a slice into matrices, with the design that the examples gave.

    The weights stay as given. In memory they are scaled to a mean of 1, but a slice
    does not know the mean over the whole table.
    """

    design: FormulaDesign
    weights: dict[str, str]
    missing: str

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the formula and the weights use."""
        in_terms = (name for f in self.design.factors.values() for name in f.columns)
        return [*in_terms, *self.weights.values()]

    @property
    def width(self) -> int:
        """The number of design columns."""
        return sum(len(self.design.names(side)) for side in "yxz")

    def read(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Dataset]:
        """Return the slice's rows of nonzero weight, and their dataset."""
        rows, numbers = _rows_with_weight(rows, self.weights)
        missing = "raise" if self.missing == "raise" and len(rows) else "skip"
        dataset = numbers.attach(self.design.read(rows, "yxz", missing))
        if "weights" in numbers.values:
            weights = numbers.values["weights"][dataset.rows]
            dataset = replace(dataset, sample=replace(dataset.sample, weights=weights))
        return rows, dataset


@dataclass(frozen=True, eq=False)
class Partitions:
    """The training table of a model with ``in_memory=False``, and a summary of it.

    Attributes
    ----------
    frame : dask.dataframe.DataFrame
    reader : SliceReader
    examples : Dataset
        A few rows, with every level and the extremes of z.
    tail_mean : (q,) array
        The mean of z where a condition holds; NaN if it never does, or there is none.
    mean_weight : float
        The mean of the sampling weights, by which each slice's are divided.
    checksum : int
        The sum of ``checksum`` over the slices, modulo 2^64.
    """

    frame: Any
    reader: SliceReader
    examples: Dataset
    tail_mean: Array
    mean_weight: float
    checksum: int


def checksum(sample: Sample) -> int:
    """Return a hash of a sample's values, which ignores the order of the rows.

    The hashes of slices add up, so a later pass can tell that the table has changed.
    """
    extra = [
        v for v in (sample.weights, sample.counts, sample.condition) if v is not None
    ]
    mixed = np.zeros(len(sample), np.uint64)
    for column in (*sample.x.T, *sample.z.T, sample.y, *extra):
        mixed += np.ascontiguousarray(column, float).view(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return int(mixed.sum())
