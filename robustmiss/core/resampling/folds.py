"""Cross-validation folds, and the errors of the four predictors out of fold."""

import math
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.predictor import GatedPredictor
from robustmiss.core.row_structure import RowStructure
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


def _split(labels: Array) -> Folds:
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return [Fold(len(labels), test) for test in np.split(order, starts)]


def stratified(classes: Array, k: int, rng: np.random.Generator) -> Folds:
    """Assign rows to ``k`` folds at random, spreading each class evenly over them."""
    n = len(classes)
    labels = np.empty(n, int)
    labels[np.lexsort((rng.random(n), classes))] = np.arange(n) % k
    return _split(labels)


def grouped(groups: Array, tail: Array, k: int, rng: np.random.Generator) -> Folds:
    """Assign whole groups to ``k`` folds in turn, those with most tail rows first."""
    tail_rows = np.bincount(groups, tail)
    order = np.lexsort((rng.random(len(tail_rows)), -tail_rows))
    labels = np.empty(len(order), int)
    rounds = np.tile(np.arange(k), (math.ceil(len(order) / k), 1))
    labels[order] = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return _split(labels[groups])


def consecutive(n: int, k: int) -> Folds:
    """Hold out each of ``k`` stretches of rows in turn."""
    return _split(np.arange(n) * k // n)


def for_structure(
    structure: RowStructure, classes: Array, k: int, rng: np.random.Generator
) -> Folds:
    """Hold out every row once, in ``k`` folds that keep dependent rows together.

    ``classes`` is 0 for an inlier, 1 for a tail row and 2 for a row without z.
    """
    if structure.groups is not None:
        return grouped(structure.groups, classes == 1, k, rng)
    if structure.serial:
        return consecutive(len(classes), k)
    return stratified(classes, k, rng)


def forward(n: int, k: int) -> Folds:
    """Predict ``k`` stretches that follow the first third, each from all before it."""
    stretches = np.array_split(np.arange(math.ceil(n / 3), n), k)
    return [Fold(n, test, slice(test[0])) for test in stretches]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """N out-of-fold predictions. A row appears once for each time it was held out.

    Attributes
    ----------
    rows, tail, tail_prob : (N,) arrays
        The row's position, and its tail label and probability under its fold's fit.
    errors, losses : (4, N) arrays
        Those of the optimistic, conservative, robust and oracle predictors.
    z_weights : (N,) array
        The row's weight in statistics that need z: 0 if it lacks z.
    predictors : list of GatedPredictor
        Each fold's fit.
    """

    rows: Array
    tail: Array
    tail_prob: Array
    errors: Array
    losses: Array
    z_weights: Array
    predictors: list[GatedPredictor]

    @classmethod
    def joined(cls, parts: list["HeldOut"]) -> "HeldOut":
        """Concatenate the predictions of several sets of folds."""
        return cls(
            rows=np.hstack([part.rows for part in parts]),
            tail=np.hstack([part.tail for part in parts]),
            tail_prob=np.hstack([part.tail_prob for part in parts]),
            errors=np.hstack([part.errors for part in parts]),
            losses=np.hstack([part.losses for part in parts]),
            z_weights=np.hstack([part.z_weights for part in parts]),
            predictors=[p for part in parts for p in part.predictors],
        )

    @property
    def once(self) -> Array:
        """Weights under which a row that was held out several times counts once."""
        return 1 / np.bincount(self.rows)[self.rows]

    @property
    def constant_gates(self) -> int:
        """The number of folds that trained on inliers alone, or on tail rows alone."""
        one_class = (GateStatus.NO_TAIL, GateStatus.ALL_TAIL)
        return sum(p.gate.status[0] in one_class for p in self.predictors)


def hold_out(estimator: BatchEstimator, folds: Folds) -> HeldOut:
    """Refit on the training rows of a batch of folds, and predict their test rows."""
    batch = estimator.fit(np.array([fold.counts for fold in folds])).predictor
    z_weights = estimator.own_z_weights
    parts = []
    for index, fold in enumerate(folds):
        predictor = batch.take([index])
        rows = fold.test
        held = estimator.sample.take(rows)
        errors, tail = predictor.errors(held)
        parts.append(
            HeldOut(
                rows=rows,
                tail=tail[0],
                tail_prob=predictor.predict(held.x, "tail_prob")[0],
                errors=errors[:, 0],
                losses=predictor.loss.values(held.y, errors[:, 0]),
                z_weights=z_weights[rows],
                predictors=[predictor],
            )
        )
    return HeldOut.joined(parts)
