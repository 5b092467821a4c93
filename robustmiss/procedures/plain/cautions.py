"""Checks of whether a fit's standard errors suit its rows. They give notes only.

Each flags a case in which docs/evidence/coverage.rst finds 95% intervals to cover
less than about 90%.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtri

from robustmiss import diagnostics
from robustmiss.core.inference.influence_values import InfluenceValues
from robustmiss.core.inference.persistence import (
    persistence,
    share_within_lags,
    with_mean,
)
from robustmiss.core.inference.sandwich import Sandwich, leverages, totals_of_w_o
from robustmiss.core.resampling.folds import have_fixed_effects
from robustmiss.core.resampling.replication import stretch_count
from robustmiss.core.row_structure import n_codes
from robustmiss.core.sample import Array, Sample
from robustmiss.procedures.solution import Solution

# An interval whose variance is this share of the true one covers 91%.
_LEAST_SHARE = 0.75
_FALSE_ALARMS = 0.01  # over all coefficients of a fit
_MOST_ROWS = 20_000  # beyond this, single rows are not searched for high leverage
_SHORT_PANEL = 30


def cautions(
    solution: Solution,
    sandwich: Sandwich,
    influence: Callable[[], InfluenceValues],
    variances: Array,
) -> list[str]:
    """List the notes on a fit whose rows are in memory; ``variances`` are w_o's."""
    dataset = solution.problem.training("This result")
    stated, kind = dataset.structure, sandwich.kind
    notes = _on_dynamic_panel(solution)
    if not (variances > 0).any():
        return notes
    if kind in ("HAC", "hac-groupsum", "hac-panel"):
        notes += _on_lags(solution, sandwich, influence(), variances)
    if kind in ("cluster", "stratified") and sandwich.groups is not None:
        mass = np.bincount(sandwich.groups, dataset.sample.row_weights())
        notes += diagnostics.uneven_clusters(len(mass), mass.sum() ** 2 / (mass @ mass))
    by_entity = kind in ("cluster", "hac-panel", "jackknife") and not sandwich.in_time
    if by_entity and stated.entities is not None and sandwich.other_groups is None:
        notes += _on_common_shocks(
            influence(), stated.times(0), stated.entities, variances
        )
    if kind in ("HC0", "HC1") and dataset.sample.size <= _MOST_ROWS:
        notes += _on_high_leverage(influence(), variances)
    return notes


def _largest_ratio(totals: Array, size: int, variances: Array) -> float:
    """Return how many times its variance the units' ``totals`` give any coefficient."""
    known = variances > 0
    found = (totals[:, known] ** 2).sum(axis=0) * len(totals) / (len(totals) - 1)
    return float((found / float(size) ** 2 / variances[known]).max())


def _on_lags(
    solution: Solution, sandwich: Sandwich, influence: InfluenceValues, variances: Array
) -> list[str]:
    """Note lags that are too few, by an AR(1) or by the totals of long stretches."""
    structure = solution.problem.training("This result").structure
    n, known = len(influence.sample), variances > 0
    times = structure.times(n)
    periods, x, used = n_codes(times), influence.sample.x, np.append(known, known.all())
    if sandwich.kind == "hac-panel":
        assert structure.entities is not None
        order = np.argsort(structure.entities, kind="stable")
        series = totals_of_w_o(influence, np.arange(n))[order]
        rho = persistence(with_mean(series, x)[:, used], structure.entities[order])
    else:
        series = totals_of_w_o(influence, times)
        rho = persistence(with_mean(series, x)[:, used])
    too_few = share_within_lags(rho, sandwich.maxlags, periods) < _LEAST_SHARE
    if not too_few and sandwich.kind != "hac-panel":
        # A cycle, such as the hours of a day, can persist where neighbours do not.
        count = stretch_count(periods, rho)
        starts = np.searchsorted(np.arange(periods) * count // periods, range(count))
        ratio = _largest_ratio(
            np.add.reduceat(series, starts), influence.size, variances
        )
        chance = chdtri(count - 1, _FALSE_ALARMS / known.sum()) / (count - 1)
        too_few = ratio > max(chance, 1 / _LEAST_SHARE)
    return diagnostics.few_lags(sandwich.kind, sandwich.maxlags) if too_few else []


def _on_common_shocks(
    influence: InfluenceValues, periods: Array, entities: Array, variances: Array
) -> list[str]:
    """Note a panel whose periods' totals vary far more than its entities' do."""
    df = n_codes(periods) - 1, n_codes(entities) - 1
    if min(df) < 2:
        return []
    ratio = _largest_ratio(totals_of_w_o(influence, periods), influence.size, variances)
    chance = fdtri(*df, 1 - _FALSE_ALARMS / (variances > 0).sum())
    return (
        diagnostics.common_shocks(ratio)
        if ratio > max(chance, 1 / _LEAST_SHARE)
        else []
    )


def _on_high_leverage(influence: InfluenceValues, variances: Array) -> list[str]:
    """Note a few rows that pull the fit to themselves, and so hide their errors."""
    leverage, known = leverages(influence), variances > 0
    if (1 - leverage.max()) ** 2 > _LEAST_SHARE:
        return []
    to_w_o = influence.params_jacobian()[: len(variances)][known]
    by_hc3 = to_w_o @ Sandwich("HC3", correct=False).covariance(influence)[0]
    ratio = ((by_hc3 * to_w_o).sum(axis=1) / variances[known]).max()
    return diagnostics.high_leverage(ratio) if ratio > 1 / _LEAST_SHARE else []


def _on_dynamic_panel(solution: Solution) -> list[str]:
    """Note a lagged outcome beside entity effects, unless the panel is long."""
    problem = solution.problem
    dataset = problem.training("This result")
    structure = dataset.structure
    entities = structure.groups if structure.entities is None else structure.entities
    if entities is None:
        return []
    # The bias is about 1 / T, and the standard error about 1 / sqrt(N T).
    periods = len(entities) / n_codes(entities)
    if periods >= max(_SHORT_PANEL, n_codes(entities)):
        return []
    if not have_fixed_effects(entities, problem.estimator("This result")):
        return []
    sample, absorbed = dataset.sample, problem.design.absorbed
    if absorbed is not None:
        sample = replace(sample, x=absorbed.raw_x(sample))
    lagged = problem.design.lags_outcome or _has_previous_y(sample, entities)
    return diagnostics.dynamic_panel_bias(periods) if lagged else []


def _has_previous_y(sample: Sample, entities: Array) -> bool:
    """Tell whether a column of x, made by the user, is the entity's previous y."""
    order = np.argsort(entities, kind="stable")
    pairs = np.flatnonzero(np.diff(entities[order]) == 0)
    # An outcome that is mostly one value would match any dummy that mostly has it.
    pairs = pairs[sample.y[order[pairs]] != np.median(sample.y)]
    pairs = pairs[:: max(len(pairs) // 200, 1)]
    same = np.isclose(sample.x[order[pairs + 1]], sample.y[order[pairs], None])
    varies = np.ptp(sample.x, axis=0) > 0
    # A gap in time breaks a few pairs.
    return len(pairs) >= 5 and bool((same[:, varies].mean(axis=0) > 0.8).any())
