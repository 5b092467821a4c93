"""statsmodels' Summary and SimpleTable, with a fixed width and escaped exports.

Importing statsmodels is slow, so ``rendering`` imports this module on first use.
"""

import csv
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from robustmiss.report import escaping
from robustmiss.report.layout import WIDTH, Block, Page

# Notebooks would typeset a name with two dollar signs as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([escaping.csv_cell(cell) for cell in row] for row in rows)
    return out.getvalue()


def _wrap(text: str, indent: str = "") -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


class Table(SimpleTable):
    """A block of cells. Without headers, its rows are two pairs of label and value."""

    def __init__(self, block: Block) -> None:
        self.block = block
        super().__init__(self._lines, title=block.title)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (replace(self.block, title=self._title),)

    @property
    def _title(self) -> str:
        """The title, which users set as they do in statsmodels."""
        return str(self.title or "")

    @property
    def _lines(self) -> list[list[str]]:
        block = self.block
        return [block.headers, *block.rows] if block.headers else block.rows

    def as_text(self, **fmt_dict: Any) -> str:
        """Lay the table out within the page's width, where its numbers allow."""
        block = self.block
        body = self._columns() if block.headers else self._pairs()
        if block.headers:
            body.insert(1, "-" * WIDTH)
        return "\n".join(
            [_wrap(self._title).center(WIDTH).rstrip(), "=" * WIDTH, *body]
        )

    def _is_wide(self, row: list[str]) -> bool:
        return row in self.block.rows[: self.block.wide]

    def _pairs(self) -> list[str]:
        half = (WIDTH - 4) // 2
        lines = []
        for row in self.block.rows:
            left, value, right, other = row
            if self._is_wide(row):
                lines.append(_wrap(f"{left} {value}", " " * (len(left) + 1)))
            else:
                first = f"{left} {value:>{half - len(left) - 1}}"
                lines.append(
                    f"{first}    {right} {other:>{half - len(right) - 1}}".rstrip()
                )
        return lines

    def _columns(self) -> list[str]:
        stub, *widths = (
            max(map(len, cells)) for cells in zip(*self._lines, strict=True)
        )
        gap = min(max((WIDTH - stub - sum(widths)) // len(widths), 2), 6)
        room = WIDTH - sum(widths) - gap * len(widths)
        lines = []
        for name, *cells in self._lines:
            if len(name) > room:
                name = _wrap(name) + "\n" + " " * room
            numbers = (
                cell.rjust(w + gap) for cell, w in zip(cells, widths, strict=True)
            )
            lines.append((name.ljust(room) + "".join(numbers)).rstrip())
        return lines

    def _aligns(self) -> str:
        return (
            "l" + "r" * (len(self.block.headers) - 1) if self.block.headers else "lrlr"
        )

    def _cells(self, row: list[str]) -> list[tuple[str, str, int]]:
        """Return the text, alignment and span of each cell in a row."""
        if self._is_wide(row):
            return [(row[0], "l", 1), (row[1], "l", 3)]
        return [(text, side, 1) for text, side in zip(row, self._aligns(), strict=True)]

    def as_html(self, **fmt_dict: Any) -> str:
        """Return an HTML table."""
        out = [
            f'<table class="simpletable {_NO_MATH}">',
            f"<caption>{html.escape(self._title)}</caption>",
        ]
        for row in self._lines:
            cells = []
            for text, side, span in self._cells(row):
                label = row is self.block.headers or (side == "l" and span == 1)
                tag = "th" if label else "td"
                align = "left" if side == "l" else "right"
                wide = f' colspan="{span}"' if span > 1 else ""
                cells.append(
                    f"<{tag}{wide} "
                    f'style="text-align:{align}">{html.escape(text)}</{tag}>'
                )
            out.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*out, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return a LaTeX tabular under its title."""
        out = [rf"\begin{{tabular}}{{{self._aligns()}}}", r"\hline"]
        title = escaping.latex(self._title)
        out.insert(
            1, rf"\multicolumn{{{len(self._aligns())}}}{{c}}{{\textbf{{{title}}}}} \\"
        )
        for row in self._lines:
            cells = [escaping.latex(text) for text, _, _ in self._cells(row)]
            if len(cells) < len(row):
                cells[-1] = rf"\multicolumn{{3}}{{p{{0.7\linewidth}}}}{{{cells[-1]}}}"
            end = r" \\ \hline" if row is self.block.headers else r" \\"
            out.append(" & ".join(cells) + end)
        out += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *out, r"\end{center}"] if center else out)

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the title and the rows as CSV."""
        return _csv([[self._title], *self._lines])


class Report(Summary):
    """Tables, and numbered notes below them."""

    def __init__(self, page: Page) -> None:
        super().__init__()
        self.tables = [Table(block) for block in page.blocks]
        numbered = [f"[{i}] {note}" for i, note in enumerate(page.notes, 1)]
        self.extra_txt = "\n".join(["Notes:", *numbered]) if numbered else None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """Return plain text."""
        tables = "\n\n".join(table.as_text() for table in self.tables)
        notes = [_wrap(note, "    ") for note in self._notes]
        return "\n".join([tables, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        """Return HTML."""
        notes = [
            f'<p class="{_NO_MATH}">{html.escape(note)}</p>' for note in self._notes
        ]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """Return LaTeX that needs no package."""
        notes = [rf"\noindent {escaping.latex(note)}\par" for note in self._notes]
        return "\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        """Return CSV, with an empty line between tables."""
        notes = _csv([note] for note in self._notes)
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
