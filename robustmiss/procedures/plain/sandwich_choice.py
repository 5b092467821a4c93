"""From ``cov_type``, ``cov_kwds`` and the stated design to a ``Sandwich``."""

from collections.abc import Mapping
from dataclasses import replace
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
    **dict.fromkeys(_LAGGED, ("maxlags", "use_correction")),
}


def choose_sandwich(
    cov_type: Any,
    cov_kwds: Any,
    use_t: Any,
    dataset: Dataset,
    independent: CovType = "HC1",
) -> Sandwich:
    """Check the options, which have statsmodels' names and defaults.

    ``independent`` is the default type for rows that have no stated design.
    """
    structure = dataset.structure
    kind = _default_type(structure) or independent
    if cov_type is not None:
        kind = options.choice("cov_type", cov_type, CovType)
    if kind in ("hac-panel", "hac-groupsum") and structure.entities is None:
        raise ArgumentError(
            f"cov_type={kind!r} is for a panel. State entity= and time= with the "
            "model, and leave groups and time out of cov_kwds."
        )
    given = check_keywords(kind, cov_kwds)
    sandwich = Sandwich(kind, kind == "HC1")
    if kind == "cluster":
        sandwich = _clustered(given, dataset)
    elif kind == "stratified":
        sandwich = _stratified(structure)
    elif kind == "HAC":
        sandwich = _serial(given, dataset)
    elif kind in _LAGGED:
        sandwich = _for_panel(kind, given, structure)
    if use_t is None:
        return sandwich
    return replace(sandwich, use_t=options.flag("use_t", use_t))


def check_keywords(kind: CovType, cov_kwds: Any) -> Mapping[str, Any]:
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


def _default_type(structure: RowStructure) -> CovType | None:
    if structure.strata is not None:
        return "stratified"
    if structure.groups is not None:
        return "cluster"
    return "HAC" if structure.serial else None


def _clustered(given: Mapping[str, Any], dataset: Dataset) -> Sandwich:
    if given.get("groups") is not None:
        ways = _cluster_columns(given["groups"], dataset)
        codes = sorted(map(dataset.group_codes, ways), key=np.max)
    elif dataset.structure.groups is not None:
        codes = [dataset.structure.groups]
    else:
        raise ArgumentError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a column's name, or a "
            "label per row."
        )
    correct = bool(given.get("use_correction", True))
    other = codes[1] if len(codes) > 1 else None
    return Sandwich("cluster", correct, 0, codes[0], other, by_clusters=True)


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


def _stratified(structure: RowStructure) -> Sandwich:
    """Follow survey practice: no correction beyond n_h / (n_h - 1), and t tests."""
    if structure.strata is None:
        raise ArgumentError(
            "cov_type='stratified' needs strata. State strata= with the model."
        )
    return Sandwich(
        "stratified",
        correct=False,
        groups=structure.groups,
        use_t=True,
        strata=structure.strata,
        stratum_sizes=structure.stratum_sizes,
    )


def _serial(given: Mapping[str, Any], dataset: Dataset) -> Sandwich:
    if dataset.structure.entities is not None:
        raise ArgumentError(
            "cov_type='HAC' is for one time series, and this model has a panel. Use "
            "'hac-panel' for dependence within entities, or 'hac-groupsum' "
            "(Driscoll-Kraay) if the entities share shocks too."
        )
    if dataset.structure.periods is None:
        remarks = time_order.remarks_on_order(
            dataset.labels, "cov_type='HAC'", either_way=True
        )
        diagnostics.warn_of(diagnostics.on_input(remarks))
    n = dataset.sample.size
    if dataset.sample.counts is not None:
        job = f"cov_type='HAC' repeats the rows by freq_weights, {n:,} in all. That"
        limits.require_memory(n * dataset.sample.width, job, "Use another type.")
    return Sandwich("HAC", bool(given.get("use_correction", False)), _maxlags(given, n))


def _for_panel(
    kind: CovType, given: Mapping[str, Any], structure: RowStructure
) -> Sandwich:
    assert structure.periods is not None
    by_period = kind == "hac-groupsum"
    groups = structure.periods if by_period else structure.entities
    if groups is None or n_codes(groups) < 2:
        what = "periods" if by_period else "entities"
        raise ArgumentError(f"cov_type={kind!r} needs at least two {what}.")
    correction = given.get("use_correction", "cluster" if by_period else "hac")
    if correction not in (False, "hac", "cluster"):
        raise ArgumentError(
            f"use_correction must be False, 'hac' or 'cluster', not {correction!r}."
        )
    maxlags = _maxlags(given, n_codes(structure.periods))
    return Sandwich(
        kind, bool(correction), maxlags, groups, by_clusters=correction == "cluster"
    )


def _maxlags(given: Mapping[str, Any], periods: int) -> int:
    maxlags = given.get("maxlags")
    if maxlags is None:
        # statsmodels' default, after Newey and West (1994).
        return min(int(4 * (periods / 100) ** (2 / 9)), periods - 1)
    options.number("maxlags", maxlags, 0, periods, "[)")
    return options.count("maxlags", maxlags, 0)
