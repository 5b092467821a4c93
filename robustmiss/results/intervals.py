"""Prediction intervals, which the results of plain and tuned fits have."""

from typing import Any

import pandas as pd

from robustmiss import options
from robustmiss.options import Cover
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.prediction_intervals import Intervals
from robustmiss.report import frames
from robustmiss.results.fit_base import FitResults
from robustmiss.results.prediction import PredictionResults


class IntervalResults(FitResults):
    """Results that also have prediction intervals, as all but penalised ones do."""

    _intervals: Intervals

    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> PredictionResults:
        """Predict with intervals, for the prediction itself and for a new outcome.

        A tuned fit's standard errors hold lambda and the shares fixed. Unless it is
        linear, they come from 16 refits on halves of the rows, made at the first call.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`predict`.
        offset, exposure : float, str or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        PredictionResults
        """
        return PredictionResults(
            self._intervals.predict(with_offsets(exog, offset, exposure))
        )

    def interval_coverage(
        self,
        data: Any = None,
        alpha: float = 0.05,
        *,
        cover: Cover = "overall",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Measure how often the intervals for a new outcome contain it.

        Parameters
        ----------
        data : table or tuple, optional
            Held-out rows, as for :meth:`mse_decomposition`. By default the training
            rows out of fold. The intervals are calibrated on those, so the coverage
            that ``cover`` aims at holds by construction, and only the others test them.
        alpha : float, default 0.05
            One less the nominal coverage.
        cover : {"overall", "tail"}, default "overall"
            As for :meth:`PredictionResults.summary_frame`.
        offset, exposure : float, str or array_like, optional
            Those of the rows in ``data``, as for :meth:`predict`.

        Returns
        -------
        DataFrame
            Rows ``overall``, ``inlier`` and ``tail``; columns ``coverage``,
            ``mean_width`` and ``n``.
        """
        alpha = options.level(alpha)
        cover = options.choice("cover", cover, Cover)
        data = with_offsets(data, offset, exposure)
        return frames.coverage_table(self._intervals.coverage(data, alpha, cover))
