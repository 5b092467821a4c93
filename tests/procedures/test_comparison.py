"""Fits side by side."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, arrays_of, build, fit, simulate, words

MEASURES = ["mse_inlier", "mse_tail", "change_inlier", "change_tail", "n_tail"]
ERRORS = ["se_change_inlier", "se_change_tail"]


@pytest.fixture(scope="module")
def fits():
    model = build(FORMULA, simulate())
    return {
        "paper": model.fit(),
        "short": fit("y ~ x1 + g | z", simulate()),
        "ridge": model.fit_regularized("ridge", 0.1),
        "linear": model.fit_tuned(0.1, 3, 0, repeats=1, linear=True),
        "tuned": model.fit_tuned(0.1, 3, 0, repeats=1),
    }


def own(results):
    return "tuned" if isinstance(results, rm.TunedResults) else "robust"


@pytest.mark.filterwarnings("ignore::robustmiss.ExtrapolationWarning")
def test_held_out_errors_and_their_standard_errors(fits):
    test = simulate(3000, seed=1)
    found = rm.compare(fits, test)
    table = found.summary_frame()
    assert list(table) == list(fits) and found.comparable
    tail = fits["paper"].tail_frame(test)["tail"].to_numpy(bool)
    draws = np.random.default_rng(0).poisson(1, (2000, tail.sum()))
    for name, res in fits.items():
        expected = res.mse_decomposition(test).loc[own(res), MEASURES]
        assert_allclose(table.loc[MEASURES, name], expected)
        ours, base = (
            (test.y - res.predict(test, which))[tail] ** 2
            for which in (own(res), "optimistic")
        )
        error = (draws @ ours / (draws @ base)).std()
        assert table.loc["se_change_tail", name] == pytest.approx(error, rel=0.1)
    assert "held-out" in words(found) and (table.loc["nobs"] == 400).all()


@pytest.mark.filterwarnings("ignore::robustmiss.ExtrapolationWarning")
def test_the_inliers_error_and_the_training_tail(data, res):
    test = simulate(3000, seed=1)
    table = rm.compare({"a": res}, test).summary_frame()["a"]
    inlier = ~res.tail_frame(test)["tail"].to_numpy(bool)
    ours, base = (
        (test.y - res.predict(test, which))[inlier].to_numpy() ** 2
        for which in ("robust", "optimistic")
    )
    deleted = (ours.sum() - ours) / (base.sum() - base)
    jackknife = np.sqrt((len(ours) - 1) * deleted.var())
    assert table["se_change_inlier"] == pytest.approx(jackknife, rel=0.01)
    distance = (data.z - data.z.mean()) ** 2 / data.z.var(ddof=0)
    assert table["nobs_tail"] == (distance >= 1 / 0.3).sum()


def test_an_exact_fit_shows_no_change_from_its_rounding(data):
    train, test = (d.assign(y=d.x1 - d.x2) for d in (data, simulate(seed=1)))
    table = rm.compare([fit(FORMULA, train)], test).summary_frame()
    assert (table.loc[MEASURES[:4]] == 0).all(axis=None)


def test_without_data_the_errors_are_out_of_fold(fits):
    table = rm.compare(fits).summary_frame()
    for name, res in fits.items():
        source = res if own(res) == "tuned" else res.cross_validate(rng=0)
        expected = source.summary_frame().loc[own(res), MEASURES + ERRORS]
        assert_allclose(table.loc[MEASURES + ERRORS, name], expected)


def test_coefficients_stand_where_they_exist(fits):
    found = rm.compare(fits, simulate(seed=1))
    table, paper = found.summary_frame(), fits["paper"]
    assert_allclose(table.loc[paper.params.index, "paper"], paper.params)
    assert_allclose(table.loc["se_" + paper.params.index, "paper"], paper.bse)
    assert table.loc["se_tuned.x2", "linear"] == fits["linear"].bse["x2"]
    assert table.loc["w_c.x2"].notna().tolist() == [True, False, True, False, False]
    assert table.loc["se_w_c.x2"].notna().tolist() == [True] + [False] * 4
    text = words(found.summary(digits=2))
    assert f"({paper.bse['w_c.x2']:.2f})" in text and paper.tail_region in text
    assert text.index("Optimistic weights") < text.index("Conservative weights")
    alone = rm.compare([fits["tuned"]])
    assert "fit 1" in str(alone) and list(alone.summary_frame()) == ["fit 1"]


@pytest.mark.parametrize("held_out", [False, True])
@pytest.mark.parametrize(
    ("what", "make"),
    [
        ("rows", lambda d: fit(FORMULA, d[1:])),
        ("rows", lambda d: fit(FORMULA, simulate(seed=2))),
        ("outcome", lambda d: fit("I(2 * y) ~ x1 + x2 | z", d)),
        ("tail", lambda d: fit(FORMULA, d, tail="upper")),
        ("tail", lambda d: fit("y ~ x1 + x2 + x3 | z2", d)),
        ("weights", lambda d: fit(FORMULA, d, weights="k")),
    ],
)
def test_fits_that_cannot_be_compared(data, res, what, make, held_out):
    fits = {"a": res, "b": make(data), "c": res}
    with pytest.warns(rm.SpecificationWarning) as caught:
        found = rm.compare(fits, simulate(seed=1) if held_out else None)
    said = f"their {what}, so their MSEs cannot be compared: 'a', 'c' against 'b'"
    assert any(said in str(warning.message) for warning in caught)
    assert said in words(found) and not found.comparable


def test_fits_of_dependent_rows_share_their_folds(fits):
    paper, tuned = fits["paper"], fits["tuned"]
    for covariance, folds in (
        (("cluster", {"groups": "k"}), {"cv": 5, "groups": "k"}),
        (("HAC",), {"forward": True}),
    ):
        dependent = paper.model.fit(*covariance)
        table = rm.compare([paper, dependent]).summary_frame()
        expected = paper.model.cross_validate(rng=0, **folds).summary_frame()
        assert_allclose(table.loc["mse_tail"], expected.loc["robust", "mse_tail"])
        with pytest.warns(rm.SpecificationWarning, match="their folds"):
            rm.compare([dependent, tuned])


def test_held_out_rows_that_differ_by_their_missing_values(fits):
    test = simulate(seed=1)
    test.loc[:9, "x2"] = np.nan
    with pytest.warns(rm.SpecificationWarning, match="their rows"):
        rm.compare([fits["paper"], fits["short"]], test)


def test_other_spellings_of_one_problem_are_comparable(data, res):
    y, x, z = arrays_of(res)
    others = [rm.RobustMiss(y, x, z).fit(), fit("y ~ x1 + x2 | I(2 * z)", data)]
    assert rm.compare([res, *others]).comparable
    assert rm.compare([res, fit(FORMULA, data[::-1])]).comparable


def test_counts_act_as_repeated_rows(data):
    test = simulate(seed=1)
    train_copies, test_copies = (d.loc[d.index.repeat(d.k)] for d in (data, test))
    ours = rm.compare([fit(FORMULA, data, freq_weights="k")], test)
    theirs = rm.compare([fit(FORMULA, train_copies)], test_copies)
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)


def test_rows_without_z_and_saved_fits(data, tmp_path):
    incomplete = data.assign(z=data.z.mask(data.index % 3 == 0))
    res = fit(FORMULA, incomplete, missing_z="adjust")
    res.save(tmp_path / "a.rm", remove_data=True)
    fits = {"kept": res, "saved": rm.load(tmp_path / "a.rm")}
    table = rm.compare(fits, incomplete).summary_frame()
    assert_allclose(table["kept"], table["saved"])
    expected = res.mse_decomposition(incomplete).loc["robust", MEASURES]
    assert_allclose(table.loc[MEASURES, "kept"], expected)
    with pytest.raises(rm.DataRemovedError, match="'saved' without data="):
        rm.compare(fits)


def test_names_stay_text(res):
    summary = rm.compare({"=A1": res, "<b>50%_": res, 7: res}).summary()
    cells = {cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row}
    assert {"'=A1", "7", f"'({res.bse['kappa']:.4f})"} <= cells
    assert "<b>" not in summary.as_html() and r"50\%\_" in summary.as_latex()


def test_bad_fits(res):
    for fits, message in (
        (res, "dict or a list"),
        ([], "one or more"),
        ({"a": res.model}, "RobustMiss as 'a'"),
        ([res.cross_validate(rng=0)], "CrossValidationResults as 'fit 1'"),
        ({1: res, "1": res}, "Two fits are named '1'"),
    ):
        with pytest.raises(rm.ArgumentError, match=message):
            rm.compare(fits)


def test_held_out_rows_follow_clusters_however_they_were_given(tmp_path):
    train, test = simulate(), simulate(seed=1)
    stated = rm.compare([fit(FORMULA, train, groups="firm")], test).summary_frame()
    model = build(FORMULA, train)
    for groups in ("firm", train.firm.to_numpy()):
        given = model.fit("cluster", {"groups": groups})
        table = rm.compare([given], test)
        assert_allclose(table.summary_frame().loc[ERRORS], stated.loc[ERRORS])
        assert "to be independent" not in words(table)
    assert "to be independent" in words(rm.compare([given], test.drop(columns="firm")))
    # Without the training rows, only a name can show which column has the clusters.
    for res, lost in ((given, True), (model.fit("cluster", {"groups": "firm"}), False)):
        res.save(tmp_path / "fit", remove_data=True)
        table = rm.compare([rm.load(tmp_path / "fit")], test)
        assert ("to be independent" in words(table)) == lost


@pytest.mark.filterwarnings("ignore:Two-way clustering")
def test_clusters_beside_a_stated_design_are_followed_or_noted():
    data = simulate().assign(town=lambda t: t.firm // 2, t=range(400))
    by_town = ("cluster", {"groups": "town"})
    given = build(FORMULA, data, groups="firm").fit(*by_town)
    stated = fit(FORMULA, data, groups="town")
    for held in (None, data):
        table = rm.compare([given], held)
        expected = rm.compare([stated], held).summary_frame().loc[ERRORS]
        assert_allclose(table.summary_frame().loc[ERRORS], expected)
        assert "cannot follow" not in words(table)
    two_ways = build(FORMULA, data).fit("cluster", {"groups": ["town", "k"]})
    assert "cannot follow" in words(rm.compare([two_ways], data))
    assert "cannot follow" in words(rm.compare([two_ways]))
    in_time = rm.compare([build(FORMULA, data, time="t").fit(*by_town)])
    assert "cannot follow" not in words(in_time)


def test_tables_with_different_kinds_of_index_are_told_apart(data):
    indexed = data.set_index(["firm", data.index])
    with pytest.warns(rm.SpecificationWarning, match="differ in their rows"):
        assert not rm.compare([fit(FORMULA, indexed), fit(FORMULA, data)]).comparable
