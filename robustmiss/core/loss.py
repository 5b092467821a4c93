"""How a prediction is judged: the link, the score and the loss of a row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from robustmiss.core.sample import Array


@dataclass(frozen=True)
class Loss(ABC):
    """The deviance of one family of outcomes.

    A prediction is a mean mu. Linear predictors and their corrections add up on the
    scale of eta = link(mu). An error is always y - mu.

    Attributes
    ----------
    label, key : str
        What a mean of these losses is called in text, and in the names of columns.
    baseline : str
        What the optimistic predictor is called.
    """

    label: ClassVar[str]
    key: ClassVar[str]
    baseline: ClassVar[str]

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return eta."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return mu, by the inverse of the link."""

    @abstractmethod
    def values(self, y: Array, errors: Array) -> Array:
        """Return each row's loss. The rows are the last axis of ``errors``."""

    @abstractmethod
    def score(self, y: Array, errors: Array) -> Array:
        """Return minus half the derivative of each row's loss in eta."""

    def errors_after(self, y: Array, errors: Array, correction: Array) -> Array:
        """Return the errors that are left when a correction is added to eta."""
        return y - self.mean(self.link(y - errors) + correction)


class SquaredError(Loss):
    """The loss (y - mu)^2, with the identity as its link."""

    label = "MSE"
    key = "mse"
    baseline = "least squares"

    def link(self, mean: Array) -> Array:
        """Return mu."""
        return mean

    def mean(self, eta: Array) -> Array:
        """Return eta."""
        return eta

    def values(self, y: Array, errors: Array) -> Array:
        """Return (y - mu)^2."""
        return np.square(errors)

    def score(self, y: Array, errors: Array) -> Array:
        """Return y - mu."""
        return errors

    def errors_after(self, y: Array, errors: Array, correction: Array) -> Array:
        """Subtract the correction, which loses no digits to a large mean of y."""
        return errors - correction


SQUARED_ERROR = SquaredError()
