"""From the user's ``cv``, ``repeats``, ``groups`` and ``forward`` to folds."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from robustmiss import options
from robustmiss.core import folds as schemes
from robustmiss.core.block_length import block_length
from robustmiss.core.folds import Folds
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Array
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError
from robustmiss.problem import Problem


@dataclass(frozen=True, eq=False)
class FoldOptions:
    """The user's arguments, as ``RobustMiss.cross_validate`` describes them."""

    cv: Any
    repeats: int = 1
    groups: Any = None
    forward: bool = False


@dataclass(frozen=True, eq=False)
class FoldPlan:
    """Folds, the independent unit that each row belongs to, and a description."""

    folds: Folds
    units: Array
    description: str


def plan_folds(
    problem: Problem,
    predictor: GatedPredictor,
    given: FoldOptions,
    rng: np.random.Generator,
) -> FoldPlan:
    """Check the options and make the folds; ``predictor`` gives the tail labels."""
    dataset = problem.training("Cross-validation")
    n = len(dataset.sample)
    cv = given.cv
    groups = given.groups
    forward = given.forward
    repeats = options.count("repeats", given.repeats, 1)
    units = np.arange(n) if groups is None else dataset.group_codes(groups)
    tail = predictor.region.contains(dataset.sample.z)[0]
    if not isinstance(cv, Integral):
        if repeats > 1 or forward:
            raise ArgumentError(
                "repeats and forward go with a number of folds. Leave them out when cv "
                "is a splitter or a list of splits."
            )
        folds = _given(dataset, cv, tail, None if groups is None else units)
        source = type(cv).__name__ if hasattr(cv, "split") else "given"
        description = f"{len(folds)}, {source}"
        forward = all(train.max() < test.min() for train, test in folds)
    elif forward:
        if repeats > 1 or groups is not None:
            raise ArgumentError(
                "forward folds follow the order of the rows. Leave out repeats and "
                "groups."
            )
        k = _fold_count(cv, 2 * n // 3, "rows after the first third")
        folds = schemes.forward(n, k)
        description = f"{k}, forward"
    else:
        k = _fold_count(cv, units.max() + 1, "rows" if groups is None else "groups")
        folds = []
        for _ in range(repeats):
            if groups is None:
                folds += schemes.stratified(tail, k, rng)
            else:
                folds += schemes.grouped(units, tail, k, rng)
        kind = "stratified" if groups is None else "grouped"
        description = f"{repeats} x {k}, {kind}" if repeats > 1 else f"{k}, {kind}"
    if forward and groups is None:
        # Neighbouring errors in a series are dependent, so a block counts as one unit.
        units = units // block_length(predictor, dataset.sample, stationary=False)
    return FoldPlan(folds, units, description)


def _fold_count(cv: Any, most: int, what: str) -> int:
    k = options.count("cv", cv, 2)
    if k > most:
        raise ArgumentError(f"cv={k} is more folds than the {most} {what}. Use fewer.")
    return k


def _given(dataset: Dataset, cv: Any, tail: Array, groups: Array | None) -> Folds:
    """Take a splitter's folds of the rows in use, or listed folds of the input rows."""
    n = len(tail)
    place = np.arange(n)
    try:
        if hasattr(cv, "split") and not isinstance(cv, str):
            extra = {} if groups is None else {"groups": groups}
            pairs = cv.split(dataset.sample.x, tail.astype(int), **extra)
        else:
            pairs = cv
            place = np.nan_to_num(dataset.spread(place), nan=-1).astype(int)
        found = [(place[np.asarray(a)], place[np.asarray(b)]) for a, b in pairs]
    except (TypeError, ValueError, IndexError) as error:
        raise ArgumentError(
            "cv must be a number of folds, a scikit-learn splitter or a list of "
            f"(train, test) positions, and {cv!r:.80} is not usable: {error}"
        ) from None
    folds = [(a[a >= 0], b[b >= 0]) for a, b in found if (b >= 0).any()]
    if not folds or any(len(a) < 2 or np.isin(b, a).any() for a, b in folds):
        raise ArgumentError(
            "cv must give at least one split, each with two or more training rows and "
            "with test rows that are not among them."
        )
    return folds
