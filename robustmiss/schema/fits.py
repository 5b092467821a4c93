"""The keys of least-squares, penalised and tuned fits."""

from collections.abc import Callable, Mapping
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
from robustmiss.procedures.fitting import PenalisedFit, Remembered, Solution
from robustmiss.schema.measures import (
    dump_decomposition,
    load_decomposition,
)
from robustmiss.schema.migrations import Content
from robustmiss.schema.problems import dump_problem, load_problem


def remembered(wanted: bool, compute: Callable[[], Any]) -> Any:
    """Return what a file should remember; None if the rows for it are gone already."""
    try:
        return compute() if wanted else None
    except DataRemovedError:
        return None


def _dump_solution(solution: Solution, remove_data: bool) -> Content:
    predictor = solution.predictor
    linear = predictor.linear
    problem = solution.problem
    parts = remembered(len(problem.design.names("z")) > 1, lambda: solution.z_given_x)
    return {
        "model": dump_problem(solution.problem, remove_data),
        "linear": {
            "centre": linear.centre,
            "w_o": linear.w_o,
            "w_c": linear.w_c,
            "oracle": linear.oracle,
            "imputer": linear.imputer,
            "z_whitener": linear.z_whitener,
        },
        "boundary": predictor.region.boundary,
        "direction": predictor.region.direction,
        "gate": {"coef": predictor.gate.coef, "status": predictor.gate.status},
        "in_sample": dump_decomposition(solution.in_sample),
        "excess": solution.excess,
        "region": solution.region,
        "log_smearing": remembered(
            problem.design.logs_outcome, lambda: solution.log_smearing
        ),
        "outside": remembered(problem.facts.binary, lambda: solution.outside),
        "z_given_x": None if parts is None else [parts.imputer, parts.residual],
        "rsquared": remembered(True, lambda: solution.rsquared),
    }


def _load_solution(
    saved: Content, offered: Mapping[str, Any], penalty: Penalty | None = None
) -> Solution:
    maps = saved["linear"]
    linear = LinearMaps(
        centre=maps["centre"],
        w_o=maps["w_o"],
        w_c=maps["w_c"],
        oracle=maps["oracle"],
        imputer=maps["imputer"],
        z_whitener=maps["z_whitener"],
    )
    gate = Gate(coef=saved["gate"]["coef"], status=saved["gate"]["status"])
    problem = load_problem(saved["model"], offered)
    d, q = (len(problem.design.names(side)) for side in "xz")
    if linear.imputer.shape != (1, q, d) or linear.centre.shape != (1, d + q + 1):
        raise ValueError("the weights do not fit the design")
    fixed = problem.settings.tail.kind == "condition"
    region = TailRegion(
        linear.z_centre, linear.z_whitener, saved["boundary"], saved["direction"], fixed
    )
    return Solution(
        problem=problem,
        predictor=GatedPredictor(linear, region, gate),
        penalty=penalty,
        remembered=Remembered(
            in_sample=load_decomposition(saved["in_sample"]),
            excess=saved["excess"],
            region=saved["region"],
            log_smearing=saved["log_smearing"],
            outside=saved["outside"],
            z_given_x=None
            if saved["z_given_x"] is None
            else ZGivenX(*saved["z_given_x"]),
            rsquared=saved["rsquared"],
        ),
    )


def dump_least_squares(fit: LeastSquaresFit, remove_data: bool) -> Content:
    """Return the content of a least-squares fit."""
    inference = fit.inference
    return {
        **_dump_solution(fit.solution, remove_data),
        "sandwich": {
            "kind": fit.sandwich.kind,
            "correct": fit.sandwich.correct,
            "maxlags": fit.sandwich.maxlags,
            "groups": None if remove_data else fit.sandwich.groups,
            "other_groups": None if remove_data else fit.sandwich.other_groups,
            "use_t": fit.sandwich.use_t,
        },
        "inference": {
            "cov": fit.cov,
            "equality": [inference.equality_statistic, inference.equality_df],
            "clusters": inference.clusters,
            "other_clusters": inference.other_clusters,
            "oracle_errors": fit.oracle_errors,
        },
    }


def load_least_squares(saved: Content, offered: Mapping[str, Any]) -> LeastSquaresFit:
    """Rebuild a least-squares fit."""
    sandwich = saved["sandwich"]
    inference = saved["inference"]
    return LeastSquaresFit(
        solution=_load_solution(saved, offered),
        sandwich=Sandwich(
            kind=sandwich["kind"],
            correct=sandwich["correct"],
            maxlags=sandwich["maxlags"],
            groups=sandwich["groups"],
            other_groups=sandwich["other_groups"],
            use_t=sandwich["use_t"],
        ),
        known_inference=Inference(
            cov=inference["cov"],
            equality_statistic=inference["equality"][0],
            equality_df=inference["equality"][1],
            clusters=inference["clusters"],
            other_clusters=inference["other_clusters"],
            oracle_errors=inference["oracle_errors"],
        ),
    )


def dump_penalised(fit: PenalisedFit, remove_data: bool) -> Content:
    """Return the content of a penalised fit."""
    return {
        **_dump_solution(fit.solution, remove_data),
        "penalty": {"method": fit.penalty.method, "alphas": fit.penalty.alphas},
        "chosen": fit.chosen,
    }


def load_penalised(saved: Content, offered: Mapping[str, Any]) -> PenalisedFit:
    """Rebuild a penalised fit."""
    penalty = Penalty(
        method=saved["penalty"]["method"], alphas=saved["penalty"]["alphas"]
    )
    return PenalisedFit(_load_solution(saved, offered, penalty), saved["chosen"])
