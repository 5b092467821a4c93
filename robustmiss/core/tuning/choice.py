"""Choosing a blend of the learners from their corrections out of fold.

Tail rows are few, so shares fitted to them would mostly be noise, and would move with
the seed. The shares are therefore set beforehand, and the folds choose four numbers:
how much of the blend goes to each of two learners, the tail's "expert" and the "rival";
a factor that shrinks the correction; and lambda, the extra weight on tail rows. See
docs/method/tuned.rst.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustmiss.core.estimation.decomposition import unit_sums
from robustmiss.core.sample import Array
from robustmiss.core.tuning.evidence import HeldOutCorrections
from robustmiss.core.tuning.learners.learner import LAMBDAS

FEWEST_TAIL_UNITS = 3

_STEPS_PER_LAMBDA = 4  # the candidates are on a grid so many times as fine as LAMBDAS
_STEPS = range(_STEPS_PER_LAMBDA * (len(LAMBDAS) - 1) + 1)
_FINER_STEPS = (0.25, 0.5, 0.75)  # tried past the last step within the budget
_RIVAL_LAMBDA_INDEX = 3  # the rival and the blend are compared at this lambda,
_RIVAL_TAIL_WEIGHT = 3.5  # with this weight on the losses of tail rows
_RIVAL_T_RANGE = (0.25, 1.5)  # the rival takes over from 0% to 100% between these t
_EXPERT_LAMBDA_INDEX = 5  # the expert's share is chosen at this lambda
_EXPERT_PRIOR_MEAN, _EXPERT_PRIOR_SD = 0.4, 0.25  # of that share, if the tail is large
_HALF_TRUSTED_TAIL_UNITS = 40
_MOST_EXPERT_SHARE = 0.95  # the expert builds on the others, so they must keep a share
_ENOUGH_BINARY_TAIL_UNITS = 20
_SLOPE_PRIOR_SD = 0.5
_MARGINS = (2 / 3, 1.25)  # the least and the greatest, in standard errors
_PRICE_OF_EXCESS = 0.075  # to exceed the budget is as bad as this rise in the tail
_LEAST_GAIN = 0.0005  # a summary would print a smaller change as 0.0%


def _between(step: float) -> Array:
    """Return the weights of LAMBDAS that interpolate a correction at a step."""
    distance = np.abs(step / _STEPS_PER_LAMBDA - np.arange(len(LAMBDAS)))
    return np.maximum(1 - distance, 0)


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


def margin(worth: float) -> float:
    """Return how many standard errors of the inliers' change to keep within the budget.

    ``worth`` is the tail's relative gain from spending one more of them. That would
    raise the chance of exceeding the budget by the normal density at the margin. The
    two balance where worth = price * density, so a budget that buys little is not
    spent to its last point.
    """
    density = max(worth / _PRICE_OF_EXCESS, 1e-12)
    square = -2 * np.log(density * np.sqrt(2 * np.pi))
    return float(np.sqrt(np.clip(square, *np.square(_MARGINS))))


def caution_for_binary(tail_units: int) -> float:
    """Return the factor that shrinks a binary outcome's correction if the tail is thin.

    A few tail rows often all have one outcome. The learners then grow sure of it, and
    the folds cannot refute them.
    """
    return min(tail_units / _ENOUGH_BINARY_TAIL_UNITS, 1.0) ** 0.5


class BlendPath:
    """The candidate blends, in order of lambda, and the choice among them.

    ``mix`` holds the learners' fixed proportions. ``rival`` is the position of the
    learner that may take more than its own, if the folds show that it is better. They
    also set the share of the evidence's expert. ``caution`` scales whatever is chosen.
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
        alone = np.eye(len(mix))
        if evidence.expert is not None:
            share = self._expert_share(mix, evidence.expert)
            mix = mix + share * (alone[evidence.expert] - mix)
        if rival is not None:
            mix = mix + self._rival_share(mix, alone[rival]) * (alone[rival] - mix)
        self.mix = mix
        self._finer: dict[float, list[tuple[Choice, float]]] = {}

    def _expert_share(self, mix: Array, expert: int) -> float:
        """Return the share of the blend that the expert takes, by a shrunken slope.

        It learns from the tail rows alone, so the prior grows with their number. A few
        huge errors can make the slope look sure, so half the prior's mean is a floor.
        """
        held, index = self.evidence, _EXPERT_LAMBDA_INDEX
        count = len(np.unique(held.units[held.tail]))
        trust = count / (count + _HALF_TRUSTED_TAIL_UNITS)
        prior, sd = trust * _EXPERT_PRIOR_MEAN, trust * _EXPERT_PRIOR_SD
        mixed = held.at_lambda(index, mix)
        toward = held.corrections[:, expert, index] - mixed
        share = held.slope(mixed, toward, 1 + LAMBDAS[index] * held.tail, prior, sd)
        return float(np.clip(share, prior / 2, _MOST_EXPERT_SHARE))

    def _rival_share(self, mix: Array, rival: Array) -> float:
        """Return the share of the blend that the rival takes, by a paired t test."""
        held = self.evidence
        mixed, alone = (
            held.losses(held.at_lambda(_RIVAL_LAMBDA_INDEX, m))[1] for m in (mix, rival)
        )
        loss = (mixed - alone) * np.where(held.tail, _RIVAL_TAIL_WEIGHT, 1.0)
        gains = unit_sums(loss, held.units)
        if len(gains) < 2:
            return 0.0
        t = gains.sum() / (np.linalg.norm(gains - gains.mean()) or np.inf)
        return float(np.interp(t, _RIVAL_T_RANGE, [0, 1]))

    def _shrinkage(self, correction: Array) -> float:
        """Return the factor in [0, 1] that suits a correction to the tail rows."""
        held = self.evidence
        slope = held.slope(0.0, correction, held.tail, 1.0, _SLOPE_PRIOR_SD)
        return float(np.clip(slope, 0, 1))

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
        It is at least their change without any one unit: a gain on one wild row must
        not pay for a loss on all the others.
        """
        whole = Choice(self.mix, step, 1.0)
        correction = self.correction(whole)
        scale = part * self._shrinkage(correction)
        change, error, without_one = self.evidence.inlier_cost(scale * correction)
        # At the optimum, 1 + lambda of the inliers' loss buy 1 of the tail's.
        worth = error * self.evidence.inliers_over_tail / (1 + whole.lam)
        cost = max(change + margin(worth) * error, without_one)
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
            step = within[-1].step
            if step not in self._finer:  # budgets that are close share these
                self._finer[step] = [self._candidate(step + f) for f in _FINER_STEPS]
            within += [choice for choice, cost in self._finer[step] if cost <= budget]
        for choice in reversed(within):
            if self._may_gain(choice):
                return replace(choice, scale=self.caution * choice.scale)
        return Choice(self.mix, 0, 0.0)
