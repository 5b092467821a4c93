"""The outcome itself, for the learners that do not start from the optimistic fit.

The other learners correct its prediction. At an extreme x a link makes that all but 0,
1 or infinite, and no correction that was learnt on ordinary rows brings it back. These
learn the errors of a constant fit instead, which allows for any offset.
"""

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.core.tuning.learners.learner import Query, State, TrainingRows

_SHRINKAGE = 0.01  # toward the constant fit, so that a mean of zeros has a finite link


def about_constant(train: TrainingRows) -> tuple[TrainingRows, State]:
    """Return the rows with the working errors of a constant fit, and that fit."""
    if train.link is None:
        y = train.features.fitted + train.errors  # centred, as the prediction is
        average = np.array([train.mean(y)])
        return train.with_errors(y - average, train.row_weights), {"average": average}
    loss, offset = train.link.loss, train.link.offset
    y, row_weights = train.outcomes()
    shares = row_weights / row_weights.sum()
    with np.errstate(divide="ignore"):  # a fold may have no event
        average = loss.mean(loss.link(np.array([np.clip(shares @ y, *loss.bounds)])))
    usual = loss.typical(offset, shares)
    constant = loss.mean(loss.link(average) + offset - usual)
    errors = (y - constant) / loss.slope(constant)
    rows = train.with_errors(errors, row_weights * loss.information(constant))
    return rows, {"average": average, "usual_offset": np.array([usual])}


def as_corrections(state: State, query: Query, errors: Array) -> Array:
    """Turn the constant fit's (n, lambdas) expected errors into corrections of eta."""
    if query.link is None:
        return state["average"] + errors - query.features.fitted[:, None]
    link, loss, average = query.link, query.link.loss, state["average"]
    mean = np.clip(average + errors * loss.slope(average), *loss.bounds)
    eta = loss.link(mean + _SHRINKAGE * (average - mean)) - state["usual_offset"]
    return eta - (link.eta - link.offset)[:, None]
