"""The Gaussian process of the tail rows, against scikit-learn's and known answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern

from robustmiss.core.tuning.learners import process
from robustmiss.core.tuning.learners.learner import Features, TrainingRows
from robustmiss.core.tuning.learners.process import Kernel, Observations
from tests.helpers import build


def observations(n=60):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, 3))
    target = np.sin(3 * points[:, 1]) + 0.3 * rng.normal(size=n)
    return Observations(points, points, target, rng.uniform(0.5, 2, n))


def tail_rows(points, errors, lift=None, row_weights=None):
    n = len(points)
    z = np.zeros((n, 1))
    lifts = None if lift is None else np.column_stack([lift, z])
    features = Features(points, z, z[:, 0], z, points, lifts)
    row_weights = np.ones(n) if row_weights is None else row_weights
    return TrainingRows(features, z, z, errors, np.ones(n, bool), row_weights)


def fitted(train, at=None):
    state = process.fit(train, np.random.default_rng(0))
    return process.tail_mean(state, (at or train).features)


def log_density(theta, rows):
    kernel = Kernel.at(theta)
    r = np.hypot(cdist(*[rows.points * kernel.scales] * 2), 1e-3)
    cov = kernel.signal * (1 + kernel.smoothness * r) * np.exp(-r)
    cov += rows.linear @ rows.linear.T + np.diag(kernel.noise / rows.row_weights)
    return stats.multivariate_normal(cov=cov).logpdf(rows.target)


def test_the_gradient_is_that_of_a_normal_density():
    rows, theta = observations(), np.array([-1, 0.5, 0, -0.3, -2, 0.7])
    expected = optimize.approx_fprime(theta, log_density, 1e-6, rows)
    assert_allclose(process.likelihood_gradient(rows, theta), expected, atol=1e-3)


def test_the_climb_ends_near_the_posteriors_mode():
    rows = observations()
    centre = np.log([*[3**-0.5] * 3, 0.3, 0.6, 1])
    prior = stats.norm(centre, [1.5, 1.5, 1.5, 2, 2, 2])
    mode = optimize.minimize(
        lambda theta: -log_density(theta, rows) - prior.logpdf(theta).sum(), centre
    )
    found, best = process.choose_kernel(rows), Kernel.at(mode.x)
    assert_allclose(found.scales, best.scales, rtol=0.15)
    assert_allclose([found.signal, found.noise], [best.signal, best.noise], rtol=0.15)


@pytest.mark.parametrize(("smoothness", "order"), [(0.0, 0.5), (1.0, 1.5)])
def test_with_every_point_as_a_landmark_it_is_scikit_learns(smoothness, order):
    rows, new = observations(), np.random.default_rng(1).normal(size=(20, 3))
    kernel = Kernel(np.array([0.3, 2, 0.5]), 0.7, 0.2, smoothness)
    landmarks = rows.points * kernel.scales
    coef = process.posterior_mean(rows, kernel, landmarks)
    near = process._correlations(new * kernel.scales, landmarks, smoothness)
    theirs = GaussianProcessRegressor(
        0.7 * Matern(np.sqrt(2 * order) / kernel.scales, nu=order)
        + DotProduct(0.0, "fixed"),
        alpha=0.2 / rows.row_weights,
        optimizer=None,
    ).fit(rows.points, rows.target)
    assert_allclose(np.hstack([new, near]) @ coef, theirs.predict(new), atol=2e-3)


def test_the_kernel_finds_the_feature_that_matters_and_the_noise():
    rows = observations(300)
    kernel = process.choose_kernel(
        Observations(rows.points, np.ones((300, 1)), rows.target, np.ones(300))
    )
    assert kernel.scales[1] > 10 * kernel.scales[[0, 2]].max()
    assert kernel.noise == pytest.approx(0.3**2, rel=0.3)


def test_a_landmark_is_the_mean_of_three_neighbours():
    points = np.array([[0.0], [1], [5], [100], [101], [108]])
    assert_allclose(process._landmarks(points, 6), [[2], [103]])


def test_copies_of_a_row_are_not_taken_for_a_process_without_noise():
    rng = np.random.default_rng(0)
    points, errors = rng.normal(size=(80, 2)), rng.normal(size=80)
    found = fitted(tail_rows(points.repeat(5, axis=0), errors.repeat(5)))
    assert found.std() < 0.3  # to remember each row would give 1


def test_copies_of_a_row_count_as_its_weight():
    rows, counts = observations(), np.tile([1, 4], 30)
    weighted = tail_rows(rows.points, rows.target, row_weights=counts)
    copied = tail_rows(rows.points.repeat(counts, axis=0), rows.target.repeat(counts))
    assert_allclose(fitted(copied, weighted), fitted(weighted), atol=1e-8)


def test_weights_count():
    points = np.tile(np.linspace(0, 1, 100), 2)[:, None]
    errors, row_weights = np.repeat([[1.0, -1], [1.5, 0.5]], 100, axis=1)
    found = fitted(tail_rows(points, errors, row_weights=row_weights))
    assert_allclose(found, 0.5, atol=0.03)


def test_a_lift_is_rescaled_in_any_units():
    points, lift = np.random.default_rng(0).normal(size=(2, 200, 1))
    errors = 1e6 * (2 - 0.4 * lift[:, 0])
    assert_allclose(fitted(tail_rows(points, errors, 1e6 * lift)), errors, atol=1e4)


@pytest.mark.parametrize("errors", [[], [3.0], [3.0, 3.0], [0.0] * 5, [3.0] * 5])
def test_a_few_equal_errors_are_shrunk_toward_zero(errors):
    points = np.arange(5.0)[:, None]
    train = tail_rows(points[: len(errors)], np.array(errors))
    found = fitted(train, tail_rows(points, np.zeros(5)))
    assert (found >= 0.1 * max(errors, default=0)).all()
    assert (found <= 1.05 * max(errors, default=0)).all()


def test_the_tuned_fit_learns_what_holds_in_the_tail_alone():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 4))
    z = x[:, 0] + 0.05 * rng.normal(size=6000)
    y = z + 2 * np.sin(5 * x[:, 1]) * (z > 1.3) + 0.3 * rng.normal(size=6000)
    data = pd.DataFrame(np.column_stack([y, z, x]), columns=[*"yzabcd"])
    model = build("y ~ a + b + c + d | z", data[:2000], tail="z > 1.3")
    tuned, test = (
        model.fit_tuned(1, cv=5, repeats=1, rng=0),
        data[2000:].query("z > 1.3"),
    )
    assert tuned.shares["process"] > 0.7
    assert "Gaussian process of the tail rows" in str(tuned.summary())
    # The noise has a variance of 0.09, and the waves one of 2.
    assert np.mean((test.y - tuned.predict(test)) ** 2) < 0.25


@pytest.mark.parametrize(("count", "used"), [(99, False), (100, True)])
def test_without_boosting_it_needs_a_hundred_tail_rows(count, used):
    x, w, noise, rest = np.random.default_rng(0).normal(size=(4, 500))
    z = (x + rest).argsort().argsort()
    data = pd.DataFrame({"y": z / 100 + noise, "x": x, "w": w, "z": z})
    model = build("y ~ x + w | z", data, tail=f"z < {count}")
    tuned = model.fit_tuned(0.1, cv=3, repeats=1, rng=0)
    assert not tuned.boosted
    assert ("process" in tuned.shares) == used
