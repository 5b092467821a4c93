"""Plots of estimates with their errors: MSEs, weights, replicates, the frontier."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from robustmiss.data.formula.coding import ColumnOrigin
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
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import interval_method
from robustmiss.procedures.fitting import Fit
from robustmiss.report.selection import CONSTANTS, shown_of
from robustmiss.results.bootstrap import BootstrapResults
from robustmiss.results.crossval import CrossValidationResults
from robustmiss.results.plain import PlainResults
from robustmiss.results.tuned import TunedResults
from robustmiss.results.weights import WeightResults, own_replicates
from robustmiss.wording import listing, suggest

_MOST_WEIGHTS = 30  # rows that plot_weights shows by default
_LARGE_FACTOR = 10  # a factor with more columns than this comes last there


def plot_decomposition(
    results: Any, data: Any = None, *, ax: Axes | None = None
) -> Any:
    """Plot each predictor's inlier and tail MSE, with its change in percent.

    Parameters
    ----------
    results : fit results or CrossValidationResults
        Whose errors are drawn.
    data : table or tuple, optional
        Held-out rows. Without them, cross-validation and a tuned fit show the figures
        of their summaries, with bars of one standard error of each change. Other fits
        show the training rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    expect(results, WeightResults, TunedResults, CrossValidationResults)
    if data is None and not isinstance(results, WeightResults):
        table = results.summary_frame()
        where = "out of fold"
    elif not isinstance(results, CrossValidationResults):
        table = results.mse_decomposition(data)
        where = "in-sample" if data is None else "held out"
    else:
        raise ArgumentError(
            "Cross-validation has its own held-out rows. Leave data out."
        )
    ax = axes_for(ax)
    width = 0.85 / len(table)
    hatches = ("", "//", "..", "", "xx")
    record = results.record
    loss = (record.solution if isinstance(record, Fit) else record).header.loss
    means = [f"{loss.key}_inlier", f"{loss.key}_tail"]
    base = table[means].to_numpy()[0]
    for i, (name, row) in enumerate(table.iterrows()):
        errors = row.filter(like="se_change").to_numpy(float)
        bars = ax.bar(
            np.arange(2) + (i - (len(table) - 1) / 2) * width,
            row[means],
            width,
            label=name,
            color=STYLES[name]["color"],
            hatch=hatches[i],
            edgecolor="white",
            yerr=np.nan_to_num(errors * base) if i and len(errors) else None,
            ecolor=GREY,
        )
        changes = row[["change_inlier", "change_tail"]]
        ax.bar_label(
            bars, [f"{c:+.0%}" if i and np.isfinite(c) else "" for c in changes]
        )
    ax.set_xticks(
        [0, 1],
        [f"{p} ({table[f'n_{p}'].iloc[0]:.0f} rows)" for p in ("inlier", "tail")],
    )
    ax.set(ylabel=f"{loss.label}, {where}", ymargin=0.1)
    ax.legend()
    return figure_of(ax)


