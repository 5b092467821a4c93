"""The summary of a fit by least squares, and the parts of it that a GLM's shares."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from robustmiss import diagnostics
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.fitting import PenalisedFit
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.least_squares import LeastSquaresFit
from robustmiss.procedures.solution import Solution
from robustmiss.report import frames, layout
from robustmiss.report.bootstrap_summary import bootstrap_notes
from robustmiss.report.layout import Block, Page, Pairs
from robustmiss.report.selection import Shown
from robustmiss.wording import capital, percent

_MOST_ROWS = 50


def least_squares_page(
    fit: LeastSquaresFit,
    alpha: float,
    replicates: Replicates | None,
    method: IntervalMethod,
    digits: int | None,
    shown: Shown,
) -> Page:
    """Summarise least squares, with the errors of ``replicates`` if they are given."""
    statistic, df, findings = fit.equality
    kind, degrees, pvalue = "chi2", f"{df}", chdtrc(df, statistic)
    if fit.t_df is not None:
        statistic /= max(df, 1)
        kind, degrees = "F", f"{df},{fit.t_df}"
        pvalue = fdtrc(df, fit.t_df, statistic)
    test: Pairs = [
        (f"Test w_o = w_c, {kind}({degrees})", layout.statistic(statistic)),
        (f"Prob > {kind}", layout.statistic(pvalue)),
    ]
    table, remarks = coefficients(fit, alpha, replicates, method)
    if replicates is not None:
        remarks.append(
            "The test of w_o = w_c and the oracle's errors are the fit's analytic ones."
        )
    remarks += [finding.text for finding in findings]
    blocks = []
    if fit.weak or (replicates is not None and replicates.weak):
        if not fit.solution.weak:  # whose note would say so already
            remarks.append(diagnostics.BIASED_BY_FIRST_STAGE)
        blocks = _fieller_blocks(fit, alpha, digits, shown)
        remarks += diagnostics.notes_on_fieller(shown=bool(blocks))
    page = plain_page(fit, table, test, remarks, replicates, alpha, digits, shown)
    # They stand right below w_c, the second table of coefficients.
    return replace(page, blocks=[*page.blocks[:3], *blocks, *page.blocks[3:]])


def _fieller_blocks(
    fit: LeastSquaresFit, alpha: float, digits: int | None, shown: Shown
) -> list[Block]:
    """Set out Fieller's intervals for w_c, unless they would take long to compute."""
    if fit.quick_fieller is None:
        return []
    names = fit.solution.problem.design.names("x")
    table = pd.DataFrame(fit.fieller_bounds(alpha), names, ["ci_lower", "ci_upper"])
    table = shown.rows(table.assign(coef=fit.solution.predictor.weights["w_c"][0]))
    title = "w_c with Fieller's intervals, for a weak first stage"
    return layout.estimates_blocks({title: table}, alpha, digits) if len(table) else []


def coefficients(
    fit: PlainFit, alpha: float, replicates: Replicates | None, method: IntervalMethod
) -> tuple[pd.DataFrame, list[str]]:
    """Return the parameters with analytic or bootstrap errors, and notes on those."""
    if replicates is not None:
        return _bootstrapped(fit.solution, replicates, alpha, method)
    inference = fit.inference
    table = frames.inference_table(fit.solution, inference.cov, alpha, fit.t_df)
    few = diagnostics.few_clusters(inference.clusters, fit.cov_type)
    return table, [*inference.missing, *few, *inference.cautions]


def plain_page(
    fit: PlainFit,
    table: pd.DataFrame,
    own: Pairs,
    remarks: list[str],
    replicates: Replicates | None,
    alpha: float,
    digits: int | None,
    shown: Shown,
) -> Page:
    """Lay out what ``fit()`` reports in every family.

    ``table`` has the parameters. ``own`` has the (label, value) pairs that only this
    family reports, which fill the left and right columns of the page's head in turn.
    ``remarks`` are added to the notes.
    """
    covariance = fit.covariance_name if replicates is None else "bootstrap"
    left: Pairs = [("Covariance type", covariance), *own[::2]]
    right: Pairs = [("Df residuals", fit.solution.problem.facts.df_resid), *own[1::2]]
    if replicates is not None:
        left.append(("Bootstrap scheme", replicates.scheme))
        right.append(("Replicates", replicates.reps))
    if (indefinite := fit.inference.indefinite) is not None:
        findings = diagnostics.on_indefinite(indefinite or ["the parts' estimates"])
        remarks = remarks + [finding.text for finding in findings]
    oracle = frames.oracle_inference_table(fit, alpha)
    if fit.solution.problem.dataset is None and oracle["std_err"].isna().all():
        remarks = [*remarks, diagnostics.NO_ORACLE_ERRORS]
    oracle = oracle.filter(table.columns)
    middle = _weight_blocks(fit.solution, table, oracle, alpha, digits, shown)
    return shown.noted_on(_page(fit.solution, left, right, middle, remarks, digits))


