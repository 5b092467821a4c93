"""New rows in another form than the training rows, or beyond what those determine."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.sklearn import RobustMissRegressor
from tests.helpers import FORMULA, build, fit

TIMES = pd.date_range("2020", periods=400, freq="7h", tz="America/New_York")


def reloaded(results, tmp_path):
    results.save(tmp_path / "a.rm", remove_data=True)
    return rm.load(tmp_path / "a.rm")


@pytest.mark.parametrize("term", ["t.dt.hour", "I(t.astype('int64') / 1e15)"])
def test_zone_and_unit_follow_training(data, term, tmp_path):
    data["t"] = TIMES.as_unit("ms")
    res = fit(f"y ~ x1 + {term} | z", data)
    new = data.assign(t=TIMES.tz_convert("Asia/Tokyo").as_unit("ns"))
    mixed = [t.to_pydatetime() for t in map(pd.Timestamp, TIMES.astype(str))]
    for form in (new, pl.from_pandas(new), pa.table(new), {**data, "t": mixed}):
        assert_allclose(reloaded(res, tmp_path).predict(form), res.fittedvalues)
    with pytest.raises(rm.DataError, match="'t' holds dates without a time zone"):
        res.predict(data.assign(t=TIMES.tz_localize(None)))


def test_widths_follow_training(data):
    data["dose"] = data.k / 10
    terms = "I(k & 1) + C(firm.astype(str).str.len()) + I(dose == 0.3) + bs(x1, df=4)"
    narrow = data.astype({"k": float, "firm": "float32", "dose": "float32"})
    for formula in (f"y ~ {terms} | z", "y ~ x1 + C(dose) | z"):
        res = fit(formula, data)
        new = narrow.astype({"x1": "float32"})
        assert_allclose(res.predict(new), res.fittedvalues, atol=1e-4)
    res = fit("y ~ x1 + I(dose == 0.3) | z", narrow)
    assert_allclose(res.model.exog[:, 1], data.k == 3)
    assert_allclose(res.predict(data), res.fittedvalues)


def test_byte_order_and_masks(data):
    incomplete = data.assign(x2=data.x2.mask(data.k == 1))
    expected = fit(FORMULA, incomplete)
    names = ["y", "x1", "x2", "x3", "z"]
    swapped = {name: incomplete[name].to_numpy().astype(">f8") for name in names}
    masked = {**swapped, "x2": np.ma.masked_array(data.x2.values, data.k == 1)}
    records = np.ma.masked_array(data[names].to_records(index=False).view(np.ndarray))
    records["x2"] = masked["x2"]
    listed = {**swapped, "x2": list(masked["x2"])}
    for form in (swapped, pd.DataFrame(swapped), masked, records, listed):
        res = fit(FORMULA, form, subset=np.arange(400) >= 0)
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(form), expected.predict(incomplete))


def test_the_regressor_sees_masks_and_lost_names(data):
    X = data[["x1", "x2", "z"]]
    regressor = RobustMissRegressor([2]).fit(X.to_numpy(), data.y)
    with pytest.raises(ValueError, match="NaN"):
        regressor.predict(np.ma.masked_greater(X.to_numpy(), 3))
    with pytest.warns(UserWarning, match="fitted without feature names"):
        regressor.predict(X)
    with pytest.warns(UserWarning, match="fitted with feature names"):
        regressor.fit(X, data.y).predict(X.to_numpy())


@pytest.mark.parametrize("name", [None, "patient"])
def test_arrows_stored_index_is_an_index(data, name):
    frame = data.loc[data.k > 1, ["y", "x1", "x2", "z"]].rename_axis(name)
    table = pa.Table.from_pandas(frame)
    res = fit("y ~ . | z", table)
    assert res.model.exog_names == ["Intercept", "x1", "x2"]
    assert res.predict(table).index.equals(frame.index)
    exog = pa.Table.from_pandas(frame[["x1", "x2"]].assign(c=1))
    assert rm.RobustMiss(frame.y, exog, frame.z).exog_names == ["x1", "x2", "c"]


def test_invented_names_are_not_matched_in_silence(data):
    exog = sm.add_constant(data[["x2", "x1"]])
    res = rm.RobustMiss(data.y, exog.to_numpy(), data.z).fit()
    for new in (exog, data.assign(const=1)):
        with pytest.warns(rm.SpecificationWarning, match="made up.*to_numpy"):
            res.predict(new)
    assert_allclose(res.predict(exog.set_axis(["a", "b", "c"], axis=1)), res.predict())


@pytest.mark.parametrize("terms", ["a + b + c", "center(a) + I(100 * b) + c"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_collinearity_in_single_precision(data, terms, dtype):
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], 400).astype("float32")
    data[["a", "b", "c"]] = shares.astype(dtype)
    with pytest.warns(rm.RankWarning, match="Collinear"):
        res = fit(f"y ~ x1 + {terms} | z", data)
    assert_allclose(
        res.predict(data), fit("y ~ x1 + a + b | z", data).predict(), 0, 1e-4
    )
    exog = sm.add_constant(data[["x1", "a", "b", "c"]]).to_numpy(dtype)
    with pytest.warns(rm.RankWarning, match="Collinear"):
        rm.RobustMiss(data.y, exog, data.z).fit()


def test_single_precision_alone_is_no_collinearity(data):
    data = data.assign(x1=data.x1 + 1e5, near=data.x2 + 1e-4 * data.x3)
    names = ["x1", "x2", "near"]
    assert (
        fit("y ~ x1 + x2 + near | z", data.astype(dict.fromkeys(names, "f4"))).df_model
        == 3
    )


@pytest.mark.parametrize("name", ["y", "x1", "z"])
@pytest.mark.parametrize("unit", [1e170, 1e-170])
def test_values_whose_squares_are_lost(data, name, unit):
    data[name] *= unit
    with pytest.raises(rm.DataError, match=f"'{name}' has values of size"):
        build(FORMULA, data)
    with pytest.raises(rm.DataError, match=f"'{name}' has values of size"):
        rm.RobustMiss(data.y, data[["x1", "x2"]], data.z)


@pytest.mark.parametrize("cell", ["a", "c"])
@pytest.mark.parametrize(
    "terms", ["0 + x1 + g:flag", "x1 + g * flag", "x1 + C(g, Sum) * flag"]
)
def test_an_empty_cell_is_named(data, terms, cell, tmp_path):
    data = data.set_axis([f"row {i}" for i in data.index])
    empty = (data.g == cell) & data.flag
    with pytest.warns(rm.RankWarning):
        model = build(f"y ~ {terms} | z", data[~empty])
        res, tuned = model.fit(), model.fit_tuned(rng=0)
    uses = [res.predict, res.get_prediction, res.mse_decomposition, tuned.predict]
    uses += [reloaded(res, tmp_path).predict, model.fit_regularized("ridge", 1).predict]
    named = f"row '{data.index[empty][0]}'.*{empty.sum()} in all"
    for use in uses:
        use(data[~empty])
        with pytest.warns(rm.RankWarning, match=named):
            use(data)


@pytest.mark.parametrize("rare", ["rare", "_the reference"])
def test_replicates_that_lost_a_level_do_not_predict_it(data, rare):
    data.loc[0, "g"] = rare
    res = fit("y ~ x1 + x2 + g | z", data)
    name = "g[T.rare]" if rare == "rare" else "Intercept"

    def statistic(r):
        return [r.w_o[name], r.params[f"w_c.{name}"], *r.predict(data[:2]), r.w_o["x1"]]

    with pytest.warns(rm.InferenceWarning, match="undefined in"):
        boot = res.bootstrap(60, rng=0, exog=data[:2], statistic=statistic)
    lost = boot.replicates.isna()
    for column in ("predict.0", "statistic.0", "statistic.1", "statistic.2"):
        assert lost[column].equals(boot.events.lost_rank)
    assert not lost[["predict.1", "statistic.3", "statistic.4"]].any().any()
