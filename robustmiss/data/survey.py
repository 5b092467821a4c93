"""A survey's published design: population sizes, and replicate weights."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset, ReadOptions
from robustmiss.data.row_values import InputRows
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.data.weights import RowNumbers, floats
from robustmiss.exceptions import ArgumentError, DataError, SpecificationWarning, warn
from robustmiss.wording import listing


def replicate_names(given: Any) -> list[str]:
    """Return the names of the columns that ``replicate_weights`` lists or holds."""
    if isinstance(given, pd.DataFrame):
        given = given.columns
    if not isinstance(given, list | tuple | pd.Index | np.ndarray):
        return []
    named = len(given) and isinstance(given[0], str)
    return [name for name in given if isinstance(name, str)] if named else []


def attach_design(
    dataset: Dataset,
    stated: RowLabels,
    numbers: RowNumbers,
    options: ReadOptions,
    subset: bool = False,
) -> tuple[Dataset, dict[str, str | None]]:
    """Give the training rows their design and their weights.

    ``subset`` says that they are a domain. The second value names the columns that the
    per-row options came from.
    """
    sources, rows, given = (
        numbers.sources | stated.sources,
        stated.rows,
        options.per_row,
    )
    if given.get("fpc") is not None and "strata" not in stated.codes:
        one_stratum = np.zeros(len(rows.index), int)
        stated = replace(stated, codes=stated.codes | {"strata": one_stratum})
    domain = subset and "weights" in sources
    dataset = stated.attach(dataset, numbers.values.get("freq_weights"), domain)
    dataset = numbers.attach(dataset)
    structure = dataset.structure
    if structure.strata is not None:
        shares = np.ones(structure.strata.max() + 1)
        if given.get("fpc") is not None:
            column = rows.values(given["fpc"], "fpc")
            sources["fpc"] = rows.source(given["fpc"], column)
            shares = _unsampled_shares(dataset, floats(column, "fpc")[dataset.rows])
        shares = _for_lonely_units(dataset, stated, shares, options.lonely_psu)
        structure = replace(structure, variance_shares=shares)
    if given.get("replicate_weights") is not None:
        sources["replicate_weights"] = None
        matrix = _replicate_matrix(given["replicate_weights"], rows)
        weights = numbers.values.get("weights", np.ones(len(matrix)))
        structure = replace(
            structure,
            replicates=_ratios(matrix, weights, dataset),
            replicate_scales=_scales(options.replicate_scale, matrix.shape[1]),
            replicate_df=_degrees_of_freedom(matrix),
            stated=True,
        )
    return replace(dataset, structure=structure, is_subset=subset), sources


def _unsampled_shares(dataset: Dataset, population: Array) -> Array:
    """Return 1 - n / N for each stratum, from each row's population size N."""
    strata, sizes = dataset.structure.strata, dataset.structure.stratum_sizes
    assert strata is not None and sizes is not None

    def refuse(rows: Array, cause: str, cure: str) -> None:
        if rows.any():
            raise DataError(
                f"fpc {cause}, in row {listing(dataset.labels[rows], 4)}. {cure}"
            )

    meaning = "Give each row the number of sampling units in its stratum's population"
    refuse(np.isnan(population), "is missing", f"{meaning}.")
    of_stratum = np.empty(len(sizes))
    of_stratum[strata] = population
    refuse(
        ~np.isclose(of_stratum[strata], population, rtol=1e-9),
        "varies within a stratum",
        f"{meaning}, or state the strata that it goes with.",
    )
    refuse(
        population < sizes[strata] * (1 - 1e-9),
        "is below the number of sampling units in the sample",
        f"{meaning}. For a sampling fraction f of n units, that is n / f.",
    )
    fractions = np.minimum(sizes / of_stratum, 1)
    if dataset.sample.weights is None and np.ptp(fractions) > 0.01 * fractions.max():
        warn(
            "fpc shows that the strata were sampled at different rates, but there are "
            "no weights, and fpc does not imply any. To estimate for the population, "
            "pass weights= too: for simple random samples, fpc over the sample's "
            "count.",
            SpecificationWarning,
        )
    return 1 - fractions


