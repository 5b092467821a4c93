"""Rivals of the tuned predictor: other learners, with tail rows up-weighted."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import robustmiss as rm

FEW = [1, 4, 16, 64]
RIVALS = {
    "weighted LS": (LinearRegression(), np.logspace(0, 2, 13)),
    "forest": (
        RandomForestRegressor(40, min_samples_leaf=5, max_features=0.5, random_state=0),
        FEW,
    ),
    "boosting": (
        HistGradientBoostingRegressor(max_iter=50, max_depth=3, min_samples_leaf=10),
        FEW,
    ),
}


@threadpool_limits.wrap(limits=1)
def predictions(res: rm.RobustMissResults, x_new: np.ndarray, budget: float) -> dict:
    """Predict with each rival, at the weight that three folds find best in budget."""
    x, y = res.model.exog, res.model.endog
    tail = res.tail_frame()["tail"].to_numpy(bool)
    folds = list(KFold(3, shuffle=True, random_state=0).split(x))

    def fitted(learner: Any, factor: float, rows: Any) -> Any:
        weights = np.where(tail, factor, 1.0)[rows]
        return clone(learner).fit(x[rows], y[rows], sample_weight=weights)

    def sums(learner: Any, factor: float) -> np.ndarray:
        errors = np.empty(len(y))
        for train, test in folds:
            errors[test] = y[test] - fitted(learner, factor, train).predict(x[test])
        return np.bincount(tail, errors**2, 2)

    allowed = (1 + budget) * sums(LinearRegression(), 1)[0]
    found = {}
    for name, (learner, factors) in RIVALS.items():
        inlier, in_tail = np.array([sums(learner, factor) for factor in factors]).T
        # Where no weight is within the budget, this is the first: none.
        best = factors[np.where(inlier <= allowed, in_tail, np.inf).argmin()]
        found[name] = fitted(learner, best, slice(None)).predict(x_new)
    return found
