"""Newton's method for a batch of logits with an intercept and one slope.

With weights w, labels t and a = (1, delta), the log-likelihood has the gradient
``g = sum w (t - p) a`` and the curvature ``H = sum w p (1 - p) aa'``. A step is
``H^-1 g``. Its "gain", ``g' H^-1 g``, is its squared length in standard errors.
"""

import numpy as np

from robustmiss.core.linalg.row_blocks import BLOCK, blocks, dots, row_dots
from robustmiss.core.sample import Array

# Bounds on the last step's gain. Newton's method converges quadratically, so the error
# after that step is about as small as the bound itself.
CONVERGED = 1e-11
_CONVERGED_FROM_GUESS = 1e-8
_CLOSE = 1e-10
# A step this short in the coefficients leaves an error of about its square, in them and
# in a first-order update of p, whatever its gain.
_SHORT = 1e-5
_STEPS = 14
_ROUGH_STEPS = 6


def probability(coef: Array, delta: Array, out: Array) -> Array:
    """Write ``expit(coef[0] + coef[1] * delta)`` into ``out``, of shape (B, n)."""
    np.multiply(delta, -coef[:, 1:], out=out)
    out -= coef[:, :1]
    with np.errstate(over="ignore"):
        np.exp(out, out=out)
    out += 1
    return np.divide(1, out, out=out)


def newton_step(gradient: Array, curvature: Array) -> tuple[Array, Array]:
    """Return the steps and their gains. ``curvature`` is (B, 3): H00, H01 and H11."""
    a, b, c = curvature.T
    g, h = gradient.T
    step = np.array([c * g - b * h, a * h - b * g]) / (a * c - b * b)
    return step.T, step[0] * g + step[1] * h


def _powers(delta: Array, row_weights: Array, count: int) -> Array:
    """Return w, w delta, w delta^2 and so on, as (B, count, n): all sums use them."""
    out = np.empty((count, *delta.shape), delta.dtype)
    out[0] = row_weights
    for power in range(1, count):
        np.multiply(out[power - 1], delta, out=out[power])
    return out.swapaxes(0, 1)


def newton(
    delta: Array, tail: Array, row_weights: Array, coef: Array
) -> tuple[Array, Array]:
    """Take full steps from ``coef``. Return the results, and flags of convergence.

    The log-likelihood is concave, so any fixed point is its maximum.
    """
    coef = coef.copy()
    powers = _powers(delta, row_weights, 3)
    target = dots(powers[:, :2], tail.astype(float)[:, None])[:, :, 0]
    batch, n = delta.shape
    active = np.ones(batch, bool)
    done = np.zeros(batch, bool)
    spans = list(blocks(n, batch))
    buffer = np.empty((2, batch, spans[0].stop))
    for _ in range(_STEPS):
        sums = np.zeros((batch, 3, 2))
        with np.errstate(all="ignore"):
            for rows in spans:
                p = buffer[:, :, : rows.stop - rows.start]
                probability(coef, delta[:, rows], p[0])
                np.square(p[0], out=p[1])
                sums += dots(powers[:, :, rows], p.swapaxes(0, 1))
            step, gain = newton_step(
                target - sums[:, :2, 0], sums[:, :, 0] - sums[:, :, 1]
            )
        active &= np.isfinite(gain) & (gain >= 0)
        coef[active] += step[active]
        done |= active & (gain < CONVERGED)
        active &= ~done
        if not active.any():
            break
    return coef, done


