"""Each row's influence on the estimates, from the stacked estimating equations.

With u and v the white x and z, e the errors and t the tail labels, the equations
are the means of x, z and y, the second moments of z, and

* ``E u e_o = 0`` for w_o, and ``E u (v - P'u)' = 0`` for the first stage P;
* ``E u (e_c + v'lam) = 0`` and ``E v e_c = 0`` for w_c and its multipliers;
* ``E (t - p)(1, delta) = 0`` for the gate;
* ``E t = tail_alpha`` for the boundary, under the quantile rule.

The system is block triangular, so it is solved for one block after another. This is
the sandwich for M-estimators (Stefanski and Boos, 2002).
"""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.gate import GateStatus
from robustmiss.core.linear import pseudoinverse
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array, blocks


@dataclass(frozen=True, eq=False)
class _Rows:
    """A block of rows in white coordinates."""

    one_u: Array
    v: Array
    y: Array
    z_hat: Array
    delta: Array
    p: Array
    tail: Array

    @property
    def u(self) -> Array:
        return self.one_u[:, 1:]

    @property
    def design(self) -> Array:
        """The gate's regressors."""
        return np.column_stack([np.ones(len(self.delta)), self.delta])


def _outer(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), -1)


def _direction(z_hat: Array, delta: Array) -> Array:
    return z_hat / np.where(delta > 0, delta, np.inf)[:, None]


