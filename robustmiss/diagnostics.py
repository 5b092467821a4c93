"""Every finding about a fit, and its wording.

A finding with a category is both a warning and a note in the summary. Plain text is
a note alone.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from robustmiss.core.calibration import Calibration
from robustmiss.core.decomposition import Decomposition
from robustmiss.core.gate import GateStatus
from robustmiss.core.predictor import ROBUST, GatedPredictor
from robustmiss.core.rows import Array
from robustmiss.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    RankWarning,
    RobustMissWarning,
    SpecificationWarning,
    TailWarning,
    warn,
)
from robustmiss.problem import Problem
from robustmiss.wording import listing, percent

NO_PENALISED_ERRORS = "Analytic standard errors do not hold for a penalised fit"

_FEW_TAIL_ROWS = 20
_FEW_CLUSTERS = 30
_WEAK_R2 = 0.05
_WEAK_F = 10  # the rule of thumb for a weak instrument (Staiger and Stock, 1997)
_MANY_LOST = 0.05
_OPEN = "kappa and delta0 are undefined (NaN)"
_EVENT_RULES = {
    "no_tail": "no tail row. Their gate is 0, and kappa, delta0 and the in-sample tail "
    "statistics are undefined",
    "all_tail": "only tail rows. Their gate is 1, and kappa, delta0 and the in-sample "
    "inlier statistics are undefined",
    "separated": "separated tail labels. Their gate has Firth's penalty",
    "flat_gate": "one value of delta. Their gate is constant, and kappa and delta0 are "
    "undefined",
    "lost_rank": "lost a category or some other part of the rank. Coefficients that "
    "least squares then cannot identify are undefined",
    "unconverged": "a solver that did not converge. Its last step is used",
    "no_test_tail": "no held-out tail row. Their tail statistics are undefined",
}


@dataclass(frozen=True)
class Finding:
    """A sentence or two, and the warning that carries them."""

    text: str
    category: type[RobustMissWarning]


def warn_of(findings: Iterable[Finding]) -> None:
    """Give each finding as a warning."""
    for finding in findings:
        warn(finding.text, finding.category)


def on_input(remarks: Iterable[str]) -> list[Finding]:
    """Carry what the reader of formulas and tables remarked on."""
    return [Finding(remark, SpecificationWarning) for remark in remarks]


def on_undetermined(labels: Sequence[Any]) -> list[Finding]:
    """Name new rows that lie where the training rows say nothing."""
    text = (
        f"The training data do not determine the prediction for row {listing(labels)} "
        f"({len(labels)} in all): no training row has that combination of levels, or "
        "the row breaks a collinearity that they all obey. Its value and its error are "
        "artefacts. Drop the interaction or the collinear column, or add such rows."
    )
    return [Finding(text, RankWarning)]


def on_withheld(names: Sequence[str]) -> list[Finding]:
    """Say which of a formula's constants a file without data leaves out."""
    if not names:
        return []
    text = (
        f"remove_data=True leaves out {listing(names)}, which holds rows or labels. "
        "Pass it again when loading: load(path, eval_env=...)."
    )
    return [Finding(text, SpecificationWarning)]


def on_design(problem: Problem, penalised: bool) -> list[Finding]:
    """Find what is wrong with the columns."""
    facts = problem.facts
    found: list[Finding] = []
    if facts.df_resid <= 0 and not penalised:
        text = (
            f"x has as many independent columns as there are rows ({facts.nobs}), "
            "so its rank is cut short and the pseudoinverse fits every row "
            "exactly. There are no standard errors. Use fit_regularized()."
        )
        found.append(Finding(text, RankWarning))
    elif facts.collinear and not penalised:
        text = (
            f"Collinear columns: {listing(facts.collinear)}. The pseudoinverse of "
            "the standardised columns is used, so predictions are sound but these "
            "coefficients are not identified. Drop a column to identify them."
        )
        found.append(Finding(text, RankWarning))
    if facts.d == facts.q:
        text = (
            f"d = q = {facts.q}: the constraint alone fixes w_c, and leaves it no "
            "freedom to fit. Add features to x."
        )
        found.append(Finding(text, RankWarning))
    if facts.z_in_x and facts.df_resid > 0:
        text = (
            "Some or all of z is an exact linear function of x, so that much of it "
            "is not missing at prediction. Remove it from z, or its copy from x."
        )
        found.append(Finding(text, SpecificationWarning))
    if facts.off_centre:
        text = (
            "x has no intercept, so nothing is centred, and the mean of "
            f"{listing(facts.off_centre)} is far from zero: the tail region is not "
            "around the mean. Add a constant to x, or centre the data."
        )
        found.append(Finding(text, SpecificationWarning))
    return found


