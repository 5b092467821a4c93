"""The joint learner, against an exact Gaussian process and known integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

import robustmiss as rm
from robustmiss.core.sample import Sample
from robustmiss.core.tuning.ensemble import Ensemble
from robustmiss.core.tuning.learners import joint, outcome
from robustmiss.core.tuning.learners.gaussian_process import (
    Kernel,
    Observations,
    Regression,
    regressors,
)
from robustmiss.core.tuning.learners.learner import (
    LAMBDAS,
    Features,
    Query,
    TrainingRows,
)


def predictions(y, x, z, new, names, family="gamma", **options):
    """Return each learner's (rows, lambdas) predictions at the new x."""
    solution = rm.RobustMiss(y, x, z, family=family, **options).fit().record.solution
    estimator, predictor = solution.estimator(""), solution.predictor
    given = estimator.basis, predictor, estimator.sample, estimator.own_z_weights
    rows = Sample(new[:, 0], new, new[:, :0])
    _, found = next(Ensemble.fit(*given, 20, names).corrections(predictor, rows))
    plain, found = predictor.predict(rows, "optimistic").T, found.swapaxes(0, 1)
    return plain + found if family == "gaussian" else plain * np.exp(found)


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


@pytest.mark.parametrize("q", [1, 2])
def test_the_table_holds_the_processes_mean(q):
    """scikit-learn's kernels and the dual form must give the same function."""
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=(40, 2)), rng.normal(size=(40, q)), rng.normal(size=40)
    kernel = Kernel(np.array([2, 0.7]), np.array([0.5, 1.5])[:q], 0.8, 0.3, 0.2, 1.0)
    rows = Observations(x, z, np.hstack([x, z]), y, np.ones(40))
    regression = Regression(rows, kernel, x * kernel.scales, z)
    design, knots = regression.design, rng.normal(size=(3, q))
    coef = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), y @ design)
    table = joint._table(regression, coef, knots)

    def covariance(at):
        matern, scaled = Matern(np.sqrt(3), nu=1.5), kernel.z_scales * [at, z]
        of_z = np.mean([matern(*scaled[:, :, [j]]) for j in range(q)], axis=0)
        return 1 + 0.3 * (x @ x.T + at @ z.T) + 0.8 * matern(x * kernel.scales) * of_z

    dual = np.linalg.solve(covariance(z) + 0.2 * np.eye(40), y)
    found = regressors(regression.state, x, x) @ table.sum(axis=0).T
    for ours, at in zip(found.T, knots, strict=True):
        assert_allclose(ours, covariance(np.tile(at, (40, 1))) @ dual, atol=1e-4)


def test_smearing_gives_the_mean_of_a_lognormal():
    # Even steps, weighted by the density, stand for normal residuals with an SD of 0.5.
    residuals, warped = np.linspace(3, -3, 2001), np.linspace(-5, 5, 1001)
    weights, knots = stats.norm.pdf(residuals, scale=0.5), [np.exp(warped), warped]
    grid, means = joint._smearing(residuals, weights, np.array(knots))
    inner = np.abs(grid) < 3
    assert_allclose(means[inner], np.exp(grid[inner] + 0.5**2 / 2), rtol=0.005)


@pytest.mark.filterwarnings("ignore:d = q = 1")
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_an_effect_of_z_that_changes_sign_with_x_is_found(family):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-2, 2, 4000), rng.normal(size=4000)
    y = 6 + np.cos(1.5 * x) * z + 0.3 * rng.normal(size=4000)
    new = np.linspace(-1.9, 1.9, 50)
    given = y, with_constant(x), z, with_constant(new)
    names = ["joint", "structural"]
    ours, structural = predictions(*given, names, family, tail="z1 > 1")
    tilted_z = LAMBDAS * stats.norm.pdf(1) / (1 + LAMBDAS * stats.norm.sf(1))
    best = 6 + np.outer(np.cos(1.5 * new), tilted_z)
    assert np.abs(ours - best).mean() < 0.05 < 0.2 < np.abs(structural - best).mean()


def test_a_skewed_outcome_gets_its_mean_and_is_not_extrapolated():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 6000))
    y = np.exp(0.5 * x + 0.4 * z + 0.7 * noise)
    new = np.append(np.linspace(-1.5, 1.5, 20), [-40, 40])
    (found,) = predictions(y, with_constant(x), z, with_constant(new), ["joint"])
    mean = np.exp(0.5 * new[:20] + (0.4**2 + 0.7**2) / 2)  # the median is 28% less
    assert np.abs(found[:20, 0] / mean - 1).mean() < 0.05
    assert found.min() > 0 and found.max() < y.max()


def test_the_oracle_is_averaged_over_a_z_that_is_curved_in_x():
    # y rests on x only through z, so its mean is 8 + E[z | x], which is no line.
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 3000)
    z = np.cos(1.5 * x) + rng.normal(size=3000)
    y = 8 + z + 0.1 * rng.normal(size=3000)
    new = np.linspace(-1.9, 1.9, 50)
    (found,) = predictions(y, with_constant(x), z, with_constant(new), ["joint"])
    assert np.abs(found[:, 0] - 8 - np.cos(1.5 * new)).mean() < 0.1


def test_inputs_that_do_not_matter_cost_little():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-2, 2, (900, 12)), rng.normal(size=900)
    mean = np.sin(2 * x[:, 0]) * np.cos(x[:, 1])
    y = mean + 0.1 * z + 0.1 * rng.normal(size=900)
    given = y[:500], with_constant(x[:500]), z[:500], with_constant(x[500:])
    found = predictions(*given, ["joint", "matern"], "gaussian")
    ours, matern = np.mean((found[:, :, 0] - mean[500:]) ** 2, axis=1)
    assert ours < 0.05 * mean.var() and ours < matern / 3


def test_a_skewed_input_has_detail_where_its_rows_are():
    rng = np.random.default_rng(0)
    score, other, z, noise = rng.normal(size=(4, 900))
    x, mean = with_constant(np.c_[np.exp(2.5 * score), other]), np.sin(3 * score)
    y = mean + 0.1 * z + 0.2 * noise
    (found,) = predictions(y[:500], x[:500], z[:500], x[500:], ["joint"], "gaussian")
    assert np.mean((found[:, 0] - mean[500:]) ** 2) < 0.025 * mean.var()


def test_under_least_squares_its_own_errors_give_back_y():
    lifted, errors, z = np.array([5.0, 7, 12]), np.array([1.0, 0, 2]), np.zeros((3, 1))
    features = Features(z, z, lifted, z, z)
    train = TrainingRows(features, z, z, errors, errors > 1, np.ones(3))
    rows, state = outcome.about_constant(train)
    assert_allclose(rows.errors, [-3, -2, 5])
    query = Query(features, None, None, LAMBDAS)
    found = outcome.as_corrections(state, query, rows.errors[:, None])
    assert_allclose(found[:, 0], errors)


def test_the_folds_spend_less_effort_than_the_final_fit(monkeypatch):
    steps, fit = [], Regression.fit

    def watched(rows, effort, rng):
        steps.append(effort.steps)
        return fit(rows, effort, rng)

    monkeypatch.setattr(Regression, "fit", watched)
    y, z, *x = np.random.default_rng(0).normal(size=(8, 90))
    model = rm.RobustMiss(y + z + x[0] ** 2, with_constant(np.transpose(x)), z)
    model.fit_tuned(1, 3, 0, repeats=1)
    assert steps == [8, 8, 8, 18]
