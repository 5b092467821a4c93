"""The rows that the core works on, and arrays that hold a batch of fits."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Batch = TypeVar("_Batch", bound="Batch")


@dataclass(frozen=True, eq=False)
class Batch:
    """A record of arrays whose leading axis runs over the B fits of a batch."""

    def take(self: _Batch, fits: Any) -> _Batch:
        """Select fits of the batch by a slice or a list."""
        return type(self)(*(getattr(self, f.name)[fits] for f in fields(self)))

    def put(self: _Batch, index: int, single: _Batch) -> None:
        """Overwrite the fit at ``index`` with the only fit in ``single``."""
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(single, field.name)[0]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of finite numbers. An optional attribute is None if it does not apply.

    Attributes
    ----------
    y, x, z : arrays of shape (n,), (n, d) and (n, q)
    rounded : (d + q,) array of bool
        The columns of x and z that were rounded to single precision.
    weights : (n,) array
        Sampling weights, whose mean in training is 1.
    counts : (n,) array
        Frequency weights: how many times each row is counted.
    measured : (n,) array of bool
        The rows that have z. In the others z is a placeholder, which gets no weight.
    z_prob : (n,) array
        Each row's probability of having z, if the user gave it.
    condition : (n,) array of bool
        The tail labels, if the user defined the tail by a condition.
    offset : (n,) array
        What is added to a GLM's linear predictor: the offset plus the log exposure.
    absorbed : (n,) array of int
        Each row's group, if x has the columns that ``absorption`` describes.
    """

    y: Array
    x: Array
    z: Array
    rounded: Array | None = None
    weights: Array | None = None
    counts: Array | None = None
    measured: Array | None = None
    z_prob: Array | None = None
    condition: Array | None = None
    offset: Array | None = None
    absorbed: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        """The columns in the order that every joint matrix has: x, z, y."""
        return self.x, self.z, self.y[:, None]

    @property
    def width(self) -> int:
        """The number of columns in all parts."""
        return self.x.shape[1] + self.z.shape[1] + 1

    @property
    def unlisted(self) -> int:
        """How many columns at the end of x stand for absorbed effects; needs z."""
        return 0 if self.absorbed is None else self.z.shape[1] + 2

    @property
    def size(self) -> int:
        """The number of observations: the sum of the frequency weights."""
        return len(self) if self.counts is None else round(self.counts.sum())

    def take(self, rows: slice | Array) -> "Sample":
        """Select rows."""
        per_row = {f.name: getattr(self, f.name) for f in fields(self)}
        del per_row["rounded"]
        return replace(
            self, **{k: v[rows] for k, v in per_row.items() if v is not None}
        )

    def weigh(self, counts: Array | None = None) -> Array | None:
        """Return (B, n) frequency weights times sampling weights; None if all are 1.

        ``counts`` replaces the sample's own frequency weights, as a resample's do.
        """
        if counts is None and self.counts is not None:
            counts = self.counts[None]
        if self.weights is None:
            return counts
        return self.weights[None] if counts is None else counts * self.weights

    def row_weights(self) -> Array:
        """Return each row's frequency weight times its sampling weight, as (n,)."""
        weights = self.weigh()
        return np.ones(len(self)) if weights is None else weights[0]

    def offsets(self) -> Array:
        """Return the (n,) offsets, with 0 if there are none."""
        return np.zeros(len(self)) if self.offset is None else self.offset

    def x_key(self) -> Array:
        """Return one number for each row of x, to sort rows by what they hold."""
        key = np.zeros(len(self))
        for j, column in enumerate(self.x.T, 2):
            key += np.sqrt(j) * column
        return key

    def z_counts(self) -> Array:
        """Return the (n,) frequency weights, with 0 for the rows that lack z."""
        counts = np.ones(len(self)) if self.counts is None else self.counts
        return counts if self.measured is None else counts * self.measured

    def z_or_nan(self) -> Array:
        """Return z, with NaN in place of the filler where it was not measured."""
        if self.measured is None:
            return self.z
        return np.where(self.measured[:, None], self.z, np.nan)