def on_gate(problem: Problem, predictor: GatedPredictor) -> list[Finding]:
    """Find a gate that is constant for want of rows, or did not converge."""
    status = predictor.gate.status[0]
    alpha = problem.settings.tail.alpha
    if status == GateStatus.NO_TAIL:
        text = (
            f"No tail row in training at tail_alpha={alpha:g}: the gate is 0, robust "
            f"equals optimistic, and {_OPEN}. Raise tail_alpha, or use "
            'tail_rule="quantile".'
        )
        return [Finding(text, TailWarning)]
    if status == GateStatus.ALL_TAIL:
        text = (
            f"All training rows are in the tail at tail_alpha={alpha:g}: the gate is "
            f"1, robust equals conservative, and {_OPEN}. Lower tail_alpha, or switch "
            'between tail_rule="quantile" and "chebyshev".'
        )
        return [Finding(text, TailWarning)]
    if status == GateStatus.UNCONVERGED:
        text = "The gate did not converge. Look for extreme rows in x."
        return [Finding(text, ConvergenceWarning)]
    return []


def on_solver(unconverged: bool) -> list[Finding]:
    """Find a penalised solution that is not optimal."""
    if not unconverged:
        return []
    text = (
        "The penalised solver did not converge: its weights fail the optimality "
        "conditions. Drop near-duplicate columns, or use a larger alpha."
    )
    return [Finding(text, ConvergenceWarning)]


def on_penalised_errors() -> list[Finding]:
    """Explain the NaN standard errors of a penalised fit."""
    text = f"{NO_PENALISED_ERRORS}, so they are NaN. Use bootstrap()."
    return [Finding(text, InferenceWarning)]


def on_test(without_error: Sequence[str]) -> list[Finding]:
    """Explain a test that is NaN."""
    if not len(without_error):
        return []
    text = (
        f"{listing(without_error)} has no standard error, so the test is NaN. The "
        "notes of summary() say why."
    )
    return [Finding(text, InferenceWarning)]


def on_calibration(calibration: Calibration, alpha: float) -> list[Finding]:
    """Find errors that are too few for an interval's level."""
    if calibration.rank(alpha) > 0:
        return []
    text = (
        f"{len(calibration.scores)} training rows are too few for alpha={alpha:g}: "
        "the interval for a new outcome spans their errors, and covers less. Use a "
        "larger alpha."
    )
    return [Finding(text, InferenceWarning)]


def on_lost_replicates(name: str, lost: int, reps: int) -> list[Finding]:
    """Find a statistic that many replicates leave undefined."""
    if lost <= _MANY_LOST * reps:
        return []
    text = (
        f"{name!r} is undefined in {lost} of {reps} replicates (no tail row, or a "
        "lost category), and its interval rests on the rest. See summary(); "
        "scheme='bayesian' keeps every category."
    )
    return [Finding(text, InferenceWarning)]


def warn_if_empty(counts: Sequence[float] | Array, what: str = "MSE") -> None:
    """Explain the NaN of a part, inliers or tail, that has no row."""
    cures = {"inlier": "smaller", "tail": "larger"}
    for (part, cure), count in zip(cures.items(), counts, strict=True):
        if count == 0:
            warn(
                f"These data have no {part} row, so the {part} {what} is NaN, with a "
                f"count of 0. Use more rows, a {cure} tail_alpha, or "
                'tail_rule="quantile".',
                TailWarning,
            )


def few_tail_rows(count: float) -> list[str]:
    """Note a tail that is too small to measure well."""
    if not 0 < count < _FEW_TAIL_ROWS:
        return []
    return [
        f"Few tail rows ({count:.0f}): all that rests on them is noisy. A larger "
        'tail_alpha, or tail_rule="quantile", gives more.'
    ]


def few_clusters(count: int | None) -> list[str]:
    """Note clusters that are too few for their errors to hold."""
    if count is None or count >= _FEW_CLUSTERS:
        return []
    return [f"With only {count} clusters, the intervals are likely to be too narrow."]


