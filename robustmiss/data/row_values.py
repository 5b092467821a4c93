"""Options that give one value for each row, such as ``weights`` and ``groups``."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables import libraries
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError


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
            return self._named(given, name).iloc[rows]
        noun = "number" if name.endswith(("weights", "prob")) else "label"
        index = self.index[rows]
        known = [*self.index.names, *(self.table.names if self.table else ())]
        if (
            isinstance(given, list | tuple)
            and 0 < len(given) < len(index)
            and all(isinstance(value, str) and value in known for value in given)
        ):
            raise DataError(
                f"{name}={given!r} lists columns, but takes one. Name one, or combine "
                f"them with data.groupby({list(given)!r}).ngroup()."
            )
        if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) != 1:
            raise DataError(f"{name} must be a column's name, or one {noun} per row.")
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

    def _named(self, column: str, name: str) -> pd.Series:
        if self.table is not None and column in self.table.names:
            return self.table.column(column)
        if column in self.index.names:
            return pd.Series(self.index.get_level_values(column))
        if self.table is None:
            raise DataError(
                f"{name}={column!r} names a column, but these data are arrays. Pass "
                "the values themselves."
            )
        raise self.table.missing_column(column, reason=f"It is named by {name}=.")
