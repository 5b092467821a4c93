"""The options that state how rows depend: groups, strata, entity and time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.row_structure import RowStructure, n_codes, strata_of_groups
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.row_values import InputRows, label_codes, refuse_unlabelled
from robustmiss.data.tables.calendars import Calendar, Timeline, time_codes
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

OPTIONS = ("groups", "strata", "entity", "time")


@dataclass(frozen=True, eq=False)
class RowLabels:
    """The labels of every input row, for each of the OPTIONS that was given.

    Attributes
    ----------
    rows : InputRows
    values : dict of Series
        The labels as given, for messages.
    codes : dict of arrays
        The same as numbers from zero, with -1 for a missing label. Those of entity and
        time follow the labels' order, so that they do not depend on the rows' order.
    sources : dict
        The name of each option's column or index level, if it has one.
    times : pandas.Index or None
        The distinct times, sorted.
    """

    rows: InputRows
    values: dict[str, pd.Series]
    codes: dict[str, Array]
    sources: dict[str, str | None]
    times: pd.Index | None

    @classmethod
    def read(cls, given: Mapping[str, Any], rows: InputRows) -> "RowLabels":
        """Read those of the OPTIONS in ``given`` that are not None."""
        names = [name for name in OPTIONS if given.get(name) is not None]
        values = {name: rows.values(given[name], name) for name in names}
        sources = {name: rows.source(given[name], values[name]) for name in names}
        codes, times = {}, None
        for name, column in values.items():
            if name == "time":
                codes[name], times = time_codes(column, "time")
            else:
                codes[name] = label_codes(column, name, sort=name == "entity")
        return cls(rows, values, codes, sources, times)

    @property
    def _entities(self) -> Array:
        """Each row's entity; a single series is one entity."""
        return self.codes.get("entity", np.zeros(len(self.rows.index), int))

    def refuse_unlabelled(self, rows: Array, *names: str) -> None:
        """Raise if one of the options ``names`` lacks the label of one of ``rows``."""
        for name in self.codes.keys() & names:
            labels = self.rows.index[rows]
            refuse_unlabelled(
                self.codes[name][rows], name, self.sources.get(name), labels
            )

    def in_time_order(self, rows: Array) -> Array:
        """Sort positions by time and then entity, leaving out those that lack one."""
        times, entities = self.codes["time"], self._entities
        rows = rows[(times[rows] >= 0) & (entities[rows] >= 0)]
        rows = rows[np.lexsort((entities[rows], times[rows]))]
        self._refuse_repeats(rows, times[rows])
        return rows

    def _refuse_repeats(self, rows: Array, times: Array) -> None:
        repeats = (np.diff(times) == 0) & (np.diff(self._entities[rows]) == 0)
        if not repeats.any():
            return
        pair = rows[repeats.argmax() :][:2]
        stated = [name for name in ("entity", "time") if name in self.values]
        shared = " and ".join(
            f"{k} {listing(self.values[k].iloc[pair[:1]])}" for k in stated
        )
        fix = "Drop or combine the duplicates."
        if "entity" not in stated:
            fix = f"If the data are a panel, state entity= too. If not, {fix.lower()}"
        raise DataError(
            f"Rows {listing(self.rows.index[pair])} have the same {shared}, and "
            f"{repeats.sum()} rows in all repeat another's period. {fix}"
        )

    def timeline(self, rows: Array, calendar: Calendar | None) -> Timeline:
        """Place rows that are ``in_time_order`` on a calendar, for ``lag()``."""
        assert self.times is not None
        if calendar is None:
            return Timeline(self._entities[rows], None, None)
        if not len(rows):
            return Timeline(rows, rows, calendar)
        if not calendar.fits(self.times):
            raise DataError(
                f"time holds {listing(self.times[:2])}, which the training rows' "
                f"calendar (unit: {calendar.code or calendar.unit}) cannot count. Give "
                "times of the same kind as in training."
            )
        counts = calendar.count(self.times)[self.codes["time"][rows]]
        # Distinct new dates can fall in one period, as two days of a month do.
        order = np.lexsort((self._entities[rows], counts))
        self._refuse_repeats(rows[order], counts[order])
        return Timeline(self._entities[rows], counts, calendar)

    def attach(
        self,
        dataset: Dataset,
        counts: Array | None = None,
        survey_domain: bool = False,
        held_out: bool = False,
    ) -> Dataset:
        """Give a dataset its ``RowStructure``, and put its rows in time order.

        ``counts`` has the frequency weights of all input rows. Rows that are
        ``held_out`` lose their strata if one has a single sampling unit, which is
        common after a split, and errs toward wider intervals. In a ``survey_domain``,
        clusters with no row in use count even if there are no strata.
        """
        if not self.codes:
            return dataset
        rows = dataset.positions
        self.refuse_unlabelled(rows, *OPTIONS)
        entities = periods = None
        if "time" in self.codes:
            place = np.empty(len(dataset.index), int)
            place[rows] = np.arange(len(rows))
            rows = self.in_time_order(rows)
            dataset = dataset.reordered(place[rows])
            periods = _renumbered(self.codes["time"][rows])
            if "entity" in self.codes:
                entities = _renumbered(self.codes["entity"][rows])
        structure = RowStructure(
            serial=periods is not None and entities is None,
            entities=entities,
            periods=periods,
            stated=True,
        )

        units = self.codes.get("groups", self.codes.get("entity"))
        if "strata" in self.codes:
            units, sizes = _sampling_units(self.codes["strata"], units, counts)
            kept, strata = np.unique(self.codes["strata"][rows], return_inverse=True)
            if not held_out or sizes[kept].min() > 1:
                structure = replace(structure, strata=strata, stratum_sizes=sizes[kept])
        elif survey_domain and "groups" in self.codes and periods is None:
            sizes = _sampling_units(np.zeros(len(dataset.index), int), units, counts)[1]
            structure = replace(structure, stratum_sizes=sizes)
        dataset = replace(dataset, structure=structure)
        if structure.strata is not None and periods is not None:
            dataset = _strata_in_time_order(dataset)
        if units is None:
            return dataset
        groups = dataset.by_first_appearance(units[rows])
        if n_codes(groups) < 2 and structure.strata is None:
            name = "groups" if "groups" in self.codes else "entity"
            cure = "Errors that ignore the clusters would be too small."
            if name == "entity":
                cure = "For one series, leave entity= out."
            raise DataError(
                f"{name} has one label only among the rows in use, so the variance "
                f"between its labels cannot be estimated. Give at least two. {cure}"
            )
        return replace(dataset, structure=replace(dataset.structure, groups=groups))


