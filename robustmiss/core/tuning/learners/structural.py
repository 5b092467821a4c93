"""A smooth oracle, averaged over a smooth model of z given x.

The other learners learn about the tail from its few rows. This one fits two models to
all rows: ``z_model``, and the oracle

    optimistic error = f(x) + effect(z, x).

The correction is f(x) + E[k effect | x] / E[k | x], with k = 1 + lam * (z in tail).
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import z_model
from robustmiss.core.tuning.learners.learner import (
    Features,
    Moments,
    Query,
    State,
    TrainingRows,
)
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import Smoother, bumps

_SLOPE = 1.5  # prior SDs of the effect's terms, relative to the kernel's
_NONLINEAR = 0.7
_CROSS = 0.12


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


def effect_terms(train: TrainingRows) -> tuple[Array, Array]:
    """Return the effect's (n, q, terms) regressors, and each term's prior SD."""
    deviation = train.z - train.features.imputed
    moderators = _moderators(train.features)
    terms = [
        np.column_stack([s, *_nonlinear_terms(z), np.arcsinh(s)[:, None] * moderators])
        for s, z in zip(deviation.T, train.z.T, strict=True)
    ]
    prior = np.array([_SLOPE, *[_NONLINEAR] * 3, *[_CROSS] * moderators.shape[1]])
    return np.stack(terms, axis=1), prior


def _effect_of(z: Array, imputed: Array, features: Features, on_z: Array) -> Array:
    """Return the oracle's (n, nodes) effects of z, at its (q, n, nodes) values.

    ``on_z`` holds the (q, terms) coefficients of the regressors of ``effect_terms``.
    """
    effect = np.zeros(z.shape[1:])
    for j, coefs in enumerate(on_z):
        deviation = z[j] - imputed[:, j, None]
        slope, nonlinear, cross = np.split(coefs, [1, 4])
        effect += slope * deviation
        effect += (_moderators(features) @ cross)[:, None] * np.arcsinh(deviation)
        for coef, term in zip(nonlinear, _nonlinear_terms(z[j]), strict=True):
            effect += coef * term
    return effect


def fit(train: TrainingRows, smoother: Smoother) -> State:
    """Fit the model of z, and the oracle."""
    state, of_z = z_model.fit(train, smoother)
    terms, prior = effect_terms(train)
    design = np.hstack([smoother.design, (terms * prior).reshape(len(terms), -1)])
    # The oracle matters most in the tail, so those rows count twice.
    rest = train.errors - train.from_z
    row_weights = smoother.precision(rest[:, None]) * (1 + train.tail)
    oracle = Ridge(design, row_weights / row_weights.mean(), train.blocks).fit(rest)
    on_x, on_z = np.split(oracle.coef, [smoother.design.shape[1]])
    on_z = on_z.reshape(terms.shape[1:]) * prior
    on_z[:, 0] += train.on_z
    coef = smoother.to_bumps @ np.column_stack([on_x, *of_z])
    state = {**state, "coef": coef, "on_z": on_z}
    if train.link or train.lifted:
        # A link magnifies any extrapolation in z. So do lifts: the errors that they
        # leave of z are mostly tiny, and the few others then look huge.
        deviation = train.z - train.features.imputed
        state["z_range"] = train.z_range
        state["deviation_range"] = np.array([deviation.min(0), deviation.max(0)])
    return state


def model_of_z(state: State) -> State:
    """Return a fitted state without its oracle, for another oracle to use."""
    of_oracle = ("on_z", "z_range", "deviation_range")
    kept = {name: values for name, values in state.items() if name not in of_oracle}
    return kept | {"coef": state["coef"][:, 1:]}


def _within_training(state: State, z: Array, imputed: Array) -> tuple[Array, Array]:
    """Cut the (q, n, nodes) z and the (n, q) imputed z to any ranges in the state."""
    if "deviation_range" in state:
        # To cut z alone would turn an extreme imputed z into a large false deviation.
        limits = state["deviation_range"][:, :, None, None]
        deviation = np.clip(z - imputed.T[:, :, None], *limits)
        imputed = np.clip(imputed, *state["z_range"])
        z = imputed.T[:, :, None] + deviation
    elif "z_range" in state:
        z = np.clip(z, *state["z_range"][:, :, None, None])
    return z, imputed


def at_nodes(state: State, query: Query) -> tuple[Array, Array, Array]:
    """Evaluate the oracle at the nodes, the values of z that are likely given x.

    Returns the (q, n, nodes) values of z, the (n, 1) term f(x), and the (n, nodes)
    effects of z.
    """
    features = query.features
    smooth = bumps(state, features) @ state["coef"]
    z, imputed = z_model.values_of_z(state, features, smooth[:, 1:])
    seen, imputed = _within_training(state, z, imputed)
    return z, smooth[:, :1], _effect_of(seen, imputed, features, state["on_z"])


def means_at_nodes(state: State, query: Query) -> tuple[Array, Array]:
    """Return the (q, n, nodes) values of z, and the oracle's (n, nodes) means."""
    z, of_x, effect = at_nodes(state, query)
    optimistic = query.features.fitted[:, None] + query.y_centre
    return z, optimistic + of_x + effect


def moments(state: State, query: Query) -> Moments:
    """Return the moments of the optimistic error."""
    z, of_x, effect = at_nodes(state, query)
    return query.over_nodes(effect, z, state["masses"]).plus(of_x[:, 0])
