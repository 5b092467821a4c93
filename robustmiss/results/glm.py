"""The results of ``fit()`` for a binary, count or positive outcome."""

from typing import Any, NoReturn

import pandas as pd

from robustmiss import diagnostics
from robustmiss.exceptions import NoCoefficientsError
from robustmiss.procedures.covariance import LeastSquaresFit
from robustmiss.procedures.glm_fit import GlmFit
from robustmiss.report import frames
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.stacked import explaining

_OF_THE_GATE = {"w_c", "gate_params", "adaptive_params", "excess_mse", "equality_test"}


class GLMResults(RobustMissResults):
    """The results of :meth:`RobustMiss.fit` with ``family=``.

    The optimistic predictor is the GLM of y on x, with coefficients ``w_o``. The robust
    one is that GLM with extra weight on tail rows, with coefficients ``w_t``.
    ``params`` stacks both. Standard errors hold that weight and the tail region fixed.

    The rest is as in :class:`RobustMissResults`, with the deviance in place of the MSE.
    What belongs to w_c and the gate raises a ``NoCoefficientsError``.
    """

    record: GlmFit

    def __getattribute__(self, name: str) -> Any:
        if name in _OF_THE_GATE:
            raise NoCoefficientsError(diagnostics.no_gate(name, self._predictor.loss))
        return super().__getattribute__(name)

    @property
    def w_t(self) -> pd.Series:
        """The coefficients of the tail-weighted GLM."""
        return self._weights("w_t")

    @property
    def tail_weight(self) -> float:
        """Lambda: in ``w_t``, a tail row counts 1 + lambda times."""
        return self._problem.settings.tail_weight

    @property
    def max_inlier_increase(self) -> float:
        """The budget: the fraction by which the inlier deviance was allowed to rise."""
        return self.record.weighting.budget

    @property
    def mean_shift(self) -> float:
        """The mean of the robust less the optimistic prediction, in training."""
        _, optimistic, robust = self.record.weighting.means
        return float(robust - optimistic)

    @property
    def rsquared(self) -> NoReturn:
        """Not defined for a GLM."""
        raise NoCoefficientsError(
            "A GLM has no R-squared. mse_decomposition() has its deviance, and for a "
            "binary outcome calibration() has the Brier score and the AUC."
        )

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the odds, rate or mean ratios: the exponentials of :attr:`params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            Indexed as :attr:`params`. Columns ``ratio``, ``ci_lower`` and ``ci_upper``.
        """
        table = frames.ratios_table(self._tested(alpha)).drop(columns=["part", "term"])
        return explaining(table.rename(columns={"coef": "ratio"}))

    def tail_frame(self, data: Any = None) -> pd.DataFrame:
        """Return how extreme each row's z is.

        Parameters
        ----------
        data : table or tuple, optional
            Rows with x and z; by default the training rows.

        Returns
        -------
        DataFrame
            ``distance``, the Mahalanobis distance of z, and ``tail``, its label.
        """
        return super().tail_frame(data)[["distance", "tail"]]


def plain_results(model: Any, record: LeastSquaresFit) -> RobustMissResults:
    """Wrap the record of ``fit()`` in the class of its family."""
    if isinstance(record, GlmFit):
        return GLMResults(model, record)
    return RobustMissResults(model, record)
