"""Notes on the results of cross-validation, comparisons and tuning."""

from collections.abc import Mapping

import numpy as np

from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.estimation.predictor import ROBUST, Wording
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.data.stated_design import OPTIONS as DESIGN_OPTIONS
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import (
    InferenceWarning,
    RobustMissWarning,
    SpecificationWarning,
)
from robustmiss.wording import confidence, listing, percent

MOST_INLIER_COST = 0.10
# Tuning is advised if knowing z would lower the tail's loss by more than a tenth.
_WORTH_TUNING = -0.10
SINGLE_ROW = (
    "The saved file leaves out the errors, as the tail or the rest has a single row, "
    "whose outcome they would reveal."
)

HELD_FIXED = (
    "Only the held-out rows are resampled. The predictors, their tuning and the tail "
    "region are held fixed, so the intervals are for this fit, and leave out how "
    "another training sample would change it."
)


def _outweighed(parts: Decomposition) -> bool:
    """Tell whether the inliers' loss rises by over 10%, and the overall loss rises."""
    overall = (parts.sums[0, ROBUST] - parts.sums[0, 0]).sum()
    return bool(parts.change[0, ROBUST, 0] > MOST_INLIER_COST and overall > 0)


def _same_as_optimistic(parts: Decomposition) -> bool:
    """Tell whether the robust predictor changes no loss, as with a lambda of zero."""
    change = parts.change[0, ROBUST]
    known = change[np.isfinite(change)]
    return bool(len(known) == 2 and np.abs(known).max() < 1e-9)


def verdict_label(verdict: str, parts: Decomposition) -> str:
    """Return a verdict for a table's cell, qualified if its cost is too high."""
    costly = verdict == "helps" and _outweighed(parts)
    return "helps, at too high a cost" if costly else verdict


def _span(interval: Array, alpha: float) -> str:
    low, high = map(percent, interval)
    return f"{confidence(alpha)} interval {low} to {high}"


def verdict_notes(
    verdict: str,
    parts: Decomposition,
    interval: Array | None,
    alpha: float,
    tail_units: int,
    loss: Loss,
) -> list[str]:
    """Put a verdict in words; ``interval`` is None if the tail rows are too few."""
    inlier, tail = parts.change[0, ROBUST]
    if _same_as_optimistic(parts):
        return [
            "Verdict: cannot tell. The robust predictor makes the same errors as the "
            "optimistic one, so there is neither gain nor harm to judge."
        ]
    if interval is None:
        evidence = (
            f"The folds held out too few independent tail rows to judge: {tail_units}."
        )
    elif np.isnan(interval).any():
        evidence = "There is no interval, as the tail rows are predicted exactly."
    else:
        evidence = (
            f"The robust predictor changes the tail {loss.label} by {percent(tail)} "
            f"({_span(interval, alpha)})."
        )
        if alpha != 0.05:
            evidence += " The verdict rests on the 95% interval."
    if np.isfinite(inlier):
        evidence += f" The inlier {loss.label} changes by {percent(inlier)}."
    if verdict == "hurts":
        return [f"Verdict: hurts. {evidence}"]
    if verdict == "cannot tell":
        cost = ", and the cost on inliers is large" if _outweighed(parts) else ""
        return [
            f"Verdict: cannot tell. {evidence}",
            "That is no reassurance: these rows establish neither a gain in the tail "
            f"nor that the robust predictor is safe there{cost}.",
        ]
    on_inliers, in_tail = parts.sums[0, ROBUST] - parts.sums[0, 0]
    balance = ""
    if on_inliers + in_tail <= 0:
        balance = f" The {loss.label} over all rows is no higher."
    elif in_tail < 0 < on_inliers:
        balance = (
            " The trade pays only if an error in the tail counts over "
            f"{on_inliers / -in_tail:,.1f} times as much as one elsewhere."
        )
    if not _outweighed(parts):
        return [f"Verdict: helps. {evidence}{balance}"]
    return [
        "Verdict: helps in the tail, but is no help on the whole: the cost on inliers "
        f"outweighs the gain. {evidence}{balance}"
    ]


