"""What least-squares and penalised results share: weights, predictions and errors."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from robustmiss import options, parallel, resampling
from robustmiss.core.decomposition import Decomposition, decompose, excess_terms
from robustmiss.core.estimator import Estimator
from robustmiss.core.gate import Gate
from robustmiss.core.linear import Linear
from robustmiss.core.predictor import PREDICTORS, Predictor
from robustmiss.core.rows import Array
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError
from robustmiss.options import Seed
from robustmiss.results.base import Results
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.frames import decomposition_frame, warn_if_empty

if TYPE_CHECKING:
    from robustmiss.model import RobustMiss


class Estimates(Results):
    """The weights and the gate of a fit, and all that follows from them."""

    def __init__(self, model: RobustMiss, predictor: Predictor) -> None:
        self._model, self._predictor = model, predictor

    @property
    def model(self) -> RobustMiss:
        """The model that was fitted."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of training rows in use."""
        return self.model._facts.nobs

    @property
    def df_model(self) -> int:
        """The rank of x, not counting a constant."""
        return self.model._facts.d

    @property
    def df_resid(self) -> int:
        """The number of rows less the rank of x."""
        return self.model._facts.df_resid

    @property
    def w_o(self) -> pd.Series:
        """The optimistic weights, whose errors are orthogonal to x."""
        return _series(self._predictor.linear.w_o[0], self.model.exog_names, "w_o")

    @property
    def w_c(self) -> pd.Series:
        """The conservative weights, whose errors are orthogonal to z."""
        return _series(self._predictor.linear.w_c[0], self.model.exog_names, "w_c")

    @property
    def oracle_params(self) -> pd.Series:
        """The least-squares coefficients of y on x and z together."""
        names = self.model.exog_names + self.model.exog_missing_names
        return _series(self._predictor.linear.oracle[0], names, "oracle")

    @property
    def gate_params(self) -> pd.Series:
        """``kappa`` and ``delta0`` of ``p = 1 / (1 + exp(kappa * (delta - delta0)))``.

        Both are NaN where the gate is constant, as with no tail row in training.
        """
        return _series(self._predictor.gate.params[0], ["kappa", "delta0"], "gate")

    @property
    def params(self) -> pd.Series:
        """All of ``w_o.*``, ``w_c.*``, ``kappa`` and ``delta0`` on one index."""
        return _series(self._predictor.params[0], self.model.data.param_names)

    @property
    def tail_threshold(self) -> float:
        """The squared Mahalanobis distance of z at which the tail starts."""
        return float(self._predictor.boundary[0] ** 2)

    @property
    def fittedvalues(self) -> pd.Series:
        """The robust predictions for the training rows."""
        self.model._dataset("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The training outcomes less ``fittedvalues``."""
        return (self.model._dataset("resid").sample.y - self.predict()).rename("resid")

    def _rows(self, data: Any, sides: str, purpose: str) -> Dataset:
        if data is None:
            return self.model._dataset(f"{purpose} without new data").in_use()
        return self.model._read(data, sides)

    def predict(self, exog: Any = None, which: str = "robust") -> pd.Series:
        """Predict the outcome.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows, or one row as a Series or dict; by default the training rows.
            They need neither y nor z. For the oracle they need z, and a model built
            from arrays takes the tuple ``(exog, exog_missing)``.
        which : {"robust", "optimistic", "conservative", "oracle", "tail_prob"}
            The predictor, or the gate's probability that z is in the tail.

        Returns
        -------
        Series
            One value per input row, in order and on the input's index. It is NaN
            where a column that is needed has a hole.

        Raises
        ------
        DataError
            If a column is absent or infinite, or has a level not seen in training.
        """
        which = options.choice("which", which, (*PREDICTORS, "tail_prob"))
        rows = self._rows(exog, "xz" if which == "oracle" else "x", "predict()")
        if which == "oracle":
            values = self._predictor.linear.predict_oracle(rows.sample.x, rows.sample.z)
        else:
            values = self._predictor.predict(rows.sample.x, which)
        return pd.Series(rows.spread(values[0]), rows.index, name=which)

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
        rows, linear = (
            self._rows(exog, "x", "adaptive_params()"),
            self._predictor.linear,
        )
        p = self._predictor.predict(rows.sample.x, "tail_prob").T
        weights = rows.spread((1 - p) * linear.w_o + p * linear.w_c)
        return pd.DataFrame(weights, rows.index, self.model.exog_names)

    def impute(self, exog: Any = None) -> pd.DataFrame:
        """Return the linear prediction of z from x.

        Parameters
        ----------
        exog : table or array_like, optional
            As for :meth:`predict`.

        Returns
        -------
        DataFrame
            A row for each input row, and a column for each design column of z.
        """
        rows = self._rows(exog, "x", "impute()")
        values = rows.spread(self._predictor.linear.impute(rows.sample.x)[:, 0].T)
        return pd.DataFrame(values, rows.index, self.model.exog_missing_names)

    def tail_frame(self, data: Any = None) -> pd.DataFrame:
        """Return each row's place in the tail region and at the gate.

        Parameters
        ----------
        data : table or tuple, optional
            Rows with x and z; by default the training rows.

        Returns
        -------
        DataFrame
            ``distance``, the Mahalanobis distance of z; ``tail``, its label;
            ``delta``, the distance of the imputed z; and ``tail_prob``. All are
            missing for a row with a hole.
        """
        rows, fit = self._rows(data, "xz", "tail_frame()"), self._predictor
        distance, delta = (
            fit.linear.radius(rows.sample.z),
            fit.linear.delta(rows.sample.x),
        )
        values = [
            distance,
            distance >= fit.boundary,
            delta,
            fit.gate.probability(delta),
        ]
        names = ["distance", "tail", "delta", "tail_prob"]
        frame = pd.DataFrame(rows.spread(np.vstack(values).T), rows.index, names)
        return frame.astype({"tail": "boolean"})

    @cached_property
    def _excess(self) -> Array:
        basis = self.model._estimator("excess_mse()").basis
        return excess_terms(basis, self._predictor.linear)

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
        return pd.DataFrame(self._excess.copy(), list(PREDICTORS[:2]), columns)

    @cached_property
    def _in_sample(self) -> Decomposition:
        return decompose(self._predictor, self.model._dataset("This").sample)

    def mse_decomposition(self, data: Any = None) -> pd.DataFrame:
        """Measure each predictor's error on inliers and in the tail.

        Parameters
        ----------
        data : table or tuple, optional
            Rows with y, x and z, which the training tail region splits; by default
            the training rows. A model built from arrays takes the tuple
            ``(endog, exog, exog_missing)``, or one frame with all their names.

        Returns
        -------
        DataFrame
            Rows ``optimistic``, ``conservative``, ``robust`` and ``oracle``. Columns
            ``mse``, ``mse_inlier``, ``mse_tail``, ``n_inlier``, ``n_tail``, and
            ``change_inlier`` and ``change_tail`` as fractions of the optimistic MSE.
            Rows with holes are left out of the counts.

        Warns
        -----
        TailWarning
            If the tail, or the rest, has no row. Its MSE is then NaN.
        """
        if data is None:
            parts = self._in_sample
        else:
            parts = decompose(self._predictor, self.model._read(data, "yxz").sample)
        warn_if_empty(parts.counts[0])
        return decomposition_frame(parts, PREDICTORS)

    def _covariance(self) -> Array:
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        """Return the sandwich covariance of :attr:`params`.

        Returns
        -------
        DataFrame
        """
        names = self.model.data.param_names
        return pd.DataFrame(self._covariance().copy(), names, names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of :attr:`params`."""
        variances = np.maximum(self._covariance().diagonal(), 0)
        return _series(np.sqrt(variances), self.model.data.param_names)

    @property
    def tvalues(self) -> pd.Series:
        """:attr:`params` over :attr:`bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of :attr:`tvalues`, from the normal distribution."""
        return 2 * ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals for :attr:`params`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        DataFrame
            Lower bounds in column 0, upper bounds in column 1.
        """
        margin = -ndtri(options.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def _tidy(self) -> pd.DataFrame:
        names = self.model.exog_names
        parts = np.repeat(["w_o", "w_c", "gate"], [len(names), len(names), 2])
        terms = [*names, *names, "kappa", "delta0"]
        return pd.DataFrame({"part": parts, "term": terms, "coef": self.params})

    def _estimator(self, purpose: str) -> Estimator:
        return self.model._estimator(purpose)

    def bootstrap(
        self,
        reps: int = 1999,
        *,
        scheme: str = "pairs",
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        block_length: float | None = None,
        data: Any = None,
        data_groups: Any = None,
        exog: Any = None,
        statistic: Callable[[Any], Any] | None = None,
    ) -> BootstrapResults:
        """Refit the centring, tail region, labels, weights and gate on resamples.

        Parameters
        ----------
        reps : int, default 1999
            The number of replicates.
        scheme : {"pairs", "bayesian", "cluster", "moving", "circular", "stationary"}
            How rows are resampled. The last three draw blocks of consecutive rows.
        rng : int or numpy.random.Generator, optional
            One seed gives the same replicates for any ``n_jobs`` or backend.
        n_jobs : int, optional
            joblib's number of workers; by default that of ``joblib.parallel_config``.
        progress : bool, optional
            Show a bar. By default one appears after two seconds at a terminal or in a
            notebook.
        groups : str or array_like, optional
            For "cluster": a column's name, or a label per row.
        block_length : int, optional
            For blocks: their length, which is a mean for "stationary". By default it
            is chosen from the data.
        data : table or tuple, optional
            Held-out rows on which to measure the MSEs, as for
            :meth:`mse_decomposition`. They are resampled too.
        data_groups : str or array_like, optional
            Their clusters, if ``groups`` does not name a column that they have.
        exog : table or array_like, optional
            Rows whose robust predictions become ``predict.0``, ``predict.1``, ...
        statistic : callable, optional
            A function of a results object that returns a number, array, dict or
            Series. It is called on each replicate's results.

        Returns
        -------
        BootstrapResults

        Warns
        -----
        InferenceWarning
            If a statistic is undefined in more than 5% of the replicates.
        """
        reps, generator = options.count("reps", reps, 2), options.generator(rng)
        parallel.check_options(n_jobs, progress)
        if statistic is not None and not callable(statistic):
            raise ArgumentError("statistic must be a function of the results, or None.")
        model, predictor = self.model, self._predictor
        dataset = model._dataset("bootstrap()")
        schemes = [
            resampling.make_scheme(scheme, dataset, predictor, groups, block_length)
        ]
        test, parts = None, self._in_sample
        if data is not None:
            held = model._read(data, "yxz")
            if data_groups is None and isinstance(groups, str):
                data_groups = groups
            schemes.append(resampling.held_out_scheme(schemes[0], held, data_groups))
            test, parts = held.sample, decompose(predictor, held.sample)
            warn_if_empty(parts.counts[0])
        elif data_groups is not None:
            raise ArgumentError("data_groups labels held-out rows. Pass them as data=.")
        rows = None if exog is None else model._read(exog, "x")

        names = model.data.param_names + resampling.DECOMPOSITION_NAMES
        names += [f"diff.{name}" for name in model.exog_names]
        names += (
            [] if rows is None else [f"predict.{i}" for i in range(len(rows.index))]
        )
        own, custom = pd.Series(dtype=float), None
        if statistic is not None:
            own = resampling.labelled(statistic(self))
            custom = partial(self._on_replicate, statistic, list(own.index))
            clash = own.index.isin(names).any()
            names += list(own.add_prefix("statistic." * int(clash)).index)
        estimator = self._estimator("bootstrap()")
        job = resampling.Job(estimator, predictor, schemes, test, rows, custom)
        estimate = np.append(np.hstack(job.statistics(predictor, parts)), own)
        draws = resampling.resample(job, reps, generator, n_jobs, progress)
        return BootstrapResults._of(model._header(), schemes, names, estimate, *draws)

    def _check_own(self, boot: Any) -> None:
        params = self.params
        if not (
            isinstance(boot, BootstrapResults)
            and params.equals(boot.params[: len(params)])
        ):
            raise ArgumentError(
                "bootstrap must come from bootstrap() of these results."
            )

    def _on_replicate(
        self,
        statistic: Callable[[Any], Any],
        names: list[str],
        predictor: Predictor,
        weights: Array,
        parts: Decomposition,
    ) -> Array:
        replicate = self._like(self.model._resampled(weights), predictor)
        replicate._in_sample = parts
        values = resampling.labelled(statistic(replicate))
        if list(values.index) != names:
            raise ArgumentError(
                f"statistic returned {options.listing(names)} for the fit, but "
                f"{options.listing(values.index)} for a replicate. Return the same "
                "each time."
            )
        return values.to_numpy()

    def _like(self, model: RobustMiss, predictor: Predictor) -> Estimates:
        """Return results of this kind for another model and predictor."""
        raise NotImplementedError

    def _describe(self) -> str:
        change = 100 * self._in_sample.change[0, PREDICTORS.index("robust")]
        effect = "no tail or no inlier row"
        if np.isfinite(change).all():
            effect = (
                f"in sample inlier MSE {change[0]:+.1f}%, tail MSE {change[1]:+.1f}%"
            )
        return f"{self.model._header()['model']!r}: n={self.nobs}, {effect}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._describe()}>"

    def _state(self, remove_data: bool) -> dict[str, Any]:
        predictor = self._predictor
        return {
            "model": self.model._state(remove_data),
            "linear": vars(predictor.linear),
            "boundary": predictor.boundary,
            "gate": vars(predictor.gate),
            "in_sample": vars(self._in_sample),
            "excess": self._excess,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._in_sample, self._excess = (
            Decomposition(**state["in_sample"]),
            state["excess"],
        )


def restore_predictor(state: dict[str, Any]) -> Predictor:
    """Rebuild the predictor in the plain data of some results."""
    return Predictor(
        Linear(**state["linear"]), state["boundary"], Gate(**state["gate"])
    )


def _series(values: Array, index: list[str], name: str | None = None) -> pd.Series:
    return pd.Series(values, index, name=name, copy=True)
