"""The keys of least-squares fits, penalised ones and GLMs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from robustmiss.core.estimation.gate import Gate
from robustmiss.core.estimation.gated import GatedPredictor
from robustmiss.core.estimation.glm import GlmParts, GlmPredictor
from robustmiss.core.estimation.least_squares import LeastSquaresMaps, LinearMaps
from robustmiss.core.estimation.partial_z import ZGivenX
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.inference.fieller import Fieller
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.exceptions import DataRemovedError
from robustmiss.procedures.fitting import PenalisedFit
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.plain.glm import GlmFit, GlmSolution, TailWeighting
from robustmiss.procedures.plain.inference import Inference
from robustmiss.procedures.plain.least_squares import LeastSquaresFit
from robustmiss.procedures.solution import GatedSolution, Solution
from robustmiss.schema.keys import Content, Keys
from robustmiss.schema.measures import DECOMPOSITION, dump_decomposition, dump_risks
from robustmiss.schema.problems import dump_problem, load_problem

_LINEAR = Keys(LinearMaps, "centre w_o oracle imputer z_whitener")
_LEAST_SQUARES = Keys(LeastSquaresMaps, "centre w_o w_c oracle imputer z_whitener")
_GATE = Keys(Gate, "coef status")
_PLAIN_VALUES = (
    "excess",
    "region",
    "log_smearing",
    "outside",
    "rsquared",
    "correction_limit",
    "risks",
    "separation",
    "goodness",
)
_SANDWICH = Keys(
    Sandwich,
    "kind correct maxlags groups other_groups use_t by_clusters strata stratum_sizes "
    "variance_shares blocks column",
)
_INFERENCE = Keys(
    Inference,
    "cov clusters other_clusters oracle_errors indefinite df missing cautions weak",
)
_GLM = Keys(GlmParts, "w_t separating oracle_separating no_event unconverged")
_WEIGHTING = Keys(TailWeighting, "change means")
_FIELLER = Keys(
    Fieller,
    "estimate numerator variance covariance denominator denominator_variance df",
)
_PENALTY = Keys(Penalty, "method alphas")


def if_available(wanted: bool, compute: Callable[[], Any]) -> Any:
    """Return ``compute()`` for saving; None if not ``wanted`` or the rows are gone."""
    try:
        return compute() if wanted else None
    except DataRemovedError:
        return None


def _dump_solution(solution: Solution, remove_data: bool) -> Content:
    """Return the keys that every fit has. Those of the other kind of fit are None."""
    predictor, problem = solution.predictor, solution.problem
    parts = if_available(len(problem.design.names("z")) > 1, lambda: solution.z_given_x)
    content: Content = dict.fromkeys([*_PLAIN_VALUES, "glm"]) | {
        "model": dump_problem(solution.problem, remove_data),
        "boundary": predictor.region.boundary,
        "direction": predictor.region.direction,
        "gate": _GATE.dump(predictor.gate),
        "in_sample": dump_decomposition(solution.in_sample, remove_data),
        "risks": dump_risks(solution.risks, solution.in_sample, remove_data),
        "region": solution.region,
        "log_smearing": if_available(
            problem.log_shift is not None, lambda: solution.log_smearing
        ),
        "z_given_x": None if parts is None else [parts.imputer, parts.residual],
    }
    if isinstance(solution, GlmSolution):
        glm = _GLM.dump(solution.predictor.glm)
        own: Content = {"glm": glm, "separation": solution.separation}
        own["goodness"] = if_available(True, lambda: solution.goodness)
        return content | own | {"linear": _LINEAR.dump(predictor.linear)}
    assert isinstance(solution, GatedSolution)
    return content | {
        "linear": _LEAST_SQUARES.dump(solution.predictor.linear),
        "excess": solution.excess,
        "outside": if_available(problem.facts.binary, lambda: solution.outside),
        "correction_limit": if_available(True, lambda: solution.correction_limit),
        "rsquared": if_available(True, lambda: solution.rsquared),
    }


def _load_solution(
    saved: Content, offered: Mapping[str, Any], penalty: Penalty | None = None
) -> Any:
    linear = _LINEAR.load(saved["linear"])
    problem = load_problem(saved["model"], offered)
    d, q = (len(problem.design.names(side)) for side in "xz")
    absorbed = problem.design.absorbed
    unlisted = 0 if absorbed is None else absorbed.unlisted
    d += unlisted
    if linear.imputer.shape != (1, q, d) or linear.centre.shape != (1, d + q + 1):
        raise ValueError("the weights do not fit the design")
    fixed = problem.settings.tail.kind == "condition"
    region = TailRegion(
        linear.z_centre, linear.z_whitener, saved["boundary"], saved["direction"], fixed
    )
    values = {key: saved[key] for key in _PLAIN_VALUES}
    values["in_sample"] = DECOMPOSITION.load(saved["in_sample"])
    values["z_given_x"] = saved["z_given_x"] and ZGivenX(*saved["z_given_x"])
    gate, loss = _GATE.load(saved["gate"]), problem.settings.loss
    if not loss.gated:
        glms = GlmPredictor(linear, region, gate, loss, _GLM.load(saved["glm"]))
        return GlmSolution(problem, glms, None, values)
    gated = GatedPredictor(
        _LEAST_SQUARES.load(saved["linear"]), region, gate, loss, unlisted
    )
    return GatedSolution(problem, gated, penalty, values)


def dump_plain(fit: PlainFit, remove_data: bool) -> Content:
    """Return the content of a fit by least squares, or of a GLM."""
    inference = replace(fit.inference, cov=fit.cov, oracle_errors=fit.oracle_errors)
    equality = inference.equality and list(inference.equality)
    sandwich = fit.sandwich
    if remove_data:
        sandwich = replace(
            sandwich,
            groups=None,
            other_groups=None,
            strata=None,
            stratum_sizes=None,
            variance_shares=None,
        )
    return {
        **_dump_solution(fit.solution, remove_data),
        "weighting": _WEIGHTING.dump(fit.weighting)
        if isinstance(fit, GlmFit)
        else None,
        "fieller": _dump_fieller(fit, remove_data),
        "sandwich": _SANDWICH.dump(sandwich),
        "inference": _INFERENCE.dump(inference) | {"equality": equality},
    }


def _dump_fieller(fit: PlainFit, remove_data: bool) -> Content | None:
    """Keep what Fieller's intervals need, if the rows to compute it will be gone."""
    needed = remove_data or fit.solution.problem.dataset is None
    found = fit.quick_fieller if needed and isinstance(fit, LeastSquaresFit) else None
    return None if found is None else _FIELLER.dump(found)


