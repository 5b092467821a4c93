"""How a prediction is judged: the link, the score and the loss of a row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, gammaln, kl_div, logit, logsumexp, xlogy

from robustmiss.core.sample import Array

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Loss(ABC):
    """The deviance of one family of outcomes.

    A prediction is a mean mu. Linear predictors and their corrections add up on the
    scale of eta = link(mu). An error is always y - mu.

    Attributes
    ----------
    family, link_name : str
    label, key : str
        What a mean of these losses is called in text, and in the names of columns.
    baseline, ratio : str
        What the optimistic predictor is called, and the exponential of a coefficient.
    gated : bool
        Whether the robust predictor is the paper's. Otherwise it is a tail-weighted
        GLM. ``Settings.kind`` turns this into a class of predictor: ask that.
    predictors : tuple of str
        The predictors of a fit. The last two are always the robust one and the oracle.
    bounds : pair of float
        The range of the mean.
    outcomes : str
        The values that y may take, in words.
    """

    family: ClassVar[str]
    link_name: ClassVar[str]
    label: ClassVar[str] = "deviance"
    key: ClassVar[str] = "deviance"
    baseline: ClassVar[str] = "the plain GLM"
    ratio: ClassVar[str] = ""
    gated: ClassVar[bool] = False
    predictors: ClassVar[tuple[str, ...]] = ("optimistic", "robust", "oracle")
    bounds: ClassVar[tuple[float, float]]
    outcomes: ClassVar[str]

    @property
    def title(self) -> str | None:
        """The family and its link, for the head of a summary."""
        return f"{self.family}, with the {self.link_name} link"

    def negligible(self, y: Array) -> float:
        """Return the mean loss below which errors are rounding, and count as zero."""
        return 1e-14

    @abstractmethod
    def allows(self, y: Array) -> Array:
        """Flag the outcomes that the family can have."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return eta."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return mu, by the inverse of the link."""

    @abstractmethod
    def slope(self, mean: Array) -> Array:
        """Return the derivative of mu in eta."""

    def typical(self, offset: Array, shares: Array) -> float:
        """Return the one offset that stands for all rows', in a constant fit."""
        return float(shares @ offset)

    def spread(self, mean: Array) -> Array:
        """Return y's standard deviation, up to a factor that all rows share."""
        return np.sqrt(self.slope(mean))

    def information(self, mean: Array) -> Array:
        """Return the weight of a row in iteratively reweighted least squares."""
        return self.slope(mean)

    @abstractmethod
    def values(self, y: Array, errors: Array) -> Array:
        """Return each row's loss. The rows are the last axis of ``errors``."""

    def scale(self, dispersion: float) -> float:
        """Return the likelihood's scale, given Pearson's dispersion: by default 1."""
        return 1.0

    def log_likelihood(self, y: Array, mean: Array, precision: Array) -> Array:
        """Return each row's log-likelihood, with ``precision`` its weight / scale.

        By default it is minus half the deviance, as for an outcome of 0 or 1.
        """
        return -precision * self.values(y, y - mean) / 2

    def divergence(self, truth: Array, mean: Array) -> Array:
        """Return the expected loss of predicting ``mean``, less that of ``truth``."""
        return self.values(truth, truth - mean)

    def at_eta(self, y: Array, eta: Array) -> Array:
        """Return the loss for a solver, up to a term in y, even where mu is rounded."""
        return self.values(y, y - self.mean(eta))

    def derivatives(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return the score -L'/2 and the curvature L''/2 of the loss L, in eta."""
        return y - mean, self.slope(mean)

    @abstractmethod
    def step(self, mean: Array, working: Array) -> Array:
        """Return the change in eta that moves mu by about ``working * slope(mu)``.

        It is exact for moves away from a bound of the mean. Toward a bound, where the
        exact change may be infinite, it is the first-order one.
        """

    def errors_after(self, y: Array, errors: Array, correction: Array) -> Array:
        """Return the errors that are left when a correction is added to eta."""
        return y - self.mean(self.link(self.mean_from_errors(y, errors)) + correction)

    def mean_from_errors(self, y: Array, errors: Array) -> Array:
        """Return mu, which rounding must not turn into 0 where it is far below y."""
        return np.maximum(y - errors, _EPS * y) if self.bounds[0] == 0 else y - errors


class SquaredError(Loss):
    """The loss (y - mu)^2, with the identity as its link."""

    family = "gaussian"
    link_name = "identity"
    label = "MSE"
    key = "mse"
    baseline = "least squares"
    gated = True
    predictors = ("optimistic", "conservative", "robust", "oracle")
    bounds = (-np.inf, np.inf)
    outcomes = "numbers"

    @property
    def title(self) -> None:
        """Nothing, as a summary of least squares names no family."""
        return None

    def negligible(self, y: Array) -> float:
        """Return the square of an error that is rounding beside the range of y."""
        return (1e-11 * float(np.ptp(y[:1000].astype(float)))) ** 2

    def allows(self, y: Array) -> Array:
        """Allow every number."""
        return np.ones(len(y), bool)

    def link(self, mean: Array) -> Array:
        """Return mu."""
        return mean

    def mean(self, eta: Array) -> Array:
        """Return eta."""
        return eta

    def slope(self, mean: Array) -> Array:
        """Return 1."""
        return np.ones_like(mean)

    def values(self, y: Array, errors: Array) -> Array:
        """Return (y - mu)^2."""
        return np.square(errors)

    def step(self, mean: Array, working: Array) -> Array:
        """Return ``working``."""
        return working

    def errors_after(self, y: Array, errors: Array, correction: Array) -> Array:
        """Subtract the correction, which loses no digits to a large mean of y."""
        return errors - correction


def _growth(change: Array) -> Array:
    """Return log(1 + change) for a rise, and the change itself for a fall."""
    return np.where(change > 0, np.log1p(np.abs(change)), change)


class Binomial(Loss):
    """An outcome of 0 or 1, with the logit link."""

    family = "binomial"
    link_name = "logit"
    ratio = "odds ratio"
    bounds = (0.0, 1.0)
    outcomes = "0 or 1, booleans, or two labels"

    def allows(self, y: Array) -> Array:
        """Allow 0 and 1."""
        return (y == 0) | (y == 1)

    def link(self, mean: Array) -> Array:
        """Return log(mu / (1 - mu))."""
        return logit(mean)

    def mean(self, eta: Array) -> Array:
        """Return 1 / (1 + exp(-eta)), which is kept from rounding to 0 or 1."""
        return expit(np.clip(eta, -33, 33))

    def slope(self, mean: Array) -> Array:
        """Return mu (1 - mu)."""
        return mean * (1 - mean)

    def values(self, y: Array, errors: Array) -> Array:
        """Return -2 log of the probability that was given to the outcome."""
        return -2 * np.log1p(-np.abs(errors))

    def divergence(self, truth: Array, mean: Array) -> Array:
        """Return twice the Kullback-Leibler divergence."""
        return 2 * (kl_div(truth, mean) + kl_div(1 - truth, 1 - mean))

    def at_eta(self, y: Array, eta: Array) -> Array:
        """Return 2 (log(1 + exp(eta)) - y eta)."""
        return 2 * (np.log1p(np.exp(-np.abs(eta))) + np.maximum(eta, 0) - y * eta)

    def step(self, mean: Array, working: Array) -> Array:
        """Return the change in log mu, less that in log(1 - mu)."""
        return _growth((1 - mean) * working) - _growth(-mean * working)


class _LogLink(Loss):
    """The link log(mu), for outcomes that are not negative."""

    link_name = "log"
    bounds = (0.0, np.inf)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.clip(eta, -150, 150))  # so that squares of losses stay finite

    def slope(self, mean: Array) -> Array:
        return mean

    def typical(self, offset: Array, shares: Array) -> float:
        return float(logsumexp(offset, b=shares))  # the log of the mean exposure

    def step(self, mean: Array, working: Array) -> Array:
        return _growth(working)


