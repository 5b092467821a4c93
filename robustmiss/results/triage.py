"""The results of ``fit_triage()``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.inference.gain_curve import FIFTH
from robustmiss.core.sample import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.tuned.triage import (
    Triage,
    benefit_on,
    curve_on,
    cutoff_for,
    predict_outcome,
    score_rows,
    select_above,
    select_share,
)
from robustmiss.report import decision_frames, frames
from robustmiss.report.rendering import render
from robustmiss.report.triage_summary import triage_page
from robustmiss.results.base import Results
from robustmiss.wording import percent

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class _DefaultShare(float):
    """A share that the caller did not choose, and that ``cutoff=`` may thus replace."""


_A_FIFTH = _DefaultShare(0.2)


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
            prediction would cross it. There is one for each input row, so without
            ``exog`` it is NaN for rows of the training table that the fit left out.

        Warns
        -----
        RobustMissWarning
            If x is incomplete in some rows, whose score is NaN.
        """
        return score_rows(self.record, with_offsets(exog, offset, exposure))

    def select(
        self,
        exog: Any = None,
        share: float = _A_FIFTH,
        *,
        cutoff: float | None = None,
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
        cutoff : float, optional
            In place of ``share``: choose each row whose score exceeds this, whatever
            the other rows are. It suits one row at a time. See :meth:`cutoff`.

        Returns
        -------
        ndarray of bool
            One for each input row, by position. It is False where there is no score.

        Warns
        -----
        RobustMissWarning
            If ``share`` of so few rows rounds down to none.
        """
        data = with_offsets(exog, offset, exposure)
        if cutoff is None:
            return select_share(self.record, data, share)
        if share is not None and not isinstance(share, _DefaultShare):
            raise ArgumentError(
                "share and cutoff each decide which rows are chosen. Pass share for "
                "the top of these rows, or cutoff to judge each row by itself."
            )
        return select_above(self.record, data, cutoff)

    def cutoff(self, share: float = 0.2) -> float:
        """Return the score that a share of the training rows exceeds, out of fold.

        Parameters
        ----------
        share : float in [0, 1], default 0.2
            The share of the rows, counted by their weights.

        Returns
        -------
        float
            For ``select(new, cutoff=...)``, which then chooses about that share of
            rows like the training rows. It is inf for a share of 0, and -inf for 1.
        """
        return cutoff_for(self.record, share)

    def predict_outcome(
        self,
        exog: Any = None,
        *,
        original_scale: bool = False,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict the outcome, once z has been measured in the chosen rows.

        This is the policy that :meth:`gain_curve` and :meth:`net_benefit` measure.

        Parameters
        ----------
        exog : table or array_like, optional
            Rows with x, and with z where it was measured and NaN elsewhere. A model
            built from arrays takes the tuple ``(exog, exog_missing)``.
        original_scale, offset, exposure
            As for :meth:`RobustMissResults.predict`.

        Returns
        -------
        Series
            The oracle's prediction for a row with z, and the optimistic one for a row
            without. A row with only some columns of z gets the oracle, with the others
            imputed. It is NaN where x is incomplete.
        """
        data = with_offsets(exog, offset, exposure)
        return predict_outcome(self.record, data, original_scale)

    def net_benefit(
        self,
        data: Any = None,
        share: float = 0.2,
        *,
        alpha: float = 0.05,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Compare policies for measuring z by the decisions that they lead to.

        A row is treated if its predicted risk exceeds the threshold t. The net benefit
        is (true positives - false positives * t / (1 - t)) / n. It needs an outcome of
        0 or 1, and a triage with a threshold.

        Parameters
        ----------
        data, offset, exposure
            Held-out rows, as for :meth:`gain_curve`. By default the training rows, out
            of fold.
        share : float in [0, 1], default 0.2
            The share of the rows to measure. Held-out rows are chosen by
            :meth:`select`, and training rows by their weights, as in :meth:`cutoff`.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            The rows are the policies ``treat all``, ``measure none``, ``nearest
            threshold``, ``triage`` and ``measure all``. The third measures the rows
            whose optimistic risk is nearest t. The columns are ``net_benefit``, its
            interval ``ci_lower`` to ``ci_upper``, ``sensitivity``, ``specificity`` and
            the share ``measured``. All follow the weights, and the intervals follow
            the design. Policies share their rows, so overlapping intervals can hide a
            clear difference: :meth:`summary` compares them in pairs.

        Warns
        -----
        RobustMissWarning
            If rows are left out for missing values, or do not show the design.
        """
        alpha, data = options.level(alpha), with_offsets(data, offset, exposure)
        sources = self.record.plain.solution.problem.settings.sources
        diagnostics.warn_of(diagnostics.on_hidden_units(sources))
        benefit = benefit_on(self.record, data, share)
        return decision_frames.net_benefit_table(benefit, alpha)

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
        RobustMissWarning
            If rows are left out for missing values, or do not show the design.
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
