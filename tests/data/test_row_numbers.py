"""Exposures, offsets and weights that are missing, zero or in another order."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, build, fit, outcomes


@pytest.fixture(scope="module")
def counts():
    return outcomes("poisson", 300)


@pytest.fixture(scope="module")
def rates(counts):
    return fit(FORMULA, counts, family="poisson", exposure="t")


@pytest.mark.parametrize("option", ["exposure", "offset"])
def test_a_row_without_its_exposure_is_dropped(counts, option):
    data = counts.assign(t=counts.t.mask(counts.index % 50 == 3))
    kept = data.dropna()
    expected = smf.glm(
        "y ~ center(x1) + x2", kept, family=sm.families.Poisson(), **{option: kept.t}
    ).fit()
    formula, options = "y ~ center(x1) + x2 | z", {"family": "poisson", option: "t"}
    res = fit(formula, data, **options)
    assert res.model.n_dropped == 6
    assert_allclose(res.w_o, expected.params, rtol=1e-6)
    assert_allclose(res.mse_decomposition(data), res.mse_decomposition(kept))
    with pytest.raises(rm.DataError, match=f"{option}.* is missing"):
        build(formula, data, missing="raise", **options)

    arrays = data.y, sm.add_constant(data[["x1", "x2"]]), data.z
    model = rm.RobustMiss(*arrays, missing="drop", **options | {option: data.t})
    assert model.n_dropped == 6
    assert_allclose(model.fit().w_o[1:], expected.params[1:], rtol=1e-6)


def test_a_row_without_its_exposure_is_still_history(counts):
    data = counts.assign(t=counts.t.mask(counts.index == 9), day=counts.index)[::-1]
    model = build(
        "y ~ x1 + lag(x2) | z", data, family="poisson", exposure="t", time="day"
    )
    assert_allclose(model.exog[::-1, -1], counts.x2.shift().drop([0, 9]))


@pytest.mark.parametrize("which", ["robust", "optimistic", "oracle", "available"])
def test_no_exposure_predicts_zero(counts, rates, which):
    new = counts[:5].assign(t=[1, 0, 2, np.nan, 0], x1=[1, 2, 3, 4, np.nan])
    expected = rates.predict(new, which, exposure=1) * new.t
    assert_allclose(rates.predict(new, which), expected)
    lazily = rates.predict(dd.from_pandas(new, 2), which, lazy=True)
    assert_allclose(lazily.compute(scheduler="sync"), expected)
    assert (rates.predict(counts[:3], which, exposure=0) == 0).all()
    with pytest.raises(rm.DataError, match="negative"):
        rates.predict(new, which, exposure=-1)


def test_held_out_exposures_are_not_paired_by_position(counts, rates):
    new = counts[100:]
    expected = rates.mse_decomposition(new)
    assert_allclose(rates.mse_decomposition(new, exposure=new.t), expected)
    unlabelled = pl.from_pandas(new)
    assert_allclose(rates.mse_decomposition(unlabelled, exposure=new.t), expected)
    with pytest.raises(rm.DataError, match="indexes .* exposure disagree"):
        rates.mse_decomposition(new, exposure=new.t.sort_values())

    data = outcomes("binomial", 200)
    arrays = data.y, sm.add_constant(data[["x1", "x2"]]), data.z
    risks = rm.RobustMiss(*arrays, family="binomial", offset=data.t).fit()
    with pytest.raises(rm.DataError, match="indexes .* offset disagree"):
        risks.calibration(arrays, offset=data.t.sort_values())


@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_rows_of_zero_weight_are_counted(data, option, tmp_path):
    data = data.assign(w=data.k - 1, x1=data.x1.mask(data.index < 20))
    zero = data.w == 0

    def counted(res):
        facts = res.record.solution.problem.facts
        return facts.n_zero_weight, facts.n_dropped

    expected = zero.sum(), (~zero[:20]).sum()
    fit(FORMULA, data, **{option: "w"}).save(tmp_path / "a.rm", remove_data=True)
    assert counted(rm.load(tmp_path / "a.rm")) == expected
    parts = dd.from_pandas(data, 2)
    assert counted(fit(FORMULA, parts, in_memory=False, **{option: "w"})) == expected
    arrays = data.y, sm.add_constant(data[["x1", "x2"]]), data.z
    model = rm.RobustMiss(*arrays, missing="drop", **{option: data.w})
    assert counted(model.fit()) == expected
    domain = fit(FORMULA, data, subset=data.flag, **{option: "w"})
    assert counted(domain)[0] == (zero & data.flag).sum()
