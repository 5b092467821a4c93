"""Reading new rows for a fitted model, with warnings about doubtful ones."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.estimation.two_phase import MeasurementModel
from robustmiss.core.inference.units import Units
from robustmiss.core.linalg.basis import Basis
from robustmiss.core.resampling.block_length import optimal_length
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.data import outcomes
from robustmiss.data.dataset import Dataset, complete_rows
from robustmiss.data.partitions import is_dask_frame
from robustmiss.data.stated_design import with_structure
from robustmiss.data.tables.lazy import is_lazy
from robustmiss.data.tables.table import as_table, is_table
from robustmiss.data.weights import CONSTANT, OFFSETS, RowNumbers
from robustmiss.diagnostics.validation import (
    on_left_out,
    on_unknown_design,
    on_unusable_design,
)
from robustmiss.exceptions import ArgumentError, DataError
from robustmiss.problem import Problem
from robustmiss.procedures.fold_plan import independent_units

# How the training rows were taken to depend on each other.
Dependence = Literal["none", "clusters", "series"]
# These results count the rows that they used, so a warning would say it twice.
_SHOW_THEIR_COUNTS = (
    "mse_decomposition()",
    "interval_coverage()",
    "compare()",
    "bootstrap()",
)


@dataclass(frozen=True, eq=False)
class _WithOffsets:
    data: Any
    given: dict[str, Any]


def with_offsets(data: Any, offset: Any, exposure: Any) -> Any:
    """Bundle new rows with the ``offset`` and ``exposure`` passed beside them.

    The readers in this module unpack the bundle, so the code between need not know of
    it.
    """
    given = {
        k: v for k, v in zip(OFFSETS, (offset, exposure), strict=True) if v is not None
    }
    if given and data is None:
        raise ArgumentError(
            "offset and exposure describe new rows. Pass those rows too."
        )
    return _WithOffsets(data, given) if given else data


def _unpack_offsets(problem: Problem, data: Any) -> tuple[Any, dict[str, Any]]:
    """Return the rows, and the values or the columns' names of their offsets."""
    sources, given = problem.settings.sources, {}
    if isinstance(data, _WithOffsets):
        data, given = data.data, data.given
    for name in OFFSETS:
        if name in given and name not in sources:
            raise ArgumentError(f"The model was built without {name}=. Leave it out.")
        if name in sources and given.get(name, sources[name]) is None:
            raise ArgumentError(
                f"The model's {name} was given as numbers, so new rows need theirs. "
                f"Pass {name}= with them. For a method that has no such argument, "
                f"build the model with {name}= as the name of a column."
            )
    return data, {k: given.get(k, sources[k]) for k in OFFSETS if k in sources}


def _with_offsets_to_predict(rows: Dataset, offsets: dict[str, Any]) -> Dataset:
    """Attach offsets. A row that lacks one is left out, as one that lacks x is.

    So is a row with an exposure of zero, whose prediction is zero.
    """
    if not offsets:
        return rows
    numbers = RowNumbers.read(offsets, rows.source)
    rows = _having_offsets(rows, numbers, "skip")
    if "exposure" in numbers.values:
        zero = numbers.values["exposure"][rows.rows] == 0
        if zero.any():
            rows = replace(rows.restricted(~zero), unexposed=rows.positions[zero])
    return numbers.attach(rows)


def _having_offsets(rows: Dataset, numbers: RowNumbers, missing: str) -> Dataset:
    """Drop and count the rows that lack an offset, unless ``missing`` is "raise"."""
    lacking = {k: v[rows.rows] for k, v in numbers.missing_offsets(missing).items()}
    if not any(flags.any() for flags in lacking.values()):
        return rows
    kept = complete_rows(lacking, rows.labels, missing)
    return replace(rows.restricted(kept), n_dropped=rows.n_dropped + int((~kept).sum()))


