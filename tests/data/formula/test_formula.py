"""The formula language."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, fit


def squash(values, by=1):
    return np.tanh(values / by)


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * g + x2",
        "0 + g:x1 + C(k) + flag",
        "C(g, Treatment('b')) * C(k, Sum) + x1",
        "C(k, Poly) + C(g, levels=['c', 'a', 'b']):x2",
        "center(x1) + standardize(x2, ddof=1) + I(x3 > 0) + I(x1 ** 2)",
        "bs(x1, df=5) + cr(x2, df=3, constraints='center'):flag",
        "te(cr(x1, df=3), cc(x2, df=3), constraints='center')",
        "squash(x1, by=2) + np.log(k) + Q('x2') + I(flag | (k > 3))",
        "(x1 + x2 + x3) ** 2 - x1:x3",
    ],
)
def test_designs_equal_patsys(data, terms):
    expected, res = patsy.dmatrix(terms, data), fit(f"y ~ {terms} | z", data)
    assert res.model.exog_names == expected.design_info.column_names
    assert_allclose(res.model.exog, expected, atol=1e-12)
    assert_allclose(res.predict(data[7:9]), res.fittedvalues[7:9])


@pytest.mark.parametrize(
    "terms", ["z + z:x1", "g", "0 + g", "bs(z, df=3)", "squash(z - 5)"]
)
def test_the_z_side_takes_terms_but_no_intercept(data, terms):
    model = rm.RobustMiss.from_formula(f"y ~ x1 + x2 + x3 + k | {terms}", data)
    assert_allclose(model.exog_missing, patsy.dmatrix(terms + " + 1", data)[:, 1:])


def test_awkward_names_and_the_dot(data, res):
    names = {"x1": "a|b ~ (c", "x2": "größe µ", "x3": "class", "z": "it's z."}
    odd = data[["y", *names]].rename(columns=names)
    assert_allclose(fit('y ~ . | Q("it\'s z.")', odd).params, res.params)
    spelt = "y ~ Q('a|b ~ (c') + Q('größe µ')\n + Q('class') | ."
    assert_allclose(fit(spelt, odd).predict(odd), res.fittedvalues)


def test_a_removed_column_does_not_drop_rows(data, res):
    table = data[["y", "x1", "x2", "x3", "z"]].assign(junk=np.nan)
    assert_allclose(fit("y ~ . - junk | z", table).params, res.params)


def test_a_thousand_columns():
    data = rm.datasets.make_heavy_tails(30, d=1200, rng=0)
    spelt = f"y ~ {' + '.join(data.columns[1:-1])} - 1 | z"
    for formula in ("y ~ 0 + . | z", spelt):
        assert_allclose(
            rm.RobustMiss.from_formula(formula, data).exog, data.iloc[:, 1:-1]
        )


def test_columns_may_share_a_functions_name(data):
    renamed = data.rename(columns={"x1": "C", "x2": "log", "x3": "np"})
    ours = fit("y ~ C + log + np + C(g) + log(k) | z", renamed)
    assert_allclose(
        ours.params, fit("y ~ x1 + x2 + x3 + g + np.log(k) | z", data).params
    )


def test_constants_are_frozen_at_the_fit(data):
    knots = [1.0, 3.0]
    res = fit("y ~ x2 + I(x1 > knots[0]) | z", data)
    knots[0] = 100.0
    assert_allclose(res.predict(data.assign(knots=0)), res.fittedvalues)


def test_integers_do_not_overflow_and_booleans_count(data):
    data = data.assign(big=data.k * 10**7, other=data.k > 2)
    formula = "y ~ 0 + I(big ** 3) + I(flag + other) + center(flag) | z2"
    flag = data.flag * 1.0
    expected = np.column_stack(
        [(data.big * 1.0) ** 3, flag + data.other, flag - flag.mean()]
    )
    assert_allclose(rm.RobustMiss.from_formula(formula, data).exog, expected)


def test_a_term_that_depends_on_other_rows_warns(data):
    with pytest.warns(rm.SpecificationWarning, match="depends on the other rows"):
        fit("y ~ x2 + I(x1 - x1.mean()) | z", data)


def test_subset(data):
    expected = fit(FORMULA, data[data.k > 1]).params
    for subset in (data.k > 1, (data.k > 1).to_numpy(), data.index[data.k > 1]):
        assert_allclose(fit(FORMULA, data, subset=subset).params, expected)
    with pytest.raises(rm.DataError, match="not in the data's index"):
        fit(FORMULA, data, subset=[1, 9999])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x2", "exactly one '\\|'.*none"),
        ("y ~ x1 | z | z2", "exactly one '\\|'"),
        ("y ~ x1 + (1 | g) | z", "second '\\|'"),
        ("x1 + x2 | z", "one '~'"),
        ("y ~ x1 |", "empty after"),
        ("y ~ x1 | 1", "no feature after"),
        ("y ~ (x1 | z", "brackets"),
        ("y + x3 ~ x1 | z", "one outcome"),
        ("y ~ x1 + I(z**2) | z", "nothing is missing"),
        ("y ~ x1 + x2 | z + x1", "nothing is missing"),
        ("y ~ x1 + x2 | y", "uses the outcome"),
        ("y ~ . | .", "one side"),
        ("y ~ x1 + `a b` | z", "Q\\('my name'\\)"),
        ("y ~ x1 + a b | z", "Q\\("),
        ("y ~ x1 + a.b | z", "Q\\('a.b'\\)"),
        ("y ~ x1 + centre(x2) | z", "'centre'.*Did you mean 'center'"),
        ("y ~ x1 + C(g, Treatment('d')) | z", "reference levels"),
        (None, "must be a string"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(rm.FormulaError, match=message):
        fit(formula, data.assign(**{"a.b": 1.0}))


def test_scope_variables_never_stand_in_for_columns(data, res):
    x3 = data.pop("x3")  # noqa: F841
    with pytest.raises(rm.DataError, match="'x3' is not in the data"):
        res.predict(data)
    with pytest.raises(rm.DataError, match="in your scope is not used"):
        fit(FORMULA, data)


def test_new_values_beyond_a_spline(data):
    with pytest.raises(rm.DataError, match="x1.*lower_bound"):
        fit("y ~ bs(x1, df=4) | z", data).predict(pd.DataFrame({"x1": [99.0]}))
