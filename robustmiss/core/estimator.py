"""The estimator, written once for a batch of row weights.

The fit, bootstrap replicates, the jackknife and cross-validation folds differ only
in their weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustmiss.core.basis import Basis
from robustmiss.core.gate import fit_gate
from robustmiss.core.linear import Linear, least_squares, unidentified
from robustmiss.core.penalised import Penalty, penalise
from robustmiss.core.predictor import Predictor
from robustmiss.core.rows import BLOCK, Array, Sample, blocks

TAIL_RULES = ("chebyshev", "quantile")

_ROUNDING = 1e-10  # keeps a row that lies on the boundary inside the tail
_MOST_PRODUCTS = 2**22


@dataclass(frozen=True, eq=False)
class Fit:
    """A batch of predictors, and what went wrong in each.

    Attributes
    ----------
    predictor : Predictor
    placed : pair of (B, n) arrays
        The training rows' delta and tail labels.
    unidentified : (B, d) array of bool
        Coefficients that the weighted rows do not determine.
    lost_rank : (B,) array of bool
        Whether the weights cost x or z a dimension, such as a rare category.
    unconverged : (B,) array of bool
        Whether a penalised solver missed its optimum.
    """

    predictor: Predictor
    placed: tuple[Array, Array]
    unidentified: Array
    lost_rank: Array
    unconverged: Array


@dataclass(frozen=True, eq=False)
class Estimator:
    """Training rows, their basis and the settings of the method."""

    sample: Sample
    basis: Basis
    tail_alpha: float
    tail_rule: str
    penalty: Penalty | None = None

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("_products", "_white")}

    def batch_size(self, other_rows: int = 0) -> int:
        """Say how many weight vectors to fit at once, for speed in bounded memory."""
        n, width = max(len(self.sample), other_rows), self.sample.width
        if self.penalty is not None:
            return 1
        by_rows = max(BLOCK // n, min(8, 8 * BLOCK // n))
        return max(min(by_rows, 8 * BLOCK // width**2, 256), 1)

    def fit(self, weights: Array | None = None, start: Array | None = None) -> Fit:
        """Fit once for each row of the (B, n) frequency weights, or once unweighted.

        ``start`` is a guess at the gate's coefficients.
        """
        linear, open_, lost, unconverged = self._linear(weights)
        radius = linear.radius(self.sample.z)
        boundary = self._boundary(linear, radius, weights)
        tail = radius >= boundary[:, None]
        del radius
        if weights is None:
            weights = np.broadcast_to(1.0, tail.shape)
        delta = linear.delta(self.sample.x)
        gate = fit_gate(delta, tail, weights, start)
        lost |= linear.z_rank < self.basis.z.rank
        return Fit(
            Predictor(linear, boundary, gate), (delta, tail), open_, lost, unconverged
        )

    def _linear(self, weights: Array | None) -> tuple[Linear, Array, Array, Array]:
        if weights is None:
            linear, solved = self._solve(self.basis, len(self.sample))
            clear = np.zeros(linear.w_o.shape, bool)
            return linear, clear, np.zeros(1, bool), np.array([not solved])
        moments = self._moments(weights)
        linear, lost = least_squares(self.basis, moments)
        open_ = np.zeros(linear.w_o.shape, bool)
        unconverged = np.zeros(len(weights), bool)
        penalised = self.penalty is not None
        # An entry that lost rank needs a basis of its own: the pseudoinverse, like
        # a penalty, is defined on that entry's standardised columns.
        for entry in np.flatnonzero(lost | penalised).tolist():
            basis = Basis.of(self.sample, weights[entry], self.basis.constant)
            single, solved = self._solve(basis, weights[entry].sum())
            linear.put(entry, single)
            unconverged[entry] = not solved
            if penalised:
                lost[entry] = (
                    np.isinf(basis.x.scale) > np.isinf(self.basis.x.scale)
                ).any()
            else:
                open_[entry] = unidentified(self.basis, moments[entry])
        return linear, open_, lost, unconverged

    def _solve(self, basis: Basis, n: float) -> tuple[Linear, bool]:
        linear, _ = least_squares(basis, basis.moments[None])
        if self.penalty is None:
            return linear, True
        w_o, w_c, imputer, solved = penalise(basis, self.penalty, n)
        return replace(linear, w_o=w_o, w_c=w_c, imputer=imputer), solved

    @cached_property
    def _white(self) -> Array:
        """The (k, n) white columns."""
        n, k = len(self.sample), len(self.basis.moments)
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

    def _moments(self, weights: Array) -> Array:
        n, k = len(self.sample), len(self.basis.moments)
        if n * k * k <= 2 * _MOST_PRODUCTS:
            products, place = self._products
            sums = (weights @ products)[:, place]
        else:
            sums = np.zeros((len(weights), k, k))
            for rows in blocks(n, 4 * k):
                white = self._white[:, rows]
                for total, w in zip(sums, weights[:, rows], strict=True):
                    total += (white * w) @ white.T
        return sums / sums[:, :1, :1]

    def _boundary(self, linear: Linear, radius: Array, weights: Array | None) -> Array:
        share = self.tail_alpha * (1 - 1e-12)
        if self.tail_rule == "chebyshev":
            boundary = np.sqrt(linear.z_rank / self.tail_alpha)
        elif weights is None:
            place = radius.shape[1] - int(np.ceil(share * radius.shape[1]))
            boundary = np.partition(radius, place, axis=1)[:, place]
        else:
            order = np.argsort(radius, axis=1)[:, ::-1]
            above = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
            entries = np.arange(len(radius))
            last = (above >= share * above[:, -1:]).argmax(axis=1)
            boundary = radius[entries, order[entries, last]]
        return np.where(linear.z_rank > 0, boundary * (1 - _ROUNDING), np.inf)
