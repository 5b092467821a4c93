"""The frequencies of pandas' periods, whose spelling changed in pandas 2.2."""

import re

import pandas as pd

_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_FORMER = {new: old for old, new in _RENAMED.items()}
# The unit in "A-DEC" or "15T", but not the month or the weekday after a hyphen.
_UNIT = re.compile(r"(?<![-A-Za-z])[A-Za-z]+")


def current_spelling(text: str) -> str:
    """Respell the frequency in some text, so that "A-DEC" compares equal to "Y-DEC"."""
    return _UNIT.sub(lambda unit: _RENAMED.get(unit[0], unit[0]), text)


def build_period(text: str, frequency: str) -> pd.Period:
    """Return a period, whichever pandas spelt its frequency and whichever reads it."""
    frequency = current_spelling(frequency)
    try:
        return pd.Period(text, frequency)
    except ValueError:  # pandas 2.1 knows only the former spelling of some
        return pd.Period(text, _UNIT.sub(lambda u: _FORMER.get(u[0], u[0]), frequency))
