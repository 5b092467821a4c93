"""Predictions with intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from robustmiss import options
from robustmiss.core.calibration import Calibration
from robustmiss.core.rows import Array
from robustmiss.exceptions import InferenceWarning, warn
from robustmiss.results.base import Results


@dataclass(frozen=True, eq=False, repr=False)
class PredictionResults(Results, kind="prediction"):
    """The results of :meth:`RobustMissResults.get_prediction`.

    The interval for the mean is for the robust predictor's own value at a row, by
    the delta method; that is not E[y | x]. The interval for a new outcome takes
    quantiles of out-of-fold errors, widened with the tail probability where the
    errors grow with it.
    """

    _index: pd.Index
    _mean: Array
    _se: Array
    _tail_prob: Array
    _calibration: dict[str, Any]

    @property
    def predicted_mean(self) -> Array:
        """The robust predictions."""
        return self._mean.copy()

    @property
    def se_mean(self) -> Array:
        """Their standard errors."""
        return self._se.copy()

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals.

        Parameters
        ----------
        obs : bool, default False
            For a new outcome, in place of the prediction.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        ndarray of shape (n, 2)
        """
        alpha = options.level(alpha)
        if not obs:
            return self._mean[:, None] + np.outer(self._se, [1, -1]) * ndtri(alpha / 2)
        calibration = Calibration(**self._calibration)
        if calibration.rank(alpha) == 0:
            warn(
                f"{len(calibration.scores)} training rows are too few for "
                f"alpha={alpha:g}: the interval for a new outcome spans their errors, "
                "and covers less. Use a larger alpha.",
                InferenceWarning,
            )
        return self._mean[:, None] + calibration.offsets(self._tail_prob, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and both kinds of interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            Columns ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``, on the input's index.
        """
        values = [
            self._mean,
            self._se,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        bounds = [
            f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")
        ]
        return pd.DataFrame(
            np.column_stack(values), self._index, ["mean", "mean_se", *bounds]
        )

    def __repr__(self) -> str:
        return f"<PredictionResults for {len(self._mean)} rows: see summary_frame()>"
