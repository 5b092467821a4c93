"""Sizes and checks of the training rows, which a saved file keeps without the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from robustmiss.core.estimation.absorption import within_rank
from robustmiss.core.estimation.two_phase import MeasurementModel
from robustmiss.core.linalg.basis import Basis, varying
from robustmiss.core.loss import BINOMIAL, Loss
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array, Sample
from robustmiss.data import outcomes
from robustmiss.data.arrays.design import ArrayDesign
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import syntax
from robustmiss.data.formula.design import FormulaDesign
from robustmiss.exceptions import DataError
from robustmiss.wording import listing

Design = ArrayDesign | FormulaDesign

_FEWEST_AVERAGED = 5
_FEW_VALUES = 10
_WEAK_R2 = 0.05
WEAK_F = 10  # the rule of thumb for a weak instrument (Staiger and Stock, 1997)
_TINY_CHANCE = 0.025  # a measured row then has an inverse-probability weight of 40
_VANISHING_CHANCE = 0.01


@dataclass(frozen=True)
class Adjustment:
    """A summary of each row's probability of having z, under missing_z="adjust".

    ``measured`` rows have z. The probabilities are the user's if ``known_chance``, and
    else from a logit. ``rare`` counts those so small that the weights are unstable.
    """

    measured: int
    known_chance: bool
    least_chance: float
    rare: int


@dataclass(frozen=True)
class LostRows:
    """The rows that were dropped only because z was missing.

    ``pvalue`` compares their mean of y with that of the rows kept. A difference shows
    that z is not missing completely at random.
    """

    count: int
    mean: float
    mean_kept: float
    pvalue: float


@dataclass(frozen=True)
class DesignSizes:
    """The sizes of a stated design; None for what it does not have.

    ``clusters`` and ``df``, the design's degrees of freedom, include a survey's
    sampling units that have no row in use.
    """

    strata: int | None
    clusters: int | None
    entities: int | None
    periods: int | None
    df: int

    @classmethod
    def of(cls, structure: RowStructure, df_resid: int) -> "DesignSizes":
        """Count them; ``df_resid`` serves for a design without clusters or strata."""
        parts = (
            structure.strata,
            structure.groups,
            structure.entities,
            structure.periods,
        )
        strata, clusters, entities, periods = (
            None if codes is None else n_codes(codes) for codes in parts
        )
        df = df_resid if clusters is None else clusters - 1
        if structure.stratum_sizes is not None:
            clusters = clusters and int(structure.stratum_sizes.sum())
            df = int((structure.stratum_sizes - 1).sum())
        return cls(strata, clusters, entities, periods, structure.replicate_df or df)


@dataclass(frozen=True)
class TrainingFacts:
    """Sizes and checks of the training rows, from which warnings and notes are made.

    Attributes
    ----------
    d, q : int
        The ranks of x, less its constant, and of z.
    weakest, strongest : float
        The smallest and the largest squared canonical correlation of x and z. With one
        z, both are the R-squared of the first stage, the regression of z on x.
    collinear : list of str
        The columns that take part in a collinearity.
    off_centre : list of str
        Columns of z that are not centred, and whose mean is far from zero.
    effective : float or None
        Kish's effective number of rows with z, (sum w)^2 / sum w^2, if w is unequal.
    binary : bool
        Whether y is 0 or 1.
    event : str or None
        For the binomial family, what is counted as 1.
    domain : str or None
        With ``subset=``, how many of the table's rows are in use, in words.
    level_tail : str or None
        A condition to suggest for ``tail=``, where z has only a few values.
    n_zero_weight : int
        The rows of the subset that a weight or a frequency of zero left out. They are
        not part of ``n_dropped``, which counts rows with missing values.
    absorbed : int
        The number of absorbed groups. ``d`` counts their effects, as it would dummies.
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
    effective: float | None
    adjustment: Adjustment | None
    lost: LostRows | None
    binary: bool
    level_tail: str | None
    sizes: DesignSizes | None
    event: str | None
    domain: str | None = None
    n_zero_weight: int = 0
    absorbed: int = 0

    @property
    def working_d(self) -> int:
        """``d``, counting the columns that stand for absorbed effects, not those."""
        return self.d - self.absorbed + self.q + 2 if self.absorbed else self.d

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
        """The F statistic of the combination of z's columns that x predicts worst.

        F = r2 / (1 - r2) * (n - rank of x) / (d - q + 1), with r2 = ``weakest`` and n
        the effective number of rows. For one z it is the usual first-stage F.
        """
        odds = self.weakest / max(1 - self.weakest, 1e-300)
        rows = self.nobs if self.effective is None else self.effective
        return (
            odds * max(rows - self.d - self.centred, 0) / (self.working_d - self.q + 1)
        )

    def weak_first_stage(self, penalised: bool) -> bool:
        """Tell whether x says too little about z for w_c to be stable."""
        low_f = self.first_stage_f < WEAK_F and not penalised
        return self.df_resid > 0 and (self.weakest < _WEAK_R2 or low_f)


