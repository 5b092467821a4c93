"""Terms that use other rows: the order that they see, and when it would mislead.

With time stated, they see every row of the table in time order, whatever ``subset``
says. Without it, they see the rows of the subset in the order given.
"""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs, SidedInputs
from robustmiss.data.formula.roles import rows_that_differ
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.row_values import InputRows
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.tables import columns, time_order
from robustmiss.data.tables.calendars import Calendar, Timeline
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError, FormulaError, RobustMissError
from robustmiss.wording import listing, shorten

_NUMBER_THE_TIMES = (
    "If each time is the period after the last one, number them with "
    "data[time].rank(method='dense'), over the training and any new rows together, and "
    "pass that column as time=."
)


@dataclass(frozen=True)
class StatedTime:
    """Where new rows have their entity and time, and the training rows' calendar."""

    sources: dict[str, str | None]
    calendar: Calendar | None

    def read(self, table: Table, term: str) -> tuple[Array, Timeline]:
        """Return the positions of new rows in time order, and their timeline."""
        rows = InputRows(table, table.index, labelled=False)
        for name, source in self.sources.items():
            if source is None:
                raise DataError(
                    f"{term} needs the {name} of each new row, but {name}= was given "
                    "as values. Build the model with the name of a column or an index "
                    "level."
                )
            if not rows.has(source):
                reason = f"{term} needs the {name} of each new row."
                raise table.missing_column(source, reason=reason)
        labels = RowLabels.read(self.sources, rows)
        order = labels.in_time_order(np.arange(len(table.index)))
        return order, labels.timeline(order, self.calendar)


def check_lags(
    factors: Iterable[Factor], stated: RowLabels, calendar: Calendar | None
) -> None:
    """Refuse a lag without a calendar, and a shift that would cross entities."""
    for factor in factors:
        program, term = factor.program, shorten(factor.code)
        if program.uses_lag and stated.times is None:
            raise FormulaError(
                f"{term} needs to know each row's time. State "
                f"{time_order.how_to_state(stated.rows.index)} with the model. To step "
                "back by rows instead, write x.shift(1), or in a panel "
                "x.groupby(firm).shift(1)."
            )
        if program.uses_lag and stated.times is not None and calendar is None:
            raise DataError(
                f"{term} needs a regular period, and the times have none: they are "
                f"{listing(map(str, stated.times), 4)}. If each date stands for its "
                "month or week, give periods, such as data['date'].dt.to_period('M'). "
                + _NUMBER_THE_TIMES
            )
        if (
            program.uses_row_order
            and "entity" in stated.codes
            and not program.by_groups
        ):
            raise FormulaError(
                f"{term} runs over the rows of all entities together, so it would mix "
                "them up. Write lag(x), or I(x - lag(x)) for a difference, or group by "
                "the entity, as in x.groupby(firm).cumsum()."
            )


def remarks_on_order(factors: Iterable[Factor], inputs: Inputs) -> list[str]:
    """Warn of terms that go by the order of rows which are not one even series."""
    remarks = []
    for factor in (
        f for f in factors if f.uses_other_rows and f.program.uses_row_order
    ):
        program, subject = factor.program, f"The term {shorten(factor.code)}"
        if inputs.timeline is None:
            remarks += time_order.remarks_on_order(
                inputs.index,
                subject,
                then=", and write lag(x) for a lag, or I(x - lag(x)) for a difference",
                by_entity=program.by_groups,
                evenly=program.counts_rows,
            )
        elif program.counts_rows and inputs.timeline.has_gaps:
            remarks.append(
                f"{subject} steps back by rows, so it jumps over the gaps in the "
                "times. Write lag(x), or I(x - lag(x)) for a difference, which go by "
                "the calendar."
            )
    return remarks


def remarks_on_subset(
    factor: Factor, selector: RowSelector, inputs: Inputs
) -> list[str]:
    """Warn if a term has other values on the subset than on the whole table."""
    if selector.subset is None or selector.timeline or not factor.uses_other_rows:
        return []
    with contextlib.suppress(RobustMissError):  # it need not be valid on other rows
        whole = RowSelector(selector.table, [factor]).complete([factor], "skip", None)
        meant = factor.on_all_rows(whole).iloc[selector.subset].reset_index(drop=True)
        if (rows_that_differ(meant, factor.on_all_rows(inputs)) & inputs.keep).any():
            return [
                f"The term {shorten(factor.code)} is computed after subset= has "
                "removed rows, so it skips over them. State time= (and entity=, for a "
                "panel) with the model, and write lag(x): it then sees every row."
            ]
    return []


def remarks_on_gaps(
    factors: Mapping[str, Factor], sided: SidedInputs, times: pd.Index, eligible: Array
) -> list[str]:
    """Count the ``eligible`` rows that lags lose at holidays and similar gaps."""
    lagged = {code: f for code, f in factors.items() if f.program.uses_lag}
    timeline = sided.known.timeline
    if not lagged or timeline is None or timeline.calendar is None:
        return []
    gap = timeline.calendar.doubtful_gap(times)
    if gap is None:
        return []

    def without_lag(on: Timeline) -> Array:
        empty = [
            factor.empty_rows(replace(sided.for_factor(code), timeline=on), learn=False)
            for code, factor in lagged.items()
        ]
        return np.logical_or.reduce(empty)

    lost = (
        eligible & without_lag(timeline) & ~without_lag(timeline.without_gaps())
    ).sum()
    if not lost:
        return []
    return [
        f"lag() has no value in {lost} of {eligible.sum()} rows because of gaps in the "
        f"times, as from {times[gap]} to {times[gap + 1]}, where one period is "
        f"{timeline.calendar}. That is right if the rows between are missing, "
        "but not for holidays, closing hours, or a code whose last digits start over. "
        + _NUMBER_THE_TIMES
    ]


def remarks_on_history(
    selector: RowSelector, terms: list[str], observed: Iterable[str]
) -> list[str]:
    """Name the new rows that a lag has no value for, unless they are only history.

    ``observed`` names the columns that a row of the future lacks: the outcome's, and
    those that are lagged.
    """
    if selector.without_history is None or selector.subset is None:
        return []
    assert selector.timeline is not None
    table, empty = selector.table, selector.without_history
    lacking = np.ones(len(table.index), bool)
    lacking[selector.subset] = empty
    if not lacking.any():
        return []
    advice = (
        "Lags come from the new table, so put each entity's earlier periods in it too."
    )
    if len(selector.subset) == len(table.index):  # every row has an entity and a time
        entities = selector.timeline.entities
        unknown = np.zeros(len(empty), bool)
        for column in table.columns(observed).values():
            unknown |= columns.is_missing(column)[selector.subset]
        last = ~pd.Series(entities).duplicated(keep="last").to_numpy()
        future = _to_the_end(unknown, entities)
        only_the_last = (empty != last).all()
        if only_the_last or (future[last].all() and not empty[future].any()):
            return []
        if (empty | _to_the_end(~empty, entities)).all() and not empty[last].any():
            advice = "They come first, and serve as the history of the later rows."
    return [
        f"{lacking.sum()} of {len(lacking)} rows lack the history for "
        f"{', '.join(terms)}, so their predictions are NaN: row "
        f"{listing(table.index[lacking])}. {advice}"
    ]


def _to_the_end(flags: Array, entities: Array) -> Array:
    """Keep the flags of the rows whose entity's later rows are all flagged too."""
    return pd.Series(flags[::-1]).groupby(entities[::-1]).cummin().to_numpy(bool)[::-1]
