"""What a model and its results share: design, rows, settings and facts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from robustmiss import limits, options
from robustmiss.core.basis import FACTORISATION, Basis, varying
from robustmiss.core.estimator import BatchEstimator
from robustmiss.core.penalised import Penalty
from robustmiss.core.rows import Array
from robustmiss.core.support import Support, training_support
from robustmiss.core.tail import TailSpec
from robustmiss.data.arrays import ArrayDesign
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import FormulaDesign
from robustmiss.exceptions import DataError, DataRemovedError
from robustmiss.options import Missing, TailRule

Design = ArrayDesign | FormulaDesign


@dataclass(frozen=True)
class Settings:
    """The options of a model."""

    tail: TailSpec
    missing: Missing

    @classmethod
    def checked(cls, tail_alpha: Any, tail_rule: Any, missing: Any) -> "Settings":
        """Check the user's values."""
        alpha = options.number("tail_alpha", tail_alpha, 0, 1, "(]")
        rule = options.choice("tail_rule", tail_rule, TailRule)
        return cls(TailSpec(alpha, rule), options.choice("missing", missing, Missing))


@dataclass(frozen=True)
class TrainingFacts:
    """What the training rows say before any fit. It outlives them in a saved file.

    Attributes
    ----------
    d, q : int
        The ranks of x, less its constant, and of z.
    weakest, strongest : float
        The extreme squared canonical correlations of x and z.
    collinear : list of str
        The columns that take part in a collinearity.
    off_centre : list of str
        Columns of z that are not centred, and whose mean is far from zero.
    """

    nobs: int
    n_dropped: int
    d: int
    q: int
    centred: bool
    weakest: float
    strongest: float
    collinear: list[str]
    off_centre: list[str]

    @property
    def df_resid(self) -> int:
        """The number of rows less the rank of x."""
        return self.nobs - self.d - self.centred

    @property
    def z_in_x(self) -> bool:
        """Whether some direction of z is an exact linear function of x."""
        return self.strongest > 1 - 1e-10

    @property
    def first_stage_f(self) -> float:
        """The F statistic of the direction of z that x predicts worst."""
        odds = self.weakest / max(1 - self.weakest, 1e-300)
        return odds * self.df_resid / (self.d - self.q + 1)


@dataclass(frozen=True)
class Header:
    """What every summary starts with."""

    model: str
    nobs: int
    n_dropped: int
    tail: TailSpec


