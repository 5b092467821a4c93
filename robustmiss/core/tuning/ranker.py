"""Scores, from x alone, of what measuring a row's z would be worth.

docs/method/triage.rst defines them. A measured row is predicted by the oracle, and any
other by the optimistic predictor.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.ensemble import Ensemble, smooth_oracle
from robustmiss.core.tuning.learners import forest
from robustmiss.core.tuning.learners.learner import Query
from robustmiss.core.tuning.learners.smoother import Smoother

_LEAST_LEAF = 8
# Crossing the threshold is a step, which is smoothed over this share of the oracle's
# standard deviation given x. That breaks ties among rows for which no candidate z
# changes the decision.
_STEP_WIDTH = 0.03


def gains(
    predictor: Predictor, sample: Sample, threshold: float | None
) -> tuple[Array, Array]:
    """Return each row's gain from measuring z, and its expected gain given x and z.

    The gain is the optimistic predictor's loss less the oracle's. If the oracle is
    right, its mean over y is the divergence of the two predictions. With a threshold,
    both arrays are 1 where z changes the decision, and 0 elsewhere.
    """
    loss, y = predictor.loss, sample.y
    before, after = (predictor.predict(sample, k)[0] for k in ("optimistic", "oracle"))
    if threshold is not None:
        changed = 1.0 * ((before > threshold) != (after > threshold))
        return changed, changed
    fall = loss.values(y, y - before) - loss.values(y, y - after)
    return fall, loss.divergence(after, before)


def _offset_factor(predictor: Predictor, sample: Sample, usual: float) -> Array:
    """Return the factor by which a row's offset scales its gain, against the ``usual``.

    For counts it is the ratio of the exposures.
    """
    if sample.offset is None:
        return np.ones(len(sample))
    own, at_usual = (
        predictor.loss.information(predictor.predict(rows, "optimistic")[0])
        for rows in (sample, replace(sample, offset=np.full(len(sample), usual)))
    )
    return own / at_usual


@dataclass(frozen=True, eq=False)
class Ranker:
    """The fitted learners that score rows by the worth of measuring their z.

    The learner "smooth" models z given x, and y given x and z. Without a ``threshold``
    there is also a "forest", which learns the gains directly.
    ``gate_scale`` turns the gate's probability into a score with the mean of the gains.
    Neither the gate nor the forest sees the offset, so they score a row as if it had
    ``usual_offset``, the mean in training, and that score is then scaled.
    """

    ensemble: Ensemble
    threshold: float | None
    gate_scale: float
    usual_offset: float

    @classmethod
    def fit(
        cls,
        basis: Basis,
        predictor: Predictor,
        sample: Sample,
        z_weights: Array,
        trees: int,
        threshold: float | None,
    ) -> "Ranker":
        """Fit the learners to the rows whose weight in ``z_weights`` is positive."""
        rng, loss = np.random.default_rng(0), predictor.loss
        ensemble, train, sample = Ensemble.prepare(
            basis, predictor, sample, z_weights, rng
        )
        gain, expected = gains(predictor, sample, None)
        mean = predictor.predict(sample, "optimistic")[0]
        row_weights = train.row_weights / loss.information(mean)
        usual = float(np.average(sample.offsets(), weights=row_weights))
        factor = _offset_factor(predictor, sample, usual)
        gate = row_weights @ (factor * predictor.tail_prob(sample.x)[0])
        plain = replace(
            train, row_weights=row_weights * factor / np.mean(row_weights * factor)
        )
        both = np.array([expected, gain]) / factor
        targets = np.column_stack([*both, train.errors, train.z])
        importance = np.append(
            [1, 1, 1], np.full(train.z.shape[1], 1 / train.z.shape[1])
        )
        grown, relevance = forest.grow(
            plain, targets, importance, both.mean(axis=0)[None], trees, rng, _LEAST_LEAF
        )
        states = {
            "smooth": smooth_oracle(loss).fit(train, Smoother(train, relevance, rng))
        }
        if threshold is None:
            states["forest"] = grown
        scale = float(row_weights @ expected / gate) if gate else 0.0
        return cls(replace(ensemble, states=states), threshold, scale, usual)

    def gate_scores(self, predictor: Predictor, sample: Sample) -> Array:
        """Return the gate's probabilities, in the units of the gain."""
        factor = _offset_factor(predictor, sample, self.usual_offset)
        return self.gate_scale * factor * predictor.tail_prob(sample.x)[0]

    def scores(self, predictor: Predictor, sample: Sample) -> Array:
        """Return each row's expected gain."""
        out = np.empty(len(sample))
        for rows, query in self.ensemble.queries(predictor, sample):
            out[rows] = self._scores(predictor, sample.take(rows), query)
        return out

    def _scores(self, predictor: Predictor, sample: Sample, query: Query) -> Array:
        loss, linear = predictor.loss, predictor.linear
        state = self.ensemble.states["smooth"]
        masses = state["masses"]
        before = predictor.predict(sample, "optimistic").T
        z, truth = smooth_oracle(loss).means_at_nodes(state, query)
        at_centre = replace(sample, z=np.tile(linear.z_centre, (len(sample), 1)))
        eta = loss.link(predictor.predict(at_centre, "oracle").T)
        eta = eta + np.tensordot(linear.oracle[0, linear.d :] * query.z_scale, z, 1)

        if self.threshold is not None:
            beyond = eta - loss.link(np.array(self.threshold))
            beyond *= np.where(before > self.threshold, -1, 1)
            spread = np.sqrt((eta - (eta @ masses)[:, None]) ** 2 @ masses)[:, None]
            return np.minimum(
                expit(beyond / np.maximum(_STEP_WIDTH * spread, 1e-200)) @ masses, 1
            )
        # The smooth oracle stands for the truth, which the linear one may miss.
        smooth = (
            loss.divergence(truth, before) - loss.divergence(truth, loss.mean(eta))
        ) @ masses
        (trees,) = forest.leaf_means(self.ensemble.states["forest"], query.features)
        factor = _offset_factor(predictor, sample, self.usual_offset)
        return np.maximum((smooth + trees * factor) / 2, 0)
