"""The ridge regressions' choice of a penalty, against scikit-learn's refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.model_selection import LeaveOneGroupOut

from robustmiss.core.tuning.learners.ridge import Ridge

ROWS = np.arange(24)


@pytest.mark.parametrize(
    ("blocks", "left_out"),
    [(None, ROWS), (ROWS**2 % 7, ROWS**2 % 7), (0 * ROWS, ROWS)],
    ids=["rows", "blocks", "one block cannot be left out"],
)
def test_the_penalty_is_the_best_in_refits(blocks, left_out):
    rng = np.random.default_rng(0)
    design, w = rng.normal(size=(24, 5)), rng.uniform(0.1, 3, 24)
    target = design[:, 0] + rng.normal(size=24)
    smooth = Ridge(design, w, blocks).fit(target)

    def errors(penalty):
        theirs = linear_model.Ridge(penalty, fit_intercept=False)
        folds, out = LeaveOneGroupOut().split(design, groups=left_out), target.copy()
        for train, test in folds:
            theirs.fit(design[train], target[train], w[train])
            out[test] -= theirs.predict(design[test])
        return out

    assert_allclose(smooth.left_out, errors(smooth.penalty), rtol=1e-5)
    for step in (10**-0.25, 10**0.25):
        assert w @ errors(step * smooth.penalty) ** 2 > w @ smooth.left_out**2
    whole = linear_model.Ridge(smooth.penalty, fit_intercept=False)
    assert_allclose(smooth.coef, whole.fit(design, target, w).coef_)
