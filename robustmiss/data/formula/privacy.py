"""What ``save(remove_data=True)`` may keep of a formula's constants and categories.

A constant can hold personal data, as ``ages`` does in ``patient.map(ages)``.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs

_SHORT = 20  # entries; a constant this small is taken to be a setting, not data


def _containers(value: Any) -> Iterator[Any]:
    todo = [value]
    for item in todo:
        if isinstance(item, np.ndarray) and item.ndim:
            yield item if len(item) == max(item.shape) else item.T
        elif isinstance(item, dict | list | tuple | set):
            yield item
            todo += item.values() if isinstance(item, dict) else item


def holds_rows(value: Any, n: int) -> bool:
    """Tell whether a constant is long enough to list ``n`` rows or their subjects."""
    for container in _containers(value):
        # Keys are often subjects, and a subject can have many rows.
        share = 0.1 if isinstance(container, dict | set) else 0.5
        if len(container) >= n or len(container) > max(_SHORT, share * n):
            return True
    return False


def private_values(factor: Factor, inputs: Inputs) -> dict[str, Any]:
    """Find the factor's constants that could reveal the user's data.

    Each is mapped to the part of it that is safe to save, or to None if none is.
    """
    containers = {
        k: v for k, v in factor.own.items() if any(True for _ in _containers(v))
    }
    if not containers:
        return {}
    source = inputs.given if factor.sees_all_rows else inputs.kept
    seen = set(factor.levels or ())
    for name in factor.columns:
        seen.update(value for value in source[name] if isinstance(value, str))
    private: dict[str, Any] = {}
    for key, value in containers.items():
        kept = _used_entries(factor, key, value, source)
        has_unseen_labels = any(
            len(container) > _SHORT
            and any(isinstance(item, str) and item not in seen for item in container)
            for container in _containers(kept)
        )
        if has_unseen_labels or holds_rows(kept, int(inputs.keep.sum())):
            private[key] = None
        elif len(kept) < len(value):
            private[key] = kept
    return private


def _used_entries(
    factor: Factor, key: str, value: Any, source: Mapping[str, Any]
) -> Any:
    """Cut a dict in ``column.map(dict)`` down to the keys that training used.

    Another key is then an error at prediction. Any other use of a cut dict could give
    a wrong value in silence, so there it stays whole.
    """
    if type(value) is not dict or factor.sees_all_rows:
        return value
    uses = re.findall(rf"(?<![\w.]){re.escape(key)}(?!\w)", factor.code)
    mapped = [name for name in factor.columns if f"{name}.map({key})" in factor.code]
    if len(uses) != 1 or len(mapped) != 1 or re.search(r"[<>=]|isin", factor.code):
        return value
    used = set(source[mapped[0]].unique())
    return {k: v for k, v in value.items() if k in used}


def without_unused_categories(learnt: dict[str, Any], formula: str) -> dict[str, Any]:
    """Replace the categories that no row had by placeholders, keeping the order."""
    if not learnt.get("unused"):
        return learnt
    levels = list(learnt["levels"])
    for place in learnt["unused"]:
        if isinstance(levels[place], str) and levels[place] not in formula:
            levels[place] = f"(removed {place})"
    return {**learnt, "levels": levels}
