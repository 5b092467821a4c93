"""Findings and notes about a ranking of the rows to measure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustmiss.core.inference.gain_curve import FIFTH, GainCurve, NetBenefit
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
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


def on_empty_selection(share: float, scores: Array, chosen: Array) -> list[Finding]:
    """Say that a share of so few rows is less than one row."""
    rows = int(np.isfinite(scores).sum())
    if not share or not rows or chosen.any():
        return []
    text = (
        f"share={share:g} of {rows} scored row{'s' * (rows > 1)} rounds down to none, "
        "so no row is selected, whatever its score. To decide one row at a time, use "
        f"select(new, cutoff=triage.cutoff({share:g}))."
    )
    return [Finding(text, RobustMissWarning)]


def on_one_outcome(benefit: NetBenefit) -> list[Finding]:
    """Explain a sensitivity or a specificity that is NaN."""
    if not np.isnan([benefit.sensitivity, benefit.specificity]).any():
        return []
    text = (
        "These rows all have the same outcome, so the sensitivity or the specificity "
        "is NaN, and the intervals are too narrow. Use rows with both outcomes."
    )
    return [Finding(text, InferenceWarning)]


def notes_on_net_benefit(benefit: NetBenefit, alpha: float) -> list[str]:
    """Say whether the triage decides better than its rivals, by paired intervals."""
    if np.isnan(benefit.lead_error).any():
        return [
            "The net benefits have no intervals, as the held-out rows have too few "
            "independent units. So it is not known which policy decides better."
        ]
    clauses = []
    rivals = ("measuring nobody", "measuring those nearest the threshold")
    pairs = zip(rivals, benefit.leads(alpha), benefit.leads(0.05), strict=True)
    for rival, shown, (_, low, high) in pairs:
        verdict = f"neither clearly better nor worse decisions than {rival}"
        if low > 0 or high < 0:
            verdict = f"{'better' if low > 0 else 'worse'} decisions than {rival}"
        lead, lower, upper = (f"{100 * value:+.2f}" for value in shown)
        interval = f"{confidence(alpha)} interval {lower} to {upper}"
        clauses.append(f"{verdict} ({lead}, {interval})")
    level = "" if alpha == 0.05 else " The verdicts rest on 95% intervals."
    return [
        f"Measuring a fifth of the rows, the triage makes {clauses[0]}, and "
        f"{clauses[1]}. These are paired differences in net benefit, in true positives "
        f"per 100 rows.{level}"
    ]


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
    whole, least, most = curve.whole
    if threshold is None:
        whole, most = (value / (mean_loss or 1.0) for value in (whole, most))
        little = most < _LITTLE_LOSS
        worth = f"changes the {loss.label} by {percent(-whole)}"
        earns = "earn {:.0%} of that gain"
    else:
        little = most < _FEW_DECISIONS
        worth = f"changes {percent(whole, '')} of the decisions at {threshold:g}"
        earns = "find {:.0%} of those changes"
    notes = [f"Measuring z in every row {worth}."]
    if np.isnan(least):
        notes[0] += " There is no interval, as the held-out rows are one unit."
        return notes
    # z is called worth little only if even the top of the interval is small.
    if little:
        notes[0] += " So z is worth little, whichever rows are measured."
    if least <= 0:
        notes[0] += (
            " No gain is shown beyond chance, so on this evidence the ranking is no "
            "better than random choice."
        )
        return notes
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
