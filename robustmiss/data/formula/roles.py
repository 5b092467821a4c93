"""Checks that no feature holds the outcome, and that z is missing at prediction.

Column names alone cannot tell: ``y.shift(1)`` is a fair feature, and ``y.diff()`` is
not. So for a term that uses other rows, a few cells are changed, one at a time, to see
in which rows the term's value changes.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np
import pandas as pd
from patsy import Term

from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs, SidedInputs
from robustmiss.exceptions import FormulaError
from robustmiss.wording import listing

_PROBES = 6
_LAG_IT = "wrap it in lag(), and state time= (and entity=, for a panel)."

Reach = set[tuple[int, int]]  # (row that was changed, row whose value then changed)


def check_roles(
    terms: Mapping[str, list[Term]], factors: Mapping[str, Factor], inputs: SidedInputs
) -> None:
    """Refuse a feature that reveals the outcome, and a z term that x reveals."""
    probes = _probes(inputs.with_z)

    @cache
    def reach(code: str, name: str) -> Reach:
        return _rows_affected(factors[code], name, inputs.for_factor(code), probes)

    def readers(some: Iterable[Term]) -> dict[str, list[str]]:
        """Map each column to the factors of these terms that use it."""
        found: dict[str, list[str]] = {}
        for code in (factor.code for term in some for factor in term.factors):
            for name in factors[code].columns:
                found.setdefault(name, []).append(code)
        return found

    def reveals(source: dict[str, list[str]], target: dict[str, list[str]]) -> bool:
        """Tell whether ``source`` uses the latest values that ``target`` is made of.

        Both map columns to the factors that read them. ``y.diff()`` reveals y, and
        ``y.shift(1)`` does not.
        """
        if not target.keys() <= source.keys():
            return False
        for name, codes in target.items():
            if not any(factors[code].uses_other_rows for code in codes + source[name]):
                continue
            # A changed cell is the newest one for the first row that it affects.
            pairs = set().union(*(reach(code, name) for code in codes))
            newest = dict(sorted(pairs, reverse=True))
            if not any(reach(code, name) & newest.items() for code in source[name]):
                return False
        return True

    outcome = readers(terms["y"])
    for term in (*terms["x"], *terms["z"]):
        if reveals(readers([term]), outcome):
            raise FormulaError(
                f"The term {term.name()} uses the outcome {listing(sorted(outcome))} "
                f"of its own row. Remove it from the features, or {_LAG_IT}"
            )
    known = readers(terms["x"])
    for term in terms["z"]:
        if reveals(known, readers([term])):
            raise FormulaError(
                f"The z term {term.name()} is made only of "
                f"{listing(sorted(readers([term])))}, which x also uses, so nothing is "
                "missing at prediction. Keep a column that is unknown at prediction "
                f"out of the terms before the '|', or there {_LAG_IT}"
            )


def remarks_on_tail_period(
    text: str, condition: Factor, z_factors: list[Factor], inputs: Inputs
) -> list[str]:
    """Warn if the tail's condition reads a column in another period than z does."""
    probes = _probes(inputs)
    for name in condition.columns:
        of_z = [factor for factor in z_factors if name in factor.columns]
        if not any(factor.uses_other_rows for factor in (condition, *of_z)):
            continue
        by_condition = _rows_affected(condition, name, inputs, probes)
        by_z = set().union(
            *(_rows_affected(factor, name, inputs, probes) for factor in of_z)
        )
        if by_condition and by_z and by_condition.isdisjoint(by_z):
            column = rf"\b{re.escape(name)}\b"
            moved = re.search(
                rf"lag\({column}[^()]*\)|{column}(\.groupby\([^()]*\))?\.shift\([^()]*\)",
                of_z[0].code,
            )
            example = ""
            if moved and not condition.uses_other_rows:
                example = f": tail={moved[0].join(re.split(column, text))!r}"
            return [
                f"tail={text!r} reads {name!r} in another period than the z term "
                f"{of_z[0].code} does, so it does not mark the rows whose z is "
                f"extreme. Shift {name!r} in the condition as it is in z{example}."
            ]
    return []


def _probes(inputs: Inputs) -> list[int]:
    """Pick a few of the rows in use, spread evenly over the table."""
    kept = np.flatnonzero(inputs.keep)
    return list(kept[np.linspace(0, len(kept) - 1, _PROBES + 2).astype(int)[1:-1]])


def _rows_affected(factor: Factor, name: str, inputs: Inputs, rows: list[int]) -> Reach:
    """Change column ``name`` in each of ``rows``, and find where the factor changes."""
    if not factor.uses_other_rows:
        return {(row, row) for row in rows}
    column = inputs.given[name]
    present = column.dropna()
    # Try both extremes, so that even a median or a comparison is likely to change.
    extremes = present.drop_duplicates().iloc[:2].tolist()
    if column.dtype.kind in "if":
        extremes = [present.min(), present.max()]
    before = factor.on_all_rows(inputs)
    found = set()
    for row in rows:
        for value in extremes:
            changed = column.copy()
            changed.iloc[row] = value
            after = factor.on_all_rows(inputs.with_column(name, changed))
            found |= {
                (row, int(i)) for i in np.flatnonzero(rows_that_differ(before, after))
            }
    return found


def rows_that_differ(before: pd.DataFrame, after: pd.DataFrame) -> np.ndarray:
    """Flag the rows in which both tables have a value, but not the same one."""
    both = (before.notna() & after.notna()).to_numpy()
    if all(dtype.kind == "f" for dtype in (*before.dtypes, *after.dtypes)):
        # Ignore rounding error, which a rolling sum carries far beyond its window.
        noise = 1e-9 * np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max()
        differs = ~np.isclose(before, after, rtol=1e-9, atol=noise)
    else:
        differs = before.to_numpy(object) != after.to_numpy(object)
    return (differs & both).any(axis=1)
