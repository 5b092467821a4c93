"""From ``cov_type``, ``cov_kwds`` and the stated design to a ``Sandwich``."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, limits, options
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import time_order
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.exceptions import ArgumentError
from robustmiss.options import CovType
from robustmiss.wording import listing, suggest

_LAGGED = ("HAC", "hac-panel", "hac-groupsum")
_KEYS = {
    "cluster": ("groups", "use_correction"),
    "jackknife": ("groups", "blocks"),
    **dict.fromkeys(_LAGGED, ("maxlags", "use_correction")),
}
# statsmodels' defaults for use_correction. The other types make no correction.
_CORRECTIONS = {
    "HC1": True,
    "cluster": True,
    "hac-panel": "hac",
    "hac-groupsum": "cluster",
}


def read_options(
    cov_type: Any,
    cov_kwds: Any,
    use_t: Any,
    structure: RowStructure,
    independent: CovType = "HC1",
) -> tuple[Sandwich, Mapping[str, Any]]:
    """Check the options, which have statsmodels' names and defaults.

    ``independent`` is the default type for rows that have no stated design. Returns a
    sandwich that still lacks its clusters and lags, and the checked ``cov_kwds``.
    """
    kind = structure.default_cov_type(independent)
    if cov_type is not None:
        kind = options.choice("cov_type", cov_type, CovType)
    if kind in ("hac-panel", "hac-groupsum") and structure.entities is None:
        raise ArgumentError(
            f"cov_type={kind!r} is for a panel. State entity= and time= with the "
            "model, and leave groups and time out of cov_kwds."
        )
    given = _check_keywords(kind, cov_kwds)
    by_default = kind in ("stratified", "jackknife", "replicate")
    use_t = by_default if use_t is None else options.flag("use_t", use_t)
    default = _CORRECTIONS.get(kind, False)
    correction = given.get("use_correction", default)
    if isinstance(default, str) and correction not in (False, "hac", "cluster"):
        raise ArgumentError(
            f"use_correction must be False, 'hac' or 'cluster', not {correction!r}."
        )
    by_clusters = kind == "cluster" or (kind != "HAC" and correction == "cluster")
    return Sandwich(kind, bool(correction), use_t=use_t, by_clusters=by_clusters), given


def choose_sandwich(
    cov_type: Any,
    cov_kwds: Any,
    use_t: Any,
    dataset: Dataset,
    independent: CovType = "HC1",
) -> Sandwich:
    """Read the options, and give the sandwich its clusters or lags from the rows."""
    structure = dataset.structure
    sandwich, given = read_options(cov_type, cov_kwds, use_t, structure, independent)
    if sandwich.kind == "cluster":
        return _with_clusters(sandwich, given, dataset)
    if sandwich.kind == "stratified":
        return _with_strata(sandwich, structure)
    if sandwich.kind == "HAC":
        return _for_series(sandwich, given, dataset)
    if sandwich.kind == "jackknife":
        return _for_jackknife(sandwich, given, dataset)
    if sandwich.kind == "replicate" and structure.replicates is None:
        raise ArgumentError(
            "cov_type='replicate' needs replicate_weights= and replicate_scale=. State "
            "them with the model."
        )
    if sandwich.kind in _LAGGED:
        return _for_panel(sandwich, given, structure)
    return sandwich


def _check_keywords(kind: CovType, cov_kwds: Any) -> Mapping[str, Any]:
    """Return ``cov_kwds``, if the covariance type takes all its keys."""
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise ArgumentError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    allowed = _KEYS.get(kind, ())
    for key in given:
        if key not in allowed:
            raise ArgumentError(
                f"cov_kwds has {key!r}, but cov_type={kind!r} takes "
                f"{listing(allowed) or 'no options'}."
                f"{suggest(key, allowed, 0.7)} Remove it, or change cov_type."
            )
    return given


def _with_clusters(
    sandwich: Sandwich, given: Mapping[str, Any], dataset: Dataset
) -> Sandwich:
    """Add the one or two clusterings in ``cov_kwds``, or else the stated one."""
    if given.get("groups") is not None:
        ways = _cluster_columns(given["groups"], dataset)
        found = sorted(
            ((dataset.group_codes(w), w) for w in ways), key=lambda way: way[0].max()
        )
        codes = [labels for labels, _ in found]
        sandwich = replace(sandwich, column=dataset.column_of(found[0][1]))
    elif dataset.structure.groups is not None:
        codes = [dataset.structure.groups]
    else:
        raise ArgumentError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a column's name, or a "
            "label per row."
        )
    other = codes[1] if len(codes) > 1 else None
    stated = dataset.structure
    if other is None and stated.strata is None and stated.has_groups(codes[0]):
        # In a survey's domain, the clusters with no row in it count too.
        sandwich = replace(sandwich, stratum_sizes=stated.stratum_sizes)
    return replace(sandwich, groups=codes[0], other_groups=other)


def _cluster_columns(groups: Any, dataset: Dataset) -> list[Any]:
    """Split ``groups`` into one or two clusterings, each a name or a label per row."""
    if is_table(groups):
        ways = [column for _, column in as_table(groups).frame().items()]
        if not isinstance(groups, pd.DataFrame):
            ways = [column.to_numpy() for column in ways]  # it has no index to align
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) < min(len(dataset.sample), 5):
        each_is_column = all(isinstance(way, str) or np.ndim(way) for way in groups)
        ways = list(groups) if groups and each_is_column else [groups]
    else:
        ways = [groups]
    if not 1 <= len(ways) <= 2:
        raise ArgumentError(
            f"groups has {len(ways)} columns, and clusters go one way or two. Give one "
            "or two columns, each with a label per row."
        )
    return ways


def _with_strata(sandwich: Sandwich, structure: RowStructure) -> Sandwich:
    """Add the stated strata, and the sampling units within them."""
    if structure.strata is None:
        raise ArgumentError(
            "cov_type='stratified' needs strata. State strata= with the model."
        )
    return replace(
        sandwich,
        groups=structure.groups,
        strata=structure.strata,
        stratum_sizes=structure.stratum_sizes,
        variance_shares=structure.variance_shares,
    )


def _for_series(
    sandwich: Sandwich, given: Mapping[str, Any], dataset: Dataset
) -> Sandwich:
    """Add the lags of HAC errors, and warn if the rows seem not to be in time order."""
    if dataset.structure.entities is not None:
        raise ArgumentError(
            "cov_type='HAC' is for one time series, and this model has a panel. Use "
            "'hac-panel' for dependence within entities, or 'hac-groupsum' "
            "(Driscoll-Kraay) if the entities share shocks too."
        )
    _check_order(dataset, "cov_type='HAC'")
    n = dataset.sample.size
    if dataset.sample.counts is not None:
        job = f"cov_type='HAC' repeats the rows by freq_weights, {n:,} in all. That"
        limits.require_memory(n * dataset.sample.width, job, "Use another type.")
    return replace(sandwich, maxlags=_maxlags(given, n))


def _for_panel(
    sandwich: Sandwich, given: Mapping[str, Any], structure: RowStructure
) -> Sandwich:
    """Add the lags, and the entities or the periods whose rows are summed."""
    kind = sandwich.kind
    assert structure.periods is not None
    by_period = kind == "hac-groupsum"
    groups = structure.periods if by_period else structure.entities
    if groups is None or n_codes(groups) < 2:
        what = "periods" if by_period else "entities"
        raise ArgumentError(f"cov_type={kind!r} needs at least two {what}.")
    maxlags = _maxlags(given, n_codes(structure.periods))
    return replace(sandwich, maxlags=maxlags, groups=groups)


def _for_jackknife(
    sandwich: Sandwich, given: Mapping[str, Any], dataset: Dataset
) -> Sandwich:
    """Add the clusters or the stretches of time in ``cov_kwds``, if it has either."""
    structure, groups, blocks = (
        dataset.structure,
        given.get("groups"),
        given.get("blocks"),
    )
    if groups is not None:
        ways = _cluster_columns(groups, dataset)
        if blocks is not None or len(ways) > 1:
            raise ArgumentError(
                "The jackknife leaves out one kind of unit. Give either blocks or one "
                "column of groups: of two ways, the one with fewer clusters."
            )
        return replace(
            sandwich,
            groups=dataset.group_codes(ways[0]),
            column=dataset.column_of(ways[0]),
        )
    if blocks is None:
        if structure.default_scheme is None:
            raise ArgumentError(
                "cov_type='jackknife' would leave out single rows, as replicate "
                "weights do not show the survey's clusters. Leave cov_type out, and "
                "the errors come from those weights, whether they are a jackknife's or "
                "not."
            )
        return sandwich
    _check_order(dataset, "A jackknife of stretches of time")
    if blocks is True or (isinstance(blocks, str) and blocks == "auto"):
        return replace(sandwich, blocks=0)
    periods = n_codes(structure.times(len(dataset.sample)))
    if (
        isinstance(blocks, bool)
        or not isinstance(blocks, Integral)
        or not 2 <= int(blocks) <= periods
    ):
        raise ArgumentError(
            f"blocks must be a number of stretches of time from 2 to the {periods} "
            f"periods, or 'auto', not {blocks!r:.60}."
        )
    return replace(sandwich, blocks=int(blocks))


def _check_order(dataset: Dataset, purpose: str) -> None:
    """Warn if rows without a stated time seem not to be in time order."""
    if dataset.structure.periods is None:
        remarks = time_order.remarks_on_order(dataset.labels, purpose, either_way=True)
        diagnostics.warn_of(diagnostics.on_input(remarks))


def _maxlags(given: Mapping[str, Any], periods: int) -> int:
    """Return the checked ``maxlags``, or the default for so many periods."""
    maxlags = given.get("maxlags")
    if maxlags is None:
        # statsmodels' default, after Newey and West (1994).
        return min(int(4 * (periods / 100) ** (2 / 9)), periods - 1)
    options.number("maxlags", maxlags, 0, periods, "[)")
    return options.count("maxlags", maxlags, 0)
