"""How far a series of influence values depends on its past."""

import numpy as np

from robustmiss.core.sample import Array

_MOST = 0.99


def persistence(series: Array, entities: Array | None = None) -> float:
    """Return the largest lag-one autocorrelation of (T, k) series of mean zero.

    With ``entities``, only neighbours of one entity count. It is at least 0.
    """
    products = series[1:] * series[:-1]
    if entities is not None:
        products = products[entities[1:] == entities[:-1]]
    squares = (series**2).mean(axis=0)
    varying = squares > 0
    found = products.sum(axis=0)[varying] / max(len(products), 1) / squares[varying]
    return float(min(found.max(initial=0), _MOST))


def with_mean(totals: Array, x: Array) -> Array:
    """Add to the (T, d) influence on w_o that on the prediction at the mean of x.

    That is the residual itself. Noisy columns of x hide its persistence from the
    lag-one autocorrelation of each coefficient, though it inflates their variance.
    """
    return np.column_stack([totals, totals @ x.mean(axis=0)[: totals.shape[1]]])


def share_within_lags(rho: float, maxlags: int, periods: int) -> float:
    """Return the share of an AR(1) mean's variance that Bartlett's weights find."""
    lags = np.arange(1, periods)
    correlations = rho**lags * (1 - lags / periods)
    weights = np.maximum(1 - lags / (maxlags + 1), 0)
    return float((1 + 2 * weights @ correlations) / (1 + 2 * correlations.sum()))
