"""The estimator, written once for a batch of row weights.

The fit, bootstrap replicates, the jackknife and cross-validation folds differ only
in their weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustmiss.core.estimation import absorption, two_phase
from robustmiss.core.estimation.gate import fit_gate
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.least_squares import LeastSquaresMaps, least_squares
from robustmiss.core.estimation.penalties import Penalty, penalise
from robustmiss.core.estimation.predictor import (
    Predictor,
    imputed_position,
    position_maps,
)
from robustmiss.core.estimation.tail import TailSpec
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.estimability import Support, replicate_support
from robustmiss.core.linalg.inverses import LOST
from robustmiss.core.linalg.moments import Moments
from robustmiss.core.linalg.row_blocks import BLOCK
from robustmiss.core.loss import SQUARED_ERROR
from robustmiss.core.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class BatchFit:
    """A batch of predictors, and what went wrong in each.

    Attributes
    ----------
    predictor : Predictor
    p_and_tail : pair of (B, n) arrays
        The training rows' tail probabilities and tail labels.
    squares : pair of arrays, or None
        The (B, k, k) weighted second moments of (1, u, v, y), and
        ``GatedPredictor.error_maps``. Together they give sums of squared errors without
        a pass over the rows. None for a GLM, and if some rows lack z.
    z_weights : (B, n) array or None
        The rows' weights in statistics that need z; None if they are all 1. A row
        without z has 0, and the others are divided by their probability of having z.
    unidentified : (B, d) array of bool
        Coefficients that the weighted rows do not determine.
    supports : dict
        By position in the batch, the rows that such a fit can still predict.
    lost_rank : (B,) array of bool
        Whether the weights lower the rank of x or z, as by leaving out a rare category.
    unconverged : (B,) array of bool
        Whether a penalised solver missed its optimum.
    """

    predictor: Predictor
    p_and_tail: tuple[Array, Array]
    squares: tuple[Array, Array] | None
    z_weights: Array | None
    unidentified: Array
    supports: dict[int, Support]
    lost_rank: Array
    unconverged: Array


class LinearFit(NamedTuple):
    """The linear part of a ``BatchFit``, with its second moments of (1, u, v, y)."""

    linear: LeastSquaresMaps
    moments: Array
    unidentified: Array
    supports: dict[int, Support]
    lost: Array
    unconverged: Array


@dataclass(frozen=True, eq=False)
class BatchEstimator:
    """Training rows, their basis and the settings of the method."""

    sample: Sample
    basis: Basis
    tail: TailSpec
    penalty: Penalty | None = None

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k != "moments"}

    def batch_size(self, other_rows: int = 0) -> int:
        """Say how many weight vectors to fit at once, for speed in bounded memory."""
        n = max(len(self.sample), other_rows)
        width = self.sample.width
        if self.penalty is not None:
            return 1
        by_rows = max(BLOCK // n, min(8, 8 * BLOCK // n))
        return max(min(by_rows, 8 * BLOCK // width**2, 256), 1)

    def fit(self, counts: Array | None = None, start: Array | None = None) -> BatchFit:
        """Fit once for each of the B vectors of frequency weights in ``counts``.

        Without them, fit the sample itself. ``start`` is a guess at the gate's
        intercept and slope, which makes refits faster.
        """
        sample = self.sample
        solved, z_weights = self.fit_linear(counts)
        linear = solved.linear
        region, tail = self.tail.learn(linear, sample, z_weights)
        if start is None or not self.basis.stable:
            delta = imputed_position(linear, region, sample.x)
        else:
            # A guess marks a refit, so cached whitened columns will be used again.
            whitened = self.basis.whitened_maps(
                linear.centre, position_maps(linear, region)
            )
            delta = region.combine(self.moments.apply(whitened))
        gate, p = fit_gate(
            delta, tail, self._gate_weights(z_weights, tail.shape), start
        )
        predictor = GatedPredictor(linear, region, gate, SQUARED_ERROR, sample.unlisted)
        complete = sample.measured is None
        unidentified = solved.unidentified[:, : predictor.listed]
        # Few groups cannot span the columns that stand for their effects, and need not.
        lost = unidentified.any(axis=1) if sample.unlisted else solved.lost
        return BatchFit(
            predictor,
            (p, tail),
            (solved.moments, predictor.error_maps()) if complete else None,
            z_weights,
            unidentified,
            solved.supports,
            lost | (region.rank < self.basis.z.rank),
            solved.unconverged,
        )

    def regrouped(self, counts: Array) -> "BatchEstimator":
        """Return the estimator whose absorbed groups have their means under ``counts``.

        Row weights that vary within a group must be fitted by it, one set at a time.
        """
        if self.sample.absorbed is None:
            return self
        sample = absorption.regrouped(self.sample, counts)
        return replace(self, sample=sample, basis=basis_of(sample))

    def for_learners(self, counts: Array) -> tuple["BatchEstimator", Array]:
        """Return the estimator and counts in which no row's x holds its own y or z."""
        if self.sample.absorbed is None:
            return self, counts
        sample, counts = absorption.free_of_own_row(self.sample, counts)
        return replace(self, sample=sample, basis=basis_of(sample)), counts

    def fit_linear(self, counts: Array | None) -> tuple[LinearFit, Array | None]:
        """Fit the linear predictors, without the gate; also return the z weights."""
        z_weights = row_weights = self.sample.weigh(counts)
        if self.sample.measured is not None:
            z_weights = self.own_z_weights[None]
            if counts is not None and row_weights is not None:
                z_weights = self.chances.z_weights(row_weights)
        if counts is None or row_weights is None or z_weights is None:
            return self._full_sample(), z_weights
        return self._linear(counts, row_weights, z_weights), z_weights

    @cached_property
    def chances(self) -> two_phase.MeasurementModel:
        """The model of each row's probability of having z, if some rows lack it."""
        return two_phase.MeasurementModel(self.sample, self.basis)

    @property
    def own_z_weights(self) -> Array:
        """The (n,) ``BatchFit.z_weights`` of the sample itself, without resampling."""
        if self.sample.measured is None:
            return self.sample.row_weights()
        return self.chances.own_z_weights

    def _gate_weights(self, z_weights: Array | None, shape: tuple[int, ...]) -> Array:
        if z_weights is None:
            return np.broadcast_to(1.0, shape)
        return z_weights if self._gate_scale == 1 else z_weights * self._gate_scale

    @cached_property
    def _gate_scale(self) -> float:
        """The factor that scales the gate's total weight to the number of labels.

        The maximum-likelihood gate does not depend on it, but Firth's penalty does.
        """
        return float(self.sample.z_counts().sum() / self.sample.size)

    def _full_sample(self) -> LinearFit:
        linear, solved = self._solve(self.basis, self.sample.size)
        unidentified = np.zeros(linear.w_o.shape, bool)
        return LinearFit(
            linear,
            self.basis.moments[None],
            unidentified,
            {},
            np.zeros(1, bool),
            np.array([not solved]),
        )

    def _linear(self, counts: Array, row_weights: Array, z_weights: Array) -> LinearFit:
        moments = self.moments(row_weights)
        adjusted = self.sample.measured is not None
        if adjusted:
            known = two_phase.known_columns(self.basis)
            moments = two_phase.completed_moments(
                moments, self.moments(z_weights), known
            )
        linear, lost = least_squares(self.basis, moments)
        unknown = np.zeros(linear.w_o.shape, bool)
        unconverged = np.zeros(len(counts), bool)
        supports = {}
        penalised = self.penalty is not None
        # A fit that lost rank or is penalised needs a basis of its own: the
        # pseudoinverse and the penalty are defined on its own standardised columns.
        for index in np.flatnonzero(lost | penalised).tolist():
            if adjusted:
                basis = two_phase.completed_basis(
                    self.sample, self.basis, row_weights[index], z_weights[index]
                )
            elif self._basis_from_moments or (
                self.basis.centred and row_weights[index].min() < 0
            ):
                basis = self.basis.reweighted(moments[index], len(self.sample), LOST)
            else:
                constant = self.basis.constant
                basis = Basis.from_sample(self.sample, row_weights[index], constant)
            single, solved = self._solve(basis, counts[index].sum())
            linear.put(index, single)
            unconverged[index] = not solved
            if penalised:
                now_constant = np.isinf(basis.x.scale) & np.isfinite(self.basis.x.scale)
                lost[index] = now_constant.any()
            else:
                supports[index], unknown[index] = replicate_support(
                    self.basis, moments[index]
                )
        return LinearFit(linear, moments, unknown, supports, lost, unconverged)

    @property
    def _basis_from_moments(self) -> bool:
        """Whether to derive a refit's basis from its moments, to save a data pass."""
        basis = self.basis
        # Several columns of z can turn collinear, and moments detect that too roughly.
        plain = basis.centred and basis.stable and basis.z.rank == 1
        return self.moments.large and plain and self.sample.rounded is None

    def _solve(self, basis: Basis, n: float) -> tuple[LeastSquaresMaps, bool]:
        linear, _ = least_squares(basis, basis.moments[None])
        if self.penalty is None:
            return linear, True
        w_o, w_c, imputer, solved = penalise(basis, self.penalty, n)
        return replace(linear, w_o=w_o, w_c=w_c, imputer=imputer), solved

    @cached_property
    def moments(self) -> Moments:
        """The function from row weights to second moments of (1, u, v, y)."""
        return Moments(self.sample, self.basis)


def basis_of(sample: Sample) -> Basis:
    """Return the sample's basis, adjusted as in ``two_phase`` if some rows lack z."""
    own = sample.weigh()
    basis = Basis.from_sample(sample, None if own is None else own[0])
    if sample.measured is None:
        return basis
    z_weights = two_phase.MeasurementModel(sample, basis).own_z_weights
    return two_phase.completed_basis(sample, basis, sample.row_weights(), z_weights)
