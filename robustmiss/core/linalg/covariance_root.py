"""A square root of the covariance matrix of (x, z, y), from row blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustmiss.core.linalg.row_blocks import blocks, shifted
from robustmiss.core.sample import Array, Sample

# Forming cross-products loses log10(condition number) digits. Below this ratio of least
# to greatest eigenvalue, fewer than eleven would be left, so QR is used.
_WELL_CONDITIONED = 1e-5
_FEW_ROWS = 2000


def covariance_factor(
    sample: Sample, row_weights: Array | None = None, origin: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return the means less ``origin``, and a matrix F whose F'F is the covariance.

    The divisor is the total weight. A constant column is exactly zero in F.
    """
    if row_weights is not None and not row_weights.all():
        sample = sample.take(row_weights > 0)
        row_weights = row_weights[row_weights > 0]
    n = len(sample)
    # Sums of products cancel badly far from the centre, so shift to a rough one.
    spread_out = slice(None, None, max(n // 512, 1))
    some = np.hstack([part[spread_out] for part in sample.parts]).astype(float)
    shift = np.median(some, axis=0)

    def weighted_blocks(width: int) -> Iterator[Array]:
        for rows in blocks(n, width):
            block = shifted(sample.parts, rows, shift)
            if row_weights is not None:
                block *= np.sqrt(row_weights[rows, None])
            yield block

    found = None
    if n > max(_FEW_ROWS, sample.width):
        gram = _gram_without_copy(sample, some, shift) if row_weights is None else None
        if gram is None:
            # Small blocks stay in the nearest cache, and BLAS starts no threads.
            parts = weighted_blocks(5 * sample.width)
            gram = np.asarray(sum(block.T @ block for block in parts))
        found = _from_cross_products(gram)
    mean, factor = found or _from_qr(weighted_blocks(sample.width))
    return shift - origin + mean, factor


def _gram_without_copy(sample: Sample, some: Array, shift: Array) -> Array | None:
    """Return A'A for A = (1, (x, z, y) - shift), subtracting x's shift afterwards.

    That saves a copy of x, but is accurate only if its columns lie within a few
    deviations of zero, as judged from ``some`` rows, or are the intercept. Otherwise
    return None.
    """
    x, d = sample.x, sample.x.shape[1]
    spread = np.median(np.abs(some[:, :d] - shift[:d]), axis=0)
    far = np.flatnonzero(np.abs(shift[:d]) > 2 * spread)
    if x.dtype != float or len(far) > 1 or not (x[:, far] == 1).all():
        return None
    gram = np.zeros((1 + sample.width,) * 2)
    wide = np.s_[1 : 1 + d]
    narrow = np.r_[0, 1 + d : len(gram)]
    for rows in blocks(len(x), 8):
        others = shifted(sample.parts[1:], rows, shift[d:])
        gram[wide, wide] += x[rows].T @ x[rows]
        gram[narrow, wide] += others.T @ x[rows]
        gram[np.ix_(narrow, narrow)] += others.T @ others
    gram[wide, narrow] = gram[narrow, wide].T
    gram[wide] -= np.outer(shift[:d], gram[0])
    gram[:, wide] -= np.outer(gram[:, 0], shift[:d])
    return gram


def _from_cross_products(gram: Array) -> tuple[Array, Array] | None:
    """Return the mean and F by eigendecomposition; None if it is ill-conditioned."""
    gram /= gram[0, 0]
    mean = gram[0, 1:]
    cov = gram[1:, 1:] - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    varying = np.flatnonzero(sd)
    corr = cov[np.ix_(varying, varying)] / np.outer(sd[varying], sd[varying])
    features = len(varying) - int(sd[-1] > 0)
    spectrum = np.linalg.eigvalsh(corr[:features, :features])
    if features == 0 or spectrum[0] < _WELL_CONDITIONED * spectrum[-1]:
        return None
    values, vectors = np.linalg.eigh(corr)
    factor = np.zeros((len(varying), len(sd)))
    factor[:, varying] = (vectors * np.sqrt(np.maximum(values, 0.0))).T * sd[varying]
    return mean, factor


def _from_qr(parts: Iterator[Array]) -> tuple[Array, Array]:
    """Return the mean and F by a QR decomposition that is updated block by block."""
    # The first column is ones, so the rest of R is a factor of the centred columns.
    r: Any = np.linalg.qr(next(parts), mode="r")
    for block in parts:
        r = np.linalg.qr(np.vstack([r, block]), mode="r")
    return r[0, 1:] / r[0, 0], r[1:, 1:] / abs(r[0, 0])
