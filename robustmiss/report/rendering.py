"""From a page to statsmodels' Summary, which is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

from robustmiss.report.layout import Page

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def render(page: Page) -> Summary:
    """Return the summary that prints and exports a page."""
    from robustmiss.report.document import Report

    return Report(page)
