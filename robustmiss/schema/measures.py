"""The keys of results that hold no model: folds, replicates and predictions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.inference.conformal import Calibration, TailCalibration
from robustmiss.core.loss import BINOMIAL, LOSSES
from robustmiss.core.sample import Array
from robustmiss.problem import Header
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fold_plan import FoldDesign
from robustmiss.procedures.prediction_intervals import Bands, Predictions
from robustmiss.procedures.tail_interval import TailInterval
from robustmiss.schema.keys import Content, Keys
from robustmiss.schema.problems import ADJUSTMENT, SIZES, TAIL

DECOMPOSITION = Keys(Decomposition, "sums counts mass")
FOLDS = Keys(FoldDesign, "kind count repeats partition")
_HEADER = Keys(
    Header,
    "model nobs n_dropped region sources effective adjustment level_tail binary sizes "
    "event n_zero_weight",
    sizes=SIZES,
    adjustment=ADJUSTMENT,
)
_VALIDATION = Keys(
    CrossValidation,
    "parts=decomposition errors=change_errors interval folds undetermined separated "
    "no_event budget tail_weight tunable cautions",
    folds=FOLDS,
    parts=DECOMPOSITION,
    interval=Keys(TailInterval, "low high method by_level"),
)
_REPLICATES = Keys(
    Replicates, "groups estimate values events acceleration unmeasured cautions"
)
# These attributes are saved among the keys of the header.
_IN_VALIDATION_HEADER = ("tail_units", "constant_gates", "penalty")
_IN_REPLICATES_HEADER = (
    "scheme",
    "block_length",
    "clusters",
    "held_out",
    "weak",
    "cov_type",
)
_CALIBRATION = Keys(Calibration, "slope scores weights")
_BANDS = Keys(
    Bands,
    "calibration=overall tail_calibration=by_part",
    calibration=_CALIBRATION,
    tail_calibration=Keys(
        TailCalibration, "inliers errors tail_prob weights", inliers=_CALIBRATION
    ),
)
_PREDICTIONS = Keys(Predictions, "index mean se df tail_prob logarithm")


def _has_single_row(parts: Decomposition) -> bool:
    return bool((np.round(parts.counts) == 1).any())


def dump_decomposition(parts: Decomposition, remove_data: bool) -> Content:
    """Return the content of a decomposition, without losses that would reveal a row.

    If the tail has one row, its loss gives away its y. So does the inliers' loss,
    together with R-squared.
    """
    if remove_data and _has_single_row(parts):
        parts = replace(parts, sums=np.full_like(parts.sums, np.nan))
    return DECOMPOSITION.dump(parts)


def dump_risks(risks: Array | None, parts: Decomposition, remove_data: bool) -> Any:
    """Return the calibration measures to save; NaN if they would reveal a row's y."""
    if risks is not None and remove_data and _has_single_row(parts):
        return np.full_like(risks, np.nan)
    return risks


def _dump_header(record: CrossValidation | Replicates, more: Sequence[str]) -> Content:
    own = {key: getattr(record, key) for key in more} | {
        "family": record.header.loss.family
    }
    return _HEADER.dump(record.header) | TAIL.dump(record.header.tail) | own


def _load_header(saved: Content, more: Sequence[str]) -> Content:
    header = _HEADER.load(saved, tail=TAIL.load(saved), loss=LOSSES[saved["family"]])
    return {"header": header, **{key: saved[key] for key in more}}


def dump_validation(validation: CrossValidation, remove_data: bool) -> Content:
    """Return the content of a cross-validation."""
    header = _dump_header(validation, _IN_VALIDATION_HEADER)
    parts = dump_decomposition(validation.decomposition, remove_data)
    risks = dump_risks(validation.risks, validation.decomposition, remove_data)
    precision = validation.risk_precision
    if remove_data and _has_single_row(validation.decomposition):
        precision = None
    own = {
        "header": header,
        "parts": parts,
        "risks": risks,
        "risk_precision": precision,
    }
    return _VALIDATION.dump(validation) | own


def load_validation(saved: Content) -> CrossValidation:
    """Rebuild a cross-validation."""
    header = _load_header(saved["header"], _IN_VALIDATION_HEADER)
    risks = {key: saved[key] for key in ("risks", "risk_precision")}
    return _VALIDATION.load({"cautions": []} | saved, **risks, **header)


def dump_replicates(replicates: Replicates) -> Content:
    """Return the content of a bootstrap."""
    header = _dump_header(replicates, _IN_REPLICATES_HEADER)
    return {"header": header, **_REPLICATES.dump(replicates)}


def load_replicates(saved: Content) -> Replicates:
    """Rebuild a bootstrap."""
    return _REPLICATES.load(
        saved, **_load_header(saved["header"], _IN_REPLICATES_HEADER)
    )


def _without_unused_labels(index: pd.Index) -> pd.Index:
    """Drop unused levels and categories, which would reveal labels of other rows."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_without_unused_labels(part) for part in index.levels])
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    return index


def dump_predictions(predictions: Predictions, remove_data: bool) -> Content:
    """Return the content of predictions."""
    content = _PREDICTIONS.dump(predictions) | {"family": predictions.loss.family}
    if predictions.bands is not None:
        content |= _BANDS.dump(predictions.bands)
    if remove_data:
        content["index"] = _without_unused_labels(predictions.index)
    return content


def load_predictions(saved: Content) -> Predictions:
    """Rebuild predictions."""
    loss = LOSSES[saved["family"]]
    bands = None if loss == BINOMIAL else _BANDS.load(saved)
    return _PREDICTIONS.load(saved, bands=bands, loss=loss)
