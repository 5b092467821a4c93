"""Plots for decisions about single rows: their risks, and whether to measure z."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from scipy.special import expit, logit

from robustmiss import options
from robustmiss.core.inference.gain_curve import POLICIES, TRIAGE
from robustmiss.core.inference.units import Units
from robustmiss.core.sample import Array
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
from robustmiss.procedures.new_rows import with_offsets
from robustmiss.procedures.tuned.calibration import risks_by_row
from robustmiss.procedures.tuned.triage import decisions_on
from robustmiss.procedures.tuned.tuning import TunedFit
from robustmiss.report.decision_frames import require_risks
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
        own, with bars of one standard error, which follow the design.
    data : table or tuple, optional
        Held-out rows. By default the training rows, for a tuned fit out of fold.
    rows : {"all", "inlier", "tail"}, default "all"
        Which of them to use. As in ``calibration``, "all" needs no z.
    bins : int, default 10
        The most bins. Each has about ten rows or more.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_risks(paper_of(results).record.solution.predictor.loss)
    rows, bins = options.choice("rows", rows, Rows), options.count("bins", bins, 1)
    fit = results.record
    found, units = risks_by_row(fit, data, "plot_calibration()")
    where = "out of fold" if isinstance(fit, TunedFit) else "in-sample"
    where = where if data is None else "held out"
    weights = found.weights(0, rows)
    used = np.flatnonzero(weights)
    if not len(used):
        raise ArgumentError(f"These data have no {rows} row. Pass rows='all'.")
    y, weights, units = found.y[used], weights[used], units.take(used)
    bins = max(min(bins, round(found.counts[used].sum()) // 10), 1)

    ax = axes_for(ax)
    top = 0.0
    for name in ("optimistic", fit.own):
        risk = y - found.errors[fit.predictors.index(name), used]
        predicted, observed, error = _binned(risk, y, weights, units, bins)
        ax.errorbar(
            predicted, observed, error, label=name, elinewidth=0.8, **STYLES[name]
        )
        top = max(top, predicted.max(), (observed + np.nan_to_num(error)).max())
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


def _binned(
    risk: Array, y: Array, row_weights: Array, units: Units, bins: int
) -> tuple[Array, Array, Array]:
    """Return each bin's mean risk, its share of events, and that share's error."""
    rank = np.unique(np.round(risk, 12), return_inverse=True)[1]  # ties stay together
    mass = np.bincount(rank, row_weights)
    place = ((mass.cumsum() - mass / 2) / mass.sum() * bins).astype(int)
    cell = np.unique(place[rank], return_inverse=True)[1]
    share = row_weights / np.bincount(cell, row_weights)[cell]
    observed = np.bincount(cell, share * y)
    terms = share * (y - observed[cell])
    members = (np.flatnonzero(cell == i) for i in range(len(observed)))
    errors = np.hstack([units.take(m).errors(terms[None, m]) for m in members])
    return np.bincount(cell, share * risk), observed, errors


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


def plot_decision_curve(
    results: TriageResults,
    data: Any = None,
    share: float = 0.2,
    *,
    offset: Any = None,
    exposure: Any = None,
    ax: Axes | None = None,
) -> Any:
    """Plot each policy's net benefit against the risk above which a row is treated.

    The rows to measure stay those that were chosen for the triage's own threshold,
    which a vertical line marks. There the curves pass through ``net_benefit``'s values.

    Parameters
    ----------
    results : TriageResults
        A triage with a threshold, for an outcome of 0 or 1.
    data, share, offset, exposure
        As for :meth:`~robustmiss.TriageResults.net_benefit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    expect(results, TriageResults)
    rows = with_offsets(data, offset, exposure)
    decisions = decisions_on(results.record, rows, share, "plot_decision_curve()")
    own = results.threshold
    assert own is not None
    # From a fifth of the threshold's odds to three times them, which suits a rare
    # event as well as a common one.
    low, high = expit(logit(own) + np.log([1 / 5, 3]))
    thresholds = np.union1d(np.linspace(low, high, 40), [own])
    values = np.array([decisions.net_benefit(t).value for t in thresholds])

    ax = axes_for(ax)
    styles = {
        "treat all": (GREY, "-"),
        "measure none": (STYLES["optimistic"]["color"], "--"),
        "nearest threshold": (STYLES["conservative"]["color"], "-."),
        "triage": (STYLES["tuned"]["color"], "-"),
        "measure all": (STYLES["oracle"]["color"], ":"),
    }
    for i, policy in enumerate(POLICIES):
        (colour, line), width = styles[policy], 2.2 if i == TRIAGE else 1.3
        ax.plot(thresholds, values[:, i], line, color=colour, lw=width, label=policy)
    ax.axhline(0, color="black", lw=0.8, label="treat none")
    ax.axvline(own, color=GREY, lw=0.8, linestyle=":")
    # Treating all falls far below zero, which would flatten the other curves.
    top = max(values.max(), 1e-3)
    where = "out of fold" if data is None else "held out"
    ax.set(
        xlabel="risk threshold",
        ylabel=f"net benefit, {where}",
        ylim=(min(-0.1 * top, 1.05 * values[:, 1:].min()), 1.08 * top),
    )
    ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    ax.legend(title=f"share to measure: {100 * share:g}%")
    return figure_of(ax)
