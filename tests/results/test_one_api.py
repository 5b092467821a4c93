"""What all results have in common, and what a GLM's lack."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import robustmiss as rm
from tests.helpers import FORMULA, SAVED, build, outcomes, simulate, words

FOLDS = {"cv": 3, "rng": 0, "repeats": 1}


@pytest.fixture(scope="module")
def everything():
    model = build(FORMULA, simulate())
    res, tuned = model.fit(), model.fit_tuned(0.1, **FOLDS)
    return {
        "fit": res,
        "bootstrap": res.bootstrap(30, rng=0),
        "tuned": tuned,
        "check": tuned.cross_validation,
        "triage": model.fit_triage(**FOLDS),
        "comparison": rm.compare([res, tuned], simulate(seed=1)),
    }


@pytest.mark.parametrize(
    "kind", ["fit", "bootstrap", "tuned", "check", "triage", "comparison"]
)
def test_every_summary_takes_alpha_title_and_digits(everything, kind):
    summary = everything[kind].summary
    usual = str(summary())
    assert str(summary(0.05)) == usual != str(summary(0.2)) == str(summary(alpha=0.2))
    assert str(summary(digits=6)) != usual
    assert str(summary(title="Table 1")).split()[:2] == ["Table", "1"]
    for name, value in (("alpha", 5), ("digits", -1), ("title", 1)):
        with pytest.raises(rm.ArgumentError, match=name):
            summary(**{name: value})


def test_the_held_out_interval_is_a_jackknife_of_the_log_ratio(everything):
    res, new = everything["fit"], simulate(seed=1)
    new = new[res.tail_frame(new)["tail"].astype(bool)]
    a, b = ((new.y - res.predict(new, k)) ** 2 for k in ("optimistic", "robust"))
    error = np.sqrt((len(new) - 1) * np.log((b.sum() - b) / (a.sum() - a)).var(ddof=0))
    for alpha in (0.05, 0.2, 0.125):
        margin = stats.t.isf(alpha / 2, len(new) - 1) * error
        found = everything["comparison"].record.entries["fit 1"].measured.interval
        expected = b.sum() / a.sum() * np.exp([-margin, margin]) - 1
        assert_allclose(found.at(alpha), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["check", "triage"])
def test_other_levels_are_saved_or_refused(everything, kind, tmp_path):
    everything[kind].save(tmp_path / "file")
    assert str(rm.load(tmp_path / "file").summary(0.2)) == str(
        everything[kind].summary(0.2)
    )
    old = rm.load(SAVED / "v4" / f"{kind.replace('check', 'cross-validation')}.rm")
    with pytest.raises(rm.DataRemovedError, match="alpha=0.05 only"):
        old.summary(0.2)


def test_a_triage_knows_its_rows_and_its_tail(everything):
    triage, res = everything["triage"], everything["fit"]
    assert (triage.nobs, triage.tail_region) == (400, res.tail_region)


def test_a_glm_is_a_sibling_of_least_squares():
    res = build(FORMULA, outcomes("binomial"), family="binomial").fit()
    assert rm.RobustMissResults not in type(res).__mro__
    assert isinstance(res, rm.RobustMissResults)  # as programs may still ask
    for name in ("w_c", "gate_params", "adaptive_params", "equality_test"):
        assert name not in dir(res)
        with pytest.raises(rm.NoCoefficientsError, match=f"{name} belongs.*w_t"):
            getattr(res, name)
    with pytest.raises(AttributeError, match="no attribute 'w_x'"):
        _ = res.w_x
    assert not hasattr(res.record.solution.predictor.linear, "w_c")
    assert words(pickle.loads(pickle.dumps(res)).summary()) == words(res.summary())


def test_held_out_rows_take_their_exposure_everywhere():
    data, new = outcomes("poisson", 300), outcomes("poisson", 200, seed=1)
    bare, t = new.drop(columns="t"), new.t.to_numpy()
    model = build(FORMULA, data, family="poisson", exposure="t")
    res, tuned = model.fit(), model.fit_tuned(0.1, **FOLDS)
    without = build(FORMULA, data, family="poisson").fit()
    calls = [
        lambda rows, **given: res.interval_coverage(rows, **given),
        lambda rows, **given: res.bootstrap(9, rng=0, data=rows, **given).replicates,
        lambda rows, **given: res.bootstrap(9, rng=0, exog=rows, **given).replicates,
        lambda rows, **given: tuned.bootstrap(9, rng=0, data=rows, **given).replicates,
        lambda rows, **given: rm.compare([res, without], rows, **given).summary_frame(),
    ]
    for call in calls:
        assert_allclose(call(bare, exposure=t), call(new))
        with pytest.raises(rm.ArgumentError, match="without offset="):
            call(new, offset=t)
    both = res.bootstrap(9, rng=0, data=bare, exog=bare[:2], exposure=2.0)
    assert both.params["predict.1"] == pytest.approx(res.predict(bare, exposure=2)[1])
    with pytest.raises(rm.ArgumentError, match="Pass those rows"):
        res.bootstrap(9, exposure=t)


def test_every_summary_counts_the_rows_of_zero_weight():
    data = simulate().assign(w=lambda rows: 1.0 * (rows.index >= 137))
    model = build(FORMULA, data, weights="w")
    res = model.fit()
    for results in (res, res.bootstrap(5, rng=0), model.cross_validate(**FOLDS)):
        assert "137 rows have a weight of zero" in words(results.summary())


def test_a_row_without_exposure_has_the_interval_zero():
    res = build(FORMULA, outcomes("poisson"), family="poisson", exposure="t").fit()
    new = outcomes("poisson", 3, seed=1)
    found = res.get_prediction(new.assign(t=new.t * [1, 0, 1])).summary_frame()
    assert (found.loc[1] == 0).all()
    assert_allclose(found.loc[[0, 2]], res.get_prediction(new).summary_frame()[::2])
