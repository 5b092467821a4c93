"""Resampling schemes. A scheme only yields row weights."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from robustmiss.core.row_structure import n_codes, strata_of_groups
from robustmiss.core.sample import Array
from robustmiss.options import BlockScheme, SchemeName

BLOCK_SCHEMES = get_args(BlockScheme)


@dataclass(frozen=True, eq=False)
class Scheme:
    """A way to resample ``n`` rows.

    With ``groups``, which numbers clusters or a panel's periods, it draws those whole.
    With frequency weights ``counts``, each row acts as that many consecutive copies.
    ``strata``, ``stratum_sizes`` and ``variance_shares`` are as in ``RowStructure``.
    """

    name: SchemeName
    n: int
    groups: Array | None = None
    block_length: float = 1
    counts: Array | None = None
    strata: Array | None = None
    stratum_sizes: Array | None = None
    variance_shares: Array | None = None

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
        if self.stratum_sizes is not None:
            return max(self.n, int(self.stratum_sizes.sum()))
        return self.size if self.name in BLOCK_SCHEMES else self.n

    @property
    def clusters(self) -> int | None:
        """The number of clusters that it draws from, if it draws clusters."""
        in_blocks = self.name in BLOCK_SCHEMES
        return None if self.groups is None or in_blocks else n_codes(self.groups)

    def row_weights(self, rng: np.random.Generator, batch: int) -> Array:
        """Draw (batch, n) frequency weights."""
        if self.strata is not None and self.stratum_sizes is not None:
            return self._rao_wu(self.strata, self.stratum_sizes, rng, batch)
        if self.groups is not None:
            drawn = self._of_groups(self.groups).row_weights(rng, batch)[:, self.groups]
            return drawn if self.counts is None else drawn * self.counts
        if self.counts is not None:
            return self._counted(self.counts, rng, batch)
        if self.name == "bayesian":
            # Normalised exponentials are a flat Dirichlet draw (Rubin, 1981).
            draws = rng.standard_exponential((batch, self.n))
            return draws / draws.mean(axis=1, keepdims=True)
        return _tally(self._indices(rng, batch))

    def _of_groups(self, groups: Array) -> "Scheme":
        """Return the scheme that draws groups as this one would draw single rows."""
        name = "pairs" if self.name == "cluster" else self.name
        return Scheme(name, n_codes(groups), None, self.block_length)

    def _rao_wu(
        self, strata: Array, sizes: Array, rng: np.random.Generator, batch: int
    ) -> Array:
        """Draw n_h - 1 of each stratum's n_h units, and scale by n_h / (n_h - 1).

        The variance of a total over the replicates then equals its stratified sandwich,
        which drawing n_h units would fall short of (Rao and Wu, 1988). Where only a
        share of a stratum's variance counts, its weights move by the root of that
        share. A lonely unit counts twice or not at all.
        """
        first = sizes.cumsum() - sizes
        of_draw = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = first[of_draw] + rng.integers(
            sizes[of_draw], size=(batch, len(of_draw))
        )
        times = np.array([np.bincount(row, minlength=sizes.sum()) for row in drawn])
        # The units in use take the first places of their stratum, and a row's copies
        # take one each. Draws of the other places, outside the domain, add no row.
        of_unit, copies = strata, self.own.astype(int)
        if self.groups is not None:
            of_unit = strata_of_groups(self.groups, strata)
            copies = np.ones(len(of_unit), int)
        in_use = np.bincount(of_unit, copies).astype(int)
        order = np.argsort(of_unit, kind="stable")
        stop = np.empty_like(copies)
        stop[order] = copies[order].cumsum()
        stop += (first - (in_use.cumsum() - in_use))[of_unit]
        running = np.pad(times.cumsum(axis=1), ((0, 0), (1, 0)))
        weights = (running[:, stop] - running[:, stop - copies]) * (
            sizes / np.maximum(sizes - 1, 1)
        )[of_unit]
        if (lonely := (sizes == 1)[of_unit]).any():
            weights[:, lonely] = 2 * rng.integers(2, size=(batch, lonely.sum()))
        if self.variance_shares is not None and (self.variance_shares != 1).any():
            weights = copies + np.sqrt(self.variance_shares)[of_unit] * (
                weights - copies
            )
        return weights if self.groups is None else weights[:, self.groups] * self.own

    def _counted(self, counts: Array, rng: np.random.Generator, batch: int) -> Array:
        """Resample rows that have frequency weights.

        Block schemes repeat each row by its count first. The others draw the new counts
        directly.
        """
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
        if self.name in BLOCK_SCHEMES and self.groups is not None:
            periods = self._of_groups(self.groups).jackknife(rng, most)
            return Jackknife(own, periods.labels[self.groups], periods.count)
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
        count = n_codes(units)
        labels = units if count <= most else (rng.permutation(count) % most)[units]
        return Jackknife(own, labels, min(count, most))

    def rescaled(self, kept: Array) -> Array:
        """Let each stratum's remaining units stand for those that a jackknife deleted.

        Otherwise differences between strata would pass for sampling noise.
        """
        if self.strata is None or self.stratum_sizes is None:
            return kept
        deleted = self.own - kept
        if self.groups is not None:
            deleted /= np.bincount(self.groups, self.own)[self.groups]
        left = self.stratum_sizes - [np.bincount(self.strata, row) for row in deleted]
        return kept * (self.stratum_sizes / np.maximum(left, 1))[:, self.strata]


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
    draws = rng.standard_exponential((batch, n_codes(units)))[:, units]
    return draws / draws.mean(axis=1, keepdims=True)
