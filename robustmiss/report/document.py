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

from robustmiss.exceptions import ArgumentError
from robustmiss.report import escaping
from robustmiss.report.layout import Block

# Notebooks would typeset a name with two dollar signs as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"

_LONG_NAME = 45
_ROWS_ON_A_PAGE = 40


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([escaping.csv_cell(cell) for cell in row] for row in rows)
    return out.getvalue()


def _wrap(text: str, width: int, indent: str = "") -> str:
    return textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)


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
    def width(self) -> int:
        """The characters in a line of text."""
        return sum(self.block.widths)

    @property
    def _lines(self) -> list[list[str]]:
        block = self.block
        return [block.headers, *block.rows] if block.headers else block.rows

    def as_text(self, **fmt_dict: Any) -> str:
        """Lay the table out within the page's width, where its numbers allow."""
        block = self.block
        body = self._columns() if block.headers else self._pairs()
        if block.headers:
            body.insert(1, "-" * self.width)
        title = _wrap(self._title, self.width).splitlines()
        centred = [line.center(self.width).rstrip() for line in title]
        return "\n".join([*centred, "=" * self.width, *body])

    def _is_wide(self, row: list[str]) -> bool:
        return row in self.block.rows[: self.block.wide]

    def _pairs(self) -> list[str]:
        half = (self.width - 4) // 2
        lines = []
        for row in self.block.rows:
            left, value, right, other = row
            if self._is_wide(row):
                lines.append(
                    _wrap(f"{left} {value}", self.width, " " * (len(left) + 1))
                )
            else:
                first = f"{left} {value:>{half - len(left) - 1}}"
                lines.append(
                    f"{first}    {right} {other:>{half - len(right) - 1}}".rstrip()
                )
        return lines

    def _columns(self) -> list[str]:
        room, *widths = self.block.widths
        lines = []
        for name, *cells in self._lines:
            if len(name) > room:
                name = _wrap(name, self.width) + "\n" + " " * room
            numbers = map(str.rjust, cells, widths)
            lines.append((name.ljust(room) + "".join(numbers)).rstrip())
        return lines

    @property
    def aligns(self) -> str:
        """Each column's side, "l" or "r"."""
        return (
            "l" + "r" * (len(self.block.headers) - 1) if self.block.headers else "lrlr"
        )

    def _cells(self, row: list[str]) -> list[tuple[str, str, int]]:
        """Return the text, alignment and span of each cell in a row."""
        if self._is_wide(row):
            return [(row[0], "l", 1), (row[1], "l", 3)]
        return [(text, side, 1) for text, side in zip(row, self.aligns, strict=True)]

    def as_html(self, **fmt_dict: Any) -> str:
        """Return an HTML table."""
        out = [
            f'<table class="simpletable {_NO_MATH}" '
            f'style="width:{self.width + 12}ch;max-width:100%">',
            f"<caption>{html.escape(self._title)}</caption>",
        ]
        for row in self._lines:
            cells = []
            for place, (text, side, span) in enumerate(self._cells(row)):
                style = f"text-align:{'left' if side == 'l' else 'right'}"
                if row is self.block.headers:
                    style += f";width:{self.block.widths[place] / self.width:.1%}"
                label = row is self.block.headers or (side == "l" and span == 1)
                tag = "th" if label else "td"
                wide = f' colspan="{span}"' if span > 1 else ""
                cells.append(
                    f'<{tag}{wide} style="{style}">{html.escape(text)}</{tag}>'
                )
            out.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*out, "</table>"])

    def latex_rows(self) -> list[str]:
        """Return the title and the rows, for a tabular with this table's columns."""
        title = escaping.latex(self._title)
        span = rf"\multicolumn{{{len(self.aligns)}}}{{c}}"
        if len(self._title) > 60:
            title = rf"\parbox{{0.9\linewidth}}{{\centering {title}}}"
        out = [rf"{span}{{\rule{{0pt}}{{3ex}}\textbf{{{title}}}}} \\", r"\hline"]
        for row in self._lines:
            cells = [escaping.latex(text) for text, _, _ in self._cells(row)]
            if len(cells) < len(row):
                cells[-1] = rf"\multicolumn{{3}}{{p{{0.6\linewidth}}}}{{{cells[-1]}}}"
            elif len(row[0]) > _LONG_NAME:
                cells[0] = rf"\parbox[t]{{0.3\linewidth}}{{\raggedright {cells[0]}}}"
            end = r" \\ \hline" if row is self.block.headers else r" \\"
            out.append(" & ".join(cells) + end)
        return [*out, r"\hline"]

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return a LaTeX tabular under its title."""
        return _tabular([self], center)

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the title and the rows as CSV."""
        return _csv([[self._title], *self._lines])


def _tabular(tables: Sequence[Table], center: bool = True) -> str:
    """Set tables in one tabular, so that their columns line up."""
    rows = [row for table in tables for row in table.latex_rows()]
    out = [rf"\begin{{tabular}}{{{tables[0].aligns}}}", *rows, r"\end{tabular}"]
    return "\n".join([r"\begin{center}", *out, r"\end{center}"] if center else out)


def _runs(tables: Iterable[Table]) -> list[list[Table]]:
    """Gather neighbours with the same columns, as far as they fit on one page."""
    runs: list[list[Table]] = []
    for table in tables:
        last = runs[-1] if runs else []
        rows = sum(len(part.block.rows) + 2 for part in [*last, table])
        if last and last[0].aligns == table.aligns and rows <= _ROWS_ON_A_PAGE:
            last.append(table)
        else:
            runs.append([table])
    return runs


class Report(Summary):
    """Tables, and numbered notes below them."""

    def __init__(self, blocks: list[Block], notes: list[str]) -> None:
        super().__init__()
        self.tables = [Table(block) for block in blocks]
        self._width = self.tables[0].width
        numbered = [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
        self.extra_txt = "\n".join(["Notes:", *numbered]) if numbered else None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """Return plain text."""
        tables = "\n\n".join(table.as_text() for table in self.tables)
        notes = [_wrap(note, self._width, "    ") for note in self._notes]
        return "\n".join([tables, "=" * self._width, *notes])

    def as_html(self) -> str:
        """Return HTML."""
        notes = [
            f'<p class="{_NO_MATH}">{html.escape(note)}</p>' for note in self._notes
        ]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """Return LaTeX that needs no package.

        Parameters
        ----------
        caption : str, optional
            Plain text, which is escaped. With it the tables stand in a ``table`` float.
        label : str, optional
            The float's key for cross-references. Without a caption the title is used.

        Returns
        -------
        str
        """
        notes = [rf"\noindent {escaping.latex(note)}\par" for note in self._notes]
        body = [r"\small", *map(_tabular, _runs(self.tables)), *notes]
        if caption is None and label is None:
            return "\n".join([r"\begingroup", *body, r"\endgroup"])
        if not isinstance(caption, str | None):
            raise ArgumentError(f"caption must be text or None, not {caption!r}.")
        text = self.tables[0].title if caption is None else caption
        head = [r"\begin{table}[htbp]", rf"\caption{{{escaping.latex(text)}}}"]
        if label is not None:
            head.append(rf"\label{{{escaping.latex_key(label)}}}")
        return "\n".join([*head, r"\footnotesize", *body[1:], r"\end{table}"])

    def as_csv(self) -> str:
        """Return CSV, with an empty line between tables."""
        notes = _csv([note] for note in self._notes)
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
