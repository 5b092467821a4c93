"""The keys of a tuned fit. In files, "families" are the learners."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.tuning.blends import Blend, FlexibleBlend, LinearBlend
from robustmiss.core.tuning.boosting import Trees
from robustmiss.core.tuning.ensemble import LEARNERS, Ensemble
from robustmiss.core.tuning.first_stage import Booster, FirstStage
from robustmiss.core.tuning.pooling import Pool
from robustmiss.procedures.prediction_intervals import PredictionErrors
from robustmiss.procedures.tuned.tuning import (
    Frontier,
    GainSources,
    OutOfFold,
    TunedFit,
)
from robustmiss.schema import fits, measures
from robustmiss.schema.keys import Content, Keys

ENSEMBLE = Keys(Ensemble, "whitener x_scale z_scale spreads boundary lambdas states")
_LINEAR = Keys(LinearBlend, "shares shift cov")
_FLEXIBLE = Keys(
    FlexibleBlend,
    "shares families=ensemble bounded pool",
    families=ENSEMBLE,
    pool=Keys(Pool, "reach usual_offset"),
)
_BOOSTER = Keys(Booster, "centre maps")
_TREES = Keys(Trees, "tree feature threshold left_leaves values")
_FRONTIER = Keys(Frontier, "budget budgets optimism shrunk")
_GAIN_SOURCES = Keys(GainSources, "lambda=lam mean_shift unweighted shifted")
_OUT_OF_FOLD = Keys(OutOfFold, "squares=losses units parts")
_ERRORS = Keys(PredictionErrors, "errors tail tail_prob weights z_weights counts mean")


def _dump_first_stage(fit: TunedFit, rows: OutOfFold | None) -> Content:
    """Return the key "first_stage", which only a boosted fit has."""
    if not isinstance(fit.blend, FlexibleBlend) or fit.blend.stage is None:
        return {}
    boosters = [
        _BOOSTER.dump(booster) | {"trees": [_TREES.dump(t) for t in booster.trees]}
        for booster in fit.blend.stage.boosters
    ]
    return {"first_stage": {"boosters": boosters, "blocks": rows and rows.blocks}}


def _load_first_stage(saved: Content) -> FirstStage:
    return FirstStage(
        [
            _BOOSTER.load(booster, trees=[_TREES.load(t) for t in booster["trees"]])
            for booster in saved["boosters"]
        ]
    )


def _load_blend(saved: Content, stage: FirstStage | None) -> Blend:
    if "shift" in saved:
        return _LINEAR.load(saved)
    blend = _FLEXIBLE.load({"pool": None} | saved, stage=stage)
    ensemble = blend.ensemble
    if ensemble and not set(ensemble.states) == set(blend.shares) <= LEARNERS:
        raise ValueError("the learners are not those of the shares")
    return blend


def dump_tuned(fit: TunedFit, remove_data: bool) -> Content:
    """Return the content of a tuned fit."""
    frontier, blend = fit.frontier, fit.blend
    problem = fit.solution.problem
    rows = None if remove_data else fit.rows
    if remove_data and isinstance(blend, FlexibleBlend) and blend.ensemble:
        instead = problem.settings.kind.wording.with_coefficients
        diagnostics.warn_of(diagnostics.on_revealing_learners(instead))
    return {
        **fits.dump_plain(fit.paper, remove_data),
        "validation": measures.dump_validation(fit.validation, remove_data),
        "tuned": _LINEAR.dump(blend)
        if isinstance(blend, LinearBlend)
        else _FLEXIBLE.dump(blend),
        **_dump_first_stage(fit, rows),
        "choice": _FRONTIER.dump(frontier)
        | {"frontier": np.hstack([frontier.change, frontier.error])},
        "anatomy": fit.gain_sources and _GAIN_SOURCES.dump(fit.gain_sources),
        "out_of_fold": rows and _OUT_OF_FOLD.dump(rows) | _ERRORS.dump(rows.first),
        "cautions": fit.cautions,
        "tuned_in_sample": measures.dump_decomposition(fit.in_sample, remove_data),
        "tuned_risks": measures.dump_risks(
            fit.saved_values["own_risks"], fit.validation.decomposition, remove_data
        ),
        "tuned_smearing": fits.if_available(
            problem.log_shift is not None, lambda: fit.log_smearing
        ),
        "tuned_outside": fits.if_available(
            problem.facts.binary and fit.linear, lambda: fit.outside
        ),
    }


def load_tuned(saved: Content, offered: Mapping[str, Any]) -> TunedFit:
    """Rebuild a tuned fit."""
    choice, rows = saved["choice"], saved["out_of_fold"]
    change, error = np.hsplit(choice["frontier"], 2)
    boosted = saved.get("first_stage")
    blocks = boosted["blocks"] if boosted else None
    if rows:
        first = _ERRORS.load(rows)
        rows = _OUT_OF_FOLD.load({"parts": None} | rows, first=first, blocks=blocks)
    paper = fits.load_plain(saved, offered)
    return TunedFit(
        solution=paper.solution,
        paper=paper,
        validation=measures.load_validation(saved["validation"]),
        blend=_load_blend(
            saved["tuned"], _load_first_stage(boosted) if boosted else None
        ),
        frontier=_FRONTIER.load(choice, change=change, error=error),
        gain_sources=saved["anatomy"] and _GAIN_SOURCES.load(saved["anatomy"]),
        rows=rows,
        saved_values={
            "in_sample": measures.DECOMPOSITION.load(saved["tuned_in_sample"]),
            "log_smearing": saved["tuned_smearing"],
            "own_risks": saved["tuned_risks"],
            "outside": saved["tuned_outside"],
        },
        cautions=saved.get("cautions", []),
    )
