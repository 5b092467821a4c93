"""Warnings for rows that are taken as a time series, though no time was stated.

The only evidence is the index. Its time is its one level of dates, or of integers with
a name such as "year".
"""

import numpy as np
import pandas as pd

from robustmiss.data.tables.calendars import Calendar, time_codes
from robustmiss.exceptions import DataError

_DATES = ("datetime64", "datetime", "date", "period", "timedelta64")
_TIME_NAMES = {
    "t",
    "time",
    "period",
    "wave",
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "date",
}


def _time_level(index: pd.Index) -> int | None:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    timed = [i for i, level in enumerate(levels) if level.inferred_type in _DATES] or [
        i
        for i, level in enumerate(levels)
        if level.inferred_type == "integer" and str(level.name).lower() in _TIME_NAMES
    ]
    return timed[0] if len(timed) == 1 else None


def how_to_state(index: pd.Index) -> str:
    """Return advice such as "entity='firm' and time='year'", from an index."""
    level = _time_level(index)
    if level is not None and None not in index.names and index.nlevels <= 2:
        time = f"time={index.names[level]!r}"
        if index.nlevels == 2:
            return f"entity={index.names[1 - level]!r} and {time}"
        if index.is_unique:
            return f"{time} (and entity=, for a panel)"
    return "time= (and entity=, for a panel)"


def remarks_on_order(
    index: pd.Index,
    subject: str,
    *,
    then: str = "",
    either_way: bool = False,
    by_entity: bool = False,
    evenly: bool = True,
) -> list[str]:
    """Return a warning's text if the index shows that the rows are not one series.

    Parameters
    ----------
    index : pandas.Index
    subject : str
        What takes the rows to be a series.
    then : str
        The rest of the advice, after that to state the time.
    either_way : bool
        Whether newest first is as good as oldest first.
    by_entity : bool
        Whether the subject knows of a panel's entities, as ``groupby`` does.
    evenly : bool
        Whether it takes consecutive rows to be one period apart.
    """
    level = _time_level(index)
    if level is None:
        return []
    try:
        codes, times = time_codes(pd.Series(index.get_level_values(level)), "")
    except DataError:  # such as dates with and without a zone
        return []
    state = f"State {how_to_state(index)} with the model{then}."
    dated = codes >= 0
    repeats = len(times) < dated.sum()
    if repeats and not by_entity:
        return [
            f"{subject} takes the rows to be one time series, but the dates in the "
            "index repeat, as in a panel. So it mixes up the entities, or the past and "
            f"the future. {state}"
        ]

    calendar = Calendar.of(times)
    counts = pd.Series(
        (np.arange(len(times)) if calendar is None else calendar.count(times))[
            codes[dated]
        ]
    )
    if index.nlevels > 1 and repeats:
        steps = counts.groupby(pd.factorize(index.droplevel(level))[0][dated]).diff()
    else:
        steps = counts.diff()
    if (steps < 0).any() and not (either_way and not (steps > 0).any()):
        return [
            f"{subject} takes the rows to be in time order, but the dates in the index "
            f"are not sorted. {state} Or call sort_index() on the data."
        ]
    uneven = len(times) > 2 and (
        calendar is None or (steps.abs() > calendar.step).any()
    )
    if evenly and uneven:
        return [
            f"{subject} takes consecutive rows to be one period apart, but the dates "
            f"in the index have gaps. {state}"
        ]
    return []
