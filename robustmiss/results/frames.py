"""Labelled tables that several kinds of results share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from robustmiss.core.decomposition import Decomposition
from robustmiss.exceptions import TailWarning, warn


def decomposition_frame(parts: Decomposition, names: Sequence[str]) -> pd.DataFrame:
    """Label a decomposition that has a batch of one."""
    (sums,), (counts,), (mse,), (change,) = (
        parts.sums,
        parts.counts,
        parts.mse,
        parts.change,
    )
    sizes = counts.astype(int) if (counts == np.round(counts)).all() else counts
    return pd.DataFrame(
        {
            "mse": sums.sum(axis=1) / counts.sum(),
            "mse_inlier": mse[:, 0],
            "mse_tail": mse[:, 1],
            "n_inlier": sizes[0],
            "n_tail": sizes[1],
            "change_inlier": change[:, 0],
            "change_tail": change[:, 1],
        },
        index=list(names),
    )


def warn_if_empty(counts: Sequence[float], what: str = "MSE") -> None:
    """Explain the NaN of a part, inliers or tail, that has no row."""
    for part, count, cure in zip(
        ("inlier", "tail"), counts, ("smaller", "larger"), strict=True
    ):
        if count == 0:
            warn(
                f"These data have no {part} row, so the {part} {what} is NaN, with a "
                f"count of 0. Use more rows, a {cure} tail_alpha, or "
                'tail_rule="quantile".',
                TailWarning,
            )
