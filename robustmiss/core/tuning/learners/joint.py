"""A kernel oracle of a GLM's outcome on x and z jointly, averaged over z given x.

The structural learner adds a few terms in z to a correction of the GLM. This one starts
from a constant, learns a skewed y on a scale where it is closer to normal, and lets the
effect of z vary freely with x. So the two err in different ways.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import outcome, structural, warp, z_model
from robustmiss.core.tuning.learners.learner import (
    Features,
    Query,
    State,
    TrainingRows,
)
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import Smoother, bumps, matern, whitener

_Y_WARP, _Y_KNOTS = 0.7, 40
_Z_WARP, _Z_KNOTS = 0.8, 16
_Z_SCALE = 0.5  # of a distance in warped z
_LINEAR, _SLOPE, _CONSTANT = 0.2, 0.5, 3.0  # prior SDs; the kernel's is 1
_RESIDUALS = 64


def _near(z: Array, centres: Array) -> Array:
    """Return the (q, n, centres) Matern kernels of each column of the warped z."""
    r = _Z_SCALE * np.abs(z.T[:, :, None] - centres.T[:, None])
    return (1 + r) * np.exp(-r)


def _oracle(
    rows: TrainingRows, smoother: Smoother, target: Array, z: Array, knots: Array
) -> tuple[Array, Array]:
    """Regress the target on x and the (n, q) warped z.

    The kernel is that of x times the mean of those of z's columns. So the fit is a sum
    over those columns, and each term can be tabulated at the (knots, q) values of z.
    Returns the (q, knots, regressors) coefficients of the functions of x at each knot,
    and the left-out residuals.
    """
    compressed, landmarks = rows.features.compressed, smoother.state["landmarks"]
    constant = compressed.shape[1]  # its place among the regressors
    regressors = np.hstack([compressed, bumps(smoother.state, rows.features)])
    linear, kernels = np.split(regressors, [-len(landmarks)], axis=1)
    prior = np.where(np.arange(linear.shape[1]) == constant, _CONSTANT, _LINEAR)
    centres = smoother.at_landmarks(z)
    overlap = matern(landmarks, landmarks) * _near(centres, centres).mean(axis=0)
    to_kernels = whitener(overlap)
    products = kernels * _near(z, centres).mean(axis=0)
    design = np.hstack([linear * prior, _SLOPE * z, products @ to_kernels])
    smooth = Ridge(design, rows.row_weights, rows.blocks).fit(target)

    p, q = len(prior), z.shape[1]
    on_x, on_z, on_kernels = np.split(smooth.coef, [p, p + q])
    table = np.zeros((q, len(knots), regressors.shape[1]))
    table[:, :, :p] = on_x * prior / q
    table[:, :, constant] += (_SLOPE * on_z * knots).T
    table[:, :, p:] = _near(knots, centres) * (to_kernels @ on_kernels) / q
    return table, smooth.left_out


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
    grid = np.linspace(warped[0], warped[-1], _Y_KNOTS)
    return np.array([grid, warp.mapped(grid[:, None] + typical, warped, plain).mean(1)])


def fit(train: TrainingRows, smoother: Smoother, of_structural: State) -> State:
    """Fit the oracle. The model of z given x is the fitted structural learner's."""
    rows, constant = outcome.about_constant(train)
    size = np.sqrt(rows.mean(rows.errors**2)) or 1.0
    y_knots = warp.fit(rows.errors / size, rows.row_weights, _Y_WARP, _Y_KNOTS)
    target = warp.mapped(rows.errors / size, *y_knots)
    z_knots = np.array(
        [warp.fit(z, rows.row_weights, _Z_WARP, _Z_KNOTS) for z in rows.z.T]
    )
    z = np.column_stack(
        [np.interp(z, *knots) for z, knots in zip(rows.z.T, z_knots, strict=True)]
    )
    table, residuals = _oracle(rows, smoother, target, z, z_knots[:, 1].T)
    return {
        **structural.model_of_z(of_structural),
        **constant,
        "table": table,
        "table_knots": z_knots[:, 0],
        "unwarp": _smearing(residuals, rows.row_weights, y_knots) * [[1], [size]],
    }


def _warped_means(state: State, features: Features) -> tuple[Array, Array]:
    """Return the (q, n, nodes) values of z, and the (n, nodes) means of warped y."""
    of_x = bumps(state, features)
    z, _ = z_model.values_of_z(state, features, of_x @ state["coef"])
    regressors = np.hstack([features.compressed, of_x])
    means = np.zeros(z.shape[1:])
    for j, knots in enumerate(state["table_knots"]):
        at_knots = regressors @ state["table"][j].T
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
