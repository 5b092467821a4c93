"""Predictions from whatever z a row has, on y's own scale, and of a 0/1 outcome."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, fit, words

X = "x1 + x2 + x3 + flag + firm + k"


@pytest.fixture
def new(data):
    return data[:5].assign(
        z=[5, np.nan, 6, np.nan, np.nan],
        g=["a", "b", None, None, "c"],
        z2=[1, 2, *[None] * 3],
    )


@pytest.mark.parametrize("kind", ["fit", "weighted", "lasso", "loaded"])
def test_each_row_gets_least_squares_on_what_it_has(data, new, kind, tmp_path):
    weights = data.k if kind == "weighted" else None
    res = fit(
        f"y ~ {X} | np.log(z + 9) + z2 + g", data, weights=weights, tail_alpha=0.6
    )
    if kind == "lasso":
        res = res.model.fit_regularized("lasso", 0.3)
    if kind == "loaded":
        res.save(tmp_path / "a.rm", remove_data=True)
        res = rm.load(tmp_path / "a.rm")
    found = res.predict(new, "available")
    parts = {0: "np.log(z + 9) + z2 + g", 1: "z2 + g", 2: "np.log(z + 9)", 4: "g"}
    for row, part in parts.items():
        wls = smf.wls(
            f"y ~ {X} + {part}", data, weights=1 if weights is None else weights
        )
        expected = wls.fit().predict(new[row : row + 1].infer_objects())
        assert found[row] == pytest.approx(expected.item())
    assert found[3] == pytest.approx(res.predict(new)[3])
    assert_allclose(
        res.predict(new.drop(columns=["z", "z2", "g"]), "available"), res.predict(new)
    )


def test_arrays_and_misspelt_columns(data, new):
    res = fit(FORMULA + " + z2", data)
    by_arrays = rm.RobustMiss(*arrays_of(res)).fit()
    x, z = res.model.exog[:5], new[["z", "z2"]].to_numpy(float)
    assert_allclose(
        by_arrays.predict((x, z), "available"), res.predict(new, "available")
    )
    assert_allclose(by_arrays.predict(x, "available"), res.predict(new))
    with pytest.warns(rm.SpecificationWarning, match="Did you mean 'Z'"):
        res.predict(new.rename(columns={"z": "Z"}), "available")


@pytest.mark.parametrize("outcome", ["np.log(cost)", "log(Q('cost'))"])
@pytest.mark.parametrize("weights", [None, "k"])
def test_duans_smearing(data, new, outcome, weights, tmp_path):
    data["cost"] = np.exp(data.y / 4)
    res = fit(f"{outcome} ~ x1 + x2 + x3 | z + z2", data, weights=weights)
    res.save(tmp_path / "a.rm", remove_data=True)
    for which in ("robust", "optimistic", "conservative", "oracle"):
        ratios = data.cost / np.exp(res.predict(data, which))
        factor = np.average(ratios, weights=data.k if weights else None)
        for results in (res, rm.load(tmp_path / "a.rm")):
            found = results.predict(data, which, original_scale=True)
            assert_allclose(found, factor * np.exp(res.predict(data, which)))
    part = data.drop(columns="z")
    ratios = data.cost / res.predict(part, "available", original_scale=True)
    assert np.average(ratios, weights=data.k if weights else None) == pytest.approx(1)


@pytest.mark.parametrize(
    "outcome",
    ["cost", "np.log10(cost)", "np.log(cost + 1)", "np.sqrt(cost)", "I(-log(cost))"],
)
def test_other_outcomes_have_no_original_scale(data, outcome):
    res = fit(f"{outcome} ~ x1 + x2 | z", data.assign(cost=np.exp(data.y / 4)))
    with pytest.raises(rm.ArgumentError, match="original_scale.*natural logarithm"):
        res.predict(original_scale=True)


def test_a_binary_outcome_is_named(data, res, tmp_path):
    binary = fit(FORMULA, data.assign(y=data.y > 3))
    binary.save(tmp_path / "a.rm", remove_data=True)
    outside = (~binary.fittedvalues.between(0, 1)).sum()
    for piece in (
        "linear probability model",
        "Brier score",
        f" {outside} of 400 fitted",
    ):
        assert piece in words(rm.load(tmp_path / "a.rm").summary())
    assert outside > 0 and "Brier" not in words(res.summary())
