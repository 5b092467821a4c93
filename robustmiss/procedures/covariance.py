"""The least-squares fit, with the sandwich covariance that ``cov_type`` asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, limits, options
from robustmiss.core.inference.influence import Influence
from robustmiss.core.inference.sandwich import Sandwich, fully_fitted, wald
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import time_order
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.exceptions import ArgumentError
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.fitting import Fit, Solution, solve
from robustmiss.wording import listing, suggest

_KEYS = {"cluster": ("groups", "use_correction"), "HAC": ("maxlags", "use_correction")}
# From this n * d^2, only variances are computed until the covariances are asked for.
_LARGE = 1e8


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of the parameters, and the Wald test of w_o = w_c.

    ``oracle_errors`` are the standard errors of the oracle's coefficients of z; a file
    before version 3 lacks them. With two-way clusters, ``clusters`` is the smaller
    number. If ``whole`` is False, ``cov`` has the variances only, and NaN elsewhere.
    """

    cov: Array
    equality_statistic: float
    equality_df: int
    clusters: int | None
    other_clusters: int | None
    oracle_errors: Array | None
    whole: bool = True


@dataclass(frozen=True, eq=False)
class LeastSquaresFit(Fit):
    """An unpenalised solution. Its inference is computed on first use."""

    sandwich: Sandwich
    known_inference: Inference | None = None

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that the covariance type assumes."""
        return self.sandwich.structure

    def for_replicate(self, solution: Solution) -> "LeastSquaresFit":
        """Return the fit of a bootstrap replicate, which has HC1 errors."""
        return LeastSquaresFit(solution, Sandwich())

    @cached_property
    def inference(self) -> Inference:
        """The standard errors and the equality test, from a file or else computed."""
        return self.known_inference or _infer(self.solution, self.sandwich, whole=False)

    @cached_property
    def cov(self) -> Array:
        """The full covariance matrix; ``inference`` may have its diagonal only."""
        if self.inference.whole:
            return self.inference.cov
        return _infer(self.solution, self.sandwich, whole=True).cov

    @cached_property
    def oracle_errors(self) -> Array:
        """The standard errors of the oracle's coefficients of z; NaN if unavailable."""
        problem = self.solution.problem
        errors = self.inference.oracle_errors
        if errors is None and problem.dataset is not None:
            errors = _infer(self.solution, self.sandwich, whole=False).oracle_errors
        if errors is None:
            return np.full(len(problem.design.names("z")), np.nan)
        return errors

    @property
    def df_inference(self) -> int:
        """The degrees of freedom of t and F tests."""
        clusters = self.inference.clusters
        return (
            self.solution.problem.facts.df_resid if clusters is None else clusters - 1
        )

    @property
    def t_df(self) -> int | None:
        """``df_inference`` if tests and intervals use t; None for the normal."""
        return self.df_inference if self.sandwich.use_t else None


def fit_least_squares(
    problem: Problem,
    cov_type: CovType = "HC1",
    cov_kwds: Any = None,
    use_t: bool | None = None,
) -> LeastSquaresFit:
    """Fit the paper's method."""
    sandwich = _make_sandwich(cov_type, cov_kwds, problem.training("fit()"))
    if use_t is not None:
        sandwich = replace(sandwich, use_t=options.flag("use_t", use_t))
    return LeastSquaresFit(solve(problem, "fit()"), sandwich)


