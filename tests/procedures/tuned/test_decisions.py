"""From a triage to decisions: predictions, cutoffs and net benefit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.inference.gain_curve import Decisions, top_share
from robustmiss.core.inference.units import Units
from robustmiss.diagnostics.triage import notes_on_net_benefit
from tests.helpers import build, words

FORMULA = "y ~ x1 + x2 | z"
QUICK = {"rng": 0, "cv": 2, "repeats": 1}


def patients(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "z", "v"])
    data["z"] += 0.5 * data.x1
    data["shift"], data["w"] = rng.normal(0, 0.5, n), rng.uniform(0.3, 3, n)
    risk = expit(0.5 * data.x1 + 1.5 * data.z + data.v / 2 + data["shift"] - 0.7)
    return data.assign(y=1 * (rng.random(n) < risk), ward=np.arange(n) // 10)


def triage_of(data, threshold=0.3, folds=QUICK, formula=FORMULA, **options):
    model = build(formula, data, family="binomial", **options)
    return model.fit_triage(threshold, **folds)


@pytest.fixture(scope="module")
def triage():
    return triage_of(patients())


@pytest.fixture(scope="module")
def weighted():
    return triage_of(patients(), weights="w", offset="shift")


def by_hand(y, treated, weights):
    hits, false = weights[treated & (y == 1)].sum(), weights[treated & (y == 0)].sum()
    benefit = (hits - false * 0.3 / 0.7) / weights.sum()
    return benefit, hits / weights[y == 1].sum(), 1 - false / weights[y == 0].sum()


def test_measured_rows_get_the_oracle_and_the_others_the_plain_glm(weighted):
    train, new = patients(), patients(40, 1)
    expected = []
    for columns in (["x1", "x2", "z"], ["x1", "x2"]):
        design, family = sm.add_constant(train[columns]), sm.families.Binomial()
        glm = sm.GLM(train.y, design, family, train["shift"], var_weights=train.w).fit()
        expected.append(glm.predict(sm.add_constant(new[columns]), offset=new["shift"]))
    has_z = new.index % 3 == 0
    new = new.assign(z=new.z.where(has_z), x1=new.x1.mask(new.index == 4))
    wanted = expected[0].where(has_z, expected[1]).mask(new.index == 4)
    assert_allclose(weighted.predict_outcome(new), wanted, 1e-6)
    given = weighted.predict_outcome(new.drop(columns="shift"), offset=new["shift"])
    assert_allclose(given, wanted, 1e-6)
    patient = new.iloc[1].drop("z").to_dict()
    assert_allclose(weighted.predict_outcome(patient), wanted[1], 1e-6)


def test_arrays_and_a_part_of_z():
    data, new = patients(), patients(60, 1)
    x, z = ["x1", "x2"], ["z", "v"]
    model = rm.RobustMiss(data.y, sm.add_constant(data[x]), data[z], family="binomial")
    triage, res = model.fit_triage(0.3, **QUICK), model.fit()
    exog, some = sm.add_constant(new[x]).to_numpy(), new[z].to_numpy(copy=True)
    some[:20], some[20:40, 0] = np.nan, np.nan
    found = triage.predict_outcome((exog, some))
    assert_allclose(found[:20], res.predict(exog[:20], "optimistic"))
    assert_allclose(found[20:], res.predict((exog, some), "available")[20:])
    table = triage.net_benefit((new.y.to_numpy(), exog, new[z].to_numpy()))
    assert table.measured["triage"] == pytest.approx(0.2)


@pytest.mark.parametrize("weights", [None, "w"])
def test_net_benefit_by_hand(triage, weighted, weights):
    triage, new = weighted if weights else triage, patients(200, 1)
    w = new.w if weights else pd.Series(1.0, new.index)
    before = triage.predict_outcome(new.drop(columns="z"))
    measured = {
        "measure none": new.index < 0,
        "nearest threshold": (before - 0.3).abs().rank() <= 50,
        "triage": triage.select(new, 0.25),
        "measure all": new.index >= 0,
    }
    table = triage.net_benefit(new, 0.25)
    assert list(table.index) == ["treat all", *measured]
    columns = ["net_benefit", "sensitivity", "specificity"]
    assert_allclose(table.loc["treat all", columns], by_hand(new.y, new.y >= 0, w))
    for policy, rows in measured.items():
        treated = triage.predict_outcome(new.assign(z=new.z.where(rows))) > 0.3
        assert_allclose(table.loc[policy, columns], by_hand(new.y, treated, w))
        assert table.measured[policy] == pytest.approx(np.average(rows, weights=w))
    if not weights:
        benefits = treated * (new.y - (1 - new.y) * 0.3 / 0.7)
        interval = stats.ttest_1samp(benefits, 0).confidence_interval()
        assert_allclose(table.loc["measure all", ["ci_lower", "ci_upper"]], interval)


def test_net_benefit_out_of_fold_by_hand():
    data = patients()
    halves = np.arange(150), np.arange(150, 300)
    triage = triage_of(data, folds={"cv": [halves, halves[::-1]]}, weights="w")
    risk = pd.concat(
        build(FORMULA, data.iloc[train], family="binomial", weights="w")
        .fit()
        .predict(data.iloc[test], "oracle")
        for train, test in (halves[::-1], halves)
    )
    table = triage.net_benefit(share=0.4)
    expected = by_hand(data.y, risk > 0.3, data.w)[0]
    assert table.net_benefit["measure all"] == pytest.approx(expected)
    assert_allclose(table.measured, [0, 0, 0.4, 0.4, 1])
    rows = triage.record.rows
    above = np.average(rows.scores > triage.cutoff(0.3), weights=np.roll(data.w, 150))
    assert above == pytest.approx(0.3, abs=0.01)


def test_ties_at_the_edge_share_what_is_left():
    found = top_share(np.array([3, 1, 2, 2]), np.array([1.0, 5, 1, 3]), 0.3)
    assert_allclose(found, [1, 0, 0.5, 0.5])


def test_rows_without_z_are_counted_or_adjusted_for(triage):
    new = patients(400, 1)
    new["p"] = np.where(new.y == 1, 1, 0.5)
    some = new.assign(z=new.z.where((new.y == 1) | (new.index % 2 == 0)))
    for method in (triage.gain_curve, triage.net_benefit):
        with pytest.warns(
            rm.RobustMissWarning, match=f"{some.z.isna().sum()} of these"
        ):
            method(some)
    adjusted = triage_of(some, missing_z="adjust", z_prob="p")
    w = some.z.notna() / some.p
    seen = some.assign(z=some.z.where(adjusted.select(some)))
    expected = by_hand(some.y, adjusted.predict_outcome(seen) > 0.3, w)[0]
    assert adjusted.net_benefit(some).net_benefit["triage"] == pytest.approx(expected)
    expected = by_hand(some.y, some.y >= 0, w)[0]
    assert adjusted.net_benefit().net_benefit["treat all"] == pytest.approx(expected)


@pytest.mark.parametrize("stated", [True, False])
def test_copies_within_a_cluster_do_not_narrow_the_intervals(stated):
    def fourfold(data):
        return data.assign(ward=data.index).loc[data.index.repeat(4)].reset_index()

    data, new = fourfold(patients(100)), patients(100, 1)
    if stated:
        triage = triage_of(data, groups="ward")
    else:
        triage = triage_of(data, folds=QUICK | {"groups": "ward"})
    each = new.assign(ward=new.index)
    assert_allclose(triage.net_benefit(fourfold(new)), triage.net_benefit(each))
    assert_allclose(triage.gain_curve(fourfold(new)), triage.gain_curve(each))
    assert triage.record.benefit.df == 99
    for method in (triage.gain_curve, triage.net_benefit):
        with pytest.warns(
            rm.InferenceWarning, match="cannot follow the clusters.*ward"
        ):
            method(new.drop(columns="ward"))
        with pytest.warns(rm.InferenceWarning, match="one label only"):
            assert method(new.assign(ward=0)).ci_lower.isna().all()


def test_one_patient_at_a_time(triage):
    new = patients(500, 1)
    cutoff, scores = triage.cutoff(0.2), triage.predict(new)
    chosen = triage.select(new, cutoff=cutoff)
    assert chosen.mean() == pytest.approx(0.2, abs=0.1)
    best, worst = new.loc[scores.idxmax()], new.loc[scores.idxmin()].to_dict()
    assert triage.select(best, cutoff=cutoff).tolist() == [True]
    assert triage.select(worst, cutoff=cutoff).tolist() == [False]
    assert triage.select(new, cutoff=triage.cutoff(1)).all()
    with pytest.warns(rm.RobustMissWarning, match=r"cutoff=triage.cutoff\(0.2\)"):
        assert not triage.select(best).any()
    with pytest.raises(rm.ArgumentError, match="share and cutoff"):
        triage.select(new, 0.2, cutoff=cutoff)


def test_training_rows_that_were_left_out_keep_their_place():
    data = patients(120).assign(t=np.arange(120)[::-1])
    data.loc[5, "x1"] = np.nan
    triage = triage_of(data, subset=data.index < 100, time="t")
    used = (data.index < 100) & (data.index != 5)
    for method in (triage.predict, triage.predict_outcome):
        assert_allclose(method(), method(data[used]).reindex(data.index))
    assert (triage.select(share=1) == used).all()


def test_saved_triages(triage, tmp_path):
    new = patients(50, 1)
    triage.save(tmp_path / "whole")
    with pytest.warns(rm.RobustMissWarning, match="can still reveal"):
        triage.save(tmp_path / "bare", remove_data=True)
    whole, bare = rm.load(tmp_path / "whole"), rm.load(tmp_path / "bare")
    assert whole.net_benefit(share=0.5).equals(triage.net_benefit(share=0.5))
    assert bare.cutoff(0.137) == triage.cutoff(0.137)
    assert bare.predict_outcome(new).equals(triage.predict_outcome(new))
    for data in (None, new):
        assert bare.net_benefit(data).equals(triage.net_benefit(data))
    with pytest.raises(rm.DataRemovedError, match="held-out rows"):
        bare.net_benefit(share=0.5)
    old = rm.load(Path(__file__).parents[2] / "saved" / "v4" / "triage.rm")
    with pytest.raises(rm.DataRemovedError, match=r"Run fit_triage\(\) again"):
        old.cutoff(0.2)


def test_net_benefit_needs_a_threshold_and_two_outcomes():
    data = patients(80)
    with pytest.raises(rm.ArgumentError, match=r"fit_triage\(threshold="):
        triage_of(data, None).net_benefit()
    with pytest.raises(rm.ArgumentError, match="'v' is not 0 or 1"):
        build("v ~ x1 + x2 | z", data).fit_triage(0.3, **QUICK).net_benefit(data)


@pytest.mark.parametrize(
    ("found", "event", "verdict"),
    [(4, 1, "neither clearly"), (30, 1, "makes better"), (30, 0, "makes worse")],
)
def test_a_lead_is_claimed_only_on_enough_changed_decisions(found, event, verdict):
    y, chosen = np.resize([0.0, 1.0], 400), np.zeros(400)
    chosen[np.flatnonzero(y == event)[:found]] = 1
    one = np.ones(400)
    rows = Decisions(y, 0 * one, one, chosen, chosen, one, one, Units(np.arange(400)))
    (note,) = notes_on_net_benefit(rows.net_benefit(0.3), 0.05)
    nobody, nearest = note.split("measuring nobody")
    assert verdict in nobody and "neither clearly" in nearest


def test_the_summary_and_the_curve_show_the_table(triage):
    table = triage.net_benefit()
    assert f"triage {table.net_benefit['triage']:.3f}" in words(triage.summary())
    assert "measuring nobody" in words(triage.summary())
    lines = graphics.plot_decision_curve(triage).axes[0].lines[:5]
    assert [line.get_label() for line in lines] == list(table.index)
    assert_allclose([np.interp(0.3, *k.get_data()) for k in lines], table.net_benefit)
    at, treat_all = lines[0].get_data()
    events = patients().y.mean()
    assert_allclose(treat_all, events - (1 - events) * at / (1 - at))


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_scores_ignore_the_event_label_and_a_constant_in_the_offset(threshold):
    data = patients(200)
    shifted = data.assign(shift=data["shift"] + 4)
    mirrored = data.assign(y=1 - data.y, shift=-data["shift"])
    cases = (data, threshold), (shifted, threshold), (mirrored, threshold and 0.7)
    first, *others = (triage_of(*case, offset="shift") for case in cases)
    for other in others:
        assert_allclose(other.predict(), first.predict(), rtol=1e-4, atol=1e-8)
        assert other.cutoff(0.2) == pytest.approx(first.cutoff(0.2), rel=1e-4)


def test_the_gates_scores_grow_with_the_exposure():
    data = patients(200)
    data["y"] = np.random.default_rng(0).poisson(data.w * np.exp(data.z / 2))
    model = build(FORMULA, data, family="poisson", exposure="w")
    learnt = model.fit_triage(**QUICK).record
    triage = rm.TriageResults(model, replace(learnt, by_gate=True))
    assert_allclose(
        triage.predict(data, exposure=10), 10 * triage.predict(data, exposure=1)
    )
    res = model.fit()
    before, after = (res.predict(which=k) for k in ("optimistic", "oracle"))
    expected = sm.families.Poisson().deviance(after, before) / len(data)
    assert triage.predict().mean() == pytest.approx(expected)