class Influence:
    """Influence values of a least-squares fit.

    Their columns are w_o and w_c as coefficients of (1, u), the gate's intercept and
    slope, and E v e_o. With ``extended``, the parameters inside delta follow.
    """

    def __init__(
        self,
        estimator: BatchEstimator,
        predictor: GatedPredictor,
        extended: bool = False,
    ) -> None:
        self.sample = estimator.sample
        self.basis = estimator.basis
        self.predictor = predictor
        self.extended = extended
        self.first_stage = stage = self.basis.first_stage
        rank, q = stage.shape
        self.w_o = self.basis.moments[1 : 1 + rank, -1]
        self.violation = self.basis.moments[1 + rank : -1, -1] - self.w_o @ stage
        self.z_hat_inverse = pseudoinverse(stage.T @ stage)
        self.multipliers = self.z_hat_inverse @ self.violation
        self.w_c = self.w_o + stage @ self.multipliers

        self.gate_columns = slice(2 * rank + 2, 2 * rank + 4)
        self.test_columns = slice(2 * rank + 4, 2 * rank + 4 + q)
        self.width = self.test_columns.stop
        if extended:
            self.width += q * (rank + q + 1)
        status = predictor.gate.status[0]
        self.separated = status == GateStatus.SEPARATED
        self.has_gate = status in (GateStatus.FITTED, GateStatus.SEPARATED)
        if self.has_gate:
            self._differentiate_gate(estimator.tail.rule == "quantile")

    def _rows(self, rows: slice | Array) -> _Rows:
        white = self.basis.whiten(self.sample, rows)
        split = 1 + self.basis.x.rank
        one_u = white[:, :split]
        v = white[:, split:-1]
        z_hat = one_u[:, 1:] @ self.first_stage
        delta = np.linalg.norm(z_hat, axis=1)
        p = self.predictor.gate.probability(delta[None])[0]
        tail = self.predictor.region.contains_white(v.T)
        return _Rows(one_u, v, white[:, -1], z_hat, delta, p, tail)

    def _differentiate_gate(self, quantile: bool) -> None:
        """Average the derivatives of the gate's two equations over the rows.

        A label is a step in the centre and spread of z. Its derivative is the
        density at the boundary, estimated by an Epanechnikov kernel on log radius.
        """
        n = len(self.sample)
        rank, q = self.first_stage.shape
        slope = self.predictor.gate.coef[0, 1]
        boundary = self.predictor.region.boundary[0]
        bandwidth = 0.7 * n**-0.2 / np.sqrt(q)
        information = np.zeros((2, 2))
        density = np.zeros(2)
        by_stage = np.zeros((2, 1 + rank, q))
        by_spread, label_by_spread = np.zeros((2, 2, q * q))
        label_by_mean = np.zeros((2, q))
        share = tied = 0.0
        for span in blocks(n, self.width + q * q):
            rows = self._rows(span)
            design = rows.design / n
            variance = rows.p * (1 - rows.p)
            information += design.T @ (rows.design * variance[:, None])
            by_delta = -slope * variance[:, None] * design
            by_delta[:, 1] += (rows.tail - rows.p) / n
            direction = _direction(rows.z_hat, rows.delta)
            for j in range(2):
                by_stage[j] += rows.one_u.T @ (direction * by_delta[:, j, None])
            by_spread += by_delta.T @ _outer(direction, rows.z_hat)

            radius = np.maximum(np.linalg.norm(rows.v, axis=1), 1e-100)
            gap = np.log(radius / max(boundary, 1e-100)) / bandwidth
            near = design * (0.75 / bandwidth * np.maximum(1 - gap**2, 0))[:, None]
            density += near.sum(axis=0)
            inward = rows.v / radius[:, None] ** 2
            label_by_mean += near.T @ inward
            label_by_spread += near.T @ _outer(inward, rows.v)
            share += rows.tail.sum() / n
            tied += (np.abs(gap) < 1e-7).sum() / n

        self.share = share
        self.by_share = np.zeros(2)
        if tied > max(2 * np.sqrt(share * (1 - share) / n), 1.5 / n) and quantile:
            # The boundary rests on a heavy atom of z and moves with it.
            label_by_mean[:] = 0.0
            label_by_spread[:] = 0.0
        elif quantile and density[0] > 0:
            self.by_share = density / density[0]
            label_by_mean -= np.outer(self.by_share, label_by_mean[0])
            label_by_spread -= np.outer(self.by_share, label_by_spread[0])
        self.by_stage = by_stage
        self.label_by_mean = label_by_mean
        self.by_spread = by_spread + label_by_spread
        self.gate_inverse = np.linalg.pinv(information, hermitian=True)

    def _gate_values(self, rows: _Rows, spread: Array) -> Array:
        score = -0.5 * spread @ self.by_spread.T
        score -= np.outer(rows.tail - self.share, self.by_share)
        for j in range(2):
            moved = rows.u @ self.by_stage[j, 1:]
            score[:, j] += (moved * (rows.v - rows.z_hat)).sum(axis=1)
        if self.basis.centred:
            score -= rows.z_hat @ self.by_stage[:, 0].T + rows.v @ self.label_by_mean.T
        if not self.separated:
            score += (rows.tail - rows.p)[:, None] * rows.design
        return score @ self.gate_inverse

    def __call__(self, span: slice | Array) -> Array:
        """Return the influence values of some rows."""
        rows = self._rows(span)
        rank, q = self.first_stage.shape
        out = np.zeros((len(rows.y), self.width))
        e_o = rows.y - rows.u @ self.w_o
        e_c = rows.y - rows.u @ self.w_c
        np.multiply(rows.one_u, e_o[:, None], out=out[:, : rank + 1])

        relaxed = e_c + rows.v @ self.multipliers
        breach = rows.v * e_c[:, None] - rows.z_hat * relaxed[:, None]
        out[:, rank + 1] = e_c
        w_c = out[:, rank + 2 : 2 * rank + 2]
        np.multiply(rows.u, relaxed[:, None], out=w_c)
        w_c += breach @ (self.z_hat_inverse @ self.first_stage.T)

        spread = _outer(rows.v, rows.v) - np.eye(q).ravel()
        if self.has_gate:
            out[:, self.gate_columns] = self._gate_values(rows, spread)
        unexplained = rows.v - rows.z_hat
        out[:, self.test_columns] = unexplained * e_o[:, None] - self.violation
        if self.extended:
            centre = rows.z_hat if self.basis.centred else np.zeros_like(rows.z_hat)
            out[:, self.test_columns.stop :] = np.hstack(
                [_outer(rows.u, unexplained), centre, spread]
            )
        return out

    def complete(self, cov: Array) -> Array:
        """Add what the rows cannot show to the covariance of their mean.

        Separated labels leave almost no residuals, so the gate's own noise is
        taken from its information matrix, as is usual for Firth's estimate.
        """
        if self.separated:
            own = self.gate_inverse / len(self.sample)
            cov[self.gate_columns, self.gate_columns] += own
        return cov

    def params_jacobian(self) -> Array:
        """Return the derivatives of w_o, w_c, kappa and delta0 in the columns."""
        to_user = self.basis.coefficient_map
        d, k = to_user.shape
        out = np.zeros((2 * d + 2, self.width))
        out[:d, :k] = out[d : 2 * d, k : 2 * k] = to_user
        kappa, delta0 = self.predictor.gate.params[0]
        out[-2:, self.gate_columns] = [[0, -1], [1 / kappa, delta0 / kappa]]
        if not self.has_gate:
            out[-2:] = np.nan
        return out

    def prediction_jacobian(self, x: Array) -> Array:
        """Return the derivatives of the robust prediction in the extended columns."""
        u = self.basis.whiten_x(x)
        one_u = np.column_stack([np.full(len(u), float(self.basis.centred)), u])
        z_hat = u @ self.first_stage
        delta = np.linalg.norm(z_hat, axis=1)
        p = self.predictor.gate.probability(delta[None]).T
        by_logit = (u @ (self.w_c - self.w_o))[:, None] * p * (1 - p)
        by_z_hat = by_logit * self.predictor.gate.coef[0, 1] * _direction(z_hat, delta)
        gate = [by_logit, by_logit * delta[:, None], np.zeros_like(z_hat)]
        inside = [_outer(u, by_z_hat), -by_z_hat, -0.5 * _outer(by_z_hat, z_hat)]
        return np.hstack([(1 - p) * one_u, p * one_u, *gate, *inside])
