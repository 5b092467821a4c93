"""Fitting the weights and the gate, by least squares or with a penalty."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy.special import logsumexp

from robustmiss import diagnostics, options
from robustmiss.core.estimation import penalties
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
    excess_terms,
)
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.partial_z import ZGivenX
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.estimation.predictor import GatedPredictor
from robustmiss.core.inference.risks import measure_risks
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.exceptions import ArgumentError
from robustmiss.options import PenaltyMethod, Seed
from robustmiss.problem import Header, Problem
from robustmiss.procedures.fold_plan import FoldOptions, plan_folds
from robustmiss.procedures.tail_description import describe_region

_T = TypeVar("_T")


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
class Solution:
    """A problem and the predictor fitted to it, which is stored as a batch of one.

    What needs another pass over the rows is computed on first use, unless it is in
    ``saved_values``. In a bootstrap replicate that lost rank, as by drawing no row of
    some level, ``unidentified`` flags the columns of x with no determined coefficient.
    """

    problem: Problem
    predictor: GatedPredictor
    penalty: Penalty | None = None
    saved_values: Mapping[str, Any] = field(default_factory=dict)
    unidentified: Array | None = None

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
        weights = self.identified(np.vstack(list(self.predictor.weights.values())))
        return np.append(weights, self.predictor.gate_params)

    @saved_or_computed
    def in_sample(self) -> Decomposition:
        """The inlier and tail losses on the training rows."""
        return decompose(self.predictor, self.problem.scored("This").sample)

    @saved_or_computed
    def risks(self) -> Array | None:
        """For the binomial family, ``measure_risks`` on the training rows."""
        if self.problem.facts.event is None:
            return None
        return Fit(self).risks_on(self.problem.scored("calibration()").sample)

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
        sample = self.problem.training("This").sample
        predicted, correction = self.predictor.robust(sample.x)
        errors = (sample.y - predicted + correction)[0]
        mse = np.average(errors**2, weights=sample.row_weights())
        return limit_of_correction(np.abs(correction).max(), mse, np.ptp(sample.y))

    @property
    def weak(self) -> bool:
        """Whether x says too little about z for w_c to be stable."""
        weak = self.problem.facts.weak_first_stage(self.penalty is not None)
        return weak and self.predictor.loss.gated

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
        oracle = self.predictor.linear.predict_oracle(scored.x, scored.z)[0]
        return found | {"oracle": log_smearing(scored.y - oracle, scored.weigh())}

    @saved_or_computed
    def outside(self) -> int:
        """The number of robust fitted values outside [0, 1], for a 0/1 outcome."""
        sample = self.problem.training("This").sample
        return count_outside(self.predictor.predict(sample, "robust")[0], sample)

    @saved_or_computed
    def z_given_x(self) -> ZGivenX:
        """The regression of z on x, for predicting rows that have only a part of z."""
        return ZGivenX.from_basis(self.problem.basis)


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


@dataclass(frozen=True, eq=False)
class Fit:
    """The base of least-squares, penalised and tuned fits, which procedures take alike.

    ``own`` names the fit's default predictor: "robust", or "tuned" for a tuned fit.
    """

    solution: Solution
    own: ClassVar[str] = "robust"

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that was stated with the model, if any."""
        dataset = self.solution.problem.dataset
        return RowStructure() if dataset is None else dataset.structure

    @property
    def t_df(self) -> int | None:
        """The degrees of freedom if intervals use t; None if they use the normal."""
        return None

    def for_replicate(self, solution: Solution) -> "Fit":
        """Return a fit of this kind around a bootstrap replicate's solution."""
        return replace(self, solution=solution)

    def predict(self, rows: Sample) -> Array:
        """Return the predictions of the fit's default predictor."""
        return self.solution.predictor.predict(rows, "robust")[0]

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of the predictors that ``errors`` and ``decompose`` measure."""
        return self.solution.predictor.loss.predictors

    def errors(self, sample: Sample) -> tuple[Array, Array]:
        """Return the (predictors, 1, n) errors, and the (1, n) tail labels."""
        return self.solution.predictor.errors(sample)

    def losses(self, sample: Sample) -> tuple[Array, Array]:
        """Return the (predictors, n) losses, and the (n,) tail labels."""
        errors, tail = self.errors(sample)
        return self.solution.predictor.loss.values(sample.y, errors[:, 0]), tail[0]

    def risks_on(self, sample: Sample) -> Array:
        """Return ``measure_risks`` of every predictor on some rows."""
        errors, tail = self.errors(sample)
        return measure_risks(sample.y, errors[:, 0], tail[0], sample.row_weights())

    @property
    def risks(self) -> Array | None:
        """The same on the training rows; None unless the family is binomial."""
        return self.solution.risks

    def decompose(self, sample: Sample) -> Decomposition:
        """Sum each predictor's losses over the inliers and over the tail."""
        return decompose(self.solution.predictor, sample)

    @property
    def in_sample(self) -> Decomposition:
        """The decomposition of the losses on the training rows."""
        return self.solution.in_sample

    @property
    def log_smearing(self) -> float:
        """What to add to a prediction of log y so that its exponential is a mean."""
        return self.solution.log_smearing["robust"]


