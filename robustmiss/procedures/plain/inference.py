"""The covariance of a fit's parameters, from its rows' influence values."""

from dataclasses import dataclass

import numpy as np

from robustmiss import diagnostics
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
    """

    cov: Array
    clusters: int | None
    other_clusters: int | None
    oracle_errors: Array | None
    indefinite: list[str] | None
    whole: bool = True
    equality: tuple[float, int] | None = None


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
        rows = problem.training("This result").labels[fully_fitted(influence)]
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
        clusters=clusters,
        other_clusters=other_clusters,
        oracle_errors=np.sqrt(np.maximum(oracle_variance, 0)),
        indefinite=indefinite,
        whole=whole,
    )
    return inference, cov
