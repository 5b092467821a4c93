"""The advice in error messages, followed under a design."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustmiss as rm
from tests.helpers import FORMULA, build, fit, outcomes, panel, simulate

RIGHT = "x1 + x2 + x3"
PANEL = {"entity": "firm", "time": "year"}
UNCORRECTED = {"use_correction": False}


def trials():
    data = simulate(200)
    won = np.random.default_rng(0).binomial(8, 1 / (1 + np.exp(5 - data.z)))
    return data.assign(won=won, lost=8 - won, share=won / 8, total=8)


@pytest.mark.parametrize(
    "outcome",
    [
        "won + lost",
        "(won + lost)",
        "Q('won') + I(total - won)",
        "cbind(won, lost)",
        "np.c_[won, lost]",
        "won / total",
        "I(won / total)",
        "share",
        "won",
    ],
)
def test_counts_of_trials_are_sent_to_frequency_weights(outcome):
    with pytest.raises(rm.RobustMissError, match="twice.*freq_weights='n'") as error:
        build(f"{outcome} ~ {RIGHT} | z", trials(), family="binomial")
    assert "Wrap it in I()" not in str(error.value)


@pytest.mark.parametrize("cluster", ["row", "firm"])
def test_the_advice_on_counts_of_trials_works(cluster):
    data = trials().rename_axis("row").reset_index()
    both = pd.concat(
        [data.assign(event=1, n=data.won), data.assign(event=0, n=data.lost)]
    )
    res = build(
        f"event ~ {RIGHT} | z",
        both,
        family="binomial",
        freq_weights="n",
        groups=cluster,
    ).fit("cluster", UNCORRECTED)
    expected = smf.glm(
        f"won + lost ~ {RIGHT}", data, family=sm.families.Binomial()
    ).fit(cov_type="cluster", cov_kwds={"groups": data[cluster], **UNCORRECTED})
    assert_allclose(res.w_o, expected.params, rtol=1e-6)
    assert_allclose(res.bse[:4], expected.bse, rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_quasi_families_are_the_plain_ones(family):
    data = outcomes(family, 200)
    res = fit(FORMULA, data, family=f"quasi{family}")
    same = getattr(sm.families, family.title())()
    expected = smf.glm(f"y ~ {RIGHT}", data, family=same).fit(cov_type="HC0")
    assert res.model.family == family
    assert_allclose([res.w_o, res.bse[:4]], [expected.params, expected.bse], rtol=1e-5)


@pytest.mark.parametrize(
    "family",
    [
        sm.families.NegativeBinomial(alpha=1.0),
        "negative binomial",
        "negative.binomial",
        "negbin",
        "nbinom2",
    ],
)
def test_the_negative_binomial_is_sent_to_poisson(data, family):
    with pytest.raises(rm.ArgumentError, match="pass family='poisson'") as error:
        build(FORMULA, data, family=family)
    assert "Did you mean" not in str(error.value)


def test_poisson_recovers_a_negative_binomials_rate_ratio():
    data, rng = simulate(3000), np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(0.4 * data.x3) * rng.gamma(1, 1, 3000))
    res = fit("y ~ x3 + x1 | z", data, family="poisson")
    assert abs(res.w_o["x3"] - 0.4) < 2.5 * res.bse["w_o.x3"] < 0.08


def test_survival_times_are_sent_to_a_rate():
    data, rng = simulate(2000), np.random.default_rng(1)
    lives = rng.exponential(np.exp(-0.5 * data.x3))
    data = data.assign(t=np.minimum(lives, 1), event=1 * (lives < 1))
    with pytest.raises(rm.FormulaError, match="censoring.*exposure=") as error:
        build("Surv(t, event) ~ x3 + x1 | z", data)
    assert "Sum" not in str(error.value)
    res = fit("event ~ x3 + x1 | z", data, family="poisson", exposure="t")
    assert abs(res.w_o["x3"] - 0.5) < 2.5 * res.bse["w_o.x3"] < 0.08


@pytest.mark.parametrize(
    ("term", "advised", "by_pandas"),
    [
        ("diff(x)", "I(x - lag(x))", lambda x: x.diff()),
        ("x.diff()", "I(x - lag(x))", lambda x: x.diff()),
        ("shift(x)", "lag(x)", lambda x: x.shift()),
        ("lead(x)", "lag(x, -1)", lambda x: x.shift(-1)),
    ],
)
def test_the_advice_on_shifts_is_right_in_a_panel(term, advised, by_pandas):
    data = panel(share=1).rename(columns={"x2": "x"}).sort_values("year")
    with pytest.raises(rm.FormulaError) as error:
        build(f"y ~ x1 + {term} | z", data, **PANEL)
    assert advised in str(error.value)
    model = build(f"y ~ x1 + {advised} | z", data, **PANEL)
    assert_allclose(model.exog[:, -1], by_pandas(data.groupby("firm").x).dropna())


@pytest.mark.parametrize(
    ("option", "columns", "cure"),
    [
        ("groups", ["firm", "k"], "only the first stage"),
        ("groups", ["firm"], "Write groups='firm'"),
        ("weights", ["k", "firm"], "their product[^(]*$"),
        ("freq_weights", ["k", "firm"], "their product[^(]*$"),
    ],
)
def test_a_list_of_columns_gets_the_cure_of_its_option(data, option, columns, cure):
    for table, in_memory in ((data, True), (dd.from_pandas(data, 2), False)):
        with pytest.raises(rm.DataError, match=cure):
            build(FORMULA, table, in_memory=in_memory, **{option: columns})


def test_one_cluster_is_not_told_to_ignore_the_clusters(data):
    with pytest.raises(rm.DataError, match="one label only.*would be too small"):
        build(FORMULA, data, subset=data.k == 1, groups="k")


@pytest.mark.parametrize("levels", [[1, "1", 2], [0.5, "0.5", 2], [True, "True", "a"]])
def test_a_level_of_two_types_is_named(data, levels):
    mixed = pd.Series(np.resize(np.array(levels, object), 400))
    mixed[::50] = None
    with pytest.raises(rm.DataError, match="as text and as another type.*'string'"):
        build("y ~ x1 + C(m) | z", data.assign(m=mixed))
    cured = build("y ~ x1 + C(m) | z", data.assign(m=mixed.astype("string")))
    assert cured.exog.shape == (392, 3)
