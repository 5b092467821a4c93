"""Blocks of rows in whitened coordinates, which avoid forming the whitened x."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class Whitener:
    """The map ``u = x @ forward - offset``."""

    forward: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class WhitenedRows:
    """Rows (1, u, v, y), with the imputed v and the optimistic prediction.

    u and v are the whitened x and z. Forming u costs as much as the fit, and most uses
    only multiply it by a few columns. So with a ``whitener``, ``x`` holds the original
    rows. Without one it holds u.

    Attributes
    ----------
    one : (n, 1) array
        The constant column. Without a ``whitener`` it need not be 1, so that quadratic
        forms in a row can be evaluated at any vector.
    """

    one: Array
    x: Array
    whitener: Whitener | None
    v: Array
    y: Array
    z_hat: Array
    fitted: Array

    @property
    def u(self) -> Array:
        """The whitened x."""
        if self.whitener is None:
            return self.x
        return self.x @ self.whitener.forward - self.whitener.offset

    def sum_against(self, values: Array) -> Array:
        """Return ``(1, u).T @ values``, for (n, m) values."""
        total = self.one.T @ values
        sums = (values.T @ self.x).T
        if self.whitener is not None:
            sums = (
                self.whitener.forward.T @ sums - self.whitener.offset[:, None] * total
            )
        return np.vstack([total, sums])


def times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix`` with contiguous columns.

    That layout makes work on a few long columns several times faster, and ``dot`` is
    faster than ``@`` where ``rows`` has a single column.
    """
    return np.dot(matrix.T, rows.T).T


def outer(a: Array, b: Array) -> Array:
    """Return each row's outer product, flattened, with contiguous columns."""
    return np.multiply(a.T[:, None], b.T, order="C").reshape(-1, len(a)).T


def u_times(x: Array, whitener: Whitener | None, coef: Array) -> Array:
    """Return ``u @ coef``, for (rank, m) coefficients, with contiguous columns."""
    if whitener is None:
        return times(x, coef)
    out = (whitener.forward @ coef).T @ x.T
    out -= (whitener.offset @ coef)[:, None]
    return out.T
