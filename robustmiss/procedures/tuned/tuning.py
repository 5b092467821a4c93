"""Choosing and fitting the tuned predictor, which docs/method/tuned.rst defines."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
    log_ratio_errors,
)
from robustmiss.core.resampling.held_out import HeldOut
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning import ensemble, linear_learners
from robustmiss.core.tuning.blends import Blend, FlexibleBlend, LinearBlend
from robustmiss.core.tuning.choice import (
    FEWEST_TAIL_UNITS,
    BlendPath,
    Choice,
    caution_for_binary,
)
from robustmiss.core.tuning.evidence import HeldOutCorrections
from robustmiss.core.tuning.learners.learner import LAMBDAS
from robustmiss.core.tuning.pooling import Pool
from robustmiss.exceptions import DataError, DataRemovedError
from robustmiss.options import Seed
from robustmiss.problem import Problem
from robustmiss.procedures import crossval
from robustmiss.procedures.fitting import Column, Fit
from robustmiss.procedures.fold_plan import FoldOptions, FoldPlan
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.by_family import fit_within
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.prediction_intervals import PredictionErrors
from robustmiss.procedures.solution import (
    count_outside,
    log_smearing,
    saved_or_computed,
)
from robustmiss.procedures.tail_interval import REFIT_NOISE, TailInterval
from robustmiss.procedures.tuned import cross_fitting, refits
from robustmiss.wording import percent

_BUDGETS = [0, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1]


@dataclass(frozen=True, eq=False)
class Frontier:
    """The trade between inlier and tail MSE, estimated out of fold at several budgets.

    Attributes
    ----------
    budget : float
        The user's ``max_inlier_increase``.
    budgets : (m,) array
        A grid that includes ``budget``.
    change, error : (m, 2) arrays
        The relative changes in inlier and tail MSE, and their standard errors.
    shrunk : bool
        Whether the tail gain at ``budget`` is within two jackknife standard errors of
        zero, or the correction was scaled by less than 0.8.
    optimism : (2,) array or None
        The selection bias that a fit of format version 1 removed from its changes.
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
    """Out-of-fold figures that show where the tuned predictor's gain comes from.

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
    """Each training row's out-of-fold results, for prediction intervals and plots.

    Attributes
    ----------
    losses : (m, n) array
        Each predictor's loss, the tuned one last, averaged over the times that the row
        was held out; NaN if it never was.
    first : PredictionErrors
        The tuned predictor's errors, from the first time that a row was held out.
    units : array
        Each row's independent unit, with rows repeated by their frequency weights.
    blocks : array or None
        With a boosted first stage, each of those rows' block.
    parts : array or None
        If the rows depend on each other, the parts that the learners left out whole.
    """

    losses: Array
    first: PredictionErrors
    units: Array
    blocks: Array | None = None
    parts: Array | None = None


@dataclass(frozen=True, eq=False)
class TunedFit(Fit):
    """The paper's fit, its cross-validation, and the blend chosen on the same folds.

    Files of format version 1 lack ``gain_sources`` and ``rows``. ``cautions`` holds the
    warnings that concern the learners alone, for a summary to repeat.
    """

    own: ClassVar[str] = "tuned"
    paper: PlainFit
    validation: crossval.CrossValidation
    blend: Blend
    frontier: Frontier
    gain_sources: GainSources | None
    rows: OutOfFold | None
    saved_values: Mapping[str, Any] = field(default_factory=dict)
    cautions: Sequence[str] = ()

    @property
    def linear(self) -> bool:
        """Whether the predictor is linear in x."""
        return isinstance(self.blend, LinearBlend)

    @property
    def boosted(self) -> bool:
        """Whether the predictor has a boosted first stage."""
        return isinstance(self.blend, FlexibleBlend) and self.blend.stage is not None

    @property
    def bounded(self) -> bool:
        """Whether the predictions are cut to [0, 1]."""
        return isinstance(self.blend, FlexibleBlend) and self.blend.bounded

    def predict(self, rows: Sample) -> Array:
        """Return the tuned predictions."""
        return self.blend.predict(self.solution.predictor, rows)

    def column(self) -> Column:
        """Return the fit's column of a comparison; a flexible one has no estimates."""
        method = f"tuned, {percent(self.frontier.budget, '')}"
        if not isinstance(self.blend, LinearBlend):
            return Column(method, "-", super().column().estimates[:0], weak=False)
        estimates = {
            "part": "tuned",
            "term": self.solution.problem.design.names("x"),
            "coef": self.blend.params(self.solution.predictor),
            "std_err": np.sqrt(self.blend.cov.diagonal()),
        }
        return Column(method, "bootstrap", pd.DataFrame(estimates), weak=False)

    @property
    def measured(self) -> crossval.CrossValidation:
        """The cross-validation, with the tuned predictor added as its last one.

        The tuned losses are the optimistic ones times (1 + the frontier's change),
        which keeps NaN where a part has no row. The interval is for the tuned
        predictor's change in the tail.
        """
        paper, at = self.validation, self.frontier.chosen
        parts, errors = paper.decomposition, paper.change_errors
        ratio, error = 1 + self.frontier.change[at], self.frontier.error[at]
        own = parts.sums[:, :1] * ratio
        return replace(
            paper,
            decomposition=replace(parts, sums=np.hstack([parts.sums, own])),
            change_errors=np.vstack([errors, errors[0] + error]),
            interval=TailInterval.around(
                ratio[1], error[1] / ratio[1], paper.tail_units
            ),
            risks=self.risks,
            cautions=[*self.cautions, *paper.cautions],
        )

    def out_of_fold(self, purpose: str) -> OutOfFold:
        """Return each row's results out of fold, or say that ``purpose`` needs them."""
        self.solution.problem.training(purpose)
        if self.rows is None:
            raise DataRemovedError(
                f"{purpose} needs each row's error out of fold, which files of format "
                "version 1 do not hold. Run results.model.fit_tuned() again."
            )
        return self.rows

    @saved_or_computed
    def log_smearing(self) -> float:
        """What to add to a prediction of log y so that its exponential is a mean."""
        sample = self.solution.problem.training("original_scale=True").sample
        if self.rows is None:
            errors, weights = sample.y - self.predict(sample), sample.weigh()
        else:  # a flexible fit's in-sample errors are too small
            errors, weights = self.rows.first.errors, self.rows.first.weights
        # The tuned predictor is shifted toward the tail on purpose, so its errors do
        # not average to zero. Smearing by that mean would take the shift back.
        shift = np.average(errors, weights=None if weights is None else weights.ravel())
        return log_smearing(errors - shift, weights)

    @saved_or_computed
    def outside(self) -> int:
        """The number of fitted values below 0 or above 1."""
        sample = self.solution.problem.training("This result").sample
        return count_outside(self.predict(sample), sample)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The paper's predictors, and then the tuned one."""
        return (*super().predictors, "tuned")

    @property
    def risks(self) -> Array | None:
        """For a binomial fit, each predictor's calibration and discrimination.

        They are measured out of fold, as a flexible fit flatters its own rows.
        """
        if self.validation.risks is None:
            return None
        return np.vstack([self.validation.risks, self.saved_values["own_risks"]])

    def errors(self, sample: Sample) -> tuple[Array, Array]:
        """Return the (m, 1, n) errors, the tuned predictor's last, and tail labels."""
        errors, tail = self.solution.predictor.errors(sample)
        own = sample.y - self.predict(sample)
        return np.vstack([errors, own[None, None]]), tail

    def decompose(self, sample: Sample) -> Decomposition:
        """Decompose the errors of the paper's predictors, and then the tuned one's."""
        predictor = self.solution.predictor
        paper = decompose(predictor, sample)
        # With no correction, reusing the optimistic sums makes the change exactly zero.
        sums = paper.sums[:, :1]
        predicted = self.predict(sample)
        if (predicted != predictor.predict(sample, "optimistic")).any():
            losses = predictor.loss.values(sample.y, sample.y - predicted)[None, None]
            tail = predictor.region.contains(sample)
            sums = Decomposition.from_losses(losses, tail, sample.weigh()).sums
        return Decomposition(np.hstack([paper.sums, sums]), paper.counts, paper.mass)

    @saved_or_computed
    def in_sample(self) -> Decomposition:
        """The decomposition of the losses on the training rows."""
        return self.decompose(self.solution.problem.scored("This result").sample)


