"""What every kind of fit can do, and the fit with a penalty."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.estimation import penalties
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    decompose,
)
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.inference.risks import RiskRows
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError
from robustmiss.options import PenaltyMethod, Seed
from robustmiss.problem import Problem, not_with_absorb
from robustmiss.procedures.fold_plan import FoldOptions, plan_folds
from robustmiss.procedures.new_rows import Dependence
from robustmiss.procedures.solution import GatedSolution, Solution


@dataclass(frozen=True, eq=False)
class Column:
    """What a fit shows of itself in a comparison.

    Attributes
    ----------
    method, covariance : str
        How it was fitted, and its kind of standard errors; "-" if it has none.
    estimates : DataFrame
        A row for each coefficient, with its ``part``, ``term``, ``coef`` and
        ``std_err``.
    weak : bool
        Whether some of them rest on a weak first stage.
    """

    method: str
    covariance: str
    estimates: pd.DataFrame
    weak: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """The base of plain, penalised and tuned fits, which procedures take alike.

    ``own`` names the fit's default predictor: "robust", or "tuned" for a tuned fit.
    """

    solution: Solution
    own: ClassVar[str] = "robust"

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that was stated with the model, if any."""
        dataset = self.solution.problem.dataset
        return RowStructure() if dataset is None else dataset.structure

    @property
    def dependence(self) -> Dependence:
        """How the rows are taken to depend on each other.

        Unlike ``structure``, it is known after the training rows are removed.
        """
        stated = RowStructure.outline(self.solution.problem.settings.sources)
        if stated.groups is not None:
            return "clusters"
        return "series" if stated.serial else "none"

    def cluster_column(self, held: Dataset) -> str | None:
        """Name the column of held-out rows that has the clusters in ``cov_kwds``."""
        return None

    @property
    def t_df(self) -> int | None:
        """The degrees of freedom if intervals use t; None if they use the normal."""
        return None

    @property
    def bounded(self) -> bool:
        """Whether the fit's own predictions are cut to [0, 1]."""
        return False

    def column(self) -> Column:
        """Return the fit's column of a comparison: by default, without errors."""
        solution = self.solution
        oracle = solution.oracle_frame()
        parts = [
            solution.params_frame(),
            oracle.assign(part="oracle", term=oracle.index),
        ]
        estimates = pd.concat(parts, ignore_index=True).assign(std_err=np.nan)
        return Column(solution.predictor.wording.method, "-", estimates, solution.weak)

    def for_replicate(self, solution: Solution) -> "Fit":
        """Return a fit of this kind around a bootstrap replicate's solution."""
        return replace(self, solution=solution)

    def predict(self, rows: Sample) -> Array:
        """Return the predictions of the fit's default predictor."""
        return self.solution.predictor.predict(rows, "robust")[0]

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of the predictors that ``errors`` and ``decompose`` measure."""
        return self.solution.predictor.loss.predictors

    def errors(self, sample: Sample) -> tuple[Array, Array]:
        """Return the (predictors, 1, n) errors, and the (1, n) tail labels."""
        return self.solution.predictor.errors(sample)

    def losses(self, sample: Sample) -> tuple[Array, Array]:
        """Return the (predictors, n) losses, and the (n,) tail labels."""
        errors, tail = self.errors(sample)
        return self.solution.predictor.loss.values(sample.y, errors[:, 0]), tail[0]

    def risk_rows(self, sample: Sample, z_weights: Array) -> RiskRows:
        """Return every predictor's risks in some rows, of which some may lack z."""
        return RiskRows.of(self.errors(sample), sample, z_weights)

    def risks_on(self, sample: Sample) -> Array:
        """Return the calibration measures of every predictor, on rows that have z."""
        return self.risk_rows(sample, sample.row_weights()).measure()[0]

    @property
    def risks(self) -> Array | None:
        """The calibration measures on the training rows; None unless y is binomial."""
        return self.solution.risks

    def decompose(self, sample: Sample) -> Decomposition:
        """Sum each predictor's losses over the inliers and over the tail."""
        return decompose(self.solution.predictor, sample)

    @property
    def in_sample(self) -> Decomposition:
        """The decomposition of the losses on the training rows."""
        return self.solution.in_sample

    @property
    def log_smearing(self) -> float:
        """What to add to a prediction of log y so that its exponential is a mean."""
        return self.solution.log_smearing["robust"]


@dataclass(frozen=True, eq=False)
class PenalisedFit(Fit):
    """A solution with a penalty, and whether cross-validation chose its constants."""

    solution: GatedSolution
    chosen: bool

    @property
    def penalty(self) -> Penalty:
        """The solution's penalty."""
        assert self.solution.penalty is not None
        return self.solution.penalty

    def column(self) -> Column:
        """Return the fit's column of a comparison, which names the penalty."""
        column = super().column()
        return replace(column, method=f"{column.method}, {self.penalty.method}")


def fit_penalised(
    problem: Problem, method: PenaltyMethod, alpha: float | None, cv: Any, rng: Seed
) -> PenalisedFit:
    """Fit with a given penalty, or with one that ``cv`` chooses."""
    method = options.choice("method", method, PenaltyMethod)
    generator = options.generator(rng)
    problem.settings.require_least_squares(
        "fit_regularized() penalises least squares, and has no form for "
        f"family={problem.settings.loss.family!r}. Use fit() or fit_tuned(), or "
        "leave family out."
    )
    if problem.design.absorbed is not None:
        raise not_with_absorb("fit_regularized()", problem.design.absorbed.name)
    estimator = problem.estimator("fit_regularized()")
    if estimator.sample.measured is not None:
        raise ArgumentError(
            "fit_regularized() does not go with missing_z='adjust', whose working "
            "models are not penalised. Use fit(), or missing_z='drop'."
        )
    basis = estimator.basis
    if method == "spice":
        if alpha is not None:
            raise ArgumentError("SPICE has no tuning constant. Leave alpha out.")
        penalty = penalties.given_penalty(basis, method, 1.0)
    elif alpha is None:
        plan = plan_folds(
            problem, estimator.fit().predictor, FoldOptions(cv), generator
        )
        pairs = ((fold.train, fold.test) for fold in plan.folds)
        penalty = penalties.choose_penalty(plan.estimator.sample, basis, method, pairs)
    else:
        alpha = options.number("alpha", alpha, 0, ends="[)")
        penalty = penalties.given_penalty(basis, method, alpha)
    solution = GatedSolution.solve(problem, "fit_regularized()", penalty)
    return PenalisedFit(solution, chosen=alpha is None and method != "spice")
