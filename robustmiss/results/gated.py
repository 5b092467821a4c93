"""What results of the paper's predictor have, with or without a penalty."""

from typing import Any

import pandas as pd

from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.sample import Array, Sample
from robustmiss.procedures.new_rows import read_rows
from robustmiss.procedures.solution import GatedSolution
from robustmiss.results.weights import WeightResults


class GatedResults(WeightResults):
    """The conservative weights w_c, the gate, and what follows from them."""

    _solution: GatedSolution
    _predictor: GatedPredictor

    @property
    def w_c(self) -> pd.Series:
        """The conservative weights, whose errors are orthogonal to z."""
        return self._weights("w_c")

    @property
    def gate_params(self) -> pd.Series:
        """``kappa`` and ``delta0`` of ``p = 1 / (1 + exp(kappa * (delta - delta0)))``.

        Both are NaN where the gate is constant, as with no tail row in training.
        """
        return pd.Series(
            self._predictor.gate.params[0], self._predictor.scalars, name="gate"
        )

    @property
    def rsquared(self) -> float:
        """R-squared of the optimistic predictor; uncentred if x has no constant."""
        return self._solution.rsquared

    def adaptive_params(self, exog: Any = None) -> pd.DataFrame:
        """Return each row's weights, ``(1 - p(x)) * w_o + p(x) * w_c``.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            A row for each input row, and a column for each column of x.
        """
        rows = read_rows(self._problem, exog, "x", "adaptive_params()")
        w_o, w_c = self._predictor.weights.values()
        p = self._predictor.tail_prob(rows.sample.x).T
        coef = rows.spread(self._solution.identified((1 - p) * w_o + p * w_c))
        return pd.DataFrame(coef, rows.index, self._problem.design.names("x"))

    def excess_mse(self) -> pd.DataFrame:
        """Split the training MSE in excess of the oracle's into its two terms.

        Returns
        -------
        DataFrame
            Rows ``optimistic`` and ``conservative``. ``z_term`` is the part that
            grows with z, zero at w_c. ``residual_term`` comes from the part of x that
            z does not explain. They add up to the excess.
        """
        columns = ["z_term", "residual_term"]
        return pd.DataFrame(
            self._solution.excess.copy(), ["optimistic", "conservative"], columns
        )

    def _tail_columns(self, sample: Sample) -> dict[str, Array]:
        delta = self._predictor.delta(sample.x)
        of_gate = {"delta": delta, "tail_prob": self._predictor.gate.probability(delta)}
        return super()._tail_columns(sample) | of_gate
