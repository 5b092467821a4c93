"""The keys of results that hold no model: folds, replicates and predictions."""

import pandas as pd

from robustmiss.core.estimation.decomposition import Decomposition
from robustmiss.core.inference.conformal import Calibration, TailCalibration
from robustmiss.problem import Header
from robustmiss.procedures.bootstrap import Replicates
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.fold_plan import FoldDesign
from robustmiss.procedures.prediction_intervals import Bands, Predictions
from robustmiss.procedures.tail_interval import TailInterval
from robustmiss.schema.migrations import Content
from robustmiss.schema.problems import (
    dump_adjustment,
    dump_tail,
    load_adjustment,
    load_tail,
)


def dump_decomposition(decomposition: Decomposition) -> Content:
    """Return the content of a decomposition."""
    return {
        "sums": decomposition.sums,
        "counts": decomposition.counts,
        "mass": decomposition.mass,
    }


def load_decomposition(saved: Content) -> Decomposition:
    """Rebuild a decomposition."""
    return Decomposition(sums=saved["sums"], counts=saved["counts"], mass=saved["mass"])


def dump_header(header: Header) -> Content:
    """Return the content of a header."""
    return {
        "model": header.model,
        "nobs": header.nobs,
        "n_dropped": header.n_dropped,
        **dump_tail(header.tail),
        "region": header.region,
        "sources": dict(header.sources),
        "effective": header.effective,
        "adjustment": dump_adjustment(header.adjustment),
        "level_tail": header.level_tail,
        "binary": header.binary,
    }


def load_header(saved: Content) -> Header:
    """Rebuild a header."""
    return Header(
        model=saved["model"],
        nobs=saved["nobs"],
        n_dropped=saved["n_dropped"],
        tail=load_tail(saved),
        region=saved["region"],
        sources=saved["sources"],
        effective=saved["effective"],
        adjustment=load_adjustment(saved["adjustment"]),
        level_tail=saved["level_tail"],
        binary=saved["binary"],
    )


def dump_validation(validation: CrossValidation) -> Content:
    """Return the content of a cross-validation."""
    return {
        "header": {
            **dump_header(validation.header),
            "folds": str(validation.folds),
            "tail_units": validation.tail_units,
            "constant_gates": validation.constant_gates,
            "penalty": validation.penalty,
        },
        "parts": dump_decomposition(validation.decomposition),
        "errors": validation.change_errors,
        "interval": {
            "low": validation.interval.low,
            "high": validation.interval.high,
            "method": validation.interval.method,
        },
    }


def _load_folds(text: str) -> FoldDesign:
    """Read "10, forward" or "6 x 10, stratified"."""
    numbers, kind = text.split(", ")
    repeats, _, count = numbers.rpartition(" x ")
    return FoldDesign(kind, int(count), int(repeats or 1))


def load_validation(saved: Content) -> CrossValidation:
    """Rebuild a cross-validation."""
    header = saved["header"]
    interval = saved["interval"]
    return CrossValidation(
        header=load_header(header),
        folds=_load_folds(header["folds"]),
        tail_units=header["tail_units"],
        constant_gates=header["constant_gates"],
        decomposition=load_decomposition(saved["parts"]),
        change_errors=saved["errors"],
        interval=TailInterval(interval["low"], interval["high"], interval["method"]),
        penalty=header["penalty"],
    )


def dump_replicates(replicates: Replicates) -> Content:
    """Return the content of a bootstrap."""
    return {
        "header": {
            **dump_header(replicates.header),
            "scheme": replicates.scheme,
            "block_length": replicates.block_length,
            "clusters": replicates.clusters,
            "held_out": replicates.held_out,
            "weak": replicates.weak,
            "cov_type": replicates.cov_type,
        },
        "groups": replicates.groups,
        "estimate": replicates.estimate,
        "values": replicates.values,
        "events": replicates.events,
        "acceleration": replicates.acceleration,
    }


def load_replicates(saved: Content) -> Replicates:
    """Rebuild a bootstrap."""
    header = saved["header"]
    return Replicates(
        header=load_header(header),
        scheme=header["scheme"],
        block_length=header["block_length"],
        clusters=header["clusters"],
        held_out=header["held_out"],
        groups=saved["groups"],
        estimate=saved["estimate"],
        acceleration=saved["acceleration"],
        values=saved["values"],
        events=saved["events"],
        weak=header["weak"],
        cov_type=header["cov_type"],
    )


def _without_unused_labels(index: pd.Index) -> pd.Index:
    """Drop the labels that a few rows still carry from the table they were cut from."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([_without_unused_labels(part) for part in index.levels])
    if isinstance(index, pd.CategoricalIndex):
        return index.remove_unused_categories()
    return index


def _dump_calibration(calibration: Calibration) -> Content:
    return {
        "slope": calibration.slope,
        "scores": calibration.scores,
        "weights": calibration.weights,
    }


def _load_calibration(saved: Content) -> Calibration:
    return Calibration(saved["slope"], saved["scores"], saved["weights"])


def dump_predictions(predictions: Predictions, remove_data: bool) -> Content:
    """Return the content of predictions."""
    index = predictions.index
    by_part = predictions.bands.by_part
    return {
        "index": _without_unused_labels(index) if remove_data else index,
        "mean": predictions.mean,
        "se": predictions.se,
        "df": predictions.df,
        "tail_prob": predictions.tail_prob,
        "calibration": _dump_calibration(predictions.bands.overall),
        "tail_calibration": by_part
        and {
            "inliers": _dump_calibration(by_part.inliers),
            "errors": by_part.errors,
            "tail_prob": by_part.tail_prob,
            "weights": by_part.weights,
        },
    }


def load_predictions(saved: Content) -> Predictions:
    """Rebuild predictions."""
    tail = saved["tail_calibration"]
    by_part = tail and TailCalibration(
        inliers=_load_calibration(tail["inliers"]),
        errors=tail["errors"],
        tail_prob=tail["tail_prob"],
        weights=tail["weights"],
    )
    return Predictions(
        index=saved["index"],
        mean=saved["mean"],
        se=saved["se"],
        df=saved["df"],
        tail_prob=saved["tail_prob"],
        bands=Bands(_load_calibration(saved["calibration"]), by_part),
    )
