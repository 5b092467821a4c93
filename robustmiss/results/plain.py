"""What the results of ``fit()`` have in every family: inference and a summary."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.sample import Array
from robustmiss.options import CovType, IntervalMethod
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.plain import hypotheses
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.prediction_intervals import SandwichIntervals
from robustmiss.report import frames
from robustmiss.report.layout import Page
from robustmiss.report.rendering import render
from robustmiss.report.selection import Shown, shown_of
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.intervals import IntervalResults
from robustmiss.results.weights import WeightResults, own_replicates

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults


class PlainResults(WeightResults, IntervalResults):
    """Estimates with standard errors, tests and intervals."""

    record: PlainFit

    def __init__(self, model: Any, record: PlainFit) -> None:
        super().__init__(model, record)
        self._intervals = SandwichIntervals(record)

    @staticmethod
    @abstractmethod
    def _page(
        fit: Any,
        alpha: float,
        replicates: Any,
        method: IntervalMethod,
        digits: int | None,
        shown: Shown,
    ) -> Page:
        """Lay out the summary of this kind of fit."""

    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        fit = self.record
        diagnostics.warn_of(diagnostics.on_missing_errors(fit.inference.missing))
        return frames.inference_table(fit.solution, fit.inference.cov, alpha, fit.t_df)

    @property
    def _weak(self) -> bool:
        return self.record.weak

    @property
    def _sandwich(self) -> Sandwich:
        return self.record.sandwich

    def _covariance(self) -> Array:
        diagnostics.warn_of(
            diagnostics.on_missing_errors(self.record.inference.missing)
        )
        return self.record.cov

    @property
    def cov_type(self) -> CovType:
        """The kind of standard errors."""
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

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return :attr:`params` and their inference as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            Indexed as :attr:`params`. Columns ``part`` (such as "w_o" or "gate"),
            ``term``, ``coef``, ``std_err``, ``z`` (``t`` with ``use_t``), ``pvalue``,
            ``ci_lower`` and ``ci_upper``.
        """
        return self._tested(alpha)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        bootstrap: BootstrapResults | None = None,
        method: IntervalMethod | None = None,
        title: str | None = None,
        digits: int | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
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
        keep, drop : str or list of str, optional
            The coefficients to show, and those to leave out. Give the exact names of
            terms of x or z, such as ``"C(region)"`` or ``"x1:C(g)"``, or of their
            columns. ``drop`` applies after ``keep``, and the gate is always shown. A
            factor that is left out gets one line, such as "region effects: yes (4)".
            A note counts the other hidden columns.
        labels : dict, optional
            The text to print for such names. ``{"C(race)": "Race"}`` gives rows such
            as "Race: Black", in interactions too. A column's own label wins.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_csv()`` or
            ``as_latex(caption=None, label=None)``.
        """
        page = self._page(
            self.record,
            options.level(alpha),
            own_replicates(self, bootstrap, method),
            interval_method(method),
            options.digits(digits),
            shown_of(self._problem, keep, drop, labels),
        )
        return render(page, title)
