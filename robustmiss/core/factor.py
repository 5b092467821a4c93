"""A square root of the covariance matrix of (x, z, y), from row blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustmiss.core.rows import Array, Sample, blocks, shifted

# Cross-products lose as many digits as their condition number has. Below this
# ratio of eigenvalues fewer than eleven would be left, and QR takes over.
_WELL_CONDITIONED = 1e-5
_FEW_ROWS = 2000


def covariance_factor(
    sample: Sample, row_weights: Array | None = None
) -> tuple[Array, Array]:
    """Return the column means and a matrix F whose F'F is the covariance.

    The divisor is the total weight. A constant column is exactly zero in F.
    """
    if row_weights is not None and not row_weights.all():
        sample = sample.take(row_weights > 0)
        row_weights = row_weights[row_weights > 0]
    n = len(sample)
    # Sums of products cancel badly far from the centre, so shift to a rough one.
    spread_out = slice(None, None, max(n // 512, 1))
    shift = np.median(np.hstack([part[spread_out] for part in sample.parts]), axis=0)
    shift = shift.astype(float)

    def weighted_blocks() -> Iterator[Array]:
        for rows in blocks(n, sample.width):
            block = shifted(sample.parts, rows, shift)
            if row_weights is not None:
                block *= np.sqrt(row_weights[rows, None])
            yield block

    found = None
    if n > max(_FEW_ROWS, sample.width):
        found = _from_cross_products(weighted_blocks())
    mean, factor = found or _from_qr(weighted_blocks())
    return shift + mean, factor


def _from_cross_products(parts: Iterator[Array]) -> tuple[Array, Array] | None:
    gram = np.asarray(sum(block.T @ block for block in parts))
    gram /= gram[0, 0]
    mean = gram[0, 1:]
    cov = gram[1:, 1:] - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    live = np.flatnonzero(sd)
    corr = cov[np.ix_(live, live)] / np.outer(sd[live], sd[live])
    features = len(live) - int(sd[-1] > 0)
    spectrum = np.linalg.eigvalsh(corr[:features, :features])
    if features == 0 or spectrum[0] < _WELL_CONDITIONED * spectrum[-1]:
        return None
    values, vectors = np.linalg.eigh(corr)
    factor = np.zeros((len(live), len(sd)))
    factor[:, live] = (vectors * np.sqrt(np.maximum(values, 0.0))).T * sd[live]
    return mean, factor


def _from_qr(parts: Iterator[Array]) -> tuple[Array, Array]:
    # The first column is ones, so the rest of R is a factor of the centred columns.
    r: Any = np.linalg.qr(next(parts), mode="r")
    for block in parts:
        r = np.linalg.qr(np.vstack([r, block]), mode="r")
    return r[0, 1:] / r[0, 0], r[1:, 1:] / abs(r[0, 0])
