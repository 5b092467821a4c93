"""Gaussian processes with a fitted scale for each input (Rasmussen and Williams, 2006).

The marginal likelihood chooses the kernel. The process is then taken to be a sum of
kernels at a few points, the "landmarks", which makes its mean a ridge regression.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import State, on_grid
from robustmiss.core.tuning.learners.smoother import (
    matern_at,
    squared_distances,
    whitener,
)

_STRIDE = 1.8  # a step's size is this over the root of the number of steps
_ROWS_PER_LANDMARK = 3
_Z_STEP = 0.5  # the kernel of z is too smooth to notice this rounding
_LEAST_NOISE = 1e-4
_LEAST_SQUARED_DISTANCE = 1e-6  # rounds off the kernel's peak, so that it has a slope


@dataclass(frozen=True)
class Effort:
    """The steps that choose a kernel, the most rows in each, and the most landmarks."""

    steps: int
    rows: int
    landmarks: int


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of the model: target = constant + linear terms + a process + noise.

    The process is a function of the (n, d) ``points`` and of the (n, q) ``z``, which
    may have no column. The constant is standard normal, and the variance of a row's
    noise is inversely proportional to its weight.
    """

    points: Array
    z: Array
    linear: Array
    target: Array
    row_weights: Array

    def __len__(self) -> int:
        return len(self.target)

    def take(self, rows: Array) -> "Observations":
        """Select rows."""
        return Observations(*(values[rows] for values in vars(self).values()))

    def merged(self) -> "Observations":
        """Merge the copies of each row, which would pass for a process without noise.

        The weights that result have a mean of 1.
        """
        values = np.column_stack([self.points, self.z, self.target])
        kept, copy_of = _first_of_equals(values)
        row_weights = np.bincount(copy_of, self.row_weights)
        row_weights = np.maximum(row_weights / row_weights.mean(), 1e-9)
        return replace(self.take(kept), row_weights=row_weights)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariance signal * (1 + smoothness * r) exp(-r), times a factor for any z.

    r is the distance between points that are multiplied by ``scales``. A smoothness of
    0 gives the Matern kernel of order 1/2, and one of 1 that of order 3/2. The factor
    is the mean of ``near_in_z``. ``linear`` is the prior variance of each linear term's
    coefficient, and ``noise`` the variance of the noise.
    """

    scales: Array
    z_scales: Array
    signal: float
    linear: float
    noise: float
    smoothness: float

    @classmethod
    def at(cls, theta: Array, d: int) -> "Kernel":
        """Read the logs of the attributes in turn, but the logit of the smoothness."""
        scales, z_scales = np.split(np.exp(theta[:-4]), [d])
        signal, linear, noise = np.exp(theta[-4:-1])
        noise += _LEAST_NOISE
        return cls(scales, z_scales, signal, linear, noise, expit(theta[-1]))

    def gaps_in_z(self, z: Array, others: Array) -> Array:
        """Return the (q, n, m) scaled distances in each column of z."""
        first, second = (z * self.z_scales).T, (others * self.z_scales).T
        return np.abs(first[:, :, None] - second[:, None])

    def near_in_z(self, z: Array, others: Array) -> Array:
        """Return the (q, n, m) Matern 3/2 kernels of each column of z."""
        return matern_at(self.gaps_in_z(z, others), 1.0)


def _first_of_equals(values: Array) -> tuple[Array, Array]:
    """Return where each distinct row first occurs, and each row's place in that."""
    # Sorting each row as one string of bytes is many times as fast as by its columns.
    rounded = np.ascontiguousarray(on_grid(values) + 0.0)  # -0.0 becomes 0.0
    as_bytes = rounded.view(f"V{rounded.itemsize * rounded.shape[1]}").ravel()
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[group]


def _distances(points: Array, landmarks: Array) -> Array:
    r = squared_distances(points, landmarks)
    r += _LEAST_SQUARED_DISTANCE
    return np.sqrt(r, out=r)


