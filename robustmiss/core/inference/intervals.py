"""Intervals from standard errors and from replicates.

They know nothing of how the replicates were drawn.
"""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from robustmiss.core.sample import Array
from robustmiss.exceptions import DataRemovedError
from robustmiss.options import IntervalMethod, number

# Results that do not keep their resamples keep their bounds at each of these levels.
ALPHAS = np.append([0.001, 0.002, 0.005], np.arange(1, 100) / 100)


def at_level(table: Array | None, usual: Array, alpha: float) -> Array:
    """Interpolate a ``table`` of bounds, with a row for each of ALPHAS, at ``alpha``.

    ``usual`` are the bounds at 0.05, which are all that an older file holds.
    """
    if alpha == 0.05:
        return usual
    if table is None:
        raise DataRemovedError(
            "A file before format version 5 holds this interval at alpha=0.05 only. "
            "Leave alpha out, or compute the results again."
        )
    number("alpha", alpha, ALPHAS[0], ALPHAS[-1], "[]")
    place = np.interp(ndtri(alpha), ndtri(ALPHAS), np.arange(len(ALPHAS)))
    below = min(int(place), len(ALPHAS) - 2)
    return table[below] + (place - below) * (table[below + 1] - table[below])


def critical_value(alpha: float, df: int | None) -> float:
    """Return the two-sided critical value of t, or of the normal if ``df`` is None."""
    return -float(ndtri(alpha / 2) if df is None else stdtrit(df, alpha / 2))


def pvalues(statistic: Array, df: int | None) -> Array:
    """Return two-sided p-values from t, or from the normal if ``df`` is None."""
    size = np.abs(statistic)
    return 2 * (ndtr(-size) if df is None else stdtr(df, -size))


def standard_errors(replicates: Array) -> Array:
    """Return each column's standard deviation over its finite values."""
    finite = (column[np.isfinite(column)] for column in replicates.T)
    return np.array([v.std(ddof=1) if len(v) > 1 else np.nan for v in finite])


def acceleration(jackknives: list[Array]) -> Array:
    """Return BCa's acceleration from the (groups, k) jackknife of each sample.

    It is sum U^3 / (6 (sum U^2)^1.5), over all samples. U is (G - 1) / G times the mean
    of a sample's G jackknife values minus each value.
    """
    second = np.zeros(jackknives[0].shape[1])
    third = np.zeros_like(second)
    for values in jackknives:
        finite = np.isfinite(values)
        values = np.where(finite, values, 0.0)
        count = np.maximum(finite.sum(axis=0), 1)
        scores = (values.sum(axis=0) / count - values) * finite * (count - 1) / count
        second += (scores**2).sum(axis=0)
        third += (scores**3).sum(axis=0)
    return third / np.where(second**1.5 > 0, 6 * second**1.5, np.inf)


def bounds(
    method: IntervalMethod,
    levels: Array,
    estimate: Array,
    replicates: Array,
    skew: Array,
) -> Array:
    """Return the (k, len(levels)) confidence bounds; ``skew`` is the acceleration.

    A statistic is bounded by the replicates in which it is defined, and is NaN if
    there are fewer than two or the estimate itself is undefined.
    """
    out = np.full((len(estimate), len(levels)), np.nan)
    todo = np.arange(len(estimate))
    if method == "percentile":
        whole = np.isfinite(replicates).all(axis=0) & np.isfinite(estimate)
        out[whole] = np.quantile(replicates.T[whole], levels, axis=1).T
        todo = todo[~whole]
    for j in todo:
        column = replicates[:, j]
        values = column[np.isfinite(column)]
        if len(values) < 2 or not np.isfinite(estimate[j]):
            continue
        if method == "normal":
            out[j] = estimate[j] + ndtri(levels) * values.std(ddof=1)
        elif method == "basic":
            out[j] = 2 * estimate[j] - np.quantile(values, 1 - levels)
        elif method == "bca":
            out[j] = np.quantile(
                values, _adjusted(levels, estimate[j], values, skew[j])
            )
        else:
            out[j] = np.quantile(values, levels)
    return out


def _adjusted(levels: Array, estimate: float, values: Array, skew: float) -> Array:
    """Return BCa's quantile levels, Phi(z0 + (z0 + z) / (1 - skew (z0 + z))).

    Phi(z) is the nominal level, and Phi(z0) the share of replicates below the estimate
    (Efron, 1987).
    """
    # Ties count half, so that a discrete statistic does not look biased.
    below = ((values < estimate).mean() + (values <= estimate).mean()) / 2
    least = 0.5 / len(values)
    bias = ndtri(np.clip(below, least, 1 - least))
    shifted = bias + ndtri(levels)
    return ndtr(bias + shifted / np.maximum(1 - skew * shifted, 1e-12))
