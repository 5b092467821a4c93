"""The boosted first stage: what it may see, when it is kept, and with each option."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.model_selection import KFold, PredefinedSplit

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.tuning import boosting
from robustmiss.datasets import make_heavy_tails
from robustmiss.procedures.fold_plan import FoldOptions, plan_folds
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.tuned import cross_fitting, refits
from tests.helpers import build, words

FORMULA = "y ~ x1 + x2 | z"
QUICK = {"cv": 3, "rng": 0, "repeats": 1}


def steps(n, family="gaussian", seed=0):
    """Draw rows in which y and z jump with x, as no smooth learner can follow."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.integers(16, size=n), rng.normal(size=n)
    jump = np.array([1, -1, 1, 1, -1, -1, 1, -1, -1, 1, -1, 1, 1, -1, 1, -1])[x1]
    z = jump + 0.5 * x2 + 0.7 * rng.normal(size=n)
    exposure = rng.uniform(0.5, 2, n)
    y = {
        "gaussian": lambda: rng.normal(jump + z, 0.5),
        "binomial": lambda: 1 * (rng.random(n) < expit(jump + z)),
        "poisson": lambda: rng.poisson(exposure * np.exp((jump + z) / 2)),
        "gamma": lambda: rng.gamma(3, exposure * np.exp((jump + z) / 2) / 3),
    }[family]()
    row = np.arange(n)
    design = {"t": exposure, "k": 1 + row % 2, "firm": row % 30, "year": row // 30}
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "z": z, **design})


def planned(model, given):
    solution = model.fit().record.solution
    rng = np.random.default_rng(0)
    plan = plan_folds(solution.problem, solution.predictor, given, rng)
    return solution, plan, cross_fitting.partition(solution, plan, given)


def cross_fitted(data):
    solution, plan, cut = planned(build(FORMULA, data), FoldOptions(3))
    every = np.ones(len(data))
    return cross_fitting.cross_fit(
        plan.estimator, solution.predictor, cut, every, Workers()
    )


@pytest.fixture(scope="module")
def tuned():
    return build(FORMULA, steps(600)).fit_tuned(0.1, **QUICK)


def test_it_finds_what_the_smooth_learners_miss(tuned, monkeypatch):
    monkeypatch.setattr(cross_fitting, "trust", lambda *_: 0.0)
    smooth, test = tuned.model.fit_tuned(0.1, **QUICK), steps(4000, seed=1)
    assert tuned.boosted and not smooth.boosted
    assert "flexible, boosted" in words(tuned.summary())
    ours, theirs = (f.mse_decomposition(test).loc["tuned"] for f in (tuned, smooth))
    assert ours.mse_tail < 0.8 * theirs.mse_tail and ours.change_inlier < 0.1
    sources = tuned.gain_sources()
    assert sources.change_inlier["flexibility"] < -0.5
    assert sources.change_tail["tail_weighting"] < 0
    assert "posterior" not in tuned.shares and tuned.shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("df", [3, np.inf])
def test_linear_data_get_no_first_stage(df):
    data = make_heavy_tails(1000, df=df, rng=0)
    assert not build("y ~ x1 + x2 + x3 | z", data).fit_tuned(0.1, **QUICK).boosted


@pytest.mark.parametrize("check_rows", [20, 200], ids=["stopped early", "fixed"])
def test_a_blocks_outcomes_do_not_reach_its_own_lifts(check_rows, monkeypatch):
    monkeypatch.setattr(cross_fitting, "_FEWEST_CHECK_ROWS", check_rows)
    monkeypatch.setattr(boosting, "_ROUNDS", (16,))
    data = steps(400)
    before = cross_fitted(data)
    own = before.blocks == 2
    after = cross_fitted(data.assign(y=data.y.mask(own, -data.y / 9)))
    assert_allclose(after.sample.lifts[own], before.sample.lifts[own], atol=1e-9)
    assert np.abs(after.sample.lifts - before.sample.lifts)[~own, 0].mean() > 0.05
    rows = before.sample.take(slice(None))
    assert_allclose(before.stage.lifted(rows, before.blocks).lifts, rows.lifts)


@pytest.mark.parametrize(
    ("design", "given", "whole"),
    [
        ({"groups": "firm"}, FoldOptions(3), "firm"),
        ({}, FoldOptions(3, groups="firm"), "firm"),
        ({"entity": "firm", "time": "year"}, FoldOptions(3), "year"),
        ({}, FoldOptions(PredefinedSplit(np.arange(600) % 30)), "firm"),
    ],
)
def test_the_parts_keep_the_designs_units_whole(design, given, whole):
    data = steps(600)
    cut = planned(build(FORMULA, data, **design), given)[2]
    assert not cut.nested and len(set(cut.parts)) == 10
    assert (pd.Series(cut.parts).groupby(data[whole]).nunique() == 1).all()


@pytest.mark.parametrize("folds", [{"cv": 2, "forward": True}, {"cv": KFold(2)}])
def test_other_folds_get_a_first_stage_that_saw_no_test_row(folds, monkeypatch):
    monkeypatch.setattr(boosting, "_UNCHECKED_TREES", 8)
    seen, corrections = [], refits.corrections

    def spy(*arguments):
        seen.append(arguments[-1].lifts)
        return corrections(*arguments)

    monkeypatch.setattr(refits, "corrections", spy)
    data = steps(600)
    for rows in (data, data.assign(y=data.y.mask(data.index >= 400, data.y / 2))):
        assert build(FORMULA, rows).fit_tuned(0.1, **folds).boosted
    assert_allclose(seen[1], seen[3], atol=1e-9)  # the last fold tests those rows


