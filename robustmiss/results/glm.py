"""The results of ``fit()`` for a binary, count or positive outcome."""

from typing import Any

import pandas as pd

from robustmiss import diagnostics
from robustmiss.exceptions import NoCoefficientsError
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.glm import GlmFit
from robustmiss.report import frames
from robustmiss.report.glm_summary import glm_page
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.plain import PlainResults


class GLMResults(PlainResults):
    """The results of :meth:`RobustMiss.fit` with ``family=``.

    The optimistic predictor is the GLM of y on x, with coefficients ``w_o``. The robust
    one is that GLM with extra weight on tail rows, with coefficients ``w_t``.
    ``params`` stacks both. Standard errors hold that weight and the tail region fixed.

    The rest is as in :class:`RobustMissResults`, with the deviance in place of the MSE.
    There is no w_c and no gate, and asking for them raises a ``NoCoefficientsError``.
    """

    record: GlmFit
    _page = staticmethod(glm_page)

    def __getattr__(self, name: str) -> Any:
        """Explain why a member of the results of least squares is absent here."""
        if name in ("rsquared", "rsquared_adj"):
            raise NoCoefficientsError(
                "A GLM has no R-squared. mse_decomposition() has its deviance, and for "
                "a binary outcome calibration() has the Brier score and the AUC."
            )
        if hasattr(RobustMissResults, name) and not hasattr(GLMResults, name):
            raise NoCoefficientsError(diagnostics.no_gate(name, self._predictor.loss))
        return object.__getattribute__(self, name)  # which raises the usual error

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
        return self.record.budget

    @property
    def mean_shift(self) -> float:
        """The mean of the robust less the optimistic prediction, in training."""
        _, optimistic, robust = self.record.weighting.means
        return float(robust - optimistic)

    @property
    def deviance(self) -> float:
        """The optimistic GLM's deviance. Sampling weights are scaled to a mean of 1."""
        return self.record.solution.goodness["deviance"]

    @property
    def llf(self) -> float:
        """The optimistic GLM's log-likelihood.

        With sampling weights it is a pseudo-likelihood, as statsmodels' with
        ``var_weights`` of mean 1.
        """
        return self.record.solution.goodness["llf"]

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the rank of x, less twice :attr:`llf`."""
        return 2 * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def scale(self) -> float:
        """Pearson's chi-squared over ``df_resid`` for the gamma family, and else 1."""
        return self.record.solution.goodness["scale"]

    @property
    def resid_pearson(self) -> pd.Series:
        """The optimistic GLM's errors, each over the root of the family's variance."""
        return self.record.solution.pearson_residuals("resid_pearson")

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
        return table.rename(columns={"coef": "ratio"})


# Programs may test the result of any fit() with isinstance(res, RobustMissResults).
RobustMissResults.register(GLMResults)


def plain_results(model: Any, record: PlainFit) -> Any:
    """Wrap the record of ``fit()`` in the class of its family."""
    if isinstance(record, GlmFit):
        return GLMResults(model, record)
    return RobustMissResults(model, record)
