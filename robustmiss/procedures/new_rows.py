"""New rows for a fitted model, with a warning where they cannot be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.estimation.two_phase import MeasurementModel
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.weights import RowNumbers
from robustmiss.exceptions import DataError
from robustmiss.problem import Problem


def read_rows(problem: Problem, data: Any, sides: str, purpose: str) -> Dataset:
    """Read "x" or "xz" of new rows, or return the training rows if ``data`` is None.

    The rows that lack something keep their places in the result's index.
    """
    if data is None:
        rows = problem.training(f"{purpose} without new data").in_use()
        return rows.with_z() if "z" in sides else rows
    return _predictable(problem, problem.design.read(data, sides, "skip"), sides)


def read_available(problem: Problem, data: Any) -> tuple[Dataset, Array]:
    """Read x, and z with NaN wherever a row lacks it."""
    if data is None:
        rows = problem.training("predict() without new data").in_use()
        measured = rows.sample.measured
        z = rows.sample.z
        return rows, z if measured is None else np.where(measured[:, None], z, np.nan)
    rows, z = problem.design.read_available(data)
    return _predictable(problem, rows, "x"), z[_determined(problem, rows)]


def read_scored(
    problem: Problem, data: Any, purpose: str, given: Mapping[str, Any] | None = None
) -> Dataset:
    """Read rows on which to measure errors, weighted as the training rows were.

    ``given`` holds their weights and chances, if their table is not to supply them.
    """
    if data is None:
        return problem.scored(f"{purpose} without new data")
    settings = problem.settings
    adjust = settings.missing_z == "adjust"
    rows = problem.design.read(data, "yxz", settings.missing, adjust)
    _check(problem, rows, "xz" if rows.sample.measured is None else "x")
    if given is None:
        given = _from_columns(settings.sources, rows)
    numbers = RowNumbers.read(given, rows.table, rows.index, labelled=False)
    counted = numbers.counted()
    if counted is not None:
        rows = rows.restricted(counted[rows.rows])
    rows = numbers.attach(rows)
    sample = rows.sample
    if sample.measured is None:
        return rows
    if not sample.measured.any():
        raise DataError(
            "z is not measured in any of these rows, so none has a tail label."
        )
    # These rows may have been measured by another plan, so they get their own chances.
    return rows.with_z(
        MeasurementModel(sample, Basis.from_sample(sample)).own_z_weights
    )


def _from_columns(sources: Mapping[str, str | None], rows: Dataset) -> dict[str, Any]:
    given = {
        name: sources[name] for name in ("weights", "freq_weights") if name in sources
    }
    diagnostics.warn_of(
        diagnostics.on_unweighted([k for k, v in given.items() if v is None])
    )
    known = sources.get("z_prob")
    if rows.sample.measured is not None and rows.table and known in rows.table.names:
        given["z_prob"] = known
    return given


def _check(problem: Problem, rows: Dataset, sides: str) -> None:
    matrices = {"x": rows.sample.x, "z": rows.sample.z}
    outside = np.zeros(len(rows.sample), bool)
    for side, support in problem.support.items():
        if side in sides:
            outside |= support.excludes(matrices[side])
    findings = diagnostics.on_input(rows.remarks)
    if outside.any():
        findings += diagnostics.on_undetermined(rows.labels[outside])
    diagnostics.warn_of(findings)


def _determined(problem: Problem, rows: Dataset) -> Array:
    """Flag the rows that a replicate which lost a level can still predict."""
    if problem.replicate_support is None:
        return np.ones(len(rows.sample), bool)
    return ~problem.replicate_support.excludes(rows.sample.x)


def _predictable(problem: Problem, rows: Dataset, sides: str) -> Dataset:
    _check(problem, rows, sides)
    determined = _determined(problem, rows)
    return rows if determined.all() else rows.restricted(determined)
