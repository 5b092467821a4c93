"""Measuring several fits for one table, and finding what makes them incomparable."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import diagnostics, options
from robustmiss.core.estimation.decomposition import (
    Decomposition,
    change_errors,
    log_ratio_errors,
)
from robustmiss.core.loss import Loss
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Array, Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.stated_design import with_structure
from robustmiss.data.weights import OFFSETS
from robustmiss.exceptions import ArgumentError
from robustmiss.problem import Header
from robustmiss.procedures.crossval import CrossValidation, cross_validate
from robustmiss.procedures.fitting import Column, Fit
from robustmiss.procedures.fold_plan import (
    FoldDesign,
    FoldOptions,
    held_out_units,
)
from robustmiss.procedures.new_rows import read_scored, with_offsets
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.solution import Solution
from robustmiss.procedures.tail_interval import TailInterval
from robustmiss.procedures.tuned.tuning import TunedFit


@dataclass(frozen=True, eq=False)
class HeldOutErrors:
    """The predictors' errors on new rows, and the standard errors of their changes.

    ``interval`` is for the change in the tail by the fit's own predictor, and
    ``tail_units`` counts the independent rows or clusters behind it.
    ``dependence_overlooked`` tells whether these rows had to be taken as independent,
    although the training rows were not.
    """

    header: Header
    decomposition: Decomposition
    change_errors: Array
    interval: TailInterval
    tail_units: int
    dependence_overlooked: bool
    risks: Array | None


@dataclass(frozen=True, eq=False)
class Entry:
    """One fit, and its errors on held-out rows or out of fold.

    ``clusters_overlooked`` tells whether those errors fail to follow a clustering that
    the fit's own standard errors allow for.
    """

    fit: Fit
    measured: HeldOutErrors | CrossValidation
    clusters_overlooked: bool = False

    @cached_property
    def column(self) -> Column:
        """The fit's method and estimates."""
        return self.fit.column()


@dataclass(frozen=True, eq=False)
class Compared:
    """The record of ``compare()``: each fit and its errors, by name.

    ``unlike`` maps each respect in which the fits differ, such as "tail", to the groups
    of names that agree in it.
    """

    entries: dict[str, Entry]
    held_out: bool
    unlike: dict[str, list[list[str]]]

    @property
    def header(self) -> Header:
        """The first fit's header. All fits share its family."""
        return next(iter(self.entries.values())).measured.header

    @property
    def loss(self) -> Loss:
        """The loss that the fits are measured by."""
        return self.header.loss


@dataclass(frozen=True, eq=False)
class _MeasuredFit:
    """A fit, and the rows that its errors were measured on, if they are at hand.

    ``folds`` is the kind of folds, such as "forward", or None for held-out rows.
    """

    solution: Solution
    scored: Dataset | None
    folds: FoldDesign | None

    @property
    def outcome(self) -> str:
        return self.solution.problem.design.names("y")[0]


def compare(fits: Mapping[str, Fit], data: Any, offsets: Mapping[str, Any]) -> Compared:
    """Measure each fit on ``data``, or out of fold if that is None.

    ``offsets`` has the ``offset`` and the ``exposure`` that were passed with the rows.
    Each goes to the fits that were built with one. If none was, all refuse it.
    """
    built_with = {
        k for fit in fits.values() for k in fit.solution.problem.settings.sources
    }
    families = {name: fit.solution.predictor.loss.family for name, fit in fits.items()}
    if len(set(families.values())) > 1:
        raise ArgumentError(
            f"The fits have different families, {families}, whose losses are on "
            "different scales. Compare fits of one family."
        )
    entries = {}
    sides = {}
    for name, fit in fits.items():
        solution = fit.solution
        problem = solution.problem
        ignored = built_with - problem.settings.sources.keys()
        rows = with_offsets(
            data, *(None if k in ignored else offsets[k] for k in OFFSETS)
        )
        if rows is None:
            scored = problem.dataset and problem.scored("compare()")
            validation, overlooked = _out_of_fold(name, fit, fits.values())
            entries[name] = Entry(fit, validation, overlooked)
            sides[name] = _MeasuredFit(solution, scored, validation.folds)
        else:
            scored = read_scored(problem, rows, "compare()")
            entries[name] = _on_new_rows(fit, scored)
            sides[name] = _MeasuredFit(solution, scored, None)
    unlike = _differences(sides)
    compared = Compared(entries, data is not None, unlike)
    diagnostics.warn_of(diagnostics.on_unlike(unlike, compared.loss))
    return compared


def _out_of_fold(
    name: str, fit: Fit, others: Iterable[Fit]
) -> tuple[CrossValidation, bool]:
    """Cross-validate so that fits of the same rows and tail share their folds.

    If any fit of these rows has cluster or HAC errors beyond the stated design, the
    folds keep its clusters whole or go forward in time. The flag is
    ``Entry.clusters_overlooked``.
    """
    if isinstance(fit, TunedFit):
        return fit.measured, False
    rows = fit.solution.problem.training(f"Comparing {name!r} without data=")
    folds = FoldOptions(options.TEN_FOLDS, repeats=None)
    for other in (fit, *others):
        theirs = other.solution.problem.dataset
        same = theirs is not None and theirs.labels.equals(rows.labels)
        if same and theirs is not None and other.structure is not theirs.structure:
            folds = folds.following(other.structure)
    units = folds.implied if folds.implied.dependent else rows.structure
    # In a panel the errors allow for dependence within periods too.
    periods = RowStructure(None if units.entities is None else units.periods)
    overlooked = any(
        units.splits(w) and periods.splits(w) for w in _unstated_clusters(fit)
    )
    return cross_validate(fit.solution, folds, 0, Workers()), overlooked


