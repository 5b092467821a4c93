"""From a page to statsmodels' Summary, which is imported on first use."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from robustmiss.exceptions import ArgumentError
from robustmiss.report.layout import WIDTH, Block, Page

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def render(page: Page, title: Any) -> Summary:
    """Return the summary that prints and exports a page, under the user's title."""
    from robustmiss.report.document import Report

    blocks = _aligned(page)
    if title is not None:
        if not isinstance(title, str):
            raise ArgumentError(f"title must be text or None, not {title!r}.")
        blocks[0] = replace(blocks[0], title=title)
    return Report(blocks, page.notes)


def _aligned(page: Page) -> list[Block]:
    """Set the column widths, so that blocks with equally many columns line up."""
    lines: dict[int, list[list[str]]] = {}
    for block in page.blocks:
        if block.headers:
            lines.setdefault(len(block.headers), []).extend(
                [block.headers, *block.rows]
            )
    needed = {
        count: [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        for count, rows in lines.items()
    }
    least = (
        min(stub, page.least_room) + sum(cells) + 2 * len(cells)
        for stub, *cells in needed.values()
    )
    total = max([WIDTH, *least])
    widths: dict[int, tuple[int, ...]] = {0: (total,)}
    for count, (stub, *cells) in needed.items():
        gap = min(max((total - stub - sum(cells)) // len(cells), 2), 6)
        padded = [width + gap for width in cells]
        widths[count] = (total - sum(padded), *padded)
    return [replace(block, widths=widths[len(block.headers)]) for block in page.blocks]
