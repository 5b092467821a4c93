"""Warps: increasing maps that take a skewed or bounded variable toward normality."""

import numpy as np
from scipy.special import ndtri

from robustmiss.core.sample import Array


def fit(standardised: Array, row_weights: Array, share: float, count: int) -> Array:
    """Return (2, count) knots of a map that goes a share of the way to normal scores.

    The first row has plain values, and the second what they are warped to.
    """
    values, index = np.unique(np.round(standardised, 9), return_inverse=True)
    mass = np.bincount(index, row_weights)
    # Nearly separated rows of a GLM weigh so little that a level can round to 1.
    scores = ndtri(np.clip((mass.cumsum() - mass / 2) / mass.sum(), 1e-6, 1 - 1e-6))
    at = np.linspace(scores[0], scores[-1], count)
    plain = np.interp(at, scores, values)
    return np.array([plain, plain + share * (at - plain)])


def mapped(values: Array, source: Array, target: Array) -> Array:
    """Interpolate between knots, and go on with a slope of 1 beyond them."""
    return (
        np.interp(values, source, target)
        + values
        - np.clip(values, source[0], source[-1])
    )


def fit_columns(values: Array, row_weights: Array, share: float, count: int) -> Array:
    """Return the (k, 2, count) knots of the warps of (n, k) standardised columns."""
    return np.array([fit(column, row_weights, share, count) for column in values.T])


def mapped_columns(values: Array, knots: Array) -> Array:
    """Warp each column by its own knots."""
    pairs = zip(values.T, knots, strict=True)
    return np.column_stack([mapped(column, *own) for column, own in pairs])
