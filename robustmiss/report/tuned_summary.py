"""The summary of a tuned fit."""

from robustmiss import diagnostics
from robustmiss.procedures.tuning import TunedFit
from robustmiss.report import layout, tables
from robustmiss.report.layout import Block, Page, Pairs
from robustmiss.wording import percent

_MEANINGS = {
    "optimistic": "least squares on x",
    "kernel": "tail-weighted least squares, with curvature",
    "experts": "inlier and tail experts, logistic gates",
    "posterior": "the oracle at z's Student t posterior",
}


def tuned_page(fit: TunedFit) -> Page:
    """Summarise ``fit_tuned()``."""
    validation = fit.validation
    frontier = fit.frontier
    tail_rows = validation.decomposition.counts[0, 1]
    left: Pairs = [
        ("Max. inlier increase", percent(frontier.budget, "")),
        ("Folds", validation.folds),
    ]
    right: Pairs = [("Held-out tail rows", f"{tail_rows:.0f}")]
    blend = [
        [f"{name}: {_MEANINGS[name]}", percent(share, "")]
        for name, share in tables.shares_table(fit).items()
    ]
    title = "Estimated MSE on new rows (standard errors in points)"
    blocks = [
        layout.facts_block("RobustMiss Tuned Results", validation.header, left, right),
        Block("Chosen blend", ["", "share"], blend),
        layout.decomposition_block(title, tables.tuned_table(fit)),
    ]
    corrected = bool(fit.correction.shares)
    notes = diagnostics.notes_on_tuning(corrected, frontier.shrunk, frontier.optimism)
    return Page(blocks, notes + diagnostics.few_tail_rows(validation.header, tail_rows))