def read_rows(
    problem: Problem, data: Any, sides: str, purpose: str, predicts: bool = True
) -> Dataset:
    """Read x, or x and z, as ``sides`` says; the training rows if ``data`` is None.

    Rows with missing values are left out of the sample but stay in the index, so that
    ``spread`` can give them a NaN prediction. Offsets are read too, if the caller
    ``predicts`` the outcome.
    """
    if data is None:
        rows = problem.training(f"{purpose} without new data").in_use()
        return rows.with_z() if "z" in sides else rows
    data, offsets = _unpack_offsets(problem, data) if predicts else (data, {})
    data = _collected(problem, data, sides, *offsets.values())
    rows = _with_offsets_to_predict(problem.design.read(data, sides, "skip"), offsets)
    return _predictable(problem, rows, sides)


def read_available(problem: Problem, data: Any) -> tuple[Dataset, Array]:
    """Return the rows that have x, and their z with NaN for each missing value."""
    if data is None:
        rows = problem.training("predict() without new data").in_use()
        return (
            rows,
            rows.sample.z_or_nan() if rows.part_of_z is None else rows.part_of_z,
        )
    data, offsets = _unpack_offsets(problem, data)
    read, z = problem.design.read_available(
        _collected(problem, data, "xz", *offsets.values())
    )
    rows = _predictable(problem, _with_offsets_to_predict(read, offsets), "x")
    return rows, read.spread(z)[rows.rows]


def read_scored(
    problem: Problem,
    data: Any,
    purpose: str,
    given: Mapping[str, Any] | None = None,
    also: Sequence[Any] = (),
) -> Dataset:
    """Read rows on which to measure errors, weighted as the training rows were.

    ``given`` holds their ``weights``, ``freq_weights`` or ``z_prob``. By default those
    are read from the columns that were named in training. ``also`` are further per-row
    options, which will be read from these rows later. A warning counts the rows that
    are left out for missing values, unless the table that ``purpose`` names does so.
    """
    if data is None:
        return problem.scored(f"{purpose} without new data")
    adjust = problem.settings.missing_z == "adjust"
    rows = _read_with_outcome(problem, data, adjust, given, also)
    if purpose not in _SHOW_THEIR_COUNTS:
        diagnostics.warn_of(on_left_out(rows.n_dropped, len(rows.index), purpose))
    sample = rows.sample
    if sample.measured is None:
        return rows
    if not sample.measured.any():
        raise DataError(
            "z is not measured in any of these rows, so none has a tail label."
        )
    return rows.with_z(_z_weights(problem, sample))


def read_with_or_without_z(problem: Problem, data: Any) -> tuple[Dataset, Array]:
    """Read held-out rows that have y and x, and their weights in whatever needs z.

    Those weights are 0 in the rows that lack z, which may be all of them.
    """
    if _has_columns_of_z(problem, data):
        rows = _read_with_outcome(problem, data, keep_without_z=True)
        return rows, _z_weights(problem, rows.sample)
    rows = _read_with_outcome(problem, data, keep_without_z=True, sides="yx")
    none = np.zeros(len(rows.sample), bool)
    z = np.zeros((len(none), len(problem.design.names("z"))))
    sample = replace(rows.sample, z=z, measured=none, condition=none)
    return replace(rows, sample=sample), 1.0 * none


def _has_columns_of_z(problem: Problem, data: Any) -> bool:
    """Tell whether held-out data hold z at all, as opposed to y and x alone."""
    data = _unpack_offsets(problem, data)[0]
    if not is_table(data):
        return not (isinstance(data, tuple | list) and len(data) == 2)
    needed = problem.design.columns_needed
    only_in_z = set(needed("z")) - set(needed("yx"))
    return not only_in_z or bool(only_in_z & set(as_table(data).names))


def only_x(data: Any) -> Any:
    """Return the part of held-out data that ``read_rows`` takes to predict from x."""
    if isinstance(data, _WithOffsets):
        return replace(data, data=only_x(data.data))
    return data[1] if isinstance(data, tuple | list) and not is_table(data) else data


