"""A smooth model of z given x: h(z) = centre(x) + scale(x) * noise.

h "warps" each column toward normality. A mean over z is a sum over "nodes": training
residuals that represent the noise.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import warp
from robustmiss.core.tuning.learners.learner import (
    Features,
    State,
    TrainingRows,
    leading_sign,
)
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import Smoother

_KNOTS = 60
_WARP = 0.8
_RANGE_FACTOR = 3.0  # the imputed z is clipped at this times its training range
_NODES = 64
_SPREAD_SHRINKAGE = 0.8  # how much of the fitted log spread of z is used


def _trend(imputed: Array) -> Array:
    """Return the regressors of the unpenalised part of the centre of z."""
    return np.column_stack([np.ones(len(imputed)), imputed, np.arcsinh(2 * imputed)])


def _nodes(residuals: Array, train: TrainingRows) -> tuple[Array, Array]:
    """Return quadrature nodes among the residuals, denser far out, and their masses."""
    sign = 1.0 if train.as_released else leading_sign(train.on_z)
    order = np.argsort(residuals @ train.on_z * sign, kind="stable")
    residuals = residuals[order]
    mass = train.row_weights[order]
    size = (residuals**2).sum(axis=1)
    density = mass * (1 + size / (size.mean() or 1.0))
    cell = ((density.cumsum() - density / 2) / density.sum() * _NODES).astype(int)
    first, counts = np.unique(cell, return_index=True, return_counts=True)[1:]
    nodes = residuals[first + counts // 2]
    masses = np.add.reduceat(mass, first) / mass.sum()
    return nodes - masses @ nodes, masses


def fit(train: TrainingRows, smoother: Smoother) -> tuple[State, list[Array]]:
    """Fit the model of z given x.

    Returns its state, and coefficients of ``smoother.design``: first those of the log
    of the noise's scale, and then those of the centre of each column of z.
    """
    imputed = train.features.imputed
    # Errors around a prediction are more alike once a skewed or bounded z is warped.
    knots = warp.fit_columns(train.z, train.row_weights, _WARP, _KNOTS)
    warped = warp.mapped_columns(train.z, knots)
    trend = train.regress(_trend(imputed), warped)
    rest = warped - _trend(imputed) @ trend
    ridge = Ridge(smoother.design, smoother.precision(rest), train.blocks)
    centres = [ridge.fit(column) for column in rest.T]
    residuals = np.column_stack([centre.left_out for centre in centres])
    spread, log_scale = smoother.log_spread(residuals)
    nodes, masses = _nodes(
        residuals / np.exp(_SPREAD_SHRINKAGE * log_scale)[:, None], train
    )
    state = {
        **smoother.state,
        "range": _RANGE_FACTOR * np.array([imputed.min(axis=0), imputed.max(axis=0)]),
        "knots": knots,
        "trend": trend,
        "nodes": nodes,
        "masses": masses,
    }
    return state, [_SPREAD_SHRINKAGE * spread, *(centre.coef for centre in centres)]


def values_of_z(state: State, features: Features, smooth: Array) -> tuple[Array, Array]:
    """Return each row's (q, n, nodes) values of standardised z, and its imputed z.

    ``smooth`` holds the rows' log scale and centres, as ``fit`` orders them.
    """
    # Clip, so that the model is not extrapolated far beyond the training rows.
    imputed = np.clip(features.imputed, *state["range"])
    scale = np.exp(smooth[:, :1])
    centres = _trend(imputed) @ state["trend"] + smooth[:, 1:]
    z = [
        warp.mapped(centres[:, j, None] + scale * state["nodes"][:, j], warped, plain)
        for j, (plain, warped) in enumerate(state["knots"])
    ]
    return np.array(z), imputed
