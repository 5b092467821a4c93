"""The boosted first stage: what trees add to the optimistic fit and to the imputed z.

These additions are called "lifts". The training rows are cut into blocks, and a block's
lifts come from a booster that saw none of its rows. A new row gets the mean of all the
boosters. The other learners start from the lifted predictions.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from robustmiss.core.estimation.decomposition import unit_sums
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.linalg.row_blocks import blocks as row_blocks
from robustmiss.core.loss import SQUARED_ERROR, Loss
from robustmiss.core.sample import Array, Sample
from robustmiss.core.tuning.boosting import NO_TREES, Rows, Trees, boost
from robustmiss.core.tuning.learners.learner import leading_sign, on_grid

NO_BLOCK = -1  # marks a row that no booster has seen

_HALF_TRUSTED_ROWS = 400
_LEAST_T = 2.0
_LEAST_GAIN = 0.01  # the smooth learners find a smaller gain by themselves


@dataclass(frozen=True, eq=False)
class LiftedSample(Sample):
    """Rows with their (n, 1 + q) lifts: of the linear predictor, and then of z."""

    lifts: Array | None = None

    @classmethod
    def of(cls, sample: Sample, lifts: Array) -> "LiftedSample":
        """Attach lifts to rows."""
        own = {field.name: getattr(sample, field.name) for field in fields(Sample)}
        return cls(**own, lifts=lifts)


def lifts_of(sample: Sample) -> Array:
    """Return the rows' lifts; without a first stage, an (n, 1) array of zeros."""
    lifts = sample.lifts if isinstance(sample, LiftedSample) else None
    return np.zeros((len(sample), 1)) if lifts is None else lifts


def _target(
    predictor: Predictor, sample: Sample, target: int
) -> tuple[Loss, Array, Array]:
    """Return the loss, the values and the linear prediction of y (0) or of z's column.

    The prediction is on the scale of the link.
    """
    if target == 0:
        loss = predictor.loss
        return loss, sample.y, loss.link(predictor.predict(sample, "optimistic")[0])
    imputed = predictor.linear.impute(sample.x)[target - 1, 0]
    return SQUARED_ERROR, sample.z[:, target - 1], imputed


@dataclass(frozen=True, eq=False)
class Booster:
    """The trees that were fitted without one block of rows.

    Attributes
    ----------
    centre, maps : (d,) and (d, 1 + q) arrays
        The trees split on x and on ``(x - centre) @ maps``: the standardised optimistic
        fit and imputed z, which were also fitted without the block.
    trees : list of Trees
        Those of y, and then those of each column of z.
    """

    centre: Array
    maps: Array
    trees: list[Trees]

    @classmethod
    def without_trees(cls, predictor: Predictor, x_scale: Array) -> "Booster":
        """Start from a linear fit; ``x_scale`` holds x's standard deviations."""
        linear = predictor.linear
        maps = np.column_stack([linear.w_o[0], linear.imputer[0].T])
        standardised = maps * np.nan_to_num(x_scale, posinf=0.0)[:, None]
        maps[:, 0] *= leading_sign(standardised[:, 0])
        sizes = np.linalg.norm(standardised, axis=0)
        maps /= np.where(sizes > 0, sizes, np.inf)
        return cls(linear.centre[0, : linear.d], maps, [NO_TREES] * len(sizes))

    def with_trees(self, target: int, trees: Trees) -> "Booster":
        """Return the booster with other trees for one target."""
        before, after = self.trees[:target], self.trees[target + 1 :]
        return replace(self, trees=[*before, trees, *after])

    def inputs(self, x: Array) -> Array:
        """Return the features that the trees split on."""
        return np.hstack([x, on_grid((x - self.centre) @ self.maps)])

    def grow(
        self,
        predictor: Predictor,
        target: int,
        sample: Sample,
        row_weights: Array,
        train: Array,
        check: Array,
    ) -> Trees:
        """Boost a target on the rows ``train``, with the rows ``check`` to stop by."""

        def rows_at(positions: Array) -> tuple[Loss, Rows]:
            part = sample.take(positions)
            loss, values, eta = _target(predictor, part, target)
            return loss, Rows(self.inputs(part.x), values, eta, row_weights[positions])

        return boost(*rows_at(train), rows_at(check)[1])

    def lifts(self, x: Array) -> Array:
        """Return the (n, 1 + q) sums of the trees."""
        out = np.zeros((len(x), len(self.trees)))
        for rows in row_blocks(len(x), 2):
            inputs = self.inputs(x[rows])
            for target, trees in enumerate(self.trees):
                out[rows, target] = trees.predict(inputs)
        return out


@dataclass(frozen=True, eq=False)
class FirstStage:
    """One booster for each block of the training rows."""

    boosters: list[Booster]

    def lifted(self, sample: Sample, blocks: Array | None = None) -> LiftedSample:
        """Attach lifts to rows.

        A training row must be given its block, and gets the booster that left it out.
        Any other row gets the mean of all.
        """
        if blocks is None:
            blocks = np.full(len(sample), NO_BLOCK)
        shares = np.where(blocks == NO_BLOCK, 1 / len(self.boosters), 1.0)
        lifts = np.zeros((len(sample), len(self.boosters[0].trees)))
        for block, booster in enumerate(self.boosters):
            rows = np.flatnonzero((blocks == block) | (blocks == NO_BLOCK))
            x = sample.x if len(rows) == len(sample) else sample.x[rows]
            lifts[rows] += shares[rows, None] * booster.lifts(x)
        return LiftedSample.of(sample, lifts)


def trust(
    predictor: Predictor,
    sample: Sample,
    target: int,
    lift: Array,
    row_weights: Array,
    units: Array,
) -> float:
    """Return the factor by which to scale a target's lifts; 0 if they earn no place.

    On few rows the trees are noisy, and the smooth learners do as well, so the factor
    is n / (n + 400). The scaled lifts must then lower the loss out of fold, by 1% and
    by two standard errors over the independent ``units``.
    """
    n = np.count_nonzero(row_weights)
    factor = n / (n + _HALF_TRUSTED_ROWS)
    loss, values, eta = _target(predictor, sample, target)
    before, after = (
        row_weights * loss.values(values, values - loss.mean(eta + moved))
        for moved in (0.0, factor * lift)
    )
    gains = unit_sums(before - after, units)
    if len(gains) < 2:
        return 0.0
    error = np.linalg.norm(gains - gains.mean())
    earned = gains.sum() > max(_LEAST_T * error, _LEAST_GAIN * before.sum())
    return float(factor) if earned else 0.0
