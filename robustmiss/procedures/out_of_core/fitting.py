"""Fitting a Dask table in three more passes: the gate, the errors and the sandwich.

Each pass runs the code of the fit in memory on a slice, and the results add up.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.estimation.decomposition import Decomposition, decompose
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.gate import fit_gate
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.least_squares import LinearMaps, least_squares
from robustmiss.core.estimation.predictor import imputed_position
from robustmiss.core.estimation.tail import TailRegion, TailSpec, lies_on_one_side
from robustmiss.core.inference.influence import AllRows, Influence
from robustmiss.core.inference.sandwich import Sandwich, fully_fitted
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.partial_sums import Histogram
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.partitions import Partitions, only_columns
from robustmiss.exceptions import ArgumentError, DataRemovedError
from robustmiss.facts import DesignSizes
from robustmiss.problem import Problem
from robustmiss.procedures.out_of_core import clusters
from robustmiss.procedures.out_of_core.passes import Sums, sum_over_training_rows
from robustmiss.procedures.plain.least_squares import (
    LeastSquaresFit,
    with_equality_test,
)
from robustmiss.procedures.plain.sandwich_choice import read_options
from robustmiss.procedures.plain.unmeasured import Unmeasured
from robustmiss.procedures.solution import (
    GatedSolution,
    count_outside,
    limit_of_correction,
    log_smearing,
)
from robustmiss.procedures.tail_description import describe_region


def _cluster_column(sandwich: Sandwich, groups: Any) -> str | None:
    """Return the column of any clusters; refuse errors that need all rows at once."""
    if sandwich.kind.startswith("HC"):
        return None
    if sandwich.kind != "cluster" or not isinstance(groups, str):
        raise ArgumentError(
            "With in_memory=False, cov_type is 'HC0' to 'HC3', or 'cluster' with the "
            "name of one column as groups. For others, fit a sample in memory."
        )
    return groups


def _scaled(sample: Sample, mean_weight: float) -> Sample:
    """Scale a slice's sampling weights by the mean weight of the whole table."""
    if sample.weights is None:
        return sample
    return replace(sample, weights=sample.weights / mean_weight)


def _delta_pass(
    linear: LinearMaps,
    regions: dict[str, TailRegion],
    mean_weight: float,
    rows: Dataset,
) -> Sums:
    """Return histograms of the gate's input by tail label, for each region."""
    sample = _scaled(rows.sample, mean_weight)
    row_weights, found = sample.row_weights(), {}
    for name, region in regions.items():
        labels = region.contains(sample)[0]
        found[name] = Histogram.of(
            imputed_position(linear, region, sample.x)[0], labels, row_weights
        )
        if name == "signed":
            found["along"] = Histogram.of(
                region.position(sample.z)[0], labels, row_weights
            )
    return found


def _fit_predictor(
    problem: Problem, table: Partitions
) -> tuple[GatedPredictor, TailSpec]:
    """Fit the weights from the moments, and the gate from one pass."""
    spec, basis = problem.settings.tail, problem.basis
    linear = least_squares(basis, basis.moments[None])[0]
    # A region needs no rows, but for the direction of a condition's mean.
    z = np.where(np.isnan(table.tail_mean), linear.z_centre, table.tail_mean)
    at_mean = Sample(np.zeros(1), z[:, :0], z, condition=np.ones(1, bool))
    specs = {"own": spec}
    if spec.kind == "condition":
        specs["signed"] = replace(spec, signed=True)
    regions = {name: one.learn(linear, at_mean, None)[0] for name, one in specs.items()}
    found = sum_over_training_rows(
        table, partial(_delta_pass, linear, regions, table.mean_weight), "gate"
    )
    name = "own"
    if "along" in found:
        along, labels, row_weights = found["along"].points()
        v = np.pad(along[:, None], ((0, 0), (0, basis.z.rank - 1)))
        name = "signed" if lies_on_one_side(v, labels, row_weights) else "own"
    delta, labels, row_weights = found[name].points()
    gate = fit_gate(delta[None], labels[None], row_weights[None])[0]
    predictor = GatedPredictor(linear, regions[name], gate, problem.settings.loss)
    return predictor, specs[name]


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The fitted predictor, with the two jobs that it runs on each slice of rows."""

    basis: Basis
    spec: TailSpec
    predictor: GatedPredictor
    mean_weight: float
    all_rows: AllRows

    def influence(self, sample: Sample) -> Influence:
        estimator = BatchEstimator(
            _scaled(sample, self.mean_weight), self.basis, self.spec
        )
        return Influence(estimator, self.predictor, part_of=self.all_rows)

    def errors_pass(self, smear: bool, rows: Dataset) -> Sums:
        """Sum the losses and the gate's derivatives, and what a saved fit keeps."""
        influence = self.influence(rows.sample)
        sample = influence.sample
        (robust,), correction = self.predictor.robust(sample.x)
        found = {
            "parts": decompose(self.predictor, sample),
            "outside": count_outside(robust, sample),
            "extremes": [(np.abs(correction).max(), sample.y.min(), sample.y.max())],
        }
        if smear:
            errors, row_weights = (
                self.predictor.errors(sample)[0][:, 0],
                sample.row_weights(),
            )
            found["smearing"] = [
                [row_weights.sum(), *(log_smearing(e, row_weights) for e in errors)]
            ]
        if influence.has_gate:
            found |= {f"gate.{k}": v for k, v in influence.gate_sums().items()}
        return found

    def sandwich_pass(
        self, sandwich: Sandwich, groups: str | None, rows: Dataset
    ) -> Sums:
        """Sum the products of the influence values, or their totals by cluster."""
        influence = self.influence(rows.sample)
        if groups is None:
            found: Sums = {"meat": sandwich.meat(influence, whole=True)}
            if sandwich.kind in ("HC2", "HC3"):
                found["fully_fitted"] = list(rows.labels[fully_fitted(influence)])
            return found
        return clusters.sum_slice(influence, groups, rows)


