"""The counts and intervals of calibration()."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit
from sklearn.metrics import roc_auc_score

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.inference.units import Units
from robustmiss.procedures.new_rows import blocks_for_risks
from tests.helpers import build, words
from tests.procedures.tuned.test_decisions import FORMULA, QUICK, patients

ALL = ("optimistic", "all")


def model_of(data, **options):
    return build(FORMULA, data, family="binomial", **options)


@pytest.fixture(scope="module")
def res():
    return model_of(patients()).fit()


def error_of(row, name, df, alpha=0.05):
    """Recover a standard error from its interval."""
    bounds, value = row[[f"{name}_lower", f"{name}_upper"]], row[name]
    width = np.ptp(bounds if name == "slope" else logit(bounds) * value * (1 - value))
    return width / 2 / stats.t.isf(alpha / 2, df)


def test_the_errors_are_delongs_and_the_sandwichs(res):
    new = patients(500, 1)
    risk, row = res.predict(new, "optimistic"), res.calibration(new, alpha=0.1).loc[ALL]
    wins = risk[new.y == 1].to_numpy()[:, None] > risk[new.y == 0].to_numpy()
    delong = np.hypot(stats.sem(wins.mean(axis=0)), stats.sem(wins.mean(axis=1)))
    assert row.n == 500
    assert error_of(row, "auc", 499, 0.1) == pytest.approx(delong, rel=0.003)
    brier = stats.sem((new.y - risk) ** 2)
    assert error_of(row, "brier", 499, 0.1) == pytest.approx(brier)
    line = sm.Logit(new.y, sm.add_constant(logit(risk))).fit(disp=0, cov_type="HC0")
    assert error_of(row, "slope", 499, 0.1) == pytest.approx(
        line.bse.iloc[1], rel=0.002
    )


def test_weighted_clusters_agree_with_a_jackknife():
    res, new = model_of(patients(), weights="w", groups="ward").fit(), patients(400, 1)
    new = new.assign(risk=res.predict(new, "optimistic"))
    rest = (new[new.ward != ward] for ward in range(40))
    aucs = [roc_auc_score(d.y, d.risk, sample_weight=d.w) for d in rest]
    found = error_of(res.calibration(new).loc[ALL], "auc", 39)
    assert found == pytest.approx(np.sqrt(39 * np.var(aucs)), rel=0.03)


def test_strata_by_hand():
    # The first stratum has the totals 3 and 4, and the second 5, 9 and an empty unit.
    units = Units(
        np.array([0, 0, 1, 2, 3]), None, np.array([0, 0, 0, 1, 1]), np.array([2, 3])
    )
    expected = 2 * np.var([3, 4], ddof=1) + 3 * np.var([5, 9, 0], ddof=1)
    assert units.errors(np.array([[1.0, 2, 4, 5, 9]])) ** 2 == pytest.approx(expected)
    assert units.df() == 2


def test_strata_remove_the_variation_between_them():
    data = patients().assign(case=lambda d: d.y)
    triage = model_of(data, strata="case").fit_triage(0.3, **QUICK)
    for rows in (None, data):
        treat_all = triage.net_benefit(rows).loc["treat all"]
        assert treat_all.ci_upper - treat_all.ci_lower < 1e-7


def test_frequency_weights_are_repeated_rows(res):
    new = patients(100, 1).assign(k=np.resize([1, 2, 3], 100))
    counted = model_of(patients().assign(k=1), freq_weights="k").fit()
    repeated = new.loc[new.index.repeat(new.k)]
    assert_allclose(counted.calibration(new), res.calibration(repeated), 1e-6)


def test_clusters_are_followed_however_they_were_given():
    data = patients(150).assign(ward=range(150))
    copies = data.loc[data.index.repeat(3)].reset_index(drop=True)
    expected = model_of(data).fit().calibration().loc[ALL].drop("n")
    late = model_of(copies).fit("cluster", {"groups": "ward"})
    stated = model_of(copies, groups="ward").fit()
    for res, rows in itertools.product((late, stated), (None, copies)):
        table = res.calibration(rows)
        assert_allclose(table.loc[ALL].drop("n"), expected, atol=1e-6)
    with pytest.warns(rm.InferenceWarning, match="State groups= with the model"):
        late.calibration(copies.drop(columns="ward"))
    coarser = stated.model.fit("cluster", {"groups": copies.ward.to_numpy() // 3})
    with pytest.warns(rm.InferenceWarning, match="other clusters in cov_kwds"):
        coarser.calibration(copies)
    check = late.cross_validate(**QUICK).calibration().loc[ALL]
    width = expected.auc_upper - expected.auc_lower
    assert check.auc_upper - check.auc_lower == pytest.approx(width, rel=0.2)


def test_a_series_has_wider_intervals_than_independent_rows():
    data = patients(60)
    data = data.loc[data.index.repeat(8)].reset_index(drop=True).assign(t=range(480))
    series, plain = model_of(data, time="t").fit(), model_of(data).fit()
    found = series.calibration(data.sample(frac=1, random_state=0))
    assert_allclose(found, series.calibration(), atol=1e-9)
    wide, narrow = (t.loc[ALL] for t in (found, plain.calibration()))
    assert wide.auc - wide.auc_lower > 2 * (narrow.auc - narrow.auc_lower)


def test_all_rows_need_no_z(res):
    new = patients(200, 1)
    some = new.assign(z=new.z.where((new.y == 1) | (new.index % 4 == 0)))
    whole = res.calibration(new)
    for rows in (some, new.drop(columns="z"), new.assign(z=np.nan)):
        table = res.calibration(rows)
        assert_allclose(table.loc[ALL], whole.loc[ALL])
        assert table.n["oracle", "all"] == rows.get("z", pd.Series()).count()
    complete = res.calibration(some.dropna())
    assert_allclose(res.calibration(some).loc["oracle"], complete.loc["oracle"])
    drawn = graphics.plot_calibration(res, some, bins=1).axes[0].lines[0]
    assert drawn.get_ydata()[0] == pytest.approx(new.y.mean())
    with pytest.warns(rm.RobustMissWarning, match=f"leaves out {some.z.isna().sum()} "):
        graphics.plot_mse_curve(res, some)


def test_training_rows_without_z_count_too():
    data = patients()
    data["z"] = data.z.where((data.y == 1) | (data.index % 2 == 0))
    res = model_of(data, missing_z="adjust").fit()
    for source in (res, res.cross_validate(**QUICK)):
        table = source.calibration()
        assert table.n[ALL] == 300 and table.n["oracle", "all"] == data.z.count()
        assert table.observed[ALL] == pytest.approx(data.y.mean())
    assert f"{table.auc[ALL]:.3f}" in words(source.summary())


def test_tuned_fits_and_saved_results(res, tmp_path):
    tuned = res.model.fit_tuned(**QUICK)
    table = tuned.calibration()
    width = table.auc_upper - table.auc_lower
    assert width["tuned", "all"] == pytest.approx(width[ALL], rel=0.2)
    assert table.n["tuned"].equals(table.n["optimistic"])
    check = res.cross_validate(**QUICK)
    check.save(tmp_path / "check", remove_data=True)
    assert rm.load(tmp_path / "check").calibration().equals(check.calibration())
    res.save(tmp_path / "fit", remove_data=True)
    with pytest.warns(rm.InferenceWarning, match="need the training rows"):
        bare = rm.load(tmp_path / "fit").calibration()
    assert_allclose(bare.loc[:, :"n"], res.calibration().loc[:, :"n"])
    assert bare.auc_lower.isna().all()


def test_blocks_are_as_long_as_the_risks_persist(res):
    from arch.bootstrap import optimal_block_length

    data = patients(400, 1).assign(x1=2 * np.sin(np.arange(400) / 15))
    sample = model_of(data).fit().record.solution.problem.dataset.sample
    predictor = res.record.solution.predictor
    expected = optimal_block_length(res.predict(data, "optimistic"))["circular"].item()
    length = np.bincount(blocks_for_risks(np.arange(400), sample, predictor))[0]
    assert length == pytest.approx(expected, rel=0.1)
