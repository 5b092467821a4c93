"""Findings and notes about weights, rows without z, and the kind of outcome."""

from collections.abc import Collection, Sequence

from robustmiss.diagnostics.findings import Finding
from robustmiss.exceptions import InferenceWarning, SpecificationWarning
from robustmiss.facts import Adjustment, LostRows, TrainingFacts
from robustmiss.problem import Header

_DIFFERENT = 0.01  # the p-value below which dropped rows differ from the rest in y
_FEW_EFFECTIVE = 30
TRY_BINOMIAL = 'family="binomial" gives logistic regression and odds ratios.'
_ADJUST = 'missing_z="adjust" uses them.'


def _lost(lost: LostRows) -> str:
    rows = "1 row was" if lost.count == 1 else f"{lost.count} rows were"
    return f"{rows} dropped because only z was missing."


def _on_chances(adjustment: Adjustment | None) -> list[Finding]:
    if adjustment is None or not adjustment.rare:
        return []
    text = (
        f"Tiny probabilities of having z measured, in {adjustment.rare} rows (the "
        f"smallest is {adjustment.least_chance:.2g}). A few measured rows then stand "
        "for very many, so w_c, the gate and the MSEs are unstable, and their errors "
        "too small. Leave out the kinds of row that are hardly ever measured."
    )
    return [Finding(text, InferenceWarning)]


def on_sampling(facts: TrainingFacts) -> list[Finding]:
    """Find tiny probabilities of having z, and dropped rows that differ in y."""
    findings = _on_chances(facts.adjustment)
    effective = facts.effective
    if (
        facts.adjustment is None
        and effective
        and effective < min(_FEW_EFFECTIVE, facts.nobs / 3)
    ):
        text = (
            f"A few rows hold nearly all the weight: the {facts.nobs} rows have an "
            f"effective size of {effective:.0f}. Standard errors are then too small, "
            "and intervals cover less than they claim. Trim the largest weights."
        )
        findings.append(Finding(text, InferenceWarning))
    lost = facts.lost
    if lost is not None and lost.pvalue < _DIFFERENT:
        text = (
            f"{_lost(lost)} They differ from the rest in y (mean {lost.mean:.4g} "
            f"against {lost.mean_kept:.4g}, p = {lost.pvalue:.1g}), so a fit without "
            f"them can be biased, w_o too. {_ADJUST}"
        )
        findings.append(Finding(text, SpecificationWarning))
    return findings


def on_unweighted(options: Sequence[str]) -> list[Finding]:
    """Say that held-out rows lack the weights that the training rows had."""
    return [
        Finding(
            f"{name} was given as numbers, so these new rows have none and count "
            "equally. Name a column of both tables in from_formula to weight them.",
            SpecificationWarning,
        )
        for name in options
    ]


def on_unknown_chances(source: str | None) -> list[Finding]:
    """Say that held-out rows lack the z_prob that the training rows had."""
    cause = "was given as numbers" if source is None else f"is the column {source!r}"
    text = (
        f"z_prob {cause}, which these new rows lack. Their chances of having z are "
        "estimated by a logit on x and y instead, and the errors are biased if that is "
        "wrong. Name a column of both tables in z_prob=."
    )
    return [Finding(text, SpecificationWarning)]


def on_hidden_units(sources: Collection[str]) -> list[Finding]:
    """Say what cannot follow a design that only replicate weights describe."""
    if "replicate_weights" not in sources or "groups" in sources:
        return []
    text = (
        "Replicate weights do not show which rows were sampled together. They give the "
        "errors of fit()'s coefficients and mean predictions. Folds, lambda, verdicts "
        "and all other intervals take the rows as independent, and may be too hopeful."
    )
    return [Finding(text, InferenceWarning)]


def notes_on_sampling(header: Header, facts: TrainingFacts | None = None) -> list[str]:
    """State what missing_z="adjust" assumes, or how many rows lacked only z."""
    notes = []
    adjustment = header.adjustment
    if adjustment is not None:
        notes += [finding.text for finding in _on_chances(adjustment)]
        how = "given by z_prob" if adjustment.known_chance else "a logit on x and y"
        needs = header.kind.wording.needing_chances
        notes.append(
            "z is assumed missing at random: its chance of being measured depends on x "
            f"and y alone, not on z itself. That chance is {how}. {needs} weight the "
            "measured rows, and need the chance to be right."
        )
    notes += [finding.text for finding in on_hidden_units(header.sources)]
    if header.n_zero_weight:
        notes.append(
            f"{header.n_zero_weight} rows have a weight of zero. They are left out, "
            "and are neither among the observations nor among the dropped rows."
        )
    if facts is not None and adjustment is None:
        notes += [f.text for f in on_sampling(facts) if f.category is InferenceWarning]
    if facts is not None and facts.lost is not None:
        lost = [
            f.text for f in on_sampling(facts) if f.category is SpecificationWarning
        ]
        notes += lost or [f"{_lost(facts.lost)} {_ADJUST}"]
    return notes


def notes_on_outcome(header: Header, outside: int | None = None) -> list[str]:
    """Note a linear probability model, and its fitted values outside [0, 1]."""
    if not header.linear_probability:
        return []
    note = (
        "The outcome is 0 or 1, so this is a linear probability model, and its MSE is "
        "the Brier score."
    )
    if outside is not None:
        note += f" {outside} of {header.nobs} fitted values lie outside [0, 1]."
    return [f"{note} {TRY_BINOMIAL}"]
