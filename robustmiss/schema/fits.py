"""The keys of least-squares and penalised fits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from robustmiss.core.estimation.gate import Gate
from robustmiss.core.estimation.least_squares import LinearMaps
from robustmiss.core.estimation.partial_z import ZGivenX
from robustmiss.core.estimation.penalties import Penalty
from robustmiss.core.estimation.predictor import GatedPredictor
from robustmiss.core.estimation.tail import TailRegion
from robustmiss.core.inference.sandwich import Sandwich
from robustmiss.exceptions import DataRemovedError
from robustmiss.procedures.covariance import Inference, LeastSquaresFit
from robustmiss.procedures.fitting import PenalisedFit, Solution
from robustmiss.schema.keys import Content, Keys
from robustmiss.schema.measures import DECOMPOSITION, dump_decomposition
from robustmiss.schema.problems import dump_problem, load_problem

_LINEAR = Keys(LinearMaps, "centre w_o w_c oracle imputer z_whitener")
_GATE = Keys(Gate, "coef status")
_PLAIN_VALUES = (
    "excess",
    "region",
    "log_smearing",
    "outside",
    "rsquared",
    "correction_limit",
)
_SANDWICH = Keys(
    Sandwich,
    "kind correct maxlags groups other_groups use_t by_clusters strata stratum_sizes",
)
_INFERENCE = Keys(Inference, "cov clusters other_clusters oracle_errors indefinite")
_PENALTY = Keys(Penalty, "method alphas")


def if_available(wanted: bool, compute: Callable[[], Any]) -> Any:
    """Return ``compute()`` for saving; None if not ``wanted`` or the rows are gone."""
    try:
        return compute() if wanted else None
    except DataRemovedError:
        return None


def _dump_solution(solution: Solution, remove_data: bool) -> Content:
    predictor = solution.predictor
    problem = solution.problem
    parts = if_available(len(problem.design.names("z")) > 1, lambda: solution.z_given_x)
    return {
        "model": dump_problem(solution.problem, remove_data),
        "linear": _LINEAR.dump(predictor.linear),
        "boundary": predictor.region.boundary,
        "direction": predictor.region.direction,
        "gate": _GATE.dump(predictor.gate),
        "in_sample": dump_decomposition(solution.in_sample, remove_data),
        "excess": solution.excess,
        "region": solution.region,
        "log_smearing": if_available(
            problem.design.logs_outcome, lambda: solution.log_smearing
        ),
        "outside": if_available(problem.facts.binary, lambda: solution.outside),
        "z_given_x": None if parts is None else [parts.imputer, parts.residual],
        "correction_limit": if_available(True, lambda: solution.correction_limit),
        "rsquared": if_available(True, lambda: solution.rsquared),
    }


def _load_solution(
    saved: Content, offered: Mapping[str, Any], penalty: Penalty | None = None
) -> Solution:
    linear = _LINEAR.load(saved["linear"])
    problem = load_problem(saved["model"], offered)
    d, q = (len(problem.design.names(side)) for side in "xz")
    if linear.imputer.shape != (1, q, d) or linear.centre.shape != (1, d + q + 1):
        raise ValueError("the weights do not fit the design")
    fixed = problem.settings.tail.kind == "condition"
    region = TailRegion(
        linear.z_centre, linear.z_whitener, saved["boundary"], saved["direction"], fixed
    )
    values = {key: saved[key] for key in _PLAIN_VALUES}
    values["in_sample"] = DECOMPOSITION.load(saved["in_sample"])
    values["z_given_x"] = saved["z_given_x"] and ZGivenX(*saved["z_given_x"])
    predictor = GatedPredictor(linear, region, _GATE.load(saved["gate"]))
    return Solution(problem, predictor, penalty, values)


def dump_least_squares(fit: LeastSquaresFit, remove_data: bool) -> Content:
    """Return the content of a least-squares fit."""
    inference = replace(fit.inference, cov=fit.cov, oracle_errors=fit.oracle_errors)
    equality = [inference.equality_statistic, inference.equality_df]
    sandwich = fit.sandwich
    if remove_data:
        sandwich = replace(
            sandwich, groups=None, other_groups=None, strata=None, stratum_sizes=None
        )
    return {
        **_dump_solution(fit.solution, remove_data),
        "sandwich": _SANDWICH.dump(sandwich),
        "inference": _INFERENCE.dump(inference) | {"equality": equality},
    }


def load_least_squares(saved: Content, offered: Mapping[str, Any]) -> LeastSquaresFit:
    """Rebuild a least-squares fit."""
    statistic, df = saved["inference"]["equality"]
    return LeastSquaresFit(
        solution=_load_solution(saved, offered),
        sandwich=_SANDWICH.load(saved["sandwich"]),
        known_inference=_INFERENCE.load(
            saved["inference"], equality_statistic=statistic, equality_df=df
        ),
    )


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
