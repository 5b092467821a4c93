"""The learners' corrections out of fold, and what a blend of them would change."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustmiss.core.estimation.decomposition import (
    change_errors,
    errors_of_unit_sums,
    unit_sums,
)
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.pooling import Pool


@dataclass(frozen=True, eq=False)
class HeldOutCorrections:
    """N out-of-fold corrections. A row appears once for each time it was held out.

    Attributes
    ----------
    loss : Loss
    y, errors : (N,) arrays
        The outcomes, and the optimistic predictor's errors.
    corrections : (N, learners, lambdas) array
    tail, row_weights, units : (N,) arrays
        Tail labels, weights, and each row's independent unit, such as a cluster.
    bounds : (2, N) array or None
        The least and the greatest correction that keep a prediction in its range.
    offset : (N,) array or 0
    pool : Pool or None
        Without one, the learners' corrections are just averaged.
    expert : int or None
        The position of the learner that was fitted to the tail rows alone.
    """

    loss: Loss
    y: Array
    errors: Array
    corrections: Array
    tail: Array
    row_weights: Array
    units: Array
    bounds: Array | None = None
    offset: Array | float = 0.0
    pool: Pool | None = None
    expert: int | None = None

    def within_bounds(self, correction: Array) -> Array:
        """Cut a correction where it would take a prediction out of its range."""
        return correction if self.bounds is None else np.clip(correction, *self.bounds)

    def corrected(self, correction: Array) -> Array:
        """Return the errors that are left after a correction."""
        return self.loss.errors_after(
            self.y, self.errors, self.within_bounds(correction)
        )

    def by_lambda(self, mix: Array) -> Array:
        """Return the (N, lambdas) corrections of the learners, pooled by ``mix``."""
        if self.pool is None:
            return np.tensordot(self.corrections, mix, (1, 0))
        eta = self.loss.link(self.loss.mean_from_errors(self.y, self.errors))
        eta = eta - self.offset
        return self.pool.apply(self.loss, eta, self.corrections, mix, self.expert)

    def at_lambda(self, index: int, mix: Array) -> Array:
        """Return one column of ``by_lambda``."""
        alone = replace(self, corrections=self.corrections[:, :, [index]])
        return alone.by_lambda(mix)[:, 0]

    def slope(
        self,
        start: Array | float,
        direction: Array,
        weights: Array,
        prior: float,
        sd: float,
    ) -> float:
        """Return the factor for ``direction`` that is best added to a correction.

        The slope b of the errors that ``start`` leaves, with the rows weighted, is
        noisy, with a sandwich variance V. So its posterior mean under a N(prior, sd^2)
        prior is returned: b + (prior - b) V / (V + sd^2).
        """
        mean = self.y - self.corrected(start + prior * direction)
        used = weights > 0
        score, curvature, c, w = (
            values[used]
            for values in (
                *self.loss.derivatives(self.y, mean),
                direction,
                weights * self.row_weights,
            )
        )
        size = w @ (curvature * c**2)
        if size == 0:
            return prior
        step = w @ (score * c) / size  # under a link, one Newton step from the prior
        residuals = score - step * curvature * c
        scores = unit_sums(w * residuals * c, self.units[used]) / size
        return float(prior + step * sd**2 / (scores @ scores + sd**2))

    @cached_property
    def _uncorrected(self) -> Array:
        return self.loss.values(self.y, self.errors)

    @cached_property
    def inliers_over_tail(self) -> float:
        """The ratio of their sums of uncorrected losses; 0 if the tail has no loss."""
        inliers, tail = np.bincount(self.tail, self.row_weights * self._uncorrected, 2)
        return float(inliers / tail) if tail > 0 else 0.0

    def losses(self, correction: Array) -> Array:
        """Return the (2, N) weighted losses, without and with a correction."""
        after = self.loss.values(self.y, self.corrected(correction))
        return self.row_weights * np.array([self._uncorrected, after])

    def _change(self, losses: Array) -> Array:
        before, after = losses @ np.array([~self.tail, self.tail]).T
        return np.divide(after - before, before, out=np.zeros(2), where=before > 0)

    def change(self, correction: Array) -> Array:
        """Return the relative changes in inlier and tail loss; 0 for an empty part."""
        return self._change(self.losses(correction))

    def change_and_error(self, correction: Array) -> tuple[Array, Array]:
        """Return the relative changes in inlier and tail loss, and their errors."""
        losses = self.losses(correction)
        error = change_errors(losses, self.tail, self.units)[1]
        return self._change(losses), np.nan_to_num(error)

    def inlier_cost(self, correction: Array) -> tuple[float, float, float]:
        """Return the inliers' relative change in loss, and its standard error.

        The third value is the greatest change that is left if one unit is left out.
        """
        inliers = ~self.tail
        losses = self.losses(correction)
        sums = unit_sums(losses.compress(inliers, axis=1), self.units[inliers])
        before, after = sums.sum(axis=1, keepdims=True) - sums
        worst = np.max(after[before > 0] / before[before > 0], initial=0.0) - 1
        error = np.nan_to_num(errors_of_unit_sums(sums)[1])
        return float(self._change(losses)[0]), float(error), float(worst)
