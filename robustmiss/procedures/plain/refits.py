"""Standard errors from refits: the jackknife, or a survey's replicate weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustmiss import diagnostics, limits
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.persistence import persistence, with_mean
from robustmiss.core.inference.sandwich import Sandwich, totals_of_w_o
from robustmiss.core.linalg.estimability import Support
from robustmiss.core.linalg.row_blocks import batch_work
from robustmiss.core.resampling.replication import (
    PublishedWeights,
    Replication,
    jackknife,
    stretch_count,
)
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array, Sample
from robustmiss.procedures.parallel import Workers, cut
from robustmiss.procedures.plain.inference import Inference
from robustmiss.procedures.solution import Solution


def replication_for(
    solution: Solution, sandwich: Sandwich, influence: Callable[[], InfluenceValues]
) -> tuple[Replication, str]:
    """Return the refits that take the rows to depend as ``sandwich`` does.

    The second value says what their units are. ``influence`` is called only to choose
    the length of stretches of time.
    """
    dataset = solution.problem.training("The jackknife")
    stated, sample, kind = dataset.structure, dataset.sample, sandwich.kind
    if kind == "replicate":
        scales, df, ratios = (
            stated.replicate_scales,
            stated.replicate_df,
            stated.replicates,
        )
        assert scales is not None and df is not None and ratios is not None
        return PublishedWeights(scales, df, len(scales), ratios), "replicate weights"
    structure = RowStructure() if kind.startswith("HC") else sandwich.structure(stated)
    if kind == "hac-panel":
        structure = RowStructure(stated.entities)
    units = "rows" if structure.groups is None else "clusters"
    if sandwich.in_time or structure.default_cov_type("HC0") == "HAC":
        times = stated.times(len(sample))
        count = sandwich.blocks or stretch_count(
            n_codes(times),
            persistence(with_mean(totals_of_w_o(influence(), times), sample.x)),
        )
        structure, units = (
            RowStructure(times * count // n_codes(times)),
            "stretches of time",
        )
    elif structure.strata is not None:
        units = "sampling units"
    elif stated.entities is not None and structure.has_groups(stated.entities):
        units = "entities"
    if structure.groups is None:
        job = f"A jackknife of the {sample.size:,} rows that freq_weights count"
        limits.require_memory(8 * sample.size, job, "Pass the counts as weights=.")
    return jackknife(structure, sample), units


def under_each(
    replication: Replication, estimator: BatchEstimator, job: Callable[[Array], Any]
) -> Iterator[Any]:
    """Yield ``job`` of the (B, n) frequency weights of each batch of replicates."""
    chunks = cut(len(replication), max(estimator.batch_size(), 4))
    work = partial(_on_chunk, replication, estimator.sample.counts, job)
    return Workers().run(work, chunks, "refits")


def _on_chunk(
    replication: Replication,
    counts: Array | None,
    job: Callable[[Array], Any],
    size: int,
    first: int,
) -> Any:
    with batch_work():
        factors = replication.factors(first, size)
        return job(factors if counts is None else factors * counts)


@dataclass(frozen=True, eq=False)
class _Batch:
    """A batch of refits, with their (B, k) ``_estimates`` and ``BatchFit.supports``."""

    predictor: Predictor
    estimates: Array
    supports: dict[int, Support]


def _estimates(predictor: Predictor, unidentified: Array | None = None) -> Array:
    """Return the parameters and then the oracle's of z; NaN if they are not finite."""
    on_x, on_z = predictor.infinite
    params = predictor.params(on_x if unidentified is None else on_x | unidentified)
    oracle = predictor.linear.oracle[:, predictor.linear.d :]
    return np.hstack([params, np.where(on_z, np.nan, oracle)])


def _refit(estimator: BatchEstimator, gate: Array, counts: Array) -> _Batch:
    fit = estimator.fit(counts, gate)
    estimates = _estimates(fit.predictor, fit.unidentified)
    # Without a level of z, all but w_o would estimate something else.
    lost_z = fit.predictor.region.rank < estimator.basis.z.rank
    estimates[lost_z, fit.predictor.listed :] = np.nan
    return _Batch(fit.predictor, estimates, fit.supports)


@dataclass(frozen=True, eq=False)
class Refits:
    """A solution, refitted under each replicate. ``units`` names what they vary."""

    solution: Solution
    replication: Replication
    units: str
    batches: list[_Batch]

    @classmethod
    def run(cls, solution: Solution, replication: Replication, units: str) -> "Refits":
        """Refit all but lambda: the centring, tail region, coefficients and gate."""
        estimator = solution.estimator("The jackknife")
        job = partial(_refit, estimator, solution.predictor.gate.coef[0])
        with solution.problem.threads():
            batches = list(under_each(replication, estimator, job))
        return cls(solution, replication, units, batches)

    def inference(self) -> tuple[Inference, Array]:
        """Return the parameters' covariance, and that of the oracle's coefficients."""
        replication, problem = self.replication, self.solution.problem
        estimate = _estimates(self.solution.predictor)[0]
        values = np.vstack([batch.estimates for batch in self.batches])
        cov = replication.covariance(values, estimate)
        if problem.facts.df_resid <= 0:
            cov[:] = np.nan
        k = len(problem.param_names)
        if not self.solution.oracle_has_errors:
            cov[k:] = np.nan
        lost = np.isnan(values).any(axis=0) & ~np.isnan(estimate)
        names = np.array(problem.estimate_names)[lost]
        inference = Inference(
            cov=cov[:k, :k].copy(),
            clusters=len(replication),
            other_clusters=None,
            oracle_errors=np.sqrt(cov.diagonal()[k:]),
            indefinite=None,
            df=replication.df,
            missing=diagnostics.notes_on_lost_in_refits(names, self.units),
            cautions=diagnostics.notes_on_refits(replication, self.units),
        )
        return inference, cov[k:, k:]

    def variance(self, rows: Sample, which: str) -> Array:
        """Return the variance of the named predictions, on the scale of the link."""
        predictor = self.solution.predictor
        link, scales = predictor.loss.link, self.replication.scales
        own, total = link(predictor.predict(rows, which)), np.zeros(len(rows))
        for batch in self.batches:
            gaps = link(batch.predictor.predict(rows, which)) - own
            for index, support in batch.supports.items():
                gaps[index, support.excludes(rows.x)] = np.nan
            total += scales[: len(gaps)] @ gaps**2
            scales = scales[len(gaps) :]
        return total
