"""The model: training rows and settings, and the ways to fit them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from robustmiss import diagnostics, limits, options
from robustmiss.core.sample import Array, Sample
from robustmiss.data.arrays.design import ArrayDesign
from robustmiss.data.formula import evaluator, syntax
from robustmiss.data.formula.training import learn_formula
from robustmiss.data.tables.table import as_table
from robustmiss.exceptions import ArgumentError
from robustmiss.options import (
    CovType,
    Family,
    LonelyPsu,
    Missing,
    MissingZ,
    PenaltyMethod,
    Seed,
    TailRule,
    TailSide,
)
from robustmiss.problem import Problem, check_options, not_with_absorb
from robustmiss.procedures.crossval import cross_validate
from robustmiss.procedures.fitting import fit_penalised
from robustmiss.procedures.fold_plan import FoldOptions
from robustmiss.procedures.out_of_core.building import build_problem
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.by_family import fit_plain
from robustmiss.procedures.tuned.triage import fit_triage
from robustmiss.procedures.tuned.tuning import tune
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.glm import GLMResults, plain_results
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.regularized import RegularizedResults
from robustmiss.results.triage import TriageResults
from robustmiss.results.tuned import TunedResults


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
        What to do with rows that have a missing value, in training or evaluation data.
    tail : {"upper", "lower"}, str or callable, optional
        By default the tail surrounds z's mean. "upper" and "lower" take one side of a
        single z, by either ``tail_rule``. A condition on z's column names, or a
        function that takes z as an (n, q) array and flags rows, fixes the region.
    missing_z : {"drop", "adjust"}, default "drop"
        "drop" leaves rows without z to ``missing``. "adjust" uses those rows too, by
        augmented inverse-probability weighting. It assumes that the chance of having
        z depends on x and y alone. A row with only a part of z counts as unmeasured.
    z_prob : float or array_like, optional
        With "adjust": each row's known chance of having z measured. By default a
        logit on x and y estimates it.
    weights : array_like, optional
        Sampling weights, whose scale does not matter. Zero leaves a row out.
    freq_weights : array_like, optional
        Counts: the same as repeating each row so many times.
    groups, strata : array_like or str, optional
        Each row's cluster or primary sampling unit, and its stratum: the labels, or
        the name of an index level. Group labels are read within their stratum.
    entity, time : array_like or str, optional
        A panel, or with ``time`` alone one series. Times are integers, dates, ISO text
        or periods, and the order of the rows then does not matter. Standard errors, the
        bootstrap and all folds take their defaults from these four options.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default "gaussian"
        The kind of outcome, or statsmodels' family object. The binomial family has the
        logit link, and takes 0 and 1, booleans, or two labels, of which the second in
        sorted or categorical order is the event. The last two have the log link.
        "quasibinomial" and "quasipoisson" are the same, as the errors are robust.
    offset, exposure : array_like, optional
        With a family: the offset, and the log of the exposure, are added to the linear
        predictor. An exposure needs the log link.
    fpc : array_like, optional
        For a finite population correction: each row's count of sampling units in its
        stratum's population, or without strata in the whole. It implies no weights.
    lonely_psu : {"fail", "adjust", "certainty", "average"}, default "fail"
        What a stratum with one sampling unit adds to the variance, as in R's survey:
        an error, its total measured from zero, nothing, or the other strata's mean.
    replicate_weights : array_like of shape (n, R), optional
        A survey's replicate weights, each on the scale of ``weights``. Standard errors
        then come from a refit under each.
    replicate_scale : float or array_like of shape (R,), optional
        Needed with them: the variance is the sum of scale * (refit - estimate)^2.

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
        tail_rule: TailRule = "chebyshev",
        missing: Missing = "raise",
        tail: TailSide | str | Callable[[Array], Any] | None = None,
        missing_z: MissingZ = "drop",
        z_prob: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        entity: Any = None,
        time: Any = None,
        family: Family | Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        fpc: Any = None,
        lonely_psu: LonelyPsu = "fail",
        replicate_weights: Any = None,
        replicate_scale: Any = None,
    ) -> None:
        settings, reading = check_options(
            tail_alpha,
            tail_rule,
            missing,
            tail,
            missing_z,
            family,
            lonely_psu,
            replicate_scale,
            weights=weights,
            freq_weights=freq_weights,
            z_prob=z_prob,
            groups=groups,
            strata=strata,
            entity=entity,
            time=time,
            offset=offset,
            exposure=exposure,
            fpc=fpc,
            replicate_weights=replicate_weights,
        )
        inputs = {"y": endog, "x": exog, "z": exog_missing}
        with limits.within_memory("Building the model"):
            design, dataset, sources = ArrayDesign.learn(inputs, reading)
            settings = replace(settings, sources=sources)
            self._problem = Problem.examine(design, dataset, settings)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        tail_alpha: float = 0.3,
        tail_rule: TailRule = "chebyshev",
        missing: Missing = "drop",
        eval_env: Any = 0,
        tail: TailSide | str | None = None,
        missing_z: MissingZ = "drop",
        z_prob: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        groups: Any = None,
        strata: Any = None,
        entity: Any = None,
        time: Any = None,
        family: Family | Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        fpc: Any = None,
        lonely_psu: LonelyPsu = "fail",
        replicate_weights: Any = None,
        replicate_scale: Any = None,
        absorb: str | None = None,
        in_memory: bool = True,
    ) -> "RobustMiss":
        """Build the model from a formula such as ``"y ~ x1 + x2 | z"``.

        Parameters
        ----------
        formula : str
            Terms after ``|`` are missing at prediction. Both sides take patsy's
            syntax, and ``.`` stands for all columns that the other parts do not use.
        data : pandas, Polars or Dask frame, Arrow table or dict of columns
            The training rows. Of a lazy table only the columns in use are computed,
            and those must fit in memory unless ``in_memory`` is False.
        subset : array_like, optional
            A mask of booleans or of 0 and 1, or the index labels of the rows to use.
        tail_alpha : float in (0, 1], default 0.3
            The size of the tail region.
        tail_rule : {"chebyshev", "quantile"}, default "chebyshev"
            How ``tail_alpha`` sets the region; see the class.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have a missing value in a column of the formula,
            or in the offset or the exposure.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula's own functions and constants are found. An integer
            counts frames above the caller.
        tail : {"upper", "lower"} or str, optional
            One side of a single z, or a condition on z's raw columns such as
            ``"glu >= 140"``. By default the tail surrounds z's mean.
        missing_z : {"drop", "adjust"}, default "drop"
            Whether to use the rows in which z was not measured; see the class.
        z_prob, weights, freq_weights : str or array_like, optional
            As for the class, or the name of a column. Held-out data then take theirs
            from the column of that name, and ``.`` leaves it out.
        groups, strata, entity, time : str or array_like, optional
            As for the class, or the name of a column, which ``.`` leaves out. With
            ``time``, the formula may use ``lag(x, k)``: x of the same entity k periods
            earlier. With ``strata``, ``subset`` selects a domain of the survey.
        family : str or statsmodels family, default "gaussian"
            As for the class.
        offset, exposure : str or array_like, optional
            As for the class, or the name of a column, which new rows must then have.
        fpc, lonely_psu, replicate_weights, replicate_scale : optional
            As for the class. ``fpc`` may name a column, and ``replicate_weights`` a
            list of them, which ``.`` leaves out.
        absorb : str, optional
            A column or index level whose groups each get their own intercept. The fit
            is that of least squares with ``C(absorb)`` in x, but is fast for any number
            of groups, and lists the slopes only. Unless a design is stated, these
            groups are the clusters. New rows must be from known groups.
        in_memory : bool, default True
            With False, a Dask DataFrame is read partition by partition, and never
            collected. ``fit()`` then takes weights, groups and any tail but a quantile.
            What needs all rows at once, such as folds, is refused.

        Returns
        -------
        RobustMiss

        Raises
        ------
        FormulaError
            If the formula cannot be read, or a z term has nothing missing in it.
        DataError
            If a column is absent, infinite or not what it seems, or no row is left.

        Warns
        -----
        SpecificationWarning
            If the formula or a label is legal, but probably not what was meant.
        """
        settings, reading = check_options(
            tail_alpha,
            tail_rule,
            missing,
            tail,
            missing_z,
            family,
            lonely_psu,
            replicate_scale,
            weights=weights,
            freq_weights=freq_weights,
            z_prob=z_prob,
            groups=groups,
            strata=strata,
            entity=entity,
            time=time,
            offset=offset,
            exposure=exposure,
            fpc=fpc,
            replicate_weights=replicate_weights,
            absorb=absorb,
        )
        if callable(tail):
            raise ArgumentError(
                "With a formula, give tail= as text such as 'glu >= 140', which may "
                "call your own functions."
            )
        offered = evaluator.capture(eval_env)
        syntax.check_size(formula)
        if not options.flag("in_memory", in_memory):
            if absorb is not None:
                raise not_with_absorb("in_memory=False", absorb)
            reading = replace(reading, can_absorb=False)
            return cls.from_problem(
                build_problem(formula, data, subset, offered, settings, reading)
            )
        with limits.within_memory("Building the model"):
            table = as_table(data, hold=True)
            design, dataset, sources = learn_formula(
                formula, table, subset, offered, reading
            )
            settings = replace(settings, sources=sources)
            diagnostics.warn_of(diagnostics.on_input(design.remarks))
            return cls.from_problem(Problem.examine(design, dataset, settings))

    @classmethod
    def from_problem(cls, problem: Problem) -> "RobustMiss":
        """Wrap the problem of a saved file or of a bootstrap replicate.

        :meta private:
        """
        model = cls.__new__(cls)
        model._problem = problem
        return model

    def fit(
        self,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        *,
        use_t: bool | None = None,
        max_inlier_increase: float | None = None,
    ) -> RobustMissResults | GLMResults:
        """Fit the method of Liu, Zachariah and Stoica by least squares.

        With a family, fit the GLM of y on x, and beside it one that gives tail rows
        extra weight.

        Parameters
        ----------
        cov_type : str, optional
            The standard errors, which are computed on first use: "HC0" to "HC3",
            "cluster", "stratified", "HAC", for a panel "hac-panel" or "hac-groupsum"
            (Driscoll-Kraay), or "replicate" for a survey's replicate weights. By
            default they follow the stated design, and without one they are "HC1", or
            for a GLM "HC0". "jackknife" refits without each independent unit of the
            design in turn. It holds its level best with few clusters or periods.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column's name or a label per row, or for
            two-way clusters a pair of those or an (n, 2) table. For the three HAC
            types, ``maxlags``, by default ``floor(4 * (T / 100) ** (2 / 9))`` for T
            periods. For all four, ``use_correction``, with statsmodels' defaults. For
            "jackknife", one way of ``groups``, or ``blocks``: a number of stretches of
            time to leave out, or "auto" to choose it from the data.
        use_t : bool, optional
            Use the t and F distributions, and not the normal and the chi-squared. It is
            the default for "stratified", "jackknife" and "replicate". The degrees of
            freedom are the number of independent units less one, or less the strata.
        max_inlier_increase : float, optional
            With a family: how far the tail-weighted GLM's inlier deviance may exceed
            the plain one's, as in :meth:`fit_tuned`; by default 0.05. The weight is
            chosen out of fold, and the same call always chooses the same.

        Returns
        -------
        RobustMissResults or GLMResults
            The second with a family.

        Warns
        -----
        TailWarning
            If no training row is in the tail, or all are.
        RankWarning
            If columns are collinear, d = q, or x has more columns than rows.
        ConvergenceWarning
            If some columns separate the outcomes of a GLM.
        """
        fit = fit_plain(self._problem, cov_type, cov_kwds, use_t, max_inlier_increase)
        return plain_results(self, fit)

    def fit_regularized(
        self,
        method: PenaltyMethod,
        alpha: float | None = None,
        *,
        cv: Any = options.FIVE_FOLDS,
        rng: Seed = 0,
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
        with self._problem.threads():
            return RegularizedResults(
                self, fit_penalised(self._problem, method, alpha, cv, rng)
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
        """Find out whether the robust predictor lowers the tail error on these data.

        Each fold refits the centring, tail region, weights and gate, and its test
        rows are split by that fold's region. For a penalised fit, or a GLM with another
        budget than the default, use its results'
        :meth:`~RobustMissResults.cross_validate`.

        Parameters
        ----------
        cv : int, splitter or list of (train, test), default 10
            A number of folds, which follow the stated design, and without one are
            random and stratified on the tail label; a scikit-learn
            splitter, which is given that label as y; or positions in the input rows.
            The default falls to the number of groups or periods, if that is lower. A
            larger number that you pass is refused, but under a stated design 5 and 10
            are lowered with a warning.
        rng : int or numpy.random.Generator, optional
            Draws the folds.
        repeats : int, optional
            How many times to draw them. By default up to six times where rows are few,
            and once from 1,200 rows.
        groups : str or array_like, optional
            The name of a column or an index level, or a label per row. A group stays
            in one fold, and counts as one unit in the standard errors.
        forward : bool, default False
            Predict each stretch of time after the first third from those before it.
        n_jobs, progress
            As for :meth:`RobustMissResults.bootstrap`.

        Returns
        -------
        CrossValidationResults
            Print it for the verdict.

        Warns
        -----
        InferenceWarning
            If a few outliers hold most of the tail's error, of the inliers' error or
            of the variance of z.
        TailWarning
            If the folds put many tied rows on the other side of the tail's edge.
        """
        folds = FoldOptions(cv, repeats, groups, forward)
        workers = Workers(n_jobs, progress)
        self._problem.training("cross_validate()")
        with self._problem.threads():
            solution = fit_plain(self._problem).solution
            return CrossValidationResults(cross_validate(solution, folds, rng, workers))

    def fit_tuned(
        self,
        max_inlier_increase: float = 0.05,
        cv: Any = options.TEN_FOLDS,
        rng: Seed = None,
        *,
        repeats: int | None = None,
        groups: Any = None,
        forward: bool = False,
        linear: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TunedResults:
        """Find the predictor with the least tail error for a given inlier cost.

        A blend of corrections to the optimistic predictor is measured out of fold,
        and tail rows get as much weight as the budget allows. Where the folds speak
        against the correction it is shrunk, and the summary says so.

        Parameters
        ----------
        max_inlier_increase : float, default 0.05
            How far the inlier MSE or deviance may exceed the optimistic predictor's, as
            a fraction. The limit applies to the out-of-fold estimate of the increase,
            plus a margin of at least two thirds of its standard error.
        cv, rng, repeats, groups, forward, n_jobs, progress
            As for :meth:`cross_validate`.
        linear : bool, default False
            Keep the predictor linear in x, so that it has coefficients to report.

        Returns
        -------
        TunedResults

        Warns
        -----
        InferenceWarning
            If the folds part many rows from an exact copy, which inflates the gain.
            The warnings of :meth:`cross_validate` apply too.
        """
        folds = FoldOptions(cv, repeats, groups, forward)
        workers = Workers(n_jobs, progress)
        with self._problem.threads():
            fit = tune(self._problem, max_inlier_increase, folds, rng, linear, workers)
            return TunedResults(self, fit)

    def fit_triage(
        self,
        threshold: float | None = None,
        rng: Seed = None,
        *,
        cv: Any = options.TEN_FOLDS,
        repeats: int | None = None,
        groups: Any = None,
        forward: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> TriageResults:
        """Learn from x alone which rows are worth the cost of measuring z.

        Parameters
        ----------
        threshold : float, optional
            The prediction, such as a risk, above which you would act. Rows are then
            ranked by the chance that z changes that decision. By default they are
            ranked by the expected fall in squared error or deviance.
        rng, cv, repeats, groups, forward, n_jobs, progress
            As for :meth:`cross_validate`. The folds measure the ranking.

        Returns
        -------
        TriageResults

        Warns
        -----
        InferenceWarning
            If the folds part many rows from an exact copy, which inflates the gain.
        """
        folds = FoldOptions(cv, repeats, groups, forward)
        workers = Workers(n_jobs, progress)
        with self._problem.threads():
            return TriageResults(
                self, fit_triage(self._problem, threshold, folds, rng, workers)
            )

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._problem.design.formula

    @property
    def family(self) -> str:
        """The name of the outcome's family."""
        return self._problem.settings.loss.family

    @property
    def tail_alpha(self) -> float:
        """The size of the tail region."""
        return self._problem.settings.tail.alpha

    @property
    def tail_rule(self) -> TailRule:
        """How ``tail_alpha`` sets the tail region."""
        return self._problem.settings.tail.rule

    @property
    def n_dropped(self) -> int:
        """The number of training rows left out for missing values."""
        return self._problem.facts.n_dropped

    @property
    def endog(self) -> Array:
        """The training outcome, read-only."""
        return self._in_table_order("endog", lambda sample: sample.y)

    @property
    def exog(self) -> Array:
        """The training design of x, read-only."""
        if (absorbed := self._problem.design.absorbed) is None:
            return self._in_table_order("exog", lambda sample: sample.x)
        return self._in_table_order("exog", absorbed.raw_x)

    @property
    def exog_missing(self) -> Array:
        """The training design of z, read-only; NaN where z was not measured."""
        return self._in_table_order("exog_missing", Sample.z_or_nan)

    def _in_table_order(self, name: str, part: Callable[[Sample], Array]) -> Array:
        rows = self._problem.training(name).in_use()
        view = rows.spread(part(rows.sample)).view()
        view.flags.writeable = False
        return view

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._problem.design.names("y")[0]

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of x."""
        return self._problem.design.names("x")

    @property
    def exog_missing_names(self) -> list[str]:
        """The names of the columns of z."""
        return self._problem.design.names("z")

    @property
    def data(self) -> SimpleNamespace:
        """Holds ``param_names``, where statsmodels' ``summary_col`` looks for them."""
        names = self.exog_names if self._params_of_x else self._problem.param_names
        return SimpleNamespace(param_names=names)

    _params_of_x = False

    def with_params_of_x(self) -> "RobustMiss":
        """Return a copy whose parameters are x's columns, as in a linear tuned fit.

        Returns
        -------
        RobustMiss
        """
        model = self.from_problem(self._problem)
        model._params_of_x = True
        return model

    def __repr__(self) -> str:
        facts = self._problem.facts
        name = self._problem.title
        return f"<RobustMiss {name!r}: n={facts.nobs}, d={facts.d}, q={facts.q}>"
