"""The summary of a tuned fit."""

from robustmiss import diagnostics
from robustmiss.diagnostics import tuning
from robustmiss.procedures.tuned.tuning import GainSources, TunedFit
from robustmiss.report import frames, layout, numbers
from robustmiss.report.layout import Block, Page, Pairs
from robustmiss.report.selection import Shown
from robustmiss.wording import percent

_MEANINGS = {
    "structural": "a smooth oracle, averaged over z given x",
    "joint": "a Gaussian process, averaged over z given x",
    "linked": "a smooth GLM oracle, averaged over z given x",
    "matern": "tail-weighted kernel ridge regression",
    "forest": "tail-weighted randomised trees",
    "direct": "tail-weighted randomised trees of y itself",
    "posterior": "the oracle at z's Student t posterior",
    "process": "a Gaussian process of the tail rows alone",
    "weighted": "tail-weighted least squares on x",
    "imputed": "the same, on the imputed z alone",
    "kernel": "tail-weighted least squares, with curvature",
    "experts": "inlier and tail experts, logistic gates",
}
_FOLDS_IN_TIME = ("forward", "stretches", "whole periods", "TimeSeriesSplit")


def tuned_page(fit: TunedFit, alpha: float, digits: int | None, shown: Shown) -> Page:
    """Summarise ``fit_tuned()``; ``shown`` selects a linear fit's coefficients."""
    validation = fit.validation
    header = validation.header
    frontier = fit.frontier
    gain_sources = fit.gain_sources
    tail_rows = validation.decomposition.counts[0, 1]
    left: Pairs = [
        ("Max. inlier increase", percent(frontier.budget, "")),
        ("Folds", validation.folds),
    ]
    right: Pairs = [("Held-out tail rows", f"{tail_rows:.0f}")]
    if gain_sources is not None:
        flexible = "flexible, boosted" if fit.boosted else "flexible"
        left.append(("Predictor", "linear in x" if fit.linear else flexible))
        right.append(("Tail weight, lambda", f"{gain_sources.lam:.1f}"))
        shift = gain_sources.mean_shift
        right.append(("Mean shift", numbers.estimates(shift, digits)(shift)))
    shares = frames.shares_table(fit)
    meanings = _MEANINGS | {"optimistic": f"{header.loss.baseline} on x"}
    blend = [[f"{k}: {meanings[k]}", percent(share, "")] for k, share in shares.items()]
    blocks = [
        layout.facts_block("RobustMiss Tuned Results", header, left, right),
        Block("Chosen blend", ["", "share"], blend),
    ]
    if fit.linear:
        table = shown.rows(frames.tuned_params_table(fit, alpha))
        blocks += layout.estimates_blocks({"Tuned coefficients": table}, alpha, digits)
    loss = header.loss
    title = f"Estimated {loss.label} on new rows (standard errors in points)"
    blocks.append(
        layout.decomposition_block(
            title, frames.validation_table(fit.measured), loss, digits
        )
    )
    corrected = bool(fit.blend.shares)
    if gain_sources is not None and corrected:
        blocks.append(_sources_block(fit, gain_sources))
    notes = [
        *fit.measured.cautions,
        *_notes_on_choice(fit, 1 - shares["optimistic"], alpha),
        *(finding.text for finding in diagnostics.on_budget(frontier.budget, loss)),
        *diagnostics.notes_on_lost_levels(validation.undetermined, header),
        *diagnostics.few_tail_rows(header, tail_rows),
        *diagnostics.notes_on_sampling(header),
        *diagnostics.notes_on_glm_folds(validation.separated, validation.no_event),
    ]
    tail_weighted = corrected and (gain_sources is None or gain_sources.lam > 0)
    if fit.risks is not None:
        risks = frames.risks_table(fit.risks, loss)
        blocks.append(layout.risks_block("out of fold", risks, "tuned"))
        observed, before = risks.loc[("optimistic", "all"), ["observed", "predicted"]]
        after = risks.loc[("tuned", "all"), "predicted"]
        if tail_weighted and percent(after) != percent(before):
            notes += diagnostics.notes_on_shift(observed, before, after, risk=True)
        notes.append(diagnostics.ON_RISKS)
    notes += header.kind.wording.beside_tuned
    if header.linear_probability and (fit.linear or gain_sources is None):
        notes += diagnostics.notes_on_outcome(
            header, fit.outside if fit.linear else None
        )
    elif header.linear_probability:
        notes.append(tuning.note_on_bounded_outcome(tail_weighted))
    page = Page(blocks, notes)
    return shown.noted_on(page) if fit.linear else page


def _notes_on_choice(fit: TunedFit, scale: float, alpha: float) -> list[str]:
    """Say what the blend gains, and how far to trust that; its shares sum to scale."""
    validation, frontier = fit.validation, fit.frontier
    header = validation.header
    if fit.blend.shares:
        change = frontier.change[frontier.chosen, 1]
        interval = None if validation.too_few else fit.measured.interval.at(alpha)
        notes = [
            tuning.note_on_gain(change, interval, alpha, scale, header.loss),
            tuning.note_on_optimism(frontier.optimism),
        ]
    else:
        inliers = validation.decomposition.counts[0, 0]
        notes = [tuning.note_on_no_correction(header, inliers, validation.tail_units)]
    if "time" in header.sources or validation.folds.kind in _FOLDS_IN_TIME:
        notes.append(tuning.LATER_PERIODS)
    if fit.linear:
        notes.append(tuning.LINEAR_ERRORS)
    return notes


def _sources_block(fit: TunedFit, gain_sources: GainSources) -> Block:
    labels = {
        "flexibility": "a more flexible fit, with lambda = 0",
        "tail_weighting": "what weighting the tail adds",
        "total": "together",
        "mean_shift": "for comparison, the mean shift alone",
    }
    table = frames.sources_table(fit.frontier, gain_sources)
    rows = [[labels[name], *map(percent, row)] for name, row in table.iterrows()]
    title = f"Where the change in {fit.validation.header.loss.label} comes from"
    return Block(title, ["", "inlier", "tail"], rows)
