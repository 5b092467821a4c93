"""The logistic gate: its degenerate cases, and Firth's penalty under separation.

The gate is a logit of the tail labels t on delta. It maximises the weighted
log-likelihood L = sum w (t log p + (1 - t) log(1 - p)). When delta separates the
labels, L has no maximum, so L + log det(information) / 2 is maximised (Firth, 1993;
Heinze and Schemper, 2002).
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import expit

from robustmiss.core.estimation import gate_newton
from robustmiss.core.sample import Array, Batch

_TIE = 1e-9  # values of delta this close differ by rounding alone
_GUARDED_STEPS = 300
_MANY_ROWS = 2**17  # beyond this, a fit to every _THINNING-th row gives the start
_THINNING = 17


class GateStatus(IntEnum):
    """How a gate was found. Saved files hold these numbers."""

    FITTED = 0
    NO_TAIL = 1
    ALL_TAIL = 2
    SEPARATED = 3
    FLAT = 4
    UNCONVERGED = 5


@dataclass(frozen=True, eq=False)
class Gate(Batch):
    """Gates ``p = expit(coef[0] + coef[1] * delta)``, with a GateStatus for each."""

    coef: Array
    status: Array

    def probability(self, delta: Array) -> Array:
        """Return p for (B, n) distances."""
        return gate_newton.probability(self.coef, delta, np.empty_like(delta))

    @property
    def params(self) -> Array:
        """(kappa, delta0) = (-slope, -intercept / slope), as (B, 2); NaN if flat."""
        intercept, slope = self.coef.T
        slope = np.where(slope == 0, np.nan, slope)
        return np.column_stack([-slope, -intercept / slope])


def fit_gate(
    delta: Array, tail: Array, row_weights: Array, start: Array | None = None
) -> tuple[Gate, Array]:
    """Fit tail labels on distances, all of shape (B, n), with frequency weights.

    ``start`` is a guess at the coefficients. It saves steps, and does not change
    the answer. Return the gates and their (B, n) fitted probabilities.
    """
    if start is None and len(delta) == 1 and delta.size > _MANY_ROWS:
        some = np.s_[:, ::_THINNING]
        start = fit_gate(delta[some], tail[some], row_weights[some])[0].coef[0]
    if start is not None and np.isfinite(start).all() and start[1] != 0:
        coef, done, p = gate_newton.from_guess(delta, tail, row_weights, start)
        status = np.full(len(delta), GateStatus.FITTED, np.int8)
        if not done.all():
            rest = ~done
            gate, p[rest] = _from_scratch(delta[rest], tail[rest], row_weights[rest])
            coef[rest], status[rest] = gate.coef, gate.status
        return Gate(coef, status), p
    return _from_scratch(delta, tail, row_weights)


def _from_scratch(delta: Array, tail: Array, row_weights: Array) -> tuple[Gate, Array]:
    """Start at the constant gate, and take guarded steps where full ones fail."""
    status = _classify(delta, tail, row_weights)
    regular = status == GateStatus.FITTED
    total = np.maximum(row_weights.sum(axis=1), 1e-300)
    share = np.clip((row_weights * tail).sum(axis=1) / total, 0, 1)
    share[status == GateStatus.ALL_TAIL] = 1.0
    coef = np.zeros((len(delta), 2))
    with np.errstate(divide="ignore"):
        coef[:, 0] = np.log(share) - np.log1p(-share)
    done = np.zeros(len(delta), bool)
    if regular.any():
        which = slice(None) if regular.all() else regular
        found, done[which] = gate_newton.newton(
            delta[which], tail[which], row_weights[which], coef[which]
        )
        coef[done] = found[done[which]]
    for firth, todo in (
        (False, regular & ~done),
        (True, status == GateStatus.SEPARATED),
    ):
        if todo.any():
            objective = _objective(delta[todo], tail[todo], row_weights[todo], firth)
            coef[todo], converged = _guarded_newton(objective, coef[todo])
            status[np.flatnonzero(todo)[~converged]] = GateStatus.UNCONVERGED
    gate = Gate(coef, status)
    return gate, gate.probability(delta)


def _classify(delta: Array, tail: Array, row_weights: Array) -> Array:
    # Labels that overlap in the first rows overlap in all, which spares a pass.
    head = slice(0, 160)
    status = _overlap(delta[:, head], tail[:, head], row_weights[:, head])
    unsure = status != GateStatus.FITTED
    if unsure.any() and delta.shape[1] > head.stop:
        status[unsure] = _overlap(delta[unsure], tail[unsure], row_weights[unsure])
    return status


def _overlap(delta: Array, tail: Array, row_weights: Array) -> Array:
    """Return each fit's GateStatus, from the ranges of delta in the two classes."""
    present = row_weights > 0
    classes = np.stack([present & tail, present & ~tail])
    low = np.where(classes, delta, np.inf).min(axis=2)
    high = np.where(classes, delta, -np.inf).max(axis=2)
    status = np.full(len(delta), GateStatus.FITTED, np.int8)
    status[(low[0] >= high[1] - _TIE) | (low[1] >= high[0] - _TIE)] = (
        GateStatus.SEPARATED
    )
    status[high.max(axis=0) - low.min(axis=0) <= _TIE] = GateStatus.FLAT
    status[np.isinf(low[1])] = GateStatus.ALL_TAIL
    status[np.isinf(low[0])] = GateStatus.NO_TAIL
    return status


