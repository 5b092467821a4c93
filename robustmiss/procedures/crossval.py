"""Cross-validation of the paper's predictors, and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from robustmiss import diagnostics, options
from robustmiss.core.estimation.decomposition import Decomposition, change_errors
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import ROBUST
from robustmiss.core.inference.risks import PRECISION, RiskRows
from robustmiss.core.inference.units import Units
from robustmiss.core.resampling.folds import Folds
from robustmiss.core.resampling.held_out import HeldOut, hold_out
from robustmiss.core.sample import Array
from robustmiss.diagnostics.tails import on_moved_ties, warn_if_none_held_out
from robustmiss.exceptions import DataError
from robustmiss.options import PenaltyMethod, Seed
from robustmiss.problem import Header
from robustmiss.procedures.fold_plan import (
    FoldDesign,
    FoldOptions,
    FoldPlan,
    plan_folds,
)
from robustmiss.procedures.new_rows import blocks_for_risks
from robustmiss.procedures.outlier_checks import check_outliers
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.solution import Solution
from robustmiss.procedures.tail_interval import (
    FEWEST_UNITS,
    TailInterval,
    tail_interval,
)

Verdict = Literal["helps", "hurts", "cannot tell"]

Recommended = Literal["robust", "optimistic"]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The predictors' errors out of fold.

    Attributes
    ----------
    header : Header
    folds : FoldDesign
    tail_units : int
        The number of independent rows, groups or blocks in the tail.
    constant_gates : int
        The number of folds whose training rows were all inliers or all in the tail.
    decomposition : Decomposition
    change_errors : (m, 2) array
        The standard errors of the relative changes in inlier and tail MSE.
    interval : TailInterval
        For the robust predictor's change in tail MSE.
    penalty : str or None
        The method, if the fits were penalised.
    undetermined : int
        The number of rows held out by a fold that had lost their level of a factor.
    separated, no_event : int
        The numbers of folds in whose training rows a GLM had no finite fit: as some
        columns separated the outcomes, or as there was no event.
    risks : array or None
        For the binomial family, the measures of ``RiskRows.measure`` out of fold.
    risk_precision : array or None
        Their counts and standard errors; None in a file before version 5.
    budget, tail_weight : float or None
        For a GLM, the fit's ``max_inlier_increase`` and the lambda that it led to.
    tunable : bool
        Whether the model has more rows than columns, which ``fit_tuned`` needs.
    cautions : sequence of str
        Warnings that the folds gave of these figures, for a summary to repeat.
    """

    header: Header
    folds: FoldDesign
    tail_units: int
    constant_gates: int
    decomposition: Decomposition
    change_errors: Array
    interval: TailInterval
    penalty: PenaltyMethod | None
    undetermined: int
    separated: int = 0
    no_event: int = 0
    risks: Array | None = None
    risk_precision: Array | None = None
    budget: float | None = None
    tail_weight: float | None = None
    tunable: bool = True
    cautions: Sequence[str] = ()

    @property
    def precision_of_risks(self) -> Array:
        """``risk_precision``, or only the counts if a file does not hold it."""
        if self.risk_precision is None:
            return precision_from_counts(
                self.header, self.decomposition, out_of_fold=True
            )
        return self.risk_precision

    @property
    def too_few(self) -> bool:
        """Whether the tail is too small for any verdict."""
        return self.tail_units < FEWEST_UNITS

    @property
    def verdict(self) -> Verdict:
        """Whether the interval for the change in tail MSE is below zero, or above."""
        if not self.too_few and self.interval.high < 0:
            return "helps"
        if not self.too_few and self.interval.low > 0:
            return "hurts"
        return "cannot tell"

    @property
    def recommended(self) -> Recommended:
        """The robust predictor if it helps at an inlier cost of at most 10%."""
        cost = self.decomposition.change[0, ROBUST, 0]
        affordable = not cost > diagnostics.MOST_INLIER_COST  # NaN with no inlier
        return "robust" if self.verdict == "helps" and affordable else "optimistic"


def cross_validate(
    solution: Solution, folds: FoldOptions, rng: Seed, workers: Workers
) -> CrossValidation:
    """Refit a solution on each fold, and measure the errors on its test rows."""
    plan, held = refit_on_folds(solution, folds, options.generator(rng), workers)
    return measure(solution, plan, held, workers)


def refit_on_folds(
    solution: Solution, folds: FoldOptions, rng: np.random.Generator, workers: Workers
) -> tuple[FoldPlan, HeldOut]:
    """Make the folds, and predict each one's test rows from a refit on the others.

    Cross-validation, tuning and triage all start here. It warns of held-out rows whose
    level of a factor their fold has lost.
    """
    plan = plan_folds(solution.problem, solution.predictor, folds, rng)
    plan = replace(plan, estimator=replace(plan.estimator, penalty=solution.penalty))
    held = run_folds(plan, workers)
    lost = undetermined_rows(plan, held)
    diagnostics.warn_of(diagnostics.on_lost_levels(lost, len(plan.units), plan.stated))
    return _with_cautious_units(plan, held), held


