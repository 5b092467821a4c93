"""The complete rows as numbers, and where each one was in the user's data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.data.row_values import InputRows, label_codes, refuse_unlabelled
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import DataError
from robustmiss.wording import listing


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The arguments of both constructors that say how the training rows are read.

    Attributes
    ----------
    missing : {"drop", "raise"}
    adjust : bool
        Whether to keep the rows that lack only z.
    condition : str, callable or None
        The user's definition of the tail, such as ``"glucose >= 140"``, if any.
    per_row : dict
        The options with a value for each row, such as ``weights`` and ``groups``.
    two_labels : bool
        Whether the outcome may be two labels, of which the second is the event.
    lonely_psu, replicate_scale
        As the model takes them.
    can_absorb : bool
        Whether ``absorb=`` is free, and would go with the other options.
    """

    missing: str
    adjust: bool
    condition: Any
    per_row: Mapping[str, Any]
    two_labels: bool = False
    lonely_psu: str = "fail"
    replicate_scale: Any = None
    can_absorb: bool = False

    @property
    def absorb(self) -> str | None:
        """The column whose effects are absorbed, if any."""
        return self.per_row.get("absorb")


def complete_rows(
    is_missing: Mapping[str, Array],
    index: pd.Index,
    missing: str,
    eligible: Array | None = None,
) -> Array:
    """Flag the rows that have no missing value.

    ``is_missing`` flags the missing values of each column, under the name that an error
    would give it, such as "Column 'x'". ``missing`` is "raise", "drop", or "skip",
    which is "drop" but allows that no row is left. Rows that are not ``eligible``, such
    as those of weight zero, are left out unchecked.
    """
    keep = np.ones(len(index), bool) if eligible is None else eligible.copy()
    if eligible is not None:
        is_missing = {name: flags & eligible for name, flags in is_missing.items()}
    counts = {
        name: int(flags.sum()) for name, flags in is_missing.items() if flags.any()
    }
    for name in counts:
        if missing == "raise":
            raise DataError(
                f"{name} has {counts[name]} missing values (NaN), the first in "
                f"row {listing(index[is_missing[name]][:1])}. Fill them, or build the "
                "model with missing='drop' to leave such rows out."
            )
        keep &= ~is_missing[name]
    if missing != "skip" and not keep.any():
        worst = sorted(counts, key=lambda name: -counts[name])[:3]
        detail = ", ".join(
            f"{name[0].lower()}{name[1:]} has {counts[name]}" for name in worst
        )
        raise DataError(
            f"No rows are left: all {len(index)} have missing values ({detail}). Fill "
            "them in, or leave those columns out."
            if counts
            else "No rows are left: the data, or the subset, are empty. Pass some rows."
        )
    return keep


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows in use: those of the user's rows that were not left out.

    Attributes
    ----------
    sample : Sample
        If a side was not read, y is zero, and x or z has no columns.
    index : pandas.Index
        The labels of all input rows.
    labelled : bool
        Whether the labels are the user's, not positions made up for them.
    rows : array of int, or slice
        The positions of the sample's rows among them.
    n_dropped : int
        The number of rows left out for missing values.
    table : Table or None
        All input rows, to look up a column such as ``groups="firm"``. Files and pickles
        keep only which rows share a value in each column.
    remarks : sequence of str
        Warnings to give about new rows, such as that their dates are not sorted.
    raw_z : pandas.Series or None
        The one column that z is made from, if any: ``glu`` when z is ``log(glu)``.
    y_without_z : pandas.DataFrame or None
        The ``y`` and ``count`` of the training rows that were dropped only for lack of
        z, indexed by their positions.
    part_of_z : (n, q) array or None
        z with NaN for what a row lacks, if some training rows have only a part of it.
    is_subset : bool
        Whether ``subset=`` chose the rows, as a domain of the input.
    structure : RowStructure
        The stated design. With time stated, the sample is in time order, and all that
        users see is put back in the order of their table.
    n_zero_weight : int
        The number of training rows left out for a weight of zero.
    unexposed : array of int, or None
        The positions of new rows with an exposure of zero. Their expected outcome is
        zero whatever the fit, so they are not in the sample.
    """

    sample: Sample
    index: pd.Index
    labelled: bool
    rows: Array | slice
    n_dropped: int
    table: Table | None
    remarks: Sequence[str] = ()
    raw_z: pd.Series | None = None
    y_without_z: pd.DataFrame | None = None
    part_of_z: Array | None = None
    structure: RowStructure = RowStructure()
    n_zero_weight: int = 0
    is_subset: bool = False
    unexposed: Array | None = None

    @classmethod
    def from_parts(
        cls,
        parts: Mapping[str, Array],
        index: pd.Index | None,
        keep: Array,
        table: Table | None = None,
        subset: Array | None = None,
        eligible: Array | None = None,
    ) -> "Dataset":
        """Build a dataset from the matrices in ``parts``, keyed by "y", "x" and "z".

        ``keep`` flags their rows among the input rows, or among those at the positions
        ``subset``. Rows that were not ``eligible`` do not count as dropped.
        """
        n = int(keep.sum())
        y = parts["y"][:, 0] if "y" in parts else np.broadcast_to(0.0, n)
        sample = Sample(y, *(parts.get(side, np.empty((n, 0))) for side in "xz"))
        rows: Array | slice = slice(None) if n == len(keep) else np.flatnonzero(keep)
        rows = rows if subset is None else subset[rows]
        labelled = index is not None
        index = pd.RangeIndex(len(keep)) if index is None else index
        n_eligible = len(keep) if eligible is None else int(eligible.sum())
        return cls(sample, index, labelled, rows, n_eligible - n, table)

    def with_z_filled(self, measured: Array, condition: Array | None) -> "Dataset":
        """Give every row a z and a tail flag, where only ``measured`` rows have them.

        The other rows get z's median, a placeholder that the fit gives no weight.
        ``condition`` flags the measured rows that the user's ``tail=`` marks.
        """
        if measured.all():
            return replace(self, sample=replace(self.sample, condition=condition))
        found = self.sample.z
        z = np.empty((len(measured), found.shape[1]))
        z[:] = np.median(found, axis=0) if len(found) else 0.0
        z[measured] = found
        if condition is not None:
            condition = np.isin(np.arange(len(z)), np.flatnonzero(measured)[condition])
        sample = replace(self.sample, z=z, measured=measured, condition=condition)
        return replace(self, sample=sample)

    def with_part_of_z(self, z: Array) -> "Dataset":
        """Record z with its NaNs, if some rows have only some of its columns.

        Such rows count as unmeasured in the fit, but ``which="available"`` uses what
        they have.
        """
        measured = self.sample.measured
        if measured is None or np.isnan(z[~measured]).all():
            return self
        return replace(self, part_of_z=np.where(measured[:, None], self.sample.z, z))

    def with_rounding(self, rounded: Array) -> "Dataset":
        """Mark the columns of x and z that have single precision only."""
        if not rounded.any():
            return self
        return replace(self, sample=replace(self.sample, rounded=rounded))

    def _take_rows(self, rows: Array, /, **changes: Any) -> "Dataset":
        raw_z = None if self.raw_z is None else self.raw_z.iloc[rows]
        if self.part_of_z is not None:
            changes["part_of_z"] = self.part_of_z[rows]
        changes.setdefault("structure", self.structure.take(rows))
        return replace(self, sample=self.sample.take(rows), raw_z=raw_z, **changes)

    def repeated(self, counts: Array) -> "Dataset":
        """Return the bootstrap resample that draws each row ``counts`` times."""
        if self.sample.counts is None:
            rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        else:
            rows = np.flatnonzero(counts)
        resample = self.in_use()._take_rows(
            rows, index=self.labels[rows], rows=slice(None), structure=RowStructure()
        )
        if self.sample.counts is None:
            return resample
        return replace(resample, sample=replace(resample.sample, counts=counts[rows]))

    @property
    def labels(self) -> pd.Index:
        """The labels of the sample's rows."""
        return self.index[self.rows]

    @property
    def positions(self) -> Array:
        """The positions of the sample's rows among all input rows."""
        return np.arange(len(self.index))[self.rows]

    @property
    def _table_order(self) -> Array | None:
        """The permutation from time order to the table's; None if no time is stated."""
        return None if self.structure.periods is None else np.argsort(self.positions)

    def in_use(self) -> "Dataset":
        """Return the dataset without the input rows that were left out.

        Its index then has only the rows in use, so ``spread`` adds no NaN.
        """
        order = self._table_order
        return replace(
            self,
            index=self.labels if order is None else self.labels[order],
            rows=slice(None) if order is None else np.argsort(order),
            n_dropped=0,
            table=None,
        )

    def restricted(self, kept: Array) -> "Dataset":
        """Leave out more rows; ``kept`` flags those of the sample that stay."""
        return self._take_rows(np.flatnonzero(kept), rows=self.positions[kept])

    def reordered(self, order: Array) -> "Dataset":
        """Put the sample's rows in another order."""
        if (np.diff(order) > 0).all():
            return self
        return self._take_rows(order, rows=self.positions[order])

    def with_z(self, z_weights: Array | None = None) -> "Dataset":
        """Return the rows in which z was measured.

        ``z_weights`` are inverse-probability weights, with which those rows stand for
        all.
        """
        sample = self.sample
        if sample.measured is None:
            return self
        weights = sample.weights
        if z_weights is not None:
            weights = z_weights if sample.counts is None else z_weights / sample.counts
        complete = replace(sample, weights=weights, measured=None, z_prob=None)
        return replace(self, sample=complete).restricted(sample.measured)

    def spread(self, values: Array) -> Array:
        """Return one value per input row: NaN if it was left out, 0 if unexposed."""
        if isinstance(self.rows, slice):
            return values
        out = np.full((len(self.index), *values.shape[1:]), np.nan)
        out[self.rows] = values
        if self.unexposed is not None:
            out[self.unexposed] = 0.0
        return out

    def group_codes(self, groups: Any, name: str = "groups") -> Array:
        """Return each row's cluster, from a column's name or a label per row."""
        order = self._table_order
        rows = self.rows if order is None else self.positions[order]
        codes = label_codes(self.source.values(groups, name, rows), name)
        refuse_unlabelled(codes, name, groups, self.index[rows])
        if codes.max(initial=0) < 1:
            raise DataError(f"{name} has one label only. Give at least two clusters.")
        if order is None:
            return codes
        return self.by_first_appearance(codes[np.argsort(order)])

    def column_of(self, groups: Any) -> str | None:
        """Return the column that ``groups`` names or equals, or None if none."""
        if isinstance(groups, str):
            return groups
        if np.shape(groups) != self.index.shape:
            return None
        return self.source.source(groups, self.source.values(groups, "groups"))

    def by_first_appearance(self, codes: Array) -> Array:
        """Renumber clusters in the order of their first rows; in a panel, by entity.

        A seed then draws the same clusters as it does from a table in that order.
        """
        entities = self.structure.entities
        order = slice(None) if entities is None else np.argsort(entities, kind="stable")
        renumbered = np.empty_like(codes)
        renumbered[order] = pd.factorize(codes[order])[0]
        return renumbered

    @property
    def source(self) -> InputRows:
        """All rows as the user gave them."""
        return InputRows(self.table, self.index, self.labelled)
