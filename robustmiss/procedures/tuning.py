"""Choosing and fitting the tuned predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustmiss import options
from robustmiss.core.decomposition import Decomposition, decompose
from robustmiss.core.folds import hold_out
from robustmiss.core.rows import Array, Sample
from robustmiss.core.tuning.correction import TunedCorrection, candidate_errors
from robustmiss.core.tuning.stacking import Blends, blend
from robustmiss.exceptions import DataError
from robustmiss.options import Seed
from robustmiss.problem import Problem
from robustmiss.procedures import crossval
from robustmiss.procedures.covariance import LeastSquaresFit, fit_least_squares
from robustmiss.procedures.fitting import log_smearing
from robustmiss.procedures.splitting import FoldOptions, plan_folds

_BUDGETS = [0, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1]


@dataclass(frozen=True, eq=False)
class Frontier:
    """What each budget would choose, and how sure the choice for this one is.

    Attributes
    ----------
    budget : float
    budgets : (m,) array
        They include ``budget``.
    change, error : (m, 2) arrays
        The estimated changes in inlier and tail MSE, and their standard errors.
    optimism : (2,) array
        What was removed from the chosen changes.
    shrunk : bool
    """

    budget: float
    budgets: Array
    change: Array
    error: Array
    optimism: Array
    shrunk: bool

    @property
    def chosen(self) -> int:
        """The row of ``budget``."""
        return int(np.flatnonzero(self.budgets == self.budget)[0])


@dataclass(frozen=True, eq=False)
class TunedFit:
    """The paper's fit, its errors on the folds, and the correction chosen on them."""

    paper: LeastSquaresFit
    validation: crossval.CrossValidation
    correction: TunedCorrection
    frontier: Frontier
    known_in_sample: Decomposition | None = None

    def predict(self, x: Array) -> Array:
        """Return the tuned predictions."""
        return self.correction.predict(self.paper.solution.predictor, x)

    @cached_property
    def log_smearing(self) -> float:
        """What to add to a prediction of log y so that its exponential is a mean."""
        sample = self.paper.solution.problem.training("original_scale=True").sample
        return log_smearing(sample.y - self.predict(sample.x), sample)

    def decompose(self, sample: Sample) -> Decomposition:
        """Decompose the errors of the paper's predictors, and then the tuned one's."""
        predictor = self.paper.solution.predictor
        paper = decompose(predictor, sample)
        sums = paper.sums[:, :1]
        if self.correction.shares:
            errors = sample.y - self.predict(sample.x)
            tail = predictor.region.contains(sample)
            sums = Decomposition.from_errors(errors[None, None], tail).sums
        return Decomposition(np.hstack([paper.sums, sums]), paper.counts, paper.mass)

    @cached_property
    def in_sample(self) -> Decomposition:
        """The errors on the training rows."""
        if self.known_in_sample is not None:
            return self.known_in_sample
        return self.decompose(self.paper.solution.problem.training("This").sample)


def tune(problem: Problem, budget: float, folds: FoldOptions, rng: Seed) -> TunedFit:
    """Blend the families out of fold within the budget, and refit them on all rows."""
    budget = options.number("max_inlier_increase", budget, 0, ends="[)")
    generator = options.generator(rng)
    estimator = problem.estimator("fit_tuned()")
    if problem.facts.df_resid <= 0:
        raise DataError(
            "fit_tuned() corrects least squares, which needs more rows than x has "
            "columns. Use fewer features, or fit_regularized()."
        )
    settings = problem.settings
    if (
        settings.sources
        or settings.missing_z == "adjust"
        or settings.tail.kind == "condition"
    ):
        raise DataError(
            "fit_tuned() takes no weights, missing_z='adjust' or condition."
        )
    paper = fit_least_squares(problem)
    predictor = paper.solution.predictor
    plan = plan_folds(problem, predictor, folds, generator)
    held = hold_out(estimator, plan.folds)
    errors = candidate_errors(estimator, plan.folds, held, generator)
    blends = blend(errors, held.tail, plan.units[held.rows], generator)
    shares = blends.shares[blends.choose(budget)]
    return TunedFit(
        paper,
        crossval.measure(paper.solution, plan, held),
        TunedCorrection.fit(estimator, predictor, shares, generator),
        _trace_frontier(blends, budget),
    )


def _trace_frontier(blends: Blends, budget: float) -> Frontier:
    budgets = np.union1d(_BUDGETS, [budget])
    picks = [blends.choose(b) for b in budgets]
    chosen = blends.choose(budget)
    gain = -blends.change[1, chosen]
    bold_gain = -blends.change[1, blends.choose(budget, cautious=False)]
    return Frontier(
        budget=budget,
        budgets=budgets,
        change=blends.change.T[picks],
        error=blends.error.T[picks],
        optimism=blends.optimism[:, chosen],
        shrunk=bool(gain <= max(2 * blends.error[1, chosen], 0.8 * bold_gain)),
    )
