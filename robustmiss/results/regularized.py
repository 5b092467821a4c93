"""The results of ``fit_regularized()``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array
from robustmiss.options import IntervalMethod, PenaltyMethod
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.fitting import PenalisedFit
from robustmiss.report import frames
from robustmiss.report.fit_summary import penalised_page
from robustmiss.report.rendering import render
from robustmiss.report.selection import shown_of
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.gated import GatedResults
from robustmiss.results.weights import own_replicates

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class RegularizedResults(GatedResults):
    """The results of :meth:`RobustMiss.fit_regularized`.

    They have no analytic inference: ``bse`` and what follows from it are NaN, with a
    warning. :meth:`bootstrap` refits with the penalty's constants held fixed. The
    oracle is still the least-squares fit.
    """

    record: PenalisedFit

    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        return frames.inference_table(self._solution, self._covariance(), alpha, None)

    def _covariance(self) -> Array:
        diagnostics.warn_of(diagnostics.on_penalised_errors())
        return np.broadcast_to(np.nan, (len(self.params),) * 2)

    @property
    def method(self) -> PenaltyMethod:
        """The penalty: "ridge", "lasso" or "spice"."""
        return self.record.penalty.method

    @property
    def alpha(self) -> float | None:
        """The penalty's weight for w_o and w_c; None for SPICE."""
        return None if self.method == "spice" else float(self.record.penalty.alphas[-1])

    @property
    def alpha_impute(self) -> pd.Series | None:
        """The penalty's weight in imputing each column of z; None for SPICE."""
        if self.method == "spice":
            return None
        return pd.Series(
            self.record.penalty.alphas[:-1], self.model.exog_missing_names, copy=True
        )

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if name.endswith("_test") or name in ("get_prediction", "oracle_bse"):
            hint = (
                f". {diagnostics.NO_PENALISED_ERRORS}: use bootstrap(), with exog= "
                "for predictions."
            )
        raise AttributeError(
            f"'RegularizedResults' object has no attribute {name!r}{hint}"
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return :attr:`params` as a tidy table.

        Returns
        -------
        DataFrame
            Indexed as :attr:`params`. Columns ``part`` ("w_o", "w_c" or "gate"),
            ``term`` and ``coef``.
        """
        return self.record.solution.params_frame()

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
        """Report the fit, without analytic errors.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of bootstrap intervals.
        bootstrap : BootstrapResults, optional
            A bootstrap of these results, whose errors and intervals are then shown.
        method : str, optional
            Its kind of interval; see :meth:`BootstrapResults.conf_int`.
        title, digits, keep, drop, labels
            As for :meth:`RobustMissResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        page = penalised_page(
            self.record,
            options.level(alpha),
            own_replicates(self, bootstrap, method),
            interval_method(method),
            options.digits(digits),
            shown_of(self._problem, keep, drop, labels),
        )
        return render(page, title)
