"""From ``cov_type`` and ``cov_kwds`` to a sandwich."""

from collections.abc import Mapping
from typing import Any

from robustmiss import options
from robustmiss.core.sandwich import COV_TYPES, Sandwich
from robustmiss.data.dataset import Dataset
from robustmiss.exceptions import ArgumentError

_KEYS = {"cluster": ("groups", "use_correction"), "HAC": ("maxlags", "use_correction")}


def make_sandwich(cov_type: Any, cov_kwds: Any, dataset: Dataset) -> Sandwich:
    """Check the options, which have statsmodels' names and defaults."""
    kind = options.choice("cov_type", cov_type, COV_TYPES)
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise ArgumentError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    allowed = _KEYS.get(kind, ())
    for key in given:
        if key not in allowed:
            raise ArgumentError(
                f"cov_kwds has {key!r}, but cov_type={kind!r} takes "
                f"{options.listing(allowed) or 'no options'}."
                f"{options.suggest(key, allowed)} Remove it, or change cov_type."
            )
    correct = bool(given.get("use_correction", kind in ("HC1", "cluster")))
    if kind == "cluster":
        if given.get("groups") is None:
            raise ArgumentError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column's name, "
                "or a label per row."
            )
        return Sandwich(kind, correct, groups=dataset.group_codes(given["groups"]))
    if kind == "HAC":
        n, maxlags = len(dataset.sample), given.get("maxlags")
        maxlags = (
            min(int(4 * (n / 100) ** (2 / 9)), n - 1) if maxlags is None else maxlags
        )
        options.number("maxlags", maxlags, 0, n, "[)")
        return Sandwich(kind, correct, options.count("maxlags", maxlags, 0))
    return Sandwich(kind, correct)