def _saved_values(
    problem: Problem, table: Partitions, predictor: GatedPredictor, sums: Sums
) -> Sums:
    """Return the values that a ``Solution`` would compute from rows in memory."""
    parts: Decomposition = sums["parts"]
    largest, low, high = np.array(sums["extremes"]).T
    mse = parts.sums[0, 0].sum() / parts.mass.sum()
    values = {
        "in_sample": parts,
        "outside": sums["outside"],
        "correction_limit": limit_of_correction(
            largest.max(), mse, high.max() - low.min()
        ),
        "region": describe_region(
            replace(problem, dataset=table.examples), predictor.region
        ),
    }
    if "smearing" in sums:
        mass, *logs = np.array(sums["smearing"]).T
        pairs = zip(predictor.loss.predictors, logs, strict=True)
        values["log_smearing"] = {name: log_smearing(log, mass) for name, log in pairs}
    return values


def fit_partitions(
    problem: Problem, cov_type: Any, cov_kwds: Any, use_t: Any
) -> LeastSquaresFit:
    """Fit the paper's method, and compute all that its results need of the rows."""
    table, stated = problem.partitions, problem.settings.sources.get("groups")
    if table is None:
        raise DataRemovedError(
            "A saved file does not hold the Dask table. Build the model again to refit."
        )
    structure = RowStructure.outline(problem.settings.sources)
    sandwich, given = read_options(cov_type, cov_kwds, use_t, structure)
    groups = _cluster_column(sandwich, given.get("groups", stated))
    also = () if groups is None else (groups,)
    only_columns(table.frame, also)
    predictor, spec = _fit_predictor(problem, table)
    problem = replace(problem, settings=replace(problem.settings, tail=spec))
    GatedSolution(problem, predictor).warn()

    all_rows = AllRows(problem.facts.nobs, table.tail_mean, {})
    fitted = _Fitted(problem.basis, spec, predictor, table.mean_weight, all_rows)
    sums = sum_over_training_rows(
        table,
        partial(fitted.errors_pass, problem.design.log_shift is not None),
        "errors",
    )
    values = _saved_values(problem, table, predictor, sums)

    gate_sums = {
        k.removeprefix("gate."): v for k, v in sums.items() if k.startswith("gate.")
    }
    all_rows = AllRows(problem.facts.nobs, table.tail_mean, gate_sums)
    fitted = replace(fitted, all_rows=all_rows)
    sums = sum_over_training_rows(
        table, partial(fitted.sandwich_pass, sandwich, groups), "standard errors", also
    )
    diagnostics.warn_of(
        diagnostics.on_leverage(sandwich.kind, sums.get("fully_fitted", []))
    )
    meat, count, unmeasured = sums.get("meat"), None, Unmeasured(problem.basis)
    if groups is not None:
        meat, count = clusters.meat(sums, sandwich)
        unmeasured = clusters.unmeasured(problem, table, groups, sums, count)
    if count is not None and groups == stated:
        sizes = DesignSizes(None, count, None, None, count - 1)
        problem = replace(problem, facts=replace(problem.facts, sizes=sizes))
    solution = GatedSolution(problem, predictor, None, values)
    influence = fitted.influence(table.examples.sample)
    inference = with_equality_test(solution, sandwich, influence, True, meat)
    inference = inference.without_unmeasured(
        unmeasured.estimates(solution), solution, sandwich
    )
    weak = solution.weak_beside(inference.errors, None)
    return LeastSquaresFit(
        solution, sandwich, replace(inference, clusters=count, weak=weak)
    )
