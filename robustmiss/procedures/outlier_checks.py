"""The search for a few rows on which the estimates out of fold rest."""

from collections.abc import Iterator

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.estimation.outliers import outlier_limit
from robustmiss.core.resampling.held_out import HeldOut
from robustmiss.core.sample import Array
from robustmiss.diagnostics.tails import on_outlying_errors, on_outlying_z
from robustmiss.procedures.fold_plan import FoldPlan
from robustmiss.procedures.solution import Solution

_MOST_SHARE = 0.5


def check_outliers(solution: Solution, plan: FoldPlan, held: HeldOut) -> list[str]:
    """Warn of outliers that hold most of a loss, or of the variance of z.

    Returns the notes for a summary.
    """
    labels = solution.problem.training("Cross-validation").labels
    loss = solution.predictor.loss
    found = [
        on_outlying_z(labels[rows], share, name, solution.header)
        for name, rows, share in _outlying_z(solution, plan)
    ]
    found += [
        on_outlying_errors(labels[rows], share, part, loss)
        for part, rows, share in _outlying_errors(solution, plan, held)
    ]
    diagnostics.warn_of([warning for warning, _ in found])
    return [note for _, note in found]


def _outlying_z(
    solution: Solution, plan: FoldPlan
) -> Iterator[tuple[str, Array, float]]:
    """Yield each column of z that outliers dominate, their rows and their share."""
    z_weights = plan.estimator.own_z_weights
    used = z_weights > 0
    rows = plan.origin[used]
    columns = (plan.estimator.sample.z[used] - solution.predictor.region.centre).T
    for name, z in zip(solution.problem.design.names("z"), columns, strict=True):
        distinct, squares = _means_by_row(rows, z**2)
        outlying = distinct[squares > outlier_limit(squares)]
        share = _share(outlying, rows, z_weights[used] * z**2)
        # A rare level of a factor is no outlier.
        if share > _MOST_SHARE and len(np.unique(z)) > 2:
            yield name, outlying, share


def _outlying_errors(
    solution: Solution, plan: FoldPlan, held: HeldOut
) -> Iterator[tuple[str, Array, float]]:
    """Yield each part whose loss outliers dominate, their rows, and their share.

    They are judged by the oracle's errors, as an extreme z is what the tail is for.
    """
    if solution.header.binary:
        return
    used = held.z_weights > 0
    rows, tail = plan.origin[held.rows[used]], held.tail[used]
    optimistic = (held.once * held.z_weights * held.losses[0])[used]
    oracle = held.losses[-1, used]
    rounding = solution.predictor.loss.negligible(plan.estimator.sample.y)
    for part, within in {"inlier": ~tail, "tail": tail}.items():
        distinct, squares = _means_by_row(rows[within], oracle[within])
        limit = outlier_limit(squares)
        if np.isinf(limit):  # too few rows, as if an outlier in z has emptied the tail
            limit = outlier_limit(_means_by_row(rows, oracle)[1])
        outlying = distinct[squares > max(limit, rounding)]
        share = _share(outlying, rows[within], optimistic[within])
        if share > _MOST_SHARE:
            yield part, outlying, share


def _means_by_row(rows: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and each one's mean over the times it is listed."""
    counts = np.bincount(rows)
    distinct = np.flatnonzero(counts)
    return distinct, np.bincount(rows, values)[distinct] / counts[distinct]


def _share(chosen: Array, rows: Array, amounts: Array) -> float:
    """Return the share of the rows' amounts that the chosen ones hold."""
    own = amounts[np.isin(rows, chosen)].sum()
    return float(own / amounts.sum()) if own else 0.0
