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
    width = 6 + 3 * q
    wanted = np.full((2, width), whole)
    # Each of w_o and w_c needs its multiplier and intercept; w_c the constraint too.
    wanted[0, [0, 2]] = wanted[1, [1, 3]] = wanted[1, -q:] = True
    multiplier_index, column = np.nonzero(wanted)

    squares = np.zeros((3, d, d))
    found = np.zeros((len(multiplier_index), d))
    small = np.zeros((width, width))
    for span in influence.spans():
        rows, factors = influence.own_factors(span)
        narrow = np.vstack([factors.e_o, factors.relaxed, factors.narrow.T])
        narrow *= scale[span]
        small += narrow @ narrow.T
        against = narrow[multiplier_index] * narrow[column]
        # 2ab = (a + b)^2 - a^2 - b^2, and a square takes half the time of a product.
        multipliers = [*narrow[:2], narrow[0] + narrow[1]] if whole else narrow[:2]
        for part in blocks(len(rows.x), 8 * d):
            x = rows.x[part]
            found += against[:, part] @ x
            for index, multiplier in enumerate(multipliers):
                scaled = x * multiplier[part, None]
                squares[index] += scaled.T @ scaled
    mixed = (squares[2] - squares[0] - squares[1]) / 2
    cross = np.zeros((2, width, d))
    cross[wanted] = found
    gram = np.block(
        [
            [squares[0], mixed, cross[0].T],
            [mixed, squares[1], cross[1].T],
            [cross[0], cross[1], small],
        ]
    )

    def to_influence_columns(raw: Array) -> Array:
        for_w_o, for_w_c, numbers, rest = np.split(raw, [d, 2 * d, 2 * d + 2], axis=1)
        return influence.assemble(
            for_w_o @ whitener.forward - np.outer(numbers[:, 0], whitener.offset),
            for_w_c @ whitener.forward - np.outer(numbers[:, 1], whitener.offset),
            rest,
        )

    return to_influence_columns(to_influence_columns(gram).T)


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
