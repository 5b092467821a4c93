"""Findings about formulas, tables and new rows."""

from collections.abc import Iterable, Sequence
from typing import Any

from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import (
    ExtrapolationWarning,
    RankWarning,
    RobustMissWarning,
    SpecificationWarning,
)
from robustmiss.wording import listing

NOT_A_LOGARITHM = (
    "original_scale=True needs least squares on the natural logarithm of a column, as "
    "in 'np.log(y) ~ ...' or 'np.log1p(y) ~ ...'. Write the outcome so, or transform "
    "the predictions yourself. With family=, they are on the outcome's scale already."
)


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


def on_revealing_learners(instead: str | None) -> list[Finding]:
    """Warn that a flexible fit can reveal its rows, though saved without them.

    ``instead`` names a safer fit to share, if there is one.
    """
    text = (
        "remove_data=True leaves out the rows, but this file can still reveal them. "
        "Its learners hold means over a few rows each, and whoever knows the training "
        "x can solve those for y and z. Guard the file as you do the data"
        + (f", or share {instead}." if instead else ".")
    )
    return [Finding(text, RobustMissWarning)]


def on_revealing_effects(name: str, singletons: int) -> list[Finding]:
    """Warn that absorbed effects stay in a file that is saved without its rows."""
    text = (
        "remove_data=True leaves out the rows, but predictions need the label of each "
        f"group of {name!r}, and its means of x, y and z. The file keeps those. They "
        f"reveal the row of a group of one row (there are {singletons}), and much of a "
        "small group. Guard the file as you do the data."
    )
    return [Finding(text, RobustMissWarning)]


def on_extrapolation(labels: Sequence[Any], rows: int) -> list[Finding]:
    """Name new rows whose robust correction is far beyond any in training."""
    text = (
        f"In {len(labels)} of {rows} rows the robust predictor moves over twice as far "
        "from least squares as in any training row, and by over three residual "
        f"standard deviations: row {listing(labels)}. Their x lies beyond the training "
        "data, where w_c extrapolates and is usually the worse predictor. Check those "
        "rows, and use which='optimistic' or fit_tuned() for them."
    )
    return [Finding(text, ExtrapolationWarning)]
