"""Plain words on what should temper trust in a fit."""

from robustmiss.core.decomposition import Decomposition
from robustmiss.core.gate import Status
from robustmiss.core.predictor import PREDICTORS, Predictor
from robustmiss.exceptions import ConvergenceWarning, TailWarning
from robustmiss.facts import Concern, Facts
from robustmiss.report.layout import percent

FEW_TAIL_ROWS = 20
FEW_CLUSTERS = 30

_WEAK_R2 = 0.05
_WEAK_F = 10
_OPEN = "kappa and delta0 are undefined (NaN)"


def gate_concerns(predictor: Predictor, tail_alpha: float) -> list[Concern]:
    """List what in a gate is worth both a warning and a note."""
    status = predictor.gate.status[0]
    if status == Status.NO_TAIL:
        text = (
            f"No tail row in training at tail_alpha={tail_alpha:g}: the gate is 0, "
            "robust "
            f"equals optimistic, and {_OPEN}. Raise tail_alpha, or use "
            'tail_rule="quantile".'
        )
    elif status == Status.ALL_TAIL:
        text = (
            f"All training rows are in the tail at tail_alpha={tail_alpha:g}: the "
            f"gate is 1, robust equals conservative, and {_OPEN}. Lower tail_alpha, "
            "or switch between "
            'tail_rule="quantile" and "chebyshev".'
        )
    elif status == Status.UNCONVERGED:
        text = "The gate did not converge. Look for extreme rows in x."
        return [(text, ConvergenceWarning)]
    else:
        return []
    return [(text, TailWarning)]


def few_tail_rows(count: float) -> list[str]:
    """Note a tail that is too small to measure well."""
    if not 0 < count < FEW_TAIL_ROWS:
        return []
    return [
        f"Few tail rows ({count:.0f}): all that rests on them is noisy. A larger "
        'tail_alpha, or tail_rule="quantile", gives more.'
    ]


def few_clusters(count: int | None) -> list[str]:
    """Note clusters that are too few for their errors to hold."""
    if count is None or count >= FEW_CLUSTERS:
        return []
    return [f"With only {count} clusters, the intervals are likely to be too narrow."]


def on_fit(
    facts: Facts,
    predictor: Predictor,
    parts: Decomposition,
    tail_alpha: float,
    penalised: bool,
) -> list[str]:
    """List every note that applies to a fit, the gravest first."""
    concerns = gate_concerns(predictor, tail_alpha) + facts.concerns(penalised)
    notes = [text for text, _ in concerns]
    status, change = (
        predictor.gate.status[0],
        parts.change[0, PREDICTORS.index("robust"), 1],
    )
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
    if status == Status.SEPARATED:
        notes.append(
            "delta separates the tail labels perfectly, so the gate is fitted with "
            "Firth's penalty, which keeps it finite. Its intervals are rough."
        )
    elif status == Status.FLAT:
        notes.append(
            "delta is the same in every row, so the gate is the share of tail rows, "
            f"and {_OPEN}."
        )
    return notes
