"""Fitting the GLMs of a binary, count or positive outcome, and their inference."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics
from robustmiss.core.estimation.glm import GlmEstimator, GlmPredictor
from robustmiss.core.inference.glm_influence import GlmInfluence
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning import tail_weight
from robustmiss.core.tuning.choice import FEWEST_TAIL_UNITS
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula.levels import whole_levels
from robustmiss.problem import Problem
from robustmiss.procedures.fold_plan import (
    expand_counts,
    independent_units,
    row_classes,
)
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.sandwich_choice import choose_sandwich
from robustmiss.procedures.solution import Solution, saved_or_computed


@dataclass(frozen=True, eq=False)
class GlmSolution(Solution):
    """The solution by the three GLMs."""

    predictor: GlmPredictor

    @property
    def has_errors(self) -> bool:
        """Whether the optimistic GLM errs, which it does not if x separates all y."""
        sample = self.problem.training("This result").sample
        return super().has_errors and not self.predictor.separates_all(sample)

    def findings(self) -> list[diagnostics.Finding]:
        """Find separation, a solver that failed, and an empty or a full tail."""
        return diagnostics.on_glm(self.problem, self.predictor, self.separation)

    def separated(self, rows: Sample, which: str) -> Array:
        """Flag the rows whose mean rests on a direction that separates y."""
        z = rows.z if which == "oracle" else None
        return self.problem.regressions("This result").separated(rows.x, z)

    def _fitted(self, purpose: str) -> tuple[Dataset, Array]:
        """Return the training rows and their optimistic means; y where separated."""
        rows = self.problem.training(purpose).in_use()
        mean = self.predictor.predict(rows.sample, "optimistic")[0]
        return rows, np.where(
            self.separated(rows.sample, "optimistic"), rows.sample.y, mean
        )

    def pearson_residuals(self, purpose: str) -> pd.Series:
        """Return the optimistic errors over the family's SD, times sqrt(weight)."""
        rows, mean = self._fitted(purpose)
        sample, spread = rows.sample, self.predictor.loss.spread(mean)
        values = (sample.y - mean) / np.where(spread > 0, spread, 1.0)
        if sample.weights is not None:
            values *= np.sqrt(sample.weights)
        return pd.Series(rows.spread(values), rows.index, name="resid_pearson")

    @saved_or_computed
    def goodness(self) -> dict[str, float]:
        """The optimistic GLM's deviance, dispersion, scale and llf, and y's total."""
        purpose = "The deviance of a fit from a file before format version 5"
        (rows, mean), loss = self._fitted(purpose), self.predictor.loss
        sample, df = rows.sample, self.problem.facts.df_resid
        counts = np.ones(len(sample)) if sample.counts is None else sample.counts
        residuals = self.pearson_residuals(purpose).to_numpy()[rows.rows]
        dispersion = float(counts @ residuals**2 / df) if df > 0 else np.nan
        scale = loss.scale(dispersion)
        precision = sample.row_weights() / counts / (scale or np.nan)
        exact = mean == sample.y  # where the loss of a count of 0 would be 0 / 0
        losses = loss.values(sample.y[~exact], (sample.y - mean)[~exact])
        return {
            "deviance": float(sample.row_weights()[~exact] @ losses),
            "dispersion": dispersion,
            "scale": scale,
            "llf": float(counts @ loss.log_likelihood(sample.y, mean, precision)),
            "total": float(counts @ sample.y),
        }

    @saved_or_computed
    def separation(self) -> list[list[str]]:
        """Three lists of names, for the warning of separation.

        They are the columns that separate y in the GLMs on x, those that do in the
        oracle if z is among them, and the levels whose rows are all separated.
        """
        problem, glm = self.problem, self.predictor.glm
        if not glm.oracle_separating.any() and not glm.separating.any():
            return [[], [], []]
        linear, design = self.predictor.linear, problem.design
        names = np.array(design.names("x") + design.names("z"))
        on_x, oracle = glm.separating[0], glm.oracle_separating[0]
        oracle = oracle & oracle[linear.d :].any()
        if problem.dataset is None:  # an older file, which flags only the leading ones
            return [names[: linear.d][on_x].tolist(), names[oracle].tolist(), []]
        basis, x = problem.basis, problem.dataset.sample.x
        scale = np.nan_to_num(np.append(basis.x.scale, basis.z.scale), posinf=0.0)
        columns, of_oracle = (
            names[_leading(flags * coef[0] * scale[: len(flags)])].tolist()
            for flags, coef in ((on_x, linear.w_o), (oracle, linear.oracle))
        )
        rows = self.separated(problem.dataset.sample, "optimistic")
        levels, subjects = whole_levels(design, x, rows, on_x)
        return [subjects or columns, of_oracle, levels]


