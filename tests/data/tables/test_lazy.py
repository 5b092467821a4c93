"""Dask frames and Polars queries are read for the columns in use alone."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor
from tests.helpers import build

FORMULA = "y ~ x1 + x2.shift(1) + g | z"


@pytest.fixture(params=["dask", "polars"])
def lazily(request):
    """Make a lazy table with one more column, which a function computes."""

    def make(data, name, compute):
        if request.param == "polars":
            column = pl.col("x3").map_batches(
                lambda s: pl.Series(compute(s.to_numpy())), pl.Float64
            )
            return pl.from_pandas(data).lazy().with_columns(column.alias(name))
        frame = dd.from_pandas(data, npartitions=3)
        column = frame.x3.map_partitions(
            lambda s: s * 0 + compute(s.to_numpy()), meta=("x3", float)
        )
        return frame.assign(**{name: column})

    return make


def test_only_the_columns_in_use_are_computed(data, lazily, tmp_path):
    calls = []
    data.loc[5, "x1"] = np.nan
    lazy = lazily(data, "unused", lambda values: calls.append(1) or values)

    def use(table):
        res = build(FORMULA, table, weights="k").fit("cluster", {"groups": "firm"})
        res.save(tmp_path / "a.rm")
        loaded = pickle.loads(pickle.dumps(rm.load(tmp_path / "a.rm")))
        return [
            res.bse,
            res.predict(table),
            res.mse_decomposition(table),
            loaded.bootstrap(9, scheme="cluster", groups="firm", rng=0).bse,
        ]

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = use(lazy)
        with pytest.raises(rm.DataError, match="Did you mean 'x1'"):
            build("y ~ X1 + x2 | z", lazy)
    for ours, expected in zip(found, use(data), strict=True):
        assert_allclose(ours, expected)
    assert not calls


def test_a_table_that_changes_between_readings_is_refused(data, lazily):
    rng = np.random.default_rng(0)
    lazy = lazily(data.drop(columns="y"), "y", rng.permutation)
    with pytest.raises(rm.DataError, match="no fixed order"):
        build(FORMULA, lazy).fit("cluster", {"groups": "firm"})


def test_arrays_and_scikit_learn_take_lazy_tables(data, lazily):
    x = data[["x1", "x3"]].assign(const=1.0)
    lazy, eager = lazily(x, "square", np.square), x.assign(square=x.x3**2)
    y, z = data.y.to_numpy(), data.z.to_numpy()
    ours, theirs = (rm.RobustMiss(y, t, z).fit().predict(t) for t in (lazy, eager))
    assert_allclose(ours, theirs)
    regressor = RobustMissRegressor(missing_features=["z"]).fit(
        data[["x1", "x3", "z"]].assign(square=x.x3**2), y
    )
    assert_allclose(
        regressor.predict(lazily(x[["x1", "x3"]], "square", np.square)), ours
    )


def test_a_dask_frames_index_is_honoured(data):
    frame = dd.from_pandas(data, npartitions=3)
    by_name, by_column = (
        build(FORMULA, frame, weights=w).fit() for w in ("k", frame.k)
    )
    assert_allclose(by_name.params, by_column.params)
    with pytest.raises(rm.DataError, match="indexes"):
        build(FORMULA, frame, weights=data.k[::-1])
