"""Newton's method for a generalised linear model, under a batch of row weights.

With a_i a row's regressors and w_i its weight, a fit minimises the mean of
w_i loss(y_i, a_i'b + offset_i). Where some direction of b separates the outcomes, there
is no minimum. Such a fit is flagged, and made finite by a light ridge penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array, Batch

# Each of these is relative to the mean curvature of a fit that has only a constant.
_DAMPING = 1e-11  # keeps a direction that the weights have lost where it started
_CONVERGED = 1e-14  # the fall in loss that the last step promised
_FLAT = 1e-7  # the curvature along a step that does not shrink, under separation
RIDGE = 1e-3  # stops a separated group at about 1/200 of the others' mean

_MOST_STEPS = 100
_MOST_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class Coefficients(Batch):
    """The (B, k) coefficients of a batch of fits.

    ``drift`` is the direction that separates the outcomes, or zero if none does.
    ``ridge`` is then the penalty that was used, and otherwise zero.
    """

    values: Array
    drift: Array
    ridge: Array
    unconverged: Array


@dataclass(frozen=True, eq=False)
class Glm:
    """One regression: a loss, the outcomes, (k, n) regressors and the offsets.

    The tolerances assume that the regressors are about uncorrelated, with a mean square
    of 1. ``gram`` is a faster way to sum w_i a_i a_i' for a large batch, if there is
    one.
    """

    loss: Loss
    y: Array
    columns: Array
    offset: Array
    gram: Callable[[Array], Array] | None = None

    def eta(self, coef: Array) -> Array:
        """Return the (B, n) linear predictors."""
        return coef @ self.columns + self.offset

    def products(self, row_weights: Array) -> Array:
        """Return the (B, k, k) sums of w_i a_i a_i'."""
        if self.gram is not None and len(row_weights) > 2:
            return self.gram(row_weights)
        k, n = self.columns.shape
        sums = np.zeros((len(row_weights), k, k))
        for total, roots in zip(sums, np.sqrt(row_weights), strict=True):
            for rows in blocks(n, 4 * k):
                scaled = self.columns[:, rows] * roots[rows]
                total += scaled @ scaled.T
        return sums

    def fit(
        self, row_weights: Array, start: Coefficients | None = None
    ) -> Coefficients:
        """Fit under (B, n) weights. ``start`` was fitted to these rows, or more."""
        total = row_weights.sum(axis=1, keepdims=True)
        shares = row_weights / np.where(total > 0, total, 1.0)
        # A resample without an event has a mean of 0, whose link is infinite.
        centre = shares @ self.y
        low, high = self.loss.bounds
        centre = np.where((low < centre) & (centre < high), centre, self.y.mean())
        scale = self.loss.information(centre)
        shape = (len(shares), len(self.columns))
        if start is None:
            guess, drift = self._first_guess(shares, centre), np.zeros(shape)
        else:
            guess, drift = (
                np.broadcast_to(v, shape) for v in (start.values, start.drift)
            )
        if drift.any(axis=1).all():  # what separates some rows separates any of them
            batch = len(shares)
            found = Coefficients(
                guess.copy(), drift, np.zeros(batch), np.zeros(batch, bool)
            )
        else:
            found = self._minimise(shares, scale, guess, 0 * scale, guess)
        separated = np.flatnonzero(found.drift.any(axis=1))
        if len(separated):
            shares, scale = shares[separated], scale[separated]
            constant = self.loss.link(centre[separated]) - shares @ self.offset
            anchor = np.outer(constant, (self.columns == 1).all(axis=1))
            finite = self._minimise(
                shares, scale, guess[separated], RIDGE * scale, anchor
            )
            found.values[separated] = finite.values
            found.ridge[separated] = RIDGE * scale
            found.unconverged[separated] = finite.unconverged
        return found

    def fit_ridge(
        self,
        row_weights: Array,
        penalty: float,
        start: Array,
        steps: int | None = None,
        least_fall: float | None = None,
    ) -> Array:
        """Minimise sum w loss + penalty |b|^2 for (B, n) weights, from a (k,) start.

        A rough fit stops after so many ``steps``, or after the first step that lowers
        the objective by less than ``least_fall``.
        """
        ones, guess = np.ones(len(row_weights)), np.tile(start, (len(row_weights), 1))
        return self._minimise(
            row_weights, ones, guess, penalty * ones, 0 * guess, steps, least_fall
        ).values

    def _first_guess(self, shares: Array, centre: Array) -> Array:
        """Return coefficients to start from, by least squares on the scale of the link.

        The link of y itself can be infinite, so y is first moved halfway to its mean.
        """
        target = self.loss.link((self.y + centre[:, None]) / 2) - self.offset
        sides = (shares * target) @ self.columns.T
        return solve(self.products(shares), sides, np.full(len(shares), _DAMPING))

    def _minimise(
        self,
        shares: Array,
        scale: Array,
        start: Array,
        ridge: Array,
        anchor: Array,
        steps: int | None = None,
        least_fall: float | None = None,
    ) -> Coefficients:
        """Minimise sum shares * loss + ridge * |b - anchor|^2, by Newton's steps.

        ``scale`` is the size of the curvature, to which the tolerances are relative.
        """
        batch = len(shares)
        found = Coefficients(
            start.copy(), np.zeros(start.shape), np.zeros(batch), np.ones(batch, bool)
        )
        active, eta = np.arange(batch), self.eta(start)
        for _ in range(steps or _MOST_STEPS):
            away, penalty = found.values[active] - anchor[active], ridge[active]
            score, curvature = self.loss.derivatives(self.y, self.loss.mean(eta))
            gradient = (shares * score) @ self.columns.T - penalty[:, None] * away
            hessian = self.products(shares * curvature)
            step = solve(hessian, gradient, np.maximum(penalty, _DAMPING * scale))
            gain, size = (step * gradient).sum(axis=1) / scale, (step**2).sum(axis=1)
            move = step @ self.columns
            # A step that moves no eta by more than 1 is sure to lower the loss.
            long = np.flatnonzero(np.maximum(move.max(axis=1), -move.min(axis=1)) > 1)
            if len(long):
                arrays = (shares, eta, move, penalty, away, step)
                part = self._shortened(*(values[long] for values in arrays))
                step[long] *= part
                move[long] *= part
            going = ~(gain < _CONVERGED)
            if least_fall is not None:
                before = self._objective(shares, eta, penalty, away)
                after = self._objective(shares, eta + move, penalty, away + step)
                going &= before - after >= least_fall
            found.values[active] += step
            eta += move
            flat = (gain < _FLAT * size) & (size > 1e-7) & (penalty == 0)
            flat[flat] = self._separates(move[flat] * (shares[flat] > 0))
            found.drift[active[flat]] = step[flat]
            going &= ~flat
            found.unconverged[active] = going
            if not going.any():
                break
            if not going.all():
                active, eta, shares, scale = (
                    values[going] for values in (active, eta, shares, scale)
                )
        return found

    def _separates(self, move: Array) -> Array:
        """Flag the (B, n) moves of eta that only take means to a bound that y is at."""
        low, high = self.loss.bounds
        toward = np.where(move < 0, self.y == low, self.y == high)
        size = np.abs(move)
        return (size * ~toward).max(axis=1) < 0.05 * size.max(axis=1)

    def _objective(
        self, shares: Array, eta: Array, penalty: Array, away: Array
    ) -> Array:
        """Return each fit's loss and penalty; ``away`` is b less its anchor."""
        losses = shares * self.loss.at_eta(self.y, eta)
        return losses.sum(axis=1) + penalty * (away**2).sum(axis=1)

    def _shortened(
        self,
        shares: Array,
        eta: Array,
        move: Array,
        penalty: Array,
        away: Array,
        step: Array,
    ) -> Array:
        """Return the part of each step to take, by halving until it goes downhill."""
        part = np.ones((len(step), 1))
        before = self._objective(shares, eta, penalty, away)
        for _ in range(_MOST_HALVINGS):
            after = self._objective(
                shares, eta + part * move, penalty, away + part * step
            )
            rises = after > before + 1e-13 * np.abs(before)
            if not rises.any():
                break
            part[rises] /= 2
        return part


def solve(hessians: Array, gradients: Array, ridge: Array) -> Array:
    """Solve (H + ridge I) step = gradient, for each fit of a batch."""
    # Far from the optimum H can be huge, and must not swallow the ridge.
    ridge = np.maximum(ridge, 1e-14 * np.trace(hessians, axis1=1, axis2=2))
    damped = hessians + ridge[:, None, None] * np.eye(hessians.shape[1])
    return np.linalg.solve(damped, gradients[:, :, None])[:, :, 0]
