"""Fitting the boosted first stage on blocks of rows that follow the design.

The rows are cut into ten parts, as the default folds would cut them, and two parts make
a block. A booster leaves out its block, and is stopped by the part that follows it. So
neither its trees nor their number rest on the rows whose lifts it gives.
"""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from robustmiss.core.estimation.estimator import BatchEstimator
from robustmiss.core.estimation.predictor import Predictor
from robustmiss.core.resampling import folds as fold_makers
from robustmiss.core.resampling.copies import first_copies
from robustmiss.core.resampling.folds import BLOCKS, Folds
from robustmiss.core.row_structure import n_codes
from robustmiss.core.sample import Array
from robustmiss.core.tuning.boosting import NO_TREES, Trees
from robustmiss.core.tuning.first_stage import (
    NO_BLOCK,
    Booster,
    FirstStage,
    LiftedSample,
    trust,
)
from robustmiss.procedures.fold_plan import FoldOptions, FoldPlan, row_classes
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.solution import Solution

_PARTS = 10
_FEWEST_PARTS = 4  # as many as the first forward fold has
_FEWEST_ROWS = 150
_FEWEST_CHECK_ROWS = 200  # fewer would stop the trees at random
_FOLDS_OF_ROWS = ("stratified", "within groups")
_MOST_ROWS = 1_000_000  # for each booster


@dataclass(frozen=True, eq=False)
class Partition:
    """How the rows are cut for the first stage, and for the learners' penalties.

    Attributes
    ----------
    parts, units : (n,) arrays of int
        Each row's part, and its independent unit.
    nested : bool
        Whether each fold of the tuning needs a first stage of its own. It does if the
        folds keep more from a test row than the parts do, such as the future.
    dependent : bool
        Whether the parts keep rows together that may depend on each other.
    """

    parts: Array
    units: Array
    nested: bool
    dependent: bool

    @property
    def for_learners(self) -> Array | None:
        """The parts, if the learners cannot leave out one row at a time; else None."""
        return self.parts if self.dependent else None


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A first stage, each row's block, and the rows with their lifts out of block."""

    stage: FirstStage
    blocks: Array
    sample: LiftedSample


def partition(solution: Solution, plan: FoldPlan, given: FoldOptions) -> Partition:
    """Cut the rows into parts: by the user's splits if they can serve, or by design."""
    n = len(plan.units)
    own_splits = not isinstance(given.cv, Integral)
    if own_splits and len(plan.folds) >= BLOCKS and _each_row_once(plan.folds, n):
        # The user's splits may keep clusters together, even if none were stated.
        parts = _labels(plan.folds, n)
        return Partition(parts, plan.units, nested=False, dependent=True)

    structure = given.structure(solution.problem.training("Tuning")).take(plan.origin)
    if given.forward or (
        own_splits and all(f.train.max() < f.test.min() for f in plan.folds)
    ):
        structure = replace(structure, serial=True)
    kind = fold_makers.kind_for(structure, plan.estimator)
    classes = row_classes(solution.predictor, plan.estimator.sample)
    # A fixed stream: the user's seed draws the folds, and need not move the fit.
    rng = np.random.default_rng(0)
    folds = fold_makers.of_kind(kind, structure, classes, _PARTS, rng)
    parts, units = _labels(folds, n), plan.units
    dependent = kind not in _FOLDS_OF_ROWS
    if not dependent:
        # These folds part the copies of a row, from which trees would learn its y.
        first = first_copies(plan.estimator.sample)
        parts, units = parts[first], units[first]
    return Partition(parts, units, own_splits or given.forward, dependent)


def _each_row_once(folds: Folds, n: int) -> bool:
    """Tell whether each row is tested by one fold, and trains all the others."""
    tested = np.hstack([fold.test for fold in folds])
    whole = len(tested) == len(np.unique(tested)) == n
    return whole and all(len(fold.train) + len(fold.test) == n for fold in folds)


