"""Intervals for a new outcome, from out-of-fold errors."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.rows import Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """Errors as ``(1 + slope * tail_prob) * score``, with the sorted scores."""

    slope: float
    scores: Array

    @classmethod
    def from_errors(cls, errors: Array, tail_prob: Array) -> "Calibration":
        """Regress the errors' size on the tail probability, if it grows with it."""
        size = np.abs(errors)
        centred = tail_prob - tail_prob.mean()
        slope = 0.0
        if centred @ size > 0 and centred.std() > 1e-8:
            rise = centred @ size / (centred @ centred)
            base = max(size.mean() - rise * tail_prob.mean(), 0.1 * size.mean())
            slope = float(rise / base)
        return cls(slope, np.sort(errors / (1 + slope * tail_prob)))

    def rank(self, alpha: float) -> int:
        """Return which score from either end bounds the interval; 0 if too few."""
        # A new score is as likely to take any of n + 1 places among n exchangeable
        # ones, as in conformal prediction (Vovk, Gammerman and Shafer, 2005).
        return int((len(self.scores) + 1) * alpha / 2 + 1e-9)

    def offsets(self, tail_prob: Array, alpha: float) -> Array:
        """Return the (n, 2) distances from a prediction to its bounds."""
        rank = max(self.rank(alpha), 1)
        return np.outer(1 + self.slope * tail_prob, self.scores[[rank - 1, -rank]])
