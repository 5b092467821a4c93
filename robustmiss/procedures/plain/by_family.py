"""Choosing between least squares and the GLMs, by the model's family."""

from typing import Any

from robustmiss import diagnostics, options
from robustmiss.exceptions import ArgumentError
from robustmiss.options import CovType
from robustmiss.problem import Problem
from robustmiss.procedures.out_of_core.fitting import fit_partitions
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.glm import fit_glms
from robustmiss.procedures.plain.least_squares import fit_least_squares

_DEFAULT_BUDGET = 0.05


def fit_plain(
    problem: Problem,
    cov_type: CovType | None = None,
    cov_kwds: Any = None,
    use_t: bool | None = None,
    budget: float | None = None,
) -> PlainFit:
    """Fit the paper's method, or for a family with a link the GLMs."""
    loss = problem.settings.loss
    if budget is not None and loss.gated:
        raise ArgumentError(
            "fit() takes max_inlier_increase with a family only, as the paper's "
            "predictor has no budget. Use fit_tuned(max_inlier_increase, "
            "linear=True)."
        )
    budget = _DEFAULT_BUDGET if budget is None else budget
    budget = options.number("max_inlier_increase", budget, 0, ends="[)")
    diagnostics.warn_of(diagnostics.on_budget(budget, loss))
    return fit_within(problem, budget, cov_type, cov_kwds, use_t)


def fit_within(
    problem: Problem,
    budget: float,
    cov_type: CovType | None = None,
    cov_kwds: Any = None,
    use_t: bool | None = None,
) -> PlainFit:
    """Fit as ``fit_plain`` does, with a checked budget that only a GLM has use for."""
    if problem.settings.loss.gated:
        fit = fit_least_squares if problem.settings.in_memory else fit_partitions
        return fit(problem, cov_type, cov_kwds, use_t)
    return fit_glms(problem, budget, cov_type, cov_kwds, use_t)
