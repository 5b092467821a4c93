"""Point predictions: by any predictor, from whatever z a row has, on either scale."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.diagnostics.tuning import on_risks_out_of_range
from robustmiss.exceptions import ArgumentError
from robustmiss.problem import Problem
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.new_rows import read_available, read_rows
from robustmiss.procedures.solution import Solution, log_smearing


def check_request(problem: Problem, which: str, original_scale: bool) -> None:
    """Refuse a predictor or a scale that the model does not have."""
    settings = problem.settings
    if which not in (*settings.kind.outputs, "available", "tuned"):
        raise ArgumentError(diagnostics.no_gate(f"which={which!r}", settings.loss))
    if options.flag("original_scale", original_scale) and which == "tail_prob":
        raise ArgumentError(
            "A probability has no other scale. Leave original_scale out."
        )
    if original_scale and problem.log_shift is None:
        raise ArgumentError(diagnostics.NOT_A_LOGARITHM)


def predict(fit: Fit, data: Any, which: str, original_scale: bool) -> pd.Series:
    """Return one prediction for each input row, by the predictor named ``which``."""
    problem = fit.solution.problem
    check_request(problem, which, original_scale)
    shift = problem.log_shift if original_scale else None
    if which == "available":
        rows, z = read_available(problem, data)
        rows = replace(rows, sample=replace(rows.sample, z=z))
        values = _predict_available(fit, rows, original_scale)
    else:
        rows = read_rows(problem, data, "xz" if which == "oracle" else "x", "predict()")
        values = _predict_with(fit, which, rows, original_scale)
    if shift is not None:
        values = np.exp(values) - shift
    if fit.own == "tuned" and fit.solution.header.linear_probability:
        values = _as_risks(fit, values, which)
    return pd.Series(rows.spread(values), rows.index, name=which, copy=False)


def _as_risks(fit: Fit, values: Array, which: str) -> Array:
    """Keep a tuned fit's predictions of a 0/1 outcome to [0, 1], or warn.

    With "available" the oracle's values stand beside tuned ones, and are cut as those
    are. The paper's predictors, asked for by name, keep their values.
    """
    if which == "available" and fit.bounded:
        return np.clip(values, 0, 1)
    if which != "tuned":  # a linear fit's summary counts its own values out of range
        outside = int(np.count_nonzero((values < 0) | (values > 1)))
        diagnostics.warn_of(on_risks_out_of_range(outside, len(values), which))
    return values


def checked_prediction(fit: Fit, rows: Dataset, which: str) -> Array:
    """Predict by the named predictor, and warn if the paper's one extrapolates."""
    if which == "tuned":
        return fit.predict(rows.sample)
    return fit.solution.predict(rows, which)


def _predict_with(fit: Fit, which: str, rows: Dataset, smear: bool) -> Array:
    """Predict by the named predictor; ``smear`` adds the log of its smearing factor."""
    values = checked_prediction(fit, rows, which)
    if not smear:
        return values
    own = which == fit.own
    return values + (fit.log_smearing if own else fit.solution.log_smearing[which])


def _predict_available(fit: Fit, rows: Dataset, smear: bool) -> Array:
    """Predict each row from x and whichever columns of z it has."""
    solution = fit.solution
    values = np.empty(len(rows.sample))
    patterns, of_row = np.unique(np.isnan(rows.sample.z), axis=0, return_inverse=True)
    for i, absent in enumerate(patterns):
        alike = of_row.ravel() == i
        some = rows.restricted(alike)
        if absent.all() or not absent.any():
            which = fit.own if absent.all() else "oracle"
            values[alike] = _predict_with(fit, which, some, smear)
            continue
        values[alike] = _predict_from_part_of_z(solution, some.sample, absent)
        if smear:
            train = solution.problem.scored("original_scale with a part of z").sample
            errors = train.y - _predict_from_part_of_z(solution, train, absent)
            values[alike] += log_smearing(errors, train.weigh())
    return values


def _predict_from_part_of_z(solution: Solution, rows: Sample, absent: Array) -> Array:
    """Apply the oracle, with the ``absent`` columns imputed from x and the others."""
    predictor = solution.predictor
    filled = solution.z_given_x.filled(predictor.linear, rows.x, rows.z, absent)
    return predictor.predict(replace(rows, z=filled), "oracle")[0]
