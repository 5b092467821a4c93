"""The paper's predictor: least squares, w_c, and the gate that mixes the two."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.least_squares import LeastSquaresMaps
from robustmiss.core.estimation.predictor import (
    ROBUST,
    Predictor,
    Wording,
    position_maps,
)
from robustmiss.core.linalg.row_blocks import project
from robustmiss.core.sample import Array, Sample

_WORDING = Wording(
    method="robust",
    titles={
        "w_o": "Optimistic weights w_o",
        "w_c": "Conservative weights w_c",
        "gate": "Gate p = 1 / (1 + exp(kappa * (delta - delta0)))",
        "oracle": "Oracle's coefficients of z, by least squares on x and z",
        "params": "Weights and gate",
        "diff": "Difference w_c - w_o",
    },
    events={
        "no_tail": "no tail row. Their gate is 0, and kappa, delta0 and the in-sample "
        "tail statistics are undefined",
        "all_tail": "only tail rows. Their gate is 1, and kappa, delta0 and the "
        "in-sample inlier statistics are undefined",
        "separated": "separated tail labels. Their gate has Firth's penalty",
        "flat_gate": "one value of delta. Their gate is constant, and kappa and delta0 "
        "are undefined",
    },
    without_tail="the gate was constant",
    needing_chances="w_c holds if either that or a linear regression of z on x and y "
    "is right; the gate and the MSEs",
    for_many_columns="fit_regularized()",
    with_coefficients="fit_tuned(linear=True)",
)


@dataclass(frozen=True, eq=False)
class GatedPredictor(Predictor):
    """The robust prediction (1 - p(x)) w_o'x + p(x) w_c'x, with p the gate.

    ``unlisted`` is that of the training ``Sample``.
    """

    linear: LeastSquaresMaps
    unlisted: int = 0

    parts = ("w_o", "w_c")
    scalars = ("kappa", "delta0")
    outputs = ("optimistic", "conservative", "robust", "oracle", "tail_prob")
    iterates = False
    constrained = True
    wording = _WORDING

    @property
    def listed(self) -> int:
        """The number of columns of x, less those that stand for absorbed effects."""
        return self.linear.d - self.unlisted

    @property
    def weights(self) -> dict[str, Array]:
        """The (B, d) coefficients w_o and w_c."""
        linear, k = self.linear, self.listed
        return {"w_o": linear.w_o[:, :k], "w_c": linear.w_c[:, :k]}

    def params(self, unidentified: Array | None = None) -> Array:
        """Return the coefficients of x, followed by the gate's kappa and delta0."""
        return np.hstack([super().params(unidentified), self.gate.params])

    @property
    def events(self) -> dict[str, Array]:
        """What is degenerate in each fit's gate, as (B,) flags."""
        status = self.gate.status
        return super().events | {
            "separated": status == GateStatus.SEPARATED,
            "flat_gate": status == GateStatus.FLAT,
            "unconverged": status == GateStatus.UNCONVERGED,
        }

    def predict(self, rows: Sample, which: str) -> Array:
        """Return the (B, n) predictions by the named predictor, or "tail_prob"."""
        linear, x = self.linear, rows.x
        if which == "oracle":
            return linear.predict_oracle(x, rows.z)
        if which == "tail_prob":
            return self.tail_prob(x)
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
        """Return the (4, B, n) errors of the predictors, and (B, n) tail labels."""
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
