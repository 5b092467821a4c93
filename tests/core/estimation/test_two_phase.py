"""A z that was measured in some rows only. core/inference has the exact values."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor, tail_mse_scorer
from tests.helpers import FORMULA, arrays_of, build, fit, simulate, words


def by_outcome(data, seed=0):
    chance = expit(0.3 + 0.7 * np.clip((data.y - data.y.mean()) / data.y.std(), -3, 3))
    measured = np.random.default_rng(seed + 100).random(len(data)) < chance
    return data.assign(z=data.z.where(measured), chance=chance)


@pytest.fixture
def incomplete(data):
    return by_outcome(data)


def test_without_a_missing_value_it_is_the_plain_fit(data, res):
    for options in ({}, {"z_prob": 0.5}):
        adjusted = fit(FORMULA, data, missing_z="adjust", **options)
        assert adjusted.summary_frame().equals(res.summary_frame())


def test_w_o_uses_every_row(data, incomplete):
    res = fit(FORMULA, incomplete, missing_z="adjust", missing="raise")
    ols = sm.OLS(*arrays_of(res)[:2]).fit(cov_type="HC1")
    assert (res.nobs, res.model.n_dropped) == (400, 0)
    assert_allclose([res.w_o, res.bse[:4]], [ols.params, ols.bse])
    arrays = rm.RobustMiss(*arrays_of(res), missing_z="adjust").fit()
    assert_allclose(arrays.cov_params(), res.cov_params())
    for values in (res.tail_frame().distance, res.predict(which="oracle")):
        assert values.isna().equals(incomplete.z.isna())


def test_a_part_of_z_counts_as_none(incomplete):
    both = incomplete.assign(z2=incomplete.z2.where(incomplete.z.notna()))
    formula = "y ~ x1 + x2 + x3 + g | center(z) + z2 + z:x1"
    assert_allclose(
        *(fit(formula, d, missing_z="adjust").params for d in (incomplete, both))
    )


@pytest.mark.filterwarnings("ignore:Tiny probabilities")
@pytest.mark.parametrize("wrong", ["chance", "regression"])
def test_it_survives_either_working_model_being_wrong(wrong):
    data = simulate(150_000)
    high = (data.y - data.y.mean()) / data.y.std()
    if wrong == "regression":
        data["z"] = np.exp(np.clip(data.z - 5, -2, 2))
        chance = expit(0.5 + 0.5 * high)
    else:
        rng = np.random.default_rng(1)
        data["z"] = 0.3 * data.x1 + 0.3 * data.y + rng.normal(size=len(data))
        chance = np.where(np.abs(high) > 1, 0.9, 0.2)
    truth = fit(FORMULA, data).w_c
    incomplete = data.assign(
        z=data.z.where(np.random.default_rng(2).random(len(data)) < chance)
    )
    adjusted = fit(FORMULA, incomplete, missing_z="adjust")
    error = adjusted.bse[4:8].to_numpy()
    assert (np.abs(adjusted.w_c - truth) < 3 * error).all()
    assert (np.abs(fit(FORMULA, incomplete.dropna()).w_c - truth) > 5 * error).any()


def test_mses_weight_the_measured_rows(incomplete):
    res = fit(FORMULA, incomplete, missing_z="adjust", z_prob="chance")
    tail = res.tail_frame()["tail"].fillna(False).to_numpy(bool)
    table = res.mse_decomposition()
    expected = np.average(res.resid[tail] ** 2, weights=1 / incomplete.chance[tail])
    assert table.mse_tail["robust"] == pytest.approx(expected)
    assert table.n_tail["robust"] == tail.sum()
    assert_allclose(res.mse_decomposition(incomplete), table)
    fitted = fit(FORMULA, incomplete, missing_z="adjust")
    assert_allclose(
        fitted.mse_decomposition(incomplete), fitted.mse_decomposition(), 1e-6
    )


def test_held_out_rows_get_their_own_chances(incomplete):
    res, test = (
        fit(FORMULA, incomplete, missing_z="adjust"),
        by_outcome(simulate(seed=1), 1),
    )
    known = sm.add_constant(test[["x1", "x2", "x3", "y"]])
    chance = sm.Logit(test.z.notna(), known).fit(disp=0).predict()
    tail = res.tail_frame(test)["tail"].fillna(False).to_numpy(bool)
    expected = np.average(
        (test.y - res.predict(test))[tail] ** 2, weights=1 / chance[tail]
    )
    assert res.mse_decomposition(test).mse_tail["robust"] == pytest.approx(expected)


@pytest.mark.parametrize("known", [None, "chance"])
@pytest.mark.parametrize("scheme", ["pairs", "cluster", "moving"])
def test_a_replicate_refits_both_working_models(incomplete, scheme, known):
    def refit(replicate):
        again = replicate.model.fit()
        return [*again.params, again.mse_decomposition().mse_tail["robust"]]

    res = fit(FORMULA, incomplete, missing_z="adjust", z_prob=known)
    groups = "firm" if scheme == "cluster" else None
    values = res.bootstrap(
        5, rng=0, scheme=scheme, groups=groups, statistic=refit
    ).replicates
    own = values[[*res.params.index, "robust.mse_tail"]]
    assert_allclose(own, values.filter(like="statistic"), rtol=1e-5)


def test_a_replicate_that_lost_a_level_is_adjusted_too(incomplete):
    incomplete.loc[incomplete.z.first_valid_index(), "g"] = "rare"
    res = fit("y ~ x1 + x2 + g | z", incomplete, missing_z="adjust")

    def refit(replicate):
        y, x, z = arrays_of(replicate)
        return (
            rm.RobustMiss(y, x[:, x.any(axis=0)], z, missing_z="adjust")
            .fit()
            .w_c.iloc[-1]
        )

    with pytest.warns(rm.InferenceWarning, match="undefined in"):
        boot = res.bootstrap(8, rng=0, statistic=refit)
    assert boot.events.lost_rank.any()
    assert_allclose(boot.replicates["w_c.x2"], boot.replicates["statistic"], rtol=1e-5)


def test_folds_refit_and_weight(incomplete):
    options = {"missing_z": "adjust", "z_prob": "chance"}
    ours = build(FORMULA, incomplete, **options).cross_validate(
        [(range(250), range(250, 400))]
    )
    expected = fit(FORMULA, incomplete[:250], **options).mse_decomposition(
        incomplete[250:]
    )
    assert_allclose(ours.mse_decomposition(), expected, atol=1e-9)


def test_a_kind_of_row_that_is_always_measured(data):
    data["y"] = (data.y > data.y.quantile(0.7)) * 1.0
    data["z"] = data.z.where((data.y == 1) | (data.k < 3))
    res = fit(FORMULA, data, missing_z="adjust")
    assert_allclose(res.bootstrap(300, rng=0).bse[:8], res.bse[:8], rtol=0.25)


def test_summaries_state_the_assumption(incomplete):
    res = fit(FORMULA, incomplete, missing_z="adjust", z_prob="chance")
    inverse = 1 / incomplete.chance[incomplete.z.notna()]
    effective = f"Effective sample size: {inverse.sum() ** 2 / (inverse**2).sum():.0f}"
    for results in (res, res.bootstrap(20, rng=0), res.model.cross_validate(rng=0)):
        for piece in ("missing at random", f"z measured: {len(inverse)} (", effective):
            assert piece in words(results.summary())


def test_tiny_probabilities_warn(incomplete):
    incomplete.loc[7, "chance"] = 0.002
    with pytest.warns(rm.InferenceWarning, match="Tiny probabilities.*0.002"):
        res = fit(FORMULA, incomplete, missing_z="adjust", z_prob="chance")
    assert "Tiny probabilities" in words(res.summary())


def test_by_default_the_rows_lost_to_z_are_counted(data, incomplete):
    at_random = data.assign(z=data.z.mask(data.k == 1), x1=data.x1.mask(data.firm < 4))
    lost = ((data.k == 1) & (data.firm >= 4)).sum()
    assert f"{lost} rows were dropped because only z was missing" in words(
        fit(FORMULA, at_random).summary()
    )
    with pytest.warns(
        rm.SpecificationWarning, match='differ.*in y.*missing_z="adjust"'
    ):
        fit(FORMULA, incomplete)
    with pytest.warns(rm.SpecificationWarning, match="differ.*in y"):
        rm.RobustMiss(
            incomplete.y,
            incomplete[["x1", "x2"]].assign(c=1),
            incomplete.z,
            missing="drop",
        ).fit()


def test_refusals(incomplete):
    with pytest.raises(rm.ArgumentError, match="missing_z='adjust' too"):
        build(FORMULA, incomplete, z_prob="chance")
    with pytest.raises(rm.ArgumentError, match="fit_regularized.*adjust"):
        build(FORMULA, incomplete, missing_z="adjust").fit_regularized("ridge")
    for table, options, message in [
        (incomplete, {"z_prob": 1.5}, "z_prob is 1.5"),
        (incomplete, {"z_prob": 0 * incomplete.chance}, "z_prob is 0"),
        (incomplete.assign(z=np.nan), {}, "not measured in any row"),
        (incomplete.assign(z=incomplete.z[:8]), {}, "too few"),
    ]:
        with pytest.raises(rm.DataError, match=message):
            build(FORMULA, table, missing_z="adjust", **options)


def test_the_regressor_adjusts(incomplete):
    X, res = (
        incomplete[["x1", "x2", "x3", "z"]],
        fit(FORMULA, incomplete, missing_z="adjust"),
    )
    regressor = RobustMissRegressor(["z"], missing_z="adjust").fit(X, incomplete.y)
    assert_allclose(regressor.predict(X), res.fittedvalues)
    expected = res.mse_decomposition().mse_tail["robust"]
    assert -tail_mse_scorer(regressor, X, incomplete.y) == pytest.approx(expected)
