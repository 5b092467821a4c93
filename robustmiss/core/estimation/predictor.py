"""A batch of fitted predictors."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from robustmiss.core.estimation.gate import Gate
from robustmiss.core.estimation.least_squares import LinearMaps
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.linalg.row_blocks import project
from robustmiss.core.loss import SQUARED_ERROR, Loss
from robustmiss.core.sample import Array, Sample

PREDICTORS = ("optimistic", "conservative", "robust", "oracle")
ROBUST = PREDICTORS.index("robust")


@dataclass(frozen=True, eq=False)
class GatedPredictor:
    """The linear predictors, the tail region and the gate."""

    linear: LinearMaps
    region: TailRegion
    gate: Gate
    loss: ClassVar[Loss] = SQUARED_ERROR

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

    def error_maps(self) -> Array:
        """Return (B, 4, width) maps of centred rows to the PREDICTORS' errors.

        The robust predictor's is not linear. Its place holds the gap from w_o to w_c,
        which its error adds to the optimistic one, times p.
        """
        linear = self.linear
        d = linear.d
        maps = np.zeros((len(self), 4, linear.centre.shape[1]))
        maps[:, 0, :d] = -linear.w_o
        maps[:, 1, :d] = -linear.w_c
        maps[:, 2, :d] = linear.w_o - linear.w_c
        maps[:, 3, :-1] = -linear.oracle
        maps[:, [0, 1, 3], -1] = 1.0
        return maps

    def errors(
        self, sample: Sample, placed: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (4, B, n) errors of the PREDICTORS, and (B, n) tail labels.

        ``placed`` is the rows' tail probabilities and labels, if they are known.
        """
        linear, region = self.linear, self.region
        maps = self.error_maps()
        if placed is None:
            # The imputed z comes out of the same pass over the rows.
            maps = np.hstack([maps, position_maps(linear, region)])
        out, imputed = np.split(project(sample.parts, linear.centre, maps), [4])
        p, tail = placed or (
            self.gate.probability(region.combine(imputed)),
            region.contains(sample),
        )
        out[ROBUST] *= p
        out[ROBUST] += out[0]
        return out, tail


def imputed_position(linear: LinearMaps, region: TailRegion, x: Array) -> Array:
    """Return how far out toward the tail the imputed z lies, as (B, n)."""
    return region.combine(linear.apply_to_x(x, region.axes @ linear.imputer))


def position_maps(linear: LinearMaps, region: TailRegion) -> Array:
    """Return the same as (B, m, width) maps of whole rows, for ``region.combine``."""
    maps = np.zeros((*region.axes.shape[:2], linear.centre.shape[1]))
    maps[:, :, : linear.d] = region.axes @ linear.imputer
    return maps
