"""The size beyond which an error is an outlier among its rows."""

import numpy as np

from robustmiss.core.sample import Array

_FEWEST_ROWS = 8
_MOST_OUTLIERS, _ROWS_PER_OUTLIER = 3, 20
_USUAL_ERRORS = 8
_SHARE_OF_SQUARES = 0.25


def outlier_limit(squares: Array) -> float:
    """Return the limit for some squared errors; infinite if they are too few to tell.

    The largest one to three are set aside, so that they cannot hide each other. An
    outlier is over 8 times the root mean square of the rest, and its square is over a
    quarter of their sum. So the limit grows with the rows: among enough of them, the
    large errors of a skewed outcome are ordinary, and must count in full.
    """
    if len(squares) < _FEWEST_ROWS:
        return np.inf
    aside = min(1 + len(squares) // _ROWS_PER_OUTLIER, _MOST_OUTLIERS)
    rest = np.sort(squares)[:-aside]
    return float(max(_USUAL_ERRORS**2 * rest.mean(), _SHARE_OF_SQUARES * rest.sum()))
