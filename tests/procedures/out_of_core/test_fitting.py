"""Dask tables that are never collected, against the same rows in memory."""

import itertools
import pickle
import re
import sys
import warnings
from importlib.util import find_spec

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy.special import expit

import robustmiss as rm
from robustmiss.core.linalg.partial_sums import Histogram
from tests.helpers import FORMULA, build, outcomes, simulate, words


def table(n=3000, seed=0):
    """Rows sorted by g, so that partitions differ in levels, with gaps in x and z."""
    data = simulate(n, seed).sort_values("g", kind="stable", ignore_index=True)
    return data.assign(
        w=np.where(
            data.index % 50 == 0, 0, np.exp(data.x3 / 2) * (1 + data.index / 500)
        ),
        x1=data.x1.mask(data.index % 31 == 0),
        z=data.z.mask((data.index % 9 == 0) & (data.y > 3)),
        cost=np.exp(data.y / 5),
    )


def in_parts(data, cuts=(0, 0, 700, 700, 701, 1900)):
    """A Dask table with empty partitions, and one of a single row."""
    parts = [data[a:b] for a, b in itertools.pairwise([*cuts, len(data)])]
    return dd.from_delayed(
        [dask.delayed(p) for p in parts], meta=data[:0], verify_meta=False
    )


def both(formula, data, lazy, fit=None, **options):
    found = []
    for rows, in_memory in ((lazy, False), (data, True)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = build(formula, rows, in_memory=in_memory, **options).fit(**fit or {})
            found += [
                res,
                sorted(
                    str(w.message)
                    for w in caught
                    if w.category.__module__.startswith("robustmiss")
                ),
            ]
    assert found[1] == found[3]
    return found[0], found[2]


def assert_same(ours, theirs, tolerance=1e-9):
    pd.testing.assert_series_equal(
        ours.params, theirs.params, rtol=tolerance, atol=1e-11
    )
    assert_allclose(ours.bse, theirs.bse, tolerance)
    assert_allclose(ours.oracle_bse, theirs.oracle_bse, tolerance)
    assert_allclose(
        ours.mse_decomposition(), theirs.mse_decomposition(), tolerance, 1e-12
    )
    assert ours.rsquared == pytest.approx(theirs.rsquared)


def printed(res):
    """The summary without Fieller's intervals, which need the rows in memory."""
    text = re.sub(r"(?s) +w_c with Fieller's.*?\n\n", "", str(res.summary()))
    return re.sub(r"\] (Report Fieller|For w_c, conf_int).*(\n    .*)*", "]", text)


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        (FORMULA, {}, {}),
        ("y ~ x1 * g + C(k) + flag | z + z2", {"weights": "w"}, {"cov_type": "HC3"}),
        ("y ~ x1 + C(g, Treatment('c')) | z", {"tail": "z > 6", "groups": "firm"}, {}),
        (FORMULA, {"tail": "abs(z - 5) > 1.5", "freq_weights": "k"}, {}),
        (
            FORMULA + " + z2",
            {"tail": "z + z2 > 7", "weights": "w", "freq_weights": "k"},
            {},
        ),
        (
            "np.log(cost) ~ 0 + g + x1 | np.exp(z / 9)",
            {"tail": "lower"},
            {"use_t": True},
        ),
        (
            "y ~ 0 + x1 + x2 | z",
            {},
            {"cov_type": "cluster", "cov_kwds": {"groups": "k"}},
        ),
        ("flag ~ x1 + x2 + I(x1 + x2) + x3 | z", {"tail_alpha": 0.001}, {}),
        ("y ~ x1 + x2 + x3 + z2 + z | g", {"tail": "g == 'c'"}, {}),
    ],
)
def test_it_is_the_fit_in_memory(formula, options, fit, tmp_path, monkeypatch):
    monkeypatch.setattr("robustmiss.data.partitions._SLICE_CELLS", 1)
    data, test = table(), table(2500, 1)
    ours, theirs = both(formula, data, in_parts(data), fit, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.RobustMissWarning)
        assert_same(ours, theirs)
        assert printed(ours) == printed(theirs)
        ours.save(tmp_path / "a")
        for res in (ours, rm.load(tmp_path / "a"), pickle.loads(pickle.dumps(ours))):
            assert printed(res) == printed(theirs)
            assert_allclose(
                res.mse_decomposition(in_parts(test)),
                theirs.mse_decomposition(test),
                1e-9,
            )
        scale = {"original_scale": formula.startswith("np.log")}
        lazy = ours.predict(in_parts(test), lazy=True, **scale)
        pd.testing.assert_series_equal(
            lazy.compute(), theirs.predict(test, **scale), check_index_type=False
        )


