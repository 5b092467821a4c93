"""Findings and notes about the GLMs of a binary, count or positive outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustmiss.core.estimation.glm import KEPT_FINITE, GlmPredictor
from robustmiss.core.loss import Loss
from robustmiss.core.sample import Array
from robustmiss.diagnostics.findings import Finding
from robustmiss.diagnostics.tails import less_tail, more_tail
from robustmiss.exceptions import ConvergenceWarning, InferenceWarning, TailWarning
from robustmiss.problem import Problem
from robustmiss.wording import changes, listing, percent

NO_OUTCOME_INTERVAL = (
    "A new binary outcome is 0 or 1, so it has no useful interval. get_prediction() "
    "has one for the risk, and calibration() checks the risks."
)
ON_RISKS = (
    "Calibrated risks have an intercept (calibration in the large) of 0 and a slope of "
    "1. No predictor from x alone is calibrated both in the tail and outside it. A "
    "dash marks a measure that needs both outcomes, and risks that do not separate "
    "them."
)


def no_gate(asked: str, loss: Loss) -> str:
    """Explain that the paper's w_c and gate do not exist under a link."""
    return (
        f"{asked} belongs to the paper's conservative weights w_c and their gate, "
        f"which family={loss.family!r} does not have. Under a link, the constraint "
        "that defines w_c is not linear in the weights, and can have no solution. "
        "Its robust predictor is a tail-weighted GLM, with the coefficients w_t. "
        "fit_tuned() gives a flexible one."
    )


def on_glm(
    problem: Problem, predictor: GlmPredictor, separation: list[list[str]]
) -> list[Finding]:
    """Find separation, a solver that failed, and a tail that is empty or everything.

    ``separation`` is that of ``GlmSolution``.
    """
    design, parts, header = problem.design, predictor.glm, problem.header()
    names = np.array(design.names("x") + design.names("z"))
    (outcome,) = design.names("y")
    found = []
    columns, of_oracle, levels = separation
    where = f" (in {', and '.join(levels)})" if levels else ""
    for subjects, fit, place in (
        (columns, "the GLM", where),
        (of_oracle, "the oracle", ""),
    ):
        if subjects:
            text = (
                f"Separation in {fit}: some values of {listing(subjects)} predict "
                f"{outcome!r} perfectly{place}. The coefficients and predictions that "
                "rest on those rows have no finite estimate and no standard error. "
                f"{KEPT_FINITE}, and moves no other. Merge rare levels, drop the "
                "column, or use more rows."
            )
            found.append(Finding(text, ConvergenceWarning))
    if parts.unconverged[0]:
        text = (
            f"The GLM of {outcome!r} did not converge, and its last step is used. Look "
            f"for extreme values in it, in any offset, and in {listing(names)}; a "
            "logarithm often tames them."
        )
        found.append(Finding(text, ConvergenceWarning))
    for event, rows, fix in (
        ("no_tail", "No training row is", more_tail),
        ("all_tail", "All training rows are", less_tail),
    ):
        if predictor.events[event][0]:
            text = f"{rows} in the tail, so w_t equals w_o. {fix(header)}"
            found.append(Finding(text, TailWarning))
    return found


def on_separated_rows(labels: Sequence[Any]) -> list[Finding]:
    """Explain the predictions that separation leaves without a standard error."""
    if not len(labels):
        return []
    text = (
        f"The prediction for row {listing(labels)} ({len(labels)} in all) rests on "
        "training rows whose outcomes are separated, as in a level with no event. It "
        "has no finite estimate: its value is a stand-in, and its error and intervals "
        "are NaN. Merge rare levels, or use more rows."
    )
    return [Finding(text, InferenceWarning)]


def notes_on_infinite(names: Sequence[Any]) -> list[str]:
    """Explain why a bootstrap gives no error for what separation leaves infinite."""
    if not len(names):
        return []
    return [
        f"Separated outcomes leave {listing(names, 4)} without a finite estimate, in "
        "every replicate too. The values are stand-ins, so their errors and intervals "
        "are NaN."
    ]


def notes_on_weighting(
    lam: float, budget: float, change: Array, analytic: bool
) -> list[str]:
    """Say how a tail-weighted GLM was chosen, and what its intervals hold fixed."""
    if not lam:
        return [
            "No extra weight on tail rows lowers their deviance out of fold within the "
            f"budget of {percent(budget, '')}, so w_t equals w_o."
        ]
    fixed = "lambda and the tail region" if analytic else "lambda"
    return [
        f"In w_t a tail row counts {1 + lam:.1f} times. Out of fold that gives "
        f"{changes(change, 'deviance')}. w_t describes that weighted population: for "
        "the associations in the population itself, report w_o.",
        f"The intervals of w_t are conditional on {fixed}, and leave out the noise of "
        "that choice.",
    ]


def notes_on_shift(
    observed: float, before: float, after: float, risk: bool
) -> list[str]:
    """Say how far weighting the tail moves the mean prediction."""
    if after == before or np.isnan(after):
        return []
    y, old, new = (
        percent(v, "") if risk else f"{v:.4g}" for v in (observed, before, after)
    )
    return [
        f"Weighting the tail shifts the mean {'risk' if risk else 'prediction'} "
        f"{'up' if after > before else 'down'}, from {old} to {new}; the observed mean "
        f"is {y}. Where that must be matched, use the optimistic predictor."
    ]


def notes_on_glm_folds(separated: int, no_event: int) -> list[str]:
    """Count the folds in which a GLM had no finite fit."""
    return [
        f"The training rows of {count} folds had {GlmPredictor.wording.events[event]}."
        for event, count in (("separated", separated), ("no_event", no_event))
        if count
    ]
