"""What the learners of corrections share.

With weights ``k = 1 + lam * (z in tail)``, the minimiser of inlier error plus
``1 + lam`` times tail error is E[k y | x] / E[k | x]. A learner estimates it for each
lam, as an amount to add to the optimistic prediction. What it has learnt is a state
of arrays. Saved files hold that state, so its meaning changes only with their version.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustmiss.core.estimation.outliers import outlier_limit
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array

LAMBDAS = np.array([0, 1, 2.5, 6, 15, 40, 100])

State = dict[str, Array]


def on_grid(values: Array) -> Array:
    """Round, so that a change of units cannot tip the choice between equal splits."""
    return np.round(values * 2**14) / 2**14


def leading_sign(coef: Array) -> float:
    """Return the sign of the largest coefficient.

    Swapping the labels of a binary outcome negates every coefficient. Times this sign
    they stay the same, and so do the random splits and the nodes that rest on them.
    """
    return -1.0 if coef[np.abs(coef).argmax()] < 0 else 1.0


@dataclass(frozen=True, eq=False)
class Features:
    """The learners' inputs, all computed from x.

    After a boosted first stage, ``fitted`` and ``imputed`` include its lifts, and the
    learners' errors are those that it leaves. ``z_hat`` stays linear in x.

    Attributes
    ----------
    u, z_hat : (n, rank) arrays
        Whitened x, and the imputed whitened z.
    fitted : (n,) array
        The centred optimistic linear predictor, without any offset.
    imputed : (n, q) array
        The imputed z, in the standard deviations of each of its columns.
    compressed : (n, d + q + 1) array
        Standardised x, imputed z and fit, through arcsinh to damp extreme values.
    lifts : (n, 1 + q) array or None
        Those of a boosted first stage.
    """

    u: Array
    z_hat: Array
    fitted: Array
    imputed: Array
    compressed: Array
    lifts: Array | None = None

    def capped(self, radius: Array) -> Array:
        """Return the regressors of a linear term: a constant, and whitened x.

        A row that is longer than ``radius`` is scaled back to that length, so that the
        term does not extrapolate.
        """
        length = np.maximum(np.linalg.norm(self.u, axis=1, keepdims=True), radius)
        return np.hstack([np.ones_like(length), self.u * (radius / length)])


@dataclass(frozen=True, eq=False)
class Link:
    """For a GLM: its loss, and some rows' optimistic linear predictor and offset."""

    loss: Loss
    eta: Array
    offset: Array


class Moments(NamedTuple):
    """The means given x of e, e t and t, for the error e and the tail label t."""

    mean: Array
    tail_mean: Array
    tail_prob: Array

    def plus(self, shift: Array) -> "Moments":
        """Return the moments of the error plus a function of x."""
        mean, tail_mean, tail_prob = self
        return Moments(mean + shift, tail_mean + shift * tail_prob, tail_prob)


