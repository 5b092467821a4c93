"""A smooth oracle, averaged over a smooth model of z given x.

The other learners learn about the tail from its few rows. This one fits two models to
all rows::

    h(z) = centre(x) + scale(x) * noise    h "warps" each column toward normality
    optimistic error = f(x) + effect(z, x)

The correction is f(x) + E[k effect | x] / E[k | x], with k = 1 + lam * (z in tail). The
means are sums over "nodes": training residuals that represent the noise.
"""

import numpy as np
from scipy.special import ndtri

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learner import Features, Query, State, TrainingRows
from robustmiss.core.tuning.smoother import Ridge, Smoother, bumps

_KNOTS = 60
_WARP = 0.8
_RANGE_FACTOR = 3.0  # the imputed z is clipped at this times its training range
_NODES = 64
_SPREAD_SHRINKAGE = 0.8  # how much of the fitted log spread of z is used
_SLOPE = 1.5  # prior SDs of the effect's terms, relative to the kernel's
_NONLINEAR = 0.7
_CROSS = 0.12


def _warp_knots(z: Array, row_weights: Array) -> Array:
    """Return (2, knots) points of a map from z most of the way to its normal scores.

    Errors around a prediction are more alike on that scale, if z is skewed or bounded.
    """
    values, index = np.unique(np.round(z, 9), return_inverse=True)
    mass = np.bincount(index, row_weights)
    scores = ndtri((mass.cumsum() - mass / 2) / mass.sum())
    at = np.linspace(scores[0], scores[-1], _KNOTS)
    plain = np.interp(at, scores, values)
    return np.array([plain, plain + _WARP * (at - plain)])


def _mapped(values: Array, source: Array, target: Array) -> Array:
    """Interpolate between knots, and go on with a slope of 1 beyond them."""
    return (
        np.interp(values, source, target)
        + values
        - np.clip(values, source[0], source[-1])
    )


def _trend(imputed: Array) -> Array:
    return np.column_stack([np.ones(len(imputed)), imputed, np.arcsinh(2 * imputed)])


def _nonlinear_terms(z: Array) -> list[Array]:
    """Return the effect's nonlinear terms in one column of z: arcsinh, two hinges."""
    return [
        np.arcsinh(2 * z),
        np.maximum(np.abs(z) - 1, 0) / 2,
        np.arcsinh(np.maximum(z - 1, 0)) / 2,
    ]


def _moderators(features: Features) -> Array:
    """Return what z's effect may vary with: the imputed z and the fit."""
    return features.compressed[:, -1 - features.imputed.shape[1] :]


def _nodes(residuals: Array, train: TrainingRows) -> tuple[Array, Array]:
    """Return quadrature nodes among the residuals, denser far out, and their masses."""
    order = np.argsort(residuals @ train.on_z, kind="stable")
    residuals = residuals[order]
    mass = train.row_weights[order]
    size = (residuals**2).sum(axis=1)
    density = mass * (1 + size / (size.mean() or 1.0))
    cell = ((density.cumsum() - density / 2) / density.sum() * _NODES).astype(int)
    first, counts = np.unique(cell, return_index=True, return_counts=True)[1:]
    nodes = residuals[first + counts // 2]
    masses = np.add.reduceat(mass, first) / mass.sum()
    return nodes - masses @ nodes, masses


def fit(train: TrainingRows, smoother: Smoother) -> State:
    """Fit the centre and spread of warped z, its residuals' shape, and the oracle."""
    imputed = train.features.imputed
    q = imputed.shape[1]
    knots = np.array([_warp_knots(z, train.row_weights) for z in train.z.T])
    warped = np.column_stack(
        [_mapped(z, *k) for z, k in zip(train.z.T, knots, strict=True)]
    )
    trend = train.regress(_trend(imputed), warped)
    rest = warped - _trend(imputed) @ trend
    ridge = Ridge(smoother.design, smoother.precision(rest))
    centres = [ridge.fit(column) for column in rest.T]
    residuals = np.column_stack([centre.left_out for centre in centres])
    spread, log_scale = smoother.log_spread(residuals)
    nodes, masses = _nodes(
        residuals / np.exp(_SPREAD_SHRINKAGE * log_scale)[:, None], train
    )

    deviation = train.z - imputed
    moderators = _moderators(train.features)
    terms = [
        np.column_stack([s, *_nonlinear_terms(z), np.arcsinh(s)[:, None] * moderators])
        for s, z in zip(deviation.T, train.z.T, strict=True)
    ]
    prior = np.array([_SLOPE, *[_NONLINEAR] * 3, *[_CROSS] * moderators.shape[1]])
    design = np.hstack([smoother.design, *(term * prior for term in terms)])
    # The oracle matters most in the tail, so those rows count twice.
    rest = train.errors - train.from_z
    row_weights = smoother.precision(rest[:, None]) * (1 + train.tail)
    oracle = Ridge(design, row_weights / row_weights.mean()).fit(rest)
    on_x, on_z = np.split(oracle.coef, [smoother.design.shape[1]])
    on_z = on_z.reshape(q, -1) * prior
    on_z[:, 0] += train.on_z
    smooth = [on_x, _SPREAD_SHRINKAGE * spread, *(centre.coef for centre in centres)]
    return {
        **smoother.state,
        "coef": smoother.to_bumps @ np.column_stack(smooth),
        "range": _RANGE_FACTOR * np.array([imputed.min(axis=0), imputed.max(axis=0)]),
        "knots": knots,
        "trend": trend,
        "nodes": nodes,
        "masses": masses,
        "on_z": on_z,
    }


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections."""
    features = query.features
    # Clip, so that the model of z is not extrapolated far beyond the training rows.
    imputed = np.clip(features.imputed, *state["range"])
    smooth = bumps(state, features) @ state["coef"]
    scale = np.exp(smooth[:, 1:2])
    centres = _trend(imputed) @ state["trend"] + smooth[:, 2:]
    z = np.empty((imputed.shape[1], len(imputed), len(state["masses"])))
    effect = np.zeros(z.shape[1:])
    for j, (plain, warped) in enumerate(state["knots"]):
        z[j] = _mapped(
            centres[:, j, None] + scale * state["nodes"][:, j], warped, plain
        )
        deviation = z[j] - imputed[:, j, None]
        slope, nonlinear, cross = np.split(state["on_z"][j], [1, 4])
        effect += slope * deviation
        effect += (_moderators(features) @ cross)[:, None] * np.arcsinh(deviation)
        for coef, term in zip(nonlinear, _nonlinear_terms(z[j]), strict=True):
            effect += coef * term
    in_tail = query.region.contains_centred(z * query.z_scale[:, None, None])
    means = (values @ state["masses"] for values in (effect, in_tail * effect, in_tail))
    return smooth[:, :1] + query.tilted(*means)
