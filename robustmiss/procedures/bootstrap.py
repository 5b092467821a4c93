"""The bootstrap: its options, the names of its statistics, and its record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, limits, options
from robustmiss.core.estimation.decomposition import Decomposition, decompose
from robustmiss.core.estimation.estimator import BatchFit
from robustmiss.core.inference import intervals
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.loss import Loss
from robustmiss.core.resampling.schemes import BLOCK_SCHEMES, Scheme
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError
from robustmiss.options import Alternative, CovType, IntervalMethod, SchemeName
from robustmiss.problem import Header, Problem
from robustmiss.procedures.new_rows import read_rows
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.unmeasured import Unmeasured
from robustmiss.procedures.replicates import EVENTS, Job, ReplicateJob, resample
from robustmiss.procedures.scheme_choice import (
    BootstrapOptions,
    held_out_scheme,
    read_held_out,
    training_scheme,
)
from robustmiss.procedures.solution import Solution
from robustmiss.wording import listing


def decomposition_names(
    predictors: tuple[str, ...], loss: Loss
) -> dict[str, list[str]]:
    """Name the predictors' mean losses, and their changes against the first."""
    parts = ("inlier", "tail")
    return {
        "mse": [f"{name}.{loss.key}_{part}" for name in predictors for part in parts],
        "change": [
            f"{name}.change_{part}" for name in predictors[1:] for part in parts
        ],
    }


@dataclass(frozen=True, eq=False)
class Replicates:
    """The record of a bootstrap: the value of every statistic in every replicate.

    Attributes
    ----------
    header : Header
    scheme : str
    block_length, clusters, held_out : number or None
        The blocks' length, and the numbers of clusters and of held-out rows.
    groups : dict
        The k statistics' names, in order, under "params", "mse", "change", "diff"
        and "other".
    estimate, acceleration : (k,) arrays
        Their values in the original fit, and their acceleration constants for BCa.
    values : (reps, k) array
    events : (reps, events) array of bool
        What was degenerate in each replicate, such as having no tail row.
    weak : bool
        Whether x says too little about z for intervals of w_c to hold.
    cov_type : str or None
        The covariance type of the original fit, if it has one.
    unmeasured : (k,) array of bool, or None
        The statistics whose spread over the replicates is no measure of their error.
    cautions : sequence of str
        Why that is, and other notes on the scheme.
    """

    header: Header
    scheme: SchemeName
    block_length: float | None
    clusters: int | None
    held_out: int | None
    groups: dict[str, list[str]]
    estimate: Array
    acceleration: Array
    values: Array
    events: Array
    weak: bool = False
    cov_type: CovType | None = None
    unmeasured: Array | None = None
    cautions: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The names of all statistics."""
        return [name for names in self.groups.values() for name in names]

    @property
    def refitted(self) -> bool:
        """Whether each replicate refitted the predictors. A tuned fit's do not."""
        return bool(self.groups["params"])

    @property
    def reps(self) -> int:
        """The number of replicates."""
        return len(self.values)

    @property
    def n_valid(self) -> Array:
        """The number of replicates in which each statistic is defined."""
        return np.isfinite(self.values).sum(axis=0)

    @property
    def event_counts(self) -> dict[str, int]:
        """The number of replicates with each event."""
        return dict(zip(EVENTS, self.events.sum(axis=0).tolist(), strict=False))

    @property
    def errors(self) -> Array:
        """Each statistic's standard deviation over the replicates."""
        return self._if_measured(intervals.standard_errors(self.values))

    def _if_measured(self, values: Array) -> Array:
        if self.unmeasured is not None:
            values[self.unmeasured] = np.nan
        return values

    def bounds(
        self, alpha: float, method: IntervalMethod, side: Alternative = "two-sided"
    ) -> Array:
        """Return a (k, 2) interval for each statistic."""
        tail_area = alpha / 2 if side == "two-sided" else alpha
        levels = np.array([tail_area, 1 - tail_area])
        bounds = intervals.bounds(
            method, levels, self.estimate, self.values, self.acceleration
        )
        if side in ("larger", "greater"):
            bounds[:, 1] = np.inf
        elif side in ("smaller", "less"):
            bounds[:, 0] = -np.inf
        return self._if_measured(bounds)


def interval_method(method: IntervalMethod | None) -> IntervalMethod:
    """Check a kind of interval. Percentile intervals cover best in our study."""
    if method is None:
        return "percentile"
    return options.choice("method", method, IntervalMethod)


