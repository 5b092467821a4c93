"""What the results of ``fit()`` and ``fit_regularized()`` share, for any family."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.estimation.predictor import ROBUST
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.sample import Array, Sample
from robustmiss.exceptions import ArgumentError
from robustmiss.options import IntervalMethod, SchemeName, Seed
from robustmiss.procedures.bootstrap import Replicates, bootstrap, check_source
from robustmiss.procedures.crossval import cross_validate
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.fold_plan import FoldOptions
from robustmiss.procedures.new_rows import read_rows, with_offsets
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.scheme_choice import BootstrapOptions
from robustmiss.procedures.solution import Solution
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.fit_base import FitResults
from robustmiss.wording import changes


class WeightResults(FitResults):
    """Results with two sets of coefficients of x, which resamples and folds refit."""

    def __init__(self, model: Any, record: Fit) -> None:
        super().__init__(model, record)
        self._predictor = record.solution.predictor

    @property
    def df_model(self) -> int:
        """The rank of x, not counting a constant."""
        return self._problem.facts.d

    @property
    def df_resid(self) -> int:
        """The number of rows less the rank of x."""
        return self._problem.facts.df_resid

    @property
    def _sandwich(self) -> Sandwich | None:
        """The kind of analytic standard errors, if the fit has any."""
        return None

    def _weights(self, name: str) -> pd.Series:
        values = self._solution.identified(self._predictor.weights[name][0])
        return _series(values, self._problem.design.names("x"), name)

    @property
    def w_o(self) -> pd.Series:
        """The optimistic weights, whose errors are orthogonal to x."""
        return self._weights("w_o")

    @property
    def oracle_params(self) -> pd.Series:
        """The coefficients of y on x and z together."""
        names = self._problem.design.names("x") + self._problem.design.names("z")
        predictor = self._predictor
        unlisted = slice(predictor.listed, predictor.linear.d)
        values = np.delete(predictor.linear.oracle[0], unlisted)
        return _series(self._solution.identified(values), names, "oracle")

    @property
    def params(self) -> pd.Series:
        """All parameters on one index, with names such as ``w_o.x1``.

        They are ``w_o``, ``w_c``, ``kappa`` and ``delta0``, or for a GLM ``w_o`` and
        ``w_t``. Those attributes have them under their plain names.
        """
        return _series(self._solution.params, self._problem.param_names)

    @property
    def tail_threshold(self) -> float:
        """The squared Mahalanobis distance of z at which the tail starts.

        It is NaN where a condition names the tail; see :attr:`tail_region`.
        """
        return float(self._predictor.region.boundary[0] ** 2)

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
        rows = read_rows(self._problem, exog, "x", "impute()", predicts=False)
        values = rows.spread(self._predictor.linear.impute(rows.sample.x)[:, 0].T)
        return pd.DataFrame(values, rows.index, self._problem.design.names("z"))

    def tail_frame(self, data: Any = None) -> pd.DataFrame:
        """Return how extreme each row's z is, and what any gate predicts from x.

        Parameters
        ----------
        data : table or tuple, optional
            Rows with x and z; by default the training rows.

        Returns
        -------
        DataFrame
            ``distance``, the Mahalanobis distance of z, and ``tail``, its label. The
            paper's predictor adds ``delta``, the distance of the imputed z, signed for
            a tail on one side, and the gate's ``tail_prob``. All are missing for a row
            that has a missing value.
        """
        rows = read_rows(self._problem, data, "xz", "tail_frame()", predicts=False)
        columns = self._tail_columns(rows.sample)
        values = rows.spread(np.vstack(list(columns.values())).T)
        return pd.DataFrame(values, rows.index, list(columns)).astype(
            {"tail": "boolean"}
        )

    def _tail_columns(self, sample: Sample) -> dict[str, Array]:
        region = self._predictor.region
        return {"distance": region.distance(sample.z), "tail": region.contains(sample)}

    def bootstrap(
        self,
        reps: int = 1999,
        *,
        scheme: SchemeName | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        block_length: float | None = None,
        data: Any = None,
        data_groups: Any = None,
        exog: Any = None,
        statistic: Callable[[Any], Any] | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> BootstrapResults:
        """Refit the centring, tail region, labels, weights and gate on resamples.

        Parameters
        ----------
        reps : int, default 1999
            The number of replicates.
        scheme : str, optional
            How rows are resampled: "pairs", "bayesian", "cluster", "rao-wu" (within
            strata), or in blocks of time "moving", "circular" or "stationary". By
            default it follows the stated design, and without one it is "pairs".
        rng : int or numpy.random.Generator, optional
            One seed gives the same replicates for any ``n_jobs`` or backend.
        n_jobs : int, optional
            joblib's number of workers; by default that of ``joblib.parallel_config``.
        progress : bool, optional
            Show a bar. By default one appears after two seconds at a terminal or in a
            notebook.
        groups : str or array_like, optional
            For "cluster": a column's name, or a label per row, in place of the model's.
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
        offset, exposure : float, str or array_like, optional
            Those of the rows in ``data`` or ``exog``, as for :meth:`predict`. If both
            are given, a number or a column's name serves both, and an array ``data``.

        Returns
        -------
        BootstrapResults

        Warns
        -----
        InferenceWarning
            If a statistic is undefined in more than 5% of the replicates, or single
            rows are resampled after a fit with cluster or HAC errors.
        """
        if statistic is not None and not callable(statistic):
            raise ArgumentError("statistic must be a function of the results, or None.")
        if data is not None or exog is None:
            data = with_offsets(data, offset, exposure)
            offset, exposure = (None if np.ndim(v) else v for v in (offset, exposure))
        if exog is not None:
            exog = with_offsets(exog, offset, exposure)
        given = BootstrapOptions(
            reps=reps,
            scheme=scheme,
            rng=rng,
            workers=Workers(n_jobs, progress),
            groups=groups,
            block_length=block_length,
            data=data,
            data_groups=data_groups,
            exog=exog,
        )
        custom = None if statistic is None else partial(self._evaluate, statistic)
        with self._problem.threads():
            return BootstrapResults(
                bootstrap(self._solution, given, custom, self._sandwich)
            )

    def cross_validate(
        self,
        cv: Any = options.TEN_FOLDS,
        rng: Seed = None,
        *,
        repeats: int | None = None,
        groups: Any = None,
        forward: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidationResults:
        """Find out whether this fit's robust predictor lowers the tail error.

        A penalised fit keeps its penalty in every fold. A stated design sets the folds.
        Without one, and unless ``groups``, ``forward``,
        or a splitter says otherwise, a fit with cluster errors gets folds of whole
        clusters, and one with HAC errors forward folds (random ones with ``repeats``).

        Parameters
        ----------
        cv, rng, repeats, groups, forward, n_jobs, progress
            As for :meth:`RobustMiss.cross_validate`.

        Returns
        -------
        CrossValidationResults
        """
        folds = FoldOptions(cv, repeats, groups, forward)
        folds = folds.following(self.record.structure)
        workers = Workers(n_jobs, progress)
        with self._problem.threads():
            return CrossValidationResults(
                cross_validate(self._solution, folds, rng, workers)
            )

    def _evaluate(self, statistic: Callable[[Any], Any], solution: Solution) -> Any:
        """Call the user's statistic on these results, or on those of a replicate."""
        if solution is self._solution:
            return statistic(self)
        model = self.model.from_problem(solution.problem)
        return statistic(type(self)(model, self.record.for_replicate(solution)))

    def __repr__(self) -> str:
        solution = self._solution
        change = solution.in_sample.change[0, ROBUST]
        effect = "no tail or no inlier row"
        if np.isfinite(change).all():
            effect = f"in sample {changes(change, solution.predictor.loss.label)}"
        kind = type(self).__name__
        if solution.penalty is not None:
            kind += f" {solution.penalty.method}"
        return f"<{kind} {self._problem.title!r}: n={self.nobs}, {effect}>"


def own_replicates(
    results: WeightResults, boot: Any, method: IntervalMethod | None
) -> Replicates | None:
    """Return the record of a ``bootstrap=`` argument, if it is of these results."""
    if boot is not None:
        return check_source(getattr(boot, "record", None), results.record.solution)
    if method is not None:
        raise ArgumentError("method picks a bootstrap interval. Pass bootstrap= too.")
    return None


def _series(values: Array, index: list[str], name: str | None = None) -> pd.Series:
    return pd.Series(values, index, name=name, copy=True)
