"""Findings and notes about errors, tests and intervals."""

from collections.abc import Mapping, Sequence

from robustmiss.core.calibration import Calibration
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import (
    InferenceWarning,
)
from robustmiss.wording import listing

_FEW_CLUSTERS = 30
_MANY_LOST = 0.05
_EVENT_RULES = {
    "no_tail": "no tail row. Their gate is 0, and kappa, delta0 and the in-sample tail "
    "statistics are undefined",
    "all_tail": "only tail rows. Their gate is 1, and kappa, delta0 and the in-sample "
    "inlier statistics are undefined",
    "separated": "separated tail labels. Their gate has Firth's penalty",
    "flat_gate": "one value of delta. Their gate is constant, and kappa and delta0 are "
    "undefined",
    "lost_rank": "lost a category or some other part of the rank. Coefficients that "
    "least squares then cannot identify are undefined",
    "unconverged": "a solver that did not converge. Its last step is used",
    "no_test_tail": "no held-out tail row. Their tail statistics are undefined",
}


def on_test(without_error: Sequence[str]) -> list[Finding]:
    """Explain a test that is NaN."""
    if not len(without_error):
        return []
    text = (
        f"{listing(without_error)} has no standard error, so the test is NaN. The "
        "notes of summary() say why."
    )
    return [Finding(text, InferenceWarning)]


def on_calibration(calibration: Calibration, alpha: float) -> list[Finding]:
    """Find errors that are too few for an interval's level."""
    if min(calibration.ranks(alpha)) > 0:
        return []
    text = (
        f"{len(calibration.scores)} training rows are too few for alpha={alpha:g}: "
        "the interval for a new outcome spans their errors, and covers less. Use a "
        "larger alpha."
    )
    return [Finding(text, InferenceWarning)]


def on_lost_replicates(name: str, lost: int, reps: int) -> list[Finding]:
    """Find a statistic that many replicates leave undefined."""
    if lost <= _MANY_LOST * reps:
        return []
    text = (
        f"{name!r} is undefined in {lost} of {reps} replicates (no tail row, or a "
        "lost category), and its interval rests on the rest. See summary(); "
        "scheme='bayesian' keeps every category."
    )
    return [Finding(text, InferenceWarning)]


def few_clusters(count: int | None) -> list[str]:
    """Note clusters that are too few for their errors to hold."""
    if count is None or count >= _FEW_CLUSTERS:
        return []
    return [f"With only {count} clusters, the intervals are likely to be too narrow."]


def notes_on_replicates(
    event_counts: Mapping[str, int], reps: int, some_undefined: bool
) -> list[str]:
    """Count each kind of degenerate replicate, and give the rule for it."""
    notes = [
        f"{count} of {reps} replicates had {_EVENT_RULES[event]}."
        for event, count in event_counts.items()
        if count
    ]
    if some_undefined:
        notes.append(
            "Each error and interval uses the replicates in which its statistic is "
            "defined (n_valid). A dash marks one that is undefined in the fit itself."
        )
    return notes
