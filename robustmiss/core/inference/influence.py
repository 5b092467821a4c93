"""Each row's influence on the estimates, from the stacked estimating equations.

With u and v the whitened x and z, e the errors and t the tail labels, the equations
are the means of x, z and y, the second moments of z, and

* ``E u e_o = 0`` for w_o, and ``E u (v - P'u)' = 0`` for the first stage P;
* ``E u (e_c + v'lam) = 0`` and ``E v e_c = 0`` for w_c and its multipliers;
* ``E (t - p)(1, delta) = 0`` for the gate;
* ``E t = tail_alpha`` for the boundary, under the quantile rule;
* those of the two working models, where z was measured in some rows only.

The system is block triangular, so it is solved for one block after another. This is
the sandwich for M-estimators (Stefanski and Boos, 2002).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustmiss.core.estimation import two_phase
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.predictor import GatedPredictor
from robustmiss.core.inference.gate_influence import GateInfluence
from robustmiss.core.inference.whitened_rows import (
    WhitenedRows,
    Whitener,
    outer,
    times,
    u_times,
)
from robustmiss.core.linalg.inverses import LOST, NEGLIGIBLE, pseudoinverse
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array


class Factors(NamedTuple):
    """What rows' influence values are made of, beside u.

    ``e_o`` and ``relaxed`` multiply u, for w_o and for w_c. ``narrow`` has the columns
    of the two intercepts, the gate, the oracle, the test, and the constraint's breach.
    """

    e_o: Array
    relaxed: Array
    narrow: Array


def _spread(rows: WhitenedRows) -> Array:
    return outer(rows.v, rows.v) - rows.one**2 * np.eye(rows.v.shape[1]).ravel()


class Influence:
    """Influence values of a least-squares fit, times the rows' sampling weights.

    Their columns are w_o and w_c as coefficients of (1, u), the gate's intercept and
    slope, the oracle's coefficients of v, and E v e_o. With ``extended``, the
    parameters inside delta follow.
    """

    def __init__(
        self,
        estimator: BatchEstimator,
        predictor: GatedPredictor,
        extended: bool = False,
    ) -> None:
        self.sample = sample = estimator.sample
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
        self.whitener = None
        if self.basis.stable_as_given:
            forward = self.basis.x.forward
            self.whitener = Whitener(forward, self.basis.mean[: len(forward)] @ forward)

        # Frisch-Waugh-Lovell: the oracle regresses e_o on what x leaves of v.
        left = np.eye(q) - stage.T @ stage
        self.unexplained_inverse = pseudoinverse(left, 100 * NEGLIGIBLE)
        self.oracle = self.unexplained_inverse @ self.violation

        self.gate_columns = slice(2 * rank + 2, 2 * rank + 4)
        self.oracle_columns = slice(2 * rank + 4, 2 * rank + 4 + q)
        self.test_columns = slice(2 * rank + 4 + q, 2 * rank + 4 + 2 * q)
        self.width = self.test_columns.stop
        if extended:
            self.width += q * (rank + q + 2)

        self.tail = predictor.region.contains(sample)[0]
        self.z_shares = estimator.own_z_weights / sample.size
        self.z_rows = sample.z_counts().sum()
        fitted = (GateStatus.FITTED, GateStatus.SEPARATED)
        self.has_gate = predictor.gate.status[0] in fitted
        self.gate = GateInfluence(
            predictor, estimator.tail, self.basis.centred, *self._axis(estimator)
        )
        if self.has_gate:
            self.gate.differentiate(self._blocks(), self.z_rows, rank, q)
        self.adjustment = (
            None if sample.measured is None else _Adjustment(self, estimator)
        )

    def _axis(self, estimator: BatchEstimator) -> tuple[Array | None, Array | None]:
        """Return a signed delta's direction in v, and any tail mean that sets it."""
        region = self.predictor.region
        if region.direction is None:
            return None, None
        axis = self.basis.z.backward @ region.axes[0, 0]
        if not (region.fixed and self.has_gate):
            return axis, None
        shares = self.z_shares * self.tail
        centred = shares @ (self.sample.z - region.centre[0]) / shares.sum()
        return axis, centred @ self.basis.z.forward

    def spans(self) -> Iterator[slice]:
        """Cut the rows into blocks for work that forms no wide matrix of its own."""
        q = len(self.violation)
        wide = 0 if self.whitener is not None else self.width
        return blocks(len(self.sample), wide + 8 * q * q)

    def _blocks(self) -> Iterator[tuple[WhitenedRows, Array, Array]]:
        for span in self.spans():
            yield self.rows(span), self.tail[span], self.z_shares[span]

    def _named(
        self, one: Array, x: Array, whitener: Whitener | None, v: Array, y: Array
    ) -> WhitenedRows:
        both = u_times(x, whitener, np.column_stack([self.first_stage, self.w_o]))
        return WhitenedRows(one, x, whitener, v, y, both[:, :-1], both[:, -1])

    def split(self, whitened: Array) -> WhitenedRows:
        """Name the parts of rows (1, u, v, y)."""
        end = 1 + self.basis.x.rank
        return self._named(
            whitened[:, :1],
            whitened[:, 1:end],
            None,
            whitened[:, end:-1],
            whitened[:, -1],
        )

    def rows(self, span: slice | Array) -> WhitenedRows:
        """Return some training rows in whitened coordinates."""
        if self.whitener is None:
            return self.split(self.basis.whiten(self.sample, span))
        sample, mean = self.sample, self.basis.mean
        x = np.asarray(sample.x[span], float)
        v = times(sample.z[span] - mean[x.shape[1] : -1], self.basis.z.forward)
        y = sample.y[span] - mean[-1:]
        return self._named(np.ones((len(y), 1)), x, self.whitener, v, y)

    def factors(self, rows: WhitenedRows) -> Factors:
        """Return the influence through the moments, short of its products with u."""
        q = len(self.violation)
        e_o = rows.y - rows.fitted
        e_c = e_o - times(rows.z_hat, self.multipliers)
        relaxed = e_c + times(rows.v, self.multipliers)
        unexplained = rows.v - rows.z_hat
        e_oracle = e_o - times(unexplained, self.oracle)
        one = rows.one**2
        narrow = np.zeros((len(e_o), 4 + 3 * q), order="F")
        narrow[:, 0] = rows.one[:, 0] * e_o
        narrow[:, 1] = rows.one[:, 0] * e_c
        gate, oracle, test, breach = self._narrow_parts(narrow)
        if self.has_gate:
            gate[:] = self.gate.through_moments(rows, _spread(rows))
        oracle[:] = times(unexplained, self.unexplained_inverse) * e_oracle[:, None]
        test[:] = unexplained * e_o[:, None] - one * self.violation
        breach[:] = rows.v * e_c[:, None] - rows.z_hat * relaxed[:, None]
        return Factors(e_o, relaxed, narrow)

    def _narrow_parts(self, narrow: Array) -> list[Array]:
        q = len(self.violation)
        return np.split(narrow[:, 2:], [2, 2 + q, 2 + 2 * q], axis=1)

    def own_factors(self, span: slice) -> tuple[WhitenedRows, Factors]:
        """Return some rows, and the factors of their whole influence; all have z."""
        rows = self.rows(span)
        factors = self.factors(rows)
        if self.has_gate:
            factors.narrow[:, 2:4] += self.gate.through_labels(rows, self.tail[span])
        return rows, factors

    def assemble(self, for_w_o: Array, for_w_c: Array, narrow: Array) -> Array:
        """Put u e_o, u relaxed and the narrow factors into the influence's columns."""
        rank = for_w_o.shape[1]
        out = np.zeros((len(narrow), self.width))
        breach = self._narrow_parts(narrow)[-1]
        out[:, [0, rank + 1]] = narrow[:, :2]
        out[:, 1 : rank + 1] = for_w_o
        w_c = out[:, rank + 2 : 2 * rank + 2]
        np.add(for_w_c, breach @ (self.z_hat_inverse @ self.first_stage.T), out=w_c)
        out[:, 2 * rank + 2 : self.test_columns.stop] = narrow[:, 2 : -breach.shape[1]]
        return out

    def through_moments(self, rows: WhitenedRows) -> Array:
        """Return the influence through the moments: a quadratic form in a row."""
        e_o, relaxed, narrow = self.factors(rows)
        u = rows.u
        out = self.assemble(u * e_o[:, None], u * relaxed[:, None], narrow)
        if self.extended:
            centring = rows.one if self.basis.centred else 0.0
            out[:, self.test_columns.stop :] = np.hstack(
                [
                    outer(u, rows.v - rows.z_hat),
                    centring * rows.z_hat,
                    _spread(rows),
                    -centring * rows.v,
                ]
            )
        return out

    def add_labels(self, out: Array, rows: WhitenedRows, tail: Array) -> Array:
        """Add to ``out`` the influence of the rows' own tail labels."""
        if self.has_gate:
            out[:, self.gate_columns] += self.gate.through_labels(rows, tail)
            if self.extended:
                out[:, -rows.v.shape[1] :] += self.gate.on_tail_mean(rows.v, tail)
        return out

    def __call__(self, span: slice | Array) -> Array:
        """Return the influence values of some rows."""
        if self.adjustment is None:
            rows = self.rows(span)
            out = self.add_labels(self.through_moments(rows), rows, self.tail[span])
        else:
            out = self.adjustment.values(span)
        if self.sample.weights is not None:
            out *= self.sample.weights[span, None]
        return out

    @cached_property
    def leverage(self) -> Array:
        """The rows' (n, 2) leverages: on x, and on x and z together."""
        spans = blocks(len(self.sample), self.width)
        return np.vstack([self._leverage(span) for span in spans])

    def _leverage(self, span: slice) -> Array:
        rows = self.rows(span)
        on_x = self.basis.centred + (rows.u**2).sum(axis=1)
        unexplained = rows.v - rows.z_hat
        on_z = (unexplained @ self.unexplained_inverse * unexplained).sum(axis=1)
        if self.sample.measured is not None:
            on_z *= self.sample.measured[span]
        out = np.column_stack([on_x, on_x + on_z]) / self.sample.size
        if self.sample.weights is not None:
            out *= self.sample.weights[span, None]
        return out

    def complete(self, cov: Array) -> Array:
        """Add what the rows cannot show to the covariance of their mean.

        Separated labels leave almost no residuals, so the gate's own noise is
        taken from its information matrix, as is usual for Firth's estimate.
        """
        if self.gate.separated:
            cov[self.gate_columns, self.gate_columns] += self.gate.inverse / self.z_rows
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
        at = self.gate.input(z_hat)
        p = at.p[:, None]
        by_logit = (u @ (self.w_c - self.w_o))[:, None] * p * (1 - p)
        by_delta = by_logit * self.gate.slope
        by_z_hat = by_delta * at.by_z_hat
        return np.hstack(
            [
                (1 - p) * one_u,
                p * one_u,
                by_logit * at.design,
                np.zeros((len(u), 2 * z_hat.shape[1])),
                outer(u, by_z_hat),
                -by_z_hat,
                -0.5 * by_delta * at.by_spread,
                by_delta * at.by_tail_mean,
            ]
        )


