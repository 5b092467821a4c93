"""The learners' Gaussian processes, against scikit-learn's and known answers."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern

from robustmiss.core.tuning.learners import gaussian_process, process
from robustmiss.core.tuning.learners.gaussian_process import (
    Effort,
    Kernel,
    Observations,
    Regression,
    choose_kernel,
    draw_landmarks,
)


def observations(n=60, q=0):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, 3))
    target = np.sin(3 * points[:, 1]) + 0.3 * rng.normal(size=n)
    z = rng.normal(size=(n, q))
    return Observations(points, z, points, target, rng.uniform(0.5, 2, n))


def log_density(theta, rows):
    kernel = Kernel.at(theta, 3)
    r = np.hypot(cdist(*[rows.points * kernel.scales] * 2), 1e-3)
    cov = kernel.signal * (1 + kernel.smoothness * r) * np.exp(-r)
    if rows.z.size:
        matern, columns = Matern(np.sqrt(3), nu=1.5), (rows.z * kernel.z_scales).T
        cov *= np.mean([matern(z[:, None]) for z in columns], axis=0)
    cov += 1 + kernel.linear * rows.linear @ rows.linear.T
    cov += np.diag(kernel.noise / rows.row_weights)
    return stats.multivariate_normal(cov=cov).logpdf(rows.target)


@pytest.mark.parametrize("q", [0, 1, 2])
def test_the_gradient_is_that_of_a_normal_density(q):
    rows = observations(q=q)
    theta = np.array([-1, 0.5, 0, *[0.2, -0.6][:q], -0.3, -1, -2, 0.7])
    expected = optimize.approx_fprime(theta, log_density, 1e-6, rows)
    found = gaussian_process.likelihood_gradient(rows, theta)
    assert_allclose(found, expected, atol=1e-3)


def test_the_climb_ends_near_the_posteriors_mode():
    rows = observations(q=1)
    centre = np.log([*[0.6 / 3**0.5] * 3, 0.3, 0.4, 0.5, 0.4, 1])
    prior = stats.norm(centre, [1.5, 1.5, 1.5, 1, 2, 2, 2, 2])
    mode = optimize.minimize(
        lambda theta: -log_density(theta, rows) - prior.logpdf(theta).sum(), centre
    )
    found = choose_kernel(rows, Effort(18, 60, 0), np.random.default_rng(0))
    for name, best in vars(Kernel.at(mode.x, 3)).items():
        assert_allclose(getattr(found, name), best, rtol=0.2, err_msg=name)


def test_noisy_steps_on_some_rows_end_at_the_mode_for_all_rows(monkeypatch):
    """With a normal likelihood, the mode is a mean that is weighted by precisions."""
    noise = cycle([1, 1, -1, -1])

    def gradient(rows, theta):
        return len(rows) / 200 * (2 - theta) + next(noise)

    monkeypatch.setattr(gaussian_process, "likelihood_gradient", gradient)
    found = choose_kernel(
        observations(200), Effort(240, 100, 0), np.random.default_rng(0)
    )
    mode = np.average([2, np.log(0.4)], weights=[1, 1 / 2**2])
    assert np.log(found.signal) == pytest.approx(mode, abs=0.01)


@pytest.mark.parametrize("n", [200, 5000])
def test_the_kernel_finds_the_feature_that_matters_and_the_noise(n):
    rows = replace(observations(n), row_weights=np.ones(n))
    kernel = choose_kernel(rows, Effort(18, 200, 0), np.random.default_rng(0))
    assert kernel.scales[1] > 10 * kernel.scales[[0, 2]].max()
    assert kernel.noise == pytest.approx(0.3**2, rel=0.3)


def test_neighbourhoods_find_detail_that_a_uniform_draw_takes_for_noise():
    """A hundred of these rows at random are about half a wave apart."""
    rng = np.random.default_rng(0)
    points, noise = rng.uniform(-2, 2, (20_000, 2)), 0.1 * rng.normal(size=20_000)
    target = 2 * np.sin(8 * points).prod(axis=1) + noise
    rows = Observations(points, points[:, :0], points, target, np.ones(20_000))
    assert choose_kernel(rows, Effort(18, 100, 0), rng).noise < 0.05


@pytest.mark.parametrize(("smoothness", "order"), [(0.0, 0.5), (1.0, 1.5)])
def test_with_every_point_as_a_landmark_it_is_scikit_learns(smoothness, order):
    rows, new = observations(), np.random.default_rng(1).normal(size=(20, 3))
    kernel = Kernel(np.array([0.3, 2, 0.5]), np.zeros(0), 0.7, 0.04, 0.2, smoothness)
    regression = Regression(rows, kernel, rows.points * kernel.scales, rows.z)
    coef = process.posterior_mean(rows, regression)
    theirs = GaussianProcessRegressor(
        0.7 * Matern(np.sqrt(2 * order) / kernel.scales, nu=order)
        + 0.04 * DotProduct(5.0, "fixed"),
        alpha=0.2 / rows.row_weights,
        optimizer=None,
    ).fit(rows.points, rows.target)
    ours = gaussian_process.regressors(regression.state, new, new) @ coef
    assert_allclose(ours, theirs.predict(new), atol=2e-3)


def test_a_landmark_is_the_mean_of_three_distinct_neighbours():
    points = np.repeat([[0.0], [1], [5], [100], [101], [108]], 4, axis=0)
    z = np.tile([[0.1], [0.9]], (12, 1))
    rows = Observations(points, z, points, points[:, 0], np.ones(24))
    found = draw_landmarks(rows, np.array([10]), 99, np.random.default_rng(0))
    assert sorted(np.hstack(found).tolist()) == [[20, 0], [20, 1], [1030, 0], [1030, 1]]


def test_merging_adds_up_the_weights_of_copies():
    points, target = np.array([[0.0], [1], [-0.0], [0]]), np.array([5.0, 5, 5, 6])
    rows = Observations(points, points, points, target, np.array([1.0, 2, 3, 6]))
    assert_allclose(rows.merged().target, [5, 5, 6])
    assert_allclose(rows.merged().row_weights, [1, 0.5, 1.5])


def test_copies_leave_the_kernel_as_it_was():
    rows, effort = observations(), Effort(12, 300, 10)
    once, copied = (
        Regression.fit(given, effort, np.random.default_rng(0)).kernel
        for given in (rows, rows.take(np.arange(60).repeat(3)))
    )
    assert copied.noise == pytest.approx(once.noise)


@pytest.mark.parametrize("copies", [1, 3])
def test_there_are_too_few_landmarks_to_solve_for_the_rows(copies):
    rows = observations(q=2).take(np.arange(60).repeat(copies))
    regression = Regression.fit(rows, Effort(6, 300, 300), np.random.default_rng(0))
    assert 30 < len(regression.landmarks) <= 40
