"""The tuned predictor's learners, against known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtri
from sklearn.tree import ExtraTreeRegressor

import robustmiss as rm
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.sample import Sample
from robustmiss.core.tuning.ensemble import MIX, Ensemble, mix_for
from robustmiss.core.tuning.first_stage import LiftedSample
from robustmiss.core.tuning.learners import (
    forest,
    kernel,
    posterior,
    structural,
    warp,
)
from robustmiss.core.tuning.learners.learner import (
    LAMBDAS,
    Features,
    Moments,
    Query,
    TrainingRows,
)
from robustmiss.core.tuning.learners.smoother import Smoother


def gaussian_rows(n, seed, curve=0.0):
    """Draw x and z, correlated 0.6 through x[0], and errors 2 (z - z_hat)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    z = 0.6 * x[:, 0] + 0.8 * rng.normal(size=n)
    y = x[:, 1] + 2 * z + curve * (x[:, 1] ** 2 - 1)
    return y, np.column_stack([np.ones(n), x]), z


def corrections(rows, x, family="gaussian"):
    model = rm.RobustMiss(*rows, tail_alpha=2 / 1.5**2 / 2, family=family)
    solution = model.fit().record.solution
    estimator = solution.estimator("")
    usual = mix_for(solution.predictor.loss, 1000, 100, False, False)
    names = [*usual, "process", "matern"]
    learners = Ensemble.fit(
        estimator.basis,
        solution.predictor,
        estimator.sample,
        np.ones(len(rows[0])),
        20,
        names,
    )
    found = np.vstack(
        [
            c
            for _, c in learners.corrections(
                solution.predictor, Sample(x[:, 0], x, x[:, :0])
            )
        ]
    )
    return dict(zip(names, found.swapaxes(0, 1), strict=True))


def test_each_learner_finds_the_gaussian_optimum():
    x = gaussian_rows(500, 1)[1]
    high, low = ((side - 0.6 * x[:, 1:2]) / 0.8 for side in (1.5, -1.5))
    tail_prob = stats.norm.sf(high) + stats.norm.cdf(low)
    tail_mean = 1.6 * (stats.norm.pdf(high) - stats.norm.pdf(low))
    best = LAMBDAS * tail_mean / (1 + LAMBDAS * tail_prob)
    for name, found in corrections(gaussian_rows(15_000, 0), x).items():
        missed = found - best
        assert np.abs(missed[:, 0]).mean() < 0.12, name
        share = (missed**2).sum(axis=0)[2:] / (best**2).sum(axis=0)[2:]
        assert share.max() < 0.25, name  # no correction at all would give 1


def test_the_flexible_learners_find_curvature():
    x = gaussian_rows(500, 1)[1]
    found = corrections(gaussian_rows(5000, 0, curve=1.0), x)
    curve = x[:, 2] ** 2 - 1
    for name in ("structural", "joint", "matern", "forest", "process"):
        missed = found[name][:, 0] - curve
        assert np.mean(missed**2) < 0.25 * np.mean(curve**2), name


def test_the_process_finds_the_tails_rate_under_a_link():
    # x says nothing, and the count is 5 in the tail and 1 elsewhere.
    x, z = gaussian_rows(3000, 0)[1], np.tile([-2, 2, *np.linspace(-0.5, 0.5, 8)], 300)
    y = np.where(np.abs(z) == 2, 5, 1)
    best = np.average(y, weights=1 + 100 * (y == 5))
    found = corrections((y, x, z), x, "poisson")["process"][:, -1]
    assert y.mean() * np.exp(found.mean()) == pytest.approx(best, rel=0.05)


def test_shifted_moments_are_the_moments_of_shifted_values():
    errors, tail = np.array([1.0, 2, 6, 7]), np.array([0, 0, 0, 1])
    moments = Moments(errors.mean(), (errors * tail).mean(), tail.mean())
    assert_allclose(moments.plus(3), [7, 10 / 4, 1 / 4])


