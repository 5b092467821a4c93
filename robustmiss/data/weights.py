"""The options with a number for each row: weights, freq_weights and z_prob."""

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
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

_WEIGHTS = ("weights", "freq_weights")
_DEMANDS = {
    "weights": "finite and at least 0",
    "freq_weights": "whole numbers of at least 0; sampling weights go in weights=",
    "z_prob": "chances above 0 and at most 1",
}


@dataclass(frozen=True, eq=False)
class RowNumbers:
    """Each option's value in every input row, and its source column's name, if any."""

    values: dict[str, Array]
    sources: dict[str, str | None]

    @classmethod
    def read(cls, given: Mapping[str, Any], rows: InputRows) -> "RowNumbers":
        """Read the options that are not None."""
        numbers = cls({}, {})
        for name in _DEMANDS:
            value = given.get(name)
            if name == "z_prob" and isinstance(value, Real):
                value = np.full(len(rows.index), float(value))
            if value is not None:
                column = rows.values(value, name)
                numbers.values[name] = _floats(column, name)
                numbers.sources[name] = rows.source(value, column)
        return numbers

    def counted(self) -> Array | None:
        """Flag the rows whose weight is not zero; return None if that is every row."""
        zeros = [self.values[name] == 0 for name in _WEIGHTS if name in self.values]
        if not np.any(zeros):
            return None
        zero = np.logical_or.reduce(zeros)
        if zero.all():
            raise DataError("Every row has a weight of zero. Give some rows a weight.")
        return ~zero

    def attach(self, dataset: Dataset) -> Dataset:
        """Check the numbers and put them in the sample, with weights of mean 1."""
        found = {name: values[dataset.rows] for name, values in self.values.items()}
        for name, values in found.items():
            self._check(name, values, dataset.labels)
        counts = found.get("freq_weights")
        weights = found.get("weights")
        if weights is not None and len(weights):
            weights = weights / weights.max()  # so that no scale can overflow a sum
            weights /= np.average(weights, weights=counts)
        z_prob = None if dataset.sample.measured is None else found.get("z_prob")
        sample = replace(dataset.sample, weights=weights, counts=counts, z_prob=z_prob)
        return replace(dataset, sample=sample)

    def _check(self, name: str, values: Array, labels: pd.Index) -> None:
        valid = np.isfinite(values) & (values > 0)
        if name == "freq_weights":
            valid &= (values == np.round(values)) & (
                values < 2**53 / max(len(values), 1)
            )
        elif name == "z_prob":
            valid &= values <= 1
        if valid.all():
            return
        row = int(valid.argmin())
        source = f" (column {self.sources[name]!r})" if self.sources[name] else ""
        value = "missing (NaN)" if np.isnan(values[row]) else f"{values[row]:g}"
        if values[row] < 0 or np.isinf(values[row]):
            value = f"{'negative' if values[row] < 0 else 'infinite'} ({value})"
        raise DataError(
            f"{name}{source} is {value} in row {listing(labels[row : row + 1])}, and "
            f"unusable in {(~valid).sum()} rows in all. Its values must be "
            f"{_DEMANDS[name]}. Correct those rows, or leave them out."
        )


def _floats(column: pd.Series, name: str) -> Array:
    values = np.full(len(column), np.nan)
    present = ~columns.is_missing(column)
    values[present] = columns.numbers(columns.plain(column[present]), name)
    return values
