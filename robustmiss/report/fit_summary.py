"""The summary of a least-squares or a penalised fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from robustmiss.core.predictor import PREDICTORS
from robustmiss.exceptions import ArgumentError
from robustmiss.report import bootstrap_summary, layout, notes
from robustmiss.report.layout import Block, Pairs
from robustmiss.results.frames import decomposition_frame

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from robustmiss.results.bootstrap import BootstrapResults
    from robustmiss.results.estimates import Estimates
    from robustmiss.results.least_squares import RobustMissResults
    from robustmiss.results.regularized import RegularizedResults

_TITLES = {
    "w_o": "Optimistic weights w_o",
    "w_c": "Conservative weights w_c",
    "gate": "Gate p = 1 / (1 + exp(kappa * (delta - delta0)))",
}
_MOST_ROWS = 50


def of_least_squares(
    results: RobustMissResults,
    alpha: float,
    boot: BootstrapResults | None,
    method: str | None,
) -> Summary:
    """Summarise ``fit()``."""
    (statistic, df), clusters = (
        results._inference[k] for k in ("equality", "clusters")
    )
    covariance = results.cov_type
    if clusters is not None:
        covariance += f" ({clusters})"
    elif covariance == "HAC":
        covariance += f" ({results._sandwich.maxlags} lags)"
    left: Pairs = [(f"Test w_o = w_c, chi2({df})", layout.fixed(statistic))]
    right: Pairs = [("Prob > chi2", layout.fixed(chdtrc(df, statistic)))]
    frame, remarks = _with_bootstrap(results, alpha, boot, method)
    if boot is None:
        frame, remarks = results.summary_frame(alpha), notes.few_clusters(clusters)
    left.insert(0, ("Covariance type", covariance))
    right.insert(0, ("Df residuals", results.df_resid))
    return _summary(results, left, right, _weight_blocks(frame, alpha), remarks, False)


def of_regularized(
    results: RegularizedResults,
    alpha: float,
    boot: BootstrapResults | None,
    method: str | None,
) -> Summary:
    """Summarise ``fit_regularized()``."""
    frame, remarks = _with_bootstrap(results, alpha, boot, method)
    shown = np.any([results.w_o != 0, results.w_c != 0], axis=0)
    if len(shown) > _MOST_ROWS:
        shown &= shown.cumsum() <= _MOST_ROWS
        frame = frame[np.concatenate([shown, shown, [True, True]])]
        remarks.append(
            f"Shown are {shown.sum()} of {len(shown)} columns, the first with a "
            "nonzero weight. summary_frame() has them all."
        )
    if boot is None:
        remarks.append("Analytic errors do not hold under a penalty. Use bootstrap().")
    else:
        remarks.append(
            "The penalty is held fixed, and the intervals show the spread of the "
            "shrunken weights, not their bias."
        )
    constant = "none" if results.alpha is None else f"{results.alpha:.4g}"
    left: Pairs = [
        ("Penalty", results.method),
        ("Nonzero in w_o", np.count_nonzero(results.w_o)),
    ]
    right: Pairs = [
        ("Penalty alpha", constant + " (by CV)" * results._chosen),
        ("Nonzero in w_c", np.count_nonzero(results.w_c)),
    ]
    return _summary(results, left, right, _weight_blocks(frame, alpha), remarks, True)


def _with_bootstrap(
    results: Estimates, alpha: float, boot: BootstrapResults | None, method: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the tidy estimates, with any bootstrap's errors and notes."""
    frame = results._tidy()
    if boot is None:
        if method is not None:
            raise ArgumentError(
                "method picks a bootstrap interval. Pass bootstrap= too."
            )
        return frame, []
    results._check_own(boot)
    table = boot.summary_frame(alpha, method)[["std_err", "ci_lower", "ci_upper"]]
    remark = (
        f"Errors and {boot._method(method)} intervals are from a {boot.scheme} "
        f"bootstrap of {boot.reps} replicates."
    )
    return frame.join(table), [remark, *bootstrap_summary.notes_on(boot)]


def _weight_blocks(frame: pd.DataFrame, alpha: float) -> list[Block]:
    return [
        layout.estimates_block(
            title, frame[frame["part"] == part].set_index("term"), alpha
        )
        for part, title in _TITLES.items()
    ]


def _summary(
    results: Estimates,
    left: Pairs,
    right: Pairs,
    weights: list[Block],
    remarks: list[str],
    penalised: bool,
) -> Summary:
    model, parts = results.model, results._in_sample
    facts, tail_rows = model._facts, parts.counts[0, 1]
    columns = len(model.exog_names) - facts.centred
    d = f"{facts.d}" if columns == facts.d else f"{columns}, rank {facts.d}"
    strength = ("First-stage R-squared", f"{facts.weakest:.3f}")
    if facts.q > 1:
        strength = ("Min. canonical corr.", f"{facts.weakest**0.5:.3f}")
    left = [("Features in x (d)", d), ("Features in z (q)", facts.q), *left]
    share = layout.percent(tail_rows / facts.nobs, "")
    right = [("Tail rows", f"{tail_rows:.0f} ({share})"), strength, *right]
    table = decomposition_frame(parts, PREDICTORS)
    blocks = [
        layout.facts_block("RobustMiss Results", model._header(), left, right),
        *weights,
        layout.decomposition_block("MSE decomposition, in-sample", table),
    ]
    found = notes.on_fit(facts, results._predictor, parts, model.tail_alpha, penalised)
    return layout.assemble(blocks, found + remarks)
