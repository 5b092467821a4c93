"""The summary of a least-squares fit, a penalised one or a GLM."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from robustmiss import diagnostics
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.covariance import LeastSquaresFit
from robustmiss.procedures.fitting import PenalisedFit, Solution
from robustmiss.procedures.glm_fit import GlmFit
from robustmiss.report import frames, layout
from robustmiss.report.bootstrap_summary import bootstrap_notes
from robustmiss.report.layout import Block, Page, Pairs
from robustmiss.wording import capital, percent

TITLES = {
    "w_o": "Optimistic weights w_o",
    "w_c": "Conservative weights w_c",
    "gate": "Gate p = 1 / (1 + exp(kappa * (delta - delta0)))",
    "oracle": "Oracle's coefficients of z, by least squares on x and z",
}
GLM_TITLES = {
    "w_o": "Optimistic GLM, w_o",
    "w_t": "Tail-weighted GLM, w_t (the robust predictor)",
    "oracle": "Oracle's coefficients of z, in the GLM on x and z",
}
_MOST_ROWS = 50


def covariance_name(fit: LeastSquaresFit) -> str:
    """Name a fit's kind of errors, with its clusters or lags."""
    inference = fit.inference
    if inference.other_clusters is not None:
        return f"cluster ({inference.clusters}, {inference.other_clusters})"
    kind, lags = fit.sandwich.kind, fit.sandwich.maxlags
    if kind == "cluster":
        return f"cluster ({inference.clusters})"
    return f"{kind} ({lags} lags)" if kind.lower().startswith("hac") else kind


def least_squares_page(
    fit: LeastSquaresFit,
    alpha: float,
    replicates: Replicates | None,
    method: IntervalMethod,
    digits: int | None,
) -> Page:
    """Summarise ``fit()``, with the errors of ``replicates`` if they are given."""
    inference = fit.inference
    left: Pairs = [
        ("Covariance type", covariance_name(fit) if replicates is None else "bootstrap")
    ]
    right: Pairs = [("Df residuals", fit.solution.problem.facts.df_resid)]
    findings: list[diagnostics.Finding] = []
    if isinstance(fit, GlmFit):
        left.append(("Max. inlier increase", percent(fit.weighting.budget, "")))
        lam = fit.solution.problem.settings.tail_weight
        right.append(("Tail weight, lambda", f"{lam:.1f}"))
    else:
        statistic, df, findings = fit.equality
        kind, degrees, pvalue = "chi2", f"{df}", chdtrc(df, statistic)
        if fit.t_df is not None:
            statistic /= max(df, 1)
            kind, degrees = "F", f"{df},{fit.t_df}"
            pvalue = fdtrc(df, fit.t_df, statistic)
        left.append((f"Test w_o = w_c, {kind}({degrees})", layout.statistic(statistic)))
        right.append((f"Prob > {kind}", layout.statistic(pvalue)))
    if inference.indefinite is not None:
        findings += diagnostics.on_indefinite(
            inference.indefinite or ["the parts' estimates"]
        )
    if replicates is None:
        table = frames.inference_table(fit.solution, inference.cov, alpha, fit.t_df)
        remarks = diagnostics.few_clusters(inference.clusters, fit.sandwich.kind)
    else:
        table, remarks = _bootstrapped(fit.solution, replicates, alpha, method)
        left.append(("Bootstrap scheme", replicates.scheme))
        right.append(("Replicates", replicates.reps))
        analytic = "The" if isinstance(fit, GlmFit) else "The test of w_o = w_c and the"
        remarks.append(f"{analytic} oracle's errors are the fit's analytic ones.")
    remarks += [finding.text for finding in findings]
    oracle = frames.oracle_inference_table(fit, alpha)
    if fit.solution.problem.dataset is None and oracle["std_err"].isna().all():
        remarks.append(diagnostics.NO_ORACLE_ERRORS)
    titles = GLM_TITLES if isinstance(fit, GlmFit) else TITLES
    middle = _weight_blocks(table, oracle.filter(table.columns), alpha, digits, titles)
    page = _page(fit.solution, left, right, middle, remarks, digits)
    if isinstance(fit, GlmFit):
        return _with_glm_parts(page, fit, table, alpha, digits, replicates is None)
    return page


def _with_glm_parts(
    page: Page,
    fit: GlmFit,
    table: pd.DataFrame,
    alpha: float,
    digits: int | None,
    analytic: bool,
) -> Page:
    """Add the ratios, a binary outcome's calibration, and notes on the weighting."""
    settings, weighting = fit.solution.problem.settings, fit.weighting
    ratios = frames.ratios_table(table[~table["term"].isin(["Intercept", "const"])])
    tables = {
        f"{capital(settings.loss.ratio)}s, exp({part})": rows.set_index("term")
        for part, rows in ratios.groupby("part", sort=False)
    }
    *before, decomposition = page.blocks
    blocks = [
        *before,
        *layout.estimates_blocks(tables, alpha, digits, "ratio"),
        decomposition,
    ]
    notes = diagnostics.notes_on_weighting(
        settings.tail_weight, weighting.budget, weighting.change, analytic
    )
    observed, optimistic, robust = weighting.means
    notes += diagnostics.notes_on_shift(
        observed, optimistic, robust, fit.risks is not None
    )
    if fit.risks is not None:
        risks = frames.risks_table(fit.risks, settings.loss)
        blocks.append(layout.risks_block("in-sample", risks, "robust"))
        notes.append(diagnostics.ON_RISKS)
    return Page(blocks, page.notes + notes)


