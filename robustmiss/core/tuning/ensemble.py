"""Fitting the flexible learners, and applying them."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.estimation.tail import upper_quantile
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.row_blocks import blocks, project
from robustmiss.core.linalg.threads import threads_for
from robustmiss.core.loss import Loss
from robustmiss.core.resampling.folds import blocks_of
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.first_stage import LiftedSample, lifts_of
from robustmiss.core.tuning.learners import (
    direct,
    forest,
    joint,
    kernel,
    linked,
    posterior,
    process,
    structural,
    version_1_learners,
)
from robustmiss.core.tuning.learners.learner import (
    LAMBDAS,
    Features,
    Link,
    Query,
    State,
    TrainingRows,
    leading_sign,
)
from robustmiss.core.tuning.learners.smoother import Smoother

# Saved files hold these names.
_MOMENTS = {"structural": structural.moments, "forest": forest.moments}
_CORRECT = {
    "matern": kernel.correct,
    "posterior": posterior.correct,
    "direct": direct.correct,
    "joint": joint.correct,
    "linked": linked.correct,
    "kernel": version_1_learners.correct_bumps,
    "experts": version_1_learners.correct_experts,
}
EXPERT = "process"  # it knows the tail alone, and takes the rest from the others
LEARNERS = {*_MOMENTS, *_CORRECT, EXPERT}

# The learners' fixed shares. Cross-validation may raise that of RIVAL: where its model
# is right, as with Student t features, it is far better than the others. No shares sum
# to one half, where the median of the learners would be in doubt. Cross-validation also
# sets the share of EXPERT.
MIX = {"structural": 0.3, "joint": 0.47, "forest": 0.17, "posterior": 0.06}
RIVAL = "posterior"
# Where boosting gains, the posterior's linear model is wrong, and it starts with none.
_BOOSTED_MIX = {"structural": 0.33, "joint": 0.47, "forest": 0.2, "posterior": 0.0}
_LINK_MIX = {"structural": 0.3, "joint": 0.46, "forest": 0.12, "direct": 0.12}
# The same three, where the Matern learner takes the place of the joint one.
_MATERN_MIXES = (
    {"structural": 0.47, "matern": 0.2, "forest": 0.25, "posterior": 0.08},
    {"structural": 0.47, "matern": 0.23, "forest": 0.3, "posterior": 0.0},
    {"structural": 0.4, "matern": 0.3, "forest": 0.15, "direct": 0.15},
)
_MOST_JOINT_ROWS = 4_000
# Under a link the other learners estimate working errors.
_ON_THE_LINK = ("direct", "joint", "linked")

_MANY_TAIL_UNITS = 100
_MOST_INLIERS = 15_000  # more rows add little to a fit of this size, and cost time
_MOST_TAIL_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Fitted learners, and the coordinates that their states are in.

    Attributes
    ----------
    whitener : (d, rank) array
        From centred x to whitened x.
    x_scale, z_scale : (d,) and (q,) arrays
        Standard deviations; infinite for a constant column.
    spreads : (q + 1,) array
        The standard deviations of the imputed z and of the optimistic prediction.
        The last has the ``leading_sign`` of w_o.
    boundary : (1,) array
        Where the tail starts. For a condition, a position with as many rows beyond it.
    lambdas : array
        The extra weights on tail rows for which corrections are made.
    states : dict
        Each learner's fitted arrays, by its name.
    """

    whitener: Array
    x_scale: Array
    z_scale: Array
    spreads: Array
    boundary: Array
    lambdas: Array
    states: dict[str, State]

    @classmethod
    def prepare(
        cls,
        basis: Basis,
        predictor: Predictor,
        sample: Sample,
        z_weights: Array,
        rng: np.random.Generator,
        parts: Array | None = None,
        as_released: bool = False,
    ) -> tuple["Ensemble", TrainingRows, Sample]:
        """Choose the learners' training rows, and the scales of their inputs.

        Returns an ensemble with no learner yet, those rows as the learners see them,
        and the same rows in the user's units. The learners leave out any ``parts``
        whole, and otherwise one row at a time. See ``TrainingRows.as_released``.
        """
        region, loss = predictor.region, predictor.loss
        tail = region.contains(sample)[0]
        rows, row_weights = _subsample(tail, z_weights, rng)
        sample = sample.take(rows)
        boundary = region.boundary
        if region.fixed:
            share = np.average(tail[rows], weights=row_weights)
            boundary = upper_quantile(
                region.position(sample.z), share, row_weights[None]
            )
            boundary = boundary - 1e-9 if share > 0 else np.array([np.inf])
        units = np.ones(sample.z.shape[1] + 1)
        fitted = cls(
            basis.x.forward, basis.x.scale, basis.z.scale, units, boundary, LAMBDAS, {}
        )
        plain = fitted.features(predictor, sample)
        values = np.column_stack([plain.imputed, plain.fitted])
        spreads = np.sqrt(np.average(values**2, axis=0, weights=row_weights))
        floor = 1e-9 * np.append(units[1:], np.std(sample.y) if loss.gated else 1.0)
        spreads = np.where(spreads > floor, spreads, np.inf)
        linear = predictor.linear
        x_scale = np.nan_to_num(basis.x.scale, posinf=0.0)
        if not as_released:
            spreads[-1] *= leading_sign(linear.w_o[0] * x_scale)
        fitted = replace(fitted, spreads=spreads)

        v = project([sample.z], linear.z_centre, linear.z_whitener)[:, 0].T
        link = _link(predictor, sample)
        errors = sample.y - linear.y_centre[0] - plain.fitted
        if link is not None:
            mean = loss.mean(link.eta)
            errors = (sample.y - mean) / loss.slope(mean)
            row_weights = row_weights * loss.information(mean)
            row_weights /= row_weights.mean()
        train = TrainingRows(
            features=fitted.features(predictor, sample),
            v=v[:, linear.z_whitener[0].any(axis=1)],
            z=(sample.z - linear.z_centre) / basis.z.scale,
            errors=errors,
            tail=tail[rows],
            row_weights=row_weights,
            link=link,
            blocks=None if parts is None else blocks_of(parts[rows]),
            as_released=as_released,
        )
        return fitted, train, sample

    @classmethod
    @threads_for(0)  # the learners see only a subsample, however large the data
    def fit(
        cls,
        basis: Basis,
        predictor: Predictor,
        sample: Sample,
        z_weights: Array,
        trees: int,
        names: Collection[str],
        parts: Array | None = None,
        as_released: bool = False,
        in_a_fold: bool = False,
    ) -> "Ensemble":
        """Fit the named learners to the rows whose weight is positive.

        There are many folds, so ``in_a_fold`` the joint learner takes less care.
        """
        # A fixed stream: the user's seed draws the folds, and need not move the fit.
        rng = np.random.default_rng(0)
        fitted, train, sample = cls.prepare(
            basis, predictor, sample, z_weights, rng, parts, as_released
        )
        # With two outcomes, a large error is a rare event and no outlier.
        if not as_released and len(np.unique(sample.y)) > 2:
            train = train.with_outliers_cut()
        states = {}
        if set(names) - {"posterior"}:
            states["forest"], relevance = forest.fit(train, trees, rng)
            smoother = Smoother(train, relevance, rng)
            states["structural"] = structural.fit(train, smoother)
            if "joint" in names:
                states["joint"] = joint.fit(train, states["structural"], in_a_fold, rng)
            if "matern" in names:
                states["matern"] = kernel.fit(train, smoother)
            if "linked" in names:  # a blend of format 4 is refitted for standard errors
                states["linked"] = linked.fit(train, smoother)
        if "direct" in names:
            states["direct"] = direct.fit(train, trees, rng)
        if "posterior" in names:
            errors = train.errors + lifts_of(sample)[:, 0]
            states["posterior"] = posterior.fit(replace(train, errors=errors))
        if EXPERT in names:
            states[EXPERT] = process.fit(train, rng)
        return replace(fitted, states={name: states[name] for name in names})

    def features(self, predictor: Predictor, sample: Sample) -> Features:
        """Compute the learners' inputs, from the rows' x and any lifts."""
        linear = predictor.linear
        z_whitener = linear.z_whitener[0, linear.z_whitener[0].any(axis=1)]
        centred = sample.x - linear.centre[0, : linear.d]
        z_hat = centred @ linear.imputer[0].T
        fitted = centred @ linear.w_o[0]
        imputed = z_hat / self.z_scale
        lifts = sample.lifts if isinstance(sample, LiftedSample) else None
        if lifts is not None:
            fitted, imputed = (
                fitted + lifts[:, 0],
                (z_hat + lifts[:, 1:]) / self.z_scale,
            )
        varying = np.isfinite(self.x_scale)
        derived = np.column_stack([imputed, fitted]) / self.spreads
        compressed = np.arcsinh(
            np.hstack([(centred / self.x_scale)[:, varying], derived])
        )
        u = centred @ self.whitener
        return Features(u, z_hat @ z_whitener.T, fitted, imputed, compressed, lifts)

    def queries(
        self, predictor: Predictor, sample: Sample
    ) -> Iterator[tuple[slice, Query]]:
        """Yield blocks of rows, and what the learners need to know of them."""
        region = predictor.region.with_boundary(self.boundary)
        z_scale = np.nan_to_num(self.z_scale, posinf=0.0)
        y_centre = predictor.linear.y_centre.item()
        for rows in blocks(len(sample), 256):
            part = sample.take(rows)
            features, link = self.features(predictor, part), _link(predictor, part)
            yield rows, Query(features, region, z_scale, self.lambdas, link, y_centre)

    def corrections(
        self, predictor: Predictor, sample: Sample
    ) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows, and their (rows, learners, lambdas) corrections."""
        lift = lifts_of(sample)[:, :1]
        for rows, query in self.queries(predictor, sample):
            found = self._before_lift(query)
            # The posterior's model is linear, so it does not start from the lifts.
            lifted = [found[k] + (k != RIVAL) * lift[rows] for k in self.states]
            yield rows, np.stack(lifted, axis=1)

    def _before_lift(self, query: Query) -> dict[str, Array]:
        """Return what each learner adds to the lifted prediction, as (n, lambdas)."""
        found, tail_probs = {}, []
        for name, state in self.states.items():
            if name in _MOMENTS:
                moments = _MOMENTS[name](state, query)
                tail_probs.append(moments.tail_prob)
                found[name] = query.step(query.tilted(*moments))
            elif name in _CORRECT:
                values = _CORRECT[name](state, query)
                found[name] = values if name in _ON_THE_LINK else query.step(values)
        if EXPERT in self.states:
            in_tail = process.tail_mean(self.states[EXPERT], query.features)
            in_tail = query.step(in_tail[:, None])[:, 0]
            others = [values[:, 0] for name, values in found.items() if name != RIVAL]
            usual, tail_prob = np.median(others, axis=0), np.mean(tail_probs, axis=0)
            found[EXPERT] = query.tilted(usual, tail_prob * in_tail, tail_prob)
        return found


def mix_for(
    loss: Loss, rows: int, tail_units: int, dependent: bool, boosted: bool
) -> dict[str, float]:
    """Return the learners of a family, with their shares; ``rows`` have z.

    On many rows the joint learner only costs time. On ``dependent`` ones its likelihood
    would choose a kernel that remembers each cluster. The expert needs detail that
    boosting has found, or many independent tail rows that no joint learner has used.
    """
    plain, after_boosting, under_a_link = (
        _MATERN_MIXES
        if dependent or rows > _MOST_JOINT_ROWS
        else (MIX, _BOOSTED_MIX, _LINK_MIX)
    )
    mix = under_a_link
    if loss.gated:
        mix = after_boosting if boosted else plain
    if boosted or (tail_units >= _MANY_TAIL_UNITS and "joint" not in mix):
        return mix | {EXPERT: 0.0}
    return mix


def position(name: str, learners: Collection[str]) -> int | None:
    """Return a learner's position among some; None if it is not one of them."""
    return list(learners).index(name) if name in learners else None


