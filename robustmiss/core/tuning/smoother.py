"""Ridge regression on Matern bumps, with the penalty chosen by leaving one row out."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learner import Features, State, TrainingRows

_MOST_LANDMARKS = 150
_LENGTH = 2.0  # in units of the rows' own spread
_BLUR = 0.2
_LINEAR = 0.7  # the prior size of a linear trend, and of a constant, beside the bumps
_CONSTANT = 3.0
_NOISE_TRUST = 0.6  # how much of the fitted log noise goes into the weights
_PENALTIES = np.logspace(-2.5, 2.5, 21)


def _matern(points: Array, landmarks: Array) -> Array:
    """Return the Matern 3/2 kernel, which allows rougher surfaces than a Gaussian."""
    r = points @ (-2 * landmarks.T)
    r += (points**2).sum(axis=1)[:, None]
    r += (landmarks**2).sum(axis=1)
    np.sqrt(np.maximum(r, 0, out=r), out=r)
    return (1 + r) * np.exp(-r)


def bumps(state: State, features: Features) -> Array:
    """Return the columns that a smooth function's coefficients multiply."""
    kernel = _matern(features.compressed * state["scales"], state["landmarks"])
    return np.hstack([features.capped(state["radius"]), kernel])


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted function, its penalty, and its errors with each row left out."""

    coef: Array
    penalty: float
    left_out: Array


class Ridge:
    """Weighted ridge regressions on one design."""

    def __init__(self, design: Array, row_weights: Array) -> None:
        self.design = design
        self.row_weights = row_weights
        scaled = design * np.sqrt(row_weights)[:, None]
        values, self.axes = np.linalg.eigh(scaled.T @ scaled)
        self.shrink = 1 / (np.maximum(values, 0)[:, None] + _PENALTIES)
        # The leverages are most of the work, and single precision is enough for them.
        rotated = scaled.astype(np.float32) @ self.axes.astype(np.float32)
        leverage = np.square(rotated, out=rotated) @ self.shrink.astype(np.float32)
        self.free = np.maximum(1 - leverage, 1e-4)

    def fit(self, target: Array) -> Smooth:
        """Fit with the penalty whose leave-one-out error is least."""
        along = (self.row_weights * target) @ self.design @ self.axes
        coef = self.axes @ (along[:, None] * self.shrink)
        left_out = (target[:, None] - self.design @ coef) / self.free
        best = int((self.row_weights @ left_out**2).argmin())
        return Smooth(coef[:, best], _PENALTIES[best], left_out[:, best])


class Smoother:
    """The bumps at the training rows, scaled so that a ridge is the kernel's own norm.

    This is Nystrom's approximation (Williams and Seeger, 2001). ``to_bumps`` turns
    coefficients of ``design`` into those of ``bumps``.
    """

    def __init__(
        self, train: TrainingRows, relevance: Array, rng: np.random.Generator
    ) -> None:
        features = train.features
        n, rank = features.u.shape
        centred = features.compressed - train.mean(features.compressed)
        scales = relevance**0.7 if relevance.any() else np.ones_like(relevance)
        spread = np.sqrt(train.mean(centred**2) @ scales**2) or 1.0
        scales *= np.sqrt(3) / (_LENGTH * spread)

        # About a quarter of the landmarks go to the tail. Each is a row plus noise with
        # the rows' covariance, so that a saved model holds no row.
        extra = 0.3 * (~train.tail).sum() / max(train.tail.sum(), 1)
        chance = np.where(train.tail, 1 + extra, 1.0)
        count = min(n, _MOST_LANDMARKS)
        drawn = rng.choice(n, count, replace=False, p=chance / chance.sum())
        others = centred[rng.integers(n, size=(count, 16))]
        noise = np.einsum("ij,ijk->ik", rng.standard_normal((count, 16)) / 4, others)
        landmarks = (features.compressed[drawn] + _BLUR * noise) * scales
        radius = np.quantile(np.linalg.norm(features.u, axis=1), [0.98]) + 1e-9
        self.state = {"scales": scales, "landmarks": landmarks, "radius": radius}

        overlap = _matern(landmarks, landmarks) + 1e-6 * np.eye(count)
        self.to_bumps = np.eye(1 + rank + count) * _LINEAR / np.sqrt(rank)
        self.to_bumps[0, 0] = _CONSTANT
        self.to_bumps[1 + rank :, 1 + rank :] = np.linalg.inv(
            np.linalg.cholesky(overlap)
        ).T
        self.design = bumps(self.state, features) @ self.to_bumps
        self._train = train
        self._ridge = Ridge(self.design, train.row_weights)

    def log_spread(self, residuals: Array) -> tuple[Array, Array]:
        """Fit the log size of (n, m) residuals: coefficients, and left-out fits."""
        size = np.linalg.norm(residuals, axis=1)
        # The floor keeps a residual near zero from being an outlier on the log scale.
        target = np.log(size / (self._train.mean(size) or 1.0) + 0.2)
        target -= self._train.mean(target)
        smooth = self._ridge.fit(target)
        return smooth.coef, target - smooth.left_out

    def precision(self, residuals: Array) -> Array:
        """Return row weights that are lower where x says that the noise is larger.

        Weights that depend on x alone change no conditional mean. They keep a fit from
        chasing the few huge errors of a skewed outcome.
        """
        log_noise = self.design @ self.log_spread(residuals)[0]
        row_weights = self._train.row_weights * np.exp(-2 * _NOISE_TRUST * log_noise)
        return row_weights / row_weights.mean()