def check_source(replicates: Any, solution: Solution) -> Replicates:
    """Return ``replicates`` if they are a bootstrap of ``solution``."""
    if isinstance(replicates, Replicates):
        params = solution.params
        same_names = replicates.groups["params"] == solution.problem.param_names
        estimate = replicates.estimate[: len(params)]
        if same_names and np.array_equal(estimate, params, equal_nan=True):
            return replicates
    raise ArgumentError("bootstrap must come from bootstrap() of these results.")


def bootstrap(
    solution: Solution,
    given: BootstrapOptions,
    statistic: Callable[[Solution], Any] | None,
    sandwich: Sandwich | None,
) -> Replicates:
    """Refit a solution on resamples of the training rows.

    The MSEs are in-sample, or on ``given.data``, which is resampled independently.
    ``statistic`` is the user's own, and is evaluated on each refit too. ``sandwich``
    is the fit's kind of standard errors, if it has any.
    """
    reps = options.count("reps", given.reps, 2, limits.MOST_REPS)
    rng = options.generator(given.rng)
    problem = solution.problem
    estimator = solution.estimator("bootstrap()")
    scheme = training_scheme(solution, given)
    problem.require_whole_groups(
        RowStructure(scheme.groups).splits, f"The {scheme.name} bootstrap"
    )
    cov_type, split = _check_scheme(problem, sandwich, scheme)
    schemes = [scheme]
    test = None
    decomposition = solution.in_sample
    if given.data is not None:
        held = read_held_out(problem, given)
        schemes.append(held_out_scheme(problem, held, given, training=scheme))
        test = held.sample
        decomposition = decompose(solution.predictor, test)
        diagnostics.warn_if_empty(solution.header, decomposition.counts[0])
    elif given.data_groups is not None:
        raise ArgumentError("data_groups labels held-out rows. Pass them as data=.")
    exog = (
        None
        if given.exog is None
        else read_rows(problem, given.exog, "x", "bootstrap()")
    )

    groups = {
        "params": problem.param_names,
        **decomposition_names(
            solution.predictor.loss.predictors, solution.predictor.loss
        ),
        "diff": [f"diff.{name}" for name in problem.design.names("x")],
        "other": []
        if exog is None
        else [f"predict.{i}" for i in range(len(exog.index))],
    }
    # Given dtype=float, pandas swaps the warning filters, which threads share.
    user_estimate = pd.Series(np.empty(0))
    custom = None
    if statistic is not None:
        user_estimate = _as_series(statistic(solution))
        custom = partial(_on_replicate, solution, statistic, list(user_estimate.index))
        taken = [name for names in groups.values() for name in names]
        prefix = "statistic." if user_estimate.index.isin(taken).any() else ""
        groups["other"] += [prefix + name for name in user_estimate.index]

    job = ReplicateJob(schemes, estimator, solution.predictor, test, exog, custom)
    built_in = job.statistics(solution.predictor, decomposition)
    estimate = np.append(built_in, user_estimate)
    held_out = None if test is None else test.size
    record = replicate(
        job, reps, rng, given.workers, solution.header, groups, estimate, held_out
    )
    unmeasured, reasons = _unmeasured(solution, scheme, record, exog)
    diagnostics.warn_of(diagnostics.on_missing_errors(reasons))
    record = replace(
        record, cov_type=cov_type, unmeasured=unmeasured, cautions=split + reasons
    )
    errors = record.errors[: len(groups["params"])]
    # A resample adds the first stage's bias once more.
    weak = solution.weak_beside(errors, scheme.groups if scheme.clusters else None, 2)
    return replace(record, weak=weak)


def _check_scheme(
    problem: Problem, sandwich: Sandwich | None, scheme: Scheme
) -> tuple[CovType | None, list[str]]:
    """Warn if a scheme splits rows that the design, or the fit's errors, keep together.

    Returns the kind of errors that stands for their dependence, and any further note.
    """
    stated = problem.training("bootstrap()").structure
    structure = stated if sandwich is None else sandwich.structure(stated)
    cov_type = None if sandwich is None else sandwich.kind
    if structure.dependent:
        cov_type = "cluster" if structure.groups is not None else "HAC"
    found = diagnostics.on_scheme(cov_type, scheme.name, scheme.clusters)
    diagnostics.warn_of(found)
    if found or scheme.name in BLOCK_SCHEMES:
        return cov_type, []
    ways = [] if sandwich is None else sandwich.clusterings
    units, kind = RowStructure(scheme.groups), "cluster"
    if sandwich is not None and sandwich.in_time and stated.entities is not None:
        ways, kind = [stated.times(scheme.n)], "HAC"
    if stated.default_scheme is None and scheme.groups is None:
        found = diagnostics.on_split_clusters("replicate", scheme.name)
    elif ways and all(map(units.splits, ways)):  # no scheme keeps two ways whole
        found = diagnostics.on_split_clusters(kind, scheme.name)
    diagnostics.warn_of(found)
    return cov_type, [finding.text for finding in found]


