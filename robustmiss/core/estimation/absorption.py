"""The few columns of x that stand for an intercept in each of many groups.

Let x~ be x less its group's weighted mean, and y- and z- the group's means. The
regressions of y and of z on (x~, 1, y-, z-) have the slopes and the fitted values of
those on x and a dummy for each group. So w_o, w_c, the gate and the oracle are the same
too. That holds under any row weights that are constant within groups, up to the
sample's own. Other weights, such as a fold's, need their own means.
"""

from dataclasses import replace

import numpy as np

from robustmiss.core.linalg.basis import Basis
from robustmiss.core.row_structure import n_codes
from robustmiss.core.sample import Array, Sample

_PARTS = 5


def group_means(sample: Sample, slopes: int, row_weights: Array) -> Array:
    """Return each absorbed group's means of the first columns of x, of y and of z."""
    groups = sample.absorbed
    assert groups is not None
    # Sums are taken about a row in use, so that a constant has exactly its own mean.
    anchors, used = np.zeros(n_codes(groups), int), np.flatnonzero(row_weights)
    anchors[groups[used]] = used
    mass = np.bincount(groups, row_weights)
    shares = row_weights / np.where(mass > 0, mass, 1.0)[groups]
    means = []
    for column in (*sample.x.T[:slopes], sample.y, *sample.z.T):
        origin = column[anchors]
        means.append(origin + np.bincount(groups, shares * (column - origin[groups])))
    return np.array(means).T


def with_means(sample: Sample, slopes: int, means: Array) -> Sample:
    """Give rows the columns (x~, 1, y-, z-), from their ``group_means``."""
    x = np.ones((means.shape[1] + 1, len(sample)))
    for j, mean in enumerate(means.T):
        if j < slopes:
            x[j] = sample.x[:, j] - mean[sample.absorbed]
        else:
            x[j + 1] = mean[sample.absorbed]
    return replace(sample, x=x.T)


def has_group(sample: Sample, counts: Array) -> Array:
    """Flag the rows whose group has a row that ``counts`` counts."""
    assert sample.absorbed is not None
    return (np.bincount(sample.absorbed, counts) > 0)[sample.absorbed]


def regrouped(sample: Sample, counts: Array) -> Sample:
    """Take the groups' means from the rows that ``counts`` counts."""
    slopes = sample.x.shape[1] - sample.unlisted
    row_weights = counts if sample.weights is None else counts * sample.weights
    return with_means(sample, slopes, group_means(sample, slopes, row_weights))


def free_of_own_row(sample: Sample, counts: Array) -> tuple[Sample, Array]:
    """Give the counted rows means without their own y and z, as new rows have.

    Each group's rows are dealt to five parts, which take their means from each other.
    Leaving out single rows would let a tree read y from how a mean differs within its
    group. The other rows take their means from all counted ones. The second value has
    the counts, less the rows that are alone in their group.
    """
    groups, used = sample.absorbed, np.flatnonzero(counts)
    assert groups is not None
    parts = np.full(len(sample), -1)
    parts[used[np.argsort(groups[used], kind="stable")]] = np.arange(len(used)) % _PARTS
    x, kept = regrouped(sample, counts).x, counts.copy()
    for part in range(_PARTS):
        others = counts * (parts != part)
        rows = (parts == part) & has_group(sample, others)
        x[rows] = regrouped(sample, others).x[rows]
        kept[(parts == part) & ~rows] = 0.0
    return replace(sample, x=x), kept


def within_lengths(basis: Basis, x: Array, unlisted: int) -> Array:
    """Return the squared lengths of the whitened x~ alone, in some rows of x."""
    slopes = x.shape[1] - unlisted
    return ((x[:, :slopes] @ basis.x.forward[:slopes]) ** 2).sum(axis=1)


def within_rank(basis: Basis, unlisted: int) -> int:
    """Return the rank of x~, which is orthogonal to the other columns."""
    slopes = len(basis.constant) - unlisted
    return round(np.trace(basis.x.forward[:slopes] @ basis.x.backward[:, :slopes]))
