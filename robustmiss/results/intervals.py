"""Prediction intervals, which the results of plain and tuned fits have."""

from functools import cached_property
from typing import Any

import pandas as pd

from robustmiss import options
from robustmiss.exceptions import ArgumentError
from robustmiss.options import Cover, TunedWhich
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.point_predictions import check_request
from robustmiss.procedures.prediction_intervals import Intervals, SandwichIntervals
from robustmiss.procedures.tuned.tuning import TunedFit
from robustmiss.report import frames
from robustmiss.results.fit_base import FitResults
from robustmiss.results.prediction import PredictionResults
from robustmiss.wording import listing


class IntervalResults(FitResults):
    """Results that also have prediction intervals, as all but penalised ones do."""

    _intervals: Intervals

    @cached_property
    def _other_intervals(self) -> dict[str, Intervals]:
        return {}

    def _around(self, which: str | None) -> Intervals:
        """Return the intervals of the named predictor, by default the fit's own."""
        record = self.record
        which = options.choice("which", which or record.own, self._predictors)
        check_request(self._problem, which, original_scale=False)
        if which not in record.predictors:
            raise ArgumentError(
                f"which={which!r} has no intervals. Choose from "
                f"{listing(record.predictors)}. "
                "For rows with and without z, make one call for each."
            )
        if which == record.own:
            return self._intervals
        plain = record.paper if isinstance(record, TunedFit) else record
        return self._other_intervals.setdefault(which, SandwichIntervals(plain, which))

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: TunedWhich | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """Predict with intervals, for the prediction itself and for a new outcome.

        A tuned fit's standard errors hold lambda and the shares fixed. Unless it is
        linear, they come from 16 refits on halves of the rows, made at the first call.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`predict`.
        which : str, optional
            The predictor, as for :meth:`predict`: by default the robust or the tuned
            one. "available" and "tail_prob" have no intervals.
        offset, exposure : float, str or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        PredictionResults

        Warns
        -----
        InferenceWarning
            If a row's standard error is NaN, as the design cannot measure it.
        """
        return PredictionResults(
            self._around(which).predict(with_offsets(exog, offset, exposure))
        )

    def interval_coverage(
        self,
        data: Any = None,
        alpha: float = 0.05,
        *,
        cover: Cover = "overall",
        which: TunedWhich | None = None,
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
        which : str, optional
            As for :meth:`get_prediction`.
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
        return frames.coverage_table(self._around(which).coverage(data, alpha, cover))
