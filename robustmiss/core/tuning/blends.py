"""The two kinds of tuned predictor: the optimistic one plus blended corrections."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.ensemble import EXPERT, Ensemble, position
from robustmiss.core.tuning.first_stage import FirstStage
from robustmiss.core.tuning.pooling import Pool


@dataclass(frozen=True, eq=False)
class FlexibleBlend:
    """The optimistic predictor plus the learners' pooled corrections.

    ``shares`` holds each learner's weight at each lambda. Without a correction it is
    empty, and ``ensemble`` is None. A ``bounded`` blend predicts within [0, 1]. The
    learners start from the lifts of the boosted first ``stage``, if there is one.
    Fits of format versions before 5 have no ``pool``, and add up their corrections.
    """

    ensemble: Ensemble | None
    shares: dict[str, Array]
    bounded: bool
    stage: FirstStage | None = None
    pool: Pool | None = None

    def predict(self, predictor: Predictor, rows: Sample, clip: bool = True) -> Array:
        """Return the tuned predictions; if ``bounded`` and ``clip``, within [0, 1]."""
        eta = predictor.loss.link(predictor.predict(rows, "optimistic")[0])
        if self.stage is not None:
            rows = self.stage.lifted(rows)
        if self.ensemble is not None:
            shares = np.array([self.shares[name] for name in self.ensemble.states])
            start = eta - rows.offsets()
            expert = position(EXPERT, self.ensemble.states)
            for span, found in self.ensemble.corrections(predictor, rows):
                eta[span] += self._blended(
                    predictor.loss, start[span], found, shares, expert
                )
        out = predictor.loss.mean(eta)
        return np.clip(out, 0, 1) if self.bounded and clip else out

    def _blended(
        self,
        loss: Loss,
        eta: Array,
        corrections: Array,
        shares: Array,
        expert: int | None,
    ) -> Array:
        """Combine corrections by (learners, lambdas) shares; ``eta`` has no offset."""
        if self.pool is None:
            return np.tensordot(corrections, shares, 2)
        mix, used = shares.sum(axis=1) / shares.sum(), shares.any(axis=0)
        by_lambda = self.pool.apply(loss, eta, corrections[:, :, used], mix, expert)
        return by_lambda @ shares.sum(axis=0)[used]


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
