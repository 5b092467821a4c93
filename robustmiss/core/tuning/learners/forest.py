"""A forest of extremely randomised trees (Geurts, Ernst and Wehenkel, 2006).

The trees split on the optimistic error, z and the tail label together, so that one
forest serves every lambda. scikit-learn grows them. They are kept as plain arrays and
applied here, so a saved fit needs no pickle and predicts the same under any version.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import (
    Features,
    Moments,
    Query,
    State,
    TrainingRows,
    on_grid,
)

_LEAST_LEAF = 4
_MOST_LEAVES = 400
_SPLIT_ROWS = 1200
_SPLIT_ROWS_AFTER_BOOSTING = 8000
_SHARE_OF_COLUMNS = 0.5
# The part of the error that z does not explain is mostly noise, which the few tail
# rows should not amplify. Only this share of it is weighted toward the tail.
_TAIL_WEIGHTED_SHARE = 0.4


def fit(
    train: TrainingRows, trees: int, rng: np.random.Generator
) -> tuple[State, Array]:
    """Return the forest, and how much each compressed feature mattered to it."""
    plain = (1 - _TAIL_WEIGHTED_SHARE) * (train.errors - train.from_z)
    tilted = train.errors - plain
    averaged = np.array([plain, tilted, tilted * train.tail, train.tail])
    return grow_on_errors(train, averaged, trees, rng, _LEAST_LEAF)


def grow_on_errors(
    train: TrainingRows,
    averaged: Array,
    trees: int,
    rng: np.random.Generator,
    least_leaf: int,
) -> tuple[State, Array]:
    """Grow a forest whose splits predict the errors, the tail labels and z."""
    targets = np.column_stack([train.errors, train.tail, train.z])
    importance = np.append([1, 1], np.full(train.z.shape[1], 1 / train.z.shape[1]))
    return grow(train, targets, importance, averaged, trees, rng, least_leaf)


def grow(
    train: TrainingRows,
    targets: Array,
    importance: Array,
    averaged: Array,
    trees: int,
    rng: np.random.Generator,
    least_leaf: int,
) -> tuple[State, Array]:
    """Grow a forest, and return it with each compressed feature's importance.

    The splits are chosen to predict the (n, k) ``targets``, which are standardised and
    weighted by ``importance``. Each leaf stores its means of the (m, n) ``averaged``.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    n = len(targets)
    spread = np.sqrt(train.mean((targets - train.mean(targets)) ** 2) / importance)
    targets = np.ascontiguousarray(on_grid(targets / np.where(spread > 0, spread, 1)))
    points = np.ascontiguousarray(on_grid(train.features.compressed), np.float32)
    row_weights = np.maximum(on_grid(train.row_weights), 2**-14)
    averaged = train.row_weights * averaged

    parts = []
    relevance = np.zeros(points.shape[1])
    start = 0
    # With many rows, a subsample chooses a tree's splits, and all rows give the means
    # in its leaves.
    if train.lifted:  # boosting gained, so the data have detail for finer trees to find
        split_rows = min(n, _SPLIT_ROWS_AFTER_BOOSTING)
    else:
        split_rows = min(n, max(_SPLIT_ROWS, n // 4))
        least_leaf = max(least_leaf, split_rows // _MOST_LEAVES)
    grower = ExtraTreeRegressor(
        min_samples_leaf=least_leaf,
        max_features=_SHARE_OF_COLUMNS,
        random_state=np.random.RandomState(rng.integers(2**31)),
    )
    # scikit-learn takes longer to check weights than to grow a small tree.
    weighted = np.ptp(row_weights) > 0
    for _ in range(trees):
        rows = slice(None) if split_rows == n else rng.permutation(n)[:split_rows]
        own_weights = row_weights[rows] if weighted else None
        with config_context(skip_parameter_validation=True):
            grower.fit(points[rows], targets[rows], own_weights, check_input=False)
        tree = grower.tree_
        leaf = tree.apply(points)
        size = tree.node_count
        mass = np.maximum(np.bincount(leaf, train.row_weights, size), 1e-300)
        means = np.column_stack([np.bincount(leaf, v, size) / mass for v in averaged])
        children = start + np.column_stack([tree.children_left, tree.children_right])
        parts.append(
            ([start], tree.feature.copy(), tree.threshold.copy(), children, means)
        )
        relevance += tree.compute_feature_importances()
        start += size
    roots, feature, threshold, children, means = map(
        np.concatenate, zip(*parts, strict=True)
    )
    state = {
        "roots": roots,
        "feature": feature.astype(np.int32),  # negative in a leaf
        "threshold": threshold,
        "children": children.astype(np.int32),
        "means": means,
    }
    return state, relevance


def moments(state: State, query: Query) -> Moments:
    """Return the moments that give the correction E[plain] + E[k tilted] / E[k].

    E is the mean over a row's leaves, and k = 1 + lam * tail. ``fit`` splits each
    optimistic error into plain + tilted.
    """
    plain, *tilted = leaf_means(state, query.features)
    return Moments(*tilted).plus(plain)


def leaf_means(state: State, features: Features) -> Array:
    """Find each row's leaf in every tree, and average the m values stored there.

    The result is (m, n).
    """
    points = on_grid(features.compressed)
    n, width = points.shape
    node = np.repeat(state["roots"], n)
    first = np.tile(np.arange(n) * width, len(state["roots"]))
    children = state["children"].ravel()
    moving = np.flatnonzero(state["feature"][node] >= 0)
    for _ in range(len(children)):  # a bound that only a damaged file could reach
        if not len(moving):
            break
        at = node[moving]
        value = points.ravel()[first[moving] + state["feature"][at]]
        at = children[2 * at + (value > state["threshold"][at])]
        node[moving] = at
        moving = moving[state["feature"][at] >= 0]
    return state["means"][node].reshape(len(state["roots"]), n, -1).mean(axis=0).T
