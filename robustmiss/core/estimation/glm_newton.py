"""Newton's method for a generalised linear model, under a batch of row weights.

With a_i a row's regressors and w_i its weight, a fit minimises the mean of w_i
loss(y_i, a_i'b + offset_i).

Where some direction of b separates the outcomes, the loss has no minimum: along it, the
means of some rows tend to their y. In that limit those rows drop out of the likelihood,
and the other rows determine a part of b (Haberman, 1974; Geyer, 2009). That part is
fitted exactly. The rest is infinite, and gets finite stand-ins from a light ridge
penalty.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from robustmiss.core.linalg.inverses import LOST, inverse_root
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array, Batch

# Each of these is relative to the mean curvature of a fit that has only a constant.
_DAMPING = 1e-11  # keeps a direction that the weights have lost where it started
_CONVERGED = 1e-14  # the fall in loss that the last step promised
_FLAT = 1e-7  # the curvature along a step that does not shrink, under separation
_AT_BOUND = 1e-8  # a score this small adds nothing to the likelihood's equations
_RIDGE = 1e-3  # stops a separated group at about 1/200 of the others' mean

_MOST_STEPS = 100
_MOST_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class Coefficients(Batch):
    """The (B, k) coefficients of a batch of fits.

    ``drift`` holds (B, k, k) projections on the directions that only separated rows
    inform, in which ``values`` are stand-ins. It is zero if no row is separated.
    """

    values: Array
    drift: Array
    unconverged: Array

    def undetermined(self, functions: Array) -> Array:
        """Flag, as (B, m), the (m, k) linear functions of b that rest on stand-ins."""
        flags = np.zeros((len(self.values), len(functions)), bool)
        for fit in np.flatnonzero(self.drift.any(axis=(1, 2))):
            along = np.linalg.norm(functions @ self.drift[fit], axis=1)
            flags[fit] = along > 1e-6 * np.linalg.norm(functions, axis=1)
        return flags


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
        # A survey's replicate weights can be negative, and then have no square root.
        if self.gram is not None and (len(row_weights) > 2 or row_weights.min() < 0):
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
        batch, k = len(shares), len(self.columns)
        if start is None:
            guess, kept = self._first_guess(shares, centre), shares.copy()
        else:
            guess = np.broadcast_to(start.values, (batch, k))
            # Rows that are separated among more rows are separated among these.
            kept = shares * ~start.undetermined(self.columns.T)
        scale = self.loss.information(centre)
        values, unconverged = self._minimise(kept, scale, guess, np.zeros(batch))
        found = Coefficients(values, np.zeros((batch, k, k)), unconverged)
        for fit in np.flatnonzero((kept != shares).any(axis=1)).tolist():
            single = found.take([fit])
            found.put(
                fit, self._with_stand_ins(single, shares[fit], kept[fit], centre[fit])
            )
        return found

    def _with_stand_ins(
        self, fit: Coefficients, shares: Array, kept: Array, centre: Array
    ) -> Coefficients:
        """Give a single fit finite values where its ``kept`` rows determine none.

        They minimise the separated rows' loss, plus a ridge penalty on the distance
        from a constant fit. The other rows' means do not change.
        """
        shares, kept = np.abs(shares), np.abs(kept)
        roots = inverse_root(self.products(np.array([shares, kept])), LOST)
        lengths = np.linalg.norm(roots, axis=2, keepdims=True)
        spanned = roots / np.where(lengths > 0, lengths, 1.0)
        by_all, by_kept = spanned.swapaxes(1, 2) @ spanned
        values, vectors = np.linalg.eigh(by_all - by_kept)  # a projection: 0 or 1
        free = vectors[:, values > 0.5]
        if not free.size:
            return fit
        fit = replace(fit, drift=(free @ free.T)[None])
        rows = fit.undetermined(self.columns.T)[0] & (shares > 0)
        constant = self.loss.link(centre) - self.loss.typical(self.offset, shares)
        anchor = constant * (self.columns == 1).all(axis=1)
        base = fit.values[0] + fit.drift[0] @ (anchor - fit.values[0])

        columns, offset = self.columns[:, rows], self.offset[rows]
        separated = Glm(
            self.loss, self.y[rows], free.T @ columns, base @ columns + offset
        )
        information = self.loss.information(self.loss.mean(constant + offset))
        scale = np.average(information, weights=shares[rows])
        shift = separated.fit_ridge(shares[None, rows] / scale, _RIDGE, 0 * free[0])
        return replace(fit, values=base + shift @ free.T)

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
            row_weights, ones, guess, penalty * ones, steps, least_fall
        )[0]

    def _first_guess(self, shares: Array, centre: Array) -> Array:
        """Return coefficients to start from, by least squares on the scale of the link.

        The link of y itself can be infinite, so y is first moved halfway to its mean.
        """
        target = self.loss.link((self.y + centre[:, None]) / 2) - self.offset
        sides = (shares * target) @ self.columns.T
        return solve(self.products(shares), sides, np.full(len(shares), _DAMPING))

    def _minimise(
        self,
        kept: Array,
        scale: Array,
        start: Array,
        ridge: Array,
        steps: int | None = None,
        least_fall: float | None = None,
    ) -> tuple[Array, Array]:
        """Minimise sum kept * loss + ridge * |b|^2; return b, and flags of failure.

        ``scale`` is the size of the curvature, to which the tolerances are relative.
        Without a ridge, rows that turn out to be separated get a zero in ``kept``.
        """
        values, unconverged = start.copy(), np.ones(len(kept), bool)
        active, eta, shares = np.arange(len(kept)), self.eta(start), kept
        for _ in range(steps or _MOST_STEPS):
            coef, penalty = values[active], ridge[active]
            score, curvature = self.loss.derivatives(self.y, self.loss.mean(eta))
            gradient = (shares * score) @ self.columns.T - penalty[:, None] * coef
            hessian = self.products(shares * curvature)
            step = solve(hessian, gradient, np.maximum(penalty, _DAMPING * scale))
            gain, size = (step * gradient).sum(axis=1) / scale, (step**2).sum(axis=1)
            move = step @ self.columns
            # A step that moves no eta by more than 1 is sure to lower the loss.
            long = np.flatnonzero(np.maximum(move.max(axis=1), -move.min(axis=1)) > 1)
            if len(long):
                arrays = (shares, eta, move, penalty, coef, step)
                part = self._shortened(*(each[long] for each in arrays))
                step[long] *= part
                move[long] *= part
            going = ~(gain < _CONVERGED)
            if least_fall is not None:
                before = self._objective(shares, eta, penalty, coef)
                after = self._objective(shares, eta + move, penalty, coef + step)
                going &= before - after >= least_fall
            values[active] += step
            eta += move
            for i in np.flatnonzero(
                (gain < _FLAT * size) & (size > 1e-7) & (penalty == 0)
            ):
                rows = self._separated(move[i], score[i] / scale[i], shares[i] != 0)
                shares[i, rows] = kept[active[i], rows] = 0.0
                going[i] |= rows.any()
            unconverged[active] = going
            if not going.any():
                break
            if not going.all():
                active, eta, shares, scale = (
                    each[going] for each in (active, eta, shares, scale)
                )
        return values, unconverged

    def _separated(self, move: Array, score: Array, in_use: Array) -> Array:
        """Flag the rows that a step along a flat loss shows to be separated.

        Such a step takes their means toward a bound that their y is at, and leaves the
        other rows where they are. Rows that have reached their bound count too.
        """
        low, high = self.loss.bounds
        at_bound = (self.y == low) | (self.y == high)
        arrived = in_use & at_bound & (np.abs(score) < _AT_BOUND)
        toward = np.where(move < 0, self.y == low, self.y == high)
        size = np.abs(move) * in_use
        noise = (size * ~(toward | arrived)).max()
        if noise >= 0.05 * size.max():
            return np.zeros(len(move), bool)
        return arrived | (toward & (size > min(max(100 * noise, 0.05), size.max() / 2)))

    def _objective(
        self, shares: Array, eta: Array, penalty: Array, coef: Array
    ) -> Array:
        """Return each fit's loss, plus the penalty on its coefficients."""
        losses = shares * self.loss.at_eta(self.y, eta)
        return losses.sum(axis=1) + penalty * (coef**2).sum(axis=1)

    def _shortened(
        self,
        shares: Array,
        eta: Array,
        move: Array,
        penalty: Array,
        coef: Array,
        step: Array,
    ) -> Array:
        """Return the part of each step to take, by halving until it goes downhill."""
        part = np.ones((len(step), 1))
        before = self._objective(shares, eta, penalty, coef)
        for _ in range(_MOST_HALVINGS):
            after = self._objective(
                shares, eta + part * move, penalty, coef + part * step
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
