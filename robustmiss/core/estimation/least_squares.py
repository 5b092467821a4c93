"""The linear predictors, from a batch of second moments.

With u and v the whitened x and z, and e_o = y - w_o'u the optimistic error::

    P   = (E uu')^+ E uv'     the first stage; the imputed v is z_hat = P'u
    w_o = (E uu')^+ E uy
    w_c = w_o + P (E z_hat z_hat')^+ E v e_o
    b   = (E rr')^+ E v e_o   the oracle's coefficients of v, with r = v - z_hat
    a   = w_o - P b           the oracle's coefficients of u

These solve the definitions in docs/method/definitions.rst.
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.inverses import (
    LOST,
    NEGLIGIBLE,
    inverse_root,
    pseudoinverse,
)
from robustmiss.core.linalg.row_blocks import project
from robustmiss.core.sample import Array, Batch


@dataclass(frozen=True, eq=False)
class LinearMaps(Batch):
    """The coefficients that every fit has, in the user's units, with any intercept.

    Attributes
    ----------
    centre : (B, d + q + 1) array
        The centre of x, z and y.
    w_o : (B, d) array
    oracle : (B, d + q) array
    imputer : (B, q, d) array
        The coefficients of z on x.
    z_whitener : (B, q, q) array
        W, with W'W the pseudoinverse of E zz'. Rows beyond the rank are zero.
    """

    centre: Array
    w_o: Array
    oracle: Array
    imputer: Array
    z_whitener: Array

    @property
    def d(self) -> int:
        """The number of columns of x."""
        return int(self.w_o.shape[1])

    def apply_to_x(self, x: Array, coef: Array) -> Array:
        """Apply (B, m, d) coefficients to centred x, giving (m, B, n)."""
        return project([x], self.centre[:, : self.d], coef)

    @property
    def z_centre(self) -> Array:
        """The (B, q) centre of z."""
        return self.centre[:, self.d : -1]

    @property
    def y_centre(self) -> Array:
        """The (B, 1) centre of y."""
        return self.centre[:, -1:]

    def impute(self, x: Array) -> Array:
        """Return the imputed z, as (q, B, n)."""
        return self.apply_to_x(x, self.imputer) + self.z_centre.T[:, :, None]


@dataclass(frozen=True, eq=False)
class LeastSquaresMaps(LinearMaps):
    """The coefficients of least squares, which include the (B, d) conservative w_c."""

    w_c: Array

    def predict_oracle(self, x: Array, z: Array) -> Array:
        """Return the oracle's prediction, as (B, n)."""
        centred = project([x, z], self.centre[:, :-1], self.oracle[:, None])[0]
        return centred + self.y_centre


def with_intercept(basis: Basis, centre: Array, slopes: Array, means: Array) -> Array:
    """Add to (B, m, d) slopes the intercepts that give the (B, m) ``means``."""
    at_centre = (slopes @ centre[:, : slopes.shape[2], None])[:, :, 0]
    return slopes + (means - at_centre)[:, :, None] * basis.constant


def least_squares(basis: Basis, moments: Array) -> tuple[LeastSquaresMaps, Array]:
    """Solve for every linear predictor.

    Parameters
    ----------
    basis : Basis
    moments : (B, k, k) array
        Weighted second moments of (1, u, v, y).

    Returns
    -------
    linear : LeastSquaresMaps
    lost : (B,) array of bool
        The fits whose weights lower the rank of x. The caller must solve them again.
    """
    rank = basis.x.rank
    q = len(basis.z.scale)
    u = slice(0, rank)
    v = slice(rank, -1)
    mean, cov = _about_centre(basis, moments)
    solved, lost = _solve(cov[:, u, u], cov[:, u, rank:])
    explained = cov[:, rank:, u] @ solved
    first_stage = solved[:, :, :-1]
    w_o = solved[:, :, -1:]
    z_hat_cov = explained[:, :-1, :-1]
    violation = cov[:, v, -1:] - explained[:, :-1, -1:]
    # The constraint E z(y - w'x) = 0 moves w_o along the imputed z alone, by the
    # Lagrange multipliers (E z_hat z_hat')^+ E z e_o.
    w_c = w_o + first_stage @ (pseudoinverse(z_hat_cov) @ violation)
    # Frisch-Waugh-Lovell: the oracle regresses e_o on the residual of z given x.
    on_z = pseudoinverse(cov[:, v, v] - z_hat_cov, 100 * NEGLIGIBLE) @ violation
    on_x = w_o - first_stage @ on_z

    centre = basis.mean + np.hstack(
        [mean[:, u] @ basis.x.backward, mean[:, v] @ basis.z.backward, mean[:, -1:]]
    )
    z_mean = centre[:, -1 - q : -1]
    y_mean = centre[:, -1:]
    on_z = on_z[:, :, 0] @ basis.z.forward.T
    whitened = np.concatenate([w_o, w_c, on_x, first_stage @ basis.z.backward], axis=2)
    oracle_mean = y_mean - (on_z * z_mean).sum(axis=1, keepdims=True)
    coef = with_intercept(
        basis,
        centre,
        whitened.swapaxes(1, 2) @ basis.x.forward.T,
        np.hstack([y_mean, y_mean, oracle_mean, z_mean]),
    )
    whitener = np.zeros((len(cov), q, q))
    whitener[:, : basis.z.rank] = inverse_root(cov[:, v, v], LOST) @ basis.z.forward.T
    oracle = np.hstack([coef[:, 2], on_z])
    maps = LeastSquaresMaps(
        centre, coef[:, 0], oracle, coef[:, 3:], whitener, coef[:, 1]
    )
    return maps, lost


def _about_centre(basis: Basis, moments: Array) -> tuple[Array, Array]:
    """Return the centre of (u, v, y), and their second moments about it."""
    mean = moments[:, 0, 1:]
    if not basis.centred:
        mean = np.zeros_like(mean)
    return mean, moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]


def first_stage_strength(basis: Basis, moments: Array) -> Array:
    """Return the (B,) determinants of E z_hat z_hat', by which w_c divides."""
    rank, cov = basis.x.rank, _about_centre(basis, moments)[1]
    first_stage = _solve(cov[:, :rank, :rank], cov[:, :rank, rank:-1])[0]
    return np.linalg.det(cov[:, rank:-1, :rank] @ first_stage)


def _solve(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """Solve systems of whitened moments, and flag those that have lost rank."""
    gaps = matrices - np.eye(matrices.shape[1])
    # This near the identity every eigenvalue exceeds 0.1, so the rank is full.
    if np.einsum("bij,bij->b", gaps, gaps).max() < 0.8:
        return np.linalg.solve(matrices, sides), np.zeros(len(matrices), bool)
    inverse, lost = _inverse(matrices)
    return inverse @ sides, lost


def _inverse(matrices: Array) -> tuple[Array, Array]:
    try:
        inverse = np.linalg.inv(matrices)
        if np.abs(inverse).max(initial=0) < 1e-3 / LOST:
            return inverse, np.zeros(len(matrices), bool)
    except np.linalg.LinAlgError:
        pass
    root = inverse_root(matrices, LOST)
    return root.swapaxes(1, 2) @ root, (np.abs(root).sum(axis=2) == 0).sum(axis=1) > 0
