"""The posterior of z given x, when z and the rest of x are both Student t.

With u and v the whitened x and z, the model is ``u = m + G v + noise``. The part of u
at right angles to G shows how large this row's noise is, and so whether an extreme u
came from v or from the noise.

The correction is E[k b'(v - z_hat) | x] / E[k | x] under that posterior, with b the
oracle's coefficients of v, z_hat the imputed v and k = 1 + lam * (z in tail).
"""

from functools import cache

import numpy as np
from scipy.special import fdtri, gammaln, ndtri

from robustmiss.core.linalg.inverses import inverse_root
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import Query, State, TrainingRows

_NODES = 64

_DEGREES = np.array([2.5, 3, 3.5, 4, 5, 6.5, 9, 13, 20, 40, 200])
_EM_STEPS = 8
_PROPOSAL_DF = 2.0


def fit_student(
    values: Array, design: Array, given: Array
) -> tuple[Array, Array, float]:
    """Regress (n, p) values on a design, with multivariate t errors, by EM.

    Rows start from the ``given`` weights, and those far out get less at each step
    (Lange, Little and Taylor, 1989).

    Returns the coefficients, the inverse root of the errors' shape matrix, and their
    degrees of freedom.
    """
    n, p = values.shape
    row_weights = given
    df = _DEGREES[:, None]
    constant = gammaln((df + p) / 2) - gammaln(df / 2) - p / 2 * np.log(df)
    few = slice(None, None, max(n // 1000, 1))
    for _ in range(_EM_STEPS):
        weighted = design.T * row_weights
        coef = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=None)[0]
        errors = values - design @ coef
        shape = (errors.T * row_weights) @ errors / row_weights.sum()
        # The floor keeps dummies from shrinking the shape to nothing.
        root = inverse_root(shape + 1e-4 * np.eye(p), 0.0)
        squares = ((errors @ root.T) ** 2).sum(axis=1)
        likelihood = constant - (df + p) / 2 * np.log1p(squares[few] / df)
        best = float(_DEGREES[(likelihood @ given[few]).argmax()])
        # The E step: weight (df + p) / (df + squared Mahalanobis distance).
        row_weights = given * (best + p) / (best + squares)
    return coef, root, best


def fit(train: TrainingRows) -> State:
    """Fit z's distribution, and that of x given z."""
    u = train.features.u
    v = train.v
    one = np.ones((len(u), 1))
    (centre,), z_root, z_df = fit_student(v, one, train.row_weights)
    # From here on z is in the prior's own units: s = z_root (v - centre).
    coef, root, df = fit_student(
        u, np.hstack([one, (v - centre) @ z_root.T]), train.row_weights
    )
    left, strength, right = np.linalg.svd(root @ coef[1:].T, full_matrices=False)
    return {
        "x_centre": coef[0],
        "x_root": root,
        "along": left,
        "strength": np.maximum(strength, 1e-6),
        "z_centre": centre,
        "z_axes": right @ np.linalg.inv(z_root).T,
        "on_z": train.regress(v - train.features.z_hat, train.errors),
        "df": np.array([df, z_df]),
    }


@cache
def _nodes(q: int) -> Array:
    """Return evenly spread points of the standard q-variate t proposal."""
    count = _NODES * min(q, 2)
    levels = (np.arange(count // 2) + 0.5) / (count // 2)
    radius = np.sqrt(q * fdtri(q, _PROPOSAL_DF, levels))
    # Roberts' additive sequence spreads the directions; each comes with its opposite.
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (q + 1))
    steps = np.outer(np.arange(1, len(levels) + 1), ratio ** -np.arange(1.0, q + 1))
    directions = ndtri((0.5 + steps) % 1)
    half = directions * (radius / np.linalg.norm(directions, axis=1))[:, None]
    return np.vstack([half, -half])


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections, by importance sampling at fixed nodes.

    Half the nodes are spread over the prior and half over the likelihood, so both modes
    of a heavy-tailed posterior are covered, however far apart.
    """
    features = query.features
    df, z_df = state["df"]
    strength = state["strength"]
    d = features.u.shape[1]
    q = len(strength)
    whitened = (features.u - state["x_centre"]) @ state["x_root"].T
    along = whitened @ state["along"]
    across = np.maximum((whitened**2).sum(axis=1) - (along**2).sum(axis=1), 0)
    scale = np.outer(1 / strength, np.sqrt((df + across) / (df + d - q)))[:, :, None]
    peak = (along / strength).T[:, :, None]
    nodes = _nodes(q).T[:, None, :]
    s = np.concatenate(np.broadcast_arrays(nodes, peak + scale * nodes), axis=2)

    prior = (s**2).sum(axis=0)
    likely = (((s - peak) / scale) ** 2).sum(axis=0)
    log_weight = -(z_df + q) / 2 * np.log1p(prior / z_df)
    log_weight -= (df + d) / 2 * np.log1p(likely / (df + d - q))
    power = -(_PROPOSAL_DF + q) / 2
    proposal = (_PROPOSAL_DF + likely) ** power / scale.prod(axis=0)
    proposal += (_PROPOSAL_DF + prior) ** power
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True)) / proposal
    weight /= weight.sum(axis=1, keepdims=True)

    v = np.tensordot(state["z_axes"].T, s, 1) + state["z_centre"][:, None, None]
    effect = (
        np.tensordot(state["on_z"], v, 1) - (features.z_hat @ state["on_z"])[:, None]
    )
    in_tail = weight * query.region.contains_whitened(v)
    mean, tail_mean = ((w * effect).sum(axis=1) for w in (weight, in_tail))
    return query.tilted(mean, tail_mean, in_tail.sum(axis=1))
