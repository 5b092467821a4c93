"""A formula's design, which reads new rows as it read the training rows."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import lags
from robustmiss.data.formula.absorbed import Absorbed
from robustmiss.data.formula.change_check import ChangeCheck
from robustmiss.data.formula.coding import Coding, ColumnOrigin
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import SidedInputs
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.tables import labels
from robustmiss.data.tables.table import Table, as_table

CONDITION = "tail="  # the key in ``factors`` of the condition that defines the tail

_T = TypeVar("_T")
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
    condition : str or None
        The user's definition of the tail, evaluated by ``factors[CONDITION]``.
    remarks : list of str
        Warnings about what is legal, but probably not what was meant.
    private : dict
        For each constant that could reveal the user's data, the part of it that
        ``save(remove_data=True)`` may keep, or None for nothing.
    change_checks : dict of ChangeCheck, by code
    time : StatedTime or None
        How to put new rows in time order, if it is stated and a term uses other rows.
    absorbed : Absorbed or None
        The factor whose effects are fitted and not listed. The rows' x then has a few
        more columns than ``names`` lists.
    """

    formula: str
    columns: dict[str, dict[str, Any]]
    factors: dict[str, Factor]
    codings: dict[str, Coding]
    condition: str | None = None
    remarks: list[str] = field(default_factory=list)
    private: dict[str, Any] = field(default_factory=dict)
    change_checks: dict[str, ChangeCheck] = field(default_factory=dict)
    time: lags.StatedTime | None = None
    absorbed: Absorbed | None = None

    def names(self, side: str) -> list[str]:
        """List the design columns of "y", "x" or "z"."""
        return self._with_slopes(side, self.codings[side].names)

    def origins(self, side: str) -> list[ColumnOrigin]:
        """List the design columns of "x" or "z", each with its term and levels."""
        return self._with_slopes(side, self.codings[side].origins(self.factors))

    def _with_slopes(self, side: str, columns: list[_T]) -> list[_T]:
        if side != "x" or self.absorbed is None:
            return list(columns)
        return list(itertools.compress(columns, self.absorbed.varies))

    def columns_needed(self, sides: str) -> list[str]:
        """List the columns of a table that ``sides`` are made from."""
        codes = [code for side in sides for code in self.codings[side].codes]
        times = [] if self.time is None else filter(None, self.time.sources.values())
        return [
            *(name for code in codes for name in self.factors[code].columns),
            *times,
            *([self.absorbed.name] if self.absorbed and "x" in sides else []),
        ]

    def z_term_widths(self) -> list[int]:
        """Count the columns in each block of z, such as the dummies of one factor."""
        return self.codings["z"].widths(self.factors)

    def columns_from(self, names: Collection[str]) -> Array:
        """Flag the design columns of x and z that are computed from ``names``.

        Dummies are not flagged, as the precision of a column does not reach them.
        """
        numeric = {
            code
            for code, factor in self.factors.items()
            if factor.levels is None and any(name in names for name in factor.columns)
        }
        return np.concatenate(
            [
                np.repeat(
                    [
                        not numeric.isdisjoint(product)
                        for product in self.codings[side].products
                    ],
                    self.codings[side].widths(self.factors),
                )
                for side in "xz"
            ]
        )

    @property
    def log_shift(self) -> float | None:
        """0 if the outcome is log(column), 1 if it is log1p(column), and else None."""
        (code,) = self.codings["y"].codes
        return self.factors[code].program.log_shift

    @property
    def lags_outcome(self) -> bool:
        """Whether a term of x takes a column of the outcome from other rows."""
        (code,) = self.codings["y"].codes
        factors = (self.factors[each] for each in self.codings["x"].codes)
        return any(
            f.uses_other_rows and set(f.columns) & set(self.factors[code].columns)
            for f in factors
        )

    @property
    def outcome_labels(self) -> list[Any] | None:
        """The outcome's two labels, the event last; None if it is numbers."""
        (code,) = self.codings["y"].codes
        return self.factors[code].levels

    @property
    def raw_z_name(self) -> str | None:
        """The one column that z is made from row by row, as glu is in ``log(glu)``."""
        factors = [self.factors[code] for code in self.codings["z"].codes]
        names = {name for factor in factors for name in factor.columns}
        simple = len(names) == 1 and not any(factor.sees_all_rows for factor in factors)
        return names.pop() if simple else None

    def assemble(
        self,
        sides: str,
        values: Mapping[str, Array],
        sided: SidedInputs,
        selector: RowSelector,
        eligible: Array | None = None,
    ) -> Dataset:
        """Build the design of ``sides`` from the factors' values."""
        measured = sided.measured
        parts = {}
        for side in sides:
            n = int(measured.sum()) if side == "z" else len(measured)
            if n == 0:
                parts[side] = np.empty((0, len(self.codings[side].names)))
            else:
                of_side = sided.for_z(values) if side == "z" else values
                parts[side] = self.codings[side].build(of_side, n)
        keep = sided.known.keep
        table, subset = selector.table, selector.subset
        dataset = Dataset.from_parts(parts, table.index, keep, table, subset, eligible)
        if "z" not in sides:
            return dataset
        condition = None
        if self.condition is not None:
            condition = values.get(CONDITION, np.zeros(0)) == 1
        dataset = dataset.with_z_filled(measured, condition)
        name = self.raw_z_name
        if name is None or name not in sided.with_z.kept:
            return dataset
        raw = sided.with_z.kept[name]
        if raw.dtype.kind in "if" and self.names("z") == [name]:
            return dataset  # z is that column itself
        raw = raw.set_axis(np.flatnonzero(measured)).reindex(np.arange(len(measured)))
        return replace(dataset, raw_z=raw)

    def _factors_for(
        self, codes: list[str], table: Table, sides: str
    ) -> dict[str, Factor]:
        """Return factors, after checking that they can be evaluated on this table."""
        factors = {code: self.factors[code] for code in codes}
        for code, factor in factors.items():
            for name in factor.columns:
                if name not in table.names:
                    reason = _NEEDS.get(sides)
                    if factor.uses_other_rows:
                        reason = f"{code} is computed from the rows of the new table."
                    raise table.missing_column(name, self.columns, reason)
            if code in self.change_checks:
                self.change_checks[code].check(factor)
        return factors

    def _selector(self, table: Table, factors: Mapping[str, Factor]) -> RowSelector:
        """Take the factors' columns from new rows, in time order if a term needs it."""
        terms = [code for code, factor in factors.items() if factor.uses_other_rows]
        ordered = self.time.read(table, terms[0]) if self.time and terms else ()
        return RowSelector(table, factors.values(), self.columns, *ordered)

    def available_z(self, table: Table, eligible: Array) -> Array:
        """Build each term of z in the ``eligible`` rows that have it; NaN elsewhere."""
        coding = self.codings["z"]
        z = np.full((len(eligible), len(coding.names)), np.nan)
        stop = 0
        for product, width in zip(coding.products, self.z_term_widths(), strict=True):
            block = Coding(coding.names[stop : stop + width], [product])
            stop += width
            needed = {name for code in product for name in self.factors[code].columns}
            if needed <= table.names.keys():
                factors = self._factors_for(list(product), table, "z")
                selector = self._selector(table, factors)
                seen = np.arange(len(z)) if selector.subset is None else selector.subset
                inputs = selector.select(factors.values(), "skip", eligible[seen])
                if inputs.keep.any():
                    values = {k: factor.values(inputs) for k, factor in factors.items()}
                    found = block.build(values, inputs.keep.sum())
                    z[seen[inputs.keep], stop - width : stop] = found
        return z

    def read_available(self, data: Any) -> tuple[Dataset, Array]:
        """Read x, and z with NaN in each design column that a row has no value for."""
        table = as_table(data)
        rows = self.read(table, "x", "skip")
        eligible = np.zeros(len(table.index), bool)
        eligible[rows.rows] = True
        z = self.available_z(table, eligible)
        absent = [name for name in self.columns if name not in table.names]
        z_columns = {
            name
            for code in self.codings["z"].codes
            for name in self.factors[code].columns
        }
        remarks = table.near_misses([name for name in absent if name in z_columns])
        return replace(rows, remarks=[*rows.remarks, *remarks]), z[rows.rows]

    def at_raw_z(self, values: pd.Series) -> Sample:
        """Build z's design from values of its one raw column, such as glu.

        It is used to find where the tail begins in that column's own units.
        """
        rows = self.read({self.raw_z_name: values.reset_index(drop=True)}, "z", "raise")
        return rows.sample

    def read(
        self, data: Any, sides: str, missing: str, adjust: bool = False
    ) -> Dataset:
        """Build the design of ``sides``, such as "x" or "yxz", for new rows.

        With ``adjust``, a row that lacks only z is kept, and marked as not measured.
        """
        table = as_table(data)
        codes = {side: self.codings[side].codes for side in sides}
        known = self._factors_for(codes.get("y", []) + codes.get("x", []), table, sides)
        z_codes = [code for code in codes.get("z", []) if code not in known]
        if "z" in sides and self.condition is not None:
            z_codes.append(CONDITION)
        of_z = self._factors_for(z_codes, table, sides)
        factors = known | of_z
        selector = self._selector(table, factors)
        sided = selector.select_sides(known, of_z, missing, adjust)
        values = {
            code: factor.values(sided.for_factor(code))
            for code, factor in factors.items()
            if sided.for_factor(code).keep.any()
        }
        dataset = self.assemble(sides, values, sided, selector)

        if selector.subset is not None:
            dataset = dataset.reordered(np.argsort(dataset.positions))
        remarks = [
            labels.merged_remark(f"Column {name!r}", found)
            for name, found in selector.respelt.items()
        ]
        remarks += lags.remarks_on_order(factors.values(), sided.known)
        terms = [code for code, factor in factors.items() if factor.uses_other_rows]
        history = []
        if terms and "y" not in sides:
            # The outcome of a lazy table would take a computation of its own.
            outcome = [] if table.is_lazy else self.codings["y"].codes
            used = [name for c in terms + outcome for name in self.factors[c].columns]
            observed = [name for name in used if name in table.names]
            history = lags.remarks_on_history(selector, terms, observed)
        remarks += history
        if terms and not history and not len(dataset.sample) and len(table.index):
            remarks.append(
                f"No row has a value for every term. Terms such as {terms[0]} are "
                "computed from the new table, so put the earlier rows in it too."
            )
        dataset = replace(
            dataset, remarks=[r for r in remarks if r not in self.remarks]
        )
        if self.absorbed is None or "x" not in sides:
            return dataset
        return self.absorbed.read(dataset, missing)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FormulaDesign":
        return self  # nothing in it changes once it has learnt
