"""Findings and notes about a ranking of the rows to measure."""

from collections.abc import Sequence
from typing import Any

from robustmiss.core.inference.gain_curve import FIFTH, GainCurve
from robustmiss.core.loss import Loss
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import InferenceWarning, RobustMissWarning
from robustmiss.wording import confidence, listing, percent

# z is called worth little if it lowers the loss by less than the first share or, with
# a threshold, changes less than the second share of the decisions.
_LITTLE_LOSS = 0.05
_FEW_DECISIONS = 0.01


def on_unscored(labels: Sequence[Any], rows: int) -> list[Finding]:
    """Count the new rows that get no score."""
    if not len(labels):
        return []
    text = (
        f"{len(labels)} of {rows} rows lack a value of x, so their score is NaN and "
        f"they are never selected: row {listing(labels)}. Fill them in to rank them."
    )
    return [Finding(text, RobustMissWarning)]


def on_no_gain(curve: GainCurve) -> list[Finding]:
    """Explain a gain curve that is NaN."""
    if curve.whole[0] > 0:
        return []
    text = "Measuring z gains nothing on these rows, so the shares of its gain are NaN."
    return [Finding(text, InferenceWarning)]


def notes_on_triage(
    curve: GainCurve,
    mean_loss: float,
    loss: Loss,
    threshold: float | None,
    by_gate: bool,
    alpha: float,
) -> list[str]:
    """Say what z is worth, and what measuring a fifth of the rows would earn."""
    whole, least, _ = curve.whole
    if threshold is None:
        whole /= mean_loss or 1.0
        little = whole < _LITTLE_LOSS
        worth = f"changes the {loss.label} by {percent(-whole)}"
        earns = "earn {:.0%} of that gain"
    else:
        little = whole < _FEW_DECISIONS
        worth = f"changes {percent(whole, '')} of the decisions at {threshold:g}"
        earns = "find {:.0%} of those changes"
    notes = [f"Measuring z in every row {worth}."]
    if least <= 0:
        notes[0] += (
            " So z is worth little, as that is within chance of nothing, and the "
            "ranking is no better than random choice."
        )
        return notes
    if little:
        notes[0] += " So z is worth little, whichever rows are measured."
    earned, low, high = (
        values[FIFTH] for values in (curve.earned, *curve.bounds(alpha))
    )
    verdict = (
        "That beats random choice, which gets 20%."
        if curve.beats_random
        else "On this evidence it is no better than random choice, which gets 20%."
    )
    notes.append(
        f"Measuring the top fifth of the rows would {earns.format(earned)} "
        f"({confidence(alpha)} interval {low:.0%} to {high:.0%}). {verdict}"
    )
    if by_gate:
        notes.append(
            "The gate's probability of the tail ranked the rows better than the "
            "learners did, so the scores are a multiple of it."
        )
    return notes
