"""The words of a verdict, and the advice that follows it."""

from dataclasses import replace

import numpy as np
import pytest

import robustmiss as rm
from tests.helpers import (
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
