"""From a table to the inputs of a formula's factors: which rows stay, in what form."""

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
from robustmiss.data.tables.table import Table


class Reader:
    """One reading of a table, for training or, given what was ``learnt``, for new rows.

    Attributes
    ----------
    respelt : dict
        The labels of each column that were tidied.
    """

    def __init__(self, learnt: Mapping[str, dict[str, Any]] | None = None) -> None:
        self.learnt = learnt
        self.respelt: dict[str, list[str]] = {}

    def read(
        self,
        table: Table,
        factors: Iterable[Factor],
        missing: str,
        chosen: Array | None = None,
        among: Array | None = None,
    ) -> Inputs:
        """Drop the rows that some factor has no value for.

        The table is first cut to the ``chosen`` rows. Those that ``among`` does not
        flag are then dropped too, but lags still see them.
        """
        factors = list(factors)
        inputs, raw = self._find_rows(table, factors, missing, chosen, among)
        kept = {}
        rows = slice(None) if inputs.keep.all() else inputs.keep
        by_row = [factor for factor in factors if not factor.sees_all_rows]
        for name in dict.fromkeys(name for factor in by_row for name in factor.columns):
            kept[name] = self._prepared(name, raw[name].iloc[rows])
            if kept[name].dtype.kind == "f":
                values = kept[name].to_numpy()
                columns.refuse_infinite(values, f"Column {name!r}", inputs.index[rows])
        return replace(inputs, kept=kept)

    def complete(
        self,
        table: Table,
        factors: Iterable[Factor],
        chosen: Array | None,
        among: Array,
    ) -> Array:
        """Flag the rows that ``read`` would keep."""
        return self._find_rows(table, list(factors), "skip", chosen, among)[0].keep

    def _find_rows(
        self,
        table: Table,
        factors: list[Factor],
        missing: str,
        chosen: Array | None,
        among: Array | None,
    ) -> tuple[Inputs, dict[str, pd.Series]]:
        whole = [factor for factor in factors if factor.sees_all_rows]
        raw = table.columns(name for factor in factors for name in factor.columns)
        index = table.index
        if chosen is not None:
            raw = {name: column.iloc[chosen] for name, column in raw.items()}
            index = index[chosen]
        holes = {name: columns.holes(column) for name, column in raw.items()}
        single = frozenset(
            name
            for name, column in raw.items()
            if columns.is_single(column)
            or (self.learnt or {}).get(name, {}).get("single")
        )
        causes = {
            f"Column {name!r}": holes[name]
            for factor in factors
            for name in factor.unshielded
        }
        keep = complete_rows(causes, index, missing, among)

        given = {}
        for name in dict.fromkeys(name for factor in whole for name in factor.columns):
            present = np.flatnonzero(~holes[name])
            column = self._prepared(name, raw[name].iloc[present]).set_axis(present)
            given[name] = column.reindex(np.arange(len(index))).set_axis(index)
        inputs = Inputs({}, given, keep, index, single)
        if whole and keep.any():
            for factor in whole:
                empty = factor.empty_rows(inputs, learn=self.learnt is None)
                causes[f"The term {factor.code}"] = empty
            keep = complete_rows(causes, index, missing, among)
        return replace(inputs, keep=keep), raw

    def read_sides(
        self,
        table: Table,
        known: Mapping[str, Factor],
        of_z: Mapping[str, Factor],
        missing: str,
        adjust: bool,
        chosen: Array | None = None,
        among: Array | None = None,
    ) -> "SidedInputs":
        """Read the factors of y and x, and those of z, which ``adjust`` spares."""
        if not adjust:
            both = [*known.values(), *of_z.values()]
            inputs = self.read(table, both, missing, chosen, among)
            return SidedInputs(inputs, inputs, frozenset(of_z))
        inputs = self.read(table, known.values(), missing, chosen, among)
        with_z = self.read(table, of_z.values(), "skip", chosen, inputs.keep)
        return SidedInputs(inputs, with_z, frozenset(of_z))

    def _prepared(self, name: str, column: pd.Series) -> pd.Series:
        """Make a column without holes plain, tidy, and like its training self."""
        column = columns.plain(column, f"Column {name!r}")
        texts = labels.texts(column)
        untidy = []
        if self.learnt is None:
            untidy = labels.spellings(texts)
        elif self.learnt[name].get("tidy"):
            untidy = [text for text in texts if labels.tidy(text) != text]
        if untidy:
            self.respelt[name] = untidy
            column = labels.respelt(column, untidy)
        if self.learnt is None:
            return column
        return columns.conform(column, name, self.learnt[name])
