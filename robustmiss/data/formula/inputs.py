"""The columns that a formula's factors are evaluated on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """Plain columns, in the two forms that factors need.

    Attributes
    ----------
    kept : dict of Series
        The rows in use, without holes, for factors that work row by row.
    given : dict of Series
        Every row, with its holes and on the table's index, for the others.
    keep : array of bool
        The rows in use.
    index : pandas.Index
        The labels of all rows.
    single : frozenset of str
        The columns that are in single precision, or were in training.
    """

    kept: Mapping[str, pd.Series]
    given: Mapping[str, pd.Series]
    keep: Array
    index: pd.Index
    single: frozenset[str] = frozenset()

    @property
    def labels(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.index if self.keep.all() else self.index[self.keep]

    def window(self, rows: slice, names: list[str]) -> "Inputs":
        """Return some columns of a stretch of rows, as if no others had been given."""
        position = np.cumsum(self.keep) - 1
        chosen = position[rows][self.keep[rows]]
        return Inputs(
            {
                name: self.kept[name].iloc[chosen].reset_index(drop=True)
                for name in names
                if name in self.kept
            },
            {k: self.given[k].iloc[rows].copy() for k in names if k in self.given},
            self.keep[rows].copy(),
            self.index[rows].copy(deep=True),
            self.single,
        )

    def only(self, flags: Array) -> "Inputs":
        """Return some of the rows in use, for factors that work row by row."""
        kept = {k: v[flags].reset_index(drop=True) for k, v in self.kept.items()}
        return Inputs(
            kept, {}, np.ones(flags.sum(), bool), self.labels[flags], self.single
        )

    def with_column(self, name: str, column: pd.Series) -> "Inputs":
        """Return the same inputs, with one of the given columns replaced."""
        return replace(self, given={**self.given, name: column})


@dataclass(frozen=True, eq=False)
class SidedInputs:
    """The inputs of the rows in use, and of those among them that have z.

    ``z_codes`` are the factors that only z has, which see the latter.
    """

    known: Inputs
    with_z: Inputs
    z_codes: frozenset[str]

    def for_factor(self, code: str) -> Inputs:
        """Return what one factor is evaluated on."""
        return self.with_z if code in self.z_codes else self.known

    @property
    def measured(self) -> Array:
        """Flags of the rows in use that have z."""
        return self.with_z.keep[self.known.keep]

    @property
    def columns(self) -> dict[str, pd.Series]:
        """Every column, in the form without holes where there is one."""
        return {
            **self.with_z.given,
            **self.known.given,
            **self.with_z.kept,
            **self.known.kept,
        }

    def for_z(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        """Cut the factors' values down to the rows that have z."""
        if self.with_z is self.known:
            return values
        measured = self.measured
        return {k: v if k in self.z_codes else v[measured] for k, v in values.items()}
