"""The least-squares fit, with the sandwich covariance that ``cov_type`` asks for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustmiss import diagnostics, limits
from robustmiss.core.inference.definiteness import wald
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.sandwich import Sandwich, fully_fitted
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array
from robustmiss.diagnostics import Finding
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.fitting import Fit, Solution, solve
from robustmiss.procedures.sandwich_choice import choose_sandwich

# From this n * d^2, only variances are computed until the covariances are asked for.
_LARGE = 1e8


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of the parameters, and the Wald test of w_o = w_c.

    ``oracle_errors`` are the standard errors of the oracle's coefficients of z; a file
    before version 3 lacks them. ``clusters`` counts the sandwich's groups: of two
    ways, the fewer. If ``whole`` is False, ``cov`` has the variances only, and NaN
    elsewhere. ``indefinite`` names the blocks of parameters whose covariance had
    negative eigenvalues, which were set to zero; a file before version 4 lacks it.
    """

    cov: Array
    equality_statistic: float
    equality_df: int
    clusters: int | None
    other_clusters: int | None
    oracle_errors: Array | None
    indefinite: list[str] | None
    whole: bool = True


@dataclass(frozen=True, eq=False)
class LeastSquaresFit(Fit):
    """An unpenalised solution. Its inference is computed on first use."""

    sandwich: Sandwich
    known_inference: Inference | None = None

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that is stated, or that the errors assume."""
        stated = super().structure
        return stated if stated.stated else self.sandwich.structure

    def for_replicate(self, solution: Solution) -> "LeastSquaresFit":
        """Return the fit of a bootstrap replicate, which has HC1 errors."""
        return LeastSquaresFit(solution, Sandwich())

    @cached_property
    def inference(self) -> Inference:
        """The standard errors and the equality test, from a file or else computed."""
        return self.known_inference or self.infer(whole=False)

    def infer(self, whole: bool) -> Inference:
        """Compute the inference; unless ``whole``, a large fit gets variances only."""
        return _infer(self.solution, self.sandwich, whole)

    def influence_on_predictions(self) -> InfluenceValues:
        """Return the rows' influence on all that a robust prediction depends on."""
        estimator = self.solution.estimator("get_prediction()")
        return Influence(estimator, self.solution.predictor, extended=True)

    @cached_property
    def cov(self) -> Array:
        """The full covariance matrix; ``inference`` may have its diagonal only."""
        if self.inference.whole:
            return self.inference.cov
        return self.infer(whole=True).cov

    @cached_property
    def oracle_errors(self) -> Array:
        """The standard errors of the oracle's coefficients of z; NaN if unavailable."""
        problem = self.solution.problem
        errors = self.inference.oracle_errors
        if errors is None and problem.dataset is not None:
            errors = self.infer(whole=False).oracle_errors
        if errors is None:
            return np.full(len(problem.design.names("z")), np.nan)
        return errors

    @property
    def df_inference(self) -> int:
        """The degrees of freedom of t and F tests."""
        clusters, facts = self.inference.clusters, self.solution.problem.facts
        if self.sandwich.kind == "stratified" and facts.sizes is not None:
            return facts.sizes.df
        return facts.df_resid if clusters is None else clusters - 1

    @property
    def most_restrictions(self) -> int | None:
        """The highest rank that clusters allow the covariance; None without them."""
        inference, kind = self.inference, self.sandwich.kind
        if inference.clusters is None or kind == "hac-panel":
            return None
        return self.df_inference + (inference.other_clusters or 0)

    def judged(
        self, statistic: float, rank: int, restrictions: int
    ) -> tuple[float, int, list[Finding]]:
        """Return a Wald test's statistic and df, and any finding on its rank."""
        most = self.most_restrictions
        findings = diagnostics.on_short_rank(restrictions, rank, most)
        if most is not None and restrictions > most:
            return np.nan, restrictions, findings
        return statistic, rank, [] if np.isnan(statistic) else findings

    @property
    def equality(self) -> tuple[float, int, list[Finding]]:
        """The same, for the test of w_o = w_c."""
        found, q = self.inference, self.solution.problem.facts.q
        return self.judged(found.equality_statistic, found.equality_df, q)

    @property
    def t_df(self) -> int | None:
        """``df_inference`` if tests and intervals use t; None for the normal."""
        return self.df_inference if self.sandwich.use_t else None


def fit_least_squares(
    problem: Problem,
    cov_type: CovType | None = None,
    cov_kwds: Any = None,
    use_t: bool | None = None,
) -> LeastSquaresFit:
    """Fit the paper's method."""
    sandwich = choose_sandwich(cov_type, cov_kwds, use_t, problem.training("fit()"))
    return LeastSquaresFit(solve(problem, "fit()"), sandwich)


def _infer(solution: Solution, sandwich: Sandwich, whole: bool) -> Inference:
    """Compute the inference of a fit whose rows are in memory."""
    facts = solution.problem.facts
    count = len(solution.params)
    job = f"The covariance of {count:,} parameters"
    limits.require_memory(2 * count**2, job, "Use fewer columns, or fit_regularized().")
    influence = Influence(solution.estimator("Analytic inference"), solution.predictor)
    small = facts.nobs * facts.d**2 < _LARGE
    whole = whole or small or not sandwich.has_fast_sum(influence)
    return with_equality_test(solution, sandwich, influence, whole)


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
    statistic, df = wald(influence.violation, cov[test, test])
    return replace(inference, equality_statistic=statistic, equality_df=df)


def sandwich_inference(
    solution: Solution,
    sandwich: Sandwich,
    influence: InfluenceValues,
    whole: bool,
    meat: Array | None = None,
) -> tuple[Inference, Array]:
    """Return the parameters' covariance J V J', with no equality test, and V itself.

    V is the sandwich covariance of the estimates in whitened coordinates, and J is the
    derivative of the user's parameters in those. See "Standard errors" in
    docs/method/uncertainty.rst.
    """
    problem = solution.problem
    facts = problem.facts
    cov, indefinite = sandwich.covariance(influence, whole, meat)
    diagnostics.warn_of(diagnostics.on_indefinite(indefinite or []))
    if sandwich.kind in ("HC2", "HC3") and facts.df_resid > 0 and meat is None:
        rows = problem.training("This").labels[fully_fitted(influence)]
        diagnostics.warn_of(diagnostics.on_leverage(sandwich.kind, rows))
    oracle = influence.oracle_columns
    to_user = influence.basis.z.forward
    oracle_variance = (to_user @ cov[oracle, oracle] * to_user).sum(axis=1)
    if facts.z_in_x or not solution.in_sample.sums[0, 0].any():
        oracle_variance[:] = np.nan
    jacobian = influence.params_jacobian()
    params_cov = jacobian @ cov @ jacobian.T
    if not whole:
        params_cov[~np.eye(len(params_cov), dtype=bool)] = np.nan
    clusters, other_clusters = (
        None if codes is None else n_codes(codes)
        for codes in (sandwich.groups, sandwich.other_groups)
    )
    inference = Inference(
        cov=(params_cov + params_cov.T) / 2,
        equality_statistic=np.nan,
        equality_df=facts.q,
        clusters=clusters,
        other_clusters=other_clusters,
        oracle_errors=np.sqrt(np.maximum(oracle_variance, 0)),
        indefinite=indefinite,
        whole=whole,
    )
    return inference, cov
