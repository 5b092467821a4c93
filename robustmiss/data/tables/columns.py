"""Converting and checking one column.

A *plain column* is a Series of bool, int64, float64, object (text), categorical or time
dtype, with no missing values and a default index. ``plain`` makes one from any dtype,
so that other code need not know of nullable or Arrow dtypes.
"""

import re
import threading
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustmiss import limits
from robustmiss.core.sample import Array
from robustmiss.data.tables import labels, times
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
_lookup_lock = threading.Lock()


def is_missing(column: pd.Series) -> Array:
    """Flag the missing values."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def rows_with_missing(value: Any) -> Array:
    """Flag the rows of a column or a matrix that have a missing value."""
    missing = np.asarray(pd.isna(value))
    return np.asarray(missing.any(axis=tuple(range(1, missing.ndim))))


def plain(column: pd.Series, subject: str = "A column") -> pd.Series:
    """Convert a column that has no missing values to a plain column."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(plain(pd.Series(dtype.categories)))
        codes = column.cat.codes.to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, levels, dtype.ordered))
    if kind(column) == "time" and not isinstance(dtype, pd.ArrowDtype):
        return column.reset_index(drop=True).copy()
    if dtype.kind in "biuf":
        fits = dtype.kind != "u" or not (column > 2**62).any()
        target = {"b": bool, "f": float}.get(dtype.kind, np.int64 if fits else float)
        # A copy, so that no function in a formula can write to the caller's data.
        return pd.Series(column.to_numpy(dtype=target, copy=True), copy=False)
    return _from_objects(column.to_numpy(dtype=object, copy=True), subject)


def _from_objects(values: Array, subject: str) -> pd.Series:
    found = pd.api.types.infer_dtype(values)
    if found == "boolean":
        return pd.Series(values.astype(bool))
    if (found == "integer" or _long_integers(values, found)) and max(
        values.max(), -values.min()
    ) < 2**63:
        return pd.Series(values.astype(np.int64))
    if found in ("date", "datetime", "datetime64"):
        return times.from_objects(values, subject)
    if found in ("timedelta", "timedelta64"):
        return pd.Series(pd.to_timedelta(values))
    if found != "string" and all(_is_number(value) for value in values):
        try:
            return pd.Series(values.astype(float))
        except OverflowError:
            raise DataError(f"{subject} has a number too large for a float.") from None
    return pd.Series(values, dtype=object)


def _long_integers(values: Array, found: str) -> bool:
    """Tell whether Decimals are whole numbers with more digits than a float holds."""
    if found != "decimal" or not all(v.is_finite() and v == int(v) for v in values):
        return False
    return bool(max(values.max(), -values.min()) > 2**53)


def refuse_merged(given: pd.Series, converted: pd.Series, subject: str) -> None:
    """Raise if distinct labels became one number when they were converted to floats."""
    if converted.dtype.kind != "f" or given.dtype.kind == "f":
        return
    if converted.nunique() < given.nunique():
        raise DataError(
            f"{subject} has labels with more digits than a float holds, so that some "
            "would become one level. Convert them to text, with .astype(str)."
        )


def mixed_categories(levels: Sequence[Any], subject: str) -> list[str]:
    """Warn of a categorical column whose levels are mostly numbers.

    Stata's value labels give such columns, as an age with the level "refused".
    """
    words = [level for level in levels if isinstance(level, str)]
    if not words or sum(map(_is_number, levels)) <= len(words):
        return []
    return [
        f"{subject} has {len(levels)} levels, which are numbers but for "
        f"{listing(words, 3)}, and gets a column for each. If it is a number with "
        "value labels, read it without them, as by "
        "read_stata(convert_categoricals=False). If not, wrap it in C()."
    ]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def kind(column: pd.Series) -> str:
    """Name a plain column's kind. Saved files hold these words."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind in "mM":
        return "time"
    return {"b": "boolean", "i": "number", "f": "number"}.get(column.dtype.kind, "text")


def is_single(column: pd.Series) -> bool:
    """Tell whether a column's dtype is a float of less than double precision."""
    return column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8


