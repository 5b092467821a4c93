"""The tail region. Nothing else decides which rows are in it."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from robustmiss.core.estimation.least_squares import LinearMaps
from robustmiss.core.linalg.row_blocks import lengths, project
from robustmiss.core.sample import Array, Sample
from robustmiss.options import TailRule, TailSide

TailKind = Literal["both", TailSide, "condition"]

_ROUNDING = 1e-10  # keeps a row that lies on the boundary inside the tail
_FAR_SIDE = 0.05  # the largest share of a one-sided tail's rows on the opposite side


@dataclass(frozen=True, eq=False)
class TailRegion:
    """The values of z whose position is ``boundary`` or more, or that meet a condition.

    With v = whitener @ (z - centre), the position of z is the Mahalanobis distance |v|,
    or direction'v for a tail on one side.

    Attributes
    ----------
    centre : (B, q) array
    whitener : (B, q, q) array
        As ``LinearMaps.z_whitener``.
    boundary : (B,) array
        NaN for a condition.
    direction : (B, q) array or None
        A unit vector in whitened coordinates, for a tail on one side.
    fixed : bool
        Whether the labels come from ``Sample.condition``, and not from the boundary.
    """

    centre: Array
    whitener: Array
    boundary: Array
    direction: Array | None = None
    fixed: bool = False

    def take(self, fits: Any) -> "TailRegion":
        """Select fits of the batch by a slice or a list."""
        return TailRegion(
            self.centre[fits],
            self.whitener[fits],
            self.boundary[fits],
            None if self.direction is None else self.direction[fits],
            self.fixed,
        )

    @property
    def rank(self) -> Array:
        """The rank of z in each fit of the batch."""
        return self.whitener.any(axis=2).sum(axis=1)

    @property
    def axes(self) -> Array:
        """The (B, m, q) maps from centred z to v, or to direction'v if one-sided."""
        if self.direction is None:
            return self.whitener
        return self.direction[:, None] @ self.whitener

    def combine(self, values: Array) -> Array:
        """Turn (m, B, n) values of the ``axes`` into positions; may overwrite them."""
        return lengths(values) if self.direction is None else values[0]

    def distance(self, z: Array) -> Array:
        """Return the Mahalanobis distance of z, as (B, n)."""
        return lengths(project([z], self.centre, self.whitener))

    def position(self, z: Array) -> Array:
        """Return how far out toward the tail z lies, as (B, n)."""
        return self.combine(project([z], self.centre, self.axes))

    def reaches(self, position: Array) -> Array:
        """Flag the (B, n) positions that are in the tail."""
        return position >= self.boundary[:, None]

    def contains(self, sample: Sample) -> Array:
        """Return tail labels, as (B, n). A row without z is not in the tail."""
        if self.fixed:
            assert sample.condition is not None
            labels = np.tile(sample.condition, (len(self.boundary), 1))
        else:
            labels = self.reaches(self.position(sample.z))
        return labels if sample.measured is None else labels & sample.measured

    def whitened_position(self, v: Array) -> Array:
        """Return the positions of (rank, ...) whitened z, for a single fit."""
        if self.direction is None:
            return np.sqrt((v**2).sum(axis=0))
        return np.tensordot(self.direction[0, self.whitener[0].any(axis=1)], v, 1)

    def contains_whitened(self, v: Array) -> Array:
        """Return the tail labels of (rank, ...) whitened z, for a single fit."""
        position = self.whitened_position(v)
        return self.reaches(position.reshape(1, -1)).reshape(position.shape)

    def contains_centred(self, z: Array) -> Array:
        """Return the tail labels of (q, ...) centred z, for a single fit."""
        position = self.combine(np.tensordot(self.axes[0], z, 1))
        return self.reaches(position.reshape(1, -1)).reshape(position.shape)

    def with_boundary(self, boundary: Array) -> "TailRegion":
        """Return the region of the same shape that starts at ``boundary``."""
        return replace(self, boundary=boundary, fixed=False)

    def inlier_range(self) -> tuple[float, float]:
        """Return where the tail starts on each side of a single column of z."""
        centre = self.centre.item()
        if self.axes.item() == 0:
            return -np.inf, np.inf
        reach = self.boundary.item() / self.axes.item()
        if self.direction is None:
            return centre - abs(reach), centre + abs(reach)
        if self.axes.item() > 0:
            return -np.inf, centre + reach
        return centre + reach, np.inf