_Objective = Callable[[Array, Array], tuple[Array, Array, Array]]


def _objective(
    delta: Array, tail: Array, row_weights: Array, firth: bool
) -> _Objective:
    """Return a function for the log-likelihood, its gradient and its curvature."""

    def evaluate(coef: Array, fits: Array) -> tuple[Array, Array, Array]:
        x = delta[fits]
        t = tail[fits]
        w = row_weights[fits]

        def sums(values: Array, count: int) -> Array:
            out = np.empty((len(x), count))
            for power in range(count):
                out[:, power] = values.sum(axis=1)
                values = values * x
            return out

        eta = coef[:, :1] + coef[:, 1:] * x
        p = expit(eta)
        variance = p * expit(-eta)
        value = -(w * np.logaddexp(0, np.where(t, -eta, eta))).sum(axis=1)
        gradient = sums(w * (t - p), 2)
        info = sums(w * variance, 3)
        if not firth:
            return value, gradient, info

        # Firth adds log(det) / 2, where det = s0 s2 - s1^2 and `info` holds
        # s_j = sum w p (1 - p) delta^j. `first` and `second` are their derivatives in
        # the intercept; one in the slope raises the power of delta by one.
        first = sums(w * variance * (1 - 2 * p), 4)
        second = sums(w * variance * (1 - 6 * variance), 5)

        def pair(a: Array, b: Array) -> Array:
            return a[:, 0] * b[:, 2] + a[:, 2] * b[:, 0] - 2 * a[:, 1] * b[:, 1]

        det = pair(info, info) / 2
        slope = np.column_stack([pair(info, first[:, i:]) / det for i in (0, 1)])
        exact = info - 0.5 * np.column_stack(
            [
                (pair(info, second[:, i + j :]) + pair(first[:, i:], first[:, j:]))
                / det
                - slope[:, i] * slope[:, j]
                for i, j in ((0, 0), (0, 1), (1, 1))
            ]
        )
        definite = (exact[:, 0] > 0) & (pair(exact, exact) > 0)
        curvature = np.where(definite[:, None], exact, info)
        return value + np.log(det) / 2, gradient + slope / 2, curvature

    return evaluate


def _guarded_newton(objective: _Objective, coef: Array) -> tuple[Array, Array]:
    """Climb with Newton steps, halving any step that goes downhill."""
    best = np.full(len(coef), -np.inf)
    step = np.zeros_like(coef)
    done = np.zeros(len(coef), bool)
    for _ in range(_GUARDED_STEPS):
        active = np.flatnonzero(~done)
        if not len(active):
            break
        with np.errstate(all="ignore"):
            value, gradient, curvature = objective(coef[active] + step[active], active)
            proposal, gain = gate_newton.newton_step(gradient, curvature)
        uphill = value >= best[active] - 1e-12 * (1 + np.abs(value))
        uphill &= np.isfinite(value) & np.isfinite(gain) & (gain >= 0)
        moved = active[uphill]
        coef[moved] += step[moved]
        best[moved] = value[uphill]
        step[moved] = proposal[uphill]
        step[active[~uphill]] /= 2
        done[moved] = gain[uphill] < gate_newton.CONVERGED
    coef[done] += step[done]
    return coef, done
