"""Plots along z, or along its imputed value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robustmiss import options
from robustmiss.core.predictor import PREDICTORS
from robustmiss.exceptions import ArgumentError
from robustmiss.graphics.style import (
    STYLES,
    axes_for,
    figure_of,
    literal,
    paper_of,
)
from robustmiss.graphics.z_axis import z_axis
from robustmiss.procedures.reading import read_scored
from robustmiss.results.tuned import TunedResults

_MOST_POINTS = 5000


def plot_mse_curve(
    results: Any, data: Any = None, *, bins: int = 25, ax: Axes | None = None
) -> Any:
    """Plot each predictor's MSE against z, over z's density, with the tail shaded.

    Parameters
    ----------
    results : fit results, or a list of them
        A list, such as Monte Carlo runs, gives the median and a band from the 10th to
        the 90th percentile, and the median tail region.
    data : table or tuple, optional
        Rows with y, x and z; by default the training rows.
    bins : int, default 25
        The number of bins of equal width. One with under five rows is joined to its
        neighbour. The axis has the units or the levels of the column that z is made
        of. If there are several, it is the Mahalanobis distance.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    runs = list(results) if isinstance(results, Sequence) and results else [results]
    solutions = [paper_of(run).record.solution for run in runs]
    bins = options.count("bins", bins, 1)
    if data is None and len(runs) > 1:
        raise ArgumentError("Several results need one set of rows. Pass data=.")
    problem = solutions[0].problem
    rows = read_scored(problem, data, "plot_mse_curve()")
    sample = rows.sample
    predictors = [solution.predictor for solution in solutions]
    axis = z_axis(problem.design, [p.region for p in predictors], rows, bins)
    inside = axis.cell >= 0
    row_weights = sample.row_weights()[inside]

    def by_cell(values: Any) -> Any:
        sums = np.bincount(axis.cell[inside], row_weights * values[inside])
        return sums / np.bincount(axis.cell[inside], row_weights)

    curves: dict[str, list[Any]] = {}
    for run, predictor in zip(runs, predictors, strict=True):
        errors = dict(zip(PREDICTORS, predictor.errors(sample)[0][:, 0], strict=True))
        if isinstance(run, TunedResults):
            errors["tuned"] = sample.y - run.record.predict(sample.x)
        for name, error in errors.items():
            curves.setdefault(name, []).append(by_cell(error**2))

    ax = axes_for(ax)
    density = axis.mass / axis.mass.max() * 0.3
    on_floor: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "label": "density of z",
    }
    ax.fill_between(
        axis.edges, [*density, 0], step="post", color="#CCCCCC", lw=0, **on_floor
    )
    for i, span in enumerate(axis.tail):
        ax.axvspan(
            *span, color="#F0E442", alpha=0.25, lw=0, label=None if i else "tail"
        )
    for name, values in curves.items():
        bottom, middle, top = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        ax.plot(by_cell(axis.place), middle, markersize=4, label=name, **STYLES[name])
        if len(runs) > 1:
            colour = STYLES[name]["color"]
            ax.fill_between(
                by_cell(axis.place), bottom, top, color=colour, alpha=0.15, lw=0
            )
    ax.set(
        xlabel=literal(axis.label),
        ylabel="MSE",
        xlim=axis.edges[[0, -1]],
        ylim=(0, None),
    )
    if axis.levels is not None:
        ax.set_xticks(range(len(axis.levels)), [literal(name) for name in axis.levels])
    ax.legend()
    return figure_of(ax)


def plot_gate(results: Any, data: Any = None, *, ax: Axes | None = None) -> Any:
    """Plot the fitted gate over the tail labels.

    Parameters
    ----------
    results : fit results
        Of ``fit``, ``fit_regularized`` or ``fit_tuned``.
    data : table or tuple, optional
        Rows with x and z; by default the training rows. Large data are thinned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = paper_of(results)
    rows = fit.tail_frame(data).dropna()
    ax = axes_for(ax)
    for label, name, like in ((0, "inlier", "optimistic"), (1, "tail", "conservative")):
        delta = rows["delta"][rows["tail"] == label].to_numpy()
        shown = delta[:: len(delta) // _MOST_POINTS + 1]
        style = {**STYLES[like], "linestyle": "", "markersize": 4, "alpha": 0.4}
        ax.plot(
            shown,
            np.full(len(shown), label),
            label=f"{name} rows ({len(delta)})",
            **style,
        )
    grid = 1.05 * np.linspace(min(rows["delta"].min(), 0), rows["delta"].max(), 200)
    gate = fit.record.solution.predictor.gate.probability(grid[None])[0]
    ax.plot(grid, gate, color="black", label="fitted gate")
    meaning = "the distance of the imputed z"
    if fit.record.solution.problem.settings.tail.signed:
        meaning = "the imputed z toward the tail, in standard deviations"
    ax.set(xlabel=f"delta, {meaning}", ylabel="tail probability")
    ax.legend(loc="center left")
    return figure_of(ax)
