"""The summary of the GLMs of a binary, count or positive outcome."""

from robustmiss import diagnostics
from robustmiss.exceptions import DataRemovedError
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.plain.glm import GlmFit
from robustmiss.report import frames, layout, numbers
from robustmiss.report.fit_summary import coefficients, plain_page
from robustmiss.report.layout import Page, Pairs
from robustmiss.report.selection import CONSTANTS, Shown
from robustmiss.wording import capital, percent


def glm_page(
    fit: GlmFit,
    alpha: float,
    replicates: Replicates | None,
    method: IntervalMethod,
    digits: int | None,
    shown: Shown,
) -> Page:
    """Summarise the GLMs: coefficients, ratios, any calibration, and the weighting."""
    settings, weighting = fit.solution.problem.settings, fit.weighting
    budget = fit.budget
    own: Pairs = [
        ("Max. inlier increase", percent(budget, "")),
        ("Tail weight, lambda", f"{settings.tail_weight:.1f}"),
        *_goodness(fit, digits),
    ]
    table, remarks = coefficients(fit, alpha, replicates, method)
    if replicates is not None:
        remarks.append("The oracle's errors are the fit's analytic ones.")
    page = plain_page(fit, table, own, remarks, replicates, alpha, digits, shown)
    ratios = frames.ratios_table(table[~table["term"].isin(CONSTANTS)])
    tables = {
        f"{capital(settings.loss.ratio)}s, exp({part})": shown.rows(
            rows.set_index("term")
        )
        for part, rows in ratios.groupby("part", sort=False)
    }
    *before, decomposition = page.blocks
    blocks = [
        *before,
        *layout.estimates_blocks(tables, alpha, digits, "ratio"),
        decomposition,
    ]
    notes = diagnostics.notes_on_weighting(
        settings.tail_weight, budget, weighting.change, replicates is None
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


def _goodness(fit: GlmFit, digits: int | None) -> Pairs:
    """Return the optimistic GLM's deviance and dispersion, and the count of events."""
    problem = fit.solution.problem
    try:
        found = fit.solution.goodness
    except DataRemovedError:  # an older file, saved without its rows
        return []
    deviance = found["deviance"]
    pairs: Pairs = [
        ("Deviance of w_o", numbers.estimates(deviance, digits)(deviance)),
        ("Pearson dispersion", layout.statistic(found["dispersion"])),
    ]
    share = percent(fit.weighting.means[0], "")
    if problem.facts.event is not None:
        weighted = " weighted" if "weights" in problem.settings.sources else ""
        pairs.append(("Events", f"{found['total']:.0f} ({share}{weighted})"))
    elif problem.settings.loss.family == "poisson":
        pairs.append(("Events (sum of y)", f"{found['total']:.10g}"))
    return pairs
