"""The estimator, written once for a batch of row weights.

The fit, bootstrap replicates, the jackknife and cross-validation folds differ only
in their weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustmiss.core.basis import Basis
from robustmiss.core.gate import fit_gate
from robustmiss.core.linear import LinearMaps, least_squares
from robustmiss.core.penalised import Penalty, penalise
from robustmiss.core.predictor import GatedPredictor, imputed_distance
from robustmiss.core.rows import BLOCK, Array, Sample, blocks
from robustmiss.core.support import Support, replicate_support
from robustmiss.core.tail import TailSpec

_MOST_PRODUCTS = 2**22


@dataclass(frozen=True, eq=False)
class BatchFit:
    """A batch of predictors, and what went wrong in each.

    Attributes
    ----------
    predictor : GatedPredictor
    placed : pair of (B, n) arrays
        The training rows' delta and tail labels.
    unidentified : (B, d) array of bool
        Coefficients that the weighted rows do not determine.
    supports : dict
        For each entry that has such coefficients, the rows that it can still predict.
    lost_rank : (B,) array of bool
        Whether the weights cost x or z a dimension, such as a rare category.
    unconverged : (B,) array of bool
        Whether a penalised solver missed its optimum.
    """

    predictor: GatedPredictor
    placed: tuple[Array, Array]
    unidentified: Array
    supports: dict[int, Support]
    lost_rank: Array
    unconverged: Array


class _LinearFit(NamedTuple):
    linear: LinearMaps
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
        return {k: v for k, v in vars(self).items() if k not in ("_products", "_white")}

    def batch_size(self, other_rows: int = 0) -> int:
        """Say how many weight vectors to fit at once, for speed in bounded memory."""
        n = max(len(self.sample), other_rows)
        width = self.sample.width
        if self.penalty is not None:
            return 1
        by_rows = max(BLOCK // n, min(8, 8 * BLOCK // n))
        return max(min(by_rows, 8 * BLOCK // width**2, 256), 1)

    def fit(
        self, row_weights: Array | None = None, start: Array | None = None
    ) -> BatchFit:
        """Fit once for each row of the (B, n) frequency weights, or once unweighted.

        ``start`` is a guess at the gate's coefficients.
        """
        solved = self._linear(row_weights)
        linear = solved.linear
        region, tail = self.tail.learn(linear, self.sample.z, row_weights)
        if row_weights is None:
            row_weights = np.broadcast_to(1.0, tail.shape)
        delta = imputed_distance(linear, self.sample.x)
        gate = fit_gate(delta, tail, row_weights, start)
        lost = solved.lost | (region.rank < self.basis.z.rank)
        predictor = GatedPredictor(linear, region, gate)
        return BatchFit(
            predictor,
            (delta, tail),
            solved.unidentified,
            solved.supports,
            lost,
            solved.unconverged,
        )

    def _linear(self, row_weights: Array | None) -> _LinearFit:
        if row_weights is None:
            linear, solved = self._solve(self.basis, len(self.sample))
            clear = np.zeros(linear.w_o.shape, bool)
            return _LinearFit(
                linear, clear, {}, np.zeros(1, bool), np.array([not solved])
            )
        moments = self._moments(row_weights)
        linear, lost = least_squares(self.basis, moments)
        unknown = np.zeros(linear.w_o.shape, bool)
        unconverged = np.zeros(len(row_weights), bool)
        supports = {}
        penalised = self.penalty is not None
        # An entry that lost rank needs a basis of its own: the pseudoinverse, like
        # a penalty, is defined on that entry's standardised columns.
        for entry in np.flatnonzero(lost | penalised).tolist():
            basis = Basis.from_sample(
                self.sample, row_weights[entry], self.basis.constant
            )
            single, solved = self._solve(basis, row_weights[entry].sum())
            linear.put(entry, single)
            unconverged[entry] = not solved
            if penalised:
                now_constant = np.isinf(basis.x.scale) & np.isfinite(self.basis.x.scale)
                lost[entry] = now_constant.any()
            else:
                supports[entry], unknown[entry] = replicate_support(
                    self.basis, moments[entry]
                )
        return _LinearFit(linear, unknown, supports, lost, unconverged)

    def _solve(self, basis: Basis, n: float) -> tuple[LinearMaps, bool]:
        linear, _ = least_squares(basis, basis.moments[None])
        if self.penalty is None:
            return linear, True
        w_o, w_c, imputer, solved = penalise(basis, self.penalty, n)
        return replace(linear, w_o=w_o, w_c=w_c, imputer=imputer), solved

    @cached_property
    def _white(self) -> Array:
        """The (k, n) white columns."""
        n = len(self.sample)
        k = len(self.basis.moments)
        white = np.empty((k, n))
        for rows in blocks(n, k):
            white[:, rows] = self.basis.whiten(self.sample, rows).T
        return white

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Each row's products of two white columns, and where a pair stands."""
        white = self._white
        i, j = np.triu_indices(len(white))
        place = np.empty((len(white),) * 2, int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return (white[i] * white[j]).T, place

    def _moments(self, row_weights: Array) -> Array:
        n = len(self.sample)
        k = len(self.basis.moments)
        if n * k * k <= 2 * _MOST_PRODUCTS:
            # With the products at hand, a whole batch is one matrix product.
            products, place = self._products
            sums = (row_weights @ products)[:, place]
        else:
            sums = np.zeros((len(row_weights), k, k))
            for rows in blocks(n, 4 * k):
                white = self._white[:, rows]
                for total, w in zip(sums, row_weights[:, rows], strict=True):
                    total += (white * w) @ white.T
        return sums / sums[:, :1, :1]
