"""The summary of a tuned fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from robustmiss.report import layout, notes
from robustmiss.report.layout import percent

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.results.tuned import TunedResults

_MEANINGS = {
    "optimistic": "least squares on x",
    "kernel": "tail-weighted least squares, with curvature",
    "experts": "inlier and tail experts, logistic gates",
    "posterior": "the oracle at z's Student t posterior",
}


def of(results: TunedResults) -> Summary:
    """Summarise ``fit_tuned()``."""
    header, frame, shares = (
        results.cross_validation._header,
        results.summary_frame(),
        results.shares,
    )
    tail_rows = frame.loc["tuned", "n_tail"]
    left: layout.Pairs = [
        ("Max. inlier increase", percent(results.max_inlier_increase, "")),
        ("Folds", header["folds"]),
    ]
    right: layout.Pairs = [("Held-out tail rows", f"{tail_rows:.0f}")]
    blend = [
        [f"{name}: {_MEANINGS[name]}", percent(share, "")]
        for name, share in shares.items()
    ]
    if len(shares) == 1:
        found = [
            "The evidence is too thin to show a gain in the tail within this budget, "
            "so the tuned predictor shrinks all the way to the optimistic one."
        ]
    else:
        inlier, tail = 100 * results._choice["optimism"]
        found = [
            "The evidence of a gain in the tail is thin, so the tuned predictor is "
            "shrunk toward the optimistic one."
        ] * results.shrunk
        found.append(
            "The blend was chosen on these folds. Its changes have that optimism "
            f"removed ({inlier:+.1f} points on inliers, {tail:+.1f} in the tail). A "
            "little remains from picking a point on the frontier."
        )
    title = "Estimated MSE on new rows (standard errors in points)"
    blocks = [
        layout.facts_block("RobustMiss Tuned Results", header, left, right),
        layout.Block("Chosen blend", ["", "share"], blend),
        layout.decomposition_block(title, frame),
    ]
    return layout.assemble(blocks, found + notes.few_tail_rows(tail_rows))
