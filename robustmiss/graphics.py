"""Plots. Each takes ``ax=`` and returns the Figure; they need matplotlib.

Colours are Okabe and Ito's, and each predictor also has its own line and marker.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import options
from robustmiss.core.predictor import PREDICTORS
from robustmiss.exceptions import ArgumentError, MissingExtraError
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.reading import read_rows
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.gated import GatedResults, own_replicates
from robustmiss.results.least_squares import RobustMissResults
from robustmiss.results.tuned import TunedResults
from robustmiss.wording import listing, suggest

try:
    from matplotlib.axes import Axes
    from matplotlib.ticker import PercentFormatter
except ImportError as error:
    raise MissingExtraError.for_extra(
        "robustmiss.graphics", "matplotlib", "plot"
    ) from error

__all__ = [
    "plot_bootstrap",
    "plot_decomposition",
    "plot_frontier",
    "plot_gate",
    "plot_mse_curve",
    "plot_weights",
]

_STYLES: dict[str, dict[str, Any]] = {
    "optimistic": {"color": "#0072B2", "linestyle": "--", "marker": "o"},
    "conservative": {"color": "#D55E00", "linestyle": "-.", "marker": "s"},
    "robust": {"color": "#009E73", "linestyle": "-", "marker": "D"},
    "oracle": {"color": "#000000", "linestyle": ":", "marker": "x"},
    "tuned": {"color": "#CC79A7", "linestyle": "-", "marker": "^"},
}
_GREY = "#777777"
_MOST_POINTS = 5000


def _axes(ax: Axes | None, height: float = 4.4) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, height), layout="constrained")[1]


def _figure(ax: Axes) -> Any:
    """Return the whole Figure, also of axes in a subfigure."""
    figure: Any = ax.figure
    return figure.figure


def _literal(name: str) -> str:
    return name.replace("$", r"\$")


def _expect(results: Any, *kinds: type) -> None:
    if not isinstance(results, kinds):
        names = " or ".join(
            k.__name__.replace("GatedResults", "fit results") for k in kinds
        )
        raise ArgumentError(f"This plot takes {names}, not {type(results).__name__}.")


def _paper(results: GatedResults | TunedResults) -> GatedResults:
    _expect(results, GatedResults, TunedResults)
    return results.paper if isinstance(results, TunedResults) else results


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
        neighbour. If z has several columns the axis is its Mahalanobis distance.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    runs = list(results) if isinstance(results, Sequence) and results else [results]
    solutions = [_paper(run).record.solution for run in runs]
    bins = options.count("bins", bins, 1)
    if data is None and len(runs) > 1:
        raise ArgumentError("Several results need one set of rows. Pass data=.")
    problem = solutions[0].problem
    sample = read_rows(problem, data, "yxz", "plot_mse_curve()").sample
    predictors = [solution.predictor for solution in solutions]
    if sample.z.shape[1] == 1:
        place = sample.z[:, 0]
        label = _literal(problem.design.names("z")[0])
        low, high = np.median([p.region.inlier_range() for p in predictors], axis=0)
    else:
        place = predictors[0].region.distance(sample.z)[0]
        label = "Mahalanobis distance of z"
        low = -np.inf
        high = np.median([p.region.boundary for p in predictors])

    start, stop = np.quantile(place, [0.001, 0.999] if len(place) > 5000 else [0, 1])
    inside = (place >= start) & (place <= stop)
    counts, edges = np.histogram(place[inside], bins)
    cell = _joined(counts)[np.digitize(place[inside], edges[1:-1])]

    def by_cell(values: Any) -> Any:
        return np.bincount(cell, values[inside]) / np.bincount(cell)

    curves: dict[str, list[Any]] = {}
    for run, predictor in zip(runs, predictors, strict=True):
        errors = dict(zip(PREDICTORS, predictor.errors(sample)[0][:, 0], strict=True))
        if isinstance(run, TunedResults):
            errors["tuned"] = sample.y - run.record.predict(sample.x)
        for name, error in errors.items():
            curves.setdefault(name, []).append(by_cell(error**2))

    ax = _axes(ax)
    density = counts / counts.max() * 0.3
    on_floor: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "label": "density of z",
    }
    ax.fill_between(
        edges, [*density, 0], step="post", color="#CCCCCC", lw=0, **on_floor
    )
    spans = [s for s in ((edges[0], low), (high, edges[-1])) if s[0] < s[1]]
    for i, span in enumerate(spans):
        ax.axvspan(
            *span, color="#F0E442", alpha=0.25, lw=0, label=None if i else "tail"
        )
    for name, values in curves.items():
        bottom, middle, top = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        ax.plot(by_cell(place), middle, markersize=4, label=name, **_STYLES[name])
        if len(runs) > 1:
            colour = _STYLES[name]["color"]
            ax.fill_between(by_cell(place), bottom, top, color=colour, alpha=0.15, lw=0)
    ax.set(xlabel=label, ylabel="MSE", xlim=(edges[0], edges[-1]), ylim=(0, None))
    ax.legend()
    return _figure(ax)


def _joined(counts: Any, least: int = 5) -> Any:
    """Give each bin a cell, so that every cell has ``least`` rows if there are any."""
    cells = np.empty(len(counts), int)
    cell = 0
    held = 0
    for i, count in enumerate(counts):
        cells[i] = cell
        held = held + count
        if held >= least and counts[i + 1 :].sum() >= least:
            cell = cell + 1
            held = 0
    return cells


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
    fit = _paper(results)
    rows = fit.tail_frame(data).dropna()
    ax = _axes(ax)
    for label, name, like in ((0, "inlier", "optimistic"), (1, "tail", "conservative")):
        delta = rows["delta"][rows["tail"] == label].to_numpy()
        shown = delta[:: len(delta) // _MOST_POINTS + 1]
        style = {**_STYLES[like], "linestyle": "", "markersize": 4, "alpha": 0.4}
        ax.plot(
            shown,
            np.full(len(shown), label),
            label=f"{name} rows ({len(delta)})",
            **style,
        )
    grid = np.linspace(0, 1.05 * rows["delta"].max(), 200)
    gate = fit.record.solution.predictor.gate.probability(grid[None])[0]
    ax.plot(grid, gate, color="black", label="fitted gate")
    ax.set(xlabel="delta, the distance of the imputed z", ylabel="tail probability")
    ax.legend(loc="center left")
    return _figure(ax)


def plot_decomposition(
    results: Any, data: Any = None, *, ax: Axes | None = None
) -> Any:
    """Plot each predictor's inlier and tail MSE, with its change in percent.

    Parameters
    ----------
    results : fit results or CrossValidationResults
        Whose ``mse_decomposition`` is drawn.
    data : table or tuple, optional
        Held-out rows; by default the training rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _expect(results, GatedResults, TunedResults, CrossValidationResults)
    if not isinstance(results, CrossValidationResults):
        table = results.mse_decomposition(data)
        where = "in-sample" if data is None else "held out"
    elif data is None:
        table = results.mse_decomposition()
        where = "out of fold"
    else:
        raise ArgumentError(
            "Cross-validation has its own held-out rows. Leave data out."
        )
    ax = _axes(ax)
    width = 0.85 / len(table)
    hatches = ("", "//", "..", "", "xx")
    for i, (name, row) in enumerate(table.iterrows()):
        bars = ax.bar(
            np.arange(2) + (i - (len(table) - 1) / 2) * width,
            row[["mse_inlier", "mse_tail"]],
            width,
            label=name,
            color=_STYLES[name]["color"],
            hatch=hatches[i],
            edgecolor="white",
        )
        changes = row[["change_inlier", "change_tail"]]
        ax.bar_label(
            bars, [f"{c:+.0%}" if i and np.isfinite(c) else "" for c in changes]
        )
    ax.set_xticks(
        [0, 1],
        [f"{p} ({table[f'n_{p}'].iloc[0]:.0f} rows)" for p in ("inlier", "tail")],
    )
    ax.set(ylabel=f"MSE, {where}", ymargin=0.1)
    ax.legend()
    return _figure(ax)