def test_categories_that_differ_between_partitions():
    data = table()[::-1]
    lazy = in_parts(data, (0, 700, 1900)).map_partitions(
        lambda p: p.astype({"g": "category"})
    )
    assert_same(*both("y ~ x1 + g | z", lazy.compute(), lazy))


def test_ill_conditioned_columns_keep_their_digits():
    data = simulate(4000).sort_values("x1", ignore_index=True)
    data = data.assign(x1=data.x1 + 1e8, near=data.x2 + 1e-5 * data.z2)
    ours, theirs = both("y ~ x1 + x2 + near | z", data, in_parts(data))
    assert_allclose(ours.params, theirs.params, 1e-7)
    assert_allclose(ours.w_o, theirs.w_o, 1e-9)


def test_a_separated_gate():
    data = simulate(2000)
    data["x1"] = (data.z > 6) * 9 + data.x1 / 9
    data["z"] = data.z + 9 * (data.z > 6)
    ours, theirs = both(FORMULA, data, in_parts(data), tail="z > 6")
    assert "Firth" in words(ours.summary())
    assert_same(ours, theirs, 1e-7)


def test_a_histogram_sums_smooth_functions():
    rng = np.random.default_rng(0)
    values, labels, weights = (
        rng.normal(size=200_000),
        rng.random(200_000) < 0.3,
        rng.random(200_000),
    )
    halves = [
        Histogram.of(values[s], labels[s], weights[s]) for s in (np.s_[:9], np.s_[9:])
    ]
    at, label, mass = (halves[0] + halves[1]).points()
    assert len(at) < len(values) / 3
    expected = weights @ (labels * expit(20 * values - 9))
    assert mass @ (label * expit(20 * at - 9)) == pytest.approx(expected, rel=1e-11)


def test_rows_that_change_between_passes_are_refused():
    data, calls = simulate(2000), itertools.count()
    frame = dd.from_pandas(data, 2)

    def drifting(part):
        return part.assign(x3=part.x3 + 1e-9 * next(calls) * (part.index == 1500))

    with pytest.raises(rm.DataError, match="rows have changed"):
        build(
            FORMULA, frame.map_partitions(drifting, meta=frame._meta), in_memory=False
        ).fit()
    shuffled = frame.map_partitions(lambda part: part.sample(frac=1), meta=frame._meta)
    assert_same(*both(FORMULA, data, shuffled))


def unreadable():
    def fail(_):
        raise AssertionError("the table was read")

    frame = dd.from_pandas(simulate(), 2)
    return frame.map_partitions(fail, meta=frame._meta)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ lag(x1) + x2 | z", {}, "other rows"),
        ("y ~ x1.shift(1) + x2 | z", {}, "other rows"),
        ("y ~ bs(x1, df=4) | z", {}, "learns from all rows"),
        ("y ~ x1 + x9 | z", {}, "x9"),
        (FORMULA, {"family": "poisson"}, "family= needs all rows"),
        (FORMULA, {"tail_rule": "quantile"}, "quantile"),
        (FORMULA, {"missing_z": "adjust"}, "adjust"),
        (FORMULA, {"strata": "g"}, "strata="),
        (FORMULA, {"time": "k"}, "time="),
        (FORMULA, {"weights": np.ones(400)}, "column's name"),
        (FORMULA, {"groups": "frim"}, "'firm'"),
        (FORMULA, {"subset": [1]}, "filter the table"),
    ],
)
def test_what_needs_all_rows_is_refused_before_any_is_read(formula, options, message):
    with pytest.raises(rm.RobustMissError, match=message):
        build(formula, unreadable(), in_memory=False, **options)


