"""Pseudoinverses of symmetric matrices of whitened moments."""

import numpy as np

from robustmiss.core.sample import Array

# Eigenvalues of whitened moments are about 1, so tolerances are absolute. Below LOST
# the row weights have removed a direction; below NEGLIGIBLE it is rounding error.
LOST = 1e-9
NEGLIGIBLE = 1e-13


def inverse_root(matrices: Array, tolerance: float) -> Array:
    """Return W with W'W the pseudoinverse, for symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.where(values > tolerance, values, np.inf))
    return vectors.swapaxes(-1, -2) / roots[..., None]


def pseudoinverse(matrices: Array, tolerance: float = NEGLIGIBLE) -> Array:
    """Invert symmetric matrices, leaving out eigenvalues below ``tolerance``."""
    root = inverse_root(matrices, tolerance)
    return root.swapaxes(-1, -2) @ root
