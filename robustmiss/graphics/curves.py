"""Plots along z, or along its imputed value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robustmiss import diagnostics, options
from robustmiss.core.sample import Array
from robustmiss.exceptions import ArgumentError
from robustmiss.graphics.style import (
    GREY,
    STYLES,
    axes_for,
    expect,
    figure_of,
    literal,
    paper_of,
)
from robustmiss.graphics.z_axis import z_axis
from robustmiss.procedures.new_rows import read_rows, read_scored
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
        Rows with y, x and z; by default the training rows. A tuned fit shows those
        out of fold, with bars of one standard error.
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
    losses = [
        dict(zip(run.record.predictors, run.record.losses(sample)[0], strict=True))
        for run in runs
    ]
    out_of_fold = False
    if data is None and isinstance(runs[0], TunedResults) and runs[0].record.rows:
        measured = problem.training("This").sample.z_counts() > 0
        held = runs[0].record.rows.losses[:, measured]
        losses = [dict(zip(losses[0], held, strict=True))]
        out_of_fold = True
    inside = (axis.cell >= 0) & ~np.isnan(losses[0]["optimistic"])
    cell = np.unique(axis.cell[inside], return_inverse=True)[1]
    share = sample.row_weights()[inside]
    share = share / np.bincount(cell, share)[cell]

    def by_cell(values: Array) -> Array:
        """Return the weighted mean of the values in each cell of the axis."""
        return np.bincount(cell, share * values[inside])

    def error_of(values: Array) -> Array:
        """Return a mean's standard error, sqrt(sum (share * deviation)^2 / count)."""
        terms = (share * (values[inside] - by_cell(values)[cell])) ** 2
        return np.sqrt(np.bincount(cell, terms / sample.z_counts()[inside]))

    curves: dict[str, list[Array]] = {}
    for found in losses:
        for name, values in found.items():
            curves.setdefault(name, []).append(by_cell(values))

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
    for name, means in curves.items():
        bottom, middle, top = np.quantile(means, [0.1, 0.5, 0.9], axis=0)
        ax.plot(by_cell(axis.place), middle, markersize=4, label=name, **STYLES[name])
        colour = STYLES[name]["color"]
        if out_of_fold and name in ("optimistic", "tuned"):
            error = error_of(losses[0][name])
            ax.errorbar(
                by_cell(axis.place), middle, error, fmt="none", ecolor=colour, lw=1
            )
        if len(runs) > 1:
            ax.fill_between(
                by_cell(axis.place), bottom, top, color=colour, alpha=0.15, lw=0
            )
    ax.set(
        xlabel=literal(axis.label),
        ylabel=problem.settings.loss.label + (", out of fold" if out_of_fold else ""),
        xlim=axis.edges[[0, -1]],
        ylim=(0, None),
    )
    if axis.levels is not None:
        ax.set_xticks(range(len(axis.levels)), [literal(name) for name in axis.levels])
    ax.legend()
    return figure_of(ax)


def _evenly_spaced_rows(counts: Array) -> Array:
    """Return the positions of evenly spaced rows, counted by frequency weights."""
    total = round(counts.sum())
    shown = np.arange(0, total, total // _MOST_POINTS + 1)
    return np.searchsorted(counts.cumsum(), shown, side="right")


def plot_correction(
    results: TunedResults, data: Any = None, *, ax: Axes | None = None
) -> Any:
    """Plot what a tuned fit adds to the optimistic prediction, against the imputed z.

    Parameters
    ----------
    results : TunedResults
        The fit. With several columns in z, the axis is the gate's delta. The
        dashed line is its ``mean_shift``, as in the summary. That is measured out of
        fold, so it can differ from the mean of the points.
    data : table or array_like, optional
        Rows with x; by default the training rows. Large data are thinned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    expect(results, TunedResults)
    solution = results.record.solution
    predictor = solution.predictor
    sample = read_rows(solution.problem, data, "x", "plot_correction()").sample
    if not len(sample):
        raise ArgumentError(
            "Every row of data lacks some of x, so there is nothing to plot."
        )
    sample = sample.take(
        _evenly_spaced_rows(
            np.ones(len(sample)) if sample.counts is None else sample.counts
        )
    )
    x = sample.x
    added = results.record.predict(sample) - predictor.predict(sample, "optimistic")[0]
    z_names = solution.problem.design.names("z")
    place = predictor.linear.impute(x)[0, 0]
    label = f"imputed {z_names[0]}"
    if len(z_names) > 1:
        place = predictor.delta(x)[0]
        label = "delta, the position of the imputed z"
    ax = axes_for(ax)
    ax.plot(place, added, ".", color=STYLES["tuned"]["color"], alpha=0.5, label="rows")
    parts = np.array_split(np.argsort(place), min(max(len(x) // 25, 1), 20))
    means = np.array([[place[rows].mean(), added[rows].mean()] for rows in parts])
    ax.plot(*means.T, color="black", label="local mean")
    if results.record.gain_sources is not None:  # the oldest files have none
        ax.axhline(results.mean_shift, color=GREY, linestyle="--", label="mean shift")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(xlabel=literal(label), ylabel="tuned less optimistic prediction")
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
    settings = fit.record.solution.problem.settings
    settings.require_least_squares(diagnostics.no_gate("plot_gate", settings.loss))
    rows = fit.tail_frame(data).dropna().assign(count=1.0)
    if data is None:
        counts = read_rows(fit.record.solution.problem, None, "xz", "").sample.counts
        rows["count"] = 1.0 if counts is None else counts
    ax = axes_for(ax)
    for label, name, like in ((0, "inlier", "optimistic"), (1, "tail", "conservative")):
        part = rows[rows["tail"] == label]
        shown = part["delta"].to_numpy()[_evenly_spaced_rows(part["count"].to_numpy())]
        style = {**STYLES[like], "linestyle": "", "markersize": 4, "alpha": 0.4}
        ax.plot(
            shown,
            np.full(len(shown), label),
            label=f"{name} rows ({part['count'].sum():.0f})",
            **style,
        )
    grid = 1.05 * np.linspace(min(rows["delta"].min(), 0), rows["delta"].max(), 200)
    gate = fit.record.solution.predictor.gate.probability(grid[None])[0]
    ax.plot(grid, gate, color="black", label="fitted gate")
    meaning = "the distance of the imputed z"
    if settings.tail.signed:
        meaning = "the imputed z toward the tail, in standard deviations"
    ax.set(xlabel=f"delta, {meaning}", ylabel="tail probability")
    ax.legend(loc="center left")
    return figure_of(ax)
