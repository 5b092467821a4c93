"""From the user's ``cv``, ``repeats``, ``groups`` and ``forward`` to folds."""

import contextlib
import zlib
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from robustmiss import diagnostics, limits, options
from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.resampling import folds as fold_makers
from robustmiss.core.resampling.block_length import block_length
from robustmiss.core.resampling.folds import Fold, Folds
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import time_order
from robustmiss.exceptions import ArgumentError
from robustmiss.problem import Problem
from robustmiss.procedures.parallel import cut

# The memory, in floats, that each fold's fit and each held-out row take.
_PER_FOLD = 200
_PER_ROW = 12

# By default random folds are drawn again until about this many rows were held out.
_ENOUGH_ROWS = 1800
_MOST_REPEATS = 6
_MOST_FITS = 60


@dataclass(frozen=True, eq=False)
class FoldOptions:
    """The user's arguments, as ``RobustMiss.cross_validate`` describes them.

    ``implied`` is the dependence between rows that a fit's standard errors assume.
    """

    cv: Any
    repeats: int | None = 1
    groups: Any = None
    forward: bool = False
    implied: RowStructure = RowStructure()

    def following(self, structure: RowStructure) -> "FoldOptions":
        """Return these options with the dependence that a fit's errors assume.

        Folds then keep its clusters whole, or go forward in time. Folds that the user
        chose stay as they are.
        """
        chosen = self.groups is not None or self.forward or self.implied.dependent
        if chosen or not isinstance(self.cv, Integral):
            return self
        if structure.serial and not structure.stated:
            return replace(self, forward=self.repeats is None)
        return replace(self, implied=structure)

    def structure(self, dataset: Dataset) -> RowStructure:
        """Return what folds follow: ``groups``, ``implied`` or the stated design."""
        if self.groups is not None:
            return RowStructure(dataset.group_codes(self.groups))
        return self.implied if self.implied.dependent else dataset.structure


@dataclass(frozen=True)
class FoldDesign:
    """How folds were made: ``repeats`` times ``count`` folds of one ``kind``.

    The kind is one that ``folds.kind_for`` names, "forward", "given" or a
    splitter's name. ``partition`` is a checksum of the groups or of the user's splits.
    """

    kind: str
    count: int
    repeats: int = 1
    partition: int | None = None

    def is_like(self, other: "FoldDesign") -> bool:
        """Tell whether two sets of folds differ only by the luck of the draw."""
        partitions = {self.partition, other.partition} - {None}
        # Two folds train on half the rows and ten on 90%, which makes other errors.
        sizes_differ = abs(1 / self.count - 1 / other.count) > 1 / 3
        return self.kind == other.kind and len(partitions) < 2 and not sizes_differ

    def __str__(self) -> str:
        times = f"{self.repeats} x " if self.repeats > 1 else ""
        return f"{times}{self.count}, {self.kind}"


@dataclass(frozen=True, eq=False)
class FoldPlan:
    """The folds of a cross-validation, and the estimator to refit on them.

    Rows are numbered as in the estimator, where frequency weights are expanded into
    repeated rows; ``origin`` is each one's position among the training rows. ``units``
    labels the independent units for standard errors: rows, groups or blocks of time.
    A panel's rows may depend within periods too, which are then the ``other_units``.
    If the design is ``stated``, a fold leaves out the rows of levels that it has lost.
    """

    estimator: BatchEstimator
    folds: Folds
    units: Array
    design: FoldDesign
    origin: Array
    stated: bool
    other_units: Array | None = None

    def chunks(self) -> list[tuple[int, Folds]]:
        """Cut the folds into batches, each with its size."""
        parts = cut(len(self.folds), self.estimator.batch_size())
        return [(size, self.folds[start : start + size]) for size, start in parts]


