"""The results of ``fit_tuned()``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from robustmiss import options
from robustmiss.core.sample import Array
from robustmiss.core.tuning.blends import LinearBlend
from robustmiss.exceptions import ArgumentError, DataRemovedError
from robustmiss.options import SchemeName, Seed, TunedWhich, Which
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.scheme_choice import BootstrapOptions
from robustmiss.procedures.tuned.inference import TunedIntervals, bootstrap_held_out
from robustmiss.procedures.tuned.tuning import GainSources, TunedFit
from robustmiss.report import frames
from robustmiss.report.rendering import render
from robustmiss.report.selection import shown_of
from robustmiss.report.tuned_summary import tuned_page
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.glm import GLMResults, plain_results
from robustmiss.results.intervals import IntervalResults
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.wording import changes

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class TunedResults(IntervalResults):
    """The results of :meth:`RobustMiss.fit_tuned`."""

    record: TunedFit
    _predictors = TunedWhich

    def __init__(self, model: Any, record: TunedFit) -> None:
        super().__init__(model.with_params_of_x() if record.linear else model, record)
        self._paper = plain_results(model, record.paper)
        self._validation = CrossValidationResults(record.validation)
        self._intervals = TunedIntervals(record)

    @property
    def paper(self) -> RobustMissResults | GLMResults:
        """The results of ``fit()``, whose optimistic predictor this one corrects."""
        return self._paper

    @property
    def cross_validation(self) -> CrossValidationResults:
        """The paper's predictors on the same folds."""
        return self._validation

    @property
    def max_inlier_increase(self) -> float:
        """The budget: the fraction by which the inlier MSE was allowed to rise."""
        return self.record.frontier.budget

    @property
    def shrunk(self) -> bool:
        """Whether the tail gain is doubtful, or the correction was scaled well down."""
        return self.record.frontier.shrunk

    @property
    def shares(self) -> pd.Series:
        """The share of the optimistic predictor, and of each learner, in the blend."""
        return frames.shares_table(self.record)

    @property
    def frontier(self) -> pd.DataFrame:
        """What each budget would give, estimated out of fold.

        Columns ``budget``, ``change_inlier``, ``change_tail``, ``se_change_inlier``,
        ``se_change_tail``, and ``chosen`` for this fit's row.
        """
        return frames.frontier_table(self.record.frontier)

    @property
    def linear(self) -> bool:
        """Whether the predictor is linear in x, and so has :attr:`params`."""
        return self.record.linear

    @property
    def boosted(self) -> bool:
        """Whether boosted trees earned a place as the predictor's first stage."""
        return self.record.boosted

    def _gain_sources(self) -> GainSources:
        """Return where the gain comes from, unless the saved file is too old."""
        if self.record.gain_sources is None:
            raise DataRemovedError(
                "Files of format version 1 do not hold this. Run fit_tuned() again."
            )
        return self.record.gain_sources

    @property
    def mean_shift(self) -> float:
        """The mean of the tuned less the optimistic prediction, out of fold."""
        return self._gain_sources().mean_shift

    def gain_sources(self) -> pd.DataFrame:
        """Say where the estimated changes in MSE come from.

        Returns
        -------
        DataFrame
            Columns ``change_inlier`` and ``change_tail``. The rows ``flexibility``,
            the same blend with no extra tail weight, and ``tail_weighting`` add up to
            ``total``. The row ``mean_shift`` is what a constant shift alone would do.
        """
        return frames.sources_table(self.record.frontier, self._gain_sources())

    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        return frames.tuned_params_table(self.record, alpha)

    def _covariance(self) -> Array:
        assert isinstance(self.record.blend, LinearBlend)
        return self.record.blend.cov

    @property
    def params(self) -> pd.Series:
        """With ``linear=True``, the coefficients of x.

        Their errors come from a bootstrap that holds lambda and the shares fixed.
        """
        return self._coefficients()["coef"].rename(None)

    def predict(
        self,
        exog: Any = None,
        which: TunedWhich = "tuned",
        *,
        original_scale: bool = False,
        offset: Any = None,
        exposure: Any = None,
        lazy: bool = False,
    ) -> pd.Series:
        """Predict the outcome from x alone.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`RobustMissResults.predict`.
        which : str, default "tuned"
            Or any that :meth:`RobustMissResults.predict` takes. With "available", a
            row without z gets the tuned predictor. For an outcome of 0 or 1, a flexible
            fit keeps "tuned" and "available" within [0, 1]. The paper's predictors
            warn if they leave that range.
        original_scale, offset, exposure, lazy
            As for :meth:`RobustMissResults.predict`.

        Returns
        -------
        Series
            One value per input row, on the input's index; NaN where x is incomplete.
        """
        return super().predict(
            exog,
            cast(Which, which),
            original_scale=original_scale,
            offset=offset,
            exposure=exposure,
            lazy=lazy,
        )

    def bootstrap(
        self,
        reps: int = 1999,
        *,
        data: Any = None,
        scheme: SchemeName | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        block_length: float | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> BootstrapResults:
        """Resample held-out rows, for intervals of the MSEs and their changes.

        The predictors, their tuning and the tail region are held fixed. So the
        intervals say how this very fit does on new rows.

        Parameters
        ----------
        reps : int, default 1999
            The number of replicates.
        data : table or tuple
            Rows that the fit has not seen, as for :meth:`mse_decomposition`.
        scheme, rng, n_jobs, progress, groups, block_length
            As for :meth:`RobustMissResults.bootstrap`, but of the rows of ``data``.
        offset, exposure : float, str or array_like, optional
            Those of the rows in ``data``, as for :meth:`predict`.

        Returns
        -------
        BootstrapResults
            With statistics such as ``tuned.change_tail``.
        """
        workers = Workers(n_jobs, progress)
        data = with_offsets(data, offset, exposure)
        given = BootstrapOptions(reps, scheme, rng, workers, groups, block_length, data)
        return BootstrapResults(bootstrap_held_out(self.record, given))

    def summary_frame(self) -> pd.DataFrame:
        """Return each predictor's estimated performance out of fold.

        Returns
        -------
        DataFrame
            :meth:`CrossValidationResults.summary_frame`, with the row ``tuned`` added.
        """
        return frames.validation_table(self.record.measured)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Report what was chosen, and what it is estimated to do on new rows.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the tail's change, and of a linear fit's
            coefficients.
        title, digits
            As for :meth:`RobustMissResults.summary`.
        keep, drop, labels
            As there, for the coefficients of a fit with ``linear=True``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        if not self.linear and any(v is not None for v in (keep, drop, labels)):
            raise ArgumentError(
                "keep, drop and labels select coefficients, and a flexible tuned "
                "predictor has none. Leave them out, or use fit_tuned(linear=True)."
            )
        shown = shown_of(self._problem, keep, drop, labels)
        page = tuned_page(
            self.record, options.level(alpha), options.digits(digits), shown
        )
        return render(page, title)

    def __repr__(self) -> str:
        frontier = self.record.frontier
        effect = changes(
            frontier.change[frontier.chosen], self._problem.settings.loss.label
        )
        title = self._problem.title
        return f"<TunedResults {title!r}: n={self.nobs}, out of fold {effect}>"
