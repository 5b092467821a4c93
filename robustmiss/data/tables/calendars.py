"""Times as counts of periods, so that "one period earlier" has a meaning."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables import columns, written_dates
from robustmiss.exceptions import DataError
from robustmiss.storage.frequencies import current_spelling
from robustmiss.wording import listing

_DATE_UNITS = ("month", "business day", "day", "half month", "microsecond", "clock")
_NAMED = {("month", 3): "quarter", ("month", 12): "year", ("day", 7): "week"}
_HOUR = 3600 * 10**6  # in microseconds


def time_codes(column: pd.Series, subject: str) -> tuple[Array, pd.Index]:
    """Return each row's rank among the distinct times, or -1, and those times."""
    present = ~columns.is_missing(column)
    values = _as_times(column[present], subject)
    if len(values) and columns.kind(values) not in ("number", "time"):
        raise DataError(
            f"{subject} holds {listing(values[:1])}, which has no order in time. Give "
            "integers, periods (pandas.PeriodIndex) or dates: text such as "
            "'2020-01-15', or the result of pandas.to_datetime with your format=."
        )
    if values.dtype.kind == "f":
        columns.refuse_infinite(values.to_numpy(), subject, np.flatnonzero(present))
    codes = np.full(len(column), -1)
    codes[present], times = pd.factorize(values, sort=True)
    return codes, times


def _as_times(column: pd.Series, subject: str) -> pd.Series:
    """Convert a complete column to numbers, dates or periods, if it holds those."""
    values = columns.uncategorised(columns.plain(column, subject))
    found = pd.api.types.infer_dtype(values)
    if found == "period":
        return values.infer_objects()
    if found == "string" and len(values):
        places, texts = columns.distinct(values, subject)
        dates = written_dates.from_text(texts, subject)
        return values if dates is None else pd.Series(dates[places])
    if column.dtype == object and isinstance(values.dtype, pd.DatetimeTZDtype):
        offsets = [time.utcoffset() for time in column]
        if str(values.dt.tz) == "UTC" and any(offsets):  # they had several zones
            local = pd.DatetimeIndex(values).tz_localize(None) + pd.to_timedelta(
                offsets
            )
            return pd.Series(written_dates.on_one_clock(local, offsets))
    return values


@dataclass(frozen=True)
class Calendar:
    """A period: ``step`` times a ``unit``.

    The unit is "integer", "duration" (a microsecond), or "period" followed by a pandas
    frequency. For dates it is "month", "half month", "business day", "day",
    "microsecond", or "clock": a microsecond on the local clock, with its summer time.
    ``code`` says how integers spell those dates, such as "YYYYMM", if they do.
    """

    unit: str
    step: int
    code: str | None = None

    @classmethod
    def of(cls, times: pd.Index) -> "Calendar | None":
        """Find the period of some distinct, sorted times; None if they have none.

        Integers count in ones, unless they spell dates, and pandas periods in their
        frequency. The period of dates is their shortest gap. All gaps must be multiples
        of it, and at least half must equal it, as dates picked at random are all
        multiples of a day apart.
        """
        units = list(_possible_units(times))
        if isinstance(times, pd.PeriodIndex):
            return cls(units[0], times.freq.n)
        if units == ["integer"]:
            numbers = times.to_numpy(np.int64)
            for code in written_dates.possible_codes(numbers):
                found = cls.of(written_dates.from_digits(numbers, code))
                if found is not None:
                    return replace(found, code=code)
            return cls("integer", 1)
        regular = []
        for unit in units:
            gaps = np.diff(cls(unit, 1).count(times))
            step = int(gaps.min()) if len(gaps) else 0
            if step > 0 and not (gaps % step).any() and (gaps == step).mean() >= 0.5:
                regular.append(cls(unit, step))
        # Rows 36 hours apart would pass for daily ones with every third day absent.
        for found in regular if len(times) > 2 else ():
            if found.unit in ("microsecond", "clock") and found.step % (24 * _HOUR):
                return found
        return regular[0] if regular else None

    def fits(self, times: pd.Index) -> bool:
        """Tell whether new times are of the kind that this calendar counts."""
        units = list(_possible_units(times))
        if self.code is not None:
            dates = self._dates(times) if units == ["integer"] else None
            return dates is not None and replace(self, code=None).fits(dates)
        if not isinstance(times, pd.DatetimeIndex):
            return current_spelling(self.unit) in units
        if self.unit == "business day":
            return bool((_local_days(times).day_of_week < 5).all())
        return self.unit in (units if self.unit == "half month" else _DATE_UNITS)

    def _dates(self, times: pd.Index) -> pd.Index | None:
        """Return the dates that integer times spell in this calendar's code."""
        assert self.code is not None
        return written_dates.from_digits(times.to_numpy(np.int64), self.code)

    def count(self, times: pd.Index) -> Array:
        """Return times as whole numbers of units, from an arbitrary start."""
        if self.code is not None:
            return replace(self, code=None).count(self._dates(times))
        if self.unit == "integer":
            return times.to_numpy(np.int64)
        if self.unit.startswith("period"):
            return times.asi8
        if self.unit in ("duration", "microsecond"):
            return times.as_unit("us").asi8
        if self.unit == "clock":
            return times.tz_localize(None).as_unit("us").asi8
        dates = _local_days(times)
        days = dates.to_numpy().astype("M8[D]")
        if self.unit == "business day":
            return np.busday_count(np.datetime64("1970-01-01"), days)
        if self.unit == "day":
            return days.astype(int)
        months = days.astype("M8[M]").astype(int)
        if self.unit == "month":
            return months
        return 2 * months + np.round(dates.day.to_numpy() / 15).astype(int)

    def doubtful_gap(self, times: pd.Index) -> int | None:
        """Find a gap that may be no absence of rows, but a time that does not exist.

        Holidays are such, and so are nights, Sundays and the jump from 1912 to 2001 in
        a code of year and month. Returns the position of the time before the first
        such gap, or None if the gaps look like rows that are missing here and there.
        """
        counts = self.count(times)
        widths = np.diff(counts) // self.step
        gaps = np.flatnonzero(widths > 1)
        if not len(gaps):
            return None
        # The narrowest jump of a code is 7, from quarter 4 to the next year's 1.
        jumps = np.flatnonzero((widths >= 7) & (counts[1:] >= 100))
        if self.unit == "integer" and len(jumps):
            return int(jumps[0])
        # No country's holidays take an eighth of its weekdays.
        holidays = self.unit == "business day" and 8 * (widths - 1).sum() < widths.sum()
        repeats = np.unique(np.diff(counts[gaps + 1]), return_counts=True)[1]
        recurring = repeats.max(initial=0) >= max(2, repeats.sum() / 2)
        return int(gaps[0]) if holidays or recurring else None

    def __str__(self) -> str:
        if self.unit in ("duration", "microsecond", "clock"):
            return str(pd.Timedelta(self.step, "us").to_pytimedelta())
        if self.unit == "integer" or self.unit.startswith("period"):
            return self.unit.partition(" ")[2] or "1"
        plain = self.unit if self.step == 1 else f"{self.step} {self.unit}s"
        return _NAMED.get((self.unit, self.step), plain)


