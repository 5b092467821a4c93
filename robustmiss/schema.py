"""The saved format: every key, written out, and the migrations of older versions.

Nothing here uses ``vars`` or ``asdict``, so renaming a field cannot change a file.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.calibration import Calibration
from robustmiss.core.decomposition import Decomposition
from robustmiss.core.gate import Gate
from robustmiss.core.linear import LinearMaps
from robustmiss.core.penalised import Penalty
from robustmiss.core.predictor import GatedPredictor
from robustmiss.core.rows import Sample
from robustmiss.core.sandwich import Sandwich
from robustmiss.core.tail import TailRegion, TailSpec
from robustmiss.core.tuning.correction import TunedCorrection
from robustmiss.data.arrays import ArrayDesign
from robustmiss.data.coding import Coding
from robustmiss.data.dataset import Dataset
from robustmiss.data.factors import Factor
from robustmiss.data.formula import FormulaDesign
from robustmiss.exceptions import RobustMissError, StorageError
from robustmiss.problem import Design, Header, Problem, Settings, TrainingFacts
from robustmiss.procedures.bootstrap import CHANGE_NAMES, MSE_NAMES, Replicates
from robustmiss.procedures.covariance import Inference, LeastSquaresFit
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fitting import PenalisedFit, Solution
from robustmiss.procedures.prediction import Predictions
from robustmiss.procedures.tuning import Frontier, TunedFit
from robustmiss.storage import archive
from robustmiss.storage.codec import is_plain
from robustmiss.wording import listing

VERSION = 1

Content = dict[str, Any]
Record = (
    LeastSquaresFit
    | PenalisedFit
    | TunedFit
    | Replicates
    | CrossValidation
    | Predictions
)

# MIGRATIONS[v] turns the kind and content of version v into content of version v + 1.
MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {}


def write(path: archive.FilePath, record: Record, remove_data: bool) -> None:
    """Save a record in the current version."""
    match record:
        case LeastSquaresFit():
            kind, content = "fit", _dump_least_squares(record, remove_data)
        case PenalisedFit():
            kind, content = "regularized", _dump_penalised(record, remove_data)
        case TunedFit():
            kind, content = "tuned", _dump_tuned(record, remove_data)
        case Replicates():
            kind, content = "bootstrap", _dump_replicates(record)
        case CrossValidation():
            kind, content = "cross-validation", _dump_validation(record)
        case Predictions():
            kind, content = "prediction", _dump_predictions(record)
    archive.write(path, archive.Document(VERSION, kind, content))


def read(path: archive.FilePath, offered: Mapping[str, Any]) -> Record:
    """Open a file of any version; ``offered`` holds the formula's own functions."""
    document = archive.read(path, VERSION)
    content = document.content
    try:
        for version in range(document.version, VERSION):
            content = MIGRATIONS[version](document.kind, content)
        match document.kind:
            case "fit":
                return _load_least_squares(content, offered)
            case "regularized":
                return _load_penalised(content, offered)
            case "tuned":
                return _load_tuned(content, offered)
            case "bootstrap":
                return _load_replicates(content)
            case "cross-validation":
                return _load_validation(content)
            case "prediction":
                return _load_predictions(content)
    except RobustMissError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise archive.damaged(path, repr(error)) from None
    raise archive.damaged(path, f"its kind is {document.kind!r}")


def _dump_design(design: Design) -> Content:
    if isinstance(design, ArrayDesign):
        return {"formula": None, "columns": design.columns, "named": design.named}
    own = {k: v for factor in design.factors.values() for k, v in factor.own.items()}
    return {
        "formula": design.formula,
        "columns": design.columns,
        "constants": {name: value for name, value in own.items() if is_plain(value)},
        "needs": [name for name, value in own.items() if not is_plain(value)],
        "factors": [
            {
                "code": factor.code,
                "columns": factor.columns,
                "names": list(factor.own),
                "memory": factor.memory,
                "levels": factor.levels,
                "width": factor.width,
            }
            for factor in design.factors.values()
        ],
        "codings": {
            side: {"names": coding.names, "products": coding.products}
            for side, coding in design.codings.items()
        },
    }


def _load_design(saved: Content, offered: Mapping[str, Any]) -> Design:
    if saved["formula"] is None:
        return ArrayDesign(columns=saved["columns"], named=saved["named"])
    absent = [name for name in saved["needs"] if name not in offered]
    if absent:
        example = ", ".join(f"{name!r}: {name}" for name in absent)
        raise StorageError(
            f"The formula {saved['formula']!r} uses {listing(absent)}, which a "
            f"file cannot hold. Pass it again: load(path, eval_env={{{example}}})."
        )
    own = {name: offered[name] for name in saved["needs"]} | saved["constants"]
    return FormulaDesign(
        formula=saved["formula"],
        columns=saved["columns"],
        factors={
            factor["code"]: Factor(
                code=factor["code"],
                columns=factor["columns"],
                own={name: own[name] for name in factor["names"]},
                memory=factor["memory"],
                levels=factor["levels"],
                width=factor["width"],
            )
            for factor in saved["factors"]
        },
        codings={
            side: Coding(names=coding["names"], products=coding["products"])
            for side, coding in saved["codings"].items()
        },
    )


