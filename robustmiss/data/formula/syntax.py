"""The text of a formula: its three parts, and the dot."""

import keyword
import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from robustmiss import limits
from robustmiss.exceptions import FormulaError
from robustmiss.wording import shorten

_EXAMPLE = "Write it as 'y ~ x1 + x2 | z', where z is unknown at prediction."
_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_ADDED = re.compile(r"[^\W\d][^-]*")
_DOT = re.compile(r"(?:^|(?<=[-+*/:(]))\s*\.(?!\s*\w)")


def masked(text: str) -> str:
    """Blank out quoted text, keeping every position."""
    return _STRING.sub(lambda match: "_" * len(match[0]), text)


def _cut(text: str, symbol: str) -> list[str]:
    """Split text at each ``symbol`` that is outside brackets and quotes."""
    pieces = []
    start = 0
    depth = 0
    for place, character in enumerate(masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == symbol and depth == 0:
            pieces.append(text[start:place].strip())
            start = place + 1
    if depth:
        raise FormulaError(
            f"The brackets in the formula {shorten(text)!r} do not match."
        )
    return [*pieces, text[start:].strip()]


def check_size(formula: Any) -> None:
    """Refuse what is not text, or is too long to read in reasonable time."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"formula must be a string, not {type(formula).__name__}. {_EXAMPLE}"
        )
    if len(formula) > limits.MOST_CHARACTERS or (
        sum(map(masked(formula).count, "+-*/:")) > limits.MOST_OPERATORS
    ):
        raise FormulaError(
            f"The formula is too long: the limits are {limits.MOST_CHARACTERS:,} "
            f"characters and {limits.MOST_OPERATORS:,} operators. Write '.' for all "
            "other columns, or build the model from arrays."
        )


def split(formula: str) -> dict[str, str]:
    """Cut a formula at its top-level ``~`` and ``|`` into "y", "x" and "z"."""
    formula = " ".join(line.strip() for line in re.split(r"[\r\n]+", formula))
    shown = shorten(formula, 200)
    if "`" in masked(formula):
        raise FormulaError(
            f"The formula {shown!r} has backticks. Quote a name as Q('my name')."
        )
    left, *missing = _cut(formula, "|")
    if len(missing) != 1:
        raise FormulaError(
            f"The formula {shown!r} needs exactly one '|' outside brackets, and has "
            f"{len(missing) or 'none'}. {_EXAMPLE} Join several with '+': '| z1 + z2'."
        )
    sides = [*_cut(left, "~"), *_cut(missing[0], "~")]
    if len(sides) != 3 or len(_cut(left, "~")) != 2:
        raise FormulaError(
            f"The formula {shown!r} needs exactly one '~', before the '|'. {_EXAMPLE}"
        )
    places = ("before '~'", "between '~' and '|'", "after '|'")
    for text, place in zip(sides, places, strict=True):
        if not text:
            raise FormulaError(f"The formula {shown!r} is empty {place}. {_EXAMPLE}")
    return dict(zip("yxz", sides, strict=True))


def quote(name: str) -> str:
    """Spell a column's name as a formula needs it."""
    bare = name.isidentifier() and not keyword.iskeyword(name)
    return (
        name if bare and unicodedata.normalize("NFKC", name) == name else f"Q({name!r})"
    )


def has_dot(text: str) -> bool:
    """Tell whether a part of a formula uses ``.`` for all other columns."""
    return bool(_DOT.search(masked(text)))


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Write ``columns`` in place of each ``.``."""
    dots = list(_DOT.finditer(masked(text)))
    if len(dots) * len(columns) > limits.MOST_TERMS:
        raise FormulaError(
            f"'.' stands for over {limits.MOST_TERMS:,} terms in all, which is the "
            "limit. Build the model from arrays."
        )
    joined = short_sums(" + ".join(quote(name) for name in columns))
    for match in reversed(dots):
        text = f"{text[: match.start()]} ({joined}){text[match.end() :]}"
    return text


def short_sums(text: str, size: int = 50) -> str:
    """Bracket a long sum in groups, as patsy takes quadratic time over a flat one."""
    pieces = _cut(text, "+")
    if len(pieces) <= size:
        return text
    out: list[str] = []
    for added, group in groupby(pieces, lambda p: bool(_ADDED.fullmatch(masked(p)))):
        run = list(group)
        while added and len(run) > 1:
            starts = range(0, len(run), size)
            run = [f"({' + '.join(run[i : i + size])})" for i in starts]
        out += run
    return " + ".join(out)
