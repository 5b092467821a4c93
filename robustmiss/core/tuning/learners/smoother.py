"""Smooth functions of x, for kernel ridge regression.

A smooth function of x is a constant, a linear term, and a sum of "bumps": Matern
kernels centred at a few points, the "landmarks".
"""

import numpy as np
from scipy.linalg import lapack

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import Features, State, TrainingRows
from robustmiss.core.tuning.learners.ridge import Ridge

_MOST_LANDMARKS = 150
_LENGTH = 2.0  # the kernel's length scale, in units of the rows' spread
_LANDMARK_NOISE = 0.2
_LINEAR = 0.7  # prior SDs of the linear term and the constant; the kernel's is 1
_CONSTANT = 3.0
_NOISE_POWER = 0.6  # how much of the fitted log noise goes into the weights


def squared_distances(points: Array, landmarks: Array) -> Array:
    """Return the (points, landmarks) squares of the Euclidean distances."""
    out = points @ (-2 * landmarks.T)
    out += (points**2).sum(axis=1)[:, None]
    out += (landmarks**2).sum(axis=1)
    return np.maximum(out, 0, out=out)


def matern_at(r: Array, smoothness: Array | float) -> Array:
    """Return (1 + smoothness * r) exp(-r): of order 1/2 at 0, and of order 3/2 at 1."""
    out = smoothness * r
    out += 1
    out *= np.exp(-r)
    return out


def matern(points: Array, landmarks: Array) -> Array:
    """Return the Matern 3/2 kernel (1 + r) exp(-r), with r the Euclidean distance."""
    r = squared_distances(points, landmarks)
    return matern_at(np.sqrt(r, out=r), 1.0)


def whitener(overlap: Array) -> Array:
    """Return the map of kernels to regressors whose ridge penalty is the kernel's norm.

    ``overlap`` holds the kernel between the landmarks. This is Nystrom's approximation
    (Williams and Seeger, 2001).
    """
    root = np.linalg.cholesky(overlap + 1e-6 * np.eye(len(overlap))).T
    return lapack.dtrtri(root)[0] if len(root) else root


def bumps(state: State, features: Features) -> Array:
    """Return a smooth function's regressors: 1, capped x, any lifts, and kernels."""
    kernel = matern(features.compressed * state["scales"], state["landmarks"])
    linear = [features.capped(state["radius"])]
    if "lift_scales" in state:
        linear.append(features.lifts / state["lift_scales"])
    return np.hstack([*linear, kernel])


class Smoother:
    """The regressors of smooth functions at the training rows, ready for a ridge.

    ``design`` is ``bumps @ to_bumps``, in which the ridge penalty equals the kernel's
    norm. Each feature is scaled by a power of its ``relevance``, its importance in the
    forest.
    """

    def __init__(
        self, train: TrainingRows, relevance: Array, rng: np.random.Generator
    ) -> None:
        self._train, features = train, train.features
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
        noise = _LANDMARK_NOISE * rng.standard_normal((count, 16)) / 4
        moves = np.einsum("ij,ijk->ik", noise, others)
        landmarks = (features.compressed[drawn] + moves) * scales
        radius = np.quantile(np.linalg.norm(features.u, axis=1), [0.98]) + 1e-9
        self.state = {"scales": scales, "landmarks": landmarks, "radius": radius}
        if features.lifts is not None:
            # As linear terms the lifts can be rescaled, or taken back where they
            # mislead.
            size = np.sqrt(train.mean(features.lifts**2))
            self.state["lift_scales"] = np.where(size > 0, size, np.inf)
            rank += len(size)

        self.to_bumps = np.eye(1 + rank + count) * _LINEAR / np.sqrt(rank)
        self.to_bumps[0, 0] = _CONSTANT
        self.to_bumps[1 + rank :, 1 + rank :] = whitener(matern(landmarks, landmarks))
        self.design = bumps(self.state, features) @ self.to_bumps
        self._ridge = Ridge(self.design, train.row_weights, train.blocks)

    def log_spread(self, residuals: Array) -> tuple[Array, Array]:
        """Fit the log of the residuals' size as a smooth function of x.

        Returns its coefficients, and its value at each row with that row left out.
        """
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
        row_weights = self._train.row_weights * np.exp(-2 * _NOISE_POWER * log_noise)
        return row_weights / row_weights.mean()
