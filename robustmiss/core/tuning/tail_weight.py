"""Choosing the extra weight of tail rows in the tail-weighted GLM."""

import numpy as np

from robustmiss.core.estimation.glm import GlmEstimator
from robustmiss.core.estimation.glm_newton import solve
from robustmiss.core.sample import Array
from robustmiss.core.tuning.choice import HeldOutCorrections, steps_of_lambda
from robustmiss.core.tuning.learner import LAMBDAS


def out_of_fold(estimator: GlmEstimator, tests: list[Array]) -> Array:
    """Return the (n, lambdas) linear predictors, each without the row's own fold.

    A fold's fit is one Newton step from the fit to all rows. That differs little from
    a refit, and all folds together cost one pass over the rows for each lambda.
    """
    glm = estimator.glm(with_z=False)
    out = np.empty((len(glm.y), len(LAMBDAS)))
    fit = estimator.own_fits.optimistic
    for j, lam in enumerate(LAMBDAS):
        row_weights = estimator.sample.row_weights() + lam * estimator.own_tail_weights
        if lam:
            fit = glm.fit(row_weights[None], fit.values)
        eta = glm.eta(fit.values)[0]
        score, curvature = row_weights * glm.loss.derivatives(glm.y, glm.loss.mean(eta))
        parts = [glm.columns[:, rows] for rows in tests]
        pairs = list(zip(parts, tests, strict=True))
        hessians = np.array([(a * curvature[rows]) @ a.T for a, rows in pairs])
        gradients = np.array([a @ score[rows] for a, rows in pairs])
        ridge = fit.ridge * row_weights.sum() + 1e-9 * curvature.sum()
        steps = solve(hessians.sum(axis=0) - hessians, -gradients, ridge)
        for step, (a, rows) in zip(steps, pairs, strict=True):
            out[rows, j] = eta[rows] + step @ a
    return out


def choose(evidence: HeldOutCorrections, budget: float) -> tuple[float, Array]:
    """Return the lambda of least tail loss within the budget, and its two changes."""
    best = 0.0, np.zeros(2)
    for choice in steps_of_lambda():
        correction = evidence.blended(choice.shares)
        change = evidence.change(correction)
        if change[1] < best[1][1] and evidence.cost(correction) <= budget:
            best = choice.lam, change
    return best
