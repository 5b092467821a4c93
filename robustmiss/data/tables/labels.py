"""Text labels that were typed inconsistently.

Labels that differ only in surrounding spaces or Unicode form, as "a" and "a " do,
become one level. Those that differ in case or punctuation stay apart. Both draw a
warning, whose text is called a remark here.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.exceptions import DataError
from robustmiss.wording import listing

_PADDING = "".join(c for c in map(chr, range(0x3001)) if c.isspace())
_PADDING += "\u200b\u200c\u200d\u2060\ufeff"  # these have no width


def tidy(label: Any) -> Any:
    """Return text without padding, in Unicode's composed form."""
    if not isinstance(label, str):
        return label
    return unicodedata.normalize("NFC", label).strip(_PADDING)


def _simplified(label: Any) -> str:
    """Return what is left of a label without case, width, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    if isinstance(label, float):
        text = text.removesuffix(".0")
    if text.isalnum():
        return text
    # A sign at either end, as in grade A-, and a mark within a number do carry meaning.
    meant = {m.start() for m in re.finditer(r"^-|-$|(?<=\d)\W(?=\d)|\.(?=\d)", text)}
    kept = (
        character
        for place, character in enumerate(text)
        if place in meant or unicodedata.category(character)[0] not in "PZC"
    )
    return "".join(kept) or text


def _groups_with_same(
    labels: Iterable[Any], key: Callable[[Any], Any]
) -> list[list[Any]]:
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def texts(column: pd.Series) -> list[str]:
    """List the distinct labels of a column that are text."""
    if column.dtype.kind != "O":
        return []
    try:
        return [label for label in column.unique() if isinstance(label, str)]
    except TypeError:  # cells such as lists are refused later, by name
        return []


def variant_spellings(labels: Iterable[str]) -> list[str]:
    """List the labels that ``tidy`` would change and so merge with another label."""
    return [
        text
        for group in _groups_with_same(labels, tidy)
        for text in group
        if tidy(text) != text
    ]


def respelt(column: pd.Series, labels: Iterable[str]) -> pd.Series:
    """Return a plain column in which ``tidy`` is applied to the given labels."""
    new = {label: tidy(label) for label in labels}
    if not new:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = pd.Index([new.get(c, c) for c in column.cat.categories], dtype=object)
        places, levels = pd.factorize(names)
        codes = places[column.cat.codes.to_numpy()]
        return pd.Series(pd.Categorical.from_codes(codes, levels, column.cat.ordered))
    codes, seen = pd.factorize(column.to_numpy(object))
    names = np.fromiter((new.get(label, label) for label in seen), object, len(seen))
    return pd.Series(names[codes], dtype=object)


def merged_remark(subject: str, labels: Sequence[str], shown: bool = True) -> str:
    """Word the warning that labels were merged; ``shown`` lets it quote them."""
    pairs = [f"{_quoted(label)} as {tidy(label)!r}" for label in labels[:4]]
    detail = f"reads {', '.join(pairs)}" if shown else f"tidies {len(labels)} of them"
    return (
        f"{subject} has labels that differ only in surrounding spaces or Unicode form. "
        f"They are one level: robustmiss {detail}."
    )


def _quoted(label: str) -> str:
    """Quote a label so that its Unicode form shows."""
    return repr(label) if unicodedata.is_normalized("NFC", label) else ascii(label)


def refuse_number_and_text(subject: str, levels: Sequence[Any]) -> None:
    """Raise if two levels, such as 1 and "1", would give their columns one name."""
    twins = [
        group
        for group in _groups_with_same(levels, str)
        if len(set(map(type, group))) > 1
    ]
    if twins:
        raise DataError(
            f"{subject} holds the same level as text and as another type: "
            f"{listing(twins[0])}. Give the column one type, with .astype('string') or "
            "pandas.to_numeric."
        )


def level_remarks(subject: str, levels: Sequence[Any]) -> list[str]:
    """Return warnings about levels that look alike, and about blank ones."""
    if not any(isinstance(level, str) for level in levels):
        return []
    remarks = []
    groups = _groups_with_same(levels, _simplified)
    if groups:
        shown = "; ".join(listing(group, 4) for group in groups[:4])
        more = f" and {len(groups) - 4} more sets" if len(groups) > 4 else ""
        remarks.append(
            f"{subject} has levels that differ only in case, width or punctuation, or "
            f"as a number from its text: {shown}{more}. They are kept apart. Recode "
            "them if they mean the same."
        )
    blank = [level for level in levels if tidy(level) == ""]
    if blank:
        remarks.append(
            f"{subject} has the blank label {listing(blank)}, which is a level of its "
            "own. Replace it with NaN if it means missing."
        )
    return remarks
