"""A forest of a GLM's outcome itself, which does not start from the GLM's prediction.

The other learners correct that prediction. At an extreme x the link makes it all but 0,
1 or infinite, and no correction that was learnt on ordinary rows brings it back. The
means of this forest stay within those of the training rows.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners import forest
from robustmiss.core.tuning.learners.learner import Query, State, TrainingRows

_LEAST_LEAF = 8
_SHRINKAGE = 0.03  # toward the constant fit, so that a leaf of zeros has a finite link


def fit(train: TrainingRows, trees: int, rng: np.random.Generator) -> State:
    """Grow the forest on the working errors of a constant fit, with any offset."""
    assert train.link is not None
    loss, offset = train.link.loss, train.link.offset
    y, row_weights = train.outcomes()
    shares = row_weights / row_weights.sum()
    with np.errstate(divide="ignore"):  # a fold may have no event
        average = loss.mean(loss.link(np.array([np.clip(shares @ y, *loss.bounds)])))
    usual = loss.typical(offset, shares)
    constant = loss.mean(loss.link(average) + offset - usual)
    errors = (y - constant) / loss.slope(constant)
    averaged = np.array([errors, errors * train.tail, train.tail])
    rows = train.with_errors(errors, row_weights * loss.information(constant))
    state, _ = forest.grow_on_errors(rows, averaged, trees, rng, _LEAST_LEAF)
    return {**state, "average": average, "usual_offset": np.array([usual])}


def correct(state: State, query: Query) -> Array:
    """Return the (n, lambdas) corrections of eta."""
    assert query.link is not None
    link, loss, average = query.link, query.link.loss, state["average"]
    errors = query.tilted(*forest.leaf_means(state, query.features))
    mean = np.clip(average + errors * loss.slope(average), *loss.bounds)
    eta = loss.link(mean + _SHRINKAGE * (average - mean)) - state["usual_offset"]
    return eta - (link.eta - link.offset)[:, None]
