"""Findings about formulas, tables and new rows."""

from collections.abc import Iterable, Sequence
from typing import Any

from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import (
    RankWarning,
    SpecificationWarning,
)
from robustmiss.wording import listing


def on_input(remarks: Iterable[str]) -> list[Finding]:
    """Turn the remarks made while reading a formula or a table into findings."""
    return [Finding(remark, SpecificationWarning) for remark in remarks]


def on_undetermined(labels: Sequence[Any]) -> list[Finding]:
    """Name the new rows whose prediction is not estimable from the training rows."""
    text = (
        f"The training data do not determine the prediction for row {listing(labels)} "
        f"({len(labels)} in all): no training row has that combination of levels, or "
        "the row breaks a collinearity that they all obey. Its value and its error are "
        "artefacts. Drop the interaction or the collinear column, or add such rows."
    )
    return [Finding(text, RankWarning)]


def on_withheld(names: Sequence[str]) -> list[Finding]:
    """Say which of a formula's constants a file without data leaves out."""
    if not names:
        return []
    text = (
        f"remove_data=True leaves out {listing(names)}, which holds rows or labels. "
        "Pass it again when loading: load(path, eval_env=...)."
    )
    return [Finding(text, SpecificationWarning)]
