"""Blending candidates on their out-of-fold errors, within a budget.

Tail rows are few, so one best blend would mostly fit their noise. The blend is
averaged over Bayesian resamples of the held-out rows, and the same resamples give
its standard errors and the optimism of having chosen it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from robustmiss.core.rows import Array

_RESAMPLES = 32
_TAIL_WEIGHTS = np.array([0, 0.04, 0.08, 0.14, 0.22, 0.32, 0.45, 0.6, 0.8, 1])
_STEPS_BETWEEN = 5
_SCALES = np.linspace(0, 1, 41)
_TAIL_CONFIDENCE = 0.93  # about 1.5 standard errors
_INLIER_MARGIN = 0.75  # standard errors


@dataclass(frozen=True, eq=False)
class Blends:
    """Many blends, the first of them the optimistic predictor alone.

    Attributes
    ----------
    shares : (m, k) array
        Shares of the candidates; the optimistic predictor is the first.
    change, error, optimism : (2, m) arrays
        For inliers and the tail: the relative change in MSE with its optimism
        removed, its standard error, and that optimism.
    tail_units : int
    """

    shares: Array
    change: Array
    error: Array
    optimism: Array
    tail_units: int

    def choose(self, budget: float, cautious: bool = True) -> int:
        """Return the blend with the lowest upper bound in the tail, within budget."""
        within = self.change[0] + _INLIER_MARGIN * self.error[0] <= budget
        bound = self.change[1]
        if cautious:
            doubt = stdtrit(max(self.tail_units - 1, 1), _TAIL_CONFIDENCE)
            bound = bound + doubt * self.error[1]
        return int(np.where(within, bound, np.inf).argmin())


def blend(errors: Array, tail: Array, units: Array, rng: np.random.Generator) -> Blends:
    """Trace blends of the columns of (N, k) held-out errors, from timid to bold."""
    k = errors.shape[1]
    tail_units = len(np.unique(units[tail]))
    parts = [(errors[rows], units[rows]) for rows in (~tail, tail)]
    if tail_units < 3 or not all(e[:, 0].any() for e, _ in parts):
        nothing = np.zeros((2, 1))
        return Blends(np.eye(1, k), nothing, nothing, nothing, tail_units)

    # moments[0] is of the rows as they are, and the others are of resamples.
    moments = np.empty((1 + _RESAMPLES, 2, k, k))
    for draw, out in enumerate(moments):
        weight = rng.standard_exponential(units.max() + 1)
        if draw == 0:
            weight = np.ones_like(weight)
        out[:] = [(e.T * weight[unit]) @ e for e, unit in parts]
    moments /= moments[..., :1, :1]
    paths = np.array(
        [
            [_best_blend((1 - t) * a + t * b) for t in _TAIL_WEIGHTS]
            for a, b in moments[1:]
        ]
    )
    # Efron's (1983) optimism: what a resample's own blend loses on the rows as they
    # are.
    own = zip(moments[1:], paths, strict=True)
    optimism = np.mean([_change(moments[0], w) - _change(m, w) for m, w in own], axis=0)

    knots = np.arange(len(_TAIL_WEIGHTS))
    steps = np.linspace(0, knots[-1], knots[-1] * _STEPS_BETWEEN + 1)
    between = np.maximum(1 - np.abs(steps[:, None] - knots), 0)
    shares = np.multiply.outer(_SCALES, between @ paths.mean(axis=0)).reshape(-1, k)
    shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    optimism = (_SCALES[:, None] * (optimism @ between.T)[:, None]).reshape(2, -1)
    changes = np.array([_change(m, shares) for m in moments])
    return Blends(
        shares, changes[0] + optimism, changes[1:].std(axis=0), optimism, tail_units
    )


def _change(moments: Array, shares: Array) -> Array:
    return ((shares @ moments) * shares).sum(axis=-1) - 1


def _best_blend(moments: Array) -> Array:
    """Minimise w'Mw over non-negative w that sum to one."""
    from scipy.optimize import nnls

    # On that simplex, adding (sum(w) - 1)^2 changes nothing; off it, it only rescales
    # the minimiser. So non-negative least squares finds the direction.
    k = len(moments)
    root = np.linalg.cholesky(moments + 1 + np.diag(1e-7 * (1 + moments.diagonal())))
    shares = nnls(root.T, np.linalg.solve(root, np.ones(k)), maxiter=100 * k)[0]
    return shares / shares.sum()
