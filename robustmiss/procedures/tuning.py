"""Choosing and fitting the tuned predictor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from robustmiss import diagnostics, options
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
    log_ratio_errors,
)
from robustmiss.core.resampling.folds import HeldOut
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning import ensemble, linear_learners
from robustmiss.core.tuning.blends import Blend, LinearBlend
from robustmiss.core.tuning.choice import (
    FEWEST_TAIL_UNITS,
    BlendPath,
    Choice,
    HeldOutCorrections,
)
from robustmiss.core.tuning.learner import LAMBDAS
from robustmiss.exceptions import DataError, DataRemovedError
from robustmiss.options import Seed
from robustmiss.problem import Problem
from robustmiss.procedures import crossval, tuned_refits
from robustmiss.procedures.covariance import LeastSquaresFit, fit_least_squares
from robustmiss.procedures.fitting import Fit, count_outside, log_smearing
from robustmiss.procedures.fold_plan import FoldOptions, FoldPlan, plan_folds
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.prediction_intervals import PredictionErrors
from robustmiss.procedures.tail_interval import REFIT_NOISE

_BUDGETS = [0, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1]


@dataclass(frozen=True, eq=False)
class Frontier:
    """What each budget would choose, and how sure the choice for this one is.

    Attributes
    ----------
    budget : float
    budgets : (m,) array
        They include ``budget``.
    change, error : (m, 2) arrays
        The estimated changes in inlier and tail MSE, and their standard errors.
    shrunk : bool
    optimism : (2,) array or None
        What a fit of format version 1 removed from the chosen changes.
    """

    budget: float
    budgets: Array
    change: Array
    error: Array
    shrunk: bool
    optimism: Array | None = None

    @property
    def chosen(self) -> int:
        """The row of ``budget``."""
        return int(np.flatnonzero(self.budgets == self.budget)[0])


@dataclass(frozen=True, eq=False)
class GainSources:
    """What the chosen correction is made of, out of fold.

    Attributes
    ----------
    lam, mean_shift : float
        The extra weight of tail rows, and the mean correction.
    unweighted, shifted : (2,) arrays
        The changes in MSE by the same blend at lambda = 0, and by that mean alone.
    """

    lam: float
    mean_shift: float
    unweighted: Array
    shifted: Array


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """What the folds say of each row.

    Attributes
    ----------
    losses : (5, n) array
        The predictors' mean losses, the tuned one last; NaN if never held out.
    first : PredictionErrors
        The tuned predictor's, from the first time that a row was held out.
    units : array
        The independent unit of each row, as often as it stands.
    """

    losses: Array
    first: PredictionErrors
    units: Array


@dataclass(frozen=True, eq=False)
class TunedFit(Fit):
    """The paper's fit, its errors on the folds, and the blend chosen on them.

    Files of format version 1 have no ``gain_sources`` or ``rows``.
    """

    own: ClassVar[str] = "tuned"
    paper: LeastSquaresFit
    validation: crossval.CrossValidation
    blend: Blend
    frontier: Frontier
    gain_sources: GainSources | None
    rows: OutOfFold | None
    known_in_sample: Decomposition | None = None
    known_smearing: float | None = None
    known_outside: int | None = None

    @property
    def linear(self) -> bool:
        """Whether the predictor is linear in x."""
        return isinstance(self.blend, LinearBlend)

    def predict(self, x: Array) -> Array:
        """Return the tuned predictions."""
        return self.blend.predict(self.solution.predictor, x)

    def out_of_fold(self, purpose: str) -> OutOfFold:
        """Return what the folds say of each row, or say why it is not there."""
        self.solution.problem.training(purpose)
        if self.rows is None:
            raise DataRemovedError(
                f"{purpose} needs each row's error out of fold, which files of format "
                "version 1 do not hold. Run results.model.fit_tuned() again."
            )
        return self.rows

    @cached_property
    def log_smearing(self) -> float:
        """What to add to a prediction of log y so that its exponential is a mean."""
        if self.known_smearing is not None:
            return self.known_smearing
        sample = self.solution.problem.training("original_scale=True").sample
        if self.rows is None:
            return log_smearing(sample.y - self.predict(sample.x), sample.weigh())
        # A flexible fit's errors on its own rows are too small.
        return log_smearing(self.rows.first.errors, self.rows.first.weights)

    @cached_property
    def outside(self) -> int:
        """The number of fitted values below 0 or above 1."""
        if self.known_outside is not None:
            return self.known_outside
        sample = self.solution.problem.training("This").sample
        return count_outside(self.predict(sample.x), sample)

    def errors(self, sample: Sample) -> tuple[Array, Array]:
        """Return the paper's errors and then its own, (5, 1, n), and tail labels."""
        errors, tail = self.solution.predictor.errors(sample)
        own = sample.y - self.predict(sample.x)
        return np.vstack([errors, own[None, None]]), tail

    def decompose(self, sample: Sample) -> Decomposition:
        """Decompose the errors of the paper's predictors, and then the tuned one's."""
        predictor = self.solution.predictor
        paper = decompose(predictor, sample)
        sums = paper.sums[:, :1]
        predicted = self.predict(sample.x)
        if (predicted != predictor.predict(sample.x, "optimistic")).any():
            losses = predictor.loss.values(sample.y, sample.y - predicted)[None, None]
            tail = predictor.region.contains(sample)
            sums = Decomposition.from_losses(losses, tail, sample.weigh()).sums
        return Decomposition(np.hstack([paper.sums, sums]), paper.counts, paper.mass)

    @cached_property
    def in_sample(self) -> Decomposition:
        """The errors on the training rows."""
        known = self.known_in_sample
        return known or self.decompose(self.solution.problem.scored("This").sample)


