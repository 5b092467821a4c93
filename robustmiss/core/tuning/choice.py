"""Choosing a blend of the learners from their corrections out of fold.

Tail rows are few, so shares fitted to them would mostly be noise, and would move with
the seed. The shares are therefore set beforehand, and the folds choose three numbers:
how much of the blend goes to one learner, the "rival"; a factor that shrinks the
correction; and lambda, the extra weight on tail rows. See docs/method/tuned.rst.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustmiss.core.estimation.decomposition import change_errors, unit_sums
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learner import LAMBDAS
from robustmiss.core.tuning.pooling import Pool

FEWEST_TAIL_UNITS = 3

_STEPS_PER_LAMBDA = 4  # the candidates are on a grid so many times as fine as LAMBDAS
_STEPS = range(_STEPS_PER_LAMBDA * (len(LAMBDAS) - 1) + 1)
_FINER_STEPS = (0.25, 0.5, 0.75)  # tried past the last step within the budget
_RIVAL_LAMBDA_INDEX = 3  # the rival and the blend are compared at this lambda,
_RIVAL_TAIL_WEIGHT = 3.5  # with this weight on the losses of tail rows
_RIVAL_T_RANGE = (0.25, 1.5)  # the rival takes over from 0% to 100% between these t
_ENOUGH_BINARY_TAIL_UNITS = 20
_SLOPE_PRIOR_SD = 0.5
_INLIER_MARGIN = 2 / 3  # standard errors
_LEAST_GAIN = 0.0005  # a summary would print a smaller change as 0.0%


def _between(step: float) -> Array:
    """Return the weights of LAMBDAS that interpolate a correction at a step."""
    distance = np.abs(step / _STEPS_PER_LAMBDA - np.arange(len(LAMBDAS)))
    return np.maximum(1 - distance, 0)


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
        return self.pool.apply(self.loss, eta - self.offset, self.corrections, mix)

    @cached_property
    def _uncorrected(self) -> Array:
        return self.loss.values(self.y, self.errors)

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


@dataclass(frozen=True, eq=False)
class Choice:
    """One candidate blend.

    Attributes
    ----------
    mix : (learners,) array
        The learners' proportions, which sum to 1.
    step : float
        The place of its lambda in a grid four times as fine as LAMBDAS.
    scale : float
        The factor in [0, 1] by which the whole correction is shrunk.
    """

    mix: Array
    step: float
    scale: float

    @property
    def shares(self) -> Array:
        """The (learners, lambdas) shares."""
        return self.scale * np.outer(self.mix, _between(self.step))

    @property
    def lam(self) -> float:
        """The step's approximate lambda, interpolated on the scale of log(1 + lam)."""
        return float(np.expm1(_between(self.step) @ np.log1p(LAMBDAS)))


def caution_for_binary(tail_units: int) -> float:
    """Return the factor that shrinks a binary outcome's correction if the tail is thin.

    A few tail rows often all have one outcome. The learners then grow sure of it, and
    the folds cannot refute them.
    """
    return min(tail_units / _ENOUGH_BINARY_TAIL_UNITS, 1.0) ** 0.5


