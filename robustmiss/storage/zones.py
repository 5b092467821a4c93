"""Time zones as plain values."""

import datetime
from typing import Any

import pandas as pd

from robustmiss.exceptions import StorageError


def zone_parts(zone: datetime.tzinfo) -> list[Any]:
    """Return a zone's name in the database, or its offset in seconds and its label."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return [name]
    file = getattr(zone, "_filename", None)  # dateutil has no public name for a zone
    if file:
        return [f"dateutil/{file.rpartition('zoneinfo/')[2]}"]
    if type(zone).__name__ == "tzlocal":
        return ["tzlocal()"]
    offset = zone.utcoffset(None)
    if offset is None:
        raise StorageError(
            f"Cannot save the time zone {zone!r}, which has no name. Convert the dates "
            "to a named zone with tz_convert()."
        )
    return [offset.total_seconds(), zone.tzname(None)]


def build_zone(*parts: Any) -> Any:
    """Undo ``zone_parts``."""
    if len(parts) == 1:
        return pd.Timestamp("2000-06-15").tz_localize(str(parts[0])).tzinfo
    seconds, label = parts
    unnamed = datetime.timezone(datetime.timedelta(seconds=seconds))
    if label in (None, str(unnamed)):
        return unnamed
    return datetime.timezone(unnamed.utcoffset(None), label)


def in_zone(times: Any, zone: Any) -> Any:
    """Convert timezone-aware times to ``zone``, or leave them if it is unknown.

    Format version 1 wrote a fixed offset's label, such as "PST", which may name no
    zone. The instants are right all the same.
    """
    try:
        return times.tz_convert(zone)
    except LookupError:
        return times