def _labels(folds: Folds, n: int) -> Array:
    """Label each row by its fold, with neighbouring folds merged into ten parts."""
    labels = np.empty(n, int)
    for i, fold in enumerate(folds):
        labels[fold.test] = i * min(len(folds), _PARTS) // len(folds)
    return labels


def cross_fit(
    estimator: BatchEstimator,
    predictor: Predictor,
    cut: Partition,
    counts: Array,
    workers: Workers,
) -> CrossFit | None:
    """Boost on the rows with positive ``counts``; None if that earns no place.

    y is boosted first. Only if that gains are the columns of z boosted too.
    """
    sample, used = estimator.sample, counts > 0
    parts = np.full(len(sample), NO_BLOCK)
    parts[used] = np.unique(cut.parts[used], return_inverse=True)[1]
    if used.sum() < _FEWEST_ROWS or n_codes(parts) < _FEWEST_PARTS:
        return None
    blocks = parts.copy()
    blocks[used] = fold_makers.blocks_of(parts[used])
    linear_fits = [
        estimator.fit((counts * (blocks != block))[None]).predictor
        for block in range(n_codes(blocks))
    ]
    boosters = [Booster.without_trees(p, estimator.basis.x.scale) for p in linear_fits]
    chunks = [
        (1, entry) for entry in enumerate(zip(linear_fits, boosters, strict=True))
    ]
    lifts = np.zeros((len(sample), 1 + sample.z.shape[1]))
    for target in range(lifts.shape[1]):
        row_weights = estimator.own_z_weights if target else sample.row_weights()
        job = _Job(estimator, target, counts * row_weights, parts, blocks)
        label = f"boosting z{target}" if target else "boosting y"
        grown = list(workers.run(job.fit_block, chunks, label))
        for block, (_, lift) in enumerate(grown):
            lifts[blocks == block, target] = lift
        factor = trust(
            predictor, sample, target, lifts[:, target], job.row_weights, cut.units
        )
        if not factor and not target:
            return None
        lifts[:, target] *= factor
        if factor:
            boosters = [
                booster.with_trees(target, trees.times(factor))
                for booster, (trees, _) in zip(boosters, grown, strict=True)
            ]
    stage = FirstStage(boosters)
    lifts[~used] = stage.lifted(sample.take(~used)).lifts
    return CrossFit(stage, blocks, LiftedSample.of(sample, lifts))


@dataclass(frozen=True, eq=False)
class _Job:
    """Boosts one target, with each block left out in turn."""

    estimator: BatchEstimator
    target: int
    row_weights: Array
    parts: Array
    blocks: Array

    def fit_block(
        self, _: int, entry: tuple[int, tuple[Predictor, Booster]]
    ) -> tuple[Trees, Array]:
        """Return the trees that are fitted without a block, and that block's lifts."""
        block, (predictor, booster) = entry
        sample, own = self.estimator.sample, self.blocks == block
        usable = ~own & (self.row_weights > 0)
        following = (self.parts[own].max() + 1) % n_codes(self.parts)
        check = usable & (self.parts == following)
        if not _FEWEST_CHECK_ROWS <= check.sum() <= usable.sum() / 2:
            check[:] = False
        train = np.flatnonzero(usable & ~check)
        if len(train) > _MOST_ROWS:
            train = np.random.default_rng(block).choice(train, _MOST_ROWS, False)
        trees = NO_TREES
        if len(train) >= _FEWEST_ROWS / 2:
            trees = booster.grow(
                predictor,
                self.target,
                sample,
                self.row_weights,
                train,
                np.flatnonzero(check),
            )
        return trees, trees.predict(booster.inputs(sample.x[own]))


def lifted_in_fold(
    cut: Partition, estimator: BatchEstimator, predictor: Predictor, counts: Array
) -> BatchEstimator:
    """Lift all rows by a first stage that saw only a fold's training ``counts``."""
    found = cross_fit(estimator, predictor, cut, counts, Workers(1, False))
    return estimator if found is None else replace(estimator, sample=found.sample)
