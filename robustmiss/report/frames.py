"""Records as labelled tables, which results return and summaries print."""

import numpy as np
import pandas as pd

from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.inference import intervals
from robustmiss.core.inference.gain_curve import SHARES, GainCurve
from robustmiss.core.inference.risks import MEASURES, PARTS
from robustmiss.core.loss import BINOMIAL, Loss
from robustmiss.core.sample import Array
from robustmiss.core.tuning.blends import LinearBlend
from robustmiss.exceptions import ArgumentError, NoCoefficientsError
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.comparison import Entry, HeldOutErrors
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fitting import Fit
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.prediction_intervals import Coverage
from robustmiss.procedures.solution import Solution
from robustmiss.procedures.tuned.tuning import Frontier, GainSources, TunedFit


def decomposition_table(parts: Decomposition, loss: Loss) -> pd.DataFrame:
    """Tabulate one fit's MSEs, counts and changes, with a row for each predictor."""
    counts = parts.counts[0]
    mean = parts.mean_loss[0]
    change = parts.change[0]
    sizes = counts.astype(int) if (counts == np.round(counts)).all() else counts
    return pd.DataFrame(
        {
            loss.key: parts.sums[0].sum(axis=1) / parts.mass.sum(),
            f"{loss.key}_inlier": mean[:, 0],
            f"{loss.key}_tail": mean[:, 1],
            "n_inlier": sizes[0],
            "n_tail": sizes[1],
            "change_inlier": change[:, 0],
            "change_tail": change[:, 1],
        },
        index=[*loss.predictors, "tuned"][: len(mean)],
    )


def ratios_table(coefficients: pd.DataFrame) -> pd.DataFrame:
    """Return the exponentials of coefficients and of their bounds."""
    with np.errstate(over="ignore"):
        ratios = np.exp(coefficients[["coef", "ci_lower", "ci_upper"]])
    return coefficients[["part", "term"]].join(ratios)


def risks_table(risks: Array | None, loss: Loss) -> pd.DataFrame:
    """Tabulate the calibration of each predictor on all, inlier and tail rows."""
    if loss != BINOMIAL:
        raise ArgumentError(
            "Calibration is of the risks of a binary outcome. Build the model with "
            "family='binomial'."
        )
    assert risks is not None
    names = [*loss.predictors, "tuned"][: len(risks)]
    index = pd.MultiIndex.from_product([names, PARTS], names=["predictor", "rows"])
    return pd.DataFrame(risks.reshape(len(index), -1), index, list(MEASURES), copy=True)


def inference_table(
    solution: Solution, cov: Array, alpha: float, df: int | None
) -> pd.DataFrame:
    """Return the parameters with errors, tests and intervals, by t if ``df`` is set."""
    return _with_tests(solution.params_frame(), _standard_errors(cov), alpha, df)


def oracle_inference_table(fit: PlainFit, alpha: float) -> pd.DataFrame:
    """Return the oracle's coefficients of z with errors, tests and intervals."""
    oracle = fit.solution.oracle_frame()
    return _with_tests(oracle, fit.oracle_errors, alpha, _oracle_df(fit))


def _oracle_df(fit: Fit) -> int | None:
    df = fit.t_df
    if df is not None and df == fit.solution.problem.facts.df_resid:
        df -= fit.solution.problem.facts.q  # the oracle fits z's columns too
    return df


def entry_ratios_table(entry: Entry, alpha: float) -> pd.DataFrame:
    """Return the ratios of one fit in a comparison, with the fit's own intervals."""
    estimates = entry.column.estimates
    of_z = estimates["part"] == "oracle"
    tables = [
        _with_tests(rows, rows["std_err"].to_numpy(float), alpha, df)
        for rows, df in (
            (estimates[~of_z], entry.fit.t_df),
            (estimates[of_z], _oracle_df(entry.fit)),
        )
    ]
    return ratios_table(pd.concat(tables))


def tuned_params_table(fit: TunedFit, alpha: float) -> pd.DataFrame:
    """Return the coefficients of a linear tuned fit, and their inference."""
    if not isinstance(fit.blend, LinearBlend):
        raise NoCoefficientsError(
            "A flexible tuned predictor has no coefficients. Use "
            "fit_tuned(linear=True) for one that has, or .paper for w_o and w_c."
        )
    solution = fit.solution
    coef = {"coef": fit.blend.params(solution.predictor)}
    table = pd.DataFrame(coef, solution.problem.design.names("x"))
    return _with_tests(table, _standard_errors(fit.blend.cov), alpha, None)


