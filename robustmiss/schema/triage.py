"""The keys of a triage."""

from collections.abc import Mapping
from typing import Any

from robustmiss import diagnostics
from robustmiss.core.inference.gain_curve import GainCurve
from robustmiss.core.tuning.ranker import Ranker
from robustmiss.procedures.tuned.triage import Triage
from robustmiss.schema import fits, measures
from robustmiss.schema.keys import Content, Keys
from robustmiss.schema.tuned import ENSEMBLE

_TRIAGE = Keys(
    Triage,
    "ranker by_gate curve mean_loss folds",
    ranker=Keys(Ranker, "ensemble threshold gate_scale", ensemble=ENSEMBLE),
    curve=Keys(GainCurve, "earned low high best whole by_level"),
    folds=measures.FOLDS,
)


def dump_triage(triage: Triage, remove_data: bool) -> Content:
    """Return the content of a triage."""
    if remove_data:
        diagnostics.warn_of(diagnostics.on_revealing_learners(None))
    return fits.dump_plain(triage.plain, remove_data) | _TRIAGE.dump(triage)


def load_triage(saved: Content, offered: Mapping[str, Any]) -> Triage:
    """Rebuild a triage."""
    return _TRIAGE.load(saved, plain=fits.load_plain(saved, offered))
