"""Covariances that are indefinite or short of rank: the one policy for both."""

from collections.abc import Mapping

import numpy as np

from robustmiss.core.sample import Array

_ROUNDING = 1e-10  # of the largest eigenvalue


def _power(matrix: Array, power: float) -> Array:
    """Raise a symmetric matrix to a power, with its negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _ROUNDING * np.abs(values).max(initial=0)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def is_indefinite(cov: Array) -> bool:
    """Tell whether some linear combination has a negative variance, beyond rounding."""
    values = np.linalg.eigvalsh(cov)
    return bool(values.min(initial=0) < -_ROUNDING * values.max(initial=0))


def make_semidefinite(
    cov: Array, blocks: Mapping[str, slice]
) -> tuple[Array, list[str] | None]:
    """Set a covariance's negative eigenvalues to zero, but spare the sound blocks.

    The fix is that of Cameron, Gelbach and Miller (2011). It would inflate every
    variance, also those of w_o when only the gate's are at fault. So each diagonal
    block V_b that was positive semi-definite is mapped back to what it was, by
    V_b^(1/2) F_b^(-1/2) with F_b its fixed value, which keeps the whole semi-definite.
    The blocks are in whitened coordinates, so the columns' units do not matter.

    Returns the covariance and the names of the blocks that changed, or None if it was
    semi-definite already.
    """
    if not np.isfinite(cov).all():
        return cov, None
    scale = np.sqrt(np.abs(cov.diagonal()))
    for block in blocks.values():
        scale[block] = np.sqrt(np.linalg.norm(cov[block, block]))
    scale[scale == 0] = 1.0
    scaled = cov / np.outer(scale, scale)
    if not is_indefinite(scaled):
        return cov, None
    fixed = _power(scaled, 1)
    back, changed = np.eye(len(cov)), []
    for name, block in blocks.items():
        if is_indefinite(scaled[block, block]):
            changed.append(name)
        else:
            back[block, block] = _power(scaled[block, block], 0.5) @ _power(
                fixed[block, block], -0.5
            )
    return back @ fixed @ back.T * np.outer(scale, scale), changed


def wald(effect: Array, cov: Array) -> tuple[float, int]:
    """Return effect' cov^+ effect and cov's rank, judged on the correlation scale."""
    if not (np.isfinite(cov).all() and np.isfinite(effect).all()):
        return np.nan, len(effect)
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    keep = values > 1e-11
    scores = (effect / scale) @ vectors[:, keep]
    statistic = float((scores**2 / values[keep]).sum()) if keep.any() else np.nan
    return statistic, int(keep.sum())
