"""lag(x, k), against lags that are made by a merge."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.tseries import offsets

import robustmiss as rm
from tests.helpers import build, fit, panel, simulate

PANEL = {"entity": "firm", "time": "year"}
LAGGED = "y ~ lag(y) + lag(z, 2) + np.exp(lag(x3 / 4, k=1)) + C(lag(g)) + x1 | z"
MERGED = "y ~ y1 + z2 + np.exp(x31 / 4) + C(g1) + x1 | z"


@pytest.fixture
def data():
    data = panel().drop(columns="z2")
    return data.assign(x1=data.x1.mask(data.index % 11 == 0))


def merged(data):
    for name, k in (("y", 1), ("z", 2), ("x3", 1), ("g", 1)):
        earlier = data.set_index(["firm", data.year + k])[name].rename(f"{name}{k}")
        data = data.join(earlier, on=["firm", "year"])
    return data


@pytest.mark.parametrize("subset", [False, True])
def test_lags_equal_a_merge(data, subset):
    rows = data.year % 2 == 1 if subset else None
    res, same = (
        fit(LAGGED, data, subset=rows, **PANEL),
        fit(MERGED, merged(data), subset=rows),
    )
    assert (res.nobs, res.model.n_dropped) == (same.nobs, same.model.n_dropped)
    assert_allclose(res.params, same.params, rtol=1e-8)


def test_new_rows_bring_their_own_history(data):
    res, same = fit(LAGGED, data, **PANEL), fit(MERGED, merged(data))
    new = panel(seed=1).drop(columns="z2")
    lacking = merged(new)[["y1", "z2"]].isna().any(axis=1)
    message = f"{lacking.sum()} of {len(new)} rows lack.*row {lacking.idxmax()},"
    for which in ("robust", "oracle", "available"):
        with pytest.warns(rm.SpecificationWarning, match=message):
            found = res.predict(new, which)
        pd.testing.assert_series_equal(found, same.predict(merged(new), which))
    assert_allclose(res.mse_decomposition(new), same.mse_decomposition(merged(new)))
    with pytest.warns(rm.SpecificationWarning, match="history"):
        assert_allclose(res.predict(pl.from_pandas(new)), res.predict(new))
        assert res.predict(new.iloc[0]).isna().all()
    assert res.predict(new[:0]).empty
    for table, error in [
        (new.drop(columns="firm"), "'firm' is not in the data.*entity of each"),
        (new.assign(year=pd.to_datetime(new.year.astype(str))), "same kind"),
        (pd.concat([new, new[:1]]), "same entity"),
    ]:
        with pytest.raises(rm.DataError, match=error):
            res.predict(table)


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("1990", periods=400, freq=step, tz="Europe/Stockholm")
            for step in (
                "D",
                "h",
                "W",
                offsets.BDay(),
                offsets.MonthEnd(),
                offsets.BQuarterBegin(),
            )
        ),
        pd.period_range("1990", periods=400, freq="Q"),
        pd.period_range("1990", periods=400, freq="2M"),
        pd.timedelta_range(0, periods=400, freq="15min"),
        pd.Index(pd.date_range("1990", periods=400).date),
        pd.Index(np.arange(400.0) - 200),
    ],
)
def test_an_absent_period_gives_a_missing_value(times):
    whole = simulate().set_axis(times)
    data = whole.sample(frac=0.8, random_state=0)
    before = data.x2.reindex(times).shift(3)
    res = fit("y ~ x1 + lag(x2, 3) | z", data, time=data.index)
    same = fit("y ~ x1 + before | z", data.assign(before=before))
    assert_allclose(res.params, same.params, rtol=1e-8)
    # New rows keep the training period, though they are all two periods apart.
    with pytest.warns(rm.SpecificationWarning, match="200 of 200"):
        res.predict(whole[::2])


def test_a_lead_and_a_difference(data):
    res = fit("lag(y, -1) ~ I(x2 - lag(x2)) + y | z", data, **PANEL)
    whole = data.set_index(["year", "firm"]).unstack()
    columns = {
        "ahead": whole.y.shift(-1),
        "change": whole.x2.diff(),
        "y": whole.y,
        "z": whole.z,
    }
    table = {name: values.to_numpy().ravel() for name, values in columns.items()}
    assert_allclose(res.params, fit("ahead ~ change + y | z", table).params, rtol=1e-8)


def test_the_users_own_lag_wins(data):
    def lag(values):
        return 2 * values

    for design in ({}, PANEL):
        res = fit("y ~ lag(x2) + x3 | z", data, **design)
        assert_allclose(res.params, fit("y ~ I(2 * x2) + x3 | z", data).params)


def test_a_shift_follows_the_stated_time(data):
    formula = "y ~ x2.groupby(firm).shift(1) + x3 | z"
    whole = panel(share=1)
    same = fit("y ~ lag(x2) + x3 | z", whole, **PANEL)
    assert_allclose(fit(formula, whole, **PANEL).params, same.params)
    with pytest.warns(rm.SpecificationWarning, match=r"gaps.*lag\(x\)"):
        build(formula, data, **PANEL)


def test_the_advice_on_irregular_dates_works():
    days = np.random.default_rng(0).integers(28, size=400)
    dates = pd.date_range("1990", periods=400, freq="MS") + pd.to_timedelta(days, "D")
    data = simulate().assign(date=dates)
    assert build("y ~ x1 + x2 | z", data, time="date").n_dropped == 0
    with pytest.raises(rm.DataError, match="regular period.*to_period"):
        build("y ~ x1 + lag(x2) | z", data, time="date")
    monthly = data.assign(date=data["date"].dt.to_period("M"))
    assert build("y ~ x1 + lag(x2) | z", monthly, time="date").n_dropped == 1


@pytest.mark.parametrize(
    ("formula", "design", "message"),
    [
        ("y ~ lag(x2) + x3 | z", {}, "entity='firm' and time='year'.*groupby"),
        ("y ~ x2.shift(1) + x3 | z", PANEL, r"mix them up. Write lag\(x\)"),
        ("y ~ lag(x2, 1.5) + x3 | z", PANEL, "whole number"),
        ("y ~ lag(x2, 16) + x3 | z", PANEL, "no value in any row"),
        ("y ~ lag(y, 0) + x3 | z", PANEL, "uses the outcome"),
        ("y ~ lag(z, 0) + x3 | z", PANEL, "nothing is missing"),
    ],
)
def test_refusals(data, formula, design, message):
    with pytest.raises(rm.RobustMissError, match=message):
        build(formula, data.set_index(["firm", "year"]), **design)


def test_a_shift_by_frequency_within_firms_is_sent_to_lag(data):
    dated = data.set_index(pd.to_datetime(data.year.astype(str))).sort_index()
    with pytest.raises(rm.FormulaError, match=r"lag\(x\).*entity="):
        build("y ~ x3 + x2.groupby(firm).shift(1, freq='YS') | z", dated)


def test_rows_that_are_only_history_draw_no_warning():
    data = panel(share=1)
    formula = "y ~ lag(y) + lag(x2, 2) + x1 | z"
    res = fit(formula, data[data.year < 2015], **PANEL)
    future = data.year == 2015
    new = data.assign(y=data.y.mask(future))
    with pytest.warns(rm.SpecificationWarning, match="serve as the history") as seen:
        expected = res.predict(data)[future]
    assert "put each entity's" not in str(seen[0].message) and expected.notna().all()
    for table in (new, new[new.year != 2005], data[data.year >= 2013]):
        assert_allclose(res.predict(table)[expected.index], expected)
    one_short = (new.firm != "firm 03") | (new.year >= 2014)
    with pytest.warns(rm.SpecificationWarning, match="put each entity's earlier"):
        assert res.predict(new[one_short])[expected.index].isna().sum() == 1


@pytest.mark.parametrize(
    "z", ["lag(z, -1)", "log(5 + lag(z, -1))", "z.groupby(firm).shift(-1)"]
)
def test_a_tail_condition_in_another_period_than_z(z):
    data = panel(share=1).sort_values("year")
    formula = f"lag(y, -1) ~ y + x1 + x2 | {z}"
    with pytest.warns(rm.SpecificationWarning, match="another period") as seen:
        build(formula, data, tail="z >= 6", **PANEL)
    advised = str(seen[0].message).rpartition("tail='")[2].removesuffix("'.")
    table = fit(formula, data, tail=advised, **PANEL).mse_decomposition()
    assert table.n_tail.iloc[0] == (data.groupby("firm").z.shift(-1) >= 6).sum()


def test_a_tail_condition_must_share_a_period_with_z(data):
    assert build("y ~ x1 + x2 | I(z - lag(z))", data, tail="z >= 6", **PANEL)
    with pytest.warns(rm.SpecificationWarning, match="another period"):
        build("y ~ x1 + x2 | z", data, tail="lag(z) >= 6", **PANEL)
