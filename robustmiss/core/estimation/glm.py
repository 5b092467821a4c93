"""The predictors of a binary, count or positive outcome: three GLMs.

The optimistic one regresses y on x, and the oracle on x and z. The robust one regresses
y on x with the weights 1 + lam t, where t is the tail label. It takes the place of the
paper's w_c and gate, which gain nothing under a link.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.estimation.glm_newton import Coefficients, Glm
from robustmiss.core.estimation.least_squares import least_squares
from robustmiss.core.estimation.predictor import GatedPredictor
from robustmiss.core.loss import BINOMIAL, Loss
from robustmiss.core.sample import Array, Batch, Sample

_NAMED_SHARE = 0.2  # of the largest part that any column has in a separating direction


@dataclass(frozen=True, eq=False)
class GlmParts(Batch):
    """What a batch of GLM fits has beyond ``LinearMaps``.

    Attributes
    ----------
    w_t : (B, d) array
        The tail-weighted coefficients.
    separating, oracle_separating : (B, d) and (B, d + q) arrays of bool
        The columns that separate the outcomes: without z, and with it.
    no_event, unconverged : (B,) arrays of bool
        Whether y is at one bound of its range in all rows, and whether a solver failed.
    """

    w_t: Array
    separating: Array
    oracle_separating: Array
    no_event: Array
    unconverged: Array


@dataclass(frozen=True, eq=False)
class GlmPredictor(GatedPredictor):
    """The three GLMs. ``linear`` holds w_o and the oracle, and NaN for w_c.

    The imputation and the gate are those of least squares. They enter no prediction,
    but the tuned learners and the intervals for a new outcome use them.
    """

    parts: GlmParts

    def take(self, fits: Any) -> "GlmPredictor":
        """Select fits of the batch by a slice or a list."""
        gated = super().take(fits)
        return GlmPredictor(
            gated.linear, gated.region, gated.gate, self.loss, self.parts.take(fits)
        )

    @property
    def weights(self) -> dict[str, Array]:
        """The (B, d) coefficients w_o and w_t."""
        return {"w_o": self.linear.w_o, "w_t": self.parts.w_t}

    @property
    def gate_params(self) -> Array:
        """No columns, as the gate is not reported."""
        return np.empty((len(self), 0))

    @property
    def events(self) -> dict[str, Array]:
        """What is degenerate in each fit."""
        parts = self.parts
        own: dict[str, Any] = {
            "separated": parts.oracle_separating.any(axis=1)
            | parts.separating.any(axis=1),
            "flat_gate": np.zeros(len(self), bool),
            "unconverged": parts.unconverged,
            "no_event": parts.no_event,
        }
        return super().events | own

    def predict(self, rows: Sample, which: str) -> Array:
        """Return the (B, n) means by the named predictor, or "tail_prob"."""
        if which == "tail_prob":
            return super().predict(rows, which)
        if which == "oracle":
            on_x, on_z = np.hsplit(self.linear.oracle, [self.linear.d])
            eta = on_x @ rows.x.T + on_z @ rows.z.T
        else:
            eta = self.weights["w_o" if which == "optimistic" else "w_t"] @ rows.x.T
        return self.loss.mean(eta + rows.offsets())

    def leaves_errors(self, sample: Sample) -> bool:
        """Tell whether x fails to separate the outcomes in all training rows."""
        errors = sample.y - self.predict(sample, "optimistic")
        return not (self.parts.separating.any() and np.abs(errors).max() < 0.5)

    def errors(
        self, sample: Sample, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (3, B, n) errors, and (B, n) tail labels."""
        means = np.array([self.predict(sample, name) for name in self.loss.predictors])
        tail = self.region.contains(sample) if known is None else known[1]
        return sample.y - means, tail


class WhitenedFits(NamedTuple):
    """The three GLMs as coefficients of u or (u, v), after that of any constant."""

    optimistic: Coefficients
    weighted: Coefficients
    oracle: Coefficients


