"""Turning the content of one format version into that of the next."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from robustmiss.data.formula.privacy import holds_rows
from robustmiss.facts import is_binary
from robustmiss.schema.keys import Content


def _version_1_to_2(kind: str, content: Content) -> Content:
    """Add the keys that are new in version 2, with their features turned off."""
    if kind == "prediction":
        content["calibration"]["weights"] = None
    elif kind == "bootstrap":
        _upgrade_header(content["header"])
        content["groups"] = _group_statistics(content.pop("names"))
    elif kind == "cross-validation":
        _upgrade_validation(content)
    else:
        _upgrade_fit(content)
    if kind == "tuned":
        _upgrade_tuned(content)
    return content


_TWO_SIDED = {"tail_kind": "both", "tail_signed": False}


def _upgrade_header(header: Content) -> None:
    header.update(_TWO_SIDED, sources={}, binary=False)
    header.update(dict.fromkeys(["region", "effective", "adjustment", "level_tail"]))


def _upgrade_validation(content: Content) -> None:
    _upgrade_header(content["header"])
    content["parts"]["mass"] = content["parts"]["counts"]


def _upgrade_tuned(content: Content) -> None:
    _upgrade_validation(content["validation"])
    tuned = content["tuned"]
    tuned["states"].get("posterior", {}).pop("boundary", None)
    d, q = content["linear"]["imputer"].shape[:0:-1]
    # Version 1's learners use none of the scales.
    ensemble = {
        "whitener": tuned["whitener"],
        "x_scale": np.ones(d),
        "z_scale": np.ones(q),
        "spreads": np.ones(q + 1),
        "boundary": content["boundary"],
        "lambdas": np.array([0, 1.5, 4, 10, 25, 80]),
        "states": tuned["states"],
    }
    content["tuned"] = {
        "shares": tuned["weights"],
        "families": ensemble if tuned["states"] else None,
        "bounded": False,
    }
    absent = ["anatomy", "out_of_fold", "tuned_smearing", "tuned_outside"]
    content.update(dict.fromkeys(absent))
    content["tuned_in_sample"]["mass"] = content["tuned_in_sample"]["counts"]


def _upgrade_fit(content: Content) -> None:
    # What is None here is found again from the rows, if the file has them.
    absent = ["direction", "region", "log_smearing", "outside", "z_given_x"]
    content.update(dict.fromkeys(absent))
    content["in_sample"]["mass"] = content["in_sample"]["counts"]
    model = content["model"]
    model["support"] = None
    keys = ("tail_alpha", "tail_rule", "missing")
    model["settings"] = dict(zip(keys, model["settings"], strict=True))
    model["settings"].update(_TWO_SIDED, missing_z="drop", sources={})
    rows = model["rows"]
    facts = model["facts"]
    facts.update(dict.fromkeys(["effective", "adjustment", "lost", "level_tail"]))
    facts["binary"] = rows is not None and is_binary(rows["y"])
    if rows is not None:
        absent = [
            "rounded",
            "weights",
            "counts",
            "measured",
            "z_prob",
            "condition",
            "raw_z",
        ]
        rows.update(dict.fromkeys(absent))
    design = model["design"]
    design["condition"] = None
    if design["formula"] is None:
        design["has_tail"] = False
        return
    bulky = [k for k, v in design["constants"].items() if holds_rows(v, facts["nobs"])]
    design.update(remarks=[], cut=[], private=dict.fromkeys(bulky))
    for factor in design["factors"]:
        factor.update(key=factor["code"], legacy=True)


def _group_statistics(names: list[str]) -> dict[str, list[str]]:
    """Sort version 1's flat list of bootstrap statistics into named groups.

    Its order was the parameters, 8 MSEs, 6 changes, the differences, and the rest.
    """
    start = names.index("optimistic.mse_inlier")
    d = (start - 2) // 2
    return {
        "params": names[:start],
        "mse": names[start : start + 8],
        "change": names[start + 8 : start + 14],
        "diff": names[start + 14 : start + 14 + d],
        "other": names[start + 14 + d :],
    }


def _version_2_to_3(kind: str, content: Content) -> Content:
    """Add the keys of the verdict's interval, cover="tail" and more standard errors."""
    if kind == "prediction":
        content.update(df=None, tail_calibration=None)
    elif kind == "bootstrap":
        content["header"].update(weak=False, cov_type=None)
    elif kind == "cross-validation":
        _keep_verdict(content)
    else:
        content["rsquared"] = None
    if kind in ("fit", "tuned"):
        content["sandwich"].update(other_groups=None, use_t=False)
        content["inference"].update(other_clusters=None, oracle_errors=None)
    if kind == "tuned":
        _keep_verdict(content["validation"])
    return content


