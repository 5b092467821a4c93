"""Intervals for a new outcome, from out-of-fold errors."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.rows import Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """Errors as ``(1 + slope * tail_prob) * score``, with the sorted scores.

    ``weights`` holds the scores' sampling weights, with a mean of 1, if they have any.
    """

    slope: float
    scores: Array
    weights: Array | None = None

    @classmethod
    def from_errors(
        cls, errors: Array, tail_prob: Array, weights: Array | None = None
    ) -> "Calibration":
        """Regress the errors' size on the tail probability, if it grows with it."""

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

    def ranks(self, alpha: float) -> tuple[int, int]:
        """Return which score from each end bounds the interval; 0 if too few."""
        # A new score is as likely to take any of n + 1 places among n exchangeable
        # ones, as in conformal prediction (Vovk, Gammerman and Shafer, 2005).
        beyond = (len(self.scores) + 1) * alpha / 2 + 1e-9
        if self.weights is None or beyond < 1:
            return int(beyond), int(beyond)
        # The weight strictly outside the bound is at most that of beyond - 1 rows.
        low, high = (
            1 + int((weights.cumsum() <= beyond - 1).sum())
            for weights in (self.weights, self.weights[::-1])
        )
        return low, high

    def offsets(self, tail_prob: Array, alpha: float) -> Array:
        """Return the (n, 2) distances from a prediction to its bounds."""
        low, high = (max(rank, 1) for rank in self.ranks(alpha))
        return np.outer(1 + self.slope * tail_prob, self.scores[[low - 1, -high]])
