"""What a model and its results share: design, rows, settings and facts."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from robustmiss import limits, options
from robustmiss.core.estimation.estimator import BatchEstimator, basis_of
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.glm import GlmEstimator, GlmPredictor, WhitenedFits
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.estimation.tail import TailKind, TailSpec, lies_on_one_side
from robustmiss.core.linalg.basis import FACTORISATION, Basis
from robustmiss.core.linalg.estimability import Support, training_support
from robustmiss.core.linalg.threads import threads_for
from robustmiss.core.loss import BINOMIAL, SQUARED_ERROR, Loss
from robustmiss.core.sample import Array
from robustmiss.data import outcomes
from robustmiss.data.dataset import Dataset, ReadOptions
from robustmiss.data.formula import syntax
from robustmiss.data.partitions import Partitions
from robustmiss.exceptions import ArgumentError, DataError, DataRemovedError
from robustmiss.facts import Adjustment, Design, DesignSizes, TrainingFacts, find_facts
from robustmiss.options import LonelyPsu, Missing, MissingZ, TailRule, TailSide
from robustmiss.wording import listing

DEFAULT_TAIL = TailSpec(0.3, "chebyshev")
_DESIGNS = ("groups", "strata", "time", "fpc", "replicate_weights")


@dataclass(frozen=True)
class Settings:
    """The options of a model.

    ``sources`` has a key for each per-row option, such as ``weights`` or ``groups``,
    that was given, and the name of its column if it came from one. ``tail_weight`` is
    the extra weight of tail rows in a GLM, once a fit has chosen it within its
    ``budget``. Unless ``in_memory``, the model never collects a Dask table.
    """

    tail: TailSpec
    missing: Missing
    missing_z: MissingZ
    sources: Mapping[str, str | None] = field(default_factory=dict)
    loss: Loss = SQUARED_ERROR
    tail_weight: float = 0.0
    budget: float | None = None
    in_memory: bool = True

    @property
    def kind(self) -> type[Predictor]:
        """The class of the predictor that a fit gives."""
        return _kind_of(self.loss)

    def require_least_squares(self, refusal: str) -> None:
        """Raise ``refusal`` as an ArgumentError if the model has a family."""
        if not self.loss.gated:
            raise ArgumentError(refusal)


def _kind_of(loss: Loss) -> type[Predictor]:
    return GatedPredictor if loss.gated else GlmPredictor


def check_options(
    tail_alpha: Any,
    tail_rule: Any,
    missing: Any,
    tail: Any,
    missing_z: Any,
    family: Any,
    lonely_psu: Any,
    replicate_scale: Any,
    **per_row: Any,
) -> tuple[Settings, ReadOptions]:
    """Check the arguments that both constructors of the model take.

    Returns the settings of the fit, and the options for reading the training rows.
    """
    alpha = options.number("tail_alpha", tail_alpha, 0, 1, "(]")
    rule = options.choice("tail_rule", tail_rule, TailRule)
    kind = _tail_kind(tail)
    if kind == "condition" and TailSpec(alpha, rule) != DEFAULT_TAIL:
        raise ArgumentError(
            "A condition in tail= fixes the region by itself. Leave out tail_alpha "
            "and tail_rule."
        )
    missing_z = options.choice("missing_z", missing_z, MissingZ)
    if per_row["z_prob"] is not None and missing_z != "adjust":
        raise ArgumentError(
            "z_prob is each row's chance of having z measured. Pass "
            "missing_z='adjust' too, or leave z_prob out."
        )
    if per_row["entity"] is not None and per_row["time"] is None:
        raise ArgumentError(
            "entity= states a panel, which needs time= too. For clusters without an "
            "order in time, use groups= instead."
        )
    if per_row["time"] is not None and per_row["freq_weights"] is not None:
        raise ArgumentError(
            "freq_weights repeat rows, and with time= no period can be repeated. Pass "
            "them as weights= instead."
        )
    lonely_psu = options.choice("lonely_psu", lonely_psu, LonelyPsu)
    _check_survey(
        {k for k, v in per_row.items() if v is not None}, lonely_psu, replicate_scale
    )
    missing = options.choice("missing", missing, Missing)
    spec = TailSpec(alpha, rule, kind, signed=kind in get_args(TailSide))
    condition = tail if kind == "condition" else None
    loss = outcomes.read_family(family, per_row["offset"], per_row["exposure"])
    adjust, absorb = missing_z == "adjust", per_row.get("absorb")
    if absorb is not None:
        _check_absorb(absorb, loss, adjust)
        if all(per_row[name] is None for name in _DESIGNS):
            per_row["groups"] = absorb
    reading = ReadOptions(
        missing,
        adjust,
        condition,
        per_row,
        loss == BINOMIAL,
        lonely_psu,
        replicate_scale,
        can_absorb=absorb is None and loss.gated and not adjust,
    )
    return Settings(spec, missing, missing_z, loss=loss), reading


def _check_absorb(absorb: Any, loss: Loss, adjust: bool) -> None:
    if not isinstance(absorb, str):
        raise ArgumentError(
            "absorb must be the name of one column or index level, by which new rows "
            "are known too. Absorb the factor with the most levels, and write any "
            "other in the formula, as C(year)."
        )
    if not loss.gated:
        raise not_with_absorb(f"family={loss.family!r}", absorb)
    if adjust:
        raise not_with_absorb("missing_z='adjust'", absorb)


def not_with_absorb(what: str, absorb: Any, other_cure: str = "") -> ArgumentError:
    """Return the refusal of something that cannot be made exact with ``absorb=``."""
    return ArgumentError(
        f"{what} does not go with absorb={absorb!r}, whose group means would not give "
        f"the fit with dummies. {other_cure or 'To use it,'} leave out absorb, and add "
        f"C({syntax.quote(str(absorb))}) to the formula."
    )


def _check_survey(given: set[str], lonely_psu: str, replicate_scale: Any) -> None:
    """Refuse a survey's options that lack what they need, or exclude each other."""
    replicated = "replicate_weights" in given
    refusals = {
        "replicate_weights needs replicate_scale, the factor on the sum of squares "
        "that the survey's guide gives: 4 / 80 for the American Community Survey, (R - "
        "1) / R for a jackknife of R replicates, and 1 / R for balanced half "
        "samples.": replicated and replicate_scale is None,
        "replicate_scale goes with replicate_weights. Pass both or "
        "neither.": not replicated and replicate_scale is not None,
        "Replicate weights and their scale hold the whole design already. Leave out "
        "fpc, lonely_psu and freq_weights.": replicated
        and bool(given & {"fpc", "freq_weights"} or lonely_psu != "fail"),
        "lonely_psu is a rule for strata with one sampling unit. State strata= too, or "
        "leave it out.": lonely_psu != "fail" and "strata" not in given,
        "fpc corrects a sample of units from a finite population, and one time series "
        "is none. Leave it out, or state the units with groups= or entity=.": {
            "fpc",
            "time",
        }
        <= given
        and not given & {"groups", "entity", "strata"},
    }
    for refusal, applies in refusals.items():
        if applies:
            raise ArgumentError(refusal)


