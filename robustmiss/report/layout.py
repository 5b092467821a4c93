"""The blocks of cells that summaries share."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from robustmiss.core.loss import Loss
from robustmiss.problem import Header
from robustmiss.report import numbers
from robustmiss.report.numbers import Format
from robustmiss.wording import percent, shorten

WIDTH = 78

Pairs = list[tuple[str, Any]]


@dataclass(frozen=True)
class Block:
    """A titled table of formatted cells.

    A block without headers has two (label, value) pairs in each row, except that its
    first ``wide`` rows have one pair, whose value spans the rest. ``widths`` is each
    column's width in characters, which ``rendering`` sets.
    """

    title: str
    headers: list[str]
    rows: list[list[str]]
    wide: int = 0
    widths: tuple[int, ...] = ()

    @property
    def aligns(self) -> str:
        """Each column's alignment, "l" or "r"."""
        return "l" + "r" * (len(self.headers) - 1) if self.headers else "lrlr"

    def is_wide(self, row: list[str]) -> bool:
        """Tell whether a row has one label and one value, and not two of each."""
        return row in self.rows[: self.wide]

    def cells(self, row: list[str]) -> list[tuple[str, str, int]]:
        """Return the text, alignment and column span of each cell in a row."""
        if self.is_wide(row):
            return [(row[0], "l", 1), (row[1], "l", 3)]
        return [(text, side, 1) for text, side in zip(row, self.aligns, strict=True)]


@dataclass(frozen=True)
class Page:
    """A whole summary: its tables, and the notes below them.

    It is WIDTH characters wide, or wider if the row names would otherwise get fewer
    than ``least_room``.
    """

    blocks: list[Block]
    notes: list[str]
    least_room: int = 10


def statistic(value: float) -> str:
    """Show one test statistic or p-value."""
    return numbers.statistics(value)(value)


def facts_block(title: str, header: Header, left: Pairs, right: Pairs) -> Block:
    """Make a summary's top block from the header, and more (label, value) pairs."""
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
        ("fpc", "Population sizes"),
        ("offset", "Offset"),
        ("exposure", "Exposure"),
    ):
        if option in header.sources:
            more.append((label, shorten(header.sources[option] or "given", 16)))
    if header.adjustment is not None:
        measured = header.adjustment.measured
        share = percent(measured / header.nobs, "")
        more.append(("Rows with z measured", f"{measured} ({share})"))
    if header.effective is not None:
        more.append(("Effective sample size", f"{header.effective:.0f}"))
    if (sizes := header.sizes) is not None:
        # A panel's entities are its clusters, unless groups are stated too.
        clusters = sizes.clusters if "groups" in header.sources else None
        design = {
            "No. strata": sizes.strata,
            "No. clusters": clusters,
            "No. entities": sizes.entities,
            "No. periods": sizes.periods,
            "Design df": sizes.df,
        }
        more += [(label, size) for label, size in design.items() if size is not None]
    for pair in more:
        min(left, right, key=len).append(pair)

    wide = {
        "Model": header.model,
        "Family": header.loss.title,
        "Event": header.event,
        "Tail region": header.region,
    }
    if tail.kind != "both" and "delta0" in header.kind.scalars:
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


def estimates_blocks(
    tables: Mapping[str, pd.DataFrame],
    alpha: float,
    digits: int | None,
    heading: str = "coef",
) -> list[Block]:
    """Set out tidy tables under their titles, with one format in each column."""
    tables = {title: table for title, table in tables.items() if len(table)}
    if not tables:
        return []
    both = pd.concat(tables.values())
    values = both.filter(["coef", "std_err", "ci_lower", "ci_upper"])
    if heading == "change":
        show, show_error = numbers.percents(values), numbers.percents(values, "")
    else:
        show = show_error = numbers.estimates(values, digits, both.get("std_err"))
    test = "t" if "t" in both else "z"
    known: dict[str, tuple[str, Format]] = {
        "coef": (heading, show),
        "std_err": ("std err", show_error),
        test: (test, numbers.statistics(both.get(test, []))),
        "pvalue": (f"P>|{test}|", statistic),
        "ci_lower": (f"[{alpha / 2:g}", show),
        "ci_upper": (f"{1 - alpha / 2:g}]", show),
        "n_valid": ("reps", str),
    }
    shown = [name for name in known if name in both]
    blocks = []
    for title, frame in tables.items():
        frame = frame.reindex(columns=shown)
        columns = [map(known[name][1], frame[name]) for name in shown]
        rows = [list(row) for row in zip(frame.index, *columns, strict=True)]
        blocks.append(Block(title, ["", *(known[name][0] for name in shown)], rows))
    return blocks


def change_cells(changes: pd.Series, errors: pd.Series | None) -> pd.Series:
    """Show percent changes, with any standard errors in percentage points."""
    cells = changes.map(numbers.percents(changes))
    if errors is None:
        return cells
    points = errors.map(numbers.percents(errors, "")).str.rstrip("%")
    return cells + " (" + points + ")"


def decomposition_block(
    title: str, frame: pd.DataFrame, loss: Loss, digits: int | None
) -> Block:
    """Set out mean losses and their percent changes, with any standard errors."""
    show = numbers.estimates(frame.filter(like=loss.key), digits)
    overall = (loss.label, frame[loss.key].map(show))
    columns = [] if "se_change_tail" in frame else [overall]
    for part in ("inlier", "tail"):
        changes = change_cells(frame[f"change_{part}"], frame.get(f"se_change_{part}"))
        columns.append((f"{part} {loss.label}", frame[f"{loss.key}_{part}"].map(show)))
        columns.append(("change", changes.where(frame.index != "optimistic", "")))
    headers, cells = zip(*columns, strict=True)
    rows = [list(row) for row in zip(frame.index, *cells, strict=True)]
    return Block(title, ["", *headers], rows)


def risks_block(where: str, table: pd.DataFrame, own: str) -> Block:
    """Set out the calibration of the optimistic predictor and the one named ``own``."""
    rows = [
        [
            f"{name}, {part}",
            *(percent(row[k], "") for k in ("observed", "predicted")),
            *("-" if pd.isna(v) else f"{round(v, 3) + 0:.3f}" for v in row["brier":]),
        ]
        for (name, part), row in table.loc[["optimistic", own]].iterrows()
    ]
    headers = ["", "events", "risk", "Brier", "AUC", "intercept", "slope"]
    return Block(f"Discrimination and calibration, {where}", headers, rows)
