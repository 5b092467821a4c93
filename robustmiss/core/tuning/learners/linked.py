"""The structural learner of a GLM: an oracle under the link, averaged over z given x.

The oracle is link(mu) = optimistic eta + f(x) + effect(z, x), and the prediction is
E[k mu | x] / E[k | x], with k = 1 + lam * (z in tail). As a mean of means, it lies in
the outcome's range. A triage uses it, and so did the tuned fits of format version 4.
"""

import numpy as np

from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import structural, z_model
from robustmiss.core.tuning.learners.learner import Query, State, TrainingRows
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import Smoother

_STEPS = 6
_PLAIN_PENALTY = 0.5  # times the dispersion; it keeps a separated fit finite


def _penalised(
    loss: Loss, y: Array, eta: Array, design: Array, row_weights: Array, penalty: float
) -> Array:
    """Roughly minimise sum w loss(y, eta + design b) + penalty |b|^2 in b."""
    start = np.zeros(design.shape[1])
    enough = penalty / 20  # far less than what one coefficient adds to the penalty
    glm = Glm(loss, y, design.T, eta)
    return glm.fit_ridge(row_weights[None], penalty, start, _STEPS, enough)[0]


def fit(train: TrainingRows, smoother: Smoother) -> State:
    """Fit the model of z given x, and the oracle.

    The oracle is fitted in two steps. The first is nearly linear, and hardly penalised.
    The second adds smooth terms, with a penalty that leave-one-out error chooses.
    """
    assert train.link is not None
    loss, eta = train.link.loss, train.link.eta
    y, row_weights = train.outcomes()
    state, of_z = z_model.fit(train, smoother)
    terms, prior = structural.effect_terms(train)
    terms = terms * prior
    # The oracle matters most in the tail, so those rows count twice.
    row_weights = (1 + train.tail) * row_weights
    dispersion = float(train.mean(train.errors**2))

    linear = train.features.capped(state["radius"])
    plain = np.hstack([linear, terms[:, :, :2].reshape(len(y), -1)])
    first = _penalised(loss, y, eta, plain, row_weights, _PLAIN_PENALTY * dispersion)
    eta = eta + plain @ first

    design = np.hstack([smoother.design, terms.reshape(len(y), -1)])
    mean = loss.mean(eta)
    working = row_weights * loss.information(mean)
    ridge = Ridge(design, working / working.mean()).fit((y - mean) / loss.slope(mean))
    second = _penalised(
        loss, y, eta, design, row_weights, ridge.penalty * working.mean()
    )
    eta = eta + design @ second - train.link.offset

    on_x, on_z = np.split(second, [smoother.design.shape[1]])
    on_z = on_z.reshape(terms.shape[1:])
    on_z[:, :2] += first[linear.shape[1] :].reshape(-1, 2)
    coef = smoother.to_bumps @ np.column_stack([on_x, *of_z])
    coef[: linear.shape[1], 0] += first[: linear.shape[1]]
    return {
        **state,
        "coef": coef,
        "on_z": on_z * prior,
        "z_range": train.z_range,
        "eta_range": np.array([eta.min(), eta.max()]),
    }


def means_at_nodes(state: State, query: Query) -> tuple[Array, Array]:
    """Return the (q, n, nodes) values of z, and the oracle's (n, nodes) means."""
    assert query.link is not None
    link = query.link
    z, of_x, effect = structural.at_nodes(state, query)
    # An exponential magnifies any extrapolation, so eta is kept to its training range.
    eta = np.clip(
        (link.eta - link.offset)[:, None] + of_x + effect, *state["eta_range"]
    )
    return z, link.loss.mean(eta + link.offset[:, None])


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections of eta."""
    assert query.link is not None
    z, means = means_at_nodes(state, query)
    tilted = query.tilted(*query.over_nodes(means, z, state["masses"]))
    return query.link.loss.link(tilted) - query.link.eta[:, None]
