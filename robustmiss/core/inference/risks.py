"""How well predicted risks of a binary outcome discriminate, and are calibrated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.inference.units import Units, margin
from robustmiss.core.loss import BINOMIAL
from robustmiss.core.sample import Array, Sample

PARTS = ("all", "inlier", "tail")
MEASURES = ("observed", "predicted", "brier", "auc", "intercept", "slope")
WITH_INTERVALS = ("auc", "brier", "slope")
# The number of rows, the degrees of freedom, and the standard errors of three measures.
PRECISION = ("n", "df", *WITH_INTERVALS)
_ORACLE = BINOMIAL.predictors.index("oracle")


@dataclass(frozen=True, eq=False)
class RiskRows:
    """Outcomes of 0 or 1, and the risks that m predictors gave them.

    Attributes
    ----------
    y, tail : (n,) arrays
    errors : (m, n) array
        The outcome less each risk. If there is a third predictor, it is the oracle.
    row_weights, z_weights : (n,) arrays
        The weights in measures that need no z, and in those that do. The second are 0
        in rows without z.
    counts : (n,) array
        How many observations each row stands for.
    """

    y: Array
    tail: Array
    errors: Array
    row_weights: Array
    z_weights: Array
    counts: Array

    @classmethod
    def of(
        cls, found: tuple[Array, Array], sample: Sample, z_weights: Array
    ) -> "RiskRows":
        """Build it from a single fit's ``Predictor.errors`` on a sample."""
        errors, tail = found
        counts = np.ones(len(sample)) if sample.counts is None else sample.counts
        return cls(
            sample.y, tail[0], errors[:, 0], sample.row_weights(), z_weights, counts
        )

    def weights(self, predictor: int, part: str) -> Array:
        """Return the rows' weights in one of PARTS. The oracle and the tail need z."""
        if part == "all":
            return self.z_weights if predictor == _ORACLE else self.row_weights
        return self.z_weights * (self.tail == (part == "tail"))

    def measure(self, units: Units | None = None) -> tuple[Array, Array]:
        """Return the (m, PARTS, MEASURES) and their (m, PARTS, PRECISION).

        A measure is NaN where it is undefined, as the last three are without both
        outcomes. The standard errors need ``units``, and hold the risks fixed.
        """
        shape = (len(self.errors), len(PARTS))
        measures = np.full((*shape, len(MEASURES)), np.nan)
        precision = np.full((*shape, len(PRECISION)), np.nan)
        for i, j in np.ndindex(shape):
            weights = self.weights(i, PARTS[j])
            rows = np.flatnonzero(weights > 0)
            precision[i, j, 0] = self.counts[rows].sum()
            if not len(rows):
                continue
            y, shares = self.y[rows], weights[rows] / weights[rows].sum()
            risk = y - self.errors[i, rows]
            measures[i, j], terms = _measures(y, risk, shares, units is not None)
            if units is not None:
                precision[i, j, 1:] = _precision(y, terms, units.take(rows))
        return measures, precision


def risk_intervals(measures: Array, precision: Array, alpha: float) -> Array:
    """Return the (m, PARTS, WITH_INTERVALS, 2) bounds at the level 1 - alpha.

    The AUC and the Brier score lie in [0, 1], and are skewed near its ends, so their
    intervals are symmetric on the logit scale.
    """
    values = measures[..., [MEASURES.index(name) for name in WITH_INTERVALS], None]
    half = margin(precision[..., 2:], precision[..., 1:2], alpha)[..., None] * [-1, 1]
    bounds = values + half
    share = np.clip(values[:, :, :2], 1e-12, 1 - 1e-12)
    bounds[:, :, :2] = expit(logit(share) + half[:, :, :2] / (share * (1 - share)))
    return bounds


def _precision(y: Array, terms: Array, units: Units) -> list[float]:
    """Return the degrees of freedom, and the standard errors of WITH_INTERVALS."""
    errors = units.errors(terms)
    # One unit cannot show how an outcome's risks vary from unit to unit.
    if min(units.count(y == 0), units.count(y == 1)) < 2:
        errors[[0, 2]] = np.nan
    # An error of zero, as that of an AUC of 1, says only that the rows are too few.
    return [units.df(), *np.where(errors > 1e-12, errors, np.nan)]


def _measures(
    y: Array, risk: Array, shares: Array, linearise: bool
) -> tuple[list[float], Array]:
    """Return the MEASURES, and the rows' terms in the errors of WITH_INTERVALS.

    The terms are NaN unless ``linearise``, which saves a summary their cost.
    """
    squares = (y - risk) ** 2
    means = [float(shares @ values) for values in (y, risk, squares)]
    terms = np.full((len(WITH_INTERVALS), len(y) * linearise), np.nan)
    if linearise:
        terms[1] = shares * (squares - means[2])
    if np.ptp(y) == 0:
        return [*means, np.nan, np.nan, np.nan], terms
    # The risks come from y less an error, so equal ones can differ by rounding.
    rank = np.unique(np.round(risk, 14), return_inverse=True)[1]
    events, others = np.bincount(rank, shares * y), np.bincount(rank, shares * (1 - y))
    # The AUC is the chance that an event has the higher risk. A tie counts as half.
    others_below = (others.cumsum() - others / 2) / others.sum()
    auc = float(events @ others_below / events.sum())
    eta = BINOMIAL.link(risk)
    intercept, slope, fitted = _calibration(y, eta, shares)
    if linearise:
        # These are the placement values of DeLong, DeLong and Clarke-Pearson (1988).
        events_above = 1 - (events.cumsum() - events / 2) / events.sum()
        of_events = (others_below[rank] - auc) / events.sum()
        of_others = (events_above[rank] - auc) / others.sum()
        terms[0] = shares * np.where(y == 1, of_events, of_others)
    if linearise and np.isfinite(slope):
        information = shares * BINOMIAL.slope(BINOMIAL.mean(fitted))
        centred = eta - information @ eta / information.sum()
        residuals = y - BINOMIAL.mean(fitted)
        terms[2] = shares * residuals * centred / (information @ centred**2)
    return [*means, auc, intercept, slope], terms


def _calibration(y: Array, eta: Array, shares: Array) -> tuple[float, float, Array]:
    """Return a in logit P(y) = a + eta, b in a + b eta, and the second fit's logits.

    With eta the logit of calibrated risks, a is 0 and b is 1 (Cox, 1958). b is NaN if
    it is not finite.
    """
    one = np.ones(len(y))
    intercept = Glm(BINOMIAL, y, one[None], eta).fit(shares[None]).values[0, 0]
    centred = eta - shares @ eta
    spread = np.sqrt(shares @ centred**2)
    if spread < 1e-8:
        return intercept, np.nan, eta
    design = np.array([one, centred / spread])
    line = Glm(BINOMIAL, y, design, 0 * one).fit(shares[None])
    slope = np.nan if line.drift.any() else line.values[0, 1] / spread
    return intercept, slope, line.values[0] @ design