def _for_lonely_units(
    dataset: Dataset, stated: RowLabels, shares: Array, rule: str
) -> Array:
    """Apply ``lonely_psu`` to the strata with one unit, unless that is all they have.

    "adjust" keeps such a stratum's share, and its unit is then measured from zero.
    """
    strata, sizes = dataset.structure.strata, dataset.structure.stratum_sizes
    assert strata is not None and sizes is not None
    lonely = (sizes == 1) & (shares > 0)
    if sizes.max() < 2 and (sizes.sum() < 2 or rule != "adjust"):
        raise DataError(
            "No stratum has two sampling units, so no variance can be estimated. Merge "
            "similar strata, or use a sample with at least two units."
        )
    if not lonely.any() or rule == "adjust":
        return shares
    if rule == "fail":
        rows = dataset.positions[lonely[strata]]
        raise DataError(
            f"Stratum {listing(stated.values['strata'].iloc[rows].unique(), 4)} has "
            f"only one sampling unit (row {listing(dataset.index[rows], 4)}), so its "
            "variance cannot be estimated. Merge it with a similar stratum, or choose "
            "a rule with lonely_psu=. If the table was cut down to a domain, pass the "
            "whole survey, and the domain as subset=."
        )
    return shares * ~lonely / (np.mean(~lonely) if rule == "average" else 1.0)


def _replicate_matrix(given: Any, rows: InputRows) -> Array:
    """Read a list of columns' names, a table or a matrix as (input rows, R) numbers."""
    columns: list[Any] = []
    if is_table(given):
        frame = given if isinstance(given, pd.DataFrame) else as_table(given).frame()
        columns = [column for _, column in frame.items()]
        if frame is not given:
            columns = [column.to_numpy() for column in columns]  # it has no index
    elif names := replicate_names(given):
        columns = list(given)
        if len(set(names)) < len(columns):
            raise ArgumentError("replicate_weights must name each of its columns once.")
    elif np.ndim(given) == 2:
        columns = list(np.asarray(given).T)
    if len(columns) < 2:
        raise ArgumentError(
            "replicate_weights must be a list of at least two columns' names, or a "
            "matrix with a row for each row of the data and a column for each "
            "replicate."
        )
    name = "replicate_weights"
    return np.array([floats(rows.values(each, name), name) for each in columns]).T


def _ratios(matrix: Array, weights: Array, dataset: Dataset) -> Array:
    """Check the replicate weights in use, and divide them by the full sample's."""
    if (orphans := (weights == 0) & (np.nan_to_num(matrix) != 0).any(axis=1)).any():
        raise DataError(
            f"Row {listing(dataset.index[orphans], 4)} has a weight of zero, but not "
            "in every replicate. Set its replicate_weights to zero too, or for a "
            "domain pass the survey's own weights, and the domain as subset=."
        )
    ratios = matrix[dataset.rows] / weights[dataset.rows, None]
    if (unusable := ~np.isfinite(ratios)).any():
        raise DataError(
            f"replicate_weights has {unusable.sum()} missing or infinite values, in "
            f"row {listing(dataset.labels[unusable.any(axis=1)], 4)}. A row that a "
            "replicate leaves out has the weight 0 there."
        )
    if dataset.sample.measured is not None and (ratios < 0).any():
        raise DataError(
            "replicate_weights has negative values, under which the moments of "
            "missing_z='adjust' need not be a covariance. Use missing_z='drop'."
        )
    # A row's replicate weights scatter about its weight, up to a common factor.
    means = ratios.mean(axis=1)
    noise = ratios.std(axis=1) / np.sqrt(ratios.shape[1]) + 0.01 * np.abs(means)
    if dataset.sample.weights is None:
        noise = 0.01 * np.abs(means)
    if np.median(np.abs(means - np.median(means)) - 2 * noise) > 0:
        warn(
            "The replicate weights do not scatter about weights=, so the standard "
            "errors would be wrong. Pass the full sample's weight as weights=, even "
            "if it is constant. If the columns are factors, multiply them by it first.",
            SpecificationWarning,
        )
    return ratios / (np.median(means) if np.median(means) > 0 else 1.0)


def _scales(given: Any, count: int) -> Array:
    """Return the scale of each of ``count`` replicates."""
    try:
        scales = np.array(np.broadcast_to(np.asarray(given, float), count))
    except (TypeError, ValueError):
        scales = np.array([np.nan])
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.max() > 0):
        raise ArgumentError(
            f"replicate_scale must be one positive number, or one for each of the "
            f"{count} replicates, not {given!r:.60}."
        )
    return scales


def _degrees_of_freedom(matrix: Array) -> int:
    """Return the rank of the replicate weights less one, as R's survey does."""
    complete = matrix[np.isfinite(matrix).all(axis=1)]
    values = np.linalg.eigvalsh(complete.T @ complete)
    rank = int((values > 1e-12 * values.max()).sum())
    if rank < 2:
        raise DataError(
            "The columns of replicate_weights are all alike, so they show no variance. "
            "Pass the survey's replicate weights, and not copies of its weight."
        )
    return rank - 1
