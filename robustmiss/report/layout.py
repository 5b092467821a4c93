"""Numbers as cells, and the blocks of cells that summaries share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from robustmiss.problem import Header
from robustmiss.wording import percent, shorten

WIDTH = 78

Pairs = list[tuple[str, Any]]


@dataclass(frozen=True)
class Block:
    """A titled table of finished cells; in its first ``wide`` rows one value spans."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    wide: int = 0


@dataclass(frozen=True)
class Page:
    """A whole summary: its tables, and the notes below them."""

    blocks: list[Block]
    notes: list[str]


def number(value: float) -> str:
    """Show at least four digits in at most ten characters; a dash if undefined."""
    if math.isnan(value):
        return "-"
    size = abs(value)
    if size == 0 or 0.01 <= size < 1e3:
        return f"{value + 0.0:.4f}"
    return f"{value:.2f}" if 1e3 <= size < 1e6 else f"{value:.3e}"


def fixed(value: float) -> str:
    """Show a test statistic or a p-value."""
    if math.isnan(value):
        return "-"
    return f"{value:.3f}" if abs(value) < 1e4 else f"{value:.1e}"


def facts_block(title: str, header: Header, left: Pairs, right: Pairs) -> Block:
    """Set out the model's facts and some more, in two columns."""
    tail = header.tail
    named = tail.kind == "condition"
    rule: str = tail.rule if tail.kind == "both" else f"{tail.rule}, {tail.kind}"
    left = [
        ("No. observations", header.nobs),
        ("Rows dropped", header.n_dropped),
        *left,
    ]
    right = [
        ("Tail alpha", "-" if named else f"{tail.alpha:g}"),
        ("Tail rule", "condition" if named else rule),
        *right,
    ]
    more: Pairs = []
    for option, label in (
        ("weights", "Weights"),
        ("freq_weights", "Frequency weights"),
    ):
        if option in header.sources:
            more.append((label, shorten(header.sources[option] or "given", 16)))
    if header.adjustment is not None:
        measured = header.adjustment.measured
        share = percent(measured / header.nobs, "")
        more.append(("Rows with z measured", f"{measured} ({share})"))
    if header.effective is not None:
        more.append(("Effective sample size", f"{header.effective:.0f}"))
    for pair in more:
        min(left, right, key=len).append(pair)

    wide = {"Model": header.model, "Tail region": header.region}
    if tail.kind != "both":
        wide["Gate's delta"] = (
            "signed, the imputed z along the direction of the tail"
            if tail.signed
            else "the distance of the imputed z, as the region surrounds the mean"
        )
    cells = [
        [[f"{label}:", str(value)] for label, value in side] for side in (left, right)
    ]
    rows = [[f"{k}:", " ".join(v.split()), "", ""] for k, v in wide.items() if v]
    pairs = [a + b for a, b in zip_longest(*cells, fillvalue=["", ""])]
    return Block(title, [], rows + pairs, wide=len(rows))


def estimates_block(
    title: str, frame: pd.DataFrame, alpha: float, show: Callable[[float], str] = number
) -> Block:
    """Set out those of a tidy table's columns that a summary prints."""
    known: dict[str, tuple[str, Callable[[float], str]]] = {
        "coef": ("coef", show),
        "std_err": ("std err", lambda value: show(value).lstrip("+")),
        "z": ("z", fixed),
        "t": ("t", fixed),
        "pvalue": ("P>|t|" if "t" in frame else "P>|z|", fixed),
        "ci_lower": (f"[{alpha / 2:g}", show),
        "ci_upper": (f"{1 - alpha / 2:g}]", show),
        "n_valid": ("reps", str),
    }
    shown = [name for name in known if name in frame]
    columns = [map(known[name][1], frame[name]) for name in shown]
    rows = [list(row) for row in zip(frame.index, *columns, strict=True)]
    return Block(title, ["", *(known[name][0] for name in shown)], rows)


def decomposition_block(title: str, frame: pd.DataFrame) -> Block:
    """Set out MSEs and percent changes, with their standard errors if there are any."""
    with_errors = "se_change_tail" in frame
    columns = {} if with_errors else {"MSE": frame["mse"].map(number)}
    for part in ("inlier", "tail"):
        columns[f"{part} MSE"] = frame[f"mse_{part}"].map(number)
        changes = frame[f"change_{part}"].map(percent)
        if with_errors:
            errors = frame[f"se_change_{part}"].map(
                lambda se: percent(se, "").rstrip("%")
            )
            changes += " (" + errors + ")"
        columns[f"{part} change"] = changes.where(frame.index != "optimistic", "")
    headers = [
        name.split()[-1] if name.endswith("change") else name for name in columns
    ]
    rows = [list(row) for row in zip(frame.index, *columns.values(), strict=True)]
    return Block(title, ["", *headers], rows)
