"""Estimates whose noise a sandwich cannot see, as one independent unit determines them.

Suppose that some direction b of the coefficients moves the fit in one unit only, as a
cluster's own intercept does. The fit makes that unit's errors sum to zero along b, and
no other unit says anything of b. So the sandwich finds no variance there, however
noisy y is.

To find all such directions at once, give each unit a random mark r. Let M(f) be the
weighted sum of f a a' over the rows, with a the regressors. A blind b is an eigenvector
of M(r) against M(1), and the marks have no variance under the weights (a'b)^2. For a
direction that reaches two units, that happens with probability zero.
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.inverses import LOST, inverse_root
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array, Sample

_NO_VARIANCE = 1e-11
_ROWS_PER_COLUMN = 24  # in the sample of rows that can rule blind directions out
_MOST_UNSEEN = 0.25  # of the variance that the sandwich does see


def products_of_halves(
    sample: Sample, basis: Basis, row_weights: Array, marks: Array
) -> Array:
    """Return the sums of a a' over a few rows from each of two halves of the units."""
    step = max(len(sample) // (_ROWS_PER_COLUMN * sample.width + 200), 1)
    rows = np.flatnonzero(row_weights)[::step]
    regressors, first = (
        basis.regressors(sample.x[rows], sample.z[rows]),
        marks[rows] < 0.5,
    )
    return np.array([half.T @ half for half in (regressors[first], regressors[~first])])


def rules_out(halves: Array) -> bool:
    """Tell whether either half determines every coefficient, so that no unit does."""
    values = np.linalg.eigvalsh(halves)
    return bool((values[:, 0] > 1e-7 * values[:, -1]).all())


def marked_products(
    sample: Sample, basis: Basis, row_weights: Array, marks: Array
) -> Array:
    """Return M(1), M(r) and M(r^2), for the regressors of the oracle."""
    width = basis.centred + basis.x.rank + basis.z.rank
    roots = np.sqrt(row_weights * np.array([marks**0, marks, marks**2]))
    sums = np.zeros((3, width, width))
    for rows in blocks(len(sample), width):
        regressors = basis.regressors(sample.x[rows], sample.z[rows])
        for total, root in zip(sums, roots[:, rows, None], strict=True):
            scaled = regressors * root
            total += scaled.T @ scaled
    return sums


@dataclass(frozen=True, eq=False)
class BlindSpots:
    """A regression's directions of equal variance, split into two sets of columns.

    One unit determines each of the ``blind`` ones. ``unit_size`` is the mean number of
    rows in a unit.
    """

    blind: Array
    seen: Array
    unit_size: float

    @classmethod
    def find(cls, products: Array, width: int, unit_size: float) -> "BlindSpots":
        """Split the first ``width`` regressors' directions, by ``marked_products``."""
        plain, first, second = products[:, :width, :width]
        scale = plain.diagonal().max() or 1.0
        root = inverse_root(plain / scale, LOST)
        root = root[root.any(axis=1)] / np.sqrt(scale)
        means, vectors = np.linalg.eigh(root @ first @ root.T)
        directions = root.T @ vectors
        variances = (second @ directions * directions).sum(axis=0) - means**2
        blind = variances < _NO_VARIANCE * scale * (directions**2).sum(axis=0)
        return cls(directions[:, blind], directions[:, ~blind], unit_size)

    def affect(self, functions: Array) -> Array:
        """Flag the linear functions of the coefficients that a blind spot distorts.

        A unit's rows may be perfectly correlated, which would multiply the unseen
        variance by their number.
        """
        unseen, seen = (
            ((functions @ d) ** 2).sum(axis=1) for d in (self.blind, self.seen)
        )
        return unseen * self.unit_size > _MOST_UNSEEN * seen