def noise(copies, seed):
    """Draw 900 rows of pure noise, in units of near copies."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(
        rng.normal(size=(900 // copies, 4)), columns=[*"yz", "x1", "x2"]
    )
    data = units.loc[units.index.repeat(copies)].reset_index(names="unit")
    data[list(units)] += 0.01 * rng.normal(size=(900, 4))
    return data


@pytest.mark.parametrize(
    ("copies", "draws"), [(1, 1), (6, 12)], ids=["pure noise", "near duplicates"]
)
def test_no_gain_is_claimed_on_noise(copies, draws, monkeypatch):
    # Of 150 independent units a claim varies by 5 points, so several are averaged.
    tables = [noise(copies, seed) for seed in range(draws)]
    models = [build(FORMULA, t, groups="unit", tail_alpha=0.6) for t in tables]
    assert not models[0].fit_tuned(0.1, **QUICK).boosted
    if copies > 1:  # without the design, the trees remember each unit
        assert cross_fitted(tables[0]) is not None
    # Even if the stage is forced in, the folds must show that it is worthless.
    monkeypatch.setattr(cross_fitting, "trust", lambda *_: 1.0)
    frames = [model.fit_tuned(1, **QUICK).summary_frame() for model in models]
    forced = sum(frame.loc["tuned"] for frame in frames) / draws
    # The learners take such lifts back, which leaves a change of about zero.
    assert forced.change_inlier > -0.005 and forced.change_tail > -0.05


@pytest.mark.filterwarnings("ignore:remove_data=True leaves out the rows")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"missing_z": "adjust", "weights": "t"}),
        ("binomial", {"groups": "firm"}),
        ("poisson", {"exposure": "t", "entity": "firm", "time": "year"}),
        ("gamma", {"exposure": "t", "tail": "upper"}),
    ],
)
def test_with_each_family_and_option(family, options, tmp_path):
    train, test = steps(600, family), steps(3000, family, 1)
    if "missing_z" in options:
        train["z"] = train.z.mask(train.index % 3 == 0)
    fit = build(FORMULA, train, family=family, **options).fit_tuned(0.1, **QUICK)
    found = fit.mse_decomposition(test).loc["tuned"]
    assert fit.boosted and found.change_inlier < 0.1 and found.change_tail < -0.5
    if "exposure" in options:
        assert_allclose(fit.predict(test, exposure=2 * test.t), 2 * fit.predict(test))
    fit.save(tmp_path / "a.rm", remove_data=True)
    assert rm.load(tmp_path / "a.rm").predict(test).equals(fit.predict(test))


def test_a_saved_fit_needs_no_booster(tuned, tmp_path, monkeypatch):
    test = steps(20, seed=1)
    tuned.save(tmp_path / "a.rm")
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)  # importing it now fails
    loaded = rm.load(tmp_path / "a.rm")
    assert str(loaded.summary()) == str(tuned.summary())
    assert_array_equal(loaded.record.rows.blocks, tuned.record.rows.blocks)
    frame = loaded.get_prediction(test).summary_frame()
    assert_allclose(frame["mean"], tuned.predict(test), rtol=1e-12)
    assert 0.2 < frame.mean_se.mean() < 0.8  # fits to new samples have an SD of 0.4
    y = graphics.plot_correction(loaded, test).axes[0].lines[0].get_ydata()
    assert_allclose(y, frame["mean"] - tuned.predict(test, "optimistic"))


def test_a_row_and_its_copies_are_one_unit_of_the_evidence_for_the_trees():
    shuffled = pd.concat([steps(200)] * 3).sample(frac=1, random_state=0)
    model = build(FORMULA, shuffled.reset_index(drop=True))
    cut = planned(model, FoldOptions(3))[2]
    assert_array_equal(pd.factorize(cut.units)[0], pd.factorize(shuffled.index)[0])


@pytest.mark.filterwarnings("ignore:.* have an exact copy")
def test_frequency_weights_equal_repeated_rows():
    data = steps(300)
    counted = build(FORMULA, data, freq_weights="k").fit_tuned(0.1, **QUICK)
    repeated = build(FORMULA, data.loc[data.index.repeat(data.k)])
    assert counted.boosted
    blocks = pd.Series(counted.record.rows.blocks, data.index.repeat(data.k))
    assert (blocks.groupby(level=0).nunique() == 1).all()  # copies stay together
    expected = repeated.fit_tuned(0.1, **QUICK).predict(data)
    assert_allclose(counted.predict(data), expected, atol=1e-5)


def test_units_and_workers_do_not_matter(tuned, capsys):
    data = steps(600)
    moved = data.assign(x1=data.x1 * 1e6, z=data.z / 1000 + 3, y=data.y * 10)
    other = build(FORMULA, moved).fit_tuned(0.1, **QUICK, n_jobs=2, progress=True)
    assert "boosting y" in capsys.readouterr().err
    assert_allclose(other.predict() / 10, tuned.predict(), atol=1e-5)


def test_neither_the_event_nor_a_constant_offset_matters():
    data = steps(400, "binomial").assign(o=lambda d: np.log(d.t))
    a, b = (
        build(FORMULA, d, family="binomial", offset="o").fit_tuned(0.1, **QUICK)
        for d in (data, data.assign(y=1 - data.y, o=3 - data.o))
    )
    assert a.boosted
    assert_allclose(a.predict(), 1 - b.predict(), atol=1e-5)
