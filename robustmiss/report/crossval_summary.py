"""The summary of a cross-validation."""

from robustmiss import diagnostics
from robustmiss.core.predictor import ROBUST
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.report import layout, tables
from robustmiss.report.layout import Page, Pairs


def validation_page(validation: CrossValidation) -> Page:
    """Summarise a cross-validation."""
    tail_rows = validation.decomposition.counts[0, 1]
    left: Pairs = [("Folds", validation.folds), ("Verdict", validation.verdict)]
    right: Pairs = [("Held-out tail rows", f"{tail_rows:.0f}")]
    title = "MSE decomposition, out of fold (standard errors in points)"
    blocks = [
        layout.facts_block(
            "RobustMiss Cross-Validation", validation.header, left, right
        ),
        layout.decomposition_block(title, tables.validation_table(validation)),
    ]
    verdict = diagnostics.verdict_note(
        validation.verdict,
        validation.decomposition.change[0, ROBUST],
        None if validation.too_few else validation.tail_interval,
        validation.tail_units,
    )
    notes = [
        verdict,
        *diagnostics.few_tail_rows(validation.header, tail_rows),
        *diagnostics.notes_on_sampling(validation.header),
        *diagnostics.notes_on_outcome(validation.header),
        *diagnostics.constant_gates(validation.constant_gates),
    ]
    return Page(blocks, notes)
