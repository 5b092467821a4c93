"""The results of cross-validation, and their verdict."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from robustmiss import options
from robustmiss.procedures.crossval import CrossValidation, Recommended, Verdict
from robustmiss.report import decision_frames, frames
from robustmiss.report.crossval_summary import validation_page
from robustmiss.report.rendering import render
from robustmiss.results.base import Results

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class CrossValidationResults(Results):
    """The results of :meth:`RobustMiss.cross_validate`. Printing shows the summary.

    Standard errors are by the delta method over held-out rows, or groups, or blocks
    of a time series. A row that is held out several times counts once.
    """

    record: CrossValidation

    @property
    def tail_region(self) -> str | None:
        """The fit's tail in words; None from a file of format version 1."""
        return self.record.header.region

    def mse_decomposition(self) -> pd.DataFrame:
        """Return the decomposition out of fold.

        Returns
        -------
        DataFrame
            As :meth:`RobustMissResults.mse_decomposition`. With repeats, the counts
            are averages.
        """
        return frames.decomposition_table(
            self.record.decomposition, self.record.header.loss
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return the decomposition with the standard errors of its changes.

        Returns
        -------
        DataFrame
            :meth:`mse_decomposition`, ``se_change_inlier`` and ``se_change_tail``.
        """
        return frames.validation_table(self.record)

    def calibration(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """For ``family="binomial"``, return discrimination and calibration out of fold.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the intervals.

        Returns
        -------
        DataFrame
            As :meth:`GLMResults.calibration`.
        """
        record = self.record
        decision_frames.require_risks(record.header.loss)
        assert record.risks is not None
        return decision_frames.calibration_table(
            record.risks, record.precision_of_risks, options.level(alpha)
        )

    @property
    def tail_interval(self) -> tuple[float, float]:
        """The 95% interval for the robust predictor's change in tail MSE.

        Unlike the standard errors, it allows for the skew of squared errors and for
        the noise of refitting.
        """
        return self.record.interval.low, self.record.interval.high

    @property
    def verdict(self) -> Verdict:
        """What the method does in the tail: "helps", "hurts" or "cannot tell".

        It is "cannot tell" if :attr:`tail_interval` holds zero, or the tail has fewer
        than five independent rows. That does not rule out harm. The verdict is on the
        tail alone; the summary weighs the cost on inliers.
        """
        return self.record.verdict

    @property
    def recommended(self) -> Recommended:
        """Which predictor to use, as ``predict`` names it in ``which=``.

        It is "robust" if the verdict is "helps" and the inliers' error is estimated to
        rise by at most 10%, and otherwise "optimistic". The summary's last sentence
        says why, and whether ``fit_tuned`` is worth trying.
        """
        return self.record.recommended

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
    ) -> Summary:
        """Report the decomposition and the verdict.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the change in the tail. The verdict
            always rests on the 95% interval.
        title, digits
            As for :meth:`RobustMissResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return render(
            validation_page(self.record, options.level(alpha), options.digits(digits)),
            title,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
