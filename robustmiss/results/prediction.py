"""Predictions with intervals."""

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.sample import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.options import Cover
from robustmiss.procedures.prediction_intervals import Predictions
from robustmiss.results.base import Results


class PredictionResults(Results):
    """The results of :meth:`RobustMissResults.get_prediction`.

    The interval for the mean is for the robust predictor's own value at a row, by
    the delta method; that is not E[y | x]. The interval for a new outcome takes
    quantiles of out-of-fold errors, widened with the tail probability where the
    errors grow with it.
    """

    record: Predictions

    @property
    def predicted_mean(self) -> Array:
        """The robust predictions."""
        return self.record.mean.copy()

    @property
    def se_mean(self) -> Array:
        """Their standard errors."""
        return self.record.se.copy()

    def conf_int(
        self, obs: bool = False, alpha: float = 0.05, *, cover: Cover = "overall"
    ) -> Array:
        """Return intervals.

        Parameters
        ----------
        obs : bool, default False
            For a new outcome, in place of the prediction.
        alpha : float, default 0.05
            One less the confidence level.
        cover : {"overall", "tail"}, default "overall"
            With ``obs``, as for :meth:`summary_frame`.

        Returns
        -------
        ndarray of shape (n, 2)
        """
        alpha = options.level(alpha)
        cover = options.choice("cover", cover, Cover)
        if obs:
            return self.record.outcome_bounds(alpha, cover)
        if cover == "tail":
            raise ArgumentError("cover='tail' is for a new outcome. Pass obs=True too.")
        return self.record.mean_bounds(alpha)

    def summary_frame(
        self, alpha: float = 0.05, *, cover: Cover = "overall"
    ) -> pd.DataFrame:
        """Return the predictions and both kinds of interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        cover : {"overall", "tail"}, default "overall"
            Where the interval for a new outcome holds its level. "overall" is over all
            rows, and falls short in the tail. "tail" is among tail rows and among
            inliers, each on its own; it is wider, and needs no z.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``, on the input's index.

        Warns
        -----
        InferenceWarning
            If the rows, or for "tail" the tail rows, are too few for the level.
        """
        values = [
            self.record.mean,
            self.record.se,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha, cover=cover),
        ]
        bounds = [
            f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")
        ]
        return pd.DataFrame(
            np.column_stack(values), self.record.index, ["mean", "mean_se", *bounds]
        )

    def __repr__(self) -> str:
        rows = len(self.record.mean)
        return f"<PredictionResults for {rows} rows: see summary_frame()>"