def _dump_rows(dataset: Dataset) -> Content:
    return {
        "y": dataset.sample.y,
        "x": dataset.sample.x,
        "z": dataset.sample.z,
        "index": dataset.index,
        "labelled": dataset.labelled,
        "rows": None if isinstance(dataset.rows, slice) else dataset.rows,
        "n_dropped": dataset.n_dropped,
        "alike": dataset.alike_rows(),
    }


def _load_rows(saved: Content) -> Dataset:
    alike = saved["alike"]
    return Dataset(
        sample=Sample(y=saved["y"], x=saved["x"], z=saved["z"]),
        index=saved["index"],
        labelled=saved["labelled"],
        rows=slice(None) if saved["rows"] is None else saved["rows"],
        n_dropped=saved["n_dropped"],
        frame=None if alike is None else pd.DataFrame(alike).replace(-1, np.nan),
    )


def _dump_problem(problem: Problem, remove_data: bool) -> Content:
    settings = problem.settings
    facts = problem.facts
    without_rows = remove_data or problem.dataset is None
    return {
        "settings": [settings.tail.alpha, settings.tail.rule, settings.missing],
        "design": _dump_design(problem.design),
        "facts": {
            "nobs": facts.nobs,
            "n_dropped": facts.n_dropped,
            "d": facts.d,
            "q": facts.q,
            "centred": facts.centred,
            "weakest": facts.weakest,
            "strongest": facts.strongest,
            "collinear": facts.collinear,
            "off_centre": facts.off_centre,
        },
        "rows": None if without_rows else _dump_rows(problem.training("save()")),
    }


def _load_problem(saved: Content, offered: Mapping[str, Any]) -> Problem:
    facts = saved["facts"]
    return Problem(
        design=_load_design(saved["design"], offered),
        dataset=None if saved["rows"] is None else _load_rows(saved["rows"]),
        settings=Settings.checked(*saved["settings"]),
        facts=TrainingFacts(
            nobs=facts["nobs"],
            n_dropped=facts["n_dropped"],
            d=facts["d"],
            q=facts["q"],
            centred=facts["centred"],
            weakest=facts["weakest"],
            strongest=facts["strongest"],
            collinear=facts["collinear"],
            off_centre=facts["off_centre"],
        ),
    )


def _dump_decomposition(decomposition: Decomposition) -> Content:
    return {"sums": decomposition.sums, "counts": decomposition.counts}


def _load_decomposition(saved: Content) -> Decomposition:
    return Decomposition(sums=saved["sums"], counts=saved["counts"])


