"""The results of ``fit()``: estimates with analytic inference."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import options
from robustmiss.core.calibration import Calibration
from robustmiss.core.rows import Array
from robustmiss.core.sandwich import Sandwich
from robustmiss.options import CovType, IntervalMethod
from robustmiss.procedures import hypotheses, prediction
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.covariance import LeastSquaresFit
from robustmiss.procedures.fitting import Solution
from robustmiss.procedures.reading import read_rows, read_scored
from robustmiss.report import tables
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

    def covariance(self) -> Array:
        """Return the sandwich covariance, without labels."""
        return self.record.inference.cov

    def for_replicate(self, solution: Solution) -> RobustMissResults:
        """Return a replicate's results, with HC1 errors."""
        model = self.model.from_problem(solution.problem)
        return RobustMissResults(model, LeastSquaresFit(solution, Sandwich()))

    @property
    def cov_type(self) -> CovType:
        """The kind of sandwich covariance."""
        return self.record.sandwich.kind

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
        return hypotheses.t_test(
            r_matrix, self.params, self.covariance(), self.df_resid
        )

    def wald_test(
        self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about :attr:`params` jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for :meth:`t_test`. For all of ``w_o = w_c`` use :meth:`equality_test`.
        use_f : bool, default False
            Refer the statistic to the F distribution, in place of the chi-squared.
        scalar : bool, default True
            Whether the statistic is a float, or a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        statistic, df = hypotheses.wald_statistic(
            r_matrix, self.params, self.covariance()
        )
        clusters = self.record.inference.clusters
        df_resid = self.df_resid if clusters is None else clusters - 1
        return hypotheses.joint_test(statistic, df, df_resid if use_f else None, scalar)

    def equality_test(self) -> ContrastResults:
        """Test w_o = w_c: that z is uncorrelated with the optimistic errors.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test with q degrees of freedom. It keeps its level when x
            says little about z.
        """
        inference = self.record.inference
        return hypotheses.joint_test(
            inference.equality_statistic, inference.equality_df
        )

    @cached_property
    def _out_of_fold(self) -> prediction.PredictionErrors:
        return prediction.errors_out_of_fold(self.record)

    @cached_property
    def _calibration(self) -> Calibration:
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
        calibration = self._calibration
        rows = read_rows(self.record.solution.problem, exog, "x", "get_prediction()")
        return PredictionResults(
            prediction.predict_with_intervals(self.record, rows, calibration)
        )

    def interval_coverage(self, data: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Measure how often the intervals for a new outcome contain it.

        Parameters
        ----------
        data : table or tuple, optional
            Held-out rows, as for :meth:`mse_decomposition`. By default the training
            rows out of fold: they set the overall coverage, so only its split into
            inliers and tail is news.
        alpha : float, default 0.05
            One less the nominal coverage.

        Returns
        -------
        DataFrame
            Rows ``overall``, ``inlier`` and ``tail``; columns ``coverage``,
            ``mean_width`` and ``n``.
        """
        alpha = options.level(alpha)
        held = self._out_of_fold
        if data is not None:
            sample = read_scored(
                self.record.solution.problem, data, "interval_coverage()"
            ).sample
            predicted = self.record.solution.predictor.predict(sample.x, "robust")[0]
            held = prediction.errors_on(self.record.solution, sample, predicted)
        return tables.coverage_table(
            prediction.coverage(
                self.record.solution.problem.header(), held, self._calibration, alpha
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
            ``term``, ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower`` and
            ``ci_upper``.
        """
        solution = self.record.solution
        return tables.inference_table(solution, self.covariance(), options.level(alpha))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        bootstrap: BootstrapResults | None = None,
        method: IntervalMethod | None = None,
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

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        page = least_squares_page(
            self.record,
            options.level(alpha),
            own_replicates(self, bootstrap, method),
            interval_method(method),
        )
        return render(page)
