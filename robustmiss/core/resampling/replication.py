"""Refits whose spread is a variance: the jackknife, and a survey's replicate weights.

Both give V = sum_r c_r (theta_r - theta)(theta_r - theta)', where theta_r is the
estimate under replicate r's row weights, and c_r is its scale.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from robustmiss.core.row_structure import (
    RowStructure,
    n_codes,
    ranks_of_groups,
    strata_of_groups,
)
from robustmiss.core.sample import Array, Sample

MOST_UNITS = 1000  # up to this many, each is left out on its own
MERGED_SETS = 300  # beyond that, they are left out in this many random sets


@dataclass(frozen=True, eq=False)
class Replication(ABC):
    """The replicates' ``scales``, and the degrees of freedom of their variance.

    ``units`` counts the independent units behind them, which may be more.
    """

    scales: Array
    df: int
    units: int

    def __len__(self) -> int:
        return len(self.scales)

    @abstractmethod
    def factors(self, first: int, size: int) -> Array:
        """Return what some replicates multiply each row's weight by, as (size, n)."""

    @abstractmethod
    def splits(self, groups: Array) -> bool:
        """Tell whether some replicate treats the rows of one group differently."""

    def covariance(self, replicates: Array, estimate: Array) -> Array:
        """Return V from (R, k) replicates; NaN where one of them is undefined."""
        gaps = (replicates - estimate) * np.sqrt(self.scales)[:, None]
        return gaps.T @ gaps


@dataclass(frozen=True, eq=False)
class PublishedWeights(Replication):
    """Replicate weights, as the (n, R) ``ratios`` to the full sample's weights."""

    ratios: Array

    def factors(self, first: int, size: int) -> Array:
        """Return some replicates' ratios, as (size, n)."""
        return np.ascontiguousarray(self.ratios[:, first : first + size].T)

    def splits(self, groups: Array) -> bool:
        """Tell whether the ratios vary within a group, beyond their rounding."""
        one_row = strata_of_groups(groups, np.arange(len(groups)))[groups]
        return not np.allclose(self.ratios[one_row], self.ratios, 1e-6)


@dataclass(frozen=True, eq=False)
class Deletions(Replication):
    """The jackknife: each replicate leaves out one set of independent units.

    If it leaves out k of a stratum's n units, the others' weights rise by n / (n - k),
    and the scale is (n - k) / n: for k = 1 that is the survey's JKn. A merged set spans
    strata that need different scales. It takes the largest, and makes only a part of
    the change in the others.

    Attributes
    ----------
    holders : (n,) array of int
        Each row's cluster or stretch of time, or else the row itself.
    copies, strata : (holders,) arrays
        How many units each holds, as a row does its frequency weight; and its stratum.
    members : list of arrays
        For each set, the holder of each of its units that has rows in use.
    rises, parts : (R, strata) arrays
        The factor on the remaining units' weights, and the part of the change made.
    """

    holders: Array
    copies: Array
    strata: Array
    members: list[Array]
    rises: Array
    parts: Array

    def factors(self, first: int, size: int) -> Array:
        """Return some replicates' factors, as (size, n)."""
        sets = slice(first, first + size)
        kept = np.ones((size, len(self.copies)))
        for row, holders in zip(kept, self.members[sets], strict=True):
            holders, times = np.unique(holders, return_counts=True)
            row[holders] -= times / self.copies[holders]
        if (self.rises[sets] != 1).any() or (self.parts[sets] != 1).any():
            change = kept * self.rises[sets][:, self.strata] - 1
            kept = 1 + self.parts[sets][:, self.strata] * change
        return kept.take(self.holders, axis=1)

    def splits(self, groups: Array) -> bool:
        """Tell whether the rows of some group lie in several units."""
        return RowStructure(self.holders).splits(groups)


def jackknife(structure: RowStructure, sample: Sample) -> Deletions:
    """Leave out each cluster or row in turn, within any strata."""
    holders = structure.units(len(sample))
    copies = np.ones(n_codes(holders), int)
    if structure.groups is None and sample.counts is not None:
        copies = sample.counts.astype(int)
    strata = np.zeros(len(copies), int)
    if structure.strata is not None:
        strata = strata_of_groups(holders, structure.strata)
    sizes = structure.stratum_sizes
    sizes = copies.sum(keepdims=True) if sizes is None else sizes

    # A domain's empty units have no holder. Leaving one out still reweights the rest.
    empty = sizes - np.bincount(strata, copies).astype(int)
    holder = np.repeat(np.arange(len(copies)), copies)
    stratum = np.append(strata[holder], np.repeat(np.arange(len(sizes)), empty))
    holder = np.append(holder, np.full(empty.sum(), -1))
    sets = np.arange(len(holder))
    if len(holder) > MOST_UNITS:
        keys = (sample.row_weights(), sample.y, sample.x_key(), sample.z[:, 0])
        sets = _merged(ranks_of_groups(keys, holders), strata, holder, stratum)

    count = n_codes(sets)
    deleted = np.bincount(sets * len(sizes) + stratum, minlength=count * len(sizes))
    deleted = deleted.reshape(count, len(sizes))
    # A lonely unit has no others to stand in for it, and is measured from zero.
    left = np.where(sizes > 1, 1 - deleted / sizes, 1.0)
    wanted = left * (deleted > 0) * structure.stratum_shares(len(sizes))
    scales = wanted.max(axis=1)
    order = np.argsort(sets, kind="stable")
    members = np.split(holder[order], np.bincount(sets).cumsum()[:-1])
    return Deletions(
        scales=scales,
        df=max(min(int((sizes - 1).sum()), count - 1), 1),
        units=len(holder),
        holders=holders,
        copies=copies,
        strata=strata,
        members=[some[some >= 0] for some in members],
        # A factor that all rows share would change no estimate.
        rises=1 / left if len(sizes) > 1 else np.ones_like(left),
        parts=np.sqrt(wanted / np.where(scales > 0, scales, 1.0)[:, None]),
    )


def _merged(ranks: Array, strata: Array, holder: Array, stratum: Array) -> Array:
    """Deal the units to MERGED_SETS at random, spreading each stratum over them.

    ``ranks`` and ``strata`` are the holders', and the last two arguments the units'.
    """
    of_stratum = np.full(n_codes(strata), len(ranks))
    np.minimum.at(of_stratum, strata, ranks)
    by_stratum = of_stratum[stratum]
    listed = np.lexsort((np.append(ranks, len(ranks))[holder], by_stratum))
    luck = np.empty(len(holder))
    luck[listed] = np.random.default_rng(0).random(len(holder))
    return np.argsort(np.lexsort((luck, by_stratum))) % MERGED_SETS


def stretch_count(periods: int, persistence: float) -> int:
    """Choose the number of stretches of time for a series' jackknife.

    It is 0.4 T^(2/3) + 1, after Lazarus, Lewis, Stock and Watson (2018), and at least
    4. Stretches of length L miss a share 2 rho / ((1 - rho^2) L) of the variance of an
    AR(1) mean. With rho the ``persistence``, they are made long enough to keep that
    below a sixth.
    """
    memory = 2 * persistence / (1 - persistence**2)
    count = min(0.4 * periods ** (2 / 3) + 1, periods / max(6 * memory, 1), MERGED_SETS)
    return min(max(round(count), 4), periods)
