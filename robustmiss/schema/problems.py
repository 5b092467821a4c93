"""The keys of a problem: its settings, facts and rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from robustmiss.core.estimation.tail import TailSpec
from robustmiss.core.linalg.estimability import Support
from robustmiss.core.loss import LOSSES
from robustmiss.core.row_structure import RowStructure
from robustmiss.core.sample import Sample
from robustmiss.data.dataset import Dataset
from robustmiss.data.tables.table import from_codes
from robustmiss.facts import Adjustment, DesignSizes, LostRows, TrainingFacts
from robustmiss.problem import Problem, Settings
from robustmiss.schema.designs import dump_design, load_design
from robustmiss.schema.keys import Content, Keys

TAIL = Keys(
    TailSpec, "tail_alpha=alpha tail_rule=rule tail_kind=kind tail_signed=signed"
)
ADJUSTMENT = Keys(Adjustment, "measured known_chance least_chance rare")
SIZES = Keys(DesignSizes, "strata clusters entities periods df")
_SETTINGS = Keys(Settings, "missing missing_z sources tail_weight budget in_memory")
_FACTS = Keys(
    TrainingFacts,
    "nobs n_dropped d q centred weakest strongest collinear off_centre effective "
    "adjustment lost binary level_tail sizes event domain n_zero_weight absorbed",
    sizes=SIZES,
    adjustment=ADJUSTMENT,
    lost=Keys(LostRows, "count mean mean_kept pvalue"),
)
_SUPPORT = Keys(Support, "centre fixed directions offset tolerance")
_STRUCTURE = Keys(
    RowStructure,
    "groups serial strata stratum_sizes entities periods stated "
    "variance_shares replicates replicate_scales replicate_df",
)
_SAMPLE = Keys(
    Sample, "y x z rounded weights counts measured z_prob condition offset absorbed"
)


def _dump_rows(dataset: Dataset) -> Content:
    return {
        **_SAMPLE.dump(dataset.sample),
        "raw_z": None if dataset.raw_z is None else pd.Index(dataset.raw_z, name=None),
        "index": dataset.index,
        "labelled": dataset.labelled,
        "rows": None if isinstance(dataset.rows, slice) else dataset.rows,
        "n_dropped": dataset.n_dropped,
        "part_of_z": dataset.part_of_z,
        "structure": _STRUCTURE.dump(dataset.structure),
        # The table's columns as integer codes, so that groups= can still name one.
        "alike": None if dataset.table is None else dataset.table.codes(),
    }


def _load_rows(saved: Content) -> Dataset:
    alike = saved["alike"]
    return Dataset(
        sample=_SAMPLE.load(saved),
        index=saved["index"],
        labelled=saved["labelled"],
        rows=slice(None) if saved["rows"] is None else saved["rows"],
        n_dropped=saved["n_dropped"],
        raw_z=None if saved["raw_z"] is None else pd.Series(saved["raw_z"]),
        part_of_z=saved["part_of_z"],
        structure=_STRUCTURE.load(saved["structure"]),
        table=None if alike is None else from_codes(alike, len(saved["index"])),
    )


def dump_problem(problem: Problem, remove_data: bool) -> Content:
    """Return the content of a problem."""
    settings = problem.settings
    without_rows = remove_data or problem.dataset is None
    facts = problem.facts
    if facts.lost is not None and facts.lost.count == 1:  # as an older file may hold
        facts = replace(facts, lost=replace(facts.lost, mean=float("nan")))
    return {
        "settings": TAIL.dump(settings.tail)
        | _SETTINGS.dump(settings)
        | {"family": settings.loss.family},
        "design": dump_design(problem.design, remove_data, problem.facts.nobs),
        "facts": _FACTS.dump(facts),
        "support": {side: _SUPPORT.dump(s) for side, s in problem.support.items()},
        "rows": None if without_rows else _dump_rows(problem.training("save()")),
    }


def load_problem(saved: Content, offered: Mapping[str, Any]) -> Problem:
    """Rebuild a problem."""
    settings, support = saved["settings"], saved["support"]
    return Problem(
        design=load_design(saved["design"], offered),
        dataset=None if saved["rows"] is None else _load_rows(saved["rows"]),
        settings=_SETTINGS.load(
            settings, tail=TAIL.load(settings), loss=LOSSES[settings["family"]]
        ),
        known_support=support and {k: _SUPPORT.load(v) for k, v in support.items()},
        facts=_FACTS.load(saved["facts"]),
    )
