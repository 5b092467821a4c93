"""A fitted model never changes, and fitting changes nothing else."""

import functools
import pickle
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.data.tables.columns import positions_in
from robustmiss.sklearn import RobustMissRegressor
from tests.helpers import FORMULA, build, fit

KNOT = [1.0]


def hinge(values, at):
    return np.maximum(values - at[0], 0)


def global_hinge(values):
    return hinge(values, KNOT)


class Hinge:
    def __init__(self, at):
        self.at = at

    def __call__(self, values):
        return hinge(values, self.at)


@pytest.mark.parametrize(
    "function",
    [
        global_hinge,
        lambda v, at=KNOT: hinge(v, at),
        (lambda at: lambda v: hinge(v, at))(KNOT),
        functools.partial(hinge, at=KNOT),
        Hinge(KNOT),
        Hinge(KNOT).__call__,
    ],
)
def test_what_a_function_reads_is_copied(data, function):
    KNOT[0] = 1.0
    res = fit("y ~ x2 + function(x1) | z", data)
    KNOT[0] = 3.0
    for results in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(results.predict(data), res.fittedvalues)


def test_series_and_objects_are_copied(data):
    rates = pd.Series({"a": 1.0, "b": 2.0, "c": 5.0})
    settings = types.SimpleNamespace(power=2)
    res = fit("y ~ g.map(rates) + I(x1 ** settings.power) | z", data)
    rates["a"], settings.power = 100, 3
    assert_allclose(res.predict(data), res.fittedvalues)


def test_what_cannot_be_copied_is_noticed(data):
    module = types.ModuleType("settings")
    module.at = [1.0]

    def function(values):
        return hinge(values, module.at)

    res = fit("y ~ x2 + function(x1) | z", data)
    module.at = [3.0]
    with pytest.raises(rm.FormulaError, match="no longer gives.*'function'"):
        res.predict(data)


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: {k: d[k].values.copy() for k in d}]
)
def test_edits_to_the_table_do_not_reach_the_model(data, res, form):
    table = form(data.copy())
    model = build(FORMULA, table)
    if isinstance(table, dict):
        table["firm"][:], table["x1"][:] = np.arange(400) % 2, 0
    else:
        table.loc[:, "firm"], table.loc[:, "x1"] = np.arange(400) % 2, 0.0
        table.index.name = "edited"
    expected = res.model.fit("cluster", {"groups": "firm"})
    assert_allclose(model.fit("cluster", {"groups": "firm"}).bse, expected.bse)
    assert model.fit().resid.index.name is None


def test_a_failed_refit_leaves_the_last_fit(data):
    X = data[["x1", "x2", "x3", "z"]]
    regressor = RobustMissRegressor(["z"]).fit(X, data.y)
    before = regressor.predict(X)
    regressor.set_params(missing_features=["x1"], tail_alpha=5, fit_intercept=False)
    with pytest.raises(rm.ArgumentError):
        regressor.fit(X.iloc[:, :3], data.y)
    assert_allclose(regressor.predict(X), before)


def test_unused_columns_are_not_read(data, res):
    class Untouchable:
        def __len__(self):
            return 400

        def __iter__(self):
            raise AssertionError("read")

    lazy = pl.from_pandas(data).lazy().with_columns(bad=pl.col("g").cast(pl.Int64))
    for table in ({**data, "bad": Untouchable(), "wide": np.zeros((400, 2))}, lazy):
        assert_allclose(fit(FORMULA, table).predict(table), res.fittedvalues)


def test_a_contrast_matrix_is_needed_in_training_only(data, tmp_path):
    matrix = patsy.ContrastMatrix([[1, 0], [0, 1], [-1, -1]], ["[u]", "[v]"])  # noqa: F841
    res = fit("y ~ x1 + C(g, matrix) | z", data)
    res.save(tmp_path / "a.rm")
    for other in (pickle.loads(pickle.dumps(res)), rm.load(tmp_path / "a.rm")):
        assert_allclose(other.predict(data), res.fittedvalues)


def test_threads_can_be_the_first_to_look_up_labels_together():
    known = pd.Index(np.random.default_rng(0).permutation(500_000))
    together = threading.Barrier(4)

    def look_up(position):
        wanted = pd.Index([known[position], -5])
        together.wait()
        return positions_in(known, wanted).tolist()

    positions = range(499_996, 500_000)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(look_up, positions)) == [[i, -1] for i in positions]


def test_threads_leave_the_warning_filters_alone():
    code = """
import warnings, robustmiss as rm
from concurrent.futures import ThreadPoolExecutor
res = rm.RobustMiss.from_formula("y ~ . | z", rm.datasets.make_heavy_tails(rng=0)).fit()
import joblib
before = list(warnings.filters)
with ThreadPoolExecutor(4) as pool:
    boots = list(pool.map(lambda s: res.bootstrap(50, rng=0, progress=True), range(8)))
assert warnings.filters == before
assert all(boot.replicates.equals(boots[0].replicates) for boot in boots)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-500:]
