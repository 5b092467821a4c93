"""Intervals for the robust prediction and for a new outcome, and their coverage."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from robustmiss import diagnostics
from robustmiss.core import folds
from robustmiss.core.calibration import Calibration
from robustmiss.core.influence import Influence
from robustmiss.core.predictor import ROBUST
from robustmiss.core.rows import Array, Sample, blocks
from robustmiss.data.dataset import Dataset
from robustmiss.procedures.covariance import LeastSquaresFit

_FOLDS = 10


@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """Errors on rows that the fit did not see, with their labels and gate values."""

    errors: Array
    tail: Array
    tail_prob: Array

    def calibrate(self) -> Calibration:
        """Learn from them how far a new outcome falls from its prediction."""
        return Calibration.from_errors(self.errors, self.tail_prob)


@dataclass(frozen=True, eq=False)
class Predictions:
    """One prediction for each input row, NaN where x has a hole."""

    index: pd.Index
    mean: Array
    se: Array
    tail_prob: Array
    calibration: Calibration

    def mean_bounds(self, alpha: float) -> Array:
        """Return (n, 2) normal intervals for the predictions themselves."""
        return self.mean[:, None] + np.outer(self.se, [1, -1]) * ndtri(alpha / 2)

    def outcome_bounds(self, alpha: float) -> Array:
        """Return (n, 2) intervals for new outcomes."""
        diagnostics.warn_of(diagnostics.on_calibration(self.calibration, alpha))
        return self.mean[:, None] + self.calibration.offsets(self.tail_prob, alpha)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Each row's tail label, whether its interval held it, and the interval's width."""

    tail: Array
    covered: Array
    width: Array


def errors_out_of_fold(fit: LeastSquaresFit) -> PredictionErrors:
    """Hold out the training rows, in folds that respect the fit's covariance type."""
    estimator = fit.solution.estimator("get_prediction()")
    tail = fit.solution.predictor.region.contains(estimator.sample.z)[0]
    rng = np.random.default_rng(0)  # one fit always gives the same intervals
    if fit.sandwich.groups is not None:
        splits = folds.grouped(fit.sandwich.groups, tail, _FOLDS, rng)
    elif fit.sandwich.kind == "HAC":
        splits = folds.consecutive(len(tail), _FOLDS)
    else:
        splits = folds.stratified(tail, _FOLDS, rng)
    held = folds.hold_out(estimator, splits)
    return PredictionErrors(held.errors[ROBUST], held.tail, held.tail_prob)


def errors_on(fit: LeastSquaresFit, sample: Sample) -> PredictionErrors:
    """Measure the robust predictor on new rows."""
    predictor = fit.solution.predictor
    errors, tail = predictor.errors(sample)
    tail_prob = predictor.predict(sample.x, "tail_prob")
    return PredictionErrors(errors[ROBUST, 0], tail[0], tail_prob[0])


def predict_with_intervals(
    fit: LeastSquaresFit, rows: Dataset, calibration: Calibration
) -> Predictions:
    """Predict, with standard errors by the delta method."""
    predictor = fit.solution.predictor
    estimator = fit.solution.estimator("get_prediction()")
    influence = Influence(estimator, predictor, extended=True)
    cov = fit.sandwich.covariance(influence)
    x = rows.sample.x
    variance = np.empty(len(x))
    for span in blocks(len(x), influence.width):
        jacobian = influence.prediction_jacobian(x[span])
        variance[span] = ((jacobian @ cov) * jacobian).sum(axis=1)
    return Predictions(
        index=rows.index,
        mean=rows.spread(predictor.predict(x, "robust")[0]),
        se=rows.spread(np.sqrt(np.maximum(variance, 0))),
        tail_prob=rows.spread(predictor.predict(x, "tail_prob")[0]),
        calibration=calibration,
    )


def coverage(
    held: PredictionErrors, calibration: Calibration, alpha: float
) -> Coverage:
    """Check the intervals for a new outcome against some errors."""
    low, high = calibration.offsets(held.tail_prob, alpha).T
    diagnostics.warn_if_empty([(~held.tail).sum(), held.tail.sum()], "coverage")
    return Coverage(held.tail, (low <= held.errors) & (held.errors <= high), high - low)
