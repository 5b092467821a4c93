"""Intervals for a prediction and for a new outcome, and their coverage.

"Intervals for a new outcome" in docs/method/uncertainty.rst defines the second kind.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics
from robustmiss.core.inference.conformal import Calibration, TailCalibration
from robustmiss.core.inference.intervals import critical_value
from robustmiss.core.loss import Loss
from robustmiss.core.resampling.held_out import HeldOut
from robustmiss.core.sample import Array, Sample
from robustmiss.diagnostics.tails import warn_if_none_held_out
from robustmiss.exceptions import ArgumentError, DataRemovedError
from robustmiss.options import Cover
from robustmiss.procedures.crossval import run_folds, undetermined_rows
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.fold_plan import plan_calibration
from robustmiss.procedures.new_rows import read_rows, read_scored
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.point_predictions import checked_prediction

_FOLDS = 10


@dataclass(frozen=True, eq=False)
class Bands:
    """The conformal calibrations that turn a prediction into an outcome's interval.

    ``overall`` is for cover="overall", and ``by_part`` for cover="tail".
    """

    overall: Calibration
    by_part: TailCalibration | None

    def offsets(self, tail_prob: Array, alpha: float, cover: Cover) -> Array:
        """Return the (n, 2) distances from a prediction to its bounds."""
        calibration = self.by_part if cover == "tail" else self.overall
        if calibration is None:
            raise DataRemovedError(
                "cover='tail' needs the errors of the tail rows, which predictions in "
                "files before version 3 lack. Run get_prediction() again."
            )
        diagnostics.warn_of(diagnostics.on_calibration(calibration, alpha))
        return calibration.offsets(tail_prob, alpha)


@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """Errors on rows that the fit did not see.

    Attributes
    ----------
    errors, tail, tail_prob : (n,) arrays
        y less its prediction, over ``Loss.spread``; the tail label; and the gate's
        probability.
    weights : (n,) array or None
        The sampling weights.
    z_weights : (n,) array
        The weights for inlier and tail statistics: sampling times frequency weight,
        over the probability of having z. They are zero for a row without z.
    counts : (n,) array
        The frequency weights, also zero for a row without z.
    mean : (n,) array or None
        The predictions, which files before version 4 lack.
    """

    errors: Array
    tail: Array
    tail_prob: Array
    weights: Array | None
    z_weights: Array
    counts: Array
    mean: Array | None

    @classmethod
    def from_folds(
        cls, sample: Sample, held: HeldOut, errors: Array, needs_z: bool = False
    ) -> "PredictionErrors":
        """Keep the first time that each row was held out, so that it counts once.

        A predictor that ``needs_z`` has only the rows with z, weighted to stand for
        all.
        """
        rows, first = np.unique(held.rows, return_index=True)
        weights = sample.weights
        if needs_z and sample.measured is not None:
            first = first[sample.measured[rows]]
            rows, weights = held.rows[first], np.zeros(len(sample))
            weights[rows] = held.z_weights[first]
        loss, errors = held.predictors[0].loss, errors[first]
        mean = loss.mean_from_errors(sample.y[rows], errors)
        return cls(
            errors=errors / loss.spread(mean),
            mean=mean,
            tail=held.tail[first],
            tail_prob=held.tail_prob[first],
            weights=None if weights is None else weights[rows],
            z_weights=held.z_weights[first],
            counts=sample.z_counts()[rows],
        )

    def calibrate(self) -> Bands:
        """Calibrate both kinds of interval for a new outcome on these errors."""
        errors, tail_prob = self.errors, self.tail_prob
        overall = inliers = Calibration.from_errors(errors, tail_prob, self.weights)
        rows = ~self.tail & (self.z_weights > 0)  # a row without z is in neither part
        if rows.any():
            weights = self.z_weights[rows] if np.ptp(self.z_weights[rows]) else None
            inliers = Calibration.from_errors(errors[rows], tail_prob[rows], weights)
        # In order of size, so that a saved file does not tie an error to a row.
        tail = np.flatnonzero(self.tail)[np.argsort(errors[self.tail])]
        weights = self.z_weights[tail] * len(tail) / self.z_weights[tail].sum()
        by_part = TailCalibration(inliers, errors[tail], tail_prob[tail], weights)
        return Bands(overall, by_part)


@dataclass(frozen=True, eq=False)
class Predictions:
    """One prediction for each input row, NaN where x has a missing value.

    ``df`` is the degrees of freedom of t intervals for the mean; None for normal ones.
    A binary outcome has no ``bands``. Where the outcome is log(y + c), ``logarithm``
    holds c and the log of the smearing factor.
    """

    index: pd.Index
    mean: Array
    se: Array
    df: int | None
    tail_prob: Array
    bands: Bands | None
    loss: Loss
    logarithm: tuple[float, float] | None

    def mean_bounds(self, alpha: float) -> Array:
        """Return (n, 2) intervals that are symmetric on the scale of the link."""
        loss, bounds = self.loss, np.column_stack([self.mean, self.mean])
        rows = self.se != 0  # a row with no exposure has a mean of exactly 0
        mean, error = self.mean[rows], self.se[rows]
        margin = critical_value(alpha, self.df) * error / loss.slope(mean)
        bounds[rows] = loss.mean(loss.link(mean)[:, None] + np.outer(margin, [-1, 1]))
        return bounds

    def outcome_bounds(self, alpha: float, cover: Cover) -> Array:
        """Return (n, 2) intervals for new outcomes."""
        if self.bands is None:
            raise ArgumentError(diagnostics.NO_OUTCOME_INTERVAL)
        offsets = self.bands.offsets(self.tail_prob, alpha, cover)
        bounds = self.mean[:, None] + offsets * self.loss.spread(self.mean)[:, None]
        bounds[np.isnan(self.tail_prob)] = np.nan
        return np.clip(bounds, *self.loss.bounds)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Held-out errors, whether each was inside its interval, and the widths."""

    held: PredictionErrors
    covered: Array
    width: Array