def test_stored_trees_predict_as_scikit_learns(monkeypatch):
    grown = []
    grow = ExtraTreeRegressor.fit
    monkeypatch.setattr(
        ExtraTreeRegressor, "fit", lambda *a, **k: grown.append(grow(*a, **k))
    )
    rng = np.random.default_rng(0)
    points = np.round(rng.normal(size=(300, 3)) * 64) / 64
    z, errors = rng.normal(size=(2, 300, 1))
    features = Features(points, 0 * z, points[:, 0], 0 * z, points)
    train = TrainingRows(features, z, z, errors[:, 0], z[:, 0] > 1, np.ones(300))
    state, _ = forest.fit(train, 1, rng)
    ours = forest.moments(state, Query(features, None, None, np.zeros(1))).mean
    leaf = grown[0].apply(points)
    assert_allclose(ours, [errors[leaf == own].mean() for own in leaf], atol=1e-12)


def test_posterior_integrals_match_a_fine_grid():
    along, u = np.array([[0.6], [0.8]]), np.array([[0.5, 0.2], [6, 8], [8, -5.0]])
    state = {
        "x_centre": np.zeros(2),
        "x_root": np.eye(2),
        "along": along,
        "strength": np.array([1.5]),
        "z_centre": np.zeros(1),
        "z_axes": np.eye(1),
        "on_z": np.ones(1),
        "df": np.array([3.0, 4.0]),
    }
    region = TailRegion(np.zeros((1, 1)), np.ones((1, 1, 1)), np.array([3.0]))
    features = Features(u, np.zeros((3, 1)), np.zeros(3), None, None)
    lambdas = np.array([0, 1.5, 4])
    ours = posterior.correct(state, Query(features, region, np.ones(1), lambdas))
    z = np.linspace(-80, 80, 40_001)
    tilt = 1 + np.outer(np.abs(z) >= 3, lambdas)
    for row, found in zip(u, ours, strict=True):
        noise = stats.multivariate_t(np.zeros(2), df=3).pdf(
            row - 1.5 * np.outer(z, along)
        )
        density = noise * stats.t.pdf(z, 4)
        assert_allclose(found, (z * density) @ tilt / (density @ tilt), atol=0.08)


@pytest.mark.parametrize(("inliers", "tail_rows"), [(60_000, 6000), (9000, 20_000)])
def test_subsampled_rows_stand_for_all_rows(inliers, tail_rows, monkeypatch):
    """Each part is cut at its own rate, and must keep its share of the weight."""
    n = inliers + tail_rows
    rng = np.random.default_rng(0)
    z = np.append(rng.uniform(-1, 1, inliers), rng.uniform(2, 3, tail_rows))
    x = np.column_stack([np.ones(n), z + rng.normal(size=n), rng.normal(size=n)])
    weights = np.exp(0.3 * x[:, 2] + 0.2 * z)
    model = rm.RobustMiss(
        z + rng.normal(size=n), x, z, tail="z1 > 1.5", weights=weights
    )
    solution = model.fit().record.solution
    estimator = solution.estimator("")
    seen = []
    monkeypatch.setattr(posterior, "fit", seen.append)
    arguments = (estimator.sample, estimator.own_z_weights, 1, ["posterior"])
    Ensemble.fit(estimator.basis, solution.predictor, *arguments)

    (drawn,) = seen
    assert (~drawn.tail).sum() == min(inliers, 15_000) and drawn.tail.sum() == 5000
    share = np.average(z > 1.5, weights=weights)
    assert drawn.mean(drawn.tail) == pytest.approx(share, rel=0.015)
    # Over all rows, standardised z has mean 0 and variance 1, and the errors mean 0.
    moments = [drawn.mean(v) for v in (drawn.z[:, 0], drawn.z[:, 0] ** 2, drawn.errors)]
    assert_allclose(moments, [0, 1, 0], atol=0.03)


def test_z_is_warped_most_of_the_way_to_its_normal_scores():
    z = np.exp(ndtri((np.arange(2000) + 0.5) / 2000))  # its normal scores are log z
    plain, warped = warp.fit(z, np.ones(2000), 0.8, 60)
    assert_allclose(plain[[0, -1]], z[[0, -1]], 1e-6)
    assert_allclose(warped, 0.2 * plain + 0.8 * np.log(plain), atol=0.02)


