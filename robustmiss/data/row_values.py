"""Options that give one value for each row, such as ``weights`` and ``groups``."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables import columns, labels, libraries
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError, SpecificationWarning, warn
from robustmiss.wording import listing

INDEX = "<index>"


@dataclass(frozen=True, eq=False)
class InputRows:
    """The rows as the user gave them.

    Attributes
    ----------
    table : Table or None
        Where a column is looked up. A model that is built from arrays has none.
    index : pandas.Index
    labelled : bool
        Whether that index is the user's own, which a Series must then share.
    """

    table: Table | None
    index: pd.Index
    labelled: bool

    def values(
        self, given: Any, name: str, rows: Array | slice = slice(None)
    ) -> pd.Series:
        """Return the values of the option ``name`` at some rows.

        ``given`` is the name of a column or an index level, or a value for each input
        row, or a value for each of ``rows``.
        """
        if isinstance(given, str):
            return self._column_or_level(given, name).iloc[rows]
        noun = (
            "number"
            if name.endswith(("weights", "prob", "offset", "exposure", "fpc"))
            else "label"
        )
        index = self.index[rows]
        known = [*self.index.names, *(self.table.names if self.table else ())]
        if isinstance(given, list | tuple) and len(given) < len(index):
            refuse_column_list(given, name, known)
        if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) != 1:
            raise DataError(f"{name} must be a column's name, or one {noun} per row.")
        given = given if self.table is None else self.table.aligned(given)
        column = libraries.as_column(given)
        if len(column) == len(self.index):
            index, column = self.index, column.iloc[rows]
        elif len(column) != len(index):
            in_use = f" ({len(index)} in use)" * (len(index) < len(self.index))
            raise DataError(
                f"The data has {len(self.index)} rows{in_use} but {name} has "
                f"{len(column)}. Give one {noun} per row."
            )
        if self.labelled:
            libraries.common_index({"the data": pd.DataFrame(index=index), name: given})
        return column

    def source(self, given: Any, values: pd.Series) -> str | None:
        """Return the column from which new rows can take an option, or None.

        That is ``given`` if it is a name. Values count too if they equal the column
        whose name they carry, as ``data["w"]`` does. The whole index has the name
        ``INDEX``.
        """
        if isinstance(given, str):
            return given
        name = getattr(given, "name", None)
        if not isinstance(name, str):
            name = INDEX if isinstance(given, pd.Index) else None
        with contextlib.suppress(DataError):
            if name is not None and self.has(name):
                named = self._column_or_level(name, "").reset_index(drop=True)
                values = values.reset_index(drop=True)
                if named.equals(values) or named.astype(object).equals(
                    values.astype(object)
                ):
                    return name
        return None

    def has(self, name: str | None) -> bool:
        """Tell whether ``name`` is a column or an index level."""
        in_table = self.table is not None and name in self.table.names
        return name is not None and (in_table or name in (INDEX, *self.index.names))

    def _column_or_level(self, column: str, name: str) -> pd.Series:
        if self.table is not None and column in self.table.names:
            return self.table.column(column)
        if column in self.index.names:
            return pd.Series(self.index.get_level_values(column))
        if column == INDEX:
            return libraries.as_column(self.index)
        if self.table is None:
            raise DataError(
                f"{name}={column!r} names a column, but these data are arrays. Pass "
                "the values themselves."
            )
        raise self.table.missing_column(column, reason=f"It is named by {name}=.")


def refuse_column_list(given: Sequence[Any], name: str, known: Collection[Any]) -> None:
    """Raise if the option ``name`` lists columns, with the cure that suits it."""
    if not given or not all(isinstance(v, str) and v in known for v in given):
        return
    combined = f"data.groupby({list(given)!r}).ngroup()"
    cures = {
        "groups": (
            "For stages of sampling, or clusters within clusters, name only the first "
            "stage, which is the outermost: its errors include the later stages. For "
            "crossed clusters pass fit('cluster', {'groups': [a, b]}). Only if it "
            f"takes all these columns to name one cluster, pass {combined}."
        ),
        "strata": f"If each combination is a stratum, pass {combined}.",
        "entity": f"If each combination is an entity, pass {combined}.",
        "time": "Make one column of dates or periods, such as 12 * year + month.",
        "weights": (
            "If they are the weights of successive stages, pass their product. If they "
            "are replicate weights, name only the full-sample weight."
        ),
        "offset": "Name one, or pass their sum.",
    }
    cure = cures.get(name, "Name one, or pass their product.")
    if len(given) == 1:
        cure = f"Write {name}={given[0]!r}."
    raise DataError(f"{name}={given!r} lists columns, but takes one. {cure}")


def label_codes(column: pd.Series, name: str, sort: bool = False) -> Array:
    """Give equal labels equal codes, from zero; a missing label gets -1.

    The codes follow the order in which the labels first appear, unless ``sort``.
    """
    present = ~columns.is_missing(column)
    column = column if present.all() else column[present]
    untidy = labels.variant_spellings(labels.texts(column))
    if untidy:
        warn(labels.merged_remark(name, untidy), SpecificationWarning)
        column = labels.respelt(column, untidy)
    found, distinct = columns.distinct(column, name)
    for remark in labels.level_remarks(name, distinct):
        warn(remark, SpecificationWarning)
    if sort:
        try:
            order = pd.Index(distinct, tupleize_cols=False).argsort()
        except TypeError:  # such as numbers among text
            order = np.argsort([str(label) for label in distinct], kind="stable")
        found = np.argsort(order)[found]
    codes = np.full(len(present), -1)
    codes[present] = found
    return codes


def refuse_unlabelled(codes: Array, name: str, given: Any, rows: pd.Index) -> None:
    """Raise if the option ``name`` leaves some of the rows without a label."""
    missing = codes < 0
    if missing.any():
        column = f" (column {given!r})" if isinstance(given, str) else ""
        raise DataError(
            f"{name}{column} has {missing.sum()} missing labels, in row "
            f"{listing(rows[missing], 4)}. Label those rows, or leave them out of the "
            "data."
        )
