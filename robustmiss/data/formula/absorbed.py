"""The factor that ``absorb=`` names: its labels, and each group's means."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustmiss.core.estimation.absorption import group_means, with_means
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset, complete_rows
from robustmiss.data.row_values import InputRows, label_codes
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.tables import columns, labels
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

_ROUNDING = 1e-12  # of a column's size; less variation within groups is none
_ROUNDING_32 = 1e-7  # the same in single precision


def lacking_labels(name: str, rows: InputRows) -> dict[str, Array]:
    """Flag the input rows without a label, as ``complete_rows`` takes them."""
    return {f"Column {name!r}": columns.is_missing(rows.values(name, "absorb"))}


def _sorted_groups(
    name: str, dataset: Dataset, stated: RowLabels
) -> tuple[Array, pd.Index]:
    """Return each row's group, and the labels, which are sorted if they can be."""
    values = dataset.source.values(name, "absorb", dataset.rows)
    # Checking many labels of text is slow, and the design has often done it.
    read = [
        stated.codes[k] for k in ("entity", "groups") if stated.sources.get(k) == name
    ]
    codes = read[0][dataset.rows] if read else label_codes(values, "absorb")
    one_row = np.full(codes.max() + 1, -1)
    one_row[codes] = np.arange(len(codes))
    one_row = one_row[one_row >= 0]
    found = columns.uncategorised(values.iloc[one_row])
    names, order = (
        pd.Index(found, name=name, tupleize_cols=False),
        np.arange(len(one_row)),
    )
    with contextlib.suppress(TypeError):  # such as numbers among text
        order = names.argsort()
    group_of_code = np.empty(codes.max() + 1, int)
    group_of_code[codes[one_row[order]]] = np.arange(len(order))
    return group_of_code[codes], names[order]


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What turns rows with a group's label into the columns of ``absorption``.

    Attributes
    ----------
    name : str
    labels : pandas.Index
    means : (groups, slopes + 1 + q) array
        Each group's means of the columns that have a slope, of y and of z.
    varies : array of bool
        Which of the formula's columns of x vary within groups, and so have a slope.
    singletons : int
        The number of groups of one row.
    """

    name: str
    labels: pd.Index
    means: Array
    varies: Array
    singletons: int

    @classmethod
    def learn(
        cls, name: str, dataset: Dataset, stated: RowLabels
    ) -> tuple["Absorbed", Dataset]:
        """Find the groups of the weighted training rows, and give those their means."""
        groups, names = _sorted_groups(name, dataset, stated)
        sample = replace(dataset.sample, absorbed=groups)
        d = sample.x.shape[1]
        means = group_means(sample, d, sample.row_weights())
        gaps = zip(sample.x.T, means.T[:d], strict=True)
        within = np.array([np.abs(x - mean[groups]).max() for x, mean in gaps])
        rounded = np.zeros(d + sample.z.shape[1], bool)
        rounded = rounded if sample.rounded is None else sample.rounded
        noise = np.where(rounded[:d], _ROUNDING_32, _ROUNDING)
        varies = within > noise * np.abs(means[:, :d]).max(axis=0)
        if not varies.any():
            raise DataError(
                f"No column of x varies within the groups of absorb={name!r}, so the "
                "effects leave no slope to fit. Add a term that does, or absorb a "
                "coarser factor."
            )
        means = np.delete(means, np.flatnonzero(~varies), axis=1)
        singletons = int((np.bincount(groups, sample.counts) == 1).sum())
        absorbed = cls(name, names, means, varies, singletons)
        sample = absorbed._coded(sample)
        if sample.rounded is not None:
            flags = [rounded[:d][varies], np.zeros(sample.unlisted, bool), rounded[d:]]
            sample = replace(sample, rounded=np.hstack(flags))
        return absorbed, replace(dataset, sample=sample)

    @property
    def slopes(self) -> int:
        """The number of columns that have a slope."""
        return int(self.varies.sum())

    @property
    def unlisted(self) -> int:
        """The number of columns after those: the constant, and the means of y and z."""
        return self.means.shape[1] + 1 - self.slopes

    def _coded(self, sample: Sample) -> Sample:
        x = sample.x if self.varies.all() else sample.x[:, self.varies]
        return with_means(replace(sample, x=x), self.slopes, self.means)

    def raw_x(self, sample: Sample) -> Array:
        """Return the columns that have a slope, with their groups' means put back."""
        return sample.x[:, : self.slopes] + self.means[sample.absorbed, : self.slopes]

    def effects(self, coef: Array) -> Array:
        """Return each group's intercept, under the coefficients of all columns."""
        k = self.slopes
        return coef[k] + self.means @ np.append(-coef[:k], coef[k + 1 :])

    def remarks(self, names: list[str]) -> list[str]:
        """Report the ``names`` of x that have no slope, and the groups of one row."""
        remarks = []
        if not self.varies.all():
            remarks.append(
                f"Constant within each group of {self.name!r}, and so left out: "
                f"{listing(np.array(names)[~self.varies].tolist())}. The absorbed "
                "effects include what they would explain."
            )
        if self.singletons:
            remarks.append(
                f"{self.singletons} of the {len(self.labels)} groups of {self.name!r} "
                "have one row. Its own effect fits such a row exactly, so it says "
                "nothing of the slopes, and has no error in sample."
            )
        return remarks

    def read(self, rows: Dataset, missing: str) -> Dataset:
        """Give new rows their groups' means. Those of unknown groups are left out."""
        lacking = lacking_labels(self.name, rows.source)
        if len(rows.sample):
            in_use = {column: flags[rows.rows] for column, flags in lacking.items()}
            labelled = complete_rows(in_use, rows.labels, missing)
            if not labelled.all():
                dropped = rows.n_dropped + int((~labelled).sum())
                rows = replace(rows.restricted(labelled), n_dropped=dropped)
        values = rows.source.values(self.name, "absorb", rows.rows)
        groups = self._codes(values)
        rows = replace(rows, sample=replace(rows.sample, absorbed=groups))
        if (unknown := groups < 0).any():
            remark = (
                f"{unknown.sum()} of {len(rows.index)} rows are in groups of "
                f"{self.name!r} that no training row is in: "
                f"{listing(values[unknown].unique().tolist(), 4)}. Those have no "
                "effect, so their rows get NaN, or are left out of a measure of error. "
                "To predict new groups, fit without absorb=."
            )
            if unknown.all() and missing != "skip":
                raise DataError(remark)
            rows = replace(rows.restricted(~unknown), remarks=[*rows.remarks, remark])
        return replace(rows, sample=self._coded(rows.sample))

    def _codes(self, values: pd.Series) -> Array:
        """Return each label's group, or -1. Text is matched as for C()."""
        codes, distinct = columns.distinct(values, "absorb")
        wanted = pd.Index(distinct, tupleize_cols=False)
        found = columns.positions_in(self.labels, wanted)
        if (found < 0).any():
            known = enumerate(self.labels)
            tidy = {labels.tidy(v): i for i, v in known if isinstance(v, str)}
            for i in np.flatnonzero(found < 0):
                if isinstance(distinct[i], str):
                    found[i] = tidy.get(labels.tidy(distinct[i]), -1)
        return found[codes]
