"""The results of ``fit_triage()``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import options
from robustmiss.core.inference.gain_curve import FIFTH
from robustmiss.core.sample import Array
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.tuned.triage import Triage, curve_on, score_rows, select_rows
from robustmiss.report import frames
from robustmiss.report.rendering import render
from robustmiss.report.triage_summary import triage_page
from robustmiss.results.base import Results
from robustmiss.wording import percent

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class TriageResults(Results):
    """The results of :meth:`RobustMiss.fit_triage`: which rows are worth measuring.

    A gain is that of the oracle, which a measured row can use, over the optimistic
    predictor.
    """

    record: Triage

    def __init__(self, model: Any, record: Triage) -> None:
        super().__init__(record)
        self._model = model

    @property
    def model(self) -> Any:
        """The :class:`RobustMiss` model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of training rows in use, counted by any ``freq_weights``."""
        return self.record.plain.solution.problem.facts.nobs

    @property
    def tail_region(self) -> str:
        """The tail in z's own units, such as ``glu >= 140``."""
        return self.record.plain.solution.region

    @property
    def threshold(self) -> float | None:
        """The prediction at which a decision changes, if one was given."""
        return self.record.ranker.threshold

    @property
    def beats_random(self) -> bool:
        """Whether, out of fold, the top fifth clearly earns more than a random one."""
        return self.record.curve.beats_random

    def predict(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Score rows from x alone.

        Parameters
        ----------
        exog, offset, exposure
            As for :meth:`RobustMissResults.predict`.

        Returns
        -------
        Series
            The expected fall in a row's squared error or deviance if its z were
            measured, or 0 if none is expected. With a threshold, the chance that the
            prediction would cross it.

        Warns
        -----
        RobustMissWarning
            If x is incomplete in some rows, whose score is NaN.
        """
        return score_rows(self.record, with_offsets(exog, offset, exposure))

    def select(
        self,
        exog: Any = None,
        share: float = 0.2,
        *,
        offset: Any = None,
        exposure: Any = None,
    ) -> Array:
        """Choose the rows to measure.

        Parameters
        ----------
        exog, offset, exposure
            As for :meth:`predict`.
        share : float in [0, 1], default 0.2
            The share of the rows with a score to choose, rounded down. Each row counts
            once, whatever its weight. Of rows that tie, the earlier is chosen.

        Returns
        -------
        ndarray of bool
            One for each input row, by position.
        """
        return select_rows(self.record, with_offsets(exog, offset, exposure), share)

    def gain_curve(
        self, data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame:
        """Return what measuring each share of the rows earns.

        Parameters
        ----------
        data, offset, exposure
            Held-out rows, as for :meth:`RobustMissResults.mse_decomposition`. By
            default the training rows, out of fold.

        Returns
        -------
        DataFrame
            A row for each ``share`` of the rows, from 0 to 1 in steps of 0.05. ``gain``
            is the share of z's whole gain, or of the changed decisions, with its 95%
            interval ``ci_lower`` to ``ci_upper``. ``random`` is that of random choice,
            and ``best`` that of a ranking that knows z. A share can exceed 1, as the
            oracle does worse on some rows.

        Warns
        -----
        InferenceWarning
            If z gains nothing on these rows. The shares are then NaN.
        """
        return frames.gain_table(
            curve_on(self.record, with_offsets(data, offset, exposure))
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        digits: int | None = None,
    ) -> Summary:
        """Report what z is worth, and what measuring a part of the rows would earn.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level. Verdicts always rest on 95% intervals.
        title : str, optional
            In place of the first heading.
        digits : int, optional
            The decimals of the estimates in the tables.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        page = triage_page(self.record, options.level(alpha), options.digits(digits))
        return render(page, title)

    def __repr__(self) -> str:
        title = self.record.plain.solution.problem.title
        earned = percent(self.record.curve.earned[FIFTH], "")
        return f"<TriageResults {title!r}: a fifth of the rows earns {earned}>"
