"""Notes on what folds say about the tail, and on a tuned fit."""

from robustmiss.core.rows import Array
from robustmiss.wording import percent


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


def notes_on_tuning(corrected: bool, shrunk: bool, optimism: Array) -> list[str]:
    """Say how far the evidence carried a tuned fit."""
    if not corrected:
        return [
            "The evidence is too thin to show a gain in the tail within this budget, "
            "so the tuned predictor shrinks all the way to the optimistic one."
        ]
    notes = []
    if shrunk:
        notes.append(
            "The evidence of a gain in the tail is thin, so the tuned predictor is "
            "shrunk toward the optimistic one."
        )
    inlier, tail = 100 * optimism
    notes.append(
        "The blend was chosen on these folds. Its changes have that optimism "
        f"removed ({inlier:+.1f} points on inliers, {tail:+.1f} in the tail). A "
        "little remains from picking a point on the frontier."
    )
    return notes
