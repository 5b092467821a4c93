"""Separated outcomes: what the data determine is exact, and the rest has no error."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import robustmiss as rm
from robustmiss.core.estimation.glm_newton import Glm
from robustmiss.core.loss import LOSSES
from tests.helpers import build, outcomes, words

FORMULA = "y ~ x1 + x2 + g | z"
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def fit(family, data, formula=FORMULA, match="Separation", **options):
    with pytest.warns(rm.ConvergenceWarning, match=match) as caught:
        res = build(formula, data, family=family, **options).fit()
    return res, str(caught[0].message)


def without_events(family, level):
    data = outcomes(family, 300)
    return data.assign(y=data.y.where(data.g != level, 0))


@pytest.mark.parametrize("family", FAMILIES)
def test_determined_coefficients_are_those_of_the_other_rows(family):
    data = without_events(family, "c")
    res, _ = fit(family, data, match="level 'c' of g")
    rest = smf.glm("y ~ x1 + x2 + g", data[data.g != "c"], family=FAMILIES[family])
    rest = rest.fit(cov_type="HC0", tol=1e-13)
    assert_allclose(res.w_o[rest.params.index], rest.params, rtol=1e-8)
    assert_allclose(
        res.summary_frame().std_err["w_o." + rest.bse.index], rest.bse, 1e-7
    )
    risk = res.predict(data, "optimistic")
    assert risk[data.g == "c"].mean() < data.y.mean() / 50


def test_three_rows_without_events_move_no_rate_ratio():
    data = outcomes("poisson").assign(t=lambda d: np.where(d.g == "a", 1000.0, 1.0))
    data["y"] = np.random.default_rng(0).poisson(data.t * np.exp(0.2 * data.z - 2))
    more = data.copy()
    more.loc[:2, ["g", "t", "y"]] = "tiny", 1.0, 0
    res, _ = fit("poisson", more, exposure="t")
    rest = build(FORMULA, data[3:], family="poisson", exposure="t").fit()
    assert_allclose(res.w_o[rest.w_o.index], rest.w_o, rtol=1e-8)
    assert res.predict(more[:3], "optimistic").max() < 0.01


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "0 + g"])
def test_an_empty_reference_level_is_named(term, tmp_path):
    data = without_events("binomial", "a")
    res, said = fit("binomial", data, f"y ~ {term} + x1 + x2 | z", "level 'a' of")
    assert "T.b" not in said and "[b]" not in said
    finite = set(res.bse.filter(like="w_o").dropna().index)
    own = {"w_o.g[b]", "w_o.g[c]"} if term == "0 + g" else set()
    assert finite == {"w_o.x1", "w_o.x2"} | own
    res.save(tmp_path / "fit", remove_data=True)
    assert "level 'a' of" in words(rm.load(tmp_path / "fit").summary())


@pytest.mark.parametrize("seed", range(30))
def test_the_separated_rows_are_those_of_a_linear_programme(seed):
    """A row is separated if some direction raises its margin, and lowers none."""
    rng, n = np.random.default_rng(seed), 40
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.random((n, 3)) < 0.12])
    x[:, 1] = x[:, 1].round(seed % 3)
    x = x[:, x.any(axis=0)]
    y = 1.0 * (rng.logistic(size=n) * [0.05, 0.3, 1][seed % 3] < x[:, 1])
    signed = x * (2 * y - 1)[:, None]
    found = linprog(
        np.append(np.zeros(x.shape[1]), -np.ones(n)),
        np.hstack([-signed, np.eye(n)]),
        np.zeros(n),
        bounds=[(None, None)] * x.shape[1] + [(0, 1)] * n,
    )
    columns = np.linalg.qr(x)[0].T * np.sqrt(n)
    ours = Glm(LOSSES["binomial"], y, columns, np.zeros(n)).fit(np.ones((1, n)))
    assert not ours.unconverged[0]
    assert list(ours.undetermined(columns.T)[0]) == list(found.x[-n:] > 0.5)


@pytest.mark.parametrize("cov_type", ["HC0", "jackknife"])
def test_a_separated_rows_risk_has_no_interval(cov_type):
    data = without_events("binomial", "c")
    with pytest.warns(rm.ConvergenceWarning):
        res = build(FORMULA, data, family="binomial").fit(cov_type)
    for which in ("robust", "optimistic", "oracle"):
        with pytest.warns(rm.InferenceWarning, match="separated.*stand-in"):
            frame = res.get_prediction(data[:30], which=which).summary_frame()
        assert frame.mean_ci_upper.isna().equals(data.g[:30] == "c")


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
def test_an_outcome_that_a_cutoff_in_x_decides_gets_no_tail_weight():
    data = outcomes("binomial", 300)
    # One row is so near the cutoff that the finite stand-in puts it on the wrong side.
    cutoff = np.sort(data.x1)[100] - 1e-9
    data["y"] = data.x1 > cutoff
    res, _ = fit("binomial", data, "y ~ x1 + x2 | z")
    assert ((res.predict(data) > 0.5) != data.y).any()
    assert res.tail_weight == 0
    assert res.bse.filter(like="w_o").isna().all()
    tuned = res.model.fit_tuned(0.1, 3, 0, repeats=1)
    assert np.mean((tuned.predict(data) > 0.5) == data.y) > 0.98
