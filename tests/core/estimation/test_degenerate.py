"""Degenerate fits have defined results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

import robustmiss as rm
from robustmiss.core.estimation.gate import GateStatus, fit_gate
from tests.helpers import FORMULA, fit


def test_no_tail_row(data):
    with pytest.warns(rm.TailWarning, match='tail_alpha.*tail_rule="quantile"') as seen:
        res = fit(FORMULA, data, tail_alpha=0.001)
    assert seen[0].filename.endswith("helpers.py")
    assert (res.predict(data, "tail_prob") == 0).all()
    assert_allclose(res.predict(), res.predict(which="optimistic"))
    assert res.gate_params.isna().all() and res.bse[:-2].notna().all()
    assert "No tail row" in str(res.summary())
    assert np.isfinite(res.t_test("w_o.x1 = 0").pvalue)
    assert res.get_prediction(data).summary_frame().notna().all().all()


def test_all_rows_in_the_tail(data):
    with pytest.warns(rm.TailWarning, match="All training rows"):
        res = fit(FORMULA, data, tail_alpha=1, tail_rule="quantile")
    assert_allclose(res.predict(), res.predict(which="conservative"))


def test_test_set_without_tail_rows(data, res):
    with pytest.warns(rm.TailWarning, match="no tail row"):
        table = res.mse_decomposition(data[(data.z - 5).abs() < 1])
    assert table.mse_tail.isna().all() and (table.n_tail == 0).all()
    assert_allclose(table.mse, table.mse_inlier)


def test_separation_gets_firths_estimate(data):
    res = fit(FORMULA, data.assign(x1=data.z + 1e-4 * data.x1))
    rows = res.tail_frame()
    design, tail = sm.add_constant(rows.delta.to_numpy()), rows["tail"].to_numpy(float)

    def loss(coef):
        eta = design @ coef
        information = (design.T * expit(eta) * expit(-eta)) @ design
        return (np.logaddexp(0, eta) - tail * eta).sum() - np.linalg.slogdet(
            information
        )[1] / 2

    a, b = minimize(loss, [-2, 1], method="Nelder-Mead", tol=1e-11).x
    assert_allclose(res.gate_params, [-b, -a / b], rtol=1e-5)
    assert "Firth" in str(res.summary()) and np.isfinite(res.bse).all()


@pytest.mark.parametrize("seed", range(10))
def test_nearly_separated_gate_is_the_maximum_likelihood_fit(seed):
    delta = np.sort(np.abs(np.random.default_rng(seed).standard_t(2, 200)))
    tail = np.arange(200) >= 196
    tail[[195, 196]] = True, False
    for start in (None, np.array([30.0, -40.0])):
        gate = fit_gate(delta[None], tail[None], np.ones((1, 200)), start)[0]
        assert gate.status[0] == GateStatus.FITTED
        score = (tail - gate.probability(delta[None])[0]) @ sm.add_constant(delta)
        assert_allclose(score, 0, atol=1e-6)


def test_constant_delta_gives_the_tail_share():
    data = pd.DataFrame({"a": np.tile([0, 1], 100)})
    data["z"] = data.a + np.random.default_rng(0).standard_t(3, 200)
    with pytest.warns(rm.RankWarning, match="d = q"):
        res = fit("y ~ a | z", data.assign(y=data.z**2))
    assert_allclose(res.predict(which="tail_prob"), res.tail_frame()["tail"].mean())
    assert "delta is the same" in str(res.summary())


def test_collinear_columns(data, res):
    with pytest.warns(rm.RankWarning, match="Collinear columns: 'x1', 'x2', 'sum'"):
        wide = fit(
            "y ~ x1 + x2 + x3 + sum | z", data.assign(sum=data.x1 + data.x2 + 1e6)
        )
    assert_allclose(wide.predict(), res.predict(), atol=1e-7)
    assert wide.df_model == 3


def test_q_is_the_rank_of_z(data, res):
    with pytest.warns(rm.RankWarning, match="Collinear"):
        assert_allclose(fit(FORMULA + " + I(2 * z)", data).params, res.params)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x, z, y = sm.add_constant(rng.normal(size=(40, 60))), *rng.standard_t(3, (2, 40))
    units = rng.lognormal(0, 3, 61)
    with pytest.warns(rm.RankWarning, match="fit_regularized"):
        a, b = (rm.RobustMiss(y[:30], m[:30], z[:30]).fit() for m in (x, x * units))
    assert_allclose(a.predict(), y[:30], atol=1e-9)
    assert_allclose(a.predict(x), b.predict(x * units), atol=1e-8)
    assert "exactly" in str(a.summary())


def test_z_that_x_determines(data):
    with pytest.warns(rm.SpecificationWarning, match="exact linear function"):
        res = fit(FORMULA, data.assign(z=data.x1 - data.x2))
    assert_allclose(res.w_c, res.w_o)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 | z + z2", {}, "d >= q"),
        ("y ~ x1 + x2 | one", {}, "'one' is constant"),
        ("y ~ x1 + x2 | z + one", {}, "'one' is constant"),
        ("y ~ x1 + x2 | C(one)", {}, "constant"),
        (FORMULA, {"tail_alpha": 0}, r"tail_alpha must be a number in \(0, 1\]"),
        (FORMULA, {"tail_alpha": 1.5}, "tail_alpha"),
        (FORMULA, {"tail_alpha": np.nan}, "tail_alpha"),
        (FORMULA, {"tail_rule": "quantil"}, "Did you mean 'quantile'"),
        (FORMULA, {"missing": "none"}, "missing must be"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(rm.RobustMissError, match=message):
        fit(formula, data.assign(one=0.1), **options)
