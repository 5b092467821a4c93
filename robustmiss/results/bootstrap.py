"""The results of a bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core import intervals
from robustmiss.core.rows import Array
from robustmiss.core.schemes import BLOCK_SCHEMES, Scheme
from robustmiss.exceptions import InferenceWarning, warn
from robustmiss.report import bootstrap_summary
from robustmiss.resampling import EVENTS
from robustmiss.results.base import Results

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

DEFAULT_METHOD = "percentile"

_ALTERNATIVES = ("two-sided", "larger", "smaller", "greater", "less")


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults(Results, kind="bootstrap"):
    """The results of :meth:`RobustMissResults.bootstrap`.

    The statistics are, in order: ``params``; the decomposition, such as
    ``robust.mse_tail`` and ``robust.change_tail``; ``diff.*`` for w_c - w_o;
    ``predict.*``; and the user's own.

    Every replicate is kept. A statistic that a replicate leaves undefined is NaN
    there, and its error and interval come from the other replicates.
    """

    _header: dict[str, Any]
    _names: list[str]
    _estimate: Array
    _values: Array
    _events: Array
    _acceleration: Array

    @classmethod
    def _of(
        cls,
        header: dict[str, Any],
        schemes: list[Scheme],
        names: list[str],
        *numbers: Array,
    ) -> BootstrapResults:
        scheme = schemes[0]
        header = {
            **header,
            "scheme": scheme.name,
            "block_length": scheme.block_length
            if scheme.name in BLOCK_SCHEMES
            else None,
            "clusters": None if scheme.groups is None else int(scheme.groups.max()) + 1,
            "held_out": schemes[1].n if len(schemes) > 1 else None,
        }
        results = cls(header, names, *numbers)
        lost = results.reps - results.n_valid[results.params.notna()]
        if lost.max() > 0.05 * results.reps:
            warn(
                f"{lost.idxmax()!r} is undefined in {lost.max()} of {results.reps} "
                "replicates (no tail row, or a lost category), and its interval rests "
                "on the rest. See summary(); scheme='bayesian' keeps every category.",
                InferenceWarning,
            )
        return results

    @property
    def reps(self) -> int:
        """The number of replicates."""
        return len(self._values)

    @property
    def scheme(self) -> str:
        """The resampling scheme."""
        return self._header["scheme"]

    @property
    def block_length(self) -> float | None:
        """The length of the blocks, given or chosen; None for other schemes."""
        return self._header["block_length"]

    @property
    def params(self) -> pd.Series:
        """Every statistic's value in the original fit."""
        return pd.Series(self._estimate, self._names, copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate, and a column for each statistic."""
        return pd.DataFrame(self._values, columns=self._names, copy=True)

    @property
    def events(self) -> pd.DataFrame:
        """Flags for what was degenerate in each replicate; ``events.sum()`` counts."""
        return pd.DataFrame(self._events, columns=list(EVENTS), copy=True)

    @property
    def n_valid(self) -> pd.Series:
        """The number of replicates in which each statistic is defined."""
        return pd.Series(np.isfinite(self._values).sum(axis=0), self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each statistic over the replicates."""
        return pd.Series(intervals.standard_errors(self._values), self._names)

    def _method(self, method: str | None) -> str:
        chosen = DEFAULT_METHOD if method is None else method
        return options.choice("method", chosen, intervals.METHODS)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        alternative: str = "two-sided",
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
        """
        alpha, method = options.level(alpha), self._method(method)
        side = options.choice("alternative", alternative, _ALTERNATIVES)
        beyond = alpha / 2 if side == "two-sided" else alpha
        levels = np.array([beyond, 1 - beyond])
        bounds = intervals.bounds(
            method, levels, self._estimate, self._values, self._acceleration
        )
        if side in ("larger", "greater"):
            bounds[:, 1] = np.inf
        elif side in ("smaller", "less"):
            bounds[:, 0] = -np.inf
        return pd.DataFrame(bounds, self._names)

    def summary_frame(
        self, alpha: float = 0.05, method: str | None = None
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
        bounds = self.conf_int(alpha, method)
        return self.params.to_frame("coef").assign(
            std_err=self.bse,
            ci_lower=bounds[0],
            ci_upper=bounds[1],
            n_valid=self.n_valid,
        )

    def summary(self, alpha: float = 0.05, method: str | None = None) -> Summary:
        """Report every statistic, and count the degenerate replicates.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : str, optional
            As for :meth:`conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return bootstrap_summary.of(self, options.level(alpha), self._method(method))

    def __repr__(self) -> str:
        return (
            f"<BootstrapResults {self._header['model']!r}: {self.reps} {self.scheme} "
            f"replicates, {self._events.any(axis=1).sum()} degenerate>"
        )
