"""The model: training rows and settings, and the ways to fit them."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from robustmiss import options, splitting
from robustmiss.core import folds, penalised
from robustmiss.core.basis import Basis
from robustmiss.core.estimator import TAIL_RULES, Estimator
from robustmiss.core.predictor import Predictor
from robustmiss.core.rows import Array
from robustmiss.core.tuning.stacking import blend
from robustmiss.core.tuning.tuned import Tuned, candidate_errors
from robustmiss.data import scope
from robustmiss.data.arrays import ArrayDesign
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import FormulaDesign
from robustmiss.exceptions import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    DataRemovedError,
    warn,
)
from robustmiss.facts import Design, Facts
from robustmiss.options import Seed
from robustmiss.report.notes import gate_concerns
from robustmiss.results.covariance import make_sandwich
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.regularized import RegularizedResults
from robustmiss.results.tuned import TunedResults, describe_choice


class RobustMiss:
    """Predict y from x when z, known in training, is missing at prediction.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome y.
    exog : array_like of shape (n, d)
        The features x that are known at prediction. No constant is added. If the
        columns span one, x, z and y are centred; otherwise nothing is. An array over
        8 MiB is read in place, so leave it unchanged while the model is in use.
    exog_missing : array_like of shape (n,) or (n, q)
        The features z that are unknown at prediction.
    tail_alpha : float in (0, 1], default 0.3
        The size of the tail region: the paper's alpha.
    tail_rule : {"chebyshev", "quantile"}, default "chebyshev"
        "chebyshev" starts the tail at a squared Mahalanobis distance of
        ``q / tail_alpha``, which leaves at most that share of rows in it and usually
        far less. "quantile" puts that share of the training rows in it.
    missing : {"raise", "drop"}, default "raise"
        What to do with rows that have a hole, in training or evaluation data.

    Raises
    ------
    DataError
        If the data are not numeric and finite, z is constant, or d < q.
    ArgumentError
        If an option is invalid.

    See Also
    --------
    RobustMiss.from_formula : Build the model from a formula and a table.

    Examples
    --------
    >>> import robustmiss as rm
    >>> data = rm.datasets.make_heavy_tails(1000, rng=0)
    >>> res = rm.RobustMiss.from_formula("y ~ x1 + x2 + x3 | z", data).fit()
    >>> res.predict({"x1": 0.5, "x2": 1.0, "x3": -0.2}).shape
    (1,)
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_missing: Any,
        *,
        tail_alpha: float = 0.3,
        tail_rule: str = "chebyshev",
        missing: str = "raise",
    ) -> None:
        self._configure(tail_alpha, tail_rule, missing)
        inputs = {"y": endog, "x": exog, "z": exog_missing}
        self._attach(*ArrayDesign.learn(inputs, self._missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        tail_alpha: float = 0.3,
        tail_rule: str = "chebyshev",
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "RobustMiss":
        """Build the model from a formula such as ``"y ~ x1 + x2 | z"``.

        Parameters
        ----------
        formula : str
            Terms after ``|`` are missing at prediction. Both sides take patsy's
            syntax, and ``.`` stands for all columns that the other parts do not use.
        data : DataFrame, Polars frame, Arrow table or dict of columns
            The training rows.
        subset : array_like, optional
            A boolean mask, or the index labels of the rows to use.
        tail_alpha : float in (0, 1], default 0.3
            The size of the tail region.
        tail_rule : {"chebyshev", "quantile"}, default "chebyshev"
            How ``tail_alpha`` sets the region; see the class.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have a hole in a column that the formula uses.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula's own functions and constants are found. An integer
            counts frames above the caller.

        Returns
        -------
        RobustMiss

        Raises
        ------
        FormulaError
            If the formula cannot be read, or a z term has nothing missing in it.
        DataError
            If a column is absent, infinite or not what it seems, or no row is left.
        """
        model = cls.__new__(cls)
        model._configure(tail_alpha, tail_rule, missing)
        offered = scope.capture(eval_env)
        model._attach(
            *FormulaDesign.learn(formula, data, subset, model._missing, offered)
        )
        return model

    def _configure(self, tail_alpha: float, tail_rule: str, missing: str) -> None:
        self._tail_alpha = options.number("tail_alpha", tail_alpha, 0, 1, "(]")
        self._tail_rule = options.choice("tail_rule", tail_rule, TAIL_RULES)
        self._missing = options.choice("missing", missing, ("drop", "raise"))

    def _hold(self, design: Design, dataset: Dataset | None) -> None:
        self._design, self._held = design, dataset
        self._fingerprint = None if dataset is None else _fingerprint(dataset)

    def _attach(self, design: Design, dataset: Dataset) -> None:
        self._hold(design, dataset)
        self._facts = Facts.of(design, dataset, self._basis)

    def _dataset(self, purpose: str) -> Dataset:
        """Return the training rows, or say that ``purpose`` needs them."""
        if self._held is None:
            raise DataRemovedError(
                f"{purpose} needs the training rows, and these results hold none: they "
                "were saved with remove_data=True, or are a Bayesian replicate. Refit, "
                "or save with remove_data=False."
            )
        if _fingerprint(self._held) != self._fingerprint:
            raise DataError(
                "exog has changed since the model was built. A large array is read in "
                "place: leave it as it is, or pass exog.copy()."
            )
        return self._held

    def _read(self, data: Any, sides: str) -> Dataset:
        """Read new rows. Prediction keeps a place for those with holes."""
        return self._design.read(data, sides, self._missing if "y" in sides else "skip")

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(self._dataset("This").sample)

    def _estimator(self, purpose: str) -> Estimator:
        sample = self._dataset(purpose).sample
        return Estimator(sample, self._basis, self._tail_alpha, self._tail_rule)

    def _fit(self, estimator: Estimator) -> Predictor:
        fit = estimator.fit()
        concerns = self._facts.concerns(penalised=estimator.penalty is not None)
        for message, category in concerns + gate_concerns(
            fit.predictor, self._tail_alpha
        ):
            warn(message, category)
        if fit.unconverged[0]:
            warn(
                "The penalised solver did not converge: its weights fail the "
                "optimality conditions. Drop near-duplicate columns, or use a larger "
                "alpha.",
                ConvergenceWarning,
            )
        return fit.predictor

    def fit(
        self, cov_type: str = "HC1", cov_kwds: Mapping[str, Any] | None = None
    ) -> RobustMissResults:
        """Fit the method of Liu, Zachariah and Stoica by least squares.

        Parameters
        ----------
        cov_type : {"HC1", "HC0", "cluster", "HAC"}, default "HC1"
            The sandwich covariance, which is computed on first use.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column's name, or a label per row. For "HAC",
            ``maxlags``, by default ``floor(4 * (n / 100) ** (2 / 9))``. For both,
            ``use_correction``, with statsmodels' defaults.

        Returns
        -------
        RobustMissResults

        Warns
        -----
        TailWarning
            If no training row is in the tail, or all are.
        RankWarning
            If columns are collinear, d = q, or x has more columns than rows.
        """
        sandwich = make_sandwich(cov_type, cov_kwds, self._dataset("fit()"))
        return RobustMissResults(self, self._fit(self._estimator("fit()")), sandwich)

    def fit_regularized(
        self, method: str, alpha: float | None = None, *, cv: Any = 5, rng: Seed = 0
    ) -> RegularizedResults:
        r"""Fit w_o, w_c and the imputation with a penalty.

        Parameters
        ----------
        method : {"ridge", "lasso", "spice"}
            The penalty.
        alpha : float, optional
            Its positive weight. By default ridge and lasso choose one for y and one
            for each column of z by cross-validation. SPICE takes none.
        cv : int, splitter or list of (train, test), default 5
            The folds for that choice.
        rng : int or numpy.random.Generator, default 0
            Draws the folds.

        Returns
        -------
        RegularizedResults

        Warns
        -----
        ConvergenceWarning
            If a solution fails its optimality conditions.

        Notes
        -----
        With :math:`s_j` the standard deviation of column j (its root mean square if x
        has no constant) and the intercept free, w_o minimises

        * ridge: :math:`\|y - Xw\|^2 / 2n + \alpha \sum_j (s_j w_j)^2 / 2`;
        * lasso: :math:`\|y - Xw\|^2 / 2n + \alpha \sum_j s_j |w_j|`;
        * SPICE: :math:`\|y - Xw\| + \sum_j s_j |w_j|`.

        w_c minimises the same, subject to :math:`Z'(y - Xw) = 0`.
        """
        method = options.choice("method", method, penalised.METHODS)
        generator = options.generator(rng)
        estimator = self._estimator("fit_regularized()")
        sample, basis = estimator.sample, estimator.basis
        if method == "spice" and alpha is not None:
            raise ArgumentError("SPICE has no tuning constant. Leave alpha out.")
        chosen = alpha is None and method != "spice"
        if chosen:
            dataset = self._dataset("fit_regularized()")
            plan = splitting.plan(dataset, estimator.fit().predictor, cv, generator)
            penalty = penalised.choose_penalty(sample, basis, method, plan.folds)
        else:
            given = (
                1.0 if alpha is None else options.number("alpha", alpha, 0, ends="[)")
            )
            penalty = penalised.given_penalty(basis, method, given)
        predictor = self._fit(replace(estimator, penalty=penalty))
        return RegularizedResults(self, predictor, penalty, chosen)

    def cross_validate(
        self,
        cv: Any = 10,
        rng: Seed = None,
        *,
        repeats: int = 1,
        groups: Any = None,
        forward: bool = False,
    ) -> CrossValidationResults:
        """Find out whether the robust predictor lowers the tail error on these data.

        Each fold refits the centring, tail region, weights and gate, and its test
        rows are split by that fold's region.

        Parameters
        ----------
        cv : int, splitter or list of (train, test), default 10
            A number of random folds, stratified on the tail label; a scikit-learn
            splitter, which is given that label as y; or positions in the input rows.
        rng : int or numpy.random.Generator, optional
            Draws the folds.
        repeats : int, default 1
            How many times to draw them.
        groups : str or array_like, optional
            A column's name, or a label per row. A group stays in one fold, and counts
            as one unit in the standard errors.
        forward : bool, default False
            Predict each stretch of rows after the first third from those before it.

        Returns
        -------
        CrossValidationResults
            Print it for the verdict.
        """
        generator = options.generator(rng)
        estimator = self._estimator("cross_validate()")
        dataset, predictor = self._dataset("cross_validate()"), self._fit(estimator)
        plan = splitting.plan(
            dataset, predictor, cv, generator, repeats, groups, forward
        )
        held = folds.hold_out(estimator, plan.folds)
        return CrossValidationResults._of(self._header(), plan, held)

    def fit_tuned(
        self,
        max_inlier_increase: float = 0.05,
        cv: Any = 10,
        rng: Seed = None,
        *,
        repeats: int = 1,
        groups: Any = None,
        forward: bool = False,
    ) -> TunedResults:
        """Find the predictor with the least tail error for a given inlier cost.

        Three families of corrections to the optimistic predictor are blended on their
        out-of-fold errors. Where the evidence is thin the blend shrinks toward the
        optimistic predictor, and the summary says so.

        Parameters
        ----------
        max_inlier_increase : float, default 0.05
            How far the inlier MSE may exceed the optimistic predictor's, as a
            fraction. It is an estimate that is held to this, with a margin.
        cv, rng, repeats, groups, forward
            As for :meth:`cross_validate`.

        Returns
        -------
        TunedResults
        """
        budget = options.number(
            "max_inlier_increase", max_inlier_increase, 0, ends="[)"
        )
        generator = options.generator(rng)
        estimator, dataset = (
            self._estimator("fit_tuned()"),
            self._dataset("fit_tuned()"),
        )
        if self._facts.df_resid <= 0:
            raise DataError(
                "fit_tuned() corrects least squares, which needs more rows than x has "
                "columns. Use fewer features, or fit_regularized()."
            )
        paper = self.fit()
        predictor = paper._predictor
        plan = splitting.plan(
            dataset, predictor, cv, generator, repeats, groups, forward
        )
        held = folds.hold_out(estimator, plan.folds)
        errors = candidate_errors(estimator, plan.folds, held, generator)
        blends = blend(errors, held.tail, plan.units[held.rows], generator)
        weights = blends.weights[blends.choose(budget)]
        return TunedResults(
            paper,
            CrossValidationResults._of(self._header(), plan, held),
            Tuned.fit(estimator, predictor, weights, generator),
            describe_choice(blends, budget),
        )

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._design.formula

    @property
    def tail_alpha(self) -> float:
        """The size of the tail region."""
        return self._tail_alpha

    @property
    def tail_rule(self) -> str:
        """How ``tail_alpha`` sets the tail region."""
        return self._tail_rule

    @property
    def n_dropped(self) -> int:
        """The number of training rows left out for holes."""
        return self._facts.n_dropped

    @property
    def endog(self) -> Array:
        """The training outcome, read-only."""
        return _read_only(self._dataset("endog").sample.y)

    @property
    def exog(self) -> Array:
        """The training design of x, read-only."""
        return _read_only(self._dataset("exog").sample.x)

    @property
    def exog_missing(self) -> Array:
        """The training design of z, read-only."""
        return _read_only(self._dataset("exog_missing").sample.z)

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._design.names("y")[0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of x."""
        return self._design.names("x")

    @property
    def exog_missing_names(self) -> list[str]:
        """The names of the columns of z."""
        return self._design.names("z")

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, where statsmodels' ``summary_col`` looks for them."""
        stacked = [f"{w}.{name}" for w in ("w_o", "w_c") for name in self.exog_names]
        return SimpleNamespace(param_names=[*stacked, "kappa", "delta0"])

    def __repr__(self) -> str:
        facts, name = self._facts, self._header()["model"]
        return f"<RobustMiss {name!r}: n={facts.nobs}, d={facts.d}, q={facts.q}>"

    def _header(self) -> dict[str, Any]:
        """Return the facts that every summary starts with."""
        z = " + ".join(self.exog_missing_names)
        facts = self._facts
        return {
            "model": self.formula or f"{self.endog_names} ~ exog | {z}",
            "nobs": facts.nobs,
            "n_dropped": facts.n_dropped,
            "tail_alpha": self.tail_alpha,
            "tail_rule": self.tail_rule,
        }

    @property
    def _settings(self) -> list[Any]:
        return [self._tail_alpha, self._tail_rule, self._missing]

    @classmethod
    def _of(
        cls, settings: list[Any], design: Design, dataset: Dataset | None, facts: Facts
    ) -> "RobustMiss":
        """Return a model whose facts are known already."""
        model = cls.__new__(cls)
        model._configure(*settings)
        model._hold(design, dataset)
        model._facts = facts
        return model

    def _resampled(self, weights: Array) -> "RobustMiss":
        """Return the model of a replicate; fractional weights make no rows."""
        whole = (weights == np.round(weights)).all()
        dataset = self._dataset("bootstrap()").repeated(weights) if whole else None
        facts = replace(self._facts, nobs=round(weights.sum()), n_dropped=0)
        return self._of(self._settings, self._design, dataset, facts)

    def _state(self, remove_data: bool) -> dict[str, Any]:
        absent = remove_data or self._held is None
        return {
            "settings": self._settings,
            "design": self._design.state(),
            "facts": asdict(self._facts),
            "rows": None if absent else self._dataset("save()").state(),
        }

    @classmethod
    def _from_state(
        cls, state: dict[str, Any], offered: Mapping[str, Any]
    ) -> "RobustMiss":
        saved, rows = state["design"], state["rows"]
        design: Design
        if saved["formula"] is None:
            design = ArrayDesign(saved["columns"], saved["named"])
        else:
            design = FormulaDesign.from_state(saved, offered)
        dataset = None if rows is None else Dataset.from_state(rows)
        return cls._of(state["settings"], design, dataset, Facts(**state["facts"]))


def _fingerprint(dataset: Dataset) -> bytes:
    """Return a few rows of x, enough to notice an array that was reused or rescaled."""
    x = dataset.sample.x
    return x[:: max(len(x) // 32, 1)].tobytes()


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
