"""A problem with its fitted predictor, and what follows from the training rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from robustmiss import diagnostics
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
    excess_terms,
)
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.partial_z import ZGivenX
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference.fieller import clustered_f
from robustmiss.core.inference.risks import RiskRows
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.diagnostics import Finding
from robustmiss.exceptions import RobustMissError
from robustmiss.facts import WEAK_F
from robustmiss.problem import Header, Problem
from robustmiss.procedures.tail_description import describe_region

_MOST_BIAS = 0.5  # standard errors; an interval then covers about 92%

_T = TypeVar("_T")
_Solution = TypeVar("_Solution", bound="Solution")


def saved_or_computed(compute: Callable[[Any], _T]) -> "cached_property[_T]":
    """Make a cached property that first looks under its name in ``saved_values``.

    Those come from a saved file or a bootstrap replicate, which may have no rows to
    compute them from.
    """

    @wraps(compute)
    def value(self: Any) -> _T:
        saved = self.saved_values.get(compute.__name__)
        return compute(self) if saved is None else saved

    return cached_property(value)


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """A problem and the predictor fitted to it, which is stored as a batch of one.

    What needs another pass over the rows is computed on first use, unless it is in
    ``saved_values``. In a bootstrap replicate that lost rank, as by drawing no row of
    some level, ``unidentified`` flags the columns of x with no determined coefficient.
    """

    problem: Problem
    predictor: Predictor
    penalty: Penalty | None = None
    saved_values: Mapping[str, Any] = field(default_factory=dict)
    unidentified: Array | None = None

    @classmethod
    def solve(
        cls: type[_Solution],
        problem: Problem,
        purpose: str,
        penalty: Penalty | None = None,
    ) -> _Solution:
        """Fit on all rows, and warn of what is wrong with the fit."""
        fit = problem.estimator(purpose, penalty).fit()
        solution = cls(problem, fit.predictor, penalty)
        solution.warn()
        diagnostics.warn_of(diagnostics.on_solver(bool(fit.unconverged[0])))
        return solution

    def estimator(self, purpose: str) -> BatchEstimator:
        """Return the estimator that refits this solution under other row weights."""
        return self.problem.estimator(purpose, self.penalty)

    def identified(self, coef: Array) -> Array:
        """Set unidentified coefficients to NaN; x's columns lead the last axis."""
        if self.unidentified is None:
            return coef
        coef = coef.copy()
        coef[..., np.flatnonzero(self.unidentified)] = np.nan
        return coef

    @property
    def params(self) -> Array:
        """The values of ``Problem.param_names``."""
        return self.predictor.params(self.unidentified)[0]

    def params_frame(self) -> pd.DataFrame:
        """Return each parameter's ``part``, ``term`` and ``coef``, by its name."""
        names = self.problem.param_names
        split = [
            name.split(".", 1) if "." in name else ["gate", name] for name in names
        ]
        return pd.DataFrame(split, names, ["part", "term"]).assign(coef=self.params)

    def oracle_frame(self) -> pd.DataFrame:
        """Return the oracle's ``coef`` of each column of z."""
        linear = self.predictor.linear
        names = self.problem.design.names("z")
        return pd.DataFrame({"coef": linear.oracle[0, linear.d :]}, names)

    @property
    def weak(self) -> bool:
        """Whether some parameters rest on a first stage that is too weak for them."""
        return False

    @property
    def has_errors(self) -> bool:
        """Whether the optimistic predictor errs, both in the tail and outside it."""
        return bool(self.in_sample.sums[0, 0].all())

    @abstractmethod
    def findings(self) -> list[Finding]:
        """Find what is wrong with this kind of predictor's own parts."""

    def notes(self) -> list[str]:
        """List every note that applies to the fit, the gravest first."""
        penalised = self.penalty is not None
        return diagnostics.notes_on_fit(
            self.problem, self.findings(), self.in_sample, penalised
        )

    def warn(self) -> None:
        """Warn of what is wrong with the design, the sampling or the predictor."""
        findings = diagnostics.on_design(self.problem, self.penalty is not None)
        findings += diagnostics.on_sampling(self.problem.facts)
        diagnostics.warn_of(findings + self.findings())

    def separated(self, rows: Sample, which: str) -> Array:
        """Flag the rows whose named prediction has no finite estimate, if any."""
        return np.zeros(len(rows), bool)

    def weak_beside(self, errors: Array, units: Array | None, times: float = 1) -> bool:
        """Tell whether a weak first stage matters beside these errors of ``params``.

        ``units`` labels any clusters. The intervals have so many ``times`` the bias.
        """
        return False

    @property
    def oracle_has_errors(self) -> bool:
        """Whether the oracle's errors are more than rounding: x fixes no y or z."""
        return not self.problem.facts.z_in_x and bool(self.in_sample.sums[0, 0].any())

    def predict(self, rows: Dataset, which: str) -> Array:
        """Return the named predictions for a user's rows."""
        return self.predictor.predict(rows.sample, which)[0]

    @saved_or_computed
    def in_sample(self) -> Decomposition:
        """The inlier and tail losses on the training rows."""
        return decompose(self.predictor, self.problem.scored("This result").sample)

    @saved_or_computed
    def risks(self) -> Array | None:
        """For the binomial family, the calibration measures on the training rows."""
        if self.problem.facts.event is None:
            return None
        estimator = self.estimator("calibration()")
        rows = RiskRows.of(
            self.predictor.errors(estimator.sample),
            estimator.sample,
            estimator.own_z_weights,
        )
        return rows.measure()[0]

    @saved_or_computed
    def region(self) -> str:
        """The tail region in words."""
        return describe_region(self.problem, self.predictor.region)

    @property
    def header(self) -> Header:
        """The facts at the top of this fit's summaries."""
        return self.problem.header(self.region)

    @saved_or_computed
    def log_smearing(self) -> dict[str, float]:
        """Each predictor's ``log_smearing`` of its training errors, by name."""
        sample = self.problem.training("original_scale=True").sample
        errors = self.predictor.errors(sample)[0][:, 0]
        found = {
            k: log_smearing(e, sample.weigh())
            for k, e in zip(self.predictor.loss.predictors, errors, strict=True)
        }
        scored = self.problem.scored("original_scale=True").sample
        oracle = self.predictor.predict(scored, "oracle")[0]
        return found | {"oracle": log_smearing(scored.y - oracle, scored.weigh())}

    @saved_or_computed
    def z_given_x(self) -> ZGivenX:
        """The regression of z on x, for predicting rows that have only a part of z."""
        return ZGivenX.from_basis(self.problem.basis)


