"""Least squares on x and whichever columns of z a row has."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.least_squares import LinearMaps, least_squares
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.inverses import pseudoinverse
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class ZGivenX:
    """The (q, d) least-squares slopes of z on x, and its residuals' covariance."""

    imputer: Array
    residual: Array

    @classmethod
    def from_basis(cls, basis: Basis) -> "ZGivenX":
        """Regress z on x by least squares, even if the fit itself is penalised."""
        linear, _ = least_squares(basis, basis.moments[None])
        stage = basis.first_stage
        whitened = np.eye(stage.shape[1]) - stage.T @ stage
        return cls(linear.imputer[0], basis.z.backward.T @ whitened @ basis.z.backward)

    def filled(self, linear: LinearMaps, x: Array, z: Array, absent: Array) -> Array:
        """Replace the ``absent`` columns of z by their prediction from x and the rest.

        That is z_hat_a + S_ao S_oo^+ (z_o - z_hat_o), with S the residual covariance, a
        the absent columns and o the others. The oracle at these values is the
        least-squares fit on x and z_o.
        """
        z_hat = linear.apply_to_x(x, self.imputer[None])[:, 0].T + linear.z_centre
        variances = self.residual.diagonal()
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        correlation = (self.residual / np.outer(scale, scale))[~absent]
        slopes = pseudoinverse(correlation[:, ~absent], 1e-10) @ correlation
        guess = z_hat + ((z - z_hat) / scale)[:, ~absent] @ slopes * scale
        return np.where(absent, guess, z)
