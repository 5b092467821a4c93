"""A z that was measured in some rows only, missing at random given x and y.

Write g = (1, x, y) for what every row has, R for 1 if z was measured and 0 if not,
pi(g) for the probability that R = 1, and m(g) for the linear regression of z on g.

An augmented inverse-probability mean replaces z by m + (R / pi)(z - m), and zz'
likewise (Robins, Rotnitzky and Zhao, 1994). It is consistent if either pi or m is
right. Here m is fitted with the weights 1 / pi, which makes the mean of every
correction term zero. The moments are then those of m plus its residual covariance, so
they always form a valid covariance matrix.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.inverses import LOST, pseudoinverse
from robustmiss.core.loss import BINOMIAL
from robustmiss.core.sample import Array, Sample

# If z was measured in every row of some category, the logit's likelihood has no
# maximum. This ridge gives it one, where that category's pi is 1 to seven digits.
RIDGE = 1e-10
_LEAST_CHANCE = 1e-12


def known_columns(basis: Basis) -> list[int]:
    """Return the positions of g = (1, u, y) in the whitened columns (1, u, v, y)."""
    return [*range(1 + basis.x.rank), len(basis.moments) - 1]


def regressors(sample: Sample, basis: Basis) -> Array:
    """Return g = (1, x, y) for each row, with x whitened and y at unit spread."""
    known = basis.whiten(sample, slice(None))[:, known_columns(basis)]
    known[:, -1] /= np.sqrt(basis.moments[-1, -1]) or 1.0
    return known


class MeasurementModel:
    """Each row's probability pi of having z: given, or fitted by a logit on g."""

    def __init__(self, sample: Sample, basis: Basis) -> None:
        assert sample.measured is not None
        self.measured = sample.measured
        self.given = sample.z_prob
        own = sample.row_weights()
        if self.given is None:
            self.known = regressors(sample, basis)
            start = np.zeros(self.known.shape[1])
            self.coef = self._fit(own[None], start)[0]
            self.chance = self._probability(self.coef)
        else:
            self.chance = self.given
        self.own_z_weights = own * self.measured / self.chance

    def _fit(self, row_weights: Array, start: Array) -> Array:
        """Return the coefficients of the logit of R on g, for (B, n) weights."""
        shares = row_weights / row_weights.sum(axis=1, keepdims=True)
        logit = Glm(BINOMIAL, 1.0 * self.measured, self.known.T, np.zeros(1))
        return logit.fit_ridge(shares, RIDGE, start)

    def _probability(self, coef: Array) -> Array:
        return np.maximum(expit(coef @ self.known.T), _LEAST_CHANCE)

    def information(self, shares: Array) -> Array:
        """Return the logit's E pi (1 - pi) gg' with its ridge; ``shares`` sum to 1."""
        variance = shares * self.chance * (1 - self.chance)
        ridge = RIDGE * np.eye(self.known.shape[1])
        return (self.known.T * variance) @ self.known + ridge

    def z_weights(self, row_weights: Array) -> Array:
        """Return (B, n) weights times R / pi, with pi refitted under those weights."""
        chance = self.chance
        if self.given is None:
            chance = self._probability(self._fit(row_weights, self.coef))
        return row_weights * self.measured / chance


def working_regression(measured: Array, known: list[int]) -> tuple[Array, Array]:
    """Return m's coefficients C = (E gg')^+ E gv', and S = E vv' - E vg' C.

    ``measured`` holds the (B, k, k) moments of (1, u, v, y) under the weights R / pi.
    """
    cross = measured[:, known][:, :, len(known) - 1 : -1]
    gram = measured[:, known][:, :, known]
    scale = np.ones(len(known))
    scale[-1] = np.sqrt(gram[:, -1, -1].max()) or 1.0  # y alone is not whitened
    inverse = pseudoinverse(gram / np.outer(scale, scale), LOST) / np.outer(
        scale, scale
    )
    coef = inverse @ cross
    v = slice(len(known) - 1, -1)
    return coef, measured[:, v, v] - cross.swapaxes(1, 2) @ coef


def completed_moments(every: Array, measured: Array, known: list[int]) -> Array:
    """Estimate the (B, k, k) moments that the rows would have if all had z.

    With C and S from ``working_regression`` and E gg' from ``every`` row, they are
    E gv' = E gg' C and E vv' = C' E gg' C + S.
    """
    coef, residual = working_regression(measured, known)
    v = slice(len(known) - 1, -1)
    fill = np.zeros((len(every), len(known), every.shape[1]))
    fill[:, np.arange(len(known)), known] = 1.0
    fill[:, :, v] = coef
    moments = fill.swapaxes(1, 2) @ every[:, known][:, :, known] @ fill
    moments[:, v, v] += residual
    return moments


def completed_basis(
    sample: Sample, rough: Basis, row_weights: Array, z_weights: Array
) -> Basis:
    """Return the basis of the completed moments; ``rough`` is any basis of the rows."""
    known = regressors(sample, rough)
    rows = z_weights > 0
    share = z_weights[rows, None] / (z_weights.sum() or 1.0)
    origin = sample.z[rows][:1].sum(axis=0)  # so that a constant column stays exact
    z = sample.z[rows] - origin
    root = np.sqrt(share)
    coef = np.linalg.lstsq(root * known[rows], root * z, rcond=np.sqrt(LOST))[0]
    unexplained: Any = np.linalg.qr(root * (z - known[rows] @ coef), mode="r")
    filled = replace(sample, z=origin + known @ coef)
    return Basis.from_sample(filled, row_weights, rough.constant, unexplained)
