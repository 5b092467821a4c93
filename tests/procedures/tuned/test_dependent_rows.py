"""With clusters or times, the learners leave out together what the folds do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import PredefinedSplit

import robustmiss as rm
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.procedures.tuned.cross_fitting import Partition
from tests.helpers import build

FORMULA = "y ~ x1 + x2 + x3 | z"
QUICK = {"cv": 3, "rng": 0, "repeats": 1}


def firms(count, size=12, seed=0):
    """Draw a linear model, in which x tells the firms apart and each has its errors."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(count * size), size)
    x1, x2, x3, u, e = rng.normal(size=(5, count))[:, firm] + 0.2 * rng.normal(
        size=(5, len(firm))
    )
    z = x1 + 0.7 * u
    columns = {"x1": x1, "x2": x2, "x3": x3, "z": z, "y": x2 + 2 * z + e}
    return pd.DataFrame(
        columns | {"firm": firm, "year": year, "row": firm * size + year}
    )


@pytest.fixture
def seen(monkeypatch):
    """The blocks that each ridge regression is given."""
    found, start = [], Ridge.__init__

    def spy(self, design, row_weights, blocks=None):
        found.append(blocks)
        start(self, design, row_weights, blocks)

    monkeypatch.setattr(Ridge, "__init__", spy)
    return found


def test_new_firms_are_predicted_better_than_by_leaving_out_rows(monkeypatch):
    def tail_mse():
        fits = [
            build(FORMULA, firms(60, seed=seed), groups="firm").fit_tuned(0.1, **QUICK)
            for seed in range(3)
        ]
        return sum(f.mse_decomposition(new).mse_tail["tuned"] for f in fits)

    new = firms(4000, 1, seed=9)
    by_blocks = tail_mse()
    monkeypatch.setattr(Partition, "for_learners", None)
    assert by_blocks < 0.95 * tail_mse()


@pytest.mark.parametrize(
    ("design", "folds", "whole"),
    [
        ({"groups": "firm"}, QUICK, "firm"),
        ({}, QUICK | {"groups": "firm"}, "firm"),
        ({}, {"cv": PredefinedSplit(np.arange(360) // 12 % 5)}, "firm"),
        ({"entity": "firm", "time": "year"}, QUICK, "year"),
        ({"time": "row"}, QUICK, "firm"),
        ({}, {"cv": 2, "forward": True}, "firm"),
    ],
)
def test_every_ridge_leaves_out_whole_units(design, folds, whole, seen):
    data = firms(30).eval("y = y + 3 * abs(x3)")  # so that the learners get a share
    tuned = build(FORMULA, data, tail_alpha=0.9, **design).fit_tuned(0.3, **folds)
    assert len(tuned.shares) > 1 and all(len(set(b)) >= 3 for b in seen)
    units = np.sort(data[whole])  # the order of the model's rows
    last = pd.Series(seen[-1])  # of the fit to all rows
    assert last.nunique() == 5 and (last.groupby(units).nunique() == 1).all()


@pytest.mark.parametrize(
    ("formula", "design"),
    [(FORMULA, {}), ("y ~ x1 + x2 + C(firm) | z", {"groups": "firm"})],
    ids=["independent rows", "fixed effects"],
)
def test_rows_are_left_out_alone_if_the_folds_part_them(formula, design, seen):
    build(formula, firms(12), **design).fit_tuned(0.3, **QUICK)
    assert seen and all(blocks is None for blocks in seen)


def test_standard_errors_refit_as_the_fit_did_also_after_saving(seen, tmp_path):
    data = firms(30)
    tuned = build(FORMULA, data, groups="firm").fit_tuned(0.3, **QUICK)
    tuned.save(tmp_path / "fit.rm")
    seen.clear()
    before, after = (
        fit.get_prediction(data[:5]).summary_frame()
        for fit in (tuned, rm.load(tmp_path / "fit.rm"))
    )
    assert seen and all(blocks is not None for blocks in seen)
    assert_array_equal(before, after)


def test_the_learners_of_a_positive_outcome_leave_out_blocks_too(seen):
    data = firms(30)
    data["y"] = np.exp(data.y / data.y.std())
    build(FORMULA, data, groups="firm", family="gamma").fit_tuned(0.3, **QUICK)
    assert seen and all(blocks is not None for blocks in seen)
