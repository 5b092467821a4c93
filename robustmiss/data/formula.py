"""A formula's design: one reader for fitting, prediction and evaluation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import Term

from robustmiss.core.rows import Array
from robustmiss.data import columns, frames, scope, syntax
from robustmiss.data.coding import Coding
from robustmiss.data.dataset import Dataset, complete_rows
from robustmiss.data.factors import CleanColumns, Factor
from robustmiss.exceptions import DataError, FormulaError
from robustmiss.wording import listing

_NEEDS = {
    "xz": "The oracle needs z as well as x.",
    "yxz": "Errors are measured on rows that have y, x and z.",
}


@dataclass(frozen=True, eq=False)
class FormulaDesign:
    """What a formula has learnt from its training rows.

    Attributes
    ----------
    formula : str
    columns : dict
        The kind of each column in use.
    factors : dict of Factor, by code
    codings : dict of Coding, for "y", "x" and "z"
    """

    formula: str
    columns: dict[str, dict[str, Any]]
    factors: dict[str, Factor]
    codings: dict[str, Coding]

    @classmethod
    def learn(
        cls,
        formula: str,
        data: Any,
        subset: Any,
        missing: str,
        offered: Mapping[str, Any],
    ) -> tuple["FormulaDesign", Dataset]:
        """Drop incomplete rows, then let the formula learn from the rest."""
        texts = syntax.split(formula)
        frame = frames.as_frame(data)
        terms, factors = _parse(texts, frame, offered)
        _check_roles(terms, factors)
        chosen = None if subset is None else frames.subset_rows(frame, subset)
        names = [name for factor in factors.values() for name in factor.columns]
        clean, keep = _clean(
            frame if chosen is None else frame.iloc[chosen], names, missing
        )

        outcome = terms["y"][0].factors[0].code
        values = {}
        contrasts = {}
        for code, factor in factors.items():
            values[code], contrasts[code] = factor.learn(clean, code == outcome)
        if factors[outcome].width != 1:
            raise FormulaError(f"The outcome {outcome} has several columns. Give one.")
        for factor in (factors[f.code] for term in terms["z"] for f in term.factors):
            if factor.levels is not None and len(factor.levels) < 2:
                raise DataError(
                    f"{factor.subject} is constant ({listing(factor.levels)}), so it "
                    "has no tail. Put features that vary after the '|'."
                )
        codings = {
            side: Coding.from_terms(
                terms[side], factors, contrasts, drop_intercept=side == "z"
            )
            for side in "yxz"
        }
        kinds = {name: columns.describe(c) for name, c in clean.columns.items()}
        parts = {side: codings[side].build(values, len(clean.labels)) for side in "yxz"}
        dataset = Dataset.from_parts(parts, frame.index, keep, frame, chosen)
        return cls(formula, kinds, factors, codings), dataset

    def names(self, side: str) -> list[str]:
        """List the design columns of "y", "x" or "z"."""
        return list(self.codings[side].names)

    def z_runs(self) -> list[int]:
        """Count the columns in each run of z, such as the dummies of one factor."""
        return [
            math.prod(
                self.factors[code].width if contrast is None else contrast.shape[1]
                for code, contrast in run.items()
            )
            for run in self.codings["z"].products
        ]

    def read(self, data: Any, sides: str, missing: str) -> Dataset:
        """Build the design of ``sides`` ("x", "xz" or "yxz") for new rows."""
        frame = frames.as_frame(data)
        codes = [code for side in sides for code in self.codings[side].codes]
        names = [name for code in codes for name in self.factors[code].columns]
        for name in names:
            if name not in frame.columns:
                others = [c for c in frame.columns if c not in self.columns]
                raise frames.missing_column(
                    name, frame.columns, others, _NEEDS.get(sides)
                )
        clean, keep = _clean(frame, names, missing)
        n = len(clean.labels)
        if n == 0:
            parts = {side: np.empty((0, len(self.names(side)))) for side in sides}
        else:
            for name, column in clean.columns.items():
                clean.columns[name] = columns.conform(column, name, self.columns[name])
            values = {code: self.factors[code].values(clean) for code in set(codes)}
            parts = {side: self.codings[side].build(values, n) for side in sides}
        return Dataset.from_parts(parts, frame.index, keep, frame)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FormulaDesign":
        return self  # nothing in it changes once it has learnt


def _parse(
    texts: dict[str, str], frame: pd.DataFrame, offered: Mapping[str, Any]
) -> tuple[dict[str, list[Term]], dict[str, Factor]]:
    dotted = [side for side, text in texts.items() if syntax.has_dot(text)]
    if dotted not in ([], ["x"], ["z"]):
        raise FormulaError(
            "'.' stands for all other columns, so it can be on one side of the '|' "
            "only. Name the outcome and the columns of the other side."
        )
    terms: dict[str, list[Term]] = {}
    factors: dict[str, Factor] = {}
    for side in sorted(texts, key=dotted.__contains__):
        text = texts[side]
        if side in dotted:
            taken = {name for factor in factors.values() for name in factor.columns}
            rest = [name for name in frame.columns if name not in taken]
            if not rest:
                raise FormulaError(
                    "'.' stands for all other columns, and there are none."
                )
            text = syntax.expand_dot(text, rest)
        terms[side] = syntax.terms(text, side)
        for code in (f.code for term in terms[side] for f in term.factors):
            if code not in factors:
                factors[code] = Factor(code, *scope.resolve(code, frame, offered))
    return terms, factors


def _check_roles(terms: dict[str, list[Term]], factors: dict[str, Factor]) -> None:
    def used(*some: Term) -> set[str]:
        return {c for t in some for f in t.factors for c in factors[f.code].columns}

    if len(terms["y"]) != 1 or len(terms["y"][0].factors) != 1:
        raise FormulaError(
            "The formula needs one outcome before the '~'. Wrap arithmetic in I(): "
            "'I(a + b) ~ ...'."
        )
    for side, place in (("x", "between '~' and '|'"), ("z", "after the '|'")):
        if not used(*terms[side]):
            raise FormulaError(
                f"The formula has no feature {place}. The method needs q >= 1 features "
                "that are missing at prediction, and d >= q that are known."
            )
    outcome = used(*terms["y"])
    known = used(*terms["x"])
    for term in (*terms["x"], *terms["z"]):
        if outcome <= used(term):
            raise FormulaError(
                f"The term {term.name()} uses the outcome {listing(sorted(outcome))}. "
                "Remove it from the features."
            )
    for term in terms["z"]:
        if used(term) <= known:
            raise FormulaError(
                f"The z term {term.name()} is made only of "
                f"{listing(sorted(used(term)))}, which x also uses, so nothing is "
                "missing at prediction. Keep a column that is unknown at prediction "
                "out of the terms before the '|'."
            )


def _clean(
    frame: pd.DataFrame, names: list[str], missing: str
) -> tuple[CleanColumns, Array]:
    """Make the named columns plain, on the rows where none has a hole."""
    raw = {name: frames.column(frame, name) for name in names}
    holes = {repr(name): columns.holes(column) for name, column in raw.items()}
    keep = complete_rows(holes, frame.index, missing)
    rows = slice(None) if keep.all() else keep
    clean = CleanColumns(
        {k: columns.plain(v.iloc[rows]) for k, v in raw.items()}, frame.index[rows]
    )
    for name, column in clean.columns.items():
        if column.dtype.kind == "f":
            columns.refuse_infinite(column.to_numpy(), f"Column {name!r}", clean.labels)
    return clean, keep
