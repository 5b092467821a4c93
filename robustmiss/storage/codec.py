"""Plain data as JSON values and a list of numeric arrays.

A JSON object is always ``{tag: content}``, so no key of the user's can be mistaken
for a tag. docs/saving.rst lists the tags.
"""

import contextlib
import datetime
import math
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.rows import Array
from robustmiss.exceptions import StorageError


def is_plain(value: Any) -> bool:
    """Tell whether a file can hold ``value``."""
    try:
        encode(value, [])
    except (StorageError, RecursionError):
        return False
    return True


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return a JSON value, appending numeric arrays to ``arrays``."""

    def each(values: Any) -> list[Any]:
        return [encode(item, arrays) for item in values]

    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, dict):
        return {"map": [each(pair) for pair in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufmM":
            return {"cells": [list(value.shape), each(value.ravel())]}
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.Index):
        kind, content = _index_parts(value)
        return {"index": [kind, each(value.names), each(content)]}
    tag, content = _parts(value)
    return {tag: each(content)}


def _parts(value: Any) -> tuple[str, Any]:
    if isinstance(value, tuple | set):
        return "tuple" if isinstance(value, tuple) else "set", value
    if isinstance(value, range):
        return "range", (value.start, value.stop, value.step)
    if isinstance(value, datetime.datetime):
        return "time", (value.isoformat(), _zone(value))
    if isinstance(value, datetime.date):
        return "date", [value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return "duration", [pd.Timedelta(value).value]
    if isinstance(value, pd.Period):
        return "period", (str(value), value.freqstr)
    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    if isinstance(value, Decimal):
        return "decimal", [str(value)]
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    raise StorageError(
        f"Cannot save {value!r}, a {type(value).__name__}. Levels, index labels and "
        "what a transform learns must be numbers, text or dates. Convert it, or use "
        "pickle for this model."
    )


def _zone(times: Any) -> str | None:
    zone = times.tzinfo
    if isinstance(zone, datetime.timezone):
        return str(zone)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return None if zone is None else name or "UTC"


def _index_parts(index: pd.Index) -> tuple[str, list[Any]]:
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step]
    if isinstance(index, pd.MultiIndex):
        return "levels", [list(index.levels), [np.asarray(c) for c in index.codes]]
    if isinstance(index, pd.CategoricalIndex):
        return "categories", [index.codes, index.categories, index.ordered]
    if isinstance(index, pd.DatetimeIndex):
        utc = index if index.tz is None else index.tz_convert(None)
        return "times", [utc.to_numpy(), _zone(index), index.freqstr]
    return "labels", [index.to_numpy(), str(index.dtype)]


def _index(kind: str, names: list[Any], content: list[Any]) -> pd.Index:
    if kind == "range":
        index = pd.RangeIndex(*content)
    elif kind == "levels":
        index = pd.MultiIndex(*content)
    elif kind == "categories":
        index = pd.CategoricalIndex(pd.Categorical.from_codes(*content))
    elif kind == "times":
        values, zone, step = content
        index = pd.DatetimeIndex(values)
        index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
        with contextlib.suppress(ValueError):  # pandas renames frequencies
            index = pd.DatetimeIndex(index, freq=step)
    else:
        index = pd.Index(content[0], tupleize_cols=False)
        with contextlib.suppress(TypeError, ValueError, ImportError):
            index = index.astype(content[1])
    return index.set_names(names)


def _cells(shape: list[int], values: list[Any]) -> Array:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _time(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


_BUILDERS: dict[str, Any] = {
    "map": lambda *pairs: dict(pairs),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "range": range,
    "cells": _cells,
    "index": _index,
    "time": _time,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def decode(value: Any, arrays: list[Array]) -> Any:
    """Undo ``encode``."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    return (
        float(content) if tag == "float" else _BUILDERS[tag](*decode(content, arrays))
    )
