"""Results where two options meet."""

import warnings
from dataclasses import replace
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import robustmiss as rm
from robustmiss import graphics
from robustmiss.core.inference.conformal import Calibration
from robustmiss.core.inference.definiteness import make_semidefinite
from robustmiss.data.tables.table import as_table
from tests.helpers import FORMULA, SAVED, build, fit, simulate, words


def test_the_eigenvalue_fix_and_the_blocks_it_spares():
    # Its eigenvalues are 3 and -1, along (1, 1) and (1, -1).
    fixed, changed = make_semidefinite(np.array([[1.0, 2], [2, 1]]), {"a": slice(2)})
    assert_allclose(fixed, np.full((2, 2), 1.5))
    assert changed == ["a"]
    cov = np.array([[2.0, 1, 1.5], [1, 3, -2], [1.5, -2, 1]])
    fixed, changed = make_semidefinite(cov, {"a": slice(2), "b": slice(2, 3)})
    assert changed == [] and np.linalg.eigvalsh(fixed).min() > -1e-12
    assert_allclose(fixed[:2, :2], cov[:2, :2])
    assert make_semidefinite(np.eye(2), {"a": slice(2)})[1] is None


def test_joint_tests_say_what_they_cannot_test(data):
    res = build(FORMULA, data).fit("cluster", {"groups": data.index % 3})
    with pytest.warns(rm.InferenceWarning, match="3 constraints.*at most 2"):
        assert np.isnan(res.wald_test("w_o.x1, w_o.x2, w_o.x3").pvalue)
    assert res.wald_test("w_o.x1, w_o.x2").pvalue < 0.05


def two_phase(n, seed):
    data = simulate(n, seed)
    data["p"] = np.where(data.flag, 0.9, 0.3)
    seen = np.random.default_rng(seed).random(n) < data.p
    return data.assign(z=data.z.where(seen))


def test_known_chances_weight_held_out_rows():
    train, test = two_phase(600, 0), two_phase(600, 1)
    res = fit(FORMULA, train, missing_z="adjust", z_prob="p")
    seen = test.dropna()
    tail = res.tail_frame(seen)["tail"].to_numpy(bool)
    errors = (seen.y - res.predict(seen, "optimistic"))[tail]
    expected = np.average(errors**2, weights=1 / seen.p[tail])
    assert res.mse_decomposition(test).mse_tail["optimistic"] == pytest.approx(expected)
    with pytest.warns(rm.SpecificationWarning, match="z_prob is the column 'p'"):
        res.mse_decomposition(test.drop(columns="p"))


def test_an_unmeasured_row_needs_no_chance():
    data = two_phase(600, 0)
    blank = data.assign(p=data.p.where(data.z.notna()))
    first, second = (
        fit(FORMULA, d, missing_z="adjust", z_prob="p") for d in (data, blank)
    )
    assert_allclose(first.params, second.params)
    assert_allclose(first.bse, second.bse)


def test_chances_that_no_row_needs_are_not_passed_over(data):
    with pytest.warns(rm.SpecificationWarning, match="z_prob"):
        fit(FORMULA, data.assign(p=data.k / 5), missing_z="adjust", z_prob="p")


def test_a_new_row_takes_its_own_weight_among_the_scores():
    weights = np.repeat([0.1, 9.1], [90, 10])
    # A new row weighs 8.29 - 0.2, so a weight of 0.1 * 108.09 - 8.09 may lie beyond.
    assert Calibration(0.0, np.arange(100.0), weights).ranks(0.2) == (28, 1)


def test_a_few_heavy_rows_are_warned_of(data):
    with pytest.warns(rm.InferenceWarning, match="effective"):
        res = fit(FORMULA, data, weights=np.where(data.index < 8, 1e3, 1))
        res.get_prediction(data[:2]).conf_int(obs=True)


@pytest.mark.parametrize(
    ("odd", "said"), [("7", "'7'"), ("", "blank"), (" ", "blank"), (7.0, None)]
)
def test_cluster_labels_are_read_like_levels(data, odd, said):
    labels = data.firm.astype(object)
    labels[:3] = odd
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(FORMULA, data, groups=labels)
    assert [said in str(w.message) for w in caught] == [True] * (said is not None)


def test_long_keys_stay_apart(data):
    keys = [Decimal(10**17 + int(firm)) for firm in data.firm]
    assert_allclose(
        fit(FORMULA, data, groups=keys).bse, fit(FORMULA, data, groups="firm").bse
    )
    keys = [Decimal(10**17 + int(k)) for k in data.k]
    assert len(fit("y ~ x1 + C(key) | z", data.assign(key=keys)).w_o) == 6


def previous(values):
    values = np.asarray(values)
    return np.r_[values[0], values[:-1]]


def test_expressions_are_doubted_wherever_they_stand(data):
    labelled = pd.Categorical(data.k.astype(object).replace(5, "five or more"))
    with pytest.warns(rm.SpecificationWarning, match="numbers but for"):
        fit("y ~ x1 + k | z", data.assign(k=labelled))
    with pytest.warns(rm.SpecificationWarning, match=r"tail=.*\^"):
        fit("y ~ x1 + x2 | k", data.assign(x2=data.x2 + data.k), tail="k ^ 2 > 5")
    gappy = data.assign(x1=data.x1.mask(data.index == 7))
    with pytest.warns(rm.SpecificationWarning, match="skips over them"):
        fit("y ~ x1 + previous(x2) | z", gappy)


