"""The covariance of a fit's parameters, from its rows' influence values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.blind_spots import products_of_halves, rules_out
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.sandwich import Sandwich, fully_fitted
from robustmiss.core.row_structure import n_codes
from robustmiss.core.sample import Array
from robustmiss.procedures.solution import Solution


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of the parameters.

    ``oracle_errors`` are the standard errors of the oracle's coefficients of z; a file
    before version 3 lacks them. ``clusters`` counts the sandwich's groups: of two
    ways, the fewer. If ``whole`` is False, ``cov`` has the variances only, and NaN
    elsewhere. ``indefinite`` names the blocks of parameters whose covariance had
    negative eigenvalues, which were set to zero; a file before version 4 lacks it.
    ``equality`` is the Wald statistic of w_o = w_c and its df, for least squares.

    The last four are from version 5 on. ``df`` is that of t tests, where the clusters
    do not give it. ``missing`` says why some errors are NaN, and ``cautions`` has other
    notes on them. ``weak`` tells whether a weak first stage matters for w_c.
    """

    cov: Array
    clusters: int | None
    other_clusters: int | None
    oracle_errors: Array | None
    indefinite: list[str] | None
    whole: bool = True
    equality: tuple[float, int] | None = None
    df: int | None = None
    missing: Sequence[str] = ()
    cautions: Sequence[str] = ()
    weak: bool | None = None

    @property
    def errors(self) -> Array:
        """The standard errors of the parameters."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    def without(self, flags: Array) -> "Inference":
        """Set to NaN the errors that are flagged among ``Problem.estimate_names``."""
        assert self.oracle_errors is not None
        params, oracle = np.split(flags, [len(self.cov)])
        if not flags.any():
            return self
        return replace(
            self,
            cov=np.where(params | params[:, None], np.nan, self.cov),
            oracle_errors=np.where(oracle, np.nan, self.oracle_errors),
            equality=None if oracle.any() else self.equality,
        )

    def without_unmeasured(
        self, flags: Array, solution: Solution, sandwich: Sandwich
    ) -> "Inference":
        """Do so for errors that the design cannot measure, and give the reason."""
        assert self.oracle_errors is not None
        had_errors = np.isfinite(np.append(self.errors, self.oracle_errors))
        names = np.array(solution.problem.estimate_names)[flags & had_errors]
        reason = diagnostics.notes_on_unmeasured(names, sandwich.in_time)
        return replace(self.without(flags), missing=[*self.missing, *reason])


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
    cov, indefinite = sandwich.covariance(influence, whole, meat)
    diagnostics.warn_of(diagnostics.on_indefinite(indefinite or []))
    alone = []
    if not sandwich.clusterings and problem.facts.df_resid > 0 and meat is None:
        rows = problem.training("This result").labels[_lone_rows(influence)]
        alone = diagnostics.on_leverage(sandwich.kind, rows)
        diagnostics.warn_of(alone)
    oracle = influence.oracle_columns
    to_user = influence.basis.z.forward
    oracle_variance = (to_user @ cov[oracle, oracle] * to_user).sum(axis=1)
    if not solution.oracle_has_errors:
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
        clusters=clusters,
        other_clusters=other_clusters,
        oracle_errors=np.sqrt(np.maximum(oracle_variance, 0)),
        indefinite=indefinite,
        whole=whole,
        df=None
        if sandwich.stratum_sizes is None
        else int((sandwich.stratum_sizes - 1).sum()),
        cautions=[finding.text for finding in alone],
    )
    return inference, cov


def _lone_rows(influence: InfluenceValues) -> Array:
    """Flag the rows of leverage 1. A sample of the rows can usually rule them out."""
    sample = influence.sample
    marks = np.random.default_rng(0).random(len(sample))
    halves = products_of_halves(sample, influence.basis, sample.z_counts(), marks)
    return np.zeros(len(sample), bool) if rules_out(halves) else fully_fitted(influence)
