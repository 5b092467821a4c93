"""Intervals for w_c that hold however little x says about z.

With mu = det E z_hat z_hat', each coefficient is a ratio w_c = N / mu, in which N and
mu are polynomials in the first stage and stay finite as it weakens. The estimate of mu
is a sum of squares, and so too large. N and mu are corrected for bias by replication,
which also gives their covariance V. The interval holds each theta with

    (N - theta mu)^2 <= t^2 (V_NN - 2 theta V_Nmu + theta^2 V_mumu)

(Fieller, 1954). It is unbounded where mu cannot be told from zero.
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.inference.intervals import critical_value
from robustmiss.core.linalg.inverses import pseudoinverse
from robustmiss.core.linalg.row_blocks import group_sums, project
from robustmiss.core.resampling.replication import Replication
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class Fieller:
    """The bias-corrected numerators and denominator of w_c, and their variances.

    To keep digits, the ratio is that of w_c less its ``estimate``.

    Attributes
    ----------
    estimate, numerator, variance, covariance : (d,) arrays
        The last is that of each numerator with the denominator.
    denominator, denominator_variance : float
        In units of the uncorrected estimate of mu.
    df : int
    """

    estimate: Array
    numerator: Array
    variance: Array
    covariance: Array
    denominator: float
    denominator_variance: float
    df: int

    @classmethod
    def from_refits(
        cls, replication: Replication, estimate: Array, gaps: Array, linear: Array
    ) -> "Fieller":
        """Build it from the (R, d + 1) changes of (N, mu) in each replicate.

        The bias is sum c_r gap_r, less the ``linear`` part of that sum, which balanced
        replicates do not have.
        """
        bias = replication.scales @ gaps - linear
        variances = replication.scales @ gaps**2
        return cls(
            estimate=estimate,
            numerator=-bias[:-1],
            variance=variances[:-1],
            covariance=(replication.scales * gaps[:, -1]) @ gaps[:, :-1],
            denominator=float(1 - bias[-1]),
            denominator_variance=float(variances[-1]),
            df=replication.df,
        )

    def bounds(self, alpha: float) -> Array:
        """Return the (d, 2) intervals; NaN for a coefficient that a refit lost."""
        squared = critical_value(alpha, self.df) ** 2
        mu, numerator = self.denominator, self.numerator
        a = mu**2 - squared * self.denominator_variance
        if not (a > 0 and mu > 0):
            return np.where(np.isnan(numerator)[:, None], np.nan, [-np.inf, np.inf])
        b = numerator * mu - squared * self.covariance
        c = numerator**2 - squared * self.variance
        root = np.sqrt(np.maximum(b**2 - a * c, 0))
        return self.estimate[:, None] + np.column_stack([b - root, b + root]) / a


def clustered_f(estimator: BatchEstimator, groups: Array) -> float:
    """Return the first stage's effective F statistic, for rows that come in clusters.

    It is E z_hat^2 over the part of that which the noise of the first stage alone would
    give (Montiel Olea and Pflueger, 2013). Of several z it takes the worst combination.
    """
    sample, basis = estimator.sample, estimator.basis
    d, stage = len(basis.constant), basis.first_stage
    to_residual = np.vstack([-basis.x.forward @ stage, basis.z.forward])
    residuals = project(
        [sample.x, sample.z], basis.mean[None, :-1], to_residual.T[None]
    )
    shares = estimator.own_z_weights / estimator.own_z_weights.sum()
    scores = residuals[:, 0].T * shares[:, None]
    sums = group_sums(np.ones((len(sample), 1)), scores, groups)
    totals = (
        group_sums(sample.x, scores, groups) - sums * basis.mean[:d]
    ) @ basis.x.forward
    noise = np.einsum("gak,gbk->ab", totals, totals)
    worst = np.linalg.eigvals(pseudoinverse(stage.T @ stage) @ noise).real.max()
    return float(1 / worst) if worst > 0 else np.inf
