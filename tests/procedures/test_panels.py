"""A stated panel or series, against statsmodels and linearmodels."""

import copy
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.formula.api as smf
from linearmodels import PooledOLS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, PredefinedSplit, cross_val_score

import robustmiss as rm
from robustmiss.core.inference.influence import Influence
from robustmiss.sklearn import RobustMissRegressor
from tests.helpers import FORMULA, build, panel, simulate, words

PANEL = {"entity": "firm", "time": "year"}
OLS = "y ~ x1 + x2 + x3"


@pytest.fixture
def data():
    return panel()


def in_order(data):
    return data.sort_values(["firm", "year"])


def errors_of_w_o(res):
    return res.bse.filter(like="w_o.").to_numpy()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (None, {}),
        ("hac-panel", {"maxlags": 3}),
        ("hac-panel", {"maxlags": 2, "use_correction": "cluster"}),
        ("hac-groupsum", {"maxlags": 3}),
        ("hac-groupsum", {"maxlags": 0, "use_correction": "hac"}),
        ("hac-groupsum", {"maxlags": 2, "use_correction": False}),
    ],
)
def test_errors_equal_statsmodels(data, kind, options, weighted):
    res = build(FORMULA, data, weights="w" if weighted else None, **PANEL).fit(
        kind, options
    )
    rows = in_order(data)
    labels = {"groups": pd.factorize(rows.firm)[0]}
    if kind == "hac-groupsum":
        labels = {"time": rows.year.to_numpy() - 2000}
    for formula, ours in ((OLS, errors_of_w_o(res)), (OLS + " + z", res.oracle_bse)):
        wls = smf.wls(formula, rows, weights=rows.w if weighted else 1.0)
        theirs = wls.fit(cov_type=kind or "cluster", cov_kwds=options | labels)
        assert_allclose(ours, theirs.bse[-len(ours) :], rtol=1e-8)
    assert res.df_resid_inference == (15 if kind == "hac-groupsum" else 29)


def test_driscoll_kraay_equals_linearmodels(data):
    options = {"maxlags": 3, "use_correction": False}
    res = build(FORMULA, data, **PANEL).fit("hac-groupsum", options)
    pooled = PooledOLS.from_formula(
        "y ~ 1 + x1 + x2 + x3", data.set_index(["firm", "year"])
    )
    theirs = pooled.fit(cov_type="kernel", bandwidth=3, debiased=False)
    assert_allclose(errors_of_w_o(res), theirs.std_errors, rtol=1e-8)


@pytest.mark.parametrize("n_firms", [30, 700])  # the larger takes several blocks
@pytest.mark.parametrize("kind", ["hac-panel", "hac-groupsum"])
def test_all_parameters_have_the_double_sum(kind, n_firms):
    """Every pair of rows is weighted as the definition says, for the gate too."""
    data = panel(n_firms)
    res = build(FORMULA, data, **PANEL).fit(
        kind, {"maxlags": 2, "use_correction": False}
    )
    solution = res.record.solution
    influence = Influence(solution.estimator(""), solution.predictor)
    scores = influence(slice(None)) @ influence.params_jacobian().T / len(data)
    rows = data.sort_values(["year", "firm"])
    frame = pd.DataFrame(scores, rows.index)
    series = [frame.groupby(rows.year).sum()]
    if kind == "hac-panel":
        series = [part for _, part in frame.groupby(rows.firm)]
    expected = 0
    for part in series:
        apart = np.abs(np.subtract.outer(*[np.arange(len(part))] * 2))
        expected += part.T.to_numpy() @ np.maximum(1 - apart / 3, 0) @ part.to_numpy()
    assert_allclose(res.cov_params(), expected, rtol=1e-8, atol=1e-14)


