"""The summary of a cross-validation."""

import numpy as np

from robustmiss import diagnostics
from robustmiss.diagnostics.validation import notes_on_budget
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.report import frames, layout
from robustmiss.report.layout import Page, Pairs
from robustmiss.wording import capital, percent


def validation_page(
    validation: CrossValidation, alpha: float, digits: int | None
) -> Page:
    """Summarise a cross-validation."""
    tail_rows = validation.decomposition.counts[0, 1]
    verdict = diagnostics.verdict_label(validation.verdict, validation.decomposition)
    left: Pairs = [("Folds", validation.folds), ("Verdict", verdict)]
    right: Pairs = [("Held-out tail rows", f"{tail_rows:.0f}")]
    if validation.penalty is not None:
        right.append(("Penalty", validation.penalty))
    if validation.budget is not None:
        left.append(("Max. inlier increase", percent(validation.budget, "")))
        right.append(("Tail weight, lambda", f"{validation.tail_weight:.3g}"))
    loss, wording = validation.header.loss, validation.header.kind.wording
    title = (
        f"{capital(loss.label)} decomposition, out of fold (standard errors in points)"
    )
    blocks = [
        layout.facts_block(
            "RobustMiss Cross-Validation", validation.header, left, right
        ),
        layout.decomposition_block(
            title, frames.validation_table(validation), loss, digits
        ),
    ]
    interval = validation.interval
    notes = [
        *diagnostics.verdict_notes(
            validation.verdict,
            validation.decomposition,
            None if validation.too_few else interval.at(alpha),
            alpha,
            validation.tail_units,
            loss,
        ),
        *validation.cautions,
        *notes_on_budget(validation.budget, validation.tail_weight),
        *diagnostics.notes_on_lost_levels(validation.undetermined, validation.header),
        *diagnostics.notes_on_folds(
            interval.method, validation.penalty is not None, wording
        ),
        *diagnostics.few_tail_rows(validation.header, tail_rows),
        *diagnostics.notes_on_sampling(validation.header),
        *diagnostics.notes_on_outcome(validation.header),
        *diagnostics.constant_gates(validation.constant_gates, wording),
        *diagnostics.notes_on_glm_folds(validation.separated, validation.no_event),
    ]
    if validation.risks is not None:
        risks = frames.risks_table(validation.risks, loss)
        blocks.append(layout.risks_block("out of fold", risks, "robust"))
        notes.append(diagnostics.ON_RISKS)
    parts = validation.decomposition
    if np.isnan(parts.sums).all():
        notes.append(diagnostics.SINGLE_ROW)
    notes.append(
        diagnostics.advice(
            validation.verdict,
            validation.recommended,
            parts,
            loss,
            too_few=validation.too_few,
            tunable=validation.tunable,
            penalised=validation.penalty is not None,
            budget=validation.budget,
        )
    )
    return Page(blocks, notes)
