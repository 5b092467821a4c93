"""Plain data as JSON values and a list of numeric arrays.

A JSON object is always ``{tag: content}``, so no key of the user's can be mistaken
for a tag. docs/file_format.rst lists the tags.
"""

import contextlib
import datetime
import math
from collections import Counter, OrderedDict, defaultdict, namedtuple
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.exceptions import StorageError
from robustmiss.storage.frequencies import build_period
from robustmiss.storage.zones import build_zone, in_zone, zone_parts
from robustmiss.wording import shorten

NUMERIC_KINDS = "biufmM"

_FACTORIES = {kind.__name__: kind for kind in (bool, float, int, list, str)}
_MAPS: dict[type, str] = {dict: "map", OrderedDict: "ordered", Counter: "counter"}
_SEQUENCES: dict[type, str] = {tuple: "tuple", set: "set", frozenset: "frozenset"}


def is_plain(value: Any) -> bool:
    """Tell whether ``value`` can be saved, and loaded as an exact equivalent."""
    try:
        encode(value, [], exact=True)
    except StorageError:
        return False
    return True


def encode(value: Any, arrays: list[Array], exact: bool = False) -> Any:
    """Return a JSON value, appending numeric arrays to ``arrays``.

    An instance of a subclass of str, int or float, such as an enum's member, is saved
    as the plain value that it equals. With ``exact`` it is refused.
    """
    try:
        return _encode(value, arrays, exact)
    except StorageError:
        raise
    except (RecursionError, OverflowError, ValueError) as error:
        raise StorageError(
            f"Cannot save a {type(value).__name__}: {error}. Use pickle for this model."
        ) from None


def _encode(value: Any, arrays: list[Array], exact: bool) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays, exact) for item in values]

    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"scalar": each([np.array([value])])}
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, bool):
        return value
    for base in (int, float, str):
        if type(value) is base or (isinstance(value, base) and not exact):
            return _scalar(value)
    if type(value) is list:
        return each(value)
    if type(value) in (np.ndarray, np.memmap):
        if value.dtype.kind in NUMERIC_KINDS:
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if value.dtype.kind in "OU":
            tag = "cells" if value.dtype == object else "texts"
            return {tag: [list(value.shape), each(value.ravel())]}
    if isinstance(value, pd.Index):
        kind, content = _index_parts(value)
        return {"index": [kind, each(value.names), each(content)]}
    tag, content = _container_parts(value) or _parts(value)
    return {tag: each(content)}


def _scalar(value: float | str) -> Any:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(int.__repr__(value))  # which refuses what JSON could not write
    return float(value) if math.isfinite(value) else {"float": repr(float(value))}


def _container_parts(value: Any) -> tuple[str, Any] | None:
    """Return a container's tag and items; None for a subclass, which may differ."""
    kind = type(value)
    if kind in _SEQUENCES:
        return _SEQUENCES[kind], value
    if kind in _MAPS:
        return _MAPS[kind], map(list, value.items())
    if kind is defaultdict and value.default_factory in _FACTORIES.values():
        return "defaults", [value.default_factory.__name__, *map(list, value.items())]
    if kind.__bases__ == (tuple,) and hasattr(kind, "_fields"):
        fields = list(value._fields)
        if all(name in fields or name.startswith("_") for name in vars(kind)):
            return "record", [fields, *value]
    return None


def _parts(value: Any) -> tuple[str, Any]:
    if value is pd.NA or value is pd.NaT:
        return "missing", [str(value)]
    if isinstance(value, range):
        return "range", (value.start, value.stop, value.step)
    if isinstance(value, datetime.datetime):
        return "time", (value.isoformat(), value.tzinfo)
    if isinstance(value, datetime.date):
        return "date", [value.isoformat()]
    if isinstance(value, datetime.time):
        return "clock", (value.replace(tzinfo=None).isoformat(), value.tzinfo)
    if isinstance(value, datetime.timedelta):
        return "duration", [pd.Timedelta(value).value]
    if isinstance(value, datetime.tzinfo):
        return "zone", zone_parts(value)
    if isinstance(value, pd.Period):
        return "period", (str(value), value.freqstr)
    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    if isinstance(value, Decimal):
        return "decimal", [str(value)]
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    raise StorageError(
        f"Cannot save {shorten(repr(value))}, a {type(value).__name__}. Levels, index "
        "labels and what a transform learns must be numbers, text or dates. Convert "
        "it, or use pickle for this model."
    )


def _index_parts(index: pd.Index) -> tuple[str, list[Any]]:
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step]
    if isinstance(index, pd.MultiIndex):
        return "levels", [list(index.levels), [np.asarray(c) for c in index.codes]]
    if isinstance(index, pd.CategoricalIndex):
        return "categories", [index.codes, index.categories, index.ordered]
    if isinstance(index, pd.DatetimeIndex):
        utc = index if index.tz is None else index.tz_convert(None)
        return "times", [utc.to_numpy(), index.tz, index.freqstr]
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
        index = index if zone is None else in_zone(index.tz_localize("UTC"), zone)
        with contextlib.suppress(ValueError):  # pandas renames frequencies
            index = pd.DatetimeIndex(index, freq=step)
    else:
        index = pd.Index(content[0], tupleize_cols=False)
        with contextlib.suppress(TypeError, ValueError, ImportError):
            index = index.astype(content[1])
    return index.set_names(names)


def _cells(shape: list[int], values: list[Any]) -> Array:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _time(text: str, zone: Any) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else in_zone(pd.Timestamp(text), zone)


def _record(fields: list[str], *items: Any) -> tuple[Any, ...]:
    return namedtuple("Record", fields, rename=True)(*items)


_BUILDERS: dict[str, Any] = {
    "map": lambda *pairs: dict(pairs),
    "ordered": lambda *pairs: OrderedDict(pairs),
    "counter": lambda *pairs: Counter(dict(pairs)),
    "defaults": lambda factory, *pairs: defaultdict(_FACTORIES[factory], pairs),
    "tuple": lambda *items: items,
    "record": _record,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "range": range,
    "cells": _cells,
    "texts": lambda shape, values: _cells(shape, values).astype(str),
    "scalar": lambda array: array[0],
    "missing": {str(pd.NA): pd.NA, str(pd.NaT): pd.NaT}.__getitem__,
    "index": _index,
    "time": _time,
    "date": datetime.date.fromisoformat,
    "clock": lambda text, zone: datetime.time.fromisoformat(text).replace(tzinfo=zone),
    "duration": pd.Timedelta,
    "zone": build_zone,
    "period": build_period,
    "interval": pd.Interval,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}
_LONGEST_RANGE = 2**32


def decode(value: Any, arrays: list[Array]) -> Any:
    """Undo ``encode``. Anything else that JSON can hold raises a ``StorageError``."""
    try:
        return _decode(value, arrays)
    except Exception as error:  # pandas answers bad parts with errors of every kind
        raise StorageError(f"A value cannot be read back: {error!r:.200}") from None


def _decode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "float":
        return float(content)
    if not isinstance(content, list):
        raise TypeError(f"{tag} needs a list")
    built = _BUILDERS[tag](*_decode(content, arrays))
    if isinstance(built, range | pd.RangeIndex) and len(built) > _LONGEST_RANGE:
        raise ValueError(f"{built} is too long")
    return built
