"""A scikit-learn regressor, a classifier and a tail-MSE scorer."""

import warnings
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_regressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array
from robustmiss.data import outcomes
from robustmiss.data.tables import lazy, libraries
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.model import RobustMiss
from robustmiss.options import (
    ClassifierMethod,
    LonelyPsu,
    MissingZ,
    RegressorMethod,
    TailRule,
)
from robustmiss.procedures.new_rows import read_scored
from robustmiss.wording import listing, suggest

__all__ = ["RobustMissClassifier", "RobustMissRegressor", "tail_mse_scorer"]


class _Estimator(BaseEstimator):
    """What both estimators share: reading X, building the model, and predicting."""

    missing_features: Any
    tail_alpha: float
    tail_rule: TailRule
    fit_intercept: bool
    cv: Any
    random_state: Any
    tail: Any
    missing_z: MissingZ
    results_: Any

    # Under metadata routing, groups go to the splitter alone unless fit asks for them.
    __metadata_request__fit = {"groups": False}

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        freq_weights: Any = None,
        z_prob: Any = None,
        groups: Any = None,
        strata: Any = None,
        entity: Any = None,
        time: Any = None,
        fpc: Any = None,
        lonely_psu: LonelyPsu = "fail",
        replicate_weights: Any = None,
        replicate_scale: Any = None,
    ) -> Any:
        """Fit on training rows, which have the missing features too.

        Parameters
        ----------
        X : array_like of shape (n, p)
            All features, those missing at prediction included.
        y : array_like of shape (n,)
            The outcome.
        sample_weight, freq_weights, z_prob : array_like of shape (n,), optional
            Sampling weights, counts of repeated rows, and each row's probability of
            having the missing features: ``weights``, ``freq_weights`` and ``z_prob`` of
            :class:`~robustmiss.RobustMiss`.
        groups, strata, entity, time : array_like of shape (n,), optional
            Each row's cluster, stratum, panel entity and period. The standard errors
            and the estimator's own folds follow them.
        fpc, lonely_psu, replicate_weights, replicate_scale : optional
            A survey's design, as for :class:`~robustmiss.RobustMiss`. For other errors
            than a design's default, refit, as in ``results_.model.fit("jackknife")``.

        Returns
        -------
        self
        """
        before = dict(vars(self))
        try:
            self._fit(
                _masked_to_nan(X),
                _masked_to_nan(y),
                {
                    "weights": sample_weight,
                    "freq_weights": freq_weights,
                    "z_prob": z_prob,
                    "groups": groups,
                    "strata": strata,
                    "entity": entity,
                    "time": time,
                    "fpc": fpc,
                    "replicate_weights": replicate_weights,
                },
                {"lonely_psu": lonely_psu, "replicate_scale": replicate_scale},
            )
        except BaseException:
            # A fit that fails halfway must not leave parts of two fits.
            self.__dict__ = before
            raise
        return self

    def _fit(
        self, X: Any, y: Any, per_row: dict[str, Any], survey: dict[str, Any]
    ) -> None:
        per_row = lazy.collected({"X": X, "y": y, **per_row})
        X, y = per_row.pop("X"), per_row.pop("y")
        libraries.common_index({"X": X, "y": y, **per_row})
        per_row = {name: _by_position(values) for name, values in per_row.items()}
        adjust = options.choice("missing_z", self.missing_z, MissingZ) == "adjust"
        X, y = validate_data(
            self,
            X,
            y,
            y_numeric=is_regressor(self),
            ensure_min_samples=2,
            ensure_min_features=2,
            ensure_all_finite="allow-nan" if adjust else True,
        )
        mask = self.missing_mask_ = self._find_missing()
        self._has_constant = bool(self.fit_intercept)
        names = self._feature_names()
        exog = pd.DataFrame(self._with_constant(X[:, ~mask]))
        constant = ["Intercept"] if self.fit_intercept else []
        exog.columns = [*constant, *names[~mask]]
        missing = pd.DataFrame(X[:, mask], columns=names[mask])
        y, family = self._outcome_and_family(y)
        model = RobustMiss(
            y,
            exog,
            missing,
            tail_alpha=self.tail_alpha,
            tail_rule=self.tail_rule,
            tail=self.tail,
            missing_z=self.missing_z,
            family=family,
            **per_row,
            **survey,
        )
        rng = self.random_state
        if isinstance(rng, np.random.RandomState):
            rng = int(rng.randint(2**31))
        folds = {"rng": rng, **({} if self.cv is None else {"cv": self.cv})}
        self.results_ = self._fit_model(model, folds)

    def _outcome_and_family(self, y: Array) -> tuple[Array, Any]:
        """Return y as numbers, and its family."""
        raise NotImplementedError

    def _fit_model(self, model: RobustMiss, folds: dict[str, Any]) -> Any:
        """Fit ``model`` by the estimator's ``method``, and return the results.

        ``folds`` holds the arguments ``rng`` and ``cv``, for methods that take them.
        """
        raise NotImplementedError

    def _predict_mean(self, X: Any) -> Array:
        """Predict the outcome's mean, which for the classifier is the event's risk."""
        check_is_fitted(self, "results_")
        known = self._with_constant(self._read_columns(X, ~self.missing_mask_))
        return self.results_.predict(known).to_numpy(copy=True)

    def _feature_names(self) -> Array:
        """Return the training columns' names, or x0, x1, ... if they had none."""
        positions = [f"x{j}" for j in range(self.n_features_in_)]
        return np.asarray(getattr(self, "feature_names_in_", positions), object)

    def _find_missing(self) -> Array:
        """Flag the columns of X that ``missing_features`` names or numbers."""
        given = self.missing_features
        p = self.n_features_in_
        given = list(given) if pd.api.types.is_list_like(given) else [given]
        names = list(getattr(self, "feature_names_in_", []))
        mask = np.zeros(p, bool)
        for feature in given:
            position = isinstance(feature, Integral) and not isinstance(feature, bool)
            if position and -p <= feature < p:
                mask[feature] = True
            elif isinstance(feature, str) and feature in names:
                mask[names.index(feature)] = True
            else:
                by_name = (
                    "a column's name" if names else "pass X as a frame to use names"
                )
                raise ArgumentError(
                    f"missing_features has {feature!r}, which is not a column of X."
                    f"{suggest(feature, names)} Give a position below {p}, or "
                    f"{by_name}."
                )
        if mask.all() or not mask.any():
            raise ArgumentError(
                "missing_features must list some columns of X, not all."
            )
        return mask

    def _with_constant(self, known: Array) -> Array:
        if not self._has_constant:
            return known
        return np.column_stack([np.ones(len(known)), known])

    def _read_columns(self, X: Any, wanted: Array, allow_nan: bool = False) -> Array:
        """Return the columns of X that ``wanted`` flags among the training columns.

        No others are validated, so the missing features may hold anything.
        """
        rules: dict[str, Any] = {"input_name": "X", "estimator": self}
        rules["ensure_all_finite"] = "allow-nan" if allow_nan else True
        named = hasattr(self, "feature_names_in_")
        table = as_table(X) if is_table(X) else None
        numbered = table is None or all(name.isdecimal() for name in table.names)
        if table is not None and named:
            X = table.frame(self._feature_names()[wanted])
            return check_array(X, **rules)
        if named or not numbered:
            # In scikit-learn's words and class, so that users' filters catch it too.
            has, fitted = (
                ("does not have valid", "with") if named else ("has", "without")
            )
            warnings.warn(
                f"X {has} feature names, but {type(self).__name__} was fitted {fitted} "
                "feature names. Its columns are taken by position.",
                stacklevel=3,
            )
        X = _masked_to_nan(X) if table is None else table.frame().to_numpy()
        X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        if X.shape[1] == len(wanted):
            X = X[:, wanted]
        elif X.shape[1] != wanted.sum() or (wanted & self.missing_mask_).any():
            raise DataError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(wanted)} features as input, or for predict the "
                f"{(~self.missing_mask_).sum()} that are not in missing_features."
            )
        return check_array(X, **rules)