@pytest.mark.filterwarnings("ignore::robustmiss.RobustMissWarning")
def test_no_saved_statistic_is_one_rows(data, tmp_path):
    data.loc[5, ["y", "z"]] = 12.345, np.nan
    res = fit(FORMULA, data, tail=f"z >= {data.z.max()!r}".replace("np.float64", ""))
    res.save(tmp_path / "a", remove_data=True)
    loaded = rm.load(tmp_path / "a")
    assert np.isnan(loaded.record.solution.problem.facts.lost.mean)
    assert loaded.mse_decomposition().mse_tail.isna().all()
    assert "single row" in words(loaded.summary())
    assert loaded.predict(data).equals(res.predict(data))


def test_a_linear_tuned_fit_shows_itself(data, tmp_path):
    tuned = build(FORMULA, data).fit_tuned(0.1, 3, 0, repeats=1, linear=True)
    tuned.save(tmp_path / "a", remove_data=True)  # without a warning
    legend = graphics.plot_weights(tuned).legends or [
        graphics.plot_weights(tuned).axes[0].get_legend()
    ]
    labels = " ".join(text.get_text() for text in legend[0].get_texts())
    assert "tuned" in labels and "conservative" not in labels


def test_smearing_keeps_the_tuned_gain():
    data = simulate(6000)
    data["cost"] = np.exp(data.y / 8)
    train, test = data[:1000], data[1000:]
    model = build("np.log(cost) ~ x1 + x2 + x3 | z", train, tail="upper")
    tuned = model.fit_tuned(0.3, 3, 0, repeats=1, linear=True)
    shift = tuned.predict(test) - tuned.predict(test, "optimistic")
    own, base = (
        tuned.predict(test, w, original_scale=True) for w in ("tuned", "optimistic")
    )
    assert np.log(own / base).mean() == pytest.approx(shift.mean(), rel=0.1)


def test_compare_names_the_predictor_and_unlike_weights(data):
    fits = {"a": fit(FORMULA, data), "b": fit(FORMULA, data[::-1])}
    alike = rm.compare(fits)
    assert alike.comparable and "Method robust robust" in words(alike)
    with pytest.warns(rm.SpecificationWarning, match="weights"):
        assert not rm.compare(
            fits | {"c": fit(FORMULA, data[::-1], weights="k")}
        ).comparable


def test_available_is_the_same_with_and_without_the_table(data):
    data = data.assign(z2=data.z2.mask(data.index % 4 == 0))
    res = fit(FORMULA + " + z2", data, missing_z="adjust")
    assert_allclose(res.predict(which="available"), res.predict(data, "available"))


def test_a_clipped_prediction_has_a_width(data):
    data = data.assign(y=(data.y > 2).astype(int))
    tuned = build(FORMULA, data).fit_tuned(0.1, 3, 0, repeats=1)
    frame = tuned.get_prediction(data).summary_frame()
    assert frame["mean"].isin([0, 1]).any() and (frame.mean_se > 0).all()


def test_extrapolated_rows_are_named_and_predicted_as_before(data, res, tmp_path):
    new = pd.concat([data[:50], data[:2].assign(x1=[200, -200]).set_axis(["p", "q"])])
    res.save(tmp_path / "a", remove_data=True)
    for one in (res, rm.load(tmp_path / "a")):
        with pytest.warns(rm.ExtrapolationWarning, match="2 of 52 rows.*'p'.*'q'"):
            found = one.predict(new)
        optimistic, conservative, p = (
            one.predict(new, which)
            for which in ("optimistic", "conservative", "tail_prob")
        )
        assert_allclose(found, (1 - p) * optimistic + p * conservative)
    with pytest.warns(rm.ExtrapolationWarning):
        res.get_prediction(new)


def test_the_limit_of_the_correction(data, res):
    optimistic = res.predict(which="optimistic")
    limit = max(
        2 * (res.predict() - optimistic).abs().max(),
        3 * (data.y - optimistic).std(ddof=0),
    )
    assert res.record.solution.correction_limit == pytest.approx(limit, rel=0.005)


def test_an_older_file_without_rows_predicts_far_rows_in_silence():
    old = rm.load(SAVED / "v3" / "arrays.rm")
    solution = old.record.solution
    assert solution.saved_values["correction_limit"] is None
    bare = replace(solution, problem=replace(solution.problem, dataset=None))
    results = rm.RobustMissResults(old.model, replace(old.record, solution=bare))
    far = pd.DataFrame({"x1": [1e4], "x2": [-1e4]})
    with pytest.warns(rm.ExtrapolationWarning):
        expected = old.predict(far)
    assert results.predict(far).equals(expected)


def test_compare_tells_folds_of_other_groups_apart(data):
    model = build(FORMULA, data)
    first, again, other = (
        model.fit_tuned(0.1, 3, seed, repeats=1, groups=groups, linear=True)
        for seed, groups in enumerate([data.firm, -data.firm, data.index % 20])
    )
    assert rm.compare([first, again]).comparable
    with pytest.warns(rm.SpecificationWarning, match="differ in their folds"):
        assert not rm.compare([first, other]).comparable


@pytest.mark.parametrize("library", ["dask", "polars"])
def test_a_lazy_table_counts_its_rows_before_and_after_a_column_is_read(data, library):
    lazy = dd.from_pandas(data, 3) if library == "dask" else pl.LazyFrame(data)
    table = as_table(lazy)
    assert table.n_rows == len(data)
    table.column("y")
    assert table.n_rows == len(data)


def test_a_gate_without_a_tail_row_is_an_event(data):
    with pytest.warns(rm.TailWarning):
        events = fit(FORMULA, data, tail_alpha=1e-4).record.solution.predictor.events
    assert [name for name, flags in events.items() if flags[0]] == ["no_tail"]