def tune(
    problem: Problem,
    budget: float,
    folds: FoldOptions,
    rng: Seed,
    is_linear: bool,
    workers: Workers,
) -> TunedFit:
    """Fit the tuned predictor, whose inlier MSE may rise by the fraction ``budget``.

    A boosted first stage is kept if it gains out of fold. The learners start from it.
    They are fitted on each fold, and their out-of-fold corrections choose the blend.
    Those that get a share in it are then refitted on all rows.
    """
    budget = options.number("max_inlier_increase", budget, 0, ends="[)")
    is_linear = options.flag("linear", is_linear)
    generator = options.generator(rng)
    problem.training("fit_tuned()")
    loss, wording = problem.settings.loss, problem.settings.kind.wording
    if problem.facts.df_resid <= 0:
        cures = dict.fromkeys(["fewer features", wording.for_many_columns])
        raise DataError(
            f"fit_tuned() corrects {loss.baseline}, which needs more rows than x has "
            f"columns. Use {', or '.join(cures)}."
        )
    if is_linear:
        problem.settings.require_least_squares(
            f"With family={loss.family!r}, the predictor that has coefficients is the "
            f"tail-weighted GLM. Call fit(max_inlier_increase={budget:g}) for it."
        )
    diagnostics.warn_of(diagnostics.on_budget(budget, loss))
    paper = fit_within(problem, budget)
    problem = paper.solution.problem
    predictor = paper.solution.predictor
    quiet = workers.without_forced_bar()
    plan, held = crossval.refit_on_folds(paper.solution, folds, generator, quiet)
    validation = crossval.measure(paper.solution, plan, held, workers)

    tail_units = validation.tail_units
    with_z = int(np.count_nonzero(plan.estimator.own_z_weights))
    mix_for = partial(ensemble.mix_for, loss, with_z, tail_units)
    mix = linear_learners.MIX if is_linear else mix_for(dependent=False, boosted=False)
    estimator, counts = plan.estimator.for_learners(np.ones(len(plan.units)))
    stage = blocks = parts = None
    cautions = []
    if tail_units < FEWEST_TAIL_UNITS or not paper.solution.has_errors:
        corrections = np.zeros((len(held.rows), len(mix), len(LAMBDAS)))
    elif is_linear:
        corrections = refits.linear_out_of_fold(plan, workers)[held.kept]
    else:
        cautions = refits.check_copies(plan, held)
        cut = cross_fitting.partition(paper.solution, plan, folds)
        parts = cut.for_learners
        boosted = cross_fitting.cross_fit(estimator, predictor, cut, counts, workers)
        mix = mix_for(cut.dependent, boosted is not None)
        corrections = _flexible_out_of_fold(mix, plan, held, cut, boosted, workers)
        if boosted is not None:
            estimator = replace(estimator, sample=boosted.sample)
            stage, blocks = boosted.stage, boosted.blocks
    bounded = validation.header.linear_probability and not is_linear
    evidence = _held_out_corrections(plan, held, corrections, bounded, is_linear)
    evidence = replace(evidence, expert=ensemble.position(ensemble.EXPERT, mix))
    rival = ensemble.position(ensemble.RIVAL, mix)
    binary = validation.header.binary and not is_linear
    caution = caution_for_binary(tail_units) if binary else 1.0
    path = BlendPath(evidence, np.array(list(mix.values())), rival, caution)
    choice = path.choose(budget)
    chosen = path.correction(choice)
    shares = dict(zip(mix, choice.shares, strict=True)) if chosen.any() else {}

    blend: Blend
    if is_linear:
        blend = refits.linear_blend(plan, shares, workers)
    else:
        shares = {name: share for name, share in shares.items() if share.any()}
        z_weights = counts * plan.estimator.own_z_weights
        unfitted = FlexibleBlend(None, shares, bounded, stage, evidence.pool)
        blend = refits.flexible_blend(estimator, predictor, z_weights, unfitted, parts)
    errors = evidence.corrected(chosen)[None]
    risks = crossval.risks_out_of_fold(paper.solution, plan, held, errors)
    rows = _out_of_fold_by_row(plan, held, evidence, chosen)
    return TunedFit(
        solution=paper.solution,
        paper=paper,
        validation=validation,
        blend=blend,
        frontier=_trace_frontier(path, budget),
        gain_sources=_find_gain_sources(path, choice),
        rows=replace(rows, blocks=blocks, parts=parts),
        saved_values={"own_risks": risks},
        cautions=cautions,
    )


