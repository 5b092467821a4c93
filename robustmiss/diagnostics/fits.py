"""Findings and notes about a fit of the weights and the gate."""

import numpy as np

from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.estimation.gate import GateStatus
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.predictor import ROBUST
from robustmiss.diagnostics.findings import Finding
from robustmiss.diagnostics.sampling import notes_on_sampling
from robustmiss.diagnostics.tails import few_tail_rows, less_tail, more_tail
from robustmiss.diagnostics.validation import SINGLE_ROW
from robustmiss.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    RankWarning,
    SpecificationWarning,
    TailWarning,
)
from robustmiss.facts import TrainingFacts
from robustmiss.problem import Header, Problem
from robustmiss.wording import listing, percent

NO_PENALISED_ERRORS = "Analytic standard errors do not hold for a penalised fit"
NO_ORACLE_ERRORS = (
    "The saved file has no errors for the oracle, and no rows to find them from."
)

_LARGE_GROUP = 30
_GATE_UNDEFINED = "kappa and delta0 are undefined (NaN)"


def on_design(problem: Problem, penalised: bool) -> list[Finding]:
    """Find rank problems, a z that x determines, and an uncentred z far from zero."""
    facts = problem.facts
    found: list[Finding] = []
    if facts.df_resid <= 0 and not penalised:
        text = (
            f"x has as many independent columns as there are rows ({facts.nobs}), "
            "so its rank is cut short and the pseudoinverse fits every row "
            "exactly. There are no standard errors. Use "
            f"{problem.settings.kind.wording.for_many_columns}."
        )
        found.append(Finding(text, RankWarning))
    elif facts.collinear and not penalised:
        text = (
            f"Collinear columns: {listing(facts.collinear)}. The pseudoinverse of "
            "the standardised columns is used, so predictions are sound but these "
            "coefficients are not identified. Drop a column to identify them."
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
    """Find a degenerate gate, and a w_c that its constraint leaves no freedom."""
    found = _on_gate_status(problem.header(), predictor.gate.status[0])
    if problem.facts.d == problem.facts.q:
        text = (
            f"d = q = {problem.facts.q}: the constraint alone fixes w_c, and leaves it "
            "no freedom to fit. Add features to x."
        )
        found.append(Finding(text, RankWarning))
    return found


def _on_gate_status(header: Header, status: GateStatus) -> list[Finding]:
    """Find a gate that had no tail rows or no inliers to fit, or did not converge."""
    where = f"at tail_alpha={header.tail.alpha:g}"
    if header.tail.kind == "condition":
        where = "under tail="
    if status == GateStatus.NO_TAIL:
        text = (
            f"No tail row in training {where}: the gate is 0, robust equals "
            f"optimistic, and {_GATE_UNDEFINED}. {more_tail(header)}"
        )
        return [Finding(text, TailWarning)]
    if status == GateStatus.ALL_TAIL:
        text = (
            f"All training rows are in the tail {where}: the gate is 1, robust equals "
            f"conservative, and {_GATE_UNDEFINED}. {less_tail(header)}"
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


def notes_on_fit(
    problem: Problem, findings: list[Finding], parts: Decomposition, penalised: bool
) -> list[str]:
    """List the notes that any fit can have, after its predictor's own ``findings``."""
    facts = problem.facts
    findings = findings + on_design(problem, penalised)
    notes = [finding.text for finding in findings] + problem.design.remarks
    notes += notes_on_sampling(problem.header(), facts)
    if facts.absorbed and (rows := facts.nobs / facts.absorbed) < _LARGE_GROUP:
        notes.append(
            f"Each absorbed effect is fitted to {rows:.1f} rows on average. So the "
            "errors in sample are too small, and w_c and the gate are those for groups "
            "of this size. Judge the predictors by cross_validate()."
        )
    change = parts.change[0, ROBUST, 1]
    if np.isnan(parts.sums).all():
        notes.append(SINGLE_ROW)
    elif not parts.sums[0, 0].any():
        notes.append(
            "The optimistic predictor fits the training rows exactly, so their errors "
            "tell nothing. Judge the fit by mse_decomposition() on held-out rows."
        )
    elif change >= 0:
        notes.append(
            "The robust predictor does not lower the tail error on these data "
            f"({percent(change)} in sample). Use the optimistic one, or fit_tuned()."
        )
    return notes + few_tail_rows(problem.header(), parts.counts[0, 1])


def notes_on_gate(
    facts: TrainingFacts, predictor: GatedPredictor, weak: bool
) -> list[str]:
    """Note a ``weak`` first stage, and a gate that is finite but not what it seems."""
    notes = []
    if weak:
        measure = f"first-stage R-squared {facts.weakest:.3f}"
        if facts.q > 1:
            measure = f"smallest canonical correlation {facts.weakest**0.5:.3f}"
        notes.append(
            f"x says little about z ({measure}, F = {facts.first_stage_f:.1f}), so "
            "w_c is unstable, as with a weak instrument. Its intervals, and those of "
            "delta0, are unreliable."
        )
    status = predictor.gate.status[0]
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
            f"and {_GATE_UNDEFINED}."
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
