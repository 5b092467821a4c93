"""Terms that use other rows, or handle missing values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import build, fit, simulate


def lag(values, steps=1):
    return values.shift(steps)


def filled(values):
    return values.fillna(0)


def high(values):
    return np.where(values > 0, 1.0, 0.0)


@pytest.fixture
def incomplete():
    data = simulate().set_axis(pd.date_range("2020", periods=400))
    rows = np.arange(400)
    return data.assign(
        x2=data.x2.mask(rows % 7 == 3),
        y=data.y.mask(rows % 31 == 5),
        z=data.z.mask(rows % 37 == 6),
    )


@pytest.mark.parametrize(
    "terms",
    [
        "y.shift(1) + y.shift(7) + z.shift(1) + x1",
        "x1.diff() + x2",
        "x1 + x2.rolling(3).mean() + y.shift(1).rolling(2).max()",
        "x1 + x3.rolling('3D').sum()",
        "x1 + x2.fillna(0) + x2.isna()",
        "x1 + x2.fillna(x3)",
        "x1 + x2.ffill()",
        "x1 + np.where(x2.isna(), 0, x2)",
        "x1 + k.replace(5, np.nan)",
        "x1 + x3.where(x3 > -2)",
        "x1 + np.log(k.shift(2)) + C(g.shift(1))",
        "x1 + x3.groupby(g).shift(1)",
        "x1 + x3.groupby(g).transform(lambda v: v.diff())",
        "x1 + lag(y) + lag(x2, 2) + filled(x2)",
    ],
)
def test_they_fit_as_in_statsmodels(incomplete, terms):
    res = fit(f"y ~ {terms} | z", incomplete)
    same = terms.replace("transform(lambda v: v.diff())", "diff()")
    ols = smf.ols(f"I(y + 0 * z) ~ {same}", incomplete).fit()
    assert_allclose(res.w_o, ols.params)
    assert res.resid.index.equals(ols.resid.index)
    assert res.model.n_dropped == 400 - ols.nobs
    predicted = res.predict(incomplete, "optimistic")
    assert_allclose(predicted[ols.resid.index], ols.fittedvalues)


def test_at_prediction_they_come_from_the_new_table(data):
    res = fit("y ~ y.shift(1) + x1 | z", data)
    new = pd.DataFrame({"y": [3.0, np.nan], "x1": [0.0, 2.0]})
    assert_allclose(res.predict(new, "optimistic"), [np.nan, res.w_o @ [1, 3, 2]])
    with pytest.warns(rm.SpecificationWarning, match="earlier rows"):
        assert res.predict(new[1:]).isna().all()
    with pytest.raises(rm.DataError, match=r"y.shift\(1\) is computed from the rows"):
        res.predict(new[["x1"]])


@pytest.mark.parametrize(
    "term", ["I(x2.shift(1) > 0)", "I((x2 > 0).shift(1))", "high(x2.shift(1))"]
)
def test_a_condition_on_a_missing_value_is_a_missing_value(incomplete, term):
    incomplete = incomplete.assign(
        before=(incomplete.x2 > 0).astype(float).mask(incomplete.x2.isna()).shift()
    )
    expected = build("y ~ 0 + before + x1 | z", incomplete)
    ours = build(f"y ~ {term} + x1 | z", incomplete)
    assert_allclose(ours.exog[:, 1], expected.exog[:, 0])


def test_other_code_still_drops_its_missing_values(incomplete):
    for term in ("high(x2)", "I(x2 > 0)", "I(x3.fillna(0) * (x2 > 0))"):
        assert build(f"y ~ x1 + {term} | z", incomplete).exog.shape[0] == len(
            incomplete.dropna()
        )


def test_booleans_with_missing_values_count_and_negate(data):
    model = build("y ~ I(2 * ~flag.shift(1) + flag.shift(1)) + x1 | z", data)
    assert_allclose(model.exog[:, 1], 2 - data.flag[:-1])
    gaps = data.assign(flag=data.flag.astype("boolean").mask(data.k == 1))
    model = build("y ~ I(1 * ~flag.fillna(False)) + x1 | z", gaps)
    assert_allclose(model.exog[:, 1], ~data.flag | (data.k == 1))


def test_integers_with_missing_values_keep_their_bits(data):
    model = build("y ~ I(k.shift(1) & 1) + x1 | z", data)
    assert_allclose(model.exog[:, 1], data.k[:-1] % 2)


def test_transforms_learn_from_the_kept_rows(incomplete):
    incomplete.loc[incomplete.y.isna().shift(-1, fill_value=False), "x3"] = 1e3
    ours = build("y ~ center(x3.shift(1)) + bs(x3.shift(1), df=4) | z", incomplete)
    by_hand = incomplete.assign(v=incomplete.x3.shift(1))
    assert_allclose(ours.exog, build("y ~ center(v) + bs(v, df=4) | z", by_hand).exog)


def test_rows_that_groupby_reorders_are_put_back(data):
    model = build("y ~ x1 + x2.groupby(g).rolling(2).mean() | z", data)
    expected = (data.x2 + data.x2.groupby(data.g).shift()) / 2
    assert_allclose(model.exog[:, 2], expected.dropna())


@pytest.mark.parametrize(
    "formula", ["y.shift(-1) ~ y + x1 | z", "y.diff() ~ y.shift(1) + x1 | z"]
)
def test_the_outcome_may_look_along_the_rows(data, formula):
    assert fit(formula, data).nobs == 399


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + y.diff() | z", "uses the outcome"),
        ("y ~ x1 + y.rolling(3).median() | z", "uses the outcome"),
        ("y ~ x1 + I(y.diff() > 0) | z", "uses the outcome"),
        ("y ~ x1 + y.fillna(0) | z", "uses the outcome"),
        ("y.diff() ~ x1 + y | z", "uses the outcome"),
        ("y ~ x1 + z.rolling(2).mean() | z", "nothing is missing"),
        ("y ~ x1 + z.shift(1) | z.shift(1)", "nothing is missing"),
        ("y ~ x1 + np.log(x2.shift(1)) | z", "undefined"),
        ("y ~ x1 + np.log(x2).shift(1) | z", "undefined"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(rm.RobustMissError, match=message):
        build(formula, data)


@pytest.mark.parametrize("term", ["x2.fillna(x2.mean())", "x3.cumsum()"])
def test_what_rests_on_the_whole_table_still_warns(incomplete, term):
    with pytest.warns(rm.SpecificationWarning, match="depends on the other rows"):
        build(f"y ~ x1 + {term} | z", incomplete)


def test_subset_missing_and_saving(data, tmp_path):
    formula = "y ~ x1 + y.shift(1) | z"
    with pytest.warns(rm.SpecificationWarning, match="after subset=.*time="):
        res = fit(formula, data, subset=data.k > 1)
    assert_allclose(res.params, fit(formula, data[data.k > 1]).params)
    res.save(tmp_path / "a.rm", remove_data=True)
    assert rm.load(tmp_path / "a.rm").predict(data).equals(res.predict(data))
    with pytest.raises(rm.DataError, match=r"term y.shift\(1\) has 1 missing"):
        build(formula, data, missing="raise")
