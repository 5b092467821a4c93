"""Outliers: their limit, the learners' cut, the warnings and their cures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss.core.estimation.outliers import outlier_limit
from robustmiss.core.loss import LOSSES
from robustmiss.core.tuning.learners.learner import Features, Link, TrainingRows
from tests.helpers import build, words

FORMULA = "y ~ x1 + x2 | z"
TWO_Z = "y ~ x1 * x2 | z + z2"
QUICK = {"cv": 4, "rng": 0, "repeats": 1}


def draw(n, seed, family="gaussian"):
    rng = np.random.default_rng(seed)
    x1, x2, rest, noise = rng.normal(size=(4, n))
    z = 0.7 * x1 + 0.7 * rest
    y = {
        "gaussian": x2 + z + noise,
        "poisson": rng.poisson(np.exp(1 + 0.3 * x2 + 0.5 * z)),
        "gamma": rng.gamma(8, np.exp(0.3 * x2 + 0.5 * z) / 8),
    }[family]
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "z": z}).rename("r{}".format)


def mistyped(data, by=40, count=1):
    """Add to the outcomes of the first rows far in the tail; return their labels."""
    labels = data.index[data.z > 2.1][:count]
    return data.assign(y=data.y + by * data.index.isin(labels)), labels


def mses(rows, clean, spoilt):
    """Return the MSEs of the clean fit's optimistic predictor, and of both fits."""
    plain = clean.predict(rows, "optimistic")
    predictions = plain, clean.predict(rows), spoilt.predict(rows)
    return [np.mean((rows.y - predicted) ** 2) for predicted in predictions]


@pytest.mark.parametrize(
    ("rows", "huge", "limit"),
    [(7, 1, np.inf), (8, 1, 64), (20, 2, 64), (100, 3, 64), (1003, 3, 250)],
)
def test_the_limit_is_set_by_the_other_rows(rows, huge, limit):
    squares = np.where(np.arange(rows) < huge, 1e6, 1.0)
    assert outlier_limit(squares) == limit


@pytest.mark.parametrize(("rows", "huge"), [(19, 2), (1000, 4)])
def test_more_large_errors_are_part_of_the_distribution(rows, huge):
    assert outlier_limit(np.where(np.arange(rows) < huge, 1e6, 1.0)) > 250_000


def test_only_what_z_does_not_explain_is_cut_and_each_part_by_its_own_limit():
    tail = np.arange(120) < 60
    z = np.tile([1.0, 1, -1, -1], 30) * np.where(tail, 50, 1)
    rest = np.tile([1.0, -1], 60) * np.where(tail, 3, 1)
    rest[[0, 1, 60, 61]] *= 100
    row_weights = np.ones(120)
    row_weights[[2, 3, 60, 61]] = 400
    zeros = np.zeros((120, 1))
    features = Features(zeros, zeros, zeros[:, 0], zeros, zeros)
    train = TrainingRows(features, zeros, z[:, None], 2 * z + rest, tail, row_weights)
    rest[[0, 1, 60, 61]] = 24, -24, 8, -8
    assert_allclose(train.with_outliers_cut().errors, 2 * z + rest, atol=1e-5)


def test_a_count_is_judged_by_its_pearson_residual():
    mean = np.append([0.01, 100], np.ones(38))
    pearson = np.append([5, 50], np.tile([1.0, -1], 19))
    zeros = np.zeros((40, 1))
    features = Features(zeros, zeros, zeros[:, 0], zeros, zeros)
    link = Link(LOSSES["poisson"], np.log(mean), zeros[:, 0])
    errors = pearson / np.sqrt(mean)
    train = TrainingRows(features, zeros, zeros, errors, mean > 0, mean, link)
    pearson[1] = 8
    assert_allclose(train.with_outliers_cut().errors * np.sqrt(mean), pearson)


@pytest.mark.filterwarnings("ignore:.* even given z")
@pytest.mark.parametrize(
    ("family", "by"), [("gaussian", -60), ("poisson", 900), ("gamma", 300)]
)
def test_one_mistyped_outcome_costs_little_of_the_gain(family, by):
    train, test = draw(800, 0, family), draw(10_000, 1, family)
    clean, spoilt = (
        build(FORMULA, rows, family=family).fit_tuned(0.1, **QUICK)
        for rows in (train, mistyped(train, by)[0])
    )
    tail = test[clean.paper.tail_frame(test)["tail"]]
    plain, without, with_it = mses(tail, clean, spoilt)
    assert plain - with_it > 0.6 * (plain - without) > 0


def test_a_rare_event_is_no_outlier(monkeypatch):
    data = draw(600, 0)
    event = data.z.isin([data.z.max(), data.z.median(), *data.z.abs().nsmallest(5)])
    monkeypatch.delattr(TrainingRows, "with_outliers_cut")
    fit = build(FORMULA, data.assign(y=1.0 * event)).fit_tuned(0.1, **QUICK)
    assert "outlier" not in str(fit.summary())


