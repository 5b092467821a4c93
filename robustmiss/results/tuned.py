"""The results of ``fit_tuned()``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.options import TunedWhich
from robustmiss.procedures.predicting import predict
from robustmiss.procedures.reading import read_scored
from robustmiss.procedures.tuning import TunedFit
from robustmiss.report import tables
from robustmiss.report.rendering import render
from robustmiss.report.tuned_summary import tuned_page
from robustmiss.results.base import Results
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.wording import percent

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class TunedResults(Results):
    """The results of :meth:`RobustMiss.fit_tuned`."""

    record: TunedFit

    def __init__(self, model: Any, record: TunedFit) -> None:
        self.record = record
        self._problem = record.paper.solution.problem
        self._paper = RobustMissResults(model, record.paper)
        self._validation = CrossValidationResults(record.validation)

    @property
    def model(self) -> Any:
        """The :class:`RobustMiss` model that was fitted."""
        return self._paper.model

    @property
    def nobs(self) -> int:
        """The number of training rows in use."""
        return self._paper.nobs

    @property
    def tail_region(self) -> str:
        """The tail in words and z's own units."""
        return self._paper.tail_region

    @property
    def paper(self) -> RobustMissResults:
        """The results of ``fit()``, whose optimistic predictor this one corrects."""
        return self._paper

    @property
    def cross_validation(self) -> CrossValidationResults:
        """The paper's predictors on the same folds."""
        return self._validation

    @property
    def max_inlier_increase(self) -> float:
        """The budget."""
        return self.record.frontier.budget

    @property
    def shrunk(self) -> bool:
        """Whether thin evidence kept the predictor near the optimistic one."""
        return self.record.frontier.shrunk

    @property
    def shares(self) -> pd.Series:
        """The share of the optimistic predictor, and of each family, in the blend."""
        return tables.shares_table(self.record)

    @property
    def frontier(self) -> pd.DataFrame:
        """What each budget would give, estimated out of fold.

        Columns ``budget``, ``change_inlier``, ``change_tail``, ``se_change_inlier``,
        ``se_change_tail``, and ``chosen`` for this fit's row.
        """
        return tables.frontier_table(self.record.frontier)

    @property
    def fittedvalues(self) -> pd.Series:
        """The tuned predictions for the training rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The training outcomes less ``fittedvalues``."""
        return (self.model.endog - self.predict()).rename("resid")

    def predict(
        self,
        exog: Any = None,
        which: TunedWhich = "tuned",
        *,
        original_scale: bool = False,
    ) -> pd.Series:
        """Predict the outcome from x alone.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`RobustMissResults.predict`.
        which : str, default "tuned"
            Or any that :meth:`RobustMissResults.predict` takes. With "available", a
            row without z gets the tuned predictor.
        original_scale : bool, default False
            As for :meth:`RobustMissResults.predict`.

        Returns
        -------
        Series
            One value per input row, on the input's index; NaN where x has a hole.
        """
        which = options.choice("which", which, TunedWhich)
        return predict(
            self.record.paper.solution, exog, which, original_scale, self.record
        )

    def mse_decomposition(self, data: Any = None) -> pd.DataFrame:
        """Measure the tuned predictor beside the paper's.

        Parameters
        ----------
        data : table or tuple, optional
            As for :meth:`RobustMissResults.mse_decomposition`. The default, the
            training rows, flatters the tuned predictor.

        Returns
        -------
        DataFrame
            That method's table, with the row ``tuned`` added.
        """
        if data is None:
            parts = self.record.in_sample
        else:
            parts = self.record.decompose(
                read_scored(self._problem, data, "mse_decomposition()").sample
            )
        diagnostics.warn_if_empty(self._problem.header(), parts.counts[0])
        return tables.decomposition_table(parts)

    def summary_frame(self) -> pd.DataFrame:
        """Return each predictor's estimated performance out of fold.

        Returns
        -------
        DataFrame
            :meth:`CrossValidationResults.summary_frame`, with the row ``tuned`` added.
        """
        return tables.tuned_table(self.record)

    def summary(self) -> Summary:
        """Report what was chosen, and what it is estimated to do on new rows.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return render(tuned_page(self.record))

    def __repr__(self) -> str:
        frontier = self.record.frontier
        inlier, tail = frontier.change[frontier.chosen]
        return (
            f"<TunedResults {self._problem.title!r}: n={self.nobs}, out of fold "
            f"inlier MSE {percent(inlier)}, tail MSE {percent(tail)}>"
        )
