"""Which rows to measure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.inference.gain_curve import trace
from robustmiss.core.loss import LOSSES
from robustmiss.core.tuning.ranker import Ranker
from tests.helpers import build, outcomes, words

FORMULA = "y ~ x1 + x2 | z"
QUICK = {"rng": 0, "cv": 3, "repeats": 1}


def rows(n, seed=0, uneven=0.5, slope=2):
    """z is x1 plus noise of SD ``sd``, so measuring it gains (slope * sd)^2."""
    rng = np.random.default_rng(seed)
    x1, x2, noise, error = rng.normal(size=(4, n))
    sd = np.exp(uneven * np.tanh(x2))
    z = x1 + sd * noise
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, "y": slope * z + error, "sd": sd})


@pytest.fixture(scope="module")
def triage():
    return build(FORMULA, rows(4000)).fit_triage(**QUICK)


def test_the_score_is_the_expected_fall_in_loss(triage):
    new = rows(1000, 1)
    scores, expected = triage.predict(new[["x1", "x2"]]), (2 * new.sd) ** 2
    assert scores.mean() == pytest.approx(expected.mean(), rel=0.1)
    assert scores.corr(expected) > 0.85
    assert triage.beats_random and "beats random choice" in words(triage.summary())


def test_with_a_threshold_it_is_the_chance_of_crossing():
    new = rows(1000, 1)
    triage = build(FORMULA, rows(4000)).fit_triage(1.0, **QUICK)
    found = triage.predict(new)
    assert triage.threshold == 1.0
    assert (
        np.abs(found - norm.cdf(-np.abs(2 * new.x1 - 1) / (2 * new.sd))).mean() < 0.03
    )


@pytest.mark.parametrize("family", LOSSES)
def test_the_divergence_is_the_excess_of_expected_loss(family):
    loss, y = (
        LOSSES[family],
        np.array([0.0, 1, 1, 1] if family != "gamma" else [0.5, 1]),
    )
    excess = np.mean(loss.values(y, y - 0.4) - loss.values(y, y - 0.75))
    assert loss.divergence(np.array(0.75), np.array(0.4)) == pytest.approx(excess)


def test_the_curve_by_hand(triage):
    new = rows(1000, 1)
    res = triage.model.fit()
    before, after = (res.predict(new, which) for which in ("optimistic", "oracle"))
    gain = (new.y - before) ** 2 - (new.y - after) ** 2
    curve = triage.gain_curve(new).set_index("share")
    assert curve.gain[0.2] == pytest.approx(
        gain[triage.select(new, 0.2)].sum() / gain.sum()
    )
    best = ((after - before) ** 2).nlargest(200).index
    assert curve.best[0.2] == pytest.approx(gain[best].sum() / gain.sum())
    assert_allclose(curve.loc[[0, 1]], [[0] * 5, [1] * 5], atol=1e-12)
    line = graphics.plot_gain_curve(triage, new).axes[0].lines[0]
    assert_allclose(line.get_ydata(), curve.gain)


def test_the_interval_counts_units_and_ties_are_random_choice():
    rng = np.random.default_rng(0)
    scores, gain = rng.normal(size=400), rng.normal(2, 1, 400)
    units = np.arange(400)
    curve = trace(scores, gain, gain, np.ones(400), units)
    # For independent gains the share has the variance s (1 - s) var / (n mean^2).
    assert curve.high[4] - curve.low[4] == pytest.approx(2 * 1.96 * 0.4 / 40, rel=0.2)
    thrice = trace(
        *(np.repeat(v, 3) for v in (scores, gain, gain, np.ones(400), units))
    )
    assert_allclose(thrice.low, curve.low)
    tied = trace(0 * scores, gain, gain, np.ones(400), units)
    assert_allclose(tied.earned, np.arange(21) / 20)
    assert not tied.beats_random


def test_the_summary_admits_failure(triage):
    even = build(FORMULA, rows(600, uneven=0)).fit_triage(**QUICK)
    assert "no better than random choice" in words(even.summary())
    useless = build(FORMULA, rows(600, slope=0)).fit_triage(**QUICK)
    assert "z is worth little" in words(useless.summary())
    with pytest.warns(rm.InferenceWarning, match="gains nothing"):
        assert triage.gain_curve(rows(200, slope=0)).gain.isna().all()


@pytest.mark.parametrize("repeats", [1, 4])
def test_a_handful_of_changed_decisions_gives_a_wide_interval(repeats):
    data = rows(200)
    data["z"] = data.x1 + (data.z - data.x1) / 20
    data["y"] = data.z + data.x2
    triage = build(FORMULA, data).fit_triage(0, **QUICK | {"repeats": repeats})
    before, after = (triage.predict_outcome(data.assign(z=z)) for z in (np.nan, data.z))
    changed = ((before > 0) != (after > 0)).sum()
    assert 1 <= changed <= 5
    in_sample, out_of_fold = (triage.gain_curve(d).iloc[10] for d in (data, None))
    assert in_sample.gain == out_of_fold.gain == 1
    assert in_sample.ci_lower == pytest.approx(0.025 ** (1 / changed), abs=0.04)
    assert out_of_fold.ci_lower < 0.6


def test_z_is_not_called_worthless_on_too_few_rows():
    data = rows(250).assign(y=lambda d: np.sign(d.x2) + d.z / 1000)
    data["x2"] = np.sign(data.x2)
    # No change in 250 rows allows a rate of 1.5%, however often each is held out.
    said = words(build(FORMULA, data).fit_triage(0, **QUICK | {"repeats": 4}).summary())
    assert "changes 0.0% of the decisions" in said and "worth little" not in said


def test_the_gate_is_used_where_it_ranks_better(monkeypatch):
    data = rows(3000)
    data["z"] = data.x1 + np.abs(data.x1) * (data.z - data.x1)
    data["y"] = 2 * data.z + data.x2
    monkeypatch.setattr(Ranker, "scores", lambda _, __, sample: sample.x[:, 1] * 0)
    model = build(FORMULA, data)
    triage = model.fit_triage(**QUICK)
    ratio = triage.predict() / model.fit().predict(which="tail_prob")
    assert np.ptp(ratio) < 1e-9 and "the gate" in words(triage.summary())


def test_selection(triage):
    new = pd.concat([rows(5, 1)] * 4, ignore_index=True).set_axis([7] * 20)
    top = triage.predict(new[:5]).argmax()
    assert list(np.flatnonzero(triage.select(new, share=0.19))) == [
        top,
        top + 5,
        top + 10,
    ]
    assert not triage.select(new, share=0).any()
    new.iloc[[2, 3], 0] = np.nan
    with pytest.warns(rm.RobustMissWarning, match="2 of 20 rows"):
        assert list(np.flatnonzero(~triage.select(new, share=1))) == [2, 3]
    for share in (-0.1, 20, np.nan, "all"):
        with pytest.raises(rm.ArgumentError, match="share"):
            triage.select(new, share=share)


@pytest.mark.parametrize("threshold", [0, 1, 30, np.nan, "high", True])
def test_a_threshold_must_be_in_range(threshold):
    with pytest.raises(rm.ArgumentError, match="threshold"):
        build(FORMULA, outcomes("binomial"), family="binomial").fit_triage(threshold)


@pytest.mark.parametrize(
    ("family", "threshold", "options"),
    [
        ("binomial", 0.3, {"weights": "k", "groups": "firm"}),
        ("binomial", None, {"missing_z": "adjust", "offset": "x3"}),
        ("poisson", None, {"exposure": "t", "freq_weights": "flag"}),
        ("gamma", 2, {"time": "day", "tail": "z > 6"}),
    ],
)
def test_with_each_option(family, threshold, options, tmp_path):
    train = outcomes(family, 2000).assign(day=np.arange(2000))
    test = outcomes(family, 6000, 1).assign(day=np.arange(6000))
    if "missing_z" in options:
        train["z"] = train.z.mask(train.index % (2 + train.y) == 0)
    model = build(FORMULA, train, family=family, **options)
    triage = model.fit_triage(threshold, 0, cv=3)
    held_out = triage.gain_curve(test).iloc[4]
    assert held_out.gain > 0.2
    assert held_out.gain == pytest.approx(triage.gain_curve().gain[4], abs=0.15)
    scores, res = triage.predict(test), model.fit()
    before, after = (res.predict(test, k).to_numpy() for k in ("optimistic", "oracle"))
    gain = LOSSES[family].divergence(after, before)
    if threshold:
        gain = (before > threshold) != (after > threshold)
    assert scores.mean() == pytest.approx(gain.mean(), rel=0.3)
    if "exposure" in options:
        assert_allclose(triage.predict(test, exposure=2 * test.t), 2 * scores)
    with pytest.warns(rm.RobustMissWarning, match="can still reveal"):
        triage.save(tmp_path / "a", remove_data=True)
    loaded = rm.load(tmp_path / "a")
    assert loaded.predict(test).equals(scores)
    assert str(loaded.summary()) == str(triage.summary())
