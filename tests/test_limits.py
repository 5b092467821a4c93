"""Past a limit a job is refused, and below it memory follows the job."""

import random
import tracemalloc
import warnings

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import LeaveOneOut, LeavePOut

import robustmiss as rm
from robustmiss import limits
from robustmiss.data.formula import syntax
from robustmiss.data.formula.terms import read_terms
from tests.helpers import FORMULA, build, simulate

MANY = [f"v{i}" for i in range(30)]


@pytest.mark.parametrize(
    "terms",
    [
        f"({' + '.join(MANY[:20])})**9",
        " * ".join(MANY),
        ":".join(f"I({name} > 0)" for name in MANY),
        " + ".join(["x1"] * 60_000),
        "I(" + " + ".join(["x1"] * 20_000) + ")",
        "I(" * 500 + "x1" + ")" * 500,
        "bs(x1, df=10**7)",
    ],
    ids=range(7),
)
def test_formulas_past_the_limits(data, terms):
    data = data.assign(**dict.fromkeys(MANY, data.x2))
    with pytest.raises(rm.FormulaError, match="limit|too long|Cannot read") as error:
        build(f"y ~ {terms} | z", data)
    assert len(str(error.value)) < 1000


def test_long_formulas_below_the_limits(data):
    model = build("y ~ x2 + I(" + " + ".join(["x1"] * 800) + ") | z", data)
    assert_allclose(model.exog[:, 2], 800 * data.x1)
    assert (
        len(build("y ~ x2" + " + x1 - x1" * 2000 + " + x3 | z", data).exog_names) == 3
    )


def test_jobs_past_the_limits():
    data = simulate(50_000).assign(id=range(50_000))
    with pytest.raises(rm.DataError, match="50,000 levels.*limit"):
        build("y ~ x1 + C(id) | z", data)
    model = build(FORMULA, data)
    for options in (
        {"cv": 50_000},
        {"cv": LeaveOneOut()},
        {"cv": LeavePOut(2)},
        {"repeats": 10**9},
    ):
        with pytest.raises(rm.ArgumentError, match="limits are"):
            model.cross_validate(**options)
    with pytest.raises(rm.ArgumentError, match="reps is over the limit"):
        model.fit().bootstrap(10**9)


def test_jobs_that_memory_cannot_hold(res, monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 1e9)
    data = simulate(20_000).assign(id=lambda d: d.index // 2)
    with pytest.raises(rm.DataError, match="needs at least.*GB"):
        build("y ~ x1 + C(id) | z", data)
    with pytest.raises(rm.ArgumentError, match="reps=10,000,000 needs at least"):
        res.bootstrap(10**7)


@pytest.mark.parametrize("splitter", [lambda n: n, lambda n: LeaveOneOut()])
def test_leaving_one_out_takes_memory_in_proportion_to_the_rows(splitter):
    model = build(FORMULA, simulate(2500))
    tracemalloc.start()
    model.cross_validate(splitter(2500), rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2500**2 / 2


WORDS = [
    *["x1", "x2", "g", "k", "y", "z", ".", "0", "1", "2"],
    "I(x1 + 1)",
    "C(k)",
    "Q('x3')",
    "x2.diff()",
]
SIGNS = [*"+++--**:/~|^,()[]'\"`#\\!$ \n\0", "**", "é", "lambda", "1e5", "if"]


def test_any_text_gives_a_model_or_our_own_error():
    rng, data, built = random.Random(0), simulate(60), 0
    for _ in range(1500):
        pieces = [
            p for _ in range(4) for p in (rng.choice(WORDS), rng.choice("+++-*:"))
        ]
        pieces = ["y", "~", *pieces[:-1], "|", "z"]
        for _ in range(rng.randrange(3)):
            pieces.insert(rng.randrange(len(pieces) + 1), rng.choice(SIGNS + WORDS))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rm.RobustMissWarning)
            try:
                built += np.isfinite(build(" ".join(pieces), data).exog).all()
            except rm.RobustMissError:
                continue
    assert built > 50


def test_the_splitter_and_the_terms_agree_with_patsy():
    rng = random.Random(0)

    def side(depth):
        if depth == 0:
            return rng.choice(["a", "b", "c", "Q('|~')", "f(a | b, ~c)"])
        sign = rng.choice(["+", "+", "-", "*", ":", "/"])
        text = f"{side(rng.randrange(depth))} {sign} {side(rng.randrange(depth))}"
        return rng.choice([text, f"({text})", f"({text})**2"])

    for _ in range(200):
        x, z = side(4) + rng.choice(["", " - 1", " + 0"]), side(2)
        assert syntax.split(f"y~{x}\n| {z}") == {"y": "y", "x": x, "z": z}
        expected = patsy.ModelDesc.from_formula(x).rhs_termlist
        assert [t.name() for t in read_terms(x, "x")[0]] == [t.name() for t in expected]
