"""The keys of a problem: its settings, facts and rows."""

from collections.abc import Mapping
from typing import Any

from robustmiss.core.rows import Sample
from robustmiss.core.support import Support
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables import from_codes
from robustmiss.problem import Problem, Settings, TrainingFacts
from robustmiss.schema.designs import dump_design, load_design
from robustmiss.schema.migrations import Content


def _dump_rows(dataset: Dataset) -> Content:
    return {
        "y": dataset.sample.y,
        "x": dataset.sample.x,
        "z": dataset.sample.z,
        "rounded": dataset.sample.rounded,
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
            y=saved["y"], x=saved["x"], z=saved["z"], rounded=saved["rounded"]
        ),
        index=saved["index"],
        labelled=saved["labelled"],
        rows=slice(None) if saved["rows"] is None else saved["rows"],
        n_dropped=saved["n_dropped"],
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


def dump_problem(problem: Problem, remove_data: bool) -> Content:
    """Return the content of a problem."""
    settings = problem.settings
    facts = problem.facts
    without_rows = remove_data or problem.dataset is None
    return {
        "settings": {
            "tail_alpha": settings.tail.alpha,
            "tail_rule": settings.tail.rule,
            "missing": settings.missing,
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
        settings=Settings.checked(
            settings["tail_alpha"], settings["tail_rule"], settings["missing"]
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
        ),
    )
