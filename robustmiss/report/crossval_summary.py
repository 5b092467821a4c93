"""The summary of a cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from robustmiss.report import layout, notes
from robustmiss.report.layout import percent

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.results.crossval import CrossValidationResults


def of(results: CrossValidationResults, too_few: bool) -> Summary:
    """Summarise a cross-validation; ``too_few`` if the tail allows no verdict."""
    header, frame = results._header, results.summary_frame()
    robust, (low, high) = frame.loc["robust"], results.tail_interval
    if too_few:
        finding = f"{header['tail_units']} independent tail rows are too few to judge."
    else:
        finding = (
            "The robust predictor changes the tail MSE by "
            f"{percent(robust['change_tail'])} (95% interval {percent(low)} to "
            f"{percent(high)}), and the inlier MSE by "
            f"{percent(robust['change_inlier'])}."
        )
    if results.verdict != "helps":
        finding += " fit_tuned() may find a better trade."
    found = [
        f"Verdict: {results.verdict}. {finding}",
        *notes.few_tail_rows(robust["n_tail"]),
    ]
    if header["constant_gates"]:
        found.append(
            f"In {header['constant_gates']} folds the training rows were all inliers "
            "or all in the tail, so the gate was constant."
        )
    left: layout.Pairs = [("Folds", header["folds"]), ("Verdict", results.verdict)]
    right: layout.Pairs = [("Held-out tail rows", f"{robust['n_tail']:.0f}")]
    title = "MSE decomposition, out of fold (standard errors in points)"
    return layout.assemble(
        [
            layout.facts_block("RobustMiss Cross-Validation", header, left, right),
            layout.decomposition_block(title, frame),
        ],
        found,
    )
