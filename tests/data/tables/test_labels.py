"""Labels as people type them, and tables that were read wrongly."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, build, fit

NAMES = {"a": "Malmö", "b": "North", "c": "South"}
SPELLINGS = [
    lambda text: f"{text} ",
    lambda text: f"\u00a0{text}\u200b",
    lambda text: unicodedata.normalize("NFD", text),
]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize("spell", SPELLINGS)
@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == 'Malmö')"])
def test_spellings_of_one_word_are_one_level(data, term, spell, dtype):
    clean = data.assign(g=data.g.map(NAMES))
    typed = clean.assign(g=clean.g.mask(clean.k == 1, clean.g.map(spell)).astype(dtype))
    expected = fit(f"y ~ x1 + x2 + {term} | z", clean)
    with pytest.warns(rm.SpecificationWarning, match="'g'.*one level"):
        res = fit(f"y ~ x1 + x2 + {term} | z", typed)
    assert_allclose(res.params.sort_index(), expected.params.sort_index())
    with pytest.warns(rm.SpecificationWarning, match="one level"):
        assert_allclose(expected.predict(typed), expected.fittedvalues)


def test_labels_that_are_all_padded_keep_their_names(data):
    res = fit("y ~ x1 + C(g, Treatment('b ')) | z", data.assign(g=data.g + " "))
    assert res.model.exog_names[1].endswith("[T.a ]")
    assert_allclose(res.predict(data), res.fittedvalues)


@pytest.mark.parametrize(
    "pair",
    [("North", "NORTH"), ("AB", "ＡＢ"), ("St Paul", "St. Paul"), ("x-ray", "xray")],
)
def test_levels_that_look_alike_are_named(data, pair):
    data["g"] = data.g.map({"a": pair[0], "b": pair[1], "c": "other"})
    with pytest.warns(rm.SpecificationWarning, match="case, width") as seen:
        assert len(build("y ~ x1 + g | z", data).exog_names) == 4
    assert all(repr(label) in str(seen[0].message) for label in pair)


def test_signs_and_numbers_are_no_punctuation(data):
    data["g"] = np.resize(["A", "A-", "A+", "1.5 mg", "15 mg", "<5 y", ">5 y"], 400)
    assert len(build("y ~ x1 + g | z", data).exog_names) == 8


def test_blank_labels_are_named(data):
    with pytest.warns(rm.SpecificationWarning, match="blank label ' '"):
        build("y ~ x1 + g | z", data.assign(g=data.g.mask(data.k == 1, " ")))


def test_cluster_labels_are_tidied_too(data, res):
    firm = "firm " + data.firm.astype(str)
    with pytest.warns(rm.SpecificationWarning, match="groups has labels"):
        typed = res.model.fit("cluster", {"groups": firm.mask(data.k == 1, firm + " ")})
    assert_allclose(typed.bse, res.model.fit("cluster", {"groups": "firm"}).bse)


@pytest.mark.parametrize(
    ("title", "sep", "hint"),
    [
        ("", ";", "sep=';'"),
        ("", "\t", r"sep='\\t'"),
        ("Survey 2020\n", ",", "skiprows"),
        ("Survey 2020,,,,\n", ",", "skiprows"),
    ],
)
def test_a_table_that_was_read_wrongly(data, res, title, sep, hint):
    text = title + data[["y", "x1", "x2", "x3", "z"]].to_csv(index=False, sep=sep)
    table = pd.read_csv(io.StringIO(text))
    for use in (lambda: build(FORMULA, table), lambda: res.predict(table)):
        with pytest.raises(rm.DataError, match=hint):
            use()
