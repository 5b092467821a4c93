"""Choosing the extra weight of tail rows in the tail-weighted GLM."""

from collections.abc import Iterator

import numpy as np

from robustmiss.core.estimation.glm import GlmEstimator
from robustmiss.core.estimation.glm_newton import solve
from robustmiss.core.sample import Array
from robustmiss.core.tuning.choice import HeldOutCorrections
from robustmiss.core.tuning.learner import LAMBDAS

_PARTS = (0.25, 0.5, 0.75, 1.0)  # of the way from one of LAMBDAS to the next


def out_of_fold(estimator: GlmEstimator, tests: list[Array]) -> Iterator[Array]:
    """Yield for each of LAMBDAS the linear predictors, each without the row's own fold.

    A fold's fit is one Newton step from the fit to all rows. That differs little from
    a refit, and all folds together cost one pass over the rows.
    """
    glm = estimator.glm(with_z=False)
    folds = [(glm.columns[:, rows], rows) for rows in tests]
    fit = estimator.own_fits.optimistic
    for lam in LAMBDAS:
        row_weights = estimator.sample.row_weights() + lam * estimator.own_tail_weights
        if lam:
            fit = glm.fit(row_weights[None], fit)
        eta = glm.eta(fit.values)[0]
        score, curvature = row_weights * glm.loss.derivatives(glm.y, glm.loss.mean(eta))
        hessians = np.array([(a * curvature[rows]) @ a.T for a, rows in folds])
        gradients = np.array([a @ score[rows] for a, rows in folds])
        ridge = fit.ridge * row_weights.sum() + 1e-9 * curvature.sum()
        steps = solve(hessians.sum(axis=0) - hessians, -gradients, ridge)
        for step, (a, rows) in zip(steps, folds, strict=True):
            eta[rows] += step @ a
        yield eta


def choose(
    estimator: GlmEstimator, tests: list[Array], units: Array, budget: float
) -> tuple[float, Array]:
    """Return the lambda of least tail loss within the budget, and its two changes."""
    path, loss, y = out_of_fold(estimator, tests), estimator.loss, estimator.sample.y
    plain = before = next(path)
    tail, errors = estimator.own_tail_weights > 0, y - loss.mean(plain)
    evidence = HeldOutCorrections(
        loss, y, errors, np.empty(0), tail, estimator.own_z_weights, units
    )
    best = 0.0, np.zeros(2)
    for j, after in enumerate(path):
        ends = np.log1p(LAMBDAS[j : j + 2])
        for part in _PARTS:
            change, cost = evidence.change_and_cost(
                before + part * (after - before) - plain
            )
            if cost > budget:
                return best
            if change[1] < best[1][1]:
                best = float(np.expm1(np.interp(part, [0, 1], ends))), change
        before = after
    return best