def _dump_solution(solution: Solution, remove_data: bool) -> Content:
    predictor = solution.predictor
    linear = predictor.linear
    return {
        "model": _dump_problem(solution.problem, remove_data),
        "linear": {
            "centre": linear.centre,
            "w_o": linear.w_o,
            "w_c": linear.w_c,
            "oracle": linear.oracle,
            "imputer": linear.imputer,
            "z_whitener": linear.z_whitener,
        },
        "boundary": predictor.region.boundary,
        "gate": {"coef": predictor.gate.coef, "status": predictor.gate.status},
        "in_sample": _dump_decomposition(solution.in_sample),
        "excess": solution.excess,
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
    region = TailRegion(linear.z_centre, linear.z_whitener, saved["boundary"])
    gate = Gate(coef=saved["gate"]["coef"], status=saved["gate"]["status"])
    return Solution(
        problem=_load_problem(saved["model"], offered),
        predictor=GatedPredictor(linear, region, gate),
        penalty=penalty,
        known_in_sample=_load_decomposition(saved["in_sample"]),
        known_excess=saved["excess"],
    )


def _dump_least_squares(fit: LeastSquaresFit, remove_data: bool) -> Content:
    inference = fit.inference
    return {
        **_dump_solution(fit.solution, remove_data),
        "sandwich": {
            "kind": fit.sandwich.kind,
            "correct": fit.sandwich.correct,
            "maxlags": fit.sandwich.maxlags,
            "groups": None if remove_data else fit.sandwich.groups,
        },
        "inference": {
            "cov": inference.cov,
            "equality": [inference.equality_statistic, inference.equality_df],
            "clusters": inference.clusters,
        },
    }


def _load_least_squares(saved: Content, offered: Mapping[str, Any]) -> LeastSquaresFit:
    sandwich = saved["sandwich"]
    inference = saved["inference"]
    return LeastSquaresFit(
        solution=_load_solution(saved, offered),
        sandwich=Sandwich(
            kind=sandwich["kind"],
            correct=sandwich["correct"],
            maxlags=sandwich["maxlags"],
            groups=sandwich["groups"],
        ),
        known_inference=Inference(
            cov=inference["cov"],
            equality_statistic=inference["equality"][0],
            equality_df=inference["equality"][1],
            clusters=inference["clusters"],
        ),
    )


def _dump_penalised(fit: PenalisedFit, remove_data: bool) -> Content:
    return {
        **_dump_solution(fit.solution, remove_data),
        "penalty": {"method": fit.penalty.method, "alphas": fit.penalty.alphas},
        "chosen": fit.chosen,
    }


def _load_penalised(saved: Content, offered: Mapping[str, Any]) -> PenalisedFit:
    penalty = Penalty(
        method=saved["penalty"]["method"], alphas=saved["penalty"]["alphas"]
    )
    return PenalisedFit(_load_solution(saved, offered, penalty), saved["chosen"])


def _dump_tuned(fit: TunedFit, remove_data: bool) -> Content:
    frontier = fit.frontier
    return {
        **_dump_least_squares(fit.paper, remove_data),
        "validation": _dump_validation(fit.validation),
        "tuned": {
            "whitener": fit.correction.whitener,
            "states": fit.correction.states,
            "weights": fit.correction.shares,
        },
        "choice": {
            "budget": frontier.budget,
            "budgets": frontier.budgets,
            "frontier": np.hstack([frontier.change, frontier.error]),
            "optimism": frontier.optimism,
            "shrunk": frontier.shrunk,
        },
        "tuned_in_sample": _dump_decomposition(fit.in_sample),
    }


def _load_tuned(saved: Content, offered: Mapping[str, Any]) -> TunedFit:
    tuned = saved["tuned"]
    choice = saved["choice"]
    return TunedFit(
        paper=_load_least_squares(saved, offered),
        validation=_load_validation(saved["validation"]),
        correction=TunedCorrection(
            whitener=tuned["whitener"], states=tuned["states"], shares=tuned["weights"]
        ),
        frontier=Frontier(
            budget=choice["budget"],
            budgets=choice["budgets"],
            change=choice["frontier"][:, :2],
            error=choice["frontier"][:, 2:],
            optimism=choice["optimism"],
            shrunk=choice["shrunk"],
        ),
        known_in_sample=_load_decomposition(saved["tuned_in_sample"]),
    )


def _dump_header(header: Header) -> Content:
    return {
        "model": header.model,
        "nobs": header.nobs,
        "n_dropped": header.n_dropped,
        "tail_alpha": header.tail.alpha,
        "tail_rule": header.tail.rule,
    }


def _load_header(saved: Content) -> Header:
    return Header(
        model=saved["model"],
        nobs=saved["nobs"],
        n_dropped=saved["n_dropped"],
        tail=TailSpec(alpha=saved["tail_alpha"], rule=saved["tail_rule"]),
    )


def _dump_validation(validation: CrossValidation) -> Content:
    return {
        "header": {
            **_dump_header(validation.header),
            "folds": validation.folds,
            "tail_units": validation.tail_units,
            "constant_gates": validation.constant_gates,
        },
        "parts": _dump_decomposition(validation.decomposition),
        "errors": validation.change_errors,
    }


def _load_validation(saved: Content) -> CrossValidation:
    header = saved["header"]
    return CrossValidation(
        header=_load_header(header),
        folds=header["folds"],
        tail_units=header["tail_units"],
        constant_gates=header["constant_gates"],
        decomposition=_load_decomposition(saved["parts"]),
        change_errors=saved["errors"],
    )


def _dump_replicates(replicates: Replicates) -> Content:
    return {
        "header": {
            **_dump_header(replicates.header),
            "scheme": replicates.scheme,
            "block_length": replicates.block_length,
            "clusters": replicates.clusters,
            "held_out": replicates.held_out,
        },
        "names": replicates.names,
        "estimate": replicates.estimate,
        "values": replicates.values,
        "events": replicates.events,
        "acceleration": replicates.acceleration,
    }


def _load_replicates(saved: Content) -> Replicates:
    header = saved["header"]
    return Replicates(
        header=_load_header(header),
        scheme=header["scheme"],
        block_length=header["block_length"],
        clusters=header["clusters"],
        held_out=header["held_out"],
        groups=_group_names(saved["names"]),
        estimate=saved["estimate"],
        acceleration=saved["acceleration"],
        values=saved["values"],
        events=saved["events"],
    )


def _group_names(names: list[str]) -> dict[str, list[str]]:
    params = names[: names.index(MSE_NAMES[0])]
    rest = names[len(params) + len(MSE_NAMES) + len(CHANGE_NAMES) :]
    d = sum(name.startswith("w_o.") for name in params)
    return {
        "params": params,
        "mse": MSE_NAMES,
        "change": CHANGE_NAMES,
        "diff": rest[:d],
        "other": rest[d:],
    }


def _dump_predictions(predictions: Predictions) -> Content:
    calibration = predictions.calibration
    return {
        "index": predictions.index,
        "mean": predictions.mean,
        "se": predictions.se,
        "tail_prob": predictions.tail_prob,
        "calibration": {"slope": calibration.slope, "scores": calibration.scores},
    }


def _load_predictions(saved: Content) -> Predictions:
    calibration = saved["calibration"]
    return Predictions(
        index=saved["index"],
        mean=saved["mean"],
        se=saved["se"],
        tail_prob=saved["tail_prob"],
        calibration=Calibration(
            slope=calibration["slope"], scores=calibration["scores"]
        ),
    )
