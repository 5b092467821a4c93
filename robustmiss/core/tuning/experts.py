"""A mixture of three experts: the inliers, and the two sides of the tail.

A side is where z raises y, or where it lowers it. Each has a logistic probability on
all of x, where the paper's gate sees only the size of the imputed z.
"""

import numpy as np
from scipy.special import expit

from robustmiss.core.rows import Array, blocks
from robustmiss.core.tail import TailRegion
from robustmiss.core.tuning.family import (
    Family,
    State,
    TrainingRows,
    WhiteFeatures,
    ridge,
    tilted,
)

_PENALTY = 3.0
_MOST_STEPS = 25


def _logistic(design: Array, label: Array) -> Array:
    """Fit a ridge-penalised logit, whose first column is a free intercept."""
    penalty = np.diag(np.append(1e-6, np.full(design.shape[1] - 1, _PENALTY)))
    coef = np.zeros(design.shape[1])
    coef[0] = np.log(label.mean())
    for _ in range(_MOST_STEPS):
        p = expit(design @ coef)
        curvature = penalty.copy()
        for rows in blocks(*design.shape):
            curvature += (design[rows].T * (p[rows] * (1 - p[rows]))) @ design[rows]
        step = np.linalg.solve(curvature, (label - p) @ design - penalty @ coef)
        size = np.abs(design @ step).max()
        coef += step / max(1, size / 4)
        if size < 1e-2:
            break
    return coef


def _design(state: State, features: WhiteFeatures) -> Array:
    return np.hstack([features.capped(state["radius"]), features.z_hat])


def _fit(train: TrainingRows, rng: np.random.Generator) -> State:
    features = train.features
    tail = train.tail
    q = train.v.shape[1]
    state = {"radius": train.radius}
    design = _design(state, features)
    d = features.u.shape[1]
    linear = design[:, :-q]
    on_z_hat = design[:, [0, *range(-q, 0)]]
    # Stretching the imputed z nearly frees it from the penalty.
    stretch = np.append(np.ones(1 + d), np.full(q, 3 / (features.z_hat.std() + 1e-9)))
    effect = train.v @ train.on_z
    rest = train.errors - effect + features.z_hat @ train.on_z
    gates = []
    means = []
    for side in (tail & (effect > 0), tail & (effect <= 0)):
        if side.sum() < 2:
            continue
        gates.append(_logistic(design * stretch, side) * stretch)
        mean = np.append(
            ridge(linear[side], rest[side], _PENALTY * np.append(1, np.full(d, d))),
            -train.on_z,
        )
        mean[[0, *range(-q, 0)]] += ridge(
            on_z_hat[side], effect[side], np.append(1e-9, np.ones(q))
        )
        means.append(mean)
    return {
        **state,
        "inlier": ridge(linear[~tail], train.errors[~tail], 1e-3),
        "gates": np.reshape(gates, (-1, design.shape[1])),
        "means": np.reshape(means, (-1, design.shape[1])),
    }


def _correct(state: State, features: WhiteFeatures, region: TailRegion) -> Array:
    design = _design(state, features)
    sides = expit(design @ state["gates"].T)
    sides /= np.maximum(sides.sum(axis=1, keepdims=True), 1)
    tail_prob = sides.sum(axis=1)
    tail_mean = (sides * (design @ state["means"].T)).sum(axis=1)
    inlier = design[:, : len(state["inlier"])] @ state["inlier"]
    return tilted((1 - tail_prob) * inlier + tail_mean, tail_mean, tail_prob)


EXPERTS = Family(_fit, _correct)
