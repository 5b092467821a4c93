"""A batch of fitted predictors, and their predictions and errors on any rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from robustmiss.core.estimation.gate import Gate, GateStatus
from robustmiss.core.estimation.least_squares import LinearMaps
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array, Sample

ROBUST = -2  # its place in ``Loss.predictors``

_Predictor = TypeVar("_Predictor", bound="Predictor")


@dataclass(frozen=True)
class Wording:
    """How summaries and messages speak of one kind of predictor.

    Attributes
    ----------
    method : str
        Its name in a comparison of fits.
    titles : dict
        The headings of its tables: one for each part of its parameters, one for the
        "oracle", and a bootstrap's for all "params" and for their "diff".
    events : dict
        For each way in which a refit can be degenerate, what it had and what was done.
    without_tail : str
        What happened in folds whose training rows were all of one tail label.
    needing_chances : str
        The subject of a sentence on what needs each row's chance of having z.
    for_many_columns, with_coefficients : str
        What to use if x has too many columns, and if coefficients must be shared.
    in_folds, beside_tuned : tuple of str
        The notes that a cross-validation and a tuned fit add about it.
    """

    method: str
    titles: Mapping[str, str]
    events: Mapping[str, str]
    without_tail: str
    needing_chances: str
    for_many_columns: str
    with_coefficients: str
    in_folds: tuple[str, ...] = ()
    beside_tuned: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """What least squares and the GLMs share: w_o, the oracle, the tail and its gate.

    The gate p(x) is the probability that a row is in the tail. Intervals for a new
    outcome and the learners use it, whether or not the robust prediction does.

    Attributes
    ----------
    parts : pair of str
        The names of the two sets of coefficients of x: w_o, and the robust one.
    scalars : tuple of str
        The names of any further parameters.
    outputs : tuple of str
        What users may ask ``predict`` for. The first two have ``parts`` as their
        coefficients.
    iterates : bool
        Whether a refit needs an iterative solver, and so is slow.
    constrained : bool
        Whether the second set of coefficients meets a constraint that involves z.
    """

    linear: LinearMaps
    region: TailRegion
    gate: Gate
    loss: Loss

    parts: ClassVar[tuple[str, str]]
    scalars: ClassVar[tuple[str, ...]]
    outputs: ClassVar[tuple[str, ...]]
    iterates: ClassVar[bool]
    constrained: ClassVar[bool]
    wording: ClassVar[Wording]

    def __len__(self) -> int:
        return len(self.gate.coef)

    def take(self: _Predictor, fits: Any) -> _Predictor:
        """Select fits of the batch by a slice or a list."""
        batches = {k: v for k, v in vars(self).items() if k not in ("loss", "unlisted")}
        return replace(self, **{k: v.take(fits) for k, v in batches.items()})

    @property
    def listed(self) -> int:
        """The number of columns of x, from the first, whose weights are parameters."""
        return self.linear.d

    @classmethod
    def param_names(cls, columns: Sequence[str]) -> list[str]:
        """Name the parameters, as in "w_o.x1", from the names of x's columns."""
        stacked = [f"{part}.{column}" for part in cls.parts for column in columns]
        return [*stacked, *cls.scalars]

    @property
    @abstractmethod
    def weights(self) -> dict[str, Array]:
        """The (B, d) coefficients of x, for each of ``parts``."""

    def params(self, unidentified: Array | None = None) -> Array:
        """Return the (B, k) values of ``param_names``.

        The coefficients of the columns that ``unidentified`` flags are NaN.
        """
        weights = list(self.weights.values())
        if unidentified is not None:
            weights = [np.where(unidentified, np.nan, w) for w in weights]
        return np.hstack(weights)

    @property
    def events(self) -> dict[str, Array]:
        """What is degenerate in each fit, as (B,) flags."""
        status = self.gate.status
        return {
            "no_tail": status == GateStatus.NO_TAIL,
            "all_tail": status == GateStatus.ALL_TAIL,
        }

    @property
    def infinite(self) -> tuple[Array, Array]:
        """Flags for the coefficients that have no finite estimate; by default none.

        They are (B, d) for both ``parts``, and (B, q) for the oracle's of z.
        """
        batch, q, _ = self.linear.imputer.shape
        return np.zeros((batch, self.listed), bool), np.zeros((batch, q), bool)

    def delta(self, x: Array) -> Array:
        """Return the gate's input, the position of the imputed z, as (B, n)."""
        return imputed_position(self.linear, self.region, x)

    def tail_prob(self, x: Array) -> Array:
        """Return the gate's (B, n) probabilities that z is in the tail."""
        return self.gate.probability(self.delta(x))

    @abstractmethod
    def predict(self, rows: Sample, which: str) -> Array:
        """Return the (B, n) values of the one of ``outputs`` that ``which`` names."""

    @abstractmethod
    def errors(
        self, sample: Sample, known: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the (m, B, n) errors of ``Loss.predictors``, and (B, n) tail labels.

        ``known`` holds the rows' tail probabilities and labels, to save computing them.
        """


def imputed_position(linear: LinearMaps, region: TailRegion, x: Array) -> Array:
    """Return delta, the (B, n) position of the imputed z: see ``TailRegion``."""
    return region.combine(linear.apply_to_x(x, region.axes @ linear.imputer))


def position_maps(linear: LinearMaps, region: TailRegion) -> Array:
    """Return (B, m, width) maps of rows, which ``region.combine`` turns into delta."""
    maps = np.zeros((*region.axes.shape[:2], linear.centre.shape[1]))
    maps[:, :, : linear.d] = region.axes @ linear.imputer
    return maps
