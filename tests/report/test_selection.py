"""keep=, drop= and labels= choose and name rows, and ratios=True tabulates ratios."""

import csv
import io

import numpy as np
import pytest
import statsmodels.api as sm

import robustmiss as rm
from tests.helpers import SAVED, arrays_of, build, fit, outcomes, simulate, words

CODED = "C(g, Treatment('b'))"
WIDE = f"y ~ x1 * {CODED} + bs(x2, df=3) + C(firm) | z"
TIMES = "\N{MULTIPLICATION SIGN}"


@pytest.fixture(scope="module")
def wide():
    return fit(WIDE, simulate())


def rows(summary, title):
    (table,) = [t for t in summary.tables if title in t.title]
    return {name: cells for name, *cells in table.block.rows}


def test_a_dropped_factor_leaves_one_line_and_the_other_numbers(wide, tmp_path):
    short = wide.summary(drop="C(firm)", digits=3)
    assert str(short).count("firm effects: yes (40)\n") == 1
    assert "not shown" not in words(short)
    whole = rows(wide.summary(digits=3), "Optimistic")
    assert rows(short, "Optimistic") == {k: whole[k] for k in whole if "firm" not in k}
    wide.save(tmp_path / "fit", remove_data=True)
    again = rm.load(tmp_path / "fit").summary(drop=["C(firm)"], digits=3)
    assert str(again) == str(short)


def test_keep_counts_what_it_hides(wide):
    summary = wide.summary(
        keep=["bs(x2, df=3)", "C(firm)[T.3]"], drop="bs(x2, df=3)[1]"
    )
    kept = ["C(firm)[T.3]", "bs(x2, df=3)[0]", "bs(x2, df=3)[2]"]
    assert list(rows(summary, "Conservative")) == kept
    assert list(rows(summary, "Gate")) == ["kappa", "delta0"]
    text = words(summary)
    assert "g effects: yes (3)" in text and "firm effects" not in text
    # The intercept, 38 firms, x1, its two interactions, one spline column, and z.
    assert "44 columns are fitted but not shown" in text and "Oracle's" not in text


def test_labels_of_factors_terms_and_columns(wide):
    labels = {CODED: "Group", "x1": "Age", "bs(x2, df=3)": "Dose", "z": "Lab"}
    labels |= {f"x1:{CODED}[T.c]": "Own", "C(firm)": "Firm"}
    summary = wide.summary(drop="C(firm)", labels=labels)
    assert list(rows(summary, "Optimistic")) == [
        *("Intercept", "Group: a", "Group: c", "Age", f"Age {TIMES} Group: a", "Own"),
        *("Dose[0]", "Dose[1]", "Dose[2]"),
    ]
    assert list(rows(summary, "Oracle")) == ["Lab"]
    assert "Firm effects: yes (40)" in str(summary)
    assert "Slope: c" in rows(wide.summary(labels={f"x1:{CODED}": "Slope"}), "Optim")


def test_levels_keep_their_own_text(data):
    data["g"] = data.g.map({"a": "T.a", "b": "b]:x1", "c": "c"})
    summary = fit("y ~ g:x1 + x2 | z", data).summary(labels={"g": "G"})
    expected = [f"G: {level} {TIMES} x1" for level in ("T.a", "b]:x1", "c")]
    assert list(rows(summary, "Optimistic"))[1:4] == expected


def test_every_kind_of_fit(res):
    glm = fit("y ~ x1 + x2 + g | z", outcomes("poisson"), family="poisson")
    options = {"keep": "x1", "labels": {"x1": "Age"}}
    assert list(rows(glm.summary(**options), "exp(w_t)")) == ["Age"]
    assert "g effects: yes (3)" in str(glm.summary(keep=[]))
    for summary in (
        res.summary(bootstrap=res.bootstrap(40, rng=0), **options),
        res.model.fit_regularized("ridge", alpha=1).summary(**options),
        rm.RobustMiss(*arrays_of(res)).fit().summary(**options),
    ):
        assert list(rows(summary, "Optimistic")) == ["Age"]


