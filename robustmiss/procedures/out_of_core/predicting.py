"""Predictions and their errors on a Dask table, without collecting it."""

import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from robustmiss import diagnostics
from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula.design import FormulaDesign
from robustmiss.data.partitions import (
    SliceReader,
    is_dask_frame,
    only_columns,
    refuse_other_rows,
    slices,
)
from robustmiss.data.tables.table import as_table
from robustmiss.data.weights import OFFSETS
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.new_rows import doubts
from robustmiss.procedures.out_of_core.passes import Sums, over_rows
from robustmiss.procedures.point_predictions import check_request, predict


def _without_table(fit: Fit) -> Fit:
    """Return the fit without its Dask table, which the workers must not be sent."""
    problem = fit.solution.problem
    if problem.partitions is None:
        return fit
    return replace(
        fit, solution=replace(fit.solution, problem=replace(problem, partitions=None))
    )


class _PartitionPredictor:
    """Predicts one partition. Its token spares Dask from hashing the whole fit."""

    def __init__(self, fit: Fit, which: str, original_scale: bool) -> None:
        self.fit, self.which, self.original_scale = fit, which, original_scale
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, part: pd.DataFrame) -> pd.Series:
        width = len(self.fit.solution.problem.design.names("x"))
        found = [
            predict(self.fit, rows, self.which, self.original_scale)
            for rows in slices(part, width)
        ]
        return (
            pd.concat(found) if found else pd.Series([], part.index, float, self.which)
        )


def predict_lazily(fit: Fit, frame: Any, which: str, original_scale: bool) -> Any:
    """Return a Dask Series of predictions. Nothing is computed until it is."""
    if not is_dask_frame(frame):
        raise ArgumentError(
            "lazy=True needs a Dask DataFrame, with any offset or exposure as a column "
            "that the model names. For other rows, leave lazy out."
        )
    problem = fit.solution.problem
    design = problem.design
    check_request(problem, which, original_scale)
    sides = "xz" if which in ("oracle", "available") else "x"
    if isinstance(design, FormulaDesign):
        factors = [
            design.factors[code]
            for side in sides
            for code in design.codings[side].codes
        ]
        refuse_other_rows(factors, "lazy=True")
        needed = design.columns_needed("xz" if which == "oracle" else "x")
        needed += filter(None, map(problem.settings.sources.get, OFFSETS))
        names = as_table(frame).names
        present = [name for name in design.columns_needed(sides) if name in names]
        frame = only_columns(frame, needed + present)
    predictor = _PartitionPredictor(_without_table(fit), which, original_scale)
    return frame.map_partitions(predictor, meta=(which, float))


def _decompose_slice(fit: Fit, rows: Dataset) -> Sums:
    findings = doubts(fit.solution.problem, rows, "xz")
    return {"parts": fit.decompose(rows.sample), "findings": findings}


def decompose_partitions(fit: Fit, frame: Any) -> Decomposition:
    """Sum a fit's losses over a held-out Dask table, in one pass."""
    problem = fit.solution.problem
    assert isinstance(problem.design, FormulaDesign)
    refuse_other_rows(problem.design.factors.values(), "in_memory=False")
    sources = problem.settings.sources.items()
    weights = {name: str(column) for name, column in sources if name != "groups"}
    reader = SliceReader(problem.design, weights, problem.settings.missing)
    found = over_rows(
        frame, reader, partial(_decompose_slice, _without_table(fit)), "errors"
    )
    if not found:
        raise DataError("No rows are left: none has y, x and z. Pass some that do.")
    # Every slice may find the same, so one finding of each kind is given.
    diagnostics.warn_of(list({f.category: f for f in found["findings"]}.values()))
    parts: Decomposition = found["parts"]
    return parts
