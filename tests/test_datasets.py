"""Generators and lags."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmiss as rm
from robustmiss.datasets import add_lags, make_heavy_tails, make_polynomial


def test_heavy_tails_have_the_stated_distribution():
    data = make_heavy_tails(20_000, rho=0.6, rng=0)
    x = data[["x1", "x2", "x3"]].to_numpy()
    u, shape = x - 0.6 * data[["z"]].to_numpy(), 0.64 * (np.eye(3) + 1) / 2
    radii = ((u @ np.linalg.inv(shape)) * u).sum(axis=1) / 3
    assert stats.kstest(data.z, stats.t(3).cdf).pvalue > 0.01
    assert stats.kstest(radii, stats.f(3, 3).cdf).pvalue > 0.01
    assert (data.y - data.z - x.sum(axis=1)).std() == pytest.approx(0.001, rel=0.05)


def test_polynomial():
    data = make_polynomial(50, d=1, noise=0, z_weights=(2, 3), x_weights=(4, 5), rng=0)
    assert_allclose(data.y, data.eval("2 * z + 3 * z**2 + 4 * x1 + 5 * x1**2"))


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020-03-25", periods=9),
        pd.date_range("2020-03-25", periods=9, tz="Europe/London"),
        pd.period_range("2020-01", periods=9, freq="M"),
    ],
)
def test_lags_follow_dates(dates):
    whole = pd.DataFrame({"a": np.arange(9.0)}, dates)
    kept = whole.iloc[[8, 0, 1, 2, 4, 5, 6, 7]]
    lagged = add_lags(kept, "a", [1, 2])
    for lag in (1, 2):
        expected = whole.a.mask(whole.a == 3).shift(lag)[kept.index]
        assert_allclose(lagged[f"a_lag{lag}"], expected)
    assert list(kept) == ["a"]


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["01/02/2020", "02/02/2020", "03/02/2020"], "not a date"),
        ([1, 2, 3], "not a date"),
        (["2020-01-01", "2020-01-01", "2020-01-02"], "more than once"),
        (["2020-01-01", None, "2020-01-02"], "missing dates"),
        (["2020-01-01", "2020-02-01", "2020-03-01"], "freq"),
    ],
)
def test_bad_dates(days, message):
    with pytest.raises(rm.DataError, match=message):
        add_lags({"day": days, "a": [1, 2, 3]}, "a", 1, date="day")
