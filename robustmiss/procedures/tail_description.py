"""The tail region in z's own units: as intervals, as levels, and in words."""

import contextlib
import math

import numpy as np
import pandas as pd

from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.sample import Array
from robustmiss.data.formula import syntax
from robustmiss.data.tables import columns
from robustmiss.exceptions import RobustMissError
from robustmiss.facts import Design, raw_z
from robustmiss.problem import Problem
from robustmiss.wording import listing

Interval = tuple[float, float]

_MOST_LEVELS = 20
_MOST_INTERVALS = 6
_GRID = 65


def describe_region(problem: Problem, region: TailRegion) -> str:
    """Describe the tail for a summary, if possible as a condition like ``z >= 3``."""
    design = problem.design
    if design.condition is not None:
        return design.condition
    names = design.names("z")
    values = None
    if problem.dataset is not None and [design.raw_z_name] != names:
        values = raw_z(design, problem.dataset.with_z())
    if values is not None:
        name = syntax.quote(str(design.raw_z_name))
        if has_levels(design, values):
            if values.nunique() <= _MOST_LEVELS:
                return _of_levels(name, tail_levels(design, region, values))
        elif (found := tail_intervals(design, region, values)) is not None:
            return _of_intervals(name, found, float(values.std()))
    if len(names) == 1:
        name = syntax.quote(names[0]) if [design.raw_z_name] == names else names[0]
        return _of_intervals(
            name, own_intervals(region), 1 / abs(region.whitener.item())
        )
    return f"Mahalanobis distance of ({', '.join(names)}) >= {region.boundary[0]:.3g}"


def has_levels(design: Design, values: pd.Series) -> bool:
    """Tell whether z's raw column is categorical, by its type or through ``C()``."""
    coded = any(name.startswith("C(") for name in design.names("z"))
    return columns.kind(values) != "number" or (
        coded and values.nunique() <= _MOST_LEVELS
    )


def tail_levels(design: Design, region: TailRegion, values: pd.Series) -> pd.Series:
    """Return a tail label for each level of z's raw column, in their order."""
    levels = values.drop_duplicates()
    with contextlib.suppress(TypeError):  # mixed types keep the order they came in
        levels = levels.sort_values()
    if levels.dtype.kind == "f" and (levels % 1 == 0).all():
        levels = levels.astype(int)
    return pd.Series(region.contains(design.at_raw_z(levels))[0], list(levels))


def own_intervals(region: TailRegion) -> list[Interval]:
    """Return the intervals of a one-column z that are in the tail, in z's units."""
    low, high = region.inlier_range()
    return [(a, b) for a, b in ((-np.inf, low), (high, np.inf)) if a < b]


def tail_intervals(
    design: Design, region: TailRegion, values: pd.Series
) -> list[Interval] | None:
    """Find the intervals of a raw column, such as dose for log(dose), in the tail.

    The transform cannot be inverted in general, so tail labels are computed on a grid,
    which is refined wherever the label changes. Returns None if there are too many
    intervals, or the transform is undefined between the observed values.
    """

    def labels(points: Array) -> Array:
        return region.contains(design.at_raw_z(pd.Series(points)))[0]

    seen = np.unique(values.to_numpy(float))
    grid = seen[np.unique(np.linspace(0, len(seen) - 1, 2000).astype(int))]
    # A boundary can lie beyond all training rows, so the grid is extended both ways.
    steps = 2.0 ** np.arange(-4, 12)
    span = grid[-1] - grid[0]
    beyond = [grid[0] - span * steps, grid[-1] + span * steps]
    if grid[0] > 0:
        beyond.append(grid[0] / (1 + steps))
    try:
        for points in beyond:
            grid = np.union1d(grid, _defined(design, points))
        inside = labels(grid)
        edges = [-np.inf] if inside[0] else []
        flips = np.flatnonzero(inside[1:] != inside[:-1])
        if len(flips) > 2 * _MOST_INTERVALS:
            return None
        for flip in flips:
            low, high = grid[flip : flip + 2]
            for _ in range(4):
                points = np.linspace(low, high, _GRID)
                first = int((labels(points) != inside[flip]).argmax())
                low, high = points[first - 1 : first + 1]
            edges.append(float(low if inside[flip] else high))
    except RobustMissError:
        return None
    edges += [np.inf] if inside[-1] else []
    return list(zip(edges[::2], edges[1::2], strict=True))


def _defined(design: Design, points: Array) -> Array:
    """Return all the points if z is defined at them, else the first few, or none."""
    for some in (points, points[:5], points[:1]):
        try:
            design.at_raw_z(pd.Series(some))
        except RobustMissError:
            continue
        return some
    return points[:0]


def _of_levels(name: str, labels: pd.Series) -> str:
    levels = list(labels.index[labels])
    if not levels:
        return f"no level of {name}"
    shown = listing(levels, _MOST_LEVELS)
    return f"{name} == {shown}" if len(levels) == 1 else f"{name} in [{shown}]"


def _of_intervals(name: str, intervals: list[Interval], spread: float) -> str:
    def show(value: float) -> str:
        """Give three digits, or more where the column varies little for its size."""
        extra = math.floor(math.log10(abs(value) or spread)) - math.floor(
            math.log10(spread)
        )
        rounded = float(f"{value:.{max(3, extra + 2)}g}")
        return f"{rounded:.15g}"

    parts = []
    for low, high in intervals:
        if np.isinf(low) and np.isinf(high):
            return f"every value of {name}"
        if np.isinf(low):
            parts.append(f"{name} <= {show(high)}")
        elif np.isinf(high):
            parts.append(f"{name} >= {show(low)}")
        else:
            parts.append(f"{show(low)} <= {name} <= {show(high)}")
    return " or ".join(parts) or f"no value of {name}"
