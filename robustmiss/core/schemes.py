"""Resampling schemes. A scheme only yields row weights."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.rows import Array

BLOCK_SCHEMES = ("moving", "circular", "stationary")
SCHEMES = ("pairs", "bayesian", "cluster", *BLOCK_SCHEMES)


@dataclass(frozen=True, eq=False)
class Scheme:
    """One of the SCHEMES on ``n`` rows; ``groups`` holds codes from zero."""

    name: str
    n: int
    groups: Array | None = None
    block_length: float = 1

    def weights(self, rng: np.random.Generator, batch: int) -> Array:
        """Draw (batch, n) frequency weights."""
        if self.name == "bayesian":
            draws = rng.standard_exponential((batch, self.n))
            return draws / draws.mean(axis=1, keepdims=True)
        if self.groups is not None:
            clusters = int(self.groups.max()) + 1
            return _tally(rng.integers(clusters, size=(batch, clusters)))[
                :, self.groups
            ]
        return _tally(self._indices(rng, batch))

    def _indices(self, rng: np.random.Generator, batch: int) -> Array:
        n = self.n
        if self.name == "pairs":
            return rng.integers(n, size=(batch, n))
        place = np.arange(n)
        if self.name == "stationary":
            restart = rng.random((batch, n)) < 1 / self.block_length
            began = np.maximum.accumulate(restart * place, axis=1)
            starts = np.take_along_axis(rng.integers(n, size=(batch, n)), began, axis=1)
            return (starts + place - began) % n
        length = int(self.block_length)
        choices = n if self.name == "circular" else n - length + 1
        starts = rng.integers(choices, size=(batch, -(-n // length)))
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
