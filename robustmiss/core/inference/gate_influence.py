"""Each row's influence on the gate, whose inputs and labels are estimates too.

The gate solves E (t - p) a = 0, with t the tail label and a = (1, delta). A row's
influence is J^+ ((t - p) a + sum_j D_j f_j), with J = E p (1 - p) aa'. Here j runs over
the estimates behind delta and t, f_j is the row's influence on one, and D_j the
equations' derivative in it.

Up to sign and a factor, D_j is ``by_stage`` for the regression of v on (1, u),
``by_mean`` for the mean of v, ``by_spread`` for E vv', ``by_tail_mean`` for the tail
rows' mean of v, and ``by_share`` for the boundary under the quantile rule. u and v are
the whitened x and z.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.estimation.tail import TailSpec
from robustmiss.core.inference.whitened_rows import WhitenedRows, outer, times, u_times
from robustmiss.core.sample import Array


@dataclass(frozen=True, eq=False)
class GateInput:
    """delta and the gate at some rows, and delta's derivatives.

    Attributes
    ----------
    delta, p : (n,) arrays
    by_z_hat : (n, q) array
        The derivative in the imputed v.
    by_spread : (n, q * q) array
        Minus twice the derivative in E vv'.
    by_tail_mean : (n, q) array
        The derivative in the tail rows' mean, which sets a condition's direction.
    """

    delta: Array
    p: Array
    by_z_hat: Array
    by_spread: Array
    by_tail_mean: Array

    @property
    def design(self) -> Array:
        """The gate's regressors."""
        return np.array([np.ones(len(self.delta)), self.delta]).T