@dataclass(frozen=True, eq=False)
class PenalisedFit(Fit):
    """A solution with a penalty, and whether cross-validation chose its constants."""

    chosen: bool

    @property
    def penalty(self) -> Penalty:
        """The solution's penalty."""
        assert self.solution.penalty is not None
        return self.solution.penalty


def solve(problem: Problem, purpose: str, penalty: Penalty | None = None) -> Solution:
    """Fit on all rows, and warn of what is wrong with the fit."""
    fit = problem.estimator(purpose, penalty).fit()
    warn_of_fit(problem, fit.predictor, penalty is not None)
    diagnostics.warn_of(diagnostics.on_solver(bool(fit.unconverged[0])))
    return Solution(problem, fit.predictor, penalty)


def warn_of_fit(problem: Problem, predictor: GatedPredictor, penalised: bool) -> None:
    """Warn of what is wrong with the design, the sampling, the gate or a GLM."""
    findings = [
        *diagnostics.on_design(problem, penalised),
        *diagnostics.on_sampling(problem.facts),
        *diagnostics.on_gate(problem, predictor),
        *diagnostics.on_glm(problem, predictor),
    ]
    diagnostics.warn_of(findings)


def fit_penalised(
    problem: Problem, method: PenaltyMethod, alpha: float | None, cv: Any, rng: Seed
) -> PenalisedFit:
    """Fit with a given penalty, or with one that ``cv`` chooses."""
    method = options.choice("method", method, PenaltyMethod)
    generator = options.generator(rng)
    if not problem.settings.loss.gated:
        raise ArgumentError(
            "fit_regularized() penalises least squares, and has no form for "
            f"family={problem.settings.loss.family!r}. Use fit() or fit_tuned(), or "
            "leave family out."
        )
    estimator = problem.estimator("fit_regularized()")
    if estimator.sample.measured is not None:
        raise ArgumentError(
            "fit_regularized() does not go with missing_z='adjust', whose working "
            "models are not penalised. Use fit(), or missing_z='drop'."
        )
    basis = estimator.basis
    if method == "spice":
        if alpha is not None:
            raise ArgumentError("SPICE has no tuning constant. Leave alpha out.")
        penalty = penalties.given_penalty(basis, method, 1.0)
    elif alpha is None:
        plan = plan_folds(
            problem, estimator.fit().predictor, FoldOptions(cv), generator
        )
        pairs = ((fold.train, fold.test) for fold in plan.folds)
        penalty = penalties.choose_penalty(plan.estimator.sample, basis, method, pairs)
    else:
        alpha = options.number("alpha", alpha, 0, ends="[)")
        penalty = penalties.given_penalty(basis, method, alpha)
    solution = solve(problem, "fit_regularized()", penalty)
    return PenalisedFit(solution, chosen=alpha is None and method != "spice")
