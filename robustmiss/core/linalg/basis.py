"""Coordinates in which x and z are each centred, uncorrelated and of unit variance.

The whitened columns are u = (x - mean) @ basis.x.forward, and v likewise for z, so that
E uu' = I and E vv' = I. Each has as many columns as its rank.

Units, offsets, collinearity and the intercept are settled here, once. Moments in these
coordinates are near the identity for any reasonable row weights, so the estimator can
work on them without losing digits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustmiss.core.linalg.covariance_root import covariance_factor
from robustmiss.core.linalg.row_blocks import shifted
from robustmiss.core.sample import Array, Sample

_EPS = float(np.finfo(float).eps)
_FLOAT32_ERROR = 4 * float(np.finfo(np.float32).eps)
# Whitening may magnify rounding error by this factor, which leaves eleven digits.
_MOST_AMPLIFICATION = 1e5

# For memory checks: finding a basis holds at least this many copies of its factor.
FACTORISATION = 6


def varying(factor: Array, mean: Array) -> Array:
    """Flag the columns whose spread is more than the rounding of their values."""
    return np.linalg.norm(factor, axis=0) > 4 * _EPS * np.abs(mean)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The singular value decomposition of some standardised columns.

    Attributes
    ----------
    scale : (p,) array
        Standard deviations; infinite for a constant column, which therefore drops out.
    left, values, right : arrays of shape (m, rank), (rank,) and (p, rank)
        ``factor / scale`` is ``left * values @ right.T``.
    """

    scale: Array
    left: Array
    values: Array
    right: Array

    @classmethod
    def from_factor(
        cls, factor: Array, mean: Array, n: int, rounded: Array | None = None
    ) -> "Whitening":
        """Decompose the columns of ``factor``, an F whose F'F is their covariance.

        ``n`` is the number of rows, and ``rounded`` flags the columns that were stored
        in single precision. Both set the tolerance that decides the rank.
        """
        varies = varying(factor, mean)
        scale = np.where(varies, np.linalg.norm(factor, axis=0), np.inf)
        left, values, right = np.linalg.svd(factor / scale, full_matrices=False)
        # A column far from zero is stored with few digits of its spread. A singular
        # value no larger than that rounding error counts as a collinearity.
        rounding = 8 * _EPS * np.abs(right) @ (np.abs(mean) / scale)
        if rounded is not None:
            # The cap keeps a column that varies only in its last digits.
            error = np.where(rounded, _FLOAT32_ERROR * np.hypot(1, mean / scale), 0.0)
            rounding = rounding + np.minimum(np.abs(right) @ error, 1e-3)
        keep = values > rounding + _EPS * max(n, len(scale), 32) * values.max(initial=0)
        return cls(scale, left[:, keep], values[keep], right[keep].T * varies[:, None])

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return len(self.values)

    @cached_property
    def forward(self) -> Array:
        """The (p, rank) map from centred columns to whitened ones."""
        return self.right / self.values / self.scale[:, None]

    @cached_property
    def backward(self) -> Array:
        """The (rank, p) map from whitened columns to centred ones."""
        return (self.right * self.values).T * np.nan_to_num(self.scale, posinf=0.0)

    @property
    def dependent(self) -> Array:
        """Flags of the columns that take part in a collinearity."""
        return (self.right**2).sum(axis=1) < 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Basis:
    """Whitened coordinates u for x and v for z.

    Attributes
    ----------
    mean : (d + q + 1,) array
        The centre of x, z and y: zero unless x spans a constant.
    constant : (d,) array
        Coefficients c with ``x @ c == 1``, or zeros if there are none.
    factor : (m, d + q + 1) array
        F, with F'F the second moments about the centre.
    x, z : Whitening
    """

    mean: Array
    constant: Array
    factor: Array
    x: Whitening
    z: Whitening

    @classmethod
    def from_sample(
        cls,
        sample: Sample,
        row_weights: Array | None = None,
        constant: Array | None = None,
        unexplained: Array | None = None,
    ) -> "Basis":
        """Find the coordinates, and the ``constant`` unless it is given.

        ``unexplained`` is a matrix R whose R'R is added to the covariance of z. It
        restores the residual variance where ``sample.z`` holds fitted values.
        """
        d = sample.x.shape[1]
        mean, factor = covariance_factor(sample, row_weights)
        if unexplained is not None:
            factor = np.vstack([factor, np.pad(unexplained, ((0, 0), (d, 1)))])
        return cls.from_factor(mean, factor, len(sample), sample, constant)

    @classmethod
    def from_factor(
        cls,
        mean: Array,
        factor: Array,
        n: int,
        some: Sample,
        constant: Array | None = None,
    ) -> "Basis":
        """Find the coordinates from the ``covariance_factor`` of ``n`` rows.

        ``some`` is a sample of those rows. A few are enough, unless there are no more
        rows than columns: then all are needed to recognise a set of dummies.
        """
        d, rounded = some.x.shape[1], some.rounded
        x_rounded, z_rounded = (
            (None, None) if rounded is None else np.split(rounded, [d])
        )
        x = Whitening.from_factor(factor[:, :d], mean[:d], n, x_rounded)
        if constant is None:
            constant = _find_constant(some.x, n, factor[:, :d], mean[:d], x)
        if not constant.any():
            # Raw second moments are the covariance plus the mean's outer product.
            mean, factor = np.zeros_like(mean), np.vstack([factor, mean])
            x = Whitening.from_factor(factor[:, :d], mean[:d], n, x_rounded)
        z = Whitening.from_factor(factor[:, d:-1], mean[d:-1], n, z_rounded)
        return cls(mean, constant, factor, x, z)

    def reweighted(self, moments: Array, n: int, lost: float) -> "Basis":
        """Return the basis of reweighted rows, such as the ``n`` rows of a fold.

        ``moments`` are their second moments of (1, u, v, y) in the present basis, so
        it needs no pass over the rows. This basis must be centred, and a direction of
        u whose variance is below ``lost`` is dropped.
        """
        rank = self.x.rank
        cov = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
        # Factor the covariance by blocks, u first, so that the dropped directions are
        # exactly absent.
        values, vectors = np.linalg.eigh(cov[:rank, :rank])
        kept = values > lost
        top = (vectors[:, kept] / np.sqrt(values[kept])).T @ cov[:rank]
        rest = cov[rank:, rank:] - top[:, rank:].T @ top[:, rank:]
        scale = np.append(np.ones(self.z.rank), np.sqrt(self.moments[-1, -1]) or 1.0)
        values, vectors = np.linalg.eigh(rest / np.outer(scale, scale))
        bottom = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
        whitened = np.vstack([moments[0, 1:], top, np.pad(bottom, ((0, 0), (rank, 0)))])
        u, v, y = np.split(whitened, [rank, rank + self.z.rank], axis=1)
        plain = np.hstack([u @ self.x.backward, v @ self.z.backward, y])
        mean, factor = self.mean + plain[0], plain[1:]
        gone = (factor**2).sum(axis=0) < lost * (self.factor**2).sum(axis=0)
        factor[:, gone] = 0.0
        d = len(self.constant)
        x = Whitening.from_factor(factor[:, :d], mean[:d], n)
        z = Whitening.from_factor(factor[:, d:-1], mean[d:-1], n)
        return Basis(mean, self.constant, factor, x, z)

    @property
    def centred(self) -> bool:
        """Whether x spans a constant."""
        return bool(self.constant.any())

    @cached_property
    def moments(self) -> Array:
        """The second moments of (1, u, v, y), with the means set to zero."""
        joined = np.hstack([self.x.left, self.z.left, self.factor[:, -1:]])
        out = np.eye(1 + joined.shape[1])
        out[1:, 1:] = joined.T @ joined
        return out

    @cached_property
    def first_stage(self) -> Array:
        """P = E uv', the (rank of x, rank of z) coefficients of v regressed on u."""
        return self.x.left.T @ self.z.left

    @cached_property
    def coefficient_map(self) -> Array:
        """The (d, 1 + rank) map from coefficients of (1, u) to those of x."""
        slopes = self.x.forward
        centre = self.mean[: len(self.constant)]
        slopes = slopes - np.outer(self.constant, centre @ slopes)
        return np.column_stack([self.constant, slopes])

    @cached_property
    def to_whitened(self) -> Array:
        """The map from centred (1, x, z, y) to (1, u, v, y)."""
        d, rank = self.x.forward.shape
        out = np.zeros((1 + len(self.mean), len(self.moments)))
        out[0, 0] = out[-1, -1] = 1.0
        out[1 : 1 + d, 1 : 1 + rank] = self.x.forward
        out[1 + d : -1, 1 + rank : -1] = self.z.forward
        return out

    def whitened_maps(self, centre: Array, maps: Array) -> Array:
        """Rewrite linear functions of (x, z, y) - centre as ones of (1, u, v, y).

        ``maps`` has shape (B, m, d + q + 1): the coefficients of m functions for each
        of B fits.
        """
        d = len(self.constant)
        return np.concatenate(
            [
                maps @ (self.mean - centre)[:, :, None],
                maps[:, :, :d] @ self.x.backward.T,
                maps[:, :, d:-1] @ self.z.backward.T,
                maps[:, :, -1:],
            ],
            axis=2,
        )

    @property
    def stable(self) -> bool:
        """Whether it is accurate to sum centred products first and whiten the sums."""
        least = min(self.x.values.min(initial=1), self.z.values.min(initial=1))
        return bool(least**-2 <= _MOST_AMPLIFICATION)

    @property
    def stable_as_given(self) -> bool:
        """Whether it is accurate to sum products of uncentred x and whiten the sums.

        The products may include y's errors, as in a sandwich covariance. It is not
        accurate if a column is far from zero for its spread, or is in extreme units.
        """
        sizes = np.linalg.norm(self.factor, axis=0)
        if (np.abs(np.log10(sizes[sizes > 0])) > 40).any():
            return False  # a product of four might leave the range of floats
        spread = self.x.scale * self.x.values.min(initial=1)
        reach = np.hypot(
            self.mean[: len(spread)], np.nan_to_num(self.x.scale, posinf=0)
        )
        return bool(((reach / spread) ** 2).max(initial=0) <= _MOST_AMPLIFICATION)

    def whiten_x(self, x: Array) -> Array:
        """Return u for rows of x."""
        return (x - self.mean[: x.shape[1]]) @ self.x.forward

    def regressors(self, x: Array, z: Array | None = None) -> Array:
        """Return the whitened x and any z, after a column of ones if x spans one."""
        parts = [np.ones((len(x), int(self.centred))), self.whiten_x(x)]
        if z is not None:
            parts.append((z - self.mean[len(self.constant) : -1]) @ self.z.forward)
        return np.hstack(parts)

    def whiten(self, sample: Sample, rows: slice | Array) -> Array:
        """Return (1, u, v, y) for some rows."""
        block = shifted(sample.parts, rows, self.mean)
        split = 1 + len(self.constant)
        u = block[:, 1:split] @ self.x.forward
        v = block[:, split:-1] @ self.z.forward
        return np.hstack([block[:, :1], u, v, block[:, -1:]])


def _find_constant(
    x: Array, n: int, factor: Array, mean: Array, whitened: Whitening
) -> Array:
    """Return c with x @ c = 1, from an intercept or a set of dummies; else zeros."""
    constant = np.zeros(len(mean))
    explicit = np.flatnonzero(np.isinf(whitened.scale) & (mean != 0))
    if len(explicit):
        constant[explicit[0]] = 1 / mean[explicit[0]]
        return constant
    columns = np.ones(len(mean), bool)
    if whitened.rank >= n - 1:
        # With this many columns x spans a constant by accident, so only a set of
        # dummies is taken as an intercept.
        columns = ((x == 0) | (x == 1)).all(axis=0)
        if not columns.any():
            return constant
        whitened = Whitening.from_factor(factor[:, columns], mean[columns], n)
    # A combination of columns that never varies is a constant unless its mean is 0.
    null = np.eye(len(whitened.right)) - whitened.right @ whitened.right.T
    null[np.abs(null) < 1e-9] = 0.0
    level = mean[columns] / whitened.scale
    direction = null @ level
    if np.linalg.norm(direction) > 1e-7 * np.linalg.norm(np.abs(null) @ np.abs(level)):
        constant[columns] = direction / (direction @ level) / whitened.scale
    return constant