@dataclass(frozen=True, eq=False)
class GatedSolution(Solution):
    """The solution by the paper's predictor, with or without a penalty."""

    predictor: GatedPredictor

    def findings(self) -> list[Finding]:
        """Find a degenerate gate, and a w_c that its constraint fixes."""
        return diagnostics.on_gate(self.problem, self.predictor)

    def notes(self) -> list[str]:
        """Add the notes on w_c, the gate and an outcome of 0 or 1."""
        problem = self.problem
        notes = super().notes()
        notes += diagnostics.notes_on_gate(problem.facts, self.predictor, self.weak)
        if not problem.facts.binary:
            return notes
        outside = self.outside if problem.dataset else self.saved_values.get("outside")
        return notes + diagnostics.notes_on_outcome(self.header, outside)

    def predict(self, rows: Dataset, which: str) -> Array:
        """Return the named predictions, and warn if the robust ones extrapolate."""
        if which != "robust":
            return super().predict(rows, which)
        (values,), (correction,) = self.predictor.robust(rows.sample.x)
        try:
            far = np.abs(correction) > self.correction_limit
        except RobustMissError:  # an older file has neither the limit nor the rows
            return values
        if far.any():
            labels = rows.labels[far]
            diagnostics.warn_of(diagnostics.on_extrapolation(labels, len(values)))
        return values

    @saved_or_computed
    def excess(self) -> Array:
        """The two "excess MSE" terms of docs/method/definitions.rst, at w_o and w_c."""
        return excess_terms(self.problem.basis, self.predictor.linear)

    @saved_or_computed
    def rsquared(self) -> float:
        """1 - E (y - w_o'x)^2 / E y^2, with x and y centred if x has a constant."""
        # F'F is the second moments of (x, z, y), so F's few rows can replace the data.
        factor = self.problem.basis.factor
        w_o = self.predictor.linear.w_o[0]
        y = factor[:, -1]
        errors = y - factor[:, : len(w_o)] @ w_o
        return float(1 - errors @ errors / (y @ y)) if y.any() else np.nan

    @saved_or_computed
    def correction_limit(self) -> float:
        """The size from which the robust correction is an extrapolation."""
        sample = self.problem.training("This result").sample
        predicted, correction = self.predictor.robust(sample.x)
        errors = (sample.y - predicted + correction)[0]
        mse = np.average(errors**2, weights=sample.row_weights())
        return limit_of_correction(np.abs(correction).max(), mse, np.ptp(sample.y))

    @property
    def weak(self) -> bool:
        """Whether x says too little about z for w_c to be stable."""
        return self.problem.facts.weak_first_stage(self.penalty is not None)

    def weak_beside(self, errors: Array, units: Array | None, times: float = 1) -> bool:
        """Tell whether the first stage is weak, or biases w_c by much of its error.

        The noise of the first stage pulls w_c toward w_o by about 1 / F of the way.
        """
        problem, (w_o, w_c) = self.problem, self.predictor.weights.values()
        if self.penalty is not None or problem.facts.df_resid <= 0:
            return self.weak
        f = problem.facts.first_stage_f
        if f < WEAK_F:
            return True
        if units is not None:
            f = clustered_f(self.estimator("This result"), units)
        bias = times * np.abs(w_c - w_o)[0] / max(f - 1, 1e-9)
        return bool(f < WEAK_F or (bias > _MOST_BIAS * errors[len(bias) : -2]).any())

    @saved_or_computed
    def outside(self) -> int:
        """The number of robust fitted values outside [0, 1], for a 0/1 outcome."""
        sample = self.problem.training("This result").sample
        return count_outside(self.predictor.predict(sample, "robust")[0], sample)


def limit_of_correction(largest: float, mse: float, range_of_y: float) -> float:
    """Return twice the largest correction in training, or three residual SDs if more.

    It is rounded, so that a saved file holds no single row's value.
    """
    # The last term keeps rounding from being flagged where the fit is exact.
    limit = max(2 * largest, 3 * np.sqrt(mse), 1e-6 * range_of_y)
    return float(f"{limit:.2e}") or np.inf


def log_smearing(errors: Array, weights: Array | None) -> float:
    """Return log E exp(e), the log of Duan's (1983) smearing factor for the errors e.

    If m predicts log y, exp(m) is too low for the mean of y. exp(m + this) is not.
    """
    row_weights = np.ones(len(errors)) if weights is None else weights.ravel()
    return float(logsumexp(errors, b=row_weights / row_weights.sum()))


def count_outside(fitted: Array, sample: Sample) -> int:
    """Count the fitted values outside [0, 1], each by its frequency weight."""
    outside = (fitted < -1e-12) | (fitted > 1 + 1e-12)
    return int(outside.sum() if sample.counts is None else sample.counts[outside].sum())
