"""New rows for a fitted model, with a warning where they cannot be trusted."""

from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.data.dataset import Dataset
from robustmiss.problem import Problem


def read_rows(
    problem: Problem, data: Any, sides: str, purpose: str = "This"
) -> Dataset:
    """Read ``sides`` of new rows, or return the training rows if ``data`` is None.

    Prediction keeps a place for the rows that have no value.
    """
    if data is None:
        return problem.training(f"{purpose} without new data").in_use()
    missing = problem.settings.missing if "y" in sides else "skip"
    rows = problem.design.read(data, sides, missing)
    matrices = {"x": rows.sample.x, "z": rows.sample.z}
    outside = np.zeros(len(rows.sample), bool)
    for side, support in problem.support.items():
        if side in sides:
            outside |= support.excludes(matrices[side])
    findings = diagnostics.on_input(rows.remarks)
    if outside.any():
        findings += diagnostics.on_undetermined(rows.labels[outside])
    diagnostics.warn_of(findings)
    if problem.replicate_support is not None and "y" not in sides:
        rows = rows.restricted(~problem.replicate_support.excludes(rows.sample.x))
    return rows