def find_facts(
    design: Design, dataset: Dataset, basis: Basis, loss: Loss
) -> TrainingFacts:
    """Compute the facts, and refuse rows that the method cannot fit."""
    sample = dataset.sample
    outcomes.check_range(loss, dataset, design.names("y")[0])
    outcomes.check_varies(loss, dataset, design.names("y")[0])
    d = basis.x.rank
    q = basis.z.rank
    x_names = np.array(design.names("x"))
    z_names = np.array(design.names("z"))
    z = sample.z if sample.measured is None else sample.z[sample.measured]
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
    absorbed = 0 if design.absorbed is None else len(design.absorbed.labels)
    listed_rank = within_rank(basis, sample.unlisted) if absorbed else d + basis.centred
    if absorbed:
        d = listed_rank + absorbed - 1
    if listed_rank < len(x_names):
        dependent = basis.x.dependent
        if np.count_nonzero(basis.constant) == 1:
            dependent &= basis.constant == 0
        collinear = x_names[dependent[: len(x_names)]].tolist() + collinear
    # Between whitened x and whitened z, singular values are canonical correlations.
    squared_correlations = (
        np.minimum(np.linalg.svd(basis.first_stage, compute_uv=False), 1) ** 2
    )

    adjustment = None
    z_weights = None if sample.weights is None else sample.row_weights()
    if sample.measured is not None:
        if len(z) <= d + 2 + len(z_names):
            raise DataError(
                f"z is measured in {len(z)} rows only, too few to regress it on the "
                f"{d} columns of x and on y. missing_z='adjust' needs more such rows, "
                "or fewer features."
            )
        chances = MeasurementModel(sample, basis)
        z_weights = chances.own_z_weights
        adjustment = _adjustment(chances, sample.z_counts())
    effective = None
    if z_weights is not None:
        frequencies = 1.0 if sample.counts is None else sample.counts
        effective = float(z_weights.sum() ** 2 / (z_weights**2 / frequencies).sum())
    return TrainingFacts(
        nobs=sample.size,
        n_dropped=dataset.n_dropped,
        n_zero_weight=dataset.n_zero_weight,
        absorbed=absorbed,
        d=d,
        q=q,
        centred=basis.centred,
        weakest=float(squared_correlations.min()),
        strongest=float(squared_correlations.max()),
        collinear=collinear,
        off_centre=[]
        if basis.centred
        else off_centre(z_names, mean, deviations[0], len(z)),
        effective=effective,
        adjustment=adjustment,
        lost=_lost_rows(dataset.y_without_z, sample),
        binary=is_binary(sample.y),
        event=_event(design) if loss == BINOMIAL else None,
        domain=f"{len(sample)} of {len(dataset.index)} rows"
        if dataset.is_subset
        else None,
        level_tail=_suggested_tail(design, dataset),
        sizes=DesignSizes.of(dataset.structure, sample.size - d - basis.centred)
        if dataset.structure.stated
        else None,
    )


def off_centre(names: Array, mean: Array, sd: Array, n: int) -> list[str]:
    """Name columns whose mean is over half an SD and four standard errors from 0."""
    return list(names[np.abs(mean) > sd * max(0.5, 4 / np.sqrt(n))].tolist())


def _event(design: Design) -> str:
    (name,), labels = design.names("y"), design.outcome_labels
    if labels is None:
        return f"{name} is 1 (True)"
    return f"{name} is {listing(labels[1:])}, and not {listing(labels[:1])}"


def is_binary(y: Array) -> bool:
    """Tell whether an outcome is 0 or 1 in every row."""
    return all(((part == 0) | (part == 1)).all() for part in (y[:100], y))


