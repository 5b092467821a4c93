"""Intervals for a new outcome, from out-of-fold errors.

docs/method/uncertainty.rst gives both constructions, and what they guarantee.
"""

import math
from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array

_NEGLIGIBLE_SHARE = 0.002


def _new_rows_weight(count: int, weights: Array | None) -> float:
    """Return the weight to expect of a new row, among ``count`` whose mean weight is 1.

    A row of the weighted population is more likely to be a heavy one, so this is the
    mean square of the weights. An excess over 1 that could cost less than 0.2% of
    coverage is not worth a wider interval.
    """
    if weights is None or not count:
        return 1.0
    return max(float(np.mean(weights**2)) - _NEGLIGIBLE_SHARE * count, 1.0)


def effective_count(count: int, weights: Array | None) -> float:
    """Return how many equally weighted scores would say as much; about Kish's size."""
    return count / _new_rows_weight(count, weights)


def _allowed_beyond(count: int, weights: Array | None, level: float) -> float:
    """Return the weight of the scores that may exceed a bound; negative if too few.

    The new row takes its own place among them, so this is (n + m) level - m for a new
    row of weight m (Tibshirani, Barber, Candes and Ramdas, 2019).
    """
    new = _new_rows_weight(count, weights)
    return (count + new) * level - new + 1e-9


@dataclass(frozen=True, eq=False)
class Calibration:
    """Sorted conformal scores, ``error / (1 + slope * tail_prob)``.

    The divisor widens intervals where the tail is likely. ``weights`` holds the scores'
    sampling weights, with a mean of 1, if they have any.
    """

    slope: float
    scores: Array
    weights: Array | None = None

    @classmethod
    def from_errors(
        cls, errors: Array, tail_prob: Array, weights: Array | None = None
    ) -> "Calibration":
        """Fit |error| = a + b tail_prob by least squares, and set slope = b / a.

        The slope is 0 unless b > 0, and a is at least a tenth of the mean |error|.
        """

        def mean(values: Array) -> float:
            return float(np.average(values, weights=weights))

        size = np.abs(errors)
        centred = tail_prob - mean(tail_prob)
        slope = 0.0
        if mean(centred * size) > 0 and centred.std() > 1e-8:
            rise = mean(centred * size) / mean(centred**2)
            slope = rise / max(mean(size) - rise * mean(tail_prob), 0.1 * mean(size))
        scores = errors / (1 + slope * tail_prob)
        order = np.argsort(scores)
        if weights is not None:
            weights = weights[order] / weights.mean()
        return cls(slope, scores[order], weights)

    @staticmethod
    def rows_needed(alpha: float) -> int:
        """Return the fewest rows whose extreme scores give coverage 1 - alpha."""
        return TailCalibration.rows_needed(alpha / 2)

    def ranks(self, alpha: float) -> tuple[int, int]:
        """Return the bounds' ranks from each end: (n + 1) alpha / 2, rounded down."""
        # A new score is as likely to take any of n + 1 places among n exchangeable
        # ones, as in conformal prediction (Vovk, Gammerman and Shafer, 2005).
        allowed = _allowed_beyond(len(self.scores), self.weights, alpha / 2)
        if allowed < 0:
            return 0, 0
        if self.weights is None:
            return 1 + int(allowed), 1 + int(allowed)
        low, high = (
            1 + int((weights.cumsum() <= allowed).sum())
            for weights in (self.weights, self.weights[::-1])
        )
        return low, high

    def offsets(self, tail_prob: Array, alpha: float) -> Array:
        """Return the (n, 2) distances from a prediction to its bounds."""
        low, high = (max(rank, 1) for rank in self.ranks(alpha))
        return np.outer(1 + self.slope * tail_prob, self.scores[[low - 1, -high]])


@dataclass(frozen=True, eq=False)
class TailCalibration:
    """The inliers' interval, widened until it covers 1 - alpha of tail rows too.

    The intervals are nested, so a tail row's score is the least widening that covers
    it, and a conformal rank among those scores sets the width (Gupta, Kuchibhotla and
    Ramdas, 2022). Widening can only raise the coverage of inliers.

    Attributes
    ----------
    inliers : Calibration
    errors, tail_prob, weights : (m,) arrays
        Those of the tail rows. The weights have a mean of 1.
    """

    inliers: Calibration
    errors: Array
    tail_prob: Array
    weights: Array

    @staticmethod
    def rows_needed(alpha: float) -> int:
        """Return the fewest tail rows whose largest score gives coverage 1 - alpha."""
        return math.ceil(1 / alpha - 1 - 1e-9)

    def offsets(self, tail_prob: Array, alpha: float) -> Array:
        """Return the (n, 2) distances from a prediction to its bounds."""
        inner = self.inliers.offsets(tail_prob, alpha)
        count = len(self.errors)
        if not count:
            return inner
        low, high = self.inliers.offsets(self.tail_prob, alpha).T
        excess = np.maximum([low - self.errors, self.errors - high], 0)
        excess /= self._widening_shape(self.tail_prob)
        if not excess.any():
            return inner
        # A skewed z sends the tail's errors to one side, which then gets most of the
        # widening. The other side keeps a part that shrinks with more tail rows.
        sides = excess @ self.weights
        sides += sides.sum() / np.sqrt(count)
        scores = (excess / sides[:, None]).max(axis=0)
        widening = self._bound(scores, alpha) * sides * [-1, 1]
        return inner + np.outer(self._widening_shape(tail_prob), widening)

    def _widening_shape(self, tail_prob: Array) -> Array:
        """Return g = 0.2 + min(tail_prob / its median among tail rows, 3).

        It widens least where x makes the tail unlikely. The guarantee holds for any g.
        """
        typical = np.median(self.tail_prob)
        if typical <= 0:
            return np.ones(len(tail_prob))
        return 0.2 + np.minimum(tail_prob, 3 * typical) / typical

    def _bound(self, scores: Array, alpha: float) -> float:
        """Return the ceil((m + 1)(1 - alpha))-th smallest of the m tail scores."""
        count = len(scores)
        allowed = _allowed_beyond(count, self.weights, alpha)
        if allowed < 0:
            # Too few rows for that rank. The largest score is exceeded once in m + 1
            # times, and is extrapolated to alpha as if scores were exponential.
            rows = effective_count(count, self.weights)
            return float(scores.max() * np.log(alpha) / -np.log(rows + 1))
        order = np.argsort(scores)[::-1]
        beyond = self.weights[order].cumsum() <= allowed
        return float(scores[order[min(beyond.sum(), count - 1)]])