@dataclass(frozen=True, eq=False)
class GlmEstimator(BatchEstimator):
    """Fits the three GLMs for a batch of row weights; ``tail_weight`` is lam.

    ``known`` has the sample's own fits by lam. Estimators of the same rows share it.
    """

    loss: Loss = BINOMIAL
    tail_weight: float = 0.0
    known: dict[float, WhitenedFits] = field(default_factory=dict)

    def glm(self, with_z: bool) -> Glm:
        """Return the regression on the whitened x, or on the whitened x and z."""
        basis, moments = self.basis, self.moments
        used = slice(
            0 if basis.centred else 1, 1 + basis.x.rank + with_z * basis.z.rank
        )

        def gram(row_weights: Array) -> Array:
            return (
                moments(row_weights)[:, used, used] * row_weights.sum(1)[:, None, None]
            )

        sample = self.sample
        return Glm(self.loss, sample.y, moments.whitened[used], sample.offsets(), gram)

    @cached_property
    def to_user(self) -> Array:
        """The (d + q, k) map from the oracle's whitened coefficients to the user's."""
        basis = self.basis
        on_x, on_z = basis.coefficient_map, basis.z.forward
        intercept = -np.outer(basis.constant, basis.mean[len(on_x) : -1] @ on_z)
        whole = np.block(
            [[on_x, intercept], [np.zeros((len(on_z), on_x.shape[1])), on_z]]
        )
        return whole[:, 0 if basis.centred else 1 :]

    @cached_property
    def own_tail_weights(self) -> Array:
        """The sample's own (n,) ``z_weights`` in the tail, and 0 elsewhere."""
        linear = least_squares(self.basis, self.basis.moments[None])[0]
        z_weights = self.own_z_weights[None]
        return (z_weights * self.tail.learn(linear, self.sample, z_weights)[1])[0]

    @property
    def own_fits(self) -> WhitenedFits:
        """The fits to the sample itself."""
        lam, every = self.tail_weight, self.sample.row_weights()[None]
        if 0 not in self.known:
            self.known[0] = self._unweighted(every, self.own_z_weights[None], None)
        if lam not in self.known:
            plain, in_tail = self.known[0], self.own_tail_weights[None]
            self.known[lam] = self._weighted(plain, every, in_tail, plain.optimistic)
        return self.known[lam]

    def _weighted(
        self, fits: WhitenedFits, every: Array, in_tail: Array, start: Coefficients
    ) -> WhitenedFits:
        """Add the tail-weighted GLM to the other two."""
        if not self.tail_weight:
            return fits
        # A row without z keeps the weight 1. Those with z stand in for its label.
        row_weights = every + self.tail_weight * in_tail
        weighted = self.glm(with_z=False).fit(row_weights, start)
        return WhitenedFits(fits.optimistic, weighted, fits.oracle)

    def _unweighted(
        self, every: Array, with_z: Array, start: WhitenedFits | None
    ) -> WhitenedFits:
        """Fit at lam = 0, under the weights of every row and of those with z."""
        optimistic = self.glm(with_z=False).fit(every, start and start.optimistic)
        on_z = ((0, 0), (0, self.basis.z.rank))
        padded = replace(
            optimistic,
            values=np.pad(optimistic.values, on_z),
            drift=np.pad(0 * optimistic.drift, on_z),  # z may separate them too
        )
        oracle = self.glm(with_z=True).fit(with_z, start.oracle if start else padded)
        return WhitenedFits(optimistic, optimistic, oracle)

    def fit(self, counts: Array | None = None, start: Array | None = None) -> BatchFit:
        """Fit as ``BatchEstimator`` does. With ``start``, begin at ``own_fits``."""
        batch = super().fit(counts, start)
        every = self.sample.weigh(counts)
        every = np.ones((1, len(self.sample))) if every is None else every
        if counts is None or batch.z_weights is None:
            fits = self.own_fits
        else:
            # A fold starts afresh, or it would inherit the coefficient of a lost level.
            guess = None if start is None else self.own_fits
            in_tail = batch.z_weights * batch.p_and_tail[1]
            fits = self._unweighted(every, batch.z_weights, guess)
            fits = self._weighted(fits, every, in_tail, (guess or fits).weighted)

        gated, y = batch.predictor, self.sample.y
        on_x = self.to_user[: gated.linear.d, : fits.optimistic.values.shape[1]]
        linear = replace(
            gated.linear,
            w_o=fits.optimistic.values @ on_x.T,
            w_c=np.full_like(gated.linear.w_c, np.nan),
            oracle=fits.oracle.values @ self.to_user.T,
        )
        no_event = np.any([every @ (y != bound) == 0 for bound in self.loss.bounds], 0)
        parts = GlmParts(
            w_t=fits.weighted.values @ on_x.T,
            separating=self._named(fits.optimistic.drift @ on_x.T) & ~no_event[:, None],
            oracle_separating=self._named(fits.oracle.drift @ self.to_user.T)
            & ~no_event[:, None],
            no_event=no_event,
            unconverged=np.any([fit.unconverged for fit in fits], axis=0),
        )
        predictor = GlmPredictor(linear, gated.region, gated.gate, self.loss, parts)
        return replace(batch, predictor=predictor, moments=None)

    def _named(self, drift: Array) -> Array:
        """Flag the columns that have a large part in the (B, columns) directions."""
        scale = np.append(self.basis.x.scale, self.basis.z.scale)[: drift.shape[1]]
        part = np.abs(drift) * np.nan_to_num(scale, posinf=0.0)
        return part > _NAMED_SHARE * part.max(axis=1, keepdims=True)