def test_a_penalised_fit_spends_its_fifty_rows_on_what_is_not_dropped(data):
    model = build("y ~ C(id) + x1 | z", data.assign(id=np.arange(400) % 60))
    ridge = model.fit_regularized("ridge", alpha=1)
    assert list(rows(ridge.summary(drop="C(id)"), "Optimistic")) == ["Intercept", "x1"]
    assert len(rows(ridge.summary(keep="C(id)"), "Optimistic")) == 59


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_saved_fits_know_their_terms(version):
    saved = rm.load(SAVED / version / "fit.rm")
    origins = saved.record.solution.problem.design.origins("x")
    assert [":".join(p.name for p in o.parts) for o in origins[1:]] == list(
        saved.w_o.index[1:]
    )
    term = origins[-1].term
    shown = rows(saved.summary(keep=term, labels={term: "Last"}), "Optimistic")
    assert shown and all(name.startswith("Last") for name in shown)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "firm"}, r"drop has 'firm'.*Did you mean 'C\(firm\)'"),
        ({"keep": ["X1"]}, "keep has 'X1'.*Did you mean 'x1'"),
        ({"labels": {"bs(x2,df=3)": "Dose"}}, r"Did you mean 'bs\(x2, df=3\)'"),
        ({"keep": 3}, "as text"),
        ({"labels": ["x1"]}, "must be a dict"),
        ({"labels": {"x1": None}}, "must give text"),
    ],
)
def test_bad_names(wide, options, message):
    with pytest.raises(rm.ArgumentError, match=message):
        wide.summary(**options)


def test_labels_stay_text(wide):
    label = "=<b>50% & $x_1$"
    summary = wide.summary(drop="C(firm)", labels={"x1": label, "C(firm)": label})
    assert "<b>" not in summary.as_html() and "&lt;b&gt;50% &amp;" in summary.as_html()
    assert r"50\% \& \$x\_1\$ effects:" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert f"'{label}" in cells and not any(cell.startswith("=") for cell in cells)


def test_a_comparison_says_which_fits_have_a_factor(data):
    formulas = ["y ~ x1 + x3 | z", "y ~ x1 + x2 + C(g) | z", "y ~ x1 + g | z"]
    table = rm.compare([fit(formula, data) for formula in formulas], data)
    summary = table.summary(keep=["x1", "x2"], labels={"x1": "A", "x2": "A"})
    assert rows(summary, "Comparison")["g effects"] == ["no", "yes", "yes"]
    assert [row[0] for row in summary.tables[1].block.rows] == ["A", "", "A", ""]
    assert "3 columns are fitted but not shown" in words(summary)
    with pytest.raises(rm.ArgumentError, match="ratios=True is for GLMs"):
        table.summary(ratios=True)


def test_ratios_are_those_of_the_fit_and_of_statsmodels():
    data = outcomes("binomial")
    model = build("y ~ x1 + g | z", data, family="binomial")
    fits = [model.fit("HC0"), model.fit("cluster", {"groups": "k"}, use_t=True)]
    summary = rm.compare(fits, data).summary(0.1, ratios=True, digits=4)
    cell = "{:.4f} [{:.4f}, {:.4f}]".format
    for part in ("w_o", "w_t"):
        assert rows(summary, f"Odds ratios [90% interval], exp({part})") == {
            name: [cell(*res.ratios(0.1).loc[f"{part}.{name}"]) for res in fits]
            for name in ("g[T.b]", "g[T.c]", "x1")
        }
    logit = sm.formula.logit("y ~ x1 + g", data).fit(disp=0, cov_type="HC0")
    expected = np.exp([logit.params["x1"], *logit.conf_int(0.1).loc["x1"]])
    assert rows(summary, "exp(w_o)")["x1"][0] == cell(*expected)
    assert "Optimistic GLM" not in str(summary)


def test_a_ratio_without_an_error_has_a_dash():
    data = outcomes("poisson")
    res = fit("y ~ x1 | z", data, family="poisson")
    table = rm.compare([res], data)
    table.record.entries["fit 1"].column.estimates["std_err"] = np.nan
    ratio = np.exp(res.w_o["x1"])
    assert rows(table.summary(ratios=True), "exp(w_o)") == {"x1": [f"{ratio:.2f} [-]"]}
