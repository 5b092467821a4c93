"""What least squares and the GLMs share: the covariance that ``cov_type`` asks for."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.glm_influence import OracleInfluence
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.resampling.replication import Replication
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.diagnostics import Finding
from robustmiss.options import CovType
from robustmiss.procedures.fitting import Column, Fit
from robustmiss.procedures.new_rows import Dependence, matching_column
from robustmiss.procedures.plain.cautions import cautions
from robustmiss.procedures.plain.inference import Inference, sandwich_inference
from robustmiss.procedures.plain.refits import Refits, replication_for
from robustmiss.procedures.plain.unmeasured import Unmeasured, across_absorbed_groups


@dataclass(frozen=True, eq=False)
class PlainFit(Fit):
    """An unpenalised solution. Its inference is computed on first use."""

    sandwich: Sandwich
    known_inference: Inference | None = None

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that is stated, or that the errors assume."""
        return self.sandwich.structure(super().structure)

    @property
    def dependence(self) -> Dependence:
        """How the model, or else the standard errors, take the rows to depend."""
        sandwich = self.sandwich
        if sandwich.kind == "cluster" or sandwich.clusterings or sandwich.column:
            return "clusters"
        stated = super().dependence
        return "series" if stated == "none" and sandwich.in_time else stated

    def cluster_column(self, held: Dataset) -> str | None:
        """Name the column of held-out rows that has the clusters in ``cov_kwds``."""
        sandwich, rows = self.sandwich, self.solution.problem.dataset
        if sandwich.column is not None:
            return sandwich.column if held.source.has(sandwich.column) else None
        if rows is None or sandwich.in_time or sandwich.groups is None:
            return None
        if rows.structure.has_groups(sandwich.groups):
            return None
        return matching_column(sandwich.groups, rows, held)

    @cached_property
    def inference(self) -> Inference:
        """The covariance of the estimates, from a file or else computed."""
        return self.known_inference or self.infer(whole=False)

    def infer(self, whole: bool) -> Inference:
        """Compute the inference; unless ``whole``, a large fit gets variances only."""
        solution, sandwich = self.solution, self.sandwich
        influence = cache(self.influence)
        if sandwich.by_refits:
            found = self.from_refits()
        else:
            found = self.from_sandwich(influence(), whole)
            on_x, on_z = solution.predictor.infinite
            infinite = np.append(
                solution.predictor.params(on_x), np.where(on_z, np.nan, 0)
            )
            found = found.without(np.isnan(infinite))
        flags = self.unmeasured.estimates(solution)
        if solution.problem.design.absorbed is not None and not sandwich.by_refits:
            flags |= across_absorbed_groups(solution, sandwich.clusterings)
        found = found.without_unmeasured(flags, solution, sandwich)
        variances = found.cov.diagonal()[: solution.predictor.listed]
        notes = cautions(solution, sandwich, influence, variances)
        return replace(found, cautions=[*found.cautions, *notes])

    @abstractmethod
    def influence(self) -> InfluenceValues:
        """Return the rows' influence on the estimates."""

    def from_sandwich(self, influence: Any, whole: bool) -> Inference:
        """Return the inference by the sandwich, before any error is set to NaN."""
        return sandwich_inference(self.solution, self.sandwich, influence, True)[0]

    def from_refits(self) -> Inference:
        """Return the inference by the jackknife, or by replicate weights."""
        return self.refits.inference()[0]

    @cached_property
    def replication(self) -> tuple[Replication, str]:
        """The refits that follow these errors' design, and what their units are."""
        return replication_for(self.solution, self.sandwich, self.influence)

    @cached_property
    def refits(self) -> Refits:
        """The predictor under each replicate of ``replication``."""
        return Refits.run(self.solution, *self.replication)

    @cached_property
    def unmeasured(self) -> Unmeasured:
        """What a single one of the sandwich's clusters or periods determines."""
        # A refit without that cluster shows the same, by losing the estimate.
        clusterings = [] if self.sandwich.by_refits else self.sandwich.clusterings
        if self.solution.problem.facts.df_resid <= 0:
            clusterings = []
        return Unmeasured.find(
            self.solution.estimator("Analytic inference"), clusterings
        )

    def prediction_variance(self, rows: Sample, which: str) -> Array:
        """Return the variance of the named predictions, on the scale of the link.

        For a sandwich it is g'Vg, with g a prediction's gradient. It is NaN where the
        design cannot measure it.
        """
        if rows.absorbed is not None:  # it rests on the effect of the row's group
            return np.full(len(rows), np.nan)
        if self.sandwich.by_refits:
            return self.refits.variance(rows, which)
        if which == "oracle":
            influence: InfluenceValues = OracleInfluence(
                self.solution.problem.regressions("get_prediction()")
            )
        else:
            influence = self.influence_on_predictions()
        cov, indefinite = self.sandwich.covariance(influence)
        if indefinite is not None:
            parts = indefinite or ["the estimates behind a prediction"]
            diagnostics.warn_of(diagnostics.on_indefinite(parts))
        variance = np.empty(len(rows))
        for span in blocks(len(rows), influence.width):
            jacobian = influence.prediction_jacobian(rows.take(span), which)
            variance[span] = ((jacobian @ cov) * jacobian).sum(axis=1)
        return np.where(self.unmeasured.predictions(rows.x), np.nan, variance)

    def influence_on_predictions(self) -> InfluenceValues:
        """Return the rows' influence on all that a prediction from x depends on."""
        return self.influence()

    @cached_property
    def cov(self) -> Array:
        """The full covariance matrix; ``inference`` may have its diagonal only."""
        if self.inference.whole:
            return self.inference.cov
        return self.infer(whole=True).cov

    @cached_property
    def oracle_errors(self) -> Array:
        """The standard errors of the oracle's coefficients of z; NaN if unavailable."""
        problem = self.solution.problem
        errors = self.inference.oracle_errors
        if errors is None and problem.dataset is not None:
            errors = self.infer(whole=False).oracle_errors
        if errors is None:
            return np.full(len(problem.design.names("z")), np.nan)
        return errors

    @property
    def df_inference(self) -> int:
        """The degrees of freedom of t and F tests."""
        inference, facts = self.inference, self.solution.problem.facts
        if inference.df is not None:
            return inference.df
        if self.sandwich.kind == "stratified" and facts.sizes is not None:
            return facts.sizes.df  # in a file before version 5
        return facts.df_resid if inference.clusters is None else inference.clusters - 1

    @property
    def weak(self) -> bool:
        """Whether a weak first stage spoils the intervals of some parameters."""
        return (
            self.solution.weak if self.inference.weak is None else self.inference.weak
        )

    @property
    def most_restrictions(self) -> int | None:
        """The highest rank that clusters allow the covariance; None without them."""
        inference, kind = self.inference, self.sandwich.kind
        if inference.clusters is None or kind == "hac-panel":
            return None
        return self.df_inference + (inference.other_clusters or 0)

    def check_rank(
        self, statistic: float, rank: int, restrictions: int
    ) -> tuple[float, int, list[Finding]]:
        """Return a Wald test's statistic and df, and any finding on its covariance.

        The statistic becomes NaN if there are too few clusters for the restrictions.
        """
        most = self.most_restrictions
        findings = diagnostics.on_short_rank(restrictions, rank, most)
        if most is not None and restrictions > most:
            return np.nan, restrictions, findings
        return statistic, rank, [] if np.isnan(statistic) else findings

    @property
    def t_df(self) -> int | None:
        """``df_inference`` if tests and intervals use t; None for the normal."""
        return self.df_inference if self.sandwich.use_t else None

    @property
    def cov_type(self) -> CovType:
        """The kind of standard errors."""
        return self.sandwich.kind

    @property
    def covariance_name(self) -> str:
        """The kind of standard errors, with the number of clusters or lags."""
        inference = self.inference
        if inference.other_clusters is not None:
            return f"cluster ({inference.clusters}, {inference.other_clusters})"
        kind, lags = self.sandwich.kind, self.sandwich.maxlags
        if kind == "cluster" or self.sandwich.by_refits:
            return f"{kind} ({inference.clusters})"
        return f"{kind} ({lags} lags)" if kind.lower().startswith("hac") else kind

    def column(self) -> Column:
        """Return the estimates with their standard errors, for a comparison."""
        errors = self.inference.errors
        column = super().column()
        return replace(
            column,
            covariance=self.covariance_name,
            weak=self.weak,
            estimates=column.estimates.assign(
                std_err=np.append(errors, self.oracle_errors)
            ),
        )
