"""What measuring the highest-scoring rows earns: in z's gain, and in net benefit."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.decomposition import unit_sums
from robustmiss.core.inference.intervals import ALPHAS, at_level
from robustmiss.core.inference.units import Units, margin
from robustmiss.core.sample import Array

SHARES = np.arange(21) / 20
FIFTH = 4  # the position of 0.2 in SHARES, at which the summary judges a ranking
# To bound the bootstrap's work, neighbouring scores are pooled into at most this many
# ranks, and independent units are pooled at random into at most this many.
_MOST_SCORES = 200
_MOST_UNITS = 500
_DRAWS = 1000
_FEW_UNITS = 9.5  # with under ten on one side, resamples make a proportion too sure

POLICIES = ("treat all", "measure none", "nearest threshold", "triage", "measure all")
TRIAGE = POLICIES.index("triage")
RIVALS = [POLICIES.index(name) for name in ("measure none", "nearest threshold")]


@dataclass(frozen=True, eq=False)
class GainCurve:
    """The share of the whole gain at each of SHARES; NaN if there is no gain to share.

    Attributes
    ----------
    earned, low, high : arrays
        The share that the highest-scoring rows earn, and its 95% interval.
    best : array
        The share that is earned by a ranking that knows z.
    whole : (3,) array
        The mean gain when every row is measured, and its 95% interval.
    by_level : (ALPHAS, 2, SHARES) array or None
        ``low`` and ``high`` at other levels; None in a file before version 5.
    """

    earned: Array
    low: Array
    high: Array
    best: Array
    whole: Array
    by_level: Array | None = None

    def bounds(self, alpha: float) -> Array:
        """Return the (2, SHARES) interval for ``earned`` at the level 1 - alpha."""
        return at_level(self.by_level, np.array([self.low, self.high]), alpha)

    @property
    def beats_random(self) -> bool:
        """Whether the interval at a fifth of the rows lies above a fifth."""
        return bool(self.whole[1] > 0 and self.low[FIFTH] > SHARES[FIFTH] + 1e-9)


def earned_draws(
    scores: Array, gains: Array, row_weights: Array, units: Array
) -> Array:
    """Return the mean gain per row when each of SHARES of the rows is measured.

    The first row of the result is for the data, and the others for Bayesian resamples.
    Rows with one score are measured in random order. The same ``units`` get the same
    resamples, so that two rankings can be compared in pairs.
    """
    rank = np.unique(-scores, return_inverse=True)[1]
    rank = rank * min(rank.max() + 1, _MOST_SCORES) // (rank.max() + 1)
    rng = np.random.default_rng(0)
    units = np.unique(units, return_inverse=True)[1]
    units = rng.permutation(units.max() + 1)[units] % _MOST_UNITS
    shape = (units.max() + 1, rank.max() + 2)
    draws = np.vstack([np.ones(shape[0]), rng.standard_exponential((_DRAWS, shape[0]))])
    cell = units * shape[1] + rank + 1
    mass, gained = (
        (draws @ np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)).cumsum(
            1
        )
        for values in (row_weights, row_weights * gains)
    )
    pairs = zip(mass / mass[:, -1:], gained / mass[:, -1:], strict=True)
    return np.array([np.interp(SHARES, *pair) for pair in pairs])


def trace(
    scores: Array,
    gains: Array,
    expected: Array,
    row_weights: Array,
    units: Array,
    unseen: float = 0.0,
) -> GainCurve:
    """Return the curve of ``scores``. Ranking by ``expected`` gives its ``best``.

    If a ranking finds all of three changed decisions, so does every resample. So a
    bound that rests on few changes allows for one more, of the size ``unseen``, that
    counts against it. For independent rows that is Clopper and Pearson's exact bound.
    """
    found = earned_draws(scores, gains, row_weights, units)
    total, few = found[:, -1], _FEW_UNITS * unseen
    extra = unseen * np.append(0, np.random.default_rng(1).standard_exponential(_DRAWS))
    most = (total + extra) / (1 + extra) if total[0] < few else total
    whole = np.array(
        [total[0], np.quantile(total[1:], 0.025), np.quantile(most[1:], 0.975)]
    )
    if np.ptp(units) == 0:  # resamples of a single unit do not vary
        whole[1:] = np.nan
    if whole[0] <= 0:
        undefined = np.full(len(SHARES), np.nan)
        by_level = np.tile(undefined, (len(ALPHAS), 2, 1))
        return GainCurve(undefined, undefined, undefined, undefined, whole, by_level)
    found, extra = found[total > 0], extra[total > 0, None]
    missed = extra * ((whole[0] - found[0] < few) & (SHARES < 1))
    caught = extra * ((found[0] < few) & (SHARES > 0))
    lower = found / (found[:, -1:] + missed)
    upper = (found + caught) / (found[:, -1:] + caught)
    by_level = np.stack(
        [np.quantile(lower, ALPHAS / 2, 0), np.quantile(upper, 1 - ALPHAS / 2, 0)], 1
    )
    if np.isnan(whole[1]):
        by_level[:] = np.nan
    low, high = by_level[ALPHAS == 0.05][0]
    best = earned_draws(expected, gains, row_weights, 0 * units)[0] / whole[0]
    return GainCurve(found[0] / whole[0], low, high, best, whole, by_level)


def typical_change(
    changed: Array, row_weights: Array, counts: Array | float, units: Array
) -> float:
    """Return the share of all weight in a typical unit's changed decisions.

    It is at least that of a typical row. ``counts`` are as in ``Decisions``.
    """
    shares = row_weights / row_weights.sum()
    by_unit = unit_sums(shares * changed, units)
    of_unit = by_unit @ by_unit / (by_unit.sum() or 1.0)
    return max(float(of_unit), _typical_row(shares, counts))


def _typical_row(shares: Array, counts: Array | float) -> float:
    """Return a typical observation's share of the weight; 1 / n if all are equal."""
    return float(shares @ (shares / counts))