def expand_counts(problem: Problem, purpose: str) -> tuple[BatchEstimator, Array]:
    """Expand frequency weights into repeated rows.

    Returns their estimator, and each row's original position. The copies of a row can
    then fall in different folds, as they would if the data had repeated it.
    """
    estimator = problem.estimator(purpose)
    sample = estimator.sample
    origin = np.arange(len(sample))
    if sample.counts is None:
        return estimator, origin
    limits.require_memory(
        sample.size * (3 * sample.width + _PER_ROW),
        f"{purpose} repeats the rows by freq_weights, {sample.size:,} in all. That",
        "Pass the counts as weights= instead.",
    )
    origin = np.repeat(origin, sample.counts.astype(int))
    return replace(estimator, sample=replace(sample.take(origin), counts=None)), origin


def row_classes(predictor: Predictor, sample: Sample) -> Array:
    """Label inliers 0, tail rows 1 and rows without z 2, to stratify the folds."""
    tail = predictor.region.contains(sample)[0]
    return tail if sample.measured is None else np.where(sample.measured, tail, 2)


def plan_folds(
    problem: Problem,
    predictor: Predictor,
    given: FoldOptions,
    rng: np.random.Generator,
) -> FoldPlan:
    """Check the options and make the folds; ``predictor`` gives the tail labels."""
    dataset = problem.training("Cross-validation")
    estimator, origin = expand_counts(problem, "Cross-validation")
    cv = given.cv
    repeats = 1 if given.repeats is None else options.count("repeats", given.repeats, 1)
    structure = given.structure(dataset)
    groups = structure.groups
    if len(origin) > len(dataset.sample):
        structure = structure.take(origin)
    classes = row_classes(predictor, estimator.sample)

    forward = given.forward
    if not isinstance(cv, Integral):
        if repeats > 1 or forward:
            raise ArgumentError(
                "repeats and forward go with a number of folds. Leave them out when cv "
                "is a splitter or a list of splits."
            )
        kind = type(cv).__name__ if hasattr(cv, "split") else "given"
        if given.groups is None and "Group" not in kind:
            groups = None  # scikit-learn's other splitters warn of groups
        # The user's splits are of the rows before frequency weights are expanded.
        first_copy = np.searchsorted(origin, np.arange(len(dataset.sample)))
        folds = _user_folds(dataset, cv, classes[first_copy] == 1, groups)
        if len(origin) > len(first_copy):
            folds = [_with_copies(fold, origin) for fold in folds]
        y = estimator.sample.y
        design = FoldDesign(
            kind, len(folds), 1, _checksum([y[f.test].sum() for f in folds])
        )
        forward = all(fold.train.max() < fold.test.min() for fold in folds)
    elif forward:
        folds, design = _forward_folds(structure, len(origin), given)
    else:
        folds, design = _default_folds(structure, estimator, classes, given, rng)

    listed = isinstance(cv, list | tuple) or hasattr(cv, "test_fold")
    if forward and not listed and dataset.structure.periods is None:
        remarks = time_order.remarks_on_order(
            dataset.labels, "Forward cross-validation"
        )
        diagnostics.warn_of(diagnostics.on_input(remarks))
    if forward and structure.groups is None:
        structure = replace(structure, serial=True)
    units = independent_units(
        structure, predictor, estimator.sample, estimator.own_z_weights
    )
    periods = None if structure.entities is None else structure.periods
    return FoldPlan(
        estimator, folds, units, design, origin, dataset.structure.stated, periods
    )


def independent_units(
    structure: RowStructure, predictor: Predictor, sample: Sample, z_weights: Array
) -> Array:
    """Label the units that standard errors take to be independent."""
    units = structure.units(len(sample))
    if structure.serial and structure.groups is None:
        # Neighbouring errors in a series are dependent, so a block counts as one unit.
        return units // block_length(predictor, sample, z_weights, stationary=False)
    return units


def held_out_units(
    held: Dataset, predictor: Predictor, purpose: str
) -> tuple[Array, Array]:
    """Repeat held-out rows by their frequency weights; return positions and units."""
    sample = held.sample
    job = f"{purpose} repeats the held-out rows by freq_weights, {sample.size:,}. That"
    limits.require_memory(12 * sample.size, job, "Pass the counts as weights=.")
    rows = np.repeat(np.arange(len(sample)), sample.z_counts().astype(int))
    if not held.structure.dependent:
        return rows, np.arange(len(rows))
    units = independent_units(held.structure, predictor, sample, sample.row_weights())
    return rows, units[rows]


