"""The predictors of a binary, count or positive outcome: three GLMs.

The optimistic one regresses y on x, and the oracle on x and z. The robust one regresses
y on x with the weights 1 + lam t, where t is the tail label. It takes the place of the
paper's w_c and gate: docs/method/families.rst says why.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator, BatchFit
from robustmiss.core.estimation.glm_newton import Coefficients, Glm
from robustmiss.core.estimation.least_squares import LinearMaps, least_squares
from robustmiss.core.estimation.predictor import Predictor, Wording
from robustmiss.core.loss import BINOMIAL, Loss
from robustmiss.core.sample import Array, Batch, Sample

KEPT_FINITE = "A light ridge penalty keeps those rows' fit finite"
_WORDING = Wording(
    method="tail-weighted",
    titles={
        "w_o": "Optimistic GLM, w_o",
        "w_t": "Tail-weighted GLM, w_t (the robust predictor)",
        "oracle": "Oracle's coefficients of z, in the GLM on x and z",
        "params": "Coefficients, at a fixed lambda",
        "diff": "Difference w_t - w_o",
    },
    events={
        "no_tail": "no tail row. Their w_t equals w_o, and the in-sample tail "
        "statistics are undefined",
        "all_tail": "only tail rows. Their w_t equals w_o, and the in-sample inlier "
        "statistics are undefined",
        "separated": f"columns that separate the outcomes. {KEPT_FINITE}",
        "no_event": f"no event, or only events. {KEPT_FINITE}",
    },
    without_tail="w_t equalled w_o",
    needing_chances="The oracle, the tail's extra weight and the deviances",
    for_many_columns="fewer features",
    with_coefficients="fit()",
    in_folds=(
        "The robust predictor is the tail-weighted GLM. Every fold has the fit's "
        "lambda, which was chosen on these rows, so its deviances are a little too "
        "low.",
    ),
    beside_tuned=(
        "The robust predictor is fit()'s tail-weighted GLM, at this budget.",
    ),
)


@dataclass(frozen=True, eq=False)
class GlmParts(Batch):
    """The tail-weighted coefficients of a batch of GLM fits, and what went wrong.

    Attributes
    ----------
    w_t : (B, d) array
        The tail-weighted coefficients.
    separating, oracle_separating : (B, d) and (B, d + q) arrays of bool
        The coefficients that separation leaves without a finite estimate: in the GLMs
        on x, and in the oracle.
    no_event, unconverged : (B,) arrays of bool
        Whether y is at one bound of its range in all rows, and whether a solver failed.
    """

    w_t: Array
    separating: Array
    oracle_separating: Array
    no_event: Array
    unconverged: Array


@dataclass(frozen=True, eq=False)
class GlmPredictor(Predictor):
    """The three GLMs. ``linear`` holds w_o and the oracle, and ``glm`` the rest.

    The imputation and the gate are those of least squares. They enter no prediction.
    """

    glm: GlmParts

    parts = ("w_o", "w_t")
    scalars = ()
    outputs = ("optimistic", "robust", "oracle")
    iterates = True
    constrained = False
    wording = _WORDING

    @property
    def weights(self) -> dict[str, Array]:
        """The (B, d) coefficients w_o and w_t."""
        return {"w_o": self.linear.w_o, "w_t": self.glm.w_t}

    @property
    def events(self) -> dict[str, Array]:
        """What is degenerate in each fit's GLMs, as (B,) flags."""
        glm = self.glm
        separated: Any = np.hstack([glm.separating, glm.oracle_separating]).any(axis=1)
        return super().events | {
            "separated": separated,
            # Folds count this one. A gate, too, can be "separated", but stays finite.
            "infinite": separated,
            "unconverged": glm.unconverged,
            "no_event": glm.no_event,
        }

    @property
    def infinite(self) -> tuple[Array, Array]:
        """Flags for the coefficients that rest on separated rows, or on no event."""
        glm, nothing = self.glm, self.glm.no_event[:, None]
        on_z = glm.oracle_separating[:, self.linear.d :]
        return glm.separating | nothing, on_z | nothing

    def predict(self, rows: Sample, which: str) -> Array:
        """Return the (B, n) means by the named predictor."""
        if which == "oracle":
            on_x, on_z = np.hsplit(self.linear.oracle, [self.linear.d])
            eta = on_x @ rows.x.T + on_z @ rows.z.T
        else:
            eta = self.weights["w_o" if which == "optimistic" else "w_t"] @ rows.x.T
        return self.loss.mean(eta + rows.offsets())

    def separates_all(self, sample: Sample) -> bool:
        """Tell whether x predicts the outcome of every training row perfectly."""
        errors = sample.y - self.predict(sample, "optimistic")
        return bool(self.glm.separating.any() and np.abs(errors).max() < 0.5)

    def errors(
        self, sample: Sample, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (3, B, n) errors, and (B, n) tail labels."""
        means = np.array([self.predict(sample, name) for name in self.loss.predictors])
        tail = self.region.contains(sample) if known is None else known[1]
        return sample.y - means, tail


class WhitenedFits(NamedTuple):
    """The three GLMs in whitened coordinates.

    Each has the coefficient of any constant, and then those of the whitened x. The
    oracle has those of the whitened z too.
    """

    optimistic: Coefficients
    weighted: Coefficients
    oracle: Coefficients


@dataclass(frozen=True, eq=False)
class GlmEstimator(BatchEstimator):
    """Fits the three GLMs for a batch of row weights.

    Least squares, which it extends, supplies the tail region, the imputation and the
    gate. ``tail_weight`` is lambda, the extra weight of tail rows. ``known`` caches the
    fits to the whole sample by lambda, for all estimators of the same rows.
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
        """The (n,) weights that lambda multiplies, in the fit to the whole sample.

        A tail row has its ``own_z_weights``, and any other row has 0.
        """
        linear = least_squares(self.basis, self.basis.moments[None])[0]
        z_weights = self.own_z_weights[None]
        return (z_weights * self.tail.learn(linear, self.sample, z_weights)[1])[0]

    @property
    def own_fits(self) -> WhitenedFits:
        """The three GLMs of the whole sample, as opposed to a resample or a fold."""
        lam, every = self.tail_weight, self.sample.row_weights()[None]
        if 0 not in self.known:
            self.known[0] = self._without_tail_weight(
                every, self.own_z_weights[None], None
            )
        if lam not in self.known:
            plain, in_tail = self.known[0], self.own_tail_weights[None]
            self.known[lam] = self._with_tail_weighted(
                plain, every, in_tail, plain.optimistic
            )
        return self.known[lam]

    def separated(self, x: Array, z: Array | None = None) -> Array:
        """Flag the rows whose mean rests on a direction that separates y.

        That is in the GLMs on x, or in the oracle if ``z`` is given.
        """
        fit = self.own_fits.optimistic if z is None else self.own_fits.oracle
        if not fit.drift.any():
            return np.zeros(len(x), bool)
        return fit.undetermined(self.basis.regressors(x, z))[0]

    def _with_tail_weighted(
        self, fits: WhitenedFits, every: Array, in_tail: Array, start: Coefficients
    ) -> WhitenedFits:
        """Replace the tail-weighted GLM in ``fits`` by one fitted at this lambda.

        ``every`` holds the (B, n) weights of all rows, and ``in_tail`` those that
        lambda multiplies.
        """
        if not self.tail_weight:
            return fits
        # Rows without z have no tail label, and keep weight 1. Measured tail rows get
        # lambda / pi more, with pi their chance of having z.
        row_weights = every + self.tail_weight * in_tail
        weighted = self.glm(with_z=False).fit(row_weights, start)
        return WhitenedFits(fits.optimistic, weighted, fits.oracle)

    def _without_tail_weight(
        self, every: Array, with_z: Array, start: WhitenedFits | None
    ) -> WhitenedFits:
        """Fit the optimistic GLM and the oracle, and let w_t equal w_o.

        The first has the (B, n) weights ``every``. The oracle has ``with_z``, which are
        zero for rows without z.
        """
        optimistic = self.glm(with_z=False).fit(every, start and start.optimistic)
        on_z = (0, self.basis.z.rank)
        padded = replace(
            optimistic,
            values=np.pad(optimistic.values, ((0, 0), on_z)),
            drift=np.pad(optimistic.drift, ((0, 0), on_z, on_z)),
        )
        oracle = self.glm(with_z=True).fit(with_z, start.oracle if start else padded)
        return WhitenedFits(optimistic, optimistic, oracle)

    def fit(self, counts: Array | None = None, start: Array | None = None) -> BatchFit:
        """Fit the GLMs once for each vector of frequency weights in ``counts``.

        ``start`` is a guess at the gate. It marks a resample, whose GLMs then start
        from those of the whole sample.
        """
        batch = super().fit(counts, start)
        every = self.sample.weigh(counts)
        every = np.ones((1, len(self.sample))) if every is None else every
        if counts is None or batch.z_weights is None:
            fits = self.own_fits
        else:
            # A fold starts afresh, or it would inherit the coefficient of a lost level.
            guess = None if start is None else self.own_fits
            in_tail = batch.z_weights * batch.p_and_tail[1]
            fits = self._without_tail_weight(every, batch.z_weights, guess)
            fits = self._with_tail_weighted(
                fits, every, in_tail, (guess or fits).weighted
            )

        gated, y = batch.predictor, self.sample.y
        on_x = self.to_user[: gated.linear.d, : fits.optimistic.values.shape[1]]
        linear = LinearMaps(
            centre=gated.linear.centre,
            w_o=fits.optimistic.values @ on_x.T,
            oracle=fits.oracle.values @ self.to_user.T,
            imputer=gated.linear.imputer,
            z_whitener=gated.linear.z_whitener,
        )
        no_event = np.any([every @ (y != bound) == 0 for bound in self.loss.bounds], 0)
        parts = GlmParts(
            w_t=fits.weighted.values @ on_x.T,
            separating=fits.optimistic.undetermined(on_x) & ~no_event[:, None],
            oracle_separating=fits.oracle.undetermined(self.to_user)
            & ~no_event[:, None],
            no_event=no_event,
            unconverged=np.any([fit.unconverged for fit in fits], axis=0),
        )
        predictor = GlmPredictor(linear, gated.region, gated.gate, self.loss, parts)
        return replace(batch, predictor=predictor, squares=None)