def test_a_row_of_almost_no_weight_gets_a_finite_normal_score():
    knots = warp.fit(np.arange(5.0), np.array([1, 1, 1, 1, 1e-20]), 0.8, 60)
    assert np.isfinite(knots).all()


def test_exact_lifts_are_the_whole_correction_without_tail_weight():
    y, x, z = gaussian_rows(2000, 0)
    # The waves are too fast for any learner, and the posterior ignores the lifts.
    waves = np.column_stack([3 * np.sin(40 * x[:, 2]), np.zeros(len(y))])
    solution = rm.RobustMiss(y + waves[:, 0], x, z).fit().record.solution
    estimator = solution.estimator("")
    rows = LiftedSample.of(estimator.sample, waves)
    predictor, weights = solution.predictor, np.ones(len(y))
    learners = Ensemble.fit(estimator.basis, predictor, rows, weights, 8, MIX)
    _, found = next(learners.corrections(predictor, rows.take(slice(400))))
    slopes = np.polyfit(waves[:400, 0], found[:, :, 0], 1)[0]
    assert_allclose(slopes, [name != "posterior" for name in MIX], atol=0.1)


def test_an_extreme_imputed_z_is_no_deviation():
    # The oracle's effect is z - imputed z, and z is the imputed one plus -3, 0 or 0.5.
    state = {
        "z_range": np.array([[-2.0], [2]]),
        "deviation_range": np.array([[-1.0], [1]]),
    }
    imputed = np.array([[0.3], [9.0]])
    z = (imputed + np.array([-3, 0, 0.5]))[None]
    seen, cut = structural._within_training(state, z, imputed)
    assert_allclose(cut, [[0.3], [2]])
    assert_allclose(seen[0] - cut, [[-1, 0, 0.5]] * 2, atol=1e-12)


def test_the_forest_is_finer_after_boosting():
    rng = np.random.default_rng(0)
    points, z = rng.uniform(size=(6000, 1)), np.zeros((6000, 1))
    waves = np.sin(600 * points[:, 0])
    missed = []
    for lifts in (None, z):
        features = Features(points, z, z[:, 0], z, points, lifts)
        query = Query(features, None, None, np.zeros(1))
        train = TrainingRows(features, z, z, waves, z[:, 0] > 1, np.ones(6000))
        found = forest.moments(forest.fit(train, 10, rng)[0], query).mean
        missed.append(np.mean((found - waves) ** 2))
    assert missed[1] < 0.5 * missed[0]


def test_the_smooth_learners_take_back_lifts_that_are_noise():
    y, x, z = gaussian_rows(2000, 0)
    noise = np.column_stack([3 * np.sin(40 * x[:, 2]), np.zeros(len(y))])
    solution = rm.RobustMiss(y, x, z).fit().record.solution
    estimator, names = solution.estimator(""), ["structural", "matern"]
    rows = LiftedSample.of(estimator.sample, noise)
    predictor, weights = solution.predictor, np.ones(len(y))
    learners = Ensemble.fit(estimator.basis, predictor, rows, weights, 8, names)
    _, found = next(learners.corrections(predictor, rows.take(slice(400))))
    assert_allclose(np.polyfit(noise[:400, 0], found[:, :, 0], 1)[0], 0, atol=0.05)


def test_a_multiple_of_a_lift_is_a_smooth_function():
    rng = np.random.default_rng(0)
    points, z = rng.normal(size=(2, 500, 1))
    lifts = np.column_stack([rng.normal(size=500) / 1000, np.zeros(500)])
    features = Features(points, z, z[:, 0], z, points, lifts)
    errors = -0.7 * lifts[:, 0]
    train = TrainingRows(features, z, z, errors, z[:, 0] > 1, np.ones(500))
    state = kernel.fit(train, Smoother(train, np.ones(1), rng))
    found = kernel.correct(state, Query(features, None, None, LAMBDAS))
    assert_allclose(found[:, 0], errors, atol=1e-6)
