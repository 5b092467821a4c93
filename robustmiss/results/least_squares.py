"""The results of ``fit()`` by least squares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from robustmiss import diagnostics
from robustmiss.procedures.plain import hypotheses
from robustmiss.procedures.plain.least_squares import LeastSquaresFit
from robustmiss.report.fit_summary import least_squares_page
from robustmiss.results.gated import GatedResults
from robustmiss.results.plain import PlainResults

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class RobustMissResults(GatedResults, PlainResults):
    """The results of :meth:`RobustMiss.fit`.

    Standard errors come from the stacked estimating equations of the whole fit, so
    those of the gate allow for the estimated centring, tail region and imputation.
    """

    record: LeastSquaresFit
    _page = staticmethod(least_squares_page)

    @property
    def rsquared_adj(self) -> float:
        """:attr:`rsquared`, adjusted for the degrees of freedom."""
        if self.df_resid <= 0:
            return float("nan")
        total = self.df_resid + self.df_model
        return 1 - (1 - self.rsquared) * total / self.df_resid

    @property
    def fixed_effects(self) -> pd.DataFrame | None:
        """Each absorbed group's intercept, in the columns ``w_o`` and ``w_c``.

        A prediction is the group's effect plus the slopes times x. The effects have no
        standard errors. It is None if the model has no ``absorb=``.
        """
        absorbed, linear = self._problem.design.absorbed, self._predictor.linear
        if absorbed is None:
            return None
        weights = {"w_o": linear.w_o[0], "w_c": linear.w_c[0]}
        effects = {name: absorbed.effects(coef) for name, coef in weights.items()}
        return pd.DataFrame(effects, absorbed.labels)

    def _fieller_bounds(self, alpha: float) -> pd.DataFrame:
        """Return the usual intervals, with Fieller's in place of those of w_c."""
        bounds = self._coefficients(alpha)[["ci_lower", "ci_upper"]].copy()
        d = len(self.w_c)
        bounds.iloc[d : 2 * d] = self.record.fieller_bounds(alpha)
        return bounds

    def equality_test(self) -> ContrastResults:
        """Test w_o = w_c: that z is uncorrelated with the optimistic errors.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test with q degrees of freedom, or an F test with ``use_t``.
            It keeps its level when x says little about z.
        """
        statistic, df, findings = self.record.equality
        diagnostics.warn_of(findings)
        return hypotheses.joint_test(statistic, df, self.record.t_df)
