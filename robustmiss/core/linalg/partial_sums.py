"""Summaries of a table that is read in parts.

Adding the parts' summaries with ``+`` gives the summary of the whole table. A summary
does not grow with the number of rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss.core.linalg.covariance_root import covariance_factor
from robustmiss.core.sample import Array, Sample

_BINS_PER_UNIT = 4096  # of arcsinh(value)


@dataclass(frozen=True, eq=False)
class RowMoments:
    """The mean and the covariance of (x, z, y) in some rows.

    Attributes
    ----------
    total : float
        The sum of the rows' weights.
    mean : (d + q + 1,) array
        The means, less an origin that all parts of the table share.
    factor : (m, d + q + 1) array
        A matrix F whose F'F is the covariance.
    """

    total: float
    mean: Array
    factor: Array

    @classmethod
    def of(cls, sample: Sample, origin: Array) -> "RowMoments":
        """Summarise (x, z, y). An origin near the rows keeps the means' digits."""
        own = sample.weigh()
        mean, factor = covariance_factor(
            sample, None if own is None else own[0], origin
        )
        return cls(len(sample) if own is None else own.sum(), mean, factor)

    def __add__(self, other: "RowMoments") -> "RowMoments":
        # QR of the stacked factors loses no digits, as adding cross-products would.
        total, gap = self.total + other.total, other.mean - self.mean
        mine, theirs = self.total / total, other.total / total
        rows = [
            np.sqrt(mine) * self.factor,
            np.sqrt(theirs) * other.factor,
            np.sqrt(mine * theirs) * gap,
        ]
        factor: Any = np.linalg.qr(np.vstack(rows), mode="r")
        return RowMoments(total, self.mean + theirs * gap, factor)


@dataclass(frozen=True, eq=False)
class Histogram:
    """A compressed sample of values with 0/1 labels, to which the gate is fitted.

    For each label, it keeps the moments of orders 0 to 3 in each of many narrow bins.
    Two weighted points with those moments, Gauss's quadrature rule, stand for a bin.
    The sum of a smooth function such as the gate's likelihood is then right to about
    (slope * width)^4 / 4000, and so to rounding error unless the gate is a near step.

    Attributes
    ----------
    keys : (m,) array of int
        Twice the number of each bin in use, plus its label.
    sums : (4, m) array
        The weighted sums of the powers 0 to 3 of the distance from the bin's centre.
    """

    keys: Array
    sums: Array

    @classmethod
    def of(cls, values: Array, labels: Array, row_weights: Array) -> "Histogram":
        """Bin the rows' values, keeping the two labels apart."""
        keys = 2 * np.rint(np.arcsinh(values) * _BINS_PER_UNIT).astype(int) + labels
        gap = values - _bin_centres(keys)
        first = row_weights * gap
        return _sum_by_bin(keys, [row_weights, first, first * gap, first * gap * gap])

    def __add__(self, other: "Histogram") -> "Histogram":
        return _sum_by_bin(
            np.append(self.keys, other.keys), list(np.hstack([self.sums, other.sums]))
        )

    def points(self) -> tuple[Array, Array, Array]:
        """Return the values, labels and weights of points that stand for the rows."""
        mass = self.sums[0]
        mean, second, third = self.sums[1:] / mass
        variance = second - mean**2
        spread_out = variance > 1e-9 * second  # less is the rounding of equal values
        sd = np.sqrt(np.where(spread_out, variance, 0.0))
        skew = (third - 3 * mean * variance - mean**3) / np.where(
            spread_out, sd**3, np.inf
        )
        root = np.sqrt(1 + skew**2 / 4)
        places = skew / 2 + np.array([-root, root])
        values = _bin_centres(self.keys) + mean + sd * places
        weights = mass * np.abs(places[::-1]) / (2 * root)
        return values.ravel(), np.tile(self.keys % 2 == 1, 2), weights.ravel()


def _bin_centres(keys: Array) -> Array:
    """Return the value at the centre of each key's bin."""
    return np.sinh((keys >> 1) / _BINS_PER_UNIT)


def _sum_by_bin(keys: Array, values: list[Array]) -> Histogram:
    """Sum each array of ``values`` over equal keys, and drop bins of no weight."""
    least = keys.min()
    sums = np.array([np.bincount(keys - least, row) for row in values])
    used = np.flatnonzero(sums[0])
    return Histogram(used + least, sums[:, used])
