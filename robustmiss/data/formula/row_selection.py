"""Which rows of a table a formula can use, and their columns converted for it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.dataset import complete_rows
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs, SidedInputs
from robustmiss.data.tables import columns, labels
from robustmiss.data.tables.calendars import Timeline
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError


class RowSelector:
    """Takes the columns of some factors from a table, once, and selects rows of them.

    Parameters
    ----------
    table : Table
    factors : iterable of Factor
        All factors that rows will be selected for.
    learnt : dict, optional
        For new rows: the form that each column had in training.
    subset : array of int, optional
        The positions of the rows to use. Even ``x.shift(1)`` does not see the others.
    timeline : Timeline, optional
        The entity and time of those rows.

    Attributes
    ----------
    counts : array or None
        The rows' frequency weights, which transforms learn with.
    also_missing : dict of arrays
        Flags of the rows that lack something outside the formula, such as an exposure.
    without_history : array of bool, or None
        Flags the rows that ``lag`` left without a value.
    respelt : dict
        For each column, the labels that were stripped of padding.
    """

    def __init__(
        self,
        table: Table,
        factors: Iterable[Factor],
        learnt: Mapping[str, dict[str, Any]] | None = None,
        subset: Array | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        self.timeline = timeline
        self.counts: Array | None = None
        self.also_missing: dict[str, Array] = {}
        self.without_history: Array | None = None
        self.table = table
        self.learnt = learnt
        self.subset = subset
        self.respelt: dict[str, list[str]] = {}
        self._raw = table.columns(_column_names(factors))
        self._index = table.index
        if subset is not None:
            self._raw = {k: column.iloc[subset] for k, column in self._raw.items()}
            self._index = self._index[subset]
        self._missing = {
            k: columns.is_missing(column) for k, column in self._raw.items()
        }
        self._single = frozenset(
            name
            for name, column in self._raw.items()
            if columns.is_single(column) or (learnt or {}).get(name, {}).get("single")
        )

    def select(
        self, factors: Iterable[Factor], missing: str, eligible: Array | None = None
    ) -> Inputs:
        """Return the factors' inputs, in the rows for which each has a value.

        Rows that are not ``eligible`` are left out too, but a shift still sees them.
        """
        factors = list(factors)
        inputs = self.complete(factors, missing, eligible)
        kept = {}
        rows = slice(None) if inputs.keep.all() else inputs.keep
        for name in _column_names(f for f in factors if not f.sees_all_rows):
            raw = self._raw[name]
            kept[name] = self._prepared(
                name, raw if isinstance(rows, slice) else raw.iloc[rows]
            )
            if kept[name].dtype.kind == "f":
                values = kept[name].to_numpy()
                columns.refuse_infinite(values, f"Column {name!r}", inputs.index[rows])
        for factor in factors if self.learnt is None else ():
            name = factor.program.bare_column or ""
            if factor.program.in_outer_c and name in kept:
                columns.refuse_merged(
                    self._raw[name].iloc[rows], kept[name], f"Column {name!r}"
                )
        return replace(inputs, kept=kept)

    def complete(
        self, factors: Iterable[Factor], missing: str, eligible: Array | None
    ) -> Inputs:
        """Flag the rows that ``select`` would keep, without converting them."""
        factors, index = list(factors), self._index
        on_all_rows = [factor for factor in factors if factor.sees_all_rows]
        causes = {
            f"Column {name!r}": self._missing[name]
            for factor in factors
            for name in factor.required_columns
        } | self.also_missing
        keep = complete_rows(causes, index, missing, eligible)
        given = {}
        for name in _column_names(on_all_rows):
            present = np.flatnonzero(~self._missing[name])
            column = self._prepared(name, self._raw[name].iloc[present])
            column = column.set_axis(present).reindex(np.arange(len(index)))
            given[name] = column.set_axis(index)
        inputs = Inputs(
            {}, given, keep, index, self._single, self.timeline, self.counts
        )
        if on_all_rows and keep.any():
            for factor in on_all_rows:
                empty = factor.empty_rows(inputs, learn=self.learnt is None)
                causes[f"The term {factor.code}"] = empty
                if factor.program.uses_lag:
                    self._note_history(factor, empty)
            keep = complete_rows(causes, index, missing, eligible)
        return replace(inputs, keep=keep)

    def _note_history(self, factor: Factor, empty: Array) -> None:
        before = self.without_history
        self.without_history = empty if before is None else before | empty
        if self.learnt is None and self.timeline and empty.all():
            raise DataError(
                f"The term {factor.code} has no value in any row. One period is "
                f"{self.timeline.calendar}, and no row has its entity's row so many "
                "periods earlier. Change k in lag(x, k), or number the periods 1, 2, 3."
            )

    def select_sides(
        self,
        known: Mapping[str, Factor],
        of_z: Mapping[str, Factor],
        missing: str,
        adjust: bool,
        eligible: Array | None = None,
    ) -> SidedInputs:
        """Select rows for the factors of y and x, and for those of z.

        With ``adjust``, a row that lacks only z is kept for y and x.
        """
        if not adjust:
            inputs = self.select([*known.values(), *of_z.values()], missing, eligible)
            return SidedInputs(inputs, inputs, frozenset(of_z))
        inputs = self.select(known.values(), missing, eligible)
        with_z = self.select(of_z.values(), "skip", inputs.keep)
        return SidedInputs(inputs, with_z, frozenset(of_z))

    def _prepared(self, name: str, column: pd.Series) -> pd.Series:
        """Convert a complete column, tidy its labels, and give it its training form."""
        column = columns.plain(column, f"Column {name!r}")
        texts = labels.texts(column)
        untidy = []
        if self.learnt is None:
            untidy = labels.variant_spellings(texts)
        elif self.learnt[name].get("tidy"):
            untidy = [text for text in texts if labels.tidy(text) != text]
        if untidy:
            self.respelt[name] = untidy
            column = labels.respelt(column, untidy)
        if self.learnt is None:
            return column
        return columns.conform(column, name, self.learnt[name])


def _column_names(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))