def _flexible_out_of_fold(
    learners: Collection[str],
    plan: FoldPlan,
    held: HeldOut,
    cut: cross_fitting.Partition,
    boosted: cross_fitting.CrossFit | None,
    workers: Workers,
) -> Array:
    """Return the learners' held-out corrections, which start from any first stage."""
    nested = None
    if boosted is not None:
        # The means of absorbed groups would carry a test row's y into others' lifts.
        if cut.nested or plan.estimator.sample.absorbed is not None:
            nested = cut
        else:
            lifted = replace(plan.estimator, sample=boosted.sample)
            plan = replace(plan, estimator=lifted)
    job = partial(refits.corrections, learners, cut.for_learners)
    return refits.on_each_fold(job, plan, held, workers, "tuning", nested)


def _held_out_corrections(
    plan: FoldPlan, held: HeldOut, corrections: Array, bounded: bool, is_linear: bool
) -> HeldOutCorrections:
    """Gather what the blend is chosen from; ``bounded`` keeps predictions in [0, 1]."""
    sample, loss = plan.estimator.sample, held.predictors[0].loss
    y, offset, errors = sample.y[held.rows], sample.offsets()[held.rows], held.errors[0]
    row_weights = held.once * held.z_weights
    optimistic = y - errors
    return HeldOutCorrections(
        loss=loss,
        y=y,
        errors=errors,
        corrections=corrections,
        tail=held.tail,
        row_weights=row_weights,
        units=plan.units[held.rows],
        bounds=np.array([-optimistic, 1 - optimistic]) if bounded else None,
        offset=offset,
        # A linear fit must stay a plain sum of its learners.
        pool=None if is_linear else Pool.fit(loss, y, errors, offset, row_weights),
    )


