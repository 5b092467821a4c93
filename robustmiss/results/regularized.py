"""The results of ``fit_regularized()``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.estimator import Estimator
from robustmiss.core.penalised import Penalty
from robustmiss.core.predictor import Predictor
from robustmiss.core.rows import Array
from robustmiss.exceptions import InferenceWarning, warn
from robustmiss.report import fit_summary
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.estimates import Estimates, restore_predictor

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.model import RobustMiss

_NO_ERRORS = "Analytic standard errors do not hold for a penalised fit"


class RegularizedResults(Estimates, kind="regularized"):
    """The results of :meth:`RobustMiss.fit_regularized`.

    They have no analytic inference: ``bse`` and what follows from it are NaN, with a
    warning. :meth:`bootstrap` refits with the penalty's constants held fixed. The
    oracle is still the least-squares fit.
    """

    def __init__(
        self, model: RobustMiss, predictor: Predictor, penalty: Penalty, chosen: bool
    ) -> None:
        super().__init__(model, predictor)
        self._penalty, self._chosen = penalty, chosen

    @property
    def method(self) -> str:
        """The penalty: "ridge", "lasso" or "spice"."""
        return self._penalty.method

    @property
    def alpha(self) -> float | None:
        """The penalty's weight for w_o and w_c; None for SPICE."""
        return None if self.method == "spice" else float(self._penalty.alphas[-1])

    @property
    def alpha_impute(self) -> pd.Series | None:
        """The penalty's weight in imputing each column of z; None for SPICE."""
        if self.method == "spice":
            return None
        return pd.Series(
            self._penalty.alphas[:-1], self.model.exog_missing_names, copy=True
        )

    def _covariance(self) -> Array:
        warn(f"{_NO_ERRORS}, so they are NaN. Use bootstrap().", InferenceWarning)
        return np.full((self._predictor.params.size,) * 2, np.nan)

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if name in ("t_test", "wald_test", "equality_test", "get_prediction"):
            hint = f". {_NO_ERRORS}: use bootstrap(), with exog= for predictions."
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
        return self._tidy()

    def summary(
        self,
        alpha: float = 0.05,
        *,
        bootstrap: BootstrapResults | None = None,
        method: str | None = None,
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

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return fit_summary.of_regularized(self, options.level(alpha), bootstrap, method)

    def _estimator(self, purpose: str) -> Estimator:
        return replace(super()._estimator(purpose), penalty=self._penalty)

    def _like(self, model: RobustMiss, predictor: Predictor) -> RegularizedResults:
        return RegularizedResults(model, predictor, self._penalty, self._chosen)

    def _describe(self) -> str:
        return f"{self.method} {super()._describe()}"

    def _state(self, remove_data: bool) -> dict[str, Any]:
        own = {"penalty": vars(self._penalty), "chosen": self._chosen}
        return {**super()._state(remove_data), **own}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> RegularizedResults:
        penalty = Penalty(**state["penalty"])
        results = cls(
            state["model"], restore_predictor(state), penalty, state["chosen"]
        )
        results._restore(state)
        return results
