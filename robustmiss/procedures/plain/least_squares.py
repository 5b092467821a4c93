"""The paper's fit by least squares, and its test of w_o = w_c."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustmiss import limits
from robustmiss.core.inference.definiteness import wald
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.sample import Array
from robustmiss.diagnostics import Finding
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.inference import Inference, sandwich_inference
from robustmiss.procedures.plain.sandwich_choice import choose_sandwich
from robustmiss.procedures.solution import GatedSolution, Solution

# From this n * d^2, only variances are computed until the covariances are asked for.
_LARGE = 1e8


@dataclass(frozen=True, eq=False)
class LeastSquaresFit(PlainFit):
    """The paper's w_o, w_c and gate."""

    solution: GatedSolution

    def for_replicate(self, solution: Any) -> "LeastSquaresFit":
        """Return the fit of a bootstrap replicate, which has HC1 errors."""
        return LeastSquaresFit(solution, Sandwich())

    def infer(self, whole: bool) -> Inference:
        """Compute the covariance, and the test of w_o = w_c."""
        solution, facts = self.solution, self.solution.problem.facts
        count = len(solution.params)
        job = f"The covariance of {count:,} parameters"
        limits.require_memory(
            2 * count**2, job, "Use fewer columns, or fit_regularized()."
        )
        influence = Influence(
            solution.estimator("Analytic inference"), solution.predictor
        )
        small = facts.nobs * facts.d**2 < _LARGE
        whole = whole or small or not self.sandwich.has_fast_sum(influence)
        return with_equality_test(solution, self.sandwich, influence, whole)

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
    return LeastSquaresFit(GatedSolution.solve(problem, "fit()"), sandwich)


def with_equality_test(
    solution: Solution,
    sandwich: Sandwich,
    influence: Influence,
    whole: bool,
    meat: Array | None = None,
) -> Inference:
    """Return ``sandwich_inference`` with the Wald test of w_o = w_c."""
    facts = solution.problem.facts
    inference, cov = sandwich_inference(solution, sandwich, influence, whole, meat)
    # If x determines y or a part of z exactly, the test would rest on rounding error.
    if facts.z_in_x or not solution.in_sample.sums[0, 0].any():
        return inference
    # w_o = w_c exactly when m = E z (y - w_o'x) is zero. The statistic m' Var(m)^-1 m
    # does not invert the regression of z on x, so it keeps its level when that is weak.
    test = influence.test_columns
    return replace(inference, equality=wald(influence.violation, cov[test, test]))
