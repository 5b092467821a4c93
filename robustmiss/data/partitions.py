"""A Dask DataFrame that stays where it is, and is read a few rows at a time."""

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
_EXAMPLES = 2000


def is_dask_frame(data: Any) -> bool:
    """Tell whether ``data`` is a Dask DataFrame."""
    return is_lazy(data) and library(data) == "dask"


def slices(part: pd.DataFrame, width: int) -> Iterator[pd.DataFrame]:
    """Cut a partition into runs of rows whose design of ``width`` columns is small."""
    step = max(_SLICE_CELLS // width, 1000)
    return (part.iloc[start : start + step] for start in range(0, len(part), step))


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack rows as Dask would, which unites the categories of its partitions."""
    from dask.dataframe.dispatch import concat

    return concat(list(frames), uniform=True)


def _header(frame: Any) -> Table:
    """Return a table with the frame's names and no rows, which computes nothing."""
    from dask.dataframe.dispatch import make_meta

    return as_table(make_meta(frame))


def only_columns(frame: Any, names: Sequence[Any]) -> Any:
    """Select the columns in use, so that no other is read. Index levels stay anyway."""
    table = _header(frame)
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


def _weighted(
    rows: pd.DataFrame, weights: Mapping[str, str]
) -> tuple[pd.DataFrame, RowNumbers]:
    """Leave out the rows of weight zero, and read the others' weights."""
    numbers = RowNumbers.read(weights, InputRows(as_table(rows), rows.index, False))
    counted = np.all([values != 0 for values in numbers.values.values()], axis=0)
    if counted.all():
        return rows, numbers
    kept = {name: values[counted] for name, values in numbers.values.items()}
    return rows[counted], replace(numbers, values=kept)


@dataclass(frozen=True, eq=False)
class Examples:
    """Picks rows from which a formula learns what it would from the whole table."""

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
        table = _header(frame)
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
        """Return complete rows that show every level, and whether there are levels."""
        rows = _weighted(rows, self.weights)[0]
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
    """Reads slices as the training rows were read, but leaves the weights' scale."""

    design: FormulaDesign
    weights: dict[str, str]
    missing: str

    @property
    def columns(self) -> list[str]:
        """The columns that are read."""
        in_terms = (name for f in self.design.factors.values() for name in f.columns)
        return [*in_terms, *self.weights.values()]

    @property
    def width(self) -> int:
        """The number of design columns."""
        return sum(len(self.design.names(side)) for side in "yxz")

    def read(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Dataset]:
        """Return the slice's rows of nonzero weight, and their dataset."""
        rows, numbers = _weighted(rows, self.weights)
        missing = "raise" if self.missing == "raise" and len(rows) else "skip"
        dataset = numbers.attach(self.design.read(rows, "yxz", missing))
        if "weights" in numbers.values:
            weights = numbers.values["weights"][dataset.rows]
            dataset = replace(dataset, sample=replace(dataset.sample, weights=weights))
        return rows, dataset


@dataclass(frozen=True, eq=False)
class Partitions:
    """The training table of a model with ``in_memory=False``, and what one pass found.

    Attributes
    ----------
    frame : dask.dataframe.DataFrame
    reader : SliceReader
    examples : Dataset
        A few rows, with every level and the extremes of z.
    tail_mean : (q,) array
        The mean of z where a condition holds; NaN if it never does, or there is none.
    mean_weight : float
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
    """Return a number that changes with any value, but not with the rows' order."""
    extra = [
        v for v in (sample.weights, sample.counts, sample.condition) if v is not None
    ]
    mixed = np.zeros(len(sample), np.uint64)
    for column in (*sample.x.T, *sample.z.T, sample.y, *extra):
        mixed += np.ascontiguousarray(column, float).view(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return int(mixed.sum())
