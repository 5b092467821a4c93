"""Findings about a tail with too few rows or too many, and advice that fits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import InferenceWarning, TailWarning, warn
from robustmiss.problem import Header
from robustmiss.wording import listing, percent

_FEW_TAIL_ROWS = 20
_FEW_MOVED_ROWS, _SMALL_MOVED_SHARE = 5, 0.15  # they hardly change the estimates


def _by_level(header: Header) -> str:
    # The quantile rule would not help: a level's rows tie, so all can end in the tail.
    return f'z has only a few values, so name the tail: tail="{header.level_tail}".'


def more_tail(header: Header) -> str:
    """Say how to get more rows into the tail."""
    if header.tail.kind == "condition":
        return "Widen the condition in tail=."
    if header.level_tail is not None:
        return _by_level(header)
    if header.tail.rule == "quantile":
        return "Raise tail_alpha."
    return 'Raise tail_alpha, or use tail_rule="quantile".'


def less_tail(header: Header) -> str:
    """Say how to leave some rows out of the tail."""
    if header.tail.kind == "condition":
        return "Narrow the condition in tail=."
    return "Lower tail_alpha." if header.level_tail is None else _by_level(header)


def warn_if_empty(
    header: Header, counts: Sequence[float] | Array, what: str | None = None
) -> None:
    """Warn that a statistic is NaN if ``counts``, (inliers, tail rows), has a zero."""
    what = what or header.loss.label
    fixes = {"inlier": less_tail, "tail": more_tail}
    for (part, fix), count in zip(fixes.items(), counts, strict=True):
        if count == 0:
            warn(
                f"These data have no {part} row, so the {part} {what} is NaN, with a "
                f"count of 0. More rows may have some. {fix(header)}",
                TailWarning,
            )


def warn_if_none_held_out(
    header: Header, held_out: Array, in_data: Array, what: str | None = None
) -> None:
    """Warn of a part with no row out of fold, though the data may have some.

    Both arrays count (inliers, tail rows).
    """
    what = what or header.loss.label
    missed = (held_out == 0) & (in_data > 0)
    warn_if_empty(header, np.where(missed, in_data, held_out), what)
    for part, count, lacking in zip(("inlier", "tail"), in_data, missed, strict=True):
        if lacking:
            warn(
                f"The data have {count:.0f} {part} rows, but no fold held out a row "
                f"that its own fit counts as one, so the {part} {what} "
                "out of fold is NaN. Forward folds, for one, never test the earliest "
                "rows. Leave out forward=, or pass splits in cv= that test such rows.",
                TailWarning,
            )


def on_moved_ties(z: Array, once: Array, tail_rows: float) -> list[Finding]:
    """Find that the folds often give one value of z another tail label than the fit.

    ``z`` holds the held-out rows whose labels differ, and ``once`` is as in
    ``HeldOut``. ``tail_rows`` is the fit's own count.
    """
    values, group = np.unique(z, axis=0, return_inverse=True)
    moved = np.bincount(group.ravel(), once, 1)
    if moved.max() <= max(_FEW_MOVED_ROWS, _SMALL_MOVED_SHARE * tail_rows):
        return []
    value = ", ".join(f"{v:g}" for v in values[moved.argmax()])
    text = (
        f"Many rows share a value of z ({value}) at the edge of the tail, and the "
        f"folds put about {moved.max():.0f} of them on the other side than the fit "
        "does. The estimated changes are then off, and a budget may not hold. "
        "State the tail by a condition in tail=, which all folds keep."
    )
    return [Finding(text, TailWarning)]


def on_outlying_errors(
    labels: Sequence[Any], share: float, part: str, loss: Loss
) -> tuple[Finding, str]:
    """Name the outliers that hold a large ``share`` of the inlier or the tail loss.

    Returns the warning, and a note without the labels, which a saved file may keep.
    """
    outliers = "is an outlier" if len(labels) == 1 else "are outliers"
    note = (
        f"{_hold(labels, share)} of the {part} {loss.label}, and {outliers} even given "
        f"z. The estimated changes in that {loss.label}, and their standard errors, "
        f"say little about the other {part} rows."
    )
    return Finding(f"{note} {_check_rows(labels)}", InferenceWarning), note


def on_outlying_z(
    labels: Sequence[Any], share: float, name: str, header: Header
) -> tuple[Finding, str]:
    """Name the outliers that hold a large ``share`` of the variance of a column of z.

    Returns the warning and a note, as ``on_outlying_errors`` does.
    """
    note = (
        f"{_hold(labels, share)} of the variance of {name!r}, so what the fit learns "
        "of z may not hold for the other rows."
    )
    cure = _check_rows(labels)
    if header.tail.kind != "condition":
        note += " The folds can also test another tail region than the fit's."
        cure += " If not, state the tail by a condition in tail=, which all folds keep."
    return Finding(f"{note} {cure}", InferenceWarning), note


def _hold(labels: Sequence[Any], share: float) -> str:
    subject = "One row holds" if len(labels) == 1 else f"{len(labels)} rows hold"
    amount = "over 99%" if share > 0.99 else percent(share, "", 0)
    return f"{subject} {amount}"


def _check_rows(labels: Sequence[Any]) -> str:
    rows = "row" if len(labels) == 1 else "rows"
    return (
        f"Check the values in {rows} {listing(labels)}. If one is wrong, correct it or "
        "drop its row, and fit again."
    )


def few_tail_rows(header: Header, count: float) -> list[str]:
    """Note a tail that is too small to measure well."""
    if not 0 < count < _FEW_TAIL_ROWS:
        return []
    return [
        f"Few tail rows ({count:.0f}): all that rests on them is noisy. "
        f"{more_tail(header)}"
    ]