def _refuse_constant(design: Design, varies: Array, z: Array) -> None:
    """Refuse a term of z in which no column varies."""
    start = 0
    for width in design.z_term_widths():
        if not varies[start : start + width].any():
            raise DataError(
                f"The z column {design.names('z')[start]!r} is constant "
                f"({z[0, start]:g}), so it has no tail. Remove it: z takes features "
                "that vary, and never an intercept."
            )
        start += width


def _adjustment(chances: MeasurementModel, z_counts: Array) -> Adjustment:
    vanishing = chances.chance < _VANISHING_CHANCE
    # A fitted logit gives a few extreme rows tiny probabilities. Up to 1% are let pass.
    if chances.given is None and vanishing.mean() <= 0.01:
        vanishing[:] = False
    rare = vanishing | (chances.measured & (chances.chance < _TINY_CHANCE))
    return Adjustment(
        measured=round(z_counts.sum()),
        known_chance=chances.given is not None,
        least_chance=float(f"{chances.chance.min():.2g}"),
        rare=int(rare.sum()),
    )


def power_sums(y: Any, counts: Any, origin: float) -> Array:
    """Return the number of rows, and the sums of c, c d and c d^2.

    Here c is ``counts`` and d is y - origin. They give a mean and a variance, and add
    up over the parts of a table.
    """
    gap = np.asarray(y, float) - origin
    counts = np.ones(len(gap)) if counts is None else np.asarray(counts)
    return np.array([len(gap), counts.sum(), counts @ gap, counts @ gap**2])


def _lost_rows(lost: pd.DataFrame | None, kept: Sample) -> LostRows | None:
    if lost is None or not len(lost):
        return None
    origin = float(np.median(kept.y[:1000]))
    sums = power_sums(lost["y"], lost["count"], origin)
    return compare_lost_rows(sums, power_sums(kept.y, kept.counts, origin), origin)


def compare_lost_rows(lost: Array, kept: Array, origin: float) -> LostRows:
    """Compare the mean of y in dropped and kept rows, from their ``power_sums``.

    Welch's t = (m1 - m2) / sqrt(v1 / n1 + v2 / n2), with Satterthwaite's degrees of
    freedom. The p-value is 1 where the test cannot be made.
    """
    rows, n, first, second = np.array([lost, kept]).T
    means, squares = first / n, np.maximum(second - first**2 / n, 0)
    if rows[0] < _FEWEST_AVERAGED:
        means[0] = np.nan  # a saved file would reveal these rows' outcomes
    pvalue = 1.0
    if n.min() >= _FEWEST_AVERAGED and np.isfinite(means).all() and squares[1] > 0:
        variances = squares / (n - 1)
        # A few dropped rows can be equal by chance, as with a rare 0/1 outcome. With
        # fewer than 30, their variance is taken to be at least that of the kept rows.
        if n[0] < 30:
            variances[0] = variances.max()
        shares = variances / n / (variances / n).sum()
        t = abs(means[0] - means[1]) / np.sqrt((variances / n).sum())
        pvalue = float(2 * stdtr(1 / (shares**2 / (n - 1)).sum(), -t))
    return LostRows(
        round(n[0]), float(origin + means[0]), float(origin + means[1]), pvalue
    )


def raw_z(design: Design, dataset: Dataset) -> pd.Series | None:
    """Return the data column that z is a transform or a coding of, if there is one.

    For ``log(dose)`` that is ``dose``. Every row of ``dataset`` must have z.
    """
    name = design.raw_z_name
    if dataset.raw_z is not None:
        return dataset.raw_z.reset_index(drop=True).infer_objects()
    if name is not None and design.names("z") == [name]:
        return pd.Series(dataset.sample.z[:, 0])
    return None


def _suggested_tail(design: Design, dataset: Dataset) -> str | None:
    """Suggest a condition for ``tail=``, if z's raw column has only a few values."""
    values = raw_z(design, dataset.with_z())
    if values is None or any(v.nunique() > _FEW_VALUES for v in (values[:200], values)):
        return None
    counts = values.value_counts()
    level = counts.index[counts > 0][-1]  # the rarest
    if values.dtype.kind in "if" and len(counts) > 2:
        level = values.max()
    if isinstance(level, float) and level.is_integer():
        level = int(level)
    return f"{syntax.quote(str(design.raw_z_name))} == {listing([level])}"
