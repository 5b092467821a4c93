"""Times that are written as text ("2020-01-15") or as digits (202001), as dates."""

import datetime
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.exceptions import DataError

_ISO_DATE = re.compile(
    r"(\d{4}-\d\d-\d\d)"
    r"(?:([T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?)?"
)
_ISO_PERIODS = {
    "YYYYMM": re.compile(r"(\d{4})-(\d\d)"),
    "YYYYQ": re.compile(r"(\d{4})[- ]?Q(\d)"),
    "YYYYWW": re.compile(r"(\d{4})-?W(\d\d)"),
}
# For each way to write a date as an integer: its format, and the place of the last
# field that starts over. 202012 // 100 changes when the month does.
_CODES = {
    "YYYYQ": ("%Y%m", 10),
    "YYYYMM": ("%Y%m", 100),
    "YYYYWW": ("%G%V%u", 100),
    "YYYYDDD": ("%Y%j", 1000),
    "YYYYMMDD": ("%Y%m%d", 100),
    "YYYYMMDDHH": ("%Y%m%d%H", 100),
}
_YEARS = range(1700, 2200)


def from_text(texts: list[object], subject: str) -> pd.Index | None:
    """Read distinct texts as ISO 8601 dates, months, quarters or weeks; else None.

    Any other text, such as "01/02/2020", could mean several dates.
    """
    written = [str(text).strip() for text in texts]
    for code, pattern in _ISO_PERIODS.items():
        found = [m for m in map(pattern.fullmatch, written) if m]
        if len(found) == len(written):
            # "2010-11" and "2011-12" are seasons or fiscal years, not months.
            seasons = all((int(m[1]) + 1) % 100 == int(m[2]) for m in found)
            if code == "YYYYMM" and seasons and len(found) > 1:
                return None
            return from_digits(np.array([int(m[1] + m[2]) for m in found]), code)
    found = [m for m in map(_ISO_DATE.fullmatch, written) if m]
    if len(found) < len(written):
        return None
    clock = [m[1] + (m[2] or "") for m in found]
    local = pd.to_datetime(clock, format="ISO8601", errors="coerce")
    if local.hasnans:
        raise DataError(
            f"{subject} holds {written[local.isna().argmax()]!r}, which is not a date. "
            "Correct it, or write dates as year-month-day."
        )
    offsets = [m[3] for m in found]
    if all(offsets):
        ahead = {
            z: pd.Timestamp(f"2000-01-01T00:00{z}").utcoffset() for z in {*offsets}
        }
        return on_one_clock(local, [ahead[offset] for offset in offsets])
    if any(offsets):
        raise DataError(
            f"{subject} mixes dates with and without a time zone. Give all of them one."
        )
    return local


def on_one_clock(local: pd.Index, offsets: list[datetime.timedelta]) -> pd.Index:
    """Choose between local times and UTC, for times with their own offsets from UTC.

    Daily rows keep their local hour through a change to summer time, and hourly rows
    keep their distance in UTC. The clock on which they are more regular is chosen.
    """
    if len(set(offsets)) == 1:
        return local
    utc = local - pd.to_timedelta(offsets)
    gaps = np.diff(np.unique(local))
    # The local clock skips or repeats an hour, which would confuse closer times.
    far_apart = len(gaps) and gaps.min() > np.timedelta64(2, "h")
    steadier = len(set(local.time)) < len(set(utc.time))
    return local if far_apart and steadier else utc.tz_localize("UTC")


def from_digits(numbers: Array, code: str) -> pd.Index | None:
    """Read integers in a ``code`` such as "YYYYMM"; None if one is not such a date."""
    years = numbers // 10 ** (len(code) - 4)
    if not ((years >= _YEARS.start) & (years < _YEARS.stop)).all():
        return None
    if code == "YYYYQ":
        numbers = 100 * years + np.clip(3 * (numbers % 10) - 2, 0, None)
    elif code == "YYYYWW":
        numbers = 10 * numbers + 1  # the week's Monday
    texts, form = numbers.astype(str), _CODES[code][0]
    dates = pd.to_datetime(texts, format=form, errors="coerce")
    # Writing them back catches what rolls over, as week 53 of a short year does.
    return dates if (dates.strftime(form) == texts).all() else None


def possible_codes(numbers: Array) -> Iterator[str]:
    """Yield the codes that some distinct, sorted integers give evidence of.

    The evidence is that the last field starts over, as from 202012 to 202101. Integers
    without it are counted rightly in ones.
    """
    for code, (_, place) in _CODES.items():
        whole_years = not (np.diff(numbers) % 10 ** (len(code) - 4)).any()
        if whole_years or numbers[0] // place == numbers[-1] // place:
            continue
        dates = from_digits(numbers, code)
        if dates is None:
            continue
        # 201901 to 201904 could be quarters or months, and some calendars have no week
        # 53. So a year's last period must be seen to lead to the next year's first.
        years = numbers // 10 ** (len(code) - 4)
        gaps = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
        turns = gaps[np.diff(years) > 0]
        if code == "YYYYWW" and (turns > 7).any():
            continue
        if code in ("YYYYQ", "YYYYMM") and turns.min() > 1.5 * gaps.min():
            continue
        yield code
