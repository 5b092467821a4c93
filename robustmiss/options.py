"""Checks of scalar arguments."""

import difflib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from robustmiss.exceptions import ArgumentError

Seed = int | np.random.Generator | np.random.SeedSequence | None


def suggest(word: Any, known: Iterable[Any]) -> str:
    """Return a sentence with the known word nearest to ``word``, or nothing."""
    folded = {str(name).casefold().strip(): name for name in known}
    near = difflib.get_close_matches(str(word).casefold().strip(), folded, 1, 0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few values, and count the rest."""
    quoted = [repr(v.item() if isinstance(v, np.generic) else v) for v in values]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return the allowed word that ``value`` spells, in any case."""
    for word in allowed:
        if isinstance(value, str) and value.lower() == word.lower():
            return word
    raise ArgumentError(
        f"{name} must be one of {listing(allowed, len(allowed))}, not {value!r}."
        + suggest(value, allowed)
    )


def count(name: str, value: Any, least: int) -> int:
    """Return ``value`` if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(
            f"{name} must be an integer of at least {least}, not {value!r}."
        )
    return int(value)


def number(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "()"
) -> float:
    """Return ``value`` if it lies in the interval, whose brackets are ``ends``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if low < real < high or (real, ends[0]) == (low, "["):
            return real
        if (real, ends[1]) == (high, "]"):
            return real
    raise ArgumentError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, "
        f"not {value!r}."
    )


def level(alpha: Any) -> float:
    """Return a significance level."""
    return number("alpha", alpha, 0, 1)


def generator(rng: Any) -> np.random.Generator:
    """Return the generator for a seed, a generator or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ArgumentError(
            "rng must be a non-negative integer seed, a numpy.random.Generator or "
            f"None, not {rng!r}."
        ) from None
