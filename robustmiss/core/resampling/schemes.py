"""Resampling schemes. A scheme only yields row weights."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.options import BlockScheme, SchemeName

BLOCK_SCHEMES = get_args(BlockScheme)


@dataclass(frozen=True, eq=False)
class Scheme:
    """A way to resample ``n`` rows. ``groups`` numbers their clusters from zero.

    With frequency weights ``counts``, each row acts as that many consecutive copies.
    """

    name: SchemeName
    n: int
    groups: Array | None = None
    block_length: float = 1
    counts: Array | None = None

    @property
    def size(self) -> int:
        """The number of observations: the sum of the frequency weights."""
        return self.n if self.counts is None else round(self.counts.sum())

    @property
    def own(self) -> Array:
        """The frequency weights of the data before resampling."""
        return np.ones(self.n) if self.counts is None else self.counts

    @property
    def drawn(self) -> int:
        """How many numbers one draw holds in memory, for sizing batches."""
        return self.size if self.name in BLOCK_SCHEMES else self.n

    def row_weights(self, rng: np.random.Generator, batch: int) -> Array:
        """Draw (batch, n) frequency weights."""
        if self.groups is not None:
            clusters = int(self.groups.max()) + 1
            drawn = _tally(rng.integers(clusters, size=(batch, clusters)))[
                :, self.groups
            ]
            return drawn if self.counts is None else drawn * self.counts
        if self.counts is not None:
            return self._counted(self.counts, rng, batch)
        if self.name == "bayesian":
            # Normalised exponentials are a flat Dirichlet draw (Rubin, 1981).
            draws = rng.standard_exponential((batch, self.n))
            return draws / draws.mean(axis=1, keepdims=True)
        return _tally(self._indices(rng, batch))

    def _counted(self, counts: Array, rng: np.random.Generator, batch: int) -> Array:
        """Resample rows with frequency weights. Only block schemes expand them."""
        if self.name == "pairs":
            return rng.multinomial(self.size, counts / self.size, batch).astype(float)
        if self.name == "bayesian":
            draws = rng.standard_gamma(counts, (batch, self.n))  # sums of exponentials
            return draws * (self.size / draws.sum(axis=1, keepdims=True))
        copies = Scheme(self.name, self.size, None, self.block_length)
        starts = (counts.cumsum() - counts).astype(int)
        return np.add.reduceat(copies.row_weights(rng, batch), starts, axis=1)

    def _indices(self, rng: np.random.Generator, batch: int) -> Array:
        n = self.n
        if self.name == "pairs":
            return rng.integers(n, size=(batch, n))
        position = np.arange(n)
        if self.name == "stationary":
            # Geometric block lengths, wrapped around (Politis and Romano, 1994).
            restart = rng.random((batch, n)) < 1 / self.block_length
            began = np.maximum.accumulate(np.where(restart, position, 0), axis=1)
            starts = np.take_along_axis(rng.integers(n, size=(batch, n)), began, axis=1)
            return (starts + position - began) % n
        length = int(self.block_length)
        choices = n if self.name == "circular" else n - length + 1
        starts = rng.integers(choices, size=(batch, math.ceil(n / length)))
        return (starts[:, position // length] + position % length) % n

    def jackknife(self, rng: np.random.Generator, most: int) -> "Jackknife":
        """Split the rows into at most ``most`` sets, which are deleted in turn.

        Clusters stay whole, and the rows of a time series stay consecutive.
        """
        own = self.own
        starts = (own.cumsum() - own).astype(np.int64)
        if self.name in BLOCK_SCHEMES:
            count = max(min(int(self.size / self.block_length), most), 2)
            sets, labels = np.unique(starts * count // self.size, return_inverse=True)
            return Jackknife(own, labels, len(sets))
        if self.counts is not None and self.groups is None:
            # Copies are dealt to the sets in turn, with the rows in a random order.
            order = rng.permutation(self.n)
            starts[order] = own[order].cumsum() - own[order]
            return Jackknife(own, starts, min(self.size, most), dealt=True)
        units = np.arange(self.n) if self.groups is None else self.groups
        count = int(units.max()) + 1
        labels = units if count <= most else (rng.permutation(count) % most)[units]
        return Jackknife(own, labels, min(count, most))


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Rows with frequency weights ``own``, in ``count`` sets to delete in turn.

    ``labels`` is each row's set. If ``dealt``, a row's copies are spread over the sets:
    copy j is in set (label + j) mod count.
    """

    own: Array
    labels: Array
    count: int
    dealt: bool = False

    def without(self, first: int, size: int) -> Array:
        """Return (size, n) frequency weights, whose row i deletes set first + i."""
        sets = np.arange(first, first + size)[:, None]
        if not self.dealt:
            return self.own * (self.labels != sets)
        turn = (sets - self.labels) % self.count
        return self.own - np.ceil((self.own - turn) / self.count)


def _tally(indices: Array) -> Array:
    """Turn (B, n) drawn indices into how many times each index was drawn."""
    out = np.empty(indices.shape)
    for counts, drawn in zip(out, indices, strict=True):
        counts[:] = np.bincount(drawn, minlength=len(counts))
    return out


def bayesian_counts(rng: np.random.Generator, batch: int, units: Array) -> Array:
    """Draw (B, n) Bayesian-bootstrap weights of mean 1, equal within each unit."""
    draws = rng.standard_exponential((batch, units.max() + 1))[:, units]
    return draws / draws.mean(axis=1, keepdims=True)