def smooth_oracle(loss: Loss) -> ModuleType:
    """Return the learner that models y on x and z for a family."""
    return structural if loss.gated else linked


def _link(predictor: Predictor, sample: Sample) -> Link | None:
    """Return what the learners need of a GLM at these rows; None for least squares."""
    if predictor.loss.gated:
        return None
    eta = predictor.loss.link(predictor.predict(sample, "optimistic")[0])
    return Link(predictor.loss, eta + lifts_of(sample)[:, 0], sample.offsets())


def _subsample(
    tail: Array, z_weights: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Subsample inliers and tail rows, and reweight them to represent all rows."""
    row_weights = np.zeros(len(tail))
    for part, most in ((~tail, _MOST_INLIERS), (tail, _MOST_TAIL_ROWS)):
        rows = np.flatnonzero(part & (z_weights > 0))
        drawn = rows if len(rows) <= most else rng.choice(rows, most, replace=False)
        row_weights[drawn] = z_weights[drawn] * len(rows) / max(len(drawn), 1)
    rows = np.flatnonzero(row_weights)
    return rows, row_weights[rows] / row_weights[rows].mean()


def forest_size(n: int, folds: int = 1) -> int:
    """Return the number of trees for n rows; fewer if the fit is one of many folds."""
    if folds > 1:
        return 16 if n < 2000 else 12 if n < 10_000 else 8
    return min(max(math.ceil(300_000 / n), 40), 150)
