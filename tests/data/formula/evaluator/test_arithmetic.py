"""Integers never wrap around, and booleans both count and negate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import build, fit

TABLE = np.arange(10.0, 20.0)


def square(values):
    return np.asarray(values) * np.asarray(values)


def halved_square(values):
    return np.right_shift(values, 1) * np.left_shift(values, 1)


def look_up(place, values):
    return TABLE[place] * 0 + values * values


def total(a, b):
    return a + b


def column(term, data):
    model = build(f"y ~ 0 + C(one) + {term} | z", data.assign(one=1))
    return model.exog[:, -1]


SQUARES = [
    "v.pow(2)",
    "v.mul(v)",
    "pow(v, 2)",
    "np.multiply(v, v)",
    "np.prod([v, v], axis=0)",
    "I(abs(v) ** 2)",
    "I(v.clip(0) ** 2)",
    "I(np.where(k > 0, v, 0) ** 2)",
    "I((v | 0) * v)",
    "I(TABLE[k] * 0 + v * v)",
    "square(v)",
    "halved_square(v)",
    "look_up(k, v)",
    "v.map(lambda u: u * u)",
    "v.pipe(square)",
    "np.exp(np.log(v * v))",
]


@pytest.mark.parametrize("term", SQUARES)
def test_integers_do_not_wrap_in_fitting_or_at_prediction(data, term):
    small, large = data.assign(v=data.k * 2), data.assign(v=data.k * 4 * 10**9)
    assert_allclose(column(term, large), large.v.astype(float) ** 2)
    res = fit(f"y ~ x1 + {term} | z", small)
    expected = res.w_o @ [np.ones(400), data.x1, large.v.astype(float) ** 2]
    assert_allclose(res.predict(large, "optimistic"), expected)


def test_narrow_integers_that_arise_in_a_term(data):
    data["t"] = pd.date_range("2000", periods=400, freq="30D")
    data["c"] = pd.Categorical(data.firm)
    assert_allclose(column("t.dt.year.pow(3)", data), data.t.dt.year.astype(float) ** 3)
    assert_allclose(column("square(c.cat.codes)", data), data.firm**2)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(big % 10)", lambda d: d.k),
        ("I(k & 1)", lambda d: d.k % 2),
        ("I(TABLE[k])", lambda d: d.k + 10),
        ("firm.pipe(lambda v: v.astype(str).str.len())", lambda d: 1 + (d.firm > 9)),
        ("k.pow(-1)", lambda d: 1 / d.k),
    ],
)
def test_code_that_needs_integers_keeps_them(data, term, expected):
    assert_array_equal(column(term, data.assign(big=10**18 + data.k)), expected(data))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x2 > 0) + (x3 > 0))", lambda a, b, d: a + b),
        ("I(a + b + ~a)", lambda a, b, d: b + 1),
        ("I((x2 > 0) - (x3 > 0))", lambda a, b, d: a - b),
        ("I(a * x1 + ~a * k)", lambda a, b, d: np.where(a, d.x1, d.k)),
        ("I((a & b) + (a | b))", lambda a, b, d: a + b),
        ("I(~((x2 > 0) * (x3 > 0)) * 1)", lambda a, b, d: 1 - a * b),
        ("I(-a)", lambda a, b, d: -a),
        ("np.add(x2 > 0, b)", lambda a, b, d: a + b),
        ("total(a, b)", lambda a, b, d: a + b),
        ("np.exp(a)", lambda a, b, d: np.exp(a)),
        ("x1.where(a, 0)", lambda a, b, d: a * d.x1),
    ],
)
def test_booleans_count_and_negate(data, term, expected):
    data = data.assign(a=data.x2 > 0, b=data.x3 > 0)
    assert_allclose(column(term, data), expected(data.a * 1.0, data.b * 1.0, data))


def test_conditions_and_level_names_stay_as_they_are(data):
    names = build("y ~ I((x1 > 2) * (x2 > 0)) + C(k // 2) | z", data).exog_names
    assert names[1:3] == ["I((x1 > 2) * (x2 > 0))[T.True]", "C(k // 2)[T.1]"]
