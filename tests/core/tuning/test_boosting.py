"""The boosted trees, against scikit-learn's own predictions and known functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor

from robustmiss.core.loss import LOSSES, SQUARED_ERROR
from robustmiss.core.tuning import boosting
from robustmiss.core.tuning.boosting import Rows, Trees, boost


def split(inputs, y, eta, row_weights, checked=0):
    whole = (inputs, y, eta, row_weights)
    return (
        Rows(*(v[s] for v in whole)) for s in (slice(checked, None), slice(checked))
    )


def test_stored_trees_predict_as_scikit_learns():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 1500, 4))
    y = 5 + np.sin(3 * x[:, 0]) * x[:, 1] + rng.normal(size=1500)
    model = HistGradientBoostingRegressor(max_iter=6, max_leaf_nodes=32).fit(x, y)
    trees = boosting._read_trees(model)
    assert trees.values[:, 31].all()  # every tree uses the last bit
    new[:50, 0] = trees.threshold[trees.feature == 0][0]  # a tie goes to the left
    assert_allclose(trees.predict(new), model.predict(new))
    stages = list(model.staged_predict(new))
    assert_allclose(trees.first(2).predict(new), stages[1])
    both = Trees.joined([trees.first(2), trees.times(3)])
    assert_allclose(both.predict(new), stages[1] + 3 * stages[5])


@pytest.mark.parametrize("weighted", [False, True])
def test_coded_inputs_give_the_trees_of_scikit_learns_own_bins(weighted):
    rng = np.random.default_rng(0)
    codes = 1.0 * rng.integers([1, 2, 7, 255], size=(4000, 4))
    y = np.sin(codes @ [0, 1, 1, 0.1]) + 9 * (codes[:, 3] == 254)
    weights = rng.uniform(1, 3, len(y)) if weighted else None
    ours, plain = (
        kind(max_iter=8, min_samples_leaf=5).fit(codes, y, weights).predict(codes)
        for kind in (boosting._regressor_of_codes(), HistGradientBoostingRegressor)
    )
    assert_allclose(ours, plain)


def test_trees_that_are_misread_are_refused(monkeypatch):
    read = boosting._read_trees
    monkeypatch.setattr(boosting, "_read_trees", lambda model: read(model).times(2))
    x = np.arange(100.0)
    with pytest.raises(RuntimeError, match="version of scikit-learn"):
        boost(SQUARED_ERROR, *split(x[:, None], x, 0 * x, 1 + 0 * x))


@pytest.mark.parametrize("family", LOSSES)
def test_a_jump_is_found_beside_an_offset(family):
    rng, loss, n = np.random.default_rng(0), LOSSES[family], 8000
    x, offset = rng.integers(8, size=(n, 1)) * 10.0, rng.normal(size=n) - 0.5
    mean = loss.mean(offset + 2.0 * (x[:, 0] > 45))
    y = {
        "gaussian": lambda: rng.normal(mean),
        "binomial": lambda: 1.0 * (rng.random(n) < mean),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(3, mean / 3),
    }[family]()
    trees = boost(loss, *split(x, y, offset, np.ones(n), 2000))
    assert_allclose(trees.predict(np.c_[[-99, 42, 48, 999]]), [0, 0, 2, 2], atol=0.3)


def test_weights_give_the_weighted_mean():
    x = np.tile([0.0, 0, 1, 1], 100)
    y, weights = np.tile([0.0, 4, 8, 0], 100), np.tile([1.0, 3], 200)
    trees = boost(SQUARED_ERROR, *split(x[:, None], y, 0 * y, weights))
    assert_allclose(trees.predict(np.c_[[0.0, 1]]), [3, 2], atol=0.01)


def test_on_noise_the_check_rows_stop_the_trees():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3000, 3)), rng.normal(size=3000)
    assert len(boost(SQUARED_ERROR, *split(x, y, 0 * y, np.ones(3000), 1000))) < 5
