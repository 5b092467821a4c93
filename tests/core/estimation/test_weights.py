"""Sampling weights against statsmodels, and counts against repeated rows."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import PredefinedSplit

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor, tail_mse_scorer
from tests.helpers import FORMULA, arrays_of, build, fit, simulate, words

COVARIANCES = [
    ("HC0", {}),
    ("HC1", {}),
    ("cluster", {"groups": "firm"}),
    ("HAC", {"maxlags": 3}),
]
SCHEMES = [
    {"scheme": "pairs"},
    {"scheme": "bayesian"},
    {"scheme": "cluster", "groups": "firm"},
    {"scheme": "circular", "block_length": 4},
    {"scheme": "stationary"},
]


@pytest.fixture
def data():
    data = simulate()
    return data.assign(w=np.exp(0.3 * data.y / data.y.std()) * data.k * 1e3)


def repeated(data):
    return data.loc[data.index.repeat(data.k)]


@pytest.mark.parametrize(("kind", "options"), COVARIANCES)
def test_optimistic_weights_and_errors_equal_wls(data, kind, options):
    res = build(FORMULA, data, weights="w").fit(kind, options)
    theirs = {"groups": data.firm.values} if kind == "cluster" else options
    wls = sm.WLS(*arrays_of(res)[:2], data.w).fit(cov_type=kind, cov_kwds=theirs)
    assert_allclose(res.w_o, wls.params)
    assert_allclose(res.cov_params().iloc[:4, :4], wls.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
def test_estimates_and_mses_are_those_of_repeated_rows(data, rule):
    test = simulate(300, seed=1)
    model = build(FORMULA, data, weights="k", tail_rule=rule)
    long = build(FORMULA, repeated(data), tail_rule=rule)
    a, b = model.fit(), long.fit()
    assert_allclose(a.params, b.params)
    assert_allclose(a.excess_mse(), b.excess_mse(), atol=1e-12)
    for ours, theirs in (
        (a.mse_decomposition(), b.mse_decomposition()),
        (a.mse_decomposition(test), b.mse_decomposition(repeated(test))),
        (
            model.cross_validate(PredefinedSplit(data.firm % 4)).mse_decomposition(),
            long.cross_validate(
                PredefinedSplit(repeated(data).firm % 4)
            ).mse_decomposition(),
        ),
    ):
        counts = ["n_inlier", "n_tail"]
        assert_allclose(ours.drop(columns=counts), theirs.drop(columns=counts))
    assert a.mse_decomposition().n_tail.iloc[0] == a.tail_frame()["tail"].sum()
    for method, alpha in (("ridge", 0.2), ("lasso", 0.1)):
        assert_allclose(
            *(m.fit_regularized(method, alpha).params for m in (model, long))
        )


def test_the_scale_of_weights_does_not_matter(data):
    def everything(model):
        res = model.fit()
        return [
            res.summary_frame().iloc[:, 2:],
            res.get_prediction(data).summary_frame(),
            res.bootstrap(20, rng=0).replicates,
            model.cross_validate(rng=0).summary_frame(),
            model.fit_regularized("spice").params,
        ]

    plain = everything(build(FORMULA, data))
    for a, b, c, d in zip(
        everything(build(FORMULA, data, weights=data.w * 1e-200)),
        everything(build(FORMULA, data, weights="w")),
        everything(build(FORMULA, data, weights=np.full(400, 7.0))),
        plain,
        strict=True,
    ):
        assert_allclose(a, b, rtol=1e-6, atol=1e-12)
        assert_allclose(c, d, rtol=1e-6, atol=1e-12)


def test_intervals_cover_the_weighted_population():
    data = simulate(20_000)
    data["y"] += np.where(data.flag, 4, 0.1) * np.random.default_rng(1).normal(
        size=len(data)
    )
    data["w"] = np.where(data.flag, 10, 1)
    res, test = fit(FORMULA, data[:4000], weights="w"), data[4000:]
    frame = res.get_prediction(test).summary_frame(0.1)
    covered = np.average(
        test.y.between(frame.obs_ci_lower, frame.obs_ci_upper), 0, test.w
    )
    assert covered == pytest.approx(0.9, abs=0.02)
    assert res.interval_coverage(test, 0.1).coverage["overall"] == pytest.approx(
        covered
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bootstrap_carries_the_weights(data, scheme):
    res = fit(FORMULA, data, weights="w")
    boot = res.bootstrap(400, rng=0, **scheme)
    assert_allclose(boot.bse[:8], res.bse[:8], rtol=0.3)
    assert (np.abs(boot.replicates.mean() - boot.params) < 0.4 * boot.bse)[:8].all()


@pytest.mark.parametrize(("kind", "options"), COVARIANCES)
@pytest.mark.parametrize("more", [{}, {"weights": "w"}, {"tail_rule": "quantile"}])
def test_counts_equal_repeated_rows(data, kind, options, more):
    models = (
        build(FORMULA, data, freq_weights="k", **more),
        build(FORMULA, repeated(data), **more),
    )
    a, b = (model.fit(kind, options) for model in models)
    assert (a.nobs, a.df_resid, len(a.resid)) == (b.nobs, b.df_resid, 400)
    assert_allclose(a.cov_params(), b.cov_params(), rtol=1e-7)
    assert_allclose(a.mse_decomposition(), b.mse_decomposition())
    assert_allclose(*(r.get_prediction(data).summary_frame() for r in (a, b)))
    assert_allclose(a.interval_coverage(data), b.interval_coverage(repeated(data)))


@pytest.mark.parametrize("options", [{}, {"groups": "firm"}, {"forward": True}])
def test_counts_equal_repeated_rows_in_folds(data, options):
    a, b = build(FORMULA, data, freq_weights="k"), build(FORMULA, repeated(data))
    assert_allclose(
        *(m.cross_validate(rng=0, **options).summary_frame() for m in (a, b))
    )
    for method in ("lasso", "spice"):
        assert_allclose(*(m.fit_regularized(method).params for m in (a, b)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_counts_resample_as_repeated_rows(data, scheme):
    a, b = (
        res.bootstrap(1000, rng=0, **scheme)
        for res in (fit(FORMULA, data, freq_weights="k"), fit(FORMULA, repeated(data)))
    )
    assert_allclose(a.bse[:8], b.bse[:8], rtol=0.12)
    gaps = (a.conf_int(0.2, "bca") - b.conf_int(0.2, "bca")).abs().max(axis=1)
    assert (gaps < 0.35 * b.bse)[:8].all()


def test_a_replicate_keeps_its_weights(data):
    def refit(replicate):
        return replicate.model.fit().params - replicate.params

    res = fit(FORMULA, data, weights="w", freq_weights="k")
    gaps = res.bootstrap(4, rng=0, statistic=refit).replicates.filter(like="statistic.")
    assert_allclose(gaps, 0, atol=1e-6)


def test_huge_counts_are_not_copied_out(data):
    small, huge = (fit(FORMULA, data, freq_weights=data.k * n) for n in (1, 10**9))
    assert_allclose(huge.params, small.params)
    assert_allclose(huge.bootstrap(300, rng=0).bse[:8], huge.bse[:8], rtol=0.2)
    with pytest.raises(rm.DataError, match="repeats the rows.*weights="):
        huge.model.cross_validate()


@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_zero_leaves_a_row_out(data, option):
    data = data.assign(n=data.k - 1, x1=data.x1.mask(data.k == 1))
    formula = "y ~ center(x1) + x2 + C(k) | z"
    a, b = (
        fit(formula, d, missing="raise", **{option: "n"}) for d in (data, data.dropna())
    )
    assert_allclose(a.summary_frame().iloc[:, 2:], b.summary_frame().iloc[:, 2:])
    assert a.model.n_dropped == 0 and a.resid.index.equals(b.resid.index)
    y, x, z = data.y, sm.add_constant(data[["x1", "x2"]]), data.z
    assert rm.RobustMiss(y, x, z, **{option: data.n}).fit().nobs == a.nobs


@pytest.mark.parametrize("option", ["weights", "freq_weights"])
@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "negative"), (np.inf, "infinite"), (np.nan, "missing"), ("n/a", "numeric")],
)
def test_bad_weights(data, option, value, message):
    data["n"] = [*data.k[:3], value, *data.k[4:]]
    with pytest.raises(rm.DataError, match=f"{option}.*{message}"):
        build(FORMULA, data, **{option: "n"})


def test_other_refusals(data):
    for options, message in [
        ({"weights": "wt"}, "'wt' is not in the data.*weights="),
        ({"weights": [1, 2]}, "400 rows but weights has 2"),
        ({"weights": data.w[::-1]}, "indexes.*disagree"),
        ({"weights": 0 * data.w}, "Every row has a weight of zero"),
        ({"freq_weights": "w"}, "whole numbers"),
    ]:
        with pytest.raises(rm.DataError, match=message):
            build(FORMULA, data, **options)


def test_held_out_rows_need_their_weights(data):
    with pytest.raises(rm.DataError, match="'w' is not in the data"):
        fit(FORMULA, data, weights=data.w).mse_decomposition(data.drop(columns="w"))
    with pytest.warns(rm.SpecificationWarning, match="count equally"):
        fit(FORMULA, data, weights=data.w.values).mse_decomposition(data)


def test_the_dot_and_the_summary(data):
    res = fit("y ~ . | z", data[["y", "x1", "x2", "z", "w"]], weights="w")
    assert res.model.exog_names == ["Intercept", "x1", "x2"]
    effective = data.w.sum() ** 2 / (data.w**2).sum()
    for piece in ("Weights: w", f"Effective sample size: {effective:.0f}"):
        assert piece in words(res.summary())


def test_the_regressor_takes_weights(data):
    X, res = data[["x1", "x2", "x3", "z"]], fit(FORMULA, data, weights="w")
    regressor = RobustMissRegressor(["z"]).fit(X, data.y, sample_weight=data.w)
    assert_allclose(regressor.predict(X), res.fittedvalues)
    score = tail_mse_scorer(regressor, X, data.y, sample_weight=data.w)
    assert -score == pytest.approx(res.mse_decomposition().mse_tail["robust"])