def _is_saturated(model: RobustMiss) -> bool:
    """Tell whether there are no more rows than columns of x.

    Such a fit leaves no errors for tuning to correct. The plain fit is used in its
    place, and warns of the lack of rows.
    """
    return bool(model.endog.size <= model.exog.shape[1])


class RobustMissRegressor(RegressorMixin, _Estimator):
    """Regression on numeric features, some of which are missing at prediction.

    Parameters
    ----------
    missing_features : list of str or int
        The names or positions of the columns of X that ``predict`` never reads.
    method : {"plain", "ridge", "lasso", "spice", "tuned"}, default "plain"
        "plain" is :meth:`~robustmiss.RobustMiss.fit`, "tuned" is
        :meth:`~robustmiss.RobustMiss.fit_tuned`, and the others are penalties.
    tail_alpha : float, default 0.3
        The size of the tail region: the rows whose missing features are extreme.
    tail_rule : {"chebyshev", "quantile"}, default "chebyshev"
        With "chebyshev", at most a share ``tail_alpha`` of the rows is in the tail, and
        usually far less. With "quantile", about that share is.
    fit_intercept : bool, default True
        Whether to add a constant.
    alpha : float, optional
        For ridge and lasso: the penalty's weight, by default cross-validated. The
        other methods ignore it.
    max_inlier_increase : float, default 0.05
        The budget: the fraction by which the loss outside the tail may grow. It is
        used by "tuned", and by "plain" with a family other than "gaussian".
    cv : int or splitter, optional
        The folds of the tuned fit, or for choosing ``alpha``.
    random_state : int, Generator or RandomState, default 0
        The seed from which those folds are drawn.
    tail : {"upper", "lower"}, str or callable, optional
        One side of a single missing feature, a condition on the missing features'
        names, or a function of their array; see :class:`~robustmiss.RobustMiss`.
    missing_z : {"drop", "adjust"}, default "drop"
        With "adjust", the missing features may be NaN in some training rows.
    family : {"gaussian", "poisson", "gamma"}, default "gaussian"
        The kind of outcome, in any form that :class:`~robustmiss.RobustMiss` takes,
        such as a statsmodels family. All but "gaussian" refuse negative outcomes, and
        take "plain" and "tuned" only.

    Attributes
    ----------
    results_ : RobustMissResults, RegularizedResults or TunedResults
        The fit, with its summary.
    missing_mask_ : ndarray of bool
        Which columns of X are missing at prediction.
    n_features_in_ : int
        The number of columns in training.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> from robustmiss.datasets import make_heavy_tails
    >>> from robustmiss.sklearn import RobustMissRegressor
    >>> X = make_heavy_tails(500, rng=0)
    >>> y = X.pop("y")
    >>> RobustMissRegressor(["z"]).fit(X, y).predict(X.drop(columns="z")).shape
    (500,)
    """

    def __init__(
        self,
        missing_features: Any,
        *,
        method: RegressorMethod = "plain",
        tail_alpha: float = 0.3,
        tail_rule: TailRule = "chebyshev",
        fit_intercept: bool = True,
        alpha: float | None = None,
        max_inlier_increase: float = 0.05,
        cv: Any = None,
        random_state: Any = 0,
        tail: Any = None,
        missing_z: MissingZ = "drop",
        family: Any = "gaussian",
    ) -> None:
        self.missing_features = missing_features
        self.method = method
        self.tail_alpha = tail_alpha
        self.tail_rule = tail_rule
        self.fit_intercept = fit_intercept
        self.alpha = alpha
        self.max_inlier_increase = max_inlier_increase
        self.cv = cv
        self.random_state = random_state
        self.tail = tail
        self.missing_z = missing_z
        self.family = family

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn reads the tags before fit(), whose job it is to refuse a family.
        with suppress(ArgumentError):
            loss = outcomes.read_family(self.family, None, None)
            tags.target_tags.positive_only = not loss.allows(np.array([-1.0]))[0]
        return tags

    def _outcome_and_family(self, y: Array) -> tuple[Array, Any]:
        return y, self.family

    def _fit_model(self, model: RobustMiss, folds: dict[str, Any]) -> Any:
        method = options.choice("method", self.method, RegressorMethod)
        if method == "plain" or (method == "tuned" and _is_saturated(model)):
            budget = None if model.family == "gaussian" else self.max_inlier_increase
            return model.fit(max_inlier_increase=budget)
        if method == "tuned":
            return model.fit_tuned(self.max_inlier_increase, **folds)
        alpha = None if method == "spice" else self.alpha
        return model.fit_regularized(method, alpha, **folds)

    def predict(self, X: Any) -> Array:
        """Predict without reading the missing features.

        Parameters
        ----------
        X : array_like
            The missing features' columns may be absent, or hold anything.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._predict_mean(X)


class RobustMissClassifier(ClassifierMixin, _Estimator):
    """Logistic regression on numeric features, some of which are missing at prediction.

    Parameters
    ----------
    missing_features : list of str or int
        The names or positions of the columns of X that predictions never read.
    method : {"plain", "tuned"}, default "plain"
        The tail-weighted GLM, or the flexible tuned predictor.
    max_inlier_increase : float, default 0.05
        The budget, as a fraction of the inlier deviance. With 0, "plain" is ordinary
        logistic regression on the other features.
    tail_alpha, tail_rule, fit_intercept, cv, random_state, tail, missing_z
        As for :class:`RobustMissRegressor`. Only "tuned" has folds to set.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels. The second is the event.
    results_, missing_mask_, n_features_in_, feature_names_in_
        As for :class:`RobustMissRegressor`.
    """

    def __init__(
        self,
        missing_features: Any,
        *,
        method: ClassifierMethod = "plain",
        tail_alpha: float = 0.3,
        tail_rule: TailRule = "chebyshev",
        fit_intercept: bool = True,
        max_inlier_increase: float = 0.05,
        cv: Any = None,
        random_state: Any = 0,
        tail: Any = None,
        missing_z: MissingZ = "drop",
    ) -> None:
        self.missing_features = missing_features
        self.method = method
        self.tail_alpha = tail_alpha
        self.tail_rule = tail_rule
        self.fit_intercept = fit_intercept
        self.max_inlier_increase = max_inlier_increase
        self.cv = cv
        self.random_state = random_state
        self.tail = tail
        self.missing_z = missing_z

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # it must do without some features
        return tags

    def _outcome_and_family(self, y: Array) -> tuple[Array, Any]:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise DataError(
                "Only binary classification is supported, and y has "
                f"{len(self.classes_)} class(es): {listing(self.classes_)}. Give it "
                "two."
            )
        return codes, "binomial"

    def _fit_model(self, model: RobustMiss, folds: dict[str, Any]) -> Any:
        method = options.choice("method", self.method, ClassifierMethod)
        if method == "plain" or _is_saturated(model):
            return model.fit(max_inlier_increase=self.max_inlier_increase)
        return model.fit_tuned(self.max_inlier_increase, **folds)

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of ``classes_``.

        Parameters
        ----------
        X : array_like
            The missing features' columns may be absent, or hold anything.

        Returns
        -------
        ndarray of shape (n, 2)
        """
        risk = self._predict_mean(X)
        return np.column_stack([1 - risk, risk])

    def predict(self, X: Any) -> Array:
        """Return the more probable class.

        Parameters
        ----------
        X : array_like
            As for :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n,)
        """
        more_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[more_probable]


