"""Rows of numbers, and passes over them in blocks of bounded size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Batch = TypeVar("_Batch", bound="Batch")

BLOCK = 2**17  # numbers per block: 1 MiB, which stays in a core's cache


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut ``n`` rows of ``width`` numbers each into blocks."""
    step = max(BLOCK // max(width, 1), 512)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


@contextmanager
def batch_work() -> Iterator[None]:
    """Remove two overheads from work on a batch. Neither affects any result.

    glibc keeps freed memory only up to twice the largest block it has seen freed, so
    every chunk would fault its pages in anew; one large, untouched block prevents it.
    NumPy copies a broadcast column whenever a row is shorter than its buffers, so they
    are made short, in this thread and for this work only.
    """
    np.empty(24 * BLOCK)
    before = np.setbufsize(1024)
    try:
        yield
    finally:
        np.setbufsize(before)


def shifted(parts: Sequence[Array], rows: slice | Array, shift: Array) -> Array:
    """Join a column of ones and some rows of ``parts``, less ``shift``."""
    chosen = [part[rows] for part in parts]
    out = np.empty((len(chosen[0]), 1 + len(shift)))
    out[:, 0] = 1.0
    start = 0
    for part in chosen:
        stop = start + part.shape[1]
        np.subtract(part, shift[start:stop], out=out[:, 1 + start : 1 + stop])
        start = stop
    return out


def project(parts: Sequence[Array], centre: Array, coef: Array) -> Array:
    """Apply linear maps to centred rows.

    The centre is subtracted before the product, so large offsets cost no digits.

    Parameters
    ----------
    parts : sequence of (n, p_i) arrays
        Read as one matrix of ``p`` columns.
    centre : (B, p) array
    coef : (B, m, p) array

    Returns
    -------
    (m, B, n) array
    """
    batch, m, p = coef.shape
    n = len(parts[0])
    offset = coef @ (centre[0] - centre)[:, :, None]
    maps = np.concatenate([offset, coef], axis=2).swapaxes(0, 1).reshape(-1, p + 1)
    out = np.empty((m * batch, n))
    for rows in blocks(n, p):
        np.matmul(maps, shifted(parts, rows, centre[0]).T, out=out[:, rows])
    return out.reshape(m, batch, n)


def lengths(vectors: Array) -> Array:
    """Return Euclidean lengths along the first axis; the input is used up."""
    if len(vectors) == 1:
        return np.abs(vectors[0], out=vectors[0])
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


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
    """Complete, finite rows: ``y`` is (n,), ``x`` is (n, d) and ``z`` is (n, q).

    ``rounded`` flags the columns of x and z that have single precision only.
    """

    y: Array
    x: Array
    z: Array
    rounded: Array | None = None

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

    def take(self, rows: slice | Array) -> "Sample":
        """Select rows."""
        return Sample(self.y[rows], self.x[rows], self.z[rows], self.rounded)
