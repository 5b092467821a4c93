"""Covariances of the estimates: for independent rows, clusters, surveys and panels.

With s_i the influence values of row i, V = M / n^2, where the "meat" M is::

    HC0, HC1      sum_i s_i s_i'
    HC2, HC3      the same, with s_i over sqrt(1 - h_i) or 1 - h_i; h is leverage
    cluster       sum_g s_g s_g', with s_g the sum of s_i over cluster g
    stratified    sum_h n_h / (n_h - 1) sum_g (s_g - m_h)(s_g - m_h)', with m_h the
                  mean of s_g over the n_h sampling units of stratum h
    HAC           sum_ij max(1 - |i - j| / (maxlags + 1), 0) s_i s_j'
    hac-panel     the same within each entity, summed over the entities
    hac-groupsum  the same for the sums of s_i over each period (Driscoll and Kraay)

The small-sample correction multiplies V by n / (n - k), with k the rank of x, or for G
clusters by G / (G - 1) * (n - 1) / (n - k).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from robustmiss.core.estimation.absorption import within_rank
from robustmiss.core.inference.definiteness import make_semidefinite
from robustmiss.core.inference.fast_sandwich import cluster_totals, independent_products
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.row_structure import RowStructure, n_codes, strata_of_groups
from robustmiss.core.sample import Array
from robustmiss.options import CovType

_FULL_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A covariance type and its options.

    Attributes
    ----------
    kind : str
    correct, by_clusters : bool
        Whether to make a small-sample correction, and whether the one for clusters.
    maxlags : int
    groups, other_groups : (n,) arrays of int, or None
        Codes of the clusters; for "hac-panel" of the entities, and for "hac-groupsum"
        of the periods. Two-way clusters have both, the way with fewer first.
    use_t : bool
    strata, stratum_sizes, variance_shares : arrays or None
        As in ``RowStructure``.
    blocks : int or None
        For "jackknife", the number of stretches of time, or 0 to choose it.
    column : str or None
        The column that ``cov_kwds`` took ``groups`` from, which new rows may have too.
    """

    kind: CovType = "HC1"
    correct: bool = True
    maxlags: int = 0
    groups: Array | None = None
    other_groups: Array | None = None
    use_t: bool = False
    by_clusters: bool = False
    strata: Array | None = None
    stratum_sizes: Array | None = None
    variance_shares: Array | None = None
    blocks: int | None = None
    column: str | None = None

    @property
    def by_refits(self) -> bool:
        """Whether the errors come from refits, and no sandwich is computed."""
        return self.kind in ("jackknife", "replicate")

    @property
    def in_time(self) -> bool:
        """Whether all rows of a period, and of nearby periods, may be dependent."""
        return self.kind in ("HAC", "hac-groupsum") or self.blocks is not None

    @property
    def clusterings(self) -> list[Array]:
        """The codes of the units whose totals are taken; none if the units are rows."""
        codes = [] if self.kind == "hac-panel" else [self.groups, self.other_groups]
        return [each for each in codes if each is not None]

    def structure(self, stated: RowStructure) -> RowStructure:
        """Return the ``stated`` design, with the dependence that the errors assume."""
        groups = self.groups if self.kind in ("cluster", "jackknife") else None
        return stated.with_errors(groups, self.in_time)

    def covariance(
        self, influence: InfluenceValues, whole: bool = True, meat: Array | None = None
    ) -> tuple[Array, list[str] | None]:
        """Return V, and what ``make_semidefinite`` changed in it.

        V is NaN if there are no residual degrees of freedom. The small-sample
        corrections are those of statsmodels' OLS. With ``whole=False``, the covariances
        of w_o or w_c with other estimates may not be computed, and must not be read.
        Pass ``meat`` if it has been summed over parts of the rows.
        """
        n = influence.size
        basis = influence.basis
        df_resid = n - basis.x.rank - basis.centred
        if (absorbed := influence.sample.absorbed) is not None:
            df_resid = n - within_rank(basis, influence.sample.unlisted)
            # Effects that are nested in the clusters cost them no degree of freedom.
            if all(RowStructure(way).splits(absorbed) for way in self.clusterings):
                df_resid -= int(np.count_nonzero(np.bincount(absorbed)))
        if df_resid <= 0:
            return np.full((influence.width,) * 2, np.nan), None
        meat = self.meat(influence, whole) if meat is None else meat
        if self.correct:
            # The oracle has fitted z's columns too.
            df = np.full(influence.width, float(df_resid))
            df[influence.oracle_columns] = max(df_resid - basis.z.rank, 1)
            scale = np.sqrt((n - 1 if self.by_clusters else n) / df)
            meat *= np.outer(scale, scale)
        cov = influence.add_gate_variance(meat / float(n) ** 2)
        if self.other_groups is None:
            return cov, None  # a sum of squares
        return make_semidefinite(cov, influence.blocks)

    def has_fast_sum(self, influence: InfluenceValues) -> TypeGuard[Influence]:
        """Tell whether ``fast_sandwich.independent_products`` applies."""
        return self.kind in ("HC0", "HC1") and _factorises(influence)

    def meat(self, influence: InfluenceValues, whole: bool) -> Array:
        """Return M, with only the correction G / (G - 1) for clusters."""
        groups, other = self.groups, self.other_groups
        if self.strata is not None and self.stratum_sizes is not None:
            return _stratified(
                influence, groups, self.strata, self.stratum_sizes, self.variance_shares
            )
        if groups is not None and other is not None:
            # Pairs of rows that share both clusters would count twice (Cameron, Gelbach
            # and Miller, 2011).
            both = np.unique(groups * n_codes(other) + other, return_inverse=True)[1]
            ways = [self._one_way(influence, codes) for codes in (groups, other, both)]
            return ways[0] + ways[1] - ways[2]
        if groups is not None:
            return self._one_way(influence, groups)
        if self.kind in ("HC2", "HC3"):
            return _by_leverage(influence, 0.5 if self.kind == "HC2" else 1.0)
        if self.has_fast_sum(influence):
            return independent_products(influence, whole)
        return _serial(_in_order(influence, repeat=self.maxlags > 0), self.maxlags)

    def _one_way(self, influence: InfluenceValues, groups: Array) -> Array:
        """Return the meat for one set of clusters, entities or periods."""
        if self.kind == "hac-panel":
            order = np.argsort(groups, kind="stable")
            parts = (
                influence(order[span]) for span in blocks(len(order), influence.width)
            )
            meat = _serial(parts, self.maxlags, groups[order])
        else:
            meat = _serial(group_totals(influence, groups), self.maxlags)
        sizes = self.stratum_sizes
        return meat * self.cluster_factor(
            n_codes(groups) if sizes is None else sizes[0]
        )

    def cluster_factor(self, count: int) -> float:
        """Return G / (G - 1) for G clusters, or 1 if that correction is not made."""
        return count / (count - 1) if self.correct and self.by_clusters else 1.0