def top_share(scores: Array, row_weights: Array, share: float) -> Array:
    """Return each row's chance of being in the top ``share`` of the weight.

    It is 0 or 1, except for the rows that tie at the edge, which share what is left.
    """
    rank = np.unique(-scores, return_inverse=True)[1]
    mass = np.bincount(rank, row_weights) / row_weights.sum()
    left = share - (mass.cumsum() - mass)
    return np.clip(left / np.maximum(mass, 1e-300), 0, 1)[rank]


@dataclass(frozen=True, eq=False)
class NetBenefit:
    """How good the decisions of each of POLICIES are, at one threshold.

    Attributes
    ----------
    value, error, sensitivity, specificity, measured : (POLICIES,) arrays
        The net benefit and its standard error, the shares of events that are treated
        and of others that are not, and the share of rows whose z is measured.
    lead_error : (RIVALS,) array
        The paired standard errors of the triage's net benefit less each rival's.
    df : float
        The degrees of freedom of the errors.
    """

    value: Array
    error: Array
    sensitivity: Array
    specificity: Array
    measured: Array
    lead_error: Array
    df: float

    def bounds(self, alpha: float) -> Array:
        """Return the (2, POLICIES) intervals for the net benefits."""
        return self.value + np.outer([-1, 1], margin(self.error, self.df, alpha))

    def leads(self, alpha: float) -> Array:
        """Return the triage's lead over each of RIVALS, and its bounds: (RIVALS, 3)."""
        lead = self.value[TRIAGE] - self.value[RIVALS]
        half = margin(self.lead_error, self.df, alpha)
        return np.column_stack([lead, lead - half, lead + half])


@dataclass(frozen=True, eq=False)
class Decisions:
    """Rows with an outcome of 0 or 1, their risks, and which of them get measured.

    Attributes
    ----------
    y, before, after : (n,) arrays
        The outcome, and its risk by the optimistic predictor and by the oracle.
    nearest, chosen : (n,) arrays
        Each row's chance of being measured under "nearest threshold" and "triage".
    row_weights, counts : (n,) arrays
        Each row's weight, and how many observations it stands for.
    units : Units
    """

    y: Array
    before: Array
    after: Array
    nearest: Array
    chosen: Array
    row_weights: Array
    counts: Array
    units: Units

    def net_benefit(self, threshold: float) -> NetBenefit:
        """Measure each policy, if a row is treated when its risk exceeds ``threshold``.

        With t the threshold, the net benefit is the share of true positives less
        t / (1 - t) times that of false positives (Vickers and Elkin, 2006).
        """
        y, shares = self.y, self.row_weights / self.row_weights.sum()
        none, every = np.zeros(len(y)), np.ones(len(y))
        measured = np.array([none, none, self.nearest, self.chosen, every])
        treated = measured * (self.after > threshold)
        treated += (1 - measured) * (self.before > threshold)
        treated[POLICIES.index("treat all")] = 1
        odds = threshold / (1 - threshold)
        benefits = treated * (y - (1 - y) * odds)
        value = benefits @ shares
        terms = (benefits - value[:, None]) * shares

        # Two policies may differ in a handful of rows, which can all favour one by
        # luck. So the variance of a lead gets that of two more such rows of typical
        # weight, an event and another.
        typical = _typical_row(shares, self.counts)
        paired = self.units.errors(terms[TRIAGE] - terms[RIVALS])
        events, others = shares * y, shares * (1 - y)
        return NetBenefit(
            value=value,
            error=self.units.errors(terms),
            sensitivity=treated @ events / (events.sum() or np.nan),
            specificity=(1 - treated) @ others / (others.sum() or np.nan),
            measured=measured @ shares,
            lead_error=np.sqrt(paired**2 + (1 + odds**2) * typical**2),
            df=self.units.df(),
        )
