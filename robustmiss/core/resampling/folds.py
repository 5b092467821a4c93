"""Cross-validation folds: of rows, of groups, or in time."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from robustmiss.core.estimation.absorption import within_lengths
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.linalg.row_blocks import group_sums
from robustmiss.core.row_structure import RowStructure, n_codes, strata_of_groups
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of ``n`` rows into test rows and training rows.

    The training rows are the ``given`` ones, or by default all that are not tested. The
    default stores no list, so that leave-one-out folds do not take memory for n^2 rows.
    """

    n: int
    test: Array
    given: Array | slice | None = None

    @classmethod
    def from_lists(cls, n: int, train: Array, test: Array) -> "Fold":
        """Store disjoint training and test rows in the most compact form."""
        rising = bool((np.diff(train) > 0).all())
        if rising and train[-1] - train[0] == len(train) - 1:
            return cls(n, test, slice(train[0], train[-1] + 1))
        if rising and len(train) + len(np.unique(test)) == n:
            return cls(n, test)
        return cls(n, test, train)

    @property
    def train(self) -> Array:
        """The training rows."""
        rows = np.arange(self.n)
        return np.delete(rows, self.test) if self.given is None else rows[self.given]

    @property
    def counts(self) -> Array:
        """The fold as frequency weights: how often each row is in the training set."""
        return np.bincount(self.train, minlength=self.n).astype(float)


Folds = list[Fold]
IN_TIME = ("stretches", "whole periods")  # the kinds of folds that are not random
BLOCKS = 5


def _split(labels: Array) -> Folds:
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return [Fold(len(labels), test) for test in np.split(order, starts)]


def stratified(
    classes: Array, k: int, rng: np.random.Generator, within: Array | None = None
) -> Folds:
    """Assign rows to ``k`` folds at random, spreading each class evenly over them.

    The rows of each group or stratum in ``within`` are spread evenly too.
    """
    n = len(classes)
    keys = (rng.random(n), classes, *([] if within is None else [within]))
    labels = np.empty(n, int)
    labels[np.lexsort(keys)] = np.arange(n) % k
    return _split(labels)


def grouped(groups: Array, tail: Array, k: int, rng: np.random.Generator) -> Folds:
    """Assign whole groups to ``k`` folds in turn, those with most tail rows first."""
    tail_rows = np.bincount(groups, tail)
    order = np.lexsort((rng.random(len(tail_rows)), -tail_rows))
    labels = np.empty(len(order), int)
    rounds = np.tile(np.arange(k), (math.ceil(len(order) / k), 1))
    labels[order] = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return _split(labels[groups])


def grouped_in_strata(
    groups: Array, strata: Array, k: int, rng: np.random.Generator
) -> Folds:
    """Assign whole groups to ``k`` folds, spreading each stratum evenly over them."""
    of_group = rng.permutation(n_codes(strata))[strata_of_groups(groups, strata)]
    labels = np.empty(len(of_group), int)
    labels[np.lexsort((rng.random(len(labels)), of_group))] = np.arange(len(labels)) % k
    return _split(labels[groups])


def stretches(times: Array, k: int) -> Folds:
    """Hold out each of ``k`` stretches of consecutive times in turn."""
    return _split(times * k // n_codes(times))


def forward(times: Array, k: int) -> Folds:
    """Predict ``k`` stretches that follow the first third, each from all before it."""
    count = n_codes(times)
    parts = np.array_split(np.arange(math.ceil(count / 3), count), k)
    edges = np.searchsorted(times, [part[0] for part in parts] + [count])
    return [Fold(len(times), np.arange(a, b), slice(a)) for a, b in pairwise(edges)]


def blocks_of(parts: Array) -> Array:
    """Merge neighbouring parts of the rows into up to five blocks, numbered from 0."""
    codes = np.unique(parts, return_inverse=True)[1]
    return codes * min(n_codes(codes), BLOCKS) // n_codes(codes)


def have_fixed_effects(groups: Array, estimator: BatchEstimator) -> bool:
    """Tell whether most rows are in groups that have their own intercept in x.

    A group has one if x predicts its indicator exactly. Its rows then cannot be
    predicted from the other groups. With u the whitened x, the R-squared of that
    regression is |E (1, u) indicator|^2 / E indicator. Absorbed effects add their part.
    """
    sample, basis = estimator.sample, estimator.basis
    if basis.x.rank + 1 >= len(sample):
        return False  # so many columns predict anything
    row_weights = sample.row_weights()
    mass = np.bincount(groups, row_weights)
    sizes = np.bincount(groups)
    most_rows = np.sort(sizes)[::-1][: basis.x.rank + 1].sum()
    if sample.absorbed is None and most_rows < len(groups) / 2:
        return False  # too few columns
    means = group_sums(sample.x, row_weights[:, None], groups)[:, 0] / mass[:, None]
    if sample.absorbed is None:
        lengths = basis.centred + (basis.whiten_x(means) ** 2).sum(axis=1)
        r_squared = lengths * mass / mass.sum()
    else:
        cells = np.unique(sample.absorbed * len(mass) + groups, return_inverse=True)[1]
        fitted = (
            np.bincount(cells, row_weights)[cells]
            / np.bincount(sample.absorbed, row_weights)[sample.absorbed]
        )
        r_squared = np.bincount(groups, row_weights * fitted) / mass
        r_squared += within_lengths(basis, means, sample.unlisted) * mass / mass.sum()
    return bool(sizes @ (r_squared > 1 - 1e-6) >= len(groups) / 2)


def kind_for(structure: RowStructure, estimator: BatchEstimator) -> str:
    """Return the structure's default kind of folds, given the fixed effects in x."""
    return structure.default_folds(partial(have_fixed_effects, estimator=estimator))


def of_kind(
    kind: str, structure: RowStructure, classes: Array, k: int, rng: np.random.Generator
) -> Folds:
    """Hold out every row once, in ``k`` folds of a kind that ``kind_for`` names.

    ``classes`` is 0 for an inlier, 1 for a tail row and 2 for a row without z.
    """
    groups, strata = structure.groups, structure.strata
    if kind in IN_TIME:
        return stretches(structure.times(len(classes)), k)
    if groups is None or kind == "within groups":
        return stratified(classes, k, rng, strata if groups is None else groups)
    if strata is None:
        return grouped(groups, classes == 1, k, rng)
    return grouped_in_strata(groups, strata, k, rng)
