"""The sandwich's sum over independent rows, without forming their influence values."""

import numpy as np

from robustmiss.core.inference.influence import Influence
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array


def independent_products(influence: Influence, whole: bool) -> Array:
    """Sum the products of each row's influence values with themselves.

    Their wide columns are u times one of two numbers. So the sums are taken with x as
    it is, and are whitened and put in their places afterwards. Unless they are to be
    ``whole``, the products of w_o's or w_c's columns with any others are void.
    """
    sample, whitener = influence.sample, influence.whitener
    assert whitener is not None
    d = sample.x.shape[1]
    q = len(influence.violation)
    scale = np.ones(len(sample)) if sample.weights is None else sample.weights
    if sample.counts is not None:
        scale = scale * np.sqrt(sample.counts)
    # The two numbers lead the narrow columns, since centring x subtracts them.
    width = 6 + 3 * q
    wanted = np.full((2, width), whole)
    wanted[0, [0, 2]] = wanted[1, [1, 3]] = wanted[1, -q:] = True  # intercepts, breach
    number, column = np.nonzero(wanted)

    squares = np.zeros((3, d, d))
    found = np.zeros((len(number), d))
    small = np.zeros((width, width))
    for span in influence.spans():
        rows, factors = influence.own_factors(span)
        narrow = np.vstack([factors.e_o, factors.relaxed, factors.narrow.T])
        narrow *= scale[span]
        small += narrow @ narrow.T
        against = narrow[number] * narrow[column]
        # 2ab = (a + b)^2 - a^2 - b^2, and a square takes half the time of a product.
        multipliers = [*narrow[:2], narrow[0] + narrow[1]] if whole else narrow[:2]
        for part in blocks(len(rows.x), 8 * d):
            x = rows.x[part]
            found += against[:, part] @ x
            for place, multiplier in enumerate(multipliers):
                scaled = x * multiplier[part, None]
                squares[place] += scaled.T @ scaled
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

    def placed(raw: Array) -> Array:
        for_w_o, for_w_c, numbers, rest = np.split(raw, [d, 2 * d, 2 * d + 2], axis=1)
        return influence.assemble(
            for_w_o @ whitener.forward - np.outer(numbers[:, 0], whitener.offset),
            for_w_c @ whitener.forward - np.outer(numbers[:, 1], whitener.offset),
            rest,
        )

    return placed(placed(gram).T)
