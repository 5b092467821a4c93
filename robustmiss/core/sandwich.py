"""Covariances of the estimates: independent rows, clusters or a time series."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.influence import Influence
from robustmiss.core.rows import Array, blocks

COV_TYPES = ("HC0", "HC1", "cluster", "HAC")


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A covariance type and its options; ``groups`` holds codes from zero."""

    kind: str = "HC1"
    correct: bool = True
    maxlags: int = 0
    groups: Array | None = None

    def covariance(self, influence: Influence) -> Array:
        """Return the covariance of the mean influence; NaN if x leaves no residual.

        The small-sample corrections are those of statsmodels' OLS.
        """
        n, basis = len(influence.sample), influence.basis
        df_resid = n - basis.x.rank - basis.centred
        if df_resid <= 0:
            return np.full((influence.width,) * 2, np.nan)
        if self.groups is None:
            meat, correction = _serial(influence, self.maxlags), n / df_resid
        else:
            meat, clusters = _clustered(influence, self.groups), self.groups.max() + 1
            correction = clusters / (clusters - 1) * (n - 1) / df_resid
        return influence.complete(meat * (correction if self.correct else 1) / n**2)


def _serial(influence: Influence, maxlags: int) -> Array:
    """Sum products of rows up to ``maxlags`` apart, with Bartlett weights."""
    meat = np.zeros((influence.width,) * 2)
    earlier = np.zeros((maxlags, influence.width))
    for rows in blocks(len(influence.sample), influence.width):
        values = influence(rows)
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
    unfinished, label = np.zeros(influence.width), 0
    for span in blocks(len(order), influence.width):
        labels = np.append(label, groups[order[span]])
        values = np.vstack([unfinished, influence(order[span])])
        totals = np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)))
        meat += totals[:-1].T @ totals[:-1]
        unfinished, label = totals[-1], labels[-1]
    return meat + np.outer(unfinished, unfinished)


def wald(effect: Array, cov: Array) -> tuple[float, int]:
    """Return the Wald statistic and its degrees of freedom, whatever the units."""
    if not (np.isfinite(cov).all() and np.isfinite(effect).all()):
        return np.nan, len(effect)
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    keep = values > 1e-11
    scores = (effect / scale) @ vectors[:, keep]
    statistic = float((scores**2 / values[keep]).sum()) if keep.any() else np.nan
    return statistic, int(keep.sum())
