"""Each row's influence on the estimates, from the stacked estimating equations.

To first order an estimate's error is the mean of its rows' influence values, so their
covariance gives its standard error. Let u and v be the whitened x and z, e_o and e_c
the errors of w_o and w_c, t the tail label, and p the gate at its input delta. The
equations are those of the means of x, z and y and the second moments of z, and

* ``E u e_o = 0`` for w_o, and ``E u (v - P'u)' = 0`` for the first stage P;
* ``E u (e_c + v'lam) = 0`` and ``E v e_c = 0`` for w_c and its multipliers lam;
* ``E (t - p)(1, delta) = 0`` for the gate;
* ``E t = tail_alpha`` for the boundary, under the quantile rule;
* those of pi and m in ``two_phase``, where z was measured in some rows only.

The system is block triangular, so it is solved for one block after another. This is
the sandwich for M-estimators (Stefanski and Boos, 2002). With z_hat = P'u,
r = v - z_hat and a = e_c + v'lam, a row's influence is::

    on the slopes of w_o            u e_o
    on the slopes of w_c            u a + P (P'P)^+ (v e_c - z_hat a)
    on their intercepts             e_o and e_c
    on the oracle's slopes b of v   (E rr')^+ r (e_o - r'b)
    on E v e_o                      r e_o - E v e_o

``gate_influence`` has the influence on the gate.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustmiss.core.estimation import two_phase
from robustmiss.core.estimation.absorption import within_lengths
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.inference.gate_influence import GateInfluence
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.whitened_rows import (
    WhitenedRows,
    Whitener,
    outer,
    times,
    u_times,
)
from robustmiss.core.linalg.inverses import LOST, NEGLIGIBLE, pseudoinverse
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array, Sample


class Factors(NamedTuple):
    """The parts of the influence values whose size does not grow with that of x.

    ``e_o`` and ``relaxed``, which is a = e_c + v'lam, multiply u for w_o and for w_c.
    ``narrow`` has the influence on the two intercepts, the gate (2 columns), b (q) and
    E v e_o (q), and then the constraint's term v e_c - z_hat a (q).
    """

    e_o: Array
    relaxed: Array
    narrow: Array


class AllRows(NamedTuple):
    """What the influence of a part of the rows needs to know of all of them.

    ``tail_mean`` is the mean of z in the tail. ``gate_sums`` is the total of every
    part's ``Influence.gate_sums``, and is empty until those are known.
    """

    size: int
    tail_mean: Array
    gate_sums: dict[str, Any]


def _variance_influence(rows: WhitenedRows) -> Array:
    """Return vv' - I, flattened: each row's influence on E vv'."""
    return outer(rows.v, rows.v) - rows.one**2 * np.eye(rows.v.shape[1]).ravel()


