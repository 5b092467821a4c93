"""Fitting and applying the tuned predictor."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.folds import Folds, HeldOut
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array, Sample, blocks, project
from robustmiss.core.tuning.experts import EXPERTS
from robustmiss.core.tuning.family import LAMBDAS, State, TrainingRows, WhiteFeatures
from robustmiss.core.tuning.kernel import KERNEL
from robustmiss.core.tuning.posterior import POSTERIOR

# Saved files hold these names, and each family's state.
FAMILIES = {"kernel": KERNEL, "experts": EXPERTS, "posterior": POSTERIOR}


def _white_features(
    predictor: GatedPredictor, whitener: Array, x: Array
) -> WhiteFeatures:
    linear = predictor.linear
    z_whitener = linear.z_whitener[0, linear.z_whitener[0].any(axis=1)]
    maps = np.vstack([whitener.T, z_whitener @ linear.imputer[0], linear.w_o])
    values = linear.apply_to_x(x, maps[None])[:, 0].T
    rank = whitener.shape[1]
    return WhiteFeatures(values[:, :rank], values[:, rank:-1], values[:, -1])


def _training(
    predictor: GatedPredictor, whitener: Array, sample: Sample
) -> TrainingRows:
    linear = predictor.linear
    features = _white_features(predictor, whitener, sample.x)
    v = project([sample.z], linear.z_centre, linear.z_whitener)[:, 0].T
    errors = sample.y - linear.centre[0, -1] - features.fitted
    return TrainingRows(
        features, v[:, linear.z_whitener[0].any(axis=1)], errors, predictor.region
    )


@dataclass(frozen=True, eq=False)
class TunedCorrection:
    """Fitted families and their (len(LAMBDAS),) shares, by name.

    ``whitener`` maps centred x to the white coordinates that the states are in.
    """

    whitener: Array
    states: dict[str, State]
    shares: dict[str, Array]

    @classmethod
    def fit(
        cls,
        estimator: BatchEstimator,
        predictor: GatedPredictor,
        blend: Array,
        rng: np.random.Generator,
    ) -> "TunedCorrection":
        """Fit, on all rows, the families that have a share in the blend."""
        whitener = estimator.basis.x.forward
        by_family = zip(FAMILIES, blend[1:].reshape(len(FAMILIES), -1), strict=True)
        shares = {name: share for name, share in by_family if share.any()}
        train = _training(predictor, whitener, estimator.sample)
        return cls(
            whitener,
            {name: FAMILIES[name].fit(train, rng) for name in shares},
            shares,
        )

    def predict(self, predictor: GatedPredictor, x: Array) -> Array:
        """Add the blended correction to the optimistic prediction."""
        out = np.empty(len(x))
        for rows in blocks(len(x), 256):
            features = _white_features(predictor, self.whitener, x[rows])
            out[rows] = predictor.linear.centre[0, -1] + features.fitted
            for name, state in self.states.items():
                amounts = FAMILIES[name].correct(state, features, predictor.region)
                out[rows] += amounts @ self.shares[name]
        return out


def candidate_errors(
    estimator: BatchEstimator, folds: Folds, held: HeldOut, rng: np.random.Generator
) -> Array:
    """Return the held-out errors of the optimistic predictor and of every candidate."""
    sample = estimator.sample
    whitener = estimator.basis.x.forward
    errors = np.repeat(held.errors[:1].T, 1 + len(FAMILIES) * len(LAMBDAS), axis=1)
    start = 0
    for fold, predictor in zip(folds, held.predictors, strict=True):
        test = fold.test
        out = errors[start : start + len(test), 1:]
        start += len(test)
        if predictor.region.rank[0] == 0:
            continue
        train = _training(predictor, whitener, sample.take(fold.train))
        fitted = [(family, family.fit(train, rng)) for family in FAMILIES.values()]
        for span in blocks(len(test), 256):
            features = _white_features(predictor, whitener, sample.x[test[span]])
            out[span] -= np.hstack(
                [
                    family.correct(state, features, predictor.region)
                    for family, state in fitted
                ]
            )
    return errors
