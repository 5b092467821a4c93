"""Findings and notes about errors, tests and intervals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robustmiss.core.estimation.predictor import Wording
from robustmiss.core.inference.conformal import (
    Calibration,
    TailCalibration,
    effective_count,
)
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import (
    InferenceWarning,
)
from robustmiss.wording import listing

_MANY_LOST = 0.05
_EVENT_RULES = {
    "lost_rank": "lost a category or some other part of the rank. Coefficients that "
    "the fit then cannot identify are undefined, and held-out rows of a lost "
    "category are left out of those replicates' errors",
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


def on_weak_stage(weak: bool, names: Iterable[str]) -> list[Finding]:
    """Warn that inference on w_c and delta0 fails when x says little about z."""
    if not (weak and any(n.startswith("w_c.") or n == "delta0" for n in names)):
        return []
    text = (
        "x says little about z (a weak first stage), so intervals and tests for w_c "
        "and delta0 do not hold their level, least of all BCa's and the analytic one "
        "for delta0. Those for w_o, and equality_test(), still do. For w_c, use "
        'conf_int(method="fieller") on the results of fit(). Or add features that '
        "predict z, or use the optimistic or the tuned predictor."
    )
    return [Finding(text, InferenceWarning)]


def on_leverage(cov_type: str, labels: Sequence[Any]) -> list[Finding]:
    """Name the rows for which HC2 and HC3 would divide zero by zero."""
    if not len(labels):
        return []
    text = (
        f"Row {listing(labels)} has a leverage of 1, as when it alone has some level. "
        f"{cov_type} cannot see the noise in such a row, so the errors of coefficients "
        "that rest on it are too small. Merge rare levels."
    )
    return [Finding(text, InferenceWarning)]


def on_indefinite(parts: Sequence[str]) -> list[Finding]:
    """Say that a two-way covariance was made positive semi-definite, and where."""
    if not parts:
        return []
    text = (
        "Two-way clustering gives a covariance that is not positive semi-definite: "
        f"some combination of {' and '.join(parts)} has a negative variance. Its "
        "negative eigenvalues are set to zero (Cameron, Gelbach and Miller, 2011), so "
        "these errors are rough. That happens with few clusters. Cluster one way, by "
        "the coarser one."
    )
    return [Finding(text, InferenceWarning)]


def on_short_rank(restrictions: int, rank: int, df: int | None) -> list[Finding]:
    """Explain a joint test of more restrictions than its covariance can judge.

    ``df`` is the most that the clusters allow, if there are clusters.
    """
    if df is not None and restrictions > df:
        text = (
            f"{restrictions} constraints cannot be tested jointly with so few "
            f"clusters: their covariance has a rank of at most {df}, so the test is "
            "NaN. Test fewer constraints at once."
        )
    elif rank < restrictions:
        text = (
            f"The covariance of the {restrictions} constraints has rank {rank}, as "
            f"with collinear columns. The test is of {rank} combinations of them only, "
            "and says nothing of the rest."
        )
    else:
        return []
    return [Finding(text, InferenceWarning)]


def _rows(count: int, effective: float, kind: str) -> str:
    rows = f"{count} {kind} rows"
    if effective < count:
        return f"{rows}, whose weights make them an effective {effective:.0f},"
    return rows


def on_calibration(
    calibration: Calibration | TailCalibration, alpha: float
) -> list[Finding]:
    """Find too few out-of-fold errors to calibrate an interval at level 1 - alpha."""
    texts = []
    rows = "training"
    if isinstance(calibration, TailCalibration):
        count = effective_count(len(calibration.errors), calibration.weights)
        needed = calibration.rows_needed(alpha)
        if count < needed:
            texts.append(
                f"{_rows(len(calibration.errors), count, 'tail')} are too few for "
                f"cover='tail' at alpha={alpha:g}: at least {needed} are needed. The "
                "interval is a guess, and may cover less of the tail. Use more rows, a "
                "wider tail or a larger alpha."
            )
        calibration, rows = calibration.inliers, "inlier"
    if min(calibration.ranks(alpha)) == 0:
        scores = len(calibration.scores)
        count = effective_count(scores, calibration.weights)
        texts.append(
            f"{_rows(scores, count, rows)} are too few for alpha={alpha:g}: "
            f"at least {calibration.rows_needed(alpha)} are needed. The interval for "
            "a new outcome spans their errors, and covers less. Use a larger alpha."
        )
    return [Finding(text, InferenceWarning) for text in texts]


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


def notes_on_replicates(
    event_counts: Mapping[str, int], reps: int, some_undefined: bool, wording: Wording
) -> list[str]:
    """Count each kind of degenerate replicate, and say how it was handled."""
    rules = {**_EVENT_RULES, **wording.events}
    notes = [
        f"{count} of {reps} replicates had {rules[event]}."
        for event, count in event_counts.items()
        if count
    ]
    if some_undefined:
        notes.append(
            "Each error and interval uses the replicates in which its statistic is "
            "defined (n_valid). A dash marks one that is undefined in the fit itself."
        )
    return notes
