"""The rows that the core works on, and arrays that hold a batch of fits."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Batch = TypeVar("_Batch", bound="Batch")


@dataclass(frozen=True, eq=False)
class Batch:
    """Arrays that share their leading axis."""

    def take(self: _Batch, entries: Any) -> _Batch:
        """Select entries by a slice or a list."""
        return type(self)(*(getattr(self, f.name)[entries] for f in fields(self)))

    def put(self: _Batch, entry: int, single: _Batch) -> None:
        """Overwrite one entry with a batch of one."""
        for field in fields(self):
            getattr(self, field.name)[entry] = getattr(single, field.name)[0]


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete, finite rows. An optional attribute is None where it would say nothing.

    Attributes
    ----------
    y, x, z : arrays of shape (n,), (n, d) and (n, q)
    rounded : (d + q,) array of bool
        The columns that have single precision only.
    weights : (n,) array
        Sampling weights, whose mean in training is 1.
    counts : (n,) array
        How many times each row stands.
    measured : (n,) array of bool
        The rows that have z. In the others it holds a filler, which gets no weight.
    z_prob : (n,) array
        The known chances of that.
    condition : (n,) array of bool
        The rows that meet the condition which names the tail.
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
    def size(self) -> int:
        """The number of rows, each as often as it stands."""
        return len(self) if self.counts is None else round(self.counts.sum())

    def take(self, rows: slice | Array) -> "Sample":
        """Select rows."""
        per_row = {f.name: getattr(self, f.name) for f in fields(self)}
        del per_row["rounded"]
        return replace(
            self, **{k: v[rows] for k, v in per_row.items() if v is not None}
        )

    def weigh(self, counts: Array | None = None) -> Array | None:
        """Multiply (B, n) counts, or its own, by the weights; None for all 1."""
        if counts is None and self.counts is not None:
            counts = self.counts[None]
        if self.weights is None:
            return counts
        return self.weights[None] if counts is None else counts * self.weights

    def row_weights(self) -> Array:
        """Return each row's whole weight, as (n,)."""
        weights = self.weigh()
        return np.ones(len(self)) if weights is None else weights[0]

    def z_counts(self) -> Array:
        """Return how many times each row stands with its z, as (n,)."""
        counts = np.ones(len(self)) if self.counts is None else self.counts
        return counts if self.measured is None else counts * self.measured
