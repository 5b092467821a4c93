"""Reference values, other libraries and the method's identities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, fit, reference_params, simulate


def test_diabetes_reference_values(diabetes_fit):
    res, names = diabetes_fit, ["Intercept", "bp", "s5"]
    assert_allclose(res.w_o[names], [-297.635142, 1.54129469, 85.6800888], rtol=1e-8)
    assert_allclose(res.w_c[names], [-515.229239, 2.37454077, 119.4368658], rtol=1e-8)
    assert_allclose(res.gate_params, [-0.8874394976, 3.745511271], rtol=1e-9)
    table = res.mse_decomposition()[:3]
    assert_allclose(
        table.mse_inlier, [3128.145799, 4068.138657, 3146.049604], rtol=1e-9
    )
    assert_allclose(table.mse_tail, [5643.928817, 3915.456452, 5480.041535], rtol=1e-9)
    assert list(table.n_tail) == [24] * 3


def test_conservative_weights_are_anchor_regression(res):
    from ivmodels.models.anchor_regression import AnchorRegression

    y, x, z = (a - a.mean(axis=0) for a in arrays_of(res))
    anchor = AnchorRegression(gamma=1e6, fit_intercept=False).fit(x[:, 1:], y, Z=z)
    assert_allclose(res.w_c[1:], anchor.coef_, atol=1e-5)


@pytest.mark.parametrize("copies", [1, 400])
def test_longley_certified_values(copies):
    data = pd.concat([sm.datasets.longley.load_pandas().data] * copies)
    data["z"] = np.random.default_rng(0).standard_t(3, len(data))
    certified = [  # NIST Statistical Reference Datasets
        -3482258.63459582,
        15.0618722713733,
        -0.358191792925910e-01,
        -2.02022980381683,
        -1.03322686717359,
        -0.511041056535807e-01,
        1829.15146461355,
    ]
    assert_allclose(fit("TOTEMP ~ . | z", data).w_o, certified, rtol=1e-10)


def test_ill_conditioned_large_data_keep_their_digits():
    rng = np.random.default_rng(0)
    x = np.vander(rng.uniform(1, 2, 30_000), 7, increasing=True)
    res = rm.RobustMiss(x.sum(axis=1), x, rng.normal(size=len(x))).fit()
    assert_allclose(res.w_o, 1, rtol=1e-6)


@pytest.fixture(params=range(8))
def case(request):
    rng = np.random.default_rng(request.param)
    q, n = 1 + request.param % 3, (300, 5000)[request.param % 2]
    d = q + rng.integers(1, 5)
    z = rng.standard_t(4, (n, q))
    x = z @ rng.normal(size=(q, d)) + rng.normal(size=(n, d))
    y = x @ rng.normal(size=d) + z @ rng.normal(size=q) + rng.normal(size=n) + 3
    x, z = sm.add_constant(x + rng.normal(size=d)), z + 2
    return y, x, z, rm.RobustMiss(y, x, z).fit(), rng


def test_matches_the_kkt_system_and_logit(case):
    y, x, z, res, _ = case
    assert_allclose(res.params, reference_params(y, x, z), rtol=1e-7)
    assert_allclose(res.oracle_params, sm.OLS(y, np.hstack([x, z])).fit().params)


def test_orthogonality(case):
    y, x, z, res, _ = case
    assert_allclose(x.T @ (y - res.predict(x, "optimistic")) / len(y), 0, atol=1e-10)
    assert_allclose(z.T @ (y - res.predict(x, "conservative")) / len(y), 0, atol=1e-10)


def test_oracle_at_the_imputation_is_optimistic(case):
    _, x, _, res, _ = case
    imputed = res.predict((x, res.impute(x)), "oracle")
    assert_allclose(imputed, res.predict(x, "optimistic"), atol=1e-9)


def test_robust_prediction_follows_the_gate(case):
    _, x, _, res, _ = case
    kappa, delta0 = res.gate_params
    p = 1 / (1 + np.exp(kappa * (res.tail_frame().delta - delta0)))
    assert_allclose(res.predict(x, "tail_prob"), p)
    assert_allclose(res.predict(x), (1 - p) * (x @ res.w_o) + p * (x @ res.w_c))
    assert_allclose((res.adaptive_params(x) * x).sum(axis=1), res.fittedvalues)


def test_decomposition_adds_up(case):
    y, x, z, res, _ = case
    t = res.mse_decomposition((y[:200], x[:200], z[:200]))
    assert_allclose(t.mse * 200, t.n_inlier * t.mse_inlier + t.n_tail * t.mse_tail)
    assert_allclose(t.mse["robust"], np.mean(res.resid[:200] ** 2))
    assert_allclose(t.change_tail, t.mse_tail / t.mse_tail["optimistic"] - 1)


def test_excess_formula(case):
    _, x, z, res, _ = case
    x, z, d = x - x.mean(axis=0), z - z.mean(axis=0), x.shape[1]
    gamma = np.linalg.lstsq(z, x, rcond=None)[0]
    a, b = np.split(res.oracle_params.to_numpy(), [d])
    excess, mse = res.excess_mse(), res.mse_decomposition().mse
    for name, w in (("optimistic", res.w_o), ("conservative", res.w_c)):
        terms = z @ (gamma @ (a - w) + b), (x - z @ gamma) @ (a - w)
        assert_allclose(excess.loc[name], np.mean(np.square(terms), axis=1), atol=1e-9)
        assert_allclose(excess.loc[name].sum(), mse[name] - mse["oracle"])
    assert excess.loc["conservative", "z_term"] < 1e-18


@pytest.mark.parametrize("alpha", [0.2, 0.5, 1])
def test_tail_shares(case, alpha):
    y, x, z, _, _ = case

    def tail_rows(rule, alpha):
        res = rm.RobustMiss(y, x, z, tail_alpha=alpha, tail_rule=rule).fit()
        return res.mse_decomposition((y, x, z)).n_tail.iloc[0]

    assert tail_rows("chebyshev", alpha) <= alpha * len(y)
    assert tail_rows("quantile", alpha / 2) == round(alpha / 2 * len(y))


def test_invariance_to_linear_maps(case):
    y, x, z, res, rng = case
    x2, z2 = (a @ rng.normal(size=(a.shape[1],) * 2) for a in (x, z))
    mapped = rm.RobustMiss(y, x2, z2 - 7).fit()
    assert_allclose(mapped.predict(x2), res.predict(x), atol=1e-7)
    assert_allclose(mapped.gate_params, res.gate_params, rtol=1e-7)


@pytest.mark.parametrize("n", [400, 4000])
def test_units_and_offsets(n):
    data = simulate(n)
    moved = data.assign(x1=data.x1 * 1e-12, x2=data.x2 + 1e8, x3=data.x3 * 1e12)
    moved["z"] = data.z * 1e9 + 1e14
    assert_allclose(
        fit(FORMULA, moved).predict(), fit(FORMULA, data).predict(), atol=1e-6
    )


def test_a_full_set_of_dummies_is_a_constant(data):
    dummies, usual = fit("y ~ 0 + g + x1 | z", data), fit("y ~ g + x1 | z", data)
    assert_allclose(dummies.predict(), usual.predict())
    ols = sm.OLS(*arrays_of(dummies)[:2]).fit(cov_type="HC1")
    assert_allclose(dummies.w_o, ols.params)
    assert_allclose(dummies.bse[:4], ols.bse)


def test_without_a_constant_nothing_is_centred(data):
    with pytest.warns(rm.SpecificationWarning, match="mean of 'z' is far from zero"):
        res = fit("y ~ 0 + x1 + x2 | z", data, tail_alpha=0.7)
    y, x, z = arrays_of(res)
    assert_allclose(res.w_o, sm.OLS(y, x).fit().params)
    assert_allclose(z.T @ (y - x @ res.w_c), 0, atol=1e-8)


def test_results_hand_out_copies(res):
    before = res.params
    for member in (res.w_o, res.params, res.bse, res.cov_params(), res.excess_mse()):
        member.iloc[0] = 99.0
    assert res.params.equals(before) and res.bse.iloc[0] != 99
    with pytest.raises(ValueError, match="read-only"):
        res.model.exog[0, 0] = 1