def load_plain(saved: Content, offered: Mapping[str, Any]) -> PlainFit:
    """Rebuild a fit by least squares, or a GLM."""
    equality = saved["inference"]["equality"]
    solution, sandwich = (
        _load_solution(saved, offered),
        _SANDWICH.load(saved["sandwich"]),
    )
    inference = _INFERENCE.load(
        saved["inference"], equality=equality and tuple(equality)
    )
    if solution.predictor.loss.gated:
        fieller = saved["fieller"] and _FIELLER.load(saved["fieller"])
        return LeastSquaresFit(solution, sandwich, inference, fieller)
    weighting = _WEIGHTING.load(saved["weighting"])
    return GlmFit(solution, sandwich, inference, weighting=weighting)


def dump_penalised(fit: PenalisedFit, remove_data: bool) -> Content:
    """Return the content of a penalised fit."""
    return {
        **_dump_solution(fit.solution, remove_data),
        "penalty": _PENALTY.dump(fit.penalty),
        "chosen": fit.chosen,
    }


def load_penalised(saved: Content, offered: Mapping[str, Any]) -> PenalisedFit:
    """Rebuild a penalised fit."""
    penalty = _PENALTY.load(saved["penalty"])
    return PenalisedFit(_load_solution(saved, offered, penalty), saved["chosen"])
