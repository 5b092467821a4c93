"""Copies of a row on both sides of a fold: finding them, the warning, and its cure."""

import numpy as np
import pandas as pd
import pytest

import robustmiss as rm
from robustmiss.core.resampling.copies import copied, first_copies
from robustmiss.core.resampling.folds import Fold
from robustmiss.core.sample import Sample
from robustmiss.diagnostics import on_copies
from tests.helpers import build, words

FORMULA = "y ~ x1 + x2 | z"
QUICK = {"cv": 3, "rng": 0, "repeats": 1}


def noise(n=200):
    values = np.random.default_rng(1).normal(size=(n, 4))
    return pd.DataFrame(values, columns=[*"yz", "x1", "x2"]).assign(k=5)


def test_a_row_is_copied_if_its_x_gives_a_rare_outcome_away():
    x, y, z = np.tile(np.arange(100.0), (3, 1))
    for pair in ([0, 50], [1, 2], [3, 53], [4, 54], [5, 55], [6, 56], [7, 99], [8, 58]):
        for values in (x, y, z):
            values[pair] = values[pair[0]]
    # Rows 1 and 2 are tested together, and row 99 is in no fold. The others are alike
    # in x alone, have a third row that differs, or share y and z with 5% of the rows.
    z[53], y[58], x[60] = -1, -1, x[4]
    y[[70, 71, 72]], z[[70, 71, 72]] = y[5], z[5]
    y[[80, 81]], z[[80, 81]] = y[6], z[6]
    fold = Fold(100, np.arange(50), np.arange(50, 99))
    together = Fold(100, np.array([0, 50]))  # one fold that parts them is enough
    found = copied(Sample(y, x[:, None], z[:, None]), [fold, together])
    assert np.flatnonzero(found).tolist() == [0, 6]


def test_neighbours_are_copies_whatever_their_outcome_and_others_if_it_is_rare():
    x, y, z = np.tile(np.arange(200.0), (3, 1))
    y[100:], z[100:] = 0, 0
    expected = np.arange(200)
    for rows, first in {(3, 40, 41): 3, (110, 111, 112): 110}.items():
        x[list(rows)], y[list(rows)], z[list(rows)] = x[first], y[first], z[first]
        expected[list(rows)] = first
    x[150], x[60] = x[120], x[5]  # a common outcome, and another outcome
    assert first_copies(Sample(y, x[:, None], z[:, None])).tolist() == expected.tolist()


@pytest.mark.filterwarnings("ignore:.* have an exact copy")
def test_scattered_copies_of_noise_earn_no_boosted_stage():
    shuffled = pd.concat([noise()] * 5).sample(frac=1, random_state=0)
    assert not build(FORMULA, shuffled).fit_tuned(0.1, **QUICK).boosted


def test_copies_break_the_budget_and_one_of_each_with_weights_keeps_it():
    data = noise(20_400)
    data = data.assign(z=data.z + data.x1, y=data.y + 2 * data.z, k=2 + data.index % 3)
    train, test = data[:400], data[400:]
    with pytest.warns(rm.InferenceWarning, match="budget may not hold.* weights="):
        misled = build(FORMULA, train, freq_weights="k").fit_tuned(0.1, **QUICK)
    mended = build(FORMULA, train, weights="k").fit_tuned(0.1, **QUICK)
    costs = [f.mse_decomposition(test).change_inlier["tuned"] for f in (misled, mended)]
    assert costs[0] > 0.25
    assert costs[1] == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    ("in_tail", "inliers", "warns"), [(10, 95, False), (11, 0, True), (0, 96, True)]
)
def test_it_takes_over_ten_copies_and_a_tenth_of_either_part(in_tail, inliers, warns):
    row = np.arange(1000)
    seen = (row < in_tail) | (row >= 1000 - inliers)
    assert bool(on_copies(seen, row < 50)) == warns


@pytest.mark.parametrize("source", ["freq_weights", "a join"])
def test_copies_fake_a_gain_on_noise_and_groups_take_it_back(source):
    data, options = noise(), {"freq_weights": "k"}
    if source == "a join":
        data, options = data.merge(pd.DataFrame({"visit": range(5)}), "cross"), {}
    model = build(FORMULA, data, tail_alpha=0.6, **options)
    with pytest.warns(rm.InferenceWarning, match="of the 1,000 held-out.* groups="):
        misled = model.fit_tuned(0.1, **QUICK)
    labels = data.groupby([*"yz", "x1", "x2"], dropna=False).ngroup()
    mended = model.fit_tuned(0.1, groups=labels, **QUICK)
    assert misled.summary_frame().change_tail["tuned"] < -0.5
    assert mended.summary_frame().change_tail["tuned"] > -0.03
    assert "exact copy" not in words(mended.summary())


@pytest.mark.parametrize("method", ["fit_tuned", "fit_triage"])
@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
def test_the_summary_repeats_the_warning_even_from_a_file(method, tmp_path):
    fit = getattr(build(FORMULA, noise(), freq_weights="k"), method)
    with pytest.warns(rm.InferenceWarning) as caught:
        res = fit(0.1, **QUICK)
    (warning,) = (str(w.message) for w in caught if "exact copy" in str(w.message))
    res.save(tmp_path / "fit.rm", remove_data=True)
    assert words(res.summary()).count(warning) == 1
    assert warning in words(rm.load(tmp_path / "fit.rm").summary())


def test_a_comparison_names_the_fits_whose_folds_were_misled():
    model = build(FORMULA, noise(), freq_weights="k")
    with pytest.warns(rm.InferenceWarning):
        tuned = model.fit_tuned(0.1, **QUICK)
    fits = {"a": tuned, "b": model.fit_tuned(0.1, **QUICK, linear=True), "c": tuned}
    assert "Folds of 'a', 'c': 995 of the 1,000" in words(rm.compare(fits).summary())
    assert "exact copy" not in words(rm.compare(fits, noise(300)).summary())


def test_a_linear_fit_does_not_warn():
    model = build(FORMULA, noise(), freq_weights="k")
    assert "exact copy" not in words(
        model.fit_tuned(0.1, **QUICK, linear=True).summary()
    )


def test_repeating_only_the_tail_rows_is_flagged():
    data = noise(600)
    model = build(FORMULA, pd.concat([data, data.nlargest(15, "z")]), tail="z > 1.5")
    with pytest.warns(rm.InferenceWarning, match="^2. of the 615 held-out rows"):
        model.fit_tuned(0.1, **QUICK)


def test_counts_of_a_discrete_table_are_no_copies():
    table = noise(3000)[[*"yz", "x1", "x2"]].round().value_counts().reset_index()
    model = build(FORMULA, table, freq_weights="count", tail="z > 1")
    assert table["count"].max() > 20
    assert model.fit_tuned(0.1, **QUICK).summary_frame().change_tail["tuned"] > -0.05