def likelihood_gradient(rows: Observations, theta: Array) -> Array:
    """Return the gradient of the log marginal likelihood, for ``Kernel.at(theta)``."""
    kernel = Kernel.at(theta, rows.points.shape[1])
    points, smoothness = rows.points * kernel.scales, kernel.smoothness
    r, gaps = _distances(points, points), kernel.gaps_in_z(rows.z, rows.z)
    decay, z_decay = kernel.signal * np.exp(-r), np.exp(-gaps)
    of_x = (1 + smoothness * r) * decay
    of_z = ((1 + gaps) * z_decay).mean(axis=0) if len(gaps) else 1.0
    linear = kernel.linear * rows.linear @ rows.linear.T
    cov = of_x * of_z + linear + 1
    cov.flat[:: len(cov) + 1] += kernel.noise / rows.row_weights
    lower = lapack.dpotri(lapack.dpotrf(cov, lower=True)[0], lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    # A change D in the covariance changes the log likelihood by sum(pull * D).
    solved = inverse @ rows.target
    pull = (np.outer(solved, solved) - inverse) / 2
    by_noise = (kernel.noise - _LEAST_NOISE) * pull.diagonal() @ (1 / rows.row_weights)
    by_linear = np.vdot(pull, linear)
    by_z_scales = -np.tensordot(gaps**2 * z_decay, pull * of_x) / max(len(gaps), 1)
    pull *= decay * of_z
    along_r = np.vdot(pull, r)
    by_signal = pull.sum() + smoothness * along_r
    # A log scale changes r by the squared difference in its feature, over r.
    pull *= smoothness + (1 - smoothness) / r
    by_scales = 2 * (((pull @ points) * points).sum(axis=0) - pull.sum(1) @ points**2)
    by_smoothness = smoothness * (1 - smoothness) * along_r
    return np.hstack(
        [by_scales, by_z_scales, by_signal, by_linear, by_noise, by_smoothness]
    )


def _neighbourhood(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw rows, with chances that fall with the squared distance from a random one.

    Close pairs tell the most about the noise and the fine detail, and a uniform draw
    from many rows would hold few of them.
    """
    centre = points[rng.integers(len(points))]
    squares = _distances(points, centre[None])[:, 0] ** 2
    keys = squares * rng.exponential(size=len(points))
    return np.sort(keys.argpartition(count)[:count])


def choose_kernel(
    rows: Observations, effort: Effort, rng: np.random.Generator
) -> Kernel:
    """Climb the posterior of the kernel's parameters, for a target of size 1.

    The steps are those of Adam (Kingma and Ba, 2015), and their number is fixed. A line
    search or a stopping rule would let rounding errors change the result. If the rows
    are too many, each step draws its own, so the last third of the steps are averaged.
    """
    d, q = rows.points.shape[1], rows.z.shape[1]
    scales = np.repeat([0.6 / np.sqrt(d), 0.3], [d, q])
    prior_mean = np.log([*scales, 0.4, 0.5, 0.4, 1])
    prior_variance = np.repeat([1.5, 1, 2], [d, q, 4]) ** 2
    share = min(effort.rows / len(rows), 1.0)
    path = [prior_mean]
    mean, square = np.zeros((2, len(prior_mean)))
    for step in range(1, effort.steps + 1):
        theta, seen = path[-1], rows
        if share < 1:
            scaled = rows.points * np.exp(theta[:d])
            seen = rows.take(_neighbourhood(scaled, effort.rows, rng))
        slope = likelihood_gradient(seen, theta)
        slope -= share * (theta - prior_mean) / prior_variance
        mean, square = 0.6 * mean + 0.4 * slope, 0.8 * square + 0.2 * slope**2
        size = np.sqrt(square / (1 - 0.8**step) + 0.25)
        direction = mean / (1 - 0.6**step) / size
        path.append(theta + _STRIDE / np.sqrt(effort.steps) * direction)
    return Kernel.at(np.mean(path[-(effort.steps // 3) :], axis=0), d)


def draw_landmarks(
    rows: Observations, scales: Array, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the scaled points of some landmarks, and their z.

    Each is a random row, moved to the mean of the three distinct points that are
    nearest to it, and with its z rounded. The row itself would serve better, but a
    saved fit must hold none.
    """
    distinct = rows.points[_first_of_equals(rows.points)[0]] * scales
    if len(distinct) < _ROWS_PER_LANDMARK:
        return distinct[:0], rows.z[:0]
    drawn = _first_of_equals(np.hstack([rows.points, rows.z]))[0]
    drawn = rng.permutation(drawn)[:most]
    gaps = on_grid(_distances(rows.points[drawn] * scales, distinct))
    nearest = np.empty((len(drawn), _ROWS_PER_LANDMARK), int)
    for column in nearest.T:
        column[:] = gaps.argmin(axis=1)  # of equal gaps, the first is nearer
        gaps[np.arange(len(drawn)), column] = np.inf
    nearest.sort()
    z = _Z_STEP * np.round(rows.z[drawn] / _Z_STEP)
    kept = _first_of_equals(np.hstack([nearest, z]))[0]
    return distinct[nearest[kept]].mean(axis=1), z[kept]


class Regression:
    """A process as a ridge regression, whose penalty is 1 if the kernel is right.

    This is Nystrom's approximation, which is exact if every row is a landmark.
    ``design`` holds the regressors at the rows.
    """

    def __init__(
        self, rows: Observations, kernel: Kernel, landmarks: Array, landmark_z: Array
    ) -> None:
        self.kernel, self.landmarks, self.landmark_z = kernel, landmarks, landmark_z
        overlap = self._kernels(landmarks, landmark_z)
        self._whitener = whitener(overlap) * np.sqrt(kernel.signal / kernel.noise)
        variances = np.append(1, np.full(rows.linear.shape[1], kernel.linear))
        self._prior = np.sqrt(variances / kernel.noise)
        linear = np.column_stack([np.ones(len(rows)), rows.linear]) * self._prior
        kernels = self._kernels(rows.points * kernel.scales, rows.z)
        self.design = np.hstack([linear, kernels @ self._whitener])

    @classmethod
    def fit(
        cls, rows: Observations, effort: Effort, rng: np.random.Generator
    ) -> "Regression":
        """Choose the kernel and the landmarks."""
        distinct = rows.merged()
        kernel = choose_kernel(distinct, effort, rng)
        # With a landmark for each row, a saved fit could be solved for their x.
        most = min(effort.landmarks, 2 * len(distinct) // 3)
        return cls(rows, kernel, *draw_landmarks(rows, kernel.scales, most, rng))

    def _kernels(self, points: Array, z: Array) -> Array:
        out = matern_at(_distances(points, self.landmarks), self.kernel.smoothness)
        if z.shape[1]:
            # The landmarks' z are rounded, so few of them differ.
            first, group = _first_of_equals(self.landmark_z)
            for rows in blocks(len(z), self.landmark_z.size):
                near = self.kernel.near_in_z(z[rows], self.landmark_z[first])
                out[rows] *= near.mean(axis=0).take(group, axis=1)
        return out

    def split(self, coef: Array) -> tuple[Array, Array]:
        """Turn the design's coefficients into those of the terms and of the kernels.

        The terms are the constant, and then the linear ones.
        """
        linear, whitened = np.split(coef, [len(self._prior)])
        return self._prior * linear, self._whitener @ whitened

    @property
    def state(self) -> State:
        """What ``regressors`` needs."""
        return {
            "scales": self.kernel.scales,
            "smoothness": np.array([self.kernel.smoothness]),
            "landmarks": self.landmarks,
        }


def regressors(state: State, points: Array, linear: Array) -> Array:
    """Return a constant, the linear terms, and the kernels of the points alone."""
    r = _distances(points * state["scales"], state["landmarks"])
    return np.column_stack([np.ones(len(r)), linear, matern_at(r, state["smoothness"])])
