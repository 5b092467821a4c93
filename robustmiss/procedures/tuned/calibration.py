"""The calibration of any fit's risks: held out, in sample or, if tuned, out of fold."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.risks import PRECISION, RiskRows
from robustmiss.core.inference.units import Units
from robustmiss.core.sample import Array
from robustmiss.diagnostics.validation import on_other_clusters
from robustmiss.procedures.crossval import precision_from_counts
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.fold_plan import expand_counts
from robustmiss.procedures.new_rows import (
    blocks_for_risks,
    read_with_or_without_z,
    units_of,
    with_training_design,
)
from robustmiss.procedures.tuned.tuning import TunedFit


def calibrate(fit: Fit, data: Any) -> tuple[Array, Array]:
    """Return a binomial fit's calibration measures, and their precision.

    ``RiskRows.measure`` describes both. Standard errors that need the training rows
    are NaN if those are gone.
    """
    problem = fit.solution.problem
    diagnostics.warn_of(diagnostics.on_hidden_units(problem.settings.sources))
    has_rows = problem.dataset is not None
    if data is not None or (has_rows and not isinstance(fit, TunedFit)):
        rows, units = risks_by_row(fit, data, "calibration()")
        return rows.measure(units)
    measures = fit.risks
    assert measures is not None
    if not isinstance(fit, TunedFit):
        header, parts = fit.solution.header, fit.in_sample
        return measures, precision_from_counts(header, parts)
    paper = fit.validation.precision_of_risks
    own = paper[:1].copy()
    own[..., PRECISION.index("df") :] = np.nan
    if has_rows and fit.rows is not None:
        rows, units = risks_by_row(fit, None, "calibration()")
        own[..., 1:] = replace(rows, errors=rows.errors[-1:]).measure(units)[1][..., 1:]
    return measures, np.vstack([paper, own])


def risks_by_row(fit: Fit, data: Any, purpose: str) -> tuple[RiskRows, Units]:
    """Return each row's risks and its independent unit; by default in training."""
    problem, predictor = fit.solution.problem, fit.solution.predictor
    if data is None and isinstance(fit, TunedFit):
        return _out_of_fold(fit, purpose)
    if data is None:
        rows = replace(problem.training(purpose), structure=fit.structure)
        z_weights = problem.estimator(purpose).own_z_weights
    else:
        rows, z_weights = read_with_or_without_z(problem, data)
        by_input_row = rows.spread(z_weights)
        column = fit.cluster_column(rows)
        overlooked = column is None and _has_other_clusters(fit)
        diagnostics.warn_of(on_other_clusters(purpose, overlooked))
        rows = with_training_design(problem, rows, fit.dependence, purpose, column)
        z_weights = by_input_row[rows.rows]  # the rows may now be in time order
    return fit.risk_rows(rows.sample, z_weights), units_of(rows, predictor)


def _has_other_clusters(fit: Fit) -> bool:
    """Tell whether ``cov_kwds`` gave clusters that the model's own groups split."""
    rows, own = fit.solution.problem.dataset, fit.structure.groups
    if rows is None or rows.structure.groups is None or own is None:
        return False
    return rows.structure.splits(own)


def _out_of_fold(fit: TunedFit, purpose: str) -> tuple[RiskRows, Units]:
    """Return the training rows' risks, from their mean deviance over repeated folds."""
    found = fit.out_of_fold(purpose)
    estimator, origin = expand_counts(fit.solution.problem, purpose)
    sample, losses = estimator.sample, found.losses[:, origin]
    held_out = ~np.isnan(losses[0])  # forward folds never predict the first rows
    # A row's deviance is -2 log of the probability that its outcome was given.
    errors = (1 - 2 * sample.y) * np.expm1(-losses / 2)
    rows = RiskRows(
        y=sample.y,
        tail=fit.solution.predictor.region.contains(sample)[0],
        errors=errors,
        row_weights=sample.row_weights() * held_out,
        z_weights=estimator.own_z_weights * held_out,
        counts=np.ones(len(sample)),
    )
    structure, codes = fit.structure.take(origin), found.units
    if structure.serial and structure.groups is None:
        codes = blocks_for_risks(codes, sample, fit.solution.predictor)
    return rows, Units.within(structure, codes)
