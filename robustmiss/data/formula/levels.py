"""From rows of the design back to the levels of its factors, for messages."""

from typing import Any

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.data.formula.design import FormulaDesign
from robustmiss.wording import listing


def whole_levels(
    design: Any, x: Array, rows: Array, columns: Array
) -> tuple[list[str], list[str]]:
    """Name the levels of x's factors in which every row is flagged in ``rows``.

    If they hold all those rows, also say what to call them: the names of their columns
    among the flagged ``columns``, or of the whole factor for a level that has no column
    of its own, as the reference has not. Otherwise the second list is empty.
    """
    if not isinstance(design, FormulaDesign) or rows.all():
        return [], []
    coding, start = design.codings["x"], 0
    levels: list[str] = []
    subjects: list[str] = []
    covered = np.zeros(len(x), bool)
    for product, width in zip(
        coding.products, coding.widths(design.factors), strict=True
    ):
        span, start = slice(start, start + width), start + width
        if len(product) != 1 or not columns[span].any():
            continue
        ((code, contrast),) = product.items()
        if contrast is None:
            continue
        # A row's level is the one whose contrasts are nearest to the row's columns.
        of_row = (x[:, span] @ contrast.T - (contrast**2).sum(axis=1) / 2).argmax(
            axis=1
        )
        whole = np.setdiff1d(of_row[rows], of_row[~rows])
        if not len(whole):
            continue
        covered |= np.isin(of_row, whole)
        labels = design.factors[code].levels or []
        levels.append(f"level {listing(labels[i] for i in whole)} of {code}")
        own = np.array(coding.names[span])[columns[span]].tolist()
        subjects += (
            own
            if len(own) == len(whole) and contrast[whole].any(axis=1).all()
            else [code]
        )
    return levels, subjects if (covered == rows).all() else []
