"""The scikit-learn regressor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor, tail_mse_scorer
from tests.helpers import FORMULA, fit


@pytest.fixture
def X(data):
    return data[["x1", "z", "x2", "x3"]]


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
@parametrize_with_checks(
    [
        RobustMissRegressor([-1], method=m, cv=3)
        for m in ("plain", "ridge", "lasso", "tuned")
    ]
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
