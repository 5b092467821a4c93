"""Point predictions: by any predictor, from whatever z a row has, on either scale."""

from typing import Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.sample import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.procedures.fitting import Fit, Solution, log_smearing
from robustmiss.procedures.new_rows import read_available, read_rows


def predict(fit: Fit, data: Any, which: str, original_scale: bool) -> pd.Series:
    """Return one prediction for each input row, by the predictor named ``which``."""
    problem = fit.solution.problem
    _check_scale(fit.solution, which, original_scale)
    if which == "available":
        rows, z = read_available(problem, data)
        values = _predict_available(fit, rows.sample.x, z, original_scale)
    else:
        rows = read_rows(problem, data, "xz" if which == "oracle" else "x", "predict()")
        values = _predict_with(fit, which, rows.sample.x, rows.sample.z, original_scale)
    return pd.Series(rows.spread(values), rows.index, name=which)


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


def _predict_with(fit: Fit, which: str, x: Array, z: Array, smear: bool) -> Array:
    """Predict by the named predictor; ``smear`` turns log y into the mean of y."""
    solution = fit.solution
    if which == fit.own:
        values = fit.predict(x)
        return np.exp(values + fit.log_smearing) if smear else values
    if which == "oracle":
        values = solution.predictor.linear.predict_oracle(x, z)[0]
    else:
        values = solution.predictor.predict(x, which)[0]
    return np.exp(values + solution.log_smearing[which]) if smear else values


def _predict_available(fit: Fit, x: Array, z: Array, smear: bool) -> Array:
    """Predict each row from x and whichever columns of z it has."""
    solution = fit.solution
    values = np.empty(len(x))
    patterns, of_row = np.unique(np.isnan(z), axis=0, return_inverse=True)
    for i, absent in enumerate(patterns):
        rows = of_row.ravel() == i
        if absent.all():
            values[rows] = _predict_with(fit, fit.own, x[rows], z[rows], smear)
        elif not absent.any():
            values[rows] = _predict_with(fit, "oracle", x[rows], z[rows], smear)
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
