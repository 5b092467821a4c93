"""A Gaussian process of the tail rows' errors alone.

As lambda grows, the best correction tends to E[error | x, tail]. The other learners
spread their detail over all rows, and so blur what holds in the tail only. This one
learns that mean directly, with a length scale for each feature that the tail rows
choose.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.gaussian_process import (
    Effort,
    Observations,
    Regression,
    regressors,
)
from robustmiss.core.tuning.learners.learner import Features, State, TrainingRows

# Time grows with the square of the landmarks, and more of them pay only where boosting
# found detail in the data.
_EFFORT, _EFFORT_AFTER_BOOSTING = Effort(14, 300, 300), Effort(14, 300, 800)
_LIFT = 0.7  # the prior SD of the lift's slope, before the kernel scales it


def _linear_terms(state: State, features: Features) -> Array:
    """Return the first stage's lift of y, which may be rescaled, and the inputs.

    The inputs are centred in the tail, so that they cannot stand in for the constant.
    """
    n, d = features.compressed.shape
    lift = np.zeros(n) if features.lifts is None else features.lifts[:, 0]
    inputs = (features.compressed - state["centre"]) / np.sqrt(d)
    return np.column_stack([_LIFT * lift / state["size"], inputs])


def posterior_mean(rows: Observations, regression: Regression) -> Array:
    """Return the coefficients of ``regressors``."""
    design = regression.design * np.sqrt(rows.row_weights)[:, None]
    factor = cho_factor(design.T @ design + np.eye(design.shape[1]))
    coef = cho_solve(factor, (rows.row_weights * rows.target) @ regression.design)
    return np.hstack(regression.split(coef))


def fit(train: TrainingRows, rng: np.random.Generator) -> State:
    """Fit the process to the tail rows."""
    features, tail = train.features, train.tail
    errors, row_weights = train.errors[tail], train.row_weights[tail]
    if not errors.any():
        return {}
    state = {
        "size": np.sqrt([np.average(errors**2, weights=row_weights)]),
        "centre": np.average(features.compressed[tail], 0, row_weights),
    }
    rows = Observations(
        points=features.compressed[tail],
        z=train.z[tail, :0],
        linear=_linear_terms(state, features)[tail],
        target=errors / state["size"],
        row_weights=row_weights,
    ).merged()
    effort = _EFFORT_AFTER_BOOSTING if train.lifted else _EFFORT
    regression = Regression.fit(rows, effort, rng)
    return state | regression.state | {"coef": posterior_mean(rows, regression)}


def tail_mean(state: State, features: Features) -> Array:
    """Return each row's expected error, if its z is in the tail."""
    if not state:
        return np.zeros(len(features.fitted))
    linear = _linear_terms(state, features)
    found = regressors(state, features.compressed, linear) @ state["coef"]
    return state["size"] * found
