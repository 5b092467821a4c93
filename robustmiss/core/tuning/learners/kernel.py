"""Kernel ridge regression of the optimistic errors, with tail rows up-weighted."""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import LAMBDAS, Query, State, TrainingRows
from robustmiss.core.tuning.learners.ridge import Ridge
from robustmiss.core.tuning.learners.smoother import Smoother, bumps


def fit(train: TrainingRows, smoother: Smoother) -> State:
    """Minimise sum w k (error - f(x))^2 + penalty |f|^2, for each lambda.

    k = 1 + lam * tail, and w is ``Smoother.precision``. The penalty is chosen by
    the left-out errors at lam = 0, and grows with lam.
    """
    row_weights = smoother.precision(train.errors[:, None])
    ridge = Ridge(smoother.design, row_weights, train.blocks)
    penalty = ridge.fit(train.errors).penalty
    joined = (
        np.column_stack([smoother.design, train.errors]) * np.sqrt(row_weights)[:, None]
    )
    whole = joined.T @ joined
    in_tail = joined[train.tail].T @ joined[train.tail]
    share = train.mean(train.tail)
    coef = []
    for lam in LAMBDAS:
        sums = whole + lam * in_tail
        # E k^2 / E k: unequal weights leave fewer effective rows, so penalise more.
        variance = (1 + lam * (2 + lam) * share) / (1 + lam * share)
        gram = sums[:-1, :-1] + variance * penalty * np.eye(len(sums) - 1)
        coef.append(np.linalg.solve(gram, sums[:-1, -1]))
    return {**smoother.state, "coef": smoother.to_bumps @ np.column_stack(coef)}


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections."""
    return bumps(state, query.features) @ state["coef"]
