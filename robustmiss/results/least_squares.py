"""The results of ``fit()``: estimates with analytic inference."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import options
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.sample import Array
from robustmiss.options import Cover, CovType, IntervalMethod
from robustmiss.procedures import hypotheses, prediction_intervals
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.covariance import LeastSquaresFit
from robustmiss.procedures.fitting import Solution
from robustmiss.procedures.new_rows import read_rows, read_scored
from robustmiss.report import frames
from robustmiss.report.fit_summary import least_squares_page
from robustmiss.report.rendering import render
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.gated import GatedResults, own_replicates
from robustmiss.results.prediction import PredictionResults

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults


class RobustMissResults(GatedResults):
    """The results of :meth:`RobustMiss.fit`.

    Standard errors come from the stacked estimating equations of the whole fit, so
    those of the gate allow for the estimated centring, tail region and imputation.
    """

    record: LeastSquaresFit

    def covariance(self, whole: bool = True) -> Array:
        """Return the sandwich covariance, without labels."""
        return self.record.cov if whole else self.record.inference.cov

    def for_replicate(self, solution: Solution) -> RobustMissResults:
        """Return a replicate's results, with HC1 errors."""
        model = self.model.from_problem(solution.problem)
        return RobustMissResults(model, LeastSquaresFit(solution, Sandwich()))

    @property
    def cov_type(self) -> CovType:
        """The kind of sandwich covariance."""
        return self.record.sandwich.kind

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution, and not the normal."""
        return self.record.sandwich.use_t

    @property
    def df_resid_inference(self) -> int:
        """The degrees of freedom of t and F tests; with clusters, their count - 1."""
        return self.record.df_inference

    @property
    def rsquared_adj(self) -> float:
        """:attr:`rsquared`, adjusted for the degrees of freedom."""
        if self.df_resid <= 0:
            return float("nan")
        total = self.df_resid + self.df_model
        return 1 - (1 - self.rsquared) * total / self.df_resid

    @property
    def oracle_bse(self) -> pd.Series:
        """The standard errors of z's coefficients in :attr:`oracle_params`."""
        names = self.model.exog_missing_names
        return pd.Series(self.record.oracle_errors, names, copy=True)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about :attr:`params` one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Such as ``"w_o.x1 = w_c.x1, kappa = 0"``; or R, or (R, q), for
            ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return hypotheses.t_test(r_matrix, self.record)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about :attr:`params` jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for :meth:`t_test`. For all of ``w_o = w_c`` use :meth:`equality_test`.
        use_f : bool, optional
            Refer the statistic to the F distribution, in place of the chi-squared. By
            default it follows :attr:`use_t`.
        scalar : bool, default True
            Whether the statistic is a float, or a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        statistic, df = hypotheses.wald_statistic(r_matrix, self.record)
        use_f = self.use_t if use_f is None else use_f
        df_resid = self.df_resid_inference if use_f else None
        return hypotheses.joint_test(statistic, df, df_resid, scalar)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses about :attr:`params` jointly, by the F distribution.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for :meth:`t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def equality_test(self) -> ContrastResults:
        """Test w_o = w_c: that z is uncorrelated with the optimistic errors.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test with q degrees of freedom, or an F test with ``use_t``.
            It keeps its level when x says little about z.
        """
        inference = self.record.inference
        return hypotheses.joint_test(
            inference.equality_statistic, inference.equality_df, self.record.t_df
        )

    @cached_property
    def _out_of_fold(self) -> prediction_intervals.PredictionErrors:
        return prediction_intervals.errors_out_of_fold(self.record)

    @cached_property
    def _bands(self) -> prediction_intervals.Bands:
        return self._out_of_fold.calibrate()

    def get_prediction(self, exog: Any = None) -> PredictionResults:
        """Predict with intervals, for the robust prediction and for a new outcome.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        PredictionResults
        """
        bands = self._bands
        rows = read_rows(self.record.solution.problem, exog, "x", "get_prediction()")
        return PredictionResults(
            prediction_intervals.predict_with_intervals(self.record, rows, bands)
        )

    def interval_coverage(
        self, data: Any = None, alpha: float = 0.05, *, cover: Cover = "overall"
    ) -> pd.DataFrame:
        """Measure how often the intervals for a new outcome contain it.

        Parameters
        ----------
        data : table or tuple, optional
            Held-out rows, as for :meth:`mse_decomposition`. By default the training
            rows out of fold: they set the coverage that ``cover`` aims at, so only the
            rest is news.
        alpha : float, default 0.05
            One less the nominal coverage.
        cover : {"overall", "tail"}, default "overall"
            As for :meth:`PredictionResults.summary_frame`.

        Returns
        -------
        DataFrame
            Rows ``overall``, ``inlier`` and ``tail``; columns ``coverage``,
            ``mean_width`` and ``n``.
        """
        alpha = options.level(alpha)
        cover = options.choice("cover", cover, Cover)
        held = self._out_of_fold
        if data is not None:
            sample = read_scored(
                self.record.solution.problem, data, "interval_coverage()"
            ).sample
            predicted = self.record.solution.predictor.predict(sample.x, "robust")[0]
            held = prediction_intervals.errors_on(
                self.record.solution, sample, predicted
            )
        return frames.coverage_table(
            prediction_intervals.coverage(
                self.record.solution.problem.header(), held, self._bands, alpha, cover
            )
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return :attr:`params` and their inference as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            Indexed as :attr:`params`. Columns ``part`` ("w_o", "w_c" or "gate"),
            ``term``, ``coef``, ``std_err``, ``z`` (``t`` with ``use_t``), ``pvalue``,
            ``ci_lower`` and ``ci_upper``.
        """
        return self.tested_table(alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        bootstrap: BootstrapResults | None = None,
        method: IntervalMethod | None = None,
        title: str | None = None,
        digits: int | None = None,
    ) -> Summary:
        """Report the fit, with notes on what should temper trust in it.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        bootstrap : BootstrapResults, optional
            A bootstrap of these results, whose errors and intervals replace the
            analytic ones.
        method : str, optional
            Its kind of interval; see :meth:`BootstrapResults.conf_int`.
        title : str, optional
            In place of the first heading.
        digits : int, optional
            The decimals of estimates, errors, intervals and MSEs. By default they suit
            the numbers' sizes. Tests and percentages keep their own.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_csv()`` or
            ``as_latex(caption=None, label=None)``.
        """
        page = least_squares_page(
            self.record,
            options.level(alpha),
            own_replicates(self, bootstrap, method),
            interval_method(method),
            options.digits(digits),
        )
        return render(page, title)
