"""The share of z's whole gain that measuring the highest-scoring rows earns."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.inference.intervals import ALPHAS, at_level
from robustmiss.core.sample import Array

SHARES = np.arange(21) / 20
FIFTH = 4  # the position of 0.2 in SHARES, at which the summary judges a ranking
# To bound the bootstrap's work, neighbouring scores are pooled into at most this many
# ranks, and independent units are pooled at random into at most this many.
_MOST_SCORES = 200
_MOST_UNITS = 500
_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class GainCurve:
    """The share of the whole gain at each of SHARES; NaN if there is no gain to share.

    Attributes
    ----------
    earned, low, high : arrays
        The share that the highest-scoring rows earn, and its 95% interval.
    best : array
        The share that is earned by a ranking that knows z.
    whole : (3,) array
        The mean gain when every row is measured, and its 95% interval.
    by_level : (ALPHAS, 2, SHARES) array or None
        ``low`` and ``high`` at other levels; None in a file before version 5.
    """

    earned: Array
    low: Array
    high: Array
    best: Array
    whole: Array
    by_level: Array | None = None

    def bounds(self, alpha: float) -> Array:
        """Return the (2, SHARES) interval for ``earned`` at the level 1 - alpha."""
        return at_level(self.by_level, np.array([self.low, self.high]), alpha)

    @property
    def beats_random(self) -> bool:
        """Whether the interval at a fifth of the rows lies above a fifth."""
        return bool(self.whole[1] > 0 and self.low[FIFTH] > SHARES[FIFTH] + 1e-9)


def earned_draws(
    scores: Array, gains: Array, row_weights: Array, units: Array
) -> Array:
    """Return the mean gain per row when each of SHARES of the rows is measured.

    The first row of the result is for the data, and the others for Bayesian resamples.
    Rows with one score are measured in random order. The same ``units`` get the same
    resamples, so that two rankings can be compared in pairs.
    """
    rank = np.unique(-scores, return_inverse=True)[1]
    rank = rank * min(rank.max() + 1, _MOST_SCORES) // (rank.max() + 1)
    rng = np.random.default_rng(0)
    units = np.unique(units, return_inverse=True)[1]
    units = rng.permutation(units.max() + 1)[units] % _MOST_UNITS
    shape = (units.max() + 1, rank.max() + 2)
    draws = np.vstack([np.ones(shape[0]), rng.standard_exponential((_DRAWS, shape[0]))])
    cell = units * shape[1] + rank + 1
    mass, gained = (
        (draws @ np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)).cumsum(
            1
        )
        for values in (row_weights, row_weights * gains)
    )
    pairs = zip(mass / mass[:, -1:], gained / mass[:, -1:], strict=True)
    return np.array([np.interp(SHARES, *pair) for pair in pairs])


def trace(
    scores: Array, gains: Array, expected: Array, row_weights: Array, units: Array
) -> GainCurve:
    """Return the curve of ``scores``. Ranking by ``expected`` gives its ``best``."""
    found = earned_draws(scores, gains, row_weights, units)
    whole = np.append(found[0, -1], np.quantile(found[1:, -1], [0.025, 0.975]))
    if whole[0] <= 0:
        undefined = np.full(len(SHARES), np.nan)
        by_level = np.tile(undefined, (len(ALPHAS), 2, 1))
        return GainCurve(undefined, undefined, undefined, undefined, whole, by_level)
    with_gain = found[found[:, -1] > 0]
    shares = with_gain / with_gain[:, -1:]
    low, high = np.quantile(shares, [0.025, 0.975], axis=0)
    best = earned_draws(expected, gains, row_weights, 0 * units)[0] / whole[0]
    by_level = np.quantile(
        shares, np.column_stack([ALPHAS / 2, 1 - ALPHAS / 2]), axis=0
    )
    return GainCurve(shares[0], low, high, best, whole, by_level)