def is_rounded(values: Any) -> bool:
    """Tell whether numbers were rounded to single precision, even if held as doubles.

    Small whole numbers are no evidence of that, as float32 holds them exactly.
    """
    if values.dtype.kind != "f":
        return False
    some = np.asarray(values)[:: max(len(values) // 256, 1)]
    some = some[np.isfinite(some)]
    with np.errstate(over="ignore"):
        if not (some.astype(np.float32) == some).all():
            return False
    return bool(((some != np.round(some)) | (np.abs(some.astype(float)) > 2**24)).any())


def describe(column: pd.Series, single: bool) -> dict[str, Any]:
    """Record what new data must match in a plain column. Saved files hold the keys."""
    learnt: dict[str, Any] = {"kind": kind(column)}
    if learnt["kind"] == "number":
        learnt.update(whole=column.dtype.kind == "i", single=single)
    elif learnt["kind"] == "time":
        learnt.update(times.describe(column))
    elif learnt["kind"] != "boolean":
        learnt["tidy"] = all(labels.tidy(text) == text for text in labels.texts(column))
    if learnt["kind"] == "category":
        levels = list(column.cat.categories)
        unused = np.setdiff1d(np.arange(len(levels)), column.cat.codes).tolist()
        learnt.update(levels=levels, ordered=column.cat.ordered, unused=unused)
    return learnt


def uncategorised(column: pd.Series) -> pd.Series:
    """Return the values of a categorical column, and any other column as it is."""
    if kind(column) != "category":
        return column
    values = plain(pd.Series(column.cat.categories))
    return values.reindex(column.cat.codes.to_numpy()).set_axis(column.index)


def conform(column: pd.Series, name: str, learnt: dict[str, Any]) -> pd.Series:
    """Give a plain column of new data the form that it had in training."""
    wanted = learnt["kind"]
    if wanted == "category":
        codes = level_codes(column, learnt["levels"], f"Column {name!r}")
        return pd.Series(
            pd.Categorical.from_codes(codes, learnt["levels"], learnt["ordered"])
        )
    column = uncategorised(column)
    if wanted == "text" or (column.empty and wanted == "time"):
        return column
    if wanted == "number":
        return _conform_numbers(column, name, learnt.get("whole"))
    if wanted == kind(column):
        return times.conform(column, name, learnt) if wanted == "time" else column
    if wanted == "boolean":
        other = column[~column.isin([0, 1, False, True])]
        if other.empty:
            return column.astype(bool)
        column = other
    fix = "True or False" if wanted == "boolean" else "dates (pandas.to_datetime)"
    raise DataError(
        f"Column {name!r} holds {listing(column[:1])}, but it held {wanted} values "
        f"in training. Convert it to {fix}."
    )


def _conform_numbers(column: pd.Series, name: str, whole: bool | None) -> pd.Series:
    """Return numbers, as integers if training had them: ``x & 1`` needs integers."""
    if kind(column) == "number" and whole in (None, column.dtype.kind == "i"):
        return column
    values = numbers(column, f"Column {name!r}")
    if whole and (np.abs(values) < 2**53).all() and (values == np.round(values)).all():
        return pd.Series(values.astype(np.int64))
    return pd.Series(values)


def numbers(column: pd.Series, subject: str) -> Array:
    """Return a plain column as floats, or say why it is not numeric."""
    column = uncategorised(column)
    if kind(column) in ("number", "boolean"):
        return column.to_numpy(dtype=float)
    refuse_disguised(column, subject, allow_categorical=False)
    text = next(value for value in column if not _is_number(value))
    raise DataError(
        f"{subject} must be numeric, but holds {text!r}. Convert it to numbers, for "
        "example with pandas.to_numeric or a comparison that gives 0 and 1."
    )


def refuse_infinite(values: Array, subject: str, index: Any) -> None:
    """Raise if a column of floats holds an infinity."""
    infinite = np.isinf(values)
    if infinite.any():
        row = int(infinite.argmax())
        raise DataError(
            f"{subject} holds an infinite value: {values[row]} in row "
            f"{listing(index[row : row + 1])}. Correct it, or replace it with NaN to "
            "treat it as missing."
        )


def sums_of_squares(matrix: Array) -> Array:
    """Sum each column's squares. A sum that is not finite reveals NaN or infinity."""
    with np.errstate(all="ignore"):
        return np.einsum("ij,ij->j", matrix, matrix)


def refuse_extreme(
    matrix: Array, names: Sequence[str], squares: Array | None = None
) -> None:
    """Raise if a design column is so large or small that floats cannot square it."""
    if matrix.dtype.kind != "f":
        return
    squares = (sums_of_squares(matrix) if squares is None else squares).astype(float)
    most = limits.LARGEST_VALUE
    for j in np.flatnonzero(~((squares < most**2) & (squares > len(matrix) / most**2))):
        size = float(np.abs(matrix[:, j]).max())
        if not size < most or 0 < size < 1 / most:
            raise DataError(
                f"Column {names[int(j)]!r} has values of size {size:.1e}, whose "
                "squares a float cannot hold. Change its units."
            )


def refuse_disguised(
    column: pd.Series, subject: str, allow_categorical: bool = True
) -> None:
    """Raise if a column holds times, or text that spells numbers or dates.

    As a feature it would silently get a dummy for each value. With
    ``allow_categorical`` the message offers ``C()`` for that.
    """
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
        """Tell whether at least half of the rows, or of the distinct texts, match."""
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
            "the formula, or wrap it in C() to get a column for each level. "
            + limits.ABSORB
        )


def refuse_too_many(levels: Sequence[Any], subject: str) -> None:
    """Raise if a column for each level would be beyond the limit."""
    if len(levels) > limits.MOST_LEVELS:
        raise DataError(
            f"{subject} has {len(levels):,} levels, and the limit is "
            f"{limits.MOST_LEVELS:,}. Group the levels, or leave an identifier out. "
            + limits.ABSORB
        )


def positions_in(known: pd.Index, wanted: pd.Index) -> Array:
    """Return each label's position in an index that threads may share, or -1.

    pandas builds an index's hash table at its first use. In older versions a second
    thread can read it half built, and take the labels for duplicates.
    """
    with _lookup_lock:
        return known.get_indexer(wanted)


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


def _matching_key(level: Any) -> Any:
    """Return a key under which ``"a "`` matches ``"a"``, and float32's 0.1 is 0.1."""
    if isinstance(level, float) and not level.is_integer():
        return float(np.float32(level))
    return labels.tidy(level)


def level_codes(column: pd.Series, levels: Sequence[Any], subject: str) -> Array:
    """Return each value's position among ``levels``."""
    codes, seen = distinct(column, subject)
    place = {level: i for i, level in enumerate(levels)}
    if any(value not in place for value in seen):
        loose = {_matching_key(level): i for i, level in enumerate(levels)}
        place = {
            v: loose[_matching_key(v)] for v in seen if _matching_key(v) in loose
        } | place
    unseen = [value for value in seen if value not in place]
    if unseen:
        near = suggest(unseen[0], levels) if isinstance(unseen[0], str) else ""
        raise DataError(
            f"{subject} has the unseen level {listing(unseen, 3)}; the model knows "
            f"{listing(levels)}.{near} Recode or drop those rows, or refit on data "
            "that have the level."
        )
    return np.array([place[value] for value in seen], int)[codes]
