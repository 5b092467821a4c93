"""The keys of a problem: its settings, facts and rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from robustmiss.core.estimation.tail import TailSpec
from robustmiss.core.linalg.estimability import Support
from robustmiss.core.sample import Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables.table import from_codes
from robustmiss.facts import Adjustment, LostRows, TrainingFacts
from robustmiss.problem import Problem, Settings
from robustmiss.schema.designs import dump_design, load_design
from robustmiss.schema.migrations import Content


def _dump_rows(dataset: Dataset) -> Content:
    return {
        "y": dataset.sample.y,
        "x": dataset.sample.x,
        "z": dataset.sample.z,
        "rounded": dataset.sample.rounded,
        "weights": dataset.sample.weights,
        "counts": dataset.sample.counts,
        "measured": dataset.sample.measured,
        "z_prob": dataset.sample.z_prob,
        "condition": dataset.sample.condition,
        "raw_z": None if dataset.raw_z is None else pd.Index(dataset.raw_z, name=None),
        "index": dataset.index,
        "labelled": dataset.labelled,
        "rows": None if isinstance(dataset.rows, slice) else dataset.rows,
        "n_dropped": dataset.n_dropped,
        "alike": None if dataset.table is None else dataset.table.codes(),
    }


def _load_rows(saved: Content) -> Dataset:
    alike = saved["alike"]
    return Dataset(
        sample=Sample(
            y=saved["y"],
            x=saved["x"],
            z=saved["z"],
            rounded=saved["rounded"],
            weights=saved["weights"],
            counts=saved["counts"],
            measured=saved["measured"],
            z_prob=saved["z_prob"],
            condition=saved["condition"],
        ),
        index=saved["index"],
        labelled=saved["labelled"],
        rows=slice(None) if saved["rows"] is None else saved["rows"],
        n_dropped=saved["n_dropped"],
        raw_z=None if saved["raw_z"] is None else pd.Series(saved["raw_z"]),
        table=None if alike is None else from_codes(alike, len(saved["index"])),
    )


def _dump_support(support: Support) -> Content:
    return {
        "centre": support.centre,
        "fixed": support.fixed,
        "directions": support.directions,
        "offset": support.offset,
        "tolerance": support.tolerance,
    }


def _load_support(saved: Content) -> Support:
    return Support(
        centre=saved["centre"],
        fixed=saved["fixed"],
        directions=saved["directions"],
        offset=saved["offset"],
        tolerance=saved["tolerance"],
    )


def dump_tail(tail: TailSpec) -> Content:
    """Return the keys that say how a tail is learnt."""
    return {
        "tail_alpha": tail.alpha,
        "tail_rule": tail.rule,
        "tail_kind": tail.kind,
        "tail_signed": tail.signed,
    }


def load_tail(saved: Content) -> TailSpec:
    """Rebuild how a tail is learnt."""
    return TailSpec(
        alpha=float(saved["tail_alpha"]),
        rule=saved["tail_rule"],
        kind=saved["tail_kind"],
        signed=saved["tail_signed"],
    )


def dump_adjustment(adjustment: Adjustment | None) -> Content | None:
    """Return what is known of the rows that have z, if some lack it."""
    if adjustment is None:
        return None
    return {
        "measured": adjustment.measured,
        "known_chance": adjustment.known_chance,
        "least_chance": adjustment.least_chance,
        "rare": adjustment.rare,
    }


def load_adjustment(saved: Content | None) -> Adjustment | None:
    """Rebuild what is known of the rows that have z."""
    if saved is None:
        return None
    return Adjustment(
        measured=saved["measured"],
        known_chance=saved["known_chance"],
        least_chance=saved["least_chance"],
        rare=saved["rare"],
    )


def _dump_lost(lost: LostRows | None) -> Content | None:
    if lost is None:
        return None
    return {
        "count": lost.count,
        "mean": lost.mean,
        "mean_kept": lost.mean_kept,
        "pvalue": lost.pvalue,
    }


def _load_lost(saved: Content | None) -> LostRows | None:
    if saved is None:
        return None
    return LostRows(
        count=saved["count"],
        mean=saved["mean"],
        mean_kept=saved["mean_kept"],
        pvalue=saved["pvalue"],
    )


def dump_problem(problem: Problem, remove_data: bool) -> Content:
    """Return the content of a problem."""
    settings = problem.settings
    facts = problem.facts
    without_rows = remove_data or problem.dataset is None
    return {
        "settings": {
            **dump_tail(settings.tail),
            "missing": settings.missing,
            "missing_z": settings.missing_z,
            "sources": dict(settings.sources),
        },
        "design": dump_design(problem.design, remove_data, facts.nobs),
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
            "effective": facts.effective,
            "adjustment": dump_adjustment(facts.adjustment),
            "lost": _dump_lost(facts.lost),
            "binary": facts.binary,
            "level_tail": facts.level_tail,
        },
        "support": {side: _dump_support(s) for side, s in problem.support.items()},
        "rows": None if without_rows else _dump_rows(problem.training("save()")),
    }


def load_problem(saved: Content, offered: Mapping[str, Any]) -> Problem:
    """Rebuild a problem."""
    facts = saved["facts"]
    settings = saved["settings"]
    support = saved["support"]
    return Problem(
        design=load_design(saved["design"], offered),
        dataset=None if saved["rows"] is None else _load_rows(saved["rows"]),
        settings=Settings(
            tail=load_tail(settings),
            missing=settings["missing"],
            missing_z=settings["missing_z"],
            sources=settings["sources"],
        ),
        known_support=None
        if support is None
        else {side: _load_support(s) for side, s in support.items()},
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
            effective=facts["effective"],
            adjustment=load_adjustment(facts["adjustment"]),
            lost=_load_lost(facts["lost"]),
            binary=facts["binary"],
            level_tail=facts["level_tail"],
        ),
    )