def notes_on_fit(
    problem: Problem, predictor: GatedPredictor, parts: Decomposition, penalised: bool
) -> list[str]:
    """List every note that applies to a fit, the gravest first."""
    facts = problem.facts
    findings = on_gate(problem, predictor) + on_design(problem, penalised)
    notes = [finding.text for finding in findings] + problem.design.remarks
    status = predictor.gate.status[0]
    change = parts.change[0, ROBUST, 1]
    if not parts.sums[0, 0].any():
        notes.append(
            "The optimistic predictor fits the training rows exactly, so their errors "
            "tell nothing. Judge the fit by mse_decomposition() on held-out rows."
        )
    elif change >= 0:
        notes.append(
            "The robust predictor does not lower the tail error on these data "
            f"({percent(change)} in sample). Use the optimistic one, or fit_tuned()."
        )
    weak = facts.weakest < _WEAK_R2 or (facts.first_stage_f < _WEAK_F and not penalised)
    if weak and facts.df_resid > 0:
        measure = f"first-stage R-squared {facts.weakest:.3f}"
        if facts.q > 1:
            measure = f"smallest canonical correlation {facts.weakest**0.5:.3f}"
        notes.append(
            f"x says little about z ({measure}, F = {facts.first_stage_f:.1f}), so "
            "w_c is unstable and its intervals are unreliable, as with a weak "
            "instrument."
        )
    notes += few_tail_rows(parts.counts[0, 1])
    if predictor.gate.params[0, 0] > 0:
        notes.append(
            "The gate slopes the wrong way (kappa > 0): it leans on w_c most where the "
            "imputed z looks least extreme."
        )
    if status == GateStatus.SEPARATED:
        notes.append(
            "delta separates the tail labels perfectly, so the gate is fitted with "
            "Firth's penalty, which keeps it finite. Its intervals are rough."
        )
    elif status == GateStatus.FLAT:
        notes.append(
            "delta is the same in every row, so the gate is the share of tail rows, "
            f"and {_OPEN}."
        )
    return notes


def notes_on_penalty(bootstrapped: bool) -> list[str]:
    """Say what the errors of a penalised fit mean."""
    if not bootstrapped:
        return ["Analytic errors do not hold under a penalty. Use bootstrap()."]
    return [
        "The penalty is held fixed, and the intervals show the spread of the "
        "shrunken weights, not their bias."
    ]


def notes_on_replicates(
    event_counts: Mapping[str, int], reps: int, some_undefined: bool
) -> list[str]:
    """Count each kind of degenerate replicate, and give the rule for it."""
    notes = [
        f"{count} of {reps} replicates had {_EVENT_RULES[event]}."
        for event, count in event_counts.items()
        if count
    ]
    if some_undefined:
        notes.append(
            "Each error and interval uses the replicates in which its statistic is "
            "defined (n_valid). A dash marks one that is undefined in the fit itself."
        )
    return notes


def verdict_note(
    verdict: str, change: Array, interval: tuple[float, float] | None, tail_units: int
) -> str:
    """Put a verdict in words; ``interval`` is None if the tail allows none."""
    if interval is None:
        evidence = f"{tail_units} independent tail rows are too few to judge."
    else:
        evidence = (
            f"The robust predictor changes the tail MSE by {percent(change[1])} (95% "
            f"interval {percent(interval[0])} to {percent(interval[1])}), and the "
            f"inlier MSE by {percent(change[0])}."
        )
    if verdict != "helps":
        evidence += " fit_tuned() may find a better trade."
    return f"Verdict: {verdict}. {evidence}"


def constant_gates(count: int) -> list[str]:
    """Note folds that trained on one class of rows."""
    if not count:
        return []
    return [
        f"In {count} folds the training rows were all inliers or all in the tail, so "
        "the gate was constant."
    ]


def notes_on_tuning(corrected: bool, shrunk: bool, optimism: Array) -> list[str]:
    """Say how far the evidence carried a tuned fit."""
    if not corrected:
        return [
            "The evidence is too thin to show a gain in the tail within this budget, "
            "so the tuned predictor shrinks all the way to the optimistic one."
        ]
    notes = []
    if shrunk:
        notes.append(
            "The evidence of a gain in the tail is thin, so the tuned predictor is "
            "shrunk toward the optimistic one."
        )
    inlier, tail = 100 * optimism
    notes.append(
        "The blend was chosen on these folds. Its changes have that optimism "
        f"removed ({inlier:+.1f} points on inliers, {tail:+.1f} in the tail). A "
        "little remains from picking a point on the frontier."
    )
    return notes