class _Adjustment:
    """Influence values where z was measured in some rows only.

    Every row acts through its (x, m, y). A measured row also acts through its residual
    z - m and its label, R / pi times over, and every row acts on a fitted pi.
    """

    def __init__(self, influence: Influence, estimator: BatchEstimator) -> None:
        self.influence = influence
        self.chances = chances = estimator.chances
        self.known = known = two_phase.known_columns(estimator.basis)
        self.v = slice(len(known) - 1, -1)
        sample = estimator.sample
        shares = sample.row_weights() / sample.size
        every = estimator.moments(shares[None])[0][np.ix_(known, known)]
        measured = estimator.moments(chances.own_z_weights[None])
        (self.coef,), (residual,) = two_phase.working_regression(measured, known)
        self.inverse_chance = chances.measured / chances.chance
        self.total = influence.z_shares.sum()

        # A residual moves m in every row. That acts as a row at this g would, which is
        # the row's own g when pi is right.
        scale = np.ones(len(known))
        scale[-1] = np.sqrt(every[-1, -1]) or 1.0
        units = np.outer(scale, scale)
        gram = measured[0][np.ix_(known, known)]
        self.leverage = pseudoinverse(gram / units, LOST) / units @ every

        values, vectors = np.linalg.eigh(residual)
        roots = np.zeros((len(values), measured.shape[1]))
        roots[:, self.v] = (vectors * np.sqrt(np.maximum(values, 0))).T
        self.of_residual = self._quadratic(roots).sum(axis=0)

        if chances.given is None:
            missed = 1 - chances.chance
            by_coef = np.zeros((len(known), influence.width))
            for span in blocks(len(sample), influence.width):
                own = self._if_measured(span, estimator.basis.whiten(sample, span))
                moved = (influence.z_shares * missed)[span, None] * chances.known[span]
                by_coef -= moved.T @ own
            curvature = (
                chances.known.T * (shares * chances.chance * missed)
            ) @ chances.known
            ridge = two_phase.RIDGE * np.eye(len(known))
            self.by_score = np.linalg.solve(curvature + ridge, by_coef)

    def _quadratic(self, whitened: Array) -> Array:
        return self.influence.through_moments(self.influence.split(whitened))

    def _filled(self, known: Array) -> Array:
        """Return rows (1, u, m, y) from their g."""
        return np.hstack([known[:, :-1], known @ self.coef, known[:, -1:]])

    def _if_measured(self, span: slice | Array, whitened: Array) -> Array:
        """Return what each row adds for having z, before the weight R / pi."""
        known = whitened[:, self.known]
        residual = np.zeros_like(whitened)
        residual[:, self.v] = whitened[:, self.v] - known @ self.coef
        moved = self._filled(known @ self.leverage)
        # Q(a + e) - Q(a) is the quadratic form's value at a e' + e a' + e e'.
        out = (
            self._quadratic(moved + residual)
            - self._quadratic(moved)
            - self.of_residual
        )
        influence = self.influence
        rows = influence.split(whitened)
        return influence.add_labels(out / self.total, rows, influence.tail[span])

    def values(self, span: slice | Array) -> Array:
        whitened = self.influence.basis.whiten(self.influence.sample, span)
        out = self._quadratic(self._filled(whitened[:, self.known])) + self.of_residual
        out += self.inverse_chance[span, None] * self._if_measured(span, whitened)
        chances = self.chances
        if chances.given is None:
            surprise = chances.measured[span] - chances.chance[span]
            out += surprise[:, None] * (chances.known[span] @ self.by_score)
        return out
