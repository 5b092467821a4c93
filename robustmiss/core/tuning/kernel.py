"""Least squares with tail rows up-weighted, on x and a few Gaussian bumps.

The bumps pick up curvature. What that saves on inliers can be spent on the tail.
"""

import math

import numpy as np

from robustmiss.core.linear import inverse_root
from robustmiss.core.rows import Array, blocks
from robustmiss.core.tail import TailRegion
from robustmiss.core.tuning.family import (
    LAMBDAS,
    Family,
    State,
    TrainingRows,
    WhiteFeatures,
)

_CENTRES = 64
_NEIGHBOURS = 5
_MOST_CANDIDATES = 4000
_WIDTH = 1.2
_BLUR = 0.3


def _points(state: State, features: WhiteFeatures) -> Array:
    """Place rows in a space where the imputed z and the fit count extra."""
    parts = (features.u, features.z_hat, features.fitted[:, None])
    return np.hstack([part * s for part, s in zip(parts, state["scales"], strict=True)])


def _distances(a: Array, b: Array) -> Array:
    return (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T


def _design(state: State, features: WhiteFeatures) -> Array:
    bumps = np.exp(_distances(_points(state, features), state["centres"]) / -_WIDTH)
    return np.hstack([features.capped(state["radius"]), bumps])


def _fit(train: TrainingRows, rng: np.random.Generator) -> State:
    features = train.features
    tail = train.tail
    n, d = features.u.shape
    q = train.v.shape[1]
    spread = np.sqrt(
        [np.mean(features.z_hat**2), np.mean(features.fitted**2)]
    ) * np.sqrt(q + 1)
    scales = np.append(d**-0.5, 0.7 / np.where(spread > 0, spread, np.inf))
    state = {"scales": scales, "radius": train.radius}

    # A third of the centres go to the tail. Each is a mean of several rows, plus
    # noise since those may be one subject's visits. So a saved model holds no row.
    chance = np.where(tail, 1 + 0.5 * (~tail).sum() / max(tail.sum(), 1), 1.0)
    drawn = rng.choice(n, min(n, _CENTRES), replace=False, p=chance / chance.sum())
    seeds = _points(state, features.take(drawn))
    near = _points(
        state, features.take(slice(None, None, math.ceil(n / _MOST_CANDIDATES)))
    )
    count = min(_NEIGHBOURS, len(near))
    nearest = np.argpartition(_distances(seeds, near), count - 1, axis=1)[:, :count]
    centres = near[nearest].mean(axis=1)
    noise = rng.standard_normal((len(centres), len(near))) / np.sqrt(len(near))
    centres += _BLUR * noise @ near  # with the rows' covariance, in any coordinates
    state["centres"] = centres

    # In the coordinates of this root, the kernel's norm is a plain ridge penalty.
    to_raw = np.eye(1 + d + len(centres))
    overlap = np.exp(_distances(centres, centres) / -_WIDTH)
    to_raw[1 + d :, 1 + d :] = inverse_root(overlap, 1e-6).T
    penalty = np.diag(
        np.concatenate([[1e-6], np.full(d, d / 2), np.ones(len(centres))])
    )
    whole, in_tail = np.zeros((2, len(to_raw) + 1, len(to_raw) + 1))
    for rows in blocks(n, len(to_raw)):
        joined = np.column_stack(
            [_design(state, features.take(rows)), train.errors[rows]]
        )
        whole += joined.T @ joined
        in_tail += joined[tail[rows]].T @ joined[tail[rows]]
    coef = []
    share = tail.mean()
    for lam in LAMBDAS:
        sums = whole + lam * in_tail
        # E k^2 / E k: unequal weights leave fewer effective rows, so penalise more.
        variance = (1 + lam * (2 + lam) * share) / (1 + lam * share)
        gram = to_raw.T @ sums[:-1, :-1] @ to_raw + variance * penalty
        coef.append(to_raw @ np.linalg.solve(gram, to_raw.T @ sums[:-1, -1]))
    return {**state, "coef": np.column_stack(coef)}


def _correct(state: State, features: WhiteFeatures, region: TailRegion) -> Array:
    return _design(state, features) @ state["coef"]


KERNEL = Family(_fit, _correct)
