"""The scikit-learn regressor."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.genmod import families

import robustmiss as rm
from robustmiss.sklearn import (
    RobustMissClassifier,
    RobustMissRegressor,
    tail_mse_scorer,
)
from tests.helpers import FORMULA, fit


@pytest.fixture
def X(data):
    return data[["x1", "z", "x2", "x3"]]


def unlike_repeated_rows(estimator):
    check = "check_sample_weight_equivalence_on_dense_data"
    if is_classifier(estimator) and sklearn.__version__.startswith("1.6."):
        return {check: "This version's check gives its two fits different labels."}
    reason = (
        "The check's few rows separate the gate. Firth's penalty then counts rows, "
        "which freq_weights repeat and sampling weights do not."
    )
    return {check: reason} if estimator.method == "lasso" else {}


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
@parametrize_with_checks(
    [
        RobustMissRegressor([-1], method=m, cv=3)
        for m in ("plain", "ridge", "lasso", "tuned")
    ]
    + [RobustMissRegressor([-1], family=f) for f in ("poisson", "gamma")]
    + [RobustMissClassifier([-1], method=m, cv=3) for m in ("plain", "tuned")],
    expected_failed_checks=unlike_repeated_rows,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("missing", [["z"], [1], "z"])
def test_missing_columns_are_never_read(data, X, res, missing):
    regressor = RobustMissRegressor(missing).fit(X, data.y)
    for new in (X, X.drop(columns="z"), X.assign(z=np.nan), X.assign(z="?")):
        for form in (new, new.iloc[:, ::-1], new.to_numpy()):
            assert_allclose(regressor.predict(form), res.fittedvalues)


@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_other_methods(data, X, res):
    for method, expected in (
        ("spice", res.model.fit_regularized("spice")),
        ("tuned", res.model.fit_tuned(rng=0)),
    ):
        regressor = RobustMissRegressor([1], method=method).fit(X.to_numpy(), data.y)
        assert_allclose(regressor.predict(X), expected.predict(data))


def test_scorer_in_pipelines_and_searches(data, X):
    pipeline = make_pipeline(StandardScaler(), RobustMissRegressor([1]))
    scores = cross_val_score(pipeline, X, data.y, cv=KFold(3), scoring=tail_mse_scorer)
    tables = [
        fit(FORMULA, data.iloc[a]).mse_decomposition(data.iloc[b])
        for a, b in KFold(3).split(X)
    ]
    assert_allclose(scores, [-table.mse_tail["robust"] for table in tables])
    grid = {"robustmissregressor__method": ["plain", "ridge"]}
    search = GridSearchCV(pipeline, grid, scoring=tail_mse_scorer, cv=3).fit(X, data.y)
    assert tail_mse_scorer(search, X, data.y) == search.score(X, data.y) < 0
    frozen = FrozenEstimator(search.best_estimator_)
    assert tail_mse_scorer(frozen, X, data.y) == search.score(X, data.y)


@pytest.mark.parametrize("missing", [["zz"], [4], [], [0, 1, 2, 3], [True]])
def test_bad_missing_features(data, X, missing):
    with pytest.raises(rm.ArgumentError, match="missing_features"):
        RobustMissRegressor(missing).fit(X, data.y)


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
def test_counts_are_repeated_rows_under_a_separated_gate(X, data):
    X, y = X.assign(x1=X.z + 0.01 * X.x1)[:60], data.y[:60]
    counts = np.arange(60) % 4
    rows = np.repeat(np.arange(60), counts)
    lasso = RobustMissRegressor(["z"], method="lasso", alpha=0.01)
    counted = lasso.fit(X, y, freq_weights=counts).predict(X)
    assert "Firth" in str(lasso.results_.summary())
    assert_allclose(counted, lasso.fit(X.iloc[rows], y.iloc[rows]).predict(X))


def test_the_scorer_gets_its_weights_under_metadata_routing(X, data):
    weights = np.exp(data.x1.to_numpy())
    train, test = np.arange(200), np.arange(200, 400)
    with config_context(enable_metadata_routing=True):
        regressor = RobustMissRegressor(["z"]).set_fit_request(sample_weight=False)
        (score,) = cross_val_score(
            regressor,
            X,
            data.y,
            cv=[(train, test)],
            scoring=tail_mse_scorer,
            params={"sample_weight": weights},
        )
    res = fit(FORMULA, data[:200])
    tail = res.tail_frame(data[200:])["tail"].to_numpy(bool)
    errors = (data.y[200:] - res.predict(data[200:]))[tail]
    assert -score == pytest.approx(np.average(errors**2, weights=weights[200:][tail]))


@pytest.mark.parametrize(
    ("family", "positive"),
    [
        ("gaussian", False),
        ("poisson", True),
        ("gamma", True),
        (families.Gaussian(), False),
        (families.Poisson, True),
        (families.Gamma(families.links.Log()), True),
    ],
)
def test_the_tags_say_whether_negative_outcomes_are_refused(X, data, family, positive):
    regressor = RobustMissRegressor(["z"], family=family)
    assert get_tags(regressor).target_tags.positive_only is positive
    refusal = pytest.raises(rm.DataError, match="out of range")
    with refusal if positive else nullcontext():
        regressor.fit(X, data.y)


def test_an_unknown_family_is_refused_by_fit_and_not_by_the_tags(X, data):
    regressor = RobustMissRegressor(["z"], family="poison")
    assert is_regressor(regressor)
    with pytest.raises(rm.ArgumentError, match="family"):
        regressor.fit(X, data.y)


def weighted_tail_mse(data, train, test, weights, fit_weights=None):
    model = rm.RobustMiss.from_formula(FORMULA, data.iloc[train], weights=fit_weights)
    res, new = model.fit(), data.iloc[test]
    tail = res.tail_frame(new)["tail"].to_numpy(bool)
    errors = (new.y - res.predict(new))[tail]
    return np.average(errors**2, weights=weights[test][tail])


@pytest.mark.parametrize("routing", [False, True])
def test_the_scorer_is_weighted_alike_alone_and_among_others(X, data, routing):
    weights = 1.0 + np.arange(400) % 3
    train, test = np.arange(200), np.arange(200, 400)
    # Without routing, scikit-learn 1.6 gives a search's weights to no scorer.
    scored = routing or not sklearn.__version__.startswith("1.6.")
    expected = weighted_tail_mse(
        data, train, test, weights if scored else np.ones(400), weights[train]
    )
    with config_context(enable_metadata_routing=routing):
        regressor, r2 = RobustMissRegressor(["z"]), make_scorer(r2_score)
        if routing:
            regressor.set_fit_request(sample_weight=True)
            r2.set_score_request(sample_weight=True)
        for scoring in (tail_mse_scorer, {"score": tail_mse_scorer, "r2": r2}):
            search = GridSearchCV(
                regressor, {}, scoring=scoring, refit=False, cv=[(train, test)]
            )
            search = pickle.loads(pickle.dumps(search))
            search.fit(X, data.y, sample_weight=weights)
            assert_allclose(search.cv_results_["mean_test_score"], -expected)


def test_a_pipeline_is_cross_validated_with_several_weighted_scorers(X, data):
    weights = 1.0 + np.arange(400) % 3
    train, test = np.arange(200), np.arange(200, 400)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=False),
            RobustMissRegressor([1]).set_fit_request(sample_weight=False),
        )
        r2 = make_scorer(r2_score).set_score_request(sample_weight=False)
        scores = cross_validate(
            pipeline,
            X,
            data.y,
            cv=[(train, test)],
            scoring={"tail": tail_mse_scorer, "r2": r2},
            params={"sample_weight": weights},
        )
    assert_allclose(scores["test_tail"], -weighted_tail_mse(data, train, test, weights))


def test_the_scorer_refuses_an_estimator_that_is_not_fitted(X, data):
    with pytest.raises(NotFittedError):
        tail_mse_scorer(RobustMissRegressor(["z"]), X, data.y)