class GateInfluence:
    """The derivatives of the gate's two equations, averaged over the rows.

    ``axis`` is the direction of a signed delta in whitened coordinates, or None, and
    ``tail_mean`` the mean of v over the tail where a condition sets that direction.
    """

    def __init__(
        self,
        predictor: Predictor,
        spec: TailSpec,
        centred: bool,
        axis: Array | None,
        tail_mean: Array | None,
    ) -> None:
        self.gate = predictor.gate
        self.slope = predictor.gate.coef[0, 1]
        self.boundary = predictor.region.boundary[0]
        self.separated = predictor.gate.status[0] == GateStatus.SEPARATED
        self.spec = spec
        self.centred = centred
        self.axis = axis
        self.tail_mean = tail_mean

    def input(self, z_hat: Array) -> GateInput:
        """Evaluate delta, its derivatives and the gate at (n, q) imputed v."""
        if self.axis is None:
            delta = np.linalg.norm(z_hat, axis=1)
            direction = z_hat / np.where(delta > 0, delta, np.inf)[:, None]
        else:
            delta = times(z_hat, self.axis)
            direction = np.broadcast_to(self.axis, z_hat.shape)
        across = z_hat - delta[:, None] * direction  # zero for a distance
        length = np.inf if self.tail_mean is None else np.linalg.norm(self.tail_mean)
        p = self.gate.probability(delta[None])[0]
        return GateInput(
            delta,
            p,
            direction,
            outer(direction, z_hat + across),
            across / (length or 1.0),
        )

    def _boundary_kernel(self, v: Array, n: float) -> tuple[Array, Array, Array]:
        """Return each row's gap to the boundary, kernel weight and outward gradient.

        A label is a step function of z's centre and spread, so the derivative of its
        mean is a density at the boundary. Epanechnikov's kernel estimates it, with
        bandwidth h, as 0.75 (1 - gap^2) / h for |gap| < 1. The gradient in v is that of
        h * gap = log(|v| / boundary), or of axis'v - boundary for a one-sided tail.
        """
        if self.axis is None:
            bandwidth = 0.7 * n**-0.2 / np.sqrt(v.shape[1])
            radius = np.maximum(np.linalg.norm(v, axis=1), 1e-100)
            gap = np.log(radius / max(self.boundary, 1e-100)) / bandwidth
            outward = v / radius[:, None] ** 2
        else:
            bandwidth = 1.3 * n**-0.2
            gap = (times(v, self.axis) - self.boundary) / bandwidth
            outward = np.broadcast_to(self.axis, v.shape)
        return gap, 0.75 / bandwidth * np.maximum(1 - gap**2, 0), outward

    def by_delta(self, at: GateInput, tail: Array) -> Array:
        """Return the (n, 2) derivatives of the rows' equations in their own delta."""
        out = -self.slope * (at.p * (1 - at.p))[:, None] * at.design
        out[:, 1] += tail - at.p
        return out

    def sums(
        self,
        parts: Iterable[tuple[WhitenedRows, Array, Array]],
        n: float,
        rank: int,
        q: int,
    ) -> dict[str, Any]:
        """Sum the terms of J and the D_j over blocks of (rows, labels, weights / n)."""
        shapes = {
            "information": (2, 2),
            "density": (2,),
            "by_stage": (2, 1 + rank, q),
            "by_tail_mean": (2, q),
            "by_spread": (2, q * q),
            "label_by_spread": (2, q * q),
            "label_by_mean": (2, q),
        }
        sums: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}
        sums.update(share=0.0, total=0.0, tied=0.0)
        for rows, tail, shares in parts:
            at = self.input(rows.z_hat)
            design = at.design * shares[:, None]
            variance = at.p * (1 - at.p)
            sums["information"] += design.T @ (at.design * variance[:, None])
            by_delta = self.by_delta(at, tail) * shares[:, None]
            by_stage = rows.sum_against(outer(by_delta, at.by_z_hat))
            sums["by_stage"] += by_stage.reshape(-1, 2, q).swapaxes(0, 1)
            sums["by_spread"] += by_delta.T @ at.by_spread
            sums["by_tail_mean"] += by_delta.T @ at.by_tail_mean
            sums["share"] += float(shares @ tail)
            sums["total"] += shares.sum()
            if self.spec.kind != "condition":
                gap, kernel, outward = self._boundary_kernel(rows.v, n)
                near = design * kernel[:, None]
                sums["density"] += near.sum(axis=0)
                sums["label_by_mean"] += near.T @ outward
                sums["label_by_spread"] += near.T @ outer(outward, rows.v)
                sums["tied"] += float(shares @ (np.abs(gap) < 1e-7))
        return sums

    def differentiate(self, sums: dict[str, Any], n: float) -> None:
        """Find J and the D_j from the ``sums`` over all rows."""
        self.by_stage, self.by_tail_mean = sums["by_stage"], sums["by_tail_mean"]
        self.share, self.total = sums["share"], sums["total"]
        density, tied = sums["density"], sums["tied"]
        label_by_mean, label_by_spread = (
            sums[f"label_by_{k}"].copy() for k in ("mean", "spread")
        )
        self.by_share = np.zeros(2)
        quantile = self.spec.rule == "quantile"
        noise = np.sqrt(max(self.share * (1 - self.share), 0) / n)
        if quantile and tied > max(2 * noise, 1.5 / n):
            # Many rows are tied at the quantile. The boundary moves with them, so small
            # changes in the estimates change no label.
            label_by_mean[:] = 0.0
            label_by_spread[:] = 0.0
        elif quantile and density[0] > 0:
            # The boundary moves to hold the tail's share fixed, which offsets part of
            # each change in the labels.
            self.by_share = density / density[0]
            label_by_mean -= np.outer(self.by_share, label_by_mean[0])
            label_by_spread -= np.outer(self.by_share, label_by_spread[0])
        self.by_mean = label_by_mean + self.by_tail_mean
        self.by_spread = sums["by_spread"] + label_by_spread
        self.inverse = np.linalg.pinv(sums["information"], hermitian=True)

    def through_moments(self, rows: WhitenedRows, spread: Array) -> Array:
        """Return the influence through the means, z's spread and the first stage."""
        score = times(spread, -0.5 * self.by_spread.T)
        both = u_times(rows.x, rows.whitener, np.hstack(list(self.by_stage[:, 1:])))
        for j, moved in enumerate(np.hsplit(both, 2)):
            score[:, j] += (moved * (rows.v - rows.z_hat)).sum(axis=1)
        if self.centred:
            shift = times(rows.z_hat, self.by_stage[:, 0].T) + times(
                rows.v, self.by_mean.T
            )
            score -= rows.one * shift
        return times(score, self.inverse)

    def on_tail_mean(self, v: Array, tail: Array) -> Array:
        """Return the influence on the tail rows' mean."""
        if self.tail_mean is None:
            return np.zeros_like(v)
        return tail[:, None] * (v - self.tail_mean) / self.share

    def through_labels(self, rows: WhitenedRows, tail: Array) -> Array:
        """Return the influence through each row's own tail label."""
        at = self.input(rows.z_hat)
        score = times(self.on_tail_mean(rows.v, tail), self.by_tail_mean.T)
        score -= np.outer(self.by_share, tail - self.share / self.total).T
        if not self.separated:
            score += (tail - at.p)[:, None] * at.design
        return times(score, self.inverse)
