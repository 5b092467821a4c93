"""Fitting and applying the tuned predictor."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimator import Estimator
from robustmiss.core.folds import Folds, HeldOut
from robustmiss.core.predictor import Predictor
from robustmiss.core.rows import Array, Sample, blocks, project
from robustmiss.core.tuning.experts import EXPERTS
from robustmiss.core.tuning.family import LAMBDAS, Known, State, Training
from robustmiss.core.tuning.kernel import KERNEL
from robustmiss.core.tuning.posterior import POSTERIOR

# Saved files hold these names, and each family's state.
FAMILIES = {"kernel": KERNEL, "experts": EXPERTS, "posterior": POSTERIOR}


def _known(predictor: Predictor, whitener: Array, x: Array) -> Known:
    linear = predictor.linear
    z_whitener = linear.z_whitener[0, linear.z_whitener[0].any(axis=1)]
    maps = np.vstack([whitener.T, z_whitener @ linear.imputer[0], linear.w_o])
    values = linear.of_x(x, maps[None])[:, 0].T
    rank = whitener.shape[1]
    return Known(values[:, :rank], values[:, rank:-1], values[:, -1])


def _training(predictor: Predictor, whitener: Array, sample: Sample) -> Training:
    linear, known = predictor.linear, _known(predictor, whitener, sample.x)
    v = project([sample.z], linear.centre[:, linear.d : -1], linear.z_whitener)[:, 0].T
    errors = sample.y - linear.centre[0, -1] - known.fitted
    return Training(
        known, v[:, linear.z_whitener[0].any(axis=1)], errors, predictor.boundary[0]
    )


@dataclass(frozen=True, eq=False)
class Tuned:
    """Fitted families and their (len(LAMBDAS),) weights, by name.

    ``whitener`` maps centred x to the white coordinates that the states are in.
    """

    whitener: Array
    states: dict[str, State]
    weights: dict[str, Array]

    @classmethod
    def fit(
        cls,
        estimator: Estimator,
        predictor: Predictor,
        blend: Array,
        rng: np.random.Generator,
    ) -> "Tuned":
        """Fit, on all rows, the families that have a share in the blend."""
        whitener = estimator.basis.x.forward
        shares = zip(FAMILIES, blend[1:].reshape(len(FAMILIES), -1), strict=True)
        weights = {name: share for name, share in shares if share.any()}
        train = _training(predictor, whitener, estimator.sample)
        return cls(
            whitener,
            {name: FAMILIES[name].fit(train, rng) for name in weights},
            weights,
        )

    def predict(self, predictor: Predictor, x: Array) -> Array:
        """Add the blended correction to the optimistic prediction."""
        out = np.empty(len(x))
        for rows in blocks(len(x), 256):
            known = _known(predictor, self.whitener, x[rows])
            out[rows] = predictor.linear.centre[0, -1] + known.fitted
            for name, state in self.states.items():
                out[rows] += FAMILIES[name].correct(state, known) @ self.weights[name]
        return out


def candidate_errors(
    estimator: Estimator, folds: Folds, held: HeldOut, rng: np.random.Generator
) -> Array:
    """Return the held-out errors of the optimistic predictor and of every candidate."""
    sample, whitener = estimator.sample, estimator.basis.x.forward
    errors = np.repeat(held.errors[:1].T, 1 + len(FAMILIES) * len(LAMBDAS), axis=1)
    start = 0
    for (rows, test), predictor in zip(folds, held.predictors, strict=True):
        out, start = errors[start : start + len(test), 1:], start + len(test)
        if predictor.linear.z_rank[0] == 0:
            continue
        train = _training(predictor, whitener, sample.take(rows))
        fitted = [(family, family.fit(train, rng)) for family in FAMILIES.values()]
        for span in blocks(len(test), 256):
            known = _known(predictor, whitener, sample.x[test[span]])
            out[span] -= np.hstack(
                [family.correct(state, known) for family, state in fitted]
            )
    return errors