def penalised_page(
    fit: PenalisedFit,
    alpha: float,
    replicates: Replicates | None,
    method: IntervalMethod,
    digits: int | None,
) -> Page:
    """Summarise ``fit_regularized()``."""
    remarks: list[str] = []
    if replicates is None:
        table = frames.params_table(fit.solution)
    else:
        table, remarks = _bootstrapped(fit.solution, replicates, alpha, method)
    linear = fit.solution.predictor.linear
    shown = (linear.w_o[0] != 0) | (linear.w_c[0] != 0)
    if len(shown) > _MOST_ROWS:
        shown &= shown.cumsum() <= _MOST_ROWS
        table = table[np.concatenate([shown, shown, [True, True]])]
        remarks.append(
            f"Shown are {shown.sum()} of {len(shown)} columns, the first with a "
            "nonzero weight. summary_frame() has them all."
        )
    remarks += diagnostics.notes_on_penalty(bootstrapped=replicates is not None)
    penalty = fit.penalty
    constant = "none" if penalty.method == "spice" else f"{penalty.alphas[-1]:.4g}"
    left: Pairs = [
        ("Penalty", penalty.method),
        ("Nonzero in w_o", np.count_nonzero(linear.w_o)),
    ]
    right: Pairs = [
        ("Penalty alpha", f"{constant} (by CV)" if fit.chosen else constant),
        ("Nonzero in w_c", np.count_nonzero(linear.w_c)),
    ]
    if replicates is not None:
        left.append(("Covariance type", "bootstrap"))
        right.append(("Replicates", replicates.reps))
    middle = _weight_blocks(table, frames.oracle_table(fit.solution), alpha, digits)
    return _page(fit.solution, left, right, middle, remarks, digits)


def _bootstrapped(
    solution: Solution, replicates: Replicates, alpha: float, method: IntervalMethod
) -> tuple[pd.DataFrame, list[str]]:
    """Return the parameters with a bootstrap's errors, and its notes."""
    errors = frames.bootstrap_table(replicates, alpha, method)
    table = frames.params_table(solution).join(
        errors[["std_err", "ci_lower", "ci_upper"]]
    )
    remark = (
        f"Errors and {method} intervals are from a {replicates.scheme} bootstrap of "
        f"{replicates.reps} replicates."
    )
    return table, [remark, *bootstrap_notes(replicates)]


def _weight_blocks(
    table: pd.DataFrame,
    oracle: pd.DataFrame,
    alpha: float,
    digits: int | None,
    titles: dict[str, str] = TITLES,
) -> list[Block]:
    tables = {
        titles[part]: rows.set_index("term")
        for part, rows in table.groupby("part", sort=False)
    }
    return layout.estimates_blocks(tables | {titles["oracle"]: oracle}, alpha, digits)


def _page(
    solution: Solution,
    left: Pairs,
    right: Pairs,
    middle: list[Block],
    remarks: list[str],
    digits: int | None,
) -> Page:
    """Put the header above a fit's coefficients, and the MSEs and notes below them."""
    problem = solution.problem
    facts = problem.facts
    parts = solution.in_sample
    tail_rows = parts.counts[0, 1]
    columns = len(problem.design.names("x")) - facts.centred
    d = f"{facts.d}" if columns == facts.d else f"{columns}, rank {facts.d}"
    strength = ("First-stage R-squared", f"{facts.weakest:.3f}")
    if facts.q > 1:
        strength = ("Min. canonical corr.", f"{facts.weakest**0.5:.3f}")
    left = [("Features in x (d)", d), ("Features in z (q)", facts.q), *left]
    share = percent(parts.mass[0, 1] / parts.mass.sum(), "")
    right = [("Tail rows", f"{tail_rows:.0f} ({share})"), strength, *right]
    loss = problem.settings.loss
    title = f"{capital(loss.label)} decomposition, in-sample"
    table = frames.decomposition_table(parts, loss)
    blocks = [
        layout.facts_block("RobustMiss Results", solution.header, left, right),
        *middle,
        layout.decomposition_block(title, table, loss, digits),
    ]
    penalised = solution.penalty is not None
    notes = diagnostics.notes_on_fit(problem, solution.predictor, parts, penalised)
    if facts.binary and loss.gated:
        outside = (
            solution.outside
            if problem.dataset
            else solution.saved_values.get("outside")
        )
        notes += diagnostics.notes_on_outcome(solution.header, outside)
    return Page(blocks, notes + remarks)
