"""The two kinds of tuned predictor: the optimistic one plus blended corrections."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.ensemble import Ensemble
from robustmiss.core.tuning.first_stage import FirstStage


@dataclass(frozen=True, eq=False)
class FlexibleBlend:
    """The optimistic predictor plus a weighted sum of the learners' corrections.

    ``shares`` holds each learner's weight at each lambda. Without a correction it is
    empty, and ``ensemble`` is None. A ``bounded`` blend predicts within [0, 1]. The
    learners start from the lifts of the boosted first ``stage``, if there is one.
    """

    ensemble: Ensemble | None
    shares: dict[str, Array]
    bounded: bool
    stage: FirstStage | None = None

    def predict(self, predictor: Predictor, rows: Sample, clip: bool = True) -> Array:
        """Return the tuned predictions; if ``bounded`` and ``clip``, within [0, 1]."""
        eta = predictor.loss.link(predictor.predict(rows, "optimistic")[0])
        if self.stage is not None:
            rows = self.stage.lifted(rows)
        if self.ensemble is not None:
            shares = np.array([self.shares[name] for name in self.ensemble.states])
            for span, corrections in self.ensemble.corrections(predictor, rows):
                eta[span] += np.tensordot(corrections, shares, 2)
        out = predictor.loss.mean(eta)
        return np.clip(out, 0, 1) if self.bounded and clip else out


@dataclass(frozen=True, eq=False)
class LinearBlend:
    """A tuned predictor that is linear in x, with the coefficients w_o + ``shift``.

    ``cov`` is their covariance, and ``shares`` each learner's weight at each lambda.
    """

    shift: Array
    shares: dict[str, Array]
    cov: Array

    def params(self, predictor: Predictor) -> Array:
        """Return the coefficients of x."""
        return (predictor.linear.w_o[0] + self.shift)[: predictor.listed]

    def predict(self, predictor: Predictor, rows: Sample) -> Array:
        """Return the tuned predictions."""
        return predictor.predict(rows, "optimistic")[0] + rows.x @ self.shift


Blend = FlexibleBlend | LinearBlend
