"""Arithmetic in which integers do not overflow, and booleans add up as 0 and 1.

NumPy's integers wrap around silently, in any function. Floats cannot simply replace
them, as bit operations, subscripts and labels need integers. So a call on integers is
made on floats as well, and the floats' answer is taken if the integers overflowed.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array

Function = Callable[[Sequence[Any]], Any]

_EXACT_IN_FLOATS = 2**53


def kind(value: Any) -> str:
    """Return "b", "i" or "f" for an array of booleans, integers or floats; else "?"."""
    if isinstance(value, pd.DataFrame):
        kinds = {kind(column) for _, column in value.items()}
        return kinds.pop() if len(kinds) == 1 else "?"
    dtype = value.dtype if isinstance(value, pd.Series | np.ndarray) else None
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return dtype.kind.replace("u", "i")
    return "?"


def as_float(value: Any) -> Any:
    """Turn booleans, and integers that floats hold exactly, into floats."""
    if kind(value) == "b" or (
        kind(value) == "i"
        and np.abs(np.asarray(value)).max(initial=0) < _EXACT_IN_FLOATS
    ):
        return value.astype(float)
    return value


def operate(symbol: Callable[..., Any], operands: Sequence[Any], count: bool) -> Any:
    """Apply one of Python's operators; with ``count``, True + True is 2."""
    # A product of conditions is itself a condition, which ~ can negate.
    is_conjunction = symbol is operator.mul and all(kind(v) == "b" for v in operands)
    if count and not is_conjunction:
        operands = [v.astype(np.int64) if kind(v) == "b" else v for v in operands]
    return apply(lambda values: symbol(*values), operands, count=False)


def apply(function: Function, values: Sequence[Any], count: bool) -> Any:
    """Call a function of ``values``; with ``count``, booleans add up inside it too."""
    kinds = [kind(array) for array in _arrays(values)]
    if count and "b" in kinds:
        return _counting(function, values, kinds.count("b"))
    if "i" not in kinds:
        return function(values)
    try:
        result = function(_converted(values, "i", np.int64))
    except Exception:
        # Such as a negative power, which NumPy refuses for integers.
        wide = _attempt(function, _converted(values, "i", float))
        if wide is None:
            raise
        return wide
    if _numbers(result) is None:
        return result
    for widen in _widenings(kinds.count("i")):
        wide = _attempt(function, widen(values))
        if _numbers(wide) is None or np.shape(wide) != np.shape(result):
            continue
        if _agree(result, wide) or not _overflowed(function, values, result, widen):
            return result
        return wide if kind(wide) != "?" else wide.astype(float)
    return result


def _counting(function: Function, values: Sequence[Any], booleans: int) -> Any:
    """Call a function so that booleans add up inside it.

    It is called on the booleans and on 0/1 floats. The floats' result is taken if the
    two differ because True + True acted as an OR.
    """
    counted = _attempt(function, _converted(_converted(values, "b", float), "i", float))
    try:
        result = apply(function, _converted(values, "b", bool), count=False)
    except Exception:
        if counted is None:
            raise
        return counted
    if kind(counted) != "f" or kind(result) == "?" or counted.shape != result.shape:
        return result
    # Given booleans, functions such as np.exp return half precision.
    if np.asarray(result).dtype == np.float16:
        return counted
    could_be_or = booleans > 1 or kind(result) == "b"
    defined = np.array_equal(pd.isna(counted), pd.isna(result))
    return (
        counted if could_be_or and defined and not _agree(result, counted) else result
    )


def _widenings(count: int) -> Iterator[Function]:
    """Yield conversions of ``count`` integer arrays to wider types, to try in turn."""
    yield lambda values: _converted(values, "i", float)
    yield lambda values: _converted(values, "i", object)  # Python's unbounded integers
    for only in range(count if count > 1 else 0):
        yield lambda values, only=only: _converted(values, "i", float, only)  # type: ignore[misc]


def _overflowed(
    function: Function, values: Sequence[Any], result: Any, widen: Function
) -> bool:
    """Tell whether overflow, and nothing else, made integers and floats disagree."""
    # The floats may have rounded. Extended precision holds every int64, where the
    # platform has it.
    if _agree(result, _attempt(function, _converted(values, "i", np.longdouble))):
        return False
    # The code may depend on the dtype, as astype(str) does. Then the two also disagree
    # on values of 1 and 2, which are too small to overflow.
    tiny = _mapped(values, lambda v: v % 2 + 1 if kind(v) == "i" else v)
    narrow = _attempt(function, _converted(tiny, "i", np.int64))
    return _numbers(narrow) is None or _agree(narrow, _attempt(function, widen(tiny)))


def _arrays(values: Sequence[Any]) -> Iterator[Any]:
    for value in values:
        yield from value if type(value) in (list, tuple) else [value]


def _mapped(values: Sequence[Any], change: Callable[[Any], Any]) -> list[Any]:
    return [
        type(value)(map(change, value))
        if type(value) in (list, tuple)
        else change(value)
        for value in values
    ]


def _converted(
    values: Sequence[Any], source: str, target: Any, only: int | None = None
) -> list[Any]:
    """Convert the arrays of the kind ``source`` to the dtype ``target``.

    ``only`` restricts that to one of them, by its position. All arrays are copied, as a
    function may write to them.
    """
    seen = -1

    def convert(value: Any) -> Any:
        nonlocal seen
        if kind(value) == source:
            seen += 1
            if only in (None, seen):
                return value.astype(target).copy()
        return value if kind(value) == "?" else value.copy()

    return _mapped(values, convert)


def _attempt(function: Function, values: Sequence[Any]) -> Any:
    try:
        return function(values)
    except Exception:  # the user's code need not take other types
        return None


def _numbers(value: Any) -> Array | None:
    if isinstance(value, np.number):
        return np.asarray(value, float)
    if isinstance(value, pd.Series | np.ndarray) and value.dtype == object:
        if pd.api.types.infer_dtype(np.ravel(value)) not in ("integer", "floating"):
            return None
    elif kind(value) == "?":
        return None
    return _attempt(lambda values: np.asarray(values[0], float), [value])


def _agree(first: Any, second: Any) -> bool:
    a = _numbers(first)
    b = _numbers(second)
    if a is None or b is None or a.shape != b.shape:
        return False
    return np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
