"""A batch of fitted predictors, and their predictions and errors on any rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustmiss.core.estimation.gate import Gate, GateStatus
from robustmiss.core.estimation.least_squares import LinearMaps
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.linalg.row_blocks import project
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array, Sample

ROBUST = -2  # its place in ``Loss.predictors``


@dataclass(frozen=True, eq=False)
class GatedPredictor:
    """The linear predictors, the tail region and the gate p(x).

    The robust prediction is (1 - p(x)) w_o'x + p(x) w_c'x.
    """

    linear: LinearMaps
    region: TailRegion
    gate: Gate
    loss: Loss

    def __len__(self) -> int:
        return len(self.gate.coef)

    def take(self, fits: Any) -> "GatedPredictor":
        """Select fits of the batch by a slice or a list."""
        return GatedPredictor(
            self.linear.take(fits),
            self.region.take(fits),
            self.gate.take(fits),
            self.loss,
        )

    @property
    def weights(self) -> dict[str, Array]:
        """The (B, d) coefficients w_o and w_c."""
        return {"w_o": self.linear.w_o, "w_c": self.linear.w_c}

    @property
    def gate_params(self) -> Array:
        """The (B, 2) kappa and delta0."""
        return self.gate.params

    @property
    def events(self) -> dict[str, Array]:
        """What is degenerate in each fit, as (B,) flags."""
        kinds = {
            "no_tail": GateStatus.NO_TAIL,
            "all_tail": GateStatus.ALL_TAIL,
            "separated": GateStatus.SEPARATED,
            "flat_gate": GateStatus.FLAT,
            "unconverged": GateStatus.UNCONVERGED,
        }
        return {name: self.gate.status == kind for name, kind in kinds.items()}

    def delta(self, x: Array) -> Array:
        """Return the gate's input, the position of the imputed z, as (B, n)."""
        return imputed_position(self.linear, self.region, x)

    def predict(self, rows: Sample, which: str) -> Array:
        """Return the (B, n) predictions by the named predictor, or "tail_prob"."""
        linear, x = self.linear, rows.x
        if which == "oracle":
            return linear.predict_oracle(x, rows.z)
        if which == "tail_prob":
            return self.gate.probability(self.delta(x))
        if which == "robust":
            return self.robust(x)[0]
        coef = linear.w_o if which == "optimistic" else linear.w_c
        return linear.apply_to_x(x, coef[:, None])[0] + linear.y_centre

    def robust(self, x: Array) -> tuple[Array, Array]:
        """Return the robust predictions, and their correction p(x) (w_c - w_o)'x."""
        linear = self.linear
        pair = np.stack([linear.w_o, linear.w_c - linear.w_o], axis=1)
        maps = np.concatenate([pair, self.region.axes @ linear.imputer], axis=1)
        out = linear.apply_to_x(x, maps)
        correction = self.gate.probability(self.region.combine(out[2:])) * out[1]
        return out[0] + correction + linear.y_centre, correction

    def error_maps(self) -> Array:
        """Return (B, 4, width) maps from centred (x, z, y) to the predictors' errors.

        The robust error, e_o + p (e_c - e_o), is not linear, so its row holds the map
        to e_c - e_o.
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
        self, sample: Sample, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (4, B, n) errors of the predictors, and (B, n) tail labels.

        ``known`` holds the rows' tail probabilities and labels, to save computing them.
        """
        linear, region = self.linear, self.region
        maps = self.error_maps()
        if known is None:
            # The imputed z comes out of the same pass over the rows.
            maps = np.hstack([maps, position_maps(linear, region)])
        out, imputed = np.split(project(sample.parts, linear.centre, maps), [4])
        p, tail = known or (
            self.gate.probability(region.combine(imputed)),
            region.contains(sample),
        )
        out[ROBUST] *= p
        out[ROBUST] += out[0]
        return out, tail


def imputed_position(linear: LinearMaps, region: TailRegion, x: Array) -> Array:
    """Return delta, the (B, n) position of the imputed z: see ``TailRegion``."""
    return region.combine(linear.apply_to_x(x, region.axes @ linear.imputer))


def position_maps(linear: LinearMaps, region: TailRegion) -> Array:
    """Return (B, m, width) maps of rows, which ``region.combine`` turns into delta."""
    maps = np.zeros((*region.axes.shape[:2], linear.centre.shape[1]))
    maps[:, :, : linear.d] = region.axes @ linear.imputer
    return maps