def _trace_frontier(path: BlendPath, budget: float) -> Frontier:
    """Choose a blend at each budget, and estimate its changes in MSE.

    A change c is a ratio of MSEs less 1. Its standard error is sqrt(2) * (1 + c) * the
    jackknife standard error of log(1 + c), where sqrt(2) allows for refitting.
    """
    held = path.evidence
    budgets = np.union1d(_BUDGETS, [budget])
    change, error = np.zeros((2, len(budgets), 2))
    choices = [path.choose(limit) for limit in budgets]
    for i, choice in enumerate(choices):
        found = path.correction(choice)
        change[i] = held.change(found)
        on_log_scale = log_ratio_errors(held.losses(found), held.tail, held.units)
        error[i] = (1 + change[i]) * np.nan_to_num(on_log_scale)
    at = np.searchsorted(budgets, budget)
    shrunk = -change[at, 1] <= 2 * error[at, 1] or choices[at].scale < 0.8
    return Frontier(budget, budgets, change, REFIT_NOISE * error, bool(shrunk))


def _find_gain_sources(path: BlendPath, choice: Choice) -> GainSources:
    """Measure the blend without tail weighting, and its mean correction by itself."""
    held, chosen = path.evidence, path.correction(choice)
    moved, row_weights = held.errors - held.corrected(chosen), held.row_weights + 1e-300
    shift = np.average(moved, weights=row_weights)
    of_eta = np.average(held.within_bounds(chosen), weights=row_weights)
    return GainSources(
        lam=choice.lam if chosen.any() else 0.0,
        mean_shift=float(shift),
        unweighted=held.change(path.correction(replace(choice, step=0))),
        shifted=held.change(np.full(len(chosen), of_eta)),
    )


def _out_of_fold_by_row(
    plan: FoldPlan, held: HeldOut, evidence: HeldOutCorrections, correction: Array
) -> OutOfFold:
    """Average each training row's losses over the times that it was held out."""
    errors = evidence.corrected(correction)
    losses = (*held.losses, evidence.loss.values(evidence.y, errors))
    rows = plan.origin[held.rows]
    times = np.bincount(rows, minlength=plan.origin[-1] + 1)
    sums = np.array([np.bincount(rows, values, len(times)) for values in losses])
    first = PredictionErrors.from_folds(plan.estimator.sample, held, errors)
    return OutOfFold(sums / np.where(times > 0, times, np.nan), first, plan.units)
