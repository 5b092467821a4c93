"""What least squares and the GLMs share: the covariance that ``cov_type`` asks for."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array
from robustmiss.diagnostics import Finding
from robustmiss.options import CovType
from robustmiss.procedures.fitting import Column, Fit
from robustmiss.procedures.plain.inference import Inference


@dataclass(frozen=True, eq=False)
class PlainFit(Fit):
    """An unpenalised solution. Its inference is computed on first use."""

    sandwich: Sandwich
    known_inference: Inference | None = None

    @property
    def structure(self) -> RowStructure:
        """The dependence between rows that is stated, or that the errors assume."""
        return super().structure.with_errors(self.sandwich.kind, self.sandwich.groups)

    @cached_property
    def inference(self) -> Inference:
        """The covariance of the estimates, from a file or else computed."""
        return self.known_inference or self.infer(whole=False)

    @abstractmethod
    def infer(self, whole: bool) -> Inference:
        """Compute the inference; unless ``whole``, a large fit gets variances only."""

    @abstractmethod
    def influence_on_predictions(self) -> InfluenceValues:
        """Return the rows' influence on all that a robust prediction depends on."""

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
        clusters, facts = self.inference.clusters, self.solution.problem.facts
        domain = (
            self.sandwich.kind == "cluster" and self.sandwich.stratum_sizes is not None
        )
        if (self.sandwich.kind == "stratified" or domain) and facts.sizes is not None:
            return facts.sizes.df
        return facts.df_resid if clusters is None else clusters - 1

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
        if kind == "cluster":
            return f"cluster ({inference.clusters})"
        return f"{kind} ({lags} lags)" if kind.lower().startswith("hac") else kind

    def column(self) -> Column:
        """Return the estimates with their standard errors, for a comparison."""
        errors = np.sqrt(np.maximum(self.inference.cov.diagonal(), 0))
        column = super().column()
        return replace(
            column,
            covariance=self.covariance_name,
            estimates=column.estimates.assign(
                std_err=np.append(errors, self.oracle_errors)
            ),
        )
