"""The interface of a family of corrections.

With weights ``k = 1 + lam * (z in tail)``, the minimiser of inlier error plus
``1 + lam`` times tail error is E[k y | x] / E[k | x]. A family estimates it for each
lam in LAMBDAS, as an amount to add to the optimistic prediction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustmiss.core.rows import Array
from robustmiss.core.tail import TailRegion

LAMBDAS = np.array([0, 1.5, 4, 10, 25, 80])

State = dict[str, Array]


@dataclass(frozen=True, eq=False)
class WhiteFeatures:
    """What x gives: white x, the imputed white z, and the centred optimistic fit."""

    u: Array
    z_hat: Array
    fitted: Array

    def take(self, rows: slice | Array) -> "WhiteFeatures":
        """Select rows."""
        return WhiteFeatures(self.u[rows], self.z_hat[rows], self.fitted[rows])

    def capped(self, radius: Array) -> Array:
        """Return (1, u), pulled in to ``radius`` so that no correction extrapolates."""
        length = np.maximum(np.linalg.norm(self.u, axis=1, keepdims=True), radius)
        return np.hstack([np.ones_like(length), self.u * (radius / length)])


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """Training rows: what x gives, white z, and the optimistic errors."""

    features: WhiteFeatures
    v: Array
    errors: Array
    region: TailRegion

    @cached_property
    def tail(self) -> Array:
        """The tail labels."""
        return self.region.contains_white(self.v.T)

    @cached_property
    def on_z(self) -> Array:
        """The oracle's coefficients of white z."""
        surprise = self.v - self.features.z_hat
        return ridge(surprise, self.errors, 1e-9 * len(surprise))

    @cached_property
    def radius(self) -> Array:
        """A length that few rows of u exceed."""
        return np.quantile(np.linalg.norm(self.features.u, axis=1), [0.98]) + 1e-9


@dataclass(frozen=True)
class Family:
    """``fit`` gives a state of arrays; ``correct`` gives (n, len(LAMBDAS)) from it.

    Saved files hold the state, so its meaning can change only with their version.
    """

    fit: Callable[[TrainingRows, np.random.Generator], State]
    correct: Callable[[State, WhiteFeatures, TailRegion], Array]


def ridge(design: Array, target: Array, penalty: Array | float) -> Array:
    """Regress with a penalty on each squared coefficient."""
    gram = design.T @ design + np.eye(design.shape[1]) * penalty
    return np.linalg.solve(gram, design.T @ target)


def tilted(mean: Array, tail_mean: Array, tail_prob: Array) -> Array:
    """Return E[k e] / E[k] for each lam, from E[e], E[e * tail] and P(tail)."""
    return (mean[:, None] + np.outer(tail_mean, LAMBDAS)) / (
        1 + np.outer(tail_prob, LAMBDAS)
    )
