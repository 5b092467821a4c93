"""Fitting the weights and the gate, by least squares or with a penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustmiss import diagnostics, options
from robustmiss.core import penalised
from robustmiss.core.decomposition import Decomposition, decompose, excess_terms
from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.penalised import Penalty
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.options import PenaltyMethod, Seed
from robustmiss.problem import Problem
from robustmiss.procedures.splitting import FoldOptions, plan_folds


@dataclass(frozen=True, eq=False)
class Solution:
    """A problem and its fitted predictor, a batch of one.

    What needs another pass over the rows is computed on first use. A saved file or a
    replicate, which may have no rows, passes it in as ``known_*``. A replicate that
    lost a level flags the weights that it leaves ``unidentified``.
    """

    problem: Problem
    predictor: GatedPredictor
    penalty: Penalty | None = None
    known_in_sample: Decomposition | None = None
    known_excess: Array | None = None
    unidentified: Array | None = None

    def estimator(self, purpose: str) -> BatchEstimator:
        """Return the estimator that refits this solution under other row weights."""
        return self.problem.estimator(purpose, self.penalty)

    def identified(self, coef: Array) -> Array:
        """Put NaN for the unidentified columns of x, which lead the last axis."""
        if self.unidentified is None:
            return coef
        coef = coef.copy()
        coef[..., np.flatnonzero(self.unidentified)] = np.nan
        return coef

    @property
    def params(self) -> Array:
        """w_o, w_c, kappa and delta0, end to end."""
        linear = self.predictor.linear
        weights = self.identified(np.vstack([linear.w_o, linear.w_c]))
        return np.append(weights, self.predictor.gate.params)

    @cached_property
    def in_sample(self) -> Decomposition:
        """The errors on the training rows."""
        if self.known_in_sample is not None:
            return self.known_in_sample
        return decompose(self.predictor, self.problem.training("This").sample)

    @cached_property
    def excess(self) -> Array:
        """The two terms of the excess over the oracle, for w_o and w_c."""
        if self.known_excess is not None:
            return self.known_excess
        return excess_terms(self.estimator("excess_mse()").basis, self.predictor.linear)


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """A solution with a penalty, and whether cross-validation chose its constants."""

    solution: Solution
    chosen: bool

    @property
    def penalty(self) -> Penalty:
        """The solution's penalty."""
        assert self.solution.penalty is not None
        return self.solution.penalty


def solve(problem: Problem, purpose: str, penalty: Penalty | None = None) -> Solution:
    """Fit on all rows, and warn of what is wrong with the fit."""
    fit = problem.estimator(purpose, penalty).fit()
    findings = [
        *diagnostics.on_design(problem, penalised=penalty is not None),
        *diagnostics.on_gate(problem, fit.predictor),
        *diagnostics.on_solver(bool(fit.unconverged[0])),
    ]
    diagnostics.warn_of(findings)
    return Solution(problem, fit.predictor, penalty)


def fit_penalised(
    problem: Problem, method: PenaltyMethod, alpha: float | None, cv: Any, rng: Seed
) -> PenalisedFit:
    """Fit with a given penalty, or with one that ``cv`` chooses."""
    method = options.choice("method", method, PenaltyMethod)
    generator = options.generator(rng)
    estimator = problem.estimator("fit_regularized()")
    basis = estimator.basis
    if method == "spice":
        if alpha is not None:
            raise ArgumentError("SPICE has no tuning constant. Leave alpha out.")
        penalty = penalised.given_penalty(basis, method, 1.0)
    elif alpha is None:
        plan = plan_folds(
            problem, estimator.fit().predictor, FoldOptions(cv), generator
        )
        pairs = ((fold.train, fold.test) for fold in plan.folds)
        penalty = penalised.choose_penalty(estimator.sample, basis, method, pairs)
    else:
        alpha = options.number("alpha", alpha, 0, ends="[)")
        penalty = penalised.given_penalty(basis, method, alpha)
    solution = solve(problem, "fit_regularized()", penalty)
    return PenalisedFit(solution, chosen=alpha is None and method != "spice")
