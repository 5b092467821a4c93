"""The results of a bootstrap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.options import Alternative, IntervalMethod, SchemeName
from robustmiss.procedures.bootstrap import Replicates, interval_method
from robustmiss.report import frames
from robustmiss.report.bootstrap_summary import bootstrap_page
from robustmiss.report.rendering import render
from robustmiss.results.base import Results

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class BootstrapResults(Results):
    """The results of :meth:`RobustMissResults.bootstrap`.

    The statistics are, in order: ``params``; the decomposition, such as
    ``robust.mse_tail`` and ``robust.change_tail``; ``diff.*`` for w_c - w_o;
    ``predict.*``; and the user's own.

    With a family, ``deviance`` takes the place of ``mse``, and w_t that of w_c.

    Every replicate is kept. A statistic that a replicate leaves undefined is NaN
    there, and its error and interval come from the other replicates.
    """

    record: Replicates

    @property
    def tail_region(self) -> str | None:
        """The fit's tail in words; None from a file of format version 1."""
        return self.record.header.region

    @property
    def reps(self) -> int:
        """The number of replicates."""
        return self.record.reps

    @property
    def scheme(self) -> SchemeName:
        """The resampling scheme."""
        return self.record.scheme

    @property
    def block_length(self) -> float | None:
        """The length of the blocks, given or chosen; None for other schemes."""
        return self.record.block_length

    @property
    def params(self) -> pd.Series:
        """Every statistic's value in the original fit."""
        return pd.Series(self.record.estimate, self.record.names, copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate, and a column for each statistic."""
        return pd.DataFrame(self.record.values, columns=self.record.names, copy=True)

    @property
    def events(self) -> pd.DataFrame:
        """Flags for what was degenerate in each replicate; ``events.sum()`` counts."""
        return pd.DataFrame(
            self.record.events, columns=list(self.record.event_counts), copy=True
        )

    @property
    def n_valid(self) -> pd.Series:
        """The number of replicates in which each statistic is defined."""
        return pd.Series(self.record.n_valid, self.record.names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each statistic over the replicates."""
        errors = self.record.errors
        return pd.Series(errors, self.record.names)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: IntervalMethod | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return an interval for each statistic.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"percentile", "basic", "normal", "bca"}, default "percentile"
            The kind of interval. All come from the same replicates.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            "larger" (or "greater") gives a lower bound and infinity; "smaller" (or
            "less") gives minus infinity and an upper bound.

        Returns
        -------
        DataFrame
            Lower bounds in column 0, upper bounds in column 1.

        Warns
        -----
        InferenceWarning
            If x says so little about z that those for w_c and delta0 do not hold.
        """
        side = options.choice("alternative", alternative, Alternative)
        bounds = self.record.bounds(options.level(alpha), interval_method(method), side)
        self._warn_if_weak()
        return pd.DataFrame(bounds, self.record.names)

    def _warn_if_weak(self) -> None:
        record = self.record
        diagnostics.warn_of(diagnostics.on_weak_stage(record.weak, record.names))

    def summary_frame(
        self, alpha: float = 0.05, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """Return the statistics as a tidy table.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : str, optional
            As for :meth:`conf_int`.

        Returns
        -------
        DataFrame
            Columns ``coef``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``n_valid``.
        """
        alpha = options.level(alpha)
        table = frames.bootstrap_table(self.record, alpha, interval_method(method))
        self._warn_if_weak()
        return table

    def summary(
        self,
        alpha: float = 0.05,
        method: IntervalMethod | None = None,
        *,
        title: str | None = None,
        digits: int | None = None,
    ) -> Summary:
        """Report every statistic, and count the degenerate replicates.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : str, optional
            As for :meth:`conf_int`.
        title, digits
            As for :meth:`RobustMissResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        alpha = options.level(alpha)
        page = bootstrap_page(
            self.record, alpha, interval_method(method), options.digits(digits)
        )
        return render(page, title)

    def __repr__(self) -> str:
        degenerate = self.record.events.any(axis=1).sum()
        return (
            f"<BootstrapResults {self.record.header.model!r}: {self.reps} "
            f"{self.scheme} replicates, {degenerate} degenerate>"
        )
