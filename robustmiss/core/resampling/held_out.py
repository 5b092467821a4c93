"""The errors of the predictors out of fold."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.absorption import has_group
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.resampling.folds import Folds
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class HeldOut:
    """N out-of-fold predictions. A row appears once for each time it was held out.

    Attributes
    ----------
    rows, tail, tail_prob : (N,) arrays
        The row's position, and its tail label and probability under its fold's fit.
    errors, losses : (m, N) arrays
        Those of each of ``Loss.predictors``.
    z_weights : (N,) array
        The row's weight in statistics that need z: 0 if it lacks z.
    predictors : list of Predictor
        Each fold's fit.
    determined : array of bool
        For all test rows of all folds, in turn: whether the fold's training rows
        determine its prediction. They do not if they lack its level of a factor.
    """

    rows: Array
    tail: Array
    tail_prob: Array
    errors: Array
    losses: Array
    z_weights: Array
    predictors: list[Predictor]
    determined: Array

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
            determined=np.hstack([part.determined for part in parts]),
        )

    @property
    def kept(self) -> Array | slice:
        """The selector of these N rows among all test rows of all folds, in turn."""
        return self.determined if len(self.rows) < len(self.determined) else slice(None)

    @property
    def once(self) -> Array:
        """Weights under which a row that was held out several times counts once."""
        return 1 / np.bincount(self.rows)[self.rows]

    def folds_with(self, *events: str) -> int:
        """Count the folds whose fit has any of these ``Predictor.events``."""
        return sum(
            any(p.events.get(name, False) for name in events) for p in self.predictors
        )


def hold_out(estimator: BatchEstimator, folds: Folds, leave_out: bool) -> HeldOut:
    """Refit on the training rows of a batch of folds, and predict their test rows.

    With ``leave_out``, only those that the fold determines.
    """
    if estimator.sample.absorbed is not None and len(folds) > 1:
        return HeldOut.joined([hold_out(estimator, [f], leave_out) for f in folds])
    if estimator.sample.absorbed is not None:
        estimator = estimator.regrouped(folds[0].counts)
    batch = estimator.fit(np.array([fold.counts for fold in folds]))
    z_weights = estimator.own_z_weights
    parts = []
    for index, fold in enumerate(folds):
        predictor = batch.predictor.take([index])
        determined = np.ones(len(fold.test), bool)
        # A fold with no more rows than columns loses rank without losing a level.
        if index in batch.supports and len(fold.train) > estimator.basis.x.rank + 1:
            determined = ~batch.supports[index].excludes(estimator.sample.x[fold.test])
        if estimator.sample.absorbed is not None:
            determined &= has_group(estimator.sample, fold.counts)[fold.test]
        rows = fold.test[determined] if leave_out else fold.test
        held = estimator.sample.take(rows)
        errors, tail = predictor.errors(held)
        parts.append(
            HeldOut(
                rows=rows,
                tail=tail[0],
                tail_prob=predictor.tail_prob(held.x)[0],
                errors=errors[:, 0],
                losses=predictor.loss.values(held.y, errors[:, 0]),
                z_weights=z_weights[rows],
                predictors=[predictor],
                determined=determined,
            )
        )
    return HeldOut.joined(parts)