def _strata_in_time_order(dataset: Dataset) -> Dataset:
    """Renumber the strata, so that the order of the table's rows changes no draw."""
    structure = dataset.structure
    assert structure.strata is not None and structure.stratum_sizes is not None
    strata = dataset.by_first_appearance(structure.strata)
    sizes = structure.stratum_sizes[strata_of_groups(strata, structure.strata)]
    return replace(
        dataset, structure=replace(structure, strata=strata, stratum_sizes=sizes)
    )


def _renumbered(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def _sampling_units(
    strata: Array, groups: Array | None, counts: Array | None
) -> tuple[Array | None, Array]:
    """Return each row's sampling unit, and the number of units in each stratum.

    A label of ``groups`` may repeat between strata. Without groups each row is a unit,
    and the first value is None. Rows that are not in use count too, which makes an
    analysis of some rows one of a domain, whose size in the sample is random.
    """
    labelled = strata >= 0
    if groups is None:
        copies = None if counts is None else np.nan_to_num(counts[labelled], nan=1.0)
        return None, np.bincount(strata[labelled], copies).round().astype(int)
    labelled &= groups >= 0
    if counts is not None:
        labelled &= counts != 0
    units = np.full(len(strata), -1)
    units[labelled] = _renumbered((strata * n_codes(groups) + groups)[labelled])
    return units, np.bincount(strata_of_groups(units[labelled], strata[labelled]))


def with_structure(dataset: Dataset, sources: Mapping[str, str | None]) -> Dataset:
    """Give held-out rows their groups, strata, entities and periods.

    ``sources`` names the columns that were stated in training. An option whose column
    the rows lack is left out.
    """
    rows = dataset.source
    given = {k: v for k, v in sources.items() if k in OPTIONS and rows.has(v)}
    absent = sources.keys() - given.keys()
    # Neither of a pair can be read alone: a unit's label may repeat between strata.
    if absent & {"strata", "groups"}:
        given = {k: v for k, v in given.items() if k in ("entity", "time")}
    if "entity" in absent:
        given.pop("time", None)
    counts = None
    if dataset.sample.counts is not None:
        counts = dataset.spread(dataset.sample.counts)
    return RowLabels.read(given, rows).attach(dataset, counts, held_out=True)
