"""Notes on what folds say about the tail, and on a tuned fit."""

from robustmiss.core.rows import Array
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import RobustMissWarning
from robustmiss.wording import percent

BOUNDED_OUTCOME = (
    "The outcome is 0 or 1, so the MSE is the Brier score. The tuned predictions stay "
    "within [0, 1]. Weighting the tail makes them no calibrated probabilities."
)
HELD_FIXED = (
    "Only the held-out rows are resampled. The predictors, their tuning and the tail "
    "region are held fixed, so the intervals are for this fit, and leave out how "
    "another training sample would change it."
)


def verdict_note(
    verdict: str, change: Array, interval: tuple[float, float] | None, tail_units: int
) -> str:
    """Put a verdict in words; ``interval`` is None if the tail allows none."""
    if interval is None:
        evidence = f"{tail_units} independent tail rows are too few to judge."
    else:
        evidence = (
            f"The robust predictor changes the tail MSE by {percent(change[1])} (95% "
            f"interval {percent(interval[0])} to {percent(interval[1])}), and the "
            f"inlier MSE by {percent(change[0])}."
        )
    if verdict != "helps":
        evidence += " fit_tuned() may find a better trade."
    return f"Verdict: {verdict}. {evidence}"


def constant_gates(count: int) -> list[str]:
    """Note folds that trained on one class of rows."""
    if not count:
        return []
    return [
        f"In {count} folds the training rows were all inliers or all in the tail, so "
        "the gate was constant."
    ]


def on_budget(budget: float) -> list[Finding]:
    """Flag a budget that looks like a number of percent."""
    if budget <= 1:
        return []
    text = (
        f"max_inlier_increase={budget:g} lets the inlier MSE rise by "
        f"{100 * budget:g}%. It is a fraction: for {budget:g}%, pass {budget / 100:g}."
    )
    return [Finding(text, RobustMissWarning)]


def notes_on_tuning(
    scale: float, thin: bool, optimism: Array | None, linear: bool
) -> list[str]:
    """Say how far the evidence carried a tuned fit; ``scale`` is its total share."""
    notes = []
    if scale == 0:
        notes.append(
            "The evidence is too thin to show a gain in the tail within this budget, "
            "so the tuned predictor shrinks all the way to the optimistic one."
        )
    elif thin:
        ending = ", so the tuned predictor is shrunk toward the optimistic one."
        notes.append(
            "The evidence of a gain in the tail is thin"
            + (ending if scale < 0.99 or optimism is not None else ".")
        )
    if scale > 0 and optimism is None:
        notes.append(
            "The blend was chosen on these folds, so a little optimism remains in its "
            "changes. Its standard errors allow for the noise of fitting and choosing. "
            "The budget binds the estimate: on new rows the inlier cost can exceed it."
        )
    elif scale > 0 and optimism is not None:
        inlier, tail = 100 * optimism
        notes.append(
            "The blend was chosen on these folds. Its changes have that optimism "
            f"removed ({inlier:+.1f} points on inliers, {tail:+.1f} in the tail). A "
            "little remains from picking a point on the frontier."
        )
    if linear:
        notes.append(
            "The coefficients' errors are from a bootstrap that refits the tail "
            "region, and holds lambda and the shares fixed."
        )
    return notes
