"""The options with a number for each row: weights, offsets and z_prob."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.row_values import InputRows
from robustmiss.data.tables import columns
from robustmiss.exceptions import DataError, SpecificationWarning, warn
from robustmiss.wording import listing

CONSTANT = "<constant>"  # the source of a z_prob that is one number for all rows
_WEIGHTS = ("weights", "freq_weights")
_DEMANDS = {
    "weights": "finite and at least 0",
    "freq_weights": "whole numbers of at least 0; sampling weights go in weights=",
    "z_prob": "chances above 0 and at most 1",
    "offset": "finite",
    "exposure": "finite and above 0",
}
OFFSETS = ("offset", "exposure")


_EVERY_ROW_HAS_Z = (
    "z_prob is not used, as every row has z. If the rows without z were removed from "
    "the table, put them back, or weight the rest: multiply weights= by 1 / z_prob."
)


@dataclass(frozen=True, eq=False)
class RowNumbers:
    """The weights, offsets and z_prob of every input row, by the option's name.

    ``sources`` has the name of the column that each came from, or None for bare values.
    """

    values: dict[str, Array]
    sources: dict[str, str | None]

    @classmethod
    def read(cls, given: Mapping[str, Any], rows: InputRows) -> "RowNumbers":
        """Read the options that are not None."""
        numbers = cls({}, {})
        for name in _DEMANDS:
            value = given.get(name)
            if name not in _WEIGHTS and isinstance(value, Real):
                numbers.values[name] = np.full(len(rows.index), float(value))
                numbers.sources[name] = CONSTANT if name == "z_prob" else None
            elif value is not None:
                column = rows.values(value, name)
                numbers.values[name] = floats(column, name)
                numbers.sources[name] = rows.source(value, column)
        return numbers

    def __or__(self, other: "RowNumbers") -> "RowNumbers":
        return RowNumbers(self.values | other.values, self.sources | other.sources)

    def counted(self) -> Array | None:
        """Flag the rows whose weight is not zero; return None if that is every row."""
        zeros = [self.values[name] == 0 for name in _WEIGHTS if name in self.values]
        if not np.any(zeros):
            return None
        zero = np.logical_or.reduce(zeros)
        if zero.all():
            raise DataError("Every row has a weight of zero. Give some rows a weight.")
        return ~zero

    def n_zero_weight(self, subset: Array | None = None) -> int:
        """Count the rows of weight zero, among all or those at positions ``subset``."""
        counted = self.counted()
        if counted is None:
            return 0
        return int((~counted if subset is None else ~counted[subset]).sum())

    def missing_offsets(self, missing: str) -> dict[str, Array]:
        """Flag the rows to drop for lack of an offset or exposure, by the option.

        With ``missing="raise"`` none is flagged, and ``attach`` refuses such rows.
        """
        names = [k for k in OFFSETS if k in self.values and missing != "raise"]
        return {f"The {name}": np.isnan(self.values[name]) for name in names}

    def attach(self, dataset: Dataset) -> Dataset:
        """Check the numbers and put them in the sample, with weights of mean 1."""
        found = {name: values[dataset.rows] for name, values in self.values.items()}
        measured = dataset.sample.measured
        if "z_prob" in found and measured is not None:
            # Only the probabilities of the measured rows enter the weights.
            unused = ~measured & np.isnan(found["z_prob"])
            found["z_prob"] = np.where(unused, 1.0, found["z_prob"])
        for name, values in found.items():
            self._check(name, values, dataset.labels)
        counts = found.get("freq_weights")
        weights = found.get("weights")
        if weights is not None and len(weights):
            weights = weights / weights.max()  # so that no scale can overflow a sum
            weights /= np.average(weights, weights=counts)
        z_prob = found.get("z_prob")
        if measured is None and z_prob is not None:
            if np.ptp(z_prob) > 0:
                warn(_EVERY_ROW_HAS_Z, SpecificationWarning)
            z_prob = None
        lost = dataset.y_without_z
        if lost is not None and counts is not None:
            lost = lost.assign(count=self.values["freq_weights"][lost.index])
        offset = found.get("offset")
        if "exposure" in found:
            offset = np.log(found["exposure"]) + found.get("offset", 0.0)
        sample = replace(
            dataset.sample, weights=weights, counts=counts, z_prob=z_prob, offset=offset
        )
        return replace(dataset, sample=sample, y_without_z=lost)

    def _check(self, name: str, values: Array, labels: pd.Index) -> None:
        valid = np.isfinite(values) & ((values > 0) | (name == "offset"))
        if name == "freq_weights":
            valid &= (values == np.round(values)) & (
                values < 2**53 / max(len(values), 1)
            )
        elif name == "z_prob":
            valid &= values <= 1
        if valid.all():
            return
        row = int(valid.argmin())
        source = (
            f" (column {self.sources[name]!r})"
            if self.sources[name] not in (None, CONSTANT)
            else ""
        )
        value = "missing (NaN)" if np.isnan(values[row]) else f"{values[row]:g}"
        if values[row] < 0 or np.isinf(values[row]):
            value = f"{'negative' if values[row] < 0 else 'infinite'} ({value})"
        raise DataError(
            f"{name}{source} is {value} in row {listing(labels[row : row + 1])}, and "
            f"unusable in {(~valid).sum()} rows in all. Its values must be "
            f"{_DEMANDS[name]}. Correct those rows, or leave them out (of a survey or "
            "a panel, with subset=)."
        )


def floats(column: pd.Series, name: str) -> Array:
    """Return a column's numbers, with NaN where one is missing."""
    values = np.full(len(column), np.nan)
    present = ~columns.is_missing(column)
    values[present] = columns.numbers(columns.plain(column[present]), name)
    return values