def plot_weights(
    results: Any,
    alpha: float = 0.05,
    *,
    bootstrap: BootstrapResults | None = None,
    terms: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Any:
    """Plot w_o beside w_c, with intervals.

    Parameters
    ----------
    results : fit results
        A penalised fit has intervals only with ``bootstrap``.
    alpha : float, default 0.05
        One less the confidence level.
    bootstrap : BootstrapResults, optional
        A bootstrap of these results, whose intervals replace the analytic ones.
    terms : list of str, optional
        The columns of x to show. By default all but the intercept, or the 30 that
        differ most between w_o and w_c.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = _paper(results)
    if terms is None:
        gaps = (fit.w_c - fit.w_o).abs().drop(["Intercept", "const"], errors="ignore")
        terms = list(gaps.index[gaps.index.isin(gaps.nlargest(30).index)])
    terms = _known("terms", terms, fit.model.exog_names)
    bounds = None
    if bootstrap is not None:
        own_replicates(fit, bootstrap, None)
        bounds = bootstrap.conf_int(alpha)
    elif isinstance(fit, RobustMissResults):
        bounds = fit.conf_int(alpha)
    ax = _axes(ax, max(3, 1.2 + 0.35 * len(terms)))
    for part, name, shift in (
        ("w_o", "optimistic", -0.15),
        ("w_c", "conservative", 0.15),
    ):
        keys = [f"{part}.{term}" for term in terms]
        heights = np.arange(len(terms)) + shift
        style = {**_STYLES[name], "linestyle": ""}
        ax.plot(fit.params[keys], heights, label=f"{name} {part}", **style)
        if bounds is not None:
            ax.hlines(heights, bounds[0][keys], bounds[1][keys], color=style["color"])
    ax.axvline(0, color=_GREY, lw=0.8)
    ax.set_yticks(range(len(terms)), [_literal(term) for term in terms])
    level = "" if bounds is None else f", with its {100 * (1 - alpha):g}% interval"
    ax.set(xlabel=f"weight{level}", ylim=(len(terms) - 0.5, -0.5))
    ax.legend()
    return _figure(ax)


def _known(
    argument: str, names: str | Sequence[str], known: Sequence[str]
) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise ArgumentError(
                f"{argument} has the unknown name "
                f"{name!r}.{suggest(name, known)} Choose from "
                f"{listing(known)}."
            )
    return names


def plot_bootstrap(
    results: BootstrapResults,
    statistic: str = "robust.change_tail",
    alpha: float = 0.05,
    *,
    method: IntervalMethod | None = None,
    ax: Axes | None = None,
) -> Any:
    """Plot the bootstrap distribution of a statistic, its estimate and its interval.

    Parameters
    ----------
    results : BootstrapResults
        The replicates.
    statistic : str, default "robust.change_tail"
        A column of ``results.replicates``.
    alpha : float, default 0.05
        One less the confidence level.
    method : str, optional
        As for :meth:`~robustmiss.BootstrapResults.conf_int`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _expect(results, BootstrapResults)
    _known("statistic", [statistic], list(results.params.index))
    values = pd.Series(results.replicates[statistic])
    low, high = results.conf_int(alpha, method).loc[statistic]
    shown = values[values.between(2 * low - high, 2 * high - low)]
    label = f"{len(shown)} replicates"
    if len(shown) < results.reps:
        label += f" ({results.reps - len(shown)} undefined or far out)"
    ax = _axes(ax)
    ax.hist(shown, bins=40, color="#56B4E9", label=label)
    ax.axvline(results.params[statistic], color="black", label="estimate")
    interval = f"{100 * (1 - alpha):g}% {interval_method(method)} interval"
    for bound, name in ((low, interval), (high, None)):
        ax.axvline(bound, color="#D55E00", linestyle="--", label=name)
    ax.set(xlabel=_literal(statistic), ylabel="replicates", ymargin=0.3)
    ax.legend(loc="upper left")
    return _figure(ax)


def plot_frontier(results: TunedResults, *, ax: Axes | None = None) -> Any:
    """Plot the change in tail MSE against that in inlier MSE, as the budget grows.

    Parameters
    ----------
    results : TunedResults
        The paper's predictors are marked too, from the same folds. Bars and the band
        are one standard error.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _expect(results, TunedResults)
    ax = _axes(ax)
    frontier = results.frontier.sort_values("change_inlier")
    x = frontier["change_inlier"]
    y = frontier["change_tail"]
    error = frontier["se_change_tail"]
    colour = _STYLES["tuned"]["color"]
    ax.fill_between(x, y - error, y + error, color=colour, alpha=0.2, lw=0)
    ax.plot(x, y, color=colour, marker=".", label="tuned, at other budgets")
    for name, row in results.summary_frame().drop("oracle").iterrows():
        ax.errorbar(
            *row[
                ["change_inlier", "change_tail", "se_change_tail", "se_change_inlier"]
            ],
            label=name,
            markersize=9,
            markeredgecolor="black",
            **{**_STYLES[name], "linestyle": ""},
        )
    ax.axvline(results.max_inlier_increase, color=_GREY, linestyle=":", label="budget")
    ax.axhline(0, color=_GREY, lw=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="change in inlier MSE, out of fold", ylabel="change in tail MSE")
    ax.legend()
    return _figure(ax)
