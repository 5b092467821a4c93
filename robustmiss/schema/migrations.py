"""Turning the content of one format version into that of the next."""

from collections.abc import Callable
from typing import Any

from robustmiss.data.privacy import holds_rows

Content = dict[str, Any]


def _version_1_to_2(kind: str, content: Content) -> Content:
    if kind == "bootstrap":
        content["groups"] = _group_statistics(content.pop("names"))
    if kind == "tuned":
        content["tuned"]["states"].get("posterior", {}).pop("boundary", None)
    if "model" not in content:
        return content
    model = content["model"]
    keys = ("tail_alpha", "tail_rule", "missing")
    model["settings"] = dict(zip(keys, model["settings"], strict=True))
    model["support"] = None  # found again from the rows, if the file has them
    if model["rows"] is not None:
        model["rows"]["rounded"] = None
    design = model["design"]
    if design["formula"] is not None:
        design["remarks"] = []
        design["cut"] = []
        nobs = model["facts"]["nobs"]
        constants = design["constants"]
        design["private"] = {
            k: None for k, v in constants.items() if holds_rows(v, nobs)
        }
        for factor in design["factors"]:
            factor["legacy"] = True
    return content


def _group_statistics(names: list[str]) -> dict[str, list[str]]:
    """Split version 1's flat list: parameters, 8 MSEs, 6 changes, differences, rest."""
    start = names.index("optimistic.mse_inlier")
    d = (start - 2) // 2
    return {
        "params": names[:start],
        "mse": names[start : start + 8],
        "change": names[start + 8 : start + 14],
        "diff": names[start + 14 : start + 14 + d],
        "other": names[start + 14 + d :],
    }


# MIGRATIONS[v] turns the kind and content of version v into content of version v + 1.
MIGRATIONS: dict[int, Callable[[str, Content], Content]] = {1: _version_1_to_2}