def _infer(solution: Solution, sandwich: Sandwich, whole: bool) -> Inference:
    """Compute the parameters' covariance J V J', and the Wald test of w_o = w_c.

    V is the sandwich covariance of the estimates in whitened coordinates, and J is the
    derivative of the user's parameters in those. See "Standard errors" in
    docs/method/uncertainty.rst. Unless ``whole``, a large fit gets variances only.
    """
    problem = solution.problem
    facts = problem.facts
    count = len(solution.params)
    job = f"The covariance of {count:,} parameters"
    limits.require_memory(2 * count**2, job, "Use fewer columns, or fit_regularized().")
    influence = Influence(solution.estimator("Analytic inference"), solution.predictor)
    small = facts.nobs * facts.d**2 < _LARGE
    whole = whole or small or not sandwich.has_fast_sum(influence)
    cov = sandwich.covariance(influence, whole)
    if sandwich.kind in ("HC2", "HC3") and facts.df_resid > 0:
        rows = problem.training("This").labels[fully_fitted(influence)]
        diagnostics.warn_of(diagnostics.on_leverage(sandwich.kind, rows))
    # w_o = w_c exactly when m = E z (y - w_o'x) is zero. The statistic m' Var(m)^-1 m
    # does not invert the regression of z on x, so it keeps its level when that is weak.
    test = influence.test_columns
    statistic, df = wald(influence.violation, cov[test, test])
    oracle = influence.oracle_columns
    to_user = influence.basis.z.forward
    oracle_variance = (to_user @ cov[oracle, oracle] * to_user).sum(axis=1)
    # If x determines y or a part of z exactly, the test would rest on rounding error.
    if facts.z_in_x or not solution.in_sample.sums[0, 0].any():
        statistic = np.nan
        df = facts.q
        oracle_variance[:] = np.nan
    jacobian = influence.params_jacobian()
    params_cov = jacobian @ cov @ jacobian.T
    if not whole:
        params_cov[~np.eye(count, dtype=bool)] = np.nan
    if sandwich.other_groups is not None:
        # The two-way covariance, V_1 + V_2 - V_cells, can have a negative diagonal.
        variance = np.append(params_cov.diagonal(), oracle_variance)
        names = np.array(problem.param_names + problem.design.names("z"))
        diagnostics.warn_of(diagnostics.on_negative_variance(names[variance < 0]))
        negative = variance[:count] < 0
        params_cov[negative] = params_cov[:, negative] = np.nan
        oracle_variance[oracle_variance < 0] = np.nan
    clusters, other_clusters = (
        None if codes is None else int(codes.max()) + 1
        for codes in (sandwich.groups, sandwich.other_groups)
    )
    return Inference(
        cov=(params_cov + params_cov.T) / 2,
        equality_statistic=statistic,
        equality_df=df,
        clusters=clusters,
        other_clusters=other_clusters,
        oracle_errors=np.sqrt(np.maximum(oracle_variance, 0)),
        whole=whole,
    )


def _cluster_columns(groups: Any, dataset: Dataset) -> list[Any]:
    """Split ``groups`` into one or two clusterings, each a name or a label per row."""
    if is_table(groups):
        ways = [column for _, column in as_table(groups).frame().items()]
        if not isinstance(groups, pd.DataFrame):
            ways = [column.to_numpy() for column in ways]  # it has no index to align
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < min(len(dataset.sample), 5):
        each_is_column = all(isinstance(way, str) or np.ndim(way) for way in groups)
        ways = list(groups) if groups and each_is_column else [groups]
    else:
        ways = [groups]
    if not 1 <= len(ways) <= 2:
        raise ArgumentError(
            f"groups has {len(ways)} columns, and clusters go one way or two. Give one "
            "or two columns, each with a label per row."
        )
    return ways


def _make_sandwich(cov_type: Any, cov_kwds: Any, dataset: Dataset) -> Sandwich:
    """Check ``cov_type`` and ``cov_kwds``, which follow statsmodels' conventions."""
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
        codes = [
            dataset.group_codes(way)
            for way in _cluster_columns(given["groups"], dataset)
        ]
        groups, *other = sorted(codes, key=np.max)
        return Sandwich(kind, correct, 0, groups, other[0] if other else None)
    if kind == "HAC":
        remarks = time_order.remark_if_unsorted(
            dataset.labels, "cov_type='HAC'", either_way=True
        )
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
