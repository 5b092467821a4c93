"""Replicates, schemes, intervals and workers."""

import tracemalloc
from typing import get_args

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import robustmiss as rm
from robustmiss.core.inference import intervals
from robustmiss.core.resampling.schemes import Scheme
from robustmiss.options import IntervalMethod, SchemeName
from tests.helpers import FORMULA, arrays_of, fit, reference_params, simulate

SCHEMES = [
    name for name in get_args(SchemeName) if name != "rao-wu"
]  # see test_surveys


def options_for(scheme):
    return {"scheme": scheme, "groups": "firm" if scheme == "cluster" else None}


@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
@pytest.mark.parametrize("scheme", [s for s in SCHEMES if s != "bayesian"])
def test_a_replicate_is_a_fit_of_the_resampled_rows(data, rule, scheme):
    def refit(replicate):
        again = rm.RobustMiss(*arrays_of(replicate), tail_rule=rule).fit()
        return [*again.params, again.mse_decomposition().change_tail["robust"]]

    res = fit(FORMULA + " + z2", data, tail_rule=rule)
    values = res.bootstrap(6, rng=0, statistic=refit, **options_for(scheme)).replicates
    own = values[[*res.params.index, "robust.change_tail"]]
    assert_allclose(own, values.filter(like="statistic"), rtol=1e-7)


@pytest.mark.parametrize("n", [300, 200_000])
def test_fractional_weights(n):
    res = fit(FORMULA, simulate(n))
    weights = Scheme("bayesian", n).row_weights(np.random.default_rng(0), 1)
    fitted = res.record.solution.estimator("test").fit(weights).predictor
    params = np.hstack([fitted.linear.w_o, fitted.linear.w_c, fitted.gate.params])[0]
    assert_allclose(params, reference_params(*arrays_of(res), weights[0]), rtol=1e-7)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_equal_scipys(method):
    rng = np.random.default_rng(0)
    a, b = rng.lognormal(size=40), rng.lognormal(size=25)
    theirs = stats.bootstrap(
        (a, b),
        lambda a, b: a.mean() / b.mean(),
        vectorized=False,
        n_resamples=999,
        method=method,
    )
    deleted = [(v.sum() - v[:, None]) / (len(v) - 1) for v in (a, b)]
    skew = intervals.acceleration([deleted[0] / b.mean(), a.mean() / deleted[1]])
    estimate, draws = np.array([a.mean() / b.mean()]), theirs.bootstrap_distribution
    ours = intervals.bounds(
        method, np.array([0.025, 0.975]), estimate, draws[:, None], skew
    )
    assert_allclose(ours[0], theirs.confidence_interval)


def test_labels_and_sides(data, res):
    boot = res.bootstrap(199, rng=0, exog=data[:2], statistic=lambda r: {"n": r.nobs})
    assert list(boot.replicates)[:10] == list(res.params.index)
    assert_allclose(boot.params[["predict.1", "n"]], [res.fittedvalues[1], 400])
    values = boot.replicates
    assert_allclose(values["diff.x1"], values["w_c.x1"] - values["w_o.x1"])
    assert_allclose(boot.conf_int(0.1, "percentile"), values.quantile([0.05, 0.95]).T)
    assert_allclose(
        boot.conf_int(0.05, "normal")[1], boot.params + 1.959964 * values.std()
    )
    for method in get_args(IntervalMethod):
        lower = boot.conf_int(0.05, method, "larger")
        assert_allclose(lower[0], boot.conf_int(0.1, method)[0])
        assert (lower[1] == np.inf).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_held_out_rows_are_resampled_too(scheme):
    res, test = fit(FORMULA, simulate(5000)), simulate(400, seed=1)
    boot = res.bootstrap(200, data=test, rng=0, **options_for(scheme))
    name = "optimistic.mse_tail"
    assert boot.params[name] == pytest.approx(
        res.mse_decomposition(test).mse_tail.iloc[0]
    )
    squares = (test.y - res.predict(test, "optimistic"))[
        res.tail_frame(test)["tail"]
    ] ** 2
    assert boot.bse[name] == pytest.approx(squares.sem(), rel=0.3)


def test_degenerate_replicates_are_kept_and_counted():
    data = rm.datasets.make_heavy_tails(60, rng=3).assign(rare=[1] + [0] * 59)
    res = fit("y ~ x1 + x2 + rare | z", data, tail_alpha=0.15)
    with pytest.warns(rm.InferenceWarning, match="undefined in"):
        boot = res.bootstrap(300, rng=0)
    values, events = boot.replicates, boot.events
    assert (
        len(values) == 300 and events[["no_tail", "separated", "lost_rank"]].any().all()
    )
    assert values["kappa"].isna().equals(events.no_tail)
    assert values["w_o.rare"].isna().equals(events.lost_rank)
    assert values[["w_o.x1", "w_c.Intercept"]].notna().all().all()
    assert np.isfinite(boot.conf_int(method="bca")).all().all()
    assert f"{events.no_tail.sum()} of 300 replicates had no tail row" in str(
        boot.summary()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 1}, "reps must"),
        ({"scheme": "block"}, "scheme must"),
        ({"scheme": "cluster"}, "groups="),
        ({"groups": "firm", "scheme": "pairs"}, "scheme='cluster'"),
        ({"scheme": "rao-wu"}, "strata="),
        ({"block_length": 5}, "block scheme"),
        ({"scheme": "moving", "block_length": 400}, "block_length must"),
        ({"rng": "seed"}, "rng must"),
        ({"n_jobs": 0}, "n_jobs must"),
        ({"statistic": lambda r: "text"}, "statistic must return"),
        ({"data_groups": "firm"}, "data="),
    ],
)
def test_options_are_checked_first(res, options, message, monkeypatch):
    monkeypatch.delattr(Scheme, "row_weights")
    with pytest.raises(rm.ArgumentError, match=message):
        res.bootstrap(**options)


def test_memory_does_not_grow_with_reps():
    res, peaks = fit(FORMULA, simulate(5000)), []
    for reps in (100, 1500):
        tracemalloc.start()
        res.bootstrap(reps, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_one_seed_for_any_workers_and_backend():
    from dask.distributed import Client, LocalCluster

    res = fit(FORMULA, simulate(2000))

    def run(**options):
        boot = res.bootstrap(200, rng=5, statistic=lambda r: r.w_c.sum(), **options)
        return boot.replicates

    expected = run()
    assert_frame_equal(run(n_jobs=2), expected, check_exact=True)
    with joblib.parallel_config(backend="threading"):
        assert_frame_equal(run(n_jobs=3), expected, check_exact=True)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert_frame_equal(run(), expected, check_exact=True)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(counts.values()) > 0


def test_progress_and_interruption(res, capsys):
    res.bootstrap(20)
    assert capsys.readouterr().err == ""

    def interrupt(replicate):
        if replicate is not res:
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        res.bootstrap(20, statistic=interrupt, progress=True)
    assert capsys.readouterr().err.endswith("\n")
    assert res.bootstrap(20, progress=True).reps == 20
    assert "20/20" in capsys.readouterr().err