class Poisson(_LogLink):
    """A count, or any outcome of at least 0 whose variance grows like its mean."""

    family = "poisson"
    ratio = "rate ratio"
    outcomes = "at least 0"

    def allows(self, y: Array) -> Array:
        """Allow all but negative numbers."""
        return y >= 0

    def values(self, y: Array, errors: Array) -> Array:
        """Return 2 (y log(y / mu) - (y - mu))."""
        return np.maximum(
            2 * (xlogy(y, y / self.mean_from_errors(y, errors)) - errors), 0
        )

    def log_likelihood(self, y: Array, mean: Array, precision: Array) -> Array:
        """Return y log mu - mu - log y!, times the weight."""
        return precision * (xlogy(y, mean) - mean - gammaln(y + 1))

    def at_eta(self, y: Array, eta: Array) -> Array:
        """Return 2 (exp(eta) - y eta)."""
        return 2 * (np.exp(np.minimum(eta, 600)) - y * eta)


class Gamma(_LogLink):
    """A positive outcome whose standard deviation grows like its mean."""

    family = "gamma"
    ratio = "mean ratio"
    outcomes = "above 0; family='poisson' allows zeros"

    def allows(self, y: Array) -> Array:
        """Allow positive numbers."""
        return y > 0

    def spread(self, mean: Array) -> Array:
        """Return mu."""
        return mean

    def information(self, mean: Array) -> Array:
        """Return 1."""
        return np.ones_like(mean)

    def values(self, y: Array, errors: Array) -> Array:
        """Return 2 (y / mu - 1 - log(y / mu))."""
        ratio = y / self.mean_from_errors(y, errors)
        return np.maximum(2 * (ratio - 1 - np.log(ratio)), 0)

    def scale(self, dispersion: float) -> float:
        """Return the dispersion, which this family leaves free."""
        return dispersion

    def log_likelihood(self, y: Array, mean: Array, precision: Array) -> Array:
        """Return the log density of a gamma whose shape is ``precision``."""
        ratio = precision * y / mean
        return precision * np.log(ratio) - ratio - gammaln(precision) - np.log(y)

    def at_eta(self, y: Array, eta: Array) -> Array:
        """Return 2 (y exp(-eta) + eta)."""
        return 2 * (y * np.exp(np.minimum(-eta, 600)) + eta)

    def derivatives(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return y / mu - 1 and y / mu, as the link is not the canonical one."""
        ratio = y / mean
        return ratio - 1, ratio


SQUARED_ERROR = SquaredError()
BINOMIAL = Binomial()
LOSSES = {loss.family: loss for loss in (SQUARED_ERROR, BINOMIAL, Poisson(), Gamma())}
