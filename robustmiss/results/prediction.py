"""Predictions with intervals."""

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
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

    With a family, the first is symmetric on the scale of the link, and the second
    scales with the family's standard deviation. A binary outcome has only the first.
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
        self,
        alpha: float = 0.05,
        *,
        cover: Cover = "overall",
        original_scale: bool = False,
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
        original_scale : bool, default False
            Where the outcome is ``log(y)`` or ``log1p(y)``: give all in y's own units.
            The mean is smeared as in ``predict``, with that factor held fixed.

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
        record = self.record
        frame = pd.DataFrame({"mean": record.mean, "mean_se": record.se}, record.index)
        frame[["mean_ci_lower", "mean_ci_upper"]] = self.conf_int(False, alpha)
        if record.bands is not None or cover != "overall":
            bounds = self.conf_int(True, alpha, cover=cover)
            frame[["obs_ci_lower", "obs_ci_upper"]] = bounds
        if not options.flag("original_scale", original_scale):
            return frame
        if record.logarithm is None:
            raise ArgumentError(diagnostics.NOT_A_LOGARITHM)
        shift, smearing = record.logarithm
        # Quantiles pass through the exponential as they are, but a mean does not.
        frame[["mean", "mean_ci_lower", "mean_ci_upper"]] += smearing
        error = record.se * np.exp(record.mean + smearing)
        return (np.exp(frame) - shift).assign(mean_se=error)

    def __repr__(self) -> str:
        rows = len(self.record.mean)
        return f"<PredictionResults for {rows} rows: see summary_frame()>"
