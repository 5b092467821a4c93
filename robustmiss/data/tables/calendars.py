"""Times as counts of periods, so that "one period earlier" has a meaning."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables import columns
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

_DATE_UNITS = ("month", "business day", "day", "microsecond")
_NAMED = {("month", 3): "quarter", ("month", 12): "year", ("day", 7): "week"}


def time_codes(column: pd.Series, subject: str) -> tuple[Array, pd.Index]:
    """Return each row's rank among the distinct times, or -1, and those times."""
    present = ~columns.is_missing(column)
    values = columns.uncategorised(columns.plain(column[present], subject))
    if pd.api.types.infer_dtype(values) == "period":
        values = values.infer_objects()
    if len(values) and columns.kind(values) not in ("number", "time"):
        raise DataError(
            f"{subject} holds {listing(values[:1])}, which has no order in time. Give "
            "integers, dates (pandas.to_datetime) or periods (pandas.PeriodIndex)."
        )
    if values.dtype.kind == "f":
        columns.refuse_infinite(values.to_numpy(), subject, np.flatnonzero(present))
    codes = np.full(len(column), -1)
    codes[present], times = pd.factorize(values, sort=True)
    return codes, times


@dataclass(frozen=True)
class Calendar:
    """A period: ``step`` times a ``unit``.

    The unit is "integer", "duration" (a microsecond), "period" followed by a pandas
    frequency, or for dates "month", "business day", "day" or "microsecond".
    """

    unit: str
    step: int

    @classmethod
    def of(cls, times: pd.Index) -> "Calendar | None":
        """Find the period of some distinct, sorted times; None if they have none.

        Integers count in ones, and pandas periods in their frequency. The period of
        dates is their shortest gap. All gaps must be multiples of it, and at least
        half must equal it, as dates picked at random are all multiples of a day apart.
        """
        for unit in _possible_units(times):
            if unit == "integer" or isinstance(times, pd.PeriodIndex):
                return cls(unit, 1 if unit == "integer" else times.freq.n)
            gaps = np.diff(cls(unit, 1).count(times))
            step = int(gaps.min()) if len(gaps) else 0
            if step and not (gaps % step).any() and (gaps == step).mean() >= 0.5:
                return cls(unit, step)
        return None

    def fits(self, times: pd.Index) -> bool:
        """Tell whether new times are of the kind that this calendar counts."""
        if isinstance(times, pd.DatetimeIndex) and self.unit == "business day":
            return bool((times.day_of_week < 5).all())
        if isinstance(times, pd.DatetimeIndex):
            return self.unit in _DATE_UNITS
        return self.unit in _possible_units(times)

    def count(self, times: pd.Index) -> Array:
        """Return times as whole numbers of units, from an arbitrary start."""
        if self.unit == "integer":
            return times.to_numpy(np.int64)
        if self.unit.startswith("period"):
            return times.asi8
        if self.unit in ("duration", "microsecond"):
            return times.as_unit("us").asi8
        # On the local clock, so that a change to summer time does not matter.
        days = times.tz_localize(None).to_numpy().astype("M8[D]")
        if self.unit == "business day":
            return np.busday_count(np.datetime64("1970-01-01"), days)
        return days.astype("M8[M]" if self.unit == "month" else "M8[D]").astype(int)

    def __str__(self) -> str:
        if self.unit in ("duration", "microsecond"):
            return str(pd.Timedelta(self.step, "us").to_pytimedelta())
        if self.unit == "integer" or self.unit.startswith("period"):
            return self.unit.partition(" ")[2] or "1"
        plain = self.unit if self.step == 1 else f"{self.step} {self.unit}s"
        return _NAMED.get((self.unit, self.step), plain)


def _possible_units(times: pd.Index) -> Iterator[str]:
    """Yield the units that some times might be counted in, the longest first."""
    if isinstance(times, pd.PeriodIndex):
        yield f"period {times.freqstr}"
    elif isinstance(times, pd.TimedeltaIndex):
        yield "duration"
    elif not isinstance(times, pd.DatetimeIndex):
        if (times.to_numpy() % 1 == 0).all():
            yield "integer"
    else:
        # The first or last working day of a month moves by a few days.
        days = times.day.to_numpy()
        if len(days) and np.ptp(days) <= 6:
            yield "month"
        weekdays = times.day_of_week.unique()
        if len(weekdays) == 5 and weekdays.max() == 4:
            yield "business day"
        yield "day"
        yield "microsecond"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The entity and time of rows that are sorted by time, and then by entity.

    ``counts`` has the times in the units of ``calendar``. Both are None if the times
    have no regular period.
    """

    entities: Array
    counts: Array | None
    calendar: Calendar | None

    def take(self, rows: slice) -> "Timeline":
        """Select a stretch of rows."""
        counts = None if self.counts is None else self.counts[rows]
        return Timeline(self.entities[rows], counts, self.calendar)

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
