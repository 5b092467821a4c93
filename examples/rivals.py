"""Rivals of the tuned predictor: other learners, with tail rows up-weighted."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import robustmiss as rm
from robustmiss.core.loss import LOSSES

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


def glm_rivals(family: str) -> dict[str, tuple[Any, Any]]:
    """Return a GLM and gradient boosting for a family, each with its tail weights."""
    trees = {"max_iter": 50, "max_depth": 3, "min_samples_leaf": 10}
    solver = {"solver": "newton-cholesky"}
    if family == "binomial":
        glm = LogisticRegression(C=1e4, **solver)
        boosting = HistGradientBoostingClassifier(**trees)
    else:
        regressor = PoissonRegressor if family == "poisson" else GammaRegressor
        glm = regressor(alpha=1e-7, **solver)
        boosting = HistGradientBoostingRegressor(loss=family, **trees)
    return {"weighted GLM": (glm, np.logspace(0, 2, 13)), "boosting": (boosting, FEW)}


def mean_of(learner: Any, x: np.ndarray) -> np.ndarray:
    """Return a regressor's predictions, or a classifier's risks."""
    if is_classifier(learner):
        return np.clip(learner.predict_proba(x)[:, 1], 1e-14, 1 - 1e-14)
    return learner.predict(x)


@threadpool_limits.wrap(limits=1)
def predictions(res: rm.RobustMissResults, x_new: np.ndarray, budget: float) -> dict:
    """Predict with each rival, at the weight that three folds find best in budget."""
    x, y, family = res.model.exog, res.model.endog, res.model.family
    rivals = RIVALS
    if family != "gaussian":
        rivals, scaler = glm_rivals(family), StandardScaler().fit(x)
        x, x_new = scaler.transform(x), scaler.transform(x_new)
    tail = res.tail_frame()["tail"].to_numpy(bool)
    folds = list(KFold(3, shuffle=True, random_state=0).split(x))

    def fitted(learner: Any, factor: float, rows: Any) -> Any:
        weights = np.where(tail, factor, 1.0)[rows]
        return clone(learner).fit(x[rows], y[rows], sample_weight=weights)

    def sums(learner: Any, factor: float) -> np.ndarray:
        errors = np.empty(len(y))
        for train, test in folds:
            errors[test] = y[test] - mean_of(fitted(learner, factor, train), x[test])
        return np.bincount(tail, LOSSES[family].values(y, errors), 2)

    plain = next(iter(rivals.values()))[0]
    allowed = (1 + budget) * sums(plain, 1)[0]
    found = {}
    for name, (learner, factors) in rivals.items():
        inlier, in_tail = np.array([sums(learner, factor) for factor in factors]).T
        # Where no weight is within the budget, this is the first: none.
        best = factors[np.where(inlier <= allowed, in_tail, np.inf).argmin()]
        found[name] = mean_of(fitted(learner, best, slice(None)), x_new)
    return found


def lightgbm_predictions(
    res: rm.RobustMissResults, x_new: np.ndarray, budget: float
) -> np.ndarray:
    """Predict by LightGBM, with the tail weight that does best within the budget.

    A fifth of the rows choose that weight and the number of trees. The model is then
    fitted to all rows.
    """
    import lightgbm

    x, y = res.model.exog, res.model.endog
    tail = res.tail_frame()["tail"].to_numpy(bool)
    held = np.random.default_rng(0).random(len(y)) < 0.2
    settings = {"learning_rate": 0.1, "num_leaves": 31, "num_threads": 1, "verbose": -1}

    def rows(which: Any, factor: float) -> Any:
        weights = np.where(tail, factor, 1.0)
        return lightgbm.Dataset(x[which], y[which], weight=weights[which])

    def sums(predicted: np.ndarray) -> np.ndarray:
        return np.bincount(tail[held], (y[held] - predicted) ** 2, 2)

    allowed = (1 + budget) * sums(x[held] @ res.w_o.to_numpy())[0]
    tried = []
    for factor in (1, 2, 4, 8, 16, 64):
        stop = lightgbm.early_stopping(20, verbose=False)
        model = lightgbm.train(
            settings, rows(~held, factor), 1000, [rows(held, factor)], callbacks=[stop]
        )
        inlier, in_tail = sums(model.predict(x[held], num_threads=1))
        tried.append((in_tail if inlier <= allowed else np.inf, factor, model))
    _, factor, model = min(tried, key=lambda entry: entry[:2])
    model = lightgbm.train(settings, rows(slice(None), factor), model.best_iteration)
    return model.predict(x_new, num_threads=1)
