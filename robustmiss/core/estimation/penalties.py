"""Ridge, lasso and SPICE for w_o, w_c and the imputation.

With w the slopes on standardised x, ridge minimises ``MSE + alpha |w|^2``, the lasso
``MSE / 2 + alpha |w|_1``, and SPICE ``sqrt(MSE) + |w|_1 / sqrt(n)``. w_c does so
subject to ``E z(y - w'x) = 0``. The rows of ``Basis.factor`` replace the data, as they
have the same second moments.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.lasso_path import LassoPath
from robustmiss.core.estimation.least_squares import with_intercept
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.row_blocks import blocks, shifted
from robustmiss.core.sample import Array, Sample
from robustmiss.options import PenaltyMethod


@dataclass(frozen=True, eq=False)
class Penalty:
    """A method, and its alpha for each column of z and then for y."""

    method: PenaltyMethod
    alphas: Array


def _standardised(basis: Basis) -> tuple[Array, Array]:
    """Return the design and the targets: standardised x, and z and y as rows."""
    d = len(basis.constant)
    return basis.factor[:, :d] / basis.x.scale, basis.factor[:, d:].T


def _constraint(basis: Basis) -> tuple[Array, Array]:
    """Return E z(y - w'x) = 0 as orthonormal rows C and values c, with Cw = c."""
    x, targets = _standardised(basis)
    left, values, rows = np.linalg.svd(basis.z.left.T @ x, full_matrices=False)
    keep = values > 1e-7
    return rows[keep], (targets[-1] @ basis.z.left @ left)[keep] / values[keep]


def _path(
    basis: Basis, method: PenaltyMethod, column: int, alphas: Array
) -> tuple[Array, bool]:
    """Regress one column of (z, y) on standardised x, at falling penalties."""
    x, targets = _standardised(basis)
    if method == "lasso":
        return LassoPath(x, targets[column]).lasso(alphas)
    whitened = basis.x
    shrink = whitened.values / (whitened.values**2 + alphas[:, None])
    return (shrink * (targets[column] @ whitened.left)) @ whitened.right.T, True


def penalise(
    basis: Basis, penalty: Penalty, n: float
) -> tuple[Array, Array, Array, bool]:
    """Return w_o, w_c and the imputer as a batch of one, and whether all converged."""
    x, targets = _standardised(basis)
    rows, values = _constraint(basis)
    alphas = penalty.alphas[:, None]
    if penalty.method == "spice":
        found = [LassoPath(x, target).spice(n) for target in targets]
        found.append(LassoPath(x, targets[-1], rows, values).spice(n))
    else:
        found = [
            _path(basis, penalty.method, j, alphas[j]) for j in range(len(targets))
        ]
    if penalty.method == "lasso":
        found.append(LassoPath(x, targets[-1], rows, values).lasso(alphas[-1]))
    elif penalty.method == "ridge":
        # w_c = w_o + A^-1 C' (C A^-1 C')^-1 (c - C w_o), with A = E xx' + alpha I.
        w_o = found[-1][0][0]
        right = basis.x.right
        moves = (rows @ right / (basis.x.values**2 + alphas[-1])) @ right.T
        amounts = np.linalg.solve(moves @ rows.T, values - rows @ w_o)
        found.append((w_o + amounts @ moves, True))
    slopes = np.vstack([w for w, _ in found]) / basis.x.scale
    means = np.append(basis.mean[x.shape[1] :], basis.mean[-1])
    coef = with_intercept(basis, basis.mean[None], slopes[None], means[None])
    return coef[:, -2], coef[:, -1], coef[:, :-2], all(ok for _, ok in found)


def given_penalty(basis: Basis, method: PenaltyMethod, alpha: float) -> Penalty:
    """Derive each z's alpha from the one for y, so that z's units do not matter."""
    spread = np.linalg.norm(_standardised(basis)[1], axis=1)
    # The lasso's alpha has the target's units, and ridge's has none.
    if method == "lasso" and spread[-1] > 0:
        return Penalty(method, alpha * (spread / spread[-1]))
    return Penalty(method, np.full(len(spread), alpha))


def choose_penalty(
    sample: Sample,
    basis: Basis,
    method: PenaltyMethod,
    folds: Iterable[tuple[Array, Array]],
) -> Penalty:
    """Give y and each column of z the alpha with the least cross-validated MSE."""
    x, targets = _standardised(basis)
    d = x.shape[1]
    if method == "ridge":
        grid = basis.x.values[0] ** 2 * np.logspace(3, -7, 81)
        grids = np.tile(grid, (len(targets), 1))
    else:
        decades = 2 if d >= len(sample) else 4
        # The smallest alpha at which the lasso keeps no column.
        all_zero = np.abs(targets @ x).max(axis=1)
        grids = np.outer(all_zero, np.logspace(0, -decades, 81))
    row_weights = sample.row_weights()
    loss = np.zeros(grids.shape)
    for train, test in folds:
        own = None if sample.weights is None else sample.weights[train]
        fold = Basis.from_sample(sample.take(train), own, basis.constant)
        for column, alphas in enumerate(grids):
            slopes = _path(fold, method, column, alphas)[0] / fold.x.scale
            for rows in blocks(len(test), sample.width + len(alphas)):
                held = shifted(sample.parts, test[rows], fold.mean)[:, 1:]
                errors = held[:, d + column, None] - held[:, :d] @ slopes.T
                loss[column] += row_weights[test[rows]] @ errors**2
    return Penalty(method, grids[np.arange(len(grids)), loss.argmin(axis=1)])
