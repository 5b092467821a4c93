"""Fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import options
from robustmiss.exceptions import ArgumentError
from robustmiss.procedures import comparison
from robustmiss.procedures.comparison import Compared
from robustmiss.procedures.fitting import Fit
from robustmiss.report.comparison_summary import comparison_page, comparison_table
from robustmiss.report.rendering import render
from robustmiss.report.selection import Selection

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Comparison:
    """The results of :func:`compare`. Printing shows the summary."""

    def __init__(self, record: Compared) -> None:
        self.record = record

    @property
    def comparable(self) -> bool:
        """Whether all fits share their rows, outcome, tail, weights and folds."""
        return not self.record.unlike

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers, with a column for each fit.

        Returns
        -------
        DataFrame
            ``nobs`` and ``nobs_tail`` count training rows. The columns of
            :meth:`CrossValidationResults.summary_frame` follow as rows, for the fit's
            own predictor, robust or tuned. Last come the coefficients, such as
            ``w_o.x1`` and its error ``se_w_o.x1``; NaN where a fit has none.
        """
        return comparison_table(self.record)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
        keep: str | Sequence[str] | None = None,
        drop: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
        ratios: bool = False,
    ) -> Summary:
        """Report the fits in one table.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of each fit's change in the tail, and of
            any ratios.
        title, digits
            As for :meth:`RobustMissResults.summary`.
        keep, drop, labels
            Likewise. A name is known if any fit has it. A factor that is left out
            gets one line, with "yes" or "no" for each fit.
        ratios : bool, default False
            For GLMs, show odds, rate or mean ratios with their intervals, in place of
            the coefficients. The intercept has no ratio, and is shown only if ``keep``
            names it.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        problems = [e.fit.solution.problem for e in self.record.entries.values()]
        page = comparison_page(
            self.record,
            options.level(alpha),
            options.digits(digits),
            Selection.read(keep, drop, labels, problems),
            options.flag("ratios", ratios),
        )
        return render(page, title)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def compare(
    fits: Mapping[Any, Any] | Sequence[Any],
    data: Any = None,
    *,
    offset: Any = None,
    exposure: Any = None,
) -> Comparison:
    """Put fits of any kind side by side.

    Parameters
    ----------
    fits : dict or list
        Results of ``fit()``, ``fit_regularized()`` or ``fit_tuned()``. A dict's keys
        name the columns.
    data : table or tuple, optional
        Held-out rows, as for :meth:`RobustMissResults.mse_decomposition`. Without them
        the MSEs are out of fold: a tuned fit's own, and for the others those of
        ``cross_validate(rng=0)``. If one fit has cluster or HAC errors, the folds of
        all on the same rows keep its clusters whole, or go forward. Held-out rows
        are clustered by the column that holds the fit's clusters. A note says where
        clusters could not be followed.
    offset, exposure : float, str or array_like, optional
        Those of the rows in ``data``, for the fits that have one. By default they are
        read from the columns that each model names.

    Returns
    -------
    Comparison

    Warns
    -----
    SpecificationWarning
        If the fits differ in rows, outcome, tail, weights or kind of folds, so that
        their MSEs cannot be compared.
    """
    if isinstance(fits, list | tuple):
        fits = {f"fit {place}": fit for place, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise ArgumentError(
            "fits must be a dict or a list of one or more results, as in "
            "compare({'paper': res, 'tuned': tuned})."
        )
    records: dict[str, Fit] = {}
    for key, results in fits.items():
        record = getattr(results, "record", None)
        if not isinstance(record, Fit):
            raise ArgumentError(
                f"fits has a {type(results).__name__} as {key!r}. Pass the results of "
                "a RobustMiss model's fit(), fit_regularized() or fit_tuned()."
            )
        if str(key) in records:
            raise ArgumentError(f"Two fits are named {str(key)!r}. Rename one.")
        records[str(key)] = record
    offsets = {"offset": offset, "exposure": exposure}
    return Comparison(comparison.compare(records, data, offsets))
