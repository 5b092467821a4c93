"""Fitting the tuned predictor's learners on folds, on resamples and on all rows.

Each learner estimates a correction to the optimistic prediction for each of LAMBDAS,
the extra weights of tail rows. A blend pools them over the learners.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.resampling.copies import copied
from robustmiss.core.resampling.folds import Fold, Folds, have_fixed_effects
from robustmiss.core.resampling.held_out import HeldOut
from robustmiss.core.resampling.schemes import bayesian_counts
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning import linear_learners
from robustmiss.core.tuning.blends import FlexibleBlend, LinearBlend
from robustmiss.core.tuning.ensemble import RIVAL, Ensemble, forest_size
from robustmiss.core.tuning.first_stage import FirstStage
from robustmiss.core.tuning.learners.learner import LAMBDAS
from robustmiss.procedures.fold_plan import FoldPlan
from robustmiss.procedures.parallel import Workers, cut
from robustmiss.procedures.tuned.cross_fitting import Partition, lifted_in_fold

_FEWEST_ROWS = 8  # with z, for the flexible learners
_HALVES = 16


def can_learn(predictor: Predictor, z_weights: Array) -> bool:
    """Tell whether the learners can be fitted: enough rows have z, and z varies."""
    return bool(
        np.count_nonzero(z_weights) >= _FEWEST_ROWS and predictor.region.rank[0]
    )


# A job fits learners on one fold, and returns their values on its test rows. It gets
# the estimator, the fold's predictor, the (n,) training weights, the size of the
# forest, and the test rows.
FoldJob = Callable[[BatchEstimator, Predictor, Array, int, Sample], Array]


def check_copies(plan: FoldPlan, held: HeldOut) -> list[str]:
    """Warn if the folds part many copies of rows, and return that for a summary."""
    rows, first = np.unique(held.rows, return_index=True)
    seen = copied(plan.estimator.sample, plan.folds)[rows]
    findings = diagnostics.on_copies(seen, held.tail[first])
    diagnostics.warn_of(findings)
    return [finding.text for finding in findings]


def on_each_fold(
    job: FoldJob,
    plan: FoldPlan,
    held: HeldOut,
    workers: Workers,
    label: str,
    nested: Partition | None = None,
) -> Array:
    """Run ``job`` on each fold, and stack its values for the N rows of ``held``.

    If ``nested`` is given, each fold first fits a boosted stage on those parts.
    """
    trees = forest_size(len(plan.units), len(plan.folds))
    chunks = [(1, pair) for pair in zip(plan.folds, held.predictors, strict=True)]
    found = workers.run(
        partial(_on_fold, job, plan.estimator, trees, nested), chunks, label
    )
    return np.concatenate(list(found))[held.kept]


def _on_fold(
    job: FoldJob,
    estimator: BatchEstimator,
    trees: int,
    nested: Partition | None,
    _: int,
    part: tuple[Fold, Predictor],
) -> Array:
    fold, predictor = part
    estimator, counts = estimator.for_learners(fold.counts)
    z_weights = counts * estimator.own_z_weights
    if nested is not None:
        estimator = lifted_in_fold(nested, estimator, predictor, counts)
    return job(estimator, predictor, z_weights, trees, estimator.sample.take(fold.test))


def corrections(
    names: Collection[str],
    parts: Array | None,
    estimator: BatchEstimator,
    predictor: Predictor,
    z_weights: Array,
    trees: int,
    test: Sample,
) -> Array:
    """Fit the named learners; return their (rows, learners, lambdas) corrections."""
    out = np.zeros((len(test), len(names), len(LAMBDAS)))
    if can_learn(predictor, z_weights):
        given = estimator.basis, predictor, estimator.sample, z_weights
        ensemble = Ensemble.fit(*given, trees, names, parts, in_a_fold=True)
        for rows, found in ensemble.corrections(predictor, test):
            out[rows] = found
    return out


def linear_out_of_fold(plan: FoldPlan, workers: Workers) -> Array:
    """Return the linear learners' (N, learners, lambdas) corrections out of fold."""
    job = partial(_linear_folds, plan.estimator)
    return np.vstack(list(workers.run(job, plan.chunks(), "tuning")))


def _linear_folds(estimator: BatchEstimator, _: int, folds: Folds) -> Array:
    counts = np.array([fold.counts for fold in folds])
    if estimator.sample.absorbed is not None:  # each fold has its own group means
        if len(folds) > 1:
            return np.vstack([_linear_folds(estimator, 1, [fold]) for fold in folds])
        estimator, counts[0] = estimator.for_learners(counts[0])
    shifts = linear_learners.corrections(
        estimator, counts, estimator.fit(counts), LAMBDAS
    )
    x = estimator.sample.x
    pairs = zip(folds, shifts, strict=True)
    return np.vstack([np.tensordot(x[f.test], shift, (1, 2)) for f, shift in pairs])


