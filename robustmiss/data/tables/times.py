"""Dates and durations: new ones take the zone and the unit of the training column."""

from typing import Any

import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.exceptions import DataError
from robustmiss.storage.frequencies import current_spelling


def from_objects(values: Array, subject: str) -> pd.Series:
    """Read date objects, which may each have their own offset from UTC."""
    zones = {getattr(value, "tzinfo", None) for value in values}
    if None in zones and len(zones) > 1:
        raise DataError(
            f"{subject} mixes dates with and without a time zone. Give all of them one."
        )
    try:
        return pd.Series(pd.to_datetime(values, utc=len(set(map(str, zones))) > 1))
    except (ValueError, OverflowError) as error:
        raise DataError(f"{subject} holds a date that pandas cannot: {error}") from None


def describe(column: pd.Series) -> dict[str, Any]:
    """Record a time column's form, unit and zone, which new data must match."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"form": f"periods of {column.array.freqstr}"}
    if column.dtype.kind == "m":
        return {"form": "durations", "unit": column.dt.unit}
    zone = column.dt.tz
    form = "dates without a time zone" if zone is None else "dates with a time zone"
    return {"form": form, "unit": column.dt.unit, "zone": zone}


def conform(column: pd.Series, name: str, learnt: dict[str, Any]) -> pd.Series:
    """Give new times the training zone and unit, on which a term's values depend."""
    if "form" not in learnt:  # format version 1 did not record it
        return column
    form = describe(column)["form"]
    if current_spelling(form) != current_spelling(learnt["form"]):
        raise DataError(
            f"Column {name!r} holds {form}, but it held {learnt['form']} in training"
            f"{' (' + str(learnt['zone']) + ')' if learnt.get('zone') else ''}. "
            "Convert it, for example with .dt.tz_localize()."
        )
    if learnt.get("zone") is not None:
        column = column.dt.tz_convert(learnt["zone"])
    try:
        return column.dt.as_unit(learnt["unit"]) if "unit" in learnt else column
    except (ValueError, OverflowError):
        raise DataError(
            f"Column {name!r} has a time that the training unit, {learnt['unit']!r}, "
            "cannot hold. Correct it, or refit with a coarser unit."
        ) from None
