"""Gradient-boosted trees that start from a given prediction, and stop early.

scikit-learn grows the trees. They are kept as plain arrays and applied here, so a saved
fit needs no pickle and predicts the same under any version.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import on_grid

_RATE = 0.15
_ROUNDS = (
    16,
    32,
    64,
    128,
    128,
)  # the trees that are added before each look at the check
_UNCHECKED_TREES = 32  # where no rows can be spared to stop by
_MANY_ROWS = 100_000  # beyond these, a third of the trees at twice the rate
_LEAST_PROGRESS = 0.001  # of the loss, for another round to be worth its time
_FEWEST_LEAVES, _MOST_LEAVES = 6, 32  # a tree's leaves are the bits of one integer
_ROWS_PER_LEAF = 100
_BINS = 255
_CELLS = 2**16  # rows times trees that are applied at a time, to stay within the cache
_EVERY_LEAF = np.uint32(2**32 - 1)


@dataclass(frozen=True, eq=False)
class Trees:
    """A sum of trees, with each tree's leaves numbered from left to right.

    A row goes right at a split if its feature exceeds the threshold, which rules out
    the leaves on the left. Its own leaf is the first that no split rules out, as in
    QuickScorer. In NumPy that is much faster than walking down each tree.

    Attributes
    ----------
    tree, feature, threshold : (splits,) arrays
    left_leaves : (splits,) array of int
        Bit j is set if leaf j lies under the split's left branch.
    values : (trees, 32) array
    """

    tree: Array
    feature: Array
    threshold: Array
    left_leaves: Array
    values: Array

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def joined(cls, parts: list["Trees"]) -> "Trees":
        """Return the sum of several sums of trees."""
        starts = np.cumsum([0, *map(len, parts[:-1])])
        return cls(
            np.hstack([p.tree + start for p, start in zip(parts, starts, strict=True)]),
            np.hstack([part.feature for part in parts]),
            np.hstack([part.threshold for part in parts]),
            np.hstack([part.left_leaves for part in parts]),
            np.vstack([part.values for part in parts]),
        )

    def first(self, count: int) -> "Trees":
        """Return the sum of the first ``count`` trees."""
        kept = self.tree < count
        return Trees(
            self.tree[kept],
            self.feature[kept],
            self.threshold[kept],
            self.left_leaves[kept],
            self.values[:count],
        )

    def times(self, factor: float) -> "Trees":
        """Return the trees with their values scaled."""
        return replace(self, values=factor * self.values)

    def _tables(self) -> list[tuple[int, Array, Array]]:
        """Return each feature, its sorted thresholds, and a table of possible leaves.

        Row i of a table flags, for each tree, the leaves that are not ruled out by a
        value above i of the thresholds.
        """
        tables = []
        for feature in np.unique(self.feature):
            own = self.feature == feature
            thresholds, rank = np.unique(self.threshold[own], return_inverse=True)
            table = np.full((len(thresholds) + 1, len(self)), _EVERY_LEAF)
            others = ~self.left_leaves[own].astype(np.uint32)
            np.bitwise_and.at(table, (rank + 1, self.tree[own]), others)
            tables.append((feature, thresholds, np.bitwise_and.accumulate(table)))
        return tables

    def by_tree(self, inputs: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, and the (rows, trees) values of their leaves."""
        tables = self._tables()
        # A power of two as a 32-bit float has its logarithm plus 127 from bit 23 on.
        first_leaf = _MOST_LEAVES * np.arange(len(self)) - 127
        step = max(_CELLS // max(len(self), 1), 1)
        for start in range(0, len(inputs), step):
            block = inputs[start : start + step]
            leaves = np.full((len(block), len(self)), _EVERY_LEAF)
            for feature, thresholds, table in tables:
                leaves &= table.take(thresholds.searchsorted(block[:, feature]), axis=0)
            lowest_bit = (leaves & -leaves).astype(np.float32)
            leaf = first_leaf + (lowest_bit.view(np.int32) >> 23)
            yield slice(start, start + step), self.values.take(leaf)

    def predict(self, inputs: Array) -> Array:
        """Return the sum of the trees at each row."""
        out = np.zeros(len(inputs))
        for rows, values in self.by_tree(inputs):
            out[rows] = values.sum(axis=1)
        return out


NO_TREES = Trees(
    np.zeros(0, int),
    np.zeros(0, int),
    np.zeros(0),
    np.zeros(0, int),
    np.zeros((0, _MOST_LEAVES)),
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to boost on: inputs, outcome, the prediction to start from, and weights.

    ``eta`` is on the scale of the link, and includes any offset.
    """

    inputs: Array
    y: Array
    eta: Array
    row_weights: Array


def boost(loss: Loss, train: Rows, check: Rows) -> Trees:
    """Fit trees to add to ``train.eta``, and keep as many as do best on ``check``.

    Without check rows the number of trees is fixed. scikit-learn takes no prediction to
    start from, so each round fits its trees by least squares to the working errors.
    """
    edges = [_edges(column) for column in train.inputs.T]
    codes = np.empty(train.inputs.shape, order="F")
    for j, cuts in enumerate(edges):
        codes[:, j] = cuts.searchsorted(train.inputs[:, j])
    rate, rounds = (
        (2 * _RATE, _ROUNDS[:3]) if len(codes) > _MANY_ROWS else (_RATE, _ROUNDS)
    )

    def grow(eta: Array, count: int) -> Trees:
        target, row_weights = _working_errors(loss, train.y, eta, train.row_weights)
        return _grow(codes, edges, target, row_weights, count, rate)

    if not len(check.y):
        return grow(train.eta, _UNCHECKED_TREES)
    eta, check_eta = train.eta, check.eta.copy()
    parts = [NO_TREES]
    at_start = loss.values(check.y, check.y - loss.mean(check_eta))
    curve = [float(at_start @ check.row_weights)]
    for count in rounds:
        eta = eta + parts[-1].predict(train.inputs)
        parts.append(grow(eta, count))
        losses = np.zeros(len(parts[-1]))
        for rows, values in parts[-1].by_tree(check.inputs):
            y, path = check.y[rows], check_eta[rows] + values.cumsum(axis=1).T
            losses += loss.values(y, y - loss.mean(path)) @ check.row_weights[rows]
            check_eta[rows] = path[-1]
        earlier = min(curve)
        curve += losses.tolist()
        past_its_best = np.argmin(curve) < 2 / 3 * len(curve)
        if past_its_best or min(curve) >= (1 - _LEAST_PROGRESS) * earlier:
            break
    return Trees.joined(parts).first(int(np.argmin(curve)))


def _working_errors(
    loss: Loss, y: Array, eta: Array, row_weights: Array
) -> tuple[Array, Array]:
    """Return the target and the weights of a least-squares step that lowers the loss.

    Under a link, Newton's working errors are huge where the mean is small, and a step
    by them overshoots. So the target is ``Loss.step`` of them. The weights rise to
    match: their product is still the score, and so the steps end at the same fit.
    """
    mean = loss.mean(eta)
    working = (y - mean) / loss.slope(mean)
    target = loss.step(mean, working)
    ratio = np.divide(working, target, out=np.ones(len(y)), where=target != 0)
    return target, row_weights * loss.information(mean) * ratio


def _edges(column: Array) -> Array:
    """Return the cuts between at most 255 bins of about equal counts."""
    ordered = np.sort(column)
    values = ordered[np.append(True, np.diff(ordered) > 0)]
    below = np.arange(len(values) - 1)
    if len(values) > _BINS:
        quantiles = ordered[np.arange(1, _BINS) * len(ordered) // _BINS]
        below = np.unique(np.minimum(values.searchsorted(quantiles), len(values) - 2))
    # Off the midpoint, where a new value on a regular grid would be left to rounding.
    return values[below] + 0.501 * (values[below + 1] - values[below])


@cache
def _openmp() -> ThreadpoolController:
    """Return the controller of scikit-learn's threads, which is slow to find."""
    return ThreadpoolController().select(user_api="openmp")


@cache
def _regressor_of_codes() -> type:
    """Return scikit-learn's booster, for inputs that are already coded by their bins.

    It would sort every column again in each round, which can take as long as the trees
    themselves. The class is made on first use, as scikit-learn is slow to import.
    """
    from sklearn.ensemble import HistGradientBoostingRegressor

    class RegressorOfCodes(HistGradientBoostingRegressor):
        def _bin_data(self, codes: Array, *args: Any, **kwargs: Any) -> Array:
            # A column's codes run from 0 up, so one row of each gives the same bins.
            each_code = np.minimum(np.arange(_BINS)[:, None], codes.max(axis=0))
            self._bin_mapper.fit(each_code)
            return codes.astype(np.uint8, order="F")

    return RegressorOfCodes


def _grow(
    codes: Array,
    edges: list[Array],
    target: Array,
    row_weights: Array,
    count: int,
    rate: float,
) -> Trees:
    """Fit ``count`` trees by least squares, to inputs that are coded by their bins."""
    from sklearn import config_context

    spread = np.sqrt(np.average(target**2, weights=row_weights)) or 1.0
    row_weights = np.maximum(on_grid(row_weights / row_weights.mean()), 2**-14)
    leaves = np.clip(len(target) // _ROWS_PER_LEAF, _FEWEST_LEAVES, _MOST_LEAVES)
    model = _regressor_of_codes()(
        learning_rate=rate,
        max_iter=count,
        max_leaf_nodes=int(leaves),
        min_samples_leaf=5,
        l2_regularization=3.0,
        max_features=0.5,
        early_stopping=False,
        random_state=count,  # so that the rounds differ in the features that they try
    )
    # With one thread, the order of the sums cannot depend on the machine.
    with _openmp().limit(limits=1), config_context(skip_parameter_validation=True):
        model.fit(
            codes,
            on_grid(target / spread),
            sample_weight=row_weights if np.ptp(row_weights) else None,
        )
        some = codes[:: len(codes) // 64 + 1]
        expected = model.predict(some)
    trees = _read_trees(model)
    if not np.allclose(trees.predict(some), expected):
        raise RuntimeError(
            "This version of scikit-learn stores its boosted trees in a way that "
            "robustmiss cannot read. Upgrade robustmiss, or install an earlier "
            "scikit-learn."
        )
    # A split between the codes c and c + 1 is one at the feature's edge number c.
    edge = np.cumsum([0, *map(len, edges)])[trees.feature] + trees.threshold.astype(int)
    return replace(trees, threshold=np.hstack(edges)[edge]).times(spread)


def _read_trees(model: Any) -> Trees:
    """Copy the trees of a fitted model, for which scikit-learn has no public way."""
    fitted = vars(model)
    nodes = [tree.nodes for (tree,) in fitted["_predictors"]]
    tree = np.repeat(np.arange(len(nodes)), [len(own) for own in nodes])
    root = np.searchsorted(tree, tree)
    node = np.concatenate(nodes)
    is_leaf = node["is_leaf"].astype(bool)
    # The nodes are stored depth first, so the leaves come from left to right.
    leaves_before = np.cumsum(is_leaf, dtype=np.int64) - is_leaf
    leaves_before -= leaves_before[root]
    values = np.zeros((len(nodes), _MOST_LEAVES))
    values[tree[is_leaf], leaves_before[is_leaf]] = node["value"][is_leaf]
    values[0] += fitted["_baseline_prediction"].item()
    split, root = node[~is_leaf], root[~is_leaf]
    low, high = (leaves_before[root + split[side]] for side in ("left", "right"))
    return Trees(
        tree[~is_leaf],
        split["feature_idx"].astype(int),
        split["num_threshold"].copy(),
        2**high - 2**low,
        values,
    )
