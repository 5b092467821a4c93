"""Pieces of sentences that messages share."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np


def suggest(word: Any, known: Iterable[Any], likeness: float = 0.5) -> str:
    """Return " Did you mean ...?" with the closest known word, or "" if none is."""
    folded = {str(name).casefold().strip(): name for name in known}
    near = difflib.get_close_matches(
        str(word).casefold().strip()[:200], folded, 1, likeness
    )
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few values, and count the rest."""
    values = list(values)
    quoted = [repr(v.item() if isinstance(v, np.generic) else v) for v in values[:most]]
    rest = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(quoted) + rest


def shorten(text: str, most: int = 80) -> str:
    """Cut the middle out of a long text."""
    return (
        text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 3 :]}"
    )


def percent(fraction: float, sign: str = "+", decimals: int = 1) -> str:
    """Show a fraction as a percentage; a dash if it is undefined."""
    if math.isnan(fraction):
        return "-"
    notation = "f" if abs(fraction) < 1e3 else "e"
    return f"{100 * fraction:{sign}.{decimals}{notation}}%"


def capital(text: str) -> str:
    """Capitalise the first letter, and leave the others, as in "MSE", as they are."""
    return text[:1].upper() + text[1:]


def changes(change: Iterable[float], label: str) -> str:
    """State the relative changes in a mean loss, on inliers and in the tail."""
    inlier, tail = map(percent, change)
    return f"inlier {label} {inlier}, tail {label} {tail}"


def confidence(alpha: float) -> str:
    """Show the level of an interval, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"
