"""The interval for the robust predictor's change in tail MSE, which sets the verdict.

"The verdict's interval" in docs/method/uncertainty.rst defines it, and the bootstraps
A, B and C. A few rows make most of a sum of squared errors, so the bounds are
percentiles and are not symmetric. The bootstraps are Bayesian: they reweight the
independent units, and so never lose a level of a factor or a tail row.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from robustmiss.core.estimation.decomposition import (
    log_ratio_errors,
    unit_sums,
)
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import ROBUST
from robustmiss.core.inference.intervals import ALPHAS, at_level, critical_value
from robustmiss.core.resampling.schemes import bayesian_counts
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array
from robustmiss.procedures.fold_plan import FoldPlan
from robustmiss.procedures.parallel import Workers, cut
from robustmiss.procedures.solution import Solution

# A sample seldom holds the rare rows on which the gate does most harm, and a wrong
# "helps" costs more than a wrong "hurts". So the upper bound is the more cautious.
# At alpha = 0.05 they are the 2.5% and the 99% quantiles.
_LOWER, _UPPER = ALPHAS / 2, 1 - ALPHAS / 5
_USUAL = int(np.searchsorted(ALPHAS, 0.05))

FEWEST_UNITS = 5  # with fewer independent tail rows, there is no verdict

_REFITS = 500
_ITERATED_REFITS = 200  # for penalised fits and GLMs, whose solvers iterate
_TESTS_PER_REFIT = 16
_REFITS_PER_CHUNK = 16  # these share their test resamples
_HELD_OUT_DRAWS = 2000
_MOST_TAIL_UNITS = 1000
_MOST_WORK = 5e9  # refits, times rows, times columns squared
_REGROUPING = 10  # times the work, for refits that each take their own group means

# A standard error from held-out rows ignores the noise of refitting. Taking that to be
# as large again doubles the variance.
REFIT_NOISE = np.sqrt(2)


@dataclass(frozen=True, eq=False)
class TailInterval:
    """95% bounds on the relative change in the tail's loss.

    ``by_level`` has them at each of ``ALPHAS``, except in a file before version 5. The
    method "delta" is from files before version 3.
    """

    low: float
    high: float
    method: Literal["refits", "jackknife", "delta"]
    by_level: Array | None = None

    @classmethod
    def from_ratios(
        cls, ratios: Array, method: Literal["refits", "jackknife"]
    ) -> "TailInterval":
        """Build it from the (ALPHAS, 2) bounds on the ratio of the losses."""
        low, high = (ratios[_USUAL] - 1).tolist()
        return cls(low, high, method, ratios - 1)

    @classmethod
    def around(cls, ratio: float, log_error: float, units: int) -> "TailInterval":
        """Return ratio * exp(+/- t * log_error), less 1, with t on ``units`` - 1 df."""
        margins = [critical_value(alpha, units - 1) * log_error for alpha in ALPHAS]
        with np.errstate(over="ignore"):
            return cls.from_ratios(
                ratio * np.exp(np.outer(margins, [-1, 1])), "jackknife"
            )

    def at(self, alpha: float) -> Array:
        """Return the two bounds at the level 1 - alpha."""
        return at_level(self.by_level, np.array([self.low, self.high]), alpha)


def tail_interval(
    solution: Solution, plan: FoldPlan, losses: Array, units: Array, workers: Workers
) -> TailInterval:
    """Bound the ratio of the robust to the optimistic tail MSE, less 1.

    ``losses`` holds the tail rows' (2, N) weighted losses out of fold, the optimistic
    predictor's first, and ``units`` each entry's independent unit. Where refits would
    cost too much, the ratio's bounds are ratio * exp(+/- t * sqrt(2) * se), with se the
    jackknife standard error of its log.
    """
    sums = unit_sums(losses, units)
    count = sums.shape[1]
    sample, loss = plan.estimator.sample, solution.predictor.loss
    if count < 2 or sums.mean(axis=1).min() <= loss.negligible(sample.y):
        return TailInterval.around(np.nan, np.nan, count)
    iterates = solution.penalty is not None or solution.predictor.iterates
    refits = _ITERATED_REFITS if iterates else _REFITS
    work = refits * len(sample) * sample.width**2
    work *= _REGROUPING if _splits_absorbed(plan.estimator, plan.units) else 1
    large = count > _MOST_TAIL_UNITS or work > _MOST_WORK
    # Refits are measured in sample, where a saturated fit has no errors.
    if large or solution.problem.facts.df_resid <= 0:
        error = log_ratio_errors(losses, np.ones(len(units), bool), units)[1]
        return TailInterval.around(
            sums[1].sum() / sums[0].sum(), REFIT_NOISE * error, count
        )

    # Bootstrap A. Seeds are fixed, so that only the folds' seed can change a verdict.
    draws = np.random.default_rng(0).standard_exponential((_HELD_OUT_DRAWS, count))
    held_out = (draws @ sums[1]) / (draws @ sums[0])
    job = _RefitJob(plan.estimator, plan.units, solution.predictor.gate.coef[0])
    chunks = cut(refits, min(plan.estimator.batch_size(), _REFITS_PER_CHUNK))
    found = workers.without_forced_bar().run(job.ratios, chunks, "refits")
    ratios = np.vstack(list(found))
    low = np.min(_quantiles([held_out, ratios[:, 0]], _LOWER), axis=0)
    high = np.max(_quantiles([held_out, ratios[:, 1:]], _UPPER), axis=0)
    return TailInterval.from_ratios(np.column_stack([low, high]), "refits")


def _splits_absorbed(estimator: BatchEstimator, units: Array) -> bool:
    groups = estimator.sample.absorbed
    return groups is not None and RowStructure(units).splits(groups)


def _quantiles(samples: list[Array], levels: Array) -> list[Array]:
    """Return quantiles of the finite values of each sample that has any."""
    defined = (values[np.isfinite(values)] for values in samples)
    return [np.quantile(values, levels) for values in defined if len(values)]


@dataclass(frozen=True, eq=False)
class _RefitJob:
    estimator: BatchEstimator
    units: Array
    gate: Array

    def ratios(self, size: int, start: int) -> Array:
        """Return each refit's ratios of robust to optimistic tail MSE, as a row.

        Column 0 is measured on the rows as they are (bootstrap B). The others are on
        independent resamples, as if the test rows were drawn anew too (bootstrap C).
        """
        rng = np.random.default_rng([1, start])
        train = bayesian_counts(rng, size, self.units)
        tests = bayesian_counts(rng, 1 + _TESTS_PER_REFIT, self.units)
        tests[0] = 1.0
        tests *= self.estimator.own_z_weights
        if not _splits_absorbed(self.estimator, self.units):
            return self._ratios(self.estimator, train, tests)
        return np.vstack(
            [self._ratios(self.estimator.regrouped(w), w[None], tests) for w in train]
        )

    def _ratios(self, estimator: BatchEstimator, train: Array, tests: Array) -> Array:
        fit, sample = estimator.fit(train, self.gate), estimator.sample
        errors, tail = fit.predictor.errors(sample, fit.p_and_tail)
        losses = fit.predictor.loss.values(sample.y, errors[[0, ROBUST]])
        optimistic, robust = (losses * tail) @ tests.T
        return robust / np.where(optimistic > 0, optimistic, np.nan)
