"""The results of ``fit_tuned()``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.decomposition import Decomposition, decompose
from robustmiss.core.predictor import PREDICTORS
from robustmiss.core.rows import Array, Sample
from robustmiss.core.tuning.stacking import Blends
from robustmiss.core.tuning.tuned import Tuned
from robustmiss.report import layout, tuned_summary
from robustmiss.results.base import Results
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.frames import decomposition_frame, warn_if_empty
from robustmiss.results.least_squares import RobustMissResults

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.model import RobustMiss

_BUDGETS = [0, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1]


def describe_choice(blends: Blends, budget: float) -> dict[str, Any]:
    """Record, as plain data, what each budget would choose and how sure this one is."""
    budgets = np.union1d(_BUDGETS, [budget])
    picks = [blends.choose(b) for b in budgets]
    chosen, bold = blends.choose(budget), blends.choose(budget, cautious=False)
    gain, error = -blends.change[1, chosen], blends.error[1, chosen]
    return {
        "budget": budget,
        "budgets": budgets,
        "frontier": np.vstack([blends.change, blends.error]).T[picks],
        "optimism": blends.optimism[:, chosen],
        "shrunk": bool(gain <= max(2 * error, -0.8 * blends.change[1, bold])),
    }


@dataclass(frozen=True, eq=False, repr=False)
class TunedResults(Results, kind="tuned"):
    """The results of :meth:`RobustMiss.fit_tuned`."""

    _paper: RobustMissResults
    _validation: CrossValidationResults
    _tuned: Tuned
    _choice: dict[str, Any]

    @property
    def model(self) -> RobustMiss:
        """The model that was fitted."""
        return self._paper.model

    @property
    def nobs(self) -> int:
        """The number of training rows in use."""
        return self._paper.nobs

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
        return self._choice["budget"]

    @property
    def shrunk(self) -> bool:
        """Whether thin evidence kept the predictor near the optimistic one."""
        return self._choice["shrunk"]

    @property
    def shares(self) -> pd.Series:
        """The share of the optimistic predictor, and of each family, in the blend."""
        shares = {name: w.sum() for name, w in self._tuned.weights.items()}
        return pd.Series(
            {"optimistic": max(1 - sum(shares.values()), 0.0), **shares}, name="share"
        )

    @property
    def frontier(self) -> pd.DataFrame:
        """What each budget would give, estimated out of fold.

        Columns ``budget``, ``change_inlier``, ``change_tail``, ``se_change_inlier``,
        ``se_change_tail``, and ``chosen`` for this fit's row.
        """
        names = [
            f"{se}change_{part}" for se in ("", "se_") for part in ("inlier", "tail")
        ]
        frame = pd.DataFrame(self._choice["frontier"], columns=names, copy=True)
        frame.insert(0, "budget", self._choice["budgets"])
        return frame.assign(chosen=frame["budget"] == self.max_inlier_increase)

    @property
    def fittedvalues(self) -> pd.Series:
        """The tuned predictions for the training rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The training outcomes less ``fittedvalues``."""
        return (self.model.endog - self.predict()).rename("resid")

    def predict(self, exog: Any = None, which: str = "tuned") -> pd.Series:
        """Predict the outcome from x alone.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`RobustMissResults.predict`.
        which : str, default "tuned"
            Or any that :meth:`RobustMissResults.predict` takes.

        Returns
        -------
        Series
            One value per input row, on the input's index; NaN where x has a hole.
        """
        if (
            options.choice("which", which, ("tuned", *PREDICTORS, "tail_prob"))
            != "tuned"
        ):
            return self._paper.predict(exog, which)
        rows = self._paper._rows(exog, "x", "predict()")
        values = self._tuned.predict(self._paper._predictor, rows.sample.x)
        return pd.Series(rows.spread(values), rows.index, name="tuned")

    def _decompose(self, sample: Sample) -> Decomposition:
        predictor = self._paper._predictor
        errors = sample.y - self._tuned.predict(predictor, sample.x)
        own = Decomposition.of(errors[None, None], predictor.in_tail(sample.z))
        paper = decompose(predictor, sample)
        sums: Array = own.sums if self._tuned.weights else paper.sums[:, :1]
        return Decomposition(np.hstack([paper.sums, sums]), paper.counts)

    @cached_property
    def _in_sample(self) -> Decomposition:
        return self._decompose(self.model._dataset("This").sample)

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
        parts = (
            self._in_sample
            if data is None
            else self._decompose(self.model._read(data, "yxz").sample)
        )
        warn_if_empty(parts.counts[0])
        return decomposition_frame(parts, (*PREDICTORS, "tuned"))

    def summary_frame(self) -> pd.DataFrame:
        """Return each predictor's estimated performance out of fold.

        Returns
        -------
        DataFrame
            :meth:`CrossValidationResults.summary_frame`, with the row ``tuned`` added.
        """
        frame = self._validation.summary_frame()
        row, chosen = (
            frame.loc[["optimistic"]].copy(),
            self.frontier.query("chosen").iloc[0],
        )
        for part in ("inlier", "tail"):
            row[f"mse_{part}"] *= 1 + chosen[f"change_{part}"]
            for name in (f"change_{part}", f"se_change_{part}"):
                row[name] += chosen[name]
        counts = row[["n_inlier", "n_tail"]].to_numpy()
        row["mse"] = np.nansum(row[["mse_inlier", "mse_tail"]] * counts) / counts.sum()
        return pd.concat([frame, row.set_axis(["tuned"])])

    def summary(self) -> Summary:
        """Report what was chosen, and what it is estimated to do on new rows.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return tuned_summary.of(self)

    def __repr__(self) -> str:
        row = self.frontier.query("chosen").iloc[0]
        return (
            f"<TunedResults {self.model._header()['model']!r}: n={self.nobs}, out of "
            f"fold inlier MSE {layout.percent(row['change_inlier'])}, tail MSE "
            f"{layout.percent(row['change_tail'])}>"
        )

    def _state(self, remove_data: bool) -> dict[str, Any]:
        return {
            **self._paper._state(remove_data),
            "validation": self._validation._state(remove_data),
            "tuned": vars(self._tuned),
            "choice": self._choice,
            "tuned_in_sample": vars(self._in_sample),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> TunedResults:
        validation = CrossValidationResults._from_state(state["validation"])
        paper = RobustMissResults._from_state(state)
        results = cls(paper, validation, Tuned(**state["tuned"]), state["choice"])
        vars(results)["_in_sample"] = Decomposition(**state["tuned_in_sample"])
        return results