def check_side(tail: TailSpec, z_names: list[str]) -> None:
    """Refuse an upper or a lower tail of several columns."""
    if tail.signed and len(z_names) > 1:
        raise ArgumentError(
            f"tail={tail.kind!r} needs a z of one column, and this one has "
            f"{len(z_names)}: {listing(z_names)}. Name the tail by a condition on "
            "z's columns, such as 'stage == 4'."
        )


def _tail_kind(tail: Any) -> TailKind:
    if tail is None:
        return "both"
    if isinstance(tail, str) and tail.strip().lower() in get_args(TailSide):
        return options.choice("tail", tail.strip(), TailSide)
    if not (isinstance(tail, str) or callable(tail)):
        raise ArgumentError(
            "tail must be 'upper', 'lower', a condition on z such as 'glu >= 140', or "
            f"for arrays a function of z, not a {type(tail).__name__}."
        )
    return "condition"


@dataclass(frozen=True)
class Header:
    """The facts at the top of a summary, for results that do not hold their model.

    ``model`` is the formula, and ``region`` the tail in words, which a file of format
    version 1 may lack. The rest are copied from ``Settings`` and ``TrainingFacts``.
    """

    model: str
    nobs: int
    n_dropped: int
    n_zero_weight: int
    tail: TailSpec
    region: str | None
    sources: Mapping[str, str | None]
    effective: float | None
    adjustment: Adjustment | None
    level_tail: str | None
    binary: bool
    sizes: DesignSizes | None
    event: str | None
    loss: Loss

    @property
    def kind(self) -> type[Predictor]:
        """The class of the fit's predictor, which names its parts."""
        return _kind_of(self.loss)

    @property
    def linear_probability(self) -> bool:
        """Whether least squares is fitted to an outcome of 0 or 1."""
        return self.binary and self.loss.gated


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a fit starts from. A model and all its results share one.

    Attributes
    ----------
    design : Design
        Turns the user's tables or arrays into the matrices y, x and z.
    dataset : Dataset or None
        The training rows; None after ``remove_data=True`` and in a Bayesian replicate.
    known_basis, known_support : optional
        ``basis`` and ``support``, if they were computed already or read from a file.
    replicate_support : Support or None
        If a bootstrap replicate lost rank, as by drawing no row of some level, the
        values of x at which it still determines a prediction.
    known_glms : dict
        The GLMs that have been fitted to these rows, by their tail weight.
    partitions : Partitions or None
        With ``in_memory=False``, the table that stands in for ``dataset``.
    """

    design: Design
    dataset: Dataset | None
    settings: Settings
    facts: TrainingFacts
    known_basis: Basis | None = None
    known_support: dict[str, Support] | None = None
    replicate_support: Support | None = None
    known_glms: dict[float, WhitenedFits] = field(default_factory=dict)
    partitions: Partitions | None = None
    _fingerprint: bytes | None = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_fingerprint", self._fingerprint_of_x())

    @classmethod
    def examine(cls, design: Design, dataset: Dataset, settings: Settings) -> "Problem":
        """Build the problem of new training rows, or refuse them with the reason."""
        n, width = len(dataset.sample), dataset.sample.width
        limits.require_memory(
            FACTORISATION * width * min(n, width),
            f"Fitting {n:,} rows and {width:,} columns",
            "Use fewer columns.",
        )
        tail = settings.tail
        check_side(tail, design.names("z"))
        basis = basis_of(dataset.sample)
        facts = find_facts(design, dataset, basis, settings.loss)
        problem = cls(design, dataset, settings, facts, basis)
        if tail.kind != "condition":
            return problem
        # The gate's delta is signed if the condition picks out one side of z's mean.
        sample = problem.scored("This result").sample
        assert sample.condition is not None
        whitened_z = (sample.z - basis.mean[sample.x.shape[1] : -1]) @ basis.z.forward
        signed = lies_on_one_side(whitened_z, sample.condition, sample.row_weights())
        return replace(
            problem, settings=replace(settings, tail=replace(tail, signed=signed))
        )

    def _fingerprint_of_x(self) -> bytes | None:
        """Return a sample of x's rows as bytes, to detect that the user changed x."""
        if self.dataset is None:
            return None
        x = self.dataset.sample.x
        return x[:: max(len(x) // 32, 1)].tobytes()

    def training(self, purpose: str) -> Dataset:
        """Return the training rows. If they are gone, the error names ``purpose``."""
        if not self.settings.in_memory:
            raise DataRemovedError(
                f"{purpose} needs all training rows at once, and the model has "
                "in_memory=False. Build a model in memory from a sample, such as "
                "table.sample(frac=0.01), or with groups= from whole clusters. To "
                "predict the whole table, use "
                "predict(table, lazy=True)."
            )
        if self.dataset is None:
            raise DataRemovedError(
                f"{purpose} needs the training rows, and these results hold none: they "
                "were saved with remove_data=True, or are a Bayesian or Rao-Wu "
                "replicate. Refit, or save with remove_data=False."
            )
        if self._fingerprint_of_x() != self._fingerprint:
            raise DataError(
                "exog has changed since the model was built. A large array is read in "
                "place: leave it as it is, or pass exog.copy()."
            )
        return self.dataset

    def scored(self, purpose: str) -> Dataset:
        """Return the training rows on which inlier and tail errors can be measured.

        Those are the rows with z, weighted by 1 / P(z is measured) to represent all.
        """
        dataset = self.training(purpose).in_use()
        if dataset.sample.measured is None:
            return dataset
        return dataset.with_z(self.estimator(purpose).own_z_weights)

    @cached_property
    def basis(self) -> Basis:
        """The whitened coordinates of the training rows."""
        return self.known_basis or basis_of(self.training("This result").sample)

    @cached_property
    def support(self) -> dict[str, Support]:
        """For "x" and "z", the values at which a prediction is estimable."""
        if self.known_support is not None or self.dataset is None:
            return self.known_support or {}
        return training_support(self.basis, saturated=self.facts.df_resid <= 0)

    def estimator(self, purpose: str, penalty: Penalty | None = None) -> BatchEstimator:
        """Return the estimator that fits the training rows under any row weights."""
        if not self.settings.loss.gated:
            return self.regressions(purpose)
        sample = self.training(purpose).sample
        return BatchEstimator(sample, self.basis, self.settings.tail, penalty)

    def regressions(self, purpose: str) -> GlmEstimator:
        """Return the estimator of the GLMs, of which least squares can be one too."""
        settings = self.settings
        return GlmEstimator(
            self.training(purpose).sample,
            self.basis,
            settings.tail,
            None,
            settings.loss,
            settings.tail_weight,
            self.known_glms,
        )

    def require_whole_groups(self, splits: Callable[[Array], bool], what: str) -> None:
        """Refuse refits that ``splits`` shows to reweight an absorbed group's rows."""
        groups = self.training(what).sample.absorbed
        if groups is not None and splits(groups):
            name = self.settings.sources["absorb"]
            raise not_with_absorb(
                f"{what} splits the groups. That",
                name,
                f"Keep them whole, with groups={name!r} in the model. Or",
            )

    def threads(self) -> AbstractContextManager[None]:
        """Return the context for repeated fits: one BLAS thread if they are small."""
        facts = self.facts
        return threads_for(facts.nobs * (facts.working_d + facts.q + 2))

    def with_tail_weight(self, lam: float, budget: float) -> "Problem":
        """Return the problem whose tail-weighted GLM has this extra weight."""
        settings = replace(self.settings, tail_weight=lam, budget=budget)
        return replace(self, settings=settings, known_basis=self.basis)

    def resampled(self, counts: Array, support: Support | None) -> "Problem":
        """Return the problem of a replicate that draws each row ``counts`` times.

        A Bayesian bootstrap's counts are fractions, so its problem has no dataset.
        """
        dataset = None
        if (counts == np.round(counts)).all():
            dataset = self.training("bootstrap()").repeated(counts)
        facts = replace(
            self.facts,
            nobs=round(counts.sum()),
            n_dropped=0,
            n_zero_weight=0,
            lost=None,
        )
        return Problem(
            self.design, dataset, self.settings, facts, None, self.support, support
        )

    @property
    def param_names(self) -> list[str]:
        """The names of all parameters, such as "w_o.x1", on one index."""
        return self.settings.kind.param_names(self.design.names("x"))

    @property
    def estimate_names(self) -> list[str]:
        """``param_names``, and then those of the oracle's coefficients of z."""
        return [*self.param_names, *(f"oracle.{z}" for z in self.design.names("z"))]

    @property
    def log_shift(self) -> float | None:
        """The constant c if least squares is fitted to log(y + c), or else None."""
        return self.design.log_shift if self.settings.loss.gated else None

    @property
    def title(self) -> str:
        """The formula, or a description in the same form for a model of arrays."""
        design = self.design
        arrays = f"{design.names('y')[0]} ~ exog | {' + '.join(design.names('z'))}"
        absorbed = f" ({design.absorbed.name} absorbed)" if design.absorbed else ""
        return (design.formula or arrays) + absorbed

    def header(self, region: str | None = None) -> Header:
        """Return the facts that head a summary; ``region`` is the tail in words."""
        return Header(
            model=self.title,
            nobs=self.facts.nobs,
            n_dropped=self.facts.n_dropped,
            n_zero_weight=self.facts.n_zero_weight,
            tail=self.settings.tail,
            region=region,
            sources=self.settings.sources,
            effective=self.facts.effective,
            adjustment=self.facts.adjustment,
            level_tail=self.facts.level_tail,
            binary=self.facts.binary,
            sizes=self.facts.sizes,
            event=self.facts.event,
            loss=self.settings.loss,
        )
