"""The jackknife, against HC3 and against refits written by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import robustmiss as rm
from robustmiss.core.resampling.replication import stretch_count
from tests.helpers import (
    FORMULA,
    build,
    outcomes,
    panel,
    reference_params,
    simulate,
    words,
)

X = "y ~ x1 + x2 + x3"


def by_hand(estimate, data, units):
    """Leave out each unit in turn, and measure the spread about the estimate."""
    labels = np.unique(units)
    gaps = np.array([estimate(data[units != g]) for g in labels])
    gaps -= np.array(estimate(data))
    return gaps.T @ gaps * (len(labels) - 1) / len(labels)


def paper(rows):
    x = sm.add_constant(rows[["x1", "x2", "x3"]].to_numpy())
    weights = rows.w.to_numpy() if "w" in rows else None
    return reference_params(rows.y.to_numpy(), x, rows[["z"]].to_numpy(), weights)


def test_of_rows_it_is_hc3_up_to_its_factor(data):
    res = build(FORMULA, data).fit("jackknife")
    hc3 = smf.ols(X, data).fit(cov_type="HC3").cov_params()
    assert_allclose(res.cov_params().iloc[:4, :4], hc3 * 399 / 400, rtol=1e-8)
    assert (res.use_t, res.df_resid_inference) == (True, 399)


def test_every_parameter_over_weighted_clusters(data):
    data = data.assign(w=data.k**0.5, firm=data.firm % 12)
    res = build(FORMULA, data, groups="firm", weights="w").fit("jackknife")
    assert_allclose(res.cov_params(), by_hand(paper, data, data.firm), rtol=1e-6)
    assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), 11))
    assert "each leave out one of 12 clusters. They have 11 df" in words(res.summary())
    given = build(FORMULA, data, weights="w").fit("jackknife", {"groups": "firm"})
    assert_allclose(given.bse, res.bse)

    def oracle(rows):
        return smf.wls(X + " + z", rows, weights=rows.w).fit().params[["z"]]

    variance = by_hand(oracle, data, data.firm).item()
    assert res.oracle_bse["z"] == pytest.approx(variance**0.5)
    wald = oracle(data)["z"] ** 2 / variance
    assert res.equality_test().statistic == pytest.approx(wald)


def test_the_units_follow_the_design():
    data = panel(12, 20).drop(columns="w")
    model = build(FORMULA, data, entity="firm", time="year")
    res = model.fit("jackknife")
    assert_allclose(res.cov_params(), by_hand(paper, data, data.firm), rtol=1e-6)
    res = model.fit("jackknife", {"blocks": 5})
    expected = by_hand(paper, data, (data.year - 2000) // 4)
    assert_allclose(res.cov_params(), expected, rtol=1e-6)
    assert "one of 5 stretches of time" in words(res.summary())


def test_a_persistent_series_gets_fewer_and_longer_stretches():
    data = simulate(1000).assign(t=range(1000))
    slow = signal.lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=1000))
    counts = []
    for rows in (data, data.assign(y=data.y + 5 * slow)):
        shuffled = rows.sample(frac=1, random_state=0)
        res = build(FORMULA, shuffled, time="t").fit("jackknife")
        counts.append(res.df_resid_inference + 1)
    assert counts[0] == 41 and counts[1] < 15
    expected = by_hand(paper, rows, rows.t * counts[1] // 1000)
    assert_allclose(res.cov_params(), expected, rtol=1e-6)
    assert [stretch_count(n, 0.99) for n in (3, 50)] == [3, 4]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_a_glm_and_the_interval_of_its_mean(family):
    data = outcomes(family).assign(firm=lambda d: d.firm % 10)
    res = build(FORMULA, data, family=family, groups="firm").fit("jackknife")
    theirs = {
        "binomial": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[family]

    def w_o(rows):
        return smf.glm(X, rows, family=theirs).fit(tol=1e-14).params

    cov = by_hand(w_o, data, data.firm)
    assert_allclose(res.cov_params().iloc[:4, :4], cov, rtol=1e-5)
    x = sm.add_constant(data[["x1", "x2", "x3"]]).to_numpy()[:5]
    upper = x @ w_o(data) + stats.t.isf(0.025, 9) * (x @ cov * x).sum(axis=1) ** 0.5
    frame = res.get_prediction(data[:5], which="optimistic").summary_frame()
    inverse = special.expit if family == "binomial" else np.exp
    assert_allclose(frame.mean_ci_upper, inverse(upper), rtol=1e-5)
    assert res.bse.notna().all()


def test_the_robust_mean_has_the_spread_of_its_refits(data):
    data["firm"] %= 8
    res = build(FORMULA, data, groups="firm").fit("jackknife")
    cov = by_hand(lambda r: build(FORMULA, r).fit().predict(data[:6]), data, data.firm)
    found = res.get_prediction(data[:6]).summary_frame().mean_se
    assert_allclose(found, cov.diagonal() ** 0.5, rtol=1e-6)


def test_what_a_refit_cannot_determine_is_nan(data):
    data["own"] = data.x3 * (data.firm == 3)
    res = build("y ~ x1 + x2 + own | z", data, groups="firm").fit("jackknife")
    with pytest.warns(rm.InferenceWarning, match="'w_o.own'.*Without one of the clu"):
        assert set(res.bse.index[res.bse.isna()]) == {"w_o.own", "w_c.own"}


@pytest.mark.parametrize("design", [{}, {"strata": "g", "weights": "k"}], ids=str)
def test_many_units_are_merged_whatever_their_order(design):
    data = simulate(3000)
    model = build(FORMULA, data, **design)
    res = model.fit("jackknife")
    assert "3,000" in words(res.summary()) and res.df_resid_inference == 299
    # A variance from 300 sets has a standard error of 8%, and its root one of 4%.
    assert_allclose(res.bse[:8], model.fit().bse[:8], rtol=0.15)
    shuffled = build(FORMULA, data.sample(frac=1, random_state=0), **design)
    assert_allclose(shuffled.fit("jackknife").bse, res.bse, rtol=1e-7)


def test_counts_equal_repeated_rows():
    data = simulate(150)
    counted = build(FORMULA, data, freq_weights="k").fit("jackknife")
    repeated = build(FORMULA, data.loc[data.index.repeat(data.k)]).fit("jackknife")
    assert_allclose(counted.bse, repeated.bse, rtol=1e-7)


def test_it_is_saved_and_compared(data, tmp_path):
    res = build(FORMULA, data, groups="firm").fit("jackknife")
    for remove_data in (False, True):
        res.save(tmp_path / "fit", remove_data=remove_data)
        loaded = rm.load(tmp_path / "fit")
        pd.testing.assert_frame_equal(loaded.conf_int(), res.conf_int())
        assert str(loaded.summary()) == str(res.summary())
    assert pickle.loads(pickle.dumps(res)).bse.equals(res.bse)
    assert "jackknife (40)" in words(rm.compare([res], data))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"blocks": 1}, "from 2 to the 400"),
        ({"blocks": 2.5}, "from 2 to the 400"),
        ({"groups": ["firm", "k"]}, "one kind of unit"),
        ({"groups": "firm", "blocks": 4}, "one kind of unit"),
        ({"groups": np.zeros(400)}, "two"),
        ({"maxlags": 3}, "maxlags"),
    ],
)
def test_bad_options(data, options, cause):
    with pytest.raises(rm.RobustMissError, match=cause):
        build(FORMULA, data).fit("jackknife", options)