def tune(
    problem: Problem,
    budget: float,
    folds: FoldOptions,
    rng: Seed,
    is_linear: bool,
    workers: Workers,
) -> TunedFit:
    """Blend the learners out of fold within the budget, and refit them on all rows."""
    budget = options.number("max_inlier_increase", budget, 0, ends="[)")
    is_linear = options.flag("linear", is_linear)
    generator = options.generator(rng)
    problem.training("fit_tuned()")
    if problem.facts.df_resid <= 0:
        raise DataError(
            "fit_tuned() corrects least squares, which needs more rows than x has "
            "columns. Use fewer features, or fit_regularized()."
        )
    diagnostics.warn_of(diagnostics.on_budget(budget, problem.settings.loss))
    paper = fit_least_squares(problem)
    predictor = paper.solution.predictor
    plan = plan_folds(problem, predictor, folds, generator)
    held = crossval.run_folds(plan, workers.without_forced_bar())
    validation = crossval.measure(paper.solution, plan, held, workers)

    mix = linear_learners.MIX if is_linear else ensemble.MIX
    inexact = paper.solution.in_sample.sums[0, 0].all()
    if validation.tail_units < FEWEST_TAIL_UNITS or not inexact:
        corrections = np.zeros((len(held.rows), len(mix), len(LAMBDAS)))
    elif is_linear:
        corrections = tuned_refits.linear_out_of_fold(plan, workers)
    else:
        corrections = tuned_refits.flexible_out_of_fold(plan, held, workers)
    bounded = problem.facts.binary and not is_linear
    evidence = _evidence(plan, held, corrections, bounded)
    rival = None if is_linear else list(mix).index(ensemble.RIVAL)
    path = BlendPath(evidence, np.array(list(mix.values())), rival)
    choice = path.choose(budget)
    chosen = evidence.blended(choice.shares)
    shares = dict(zip(mix, choice.shares, strict=True)) if chosen.any() else {}

    blend: Blend
    if is_linear:
        blend = tuned_refits.linear_blend(plan, shares, workers)
    else:
        shares = {name: share for name, share in shares.items() if share.any()}
        z_weights = plan.estimator.own_z_weights
        blend = tuned_refits.flexible_blend(
            plan.estimator, predictor, z_weights, shares, bounded
        )
    return TunedFit(
        solution=paper.solution,
        paper=paper,
        validation=validation,
        blend=blend,
        frontier=_trace_frontier(path, budget),
        gain_sources=_find_gain_sources(evidence, choice),
        rows=_by_row(plan, held, evidence, chosen),
    )


def _evidence(
    plan: FoldPlan, held: HeldOut, corrections: Array, bounded: bool
) -> HeldOutCorrections:
    y = plan.estimator.sample.y[held.rows]
    optimistic = y - held.errors[0]
    return HeldOutCorrections(
        loss=held.predictors[0].loss,
        y=y,
        errors=held.errors[0],
        corrections=corrections,
        tail=held.tail,
        row_weights=held.once * held.z_weights,
        units=plan.units[held.rows],
        room=np.array([-optimistic, 1 - optimistic]) if bounded else None,
    )


def _trace_frontier(path: BlendPath, budget: float) -> Frontier:
    held = path.evidence
    budgets = np.union1d(_BUDGETS, [budget])
    change, error = np.zeros((2, len(budgets), 2))
    for i, limit in enumerate(budgets):
        found = held.blended(path.choose(limit).shares)
        change[i] = held.change(found)
        on_log_scale = log_ratio_errors(held.losses(found), held.tail, held.units)
        error[i] = (1 + change[i]) * np.nan_to_num(on_log_scale)
    at = np.searchsorted(budgets, budget)
    thin = -change[at, 1] <= 2 * error[at, 1] or path.choose(budget).scale < 0.8
    return Frontier(budget, budgets, change, REFIT_NOISE * error, bool(thin))


def _find_gain_sources(held: HeldOutCorrections, choice: Choice) -> GainSources:
    chosen = held.blended(choice.shares)
    shift = np.average(
        held.errors - held.corrected(chosen), weights=held.row_weights + 1e-300
    )
    return GainSources(
        lam=choice.lam if chosen.any() else 0.0,
        mean_shift=float(shift),
        unweighted=held.change(held.blended(replace(choice, step=0).shares)),
        shifted=held.change(np.full(len(chosen), shift)),
    )


def _by_row(
    plan: FoldPlan, held: HeldOut, evidence: HeldOutCorrections, correction: Array
) -> OutOfFold:
    errors = evidence.corrected(correction)
    losses = (*held.losses, evidence.loss.values(evidence.y, errors))
    rows = plan.origin[held.rows]
    times = np.bincount(rows, minlength=plan.origin[-1] + 1)
    sums = np.array([np.bincount(rows, values, len(times)) for values in losses])
    first = PredictionErrors.from_folds(plan.estimator.sample, held, errors)
    return OutOfFold(sums / np.where(times > 0, times, np.nan), first, plan.units)
