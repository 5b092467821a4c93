"""Weighted second moments of the whitened columns, for a batch of row weights."""

from functools import cached_property

import numpy as np

from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.row_blocks import blocks, shifted
from robustmiss.core.sample import Array, Sample

_MOST_PRODUCTS = 2**22  # how many products of pairs of columns may be kept in memory
_NARROW = 40  # up to so many columns, a row's products are formed once for all fits
_PRODUCT_ROWS = 2048


class Moments:
    """Computes sum_i w_i a_i a_i' / sum_i w_i, with a_i the k columns (1, u, v, y).

    u and v are the whitened x and z of ``basis``, and y is centred. The several routes
    give the same sums, and the fastest for the size of the data is taken.
    """

    def __init__(self, sample: Sample, basis: Basis) -> None:
        self.sample = sample
        self.basis = basis
        self.k = len(basis.moments)
        self.large = len(sample) * self.k**2 > 2 * _MOST_PRODUCTS

    def __call__(self, row_weights: Array) -> Array:
        """Return the (B, k, k) mean products under (B, n) weights."""
        n, k = len(self.sample), self.k
        if not self.large:
            sums = self._unpacked(row_weights @ self._all_products)
        elif self._can_subtract(row_weights):
            sums = np.array([self._sums_by_subtraction(w) for w in row_weights])
        elif k <= _NARROW and len(row_weights) >= 4:
            packed = np.zeros((len(row_weights), k * (k + 1) // 2))
            for start in range(0, n, _PRODUCT_ROWS):
                rows = slice(start, start + _PRODUCT_ROWS)
                packed += row_weights[:, rows] @ _products(self.whitened[:, rows]).T
            sums = self._unpacked(packed)
        else:
            sums = np.zeros((len(row_weights), k, k))
            for rows in blocks(n, 4 * k):
                whitened = self.whitened[:, rows]
                for total, w in zip(sums, row_weights[:, rows], strict=True):
                    total += (whitened * w) @ whitened.T
        total = sums[:, :1, :1]
        return sums / np.where(total > 0, total, 1.0)  # a resample may have no z

    @cached_property
    def whitened(self) -> Array:
        """The (k, n) whitened columns."""
        whitened = np.empty((self.k, len(self.sample)))
        for rows in blocks(len(self.sample), self.k):
            whitened[:, rows] = self.basis.whiten(self.sample, rows).T
        return whitened

    def apply(self, maps: Array) -> Array:
        """Evaluate linear functions of the whitened columns at every row.

        ``maps`` has shape (B, m, k): the coefficients of m functions for each of B
        fits. The result has shape (m, B, n).
        """
        batch, m, k = maps.shape
        return (maps.swapaxes(0, 1).reshape(-1, k) @ self.whitened).reshape(
            m, batch, -1
        )

    @cached_property
    def _all_products(self) -> Array:
        return np.ascontiguousarray(_products(self.whitened).T)

    def _unpacked(self, packed: Array) -> Array:
        """Expand B flattened upper triangles to (B, k, k) symmetric matrices."""
        return packed[:, self._packed_index]

    @cached_property
    def _packed_index(self) -> Array:
        """The (k, k) position of each pair of columns in the packed upper triangle."""
        i, j = np.triu_indices(self.k)
        index = np.empty((self.k, self.k), int)
        index[i, j] = index[j, i] = np.arange(len(i))
        return index

    @cached_property
    def _sample_weights(self) -> Array:
        return self.sample.row_weights()

    def _can_subtract(self, row_weights: Array) -> bool:
        """Tell whether moments can be found by subtracting rows, as suits a fold.

        No weight may exceed the sample's own, the basis must hold the full sample's
        moments, and enough weight must remain for the difference to keep its digits.
        """
        basis = self.basis
        if self.sample.measured is not None or not (basis.centred and basis.stable):
            return False
        return all(
            (weights <= self._sample_weights).all()
            and weights.sum() >= self._sample_weights.sum() / 4
            for weights in row_weights
        )

    def _sums_by_subtraction(self, weights: Array) -> Array:
        """Subtract the removed rows' sums of products from the full sample's."""
        removed = np.flatnonzero(weights < self._sample_weights)
        gram = np.zeros((1 + self.sample.width,) * 2)
        for span in blocks(len(removed), self.sample.width):
            rows = removed[span]
            block = shifted(self.sample.parts, rows, self.basis.mean)
            block *= np.sqrt(self._sample_weights[rows] - weights[rows])[:, None]
            gram += block.T @ block
        to_whitened = self.basis.to_whitened
        return (
            self._sample_weights.sum() * self.basis.moments
            - to_whitened.T @ gram @ to_whitened
        )


def _products(whitened: Array) -> Array:
    """Multiply each pair of (k, n) columns once, in the order of ``triu_indices``."""
    k = len(whitened)
    out = np.empty((k * (k + 1) // 2, whitened.shape[1]))
    start = 0
    for i in range(k):
        np.multiply(whitened[i:], whitened[i], out=out[start : start + k - i])
        start += k - i
    return out
