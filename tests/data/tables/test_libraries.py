"""Data as analysts have them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import robustmiss as rm
from tests.helpers import FORMULA, fit

RICH = "y ~ center(x1) + bs(x2, df=4) + I(x3 > 0) + C(k) + flag + g | z"
USED = ["y", "x1", "x2", "x3", "k", "flag", "g", "z"]


def handles_missing(data):
    incomplete = data.astype(object)
    for row, name in enumerate(USED):
        incomplete.loc[row, name] = None
    return incomplete


FORMS = {
    "objects": lambda d: d,
    "pd.NA": lambda d: d.where(d.notna(), pd.NA),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "decimals": lambda d: d.assign(x1=[v and Decimal(v) for v in d.x1]),
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars categorical": lambda d: pl.DataFrame(d.to_dict("list")).cast(
        {"g": pl.Categorical}
    ),
    "arrow": lambda d: pa.table(d.to_dict("list")),
    "unused categories": lambda d: d.assign(
        g=pd.Categorical(d.g, ["_", "a", "b", "c"])
    ),
    "level in a dropped row": lambda d: d.assign(g=["rare", *d.g[1:]]),
    "unused and missing": lambda d: d.assign(z2=None),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(data, form):
    clean, given = fit(RICH, data[8:]), FORMS[form](handles_missing(data))
    res = fit(RICH, given)
    assert_series_equal(res.params, clean.params)
    assert res.model.n_dropped == 8
    assert_frame_equal(res.mse_decomposition(given), clean.mse_decomposition())
    if form != "level in a dropped row":
        predicted = res.predict(given)
        assert list(np.flatnonzero(predicted.isna())) == [1, 2, 3, 4, 5, 6]
        assert_allclose(predicted[8:], clean.fittedvalues)


def test_the_callers_data_are_left_alone(data):
    def vandal(column):
        column *= 2
        return column

    before = data.copy(deep=True)
    res = fit("y ~ vandal(x1) + x1:x2 | z", data)
    res.predict(data)
    assert_frame_equal(data, before)
    assert_allclose(res.model.exog[:, 2], data.x1 * data.x2)


def test_cluster_labels_follow_the_mask(data):
    def errors(table, groups):
        model = rm.RobustMiss.from_formula(RICH, table)
        return model.fit("cluster", {"groups": groups}).bse

    for groups in ("firm", data.firm, list(data.firm), data.firm[8:]):
        assert_allclose(errors(handles_missing(data), groups), errors(data[8:], "firm"))
    with pytest.raises(rm.DataError, match="indexes.*disagree"):
        errors(data, data.firm[::-1])
    with pytest.raises(rm.DataError, match="1 missing labels"):
        errors(data, [None, *data.firm[1:]])


@pytest.mark.parametrize(
    "index",
    [
        np.arange(400) // 7,
        np.arange(400)[::-1],
        pd.date_range("2020", periods=400),
        pd.MultiIndex.from_product([range(100), list("abab")]),
    ],
)
def test_any_index(data, res, index):
    new = data.assign(x1=data.x1.mask(data.index == 3)).set_axis(index)
    predicted = res.predict(new)
    assert predicted.index.equals(new.index)
    assert_allclose(predicted, res.fittedvalues.mask(data.index == 3))
    assert fit(FORMULA, new).resid.index.equals(new.index.delete(3))


def test_new_data_in_other_shapes(data):
    res = fit(RICH, data.astype({"g": "category"}))
    some = data[data.g != "a"]
    reordered = some.assign(
        g=pd.Categorical(some.g, ["new", "c", "b"]), flag=some.flag * 1
    )
    assert_allclose(res.predict(reordered.iloc[:, ::-1]), res.fittedvalues[some.index])
    for row in (data.iloc[5], data.iloc[5].to_dict()):
        assert_allclose(res.predict(row), [res.fittedvalues[5]])
    assert res.predict(data[:0]).empty
    assert res.predict({**data.iloc[5], "g": None}).isna().all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,5"], "'v' looks numeric.*'1,5'.*to_numeric"),
        (["1 200", "900"], "'1 200'"),
        ([1.5, "n/a", 2.5, 7], "'n/a'"),
        (["1", "2"], "looks numeric"),
        ([1.0, np.inf], "'v' holds an infinite value: inf in row 1"),
        (pd.date_range("2020", periods=4), "'v' holds dates.*2020-01-01.*C\\(\\)"),
        (["2020-01-01", "2020-02-01"], "dates as text"),
        ([f"id{i}" for i in range(400)], "'v' has 400 levels.*'id0'.*identifier"),
        ([[1], [2]], r"'v' holds \[1\], which is neither"),
        ([1j, 2j], "neither a real number"),
        ([None], "No rows are left.*'v' has 400"),
    ],
)
def test_columns_that_are_not_what_they_seem(data, values, message):
    data["v"] = list(values) * (400 // len(values))
    with pytest.raises(rm.DataError, match=message):
        fit("y ~ x1 + v | z", data)


def test_c_accepts_them(data):
    data["v"], data["day"] = ["1,5", "2,5"] * 200, pd.to_datetime(data.k, unit="D")
    assert fit("y ~ x1 + C(v) + C(day) | z", data).df_model == 6


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + np.log(k - 1) | z", r"np.log\(k - 1\) is infinite.*'k' is 1"),
        ("y ~ x1 + center(np.log(k - 1)) | z", r"^np.log\(k - 1\) is infinite"),
        ("y ~ x1 + bs(np.log(k - 1), df=4) | z", "infinite"),
        ("y ~ x1 + np.sqrt(x2) | z", "undefined.*'x2' is -"),
        ("y ~ x1 + np.log(text) | z", "'text' looks numeric"),
        ("g ~ x1 + x2 | z", "outcome 'g' must be numeric, but holds '[abc]'"),
        ("y ~ x1 + frim | z", "'frim' is not in the data. Did you mean 'firm'"),
        ("y ~ x1 + id | z", "'id' is not in the data"),
    ],
)
def test_errors_name_the_column(data, formula, message):
    with pytest.raises(rm.DataError, match=message):
        fit(formula, data.assign(text="1,5"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, "'g' has the unseen level 'd'"),
        ({"k": 9}, "unseen level 9"),
        ({"x1": "n/a"}, "'x1' must be numeric.*'n/a'"),
        ({"x1": -np.inf}, "'x1' holds an infinite"),
        ({"flag": "yes"}, "'flag' holds 'yes'"),
    ],
)
def test_bad_new_data(data, change, message):
    with pytest.raises(rm.DataError, match=message):
        fit(RICH, data).predict(data.assign(**change))


def test_bad_tables(data):
    with pytest.raises(rm.DataError, match="Duplicate column name 'x1'"):
        fit(FORMULA, pd.concat([data, data.x1], axis=1))
    with pytest.raises(rm.DataError, match="indexes.*disagree"):
        fit(FORMULA, {**data, "x1": data.x1[::-1]})
    with pytest.raises(rm.DataError, match="named columns"):
        fit(FORMULA, data.to_numpy())
    with pytest.raises(rm.DataError, match="'y' has 1 missing.*missing='drop'"):
        fit(FORMULA, handles_missing(data), missing="raise")
