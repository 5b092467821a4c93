"""Resampling schemes. A scheme only yields row weights."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from robustmiss.core.rows import Array
from robustmiss.options import BlockScheme, SchemeName

BLOCK_SCHEMES = get_args(BlockScheme)


@dataclass(frozen=True, eq=False)
class Scheme:
    """A way to resample ``n`` rows; ``groups`` holds codes from zero."""

    name: SchemeName
    n: int
    groups: Array | None = None
    block_length: float = 1

    def row_weights(self, rng: np.random.Generator, batch: int) -> Array:
        """Draw (batch, n) frequency weights."""
        if self.name == "bayesian":
            # Normalised exponentials are a flat Dirichlet draw (Rubin, 1981).
            draws = rng.standard_exponential((batch, self.n))
            return draws / draws.mean(axis=1, keepdims=True)
        if self.groups is not None:
            clusters = int(self.groups.max()) + 1
            counts = _tally(rng.integers(clusters, size=(batch, clusters)))
            return counts[:, self.groups]
        return _tally(self._indices(rng, batch))

    def _indices(self, rng: np.random.Generator, batch: int) -> Array:
        n = self.n
        if self.name == "pairs":
            return rng.integers(n, size=(batch, n))
        place = np.arange(n)
        if self.name == "stationary":
            # Geometric block lengths, wrapped around (Politis and Romano, 1994).
            restart = rng.random((batch, n)) < 1 / self.block_length
            began = np.maximum.accumulate(np.where(restart, place, 0), axis=1)
            starts = np.take_along_axis(rng.integers(n, size=(batch, n)), began, axis=1)
            return (starts + place - began) % n
        length = int(self.block_length)
        choices = n if self.name == "circular" else n - length + 1
        starts = rng.integers(choices, size=(batch, math.ceil(n / length)))
        return (starts[:, place // length] + place % length) % n

    def jackknife_groups(self, rng: np.random.Generator, most: int) -> Array:
        """Label the rows that the jackknife deletes together, in at most ``most`` sets.

        Clusters stay whole, and the rows of a time series stay consecutive.
        """
        if self.name in BLOCK_SCHEMES:
            count = max(min(int(self.n / self.block_length), most), 2)
            return np.arange(self.n) * count // self.n
        units = np.arange(self.n) if self.groups is None else self.groups
        count = int(units.max()) + 1
        return units if count <= most else (rng.permutation(count) % most)[units]


def _tally(indices: Array) -> Array:
    out = np.empty(indices.shape)
    for counts, drawn in zip(out, indices, strict=True):
        counts[:] = np.bincount(drawn, minlength=len(counts))
    return out