def _keep_verdict(content: Content) -> None:
    """Store version 2's interval, change +/- t * se, so that its verdict is kept."""
    content["header"]["penalty"] = None
    optimistic, robust = content["parts"]["sums"][0, [0, 2], 1]
    change = robust / optimistic - 1 if optimistic else np.nan
    critical = stdtrit(content["header"]["tail_units"] - 1, 0.975)
    margin = critical * content["errors"][2, 1]
    content["interval"] = {
        "low": float(change - margin),
        "high": float(change + margin),
        "method": "delta",
    }


_PLAIN_HEADER = {"sizes": None, "event": None, "family": "gaussian"}


def _version_3_to_4(kind: str, content: Content) -> Content:
    """Add the keys of stated designs and families, which version 3 could not have."""
    if kind == "bootstrap":
        content["header"].update(_PLAIN_HEADER)
    elif kind == "cross-validation":
        _structure_folds(content)
    elif kind == "prediction":
        content.update(family="gaussian", logarithm=None)
    else:
        content.update(correction_limit=None, risks=None)
        model = content["model"]
        model["settings"].update(family="gaussian", tail_weight=0.0, in_memory=True)
        model["facts"].update(sizes=None, event=None)
        model["design"].update(time=None, outcome_labels=None)
        if model["rows"] is not None:
            absent = ["groups", "strata", "stratum_sizes", "entities", "periods"]
            model["rows"].update(part_of_z=None, offset=None)
            model["rows"]["structure"] = dict.fromkeys(absent)
            model["rows"]["structure"].update(serial=False, stated=False)
    if kind in ("fit", "tuned"):
        content["inference"]["indefinite"] = None
        sandwich = content["sandwich"]
        sandwich.update(strata=None, stratum_sizes=None)
        sandwich["by_clusters"] = sandwich["kind"] == "cluster"
    if kind == "tuned":
        _structure_folds(content["validation"])
        content["tuned_risks"] = None
        if content["out_of_fold"]:
            content["out_of_fold"]["mean"] = None
    return content


def _structure_folds(content: Content) -> None:
    """Take apart the folds' description, such as "6 x 10, stratified"."""
    numbers, kind = content["header"].pop("folds").split(", ")
    repeats, _, count = numbers.rpartition(" x ")
    content["folds"] = {
        "kind": kind,
        "count": int(count),
        "repeats": int(repeats or 1),
        "partition": None,
    }
    content["header"].update(_PLAIN_HEADER)
    content.update(undetermined=0, separated=0, no_event=0, risks=None)


def _version_4_to_5(kind: str, content: Content) -> Content:
    """Add the keys that version 4 lacked, with values that keep what it did."""
    if "model" in content:
        content["model"]["facts"].update(n_zero_weight=0, domain=None, absorbed=0)
        content["model"]["design"]["absorbed"] = None
        content.update(separation=None, goodness=None)
        weighting = content.get("weighting")
        content["model"]["settings"]["budget"] = weighting and weighting["budget"]
        time = content["model"]["design"].get("time")
        if time and time["calendar"]:
            time["calendar"]["code"] = None  # version 4 counted all integers in ones
        if (rows := content["model"]["rows"]) is not None:
            survey = [
                "variance_shares",
                "replicates",
                "replicate_scales",
                "replicate_df",
            ]
            rows["structure"].update(dict.fromkeys(survey))
            rows["absorbed"] = None
    if "sandwich" in content:
        content["fieller"] = None
        content["sandwich"].update(variance_shares=None, blocks=None, column=None)
        content["inference"].update(df=None, missing=[], cautions=[], weak=None)
    if kind == "bootstrap":
        content["header"]["n_zero_weight"] = 0
        content.update(unmeasured=None, cautions=[])
    elif kind in ("cross-validation", "tuned"):
        validation = content.get("validation", content)
        validation["header"]["n_zero_weight"] = 0
        validation.update(
            risk_precision=None, budget=None, tail_weight=None, tunable=True
        )
        validation["interval"]["by_level"] = None
    elif kind == "triage":
        content["curve"]["by_level"] = None
        content.update(
            dict.fromkeys(["dependence", "groups", "cutoffs", "benefit", "rows"])
        )
    return content


# MIGRATIONS[v] turns the kind and content of version v into content of version v + 1.
MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {
    1: _version_1_to_2,
    2: _version_2_to_3,
    3: _version_3_to_4,
    4: _version_4_to_5,
}