def _factorises(influence: InfluenceValues) -> TypeGuard[Influence]:
    """Tell whether the fast sums of ``fast_sandwich`` apply.

    They need each influence value to be a row of x times a few numbers, as for least
    squares on rows that all have z.
    """
    if not isinstance(influence, Influence):
        return False
    plain = influence.adjustment is None and not influence.extended
    return plain and influence.whitener is not None


def leverages(influence: InfluenceValues) -> Array:
    """Return each row's leverage in the regression on x."""
    spans = blocks(len(influence.sample), influence.width)
    return np.hstack([influence.leverages(span)[:, 0] for span in spans])


def fully_fitted(influence: InfluenceValues) -> Array:
    """Flag the rows of leverage 1, such as the only row of a category."""
    return leverages(influence) > _FULL_LEVERAGE


def totals_of_w_o(influence: InfluenceValues, groups: Array) -> Array:
    """Return the (groups, d) total influence of each group of rows on w_o."""
    to_w_o = influence.params_jacobian()
    to_w_o = to_w_o[: len(influence.basis.constant) - influence.sample.unlisted]
    return np.vstack([totals @ to_w_o.T for totals in group_totals(influence, groups)])


def _by_leverage(influence: InfluenceValues, power: float) -> Array:
    """Sum products of values that are each divided by a power of 1 - leverage."""
    counts = influence.sample.counts
    meat = np.zeros((influence.width,) * 2)
    for span in blocks(len(influence.sample), influence.width):
        leverage = influence.leverages(span)
        # A row of leverage 1 has no residual to enlarge.
        scale = np.where(leverage > _FULL_LEVERAGE, 1.0, 1 - leverage) ** -power
        if counts is not None:
            scale *= np.sqrt(counts[span, None])
        values = influence(span) * scale
        meat += values.T @ values
    return meat