def test_nothing_is_collected():
    data = simulate()
    frame = dd.from_pandas(data, 3)
    model = build(FORMULA, frame, in_memory=False)
    res = model.fit()
    for use in (
        model.cross_validate,
        model.fit_tuned,
        model.fit_triage,
        lambda: model.fit_regularized("ridge"),
        lambda: model.fit("HAC"),
        res.bootstrap,
        res.predict,
        lambda: res.get_prediction(data),
        lambda: res.predict(frame),
        lambda: res.tail_frame(frame),
        lambda: build("y ~ I(x1 - x1.mean()) + x2 | z", frame, in_memory=False),
        lambda: build(FORMULA, data, in_memory=False),
    ):
        with pytest.raises(rm.RobustMissError, match="in_memory=False"):
            use()
    assert isinstance(res.predict(unreadable(), lazy=True), dd.Series)
    with pytest.raises(rm.DataError, match="missing values"):
        build(FORMULA, in_parts(table()), in_memory=False, missing="raise")


@pytest.mark.parametrize(
    "term", ["g.astype('category').cat.codes", "x3.fillna(x3.mean())"]
)
def test_terms_that_differ_between_partitions_are_refused(term):
    data = table()
    data.loc[2900, "x3"] = np.nan
    with pytest.raises(rm.ArgumentError, match="depends on the other rows"):
        build(f"y ~ {term} + x2 | z", in_parts(data), in_memory=False)


def test_any_fit_predicts_lazily():
    data = outcomes("poisson").set_axis(pd.date_range("2020", periods=600))
    tuned = build(FORMULA, data, family="poisson", exposure="t").fit_tuned(
        0.1, 3, 0, repeats=1
    )
    frame = dd.from_pandas(data, 3)
    for which in ("tuned", "available"):
        lazy = tuned.predict(frame, which, lazy=True)
        assert lazy.divisions == frame.divisions
        pd.testing.assert_series_equal(
            lazy.compute(), tuned.predict(data, which), check_freq=False
        )
    with pytest.raises(rm.ArgumentError, match="needs a Dask DataFrame"):
        tuned.predict(data, lazy=True)


@pytest.fixture
def watched(monkeypatch):
    """Show bars at once, as a long fit at a terminal does."""
    monkeypatch.setattr("robustmiss.procedures.parallel._QUIET_SECONDS", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(
        "importlib.util.find_spec",
        lambda name, *_, real=find_spec: (
            None if name == "ipywidgets" else real(name, *_)
        ),
    )


def test_progress(watched, capsys):
    build(FORMULA, dd.from_pandas(simulate(), 5), in_memory=False).fit()
    assert "standard errors: 100%" in capsys.readouterr().err


def test_worker_processes_read_parquet(tmp_path, watched, capsys):
    data = table()
    dd.from_pandas(data, 5).to_parquet(tmp_path / "rows")
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster):
        frame = dd.read_parquet(tmp_path / "rows")
        ours, theirs = both(
            "y ~ x1 + x2 + g | z", data, frame, weights="w", groups="firm"
        )
        predicted = ours.predict(frame, "optimistic", lazy=True).compute()
    assert_same(ours, theirs)
    assert_allclose(predicted, theirs.predict(data, "optimistic"))
    assert "standard errors: 100%" in capsys.readouterr().err


def test_arrows_allocator_is_changed_only_while_a_pass_runs():
    def allocator():
        return pyarrow.default_memory_pool().backend_name

    before, seen = allocator(), []
    frame = dd.from_pandas(simulate(), 2)
    watched = frame.map_partitions(
        lambda part: seen.append(allocator()) or part, meta=frame
    )
    build(FORMULA, watched, in_memory=False)
    assert set(seen) == {"system"}
    assert allocator() == before


def test_a_level_of_one_row_is_found(monkeypatch):
    monkeypatch.setattr("robustmiss.data.partitions._EXAMPLES", 100)
    data = simulate(3000)
    data.loc[2001, "g"] = "rare"
    ours, theirs = both("y ~ x1 + g | z", data, in_parts(data))
    assert "g[T.rare]" in ours.w_o
    assert_allclose(ours.w_o, theirs.w_o, 1e-9)


def test_two_values_in_one_bin_come_back_with_their_weights():
    values, weights = np.array([1000.001, 1000.004]), np.array([1.0, 3])
    at, _, mass = Histogram.of(values, np.zeros(2, bool), weights).points()
    assert_allclose(at, values, 1e-12)
    assert_allclose(mass, weights, 1e-6)
