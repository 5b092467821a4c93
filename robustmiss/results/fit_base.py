"""What all results that predict share, whichever way they were fitted."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array
from robustmiss.data.partitions import is_dask_frame
from robustmiss.exceptions import ArgumentError
from robustmiss.options import WaldOrFieller, Which
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.new_rows import read_scored, with_offsets
from robustmiss.procedures.out_of_core.predicting import (
    decompose_partitions,
    predict_lazily,
)
from robustmiss.procedures.point_predictions import predict
from robustmiss.procedures.tuned.calibration import calibrate
from robustmiss.report import decision_frames, frames
from robustmiss.results.base import Results


class FitResults(Results, ABC):
    """Predictions, their errors on inliers and in the tail, and the coefficients."""

    record: Fit
    _predictors: Any = Which  # the names that predict() takes

    def __init__(self, model: Any, record: Fit) -> None:
        super().__init__(record)
        self._model = model
        self._solution = record.solution
        self._problem = record.solution.problem

    @abstractmethod
    def _coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``params`` with their errors, tests and intervals."""

    @abstractmethod
    def _covariance(self) -> Array:
        """Return the covariance of ``params``, without labels."""

    @property
    def _weak(self) -> bool:
        """Whether a weak first stage spoils the usual intervals."""
        return self._solution.weak

    def _fieller_bounds(self, alpha: float) -> pd.DataFrame:
        """Return the usual intervals, with Fieller's in place of those of w_c."""
        raise ArgumentError(
            "method='fieller' is for the w_c of fit() by least squares. A GLM, a "
            "penalised fit and a tuned fit have no such ratio. Leave method out."
        )

    def _tested(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients, with a warning if their tests do not hold."""
        table = self._coefficients(options.level(alpha))
        defined = table.index[table["std_err"].notna()]
        diagnostics.warn_of(diagnostics.on_weak_stage(self._weak, defined))
        return table

    @property
    def model(self) -> Any:
        """The :class:`RobustMiss` model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of training rows in use, counted by any ``freq_weights``."""
        return self._problem.facts.nobs

    @property
    def tail_region(self) -> str:
        """The tail in z's own units, such as ``bmi <= 18.3 or bmi >= 34.4``."""
        return self._solution.region

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the training rows."""
        self._problem.training("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The training outcomes less ``fittedvalues``."""
        self._problem.training("resid")
        return (self.model.endog - self.predict()).rename("resid")

    def predict(
        self,
        exog: Any = None,
        which: Which = "robust",
        *,
        original_scale: bool = False,
        offset: Any = None,
        exposure: Any = None,
        lazy: bool = False,
    ) -> pd.Series:
        """Predict the outcome.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows, or one row as a Series or dict; by default the training rows.
            They need neither y nor z. For the oracle they need z, and a model built
            from arrays takes the tuple ``(exog, exog_missing)``.
        which : str, default "robust"
            "robust", "optimistic", "conservative" or "oracle"; "tail_prob" for the
            gate's probability that z is in the tail; or "available", which uses
            whatever part of z each row has: the oracle with all of it, the robust
            predictor with none, and otherwise the oracle with the rest of z imputed.
        original_scale : bool, default False
            Where the outcome is ``log(y)`` or ``log1p(y)``: the mean of y itself. The
            exponential of a prediction is multiplied by the mean exponential of that
            predictor's training errors (Duan's smearing), which assumes that the
            errors' spread does not depend on x.
        offset, exposure : float, str or array_like, optional
            Those of the new rows, if the model has them. By default they are read from
            the columns that the model names.
        lazy : bool, default False
            For a Dask DataFrame, return a Dask Series on its index, and compute nothing
            yet. Warnings are then given where it is computed.

        Returns
        -------
        Series
            One value per input row, in order and on the input's index. It is NaN
            where a value that is needed is missing, or a lag has no earlier row.

        Warns
        -----
        RankWarning
            If the training data do not determine a row's prediction, as in a cell of
            an interaction that had no row.

        Raises
        ------
        DataError
            If a column is absent or infinite, or has a level not seen in training.
        """
        which = options.choice("which", which, self._predictors)
        method = predict_lazily if options.flag("lazy", lazy) else predict
        return method(
            self.record, with_offsets(exog, offset, exposure), which, original_scale
        )

    def mse_decomposition(
        self, data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame:
        """Measure each predictor's error on inliers and in the tail.

        Parameters
        ----------
        data : table or tuple, optional
            Rows with y, x and z, which the training tail region splits; by default
            the training rows. A model built from arrays takes the tuple
            ``(endog, exog, exog_missing)``, or one frame with all their names.
        offset, exposure : float, str or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            Rows ``optimistic``, ``conservative``, ``robust`` and ``oracle``, and for a
            tuned fit ``tuned``, whose MSEs on the training rows are too low. Columns
            ``mse``, ``mse_inlier``, ``mse_tail``, ``n_inlier``, ``n_tail``, and
            ``change_inlier`` and ``change_tail`` as fractions of the optimistic MSE.
            Rows with missing values are not counted. The MSEs are weighted by the
            model's columns of weights, and adjusted for rows without z as in training.
            With a family, ``deviance`` replaces ``mse``, and there is no
            ``conservative``.

        Warns
        -----
        TailWarning
            If the tail, or the rest, has no row. Its MSE is then NaN.
        """
        data = with_offsets(data, offset, exposure)
        if data is None:
            parts = self.record.in_sample
        elif is_dask_frame(data) and not self._problem.settings.in_memory:
            parts = decompose_partitions(self.record, data)
        else:
            rows = read_scored(self._problem, data, "mse_decomposition()")
            parts = self.record.decompose(rows.sample)
        diagnostics.warn_if_empty(self._problem.header(), parts.counts[0])
        return frames.decomposition_table(parts, self._problem.settings.loss)

    def calibration(
        self, data: Any = None, *, offset: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For ``family="binomial"``, measure discrimination and calibration.

        Parameters
        ----------
        data : table or tuple, optional
            As for :meth:`mse_decomposition`. By default the training rows, which a
            tuned fit measures out of fold. The ``all`` rows need no z, except the
            oracle's, so z may be missing in some rows or absent altogether.
        offset : float, str or array_like, optional
            As for :meth:`predict`.
        alpha : float, default 0.05
            One less the confidence level of the intervals.

        Returns
        -------
        DataFrame
            Indexed by the predictor, and by ``all``, ``inlier`` or ``tail`` rows. The
            columns are the ``observed`` share of events, the mean ``predicted`` risk,
            ``brier``, ``auc``, and the calibration ``intercept`` (in the large) and
            ``slope``, which are 0 and 1 for calibrated risks. The last three are NaN
            for rows that have only one outcome, and the slope if the risks separate
            them. Then come ``n``, the number of rows used, and the intervals
            ``auc_lower`` and ``auc_upper``, and likewise for ``brier`` and ``slope``.
            They follow the weights and the design, and hold the risks fixed, so in
            sample they leave out a fit's optimism. Those of the AUC and the slope are
            NaN unless each outcome occurs in two independent units, and that of the
            AUC if the rows show no variation in it, as when it is 1.

        Warns
        -----
        InferenceWarning
            If the intervals cannot follow the design, or need rows that are gone.
        """
        decision_frames.require_risks(self._problem.settings.loss)
        alpha = options.level(alpha)
        found = calibrate(self.record, with_offsets(data, offset, None))
        return decision_frames.calibration_table(*found, alpha)

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The coefficients."""

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of :attr:`params`.

        Returns
        -------
        DataFrame
        """
        names = list(self.params.index)
        return pd.DataFrame(self._covariance().copy(), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of :attr:`params`."""
        return self._coefficients()["std_err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """:attr:`params` over :attr:`bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of :attr:`tvalues`: normal, or t with ``use_t``."""
        return self._tested()["pvalue"].rename(None)

    def conf_int(
        self, alpha: float = 0.05, *, method: WaldOrFieller | None = None
    ) -> pd.DataFrame:
        """Return intervals for :attr:`params`: normal, or t with ``use_t``.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.
        method : {"wald", "fieller"}, default "wald"
            "fieller" gives w_c intervals that hold however little x says about z. They
            rest on a jackknife that follows the fit's errors, and are infinite if the
            data set no bound. The other parameters keep their usual intervals.

        Returns
        -------
        DataFrame
            Lower bounds in column 0, upper bounds in column 1.

        Warns
        -----
        InferenceWarning
            If x says so little about z that those for w_c and delta0 do not hold.
        """
        if options.choice("method", method or "wald", WaldOrFieller) == "fieller":
            return self._fieller_bounds(options.level(alpha)).set_axis([0, 1], axis=1)
        bounds = self._tested(alpha)[["ci_lower", "ci_upper"]]
        return bounds.set_axis([0, 1], axis=1)