@dataclass(frozen=True, eq=False)
class Problem:
    """A design, its training rows if they are held, the settings and the facts.

    A model and all its results share one. In a bootstrap replicate that lost a level,
    ``replicate_support`` says which rows it can still predict.
    """

    design: Design
    dataset: Dataset | None
    settings: Settings
    facts: TrainingFacts
    known_basis: Basis | None = None
    known_support: dict[str, Support] | None = None
    replicate_support: Support | None = None
    _fingerprint: bytes | None = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_fingerprint", self._some_rows())

    @classmethod
    def examine(cls, design: Design, dataset: Dataset, settings: Settings) -> "Problem":
        """Examine new training rows, and refuse those that the method cannot fit."""
        n, width = len(dataset.sample), dataset.sample.width
        limits.require_memory(
            FACTORISATION * width * min(n, width),
            f"Fitting {n:,} rows and {width:,} columns",
            "Use fewer columns.",
        )
        basis = Basis.from_sample(dataset.sample)
        return cls(
            design, dataset, settings, _find_facts(design, dataset, basis), basis
        )

    def _some_rows(self) -> bytes | None:
        """Return enough of x to notice an array that was reused or rescaled."""
        if self.dataset is None:
            return None
        x = self.dataset.sample.x
        return x[:: max(len(x) // 32, 1)].tobytes()

    def training(self, purpose: str) -> Dataset:
        """Return the training rows, or say that ``purpose`` needs them."""
        if self.dataset is None:
            raise DataRemovedError(
                f"{purpose} needs the training rows, and these results hold none: they "
                "were saved with remove_data=True, or are a Bayesian replicate. Refit, "
                "or save with remove_data=False."
            )
        if self._some_rows() != self._fingerprint:
            raise DataError(
                "exog has changed since the model was built. A large array is read in "
                "place: leave it as it is, or pass exog.copy()."
            )
        return self.dataset

    @cached_property
    def basis(self) -> Basis:
        """The white coordinates of the training rows."""
        return self.known_basis or Basis.from_sample(self.training("This").sample)

    @cached_property
    def support(self) -> dict[str, Support]:
        """Which new values of "x" and "z" the rows determine a prediction for."""
        if self.known_support is not None or self.dataset is None:
            return self.known_support or {}
        return training_support(self.basis, saturated=self.facts.df_resid <= 0)

    def estimator(self, purpose: str, penalty: Penalty | None = None) -> BatchEstimator:
        """Return the estimator of the training rows."""
        sample = self.training(purpose).sample
        return BatchEstimator(sample, self.basis, self.settings.tail, penalty)

    def resampled(self, row_weights: Array, support: Support | None) -> "Problem":
        """Return the problem of a replicate; fractional weights make no rows."""
        dataset = None
        if (row_weights == np.round(row_weights)).all():
            dataset = self.training("bootstrap()").repeated(row_weights)
        facts = replace(self.facts, nobs=round(row_weights.sum()), n_dropped=0)
        return Problem(
            self.design, dataset, self.settings, facts, None, self.support, support
        )

    @property
    def param_names(self) -> list[str]:
        """The names of w_o, w_c and the gate's parameters, on one index."""
        names = self.design.names("x")
        stacked = [f"{part}.{name}" for part in ("w_o", "w_c") for name in names]
        return [*stacked, "kappa", "delta0"]

    @property
    def header(self) -> Header:
        """What every summary of this problem starts with."""
        design = self.design
        arrays = f"{design.names('y')[0]} ~ exog | {' + '.join(design.names('z'))}"
        return Header(
            model=design.formula or arrays,
            nobs=self.facts.nobs,
            n_dropped=self.facts.n_dropped,
            tail=self.settings.tail,
        )


def _find_facts(design: Design, dataset: Dataset, basis: Basis) -> TrainingFacts:
    n = len(dataset.sample)
    d = basis.x.rank
    q = basis.z.rank
    x_names = np.array(design.names("x"))
    z_names = np.array(design.names("z"))
    z = dataset.sample.z
    mean = z.mean(axis=0)
    deviations = np.array([[column.std() for column in z.T]])
    _refuse_constant(design, (np.ptp(z, axis=0) > 0) & varying(deviations, mean), z)
    if d < q:
        raise DataError(
            f"x has d = {d} independent columns, not counting a constant, and z "
            f"has q = {q}. The method needs d >= q, and d > q to be of use. Add "
            "features to x, or remove some from z."
        )
    collinear = z_names[basis.z.dependent].tolist()
    if d + basis.centred < len(x_names):
        dependent = basis.x.dependent
        if np.count_nonzero(basis.constant) == 1:
            dependent &= basis.constant == 0
        collinear = x_names[dependent].tolist() + collinear
    far = np.abs(mean) > deviations[0] * max(0.5, 4 / np.sqrt(n))
    # Between white x and white z, singular values are canonical correlations.
    squares = np.minimum(np.linalg.svd(basis.first_stage, compute_uv=False), 1) ** 2
    return TrainingFacts(
        nobs=n,
        n_dropped=dataset.n_dropped,
        d=d,
        q=q,
        centred=basis.centred,
        weakest=float(squares.min()),
        strongest=float(squares.max()),
        collinear=collinear,
        off_centre=[] if basis.centred else z_names[far].tolist(),
    )


def _refuse_constant(design: Design, varies: Array, z: Array) -> None:
    start = 0
    for width in design.z_runs():
        if not varies[start : start + width].any():
            raise DataError(
                f"The z column {design.names('z')[start]!r} is constant "
                f"({z[0, start]:g}), so it has no tail. Remove it: z takes features "
                "that vary, and never an intercept."
            )
        start += width
