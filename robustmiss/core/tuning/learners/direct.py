"""A forest of a GLM's outcome itself, whose means stay within the training rows'."""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import forest, outcome
from robustmiss.core.tuning.learners.learner import Query, State, TrainingRows

_LEAST_LEAF = 8


def fit(train: TrainingRows, trees: int, rng: np.random.Generator) -> State:
    """Grow the forest on the working errors of a constant fit, with any offset."""
    rows, constant = outcome.about_constant(train)
    averaged = np.array([rows.errors, rows.errors * rows.tail, rows.tail])
    state, _ = forest.grow_on_errors(rows, averaged, trees, rng, _LEAST_LEAF)
    return state | constant


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections of eta."""
    errors = query.tilted(*forest.leaf_means(state, query.features))
    return outcome.as_corrections(state, query, errors)
