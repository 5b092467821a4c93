"""Formulas that are legal but probably not meant, and habits from R."""

import logging
import math

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import build, fit, words


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x1 + I(k^2)", r"\^ is Python's.*\*\*"),
        ("x1 + np.log(1 + (firm ^ k))", r"\^ is Python's"),
        ("x1 + x2 + x2**2", r"I\(x2\*\*2\)"),
        ("x1 + x2*x2", r"I\(x2\*\*2\)"),
        ("x1 + x2:(x2 + g)", r"I\(x2\*\*2\)"),
        ("x1 + np.log(k)**3", r"I\(np.log\(k\)\*\*3\)"),
        ("x1 + x2 - x3", r"'- x3' removes nothing.*I\(a - x3\)"),
        ("x1 * x2 - (x1:x2 + x1:x3)", "'- x1:x3' removes nothing"),
        (". - frim", "'- frim' removes nothing.*Did you mean 'firm'"),
        ("x1 + C(k) - k", "'- k' removes nothing"),
        ("x1/x2", r"not a ratio.*I\(x1 / x2\)"),
    ],
)
def test_operators_that_do_something_else_warn(data, terms, message):
    with pytest.warns(rm.SpecificationWarning, match=message) as seen:
        res = fit(f"y ~ {terms} | z", data)
    assert " ".join(str(seen[0].message).split()[:5]) in words(res.summary())


@pytest.mark.parametrize(
    "terms",
    ["g/x1", "x1 + I(flag ^ (k > 2))", "(x1 + x2)**3", ". - z - y - g", "x1 * ."],
)
def test_what_is_meant_draws_no_warning(data, terms):
    assert build(f"y ~ {terms} | z", data[["y", "x1", "x2", "k", "flag", "g", "z"]])


@pytest.mark.parametrize("outcome", ["y - x3", "y**2", "y - 1", "y + 1", "-y", "y*y"])
def test_operators_in_the_outcome_are_refused(data, outcome):
    with pytest.raises(rm.FormulaError, match=r"one outcome.*I\("):
        build(f"{outcome} ~ x1 + x2 | z", data)


@pytest.mark.parametrize(
    "name",
    [
        "a.b",
        "x1.1",
        "x1.group",
        "1B",
        "2020",
        "a-b",
        "km/h",
        "a b",
        "w(kg)",
        "a|b",
        "%a",
    ],
)
def test_a_name_that_needs_quoting_gets_that_fix(data, name):
    with pytest.raises(rm.FormulaError) as error:
        build(f"y ~ x2 + {name} | z", data.assign(**{name: data.x3}))
    assert f"Q({name!r})" in str(error.value)


@pytest.mark.parametrize("name", ["x1:x3", "x1*x3", "x1.T"])
def test_a_name_that_also_reads_as_code_warns(data, name):
    with pytest.warns(rm.SpecificationWarning, match="not as the column of that name"):
        build(f"y ~ x2 + {name} | z", data.assign(**{name: data.k}))


@pytest.mark.parametrize(
    ("term", "fix"),
    [
        ("factor(k)", r"C\(g\)"),
        ("as.factor(k)", r"C\(g\)"),
        ("poly(x2, 2)", r"I\(x\*\*2\)"),
        ("ns(x2, 3)", r"cr\(x"),
        ("offset(x2)", r"I\(y - x\)"),
        ("ifelse(x2 > 0, 1, 0)", "np.where"),
        ("lag(x2)", "shift"),
        ("I(x2^2)", r"\*\*"),
        ("x2^2", r"\*\*"),
        ("(x2 + x3)^2", r"\*\*"),
        ("I(flag == TRUE)", "Write True"),
    ],
)
def test_r_gets_the_right_fix(data, term, fix):
    with pytest.raises(rm.FormulaError, match=fix):
        build(f"y ~ x1 + {term} | z", data)


@pytest.mark.parametrize(
    "scope",
    [
        {"scale": 2.0, "log": logging.getLogger("app"), "C": 1, "np": 12, "bs": 32},
        {"log": math.log, "I": np.eye(2), "Treatment": "drug", "Sum": 0},
    ],
)
def test_variables_named_like_transforms(data, scope):
    terms = "C(g, Sum) + scale(x1) + log(k) + np.exp(x2) + I(x3 > 0) + bs(x3, df=3)"
    model = rm.RobustMiss.from_formula(f"y ~ {terms} | z", data, eval_env=scope)
    expected = patsy.dmatrix(terms.replace("log(", "np.log("), data)
    assert_allclose(model.exog, expected, atol=1e-12)


def test_columns_named_like_the_transform_they_stand_in(data):
    names = {"x1": "center", "k": "log", "g": "C", "x2": "np", "x3": "Sum"}
    terms = "C(C, Sum) + center(center) + log(log) + np.exp(np) + Sum"
    ours = build(f"y ~ {terms} | z", data.rename(columns=names))
    terms = "C(g, Sum) + center(x1) + np.log(k) + np.exp(x2) + x3"
    assert_allclose(ours.exog, patsy.dmatrix(terms, data))


def test_own_namesakes_win_unless_they_fail(data):
    def scale(values):
        return 2 * values

    def center(text, width):
        return text.center(width)

    with pytest.warns(rm.SpecificationWarning, match="'center' fails.*built-in"):
        res = fit("y ~ 1 + scale(x1) + center(x2) | z", data)
    assert_allclose(res.model.exog[:, 1:], np.c_[2 * data.x1, data.x2 - data.x2.mean()])
    assert_allclose(res.predict(data[:3]), res.fittedvalues[:3])