def _leading(effects: Array) -> Array:
    """Return the positions of the columns with a large share of a separating effect."""
    return np.flatnonzero(np.abs(effects) > 0.2 * np.abs(effects).max())


@dataclass(frozen=True, eq=False)
class TailWeighting:
    """What a tail-weighted GLM is estimated to do.

    ``change`` has the changes in inlier and tail deviance out of fold. ``means`` has
    the mean of y in training, and those of the optimistic and the robust predictions.
    """

    change: Array
    means: Array


@dataclass(frozen=True, eq=False)
class GlmFit(PlainFit):
    """The three GLMs, with lambda chosen within a budget."""

    solution: GlmSolution
    weighting: TailWeighting = field(kw_only=True)

    def for_replicate(self, solution: Any) -> "GlmFit":
        """Return the fit of a bootstrap replicate, which has HC0 errors."""
        return GlmFit(solution, Sandwich("HC0", False), weighting=self.weighting)

    @property
    def budget(self) -> float:
        """The fraction by which the inlier deviance was allowed to rise."""
        return self.solution.problem.settings.budget or 0.0

    def influence(self) -> GlmInfluence:
        """Return the rows' influence on the coefficients."""
        return GlmInfluence(self.solution.problem.regressions("Analytic inference"))


def fit_glms(
    problem: Problem, budget: float, cov_type: Any, cov_kwds: Any, use_t: Any
) -> GlmFit:
    """Choose the tail's extra weight within the ``budget``, and fit the three GLMs."""
    dataset = problem.training("fit()")
    # statsmodels makes no small-sample correction to a GLM's sandwich.
    sandwich = choose_sandwich(cov_type, cov_kwds, use_t, dataset, independent="HC0")
    structure = sandwich.structure(dataset.structure)
    lam, change = 0.0, np.zeros(2)
    if budget:
        lam, change = _choose_tail_weight(problem, structure, budget)
    solution = GlmSolution.solve(problem.with_tail_weight(lam, budget), "fit()")
    sample = dataset.sample
    fitted = [
        solution.predictor.predict(sample, k)[0] for k in ("optimistic", "robust")
    ]
    means = np.average([sample.y, *fitted], axis=1, weights=sample.row_weights())
    return GlmFit(solution, sandwich, weighting=TailWeighting(change, means))


def _choose_tail_weight(
    problem: Problem, structure: RowStructure, budget: float
) -> tuple[float, Array]:
    """Return lambda and its changes in deviance, on folds that no seed affects."""
    estimator, origin = expand_counts(problem.with_tail_weight(0.0, budget), "fit()")
    assert isinstance(estimator, GlmEstimator)
    sample = estimator.sample
    predictor = estimator.fit().predictor
    fitted = predictor.predict(sample, "optimistic")[0]
    classes = row_classes(predictor, sample)
    structure = structure.take(origin)
    units = independent_units(structure, predictor, sample, estimator.own_z_weights)
    assert isinstance(predictor, GlmPredictor)
    too_few = len(np.unique(units[classes == 1])) < FEWEST_TAIL_UNITS
    # The finite stand-in for a separating fit can still err on a row at the boundary.
    perfect = predictor.separates_all(sample) or estimator.separated(sample.x).all()
    if too_few or problem.facts.df_resid <= 0 or perfect:
        return 0.0, np.zeros(2)

    tests = tail_weight.dealt_folds(structure, estimator, classes, fitted)
    return tail_weight.choose(estimator, tests, units, budget)
