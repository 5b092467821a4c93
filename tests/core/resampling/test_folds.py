"""How rows and groups are dealt to folds."""

import numpy as np

from robustmiss.core.resampling import folds


def test_fold_shapes():
    rng, tail, groups = (
        np.random.default_rng(0),
        np.arange(100) < 10,
        np.arange(100) // 5,
    )
    assert [tail[f.test].sum() for f in folds.stratified(tail, 5, rng)] == [2] * 5
    for f in folds.grouped(groups, tail, 5, rng):
        assert len(f.test) == 20 and not set(groups[f.train]) & set(groups[f.test])
    assert all(f.train.max() < f.test.min() for f in folds.forward(np.arange(100), 5))
