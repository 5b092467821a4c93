"""How well predicted risks of a binary outcome discriminate, and are calibrated."""

import numpy as np

from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.loss import BINOMIAL
from robustmiss.core.sample import Array

PARTS = ("all", "inlier", "tail")
MEASURES = ("observed", "predicted", "brier", "auc", "intercept", "slope")


def measure_risks(y: Array, errors: Array, tail: Array, row_weights: Array) -> Array:
    """Return the (m, PARTS, MEASURES) of m predictors, from their (m, n) errors.

    A measure is NaN where it is undefined, as the last three are without both outcomes.
    """
    out = np.full((len(errors), len(PARTS), len(MEASURES)), np.nan)
    for j, part in enumerate((np.ones_like(tail), ~tail, tail)):
        rows = part & (row_weights > 0)
        if rows.any():
            shares = row_weights[rows] / row_weights[rows].sum()
            out[:, j] = [_measures(y[rows], (y - e)[rows], shares) for e in errors]
    return out


def _measures(y: Array, risk: Array, shares: Array) -> list[float]:
    means = [float(shares @ values) for values in (y, risk, (y - risk) ** 2)]
    if np.ptp(y) == 0:
        return [*means, np.nan, np.nan, np.nan]
    return [*means, _auc(y, risk, shares), *_calibration(y, risk, shares)]


def _auc(y: Array, risk: Array, shares: Array) -> float:
    """Return the chance that an event has the higher risk; a tie counts as half."""
    # The risks come from y less an error, so equal ones can differ by rounding.
    rank = np.unique(np.round(risk, 14), return_inverse=True)[1]
    events, others = np.bincount(rank, shares * y), np.bincount(rank, shares * (1 - y))
    return float(events @ (others.cumsum() - others / 2) / events.sum() / others.sum())


def _calibration(y: Array, risk: Array, shares: Array) -> tuple[float, float]:
    """Return a in logit P(y) = a + logit(risk), and b in a + b logit(risk).

    They are 0 and 1 for calibrated risks (Cox, 1958). b is NaN if it is not finite.
    """
    eta, one = BINOMIAL.link(risk), np.ones(len(y))
    intercept = Glm(BINOMIAL, y, one[None], eta).fit(shares[None]).values[0, 0]
    centred = eta - shares @ eta
    spread = np.sqrt(shares @ centred**2)
    if spread < 1e-8:
        return intercept, np.nan
    line = Glm(BINOMIAL, y, np.array([one, centred / spread]), 0 * one).fit(
        shares[None]
    )
    return intercept, np.nan if line.drift.any() else line.values[0, 1] / spread
