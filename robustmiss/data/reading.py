"""From a table to the inputs of a formula's factors: which rows stay, in what form."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.rows import Array
from robustmiss.data import columns, labels
from robustmiss.data.dataset import complete_rows
from robustmiss.data.factors import Factor
from robustmiss.data.inputs import Inputs
from robustmiss.data.tables import Table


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
    ) -> Inputs:
        """Drop the rows, among those ``chosen``, that some factor has no value for."""
        factors = list(factors)
        whole = [factor for factor in factors if factor.sees_all_rows]
        by_row = [factor for factor in factors if not factor.sees_all_rows]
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
        keep = complete_rows(causes, index, missing)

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
            keep = complete_rows(causes, index, missing)

        kept = {}
        rows = slice(None) if keep.all() else keep
        for name in dict.fromkeys(name for factor in by_row for name in factor.columns):
            kept[name] = self._prepared(name, raw[name].iloc[rows])
            if kept[name].dtype.kind == "f":
                values = kept[name].to_numpy()
                columns.refuse_infinite(values, f"Column {name!r}", index[rows])
        return replace(inputs, kept=kept, keep=keep)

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
