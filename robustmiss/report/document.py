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
from robustmiss.report import escaping, latex
from robustmiss.report.layout import Block

# Notebooks would typeset a name with two dollar signs as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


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
        return Table, (self.titled,)

    @property
    def _title(self) -> str:
        """The title, which users set as they do in statsmodels."""
        return str(self.title or "")

    @property
    def titled(self) -> Block:
        """The block, with any title that the user has set since."""
        return replace(self.block, title=self._title)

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

    def _pairs(self) -> list[str]:
        half = (self.width - 4) // 2
        lines = []
        for row in self.block.rows:
            left, value, right, other = row
            if self.block.is_wide(row):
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

    def as_html(self, **fmt_dict: Any) -> str:
        """Return an HTML table."""
        out = [
            f'<table class="simpletable {_NO_MATH}" '
            f'style="width:{self.width + 12}ch;max-width:100%">',
            '<caption style="caption-side:top;font-weight:bold;padding-top:1ex">'
            f"{html.escape(self._title)}</caption>",
        ]
        for row in self._lines:
            cells = []
            for place, (text, side, span) in enumerate(self.block.cells(row)):
                style = f"text-align:{'left' if side == 'l' else 'right'}"
                if row is self.block.headers:
                    style += f";width:{self.block.widths[place] / self.width:.1%}"
                    style += ";border-bottom:1px solid"
                elif place and side == "l":
                    style += ";padding-left:2ch"
                label = row is self.block.headers or (side == "l" and span == 1)
                tag = "th" if label else "td"
                wide = f' colspan="{span}"' if span > 1 else ""
                cells.append(
                    f'<{tag}{wide} style="{style}">{html.escape(text)}</{tag}>'
                )
            out.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*out, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return a LaTeX tabular under its title."""
        return latex.tabular([self.titled], center)

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the title and the rows as CSV."""
        return _csv([[self._title], *self._lines])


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
            Plain text, which is escaped. With it the tables go in a ``table`` float,
            which is continued in further ones if it is too long for a page.
        label : str, optional
            The float's key for cross-references. Without a caption the title is used.

        Returns
        -------
        str
        """
        # Users add SimpleTables of their own, as they do in statsmodels.
        tables = [
            table.titled if isinstance(table, Table) else table.as_latex_tabular()
            for table in self.tables
        ]
        if caption is None and label is None:
            return latex.in_text(tables, self._notes)
        if not isinstance(caption, str | None):
            raise ArgumentError(f"caption must be text or None, not {caption!r}.")
        text = str(self.tables[0].title or "") if caption is None else caption
        return latex.floated(tables, self._notes, text, label)

    def as_csv(self) -> str:
        """Return CSV, with an empty line between tables."""
        notes = _csv([note] for note in self._notes)
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()
