"""A Gaussian process of the tail rows' errors alone.

As lambda grows, the best correction tends to E[error | x, tail]. The other learners
spread their detail over all rows, and so blur what holds in the tail only. This one
learns that mean directly, with a length scale for each feature that the tail rows
choose (Rasmussen and Williams, 2006).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular
from scipy.special import expit

from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import (
    Features,
    State,
    TrainingRows,
    on_grid,
)
from robustmiss.core.tuning.learners.smoother import squared_distances

# The most rows that choose the kernel, and the most landmarks. Time grows with their
# cube and their square, and pays only where boosting found detail in the data.
_SIZES, _SIZES_AFTER_BOOSTING = (300, 300), (500, 800)
_ROWS_PER_LANDMARK = 3
_STEPS, _STEP_SIZE = 14, 0.45
_LIFT = 0.5  # the prior SD of the lift's slope
_LEAST_NOISE = 1e-4
_LEAST_SQUARED_DISTANCE = 1e-6  # rounds off the kernel's peak, so that it has a slope


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of the model: target = linear terms + a process at the points + noise.

    The coefficients of ``linear`` are standard normal, and the variance of a row's
    noise is inversely proportional to its weight.
    """

    points: Array
    linear: Array
    target: Array
    row_weights: Array

    def take(self, rows: Array) -> "Observations":
        """Select rows."""
        return Observations(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariance signal * (1 + smoothness * r) exp(-r), and the noise's variance.

    r is the distance between points that are multiplied by ``scales``. A smoothness of
    0 gives the Matern kernel of order 1/2, and one of 1 that of order 3/2.
    """

    scales: Array
    signal: float
    noise: float
    smoothness: float

    @classmethod
    def at(cls, theta: Array) -> "Kernel":
        """Read the logs of the scales, signal and noise, and the smoothness's logit."""
        signal, noise = np.exp(theta[-3:-1])
        return cls(np.exp(theta[:-3]), signal, noise + _LEAST_NOISE, expit(theta[-1]))


def _distances(points: Array, landmarks: Array) -> Array:
    r = squared_distances(points, landmarks)
    r += _LEAST_SQUARED_DISTANCE
    return np.sqrt(r, out=r)


def _correlations(points: Array, landmarks: Array, smoothness: Array | float) -> Array:
    r = _distances(points, landmarks)
    out = np.exp(-r)
    r *= smoothness
    r += 1
    out *= r
    return out


def likelihood_gradient(rows: Observations, theta: Array) -> Array:
    """Return the gradient of the log marginal likelihood, for ``Kernel.at(theta)``."""
    kernel = Kernel.at(theta)
    points, smoothness = rows.points * kernel.scales, kernel.smoothness
    r = _distances(points, points)
    decay = kernel.signal * np.exp(-r)
    cov = (1 + smoothness * r) * decay + rows.linear @ rows.linear.T
    cov[np.diag_indices_from(cov)] += kernel.noise / rows.row_weights
    lower = lapack.dpotri(lapack.dpotrf(cov, lower=True)[0], lower=True)[0]
    inverse = lower + np.tril(lower, -1).T
    # A change D in the covariance changes the log likelihood by sum(pull * D).
    solved = inverse @ rows.target
    pull = (np.outer(solved, solved) - inverse) / 2
    of_noise = (kernel.noise - _LEAST_NOISE) * pull.diagonal() @ (1 / rows.row_weights)
    pull *= decay
    along_r = np.vdot(pull, r)
    of_signal = pull.sum() + smoothness * along_r
    # A log scale changes r by the squared difference in its feature, over r.
    pull *= smoothness + (1 - smoothness) / r
    of_scales = 2 * (((pull @ points) * points).sum(axis=0) - pull.sum(1) @ points**2)
    of_smoothness = smoothness * (1 - smoothness) * along_r
    return np.append(of_scales, [of_signal, of_noise, of_smoothness])


def choose_kernel(rows: Observations) -> Kernel:
    """Climb the posterior of the kernel's parameters, for a target of variance 1.

    The steps are those of Adam (Kingma and Ba, 2015), and their number is fixed. A line
    search or a stopping rule would let rounding errors change the result.
    """
    d = rows.points.shape[1]
    prior_mean = np.append(np.full(d, -np.log(d) / 2), [np.log(0.3), np.log(0.6), 0])
    prior_variance = np.append(np.full(d, 1.5), [2, 2, 2]) ** 2
    theta = prior_mean.copy()
    mean, square = np.zeros((2, len(theta)))
    for step in range(1, _STEPS + 1):
        slope = likelihood_gradient(rows, theta) - (theta - prior_mean) / prior_variance
        mean, square = 0.6 * mean + 0.4 * slope, 0.8 * square + 0.2 * slope**2
        size = np.sqrt(square / (1 - 0.8**step) + 0.25)
        theta += _STEP_SIZE * mean / (1 - 0.6**step) / size
    return Kernel.at(theta)


def _landmarks(points: Array, most: int) -> Array:
    """Return the means of the first distinct points with their two nearest neighbours.

    The points themselves would serve better, but a saved fit must hold no row.
    """
    if len(points) < _ROWS_PER_LANDMARK:
        return points[:0]
    gaps = on_grid(_distances(points[:most], points))
    gaps += np.linspace(0, 2**-15, len(points))  # of equal gaps, the first is nearer
    nearest = gaps.argpartition(_ROWS_PER_LANDMARK - 1)[:, :_ROWS_PER_LANDMARK]
    return points[np.unique(np.sort(nearest), axis=0)].mean(axis=1)


def _solve_triangular(root: Array, right: Array, lower: bool) -> Array:
    """Solve for the landmarks. There may be none, which older SciPy refuses."""
    return solve_triangular(root, right, lower=lower) if len(root) else right


def posterior_mean(rows: Observations, kernel: Kernel, landmarks: Array) -> Array:
    """Return the coefficients of the linear terms, and of the landmarks' correlations.

    The process is taken to be a sum of those: Nystrom's approximation, which is exact
    if the landmarks are the scaled points.
    """
    overlap = _correlations(landmarks, landmarks, kernel.smoothness)
    root = np.linalg.cholesky((overlap + 1e-6 * np.eye(len(overlap))) / kernel.signal)
    near = _correlations(landmarks, rows.points * kernel.scales, kernel.smoothness)
    # In these regressors the prior is standard normal.
    design = np.vstack([rows.linear.T, _solve_triangular(root, near, lower=True)])
    precision = np.sqrt(rows.row_weights / kernel.noise)
    design *= precision
    factor = cho_factor(design @ design.T + np.eye(len(design)))
    coef = cho_solve(factor, design @ (precision * rows.target))
    linear, whitened = np.split(coef, [rows.linear.shape[1]])
    return np.append(linear, _solve_triangular(root.T, whitened, lower=False))


def _linear_terms(features: Features) -> Array:
    """Return a constant, and the first stage's lift of y, which may be rescaled."""
    n = len(features.fitted)
    lift = np.zeros(n) if features.lifts is None else features.lifts[:, 0]
    return np.column_stack([np.ones(n), lift])


def _first_of_equals(values: Array) -> tuple[Array, Array]:
    """Return where each distinct row first occurs, and each row's place in that."""
    _, first, group = np.unique(
        on_grid(values), axis=0, return_index=True, return_inverse=True
    )
    return np.sort(first), first.argsort().argsort()[group.ravel()]


def fit(train: TrainingRows, rng: np.random.Generator) -> State:
    """Fit the process to the tail rows."""
    features = train.features
    tail = rng.permutation(np.flatnonzero(train.tail))
    errors, row_weights = train.errors[tail], train.row_weights[tail]
    if not errors.any():
        d = features.compressed.shape[1]
        return _state(Kernel.at(np.zeros(d + 3)), np.zeros((0, d)), np.zeros(2))
    mean = np.average(errors, weights=row_weights)
    variance = np.average((errors - mean) ** 2, weights=row_weights)
    spread = np.sqrt(variance + mean**2 / 100)  # not 0, if the errors are all alike

    # Copies of a row, as from frequency weights, would pass for a process without
    # noise. So they are merged.
    kept, copy_of = _first_of_equals(
        np.column_stack([features.u[tail], errors / spread])
    )
    tail, row_weights = tail[kept], np.bincount(copy_of, row_weights)
    prior = np.array([np.sqrt(variance + mean**2), _LIFT]) / spread
    rows = Observations(
        points=features.compressed[tail],
        linear=_linear_terms(features)[tail] * prior,
        target=errors[kept] / spread,
        row_weights=np.maximum(row_weights / row_weights.mean(), 1e-9),
    )
    most_rows, most_landmarks = _SIZES_AFTER_BOOSTING if train.lifted else _SIZES
    kernel = choose_kernel(rows.take(np.arange(len(tail))[:most_rows]))
    distinct = _first_of_equals(features.u[tail])[0]
    landmarks = _landmarks(rows.points[distinct] * kernel.scales, most_landmarks)
    coef = spread * posterior_mean(rows, kernel, landmarks)
    coef[:2] *= prior
    return _state(kernel, landmarks, coef)


def _state(kernel: Kernel, landmarks: Array, coef: Array) -> State:
    return {
        "scales": kernel.scales,
        "smoothness": np.array([kernel.smoothness]),
        "landmarks": landmarks,
        "coef": coef,
    }


def tail_mean(state: State, features: Features) -> Array:
    """Return each row's expected error, if its z is in the tail."""
    landmarks, (linear, coef) = state["landmarks"], np.split(state["coef"], [2])
    points = features.compressed * state["scales"]
    out = _linear_terms(features) @ linear
    for rows in blocks(len(points), len(landmarks)):
        out[rows] += _correlations(points[rows], landmarks, state["smoothness"]) @ coef
    return out