def _z_weights(problem: Problem, sample: Sample) -> Array:
    """Return held-out rows' weights in statistics that need z; 0 where it is absent."""
    measured = sample.measured
    if measured is None:
        return sample.row_weights()
    if problem.settings.missing_z != "adjust" or not measured.any():
        return sample.row_weights() * measured
    # Which rows have z may follow another rule than in training, so the probabilities
    # behind the inverse-probability weights come from these rows.
    return MeasurementModel(sample, Basis.from_sample(sample)).own_z_weights


def _read_with_outcome(
    problem: Problem,
    data: Any,
    keep_without_z: bool,
    given: Mapping[str, Any] | None = None,
    also: Sequence[Any] = (),
    sides: str = "yxz",
) -> Dataset:
    """Read held-out rows with their weights and offsets, as ``read_scored`` says."""
    settings = problem.settings
    data, offsets = _unpack_offsets(problem, data)
    data = _collected(
        problem, data, sides, *settings.sources.values(), *offsets.values(), *also
    )
    has_z = "z" in sides
    rows = problem.design.read(data, sides, settings.missing, keep_without_z and has_z)
    outcomes.check_range(settings.loss, rows, problem.design.names("y")[0])
    all_have_z = has_z and rows.sample.measured is None
    diagnostics.warn_of(doubts(problem, rows, "xz" if all_have_z else "x"))
    rows = _estimable_by_replicate(problem, rows)
    if given is None:
        given = _training_weight_columns(settings.sources, rows)
    # A Series of offsets must share the rows' index, if their table has one. Weights in
    # ``given`` go by position, as scikit-learn passes them.
    labelled = rows.labelled if rows.table is None else rows.table.labelled
    numbers = RowNumbers.read(given, replace(rows.source, labelled=False))
    numbers |= RowNumbers.read(offsets, replace(rows.source, labelled=labelled))
    counted = numbers.counted()
    if counted is not None:
        rows = rows.restricted(counted[rows.rows])
    return numbers.attach(_having_offsets(rows, numbers, settings.missing))


def with_training_design(
    problem: Problem,
    rows: Dataset,
    dependence: Dependence,
    purpose: str,
    groups: str | None = None,
) -> Dataset:
    """Give held-out rows the clusters or the order in time that training assumed.

    ``groups`` names a column of clusters that was given apart from the model. A warning
    says if the rows do not show the design.
    """
    sources = problem.settings.sources
    if groups is not None and groups != sources.get("groups"):
        sources = {"groups": groups}
    try:
        rows = with_structure(rows, sources)
    except DataError as error:
        # The estimates need no design. One unit for all rows makes the intervals NaN.
        diagnostics.warn_of(on_unusable_design(purpose, str(error)))
        return replace(rows, structure=RowStructure(np.zeros(len(rows.sample), int)))
    structure = rows.structure
    if dependence == "series" and "time" not in sources:
        # As in training, where no time was stated, the rows' order is that of time.
        return replace(rows, structure=replace(structure, serial=True))
    followed = structure.dependent if dependence == "series" else False
    if dependence != "none" and structure.groups is None and not followed:
        diagnostics.warn_of(on_unknown_design(purpose, dependence, sources))
    return rows


def matching_column(clusters: Array, rows: Dataset, held: Dataset) -> str | None:
    """Name the column that splits the training ``rows`` exactly as ``clusters`` do.

    Clusters that were given as an array have no name of their own. Returns None if
    ``held`` has no such column, or has several that disagree.
    """
    names = [name for name in rows.index.names if isinstance(name, str)]
    if rows.table is not None and not rows.table.is_lazy:
        names += rows.table.names
    found = {}
    for name in filter(held.source.has, names):
        # A column with missing labels, or with only one, is no clustering.
        with contextlib.suppress(DataError, TypeError):
            if RowStructure(clusters).has_groups(rows.group_codes(name)):
                found[name] = held.group_codes(name)
    first = next(iter(found), None)
    if first is None or not all(
        map(RowStructure(found[first]).has_groups, found.values())
    ):
        return None
    return first


