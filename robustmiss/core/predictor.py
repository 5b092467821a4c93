"""A batch of fitted predictors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss.core.gate import Gate
from robustmiss.core.linear import LinearMaps
from robustmiss.core.rows import Array, Sample, project
from robustmiss.core.tail import TailRegion

PREDICTORS = ("optimistic", "conservative", "robust", "oracle")
ROBUST = PREDICTORS.index("robust")


@dataclass(frozen=True, eq=False)
class GatedPredictor:
    """The linear predictors, the tail region and the gate."""

    linear: LinearMaps
    region: TailRegion
    gate: Gate

    def __len__(self) -> int:
        return len(self.gate.coef)

    def take(self, entries: Any) -> "GatedPredictor":
        """Select entries by a slice or a list."""
        return GatedPredictor(
            self.linear.take(entries),
            self.region.take(entries),
            self.gate.take(entries),
        )

    def delta(self, x: Array) -> Array:
        """Return the gate's input, the position of the imputed z, as (B, n)."""
        return imputed_position(self.linear, self.region, x)

    def predict(self, x: Array, which: str) -> Array:
        """Return "optimistic", "conservative", "robust" or "tail_prob", as (B, n)."""
        linear = self.linear
        if which == "tail_prob":
            return self.gate.probability(self.delta(x))
        if which == "robust":
            pair = np.stack([linear.w_o, linear.w_c - linear.w_o], axis=1)
            maps = np.concatenate([pair, self.region.axes @ linear.imputer], axis=1)
            out = linear.apply_to_x(x, maps)
            p = self.gate.probability(self.region.combine(out[2:]))
            centred = out[0] + p * out[1]
        else:
            coef = linear.w_o if which == "optimistic" else linear.w_c
            centred = linear.apply_to_x(x, coef[:, None])[0]
        return centred + linear.y_centre

    def errors(
        self, sample: Sample, placed: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (4, B, n) errors of the PREDICTORS, and (B, n) tail labels.

        ``placed`` is the rows' delta and labels, if they are known already.
        """
        linear = self.linear
        d = linear.d
        delta, tail = placed or (self.delta(sample.x), self.region.contains(sample))
        maps = np.zeros((len(self), 4, sample.width))
        maps[:, 0, :d] = -linear.w_o
        maps[:, 1, :d] = -linear.w_c
        maps[:, 2, :d] = linear.w_o - linear.w_c
        maps[:, 3, :-1] = -linear.oracle
        maps[:, [0, 1, 3], -1] = 1.0
        out = project(sample.parts, linear.centre, maps)
        # The robust error is the optimistic one plus p times the gap to w_c.
        out[2] *= self.gate.probability(delta)
        out[2] += out[0]
        return out, tail


def imputed_position(linear: LinearMaps, region: TailRegion, x: Array) -> Array:
    """Return how far out toward the tail the imputed z lies, as (B, n)."""
    return region.combine(linear.apply_to_x(x, region.axes @ linear.imputer))
