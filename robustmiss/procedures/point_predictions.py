"""Point predictions: by any predictor, from whatever z a row has, on either scale."""

from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError, RobustMissError
from robustmiss.procedures.fitting import Fit, Solution, log_smearing
from robustmiss.procedures.new_rows import read_available, read_rows


def predict(fit: Fit, data: Any, which: str, original_scale: bool) -> pd.Series:
    """Return one prediction for each input row, by the predictor named ``which``."""
    problem = fit.solution.problem
    _check_scale(fit.solution, which, original_scale)
    if which == "available":
        rows, z = read_available(problem, data)
        values = _predict_available(fit, rows, z, original_scale)
    else:
        rows = read_rows(problem, data, "xz" if which == "oracle" else "x", "predict()")
        values = _predict_with(fit, which, rows, rows.sample.z, original_scale)
    return pd.Series(rows.spread(values), rows.index, name=which)


def checked_prediction(fit: Fit, rows: Dataset, which: str | None = None) -> Array:
    """Predict by the fit's own predictor, or the robust one, which may extrapolate."""
    solution, x = fit.solution, rows.sample.x
    if (which or fit.own) != "robust":
        return fit.predict(x)
    (values,), (correction,) = solution.predictor.robust(x)
    try:
        far = np.abs(correction) > solution.correction_limit
    except RobustMissError:  # an older file, which has neither the limit nor the rows
        return values
    if far.any():
        diagnostics.warn_of(diagnostics.on_extrapolation(rows.labels[far], len(x)))
    return values


def _check_scale(solution: Solution, which: str, original_scale: Any) -> None:
    options.flag("original_scale", original_scale)
    design = solution.problem.design
    if original_scale and which == "tail_prob":
        raise ArgumentError(
            "A probability has no other scale. Leave original_scale out."
        )
    if original_scale and not design.logs_outcome:
        raise ArgumentError(
            "original_scale=True needs a formula whose outcome is the natural "
            "logarithm of a column, as in 'np.log(y) ~ ...', and this outcome is "
            f"{design.names('y')[0]}. Write it so, or transform the predictions "
            "yourself."
        )


def _predict_with(fit: Fit, which: str, rows: Dataset, z: Array, smear: bool) -> Array:
    """Predict by the named predictor; ``smear`` turns log y into the mean of y."""
    solution, x = fit.solution, rows.sample.x
    if which == fit.own:
        values = checked_prediction(fit, rows)
        return np.exp(values + fit.log_smearing) if smear else values
    if which == "oracle":
        values = solution.predictor.linear.predict_oracle(x, z)[0]
    elif which == "robust":
        values = checked_prediction(fit, rows, which)
    else:
        values = solution.predictor.predict(x, which)[0]
    return np.exp(values + solution.log_smearing[which]) if smear else values


def _predict_available(fit: Fit, new: Dataset, z: Array, smear: bool) -> Array:
    """Predict each row from x and whichever columns of z it has."""
    solution, x = fit.solution, new.sample.x
    values = np.empty(len(x))
    patterns, of_row = np.unique(np.isnan(z), axis=0, return_inverse=True)
    for i, absent in enumerate(patterns):
        rows = of_row.ravel() == i
        if absent.all() or not absent.any():
            which = fit.own if absent.all() else "oracle"
            values[rows] = _predict_with(
                fit, which, new.restricted(rows), z[rows], smear
            )
        else:
            values[rows] = _predict_from_part_of_z(solution, x[rows], z[rows], absent)
            if smear:
                train = solution.problem.scored(
                    "original_scale with a part of z"
                ).sample
                errors = train.y - _predict_from_part_of_z(
                    solution, train.x, train.z, absent
                )
                values[rows] = np.exp(
                    values[rows] + log_smearing(errors, train.weigh())
                )
    return values


def _predict_from_part_of_z(
    solution: Solution, x: Array, z: Array, absent: Array
) -> Array:
    """Predict by least squares on x and the columns of z that are not ``absent``."""
    linear = solution.predictor.linear
    filled = solution.z_given_x.filled(linear, x, z, absent)
    return linear.predict_oracle(x, filled)[0]
