"""A Gaussian process of y on x and z jointly, averaged over z given x.

The structural learner adds a few terms in z to a correction of the optimistic fit. This
one starts from a constant, learns a skewed y on a scale where it is closer to normal,
fits a scale for each input, and lets the effect of z vary freely with x. So the two err
in different ways.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import outcome, structural, warp, z_model
from robustmiss.core.tuning.learners.gaussian_process import (
    Effort,
    Observations,
    Regression,
    regressors,
)
from robustmiss.core.tuning.learners.learner import (
    Features,
    Query,
    State,
    TrainingRows,
)
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import bumps

_EFFORT, _EFFORT_IN_A_FOLD = Effort(18, 250, 400), Effort(8, 128, 150)
_WARP, _Y_WARP = 0.8, 0.7
_KNOTS, _Z_KNOTS = 40, 20
_RESIDUALS = 64
_PREFIX = "oracle_"  # parts the process's keys from those of the model of z


def _inputs(knots: Array, features: Features) -> tuple[Array, Array]:
    """Return the warped inputs, as the kernel's points and as linear terms."""
    points = warp.mapped_columns(features.compressed, knots)
    return points, points / np.sqrt(len(knots))


def _table(regression: Regression, coef: Array, knots: Array) -> Array:
    """Tabulate the oracle at the (knots, q) values of the warped z.

    Its kernel is that of x times the mean of those of z's columns, so it is a sum over
    those columns. Returns their (q, knots, regressors) coefficients of ``regressors``.
    """
    q = knots.shape[1]
    linear, of_kernels = regression.split(coef)
    on_x, on_z = np.split(linear, [-q])
    table = np.tile(on_x / q, (q, len(knots), 1))
    table[:, :, 0] += (on_z * knots).T
    near = regression.kernel.near_in_z(knots, regression.landmark_z)
    return np.dstack([table, near * of_kernels / q])


def _smearing(residuals: Array, row_weights: Array, knots: Array) -> Array:
    """Return (2, knots) points of the mean of y, as a function of its warped mean.

    To undo the warp alone would give a median. So the residuals are added first, and
    the results averaged (Duan, 1983).
    """
    order = np.argsort(residuals)
    mass = row_weights[order] / row_weights.sum()
    levels = (np.arange(_RESIDUALS) + 0.5) / _RESIDUALS
    typical = np.interp(levels, mass.cumsum() - mass / 2, residuals[order])
    plain, warped = knots
    grid = np.linspace(warped[0], warped[-1], _KNOTS)
    return np.array([grid, warp.mapped(grid[:, None] + typical, warped, plain).mean(1)])


def fit(
    train: TrainingRows, of_structural: State, in_a_fold: bool, rng: np.random.Generator
) -> State:
    """Fit the oracle. The model of z given x is the fitted structural learner's."""
    rows, constant = outcome.about_constant(train)
    row_weights = rows.row_weights
    size = np.sqrt(rows.mean(rows.errors**2)) or 1.0
    y_knots = warp.fit(rows.errors / size, row_weights, _Y_WARP, _KNOTS)
    y = warp.mapped(rows.errors / size, *y_knots)
    x_knots = warp.fit_columns(rows.features.compressed, row_weights, _WARP, _KNOTS)
    points, linear = _inputs(x_knots, rows.features)
    z_knots = warp.fit_columns(rows.z, row_weights, _WARP, _Z_KNOTS)
    z = warp.mapped_columns(rows.z, z_knots)

    observed = Observations(points, z, np.hstack([linear, z]), y, row_weights)
    effort = _EFFORT_IN_A_FOLD if in_a_fold else _EFFORT
    regression = Regression.fit(observed, effort, rng)
    oracle = Ridge(regression.design, row_weights).fit(y)
    return {
        **structural.model_of_z(of_structural),
        **constant,
        **{_PREFIX + key: values for key, values in regression.state.items()},
        "input_knots": x_knots,
        "table": _table(regression, oracle.coef, z_knots[:, 1].T),
        "table_knots": z_knots[:, 0],
        "unwarp": _smearing(oracle.left_out, row_weights, y_knots) * [[1], [size]],
    }


def _warped_means(state: State, features: Features) -> tuple[Array, Array]:
    """Return the (q, n, nodes) values of z, and the (n, nodes) means of warped y."""
    z, _ = z_model.values_of_z(state, features, bumps(state, features) @ state["coef"])
    own = {k.removeprefix(_PREFIX): v for k, v in state.items() if _PREFIX in k}
    of_x = regressors(own, *_inputs(state["input_knots"], features))
    means = np.zeros(z.shape[1:])
    for j, knots in enumerate(state["table_knots"]):
        at_knots = of_x @ state["table"][j].T
        # Beyond the training range of z, the oracle stays at its value at the end.
        place = np.interp(z[j], knots, np.arange(len(knots)))
        below = np.minimum(place.astype(int), len(knots) - 2)
        low, high = (np.take_along_axis(at_knots, below + k, 1) for k in (0, 1))
        means += low + (place - below) * (high - low)
    return z, means


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections of eta."""
    z, warped = _warped_means(state, query.features)
    errors = np.interp(warped, *state["unwarp"])
    tilted = query.tilted(*query.over_nodes(errors, z, state["masses"]))
    return outcome.as_corrections(state, query, tilted)
