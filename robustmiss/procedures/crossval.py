"""Cross-validation of the paper's predictors, and its verdict."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from robustmiss import diagnostics, options
from robustmiss.core.estimation.decomposition import Decomposition, change_errors
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import ROBUST
from robustmiss.core.resampling.folds import Folds, HeldOut, hold_out
from robustmiss.core.sample import Array
from robustmiss.options import PenaltyMethod, Seed
from robustmiss.problem import Header
from robustmiss.procedures.fitting import Solution
from robustmiss.procedures.fold_plan import (
    FoldDesign,
    FoldOptions,
    FoldPlan,
    plan_folds,
)
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.tail_interval import TailInterval, tail_interval

Verdict = Literal["helps", "hurts", "cannot tell"]

_FEWEST_TAIL_UNITS = 5


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The four predictors' errors out of fold.

    Attributes
    ----------
    header : Header
    folds : FoldDesign
    tail_units : int
        The number of independent rows, groups or blocks in the tail.
    constant_gates : int
        The number of folds whose training rows were all inliers or all in the tail.
    decomposition : Decomposition
    change_errors : (4, 2) array
        The standard errors of the relative changes in inlier and tail MSE.
    interval : TailInterval
        For the robust predictor's change in tail MSE.
    penalty : str or None
        The method, if the fits were penalised.
    """

    header: Header
    folds: FoldDesign
    tail_units: int
    constant_gates: int
    decomposition: Decomposition
    change_errors: Array
    interval: TailInterval
    penalty: PenaltyMethod | None

    @property
    def too_few(self) -> bool:
        """Whether the tail is too small for any verdict."""
        return self.tail_units < _FEWEST_TAIL_UNITS

    @property
    def verdict(self) -> Verdict:
        """Whether the interval for the change in tail MSE is below zero, or above."""
        if not self.too_few and self.interval.high < 0:
            return "helps"
        if not self.too_few and self.interval.low > 0:
            return "hurts"
        return "cannot tell"


def cross_validate(
    solution: Solution, folds: FoldOptions, rng: Seed, workers: Workers
) -> CrossValidation:
    """Refit a solution on each fold, and measure the errors on its test rows."""
    generator = options.generator(rng)
    plan = plan_folds(solution.problem, solution.predictor, folds, generator)
    plan = replace(plan, estimator=replace(plan.estimator, penalty=solution.penalty))
    return measure(solution, plan, run_folds(plan, workers), workers)


def run_folds(plan: FoldPlan, workers: Workers) -> HeldOut:
    """Refit on each fold's training rows, and predict its test rows."""
    job = partial(_hold_out, plan.estimator)
    return HeldOut.joined(list(workers.run(job, plan.chunks(), "folds")))


def _hold_out(estimator: BatchEstimator, _: int, folds: Folds) -> HeldOut:
    return hold_out(estimator, folds)


def measure(
    solution: Solution, plan: FoldPlan, held: HeldOut, workers: Workers
) -> CrossValidation:
    """Summarise out-of-fold errors as MSEs, standard errors and the verdict's interval.

    A row that was held out r times gets the weight 1 / r each time, so it counts once.
    """
    units = plan.units[held.rows]
    once = held.once
    row_weights = once * held.z_weights
    counts = once * (held.z_weights > 0)
    decomposition = Decomposition.from_losses(
        held.losses[:, None], held.tail[None], row_weights[None], counts[None]
    )
    diagnostics.warn_if_empty(solution.header, decomposition.counts[0])
    scored = counts > 0
    losses = (held.losses * row_weights)[:, scored]
    tail = held.tail[scored]
    in_tail = losses[[0, ROBUST]][:, tail]
    return CrossValidation(
        header=solution.header,
        folds=plan.design,
        tail_units=len(np.unique(units[held.tail])),
        constant_gates=held.constant_gates,
        decomposition=decomposition,
        change_errors=change_errors(losses, tail, units[scored]),
        interval=tail_interval(solution, plan, in_tail, units[scored][tail], workers),
        penalty=None if solution.penalty is None else solution.penalty.method,
    )
