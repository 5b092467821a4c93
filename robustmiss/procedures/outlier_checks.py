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
    columns = (plan.estimator.sample.z[used] - solution.predictor.region.centre).T
    for name, z in zip(solution.problem.design.names("z"), columns, strict=True):
        rows, share = _outliers(plan.origin[used], z**2, z_weights[used] * z**2)
        # A rare level of a factor is no outlier.
        if share > _MOST_SHARE and len(np.unique(z)) > 2:
            yield name, rows, share


def _outlying_errors(
    solution: Solution, plan: FoldPlan, held: HeldOut
) -> Iterator[tuple[str, Array, float]]:
    """Yield each part whose loss outliers dominate, their rows, and their share.

    They are judged by the oracle's errors, as an extreme z is what the tail is for.
    """
    if solution.header.binary:
        return
    rounding = solution.predictor.loss.negligible(plan.estimator.sample.y)
    optimistic = held.once * held.z_weights * held.losses[0]
    for part, within in {"inlier": ~held.tail, "tail": held.tail}.items():
        used = within & (held.z_weights > 0)
        rows, share = _outliers(
            plan.origin[held.rows[used]],
            held.losses[-1, used],
            optimistic[used],
            rounding,
        )
        if share > _MOST_SHARE:
            yield part, rows, share


def _outliers(
    rows: Array, squares: Array, amounts: Array, rounding: float = 0.0
) -> tuple[Array, float]:
    """Return the rows whose ``squares`` are outliers, and their share of ``amounts``.

    A row may be listed several times, and is then judged by its mean square.
    """
    counts = np.bincount(rows)
    distinct = np.flatnonzero(counts)
    means = np.bincount(rows, squares)[distinct] / counts[distinct]
    outlying = distinct[means > max(outlier_limit(means), rounding)]
    own = amounts[np.isin(rows, outlying)].sum()
    return outlying, float(own / amounts.sum()) if own else 0.0
