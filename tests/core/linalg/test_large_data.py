"""The routes that only large data take give the numbers of the definitions."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import robustmiss as rm
from robustmiss.core.estimation import decomposition, gate_newton
from robustmiss.core.estimation.gate import GateStatus, fit_gate
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.moments import Moments
from robustmiss.core.linalg.row_blocks import project
from robustmiss.core.sample import Sample
from tests.helpers import FORMULA, fit, reference_params, simulate


def draw(n, d, offset=0.0, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.standard_t(6, (n, 2))
    x = rng.normal(size=(n, d)) + 0.5 + offset
    x[:, 1:5] += z @ [[0.8, 0.4, 0, 0.2], [0, 0.5, 0.9, 0.3]]
    x[:, 0] = 1
    noise = rng.normal(size=n) * (1 + np.abs(z[:, 0]))
    return x[:, :6].sum(axis=1) + z.sum(axis=1) + noise, x, z


@pytest.mark.parametrize("offset", [0, 30, 1e4])
def test_errors_alone_and_the_whole_covariance(offset):
    y, x, z = draw(140_000, 30, offset)
    model = rm.RobustMiss(y, x, z)
    res = model.fit()
    y = y - 5 * offset
    centred = np.column_stack([x[:, 0], x[:, 1:] - offset])
    expected = reference_params(y, centred, z)
    slopes = np.r_[1:30, 31:62]
    assert_allclose(res.params.iloc[slopes], expected[slopes], rtol=1e-8, atol=1e-10)
    ols = sm.OLS(y, centred).fit(cov_type="HC1")
    assert_allclose(res.bse[1:30], ols.bse[1:], rtol=1e-9)
    assert res.record.inference.whole == (offset == 1e4)
    # With no lags this is the same sandwich, from each row's own influence values.
    by_rows = model.fit("HAC", {"maxlags": 0, "use_correction": True})
    scale = np.outer(by_rows.bse, by_rows.bse)
    assert_allclose(res.cov_params() / scale, by_rows.cov_params() / scale, atol=1e-9)
    assert_allclose(res.bse, by_rows.bse, rtol=1e-9)
    assert_allclose(res.oracle_bse, by_rows.oracle_bse, rtol=1e-9)
    test = "w_o.x2 = w_c.x2"
    assert res.t_test(test).sd == pytest.approx(by_rows.t_test(test).sd)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_errors_do_not_depend_on_a_common_unit(unit):
    y, x, z = draw(500, 6)
    expected = rm.RobustMiss(y, x, z).fit().bse
    assert_allclose(rm.RobustMiss(y * unit, x * unit, z).fit().bse, expected)


@pytest.mark.parametrize("offset", [3, 1e9])
def test_projection_keeps_its_digits(offset):
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(60_000, p)) + offset for p in (8, 2)]
    centre, coef = offset + rng.normal(size=(3, 10)), rng.normal(size=(3, 2, 10))
    expected = np.einsum("bnp,bmp->mbn", np.hstack(parts) - centre[:, None], coef)
    assert_allclose(project(parts, centre, coef), expected, atol=1e-12)


@pytest.mark.parametrize(("n", "d"), [(40_000, 13), (5000, 45)])
@pytest.mark.parametrize("kind", ["resample", "fold"])
def test_moments_by_every_route(n, d, kind):
    rng = np.random.default_rng(0)
    sample = Sample(*draw(n, d), weights=rng.uniform(0.5, 1.5, n))
    basis = Basis.from_sample(sample, sample.weights)
    counts = rng.poisson(1, (4, n)) if kind == "resample" else rng.random((4, n)) < 0.9
    weights = counts * sample.weights
    whitened = basis.whiten(sample, slice(None))
    expected = [(whitened.T * w) @ whitened / w.sum() for w in weights]
    assert_allclose(Moments(sample, basis)(weights), expected, atol=1e-11)


@pytest.mark.parametrize("rare", [False, True, "first"])
def test_folds_of_a_factor_with_many_levels(rare):
    data = simulate(3000).assign(level=lambda d: d.index % 70)
    if rare:
        data.loc[[5, 2900], "level"] = [70, -1 if rare == "first" else 71]
    res = fit("y ~ x1 + x2 + C(level) | z", data)
    x, errors = res.model.exog, []
    for train, test in KFold(4).split(x):
        mean, sd = x[train, 1:].mean(axis=0), x[train, 1:].std(axis=0)
        scaled = (x[:, 1:] - mean) / np.where(sd > 0, sd, np.inf)
        y = data.y.to_numpy() - data.y[train].mean()
        slopes = np.linalg.lstsq(scaled[train], y[train], rcond=None)[0]
        errors.extend(y[test] - scaled[test] @ slopes)
    lost = pytest.warns(rm.InferenceWarning, match="2 of 3000 rows.*errors too large")
    with lost if rare else nullcontext():
        check = res.cross_validate(KFold(4))
    found = check.mse_decomposition().loc["optimistic", "mse"]
    assert found == pytest.approx(np.mean(np.square(errors)), rel=1e-10)


@pytest.mark.parametrize("n", [400, 60_000])
def test_a_gate_from_a_guess_is_the_maximum_likelihood_one(n):
    rng = np.random.default_rng(0)
    delta = np.abs(rng.normal(size=(5, n)))
    tail = rng.logistic(size=(5, n)) < 1.5 * delta - 3
    weights = rng.poisson(1, (5, n)).astype(float)
    coef, done, p = gate_newton.from_guess(delta, tail, weights, np.array([-3.1, 1.6]))
    assert done.all()  # none needs the slower way
    for i in range(5):
        design, family = sm.add_constant(delta[i]), sm.families.Binomial()
        glm = sm.GLM(1.0 * tail[i], design, family, freq_weights=weights[i])
        expected = glm.fit(tol=1e-13)
        assert_allclose(coef[i], expected.params, rtol=1e-9)
        assert_allclose(p[i], expected.predict(design), atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_steep_guess_does_not_hide_a_separation(seed):
    """Labels overlap at one value of delta alone, and p is 0 or 1 at all others."""
    rng = np.random.default_rng(seed)
    middle = rng.uniform(1, 2)
    delta = middle + rng.integers(-1, 2, (8, 60))
    tail = (delta > middle) | ((delta == middle) & (np.arange(60) % 2 == 0))
    weights = rng.exponential(size=delta.shape)
    for slope in (5, 20, 60):
        gate, _ = fit_gate(delta, tail, weights, np.array([-middle, 1]) * slope)
        assert (gate.status == GateStatus.SEPARATED).all()


@pytest.mark.parametrize("weights", [None, "k"])
@pytest.mark.parametrize("noise", [1, 1e-7])
def test_a_replicates_mses_are_those_of_its_rows(data, weights, noise):
    data["y"] = data.x1 + data.z + noise * data.y
    names = ["mse_inlier", "mse_tail"]

    def by_rows(replicate):
        model = replicate.model
        rows = pd.DataFrame(model.exog, columns=model.exog_names)
        rows = rows.assign(y=model.endog, z=model.exog_missing)
        rows["k"] = data.k[replicate.resid.index].to_numpy()
        return replicate.mse_decomposition(rows)[names].to_numpy()

    boot = fit(FORMULA, data, weights=weights).bootstrap(20, rng=0, statistic=by_rows)
    values = boot.replicates
    assert_allclose(values.filter(like=".mse_"), values.filter(like="statistic"), 1e-6)


def test_the_mses_from_moments_need_no_fallback(res, monkeypatch):
    # Sums that come out wrong are mostly sent to the plain route, which hides them.
    estimator = res.record.solution.estimator("This")
    counts = np.random.default_rng(0).poisson(1.0, (3, 400)).astype(float)
    refits = estimator.fit(counts)
    expected = decomposition.decompose(refits.predictor, estimator.sample, counts)
    monkeypatch.delattr(decomposition, "decompose")
    found = decomposition.decompose_refits(estimator, refits, counts)
    assert_allclose(found.sums, expected.sums, rtol=1e-9)
    assert_allclose([found.counts, found.mass], [expected.counts, expected.mass])


@pytest.mark.parametrize("method", [None, "ridge"])
def test_a_replicate_that_lost_a_level_is_a_fit_to_its_rows(method):
    data = simulate(3000).assign(level=lambda d: d.index % 70)
    data.loc[:3, "level"] = [-1, 70, 71, 72]
    model = rm.RobustMiss.from_formula("y ~ x1 + x2 + C(level) | z", data)

    def fitted(model):
        return model.fit_regularized(method, 0.1) if method else model.fit()

    def afresh(replicate):
        rows = replicate.model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rm.RankWarning)
            again = fitted(rm.RobustMiss(rows.endog, rows.exog, rows.exog_missing))
        return again.params.to_numpy()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rm.InferenceWarning)
        boot = fitted(model).bootstrap(4, rng=0, statistic=afresh)
    theirs = boot.replicates.filter(like="statistic").to_numpy()
    ours = boot.replicates.to_numpy()[:, : theirs.shape[1]]
    assert boot.events.lost_rank.any() and np.isfinite(ours[:, -4:]).all()
    assert_allclose(np.where(np.isnan(ours), theirs, ours), theirs, atol=1e-8)