def plot_weights(
    results: Any,
    alpha: float = 0.05,
    *,
    bootstrap: BootstrapResults | None = None,
    terms: Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Any:
    """Plot w_o beside w_c, w_t or a linear tuned fit's coefficients, with intervals.

    Parameters
    ----------
    results : fit results
        A penalised fit has intervals only with ``bootstrap``.
    alpha : float, default 0.05
        One less the confidence level.
    bootstrap : BootstrapResults, optional
        A bootstrap of these results, whose intervals replace the analytic ones.
    terms : list of str, optional
        The columns of x to show, in this order. By default all but the intercept, up
        to 30. Covariates come before the levels of a large factor, and then those
        that differ most between the two sets of weights are chosen.
    keep, drop, labels
        As for :meth:`~robustmiss.RobustMissResults.summary`. All that ``keep`` names
        is shown, however many columns it has.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fit = paper_of(results)
    tuned = results if isinstance(results, TunedResults) and results.linear else None
    predictor = fit.record.solution.predictor
    part = predictor.parts[1]
    label = f"{predictor.outputs[1]} {part}"
    other = getattr(fit, part) if tuned is None else tuned.params
    problem = fit.record.solution.problem
    shown = shown_of(problem, keep, drop, labels)
    remarks = [f"{e.title}: yes ({e.levels})" for e in shown.unlisted]
    origins = [o for o in problem.design.origins("x") if o.name in shown.labels]
    if terms is not None:
        known = _known("terms", terms, fit.model.exog_names)
        terms = [name for name in known if name in shown.labels]
    elif shown.chosen:
        terms = [origin.name for origin in origins]
    else:
        origins = [origin for origin in origins if origin.name not in CONSTANTS]
        terms = _default_columns(origins, (other - fit.w_o).abs())
        if len(terms) < len(origins):
            remarks.append(f"{len(terms)} of {len(origins)} columns are shown.")
    if not terms and (keep is not None or drop is not None):
        raise ArgumentError(
            "keep and drop leave no column of x to plot. Keep at least one of "
            f"{listing(fit.model.exog_names)}."
        )
    bounds = None
    if bootstrap is not None:
        own_replicates(fit, bootstrap, None)
        bounds = bootstrap.conf_int(alpha)
    elif isinstance(fit, PlainResults):
        bounds = fit.conf_int(alpha)

    ax = axes_for(ax, max(3, 1.5 + 0.35 * len(terms)))
    drawn = {"optimistic w_o": (fit.params, bounds, [f"w_o.{t}" for t in terms])}
    if tuned is None:
        drawn[label] = (fit.params, bounds, [f"{part}.{t}" for t in terms])
    else:
        drawn["tuned"] = (tuned.params, tuned.conf_int(alpha), terms)
    intervals = []
    for shift, (label, (params, ends, keys)) in zip(
        (-0.15, 0.15), drawn.items(), strict=True
    ):
        heights = np.arange(len(terms)) + shift
        style = {**STYLES[label.split()[0]], "linestyle": ""}
        ax.plot(params[keys], heights, label=label, **style)
        if ends is not None:
            intervals.append((heights, ends.loc[keys].to_numpy(), style["color"]))
    ax.axvline(0, color=GREY, lw=0.8)
    remarks += _draw_intervals(ax, intervals)
    if isinstance(results, TunedResults) and tuned is None:
        title = "The weights of fit(). A flexible tuned predictor has none."
        ax.set_title(title, pad=28)
    ax.set_yticks(range(len(terms)), [literal(shown.labels[term]) for term in terms])
    level = "" if bounds is None else f", with its {100 * (1 - alpha):g}% interval"
    ax.set(xlabel=f"weight{level}", ylim=(max(len(terms), 1) - 0.5, -0.5))
    # Intervals can reach any corner, so the legend stands above the axes.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    if remarks:
        ax.annotate(
            literal("\n".join(remarks)),
            (0.5, -0.4),
            xycoords=ax.xaxis.label,
            ha="center",
            va="top",
            fontsize="small",
        )
    return figure_of(ax)


def _default_columns(origins: list[ColumnOrigin], gaps: pd.Series) -> list[str]:
    """Choose the columns to plot: covariates, then small factors, then large ones.

    Within each of the three, those with the largest ``gaps`` are chosen first.
    """
    widths = Counter(origin.term for origin in origins)
    dummies = {o.name for o in origins if any(part.levels for part in o.parts)}
    large = dummies & {o.name for o in origins if widths[o.term] > _LARGE_FACTOR}
    names = [origin.name for origin in origins]
    gap = gaps.fillna(-1).to_dict()
    ranked = sorted(
        names, key=lambda name: (name in large, name in dummies, -gap[name])
    )
    chosen = set(ranked[:_MOST_WEIGHTS])
    return sorted((n for n in names if n in chosen), key=lambda name: name in large)


def _draw_intervals(ax: Axes, intervals: list[tuple[Any, Any, str]]) -> list[str]:
    """Draw sets of (heights, bounds, colour); return remarks on unusual ones."""
    if not intervals:
        return []
    every = np.concatenate([bounds for _, bounds, _ in intervals])
    edges = (-np.inf, np.inf)
    remarks = []
    if np.isinf(every).any():
        ax.update_datalim([(bound, 0) for bound in every[np.isfinite(every)]])
        ax.autoscale_view()
        edges = ax.set_xlim(ax.get_xlim())
        remarks.append("An interval that reaches the edge is unbounded.")
    if np.isnan(every).any():
        remarks.append("A point without a line has no defined interval.")
    for heights, bounds, colour in intervals:
        defined = ~np.isnan(bounds).any(axis=1)
        ax.hlines(heights[defined], *np.clip(bounds[defined], *edges).T, color=colour)
    return remarks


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
    expect(results, BootstrapResults)
    _known("statistic", [statistic], list(results.params.index))
    values = pd.Series(results.replicates[statistic])
    low, high = results.conf_int(alpha, method).loc[statistic]
    shown = values[values.between(2 * low - high, 2 * high - low)]
    label = f"{len(shown)} replicates"
    if len(shown) < results.reps:
        label += f" ({results.reps - len(shown)} undefined or far out)"
    ax = axes_for(ax)
    ax.hist(shown, bins=40, color="#56B4E9", label=label)
    ax.axvline(results.params[statistic], color="black", label="estimate")
    interval = f"{100 * (1 - alpha):g}% {interval_method(method)} interval"
    for bound, name in ((low, interval), (high, None)):
        ax.axvline(bound, color="#D55E00", linestyle="--", label=name)
    ax.set(xlabel=literal(statistic), ylabel="replicates", ymargin=0.3)
    ax.legend(loc="upper left")
    return figure_of(ax)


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
    expect(results, TunedResults)
    ax = axes_for(ax)
    frontier = results.frontier.sort_values("change_inlier")
    x = frontier["change_inlier"]
    y = frontier["change_tail"]
    error = frontier["se_change_tail"]
    colour = STYLES["tuned"]["color"]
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
            **{**STYLES[name], "linestyle": ""},
        )
    ax.axvline(results.max_inlier_increase, color=GREY, linestyle=":", label="budget")
    ax.axhline(0, color=GREY, lw=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    label = results.record.validation.header.loss.label
    ax.set_xlabel(f"change in inlier {label}, out of fold")
    ax.set_ylabel(f"change in tail {label}")
    # A predictor can lie in any corner, so the legend stands above the axes.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure_of(ax)
