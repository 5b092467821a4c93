"""Pooling the learners' corrections, so that one wild learner cannot spoil a row.

The learners agree where the training rows are dense. Far from them one can extrapolate
wildly, and a plain average would follow it. So each is first held near their median.
"""

import math
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.tail import upper_quantile
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array


@dataclass(frozen=True)
class Pool:
    """The rule that pools the learners.

    Attributes
    ----------
    reach : float
        How far a learner's mean may lie from the median, in units of ``Loss.spread``.
    usual_offset : float
        Every row is pooled as if it had this offset, so that a prediction stays
        proportional to its exposure.
    """

    reach: float
    usual_offset: float

    @classmethod
    def fit(
        cls, loss: Loss, y: Array, errors: Array, offset: Array, row_weights: Array
    ) -> "Pool":
        """Let a learner stray by the root mean square of some Pearson ``errors``."""
        if not row_weights.any():
            return cls(0.0, 0.0)
        shares = row_weights / row_weights.sum()
        pearson = errors / loss.spread(loss.mean_from_errors(y, errors))
        return cls(float(np.sqrt(shares @ pearson**2)), loss.typical(offset, shares))

    def apply(
        self,
        loss: Loss,
        eta: Array,
        corrections: Array,
        mix: Array,
        expert: int | None = None,
    ) -> Array:
        """Turn (n, learners, lambdas) corrections into (n, lambdas) ones.

        ``eta`` is the linear predictor that they correct, without its offset. The means
        that the learners predict are cut to within reach of their median, and are then
        averaged. Both are weighted by ``mix``, which sums to 1. Under a link it is
        safer to average means than corrections, as no one learner can then push a mean
        to 0. The learner at the position ``expert`` is meant to differ from the others,
        so it is not cut, and has no part in the median.
        """
        ordinary = np.arange(len(mix)) != expert
        start = eta + self.usual_offset
        out = np.empty((len(eta), corrections.shape[2]))
        for rows in blocks(len(eta), math.prod(corrections.shape[1:])):
            by_learner = corrections[rows].swapaxes(1, 2)
            means = loss.mean(start[rows, None, None] + by_learner)
            median = _weighted_median(means[..., ordinary], mix[ordinary])
            margin = self.reach * loss.spread(median)
            cut = np.clip(means, median - margin, median + margin)
            mean = np.where(ordinary, cut, means) @ mix
            out[rows] = loss.link(mean) - start[rows, None]
        return out


def _weighted_median(values: Array, mix: Array) -> Array:
    """Return the weighted median along the last axis, which is kept."""
    rows = values.reshape(-1, len(mix))
    medians = upper_quantile(rows, 0.5, np.broadcast_to(mix, rows.shape))
    return medians.reshape(*values.shape[:-1], 1)
