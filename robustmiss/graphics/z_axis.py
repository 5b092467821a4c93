"""An axis for z in its own units or levels, cut into cells, with the tail marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.estimation.tail import TailRegion, upper_quantile
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import columns
from robustmiss.facts import Design, raw_z
from robustmiss.procedures import tail_description
from robustmiss.procedures.tail_description import Interval

_LEAST_ROWS = 5
_MOST_LEVELS = 40


@dataclass(frozen=True, eq=False)
class ZAxis:
    """The horizontal axis of a plot against z, and each row's position on it.

    Attributes
    ----------
    label : str
    place : (n,) array
        Each row's coordinate.
    cell : (n,) array of int
        The cell that a row is averaged in; -1 for the few beyond the axis.
    edges, mass : arrays
        A histogram of the rows' weights.
    tail : list of intervals
    levels : list of str or None
        The names of places 0, 1, ..., where z has levels.
    """

    label: str
    place: Array
    cell: Array
    edges: Array
    mass: Array
    tail: list[Interval]
    levels: list[str] | None = None


def z_axis(
    design: Design, tails: Sequence[TailRegion], rows: Dataset, bins: int
) -> ZAxis:
    """Build the axis for some rows.

    ``tails`` has the tail region of each fit that is plotted. If there are several, the
    shaded intervals run between the medians of their ends.
    """
    sample = rows.sample
    row_weights = sample.row_weights()
    values = raw_z(design, rows)
    label = str(design.raw_z_name)
    if values is not None and tail_description.has_levels(design, values):
        if values.nunique() <= _MOST_LEVELS:
            return _axis_of_levels(
                label,
                tail_description.tail_levels(design, tails[0], values),
                values,
                row_weights,
            )
        values = None
    found: list[list[Interval] | None]
    if values is not None:
        place = values.to_numpy(float)
        found = [
            tail_description.tail_intervals(design, region, values) for region in tails
        ]
    elif sample.z.shape[1] == 1:
        label = design.names("z")[0]
        place = sample.z[:, 0]
        found = [
            None if tail.fixed else tail_description.own_intervals(tail)
            for tail in tails
        ]
    else:
        signed = tails[0].direction is not None
        label = (
            "z along the tail's direction" if signed else "Mahalanobis distance of z"
        )
        place = tails[0].position(sample.z)[0]
        found = [None if tail.fixed else [(tail.boundary[0], np.inf)] for tail in tails]

    start, stop = place.min(), place.max()
    if sample.size > 5000:  # so that a few far rows do not squeeze the rest
        counted = sample.z_counts()[None]
        start, stop = (
            s * upper_quantile(s * place[None], 0.001, counted)[0] for s in (-1, 1)
        )
    inside = (place >= start) & (place <= stop)
    counts, edges = np.histogram(place[inside], bins, weights=sample.z_counts()[inside])
    cell = np.where(
        inside, _cell_of_each_bin(counts)[np.digitize(place, edges[1:-1])], -1
    )
    mass = np.histogram(place[inside], edges, weights=row_weights[inside])[0]
    alike = [f for f in found if f and len(f) == len(found[0] or ())]
    spans: Any = np.median(np.clip(alike, edges[0], edges[-1]), axis=0) if alike else []
    return ZAxis(label, place, cell, edges, mass, [(a, b) for a, b in spans if a < b])


def _axis_of_levels(
    label: str, in_tail: pd.Series, values: pd.Series, row_weights: Array
) -> ZAxis:
    levels = list(in_tail.index)
    cell = columns.level_codes(values, levels, label)
    return ZAxis(
        label=label,
        place=cell.astype(float),
        cell=cell,
        edges=np.arange(len(levels) + 1) - 0.5,
        mass=np.bincount(cell, row_weights),
        tail=[(i - 0.5, i + 0.5) for i in np.flatnonzero(in_tail).tolist()],
        levels=[str(level) for level in levels],
    )


def _cell_of_each_bin(counts: Array) -> Array:
    """Merge neighbouring bins into cells of five rows or more; give each bin's cell."""
    cells = np.empty(len(counts), int)
    cell = 0
    held = 0
    for i, count in enumerate(counts):
        cells[i] = cell
        held += count
        if held >= _LEAST_ROWS and counts[i + 1 :].sum() >= _LEAST_ROWS:
            cell += 1
            held = 0
    return cells