def _standard_errors(cov: Array) -> Array:
    return np.sqrt(np.maximum(cov.diagonal(), 0))


def _with_tests(
    table: pd.DataFrame, error: Array, alpha: float, df: int | None
) -> pd.DataFrame:
    """Add coef / error, its p-value, and the bounds coef +/- critical value * error."""
    error = np.where(table["coef"].isna(), np.nan, error)
    statistic = table["coef"] / error
    margin = intervals.critical_value(alpha, df) * error
    return table.assign(
        std_err=error,
        **{"z" if df is None else "t": statistic},
        pvalue=intervals.pvalues(statistic, df),
        ci_lower=table["coef"] - margin,
        ci_upper=table["coef"] + margin,
    )


def bootstrap_table(
    replicates: Replicates, alpha: float, method: IntervalMethod
) -> pd.DataFrame:
    """Return each statistic with its standard error and interval."""
    lower, upper = replicates.bounds(alpha, method).T
    return pd.DataFrame(
        {
            "coef": replicates.estimate,
            "std_err": replicates.errors,
            "ci_lower": lower,
            "ci_upper": upper,
            "n_valid": replicates.n_valid,
        },
        index=replicates.names,
    )


def validation_table(validation: CrossValidation | HeldOutErrors) -> pd.DataFrame:
    """Tabulate held-out mean losses, with the standard errors of their changes."""
    inlier, tail = validation.change_errors.T
    table = decomposition_table(validation.decomposition, validation.header.loss)
    return table.assign(se_change_inlier=inlier, se_change_tail=tail)


def frontier_table(frontier: Frontier) -> pd.DataFrame:
    """Return the estimated changes in MSE at each budget, with standard errors."""
    return pd.DataFrame(
        {
            "budget": frontier.budgets,
            "change_inlier": frontier.change[:, 0],
            "change_tail": frontier.change[:, 1],
            "se_change_inlier": frontier.error[:, 0],
            "se_change_tail": frontier.error[:, 1],
            "chosen": frontier.budgets == frontier.budget,
        }
    )


def sources_table(frontier: Frontier, gain_sources: GainSources) -> pd.DataFrame:
    """Split the tuned changes in MSE as ``TunedResults.gain_sources`` describes."""
    total = frontier.change[frontier.chosen]
    rows = {
        "flexibility": gain_sources.unweighted,
        "tail_weighting": total - gain_sources.unweighted,
        "total": total,
        "mean_shift": gain_sources.shifted,
    }
    return pd.DataFrame(rows, ["change_inlier", "change_tail"]).T


def shares_table(fit: TunedFit) -> pd.Series:
    """Return the share of the optimistic predictor, and of each learner."""
    shares = {name: share.sum() for name, share in fit.blend.shares.items()}
    optimistic = max(1 - sum(shares.values()), 0.0)
    return pd.Series({"optimistic": optimistic, **shares}, name="share")


def coverage_table(coverage: Coverage) -> pd.DataFrame:
    """Return the coverage and mean width overall, on inliers and in the tail."""
    held = coverage.held
    parts = {
        "overall": np.ones_like(held.tail),
        "inlier": ~held.tail,
        "tail": held.tail,
    }
    table = {}
    for name, rows in parts.items():
        row_weights = held.z_weights[rows]
        total = row_weights.sum() or np.nan
        table[name] = {
            "coverage": row_weights @ coverage.covered[rows] / total,
            "mean_width": row_weights @ coverage.width[rows] / total,
            "n": round(held.counts[rows].sum()),
        }
    return pd.DataFrame.from_dict(table, orient="index")


def gain_table(curve: GainCurve, alpha: float = 0.05) -> pd.DataFrame:
    """Return a gain curve, with a row for each share of the rows measured."""
    low, high = curve.bounds(alpha)
    return pd.DataFrame(
        {
            "share": SHARES,
            "gain": curve.earned,
            "ci_lower": low,
            "ci_upper": high,
            "random": SHARES,
            "best": curve.best,
        }
    )