def penalised_page(
    fit: PenalisedFit,
    alpha: float,
    replicates: Replicates | None,
    method: IntervalMethod,
    digits: int | None,
    shown: Shown,
) -> Page:
    """Summarise ``fit_regularized()``."""
    remarks: list[str] = []
    if replicates is None:
        table = fit.solution.params_frame()
    else:
        table, remarks = _bootstrapped(fit.solution, replicates, alpha, method)
    linear = fit.solution.predictor.linear
    names = fit.solution.problem.design.names("x")
    wanted = np.array([name in shown.labels for name in names])
    if wanted.sum() > _MOST_ROWS and not shown.chosen:
        first = wanted & ((linear.w_o[0] != 0) | (linear.w_c[0] != 0))
        first &= first.cumsum() <= _MOST_ROWS
        table = table[np.concatenate([first, first, [True, True]])]
        remarks.append(
            f"Shown are {first.sum()} of {wanted.sum()} columns, the first with a "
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
    middle = _weight_blocks(
        fit.solution, table, fit.solution.oracle_frame(), alpha, digits, shown
    )
    return shown.noted_on(_page(fit.solution, left, right, middle, remarks, digits))


def _bootstrapped(
    solution: Solution, replicates: Replicates, alpha: float, method: IntervalMethod
) -> tuple[pd.DataFrame, list[str]]:
    """Return the parameters with a bootstrap's errors, and its notes."""
    errors = frames.bootstrap_table(replicates, alpha, method)
    table = solution.params_frame().join(errors[["std_err", "ci_lower", "ci_upper"]])
    remark = (
        f"Errors and {method} intervals are from a {replicates.scheme} bootstrap of "
        f"{replicates.reps} replicates."
    )
    return table, [remark, *bootstrap_notes(replicates)]


def _weight_blocks(
    solution: Solution,
    table: pd.DataFrame,
    oracle: pd.DataFrame,
    alpha: float,
    digits: int | None,
    shown: Shown,
) -> list[Block]:
    """Set out the coefficients of x, any gate, and the oracle's coefficients of z."""
    titles = solution.predictor.wording.titles
    tables = {}
    for part, rows in table.set_index("term").groupby("part", sort=False):
        tables[titles[part]] = rows if part == "gate" else shown.rows(rows)
    tables[titles["oracle"]] = shown.rows(oracle)
    return layout.estimates_blocks(tables, alpha, digits)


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
    columns, rank = len(problem.design.names("x")) - facts.centred, facts.d
    if facts.absorbed:  # x has no intercept of its own
        columns, rank = columns + 1, rank + 1 - facts.absorbed
    d = f"{rank}" if columns == rank else f"{columns}, rank {rank}"
    strength = ("First-stage R-squared", f"{facts.weakest:.3f}")
    if facts.q > 1:
        strength = ("Min. canonical corr.", f"{facts.weakest**0.5:.3f}")
    left = [("Features in x (d)", d), ("Features in z (q)", facts.q), *left]
    share = percent(parts.mass[0, 1] / parts.mass.sum(), "")
    right = [("Tail rows", f"{tail_rows:.0f} ({share})"), strength, *right]
    if facts.domain is not None:
        min(left, right, key=len).append(("Domain", facts.domain))
    loss = problem.settings.loss
    title = f"{capital(loss.label)} decomposition, in-sample"
    table = frames.decomposition_table(parts, loss)
    blocks = [
        layout.facts_block("RobustMiss Results", solution.header, left, right),
        *middle,
        layout.decomposition_block(title, table, loss, digits),
    ]
    return Page(blocks, solution.notes() + remarks)
