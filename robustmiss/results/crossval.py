"""The results of cross-validation, and their verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from robustmiss.core.decomposition import Decomposition, change_errors
from robustmiss.core.folds import HeldOut
from robustmiss.core.predictor import PREDICTORS
from robustmiss.core.rows import Array
from robustmiss.report import crossval_summary
from robustmiss.results.base import Results
from robustmiss.results.frames import decomposition_frame, warn_if_empty
from robustmiss.splitting import Plan

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

FEWEST_TAIL_UNITS = 5


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidationResults(Results, kind="cross-validation"):
    """The results of :meth:`RobustMiss.cross_validate`. Printing shows the summary.

    Standard errors are by the delta method over held-out rows, or groups, or blocks
    of a time series. A row that is held out several times counts once.
    """

    _header: dict[str, Any]
    _parts: dict[str, Array]
    _errors: Array

    @classmethod
    def _of(
        cls, header: dict[str, Any], plan: Plan, held: HeldOut
    ) -> CrossValidationResults:
        units = plan.units[held.rows]
        once = 1 / np.bincount(held.rows)[held.rows]
        parts = Decomposition.of(
            held.errors[:, None].copy(), held.tail[None], once[None]
        )
        warn_if_empty(parts.counts[0])
        header = {
            **header,
            "folds": plan.description,
            "tail_units": len(np.unique(units[held.tail])),
            "constant_gates": held.constant_gates,
        }
        return cls(
            header,
            vars(parts),
            change_errors(held.errors * np.sqrt(once), held.tail, units),
        )

    def mse_decomposition(self) -> pd.DataFrame:
        """Return the decomposition out of fold.

        Returns
        -------
        DataFrame
            As :meth:`RobustMissResults.mse_decomposition`. With repeats, the counts
            are averages.
        """
        return decomposition_frame(Decomposition(**self._parts), PREDICTORS)

    def summary_frame(self) -> pd.DataFrame:
        """Return the decomposition with the standard errors of its changes.

        Returns
        -------
        DataFrame
            :meth:`mse_decomposition`, ``se_change_inlier`` and ``se_change_tail``.
        """
        inlier, tail = self._errors.T
        return self.mse_decomposition().assign(
            se_change_inlier=inlier, se_change_tail=tail
        )

    @property
    def tail_interval(self) -> tuple[float, float]:
        """The 95% interval for the robust predictor's change in tail MSE."""
        row = self.summary_frame().loc["robust"]
        margin = stdtrit(self._header["tail_units"] - 1, 0.975) * row["se_change_tail"]
        return float(row["change_tail"] - margin), float(row["change_tail"] + margin)

    @property
    def verdict(self) -> str:
        """What the method does in the tail: "helps", "hurts" or "cannot tell".

        It is "cannot tell" if :attr:`tail_interval` holds zero, or the tail has fewer
        than five independent rows.
        """
        low, high = self.tail_interval
        if self._header["tail_units"] < FEWEST_TAIL_UNITS or not (high < 0 or low > 0):
            return "cannot tell"
        return "helps" if high < 0 else "hurts"

    def summary(self) -> Summary:
        """Report the decomposition and the verdict.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return crossval_summary.of(self, self._header["tail_units"] < FEWEST_TAIL_UNITS)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
