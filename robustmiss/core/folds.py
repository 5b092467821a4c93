"""Cross-validation folds, and the errors of the four predictors out of fold."""

import math
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.gate import GateStatus
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array


@dataclass(frozen=True, eq=False)
class Fold:
    """Test rows among ``n``, and the rows to train on.

    Those are all others, or the ``given`` ones. They are not listed unless they have
    to be, so that n folds do not take memory for n^2 rows.
    """

    n: int
    test: Array
    given: Array | slice | None = None

    @classmethod
    def from_lists(cls, n: int, train: Array, test: Array) -> "Fold":
        """Return the smallest record of training and test rows that do not overlap."""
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


Folds = list[Fold]


def _split(labels: Array) -> Folds:
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order])) + 1
    return [Fold(len(labels), test) for test in np.split(order, starts)]


def stratified(strata: Array, k: int, rng: np.random.Generator) -> Folds:
    """Deal the rows out at random, so that each stratum spreads over the folds."""
    n = len(strata)
    labels = np.empty(n, int)
    labels[np.lexsort((rng.random(n), strata))] = np.arange(n) % k
    return _split(labels)


def grouped(groups: Array, tail: Array, k: int, rng: np.random.Generator) -> Folds:
    """Deal whole groups out, those with the most tail rows first."""
    tail_rows = np.bincount(groups, tail)
    order = np.lexsort((rng.random(len(tail_rows)), -tail_rows))
    labels = np.empty(len(order), int)
    rounds = np.tile(np.arange(k), (math.ceil(len(order) / k), 1))
    labels[order] = rng.permuted(rounds, axis=1).ravel()[: len(order)]
    return _split(labels[groups])


def consecutive(n: int, k: int) -> Folds:
    """Hold out each of ``k`` stretches of rows in turn."""
    return _split(np.arange(n) * k // n)


def forward(n: int, k: int) -> Folds:
    """Predict ``k`` stretches that follow the first third, each from all before it."""
    stretches = np.array_split(np.arange(math.ceil(n / 3), n), k)
    return [Fold(n, test, slice(test[0])) for test in stretches]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One entry for each time that a row was held out.

    Attributes
    ----------
    rows, tail, tail_prob : (N,) arrays
        The row, and its label and gate value under its fold's fit.
    errors : (4, N) array
    z_weights : (N,) array
        The row's weight in all that needs z: 0 if it has none.
    predictors : list of GatedPredictor
        Each fold's fit.
    """

    rows: Array
    tail: Array
    tail_prob: Array
    errors: Array
    z_weights: Array
    predictors: list[GatedPredictor]

    @property
    def constant_gates(self) -> int:
        """The number of folds that trained on inliers alone, or on tail rows alone."""
        one_class = (GateStatus.NO_TAIL, GateStatus.ALL_TAIL)
        return sum(p.gate.status[0] in one_class for p in self.predictors)


def hold_out(estimator: BatchEstimator, folds: Folds) -> HeldOut:
    """Refit on each fold's training rows, and predict its test rows."""
    sample = estimator.sample
    size = estimator.batch_size()
    predictors = []
    for start in range(0, len(folds), size):
        chunk = folds[start : start + size]
        counts = [np.bincount(fold.train, minlength=len(sample)) for fold in chunk]
        batch = estimator.fit(np.array(counts, float)).predictor
        predictors += [batch.take([entry]) for entry in range(len(chunk))]
    parts = []
    for predictor, fold in zip(predictors, folds, strict=True):
        test = fold.test
        held = sample.take(test)
        errors, tail = predictor.errors(held)
        parts.append(
            (test, tail[0], predictor.predict(held.x, "tail_prob")[0], errors[:, 0])
        )
    rows, tail, tail_prob, errors = (
        np.hstack(part) for part in zip(*parts, strict=True)
    )
    return HeldOut(
        rows, tail, tail_prob, errors, estimator.own_z_weights[rows], predictors
    )