class Intervals(ABC):
    """Computes intervals around one of a fit's predictors, by default its own.

    It caches the refits that they need.
    """

    def __init__(self, fit: Fit, which: str | None = None) -> None:
        self.fit = fit
        self.which = which or fit.own

    @abstractmethod
    def out_of_fold(self, purpose: str) -> PredictionErrors:
        """Return the training rows' errors, each from a fit that did not see it."""

    @abstractmethod
    def variance(self, rows: Sample) -> Array:
        """Return the sampling variance of predictions, on the scale of the link."""

    @cached_property
    def bands(self) -> Bands:
        """The calibrations of intervals for a new outcome, from out-of-fold errors."""
        return self.out_of_fold("A prediction interval").calibrate()

    def predict(self, exog: Any) -> Predictions:
        """Predict for each input row, with a standard error."""
        fit, solution = self.fit, self.fit.solution
        problem, loss = solution.problem, solution.predictor.loss
        problem.training("get_prediction()")
        bands = None if problem.facts.event else self.bands
        sides = "xz" if self.which == "oracle" else "x"
        rows = read_rows(problem, exog, sides, "get_prediction()")
        mean = checked_prediction(fit, rows, self.which)
        error = np.sqrt(np.maximum(self.variance(rows.sample), 0))
        separated = solution.separated(rows.sample, self.which)
        findings = diagnostics.on_separated_rows(rows.labels[separated])
        if problem.facts.df_resid > 0:  # otherwise the fit has said that it has none
            unmeasured = rows.labels[np.isnan(error) & ~separated]
            findings += diagnostics.on_unmeasured_predictions(unmeasured)
        diagnostics.warn_of(findings)
        error[separated] = np.nan
        tail_prob = solution.predictor.tail_prob(rows.sample.x)[0]
        # An interval for a new outcome scales with the mean, which is a stand-in.
        tail_prob[separated] = np.nan
        shift = problem.log_shift
        return Predictions(
            index=rows.index,
            mean=rows.spread(mean),
            se=rows.spread(error * loss.slope(mean)),
            df=fit.t_df,
            tail_prob=rows.spread(tail_prob),
            bands=bands,
            loss=loss,
            logarithm=None if shift is None else (shift, self._log_smearing),
        )

    @property
    def _log_smearing(self) -> float:
        own = self.which == self.fit.own
        return (
            self.fit.log_smearing if own else self.fit.solution.log_smearing[self.which]
        )

    def coverage(self, data: Any, alpha: float, cover: Cover) -> Coverage:
        """Check the intervals for a new outcome on new rows, or else out of fold."""
        problem, predictor = self.fit.solution.problem, self.fit.solution.predictor
        if problem.facts.event:
            raise ArgumentError(diagnostics.NO_OUTCOME_INTERVAL)
        held = self.out_of_fold("interval_coverage()")
        loss = predictor.loss
        if data is not None:
            sample = read_scored(problem, data, "interval_coverage()").sample
            own = self.which == self.fit.own
            mean = (
                self.fit.predict(sample)
                if own
                else predictor.predict(sample, self.which)[0]
            )
            held = PredictionErrors(
                errors=(sample.y - mean) / loss.spread(mean),
                mean=mean,
                tail=predictor.region.contains(sample)[0],
                tail_prob=predictor.tail_prob(sample.x)[0],
                weights=sample.weights,
                z_weights=sample.row_weights(),
                counts=sample.z_counts(),
            )
        low, high = self.bands.offsets(held.tail_prob, alpha, cover).T
        counts = [held.counts[rows].sum() for rows in (~held.tail, held.tail)]
        if data is None:
            in_data = self.fit.solution.in_sample.counts[0]
            warn_if_none_held_out(
                problem.header(), np.array(counts), in_data, "coverage"
            )
        else:
            diagnostics.warn_if_empty(problem.header(), counts, "coverage")
        # The rows that set the bounds lie on them, and rounding must not push them out.
        slack = 1e-12 * (high - low)
        covered = (low - slack <= held.errors) & (held.errors <= high + slack)
        if held.mean is not None:  # in y's own units, and within its range
            ends = held.mean + loss.spread(held.mean) * np.array([low, high])
            low, high = np.clip(ends, *loss.bounds)
        return Coverage(held, covered, high - low)


class SandwichIntervals(Intervals):
    """Intervals around a predictor of ``fit()``, with that fit's standard errors."""

    fit: PlainFit
    _held: PredictionErrors | None = None

    def out_of_fold(self, purpose: str) -> PredictionErrors:
        """Hold out the training rows, in folds that keep dependent rows together."""
        if self._held is None:
            solution = self.fit.solution
            plan = plan_calibration(
                solution.problem, solution.predictor, self.fit.structure, _FOLDS
            )
            held = run_folds(plan, Workers())
            sample = plan.estimator.sample
            lost = undetermined_rows(plan, held)
            if lost > len(sample) / 20:  # a few cannot move the errors' quantiles
                diagnostics.warn_of(
                    diagnostics.on_lost_levels(lost, len(sample), plan.stated)
                )
            errors = held.errors[self.fit.predictors.index(self.which)]
            self._held = PredictionErrors.from_folds(
                sample, held, errors, self.which == "oracle"
            )
        return self._held

    def variance(self, rows: Sample) -> Array:
        """Return the variance of predictions, by the fit's own kind of errors."""
        return self.fit.prediction_variance(rows, self.which)