def run_folds(plan: FoldPlan, workers: Workers) -> HeldOut:
    """Refit on each fold's training rows, and predict its test rows."""
    job = partial(_hold_out, plan.estimator, plan.stated)
    held = HeldOut.joined(list(workers.run(job, plan.chunks(), "folds")))
    if not len(held.rows):
        raise DataError(
            "No held-out row can be predicted: each has a level of a factor, such as a "
            "fixed effect of its group or period, that its fold's training rows lack. "
            "Leave that factor out, or use folds that keep its levels, as the default "
            "ones do."
        )
    return held


def _with_cautious_units(plan: FoldPlan, held: HeldOut) -> FoldPlan:
    """Count a panel's periods as the independent units, if that gives a larger error.

    A common shock puts many entities in the tail at once, and those rows are then
    one piece of evidence and not many.
    """
    periods = plan.other_units
    if periods is None or len(np.unique(periods[held.rows][held.tail])) < FEWEST_UNITS:
        return plan
    losses = held.losses * held.once * held.z_weights
    own, other = (
        change_errors(losses, held.tail, units[held.rows])[ROBUST, 1]
        for units in (plan.units, periods)
    )
    return replace(plan, units=periods) if other > own else plan


def undetermined_rows(plan: FoldPlan, held: HeldOut) -> int:
    """Count the rows that some fold held out while it had lost their level."""
    tested = np.hstack([fold.test for fold in plan.folds])
    return len(np.unique(tested[~held.determined]))


def _hold_out(
    estimator: BatchEstimator, leave_out: bool, _: int, folds: Folds
) -> HeldOut:
    return hold_out(estimator, folds, leave_out)


def risks_out_of_fold(
    solution: Solution, plan: FoldPlan, held: HeldOut, errors: Array
) -> Array | None:
    """Return the calibration of (m, N) held-out errors; None unless y is binomial."""
    if solution.problem.facts.event is None:
        return None
    return _risk_rows(plan, held, errors).measure()[0]


def _risk_rows(plan: FoldPlan, held: HeldOut, errors: Array) -> RiskRows:
    sample, once = plan.estimator.sample, held.once
    row_weights = once * sample.row_weights()[held.rows]
    y, z_weights = sample.y[held.rows], once * held.z_weights
    return RiskRows(y, held.tail, errors, row_weights, z_weights, once)


def units_out_of_fold(solution: Solution, plan: FoldPlan, held: HeldOut) -> Units:
    """Return the independent unit and the stratum of each of the N held-out rows."""
    rows = solution.problem.training("Cross-validation")
    structure = rows.structure.take(plan.origin)
    codes = plan.units
    in_series = structure.serial or plan.design.kind == "forward"
    if in_series and structure.groups is None:
        codes = blocks_for_risks(codes, plan.estimator.sample, solution.predictor)
    return Units.within(structure, codes).take(held.rows)


def precision_from_counts(
    header: Header, parts: Decomposition, out_of_fold: bool = False
) -> Array:
    """Return the precision of risks whose rows are gone: counts, and NaN for errors."""
    inliers, tail = parts.counts[0]
    shape = (len(header.loss.predictors), 3, len(PRECISION))
    precision = np.full(shape, np.nan)
    precision[..., 0] = inliers + tail, inliers, tail
    if header.adjustment is not None and not out_of_fold:
        precision[:-1, 0, 0] = header.nobs  # all but the oracle use the rows without z
    return precision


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
    counted = decomposition.counts[0]
    if not counted.all():
        warn_if_none_held_out(solution.header, counted, solution.in_sample.counts[0])
    in_fit = solution.predictor.region.contains(plan.estimator.sample)[0]
    moved = held.tail != in_fit[held.rows]
    moved_z = plan.estimator.sample.z[held.rows[moved]]
    ties = on_moved_ties(moved_z, once[moved], in_fit.sum())
    diagnostics.warn_of(ties)
    outliers = check_outliers(solution, plan, held)
    problem = solution.problem
    risks = precision = None
    if problem.facts.event is not None:
        rows = _risk_rows(plan, held, held.errors)
        risks, precision = rows.measure(units_out_of_fold(solution, plan, held))
    budget = problem.settings.budget
    scored = counts > 0
    losses = (held.losses * row_weights)[:, scored]
    tail = held.tail[scored]
    in_tail = losses[[0, ROBUST]][:, tail]
    return CrossValidation(
        header=solution.header,
        folds=plan.design,
        tail_units=len(np.unique(units[held.tail])),
        constant_gates=held.folds_with("no_tail", "all_tail"),
        decomposition=decomposition,
        change_errors=change_errors(losses, tail, units[scored]),
        interval=tail_interval(solution, plan, in_tail, units[scored][tail], workers),
        penalty=None if solution.penalty is None else solution.penalty.method,
        undetermined=undetermined_rows(plan, held),
        separated=held.folds_with("infinite"),
        no_event=held.folds_with("no_event"),
        risks=risks,
        risk_precision=precision,
        budget=budget,
        tail_weight=None if budget is None else problem.settings.tail_weight,
        tunable=problem.facts.df_resid > 0,
        cautions=[*(finding.text for finding in ties), *outliers],
    )
