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

pytestmark = pytest.mark.filterwarnings("ignore:d = q = 1")


def predictions(y, x, z, new, names, **options):
    """Return each learner's (rows, lambdas) predictions at the new x."""
    solution = rm.RobustMiss(y, x, z, **options).fit().record.solution
    estimator, predictor = solution.estimator(""), solution.predictor
    given = estimator.basis, predictor, estimator.sample, estimator.own_z_weights
    rows = Sample(new[:, 0], new, new[:, :0])
    _, found = next(Ensemble.fit(*given, 20, names).corrections(predictor, rows))
    return predictor.predict(rows, "optimistic")[0][:, None] + found.swapaxes(0, 1)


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
    knots, extra = rng.normal(size=(3, q)), rng.normal(size=40)
    table, slope, _ = joint._oracle(rows, smoother, y, z, knots, extra)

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

    noise = np.diag(0.3 / weights)
    dual = np.linalg.solve(covariance(z) + np.outer(extra, extra) + noise, y)
    assert slope == pytest.approx(extra @ dual)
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
    y = np.cos(1.5 * x) * z + 0.3 * rng.normal(size=4000)
    new = np.linspace(-1.9, 1.9, 50)
    given = y, with_constant(x), z, with_constant(new)
    ours, structural = predictions(*given, ["joint", "structural"], tail="z1 > 1")
    tilted_z = LAMBDAS * stats.norm.pdf(1) / (1 + LAMBDAS * stats.norm.sf(1))
    best = np.outer(np.cos(1.5 * new), tilted_z)
    assert np.abs(ours - best).mean() < 0.05 < 0.2 < np.abs(structural - best).mean()


def test_a_skewed_outcome_gets_its_mean():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 6000))
    y = np.exp(0.5 * x + 0.4 * z + 0.7 * noise)
    new = np.linspace(-1.5, 1.5, 20)
    (found,) = predictions(y, with_constant(x), z, with_constant(new), ["joint"])
    mean = np.exp(0.5 * new + (0.4**2 + 0.7**2) / 2)  # the median is 28% less
    assert np.abs(found[:, 0] / mean - 1).mean() < 0.05


def test_a_linear_outcome_is_not_bent_and_is_extrapolated():
    rng = np.random.default_rng(0)
    x, z = rng.exponential(size=(300, 6)) ** 2, rng.normal(size=300)
    new = rng.exponential(size=(50, 6)) ** 2
    new[:5] *= 30
    y = x.sum(axis=1) + z / 5
    (found,) = predictions(y, with_constant(x), z, with_constant(new), ["joint"])
    assert new.sum(axis=1).max() > 3 * y.max()
    assert_allclose(found[:, 0], new.sum(axis=1), rtol=0.03, atol=0.4)


def test_the_linear_oracles_effect_of_z_is_tilted_toward_the_tail():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(1000, 3)), np.linspace(-1, 1, 1000)
    y, new = x.sum(axis=1) + z, np.zeros((1, 3))
    given = y, with_constant(x), z, with_constant(new)
    (found,) = predictions(*given, ["joint"], tail="z1 > 0.6")
    # A fifth of the rows are in the tail, where z has a mean of 0.8.
    assert_allclose(found[0], 0.16 * LAMBDAS / (1 + 0.2 * LAMBDAS), atol=0.04)
