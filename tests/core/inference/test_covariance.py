"""What statsmodels users reach for, and warnings where a number cannot be trusted."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import stats

import robustmiss as rm
from tests.helpers import FORMULA, SAVED, arrays_of, build, fit, simulate, words

KINDS = {
    "HC0": lambda data: ("HC0", {}),
    "HC1": lambda data: ("HC1", {}),
    "HC2": lambda data: ("HC2", {}),
    "HC3": lambda data: ("HC3", {}),
    "HAC": lambda data: ("HAC", {"maxlags": 3}),
    "cluster": lambda data: ("cluster", {"groups": data.firm.to_numpy()}),
    "two-way": lambda data: ("cluster", {"groups": data[["firm", "year"]].to_numpy()}),
    "two-way, raw": lambda data: (
        "cluster",
        {"groups": data[["year", "firm"]].to_numpy(), "use_correction": False},
    ),
}


@pytest.fixture
def panel(data):
    return data.assign(year=data.index % 25, w=1.0 + data.k)


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", KINDS)
def test_optimistic_and_oracle_inference_equals_statsmodels(
    panel, kind, weights, use_t
):
    cov_type, options = KINDS[kind](panel)
    model = build(FORMULA + " + z2", panel, weights=weights, tail_alpha=0.6)
    res = model.fit(cov_type, options, use_t=use_t)
    y, x, z = arrays_of(res)
    ols, oracle = (
        sm.WLS(y, exog, panel.w.to_numpy() if weights else 1.0).fit(
            cov_type=cov_type, cov_kwds=options, use_t=use_t
        )
        for exog in (x, np.hstack([x, z]))
    )
    assert_allclose(res.cov_params().iloc[:4, :4], ols.cov_params(), rtol=1e-8)
    assert_allclose(res.pvalues[:4], ols.pvalues, rtol=1e-6)
    assert_allclose(res.conf_int(0.1)[:4], ols.conf_int(0.1))
    assert_allclose([res.rsquared, res.rsquared_adj], [ols.rsquared, ols.rsquared_adj])
    assert_allclose(res.oracle_bse, oracle.bse[4:], rtol=1e-8)
    ours, theirs = res.t_test("w_o.x1 = 2"), ols.t_test("x1 = 2")
    assert list(ours.summary_frame()) == list(theirs.summary_frame())
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)
    mine, other = "w_o.x1 = 2, w_o.x3 = 0.4", "x1 = 2, x3 = 0.4"
    for ours, theirs in (
        (res.f_test(mine), ols.f_test(other)),
        (res.wald_test(mine), ols.wald_test(other, scalar=True)),
    ):
        assert_allclose(
            [ours.statistic, ours.pvalue, ours.df_denom],
            [theirs.statistic, theirs.pvalue, theirs.df_denom],
        )


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_leverage_without_a_constant_and_with_counts(data, kind):
    data = data.assign(z=data.z - 5)
    formula = "y ~ 0 + x1 + x2 + x3 | z"
    res = build(formula, data, freq_weights="k").fit(kind)
    copies = data.loc[data.index.repeat(data.k)]
    ols = sm.OLS(copies.y, copies[["x1", "x2", "x3"]]).fit(cov_type=kind)
    assert_allclose(res.bse[:3], ols.bse)
    assert_allclose(res.bse, build(formula, copies).fit(kind).bse)
    assert_allclose([res.rsquared, res.rsquared_adj], [ols.rsquared, ols.rsquared_adj])


def test_with_rows_that_lack_z(data):
    incomplete = data.assign(z=data.z.mask(data.index % 3 == 0))
    res = build(FORMULA, incomplete, missing_z="adjust").fit("HC3")
    ols = sm.OLS(*arrays_of(res)[:2]).fit(cov_type="HC3")
    assert_allclose([*res.bse[:4], res.rsquared], [*ols.bse, ols.rsquared])
    res = res.model.fit()
    boot = res.bootstrap(400, rng=0, statistic=lambda r: r.oracle_params["z"])
    assert res.oracle_bse["z"] == pytest.approx(boot.bse["statistic"], rel=0.15)


def test_a_row_of_full_leverage_is_named(data):
    data.loc[7, "g"] = "alone"
    with pytest.warns(rm.InferenceWarning, match="Row 7 has a leverage of 1"):
        assert build("y ~ x1 + x2 + g | z", data).fit("HC3").bse.notna().all()


def test_ways_to_give_two_way_clusters(panel):
    panel.loc[3, "y"] = np.nan
    model, ways = build(FORMULA, panel), panel[["firm", "year"]]
    found = [
        model.fit("cluster", {"groups": groups})
        for groups in (
            ["firm", "year"],
            ("year", panel.firm),
            ways,
            ways.to_numpy(),
            pl.from_pandas(ways),
        )
    ]
    for res in found:
        assert_allclose(res.bse, found[0].bse)
    assert "cluster (25, 40)" in words(res.summary()) and res.df_resid_inference == 24
    with pytest.raises(rm.ArgumentError, match="3 columns"):
        model.fit("cluster", {"groups": ["firm", "year", "k"]})
    with pytest.raises(rm.DataError, match="indexes"):
        model.fit("cluster", {"groups": ways[::-1]})


def test_a_negative_two_way_variance_is_explained(data):
    # Like a chessboard's, these effects cancel along each way.
    data["y"] += 9 * ((data.index // 200 + data.index) % 2)
    res = build(FORMULA, data).fit(
        "cluster", {"groups": [data.index // 200, data.index % 2]}
    )
    with pytest.warns(rm.InferenceWarning, match="negative variance"):
        assert (res.bse > 0).all()
    cov = res.cov_params()
    assert np.linalg.eigvalsh(cov).min() > -1e-12
    assert res.t_test("w_o.x1 = w_o.x2").sd > 0
    assert "eigenvalues are set to zero" in words(res.summary())


def test_use_t_reaches_summaries_predictions_and_files(panel, tmp_path):
    model = build(FORMULA, panel)
    model.fit("cluster", {"groups": ["firm", "year"]}, use_t=True).save(tmp_path / "a")
    res = rm.load(tmp_path / "a")
    assert res.use_t and "P>|t|" in str(res.summary()) and "t" in res.summary_frame()
    test = res.equality_test()
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, 24))
    assert f"F(1,24): {test.statistic:.3f}" in words(res.summary())
    with pytest.warns(rm.InferenceWarning, match="behind a prediction"):
        res.get_prediction(panel[:3]).save(tmp_path / "a")
    frame = rm.load(tmp_path / "a").summary_frame()
    margin = (frame.mean_ci_upper - frame["mean"]) / frame.mean_se
    assert_allclose(margin, stats.t.ppf(0.975, 24))
    with pytest.raises(rm.ArgumentError, match="use_t"):
        model.fit(use_t="yes")


def test_parameters_have_a_plain_index(res):
    params = res.params
    assert vars(params.index).keys() <= vars(pd.Index(list(params.index))).keys()
    assert_series_equal(pickle.loads(pickle.dumps(params)), params)
    assert "x1" not in params and params["w_o.x1"] == res.w_o["x1"]


def test_a_weak_first_stage_warns_where_it_matters(tmp_path):
    data = simulate().assign(z=np.random.default_rng(5).normal(size=400))
    res = fit(FORMULA, data)
    res.bootstrap(99, rng=0).save(tmp_path / "a")
    boot = rm.load(tmp_path / "a")
    for use in (
        res.conf_int,
        res.summary_frame,
        lambda: res.pvalues,
        lambda: res.t_test("delta0 = 0"),
        lambda: res.wald_test("w_o.x1 = w_c.x1"),
        lambda: res.f_test("w_c.x2 = 0"),
        lambda: boot.conf_int(method="bca"),
        boot.summary_frame,
    ):
        with pytest.warns(rm.InferenceWarning, match="weak first stage"):
            use()
    # Any warning from these would be an error.
    assert res.t_test("w_o.x1 = 0").pvalue < 0.01 < res.equality_test().pvalue
    assert "x says little" in words(res.summary())
    assert "x says little" in words(boot.summary())


@pytest.mark.parametrize(
    ("covariance", "matching"),
    [
        (("cluster", {"groups": "firm"}), {"scheme": "cluster", "groups": "firm"}),
        (("HAC",), {"scheme": "stationary"}),
    ],
)
def test_a_bootstrap_that_ignores_dependence_warns(res, covariance, matching):
    res = res.model.fit(*covariance)
    for scheme in ("pairs", "bayesian"):
        with pytest.warns(rm.InferenceWarning, match=f"scheme='{matching['scheme']}'"):
            boot = res.bootstrap(20, scheme=scheme, rng=0)
        assert "too narrow" in words(boot.summary())
    text = words(res.summary(bootstrap=res.bootstrap(20, rng=0, **matching)))
    assert "Covariance type: bootstrap" in text and "HAC" not in text


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_file_finds_new_figures_from_its_rows(version):
    res = rm.load(SAVED / version / "arrays.rm")
    again = res.model.fit()
    assert_allclose(
        [res.rsquared, *res.oracle_bse], [again.rsquared, *again.oracle_bse]
    )