def units_of(rows: Dataset, predictor: Predictor) -> Units:
    """Return the independent units of some rows, by their structure."""
    sample, structure = rows.sample, rows.structure
    z_weights = sample.row_weights()
    if sample.measured is not None and sample.measured.any():
        z_weights = z_weights * sample.measured
    codes = independent_units(structure, predictor, sample, z_weights)
    if structure.serial and structure.groups is None:
        codes = blocks_for_risks(codes, sample, predictor)
    return Units.within(structure, codes, sample.counts)


def blocks_for_risks(blocks: Array, sample: Sample, predictor: Predictor) -> Array:
    """Lengthen the blocks of a series, if its outcomes or risks persist for longer.

    The blocks were chosen for a fit's errors. Net benefit and the Brier score also move
    with the level of the risk, which can persist where the errors do not.
    """
    risk = predictor.predict(sample, "optimistic")[0]
    wanted = max(optimal_length(values, False) for values in (sample.y, risk))
    length = max(int(np.ceil(wanted)), int((blocks == 0).sum()))
    return np.arange(len(sample)) // length


def _collected(problem: Problem, data: Any, sides: str, *options: Any) -> Any:
    """Compute all that is needed of a lazy table at once; return others as they are."""
    if not is_lazy(data):
        return data
    if is_dask_frame(data) and not problem.settings.in_memory:
        raise ArgumentError(
            "The model has in_memory=False, and this would collect the Dask table. Use "
            "predict(table, lazy=True) or mse_decomposition(table), or pass "
            "table.compute() if it fits in memory."
        )
    table = as_table(data)
    needed = problem.design.columns_needed(sides)
    # A model of arrays takes columns by position if the table lacks their names.
    by_position = problem.design.formula is None and needed[0] not in table.names
    table.collect(table.features if by_position else needed, options)
    return table


def _training_weight_columns(
    sources: Mapping[str, str | None], rows: Dataset
) -> dict[str, Any]:
    """Return the columns from which held-out rows take weights and ``z_prob``.

    They are those that were named in training. A warning says if there is none.
    """
    given: dict[str, Any] = {
        name: sources[name] for name in ("weights", "freq_weights") if name in sources
    }
    diagnostics.warn_of(
        diagnostics.on_unweighted([k for k, v in given.items() if v is None])
    )
    if "z_prob" in sources:
        known = sources["z_prob"]
        if known == CONSTANT:
            given["z_prob"] = 1.0  # equal probabilities cancel, whatever they are
        elif rows.source.has(known):
            given["z_prob"] = known if rows.sample.measured is not None else None
        elif rows.sample.measured is not None:
            diagnostics.warn_of(diagnostics.on_unknown_chances(known))
    return given


def doubts(problem: Problem, rows: Dataset, sides: str) -> list[diagnostics.Finding]:
    """Return the warnings that new rows draw.

    They are the remarks made while reading them, and one on rows whose prediction the
    training rows do not determine.
    """
    matrices = {"x": rows.sample.x, "z": rows.sample.z}
    outside = np.zeros(len(rows.sample), bool)
    for side, support in problem.support.items():
        if side in sides:
            outside |= support.excludes(matrices[side])
    findings = diagnostics.on_input(rows.remarks)
    if outside.any():
        findings += diagnostics.on_undetermined(rows.labels[outside])
    return findings


def _estimable_by_replicate(problem: Problem, rows: Dataset) -> Dataset:
    """Drop the rows that a bootstrap replicate cannot predict.

    That happens if it drew no row of some level. An ordinary fit keeps all rows.
    """
    if problem.replicate_support is None:
        return rows
    excluded = problem.replicate_support.excludes(rows.sample.x)
    return rows.restricted(~excluded) if excluded.any() else rows


def _predictable(problem: Problem, rows: Dataset, sides: str) -> Dataset:
    """Warn of doubtful rows, and drop those that a replicate cannot predict."""
    diagnostics.warn_of(doubts(problem, rows, sides))
    return _estimable_by_replicate(problem, rows)
