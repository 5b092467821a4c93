"""The keys of a triage."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustmiss import diagnostics
from robustmiss.core.inference.gain_curve import GainCurve, NetBenefit
from robustmiss.core.inference.units import Units
from robustmiss.core.tuning.ranker import Ranker
from robustmiss.procedures.plain.fit import PlainFit
from robustmiss.procedures.tuned.triage import FoldRisks, Triage
from robustmiss.schema import fits, measures
from robustmiss.schema.keys import Content, Keys
from robustmiss.schema.tuned import ENSEMBLE

_TRIAGE = Keys(
    Triage,
    "ranker by_gate curve mean_loss folds dependence groups cutoffs benefit rows "
    "cautions",
    ranker=Keys(
        Ranker, "ensemble threshold gate_scale usual_offset", ensemble=ENSEMBLE
    ),
    curve=Keys(GainCurve, "earned low high best whole by_level"),
    folds=measures.FOLDS,
    benefit=Keys(
        NetBenefit, "value error sensitivity specificity measured lead_error df"
    ),
    rows=Keys(
        FoldRisks,
        "y before after scores row_weights z_weights counts units",
        units=Keys(Units, "codes copies strata stratum_sizes"),
    ),
)


def dump_triage(triage: Triage, remove_data: bool) -> Content:
    """Return the content of a triage."""
    if remove_data:
        diagnostics.warn_of(diagnostics.on_revealing_learners(None))
        triage = replace(triage, rows=None)
    return fits.dump_plain(triage.plain, remove_data) | _TRIAGE.dump(triage)


def load_triage(saved: Content, offered: Mapping[str, Any]) -> Triage:
    """Rebuild a triage."""
    plain = fits.load_plain(saved, offered)
    if saved["dependence"] is None:
        _complete_older(saved, plain)
    return _TRIAGE.load({"cautions": []} | saved, plain=plain)


def _complete_older(saved: Content, plain: PlainFit) -> None:
    """Fill the two keys that a file before version 5 lacks, and that need its fit."""
    by_folds = {"grouped": "clusters", "forward": "series"}
    saved["dependence"] = by_folds.get(saved["folds"]["kind"], plain.dependence)
    # Its forest learnt the gains at an offset of zero. The gate's scale was that of the
    # training rows, whatever their offsets.
    usual, rows = 0.0, plain.solution.problem.dataset
    if saved["by_gate"] and rows is not None:
        usual = np.average(rows.sample.offsets(), weights=rows.sample.row_weights())
    saved["ranker"]["usual_offset"] = float(usual)
