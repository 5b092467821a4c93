"""Covariances of the estimates: independent rows, clusters or a time series.

With s_i the influence values of row i, V = M / n^2, where the "meat" M is::

    HC0, HC1   sum_i s_i s_i'
    HC2, HC3   the same, with s_i divided by sqrt(1 - h_i) or 1 - h_i; h is leverage
    cluster    sum_g s_g s_g', with s_g the sum of s_i over cluster g
    HAC        sum_ij max(1 - |i - j| / (maxlags + 1), 0) s_i s_j'

The small-sample correction multiplies V by n / (n - k), with k the rank of x, or for G
clusters by G / (G - 1) * (n - 1) / (n - k).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robustmiss.core.inference.fast_sandwich import independent_products
from robustmiss.core.inference.influence import Influence
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array
from robustmiss.options import CovType

_FULL_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A covariance type and its options.

    ``groups`` holds codes from zero. With two-way clusters it is the way that has
    fewer clusters, and ``other_groups`` is the other.
    """

    kind: CovType = "HC1"
    correct: bool = True
    maxlags: int = 0
    groups: Array | None = None
    other_groups: Array | None = None
    use_t: bool = False

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that this covariance type assumes."""
        return RowStructure(self.groups, serial=self.kind == "HAC")

    def covariance(self, influence: Influence, whole: bool = True) -> Array:
        """Return V; NaN if there are no residual degrees of freedom.

        The small-sample corrections are those of statsmodels' OLS. With
        ``whole=False``, the covariances of w_o or w_c with other estimates may not be
        computed, and must not be read.
        """
        n = influence.sample.size
        basis = influence.basis
        df_resid = n - basis.x.rank - basis.centred
        if df_resid <= 0:
            return np.full((influence.width,) * 2, np.nan)
        if self.groups is not None:
            meat = self._by_clusters(influence, self.groups)
        elif self.kind in ("HC2", "HC3"):
            meat = _by_leverage(influence, 0.5 if self.kind == "HC2" else 1.0)
        elif self.has_fast_sum(influence):
            meat = independent_products(influence, whole)
        else:
            meat = _serial(influence, self.maxlags)
        if self.correct:
            # The oracle has fitted z's columns too.
            df = np.full(influence.width, float(df_resid))
            df[influence.oracle_columns] = max(df_resid - basis.z.rank, 1)
            scale = np.sqrt((n if self.groups is None else n - 1) / df)
            meat *= np.outer(scale, scale)
        return influence.add_gate_variance(meat / float(n) ** 2)

    def has_fast_sum(self, influence: Influence) -> bool:
        """Tell whether the faster sum in ``fast_sandwich`` applies."""
        plain = influence.adjustment is None and not influence.extended
        return self.kind in ("HC0", "HC1") and plain and influence.whitener is not None

    def _by_clusters(self, influence: Influence, groups: Array) -> Array:
        def one_way(codes: Array) -> Array:
            count = codes.max() + 1
            factor = count / (count - 1) if self.correct else 1
            return factor * _clustered(influence, codes)

        other = self.other_groups
        if other is None:
            return one_way(groups)
        # Pairs of rows that share both clusters would count twice (Cameron, Gelbach
        # and Miller, 2011).
        both = np.unique(groups * (other.max() + 1) + other, return_inverse=True)[1]
        return one_way(groups) + one_way(other) - one_way(both)


def fully_fitted(influence: Influence) -> Array:
    """Flag the rows of leverage 1, such as the only row of a category."""
    return influence.leverage[:, 0] > _FULL_LEVERAGE


def _by_leverage(influence: Influence, power: float) -> Array:
    """Sum products of values that are each divided by a power of 1 - leverage."""
    counts = influence.sample.counts
    meat = np.zeros((influence.width,) * 2)
    for span in blocks(len(influence.sample), influence.width):
        leverage = influence.leverage[span]
        # A row of leverage 1 has no residual to enlarge.
        scale = np.where(leverage > _FULL_LEVERAGE, 1.0, 1 - leverage) ** -power
        if counts is not None:
            scale *= np.sqrt(counts[span, None])
        values = influence(span) * scale[:, :1]
        values[:, influence.oracle_columns] *= scale[:, 1:] / scale[:, :1]
        meat += values.T @ values
    return meat


def _in_order(influence: Influence, repeat: bool) -> Iterator[Array]:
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


def _serial(influence: Influence, maxlags: int) -> Array:
    """Sum products of rows up to ``maxlags`` apart, with Bartlett weights.

    These keep the sum positive semi-definite (Newey and West, 1987).
    """
    meat = np.zeros((influence.width,) * 2)
    earlier = np.zeros((maxlags, influence.width))
    for values in _in_order(influence, repeat=maxlags > 0):
        meat += values.T @ values
        if maxlags:
            joined = np.vstack([earlier, values])
            lagged = np.zeros_like(values)
            for lag in range(1, maxlags + 1):
                lagged += (1 - lag / (maxlags + 1)) * joined[maxlags - lag : -lag]
            cross = values.T @ lagged
            meat += cross + cross.T
            earlier = joined[-maxlags:]
    return meat


def _clustered(influence: Influence, groups: Array) -> Array:
    """Sum products of cluster totals, holding one unfinished total at a time."""
    order = np.argsort(groups, kind="stable")
    meat = np.zeros((influence.width,) * 2)
    unfinished = np.zeros(influence.width)
    label = 0
    for span in blocks(len(order), influence.width):
        labels = np.append(label, groups[order[span]])
        values = np.vstack([unfinished, influence(order[span])])
        if influence.sample.counts is not None:
            values[1:] *= influence.sample.counts[order[span], None]
        totals = np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)))
        meat += totals[:-1].T @ totals[:-1]
        unfinished = totals[-1]
        label = labels[-1]
    return meat + np.outer(unfinished, unfinished)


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