@dataclass(frozen=True, eq=False)
class Query:
    """The rows for which a learner is asked for corrections, and what it needs.

    ``z_scale`` holds the standard deviations of z, and ``lambdas`` the extra weights
    of tail rows. Least squares predicts ``y_centre + features.fitted``.
    """

    features: Features
    region: TailRegion
    z_scale: Array
    lambdas: Array
    link: Link | None = None
    y_centre: float = 0.0

    def step(self, errors: Array) -> Array:
        """Turn (n, m) working errors into changes of the linear predictor."""
        if self.link is None:
            return errors
        loss = self.link.loss
        return loss.step(loss.mean(self.link.eta)[:, None], errors)

    def tilted(self, mean: Array, tail_mean: Array, tail_prob: Array) -> Array:
        """Return E[k e | x] / E[k | x] for each lam, with e the optimistic error.

        It is (E[e] + lam E[e t]) / (1 + lam E[t]), and the arguments are those
        ``Moments``.
        """
        total = mean[:, None] + np.outer(tail_mean, self.lambdas)
        return total / (1 + np.outer(tail_prob, self.lambdas))

    def over_nodes(self, values: Array, z: Array, masses: Array) -> Moments:
        """Return the moments of some values, as sums over nodes.

        The nodes are a few values of z that stand for its distribution given x. ``z``
        is (q, n, nodes), ``values`` is (n, nodes), and ``masses`` are their chances.
        """
        in_tail = self.region.contains_centred(z * self.z_scale[:, None, None])
        return Moments(*(v @ masses for v in (values, in_tail * values, in_tail)))


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The rows that the learners are fitted to. All of them have z.

    Attributes
    ----------
    features : Features
    v, z : (n, rank) and (n, q) arrays
        Whitened z, and z in the standard deviations of each of its columns.
    errors, tail, row_weights : (n,) arrays
        The optimistic errors, the labels, and weights with a mean of 1. For a GLM they
        are the working errors and weights of iteratively reweighted least squares.
    link : Link or None
    blocks : (n,) array of int, or None
        If the rows depend on each other, those to leave out together.
    as_released : bool
        Whether a blend of format versions 2 to 4 is being refitted. Its standard errors
        must keep their values, so ``leading_sign`` does not apply and nothing is cut.
    """

    features: Features
    v: Array
    z: Array
    errors: Array
    tail: Array
    row_weights: Array
    link: Link | None = None
    blocks: Array | None = None
    as_released: bool = False

    @property
    def lifted(self) -> bool:
        """Whether the features and errors include the lifts of a first stage."""
        return self.features.lifts is not None

    def outcomes(self) -> tuple[Array, Array]:
        """Return a GLM's y and its rows' own weights, from the working ones."""
        assert self.link is not None
        loss = self.link.loss
        mean = loss.mean(self.link.eta)
        y = np.clip(mean + self.errors * loss.slope(mean), *loss.bounds)
        return y, self.row_weights / loss.information(mean)

    def with_errors(self, errors: Array, row_weights: Array) -> "TrainingRows":
        """Return the rows with other errors and weights."""
        return replace(
            self, errors=errors, row_weights=row_weights / row_weights.mean()
        )

    def with_outliers_cut(self) -> "TrainingRows":
        """Return the rows with any outlying error cut back to the ``outlier_limit``.

        The tail's weight would spread one mistyped outcome over all rows near it. Only
        the part of an error that z does not explain is cut. The tail and the inliers
        have their own limits, as their errors differ in size. The user's weights play
        no part: a row that stands for many is no outlier for that.
        """
        rest = self.errors - self.from_z
        squares = rest**2
        if self.link is not None:  # those of Pearson's residuals
            squares *= self.link.loss.information(self.link.loss.mean(self.link.eta))
        limits = np.where(
            self.tail, *(outlier_limit(squares[p]) for p in (self.tail, ~self.tail))
        )
        kept = np.divide(limits, squares, np.ones(len(rest)), where=squares > limits)
        return replace(self, errors=self.errors - (1 - np.sqrt(kept)) * rest)

    def mean(self, values: Array) -> Array:
        """Average over the rows."""
        return self.row_weights @ values / len(values)

    def regress(self, design: Array, target: Array) -> Array:
        """Fit weighted least squares, with a tiny ridge against collinearity."""
        weighted = design.T * self.row_weights
        gram = weighted @ design
        ridge = 1e-9 * len(design) * np.eye(len(gram))
        return np.linalg.solve(gram + ridge, weighted @ target)

    @property
    def z_range(self) -> Array:
        """The (2, q) least and greatest standardised z."""
        return np.array([self.z.min(axis=0), self.z.max(axis=0)])

    @cached_property
    def on_z(self) -> Array:
        """The oracle's coefficients of standardised z."""
        return self.regress(self.z - self.features.imputed, self.errors)

    @cached_property
    def from_z(self) -> Array:
        """The part of each optimistic error that z explains: (z - imputed z)'on_z."""
        return (self.z - self.features.imputed) @ self.on_z
