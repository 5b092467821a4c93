"""The Gaussian process of the tail rows, against known answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from robustmiss.core.tuning.learners import process
from robustmiss.core.tuning.learners.learner import Features, TrainingRows
from tests.core.tuning.learners.test_gaussian_process import observations
from tests.helpers import build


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


@pytest.mark.parametrize(
    ("n", "count", "used"), [(4001, 99, False), (4001, 100, True), (4000, 100, False)]
)
def test_without_boosting_it_needs_a_large_tail_and_no_joint_learner(n, count, used):
    x, w, noise, rest = np.random.default_rng(0).normal(size=(4, n))
    z = (x + rest).argsort().argsort()
    data = pd.DataFrame({"y": 5 * z / n + noise, "x": x, "w": w, "z": z})
    model = build("y ~ x + w | z", data, tail=f"z < {count}")
    tuned = model.fit_tuned(0.1, cv=3, repeats=1, rng=0)
    assert not tuned.boosted
    assert ("process" in tuned.shares) == used


def test_a_trend_goes_on_beyond_the_tail_rows():
    points = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    far = tail_rows(np.array([[20.0, 0]]), np.zeros(1))
    assert fitted(tail_rows(points, 1 + points[:, 0]), far) == pytest.approx(21, 0.02)