def _unstated_clusters(fit: Fit) -> list[Array]:
    """List the clusterings in ``cov_kwds`` that the model's own groups do not cover."""
    rows = fit.solution.problem.dataset
    if not isinstance(fit, PlainFit) or fit.sandwich.in_time or rows is None:
        return []
    return [way for way in fit.sandwich.clusterings if rows.structure.splits(way)]


def _on_new_rows(fit: Fit, held: Dataset) -> Entry:
    """Decompose a fit's errors on held-out rows, which follow its design."""
    problem = fit.solution.problem
    held = with_structure(held, problem.settings.sources)
    ways = _unstated_clusters(fit)
    column = fit.cluster_column(held)
    if column not in (None, problem.settings.sources.get("groups")):
        held = replace(held, structure=RowStructure(held.group_codes(column)))
        ways = list(filter(fit.structure.splits, ways))
    sample, structure = held.sample, held.structure
    parts, (losses, tail) = fit.decompose(sample), fit.losses(sample)
    counts = sample.z_counts()
    header = fit.solution.problem.header()
    diagnostics.warn_if_empty(header, parts.counts[0])
    rows, units = held_out_units(held, fit.solution.predictor, "compare()")
    weighted = losses * (sample.row_weights() / counts)
    errors = change_errors(weighted[:, rows], tail[rows], units)
    own = fit.predictors.index(fit.own)
    log_error = log_ratio_errors(weighted[[0, own]][:, rows], tail[rows], units)[1]
    tail_units = len(np.unique(units[tail[rows]]))
    interval = TailInterval.around(1 + parts.change[0, own, 1], log_error, tail_units)
    overlooked = fit.dependence != "none" and not structure.dependent
    risks = fit.risks_on(sample) if header.event else None
    measured = HeldOutErrors(
        header, parts, errors, interval, tail_units, overlooked, risks
    )
    return Entry(fit, measured, bool(ways) and not overlooked)


def _differences(sides: Mapping[str, _MeasuredFit]) -> dict[str, list[list[str]]]:
    """For each respect in which the fits differ, group the names that agree in it."""
    tests = {
        "rows": _same_rows,
        "outcome": _same_outcome,
        "tail": _same_tail,
        "weights": _same_weights,
        "folds": _same_folds,
    }
    found = {}
    for what, same in tests.items():
        classes: list[list[str]] = []
        for name, side in sides.items():
            matching = next((c for c in classes if same(sides[c[0]], side)), None)
            if matching is None:
                classes.append([name])
            else:
                matching.append(name)
        if len(classes) > 1:
            found[what] = classes
    return found


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    same_shape = (len(first), first.nlevels) == (len(second), second.nlevels)
    return same_shape and bool(first.isin(second).all())


def _same_rows(a: _MeasuredFit, b: _MeasuredFit) -> bool:
    """Compare the rows' labels and outcomes, or only their number if they are gone."""
    first, second = a.solution.problem, b.solution.problem
    for mine, theirs in ((first.dataset, second.dataset), (a.scored, b.scored)):
        if mine is None or theirs is None:
            continue
        if not _same_labels(mine.labels, theirs.labels):
            return False
        # Equal labels prove little, as every default index is 0, 1, 2, ...
        if a.outcome == b.outcome and not _close(
            np.sort(mine.sample.y), np.sort(theirs.sample.y)
        ):
            return False
    return first.facts.nobs == second.facts.nobs


def _matched_samples(a: _MeasuredFit, b: _MeasuredFit) -> tuple[Sample, Sample] | None:
    """Return the rows that two fits were measured on, in the same order.

    Returns None if they cannot be matched one to one.
    """
    if a.scored is None or b.scored is None:
        return None
    first, second = a.scored.labels, b.scored.labels
    order: Any = slice(None)
    if not first.equals(second):
        if not (second.is_unique and _same_labels(first, second)):
            return None
        order = second.get_indexer(first)
    mine, theirs = a.scored.sample, b.scored.sample.take(order)
    # A table that was shuffled and given a new index has the same labels on other rows.
    return (
        None
        if a.outcome == b.outcome and not _close(mine.y, theirs.y)
        else (mine, theirs)
    )


def _close(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-6, atol=0))


def _same_outcome(a: _MeasuredFit, b: _MeasuredFit) -> bool:
    rows = _matched_samples(a, b)
    return a.outcome == b.outcome or (rows is not None and _close(rows[0].y, rows[1].y))


def _same_tail(a: _MeasuredFit, b: _MeasuredFit) -> bool:
    rows = _matched_samples(a, b)
    if rows is None:
        return a.solution.region == b.solution.region
    first = a.solution.predictor.region.contains(rows[0])
    return bool((first == b.solution.predictor.region.contains(rows[1])).all())


def _same_weights(a: _MeasuredFit, b: _MeasuredFit) -> bool:
    """Compare the rows' weights; for unpaired rows, the effective sizes they give."""
    rows = _matched_samples(a, b)
    if rows is None:
        facts = [side.solution.problem.facts for side in (a, b)]
        first, second = (np.array((f.effective or f.nobs) / f.nobs) for f in facts)
        return _close(first, second)
    first, second = (sample.row_weights() for sample in rows)
    return _close(first / first.sum(), second / second.sum())


def _same_folds(a: _MeasuredFit, b: _MeasuredFit) -> bool:
    if a.folds is None or b.folds is None:
        return True
    if a.outcome != b.outcome:  # the checksums are of y
        return a.folds.kind == b.folds.kind
    return a.folds.is_like(b.folds)
