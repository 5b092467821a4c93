"""Coefficients, intervals, the bootstrap and plots of a tuned fit."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.tuning import linear_learners as linear_learners
from robustmiss.datasets import make_heavy_tails
from tests.helpers import FORMULA, SAVED, build

TRAIN = make_heavy_tails(800, df=8, rng=0)
TEST = make_heavy_tails(3000, df=8, rng=1)


@pytest.fixture(scope="module")
def tuned():
    return build(FORMULA, TRAIN).fit_tuned(0.1, 5, 0, repeats=1)


@pytest.fixture(scope="module")
def linear():
    return build(FORMULA, TRAIN).fit_tuned(0.1, 5, 0, linear=True)


def test_linear_learners_equal_weighted_least_squares(linear):
    paper = linear.paper
    estimator = paper.record.solution.estimator("")
    counts = np.ones((1, len(TRAIN)))
    fit = estimator.fit(counts)
    ours = linear_learners.corrections(estimator, counts, fit, np.array([4.0]))[0, :, 0]
    x, y = paper.model.exog, paper.model.endog
    weights = 1 + 4 * paper.tail_frame()["tail"].to_numpy(float)
    assert_allclose(paper.w_o + ours[0], sm.WLS(y, x, weights).fit().params)
    narrow = sm.WLS(y - x @ paper.w_o, sm.add_constant(paper.impute()), weights).fit()
    assert_allclose(x @ ours[1], narrow.fittedvalues)


def test_a_linear_fit_has_coefficients(linear):
    assert_allclose(linear.model.exog @ linear.params, linear.predict())
    assert linear.mse_decomposition(TEST).change_tail["tuned"] < -0.1
    assert "Tuned coefficients" in str(linear.summary())
    assert f"({linear.bse['x2']:.4f})" in summary_col([linear, linear]).as_text()
    assert_allclose(
        linear.conf_int(0.1)[1], linear.params + 1.644854 * linear.bse, 1e-6
    )
    at = np.array([[1, 0.5, -1, 2]])
    se = linear.get_prediction({"x1": 0.5, "x2": -1, "x3": 2}).se_mean
    assert_allclose(se**2, (at @ linear.cov_params().to_numpy() @ at.T)[0])


def test_without_a_correction_the_errors_are_whites():
    with pytest.warns(rm.TailWarning):
        fit = build(FORMULA, TRAIN, tail_alpha=0.001).fit_tuned(linear=True, rng=0)
    ols = sm.OLS(fit.model.endog, fit.model.exog).fit(cov_type="HC0")
    assert_allclose(fit.params, ols.params)
    assert_allclose(fit.bse, ols.bse, rtol=0.12)


def test_a_flexible_fit_says_that_it_has_no_coefficients(tuned):
    assert not hasattr(tuned, "params")
    with pytest.raises(rm.RobustMissError, match="linear=True"):
        tuned.conf_int()


def test_standard_errors_match_the_spread_over_samples(tuned):
    rows = TEST[:200]
    others = [
        build(FORMULA, make_heavy_tails(800, df=8, rng=seed)).fit_tuned(
            0.1, 3, 0, repeats=1
        )
        for seed in range(2, 8)
    ]
    spread = np.std([fit.predict(rows) for fit in others], axis=0, ddof=1)
    frame = tuned.get_prediction(rows).summary_frame()
    assert_allclose(frame["mean"], tuned.predict(rows))
    assert 0.6 < frame.mean_se.mean() / spread.mean() < 1.6


def test_the_bootstrap_of_held_out_rows_equals_scipys(tuned):
    boot = tuned.bootstrap(999, data=TEST, rng=0)
    table = tuned.mse_decomposition(TEST)
    assert_allclose(boot.params["tuned.change_tail"], table.change_tail["tuned"])
    assert_allclose(boot.params["robust.mse_inlier"], table.mse_inlier["robust"])
    tail = tuned.paper.tail_frame(TEST)["tail"].to_numpy(bool)
    squares = [
        tail * (TEST.y - tuned.predict(TEST, k)) ** 2 for k in ("tuned", "optimistic")
    ]
    theirs = stats.bootstrap(
        squares,
        lambda a, b, axis: a.sum(axis) / b.sum(axis) - 1,
        paired=True,
        n_resamples=999,
        method="percentile",
        random_state=0,
    )
    assert boot.bse["tuned.change_tail"] == pytest.approx(
        theirs.standard_error, rel=0.1
    )
    assert "held fixed" in " ".join(str(boot.summary()).split())
    twice = TEST.loc[TEST.index.repeat(4)].assign(row=lambda d: d.index)
    clustered = tuned.bootstrap(299, data=twice, scheme="cluster", groups="row", rng=0)
    assert_allclose(clustered.bse, boot.bse, rtol=0.25)
    assert tuned.bootstrap(20, data=TEST, scheme="moving", rng=0).block_length < 20
    with pytest.raises(rm.ArgumentError, match="data="):
        tuned.bootstrap()


def test_plots_show_the_figures_of_the_summary(tuned):
    table = tuned.summary_frame()
    ax = graphics.plot_decomposition(tuned).axes[0]
    heights = [bar.get_height() for bar in ax.patches]
    assert_allclose(heights, table[["mse_inlier", "mse_tail"]].to_numpy().ravel())
    (_, low), (_, high) = ax.collections[-1].get_segments()[1]
    error = table.se_change_tail["tuned"] * table.mse_tail["optimistic"]
    assert high - low == pytest.approx(2 * error)

    ax = graphics.plot_mse_curve(tuned, bins=1).axes[0]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(lines["tuned"], table.mse["tuned"])
    assert "out of fold" in ax.get_ylabel()

    x, y = graphics.plot_correction(tuned, TEST).axes[0].lines[0].get_data()
    assert_allclose(x, tuned.paper.impute(TEST).z)
    assert_allclose(y, tuned.predict(TEST) - tuned.predict(TEST, "optimistic"))


def test_a_version_1_file_says_what_it_lacks():
    old = rm.load(SAVED / "v1" / "tuned.rm")
    for member in (old.gain_sources, old.get_prediction):
        with pytest.raises(rm.DataRemovedError, match="version 1"):
            member()
    assert graphics.plot_mse_curve(old).axes[0].get_ylabel() == "MSE"


def test_smearing_and_lambda_match_folds_by_hand():
    data = TRAIN.assign(cost=np.exp(TRAIN.y / 4))
    fit = build("np.log(cost) ~ x1 + x2 + x3 | z", data, tail_alpha=0.3)
    split = [(np.arange(500), np.arange(500, 800))]
    tuned = fit.fit_tuned(1, split, linear=True)
    # The budget is slack, so the blend sits at the largest lambda.
    assert tuned.record.gain_sources.lam == pytest.approx(100)
    paper = build(fit.formula, data[:500]).fit()
    x, y, z_hat = fit.exog, fit.endog, sm.add_constant(paper.impute(data)).to_numpy()
    weights = 1 + 100 * paper.tail_frame()["tail"].to_numpy(float)
    errors = y - x @ paper.w_o.to_numpy()
    added = [
        d @ sm.WLS(errors[:500], d[:500], weights).fit().params for d in (x, z_hat)
    ]
    left = (errors - tuned.shares["weighted"] * sum(added))[500:]
    factor = tuned.predict(original_scale=True) / np.exp(tuned.predict())
    assert_allclose(factor, np.exp(left - left.mean()).mean())


def test_a_linear_fit_counts_values_that_are_no_probability():
    data = TRAIN.assign(y=1.0 * (TRAIN.y > 0))
    tuned = build(FORMULA, data).fit_tuned(0.1, 3, 0, repeats=1, linear=True)
    assert tuned.record.outside == (~tuned.predict().between(0, 1)).sum() > 0


def test_refits_on_rows_in_which_z_is_constant(data):
    """As rain is: zero in nearly all rows, so that a half or a fold has no other."""
    rare = data.index < 6
    data = data.assign(z=rare * 1.0, x1=data.x1 + 9 * rare, y=data.y + 60 * rare)
    model = rm.RobustMiss.from_formula("y ~ x1 + x2 + x3 | z", data)
    tuned = model.fit_tuned(1, 3, 0, repeats=1, groups=data.index // 2)
    assert tuned.shares["optimistic"] < 1
    assert np.isfinite(tuned.get_prediction(data[:9]).se_mean).all()
    rows = np.arange(len(data))
    splits = [
        (rows[200:], rows[:200]),
        (rows[3:200], rows[:3]),
        (rows[:200], rows[200:]),
    ]
    assert np.isfinite(model.fit_tuned(1, splits).predict(data)).all()
