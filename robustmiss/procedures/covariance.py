"""The least-squares fit, with the sandwich covariance that ``cov_type`` asks for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustmiss import diagnostics, limits, options
from robustmiss.core.influence import Influence
from robustmiss.core.rows import Array
from robustmiss.core.sandwich import Sandwich, wald
from robustmiss.data import ordering
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.fitting import Solution, solve
from robustmiss.wording import listing, suggest

_KEYS = {"cluster": ("groups", "use_correction"), "HAC": ("maxlags", "use_correction")}


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of the parameters, and the Wald test of w_o = w_c."""

    cov: Array
    equality_statistic: float
    equality_df: int
    clusters: int | None


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """An unpenalised solution. Its inference is computed on first use."""

    solution: Solution
    sandwich: Sandwich
    known_inference: Inference | None = None

    @cached_property
    def inference(self) -> Inference:
        """The analytic inference."""
        return self.known_inference or _infer(self.solution, self.sandwich)


def fit_least_squares(
    problem: Problem, cov_type: CovType = "HC1", cov_kwds: Any = None
) -> LeastSquaresFit:
    """Fit the paper's method."""
    sandwich = _make_sandwich(cov_type, cov_kwds, problem.training("fit()"))
    return LeastSquaresFit(solve(problem, "fit()"), sandwich)


def _infer(solution: Solution, sandwich: Sandwich) -> Inference:
    count = len(solution.params)
    job = f"The covariance of {count:,} parameters"
    limits.require_memory(2 * count**2, job, "Use fewer columns, or fit_regularized().")
    influence = Influence(solution.estimator("Analytic inference"), solution.predictor)
    cov = sandwich.covariance(influence)
    # w_o = w_c exactly when E z e_o = 0. Testing that needs no inverse of the first
    # stage, so the test keeps its level when x says little about z.
    test = influence.test_columns
    statistic, df = wald(influence.violation, cov[test, test])
    facts = solution.problem.facts
    if facts.z_in_x or not solution.in_sample.sums[0, 0].any():
        statistic = np.nan
        df = facts.q
    jacobian = influence.params_jacobian()
    params_cov = jacobian @ cov @ jacobian.T
    clusters = None if sandwich.groups is None else int(sandwich.groups.max()) + 1
    return Inference((params_cov + params_cov.T) / 2, statistic, df, clusters)


def _make_sandwich(cov_type: Any, cov_kwds: Any, dataset: Dataset) -> Sandwich:
    """Check the options, which have statsmodels' names and defaults."""
    kind = options.choice("cov_type", cov_type, CovType)
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise ArgumentError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    allowed = _KEYS.get(kind, ())
    for key in given:
        if key not in allowed:
            raise ArgumentError(
                f"cov_kwds has {key!r}, but cov_type={kind!r} takes "
                f"{listing(allowed) or 'no options'}."
                f"{suggest(key, allowed, 0.7)} Remove it, or change cov_type."
            )
    correct = bool(given.get("use_correction", kind in ("HC1", "cluster")))
    if kind == "cluster":
        if given.get("groups") is None:
            raise ArgumentError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column's name, "
                "or a label per row."
            )
        return Sandwich(kind, correct, groups=dataset.group_codes(given["groups"]))
    if kind == "HAC":
        remarks = ordering.unsorted(dataset.labels, "cov_type='HAC'", either_way=True)
        diagnostics.warn_of(diagnostics.on_input(remarks))
        n = dataset.sample.size
        if dataset.sample.counts is not None:
            job = f"cov_type='HAC' repeats the rows by freq_weights, {n:,} in all. That"
            limits.require_memory(n * dataset.sample.width, job, "Use another type.")
        maxlags = given.get("maxlags")
        if maxlags is None:
            # statsmodels' default, after Newey and West (1994).
            maxlags = min(int(4 * (n / 100) ** (2 / 9)), n - 1)
        options.number("maxlags", maxlags, 0, n, "[)")
        return Sandwich(kind, correct, options.count("maxlags", maxlags, 0))
    return Sandwich(kind, correct)