class BlendPath:
    """The candidate blends, in order of lambda, and the choice among them.

    ``mix`` holds the learners' fixed proportions. ``rival`` is the position of the
    learner that may take more than its own, if the folds show that it is better.
    ``caution`` scales whatever is chosen.
    """

    def __init__(
        self,
        evidence: HeldOutCorrections,
        mix: Array,
        rival: int | None,
        caution: float = 1.0,
    ) -> None:
        self.caution = caution
        self.evidence = evidence
        self.mix = mix
        if rival is not None:
            alone = np.eye(len(mix))[rival]
            self.mix = mix + self._rival_share(mix, alone) * (alone - mix)

    def _rival_share(self, mix: Array, rival: Array) -> float:
        """Return the share of the blend that the rival takes, by a paired t test."""
        held = self.evidence
        at = replace(held, corrections=held.corrections[:, :, [_RIVAL_LAMBDA_INDEX]])
        mixed, alone = (held.losses(at.by_lambda(m)[:, 0])[1] for m in (mix, rival))
        loss = (mixed - alone) * np.where(held.tail, _RIVAL_TAIL_WEIGHT, 1.0)
        gains = unit_sums(loss, held.units)
        if len(gains) < 2:
            return 0.0
        t = gains.sum() / (np.linalg.norm(gains - gains.mean()) or np.inf)
        return float(np.interp(t, _RIVAL_T_RANGE, [0, 1]))

    def _shrinkage(self, correction: Array) -> float:
        """Return the factor in [0, 1] by which to scale a correction c.

        A noisy correction does best shrunk, by the slope b of the tail rows' held-out
        errors on c. Few rows make b noisy too, with a sandwich variance V, so its
        posterior mean under a N(1, s^2) prior is used: b + (1 - b) V / (V + s^2).
        """
        held = self.evidence
        mean = held.y - held.corrected(correction)
        score, curvature, c, w = (
            values[held.tail]
            for values in (
                *held.loss.derivatives(held.y, mean),
                correction,
                held.row_weights,
            )
        )
        size = w @ (curvature * c**2)
        if size == 0:
            return 1.0
        slope = 1 + w @ (score * c) / size  # under a link, one Newton step from 1
        residuals = score - (slope - 1) * curvature * c
        scores = unit_sums(w * residuals * c, held.units[held.tail]) / size
        prior_weight = scores @ scores / (scores @ scores + _SLOPE_PRIOR_SD**2)
        return float(np.clip(slope + prior_weight * (1 - slope), 0, 1))

    @cached_property
    def _by_lambda(self) -> Array:
        """The (N, lambdas) corrections of the mix."""
        return self.evidence.by_lambda(self.mix)

    def correction(self, choice: Choice) -> Array:
        """Return the (N,) held-out corrections of a choice on this path."""
        return choice.scale * (self._by_lambda @ _between(choice.step))

    def _candidate(self, step: float, part: float = 1.0) -> tuple[Choice, float]:
        """Return a ``part`` of the shrunken correction at a step, and its cost.

        The cost must stay within the budget. It is the inliers' change plus a margin.
        """
        whole = Choice(self.mix, step, 1.0)
        correction = self.correction(whole)
        scale = part * self._shrinkage(correction)
        change, error = self.evidence.change_and_error(scale * correction)
        cost = float(change[0] + _INLIER_MARGIN * error[0])
        return replace(whole, scale=scale), cost

    @cached_property
    def _candidates(self) -> list[tuple[Choice, float]]:
        """The candidates and their costs, in order of lambda."""
        # For small budgets, begin with fractions of the correction at lambda = 0.
        fractions = [self._candidate(0, part) for part in np.arange(1, 10) / 10]
        return [*fractions, *map(self._candidate, _STEPS)]

    def _may_gain(self, choice: Choice) -> bool:
        """Tell whether the tail's change is within a standard error of a gain.

        With few tail rows a small rise is mostly noise, and such blends gain on new
        rows more often than not. A tail that needs ``caution`` must show a gain.
        """
        held = self.evidence
        change, error = held.change_and_error(self.correction(choice))
        doubt = error[1] if self.caution == 1 else 0.0
        return bool(change[1] - doubt < -_LEAST_GAIN)

    def choose(self, budget: float) -> Choice:
        """Return the last candidate within the budget that the tail does not refute.

        If there is none, return no correction.
        """
        within = [choice for choice, cost in self._candidates if cost <= budget]
        if within and within[-1].step < _STEPS[-1]:
            finer = [self._candidate(within[-1].step + part) for part in _FINER_STEPS]
            within += [choice for choice, cost in finer if cost <= budget]
        for choice in reversed(within):
            if self._may_gain(choice):
                return replace(choice, scale=self.caution * choice.scale)
        return Choice(self.mix, 0, 0.0)
