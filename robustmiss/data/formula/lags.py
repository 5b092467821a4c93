"""Terms that use other rows: the order that they see, and when it would mislead.

With time stated, they see every row of the table in time order, whatever ``subset``
says. Without it, they see the rows of the subset in the order given.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs
from robustmiss.data.formula.roles import rows_that_differ
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.row_values import InputRows
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.tables import time_order
from robustmiss.data.tables.calendars import Calendar, Timeline
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError, FormulaError, RobustMissError
from robustmiss.wording import listing, shorten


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
                f"{listing(map(str, stated.times), 4)}. Give the time as periods, such "
                "as data['date'].dt.to_period('M'), or number the periods 1, 2, 3."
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
                then=", and write lag(x) for a lag",
                by_entity=program.by_groups,
                evenly=program.counts_rows,
            )
        elif program.counts_rows and inputs.timeline.has_gaps:
            remarks.append(
                f"{subject} steps back by rows, so it jumps over the gaps in the "
                "times. Write lag(x), which goes by the calendar."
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


def remarks_on_history(selector: RowSelector, terms: list[str]) -> list[str]:
    """Name the new rows that a lag has no value for."""
    if selector.without_history is None or selector.subset is None:
        return []
    lacking = np.ones(len(selector.table.index), bool)
    lacking[selector.subset] = selector.without_history
    if not lacking.any():
        return []
    return [
        f"{lacking.sum()} of {len(lacking)} rows lack the history for "
        f"{', '.join(terms)}, so their predictions are NaN: row "
        f"{listing(selector.table.index[lacking])}. Lags come from the new table, so "
        "put each entity's earlier periods in it too."
    ]