def _unmeasured(
    solution: Solution, scheme: Scheme, record: Replicates, exog: Dataset | None
) -> tuple[Array, list[str]]:
    """Flag the statistics that rest on separated rows or on one unit, and say why."""
    problem, predictor = solution.problem, solution.predictor
    d, k = predictor.listed, len(record.groups["params"])
    determined = solution.penalty is None and problem.facts.df_resid > 0
    ways = [scheme.groups] if determined and scheme.groups is not None else []
    blind = Unmeasured.find(solution.estimator("bootstrap()"), ways)
    kinds = np.zeros((2, len(record.names)), bool)
    kinds[0, : 2 * d] = np.tile(predictor.infinite[0][0], 2)
    kinds[1, :k] = blind.estimates(solution)[:k]
    first = record.names.index(record.groups["diff"][0])
    kinds[:, first : first + d] = kinds[:, :d] | kinds[:, d : 2 * d]
    if exog is not None:
        places = first + d + exog.positions
        kinds[0, places] = solution.separated(exog.sample, "robust")
        kinds[1, places] = blind.predictions(exog.sample.x)
    if exog is not None and problem.design.absorbed is not None:
        kinds[1, places] = True  # every replicate keeps the groups' own means
    separated, alone = (np.array(record.names)[flags].tolist() for flags in kinds)
    reasons = diagnostics.notes_on_unmeasured(alone, scheme.name in BLOCK_SCHEMES)
    return kinds[0] | kinds[1], diagnostics.notes_on_infinite(separated) + reasons


def replicate(
    job: Job,
    reps: int,
    rng: np.random.Generator,
    workers: Workers,
    header: Header,
    groups: dict[str, list[str]],
    estimate: Array,
    held_out: int | None,
) -> Replicates:
    """Run a job's replicates, and warn if a statistic is undefined in many of them."""
    scheme = job.schemes[0]
    fix = "Use fewer reps, or fewer rows in exog."
    limits.require_memory(reps * len(estimate), f"reps={reps:,}", fix, ArgumentError)
    values, events, acceleration = resample(job, reps, len(estimate), rng, workers)
    record = Replicates(
        header=header,
        scheme=scheme.name,
        block_length=scheme.block_length if scheme.name in BLOCK_SCHEMES else None,
        clusters=scheme.clusters,
        held_out=held_out,
        groups=groups,
        estimate=estimate,
        acceleration=acceleration,
        values=values,
        events=events,
    )
    undefined = np.where(np.isnan(record.estimate), 0, reps - record.n_valid)
    worst = undefined.argmax()
    diagnostics.warn_of(
        diagnostics.on_lost_replicates(record.names[worst], undefined[worst], reps)
    )
    return record


def _on_replicate(
    solution: Solution,
    statistic: Callable[[Solution], Any],
    names: list[str],
    fit: BatchFit,
    entry: int,
    counts: Array,
    in_sample: Decomposition,
) -> Array:
    """Evaluate the user's statistic on replicate number ``entry`` of a batch."""
    replicate = replace(
        solution,
        problem=solution.problem.resampled(counts, fit.supports.get(entry)),
        predictor=fit.predictor.take([entry]),
        saved_values={"in_sample": in_sample, "correction_limit": np.inf},
        unidentified=fit.unidentified[entry],
    )
    values = _as_series(statistic(replicate))
    if list(values.index) != names:
        raise ArgumentError(
            f"statistic returned {listing(names)} for the fit, but "
            f"{listing(values.index)} for a replicate. Return the same each time."
        )
    return values.to_numpy()


def _as_series(value: Any) -> pd.Series:
    """Convert what a user's statistic returned to a Series of named numbers."""
    try:
        if isinstance(value, Mapping | pd.Series):
            return pd.Series(value, dtype=float).rename(str)
        numbers = np.asarray(value, float)
        if value is None:
            raise TypeError
    except (TypeError, ValueError):
        raise ArgumentError(
            "statistic must return a number, an array, a dict or a Series of numbers, "
            f"not {value!r:.60}."
        ) from None
    names = [f"statistic.{i}" for i in range(numbers.size)]
    return pd.Series(numbers.ravel(), names if numbers.ndim else ["statistic"])
