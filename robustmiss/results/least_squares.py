"""The results of ``fit()``: estimates with analytic inference."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core import folds
from robustmiss.core.calibration import Calibration
from robustmiss.core.influence import Influence
from robustmiss.core.predictor import PREDICTORS, Predictor
from robustmiss.core.rows import Array, blocks
from robustmiss.core.sandwich import Sandwich, wald
from robustmiss.report import fit_summary
from robustmiss.results import hypotheses
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.estimates import Estimates, restore_predictor
from robustmiss.results.frames import warn_if_empty
from robustmiss.results.prediction import PredictionResults

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import ContrastResults

    from robustmiss.model import RobustMiss

_FOLDS = 10
_ROBUST = PREDICTORS.index("robust")


class RobustMissResults(Estimates, kind="fit"):
    """The results of :meth:`RobustMiss.fit`.

    Standard errors come from the stacked estimating equations of the whole fit, so
    those of the gate allow for the estimated centring, tail region and imputation.
    """

    def __init__(
        self, model: RobustMiss, predictor: Predictor, sandwich: Sandwich
    ) -> None:
        super().__init__(model, predictor)
        self._sandwich = sandwich

    @property
    def cov_type(self) -> str:
        """The kind of sandwich covariance."""
        return self._sandwich.kind

    @cached_property
    def _inference(self) -> dict[str, Any]:
        influence = Influence(self._estimator("Analytic inference"), self._predictor)
        cov, jacobian = (
            self._sandwich.covariance(influence),
            influence.params_jacobian(),
        )
        test = influence.test_columns
        statistic, df = wald(influence.violation, cov[test, test])
        facts = self.model._facts
        if facts.z_in_x or not self._in_sample.sums[0, 0].any():
            statistic, df = np.nan, facts.q
        params_cov, groups = jacobian @ cov @ jacobian.T, self._sandwich.groups
        return {
            "cov": (params_cov + params_cov.T) / 2,
            "equality": [statistic, df],
            "clusters": None if groups is None else int(groups.max()) + 1,
        }

    def _covariance(self) -> Array:
        return self._inference["cov"]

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
            r_matrix, self.params, self._covariance(), self.df_resid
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
            r_matrix, self.params, self._covariance()
        )
        df_resid = (self._inference["clusters"] or self.df_resid + 1) - 1
        return hypotheses.joint_test(statistic, df, df_resid if use_f else None, scalar)

    def equality_test(self) -> ContrastResults:
        """Test w_o = w_c: that z is uncorrelated with the optimistic errors.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-squared test with q degrees of freedom. It keeps its level when x
            says little about z.
        """
        return hypotheses.joint_test(*self._inference["equality"])

    @cached_property
    def _out_of_fold(self) -> folds.HeldOut:
        estimator = self._estimator("get_prediction()")
        n, groups = len(estimator.sample), self._sandwich.groups
        tail = self._predictor.in_tail(estimator.sample.z)[0]
        rng = np.random.default_rng(0)
        if groups is not None:
            splits = folds.grouped(groups, tail, _FOLDS, rng)
        elif self.cov_type == "HAC":
            splits = folds.consecutive(n, _FOLDS)
        else:
            splits = folds.stratified(tail, _FOLDS, rng)
        return folds.hold_out(estimator, splits)

    @cached_property
    def _calibration(self) -> Calibration:
        held = self._out_of_fold
        return Calibration.of(held.errors[_ROBUST], held.tail_prob)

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
        influence = Influence(
            self._estimator("get_prediction()"), self._predictor, True
        )
        rows = self._rows(exog, "x", "get_prediction()")
        x, cov = rows.sample.x, self._sandwich.covariance(influence)
        variance = np.empty(len(x))
        for span in blocks(len(x), influence.width):
            jacobian = influence.prediction_jacobian(x[span])
            variance[span] = ((jacobian @ cov) * jacobian).sum(axis=1)
        return PredictionResults(
            rows.index,
            rows.spread(self._predictor.predict(x, "robust")[0]),
            rows.spread(np.sqrt(np.maximum(variance, 0))),
            rows.spread(self._predictor.predict(x, "tail_prob")[0]),
            vars(self._calibration),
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
        errors, tail, tail_prob = held.errors[_ROBUST], held.tail, held.tail_prob
        if data is not None:
            sample = self.model._read(data, "yxz").sample
            all_errors, (tail,) = self._predictor.errors(sample)
            errors = all_errors[_ROBUST, 0]
            tail_prob = self._predictor.predict(sample.x, "tail_prob")[0]
        low, high = self._calibration.offsets(tail_prob, alpha).T
        rows = pd.DataFrame(
            {"coverage": (low <= errors) & (errors <= high), "mean_width": high - low}
        )
        parts = {"overall": rows, "inlier": rows[~tail], "tail": rows[tail]}
        warn_if_empty([(~tail).sum(), tail.sum()], "coverage")
        table = pd.DataFrame({name: part.mean() for name, part in parts.items()}).T
        return table.assign(n=[len(part) for part in parts.values()])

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
        bounds = self.conf_int(alpha)
        return self._tidy().assign(
            std_err=self.bse,
            z=self.tvalues,
            pvalue=self.pvalues,
            ci_lower=bounds[0],
            ci_upper=bounds[1],
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        bootstrap: BootstrapResults | None = None,
        method: str | None = None,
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
        return fit_summary.of_least_squares(
            self, options.level(alpha), bootstrap, method
        )

    def _like(self, model: RobustMiss, predictor: Predictor) -> RobustMissResults:
        return RobustMissResults(model, predictor, Sandwich())

    def _state(self, remove_data: bool) -> dict[str, Any]:
        sandwich = {**vars(self._sandwich), **({"groups": None} if remove_data else {})}
        return {
            **super()._state(remove_data),
            "sandwich": sandwich,
            "inference": self._inference,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> RobustMissResults:
        results = cls(
            state["model"], restore_predictor(state), Sandwich(**state["sandwich"])
        )
        results._restore(state)
        results._inference = state["inference"]
        return results