def advice(
    verdict: str,
    recommended: str,
    parts: Decomposition,
    loss: Loss,
    *,
    too_few: bool,
    tunable: bool,
    penalised: bool,
    budget: float | None,
) -> str:
    """Say in one sentence which predictor to use, and why.

    Tuning is advised only if the model is ``tunable`` and the tail rows are not
    ``too_few``, as it would otherwise be refused or change nothing.
    """
    cost = parts.change[0, ROBUST, 0]
    if recommended == "robust":
        text = f"Use the robust predictor: it lowers the tail {loss.label}"
        if np.isnan(cost):
            return f"{text}. Its cost on inliers was not measured."
        return (
            f"{text}, and its change of {percent(cost)} on inliers is under the limit "
            f"of {MOST_INLIER_COST:+.0%}."
        )
    baseline = "the penalised fit" if penalised else loss.baseline
    use = f"Use {baseline} (the optimistic predictor)"
    if too_few:
        return f"{use}: the tail rows are too few to show that another does better."
    why = {
        "helps": f"the robust predictor's gain in the tail costs {percent(cost)} on "
        "inliers",
        "hurts": f"the robust predictor raises the tail {loss.label}",
        "cannot tell": "the robust predictor shows no clear gain",
    }[verdict]
    if not tunable:
        return f"{use}: {why}."
    tune = f"Try fit_tuned(), and otherwise use {baseline}: {why}"
    if verdict == "helps":
        lower = (
            "" if budget is None else " So can a lower max_inlier_increase in fit()."
        )
        return f"{tune}, and tuning can hold that cost to a budget.{lower}"
    oracle = parts.change[0, -1, 1]
    if oracle < _WORTH_TUNING:
        return (
            f"{tune}, but knowing z would change the tail {loss.label} by "
            f"{percent(oracle)}. Tuning shows whether x alone can win any of that."
        )
    if np.isfinite(oracle):
        why += f", and knowing z changes the tail {loss.label} by {percent(oracle)}"
    return f"{use}: {why}."


def notes_on_budget(budget: float | None, tail_weight: float | None) -> list[str]:
    """Name the tail-weighted GLM that a cross-validation judged."""
    if budget is None:
        return []
    return [
        f"The verdict is on the fit with a budget of {percent(budget, '')} for the "
        f"inliers' deviance, which gave lambda = {tail_weight:.3g}. To judge another, "
        "call fit(max_inlier_increase=...).cross_validate()."
    ]


def on_left_out(dropped: int, rows: int, purpose: str) -> list[Finding]:
    """Count the held-out rows that lack a value, where no table counts them."""
    if not dropped:
        return []
    text = (
        f"{purpose} leaves out {dropped} of these {rows} rows, which lack a value of "
        "y, x or z. The result is for the others, and misleads if they differ. If it "
        "is z that they lack, a model with missing_z='adjust' corrects for that."
    )
    return [Finding(text, RobustMissWarning)]


def on_unknown_design(
    purpose: str, dependence: str, sources: Mapping[str, str | None]
) -> list[Finding]:
    """Say that held-out rows do not show the clusters or the times of training."""
    option = "groups" if dependence == "clusters" else "time"
    cure = f"State {option}= with the model, as the name of a column of both tables."
    stated = {k: v for k, v in sources.items() if k in DESIGN_OPTIONS}
    if stated.keys() & {option, "entity"} and all(stated.values()):
        cure = f"Give the new rows these columns too: {listing(list(stated.values()))}."
    text = (
        f"{purpose} cannot follow the {dependence} of the training rows in these new "
        "ones. Its intervals take them to be independent, and may be too narrow. "
        f"{cure}"
    )
    return [Finding(text, InferenceWarning)]


