"""One column of any dtype as plain numbers, booleans, text, categories or times."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.rows import Array
from robustmiss.exceptions import DataError
from robustmiss.wording import listing, suggest

_NUMERIC_TEXT = re.compile(
    r"[\s(<>~$€£¥+\-−]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s)%$€£¥\-]*"
)
_DATE_TEXT = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?)([ T]\d.*)?\s*"
)
_NO_VALUE = {"", "-", "--", "?", ".", "na", "n/a", "nan", "null", "none", "missing"}
_MOST_LEVELS = 1000


def holes(column: pd.Series) -> Array:
    """Flag the missing values."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def plain(column: pd.Series) -> pd.Series:
    """Give a column without holes a NumPy or categorical dtype, and a fresh index."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(plain(pd.Series(dtype.categories)))
        codes = column.cat.codes.to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, dtype.ordered))
    if kind(column) == "time" and not isinstance(dtype, pd.ArrowDtype):
        return column.reset_index(drop=True)
    if dtype.kind in "biuf":
        fits = dtype.kind != "u" or not (column > 2**62).any()
        target = {"b": bool, "f": float}.get(dtype.kind, np.int64 if fits else float)
        # A copy, so that no function in a formula can write to the caller's data.
        return pd.Series(column.to_numpy(dtype=target, copy=True), copy=False)
    return _from_objects(column.to_numpy(dtype=object, copy=True))


def _from_objects(values: Array) -> pd.Series:
    found = pd.api.types.infer_dtype(values)
    if found == "boolean":
        return pd.Series(values.astype(bool))
    if found == "integer" and max(values.max(), -values.min()) < 2**63:
        return pd.Series(values.astype(np.int64))
    if found in ("date", "datetime", "datetime64"):
        return pd.Series(pd.to_datetime(values))
    if found in ("timedelta", "timedelta64"):
        return pd.Series(pd.to_timedelta(values))
    if found != "string" and all(_is_number(value) for value in values):
        return pd.Series(values.astype(float))
    return pd.Series(values, dtype=object)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def kind(column: pd.Series) -> str:
    """Name a plain column's kind. Saved files hold these words."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind in "mM":
        return "time"
    return {"b": "boolean", "i": "number", "f": "number"}.get(column.dtype.kind, "text")


def describe(column: pd.Series) -> dict[str, Any]:
    """Record what new data must match in a plain column."""
    learnt: dict[str, Any] = {"kind": kind(column)}
    if learnt["kind"] == "category":
        learnt.update(levels=list(column.cat.categories), ordered=column.cat.ordered)
    return learnt


def _uncategorised(column: pd.Series) -> pd.Series:
    return plain(column.astype(object)) if kind(column) == "category" else column


def conform(column: pd.Series, name: str, learnt: dict[str, Any]) -> pd.Series:
    """Give a plain column of new data the kind that it had in training."""
    wanted = learnt["kind"]
    if wanted == "category":
        codes = level_codes(column, learnt["levels"], f"Column {name!r}")
        return pd.Series(
            pd.Categorical.from_codes(codes, learnt["levels"], learnt["ordered"])
        )
    column = _uncategorised(column)
    if wanted in ("text", kind(column)):
        return column
    if wanted == "number":
        return pd.Series(numbers(column, f"Column {name!r}"))
    if wanted == "boolean":
        other = column[~column.isin([0, 1, False, True])]
        if other.empty:
            return column.astype(bool)
        column = other
    cure = "True or False" if wanted == "boolean" else "dates (pandas.to_datetime)"
    raise DataError(
        f"Column {name!r} holds {listing(column[:1])}, but it held {wanted} values "
        f"in training. Convert it to {cure}."
    )


def numbers(column: pd.Series, subject: str) -> Array:
    """Return a plain column as floats, or say why it is not numeric."""
    column = _uncategorised(column)
    if kind(column) in ("number", "boolean"):
        return column.to_numpy(dtype=float)
    refuse_disguised(column, subject, allow_categorical=False)
    text = next(value for value in column if not _is_number(value))
    raise DataError(
        f"{subject} must be numeric, but holds {text!r}. Convert it to numbers, for "
        "example with pandas.to_numeric or a comparison that gives 0 and 1."
    )