@pytest.mark.parametrize("repeats", [1, 3])
def test_the_warning_names_the_row_and_its_share(repeats):
    data, (label,) = mistyped(draw(600, 0))
    data.loc["r0", "x1"] = np.nan  # so that labels and positions differ
    folds = [(np.delete(np.arange(599), t), t) for t in np.array_split(range(599), 3)]
    rows = data.dropna()
    x, errors = np.c_[np.ones(599), rows.x1, rows.x2], np.empty(599)
    for train, test in folds:
        coef = np.linalg.lstsq(x[train], rows.y.iloc[train], rcond=None)[0]
        errors[test] = rows.y.iloc[test] - x[test] @ coef
    squares = pd.Series(errors**2, rows.index)[rows.z > 1.5]
    share = f"{squares[label] / squares.sum():.0%}"
    with pytest.warns(rm.InferenceWarning, match=f"holds {share} .* row '{label}'"):
        build(FORMULA, rows, tail="z > 1.5").cross_validate(cv=folds * repeats)
    with pytest.warns(rm.InferenceWarning, match=f"row '{label}'"):
        build(FORMULA, data).cross_validate(rng=0, repeats=repeats)


def test_the_summaries_repeat_it_and_a_file_without_data_has_no_label(tmp_path):
    data, labels = mistyped(draw(900, 0), count=2)
    with pytest.warns(rm.InferenceWarning, match="2 rows hold .* are outliers"):
        tuned = build(FORMULA, data).fit_tuned(0.1, linear=True, **QUICK)
    tuned.save(tmp_path / "tuned.rm", remove_data=True)
    for results in (tuned, rm.load(tmp_path / "tuned.rm")):
        text = words(results.summary())
        assert "2 rows hold" in text
        assert labels[0] not in text


def test_without_the_named_row_the_estimate_is_right_again():
    data, labels = mistyped(draw(2000, 0), by=80)
    with pytest.warns(rm.InferenceWarning, match="drop its row, and fit again"):
        spoilt = build(FORMULA, data).fit_tuned(0.1, linear=True, **QUICK)
    mended = build(FORMULA, data.drop(labels)).fit_tuned(0.1, linear=True, **QUICK)
    before, after, on_new_rows = (
        frame.loc["tuned", "change_tail"]
        for frame in (
            spoilt.summary_frame(),
            mended.summary_frame(),
            mended.mse_decomposition(draw(20_000, 1)),
        )
    )
    error = mended.summary_frame().loc["tuned", "se_change_tail"]
    assert abs(after - on_new_rows) < 2 * error < abs(before - on_new_rows)


@pytest.mark.filterwarnings("ignore:A few rows hold nearly all the weight")
@pytest.mark.parametrize("kind", ["weights", "freq_weights"])
def test_a_large_weight_makes_no_outlier_and_hides_none(kind):
    data = draw(3000, 0).assign(w=2)
    spoilt, (label,) = mistyped(data, by=80)
    data.loc[label, "w"] = 200
    data.loc[label, "y"] += 4
    check = build(FORMULA, data, tail="z > 1.5", **{kind: "w"}).cross_validate(**QUICK)
    assert "outlier" not in words(check)
    with pytest.warns(rm.InferenceWarning, match=f"One row .* row '{label}'"):
        build(FORMULA, spoilt, **{kind: "w"}).cross_validate(**QUICK)


def test_an_outlier_with_under_half_of_the_loss_gives_no_warning():
    data, _ = mistyped(draw(600, 0), by=20)
    check = build(FORMULA, data.assign(y=data.y + 5 * data.z)).cross_validate(**QUICK)
    assert "outlier" not in words(check)


@pytest.mark.filterwarnings("ignore:.* of the variance of")
@pytest.mark.parametrize(("noise", "z"), [(0, 1000), (1, 12)])
def test_an_error_that_z_explains_gives_no_warning(noise, z):
    data = draw(600, 0)
    rest = noise * (data.y - data.z)
    data.loc["r5", "z"] = z
    data = data.assign(y=rest + 20 * data.z)
    check = build(FORMULA, data, tail="z > 1.5").cross_validate(**QUICK)
    assert "outlier" not in str(check.summary())


@pytest.mark.parametrize("column", ["y", "x2"])
def test_a_mistyped_inlier_is_named_and_the_cost_is_right_without_it(column):
    data = draw(1500, 0)
    label = data.z.abs().idxmin()
    data.loc[label, column] = 999
    with pytest.warns(rm.InferenceWarning, match=f"inlier MSE, .* row '{label}'"):
        spoilt = build(FORMULA, data).fit_tuned(0.1, linear=True, **QUICK)
    assert "One row holds over 99% of the inlier MSE" in words(spoilt.summary())
    mended = build(FORMULA, data.drop(label)).fit_tuned(0.1, linear=True, **QUICK)
    claim = mended.summary_frame().loc["tuned"]
    cost = mended.mse_decomposition(draw(20_000, 1)).loc["tuned", "change_inlier"]
    assert abs(claim["change_inlier"] - cost) < 2 * claim["se_change_inlier"] < 0.06


