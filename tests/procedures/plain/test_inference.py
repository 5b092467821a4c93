"""Analytic errors, tests and prediction intervals."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, fit, reference_params, simulate


@pytest.mark.parametrize("n", [400, 30_000])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("HC0", {}),
        ("HC1", {}),
        ("cluster", {}),
        ("cluster", {"use_correction": False}),
        ("HAC", {"maxlags": 5}),
        ("HAC", {"maxlags": 2, "use_correction": True}),
    ],
)
def test_optimistic_errors_equal_statsmodels(n, kind, options):
    data = simulate(n)
    if kind == "cluster":
        options = {**options, "groups": data.firm.to_numpy()}
    res = rm.RobustMiss.from_formula(FORMULA, data).fit(kind, options)
    ols = sm.OLS(*arrays_of(res)[:2]).fit(cov_type=kind, cov_kwds=options)
    assert_allclose(res.cov_params().iloc[:4, :4], ols.cov_params(), rtol=1e-8)
    assert_allclose(res.pvalues[:4], ols.pvalues, rtol=1e-6, atol=1e-300)
    assert_allclose(res.conf_int(0.1)[:4], ols.conf_int(0.1))
    ours, theirs = res.t_test("w_o.x1 - 2 * w_o.x2 = 1"), ols.t_test("x1 - 2 * x2 = 1")
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)
    for use_f in (False, True):
        ours = res.wald_test("w_o.x1 = 2, w_o.x3 = 0.4", use_f=use_f)
        theirs = ols.wald_test("x1 = 2, x3 = 0.4", use_f=use_f, scalar=True)
        assert_allclose(
            [ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue]
        )


def test_weights_covariance_is_the_infinitesimal_jackknife():
    model = rm.RobustMiss.from_formula(FORMULA + " + z2", simulate(120), tail_alpha=0.6)
    res, step = model.fit("HC0"), 1e-5
    arrays = arrays_of(res)
    slopes = [
        reference_params(*arrays, 1 + e, 0.6) - reference_params(*arrays, 1 - e, 0.6)
        for e in step * np.eye(120)
    ]
    slopes = np.array(slopes)[:, :-2] / (2 * step)
    assert_allclose(res.cov_params().iloc[:-2, :-2], slopes.T @ slopes, atol=1e-7)


@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
@pytest.mark.parametrize("extra", ["", " + z2"])
def test_gate_and_prediction_errors_agree_with_the_bootstrap(rule, extra):
    data = simulate(6000)
    res, rows = (
        fit(FORMULA + extra, data, tail_rule=rule),
        data.nlargest(300, "x1")[::60],
    )
    boot = res.bootstrap(500, rng=0, exog=rows)
    assert_allclose(res.bse, boot.bse[res.bse.index], rtol=0.15)
    assert_allclose(res.get_prediction(rows).se_mean, boot.bse[-5:], rtol=0.15)


def test_equality_test_holds_its_level_and_has_q_degrees():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(200):
        x = sm.add_constant(rng.normal(size=(400, 3)))
        z = 0.3 * x[:, 1:3] + rng.standard_t(6, (400, 2))
        test = rm.RobustMiss(x[:, 1] + rng.normal(size=400), x, z).fit().equality_test()
        assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 2))
        pvalues.append(float(test.pvalue))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_prediction_intervals_cover_and_widen():
    train, test = (rm.datasets.make_heavy_tails(n, df=4, rng=n) for n in (3000, 20_000))
    res = fit(FORMULA, train)
    frame, table = (
        res.get_prediction(test).summary_frame(0.1),
        res.interval_coverage(test, 0.1),
    )
    covered = test.y.between(frame.obs_ci_lower, frame.obs_ci_upper)
    assert covered.mean() == pytest.approx(0.9, abs=0.02)
    assert table.coverage["overall"] == pytest.approx(covered.mean())
    assert table.mean_width["tail"] > 1.2 * table.mean_width["inlier"]
    ols = sm.OLS(*arrays_of(res)[:2]).fit()
    assert list(frame) == list(ols.get_prediction().summary_frame())


@pytest.mark.parametrize("seed", range(8))
def test_the_rows_that_set_the_bounds_are_covered(seed):
    """Of 300 errors, the seventh from each end bounds a 95% interval."""
    table = fit(FORMULA, simulate(300, seed)).interval_coverage()
    assert table.coverage["overall"] == pytest.approx((300 - 2 * 6) / 300)


def test_too_few_rows_for_a_level(res):
    with pytest.warns(rm.InferenceWarning, match="too few"):
        res.get_prediction().summary_frame(0.001)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("HC4",), "cov_type must be one of"),
        (("cluster",), "needs cov_kwds"),
        (("cluster", {"groups": [1, 2]}), "one label per row"),
        (("cluster", {"groups": [1] * 400}), "two clusters"),
        (("HAC", {"maxlag": 2}), "Did you mean 'maxlags'"),
        (("HAC", {"maxlags": -1}), "maxlags must"),
    ],
)
def test_bad_covariance_options(res, arguments, message):
    with pytest.raises(rm.RobustMissError, match=message):
        res.model.fit(*arguments)


def test_bad_hypothesis(res):
    with pytest.raises(rm.ArgumentError, match="names from params.index"):
        res.t_test("x1 = 0")


def test_which_predictor_the_intervals_are_for(data, res):
    new, terms = simulate(2000, 1), "y ~ x1 + x2 + x3"
    for which, formula in (("optimistic", terms), ("oracle", terms + " + z")):
        theirs = smf.ols(formula, data).fit(cov_type="HC0").get_prediction(new[:9])
        found = (
            res.model.fit("HC0").get_prediction(new[:9], which=which).summary_frame()
        )
        assert_allclose(found[["mean", "mean_se"]], theirs.summary_frame().iloc[:, :2])
    overall = {
        which: res.interval_coverage(new, which=which).loc["overall"]
        for which in ("oracle", "optimistic", "conservative")
    }
    widths = [row.mean_width for row in overall.values()]
    assert widths == sorted(set(widths))
    assert all(0.92 < row.coverage < 0.98 for row in overall.values())
    with pytest.raises(rm.ArgumentError, match="one call for each"):
        res.get_prediction(new, which="available")
