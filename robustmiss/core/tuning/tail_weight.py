"""Choosing the extra weight of tail rows in the tail-weighted GLM."""

from collections.abc import Iterator

import numpy as np

from robustmiss.core.estimation.glm import GlmEstimator
from robustmiss.core.estimation.glm_newton import solve
from robustmiss.core.loss import BINOMIAL
from robustmiss.core.resampling import folds
from robustmiss.core.row_structure import RowStructure, ranks_of_groups
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.evidence import HeldOutCorrections
from robustmiss.core.tuning.learners.learner import LAMBDAS

_PARTS = (0.25, 0.5, 0.75, 1.0)  # of the way from one of LAMBDAS to the next

_FOLDS = 10
_INLIER_MARGIN = 0.5  # standard errors


def dealt_folds(
    structure: RowStructure, estimator: GlmEstimator, classes: Array, fitted: Array
) -> list[Array]:
    """Return the test rows of folds that no seed or order of the rows affects.

    Rows, or whole clusters, are sorted by what they hold and dealt to the folds in
    turn. That also spreads the tail and the outcome evenly. ``fitted`` has the
    optimistic means, and ``classes`` is as for ``folds.of_kind``.
    """
    sample, kind = estimator.sample, folds.kind_for(structure, estimator)
    if kind in folds.IN_TIME:
        return [f.test for f in folds.stretches(structure.times(len(sample)), _FOLDS)]
    y = sample.y
    if estimator.loss == BINOMIAL and _ones_are_common(sample):
        y, fitted = 1 - y, 1 - fitted  # so that either label may be the event
    # The last key sorts first. The first three only break ties: rows that agree in all
    # are interchangeable.
    keys = [
        sample.row_weights(),
        sample.offsets(),
        sample.x_key(),
        sample.z[:, 0],
        fitted,
        y,
        classes,
    ]
    units = structure.units(len(sample))
    if kind == "within groups":
        keys.append(ranks_of_groups(keys, units)[units])
    if kind == "grouped":
        ranks = ranks_of_groups(keys, units)[units]
    else:
        keys[4] = fitted.astype(np.float32)  # equal means can differ by rounding
        ranks = np.argsort(np.lexsort(keys))
    return [
        np.flatnonzero(ranks % _FOLDS == i) for i in range(min(_FOLDS, ranks.max() + 1))
    ]


def _ones_are_common(sample: Sample) -> bool:
    """Tell whether 1 is the commoner outcome; at a tie, whether it has the larger z."""
    signs = 2 * sample.y - 1
    return bool((signs.sum() or signs @ sample.z[:, 0]) > 0)


def out_of_fold(estimator: GlmEstimator, tests: list[Array]) -> Iterator[Array]:
    """Yield for each of LAMBDAS the linear predictors, each without the row's own fold.

    A fold's fit is one Newton step from the fit to all rows. That differs little from
    a refit, and all folds together cost one pass over the rows.
    """
    glm = estimator.glm(with_z=False)
    parts = [(glm.columns[:, rows], rows) for rows in tests]
    fit = estimator.own_fits.optimistic
    finite = ~estimator.separated(estimator.sample.x)
    for lam in LAMBDAS:
        row_weights = estimator.sample.row_weights() + lam * estimator.own_tail_weights
        if lam:
            fit = glm.fit(row_weights[None], fit)
        eta = glm.eta(fit.values)[0]
        derivatives = glm.loss.derivatives(glm.y, glm.loss.mean(eta))
        score, curvature = finite * row_weights * derivatives
        hessians = np.array([(a * curvature[rows]) @ a.T for a, rows in parts])
        gradients = np.array([a @ score[rows] for a, rows in parts])
        ridge = np.array([1e-9 * curvature.sum()])
        steps = solve(hessians.sum(axis=0) - hessians, -gradients, ridge)
        for step, (a, rows) in zip(steps, parts, strict=True):
            eta[rows] += step @ a
        yield eta


def choose(
    estimator: GlmEstimator, tests: list[Array], units: Array, budget: float
) -> tuple[float, Array]:
    """Return the lambda of least tail loss within the budget.

    The second value has its relative changes in inlier and tail loss, out of fold.
    """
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
            change, error = evidence.change_and_error(
                before + part * (after - before) - plain
            )
            if change[0] + _INLIER_MARGIN * error[0] > budget:
                return best
            if change[1] < best[1][1]:
                best = float(np.expm1(np.interp(part, [0, 1], ends))), change
        before = after
    return best