class Influence(InfluenceValues):
    """Influence values of a least-squares fit, times the rows' sampling weights.

    Their columns are w_o and w_c as coefficients of (1, u), the gate's intercept and
    slope, the oracle's coefficients of v, and E v e_o, which is zero if w_c = w_o and
    so gives a test of that. With ``extended``, the estimates that delta depends on
    follow: P, the centre of z_hat, E vv' and the tail rows' mean of v.
    """

    def __init__(
        self,
        estimator: BatchEstimator,
        predictor: Predictor,
        extended: bool = False,
        part_of: AllRows | None = None,
    ) -> None:
        self.sample = sample = estimator.sample
        self.size = sample.size if part_of is None else part_of.size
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

        # Frisch-Waugh-Lovell: the oracle regresses e_o on r, and E rr' = I - P'P.
        left = np.eye(q) - stage.T @ stage
        self.unexplained_inverse = pseudoinverse(left, 100 * NEGLIGIBLE)
        self.oracle = self.unexplained_inverse @ self.violation

        self.gate_columns = slice(2 * rank + 2, 2 * rank + 4)
        self.oracle_columns = slice(2 * rank + 4, 2 * rank + 4 + q)
        self.test_columns = slice(2 * rank + 4 + q, 2 * rank + 4 + 2 * q)
        self.blocks = {
            "w_o": slice(rank + 1),
            "w_c": slice(rank + 1, 2 * rank + 2),
            "the gate": self.gate_columns,
            "the oracle": self.oracle_columns,
            "w_c - w_o": self.test_columns,
        }
        self.width = self.test_columns.stop
        if extended:
            self.width += q * (rank + q + 2)

        self.tail = predictor.region.contains(sample)[0]
        self.z_shares = estimator.own_z_weights / self.size
        self.z_rows = sample.z_counts().sum() if part_of is None else self.size
        fitted = (GateStatus.FITTED, GateStatus.SEPARATED)
        self.has_gate = predictor.gate.status[0] in fitted
        self.gate = GateInfluence(
            predictor, estimator.tail, self.basis.centred, *self._axis(part_of)
        )
        if self.has_gate and part_of is None:
            self.gate.differentiate(self.gate_sums(), self.z_rows)
        elif part_of is not None and part_of.gate_sums:
            self.gate.differentiate(part_of.gate_sums, self.z_rows)
        self.adjustment = (
            None if sample.measured is None else _Adjustment(self, estimator)
        )

    def gate_sums(self) -> dict[str, Any]:
        """Return these rows' terms of the gate's derivatives."""
        return self.gate.sums(self._blocks(), self.z_rows, *self.first_stage.shape)

    def _axis(self, part_of: AllRows | None) -> tuple[Array | None, Array | None]:
        """Return a one-sided tail's direction in v, and the tail rows' mean of v.

        The mean is None unless it sets the direction, as it does for a condition.
        """
        region = self.predictor.region
        if region.direction is None:
            return None, None
        axis = self.basis.z.backward @ region.axes[0, 0]
        if not (region.fixed and self.has_gate):
            return axis, None
        if part_of is not None:
            return axis, (part_of.tail_mean - region.centre[0]) @ self.basis.z.forward
        shares = self.z_shares * self.tail
        centred = shares @ (self.sample.z - region.centre[0]) / shares.sum()
        return axis, centred @ self.basis.z.forward

    def spans(self) -> Iterator[slice]:
        """Cut the rows into blocks, sized for work that needs only their Factors."""
        q = len(self.violation)
        wide = 0 if self.whitener is not None else self.width
        return blocks(len(self.sample), wide + 8 * q * q)

    def _blocks(self) -> Iterator[tuple[WhitenedRows, Array, Array]]:
        for span in self.spans():
            yield self.rows(span), self.tail[span], self.z_shares[span]

    def _with_fits(
        self, one: Array, x: Array, whitener: Whitener | None, v: Array, y: Array
    ) -> WhitenedRows:
        both = u_times(x, whitener, np.column_stack([self.first_stage, self.w_o]))
        return WhitenedRows(one, x, whitener, v, y, both[:, :-1], both[:, -1])

    def split(self, whitened: Array) -> WhitenedRows:
        """Split a matrix of rows (1, u, v, y) into its named parts."""
        end = 1 + self.basis.x.rank
        return self._with_fits(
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
        return self._with_fits(np.ones((len(y), 1)), x, self.whitener, v, y)

    def factors(self, rows: WhitenedRows) -> Factors:
        """Return the rows' Factors, leaving out the effect of their tail labels."""
        q = len(self.violation)
        e_o = rows.y - rows.fitted
        e_c = e_o - times(rows.z_hat, self.multipliers)
        lagrangian = e_c + times(rows.v, self.multipliers)
        unexplained = rows.v - rows.z_hat
        e_oracle = e_o - times(unexplained, self.oracle)
        one = rows.one**2
        narrow = np.zeros((len(e_o), 4 + 3 * q), order="F")
        narrow[:, 0] = rows.one[:, 0] * e_o
        narrow[:, 1] = rows.one[:, 0] * e_c
        gate, oracle, test, constraint = self._narrow_parts(narrow)
        if self.has_gate:
            gate[:] = self.gate.through_moments(rows, _variance_influence(rows))
        oracle[:] = times(unexplained, self.unexplained_inverse) * e_oracle[:, None]
        test[:] = unexplained * e_o[:, None] - one * self.violation
        constraint[:] = rows.v * e_c[:, None] - rows.z_hat * lagrangian[:, None]
        return Factors(e_o, lagrangian, narrow)

    def _narrow_parts(self, narrow: Array) -> list[Array]:
        q = len(self.violation)
        return np.split(narrow[:, 2:], [2, 2 + q, 2 + 2 * q], axis=1)

    def own_factors(self, span: slice) -> tuple[WhitenedRows, Factors]:
        """Return some rows and their Factors, with labels. All rows must have z."""
        rows = self.rows(span)
        factors = self.factors(rows)
        if self.has_gate:
            factors.narrow[:, 2:4] += self.gate.through_labels(rows, self.tail[span])
            factors.narrow[:, 2:4] += self._through_effects(rows, span)
        return rows, factors

    def _through_effects(
        self, rows: WhitenedRows, span: slice | Array
    ) -> Array | float:
        """Return the rows' influence on the gate through their group's mean of z."""
        if self.sample.absorbed is None or not self.has_gate:
            return 0.0
        by_group = self._by_group_mean[self.sample.absorbed[span]]
        score = np.einsum("njq,nq->nj", by_group, rows.v - rows.z_hat)
        return times(score, self.gate.inverse)

    @cached_property
    def _by_group_mean(self) -> Array:
        """The (groups, 2, q) derivatives of the gate's equations in a group's v.

        ``by_stage`` has the part that the few columns of x can express. This is the
        rest, which a dummy for each group would add.
        """
        groups, gate, q = self.sample.absorbed, self.gate, len(self.violation)
        assert groups is not None
        stage = gate.by_stage.swapaxes(0, 1).reshape(-1, 2 * q)
        rest = np.empty((len(groups), 2 * q))
        for span in self.spans():
            rows = self.rows(span)
            at = gate.input(rows.z_hat)
            own = outer(gate.by_delta(at, self.tail[span]), at.by_z_hat)
            rest[span] = own - stage[0] - u_times(rows.x, rows.whitener, stage[1:])
        sums = [np.bincount(groups, self.z_shares * column) for column in rest.T]
        mass = np.bincount(groups, self.z_shares)
        return (sums / np.where(mass > 0, mass, 1.0)).T.reshape(-1, 2, q)

    def assemble(self, for_w_o: Array, for_w_c: Array, narrow: Array) -> Array:
        """Build the influence values from u e_o, u a and ``Factors.narrow``."""
        rank = for_w_o.shape[1]
        out = np.zeros((len(narrow), self.width))
        moment = self._narrow_parts(narrow)[-1]  # of the constraint
        out[:, [0, rank + 1]] = narrow[:, :2]
        out[:, 1 : rank + 1] = for_w_o
        w_c = out[:, rank + 2 : 2 * rank + 2]
        np.add(for_w_c, moment @ (self.z_hat_inverse @ self.first_stage.T), out=w_c)
        out[:, 2 * rank + 2 : self.test_columns.stop] = narrow[:, 2 : -moment.shape[1]]
        return out

    def through_moments(self, rows: WhitenedRows) -> Array:
        """Return the influence without the tail labels: a quadratic form in the row."""
        e_o, lagrangian, narrow = self.factors(rows)
        u = rows.u
        out = self.assemble(u * e_o[:, None], u * lagrangian[:, None], narrow)
        if self.extended:
            centring = rows.one if self.basis.centred else 0.0
            out[:, self.test_columns.stop :] = np.hstack(
                [
                    outer(u, rows.v - rows.z_hat),
                    centring * rows.z_hat,
                    _variance_influence(rows),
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
            out[:, self.gate_columns] += self._through_effects(rows, span)
        else:
            out = self.adjustment.values(span)
        if self.sample.weights is not None:
            out *= self.sample.weights[span, None]
        return out

    def leverages(self, span: slice) -> Array:
        """Return the leverages on x, and in the oracle's columns on x and z."""
        rows = self.rows(span)
        on_x = self.basis.centred + (rows.u**2).sum(axis=1)
        if (groups := self.sample.absorbed) is not None:
            on_x = within_lengths(self.basis, self.sample.x[span], self.sample.unlisted)
            on_x += 1 / np.bincount(groups, self.z_shares)[groups[span]]
        unexplained = rows.v - rows.z_hat
        on_z = (unexplained @ self.unexplained_inverse * unexplained).sum(axis=1)
        if self.sample.measured is not None:
            on_z *= self.sample.measured[span]
        out = np.tile(on_x[:, None] / self.size, self.width)
        out[:, self.oracle_columns] += on_z[:, None] / self.size
        if self.sample.weights is not None:
            out *= self.sample.weights[span, None]
        return out

    def add_gate_variance(self, cov: Array) -> Array:
        """Add the gate's own variance to ``cov``, if delta separates the labels.

        Separated labels leave almost no residuals for a sandwich, so that variance is
        taken from the inverse information, as is usual for Firth's estimate.
        """
        if self.gate.separated:
            cov[self.gate_columns, self.gate_columns] += self.gate.inverse / self.z_rows
        return cov

    def params_jacobian(self) -> Array:
        """Return the Jacobian from the columns here to w_o, w_c, kappa and delta0."""
        to_user = self.basis.coefficient_map[: self.predictor.listed]
        d, k = to_user.shape
        out = np.zeros((2 * d + 2, self.width))
        out[:d, :k] = out[d : 2 * d, k : 2 * k] = to_user
        kappa, delta0 = self.predictor.gate.params[0]
        out[-2:, self.gate_columns] = [[0, -1], [1 / kappa, delta0 / kappa]]
        if not self.has_gate:
            out[-2:] = np.nan
        return out

    def prediction_jacobian(self, rows: Sample, which: str) -> Array:
        """Return the gradient of predictions from x, in the ``extended`` parameters."""
        u = self.basis.whiten_x(rows.x)
        one_u = np.column_stack([np.full(len(u), float(self.basis.centred)), u])
        if which != "robust":
            out = np.zeros((len(u), self.width))
            out[:, self.blocks["w_o" if which == "optimistic" else "w_c"]] = one_u
            return out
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

    g, R, pi and m are as in ``two_phase``, and Q is ``Influence.through_moments``. A
    row's influence has three terms:

    * Q at (1, u, m, y), plus ``of_residual``, the mean of Q over the residuals v - m;
    * R / pi times the effect of its own residual and tail label, ``_if_measured``;
    * (R - pi) g' ``by_score``, its effect through pi, if pi is fitted.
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

        # A row's residual changes m's coefficients, and so m in every row. The total
        # effect is that of the residual at g' ``leverage``, a matrix that is
        # (E (R / pi) gg')^+ E gg'. It tends to the identity when pi is right.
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
            self.by_score = np.linalg.solve(chances.information(shares), by_coef)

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
            residual = chances.measured[span] - chances.chance[span]
            out += residual[:, None] * (chances.known[span] @ self.by_score)
        return out
