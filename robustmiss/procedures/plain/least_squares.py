"""The paper's fit by least squares, and its test of w_o = w_c."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustmiss import limits
from robustmiss.core.inference.definiteness import wald
from robustmiss.core.inference.fieller import Fieller
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.resampling.replication import stretch_count
from robustmiss.core.row_structure import n_codes
from robustmiss.core.sample import Array
from robustmiss.diagnostics import Finding
from robustmiss.exceptions import ArgumentError, DataRemovedError
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.plain.fieller import fieller_of
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.inference import Inference, sandwich_inference
from robustmiss.procedures.plain.sandwich_choice import choose_sandwich
from robustmiss.procedures.solution import GatedSolution, Solution

# From this n * d^2, only variances are computed until the covariances are asked for.
_LARGE = 1e8
_QUICK = 1e10  # multiplications


@dataclass(frozen=True, eq=False)
class LeastSquaresFit(PlainFit):
    """The paper's w_o, w_c and gate."""

    solution: GatedSolution
    known_fieller: Fieller | None = None

    def for_replicate(self, solution: Any) -> "LeastSquaresFit":
        """Return the fit of a bootstrap replicate, which has HC1 errors."""
        return LeastSquaresFit(solution, Sandwich())

    def infer(self, whole: bool) -> Inference:
        """Compute the inference, and judge the first stage beside its errors."""
        count = len(self.solution.params)
        job = f"The covariance of {count:,} parameters"
        limits.require_memory(
            2 * count**2, job, "Use fewer columns, or fit_regularized()."
        )
        found, units = super().infer(whole), self.structure.groups
        if self.sandwich.in_time or self.structure.serial:
            dataset = self.solution.problem.training("This result")
            times = dataset.structure.times(len(dataset.sample))
            units = times * stretch_count(n_codes(times), 0) // n_codes(times)
        return replace(found, weak=self.solution.weak_beside(found.errors, units))

    def influence(self) -> Influence:
        """Return the rows' influence on w_o, w_c, the gate and the oracle."""
        estimator = self.solution.estimator("Analytic inference")
        return Influence(estimator, self.solution.predictor)

    def from_sandwich(self, influence: Influence, whole: bool) -> Inference:
        """Return the inference by the sandwich, with the test of w_o = w_c."""
        facts = self.solution.problem.facts
        small = facts.nobs * facts.working_d**2 < _LARGE
        whole = whole or small or not self.sandwich.has_fast_sum(influence)
        return with_equality_test(self.solution, self.sandwich, influence, whole)

    def from_refits(self) -> Inference:
        """Return the inference by refits, with the test of w_o = w_c.

        That holds exactly when the oracle's coefficients of z are zero.
        """
        inference, cov = self.refits.inference()
        oracle = self.solution.oracle_frame()["coef"].to_numpy()
        return replace(inference, equality=wald(oracle, cov))

    @cached_property
    def fieller(self) -> Fieller:
        """What Fieller's intervals need, from a file or else from refits."""
        if self.known_fieller is not None:
            return self.known_fieller
        if self.sandwich.other_groups is not None or self.inference.other_clusters:
            raise ArgumentError(
                "method='fieller' rests on a jackknife, which cannot cluster two ways. "
                "Fit with one column of groups: the one with fewer clusters."
            )
        problem = self.solution.problem
        if problem.dataset is None and problem.settings.in_memory:
            raise DataRemovedError(
                "method='fieller' needs the training rows, and these results hold "
                "none. Refit, and call conf_int(method='fieller') before saving "
                "without them."
            )
        problem.training("method='fieller'")
        problem.require_whole_groups(
            self.replication[0].splits, "The jackknife behind method='fieller'"
        )
        return fieller_of(self.solution, self.replication[0])

    def fieller_bounds(self, alpha: float) -> Array:
        """Return Fieller's (d, 2) intervals; NaN where w_c has no standard error."""
        bounds = self.fieller.bounds(alpha)
        bounds[np.isnan(self.inference.errors[len(bounds) : -2])] = np.nan
        return bounds

    @property
    def quick_fieller(self) -> Fieller | None:
        """``fieller`` if it is at hand, or takes no more than about a second."""
        problem = self.solution.problem
        if self.known_fieller is not None or "fieller" in vars(self):
            return self.fieller
        if problem.dataset is None or self.sandwich.other_groups is not None:
            return None
        n, width = len(problem.dataset.sample), problem.dataset.sample.width
        if problem.facts.df_resid <= 0 or n * width > _QUICK / 100:
            return None
        groups = problem.dataset.sample.absorbed
        if groups is not None and self.replication[0].splits(groups):
            return None
        work = len(self.replication[0]) * (n * (200 + width**2) + 100 * width**3)
        return self.fieller if work < _QUICK else None

    def influence_on_predictions(self) -> Influence:
        """Return the rows' influence on the weights, the gate and its input."""
        estimator = self.solution.estimator("get_prediction()")
        return Influence(estimator, self.solution.predictor, extended=True)

    @property
    def equality(self) -> tuple[float, int, list[Finding]]:
        """The Wald statistic of w_o = w_c, its df, and any finding on its rank."""
        q = self.solution.problem.facts.q
        return self.check_rank(*(self.inference.equality or (np.nan, q)), q)


def fit_least_squares(
    problem: Problem,
    cov_type: CovType | None = None,
    cov_kwds: Any = None,
    use_t: bool | None = None,
) -> LeastSquaresFit:
    """Fit the paper's method."""
    sandwich = choose_sandwich(cov_type, cov_kwds, use_t, problem.training("fit()"))
    fit = LeastSquaresFit(GatedSolution.solve(problem, "fit()"), sandwich)
    if sandwich.by_refits and problem.design.absorbed is not None:
        what = f"cov_type={sandwich.kind!r}"
        problem.require_whole_groups(fit.replication[0].splits, what)
    return fit


def with_equality_test(
    solution: Solution,
    sandwich: Sandwich,
    influence: Influence,
    whole: bool,
    meat: Array | None = None,
) -> Inference:
    """Return ``sandwich_inference`` with the Wald test of w_o = w_c."""
    inference, cov = sandwich_inference(solution, sandwich, influence, whole, meat)
    # If x determines y or a part of z exactly, the test would rest on rounding error.
    if not solution.oracle_has_errors:
        return inference
    # w_o = w_c exactly when m = E z (y - w_o'x) is zero. The statistic m' Var(m)^-1 m
    # does not invert the regression of z on x, so it keeps its level when that is weak.
    test = influence.test_columns
    return replace(inference, equality=wald(influence.violation, cov[test, test]))
