"""The summary of the GLMs of a binary, count or positive outcome."""

from robustmiss import diagnostics
from robustmiss.options import IntervalMethod
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.plain.glm import GlmFit
from robustmiss.report import frames, layout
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
    own: Pairs = [
        ("Max. inlier increase", percent(weighting.budget, "")),
        ("Tail weight, lambda", f"{settings.tail_weight:.1f}"),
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
        settings.tail_weight, weighting.budget, weighting.change, replicates is None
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
