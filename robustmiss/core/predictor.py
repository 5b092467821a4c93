"""A batch of fitted predictors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss.core.gate import Gate
from robustmiss.core.linear import Linear, lengths
from robustmiss.core.rows import Array, Sample, project

PREDICTORS = ("optimistic", "conservative", "robust", "oracle")


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictors, the tail region and the gate.

    ``boundary`` is, for each entry, the Mahalanobis length at which the tail starts.
    """

    linear: Linear
    boundary: Array
    gate: Gate

    def take(self, entries: Any) -> "Predictor":
        """Select entries by a slice or a list."""
        return Predictor(
            self.linear.take(entries), self.boundary[entries], self.gate.take(entries)
        )

    @property
    def params(self) -> Array:
        """w_o, w_c, kappa and delta0 side by side, as (B, 2d + 2)."""
        return np.hstack([self.linear.w_o, self.linear.w_c, self.gate.params])

    def in_tail(self, z: Array) -> Array:
        """Return tail labels, as (B, n)."""
        return self.linear.radius(z) >= self.boundary[:, None]

    def predict(self, x: Array, which: str) -> Array:
        """Return "optimistic", "conservative", "robust" or "tail_prob", as (B, n)."""
        linear = self.linear
        if which == "tail_prob":
            return self.gate.probability(linear.delta(x))
        if which == "robust":
            pair = np.stack([linear.w_o, linear.w_c - linear.w_o], axis=1)
            maps = np.concatenate([pair, linear.z_whitener @ linear.imputer], axis=1)
            out = linear.of_x(x, maps)
            centred = out[0] + self.gate.probability(lengths(out[2:])) * out[1]
        else:
            weights = linear.w_o if which == "optimistic" else linear.w_c
            centred = linear.of_x(x, weights[:, None])[0]
        return centred + linear.centre[:, -1:]

    def errors(
        self, sample: Sample, placed: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (4, B, n) errors of the PREDICTORS, and (B, n) tail labels.

        ``placed`` is the rows' delta and labels, if they are known already.
        """
        linear, d = self.linear, self.linear.d
        delta, tail = placed or (linear.delta(sample.x), self.in_tail(sample.z))
        maps = np.zeros((len(self.boundary), 4, sample.width))
        maps[:, 0, :d] = -linear.w_o
        maps[:, 1, :d] = -linear.w_c
        maps[:, 2, :d] = linear.w_o - linear.w_c
        maps[:, 3, :-1] = -linear.oracle
        maps[:, [0, 1, 3], -1] = 1.0
        out = project(sample.parts, linear.centre, maps)
        out[2] *= self.gate.probability(delta)
        out[2] += out[0]
        return out, tail
