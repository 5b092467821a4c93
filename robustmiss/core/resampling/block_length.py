"""The automatic block length.

The rule is that of Politis and White (2004), as corrected by Patton, Politis and
White (2009).
"""

import numpy as np

from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.sample import Array, Sample


def optimal_length(series: Array, stationary: bool) -> float:
    """Return the block length that best estimates the variance of a series' mean.

    It is (2 G^2 n / D)^(1/3), with G = sum_k |k| R_k and D = c (sum_k R_k)^2. R_k is
    the autocovariance at lag k, of either sign, times a flat-top window. c is 2 for the
    stationary bootstrap, and 4/3 for blocks of fixed length.
    """
    n = len(series)
    centred = series - series.mean()
    run = max(5, int(np.log10(n)))
    widest = int(np.ceil(np.sqrt(n))) + run
    lags = np.arange(min(widest + run, n - 1) + 1)
    cov = np.array([centred[lag:] @ centred[: n - lag] for lag in lags]) / n
    if cov[0] == 0 or len(lags) <= run:
        return 1.0
    # The window ends at twice the first lag of a run of insignificant correlations.
    insignificant = np.abs(cov / cov[0]) < 2 * np.sqrt(np.log10(n) / n)
    runs = np.lib.stride_tricks.sliding_window_view(insignificant, run).all(axis=1)
    window = min(2 * int(runs.argmax()), widest) if runs.any() else widest
    weighted = np.clip(2 * (1 - lags / window), 0, 1) * cov
    bias = 2 * lags @ weighted
    variance = 2 * weighted.sum() - cov[0]
    spread = (2 if stationary else 4 / 3) * variance**2
    length = (2 * bias**2 / max(spread, 1e-300) * n) ** (1 / 3)
    return float(np.clip(length, 1, np.ceil(min(3 * np.sqrt(n), n / 3))))


def block_length(
    predictor: Predictor,
    sample: Sample,
    z_weights: Array,
    stationary: bool,
    periods: Array | None = None,
) -> int:
    """Return the longest optimal block length of the series that drive the estimates.

    They are the optimistic score, its products with the fitted value and with each
    column of z, and the squared Mahalanobis length of z, each times its weight. In a
    panel they are summed over each of the ``periods``.
    """
    linear = predictor.linear
    fitted = linear.apply_to_x(sample.x, linear.w_o[:, None])[0, 0]
    mean = predictor.predict(sample, "optimistic")[0]
    error = predictor.loss.derivatives(sample.y, mean)[0]
    z = sample.z - linear.z_centre
    distance = predictor.region.distance(sample.z)[0]
    series = [values * sample.row_weights() for values in (error, error * fitted)]
    for values in (*(z.T * error), distance**2):
        series.append(z_weights * (values - np.average(values, weights=z_weights)))
    if periods is not None:
        series = [np.bincount(periods, values) for values in series]
    return int(np.ceil(max(optimal_length(s, stationary) for s in series)))