def plan_calibration(
    problem: Problem, predictor: Predictor, structure: RowStructure, k: int
) -> FoldPlan:
    """Make the folds whose errors set the width of prediction intervals."""
    estimator, origin = expand_counts(problem, "get_prediction()")
    classes = row_classes(predictor, estimator.sample)
    structure = structure.take(origin)
    kind = fold_makers.kind_for(structure, estimator)
    rng = np.random.default_rng(0)  # one fit always gives the same intervals
    folds = fold_makers.of_kind(kind, structure, classes, k, rng)
    return FoldPlan(
        estimator, folds, origin, FoldDesign(kind, k), origin, structure.stated
    )


def _forward_folds(
    structure: RowStructure, n: int, given: FoldOptions
) -> tuple[Folds, FoldDesign]:
    """Make folds that each train on the past alone."""
    if (given.repeats or 1) > 1 or given.groups is not None:
        raise ArgumentError(
            "forward folds follow the order of the rows. Leave out repeats and groups."
        )
    times = structure.times(n)
    what = "rows" if structure.periods is None else "periods"
    later = 2 * n_codes(times) // 3
    k = _fold_count(given.cv, later, f"{what} after the first third", structure.stated)
    _check_work(k, n, n)
    return fold_makers.forward(times, k), FoldDesign("forward", k)