def _local_days(times: pd.Index) -> pd.Index:
    """Return dates on the local clock, where summer time does not move their day."""
    local = times.tz_localize(None)
    hours = np.unique(local.as_unit("us").asi8 % (24 * _HOUR))
    # London's midnight, written in UTC, is 23:00 of the day before in summer.
    if len(hours) == 2 and hours[1] - hours[0] == 23 * _HOUR:
        return local + pd.Timedelta(hours=1)
    return local


def _possible_units(times: pd.Index) -> Iterator[str]:
    """Yield the units that some times might be counted in, the likeliest first."""
    if isinstance(times, pd.PeriodIndex):
        yield f"period {current_spelling(times.freqstr)}"
    elif isinstance(times, pd.TimedeltaIndex):
        yield "duration"
    elif not isinstance(times, pd.DatetimeIndex):
        if (times.to_numpy() % 1 == 0).all():
            yield "integer"
    else:
        # The first or last working day of a month moves by a few days.
        dates = _local_days(times)
        days = dates.day.to_numpy()
        if len(days) and np.ptp(days) <= 6:
            yield "month"
        weekdays = dates.day_of_week.unique()
        if len(weekdays) == 5 and weekdays.max() == 4:
            yield "business day"
        yield "day"
        if (np.abs(days - 15 * np.round(days / 15)) <= 4).all():
            yield "half month"
        yield "microsecond"
        yield "clock"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The entity and time of rows that are sorted by time, and then by entity.

    ``counts`` has the times in the units of ``calendar``. Both are None if the times
    have no regular period.
    """

    entities: Array
    counts: Array | None
    calendar: Calendar | None

    def take(self, rows: slice | Array) -> "Timeline":
        """Select some rows."""
        counts = None if self.counts is None else self.counts[rows]
        return Timeline(self.entities[rows], counts, self.calendar)

    def without_gaps(self) -> "Timeline":
        """Return the timeline on which each time that occurs follows the last one."""
        assert self.counts is not None
        ranks = np.unique(self.counts, return_inverse=True)[1]
        return Timeline(self.entities, ranks, Calendar("integer", 1))

    def earlier(self, k: int) -> Array:
        """Return the position of each row's entity ``k`` periods earlier, or -1."""
        assert self.counts is not None and self.calendar is not None
        rows = pd.MultiIndex.from_arrays([self.entities, self.counts])
        wanted = [self.entities, self.counts - k * self.calendar.step]
        return rows.get_indexer(pd.MultiIndex.from_arrays(wanted))

    @property
    def has_gaps(self) -> bool:
        """Whether some entity's consecutive rows are not one period apart."""
        if self.counts is None:
            return True
        return bool((self.earlier(1) < 0).sum() > len(np.unique(self.entities)))