def flexible_blend(
    estimator: BatchEstimator,
    predictor: Predictor,
    z_weights: Array,
    blend: FlexibleBlend,
    parts: Array | None,
) -> FlexibleBlend:
    """Fit the learners that have a share in a blend, on the rows that have weight.

    If it has a first stage, the estimator's rows must carry their lifts.
    """
    shares = blend.shares
    if not shares or not can_learn(predictor, z_weights):
        return FlexibleBlend(None, {}, blend.bounded)
    trees = forest_size(len(z_weights))
    sample = estimator.sample
    as_released = blend.pool is None  # blends of older formats have no pool
    ensemble = Ensemble.fit(
        estimator.basis, predictor, sample, z_weights, trees, shares, parts, as_released
    )
    # The rival does not use the lifts, so by itself it needs no first stage.
    stage = blend.stage if set(shares) - {RIVAL} else None
    return replace(blend, ensemble=ensemble, stage=stage)


def linear_blend(
    plan: FoldPlan, shares: dict[str, Array], workers: Workers
) -> LinearBlend:
    """Fit the linear blend on all rows, and bootstrap its coefficients' covariance.

    The bootstrap is a Bayesian one of the independent units, so it loses no level of a
    factor. Each replicate estimates the tail region anew, and holds the shares fixed.
    """
    table = np.array([shares.get(name, 0 * LAMBDAS) for name in linear_learners.MIX])
    n = len(plan.units)
    estimator, counts = plan.estimator.for_learners(np.ones(n))
    job = _LinearJob(estimator, plan.units, table, counts)
    chunks = cut(400 if n <= 20_000 else 100, plan.estimator.batch_size())
    found = workers.without_forced_bar().run(job.resampled, chunks, "errors")
    listed = estimator.sample.x.shape[1] - estimator.sample.unlisted
    cov = np.atleast_2d(np.cov(np.vstack(list(found)).T[:listed]))
    return LinearBlend(job.fit(np.ones((1, n)))[1][0], shares, cov)


@dataclass(frozen=True, eq=False)
class _LinearJob:
    estimator: BatchEstimator
    units: Array
    shares: Array
    counts: Array

    def fit(self, counts: Array) -> tuple[Array, Array]:
        """Return w_o and what the blend adds to it, both (B, d)."""
        counts = counts * self.counts
        fit = self.estimator.fit(counts)
        used = self.shares.any(axis=0)
        shifts = linear_learners.corrections(self.estimator, counts, fit, LAMBDAS[used])
        return fit.predictor.linear.w_o, np.einsum(
            "bfld,fl->bd", shifts, self.shares[:, used]
        )

    def resampled(self, size: int, start: int) -> Array:
        """Return the (size, d) tuned coefficients in Bayesian bootstrap replicates."""
        # A fixed seed, so that the same shares always get the same standard errors.
        rng = np.random.default_rng(start)
        return np.add(*self.fit(bayesian_counts(rng, size, self.units)))


def half_sample_fits(
    estimator: BatchEstimator,
    units: Array,
    blocks: Array | None,
    parts: Array | None,
    blend: FlexibleBlend,
) -> list[tuple[BatchFit, FlexibleBlend]]:
    """Refit a blend, with its shares fixed, on random halves of the units.

    The variance over half samples estimates the sampling variance of the fit on all
    rows. Unlike a bootstrap resample, a half repeats no row, and repeats would mislead
    the learners' leave-one-out choice of a penalty.

    To boost each half anew would take many times as long as the fit. Instead the rows
    keep the lifts of their ``blocks``, and each refit predicts with a single booster.
    Those were fitted to different rows, so their spread stands for that of the stage.
    """
    rng = np.random.default_rng(0)
    lifted = estimator
    stages: list[FirstStage | None] = [None]
    if blend.stage is not None:
        lifted = replace(estimator, sample=blend.stage.lifted(estimator.sample, blocks))
        stages = [FirstStage([booster]) for booster in blend.stage.boosters]
    if have_fixed_effects(units, estimator):
        units = np.arange(len(units))  # halves of the groups would lose half the levels
    fits: list[tuple[BatchFit, FlexibleBlend]] = []
    for _ in range(_HALVES // 2):
        side = (rng.permutation(units.max() + 1) % 2)[units]
        for counts in (1.0 * side, 1.0 - side):
            fit = estimator.fit(counts[None])
            z_weights = counts * estimator.own_z_weights
            one = replace(blend, stage=stages[len(fits) % len(stages)])
            refit = flexible_blend(lifted, fit.predictor, z_weights, one, parts)
            fits.append((fit, refit))
    return fits