def on_other_clusters(purpose: str, differ: bool) -> list[Finding]:
    """Say that held-out rows follow the model's clusters, and not a fit's own."""
    text = (
        f"On new rows {purpose} follows the model's design, and cannot follow the "
        "other clusters in cov_kwds. To use those, state them as the model's groups=."
    )
    return [Finding(text, InferenceWarning)] if differ else []


def on_unusable_design(purpose: str, reason: str) -> list[Finding]:
    """Say why the labels of held-out rows give no intervals."""
    return [Finding(f"The intervals of {purpose} are NaN. {reason}", InferenceWarning)]


def on_missing_intervals(counts: Array, df: Array) -> list[Finding]:
    """Explain intervals of calibration measures that are NaN, though there are rows."""
    if np.isnan(df[counts > 0]).any():
        text = (
            "Some intervals are NaN, as they need the training rows, and these results "
            "were saved without them or before format version 5. Pass held-out rows to "
            "a fit's calibration(), or compute the results again."
        )
        return [Finding(text, InferenceWarning)]
    if (df[counts > 1] < 1).any():
        text = (
            "Some intervals are NaN, as their rows lie in one cluster or block of "
            "time, or in one for each stratum. Use rows from more of them."
        )
        return [Finding(text, InferenceWarning)]
    return []


def notes_on_folds(
    interval_method: str, penalised: bool, wording: Wording
) -> list[str]:
    """Say in which ways a cross-validation's figures are too hopeful."""
    notes = []
    if interval_method == "delta":
        notes.append(
            "This verdict is from a file before format version 3, whose interval is "
            "too hopeful: it leaves out skew and refitting. Run cross_validate() again."
        )
    notes += wording.in_folds
    if penalised:
        notes.append(
            "Every fold has the fit's penalty. If that was chosen on these rows, the "
            "MSEs are a little too low."
        )
    return notes


def on_unlike(unlike: Mapping[str, list[list[str]]], loss: Loss) -> list[Finding]:
    """Say which fits of a comparison differ, and in what."""
    fixes = {
        "rows": "Fit and measure them on the same rows; missing values in other "
        "columns drop other rows",
        "outcome": "Give them one outcome, on one scale",
        "tail": "Give them one z and one tail",
        "weights": "Give them the same weights",
        "folds": "Tune on the folds that the others have, or pass data=",
    }
    return [
        Finding(
            f"The fits differ in their {what}, so their {loss.label}s cannot be "
            f"compared: {' against '.join(map(listing, sets))}. {fixes[what]}.",
            SpecificationWarning,
        )
        for what, sets in unlike.items()
    ]


def notes_on_comparison(
    held_out: bool, dependent: bool, tuned: bool, loss: Loss
) -> list[str]:
    """Say how to read a comparison; ``dependent`` is for clusters or a time series."""
    notes = [
        "Round brackets hold standard errors, those of changes in points. A change is "
        "against that fit's own optimistic predictor, so rank the fits by their "
        f"{loss.label}s. Tail errors are skewed: a change of two standard errors there "
        "is no proof."
    ]
    if held_out and dependent:
        notes.append(
            "The errors of the changes take the held-out rows to be independent. For "
            "clusters or a series, use bootstrap(data=...) with the matching scheme."
        )
    if tuned and not held_out:
        notes.append(
            "A tuned fit is measured on the folds that it was chosen on, so a little "
            "optimism remains. Held-out rows in data= are a fairer test."
        )
    return notes


def constant_gates(count: int, wording: Wording) -> list[str]:
    """Note folds whose training rows were all inliers or all in the tail."""
    if not count:
        return []
    return [
        f"In {count} folds the training rows were all inliers or all in the tail, so "
        f"{wording.without_tail}."
    ]


def on_budget(budget: float, loss: Loss) -> list[Finding]:
    """Flag a budget above 1, which was probably meant as a percentage."""
    if budget <= 1:
        return []
    text = (
        f"max_inlier_increase={budget:g} lets the inlier {loss.label} rise by "
        f"{100 * budget:g}%. It is a fraction: for {budget:g}%, pass {budget / 100:g}."
    )
    return [Finding(text, RobustMissWarning)]
