"""A formula's design, which reads new rows as it read the training rows."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustmiss.core.rows import Array
from robustmiss.data import labels, ordering
from robustmiss.data.coding import Coding
from robustmiss.data.dataset import Dataset
from robustmiss.data.factors import Factor
from robustmiss.data.reading import Reader
from robustmiss.data.tables import as_table
from robustmiss.data.witness import Witness

_NEEDS = {
    "xz": "The oracle needs z as well as x.",
    "yxz": "Errors are measured on rows that have y, x and z.",
}


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """What a formula has learnt from its training rows.

    Attributes
    ----------
    formula : str
    columns : dict
        What new data must match in each column in use.
    factors : dict of Factor, by code
    codings : dict of Coding, for "y", "x" and "z"
    remarks : list of str
        On what is legal, but probably not what was meant.
    private : dict
        For constants that hold rows or foreign labels: what a file without data may
        keep of each, or None for nothing.
    witnesses : dict of Witness, by code
    """

    formula: str
    columns: dict[str, dict[str, Any]]
    factors: dict[str, Factor]
    codings: dict[str, Coding]
    remarks: list[str] = field(default_factory=list)
    private: dict[str, Any] = field(default_factory=dict)
    witnesses: dict[str, Witness] = field(default_factory=dict)

    def names(self, side: str) -> list[str]:
        """List the design columns of "y", "x" or "z"."""
        return list(self.codings[side].names)

    def z_runs(self) -> list[int]:
        """Count the columns in each run of z, such as the dummies of one factor."""
        return self.codings["z"].widths(self.factors)

    def columns_from(self, names: Collection[str]) -> Array:
        """Flag the design columns of x and z that take numbers from named columns."""
        numeric = {
            code
            for code, factor in self.factors.items()
            if factor.levels is None and any(name in names for name in factor.columns)
        }
        return np.concatenate(
            [
                np.repeat(
                    [
                        not numeric.isdisjoint(run)
                        for run in self.codings[side].products
                    ],
                    self.codings[side].widths(self.factors),
                )
                for side in "xz"
            ]
        )

    def read(self, data: Any, sides: str, missing: str) -> Dataset:
        """Build the design of ``sides`` ("x", "xz" or "yxz") for new rows."""
        table = as_table(data)
        codes = [code for side in sides for code in self.codings[side].codes]
        factors = {code: self.factors[code] for code in codes}
        for code, factor in factors.items():
            for name in factor.columns:
                if name not in table.names:
                    reason = _NEEDS.get(sides)
                    if factor.along_rows:
                        reason = f"{code} is computed from the rows of the new table."
                    raise table.missing_column(name, self.columns, reason)
            if code in self.witnesses:
                self.witnesses[code].check(factor)
        reader = Reader(self.columns)
        inputs = reader.read(table, factors.values(), missing)
        n = int(inputs.keep.sum())
        if n == 0:
            parts = {side: np.empty((0, len(self.names(side)))) for side in sides}
        else:
            values = {code: factor.values(inputs) for code, factor in factors.items()}
            parts = {side: self.codings[side].build(values, n) for side in sides}

        remarks = [
            labels.merged_remark(f"Column {name!r}", found)
            for name, found in reader.respelt.items()
        ]
        lags = [code for code, factor in factors.items() if factor.along_rows]
        if lags:
            remarks += ordering.unsorted(
                table.index, "A term that looks along the rows"
            )
        if lags and n == 0 and len(table.index):
            remarks.append(
                f"No row has a value for every term. Terms such as {lags[0]} are "
                "computed from the new table, so put the earlier rows in it too."
            )
        dataset = Dataset.from_parts(parts, table.index, inputs.keep, table)
        return replace(dataset, remarks=[r for r in remarks if r not in self.remarks])

    def __deepcopy__(self, memo: dict[int, Any]) -> "FormulaDesign":
        return self  # nothing in it changes once it has learnt
