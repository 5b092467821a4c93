"""The scikit-learn regressor."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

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