@pytest.mark.parametrize("kind", [None, "weights", "freq_weights"])
@pytest.mark.parametrize("rule", ["chebyshev", "quantile"])
def test_an_outlying_z_is_named_with_its_share_of_the_variance(rule, kind):
    data = draw(600, 0).assign(z2=draw(600, 1).z, w=np.tile([1, 2, 3], 200))
    data.loc[["r7", "r8"], "z2"] = 25, 30
    data.loc["r0", "x1"] = np.nan  # so that labels and positions differ
    rows = data.dropna()
    w = rows.w if kind else rows.w * 0 + 1
    squares = w * (rows.z2 - np.average(rows.z2, weights=w)) ** 2
    share = f"{squares[['r7', 'r8']].sum() / squares.sum():.0%}"
    model = build(TWO_Z, data, tail_rule=rule, **({kind: "w"} if kind else {}))
    text = f"2 rows hold {share} of the variance of 'z2'"
    with pytest.warns(rm.InferenceWarning, match=f"{text}.* rows 'r7', 'r8'"):
        check = model.cross_validate(**QUICK)
    assert text in words(check)
    assert "r7" not in words(check)


def test_a_condition_keeps_the_tail_that_a_truly_extreme_z_would_move():
    data = draw(1500, 0)
    data.loc["r7", ["y", "x1", "z"]] += np.array([200, 140, 200])
    with pytest.warns(rm.InferenceWarning) as caught:
        learnt = build(FORMULA, data).fit_tuned(0.1, **QUICK)
        stated = build(FORMULA, data, tail="abs(z) > 1.8").fit_tuned(0.1, **QUICK)
    on_z = [str(w.message) for w in caught if "variance of 'z'" in str(w.message)]
    assert ["state the tail by a condition" in text for text in on_z] == [True, False]
    in_fit = [fit.paper.tail_frame()["tail"].sum() for fit in (learnt, stated)]
    in_folds = [fit.summary_frame().loc["tuned", "n_tail"] for fit in (learnt, stated)]
    assert in_fit[0] == 1 < 10 < in_folds[0]
    assert in_fit[1] == in_folds[1]


def test_without_a_mistyped_z_the_gain_returns():
    data = draw(1500, 0)
    data.loc["r7", "z"] = 999
    with pytest.warns(rm.InferenceWarning, match="row 'r7'.* drop its row"):
        spoilt = build(FORMULA, data).fit_tuned(0.1, **QUICK)
    mended = build(FORMULA, data.drop("r7")).fit_tuned(0.1, **QUICK)
    test = draw(20_000, 1).query("abs(z) > 1.8")
    plain, after, before = mses(test, mended, spoilt)
    assert after < 0.85 * plain < before


def test_rows_without_z_hide_no_outlier():
    data = draw(900, 0).eval("z = z + 500")
    data.loc[data.index[::3], "z"] = np.nan
    data.loc["r7", "z"] += 40
    with pytest.warns(rm.InferenceWarning, match="variance of 'z'.* row 'r7'"):
        build(FORMULA, data, missing_z="adjust").cross_validate(**QUICK)


def test_a_small_share_of_the_variance_or_a_rare_level_gives_no_warning():
    data = draw(600, 0).eval("z = z + 500")
    data.loc["r7", "z"] += 20
    data["z2"] = 1.0 * data.index.isin(["r7", "r8", "r9"])
    assert "of the variance" not in words(build(TWO_Z, data).cross_validate(**QUICK))


def test_a_row_with_y_and_z_swapped_is_found_though_it_empties_the_tail():
    data = draw(200, 0).eval("y = y + 13")
    data.loc["r7", ["y", "z"]] = 0.0, 13.0
    model = build(FORMULA, data, tail_alpha=0.2)
    assert model.fit().tail_frame()["tail"].sum() < 8
    with pytest.warns(rm.InferenceWarning, match="of the tail MSE, .* row 'r7'"):
        model.cross_validate(**QUICK)


def test_a_noisy_tail_hides_no_outlier_among_the_inliers():
    data = draw(2000, 0)
    data["y"] += 40 * (data.z > 1.5) * draw(2000, 1).x1
    label = data.z.abs().idxmin()
    data.loc[label, "y"] += 100
    with pytest.warns(rm.InferenceWarning, match=f"inlier MSE, .* row '{label}'"):
        build(FORMULA, data, tail="z > 1.5").cross_validate(**QUICK)
