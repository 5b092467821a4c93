"""One format for all the numbers of a column."""

from collections.abc import Callable
from typing import Any

import numpy as np

Format = Callable[[float], str]

_WIDEST = 11  # characters, with the sign


def _format_with(spec: str) -> Format:
    # Adding zero turns -0.0 into 0.0.
    return lambda value: "-" if np.isnan(value) else format(value + 0.0, spec)


def _nonzero_magnitudes(values: Any) -> np.ndarray:
    sizes = np.abs(np.asarray(values, float)).ravel()
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def estimates(values: Any, digits: int | None, resolve: Any = None) -> Format:
    """Choose a format for ``values``, with ``digits`` decimals if they are given.

    Otherwise there are enough decimals to show two significant digits of the smallest
    number in ``resolve``, such as the standard errors, or by default in ``values``. If
    that makes the column too wide, all its numbers get an exponent.
    """
    sizes = _nonzero_magnitudes(values)
    if not len(sizes):
        return _format_with(f".{4 if digits is None else digits}f")
    whole = max(int(np.log10(sizes.max())) + 1, 1)
    if digits is not None:
        readable = whole < _WIDEST and sizes.max() >= 0.5 * 10.0**-digits
        return _format_with(f".{digits}{'f' if readable else 'e'}")
    finest = _nonzero_magnitudes([] if resolve is None else resolve)
    # A value under 1e-12 of the largest is rounding error, and need not be legible.
    finest = finest if len(finest) else sizes[sizes > 1e-12 * sizes.max()]
    first_digit = -int(np.floor(np.log10(finest.min())))
    decimals = max(4 if whole < 4 else 2, min(first_digit + 2, 4), first_digit + 1)
    decimals = max(min(decimals, _WIDEST - whole - 2), first_digit + 1, 0)
    return _format_with(f".{decimals}f" if whole + decimals + 2 <= _WIDEST else ".3e")


def ratios(values: Any, digits: int | None) -> Format:
    """Choose a format for rows of a ratio and its two bounds.

    By default it has two decimals, or up to six if a ratio is small or its interval is
    narrow. A number that these cannot show gets an exponent.
    """
    decimals = digits
    if decimals is None:
        ratio, lower, upper = np.asarray(values, float).T
        with np.errstate(invalid="ignore"):  # both bounds may be infinite
            finest = _nonzero_magnitudes([ratio, upper - lower]).min(initial=1)
        decimals = min(max(1 - int(np.floor(np.log10(finest))), 2), 6)
    fixed, exponent = _format_with(f".{decimals}f"), _format_with(".1e")
    least = 0.5 * 10.0**-decimals
    return lambda value: fixed(value) if least <= value < 1e6 else exponent(value)


def statistics(values: Any) -> Format:
    """Choose a format for test statistics or p-values."""
    return _format_with(
        ".3f" if _nonzero_magnitudes(values).max(initial=0) < 1e4 else ".1e"
    )


def percents(values: Any, sign: str = "+") -> Format:
    """Choose a format that shows fractions as percentages."""
    show = _format_with(
        f"{sign}.1{'f' if _nonzero_magnitudes(values).max(initial=0) < 1e4 else 'e'}"
    )
    return lambda value: "-" if np.isnan(value) else f"{show(100 * value)}%"
