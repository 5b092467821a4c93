"""Predictions of two learners that occur only in saved files of format version 1."""

import numpy as np
from scipy.special import expit

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import Query, State

_WIDTH = 1.2


def correct_bumps(state: State, query: Query) -> Array:
    """Apply a fit that is linear in x and in Gaussian kernels around some centres."""
    features = query.features
    parts = (features.u, features.z_hat, features.fitted[:, None])
    points = np.hstack([p * s for p, s in zip(parts, state["scales"], strict=True)])
    centres = state["centres"]
    squares = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    kernel = np.exp((squares - 2 * points @ centres.T) / -_WIDTH)
    return np.hstack([features.capped(state["radius"]), kernel]) @ state["coef"]


def correct_experts(state: State, query: Query) -> Array:
    """Apply a mixture of three experts: the inliers, and the two sides of the tail."""
    design = np.hstack([query.features.capped(state["radius"]), query.features.z_hat])
    sides = expit(design @ state["gates"].T)
    sides /= np.maximum(sides.sum(axis=1, keepdims=True), 1)
    tail_prob = sides.sum(axis=1)
    tail_mean = (sides * (design @ state["means"].T)).sum(axis=1)
    inlier = design[:, : len(state["inlier"])] @ state["inlier"]
    return query.tilted((1 - tail_prob) * inlier + tail_mean, tail_mean, tail_prob)
