"""The tail region. Nothing else decides which rows are in it."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.linear import LinearMaps
from robustmiss.core.rows import Array, Batch, lengths, project
from robustmiss.options import TailRule

_ROUNDING = 1e-10  # keeps a row that lies on the boundary inside the tail


@dataclass(frozen=True, eq=False)
class TailRegion(Batch):
    """The values of z at a Mahalanobis distance of ``boundary`` or more.

    Attributes
    ----------
    centre : (B, q) array
    whitener : (B, q, q) array
        As ``LinearMaps.z_whitener``.
    boundary : (B,) array
    """

    centre: Array
    whitener: Array
    boundary: Array

    @property
    def rank(self) -> Array:
        """The rank of z in each entry."""
        return self.whitener.any(axis=2).sum(axis=1)

    def distance(self, z: Array) -> Array:
        """Return the Mahalanobis distance of z, as (B, n)."""
        return lengths(project([z], self.centre, self.whitener))

    def reaches(self, distance: Array) -> Array:
        """Label (B, n) distances."""
        return distance >= self.boundary[:, None]

    def contains(self, z: Array) -> Array:
        """Return tail labels, as (B, n)."""
        return self.reaches(self.distance(z))

    def contains_white(self, v: Array) -> Array:
        """Label white z, whose first axis is its columns, by a batch of one."""
        distance = np.sqrt((v**2).sum(axis=0))
        return self.reaches(distance.reshape(1, -1)).reshape(distance.shape)

    def inlier_range(self) -> tuple[float, float]:
        """Return where the tail starts on each side of a single column of z."""
        reach = self.boundary.item() / abs(self.whitener.item())
        return self.centre.item() - reach, self.centre.item() + reach


@dataclass(frozen=True)
class TailSpec:
    """How a region is learnt from training rows."""

    alpha: float
    rule: TailRule

    def learn(
        self, linear: LinearMaps, z: Array, row_weights: Array | None
    ) -> tuple[TailRegion, Array]:
        """Return the region under (B, n) weights, and the rows' (B, n) labels."""
        empty = np.full(len(linear.centre), np.inf)
        region = TailRegion(linear.z_centre, linear.z_whitener, empty)
        distance = region.distance(z)
        if self.rule == "chebyshev":
            # The squared distance has mean q, so by Markov's inequality at most a
            # share alpha of the rows lie beyond q / alpha.
            boundary = np.sqrt(region.rank / self.alpha)
        else:
            boundary = _upper_quantile(distance, self.alpha, row_weights)
        boundary = np.where(region.rank > 0, boundary * (1 - _ROUNDING), np.inf)
        region = TailRegion(region.centre, region.whitener, boundary)
        return region, region.reaches(distance)


def _upper_quantile(values: Array, share: float, row_weights: Array | None) -> Array:
    """Return the largest of (B, n) values that ``share`` of the weight reaches."""
    share *= 1 - 1e-12  # so that 0.3 of 100 rows is 30 rows, not 31
    if row_weights is None:
        place = values.shape[1] - int(np.ceil(share * values.shape[1]))
        return np.partition(values, place, axis=1)[:, place]
    order = np.argsort(values, axis=1)[:, ::-1]
    above = np.take_along_axis(row_weights, order, axis=1).cumsum(axis=1)
    entries = np.arange(len(values))
    last = (above >= share * above[:, -1:]).argmax(axis=1)
    return values[entries, order[entries, last]]
