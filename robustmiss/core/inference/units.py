"""Standard errors of smooth statistics of rows, from the design's independent units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class Units:
    """Which rows belong to the same independent unit, and to the same stratum.

    Attributes
    ----------
    codes : (n,) array of int
        Each row's unit: its cluster, its block of time, or the row itself.
    copies : (units,) array or None
        If each row is a unit, its frequency weight. Its copies are independent.
    strata, stratum_sizes : arrays or None
        As in ``RowStructure``.
    """

    codes: Array
    copies: Array | None = None
    strata: Array | None = None
    stratum_sizes: Array | None = None

    @classmethod
    def within(
        cls, structure: RowStructure, codes: Array, counts: Array | None = None
    ) -> "Units":
        """Return the units ``codes``, in any strata of which they are the sample."""
        copies = None if structure.dependent else counts
        if not np.array_equal(codes, structure.units(len(codes))):
            return cls(codes)
        return cls(codes, copies, structure.strata, structure.stratum_sizes)

    def take(self, rows: Array) -> "Units":
        """Select rows, of which any may repeat."""
        strata = None if self.strata is None else self.strata[rows]
        return Units(self.codes[rows], self.copies, strata, self.stratum_sizes)

    def count(self, rows: Array) -> float:
        """Count the units that have one of the flagged rows."""
        present = np.bincount(self.codes[rows]) > 0
        if self.copies is None:
            return float(present.sum())
        return float(self.copies[: len(present)] @ present)

    def df(self) -> float:
        """Return the degrees of freedom: the units with a row, less their strata."""
        strata = 1 if self.strata is None else len(np.unique(self.strata))
        return self.count(np.ones(len(self.codes), bool)) - strata

    def errors(self, terms: Array) -> Array:
        """Return the standard errors of k statistics; NaN with no degrees of freedom.

        To first order, a statistic's error is the sum of its row of the (k, n)
        ``terms``. Its variance is that of the units' totals within strata, times
        n_h / (n_h - 1), as in a survey's Taylor linearisation.
        """
        df = self.df()
        if df < 1:
            return np.full(len(terms), np.nan)
        totals = np.array([np.bincount(self.codes, values) for values in terms])
        squares = totals**2
        if self.copies is not None:
            squares /= self.copies[: n_codes(self.codes)]
        stratum, sizes = np.zeros(totals.shape[1], int), np.array([df + 1])
        if self.stratum_sizes is not None:
            sizes = self.stratum_sizes
        if self.strata is not None:
            # A unit with none of these rows has a total of zero, in whichever stratum.
            stratum[self.codes] = self.strata
        sums, squares = (
            np.array([np.bincount(stratum, row, len(sizes)) for row in values])
            for values in (totals, squares)
        )
        # A stratum's only unit is measured from zero, which errs toward caution.
        within = squares - sums**2 / sizes * (sizes > 1)
        variance = within @ (sizes / np.maximum(sizes - 1, 1))
        return np.sqrt(np.maximum(variance, 0))


def margin(errors: Array, df: Array | float, alpha: float) -> Array:
    """Return half the width of t intervals at the level 1 - alpha."""
    return -stdtrit(np.maximum(df, 1), alpha / 2) * errors
