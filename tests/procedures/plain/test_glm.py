"""The GLMs of fit(), against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.model_selection import KFold

import robustmiss as rm
from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.loss import LOSSES
from robustmiss.core.tuning import tail_weight
from robustmiss.core.tuning.learners.learner import LAMBDAS
from tests.helpers import build, outcomes, words

FORMULA = "y ~ x1 + x2 + g | z"
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
every_family = pytest.mark.parametrize("family", FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


def model_of(family, data, formula=FORMULA, **options):
    own = {"offset": "x3"} if family == "binomial" else {"exposure": "t"}
    return build(formula, data, family=family, **own | options)


def offset_of(family, data):
    return (data.x3 if family == "binomial" else np.log(data.t)).to_numpy()


def reference(family, data, exog, weights=None, cov_type="HC0", **cov_kwds):
    glm = sm.GLM(
        data.y.to_numpy(),
        exog,
        FAMILIES[family],
        offset_of(family, data),
        var_weights=weights,
    )
    start = glm.fit(tol=1e-12).params
    return glm.fit(start, method="newton", cov_type=cov_type, cov_kwds=cov_kwds)


@every_family
def test_losses(family):
    loss, y = LOSSES[family], outcomes(family).y.to_numpy(float)
    eta = np.linspace(-3, 3, len(y))
    mean = loss.mean(eta)
    assert_allclose(loss.link(mean), eta)
    assert_allclose(
        loss.values(y, y - mean), FAMILIES[family].resid_dev(y, mean) ** 2, atol=1e-12
    )
    assert_allclose(loss.spread(mean) ** 2, FAMILIES[family].variance(mean))
    assert_allclose(loss.information(mean), FAMILIES[family].weights(mean))
    below, at, above = (
        loss.values(y, y - loss.mean(eta + h)) for h in (-1e-3, 0, 1e-3)
    )
    score, curvature = loss.derivatives(y, mean)
    assert_allclose(score, (below - above) / 4e-3, atol=1e-4)
    assert_allclose(curvature, (below + above - 2 * at) / 2e-6, 1e-4, 1e-6)
    assert_allclose(loss.step(mean, np.full(len(y), 1e-6)), 1e-6, 1e-5)


@every_family
@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x1 + x2 + x3:g | I(z - 5) + z2"])
@pytest.mark.parametrize("weights", [None, "k"])
def test_coefficients_and_errors(family, formula, weights):
    data = outcomes(family)
    model = model_of(family, data, formula, weights=weights, tail="z > 6")
    res = model.fit(max_inlier_increase=0.2)
    own = np.ones(len(data)) if weights is None else data.k.to_numpy(float)
    tail = res.tail_frame()["tail"].to_numpy(bool)
    assert res.tail_weight > 0
    for part, row_weights in (
        ("w_o", own),
        ("w_t", own * (1 + res.tail_weight * tail)),
    ):
        expected = reference(family, data, model.exog, row_weights)
        assert_allclose(getattr(res, part), expected.params, 1e-9, 1e-10)
        assert_allclose(res.bse.filter(like=part), expected.bse, 1e-9)
        assert_allclose(
            res.ratios().filter(like=part, axis=0).iloc[:, 1:],
            np.exp(expected.conf_int()),
        )
    assert_allclose(res.predict(data), expected.fittedvalues, 1e-9)
    frame = res.get_prediction(data).summary_frame()
    theirs = expected.get_prediction(
        model.exog, offset=offset_of(family, data)
    ).summary_frame()
    assert_allclose(frame[list(theirs)], theirs, 1e-7)
    oracle = reference(family, data, np.hstack([model.exog, model.exog_missing]), own)
    assert_allclose(res.oracle_params, oracle.params, 1e-9, 1e-10)
    assert_allclose(res.oracle_bse, oracle.bse[model.exog.shape[1] :], 1e-9)
    deviance = res.mse_decomposition().deviance["oracle"]
    assert deviance == pytest.approx(oracle.deviance / own.sum())


@every_family
def test_errors_under_a_design(family):
    data = outcomes(family).assign(day=np.arange(600))
    for stated, cov_type, cov_kwds in (
        ({"groups": "firm"}, "cluster", {"groups": data.firm}),
        ({"time": "day"}, "HAC", {"maxlags": 5}),
    ):
        model = model_of(family, data.sample(frac=1, random_state=0), **stated)
        exog = model_of(family, data).exog
        expected = reference(family, data, exog, None, cov_type, **cov_kwds)
        assert_allclose(model.fit().bse.filter(like="w_o"), expected.bse, 1e-8)


def test_hc3_divides_by_the_glms_leverage():
    data = outcomes("poisson")
    model = model_of("poisson", data)
    plain = reference("poisson", data, model.exog, cov_type="nonrobust")
    scores = plain.model.score_obs(plain.params) / (
        1 - plain.get_hat_matrix_diag()[:, None]
    )
    bread = plain.cov_params()
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(model.fit("HC3").bse.filter(like="w_o"), expected, 1e-7)


@pytest.mark.parametrize("z_prob", [None, "p"])
def test_a_partly_measured_z_against_the_infinitesimal_jackknife(z_prob):
    data = outcomes("binomial", 150).assign(p=lambda d: np.where(d.y, 0.9, 0.6))
    data["z"] = data.z.where(np.random.default_rng(1).random(150) < data.p)
    options = {"missing_z": "adjust", "z_prob": z_prob, "tail": "z > 5.7"}
    model = model_of("binomial", data, "y ~ x1 + x2 | z", **options)
    res = model.fit(max_inlier_increase=0.3)
    assert res.tail_weight > 0
    assert_allclose(res.w_o, reference("binomial", data, model.exog).params)
    estimator = res.record.solution.estimator("")
    up, down = (estimator.fit(1 + h * np.eye(150)).predictor for h in (1e-3, -1e-3))
    slopes = np.hstack(
        [up.glm.w_t - down.glm.w_t, up.linear.oracle - down.linear.oracle]
    )
    expected = np.linalg.norm(slopes / 2e-3, axis=0)[[0, 1, 2, -1]]
    assert_allclose([*res.bse.filter(like="w_t"), *res.oracle_bse], expected, 1e-4)


@every_family
def test_one_step_folds_are_close_to_refits(family):
    data = outcomes(family)
    model = model_of(family, data)
    estimator = model.fit(max_inlier_increase=0).record.solution.estimator("")
    tests = np.array_split(np.arange(600), 10)
    found = list(tail_weight.out_of_fold(estimator, tests))[2][:60]
    row_weights = 1 + LAMBDAS[2] * estimator.own_tail_weights
    refit = reference(family, data[60:], model.exog[60:], row_weights[60:]).params
    whole = reference(family, data, model.exog, row_weights).params
    exact = model.exog[:60] @ refit + offset_of(family, data)[:60]
    moved = model.exog[:60] @ (refit - whole)
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(moved)


@every_family
def test_the_budget_holds_on_new_rows_and_the_same_rows_give_the_same_fit(family):
    train, test = outcomes(family, 3000), outcomes(family, 20_000, 1)
    fits = [model_of(family, train).fit(max_inlier_increase=b) for b in (0, 0.03, 0.1)]
    assert 0 == fits[0].tail_weight < fits[1].tail_weight < fits[2].tail_weight
    found = fits[2].mse_decomposition(test).loc["robust"]
    assert 0.03 < found.change_inlier < 0.13 and found.change_tail < -0.05
    shuffled = model_of(family, train[::-1]).fit(max_inlier_increase=0.1)
    assert_allclose(shuffled.params, fits[2].params)


@every_family
def test_counts_equal_repeated_rows(family):
    data = outcomes(family, 200)
    counted = model_of(family, data, freq_weights="k").fit("HC2")
    repeated = model_of(family, data.loc[data.index.repeat(data.k)]).fit("HC2")
    assert_allclose(counted.params, repeated.params)
    assert_allclose(counted.bse, repeated.bse)


@every_family
def test_replicates_are_refits(family):
    data = outcomes(family, 300)
    res = model_of(family, data).fit(max_inlier_increase=0.2)

    def refit(one):
        rows = data.loc[one.resid.index]
        row_weights = 1 + res.tail_weight * one.tail_frame()["tail"].to_numpy(float)
        return reference(family, rows, one.model.exog, row_weights).params

    table = res.bootstrap(5, rng=0, statistic=refit).replicates
    assert_allclose(table.filter(like="w_t"), table.filter(like="statistic"), 1e-7)
    assert "robust.deviance_tail" in table and "kappa" not in table


def test_units_do_not_matter():
    data = outcomes("gamma")
    scaled = data.assign(y=data.y * 1e12, x1=data.x1 * 1e-6 + 1, z=data.z * 1e7)
    first, second = (model_of("gamma", d).fit() for d in (data, scaled))
    assert_allclose(second.predict(), 1e12 * first.predict(), 1e-7)
    assert_allclose(second.mse_decomposition(), first.mse_decomposition(), 1e-6)


def test_calibration_measures():
    train, test = outcomes("binomial"), outcomes("binomial", 900, 1)
    res = model_of("binomial", train, weights="k").fit()
    tail = res.tail_frame(test)["tail"].to_numpy(bool)
    for part, rows in {"all": test, "inlier": test[~tail], "tail": test[tail]}.items():
        risk, y, w = res.predict(rows), rows.y, rows.k
        eta = np.log(risk / (1 - risk))
        logit = {"family": FAMILIES["binomial"], "var_weights": w}
        expected = [
            np.average(y, weights=w),
            np.average(risk, weights=w),
            metrics.brier_score_loss(y, risk, sample_weight=w),
            metrics.roc_auc_score(y, risk, sample_weight=w),
            sm.GLM(y, 1 + 0 * y, offset=eta, **logit).fit().params.iloc[0],
            sm.GLM(y, sm.add_constant(eta), **logit).fit().params.iloc[1],
        ]
        assert_allclose(
            res.calibration(test).loc[("robust", part), :"slope"], expected, 1e-6
        )


def test_tied_risks_count_half_in_the_auc():
    data = outcomes("binomial")
    res = build("y ~ g + flag | z", data, family="binomial").fit()
    expected = metrics.roc_auc_score(data.y, res.predict())
    assert res.calibration().auc["robust", "all"] == pytest.approx(expected)


def test_the_summary():
    data = outcomes("binomial")
    res = model_of("binomial", data, tail="z > 6").fit()
    text = words(res.summary())
    shift = res.predict().mean() - data.y.mean()
    assert res.mean_shift == pytest.approx(shift) and "shifts the mean risk up" in text
    assert "Odds ratios" in text and "conditional on lambda and the tail region" in text
    assert "MSE" not in text + words(res.cross_validate(rng=0))
    assert "Rate ratios" in words(
        model_of("poisson", outcomes("poisson")).fit().summary()
    )
    assert 'family="binomial"' in words(build(FORMULA, data).fit().summary())


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y == 1, "1 (True)"),
        (lambda y: y.map({0: "no", 1: "yes"}), "'yes'"),
        (lambda y: y.map({0: "no", 1: "yes"}).astype("string[pyarrow]"), "'yes'"),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill", "unused"]), "'ill'"),
    ],
)
def test_a_binary_outcome_in_any_form(recode, event, tmp_path):
    data = outcomes("binomial")
    expected = build(FORMULA, data, family="binomial").fit()
    data["y"] = recode(data.y)
    exog = pd.DataFrame(expected.model.exog, columns=expected.model.exog_names)
    for model, held_out in (
        (build(FORMULA, data, family=FAMILIES["binomial"]), data),
        (
            rm.RobustMiss(data.y, exog, data.z, family="binomial"),
            (data.y, exog, data.z),
        ),
    ):
        model.fit().save(tmp_path / "a")
        res = rm.load(tmp_path / "a")
        assert_allclose(res.params, expected.params)
        assert_allclose(res.calibration(held_out), expected.calibration(), atol=1e-9)
        assert f"Event: y is {event}" in words(res.summary())


def test_offsets_of_new_rows():
    data = outcomes("poisson")
    named = model_of("poisson", data).fit()
    given = model_of("poisson", data, exposure=data.t.to_numpy()).fit()
    rate = named.predict(data.drop(columns="t"), exposure=1)
    assert_allclose(named.predict(data), rate * data.t)
    assert_allclose(given.predict(data, exposure=data.t), rate * data.t)
    assert_allclose(
        given.mse_decomposition(data, exposure=data.t), named.mse_decomposition()
    )
    gap = data.assign(t=data.t.mask(data.index == 3), z=data.z.mask(data.index < 9))
    found = named.predict(gap, "available")
    assert list(found.index[found.isna()]) == [3]
    assert_allclose(found[9:], named.predict(data, "oracle")[9:])
    with pytest.raises(rm.ArgumentError, match="Pass exposure="):
        given.predict(data)
    with pytest.raises(rm.DataError, match="'t'.*exposure="):
        named.predict(data.drop(columns="t"))
    with pytest.raises(rm.ArgumentError, match="without offset="):
        named.predict(data, offset=1)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"family": "binomial"}, {}, "'y' is .* 0 or 1"),
        ({"family": "gamma"}, {}, "'y' is 0 .*poisson"),
        ({"family": "poisson"}, {"y": -1}, "'y' is -1 .*at least 0"),
        ({"family": "poisson"}, {"y": 0}, "'y' is 0 in every row"),
        ({"family": "binomial"}, {"y": lambda d: d.g}, "'y' has 3 labels"),
        ({}, {"y": lambda d: d.flag.map({True: "a", False: "b"})}, "family='binomial'"),
        (
            {"family": "poisson", "exposure": "t"},
            {"t": 0},
            "exposure .column 't'.*above 0",
        ),
        ({"family": "poisson", "offset": "t"}, {"t": np.inf}, "offset .column 't'"),
        ({"family": "binomial", "exposure": "t"}, {}, "log link"),
        ({"offset": "t"}, {}, "subtract it"),
        ({"family": sm.families.Gamma()}, {}, "InversePower.*family='gamma'"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, {}, "Probit"),
        ({"family": sm.families.Tweedie()}, {}, "family must be one of"),
        ({"family": "logistic"}, {}, "family must be one of"),
    ],
)
def test_bad_input(options, change, message):
    with pytest.raises(rm.RobustMissError, match=message):
        build(FORMULA, outcomes("poisson").assign(**change), **options)


def test_what_is_refused():
    data = outcomes("binomial")
    model, gaussian = model_of("binomial", data), build(FORMULA, data)
    res = model.fit()
    for use, message in [
        (lambda: res.w_c, "no solution"),
        (lambda: res.gate_params, "no solution"),
        (lambda: res.equality_test(), "no solution"),
        (lambda: res.predict(which="conservative"), "no solution"),
        (lambda: res.predict(which="tail_prob"), "no solution"),
        (lambda: rm.graphics.plot_gate(res), "no solution"),
        (lambda: res.predict(original_scale=True), "already"),
        (lambda: res.interval_coverage(), "no useful interval"),
        (lambda: res.get_prediction().conf_int(obs=True), "no useful interval"),
        (lambda: res.mse_decomposition(data.assign(y=2)), "out of range"),
        (lambda: model.fit_regularized("ridge"), "no form for"),
        (lambda: model.fit_tuned(linear=True), "tail-weighted GLM"),
        (lambda: gaussian.fit(max_inlier_increase=0.1), "with a family only"),
        (lambda: gaussian.fit().calibration(), "family='binomial'"),
        (lambda: rm.compare([res, gaussian.fit()]), "different families"),
    ]:
        with pytest.raises(rm.RobustMissError, match=message):
            use()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_separation_by_a_level(family):
    data = outcomes(family)
    data.loc[data.g == "c", "y"] = 0
    with pytest.warns(rm.ConvergenceWarning, match=r"values of 'g\[T.c\]' predict"):
        res = model_of(family, data).fit()
    assert list(res.bse.index[res.bse.isna()]) == ["w_o.g[T.c]", "w_t.g[T.c]"]
    # The other coefficients tend to those of the rows that are not separated.
    rest = model_of(family, data[data.g != "c"]).fit()
    assert_allclose(res.w_o[rest.w_o.index], rest.w_o, 0.02, 0.005)
    assert "Separation" in words(res.summary())


def test_separation_by_z_alone():
    data = outcomes("binomial")
    with pytest.warns(rm.ConvergenceWarning, match="the oracle: some values of 'z'"):
        res = build(FORMULA, data.assign(y=data.z > 5.5), family="binomial").fit()
    assert res.bse.notna().all() and res.oracle_bse.isna().all()


def test_a_solver_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr("robustmiss.core.estimation.glm_newton._MOST_STEPS", 1)
    with pytest.warns(rm.ConvergenceWarning, match="'y' did not converge.*'x1'"):
        model_of("poisson", outcomes("poisson")).fit()


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
def test_resamples_without_an_event_are_counted():
    data = outcomes("binomial", 100)
    data["y"] = data.index == (data.x1 - 2).abs().idxmin()
    res = build("y ~ x1 + x2 | z", data, family="binomial").fit()
    boot = res.bootstrap(100, rng=0)
    assert 20 < boot.events.no_event.sum() < 55 and "no event" in words(boot.summary())
    assert np.isfinite(boot.replicates.filter(like="w_")).all(axis=None)
    check = res.cross_validate(rng=0, repeats=1)
    assert "1 folds had no event" in words(check)
    assert np.isfinite(check.mse_decomposition()).all(axis=None)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_intervals_for_a_new_outcome(family):
    res = model_of(family, outcomes(family, 2000)).fit()
    test = outcomes(family, 8000, 1)
    low, high = res.get_prediction(test).conf_int(True, 0.1).T
    table = res.interval_coverage(test, 0.1)
    assert low.min() >= 0 and table.coverage["overall"] == pytest.approx(0.9, abs=0.02)
    assert test.y.between(low, high).mean() == pytest.approx(table.coverage["overall"])
    assert (high - low).mean() == pytest.approx(table.mean_width["overall"])


@pytest.mark.parametrize(("function", "back"), [("log", np.exp), ("log1p", np.expm1)])
def test_bounds_on_the_original_scale(function, back, tmp_path):
    data = outcomes("gamma")
    res = build(f"np.{function}(y) ~ x1 + x2 | z", data).fit()
    res.get_prediction(data).save(tmp_path / "a")
    predicted = rm.load(tmp_path / "a")
    plain, own = (
        predicted.summary_frame(original_scale=flag) for flag in (False, True)
    )
    assert_allclose(own.filter(like="obs"), back(plain.filter(like="obs")))
    smeared = back(res.predict().to_numpy()[:, None] + res.resid.to_numpy()).mean(
        axis=1
    )
    assert_allclose(own["mean"], smeared)
    assert_allclose(res.predict(original_scale=True), smeared)
    assert own["mean"].between(own.mean_ci_lower, own.mean_ci_upper).all()
    with pytest.raises(rm.ArgumentError, match="logarithm"):
        build(FORMULA, data).fit().get_prediction().summary_frame(original_scale=True)


def test_a_row_far_on_the_wrong_side():
    data = outcomes("binomial", 3000)
    data.loc[0, ["z", "y"]] = 60, 0
    res = build(FORMULA, data, family="binomial").fit()
    both = np.hstack([res.model.exog, res.model.exog_missing])
    eta = both @ res.oracle_params.to_numpy()
    assert eta[0] > 40
    assert_allclose(both.T @ (data.y - 1 / (1 + np.exp(-eta))), 0, atol=1e-8)


@pytest.mark.parametrize("family", LOSSES)
def test_the_solvers_loss_differs_from_the_loss_by_a_term_in_y(family):
    loss, y = LOSSES[family], np.ones(2)
    eta = np.array([-0.7, 1.2])
    expected = np.diff(loss.values(y, y - loss.mean(eta)))
    assert_allclose(np.diff(loss.at_eta(y, eta)), expected)
    assert_allclose(loss.step(loss.mean(eta), np.full(2, 1e-7)), 1e-7, 1e-6)


def test_newtons_method_starts_halfway_from_y_to_its_mean(monkeypatch):
    monkeypatch.setattr("robustmiss.core.estimation.glm_newton._MOST_STEPS", 0)
    columns = np.array([[1.0, 1], [-1, 1]])
    glm = Glm(LOSSES["poisson"], np.array([0.0, 8]), columns, np.zeros(2))
    assert_allclose(np.exp(glm.eta(glm.fit(np.ones((1, 2))).values)), [[2, 6]])


def test_calibration_out_of_fold_is_that_of_refits():
    data = outcomes("binomial")
    model = model_of("binomial", data)
    folds = list(KFold(3).split(data))
    risk = np.empty(len(data))
    for train, test in folds:
        refit = reference("binomial", data.iloc[train], model.exog[train])
        risk[test] = refit.predict(model.exog[test], offset=data.x3.to_numpy()[test])
    res = model.fit(max_inlier_increase=0.07)
    found = res.cross_validate(folds).calibration().loc[("optimistic", "all")]
    assert found.brier == pytest.approx(metrics.brier_score_loss(data.y, risk))
    assert found.auc == pytest.approx(metrics.roc_auc_score(data.y, risk))
    assert res.max_inlier_increase == 0.07


def test_the_constraint_of_w_c_can_have_no_solution_under_a_link():
    """The example in the manual: no risk from x covaries with z as much as y does."""
    z, x = np.repeat([1, 1, -1, -1], [6, 4, 4, 6]), np.repeat([1, -1] * 2, [6, 4, 4, 6])
    y = 1 * (z > 0)
    risks = np.linspace(0, 1, 11)
    reach = max(np.mean(z * np.where(x > 0, a, b)) for a in risks for b in risks)
    assert (np.mean(z * y), reach) == pytest.approx((0.5, 0.1))


def test_a_labelled_outcome_has_the_opposite_sign_to_statsmodels():
    data = outcomes("binomial").assign(y=lambda rows: np.where(rows.y, "yes", "no"))
    ours = build("y ~ x1 + x2 | z", data, family="binomial").fit()
    theirs = smf.glm("y ~ x1 + x2", data, family=sm.families.Binomial()).fit()
    assert_allclose(ours.w_o, -theirs.params, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "freq_weights"])
@pytest.mark.parametrize("family", FAMILIES)
def test_goodness_of_fit_is_that_of_statsmodels(family, weights, tmp_path):
    data = outcomes(family)
    options = {} if family == "binomial" else {"exposure": data.t}
    options |= {weights: data.k} if weights else {}
    res = build("y ~ x1 + x2 + g | z", data, family=family, **options).fit()
    theirs = smf.glm("y ~ x1 + x2 + g", data, family=FAMILIES[family], **options)
    theirs = theirs.fit(tol=1e-14)
    assert_allclose(res.resid_pearson, theirs.resid_pearson, rtol=1e-6, atol=1e-8)
    res.save(tmp_path / "fit", remove_data=True)
    for name in ("deviance", "llf", "aic", "scale"):
        for ours in (res, rm.load(tmp_path / "fit")):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-8)
    text = words(res.summary())
    assert f"Pearson dispersion: {theirs.pearson_chi2 / theirs.df_resid:.3f}" in text
    assert "Deviance" in text and ("Events" in text) == (family != "gamma")


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_of_the_optimistic_mean_and_the_oracles(family):
    data = outcomes(family)
    res = build("y ~ x1 + x2 | z", data, family=family).fit()
    for which, terms in (("optimistic", "x1 + x2"), ("oracle", "x1 + x2 + z")):
        theirs = smf.glm(f"y ~ {terms}", data, family=FAMILIES[family])
        theirs = theirs.fit(cov_type="HC0", tol=1e-14, method="newton")
        expected = theirs.get_prediction(data[:9]).summary_frame()
        found = res.get_prediction(data[:9], which=which).summary_frame()
        assert_allclose(found[expected.columns], expected, rtol=1e-6)
