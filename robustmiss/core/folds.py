"""Cross-validation folds, and the errors of the four predictors out of fold."""

import math
from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.gate import GateStatus
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array

Folds = list[tuple[Array, Array]]


def _split(labels: Array) -> Folds:
    return [
        (np.flatnonzero(labels != fold), np.flatnonzero(labels == fold))
        for fold in np.unique(labels)
    ]


def stratified(tail: Array, k: int, rng: np.random.Generator) -> Folds:
    """Deal the rows out at random, so that tail rows spread evenly over the folds."""
    labels = np.empty(len(tail), int)
    labels[np.lexsort((rng.random(len(tail)), tail))] = np.arange(len(tail)) % k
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
    return [(np.arange(test[0]), test) for test in stretches]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One entry for each time that a row was held out.

    Attributes
    ----------
    rows, tail, tail_prob : (N,) arrays
        The row, and its label and gate value under its fold's fit.
    errors : (4, N) array
    predictors : list of GatedPredictor
        Each fold's fit.
    """

    rows: Array
    tail: Array
    tail_prob: Array
    errors: Array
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
        counts = [np.bincount(train, minlength=len(sample)) for train, _ in chunk]
        batch = estimator.fit(np.array(counts, float)).predictor
        predictors += [batch.take([entry]) for entry in range(len(chunk))]
    parts = []
    for predictor, (_, test) in zip(predictors, folds, strict=True):
        held = sample.take(test)
        errors, tail = predictor.errors(held)
        parts.append(
            (test, tail[0], predictor.predict(held.x, "tail_prob")[0], errors[:, 0])
        )
    rows, tail, tail_prob, errors = (
        np.hstack(part) for part in zip(*parts, strict=True)
    )
    return HeldOut(rows, tail, tail_prob, errors, predictors)
