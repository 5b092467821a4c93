"""Plots for decisions about single rows: their risks, and whether to measure z."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from robustmiss import options
from robustmiss.core.sample import Array, Sample
from robustmiss.exceptions import ArgumentError
from robustmiss.graphics.style import (
    GREY,
    STYLES,
    axes_for,
    expect,
    figure_of,
    paper_of,
)
from robustmiss.options import Rows
from robustmiss.procedures.new_rows import read_scored
from robustmiss.procedures.tuned.tuning import TunedFit
from robustmiss.results.triage import TriageResults


def plot_calibration(
    results: Any,
    data: Any = None,
    *,
    rows: Rows = "all",
    bins: int = 10,
    ax: Axes | None = None,
) -> Any:
    """Plot the share of events against the predicted risk, in bins of equal weight.

    Parameters
    ----------
    results : GLMResults or TunedResults
        A fit with ``family="binomial"``. Its optimistic predictor is drawn beside its
        own, with bars of one standard error for independent rows.
    data : table or tuple, optional
        Held-out rows. By default the training rows, for a tuned fit out of fold.
    rows : {"all", "inlier", "tail"}, default "all"
        Which of them to use.
    bins : int, default 10
        The most bins. Each has about ten rows or more.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    paper_of(results).calibration()  # refuses other families
    rows, bins = options.choice("rows", rows, Rows), options.count("bins", bins, 1)
    fit = results.record
    sample = read_scored(fit.solution.problem, data, "plot_calibration()").sample
    (losses, tail), where = (
        fit.losses(sample),
        "in-sample" if data is None else "held out",
    )
    if data is None and isinstance(fit, TunedFit):
        measured = (
            fit.solution.problem.training("plot_calibration()").sample.z_counts() > 0
        )
        losses, where = (
            fit.out_of_fold("plot_calibration()").losses[:, measured],
            "out of fold",
        )
    # A row's deviance is -2 log of the probability that its outcome was given.
    risks = np.where(sample.y == 1, np.exp(-losses / 2), -np.expm1(-losses / 2))
    used = {"all": True, "inlier": ~tail, "tail": tail}[rows] & ~np.isnan(risks[0])
    if not used.any():
        raise ArgumentError(f"These data have no {rows} row. Pass rows='all'.")
    shown = sample.take(used)
    bins = max(min(bins, shown.size // 10), 1)

    ax = axes_for(ax)
    top = 0.0
    for name in ("optimistic", fit.own):
        risk = risks[fit.predictors.index(name), used]
        predicted, observed, error = _binned(risk, shown, bins)
        ax.errorbar(
            predicted, observed, error, label=name, elinewidth=0.8, **STYLES[name]
        )
        top = max(top, predicted.max(), (observed + error).max())
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8, label="calibrated")
    limits = np.array([-0.02, 1.05]) * min(top, 1)
    ax.set(
        xlabel=f"predicted risk, {where}",
        ylabel=f"share of events, {rows} rows",
        xlim=limits,
        ylim=limits,
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend()
    return figure_of(ax)


def _binned(risk: Array, sample: Sample, bins: int) -> tuple[Array, Array, Array]:
    """Return each bin's mean risk, its share of events, and that share's error."""
    row_weights = sample.row_weights()
    rank = np.unique(np.round(risk, 12), return_inverse=True)[1]  # ties stay together
    mass = np.bincount(rank, row_weights)
    place = ((mass.cumsum() - mass / 2) / mass.sum() * bins).astype(int)
    cell = np.unique(place[rank], return_inverse=True)[1]
    share = row_weights / np.bincount(cell, row_weights)[cell]
    observed = np.bincount(cell, share * sample.y)
    terms = (share * (sample.y - observed[cell])) ** 2 / sample.z_counts()
    return np.bincount(cell, share * risk), observed, np.sqrt(np.bincount(cell, terms))


def plot_gain_curve(
    results: TriageResults, data: Any = None, *, ax: Axes | None = None
) -> Any:
    """Plot the share of z's gain against the share of the rows that are measured.

    Parameters
    ----------
    results : TriageResults
        The ranking, which is drawn with its 95% band, beside random choice and a
        ranking that knows z.
    data : table or tuple, optional
        Held-out rows; by default the training rows, out of fold.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    expect(results, TriageResults)
    curve = results.gain_curve(data)
    share, colour = curve["share"], STYLES["tuned"]["color"]
    ax = axes_for(ax)
    ax.fill_between(
        share, curve["ci_lower"], curve["ci_upper"], color=colour, alpha=0.2, lw=0
    )
    ax.plot(share, curve["gain"], color=colour, marker=".", label="by score")
    ax.plot(share, curve["best"], color="black", linestyle=":", label="knowing z")
    ax.plot(share, curve["random"], color=GREY, linestyle="--", label="at random")
    what = "z's whole gain" if results.threshold is None else "changed decisions"
    where = "out of fold" if data is None else "held out"
    ax.set(xlabel="share of rows measured", ylabel=f"share of {what}, {where}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="lower right")
    return figure_of(ax)
