"""Choosing a blend of the learners from their corrections out of fold.

Tail rows are few, so shares fitted to them would mostly be noise, and would move with
the seed. The shares are therefore set beforehand, and the folds choose three numbers:
how far to favour one rival learner, how far to trust the correction, and lambda.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustmiss.core.estimation.decomposition import change_errors, unit_sums
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learner import LAMBDAS

FEWEST_TAIL_UNITS = 3

_STEPS = np.linspace(0, len(LAMBDAS) - 1, 4 * len(LAMBDAS) - 3)
# Row j mixes the two values of LAMBDAS that step j lies between.
_BETWEEN = np.maximum(1 - np.abs(_STEPS[:, None] - np.arange(len(LAMBDAS))), 0)
_CONTEST_AT = 3  # the rival is judged at this one of LAMBDAS,
_CONTEST_TAIL_WEIGHT = 3.5  # with tail rows counting this much,
_WINNING_T = (0.25, 1.5)  # and its share goes from none to all between these t values
_SLOPE_PRIOR_SD = 0.8
_INLIER_MARGIN = 0.5  # standard errors


@dataclass(frozen=True, eq=False)
class HeldOutCorrections:
    """One entry for each time that a row was held out.

    Attributes
    ----------
    loss : Loss
    y, errors : (N,) arrays
        The outcomes, and the optimistic predictor's errors.
    corrections : (N, learners, lambdas) array
    tail, row_weights, units : (N,) arrays
        The labels, the weights, and codes that dependent entries share.
    room : (2, N) array or None
        The least and the greatest correction that keep a prediction in its range.
    """

    loss: Loss
    y: Array
    errors: Array
    corrections: Array
    tail: Array
    row_weights: Array
    units: Array
    room: Array | None = None

    def corrected(self, correction: Array) -> Array:
        """Return the errors that are left after a correction."""
        if self.room is not None:
            correction = np.clip(correction, *self.room)
        return self.loss.errors_after(self.y, self.errors, correction)

    def blended(self, shares: Array) -> Array:
        """Return the correction of a blend with (learners, lambdas) shares."""
        return np.tensordot(self.corrections, shares, 2)

    def losses(self, correction: Array) -> Array:
        """Return the (2, N) weighted losses, without and with a correction."""
        errors = np.array([self.errors, self.corrected(correction)])
        return self.row_weights * self.loss.values(self.y, errors)

    def change(self, correction: Array) -> Array:
        """Return the relative changes in inlier and tail MSE; 0 for an empty part."""
        before, after = self.losses(correction) @ np.array([~self.tail, self.tail]).T
        return np.divide(after - before, before, out=np.zeros(2), where=before > 0)


@dataclass(frozen=True, eq=False)
class Choice:
    """The learners' ``mix``, which sums to 1, at a step of lambda, times ``scale``."""

    mix: Array
    step: int
    scale: float

    @property
    def shares(self) -> Array:
        """The (learners, lambdas) shares."""
        return self.scale * np.outer(self.mix, _BETWEEN[self.step])

    @property
    def lam(self) -> float:
        """About what single lambda the step stands for."""
        return float(np.expm1(_BETWEEN[self.step] @ np.log1p(LAMBDAS)))


class BlendPath:
    """Blends from lambda = 0 to the largest, and the best of them within a budget."""

    def __init__(
        self, evidence: HeldOutCorrections, mix: Array, rival: int | None
    ) -> None:
        self.evidence = evidence
        self.mix = mix
        if rival is not None:
            alone = np.eye(len(mix))[rival]
            self.mix = mix + self._won(mix, alone) * (alone - mix)

    def _won(self, mix: Array, rival: Array) -> float:
        """Return how much of the blend a rival takes over, by a paired t statistic."""
        held = self.evidence
        at = held.corrections[:, :, _CONTEST_AT]
        loss = held.losses(at @ mix)[1] - held.losses(at @ rival)[1]
        loss *= np.where(held.tail, _CONTEST_TAIL_WEIGHT, 1.0)
        gains = unit_sums(loss, held.units)
        if len(gains) < 2:
            return 0.0
        t = gains.sum() / (np.linalg.norm(gains - gains.mean()) or np.inf)
        return float(np.interp(t, _WINNING_T, [0, 1]))

    def _trust(self, correction: Array) -> float:
        """Return the slope of tail errors on the correction, under a prior around 1."""
        held = self.evidence
        score = held.loss.score(held.y, held.errors)
        errors, c, w = (v[held.tail] for v in (score, correction, held.row_weights))
        size = w @ c**2
        if size == 0:
            return 1.0
        slope = w @ (errors * c) / size
        scores = unit_sums(w * (errors - slope * c) * c, held.units[held.tail]) / size
        doubt = scores @ scores / (scores @ scores + _SLOPE_PRIOR_SD**2)
        return float(np.clip(slope + doubt * (1 - slope), 0, 1))

    def _cost(self, correction: Array) -> float:
        """Return the change in inlier MSE, with a margin for its noise."""
        held = self.evidence
        losses = held.losses(correction)
        margin = _INLIER_MARGIN * change_errors(losses, held.tail, held.units)[1, 0]
        return float(held.change(correction)[0] + np.nan_to_num(margin))

    @cached_property
    def _candidates(self) -> list[tuple[Choice, float]]:
        """Choices from the most timid to the boldest, and what each costs."""
        by_lambda = np.tensordot(self.evidence.corrections, self.mix, (1, 0))
        scales = [self._trust(by_lambda @ step) for step in _BETWEEN]
        # Before lambda = 0 at its full scale come its fractions.
        timid = [(0, part * scales[0]) for part in np.arange(10) / 10]
        return [
            (Choice(self.mix, j, scale), self._cost(by_lambda @ (scale * _BETWEEN[j])))
            for j, scale in [*timid, *enumerate(scales)]
        ]

    def choose(self, budget: float) -> Choice:
        """Return the boldest choice whose cost is within the budget."""
        within = [choice for choice, cost in self._candidates if cost <= budget]
        return within[-1] if within else self._candidates[0][0]