def _in_order(influence: InfluenceValues, repeat: bool) -> Iterator[Array]:
    """Yield blocks of influence values, in the order of the rows.

    A row of frequency weight k is repeated k times, or else multiplied by sqrt(k).
    """
    sample = influence.sample
    if sample.counts is not None and repeat:
        ends = sample.counts.cumsum()
        for span in blocks(sample.size, influence.width):
            places = np.arange(span.start, span.stop)
            yield influence(np.searchsorted(ends, places, side="right"))
        return
    for span in blocks(len(sample), influence.width):
        values = influence(span)
        if sample.counts is not None:
            values *= np.sqrt(sample.counts[span, None])
        yield values


def _serial(
    parts: Iterable[Array], maxlags: int, entities: Array | None = None
) -> Array:
    """Sum products of rows up to ``maxlags`` apart, if they are of one entity.

    The rows come in blocks. Bartlett's weights keep the sum positive semi-definite
    (Newey and West, 1987).
    """
    meat: Any = 0.0
    earlier, start = None, maxlags
    entity = None if entities is None else np.append(np.full(maxlags, -1), entities)
    for values in parts:
        meat += values.T @ values
        if not maxlags:
            continue
        if earlier is None:
            earlier = np.zeros((maxlags, values.shape[1]))
        joined = np.vstack([earlier, values])
        lagged = np.zeros_like(values)
        rows = start + np.arange(len(values))
        for lag in range(1, maxlags + 1):
            weight: Any = 1 - lag / (maxlags + 1)
            if entity is not None:
                weight *= (entity[rows] == entity[rows - lag])[:, None]
            lagged += weight * joined[maxlags - lag : -lag]
        cross = values.T @ lagged
        meat += cross + cross.T
        earlier, start = joined[-maxlags:], start + len(values)
    return meat


def group_totals(influence: InfluenceValues, groups: Array) -> Iterator[Array]:
    """Yield blocks of the clusters' total influence values, in the clusters' order."""
    # The fast sum holds all totals at once, so they must be far fewer than the rows.
    if _factorises(influence) and 4 * n_codes(groups) <= len(groups):
        yield from cluster_totals(influence, groups)
        return
    order = np.argsort(groups, kind="stable")
    unfinished = np.zeros(influence.width)
    label = 0
    for span in blocks(len(order), influence.width):
        labels = np.append(label, groups[order[span]])
        values = np.vstack([unfinished, influence(order[span])])
        if influence.sample.counts is not None:
            values[1:] *= influence.sample.counts[order[span], None]
        totals = np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)))
        yield totals[:-1]
        unfinished, label = totals[-1], labels[-1]
    yield unfinished[None]


def _stratified(
    influence: InfluenceValues,
    groups: Array | None,
    strata: Array,
    sizes: Array,
    shares: Array | None,
) -> Array:
    """Return sum_h n_h / (n_h - 1) (sum_g s_g s_g' - S_h S_h' / n_h).

    S_h is the total of stratum h. In this form, a sampling unit with no row in use
    counts through n_h alone. Each stratum's term is multiplied by its one of
    ``shares``, and that of a stratum with one unit is s_g s_g'.
    """
    units, of_unit = _in_order(influence, repeat=False), strata
    if groups is not None:
        units, of_unit = (
            group_totals(influence, groups),
            strata_of_groups(groups, strata),
        )
    factors = (1.0 if shares is None else shares) / np.maximum(sizes - 1, 1)
    within = _weighted_products(units, (sizes * factors)[of_unit])
    return within - _weighted_products(
        group_totals(influence, strata), factors * (sizes > 1)
    )


def _weighted_products(parts: Iterable[Array], weights: Array) -> Array:
    """Return sum_i weights_i s_i s_i', for rows s_i that come in blocks."""
    meat: Any = 0.0
    start = 0
    for values in parts:
        meat += (values.T * weights[start : start + len(values)]) @ values
        start += len(values)
    return meat
