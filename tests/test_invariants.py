"""What must hold for any data: about counts, weights, order and lazy tables."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from robustmiss import graphics
from tests.helpers import FORMULA, build, outcomes, simulate

pytestmark = pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
FORMULAS = [
    FORMULA,
    "y ~ bs(x1, df=5, lower_bound=-20, upper_bound=20) + center(x2) + g | z",
    "y ~ cr(x1, df=4, constraints='center') + x3 | standardize(z)",
    "y ~ standardize(x1, ddof=1):flag + x2 + x3 | z + center(z2)",
]
OPTIONS = [{}, {"tail_rule": "quantile"}, {"missing_z": "adjust"}, {"weights": "w"}]
CASES = list(enumerate(itertools.product(FORMULAS, OPTIONS)))


def table(seed, n=240):
    data = simulate(n, seed)
    rng = np.random.default_rng(seed)
    data["w"] = rng.integers(1, 4, n).astype(float)
    return data.assign(z=data.z.mask(rng.random(n) < 0.2))


def outputs(res, new):
    parts = res.mse_decomposition().drop(
        columns=["n_tail", "n_inlier"], errors="ignore"
    )
    found = [res.params, res.bse, res.predict(new), parts.to_numpy(float).ravel()]
    return np.concatenate(found)


@pytest.mark.parametrize(("seed", "case"), CASES)
def test_counts_equal_repeated_rows(seed, case):
    formula, options = case
    data = table(seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(data))
    counted = build(formula, data, freq_weights=counts, **options).fit()
    repeated = build(formula, data.loc[data.index.repeat(counts)], **options).fit()
    new = data[counts > 0].dropna()
    assert_allclose(outputs(counted, new), outputs(repeated, new), 1e-6, 1e-8)


def test_counts_reach_the_bins_of_a_plot():
    data = simulate(150)
    fits = [
        build(FORMULA, data, freq_weights="k").fit(),
        build(FORMULA, data.loc[data.index.repeat(data.k)]).fit(),
    ]
    counted, repeated = (graphics.plot_mse_curve(f).axes[0].lines[0] for f in fits)
    assert_allclose(counted.get_xydata(), repeated.get_xydata())


@pytest.mark.parametrize("noise", [1, 0.001], ids=["overlap", "separation"])
@pytest.mark.parametrize("seed", range(5))
def test_results_are_continuous_in_the_weights(seed, noise):
    rng = np.random.default_rng(seed)
    data = simulate(120, seed)
    data["x1"] = data.z + noise * rng.normal(size=120)
    weights = rng.choice([1.0, 5, 50], 120)
    nudged = weights * (1 + 1e-7 * rng.normal(size=120))
    first, second, scaled = (
        outputs(build(FORMULA, data, weights=w).fit(), data)
        for w in (weights, nudged, 3.7 * weights)
    )
    assert_allclose(first, second, 1e-3, 1e-5)
    assert_allclose(first, scaled, 1e-6, 1e-8)


def shuffling(data, library):
    """Return a lazy table whose rows come in another order at each computation."""
    seeds = itertools.count()

    def order(_):
        return np.random.default_rng(next(seeds)).permutation(len(data))

    if library == "dask":
        frame = dd.from_pandas(data, 1)
        return frame.map_partitions(
            lambda part: part.iloc[order(part)].reset_index(drop=True), meta=frame._meta
        )
    frame = pl.from_pandas(data).lazy()
    return frame.map_batches(lambda part: part[order(part)], projection_pushdown=False)


@pytest.mark.parametrize("library", ["dask", "polars"])
@pytest.mark.parametrize(("seed", "case"), CASES[::3])
def test_a_lazy_table_equals_its_collected_copy(seed, case, library):
    formula, options = case
    data = table(seed)
    options = {**options, "groups": "firm", "freq_weights": "k"}
    if "tail_rule" not in options:
        options["tail"] = "z > 6"
    lazy = build(formula, shuffling(data, library), **options).fit()
    eager = build(formula, data, **options).fit()
    new = data.dropna()
    assert_allclose(outputs(lazy, new), outputs(eager, new), 1e-6, 1e-8)
    pd.testing.assert_frame_equal(
        lazy.mse_decomposition(shuffling(data, library)), eager.mse_decomposition(data)
    )
    found = lazy.predict(shuffling(data, library), "available")
    assert_allclose(np.sort(found), np.sort(eager.predict(data, "available")))


DESIGNS = [
    {},
    {"weights": "w"},
    {"groups": "firm"},
    {"strata": "g"},
    {"strata": "s", "groups": "firm", "weights": "w"},
    {"entity": "firm", "time": "period", "strata": "s"},
    {"freq_weights": "k"},
    {"missing_z": "adjust"},
]


def designed(family, design, seed):
    data = simulate(300, seed) if family == "gaussian" else outcomes(family, 300, seed)
    if "missing_z" in design:
        data["z"] = data.z.mask(data.k == 1)
    period = data.groupby("firm").cumcount()
    return data.assign(w=data.k**0.5, s=data.firm % 4, period=period)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)), ids=str)
def test_the_order_of_rows_and_ties_change_nothing(family, seed, design):
    data = designed(family, design, seed)
    if seed % 2 == 0:
        data = data.round({"z": 0, "x1": 0, "x2": 0, "x3": 0})
    first, second = (
        build(FORMULA, rows, family=family, **design).fit()
        for rows in (data, data.sample(frac=1, random_state=seed))
    )
    assert_allclose(outputs(first, data), outputs(second, data), 1e-6, 1e-8)


@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS)), ids=str)
def test_the_other_label_as_the_event_mirrors_the_fit(seed, design):
    data = designed("binomial", design, seed)
    first, second = (
        build(FORMULA, rows, family="binomial", **design).fit()
        for rows in (data, data.assign(y=1 - data.y))
    )
    assert first.tail_weight == pytest.approx(second.tail_weight)
    assert_allclose(first.predict(data), 1 - second.predict(data), atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
@pytest.mark.parametrize(("seed", "design"), list(enumerate(DESIGNS))[::2], ids=str)
def test_the_unit_of_the_exposure_changes_no_prediction(family, seed, design):
    years = designed(family, design, seed)
    first, second = (
        build(FORMULA, rows, family=family, exposure="t", **design).fit().predict(rows)
        for rows in (years, years.assign(t=365 * years.t))
    )
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_lambda_follows_clusters_however_they_were_given(seed):
    data = outcomes("poisson", 80, seed).assign(id=range(80))
    data = data.loc[data.index.repeat(5)]
    stated = build(FORMULA, data, family="poisson", groups="id").fit()
    model = build(FORMULA, data, family="poisson")
    for cov_type in ("cluster", "jackknife"):
        given = model.fit(cov_type, {"groups": "id"})
        assert given.tail_weight == pytest.approx(stated.tail_weight)
