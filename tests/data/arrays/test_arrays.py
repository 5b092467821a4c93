"""Models built from arrays."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import arrays_of


@pytest.fixture
def exog(data):
    return sm.add_constant(data[["x1", "x2", "x3"]])


def test_arrays_equal_the_formula(data, exog, res):
    forms = [
        arrays_of(res),
        (list(data.y), exog.to_numpy().tolist(), list(data.z)),
        (data.y, exog.convert_dtypes(), data[["z"]].astype(object)),
        (pl.Series(data.y), pl.from_pandas(exog), pl.Series(data.z)),
    ]
    for y, x, z in forms:
        own = rm.RobustMiss(y, x, z).fit()
        assert list(own.w_o.index) == ["const", "x1", "x2", "x3"]
        assert_allclose(own.params, res.params)
        assert_allclose(own.mse_decomposition((y, x, z)), res.mse_decomposition())


def test_named_columns_are_found_by_name(data, exog, res):
    own, table = rm.RobustMiss(data.y, exog, data.z).fit(), data.assign(const=1)
    assert_allclose(own.predict(table), res.fittedvalues)
    assert_allclose(own.predict(table, "oracle"), res.predict(which="oracle"))
    assert_allclose(own.mse_decomposition(table), res.mse_decomposition())
    for row in (exog.iloc[3][::-1], exog.iloc[3].to_dict(), exog.to_numpy()[3]):
        assert_allclose(own.predict(row), [res.fittedvalues[3]])


def test_missing_values(data, exog):
    exog.loc[2, "x2"] = np.nan
    with pytest.raises(rm.DataError, match="'x2' of exog has 1 missing"):
        rm.RobustMiss(data.y, exog, data.z)
    res = rm.RobustMiss(data.y, exog, data.z, missing="drop").fit()
    assert res.nobs == 399 and list(np.flatnonzero(res.predict(exog).isna())) == [2]
    masked = np.ma.masked_equal(exog.fillna(-99).to_numpy(), -99)
    assert_allclose(res.predict(masked), res.predict(exog))


def test_errors(data, exog):
    y, z = data.y, data.z
    for inputs, message in [
        ((y[::-1], exog, z), "indexes of endog and exog disagree"),
        ((y[1:], exog, z), "399 rows"),
        ((data.g, exog, z), "must be numeric"),
        ((y, exog.assign(x1=np.inf), z), "'x1' of exog holds an infinite"),
        ((y, exog.assign(z=z), z), "in both"),
        ((y, exog[["x1", "x1"]], z), "Duplicate"),
        ((exog, exog, z), "one outcome"),
    ]:
        with pytest.raises(rm.DataError, match=message):
            rm.RobustMiss(*inputs)
    res = rm.RobustMiss(y, exog, z).fit()
    with pytest.raises(rm.DataError, match="3 columns, but the model has 4"):
        res.predict(exog.to_numpy()[:, 1:])
    with pytest.raises(rm.DataError, match=r"tuple \(exog, exog_missing\)"):
        res.predict(exog.to_numpy(), "oracle")


def test_a_small_array_is_copied(res):
    y, x, z = (a.copy() for a in arrays_of(res))
    own = rm.RobustMiss(y, x, z).fit()
    y[:], x[:], z[:] = 0, 0, 0
    assert_allclose(own.bse, res.bse)


def test_a_large_array_is_read_in_place_within_half_its_size():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100_000, 50))
    x[:, 0] = 1
    z = x[:, 1] + rng.normal(size=len(x))
    y = z + rng.normal(size=len(x))
    tracemalloc.start()
    res = rm.RobustMiss(y, x, z).fit()
    errors, peak = res.bse, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert_allclose(errors[:50], sm.OLS(y, x).fit(cov_type="HC1").bse)
    x *= 2
    with pytest.raises(rm.DataError, match="exog has changed"):
        res.bootstrap(5)