def test_a_series_gets_hac_errors_and_blocks_in_time_order():
    rows = simulate(300).assign(day=pd.date_range("2020", periods=300))
    res = build(FORMULA, rows.sample(frac=1, random_state=0), time="day").fit()
    theirs = smf.ols(OLS, rows).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert_allclose(errors_of_w_o(res), theirs.bse, rtol=1e-8)
    plain = build(FORMULA, rows).fit("HAC")
    blocks = plain.bootstrap(20, scheme="stationary", rng=0)
    assert_allclose(res.bootstrap(20, rng=0).replicates, blocks.replicates, rtol=1e-8)
    for ours, same in (
        (res.cross_validate(forward=True), plain.cross_validate()),
        (
            res.cross_validate(5),
            plain.cross_validate(PredefinedSplit(rows.index // 60)),
        ),
    ):
        assert_allclose(ours.mse_decomposition(), same.mse_decomposition(), atol=1e-10)


def everything(data, test, **design):
    model = build("y ~ x1 + lag(x2) + center(x3) | z", data, **design)
    res = model.fit()
    tuned = model.fit_tuned(0.2, 3, rng=0)
    with pytest.warns(rm.SpecificationWarning, match="history"):
        predicted = [r.get_prediction(test).summary_frame() for r in (res, tuned)]
    return [
        res.bse,
        res.resid.sort_index(),
        res.tail_frame().delta.sort_index(),
        res.bootstrap(20, rng=0, data=test).replicates,
        res.bootstrap(20, rng=0, scheme="circular").replicates,
        model.cross_validate(rng=0).summary_frame(),
        model.fit_regularized("ridge").params,
        tuned.bootstrap(20, data=test, rng=0).replicates,
        rm.compare([res, tuned], test).summary_frame(),
        *(frame.sort_index() for frame in predicted),
    ]


@pytest.mark.parametrize("form", ["dates in the index", "periods"])
def test_the_order_of_the_rows_changes_nothing(data, form):
    test = panel(seed=1)
    expected = everything(in_order(data), in_order(test), **PANEL)
    data, test = (
        d.assign(year=pd.to_datetime(d.year.astype(str))) for d in (data, test)
    )
    if form == "periods":
        data, test = (d.assign(year=d.year.dt.to_period("Y")) for d in (data, test))
    else:
        data, test = (d.set_index("year", append=True) for d in (data, test))
    for found, same in zip(everything(data, test, **PANEL), expected, strict=True):
        # BLAS can round a new row's prediction differently in another position.
        assert_allclose(found, same, rtol=1e-14)


def test_training_rows_come_back_in_the_tables_order(data):
    data.loc[data.index[3], "y"] = np.nan
    stated, plain = (build(FORMULA, data, **design).fit() for design in (PANEL, {}))
    for name in ("resid", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(stated, name), getattr(plain, name))
    for name in ("endog", "exog", "exog_missing"):
        assert_array_equal(getattr(stated.model, name), getattr(plain.model, name))
    assert_allclose(stated.predict(which="available"), plain.predict(which="available"))
    for groups in (data.k, data.dropna().k.to_numpy()):
        ours, same = (
            r.model.fit("cluster", {"groups": groups}) for r in (stated, plain)
        )
        assert_allclose(ours.bse, same.bse)
    for folds in (PredefinedSplit(data.k), PredefinedSplit(data.dropna().k)):
        ours, same = (
            r.cross_validate(folds).mse_decomposition() for r in (stated, plain)
        )
        assert_allclose(ours, same, atol=1e-10)


def test_the_bootstrap_draws_whole_entities_or_whole_periods(data):
    res = build(FORMULA, data, **PANEL).fit()
    plain = build(FORMULA, in_order(data)).fit()
    same = plain.bootstrap(20, scheme="cluster", groups="firm", rng=0)
    assert_allclose(res.bootstrap(20, rng=0).replicates, same.replicates, rtol=1e-7)

    def whole(replicate):
        drawn = data.year[replicate.resid.index].value_counts()
        return (drawn % data.year.value_counts()[drawn.index]).sum()

    blocks = res.bootstrap(9, scheme="moving", block_length=4, rng=0, statistic=whole)
    assert not blocks.replicates["statistic"].any()
    with pytest.warns(rm.InferenceWarning, match="independent"):
        res.bootstrap(9, scheme="pairs", rng=0)


def test_folds_hold_out_whole_periods(data):
    model = build(FORMULA, data, **PANEL)
    by_hand = build(FORMULA, data).cross_validate(
        PredefinedSplit((data.year - 2000) // 4)
    )
    check = model.cross_validate(4)
    assert_allclose(check.mse_decomposition(), by_hand.mse_decomposition(), atol=1e-10)
    assert "4, whole periods" in words(check)
    splits = [
        (np.flatnonzero(data.year < y), np.flatnonzero(data.year.between(y, y + 1)))
        for y in range(2006, 2016, 2)
    ]
    by_hand = build(FORMULA, data).cross_validate(splits).mse_decomposition()
    assert_allclose(
        model.cross_validate(5, forward=True).mse_decomposition(), by_hand, atol=1e-10
    )
    assert "10, grouped" in words(model.cross_validate(groups="firm", rng=0))
    assert "6, whole periods" in words(
        build(FORMULA, panel(60, 6), **PANEL).cross_validate()
    )


def test_a_common_shock_counts_as_one_piece_of_evidence():
    data = panel(60, 40, share=1)
    shock = np.random.default_rng(3).standard_t(4, 40)[data.year - 2000]
    data = data.assign(z=0.3 * data.z + shock, y=data.y + 4 * shock, x1=data.x1 + shock)
    check = build(FORMULA, data, tail_rule="quantile", **PANEL).cross_validate()
    folds = PredefinedSplit((data.year - 2000) // 4)
    plain = build(FORMULA, data, tail_rule="quantile")
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        by_year, by_firm = (
            plain.cross_validate(folds, groups=g)
            .summary_frame()
            .se_change_tail["robust"]
            for g in ("year", "firm")
        )
    assert check.summary_frame().se_change_tail["robust"] == pytest.approx(by_year)
    assert by_year > 2 * by_firm


@pytest.fixture
def halves():
    data = panel(years=30, share=1)
    return data[data.year < 2015], data[data.year >= 2015]


@pytest.mark.parametrize(
    ("effects", "design", "kind"),
    [
        ("C(firm)", {"groups": "firm"}, "within groups"),
        ("C(firm)", PANEL, "whole periods"),
        ("C(firm) + C(year % 15)", PANEL, "within groups"),
        ("C(firm)", {}, "within groups"),
    ],
)
def test_folds_keep_fixed_effects(halves, effects, design, kind):
    train, test = halves
    model = build(f"y ~ x1 + x2 + {effects} | z", train, **design)
    res = model.fit() if design else model.fit("cluster", {"groups": "firm"})
    check = res.cross_validate(rng=0)
    assert kind in words(check)
    true = res.mse_decomposition(test).mse["optimistic"]
    assert check.mse_decomposition().mse["optimistic"] < 1.25 * true
    assert 0.8 < res.interval_coverage(test, 0.1).coverage["overall"] < 0.96


def test_a_factor_of_several_groups_is_no_fixed_effect(data):
    model = build("y ~ x1 + C(firm.str[-1] < '5') | z", data, groups="firm")
    assert "grouped" in words(model.cross_validate(rng=0))
    with_years = build("y ~ x1 + C(year) | z", data, **PANEL)
    assert "grouped" in words(with_years.cross_validate(rng=0))
    with pytest.raises(rm.DataError, match="No held-out row.*fixed effect"):
        with_years.cross_validate(forward=True)


def test_tuning_with_fixed_effects_keeps_its_budget():
    """One panel's held-out cost is noisy, so the mean of several is judged."""
    costs = []
    for seed in range(4):
        data = panel(years=30, share=1, seed=seed)
        train, test = data[data.year < 2015], data[data.year >= 2015]
        model = build("y ~ x1 + x2 + C(firm) | z", train)
        with pytest.warns(rm.InferenceWarning, match="fixed effect.*within groups"):
            tuned = model.fit_tuned(0.1, 5, groups="firm", repeats=1, rng=0)
        assert tuned.summary_frame().change_inlier["tuned"] <= 0.1
        costs.append(tuned.mse_decomposition(test).change_inlier["tuned"])
    assert 0.03 < np.mean(costs) <= 0.1
    ours, paper = (r.get_prediction(test).se_mean.mean() for r in (tuned, tuned.paper))
    assert ours < 1.5 * paper
    with pytest.warns(rm.InferenceWarning, match="independent"):
        tuned.bootstrap(9, data=test, rng=0)


def test_rows_of_a_lost_level_are_left_out_and_counted(halves):
    train = halves[0]
    train = train[(train.firm != "firm 00") | (train.year >= 2013)]
    formula = "y ~ x1 + x2 + C(firm) | z"
    with pytest.warns(rm.InferenceWarning, match="2 of 437 rows.*left out"):
        check = build(formula, train, **PANEL).cross_validate(5, forward=True)
    without = build(formula, train[train.firm != "firm 00"], **PANEL)
    expected = without.cross_validate(5, forward=True).mse_decomposition()
    assert_allclose(check.mse_decomposition(), expected, atol=1e-8)
    assert "2 of 437 rows" in words(check)
    with pytest.warns(rm.InferenceWarning, match="2 of 437 rows"):
        triage = build(formula, train, **PANEL).fit_triage(cv=5, forward=True)
        tuned = triage.model.fit_tuned(0.1, 5, forward=True, linear=True)
    assert "2 of 437 rows" in words(triage.summary())
    assert "Folds of 'a': 2 of 437 rows" in words(rm.compare({"a": tuned}).summary())


@pytest.mark.filterwarnings("ignore:The design cannot measure")
def test_a_replicate_is_not_judged_on_levels_that_it_lost(halves):
    train, test = halves
    res = build("y ~ x1 + x2 + C(firm) | z", train, **PANEL).fit()
    with pytest.warns(rm.InferenceWarning, match="lost category"):
        boot = res.bootstrap(
            40,
            data=test,
            rng=0,
            statistic=lambda r: r.mse_decomposition(test).mse.iloc[0],
        )
    for name in ("optimistic.mse_inlier", "statistic"):
        assert boot.replicates[name].mean() < 1.1 * boot.params[name]


def test_held_out_rows_follow_the_design(data):
    test = panel(seed=1)
    model = build(FORMULA, data, **PANEL)
    res, tuned = model.fit(), model.fit_tuned(0.2, 3, rng=0, linear=True)
    boot = tuned.bootstrap(2000, data=test, rng=0)
    assert (boot.scheme, boot.record.clusters) == ("cluster", 30)
    error = rm.compare([res], test).summary_frame().loc["se_change_inlier"].item()
    assert error == pytest.approx(boot.bse["robust.change_inlier"], rel=0.1)
    bare = test.drop(columns="firm")
    assert "independent" in words(rm.compare([res], bare))
    with pytest.raises(rm.ArgumentError, match="'entity'.*data_groups="):
        res.bootstrap(9, data=bare)
    assert res.bootstrap(9, data=bare, data_groups=test.firm, rng=0).reps == 9


def test_the_summary_states_the_design(data):
    model = build("y ~ . - w - z2 | z", data, **PANEL)
    assert not [name for name in model.exog_names if "firm" in name or "year" in name]
    res = model.fit("hac-groupsum")
    with pytest.warns(rm.InferenceWarning, match="scheme='stationary'"):
        boot = res.bootstrap(9, rng=0)
    for results in (res, boot, model.cross_validate()):
        text = words(results.summary())
        for fact in ("No. entities: 30", "No. periods: 16", "Design df: 29"):
            assert fact in text
    assert "hac-groupsum (2 lags)" in words(res.summary())
    assert model.fit("HC1").cov_type == "HC1"


def test_the_design_is_saved_but_no_label_is(data, tmp_path):
    res = build("y ~ x1 + lag(x2) | z", data, **PANEL).fit("hac-panel")
    res.save(tmp_path / "a.rm")
    for other in (
        rm.load(tmp_path / "a.rm"),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
    ):
        assert other.resid.equals(res.resid)
        assert other.model.fit().bse.equals(res.model.fit().bse)
        assert other.bootstrap(9, rng=0).replicates.equals(
            res.bootstrap(9, rng=0).replicates
        )
    res.save(tmp_path / "a.rm", remove_data=True)
    loaded = rm.load(tmp_path / "a.rm")
    assert str(loaded.summary()) == str(res.summary())
    with pytest.warns(rm.SpecificationWarning, match="history"):
        assert loaded.predict(data).equals(res.predict(data))
    with zipfile.ZipFile(tmp_path / "a.rm") as zipped:
        assert b"firm 0" not in zipped.read("manifest.json")
        assert max(len(zipped.read(n)) for n in zipped.namelist()[1:]) < 8 * res.nobs


def test_arrays_and_the_regressor_take_a_design(data):
    expected = build(FORMULA, data, **PANEL).fit().bse
    indexed = data.set_index(["firm", "year"])
    x = indexed[["x1", "x2", "x3"]]
    by_levels = rm.RobustMiss(
        indexed.y, x.assign(one=1)[["one", *x]], indexed.z, **PANEL
    )
    assert_allclose(by_levels.fit().bse, expected)
    X = data[["x1", "x2", "x3", "z"]]
    regressor = RobustMissRegressor(["z"]).fit(
        X, data.y, entity=data.firm, time=data.year
    )
    assert_allclose(regressor.results_.bse, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        params = {"groups": data.firm}
        assert (
            len(cross_val_score(regressor, X, data.y, cv=GroupKFold(3), params=params))
            == 3
        )


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (lambda d: d, {"entity": "firm"}, "needs time=.*groups="),
        (lambda d: d, {"time": "year"}, "same time 2000.*entity="),
        (
            lambda d: pd.concat([d, d.loc[[7]]]),
            PANEL,
            "Rows 7, 7 .*'firm 00' and time 2007",
        ),
        (lambda d: d.assign(year=d.year.mask(d.index == 7)), PANEL, "'year'.*in row 7"),
        (lambda d: d.assign(firm=d.firm.mask(d.index == 7)), PANEL, "'firm'.*in row 7"),
        (lambda d: d.assign(year=d.year.astype(str)), PANEL, "to_datetime"),
        (lambda d: d, {**PANEL, "freq_weights": "k"}, "weights="),
        (lambda d: d[d.firm == "firm 00"], PANEL, "leave entity= out"),
    ],
)
def test_bad_designs(change, design, message):
    with pytest.raises(rm.RobustMissError, match=message):
        build(FORMULA, change(panel(share=1)), **design)


def test_options_that_do_not_suit_the_design(data):
    model = build(FORMULA, data, **PANEL)
    for call, message in [
        (lambda: model.fit("HAC"), "hac-panel"),
        (lambda: model.fit("stratified"), "strata="),
        (lambda: model.fit("hac-panel", {"maxlags": 16}), "maxlags"),
        (lambda: model.cross_validate(repeats=2), "Leave out repeats"),
        (lambda: model.cross_validate(17), "16 periods"),
        (lambda: build(FORMULA, data).fit("hac-groupsum"), "entity= and time="),
    ]:
        with pytest.raises(rm.ArgumentError, match=message):
            call()
