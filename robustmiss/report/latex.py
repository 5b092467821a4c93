"""Blocks as LaTeX that needs no package, cut so that each piece fits on a page."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from robustmiss.report import escaping
from robustmiss.report.layout import Block

Tables = Sequence[Block | str]  # a string is a table that is LaTeX already

_LONG_TITLE = 60
_LONG_NAME = 45
_NOTE_WIDTH = 85
_TABULAR_LINES = 42
_FLOAT_LINES = 56


def _row(block: Block, row: list[str]) -> str:
    cells = [escaping.latex(text) for text, _, _ in block.cells(row)]
    if len(cells) < len(row):
        cells[-1] = rf"\multicolumn{{3}}{{p{{0.6\linewidth}}}}{{{cells[-1]}}}"
    elif len(row[0]) > _LONG_NAME:
        cells[0] = rf"\parbox[t]{{0.3\linewidth}}{{\raggedright {cells[0]}}}"
    return " & ".join(cells) + r" \\"


def tabular(blocks: Sequence[Block], center: bool = True) -> str:
    """Set blocks with the same columns in one tabular, so that they line up."""
    aligns = blocks[0].aligns
    out = [rf"\begin{{tabular}}{{{aligns}}}"]
    headers: list[str] = []
    for block in blocks:
        title = rf"\rule{{0pt}}{{3ex}}\textbf{{{escaping.latex(block.title)}}}"
        if len(block.title) > _LONG_TITLE:
            title = rf"\parbox{{0.9\linewidth}}{{\centering {title}}}"
        out += [rf"\multicolumn{{{len(aligns)}}}{{c}}{{{title}}} \\", r"\hline"]
        if block.headers != headers:
            headers = block.headers
            out.append(_row(block, headers) + r" \hline")
        out += [*(_row(block, row) for row in block.rows), r"\hline"]
    out.append(r"\end{tabular}")
    return "\n".join([r"\begin{center}", *out, r"\end{center}"] if center else out)


def _height_in_lines(blocks: Sequence[Block]) -> int:
    """Estimate the height of one tabular."""
    return 3 + sum(
        2 + sum(1 + len(row[0]) // _LONG_NAME * 2 for row in block.rows) + block.wide
        for block in blocks
    )


def _group_into_tabulars(blocks: Sequence[Block]) -> list[list[Block]]:
    """Cut long blocks, and group neighbours with the same columns into one tabular."""
    runs: list[list[Block]] = []
    for block in blocks:
        # An even number, so that an error stays below its estimate.
        step = 12 if any(len(row[0]) > _LONG_NAME for row in block.rows) else 36
        for start in range(0, len(block.rows), step):
            title = f"{block.title} (continued)" if start else block.title
            piece = replace(block, title=title, rows=block.rows[start : start + step])
            alike = runs and runs[-1][0].aligns == piece.aligns
            if alike and _height_in_lines([*runs[-1], piece]) <= _TABULAR_LINES:
                runs[-1].append(piece)
            else:
                runs.append([piece])
    return runs


def _tabulars_and_notes(tables: Tables, notes: Sequence[str]) -> list[tuple[str, int]]:
    """Return the tabulars and then the notes, each with its height in lines."""
    pieces = []
    for _, group in groupby(tables, type):
        alike = list(group)
        runs = _group_into_tabulars(
            [table for table in alike if isinstance(table, Block)]
        )
        pieces += [(tabular(run), _height_in_lines(run)) for run in runs]
        pieces += [(text, text.count("\n")) for text in alike if isinstance(text, str)]
    if notes:
        text = "\n".join(rf"\noindent {escaping.latex(note)}\par" for note in notes)
        pieces.append((text, sum(1 + len(note) // _NOTE_WIDTH for note in notes)))
    return pieces


def in_text(tables: Tables, notes: Sequence[str]) -> str:
    """Set a summary where it stands in the document."""
    body = [text for text, _ in _tabulars_and_notes(tables, notes)]
    return "\n".join([r"{\small", *body, "}"])


def floated(
    tables: Tables, notes: Sequence[str], caption: str, label: str | None
) -> str:
    """Set a summary in a table float, continued in further floats if it is too long.

    LaTeX never breaks a float, and would print the rest beyond the page's edge.
    """
    begin = r"\begin{table}[htbp]"
    out = [begin, rf"\caption{{{escaping.latex(caption)}}}"]
    if label is not None:
        out.append(rf"\label{{{escaping.latex_key(label)}}}")
    out.append(r"\footnotesize")
    used = 0
    for text, lines in _tabulars_and_notes(tables, notes):
        if used and used + lines > _FLOAT_LINES:
            continued = r"\centerline{\tablename~\thetable{} (continued)}"
            out += [r"\end{table}", begin, continued, r"\footnotesize"]
            used = 0
        out.append(text)
        used += lines
    return "\n".join([*out, r"\end{table}"])
