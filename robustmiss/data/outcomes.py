"""The outcome's family: reading ``family=``, and checking y against it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.loss import BINOMIAL, LOSSES, Loss
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import columns
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.options import Family
from robustmiss.wording import listing

SUCCESSES_AND_FAILURES = (
    "For counts of successes and failures, or a proportion of trials, give each row "
    "twice: pd.concat([data.assign(event=1, n=won), data.assign(event=0, n=lost)]). "
    "Then fit event ~ ... with family='binomial' and freq_weights='n'. Keep any "
    "weights=, strata= and groups=. Without groups, pass the original row's label as "
    "groups=, as its trials may be dependent. In a panel, compute any lags first, and "
    "pass the entity as groups= in place of entity= and time=."
)
# A quasi-likelihood differs only in its variance, which a sandwich does not use.
_QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial"}
_FOR_COUNTS = (
    "For overdispersed counts pass family='poisson'. It estimates the same rate "
    "ratios, and its standard errors are robust to the overdispersion."
)
_FOR_POSITIVE = (
    "Pass family='gamma' for a positive outcome, or 'poisson' if it has zeros. Both "
    "have the log link, and standard errors that are robust to the variance."
)
# By how the name of a family that is not fitted starts.
_INSTEAD = {
    ("neg", "nb"): _FOR_COUNTS,
    ("tweedie", "inversegaussian"): _FOR_POSITIVE,
    ("logit", "logistic", "bernoulli"): "For a logit pass family='binomial'.",
    ("multinomial", "ordinal", "betabinomial", "beta", "cox", "zero"): (
        "No family fits that kind of model."
    ),
}


def _family_name(name: Any) -> str:
    """Return the family that a name means, or say which one to use in its place."""
    letters = re.sub("[^a-z]", "", name.lower()) if isinstance(name, str) else ""
    for starts, advice in _INSTEAD.items():
        if letters.startswith(starts):
            raise ArgumentError(
                f"family must be one of {listing(LOSSES)}, not {name!r}. {advice}"
            )
    return str(options.choice("family", _QUASI.get(letters, name), Family))


def read_family(family: Any, offset: Any, exposure: Any) -> Loss:
    """Return the loss for ``family=``, which is a name or a statsmodels object.

    An ``offset`` or an ``exposure`` is refused if the family cannot take it.
    """
    if isinstance(family, type) and family.__module__.startswith("statsmodels."):
        family = family()
    link = None
    if type(family).__module__.startswith("statsmodels.") and hasattr(family, "link"):
        family, link = type(family).__name__, type(family.link).__name__
    loss = LOSSES[_family_name(family)]
    if link is not None and link.lower() != loss.link_name:
        raise ArgumentError(
            f"family={family} has the link {link}, and only the {loss.link_name} link "
            f"is supported for it. Pass family={loss.family!r}, which has that link."
        )
    if exposure is not None and loss.link_name != "log":
        raise ArgumentError(
            "exposure= multiplies the mean, which needs a log link. Pass "
            "family='poisson' or 'gamma', or leave exposure out."
        )
    if offset is not None and loss.gated:
        raise ArgumentError(
            "offset= is for family='binomial', 'poisson' or 'gamma'. With least "
            "squares, subtract it from the outcome, as in I(y - offset) ~ ..."
        )
    return loss


def check_labels(labels: list[Any], subject: str) -> None:
    """Refuse an outcome of labels that has not exactly two."""
    if len(labels) != 2:
        raise DataError(
            f"{subject} has {len(labels)} labels: {listing(labels)}. family='binomial' "
            "needs two. Compare it with the event, as in I(y == "
            f"{listing(labels[-1:])}), and use rows that have both outcomes."
        )


def check_range(loss: Loss, rows: Dataset, name: str) -> None:
    """Refuse outcomes that the family cannot have."""
    y = rows.sample.y
    outside = np.flatnonzero(~loss.allows(y))
    if len(outside):
        advice = "Recode those rows, or choose another family."
        if loss == BINOMIAL and y.min() >= 0:
            advice = (
                "If it is coded otherwise, compare it with the event, as in I(y == 2). "
                + SUCCESSES_AND_FAILURES
            )
        raise DataError(
            f"The outcome {name!r} is {y[outside[0]]:g} in row "
            f"{listing(rows.labels[outside[:1]])}, and out of range in {len(outside)} "
            f"rows in all. With family={loss.family!r} its values must be "
            f"{loss.outcomes}. {advice}"
        )


def check_varies(loss: Loss, rows: Dataset, name: str) -> None:
    """Refuse training outcomes that are all at one bound, as with no event."""
    y = rows.sample.y
    if y[0] in loss.bounds and np.ptp(y) == 0:
        raise DataError(
            f"The outcome {name!r} is {y[0]:g} in every row, so family={loss.family!r} "
            "has no finite fit. Use rows of both classes: with an event, and without."
        )


def as_numbers(column: pd.Series, subject: str) -> Array:
    """Return a numeric outcome; for one of two labels, point to the binomial family."""
    try:
        return columns.numbers(column, subject)
    except DataError as error:
        if column.astype(str).nunique() != 2:
            raise
        raise DataError(f"{error} For two labels, pass family='binomial'.") from None


def labels_of(column: pd.Series, subject: str) -> list[Any] | None:
    """Return the two labels of an outcome, the event last; None if it is numbers."""
    column = columns.plain(column[~columns.is_missing(column)], subject)
    if columns.kind(column) in ("number", "boolean"):
        return None
    if columns.kind(column) == "category":
        labels = list(column.cat.remove_unused_categories().cat.categories)
    else:
        labels = sorted(columns.distinct(column, subject)[1], key=str)
    check_labels(labels, subject)
    return labels


def coded(column: pd.Series, labels: list[Any], subject: str) -> Array:
    """Return 1 for the event, 0 for the other label, and NaN where it is missing."""
    present = ~columns.is_missing(column)
    y = np.full(len(column), np.nan)
    y[present] = columns.level_codes(columns.plain(column[present]), labels, subject)
    return y