def _by_position(values: Any) -> Any:
    """Drop any index, as scikit-learn matches rows by position."""
    return (
        values
        if values is None or np.isscalar(values)
        else np.asarray(_masked_to_nan(values))
    )


def _masked_to_nan(values: Any) -> Any:
    """Put NaN for masked values, whose mask scikit-learn would drop."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return values


def tail_mse_scorer(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None
) -> float:
    """Score by minus the MSE, or a family's deviance, in the estimator's own tail.

    Pass it as ``scoring=``. Scores under different ``tail_alpha`` or ``tail_rule`` are
    of different rows, so do not search over those.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this module, or a pipeline or search that ends in one.
    X : array_like
        All features: the missing ones say which rows are in the tail.
    y : array_like
        The outcome.
    sample_weight : array_like, optional
        The rows' weights.

    Returns
    -------
    float
        NaN, with a warning, if no row is in the tail.
    """
    if isinstance(estimator, FrozenEstimator):
        estimator = estimator.estimator
    if hasattr(estimator, "best_estimator_"):
        return tail_mse_scorer(
            estimator.best_estimator_, X, y, sample_weight=sample_weight
        )
    if isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        return tail_mse_scorer(estimator[-1], X, y, sample_weight=sample_weight)
    if not isinstance(estimator, _Estimator):
        raise ArgumentError(
            "tail_mse_scorer needs a RobustMissRegressor or Classifier, not "
            f"{type(estimator).__name__}."
        )
    check_is_fitted(estimator, "results_")
    X, y, sample_weight = lazy.collected({"X": X, "y": y, "w": sample_weight}).values()
    results = estimator.results_
    solution = results.record.solution
    problem = solution.problem
    mask = estimator.missing_mask_
    known = estimator._with_constant(estimator._read_columns(X, ~mask))
    z = estimator._read_columns(
        X, mask, allow_nan=problem.settings.missing_z == "adjust"
    )
    given = {"weights": _by_position(sample_weight)}
    if isinstance(estimator, RobustMissClassifier):
        y = outcomes.coded(pd.Series(np.ravel(y)), estimator.classes_.tolist(), "y")
    outcome = np.asarray(_masked_to_nan(y), float).ravel()
    sample = read_scored(problem, (outcome, known, z), "Scoring", given).sample
    tail = solution.predictor.region.contains(sample)[0]
    diagnostics.warn_if_empty(problem.header(), [1, tail.sum()])
    if not tail.any():
        return np.nan
    y = sample.y[tail]
    losses = problem.settings.loss.values(
        y, y - results.record.predict(sample.take(tail))
    )
    return -float(np.average(losses, weights=sample.row_weights()[tail]))


def _scorer_routing() -> MetadataRequest:
    """Ask for the weights, which metadata routing would otherwise withhold."""
    request = MetadataRequest(owner="tail_mse_scorer")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# scikit-learn asks a scorer whether it takes weights: by the first method under
# metadata routing, and otherwise by the second, which every scorer in a dict needs.
vars(tail_mse_scorer).update(
    get_metadata_routing=_scorer_routing, _accept_sample_weight=lambda: True
)