def _default_folds(
    structure: RowStructure,
    estimator: BatchEstimator,
    classes: Array,
    given: FoldOptions,
    rng: np.random.Generator,
) -> tuple[Folds, FoldDesign]:
    """Make the folds that suit the rows. Random ones repeat if the rows are few."""
    n = len(classes)
    kind = fold_makers.kind_for(structure, estimator)
    in_time = kind in fold_makers.IN_TIME
    if in_time and (given.repeats or 1) > 1:
        raise ArgumentError(
            "With time stated, the folds are stretches of time, and the same each "
            "time. Leave out repeats."
        )
    if kind == "within groups" and given.groups is not None:
        diagnostics.warn_of(diagnostics.on_fixed_effects())
    units, what = n, "rows"
    if in_time:
        units, what = n_codes(structure.times(n)), "periods"
    elif kind == "grouped":
        units, what = n_codes(structure.units(n)), "groups"
    k = _fold_count(given.cv, units, what, structure.stated)
    repeats = given.repeats or 1
    if given.repeats is None and k < units and not in_time:
        repeats = max(min(round(_ENOUGH_ROWS / n), _MOST_REPEATS, _MOST_FITS // k), 1)
    _check_work(k * repeats, n, n * repeats)
    folds = []
    for _ in range(repeats):
        folds += fold_makers.of_kind(kind, structure, classes, k, rng)
    partition = None
    if kind == "grouped":
        partition = _checksum(np.bincount(structure.units(n), estimator.sample.y))
    return folds, FoldDesign(kind, k, int(repeats), partition)


def _checksum(totals: Any) -> int:
    """Return a number that identifies a partition of the rows.

    It is computed from each part's total of y, so the order of rows and parts does not
    matter.
    """
    return zlib.crc32(np.sort(totals).astype(np.float32).tobytes())


def _with_copies(fold: Fold, origin: Array) -> Fold:
    """Carry a fold over to the expanded rows, keeping a row's copies together."""
    train, test = (np.isin(origin, rows) for rows in (fold.train, fold.test))
    return Fold.from_lists(len(origin), np.flatnonzero(train), np.flatnonzero(test))


def _fold_count(cv: Any, most: int, what: str, stated: bool) -> int:
    """Return the number of folds, as far as ``most`` rows or groups allow."""
    k = options.count("cv", cv, 2)
    if k <= most:
        return k
    is_default = isinstance(cv, options.DefaultFolds)
    # Programs may rely on a default that they spell out being lowered under a design.
    spelt_out = stated and k in (options.FIVE_FOLDS, options.TEN_FOLDS)
    if most < 2 or not (is_default or spelt_out):
        raise ArgumentError(f"cv={k} is more folds than the {most} {what}. Use fewer.")
    if not is_default:
        diagnostics.warn_of(diagnostics.on_fewer_folds(k, most, what))
    return most


def _check_work(folds: int, n: int, held_out: int) -> None:
    """Refuse more refits than could finish, or more errors than could be held."""
    if folds > limits.MOST_FOLDS or (
        folds > limits.FEW_FOLDS and folds * n > limits.MOST_FOLD_ROWS
    ):
        raise ArgumentError(
            f"cv and repeats ask for {folds:,} fits of {n:,} rows. The limits are "
            f"{limits.MOST_FOLDS:,} fits, and {limits.MOST_FOLD_ROWS:,} for fits times "
            "rows. Use fewer folds: ten are usually enough."
        )
    job = f"Cross-validation with {folds:,} folds"
    needed = _PER_FOLD * folds + _PER_ROW * held_out
    limits.require_memory(needed, job, "Use fewer folds or repeats.", ArgumentError)


def _user_folds(dataset: Dataset, cv: Any, tail: Array, groups: Array | None) -> Folds:
    """Turn a list of (train, test) positions, or a scikit-learn splitter, into folds.

    Listed positions count all input rows, dropped ones included. A splitter is tried on
    the rows in use first, and on all input rows if that fails.
    """
    n = len(tail)
    in_use = np.arange(n)
    of_input = np.nan_to_num(dataset.spread(in_use), nan=-1).astype(int)
    try:
        if not hasattr(cv, "split") or isinstance(cv, str):
            return _folds_from_pairs(cv, of_input, n)
        size = len(cv.test_fold) if hasattr(cv, "test_fold") else None
        if size not in (None, n, len(of_input)):
            raise ValueError(
                f"it is for {size} rows, and the data have {len(of_input)}"
            )
        if size is not None and dataset.structure.periods is not None:
            # Its positions are the table's, and the sample is in time order.
            place = of_input if size == len(of_input) else of_input[of_input >= 0]
            return _folds_from_pairs(cv.split(), place, n)
        try:
            return _folds_from_pairs(
                _call_splitter(cv, dataset.sample.x, tail, groups, in_use), in_use, n
            )
        except (ValueError, IndexError) as error:
            # A splitter such as PredefinedSplit may have been built for all input rows.
            if n == len(of_input) or isinstance(error, ArgumentError):
                raise
            pairs = _call_splitter(cv, dataset.sample.x, tail, groups, of_input)
            return _folds_from_pairs(pairs, of_input, n)
    except ArgumentError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise ArgumentError(
            "cv must be a number of folds, a scikit-learn splitter or a list of "
            f"(train, test) positions, and {cv!r:.80} is not usable: {error}"
        ) from None


def _call_splitter(
    cv: Any, x: Array, tail: Array, groups: Array | None, place: Array
) -> Any:
    """Call a scikit-learn splitter on the rows at the positions ``place``.

    A dropped row has the position -1. It is shown with the last row's values, and left
    out of the folds afterwards.
    """
    rows = slice(None) if len(place) == len(tail) else place
    extra = {} if groups is None else {"groups": groups[rows]}
    arguments = (x[rows], tail[rows].astype(int))
    with contextlib.suppress(AttributeError, TypeError):  # get_n_splits is optional
        _check_work(int(cv.get_n_splits(*arguments, **extra)), len(tail), 0)
    return cv.split(*arguments, **extra)


def _folds_from_pairs(pairs: Any, place: Array, n: int) -> Folds:
    """Make folds of (train, test) pairs; ``place`` maps them to rows, -1 if dropped."""
    unusable = ArgumentError(
        "cv must give at least one split, each with two or more training rows and "
        "with test rows that are not among them."
    )
    folds: Folds = []
    stored = 0
    for pair in pairs:
        train, test = (place[np.asarray(part)] for part in pair)
        train, test = train[train >= 0], test[test >= 0]
        if len(test) == 0:
            continue
        if len(train) < 2 or np.bincount(train, minlength=n)[test].any():
            raise unusable
        folds.append(Fold.from_lists(n, train, test))
        listed = isinstance(folds[-1].given, np.ndarray)
        stored += len(test) + (len(train) // _PER_ROW if listed else 0)
        _check_work(len(folds), n, stored)
    if not folds:
        raise unusable
    return folds
