"""The words of a verdict, and the advice that follows it."""

from dataclasses import replace

import numpy as np
import pytest

import robustmiss as rm
from tests.helpers import (
    build,
    outcomes,
    simulate,
    words,
)


def with_changes(check, inlier, tail, low, high, base=(1000, 100)):
    record = check.record
    sums = np.ones((1, 4, 2)) * base
    sums[0, 2] *= [1 + inlier, 1 + tail]
    record = replace(
        record,
        decomposition=replace(record.decomposition, sums=sums),
        interval=replace(record.interval, low=low, high=high),
    )
    return rm.CrossValidationResults(record)


def reworded(*changes, **base):
    return words(with_changes(*changes, **base))


def test_the_words_weigh_the_inlier_cost_and_do_not_reassure(res):
    check = res.cross_validate(rng=0)
    costly = reworded(check, 15, -0.12, -0.2, -0.05)
    assert "no help" in costly and "+1500.0%" in costly and "1,250.0 times" in costly
    assert "too high a cost" in costly
    cheap = reworded(check, 0.01, -0.3, -0.4, -0.2)
    assert "Verdict: helps." in cheap and "over all rows is no higher" in cheap
    assert "no reassurance" in reworded(check, 0.01, -0.02, -0.1, 0.4)
    heavy = reworded(check, 0.3, -0.2, -0.3, -0.1, base=(100, 1000))
    assert "no help" not in heavy and "is no higher" in heavy


@pytest.mark.parametrize(
    ("changes", "recommended", "advice"),
    [
        ((0.09, -0.3, -0.4, -0.2), "robust", "Use the robust predictor"),
        ((0.4, -0.6, -0.7, -0.5), "optimistic", "Try fit_tuned()"),
        ((0.01, 0.3, 0.2, 0.4), "optimistic", "Use least squares"),
        ((0.01, -0.02, -0.1, 0.4), "optimistic", "Use least squares"),
    ],
)
def test_the_check_ends_with_advice(res, changes, recommended, advice):
    check = with_changes(res.cross_validate(rng=0), *changes)
    assert check.recommended == recommended
    assert words(check).rpartition("] ")[2].startswith(advice)


def test_a_check_of_a_glm_names_its_budget_and_lambda(tmp_path):
    res = build("y ~ x1 + x2 | z", outcomes("binomial"), family="binomial")
    res = res.fit(max_inlier_increase=0.17)
    res.cross_validate(3, rng=0, repeats=1).save(tmp_path / "check")
    text, lam = words(rm.load(tmp_path / "check")), res.tail_weight
    assert "budget of 17.0%" in text and f"lambda = {lam:.3g}" in text


def test_no_harm_or_gain_is_spoken_of_that_the_table_does_not_show(res):
    check = res.cross_validate(rng=0)
    assert "do harm" not in reworded(check, 0.0, -0.02, -0.04, 0.001)
    assert "neither gain nor harm" in reworded(check, 0, 0, 0, 0)
    unmeasured = reworded(check, np.nan, -0.3, -0.4, -0.2)
    assert "no higher" not in unmeasured and "was not measured" in unmeasured


def test_tuning_is_not_advised_where_it_could_do_nothing(res):
    record = with_changes(res.cross_validate(rng=0), 0.4, -0.6, -0.7, -0.5).record
    for change in ({"tail_units": 3}, {"tunable": False}):
        text = words(rm.CrossValidationResults(replace(record, **change)))
        assert "fit_tuned" not in text and "Use least squares" in text


def test_tail_rows_before_the_first_forward_fold_are_not_denied():
    data = simulate(150).assign(t=range(150))
    data["z"] = np.where(
        data.t < 20, 9 + data.x1 / 10, data.x1.clip(-2, 2) + data.x2 / 9
    )
    model = build("y ~ x1 + x3 | z", data, time="t", tail="z > 8")
    with pytest.warns(rm.TailWarning, match="The data have 20 tail rows, but no fold"):
        model.cross_validate(forward=True)
    assert model.cross_validate(rng=0).mse_decomposition().n_tail.iloc[0] > 0
