"""The joint learner, against kernel ridge regression and known integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

import robustmiss as rm
from robustmiss.core.sample import Sample
from robustmiss.core.tuning.ensemble import Ensemble
from robustmiss.core.tuning.learners import joint, ridge
from robustmiss.core.tuning.learners.learner import LAMBDAS, Features, TrainingRows
from robustmiss.core.tuning.learners.smoother import Smoother, bumps


def predictions(y, x, z, new, names, **options):
    """Return each learner's (rows, lambdas) predictions at the new x."""
    solution = rm.RobustMiss(y, x, z, family="gamma", **options).fit().record.solution
    estimator, predictor = solution.estimator(""), solution.predictor
    given = estimator.basis, predictor, estimator.sample, estimator.own_z_weights
    rows = Sample(new[:, 0], new, new[:, :0])
    _, found = next(Ensemble.fit(*given, 20, names).corrections(predictor, rows))
    return predictor.predict(rows, "optimistic").T * np.exp(found.swapaxes(0, 1))


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


@pytest.mark.parametrize("q", [1, 2])
def test_the_table_holds_the_kernel_ridge_regression(q, monkeypatch):
    """scikit-learn's kernels and the dual form must give the same function."""
    monkeypatch.setattr(ridge, "_PENALTIES", np.array([0.3]))
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=(40, 2)), rng.normal(size=(40, q)), rng.normal(size=40)
    weights = rng.uniform(0.5, 1.5, 40)
    features = Features(x, z, y, z, x)
    rows = TrainingRows(features, z, z, y, z[:, 0] > 1, weights)
    smoother = Smoother(rows, np.ones(2), rng)
    knots = rng.normal(size=(3, q))
    table, _ = joint._oracle(rows, smoother, y, z, knots)

    state, matern = smoother.state, Matern(np.sqrt(3), nu=1.5)
    landmarks, centres = state["landmarks"], smoother.at_landmarks(z)

    def to_landmarks(points, at):
        of_z = [matern(at[:, [j]] / 2, centres[:, [j]] / 2) for j in range(q)]
        return matern(points, landmarks) * np.mean(of_z, axis=0)

    points = x * state["scales"]
    linear = np.hstack([x, features.capped(state["radius"])[:, 1:]])
    overlap = to_landmarks(landmarks, centres) + 1e-6 * np.eye(40)
    through = np.linalg.solve(overlap, to_landmarks(points, z).T)

    def covariance(at):
        kernel = to_landmarks(points, at) @ through
        return 3**2 + 0.2**2 * linear @ linear.T + 0.5**2 * at @ z.T + kernel

    dual = np.linalg.solve(covariance(z) + np.diag(0.3 / weights), y)
    found = np.hstack([x, bumps(state, features)]) @ table.sum(axis=0).T
    for ours, at in zip(found.T, knots, strict=True):
        assert_allclose(ours, covariance(np.tile(at, (40, 1))) @ dual, atol=1e-7)


def test_smearing_gives_the_mean_of_a_lognormal():
    # Even steps, weighted by the density, stand for normal residuals with an SD of 0.5.
    residuals, warped = np.linspace(3, -3, 2001), np.linspace(-5, 5, 1001)
    weights, knots = stats.norm.pdf(residuals, scale=0.5), [np.exp(warped), warped]
    grid, means = joint._smearing(residuals, weights, np.array(knots))
    inner = np.abs(grid) < 3
    assert_allclose(means[inner], np.exp(grid[inner] + 0.5**2 / 2), rtol=0.005)


def test_an_effect_of_z_that_changes_sign_with_x_is_found():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-2, 2, 4000), rng.normal(size=4000)
    y = 6 + np.cos(1.5 * x) * z + 0.3 * rng.normal(size=4000)
    new = np.linspace(-1.9, 1.9, 50)
    given = y, with_constant(x), z, with_constant(new)
    ours, structural = predictions(*given, ["joint", "structural"], tail="z1 > 1")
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
