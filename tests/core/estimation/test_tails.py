"""A tail that the user names, and the region in z's own units."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss import graphics
from tests.helpers import FORMULA, arrays_of, build, fit, words

WIDE = "y ~ x1 + x2 + x3 + g + flag"


@pytest.fixture
def data(data):
    stage = np.digitize(data.z, data.z.quantile([0.05, 0.4, 0.8])) + 1
    grade = np.array(["low", "mid", "high", "top"])[stage - 1]
    return data.assign(copper=np.exp(data.z / 2), stage=stage, grade=grade)


def labels(res, data=None):
    return res.tail_frame(data)["tail"].to_numpy(bool)


@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_one_side_by_either_rule(data, side, sign):
    s = sign * (data.z - data.z.mean()) / data.z.std(ddof=0)
    res = fit(FORMULA, data, tail=side, tail_alpha=0.2)
    assert (labels(res) == (s >= 2)).all()
    quantile = fit(FORMULA, data, tail=side, tail_alpha=0.2, tail_rule="quantile")
    assert (labels(quantile) == (s.rank() > 320)).all()
    delta = sign * (res.impute().z - data.z.mean()) / data.z.std(ddof=0)
    a, b = sm.Logit(s >= 2, sm.add_constant(delta)).fit(disp=0).params
    assert_allclose(res.gate_params, [-b, -a / b], rtol=1e-6)
    assert_allclose(res.params[:8], fit(FORMULA, data).params[:8])
    assert "delta: signed" in words(res.summary())


@pytest.mark.parametrize(
    ("z", "condition", "signed"),
    [
        ("np.log(copper)", "copper >= 20", True),
        ("z", "z >= 4.5", True),
        ("z", "5.5 < z < 6.5", True),
        ("z", "z < 3 or z > 6", False),
        ("z", "z < 3.5 | z > 6.5", False),
        ("z", "not (3.5 <= `z` <= 6.5)", False),
        ("C(stage)", "stage == 4", True),
        ("grade", "grade in ['high', 'top']", True),
        ("z + z2", "z > 5.5 & z2 > 0", True),
        ("z + z2", "abs(z2) > 1.5", False),
    ],
)
def test_conditions(data, z, condition, signed):
    res = fit(f"{WIDE} | {z}", data[:300], tail=condition)
    assert (labels(res, data) == data.eval(condition)).all()
    assert res.tail_region == condition
    assert (res.tail_frame().delta.min() < 0) == signed
    assert ("delta: signed" in words(res.summary())) == signed


def test_no_resample_learns_a_condition_again(data):
    def check(replicate):
        wrong = labels(replicate, data) != (data.z >= 6)
        return [wrong.sum(), *(replicate.model.fit().params - replicate.params)]

    res = fit(FORMULA + " + z2", data, tail="z >= 6")
    boot = res.bootstrap(5, rng=0, statistic=check, data=data)
    assert_allclose(boot.replicates.filter(like="statistic"), 0, atol=1e-6)
    held = res.model.cross_validate(rng=0).mse_decomposition()
    assert held.n_tail["robust"] == (data.z >= 6).sum()
    assert (labels(res.model.fit_regularized("lasso")) == (data.z >= 6)).all()


@pytest.mark.parametrize(
    "tail", [lambda z: z > 6, lambda z: z[:, 0] > 6, lambda z: z["z"] > 6, "z > 6"]
)
def test_array_models(data, tail, tmp_path):
    expected = fit(FORMULA, data, tail="z > 6")
    y, x, _ = arrays_of(expected)
    res = rm.RobustMiss(y, x, data.z, tail=tail).fit()
    res.save(tmp_path / "a.rm", remove_data=True)
    loaded = rm.load(tmp_path / "a.rm", {"tail": tail})
    for results in (res, loaded, pickle.loads(pickle.dumps(res))):
        table = results.mse_decomposition((y, x, data.z))
        assert_allclose(table, expected.mse_decomposition())
    bare = rm.load(tmp_path / "a.rm")
    assert_allclose(bare.predict(x), expected.fittedvalues)
    if callable(tail):
        with pytest.raises(rm.StorageError, match="eval_env={'tail'"):
            bare.mse_decomposition((y, x, data.z))


def test_the_default_region_in_words(diabetes_fit):
    res = diabetes_fit
    assert res.tail_region == "bmi <= 18.3 or bmi >= 34.4"
    for results in (res, res.bootstrap(5), res.model.cross_validate(rng=0)):
        assert f"Tail region: {res.tail_region}" in words(results.summary())


@pytest.mark.parametrize(
    ("z", "options"),
    [
        ("np.log(copper)", {}),
        ("np.log(copper)", {"tail": "upper"}),
        ("I(1 / copper)", {"tail": "upper"}),
        ("z + I(z**2)", {}),
        ("center(z)", {"tail": "lower", "tail_rule": "quantile"}),
        ("C(stage)", {}),
        ("grade", {"tail_alpha": 0.9}),
    ],
)
def test_the_words_are_a_condition_on_the_raw_column(data, z, options, tmp_path):
    res = fit(f"{WIDE} | {z}", data, **options)
    assert (data.eval(res.tail_region) != labels(res)).sum() <= 1  # from rounding
    assert labels(res).sum() > 5 and "(" not in res.tail_region
    res.save(tmp_path / "a.rm", remove_data=True)
    assert rm.load(tmp_path / "a.rm").tail_region == res.tail_region


def test_a_boundary_that_no_row_reaches_is_still_stated(data):
    data["copper"] = np.exp(np.abs(data.z - 5))
    logs = np.log(data.copper)
    low, high = np.exp(logs.mean() + np.array([-1, 1]) * logs.std(ddof=0) / 0.3**0.5)
    region = fit("y ~ x1 + x2 | np.log(copper)", data).tail_region
    assert low < data.copper.min()
    assert region == f"copper <= {low:.3g} or copper >= {high:.3g}"


@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
@pytest.mark.parametrize("dtype", [int, bool, str])
def test_a_binary_z_gets_advice_that_works(data, rule, dtype):
    flags = data.z > data.z.quantile(0.75)
    data["smoker"] = (
        flags.map({True: "yes", False: "no"}) if dtype is str else flags.astype(dtype)
    )
    with pytest.warns(rm.TailWarning, match='tail="smoker == ') as seen:
        fit("y ~ x1 + x2 | smoker", data, tail_rule=rule)
    advice = str(seen[0].message)
    assert "quantile" not in advice
    res = fit("y ~ x1 + x2 | smoker", data, tail=advice.split('"')[1])
    assert (labels(res) == flags).all() and res.gate_params.kappa < 0


def test_plots_show_units_and_levels(data):
    res = fit(f"{WIDE} | np.log(copper)", data, tail="copper >= 20")
    (ax,) = graphics.plot_mse_curve(res).axes
    assert ax.get_xlabel() == "copper"
    assert_allclose(ax.get_xlim(), [data.copper.min(), data.copper.max()])
    shaded = ax.patches[0].get_window_extent().transformed(ax.transData.inverted())
    assert shaded.x0 == pytest.approx(20, abs=0.01)
    (ax,) = graphics.plot_mse_curve(fit(f"{WIDE} | C(stage)", data, weights="k")).axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list("1234")
    (ax,) = graphics.plot_gate(res).axes
    assert ax.lines[-1].get_xdata().min() < res.tail_frame().delta.min() < 0


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        ("z + z2", {"tail": "upper"}, "one column"),
        ("z", {"tail": "uper"}, "Did you mean 'upper'"),
        ("z", {"tail": "x1 > 2"}, "uses 'x1', but z is made of 'z'"),
        ("z", {"tail": "z = 2"}, "=="),
        ("z", {"tail": "z + 2"}, "not True or False"),
        ("z", {"tail": "z > z.quantile(0.9)"}, "fixed number"),
        ("z", {"tail": "z > 6", "tail_rule": "quantile"}, "Leave out tail_alpha"),
        ("z", {"tail": 0.1}, "tail must be"),
        ("z", {"tail": lambda z: z > 6}, "as text"),
    ],
)
def test_refusals(data, z, options, message):
    with pytest.raises(rm.ArgumentError, match=message):
        build(f"{WIDE} | {z}", data, **options)


def test_a_condition_that_no_row_meets(data):
    with pytest.warns(rm.TailWarning, match="Widen the condition"):
        res = fit(FORMULA, data, tail="z > 99")
    assert_allclose(res.predict(), res.predict(which="optimistic"))
    assert res.bse[:-2].notna().all()
