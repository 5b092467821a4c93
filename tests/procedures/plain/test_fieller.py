"""Fieller's intervals for w_c, against the construction written out by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import robustmiss as rm
from robustmiss.core.inference.fieller import clustered_f
from tests.helpers import FORMULA, build, outcomes, simulate, words


def table(r2, n=200, seed=0):
    """Rows in which x explains about a share ``r2`` of z."""
    data = simulate(n, seed)
    noise = np.random.default_rng(seed + 1).normal(size=n)
    z = r2**0.5 * (data.x1 - 2) / data.x1.std() + (1 - r2) ** 0.5 * noise
    return data.assign(z=z, y=data.y + z, firm=data.firm % 25)


def ratio(rows):
    """Return N and mu in w_c = N / mu, and w_c is w_o + gamma E(z e) / mu."""
    x = np.column_stack([np.ones(len(rows)), rows[["x1", "x2", "x3"]]])
    w, y = rows.w.to_numpy() / rows.w.sum(), rows.y.to_numpy()
    z = rows.z.to_numpy() - w @ rows.z
    w_o, gamma = np.linalg.solve(x.T * w @ x, x.T * w @ np.column_stack([y, z])).T
    mu = w @ (x @ gamma) ** 2
    return np.append(w_o * mu + gamma * (w @ (z * (y - x @ w_o))), mu)


@pytest.mark.parametrize(
    "design", [{}, {"groups": "firm"}, {"groups": "firm", "weights": "w"}], ids=str
)
def test_the_bounds_are_the_roots_of_fiellers_quadratic(design):
    data = table(0.2)
    data["w"] = data.k**0.5 if "weights" in design else 1.0
    units = data.firm if design else data.index
    g, own = units.nunique(), ratio(data)
    gaps = np.array([ratio(data[units != u]) for u in units.unique()]) - own
    corrected, cov = own - (g - 1) * gaps.mean(axis=0), gaps.T @ gaps * (g - 1) / g
    t2, mu = stats.t.isf(0.05, g - 1) ** 2, corrected[-1]
    res = build(FORMULA, data, **design).fit()
    found = res.conf_int(0.1, method="fieller")
    for j, n in enumerate(corrected[:-1]):
        a, b, c = mu**2, n * mu, n**2
        a, b, c = a - t2 * cov[-1, -1], b - t2 * cov[j, -1], c - t2 * cov[j, j]
        assert_allclose(found.iloc[4 + j], np.sort(np.roots([a, -2 * b, c])), rtol=1e-6)
    others = ~found.index.str.startswith("w_c")
    assert_allclose(
        found[others],
        res.record.inference.errors[others, None]
        * (stats.t.isf(0.05, g - 1) if res.use_t else stats.norm.isf(0.05))
        * [-1, 1]
        + res.params.to_numpy()[others, None],
    )


@pytest.mark.filterwarnings("ignore:x says little", "ignore:.*weak first stage")
@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + z2"])
def test_without_a_first_stage_there_is_no_bound(formula):
    res = build(formula, table(0)).fit()
    bounds = res.conf_int(method="fieller").filter(like="w_c", axis=0)
    assert (bounds == [-np.inf, np.inf]).all(axis=None)
    assert "Fieller's intervals, for a weak" in words(res.summary())
    assert "-inf inf" in words(res.summary())
    assert 'method="fieller"' in words(res.bootstrap(20, rng=0).summary())


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + z2"])
def test_a_strong_first_stage_gives_the_usual_intervals(formula):
    res = build(formula, simulate(900)).fit()
    usual = res.conf_int()
    gaps = (res.conf_int(method="fieller") - usual).abs().max(axis=1)
    assert 0 < (gaps / (usual[1] - usual[0])).max() < 0.15
    assert "Fieller" not in words(res.summary())


def test_a_first_stage_above_ten_can_still_be_too_weak():
    res = build("y ~ C(firm) + g + x1 + x2 | z", simulate()).fit()
    assert res.record.solution.problem.facts.first_stage_f > 10
    assert "Fieller's intervals, for a weak" in words(res.summary())
    with pytest.warns(rm.InferenceWarning, match='method="fieller"'):
        res.conf_int()


@pytest.mark.parametrize("remove_data", [False, True])
def test_it_is_saved(tmp_path, remove_data):
    res = build(FORMULA, table(0.3), groups="firm").fit()
    res.save(tmp_path / "fit", remove_data=remove_data)
    pd.testing.assert_frame_equal(
        rm.load(tmp_path / "fit").conf_int(method="fieller"),
        res.conf_int(method="fieller"),
    )


@pytest.mark.filterwarnings("ignore:Two-way clustering")
def test_refusals(data):
    model = build(FORMULA, data)
    with pytest.raises(rm.ArgumentError, match="cannot cluster two ways"):
        model.fit("cluster", {"groups": ["firm", "k"]}).conf_int(method="fieller")
    with pytest.raises(rm.ArgumentError, match="'fieller'"):
        model.fit().conf_int(method="filler")
    glm = build(FORMULA, outcomes("poisson"), family="poisson").fit()
    with pytest.raises(rm.ArgumentError, match="w_c"):
        glm.conf_int(method="fieller")


def test_the_effective_f_is_that_of_clustered_first_stage_errors():
    data = table(0.2)
    stage = smf.ols("z ~ x1 + x2 + x3", data).fit(
        "pinv", "cluster", {"groups": data.firm, "use_correction": False}
    )
    slopes, spread = stage.params[1:], data[["x1", "x2", "x3"]].cov(ddof=0)
    noise = np.trace(stage.cov_params().iloc[1:, 1:] @ spread)
    estimator = build(FORMULA, data).fit().record.solution.estimator("")
    found = clustered_f(estimator, data.firm.to_numpy())
    assert found == pytest.approx(slopes @ spread @ slopes / noise)


def test_clusters_can_make_a_first_stage_weak():
    data = table(0.2, 30).assign(firm=range(30))
    data = data.loc[data.index.repeat(20)]
    assert not build(FORMULA, data).fit().record.weak
    assert build(FORMULA, data, groups="firm").fit().record.weak
