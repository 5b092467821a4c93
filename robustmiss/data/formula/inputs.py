"""The columns that a formula's factors are evaluated on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables.calendars import Timeline


@dataclass(frozen=True, eq=False)
class Inputs:
    """A table's columns, in the two forms that factors need.

    Attributes
    ----------
    kept : dict of Series
        Only the rows in use, all complete, for row-wise factors such as ``log(x)``.
    given : dict of Series
        Every row, on the table's index, for ``x.shift(1)``, ``x.fillna(0)`` and such.
    keep : array of bool
        Flags the rows in use among all rows.
    index : pandas.Index
        The labels of all rows.
    single : frozenset of str
        The columns that are in single precision, or were in training.
    timeline : Timeline or None
        Every row's entity and time, if the time is stated and a factor needs it.
    counts : array or None
        Every row's frequency weight, in training.
    """

    kept: Mapping[str, pd.Series]
    given: Mapping[str, pd.Series]
    keep: Array
    index: pd.Index
    single: frozenset[str] = frozenset()
    timeline: Timeline | None = None
    counts: Array | None = None

    @property
    def labels(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.index if self.keep.all() else self.index[self.keep]

    def window(self, rows: slice | Array, names: list[str]) -> "Inputs":
        """Return some columns of some rows, as if no others had been given."""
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
            self.timeline and self.timeline.take(rows),
        )

    def with_column(self, name: str, column: pd.Series) -> "Inputs":
        """Return the same inputs, with one of the given columns replaced."""
        return replace(self, given={**self.given, name: column})


@dataclass(frozen=True, eq=False)
class SidedInputs:
    """The inputs for y and x (``known``), and those for z (``with_z``).

    They differ only under ``missing_z="adjust"``, which keeps rows that lack z.
    ``z_codes`` names the factors that only z uses, which are evaluated on ``with_z``.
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
        """Every column, in its ``kept`` form if it has one, or else as ``given``."""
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
