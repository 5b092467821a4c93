"""The sandwich's sums over rows or clusters, without forming each row's influence."""

from collections.abc import Iterator

import numpy as np

from robustmiss.core.inference.influence import Influence
from robustmiss.core.linalg.row_blocks import blocks, group_sums
from robustmiss.core.sample import Array


def independent_products(influence: Influence, whole: bool) -> Array:
    """Return sum_i s_i s_i', where s_i holds the influence values of row i.

    With u the whitened x, s_i is a fixed linear map of (u e_o, u a, a few more
    columns): see ``Factors``. As u is linear in x, the products of (x e_o, x a, e_o, a,
    those columns) are summed and the map is applied once, to the sum. With
    ``whole=False`` the products of w_o's or w_c's columns with any others are not
    computed, and must not be read.
    """
    sample, whitener = influence.sample, influence.whitener
    assert whitener is not None
    d = sample.x.shape[1]
    q = len(influence.violation)
    scale = np.ones(len(sample)) if sample.weights is None else sample.weights
    if sample.counts is not None:
        scale = scale * np.sqrt(sample.counts)
    # e_o and a come first, since centring x subtracts multiples of them.
    gram = np.zeros((2 * d + 6 + 3 * q,) * 2)
    for span in influence.spans():
        rows, factors = influence.own_factors(span)
        narrow = np.vstack([factors.e_o, factors.relaxed, factors.narrow.T])
        narrow *= scale[span]
        if whole:
            _add_all_products(gram, rows.x, narrow)
        else:
            _add_products_for_variances(gram, rows.x, narrow, q)

    def to_influence_columns(raw: Array) -> Array:
        for_w_o, for_w_c, numbers, rest = np.split(raw, [d, 2 * d, 2 * d + 2], axis=1)
        return influence.assemble(
            for_w_o @ whitener.forward - np.outer(numbers[:, 0], whitener.offset),
            for_w_c @ whitener.forward - np.outer(numbers[:, 1], whitener.offset),
            rest,
        )

    return to_influence_columns(to_influence_columns(gram).T)


def _add_all_products(gram: Array, x: Array, narrow: Array) -> None:
    """Add the products of (x e_o, x a, the rows of ``narrow``)."""
    d = x.shape[1]
    for part in blocks(len(x), len(gram) // 2):
        stacked = np.empty((len(gram), part.stop - part.start))
        np.multiply(x[part].T, narrow[0, part], out=stacked[:d])
        np.multiply(x[part].T, narrow[1, part], out=stacked[d : 2 * d])
        stacked[2 * d :] = narrow[:, part]
        gram += stacked @ stacked.T


def _add_products_for_variances(gram: Array, x: Array, narrow: Array, q: int) -> None:
    """Add only those of the products that the variances of w_o and w_c need."""
    d = x.shape[1]
    gram[2 * d :, 2 * d :] += narrow @ narrow.T
    # Each of w_o and w_c needs its multiplier and intercept; w_c the constraint too.
    multipliers = np.repeat([0, 1], [2, 2 + q])
    columns = np.array([0, 2, 1, 3, *range(len(narrow) - q, len(narrow))])
    against = narrow[multipliers] * narrow[columns]
    found, squares = np.zeros((len(columns), d)), np.zeros((2, d, d))
    for part in blocks(len(x), 8 * d):
        found += against[:, part] @ x[part]
        for j in (0, 1):
            scaled = x[part] * narrow[j, part, None]
            squares[j] += scaled.T @ scaled
    for j in (0, 1):
        own, others = slice(j * d, (j + 1) * d), 2 * d + columns[multipliers == j]
        gram[own, own] += squares[j]
        gram[others, own] += found[multipliers == j]
        gram[own, others] = gram[others, own].T


def cluster_totals(influence: Influence, groups: Array) -> Iterator[Array]:
    """Yield blocks of the clusters' total influence values, in the clusters' order.

    As above, x e_o, x a and the few other columns are summed, and then mapped.
    """
    sample, whitener = influence.sample, influence.whitener
    assert whitener is not None
    row_weights = sample.row_weights()
    narrow = np.empty((len(sample), 6 + 3 * len(influence.violation)), order="F")
    for span in influence.spans():
        factors = influence.own_factors(span)[1]
        narrow[span, 0], narrow[span, 1], narrow[span, 2:] = factors
    wide = group_sums(sample.x, narrow[:, :2] * row_weights[:, None], groups)
    narrow = group_sums(narrow, row_weights[:, None], groups)[:, 0]
    for span in blocks(len(wide), influence.width):
        for_w_o, for_w_c = (
            wide[span, j] @ whitener.forward
            - np.outer(narrow[span, j], whitener.offset)
            for j in (0, 1)
        )
        yield influence.assemble(for_w_o, for_w_c, narrow[span, 2:])
