"""Whether rows that are taken to be a time series are in the order of their dates."""

import pandas as pd

_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64")


def remark_if_unsorted(
    index: pd.Index, subject: str, either_way: bool = False
) -> list[str]:
    """Return a warning's text if the index has dates that are out of order.

    In a panel the order is checked within each entity. ``subject`` names what relies on
    the order, and ``either_way`` accepts newest first too.
    """
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    timed = [i for i, level in enumerate(levels) if level.inferred_type in _TIMES]
    if len(timed) != 1:
        return []
    try:
        times = pd.Series(pd.factorize(levels.pop(timed[0]), sort=True)[0])
    except TypeError:  # such as dates with and without a zone
        return []
    times = times.where(times >= 0)
    if levels:
        steps = times.groupby([pd.factorize(level)[0] for level in levels]).diff()
    else:
        steps = times.dropna().diff()
    if not (steps < 0).any() or (either_way and not (steps > 0).any()):
        return []
    return [
        f"{subject} takes the rows to be in time order, but the dates in the index are "
        "not sorted. Call sort_index() on the data."
    ]
