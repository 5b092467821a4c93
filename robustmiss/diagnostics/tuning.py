"""What a tuned fit says of itself. Each sentence rests on a figure that it prints."""

from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.choice import FEWEST_TAIL_UNITS
from robustmiss.diagnostics.findings import Finding
from robustmiss.diagnostics.sampling import TRY_BINOMIAL
from robustmiss.diagnostics.tails import less_tail, more_tail
from robustmiss.exceptions import SpecificationWarning
from robustmiss.problem import Header
from robustmiss.wording import confidence, percent

LATER_PERIODS = (
    "The budget is an average over rows like the training rows. A later period, such "
    "as a season with fewer extremes, can cost far more."
)
LINEAR_ERRORS = (
    "The coefficients' errors are from a bootstrap that refits the tail region, and "
    "holds lambda and the shares fixed."
)


def note_on_no_correction(header: Header, inliers: float, tail_units: int) -> str:
    """Say why nothing is corrected, given what the folds held out."""
    why = "The evidence is too thin to show a gain in the tail within this budget"
    cure = ""
    if not tail_units:
        why, cure = "The folds held out no tail row", more_tail(header)
    elif not inliers:
        why = "The folds held out no inlier, on which to measure the cost"
        cure = less_tail(header)
    elif tail_units < FEWEST_TAIL_UNITS:
        why = (
            f"At any budget, tuning needs {FEWEST_TAIL_UNITS} independent tail rows or "
            f"clusters. The folds held out {tail_units}"
        )
    return (
        f"{why}, so the tuned predictor shrinks all the way to the optimistic one. "
        f"{cure}"
    ).strip()


def note_on_gain(
    change: float, interval: Array | None, alpha: float, scale: float, loss: Loss
) -> str:
    """State a correction's change in the tail, and how well the folds support it.

    ``interval`` is None if the tail rows are too few for one, and ``scale`` is the sum
    of the learners' shares.
    """
    note = f"The tuned predictor changes the tail {loss.label} by {percent(change)}"
    if interval is None:
        note += ", but the independent tail rows are too few for an interval."
    else:
        low, high = map(percent, interval)
        note += f" (rough {confidence(alpha)} interval {low} to {high})."
    if change >= 0:
        note += (
            " That is no gain: the evidence is too thin to show one. Unless new rows "
            "do, use the optimistic predictor."
        )
    elif interval is None or not interval[1] < 0:
        note += " The evidence of a gain in the tail is thin."
    if scale < 0.99:
        note += f" The correction is shrunk to {percent(scale, '')} of its size."
    return note


def note_on_optimism(removed: Array | None) -> str:
    """Warn that a blend flatters its folds; a version 1 file ``removed`` that bias."""
    if removed is None:
        return (
            "The blend was chosen on these folds, so a little optimism remains in its "
            "changes. Its standard errors allow for the noise of fitting and choosing. "
            "The budget binds the estimate: on new rows the inlier cost can exceed it."
        )
    inlier, tail = 100 * removed
    return (
        "The blend was chosen on these folds. Its changes have that optimism removed "
        f"({inlier:+.1f} points on inliers, {tail:+.1f} in the tail). A little remains "
        "from picking a point on the frontier."
    )


def note_on_bounded_outcome(tail_weighted: bool) -> str:
    """Say what a flexible least-squares fit makes of an outcome of 0 or 1."""
    caveat = "Weighting the tail makes them no calibrated probabilities. "
    return (
        "The outcome is 0 or 1, so the MSE is the Brier score. The tuned predictions "
        f"stay within [0, 1]. {caveat if tail_weighted else ''}{TRY_BINOMIAL}"
    )


def on_risks_out_of_range(count: int, rows: int, which: str) -> list[Finding]:
    """Flag least-squares predictions of a 0/1 outcome that are no probabilities."""
    text = (
        f"With which={which!r}, {count} of {rows} predictions lie outside [0, 1], as "
        f"least squares is not bounded. {TRY_BINOMIAL}"
    )
    return [Finding(text, SpecificationWarning)] if count else []
