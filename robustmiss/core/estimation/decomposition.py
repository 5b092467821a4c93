"""Mean losses on inliers and in the tail, and the excess over the oracle."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.estimation.least_squares import LeastSquaresMaps
from robustmiss.core.estimation.predictor import ROBUST, Predictor
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.row_blocks import blocks, dots, row_dots
from robustmiss.core.sample import Array, Batch, Sample


@dataclass(frozen=True, eq=False)
class Decomposition(Batch):
    """Losses summed over inliers and over tail rows: index 0 and 1 of the last axis.

    Attributes
    ----------
    sums : (B, m, 2) array
        The losses of ``m`` predictors, the optimistic one first.
    counts : (B, 2) array
        The numbers of rows.
    mass : (B, 2) array
        Their total weights.
    """

    sums: Array
    counts: Array
    mass: Array

    @classmethod
    def from_losses(
        cls,
        losses: Array,
        tail: Array,
        row_weights: Array | None = None,
        counts: Array | None = None,
    ) -> "Decomposition":
        """Sum (m, B, n) losses by (B, n) tail labels.

        ``counts`` holds the frequency weights, if they differ from ``row_weights``.
        """
        parts = _by_part(tail, row_weights)
        sums = dots(losses.swapaxes(0, 1), parts.swapaxes(0, 1))
        mass = parts.sum(axis=2).T
        return cls(
            sums, mass if counts is None else _by_part(tail, counts).sum(axis=2).T, mass
        )

    def __add__(self, other: "Decomposition") -> "Decomposition":
        return Decomposition(
            self.sums + other.sums, self.counts + other.counts, self.mass + other.mass
        )

    @property
    def mean_loss(self) -> Array:
        """The (B, m, 2) mean losses; NaN for a part with no row."""
        return self.sums / np.where(self.mass > 0, self.mass, np.nan)[:, None]

    @property
    def change(self) -> Array:
        """The (B, m, 2) values of mean loss / the optimistic mean loss - 1."""
        mean = self.mean_loss
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(mean == mean[:, :1], 0.0, mean / mean[:, :1] - 1)


def _by_part(tail: Array, row_weights: Array | None) -> Array:
    """Return (2, B, n) weights: those of the inliers, and those of the tail rows."""
    parts = np.empty((2, *tail.shape))
    parts[1] = tail
    if row_weights is not None:
        parts[1] *= row_weights
    np.subtract(1.0 if row_weights is None else row_weights, parts[1], out=parts[0])
    return parts


def decompose(
    predictor: Predictor,
    sample: Sample,
    counts: Array | None = None,
    fit: BatchFit | None = None,
) -> Decomposition:
    """Sum the predictors' losses by part, under (B, n) frequency weights.

    If ``fit`` was made on these same rows, its tail probabilities, labels and weights
    are reused. Without it, every row must have its z.
    """
    batch = len(predictor)
    row_weights = sample.weigh(counts) if fit is None else fit.z_weights
    if sample.weights is None and sample.measured is None:
        counts = None  # they are the weights
    elif counts is None:
        counts = sample.z_counts()[None]
    elif sample.measured is not None:
        counts = counts * sample.measured
    sums = np.zeros((batch, len(predictor.loss.predictors), 2))
    sizes, mass = np.zeros((2, batch, 2))
    for rows in blocks(len(sample), max(batch, 8)):
        known = (
            None
            if fit is None
            else (fit.p_and_tail[0][:, rows], fit.p_and_tail[1][:, rows])
        )
        errors, tail = predictor.errors(sample.take(rows), known)
        part = Decomposition.from_losses(
            predictor.loss.values(sample.y[rows], errors),
            tail,
            None if row_weights is None else row_weights[:, rows],
            None if counts is None else counts[:, rows],
        )
        sums += part.sums
        sizes += part.counts
        mass += part.mass
    sums[sums < predictor.loss.negligible(sample.y) * mass[:, None]] = 0.0
    return Decomposition(sums, sizes, mass)


def decompose_refits(
    estimator: BatchEstimator, fit: BatchFit, counts: Array
) -> Decomposition:
    """Decompose a batch's errors on its own rows, as ``decompose`` does but faster.

    The linear predictors' sums over all rows follow from the moments. So they are
    applied to the tail rows alone, and the inliers get the rest.
    """
    sample, basis, predictor = estimator.sample, estimator.basis, fit.predictor
    row_weights = fit.z_weights
    p, tail = fit.p_and_tail
    rows = np.flatnonzero(tail.any(axis=0))
    few = 0 < len(rows) < len(sample) / 4
    if fit.squares is None or row_weights is None or not (few and basis.stable):
        return decompose(predictor, sample, counts, fit)
    moments, error_maps = fit.squares
    whitened = basis.whitened_maps(predictor.linear.centre, error_maps)
    maps = whitened.swapaxes(0, 1).reshape(-1, moments.shape[1])
    errors = (maps @ estimator.moments.whitened[:, rows]).reshape(4, len(p), -1)
    errors[ROBUST] *= p.take(rows, axis=1)
    errors[ROBUST] += errors[0]
    np.square(errors, out=errors)
    labels = tail.take(rows, axis=1)
    in_tail = row_weights.take(rows, axis=1) * labels
    tail_sums = dots(errors.swapaxes(0, 1), in_tail[:, None])[:, :, 0]

    mass, tail_mass = row_weights.sum(axis=1), in_tail.sum(axis=1)
    size, tail_size = mass, tail_mass
    if sample.weights is not None:
        size, tail_size = counts.sum(axis=1), row_dots(counts[:, rows], 1.0 * labels)
    totals = mass[:, None] * (whitened @ moments * whitened).sum(axis=2)
    optimistic, robust = estimator.moments.apply(whitened[:, [0, ROBUST]])
    robust *= p
    robust += optimistic
    np.square(robust, out=robust)
    totals[:, ROBUST] = row_dots(robust, row_weights)
    pairs = ((totals, tail_sums), (size, tail_size), (mass, tail_mass))
    found = Decomposition(*(np.stack([a - b, b], axis=-1) for a, b in pairs))
    # Differences lose digits where the fit is nearly exact, or the tail is nearly all.
    of_y = mass[:, None] * moments[:, -1:, -1]
    if (found.sums[:, :, 0] > 1e-4 * (totals + of_y)).all():
        return found
    return decompose(predictor, sample, counts, fit)


def unit_sums(values: Array, units: Array) -> Array:
    """Sum the last axis within independent units, and drop those that sum to zero."""
    sums = np.array([np.bincount(units, row) for row in np.atleast_2d(values)], float)
    sums = sums.compress(sums.any(axis=0), axis=1)
    return sums[0] if values.ndim == 1 else sums


def log_ratio_errors(losses: Array, tail: Array, units: Array) -> Array:
    """Return jackknife errors of the log of a ratio of MSEs, for inliers and the tail.

    ``se^2 = (G - 1) / G sum_g (r_g - mean r)^2``, where r_g is the log ratio without
    unit g of G. ``losses`` holds the (2, n) weighted losses, the denominator's first.
    Unlike the delta method, this allows for a few rows that make most of a sum.
    """
    out = np.full(2, np.nan)
    for part, rows in enumerate((~tail, tail)):
        sums = unit_sums(losses.compress(rows, axis=1), units[rows])
        rest = sums.sum(axis=1, keepdims=True) - sums
        if rest.size and (rest > 0).all():
            out[part] = np.sqrt((rest.shape[1] - 1) * np.log(rest[1] / rest[0]).var())
    return out


def change_errors(losses: Array, tail: Array, units: Array) -> Array:
    """Return standard errors of the relative changes in loss, by the delta method.

    ``se^2 = G / (G - 1) sum_g (a_g - b_g A / B)^2 / B^2``, where a_g and b_g are the
    summed losses of a predictor and of the optimistic one in unit g of G, and A and B
    are their totals.

    Parameters
    ----------
    losses : (m, n) array
        Each times its row's weight, with the optimistic predictor's first.
    tail : (n,) array of bool
    units : (n,) array of int
        Each row's independent unit, such as its cluster.

    Returns
    -------
    (m, 2) array
        NaN for a part that has fewer than two units.
    """
    sums = (unit_sums(losses.compress(r, axis=1), units[r]) for r in (~tail, tail))
    return np.column_stack([errors_of_unit_sums(part) for part in sums])


def errors_of_unit_sums(sums: Array) -> Array:
    """Return one column of ``change_errors``, from that part's (m, G) sums by unit."""
    count, base = sums.shape[1], sums[0].sum()
    if count < 2 or not base > 0:
        return np.full(len(sums), np.nan)
    totals = sums.sum(axis=1, keepdims=True)
    scores = (sums - totals / totals[0] * sums[0]) / base
    return np.sqrt(count / (count - 1) * (scores**2).sum(axis=1))


def excess_terms(basis: Basis, linear: LeastSquaresMaps) -> Array:
    """Split the excess MSE over the oracle, for w_o and w_c (rows), into two columns.

    They are the mean squares of the part of (oracle - prediction) that is linear in z,
    and of the rest: the two terms of "excess MSE" in docs/method/definitions.rst.
    """
    gaps = np.tile(linear.oracle[0], (2, 1))
    gaps[:, : linear.d] -= np.vstack([linear.w_o, linear.w_c])
    rows = basis.factor[:, :-1] @ gaps.T
    along = basis.z.left @ (basis.z.left.T @ rows)
    return np.column_stack([(along**2).sum(axis=0), ((rows - along) ** 2).sum(axis=0)])
