"""The keys of a tuned fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robustmiss.core.tuning.blends import Blend, FlexibleBlend, LinearBlend
from robustmiss.core.tuning.ensemble import CORRECT, Ensemble
from robustmiss.procedures.prediction_intervals import PredictionErrors
from robustmiss.procedures.tuning import Anatomy, Frontier, OutOfFold, TunedFit
from robustmiss.schema import fits, measures
from robustmiss.schema.migrations import Content


def _dump_blend(blend: Blend) -> Content:
    if isinstance(blend, LinearBlend):
        return {"shares": blend.shares, "shift": blend.shift, "cov": blend.cov}
    ensemble = blend.ensemble
    content = ensemble and {
        "whitener": ensemble.whitener,
        "x_scale": ensemble.x_scale,
        "z_scale": ensemble.z_scale,
        "spreads": ensemble.spreads,
        "boundary": ensemble.boundary,
        "lambdas": ensemble.lambdas,
        "states": ensemble.states,
    }
    return {"shares": blend.shares, "families": content, "bounded": blend.bounded}


def _load_blend(saved: Content) -> Blend:
    if "shift" in saved:
        return LinearBlend(
            shift=saved["shift"], shares=saved["shares"], cov=saved["cov"]
        )
    content = saved["families"]
    if content and not set(content["states"]) == set(saved["shares"]) <= set(CORRECT):
        raise ValueError("the learners are not those of the shares")
    ensemble = content and Ensemble(
        whitener=content["whitener"],
        x_scale=content["x_scale"],
        z_scale=content["z_scale"],
        spreads=content["spreads"],
        boundary=content["boundary"],
        lambdas=content["lambdas"],
        states=content["states"],
    )
    return FlexibleBlend(ensemble, saved["shares"], saved["bounded"])


def _dump_rows(rows: OutOfFold) -> Content:
    first = rows.first
    return {
        "squares": rows.losses,
        "units": rows.units,
        "errors": first.errors,
        "tail": first.tail,
        "tail_prob": first.tail_prob,
        "weights": first.weights,
        "z_weights": first.z_weights,
        "counts": first.counts,
    }


def _load_rows(saved: Content) -> OutOfFold:
    first = PredictionErrors(
        errors=saved["errors"],
        tail=saved["tail"],
        tail_prob=saved["tail_prob"],
        weights=saved["weights"],
        z_weights=saved["z_weights"],
        counts=saved["counts"],
    )
    return OutOfFold(losses=saved["squares"], first=first, units=saved["units"])


def dump_tuned(fit: TunedFit, remove_data: bool) -> Content:
    """Return the content of a tuned fit."""
    frontier = fit.frontier
    anatomy = fit.anatomy
    problem = fit.solution.problem
    return {
        **fits.dump_least_squares(fit.paper, remove_data),
        "validation": measures.dump_validation(fit.validation),
        "tuned": _dump_blend(fit.blend),
        "choice": {
            "budget": frontier.budget,
            "budgets": frontier.budgets,
            "frontier": np.hstack([frontier.change, frontier.error]),
            "optimism": frontier.optimism,
            "shrunk": frontier.shrunk,
        },
        "anatomy": anatomy
        and {
            "lambda": anatomy.lam,
            "mean_shift": anatomy.mean_shift,
            "unweighted": anatomy.unweighted,
            "shifted": anatomy.shifted,
        },
        "out_of_fold": None if remove_data or not fit.rows else _dump_rows(fit.rows),
        "tuned_in_sample": measures.dump_decomposition(fit.in_sample),
        "tuned_smearing": fits.remembered(
            problem.design.logs_outcome, lambda: fit.log_smearing
        ),
        "tuned_outside": fits.remembered(
            problem.facts.binary and fit.linear, lambda: fit.outside
        ),
    }


def load_tuned(saved: Content, offered: Mapping[str, Any]) -> TunedFit:
    """Rebuild a tuned fit."""
    choice = saved["choice"]
    anatomy = saved["anatomy"]
    paper = fits.load_least_squares(saved, offered)
    return TunedFit(
        solution=paper.solution,
        paper=paper,
        validation=measures.load_validation(saved["validation"]),
        blend=_load_blend(saved["tuned"]),
        frontier=Frontier(
            budget=choice["budget"],
            budgets=choice["budgets"],
            change=choice["frontier"][:, :2],
            error=choice["frontier"][:, 2:],
            shrunk=choice["shrunk"],
            optimism=choice["optimism"],
        ),
        anatomy=anatomy
        and Anatomy(
            lam=anatomy["lambda"],
            mean_shift=anatomy["mean_shift"],
            unweighted=anatomy["unweighted"],
            shifted=anatomy["shifted"],
        ),
        rows=saved["out_of_fold"] and _load_rows(saved["out_of_fold"]),
        known_in_sample=measures.load_decomposition(saved["tuned_in_sample"]),
        known_smearing=saved["tuned_smearing"],
        known_outside=saved["tuned_outside"],
    )
