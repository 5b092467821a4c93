"""Building the problem of a Dask table: its design, and one pass for its moments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, facts
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.linalg.estimability import training_support
from robustmiss.core.linalg.partial_sums import RowMoments
from robustmiss.core.sample import Array
from robustmiss.data import partitions
from robustmiss.data.dataset import ReadOptions
from robustmiss.data.formula.training import learn_formula, outcomes_without_z
from robustmiss.data.partitions import Examples, Partitions, SliceReader
from robustmiss.data.row_values import refuse_column_list
from robustmiss.data.tables.table import as_table
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.problem import Problem, Settings, check_side
from robustmiss.procedures.out_of_core.passes import Sums, add, over_slices

_COLUMN_OPTIONS = ("weights", "freq_weights", "groups")
_ENOUGH_EXAMPLES = 500


def _check_options(
    frame: Any, subset: Any, settings: Settings, options: ReadOptions
) -> None:
    if not partitions.is_dask_frame(frame):
        raise ArgumentError(
            f"in_memory=False needs a Dask DataFrame, not a {type(frame).__name__}. "
            "Read the data with dask.dataframe.read_parquet(), or leave in_memory out."
        )
    given = {k: v for k, v in options.per_row.items() if v is not None}
    needing_all = {
        "family=": not settings.loss.gated,
        "tail_rule='quantile'": settings.tail.rule == "quantile",
        "missing_z='adjust'": options.adjust,
        **{f"{name}=": name not in _COLUMN_OPTIONS for name in given},
    }
    for option, used in needing_all.items():
        if used:
            raise ArgumentError(
                f"{option} needs all rows at once, so it does not go with "
                "in_memory=False. Build the model in memory, if need be from a sample: "
                "of rows, as by table.sample(frac=0.01), or under a design of whole "
                "clusters, whole entities or a stretch of time."
            )
    if subset is not None:
        raise ArgumentError(
            "With in_memory=False, filter the table, and leave subset out. A survey's "
            "domain needs a model in memory, which counts the sampling units that have "
            "no row in it."
        )
    for name, value in given.items():
        if isinstance(value, list | tuple):
            refuse_column_list(value, name, list(frame.columns))
        if not isinstance(value, str):
            raise ArgumentError(
                f"With in_memory=False, {name}= takes a column's name. Add the values "
                "to the table, with table.assign()."
            )


def _examples_of_slice(examples: Examples, rows: pd.DataFrame) -> Sums:
    picked, has_levels = examples.pick(rows)
    return {"rows": [picked], "levels": has_levels} if len(picked) else {}


def _merge_examples(examples: Examples, *parts: Sums) -> Sums:
    """Merge examples, and thin them again so that they do not grow with the table."""
    found = add(*parts)
    return (
        _examples_of_slice(examples, partitions.joined(found["rows"])) if found else {}
    )


def _example_rows(frame: Any, examples: Examples) -> pd.DataFrame:
    """Take examples from the first partition, or from all if a factor has levels."""
    pick, merge = (
        partial(_examples_of_slice, examples),
        partial(_merge_examples, examples),
    )
    look = partial(
        over_slices, job=pick, width=len(frame.columns), label="levels", merge=merge
    )
    found = look(frame.partitions[:1])
    enough = found and not found["levels"] and len(found["rows"][0]) >= _ENOUGH_EXAMPLES
    if frame.npartitions > 1 and not enough:
        found = look(frame)
    if not found:
        raise DataError(
            "No rows are left: the table is empty, or every row has a missing value or "
            "a weight of zero. Pass some complete rows."
        )
    return found["rows"][0]


def _first_pass(reader: SliceReader, origin: Array, rows: pd.DataFrame) -> Sums:
    """Return one slice's sums for the basis and the facts.

    They are taken about ``origin``, a rough centre of (x, z, y), so that a large mean
    costs no digits.
    """
    n_given = len(rows)
    rows, dataset = reader.read(rows)
    sample = dataset.sample
    found: Sums = {
        "dropped": dataset.n_dropped,
        "zero_weight": n_given - len(rows),
        "remarks": list(dataset.remarks),
    }
    if dataset.n_dropped:
        dropped = np.isnan(dataset.spread(sample.y))
        lost = outcomes_without_z(reader.design, as_table(rows), dropped)
        name = reader.weights.get("freq_weights")
        counts = name and dataset.source.values(name, "freq_weights").iloc[
            lost.index
        ].astype(float)
        found["lost"] = facts.power_sums(lost["y"], counts, origin[-1])
    if not len(sample):
        return found
    row_weights = sample.row_weights()
    in_tail = row_weights * (False if sample.condition is None else sample.condition)
    extremes = np.unique([*sample.z.argmin(axis=0), *sample.z.argmax(axis=0)])
    return found | {
        "moments": RowMoments.of(sample, origin),
        "kept": facts.power_sums(sample.y, sample.counts, origin[-1]),
        "squared_weights": row_weights @ (row_weights / sample.z_counts()),
        "tail_weight": in_tail.sum(),
        "tail_z": in_tail @ (sample.z - origin[sample.x.shape[1] : -1]),
        "not_binary": not facts.is_binary(sample.y),
        "extremes": [rows.iloc[dataset.positions[extremes]].copy()],
        "checksum": partitions.checksum(sample),
    }


def build_problem(
    formula: str,
    frame: Any,
    subset: Any,
    namespace: Mapping[str, Any],
    settings: Settings,
    options: ReadOptions,
) -> Problem:
    """Learn the design from example rows, and the basis and the facts from all."""
    _check_options(frame, subset, settings, options)
    frame = frame.copy()
    examples = Examples.for_formula(formula, frame, namespace, options)
    named = {k: v for k, v in options.per_row.items() if v is not None}
    in_terms = [name for factor in examples.factors for name in factor.columns]
    partitions.only_columns(frame, list(named.values()))
    used = partitions.only_columns(frame, [*in_terms, *examples.weights.values()])
    rows = _example_rows(used, examples)
    without_groups = replace(options, per_row=examples.weights)
    design, some, _ = learn_formula(
        formula, as_table(rows), None, namespace, without_groups
    )
    check_side(settings.tail, design.names("z"))

    reader = SliceReader(design, examples.weights, settings.missing)
    origin = np.median(np.hstack(some.sample.parts), axis=0)
    sums = over_slices(
        used, partial(_first_pass, reader, origin), reader.width, "moments"
    )
    diagnostics.warn_of(
        diagnostics.on_input([*dict.fromkeys(design.remarks + sums["remarks"])])
    )
    moments, (n, size) = sums["moments"], map(round, sums["kept"][:2])
    if n <= reader.width:
        raise DataError(
            f"The table has {n} complete rows for {reader.width} columns, too few for "
            "in_memory=False. Leave that option out."
        )
    mean, d = origin + moments.mean, len(design.names("x"))
    basis = Basis.from_factor(mean, moments.factor, n, some.sample)
    shown = reader.read(partitions.joined([rows, *sums["extremes"]]))[1]
    z_names, z_sd = (
        np.array(design.names("z")),
        np.linalg.norm(moments.factor[:, d:-1], axis=0),
    )
    weighted, lost = "weights" in named, sums.get("lost", np.zeros(1))
    found = replace(
        facts.find_facts(design, shown, basis, settings.loss),
        nobs=size,
        n_dropped=sums["dropped"],
        n_zero_weight=sums["zero_weight"],
        off_centre=[]
        if basis.centred
        else facts.off_centre(z_names, mean[d:-1], z_sd, n),
        effective=float(moments.total**2 / sums["squared_weights"])
        if weighted
        else None,
        lost=facts.compare_lost_rows(lost, sums["kept"], origin[-1])
        if lost[0]
        else None,
        binary=not sums["not_binary"],
    )
    table = Partitions(
        frame=frame,
        reader=reader,
        examples=shown,
        tail_mean=origin[d:-1] + sums["tail_z"] / (sums["tail_weight"] or np.nan),
        mean_weight=moments.total / size,
        checksum=sums["checksum"] % 2**64,
    )
    settings = replace(settings, sources=named, in_memory=False)
    support = training_support(basis, saturated=False)
    return Problem(design, None, settings, found, basis, support, partitions=table)