@dataclass(frozen=True)
class TailSpec:
    """How a region is learnt from training rows.

    ``signed`` says that the tail lies on one side. It is decided once, on all rows,
    so that kappa and delta0 mean the same in every replicate.
    """

    alpha: float
    rule: TailRule
    kind: TailKind = "both"
    signed: bool = False

    def learn(
        self, linear: LinearMaps, sample: Sample, z_weights: Array | None
    ) -> tuple[TailRegion, Array]:
        """Return the region under (B, n) weights, and the rows' (B, n) labels."""
        unset = np.full(len(linear.centre), np.nan)
        fixed = self.kind == "condition"
        region = TailRegion(linear.z_centre, linear.z_whitener, unset, None, fixed)
        if fixed:
            labels = region.contains(sample)
            if self.signed:
                toward = _toward_tail(region, sample.z, labels, z_weights)
                region = replace(region, direction=toward)
            return region, labels
        if self.signed:
            sign = 1.0 if self.kind == "upper" else -1.0
            region = replace(region, direction=sign * np.sign(region.whitener[:, 0]))
        position = region.position(sample.z)
        if self.rule == "quantile":
            boundary = upper_quantile(position, self.alpha, z_weights)
        elif self.signed:
            # Cantelli: at most a share 1 / (1 + s^2) lies s deviations up or more.
            boundary = np.full(len(unset), np.sqrt((1 - self.alpha) / self.alpha))
        else:
            # The squared distance has mean q, so by Markov's inequality at most a
            # share alpha of the rows lie beyond q / alpha.
            boundary = np.sqrt(region.rank / self.alpha)
        if self.signed:
            boundary = boundary - _ROUNDING * np.maximum(np.abs(boundary), 1)
        else:
            boundary = boundary * (1 - _ROUNDING)
        region = replace(region, boundary=np.where(region.rank > 0, boundary, np.inf))
        labels = region.reaches(position)
        return region, labels if sample.measured is None else labels & sample.measured


def _toward_tail(
    region: TailRegion, z: Array, labels: Array, z_weights: Array | None
) -> Array:
    """Return the whitened unit vector from z's mean to the tail rows' mean."""
    in_tail = labels * (1.0 if z_weights is None else z_weights)
    total = in_tail.sum(axis=1, keepdims=True)
    shift = in_tail @ (z - region.centre[0]) + total * (
        region.centre[0] - region.centre
    )
    whitened = (region.whitener @ shift[:, :, None])[:, :, 0]
    length = np.linalg.norm(whitened, axis=1, keepdims=True)
    return whitened / np.where(length > 1e-9 * total, length, np.inf)


def lies_on_one_side(v: Array, labels: Array, row_weights: Array) -> bool:
    """Tell whether the rows that a condition marks lie to one side of z's mean.

    Project the whitened z on the direction of those rows' mean. They are on one side if
    (almost) none falls at or below the other rows' median. Otherwise the region
    surrounds the mean.
    """
    if labels.all() or not labels.any():
        return True
    along = v @ np.average(v[labels], axis=0, weights=row_weights[labels])
    middle = upper_quantile(along[None, ~labels], 0.5, row_weights[None, ~labels])[0]
    behind = np.average(along[labels] <= middle, weights=row_weights[labels])
    return bool(behind <= (0 if v.shape[1] == 1 else _FAR_SIDE))


def upper_quantile(values: Array, share: float, row_weights: Array | None) -> Array:
    """Return the largest c with at least ``share`` of the weight on values >= c."""
    share *= 1 - 1e-12  # so that 0.3 of 100 rows is 30 rows, not 31
    if row_weights is None:
        index = values.shape[1] - int(np.ceil(share * values.shape[1]))
        return np.partition(values, index, axis=1)[:, index]
    order = np.argsort(values, axis=1)[:, ::-1]
    above = np.take_along_axis(row_weights, order, axis=1).cumsum(axis=1)
    fits = np.arange(len(values))
    last = (above >= share * above[:, -1:]).argmax(axis=1)
    return values[fits, order[fits, last]]
