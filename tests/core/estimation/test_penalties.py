"""Penalised fits against cvxpy and scikit-learn."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import KFold

import robustmiss as rm
from robustmiss.core.estimation import lasso_path
from tests.helpers import arrays_of

PENALTIES = [("ridge", 0.3), ("lasso", 0.1), ("lasso", 0.002), ("spice", None)]


def draw(n, d, q, ties=False):
    rng = np.random.default_rng(n + d)
    z = rng.standard_t(3, (n, q))
    x = z @ rng.normal(size=(q, d)) * 0.4 + rng.normal(size=(n, d))
    if ties:
        x = np.sign(x)
        x[:, -1], x[:, -2] = x[:, 0], x[:, 1] + x[:, 2]
    y = x[:, :3].sum(axis=1) + z.sum(axis=1) + rng.normal(size=n)
    return y.round() if ties else y, sm.add_constant(x * rng.lognormal(size=d) + 1), z


@pytest.mark.parametrize(("method", "alpha"), PENALTIES)
@pytest.mark.parametrize(
    "shape",
    [(120, 8, 1), (40, 90, 1), (50, 70, 3), (60, 20, 2, True), (30, 60, 1, True)],
)
def test_objectives_match_cvxpy(shape, method, alpha):
    y, x, z = draw(*shape)
    res = rm.RobustMiss(y, x, z, tail_rule="quantile").fit_regularized(method, alpha)
    w = cp.Variable(x.shape[1])
    error, scaled = y - x @ w, cp.multiply(x.std(axis=0), w)
    if method == "spice":
        objective = cp.norm2(error) + cp.norm1(scaled)
    else:
        size = cp.norm1(scaled) if method == "lasso" else cp.sum_squares(scaled) / 2
        objective = cp.sum_squares(error) / (2 * len(y)) + alpha * size
    constraint = (z - z.mean(axis=0)).T @ error == 0
    for ours, constraints in ((res.w_o, []), (res.w_c, [constraint])):
        best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
        w.value = ours.to_numpy()
        assert objective.value == pytest.approx(best, rel=1e-6)
    assert_allclose(z.T @ (y - x @ res.w_c), 0, atol=1e-7)


def test_imputation_is_penalised_alike():
    y, x, z = draw(60, 30, 1)
    res = rm.RobustMiss(y, x, z).fit_regularized("lasso", 0.2)
    scaled = x[:, 1:] / x[:, 1:].std(axis=0)
    lasso = Lasso(0.2 * z.std() / y.std(), tol=1e-12, max_iter=10**5).fit(scaled, z)
    assert_allclose(res.impute(x).z1, lasso.predict(scaled), atol=1e-7)


@pytest.mark.parametrize(
    ("method", "alpha"), [*PENALTIES, ("ridge", None), ("lasso", None)]
)
def test_units_do_not_matter(method, alpha):
    y, x, z = draw(60, 80, 2)
    moved = x * np.logspace(0, 8, 81)
    a = rm.RobustMiss(y, x, z).fit_regularized(method, alpha)
    b = rm.RobustMiss(y + 50, moved, z * [1e-3, 1e4]).fit_regularized(method, alpha)
    assert_allclose(b.predict(moved) - 50, a.predict(x), atol=1e-6)


def test_cross_validation_chooses_as_scikit_learn_does():
    y, x, z = draw(300, 60, 1)
    res = rm.RobustMiss(y, x, z).fit_regularized("lasso", cv=KFold(5))
    theirs = LassoCV(cv=KFold(5)).fit(x[:, 1:] / x[:, 1:].std(axis=0), y)
    assert res.alpha == pytest.approx(theirs.alpha_, rel=0.2)


@pytest.mark.parametrize("method", ["ridge", "lasso"])
def test_no_penalty_is_least_squares(res, method):
    assert_allclose(res.model.fit_regularized(method, 0).params, res.params, rtol=1e-7)


@pytest.mark.parametrize(("method", "alpha"), PENALTIES)
def test_bootstrap_refits_with_the_penalty(res, method, alpha):
    def refit(replicate):
        return (
            rm.RobustMiss(*arrays_of(replicate))
            .fit_regularized(method, alpha)
            .w_c.values
        )

    penalised = res.model.fit_regularized(method, alpha)
    values = penalised.bootstrap(4, rng=0, statistic=refit).replicates
    assert_allclose(
        values.filter(like="w_c."), values.filter(like="statistic"), atol=1e-8
    )


def test_no_analytic_errors(res):
    penalised = res.model.fit_regularized("spice")
    assert "std err" not in str(penalised.summary())
    assert "std err" in str(penalised.summary(bootstrap=penalised.bootstrap(20, rng=0)))
    with pytest.warns(rm.InferenceWarning, match="bootstrap"):
        assert penalised.bse.isna().all()
    with pytest.raises(AttributeError, match="bootstrap"):
        penalised.t_test("kappa = 0")


def test_a_solver_that_stops_early_warns(res, monkeypatch):
    monkeypatch.setattr(lasso_path, "_STEPS_PER_COLUMN", 0)
    with pytest.warns(rm.ConvergenceWarning):
        res.model.fit_regularized("lasso", 0.01)


@pytest.mark.parametrize("arguments", [("net",), ("spice", 1.0), ("lasso", -1)])
def test_bad_options(res, arguments):
    with pytest.raises(rm.ArgumentError, match="method|alpha"):
        res.model.fit_regularized(*arguments)