def refuse_infinite(values: Array, subject: str, labels: pd.Index) -> None:
    """Raise if a column of floats holds an infinity."""
    infinite = np.isinf(values)
    if infinite.any():
        row = int(infinite.argmax())
        raise DataError(
            f"{subject} holds an infinite value: {values[row]} in row "
            f"{listing(labels[row : row + 1])}. Correct it, or replace it with NaN to "
            "treat it as missing."
        )


def refuse_disguised(
    column: pd.Series, subject: str, allow_categorical: bool = True
) -> None:
    """Raise if a plain column holds times, or text that spells numbers or dates."""
    otherwise = ", or wrap it in C() if it is categorical" if allow_categorical else ""
    as_time = (
        "Derive a number from it, such as days since a start or the month "
        f"(.dt.month){otherwise}."
    )
    if kind(column) == "time":
        raise DataError(
            f"{subject} holds dates or times, such as {column.iloc[0]}, and a datetime "
            f"is not a number. {as_time}"
        )
    if kind(column) != "text":
        return
    counts = column.iloc[:: max(len(column) // 10_000, 1)].map(str).value_counts()
    counts = counts[[text.strip().lower() not in _NO_VALUE for text in counts.index]]

    def most(pattern: re.Pattern[str]) -> bool:
        hit = np.array([bool(pattern.fullmatch(text)) for text in counts.index])
        return (
            bool(hit.any()) and max(hit.mean(), counts[hit].sum() / counts.sum()) >= 0.5
        )

    if most(_DATE_TEXT):
        raise DataError(
            f"{subject} holds dates as text, such as {counts.index[0]!r}. Parse it "
            f"with pandas.to_datetime. {as_time}"
        )
    if most(_NUMERIC_TEXT):
        text = column[[not _is_number(value) for value in column]]
        unreadable = text[pd.to_numeric(text.map(str), errors="coerce").isna()]
        examples = (unreadable if len(unreadable) else text).map(str).unique()
        raise DataError(
            f"{subject} looks numeric but holds text, such as {listing(examples[:3])}. "
            "Convert it with pandas.to_numeric, or read it with the decimal=, "
            f"thousands= and na_values= options of pandas.read_csv{otherwise}."
        )


def refuse_identifier(levels: Sequence[Any], rows: int, subject: str) -> None:
    """Raise if text has too many levels to be meant as a categorical feature."""
    if len(levels) > min(max(rows / 2, 4), _MOST_LEVELS):
        raise DataError(
            f"{subject} has {len(levels)} levels in {rows} rows, such as "
            f"{listing(levels[:2])}, so it looks like an identifier. Leave it out of "
            "the formula, or wrap it in C() to get a column for each level."
        )


def distinct(column: pd.Series, subject: str) -> tuple[Array, list[Any]]:
    """Return each value's position among the distinct values, and those values."""
    try:
        codes, seen = pd.factorize(column)
    except TypeError:
        odd = next(value for value in column if not pd.api.types.is_hashable(value))
    else:
        odd = next((value for value in seen if isinstance(value, complex)), None)
        if odd is None:
            return codes, list(seen)
    raise DataError(
        f"{subject} holds {odd!r}, which is neither a real number nor a level. Put one "
        "number or word in each cell."
    )


def level_codes(column: pd.Series, levels: Sequence[Any], subject: str) -> Array:
    """Return each value's position among ``levels``."""
    codes, seen = distinct(column, subject)
    place = {level: i for i, level in enumerate(levels)}
    unseen = [value for value in seen if value not in place]
    if unseen:
        near = suggest(unseen[0], levels) if isinstance(unseen[0], str) else ""
        raise DataError(
            f"{subject} has the unseen level {listing(unseen, 3)}; the model knows "
            f"{listing(levels)}.{near} Recode or drop those rows, or refit on data "
            "that have the level."
        )
    return np.array([place[value] for value in seen], int)[codes]