def from_guess(
    delta: Array, tail: Array, row_weights: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """Fit a batch of logits from one guess that is near all their solutions.

    Exponentials are most of the cost, so single precision gets close and one step in
    double finishes. Return the coefficients, flags of convergence, and the (B, n) p.
    """
    batch, n = delta.shape
    coef, done, p = np.empty((batch, 2)), np.empty(batch, bool), np.empty_like(delta)
    size = max(2 * BLOCK // n, 1)  # so that the many passes stay within the cache
    for start in range(0, batch, size):
        some = slice(start, start + size)
        data = delta[some], tail[some], row_weights[some]
        with np.errstate(all="ignore"):
            coef[some], done[some] = _finish(*data, _rough_fit(*data, guess), p[some])
    return coef, done, p


def _finish(
    delta: Array, tail: Array, row_weights: Array, coef: Array, p: Array
) -> tuple[Array, Array]:
    """Take one Newton step, write the new ``p``, and flag the fits that converged."""
    probability(coef, delta, p)
    values = np.subtract(tail, p)
    weighted = row_weights * delta
    gradient = [row_dots(values, row_weights), row_dots(values, weighted)]
    variance = np.subtract(1, p)
    variance *= p
    np.multiply(variance, delta, out=values)
    curvature = [row_dots(variance, w) for w in (row_weights, weighted)]
    curvature.append(row_dots(values, weighted))
    step, gain = newton_step(np.column_stack(gradient), np.column_stack(curvature))
    coef += step
    # Update p to first order in the step, which saves the exponentials.
    variance *= step[:, :1]
    values *= step[:, 1:]
    p += variance
    p += values
    length = np.abs(step).sum(axis=1)
    # Under separation the gain also tends to zero, but the steps stay long.
    short = length < 2 * _SHORT
    done = (gain >= 0) & (short | ((gain < _CONVERGED_FROM_GUESS) & (length < 1e-3)))
    # Reject a singular H, which has all its weight at one value of delta.
    done &= curvature[1] ** 2 < (1 - 1e-9) * curvature[0] * curvature[2]
    far = done & ~short
    p[far] = probability(coef[far], delta[far], p[far])
    return coef, done


def _rough_fit(delta: Array, tail: Array, row_weights: Array, guess: Array) -> Array:
    """Return coefficients near the maxima, found in single precision.

    These are Chebyshev's steps: Newton's step s, less H^-1 T(s, s) / 2, where T is the
    derivative of H.
    """
    delta = delta.astype(np.float32)
    labels = tail.astype(np.float32)
    powers = _powers(delta, row_weights, 4)
    coef = np.tile(guess, (len(delta), 1))
    active = every = np.arange(len(delta))
    for _ in range(_ROUGH_STEPS):
        # Selecting the unfinished fits copies them, which pays only if few are left.
        which = slice(None) if 2 * len(active) > len(delta) else active
        gradient, second, third = _derivatives(
            coef[which], delta[which], labels[which], powers[which]
        )
        step, gain = newton_step(gradient, second)
        correction, size = newton_step(_along(_along(third, step), step) / 2, second)
        coef[which] += step - correction
        # Successive corrections shrink by about the same factor, which predicts the
        # error that is left.
        shrink = size / gain
        length = np.abs(correction).sum(axis=1) * np.sqrt(shrink)
        active = every[which][(size * shrink > _CLOSE) & (length > _SHORT)]
        if not len(active):
            break
    return coef


def _derivatives(
    coef: Array, delta: Array, labels: Array, powers: Array
) -> tuple[Array, Array, Array]:
    """Return the gradient, the curvature, and the curvature's own derivatives."""
    p = probability(coef.astype(delta.dtype), delta, np.empty_like(delta))
    values = labels - p
    gradient = dots(powers[:, :2], values[:, None])[:, :, 0]
    np.subtract(1, p, out=values)
    values *= p
    second = dots(powers, values[:, None])[:, :, 0].astype(float)
    values *= p
    # The derivative of p (1 - p) is p (1 - p) (1 - 2 p).
    third = second - 2 * dots(powers, values[:, None])[:, :, 0]
    return gradient.astype(float), second[:, :3], third


def _along(sums: Array, step: Array) -> Array:
    """Contract derivatives with a step; one in the slope raises delta's power by 1."""
    return sums[:, :-1] * step[:, :1] + sums[:, 1:] * step[:, 1:]
