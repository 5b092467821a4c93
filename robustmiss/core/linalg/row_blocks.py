"""Passes over the rows in blocks, so that temporary arrays stay small."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from robustmiss.core.sample import Array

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
    """Join some rows of the ``parts`` side by side, and subtract ``shift``.

    A column of ones is put in front.
    """
    chosen = [part[rows] for part in parts]
    # Use the memory layout of the first part, x, so that it copies fastest.
    by_column = chosen[0].strides[0] < chosen[0].strides[1]
    out = np.empty((len(chosen[0]), 1 + len(shift)), order="F" if by_column else "C")
    out[:, 0] = 1.0
    start = 0
    for part in chosen:
        stop = start + part.shape[1]
        np.subtract(part, shift[start:stop], out=out[:, 1 + start : 1 + stop])
        start = stop
    return out


def project(parts: Sequence[Array], centre: Array, coef: Array) -> Array:
    """Return coef[b] @ (row - centre[b]) for every row, and each fit b of a batch.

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
    n, width = parts[0].shape
    offset = coef @ (centre[0] - centre)[:, :, None]
    maps = np.concatenate([offset, coef], axis=2).swapaxes(0, 1).reshape(-1, p + 1)
    out = np.empty((m * batch, n))
    spans = list(blocks(n, p))
    direct = False
    for rows in spans:
        if direct:
            _project_uncentred(parts, rows, centre[0], maps, out[:, rows])
            continue
        np.matmul(maps, shifted(parts, rows, centre[0]).T, out=out[:, rows])
        if rows is spans[0] and len(spans) > 1:
            # Centring copies the rows, which costs more than the product. Later blocks
            # skip it if the first shows that at most two digits are lost.
            cancelled = np.abs(maps[:, 1 : 1 + width]) @ np.abs(centre[0, :width])
            typical = np.median(np.abs(out[:, rows][:, ::8]), axis=1)
            direct = bool((cancelled <= 100 * typical).all())
    return out.reshape(m, batch, n)


def _project_uncentred(
    parts: Sequence[Array], rows: slice, centre: Array, maps: Array, out: Array
) -> None:
    """Write ``project``'s result for some rows to ``out``, without copying x.

    x is the first part. It is multiplied as it is, and the product with its centre is
    subtracted afterwards.
    """
    width = parts[0].shape[1]
    on_first = maps[:, 1 : 1 + width]
    np.matmul(on_first, parts[0][rows].T, out=out)
    out += (maps[:, 0] - on_first @ centre[:width])[:, None]
    if len(parts) > 1:
        out += maps[:, 1 + width :] @ shifted(parts[1:], rows, centre[width:]).T[1:]


def dots(left: Array, right: Array) -> Array:
    """Multiply (B, a, n) by (B, b, n) along n, giving (B, a, b).

    For a few long rows, dot products are about three times as fast as BLAS's matrix
    product, which first copies them.
    """
    return (left[:, :, None, None, :] @ right[:, None, :, :, None])[..., 0, 0]


def row_dots(left: Array, right: Array) -> Array:
    """Return the (B,) dot products of matching rows of two (B, n) arrays."""
    return dots(left[:, None], right[:, None])[:, 0, 0]


def lengths(vectors: Array) -> Array:
    """Return Euclidean lengths along the first axis. It may overwrite its input."""
    if len(vectors) == 1:
        return np.abs(vectors[0], out=vectors[0])
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def group_sums(x: Array, weights: Array, groups: Array) -> Array:
    """Sum the rows of x within each of G groups, once for each column of weights.

    x has shape (n, p), ``weights`` (n, m), and the result (G, m, p). ``groups`` numbers
    each row's group from 0.
    """
    from scipy.sparse import csc_array

    n, m = weights.shape
    count = int(groups.max()) + 1
    places = (m * groups[:, None] + np.arange(m)).ravel()
    adder = csc_array((weights.ravel(), places, m * np.arange(n + 1)), (count * m, n))
    if x.flags.c_contiguous and x.dtype == float:
        return (adder @ x).reshape(count, m, -1)
    # SciPy would first copy all of x into the order of its rows.
    return np.array([adder @ column for column in x.T]).T.reshape(count, m, -1)
