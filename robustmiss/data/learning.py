"""Learning a formula's design from its training rows."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from robustmiss.core.rows import Array
from robustmiss.data import columns, frames, habits, labels, ordering, syntax
from robustmiss.data.coding import Coding, refuse_oversized
from robustmiss.data.dataset import Dataset
from robustmiss.data.factors import Factor
from robustmiss.data.formula import FormulaDesign
from robustmiss.data.inputs import Inputs
from robustmiss.data.parsing import ParsedFormula, parse
from robustmiss.data.privacy import private_values
from robustmiss.data.reading import Reader
from robustmiss.data.roles import check_roles
from robustmiss.data.tables import Table, as_table
from robustmiss.data.transforms import DEFAULTS
from robustmiss.data.witness import find_witness
from robustmiss.exceptions import DataError, FormulaError
from robustmiss.wording import listing

_T = TypeVar("_T")


def learn_formula(
    formula: str, data: Any, subset: Any, missing: str, offered: Mapping[str, Any]
) -> tuple[FormulaDesign, Dataset]:
    """Drop incomplete rows, then let the formula learn from the rest."""
    syntax.check_size(formula)
    table = as_table(data, hold=True)
    unquoted = habits.unquoted_names(formula, table.names)
    # "log(x)" may well be code that gives that very column, and "lambda" be Python's.
    doubtful = [n for n in unquoted if not n.endswith(")") and not keyword.iskeyword(n)]
    try:
        parsed = parse(formula, table, offered)
    except (FormulaError, DataError):
        if not unquoted:
            raise
        raise FormulaError(habits.quoting_advice(unquoted[0])) from None
    parsed.remarks.extend(map(habits.quoting_advice, doubtful))
    chosen = None if subset is None else frames.subset_rows(table.index, subset)
    try:
        return _learn(formula, parsed, table, chosen, missing)
    except FormulaError:
        if not doubtful:
            raise
        raise FormulaError(habits.quoting_advice(doubtful[0])) from None


def _learn(
    formula: str,
    parsed: ParsedFormula,
    table: Table,
    chosen: Array | None,
    missing: str,
) -> tuple[FormulaDesign, Dataset]:
    factors = parsed.factors
    remarks = parsed.remarks
    reader = Reader()
    inputs = reader.read(table, factors.values(), missing, chosen)
    (outcome,) = parsed.codes("y")
    values = {}
    contrasts = {}
    private = {}
    for code, factor in factors.items():
        step = partial(Factor.learn, inputs=inputs, outcome=code == outcome)
        values[code], contrasts[code], found = _or_built_in(factor, step, remarks)
        remarks += found
        private.update(private_values(factor, inputs))
        if factor.depends_on_the_table(inputs, values[code]):
            remarks.append(
                f"{factor.subject} gives a row a value that depends on the other rows, "
                "so it will mean something else on new data. Use center(), "
                "standardize() or fixed constants, or compute the column beforehand."
            )
    check_roles(parsed.terms, factors, inputs)
    _check_sides(parsed)
    remarks += _label_remarks(reader, factors) + _ratio_remarks(parsed)
    if any(factor.along_rows for factor in factors.values()):
        remarks += ordering.unsorted(inputs.index, "A term that looks along the rows")

    n = int(inputs.keep.sum())
    refuse_oversized(parsed.terms, factors, contrasts, n)
    codings = {
        side: Coding.from_terms(terms, factors, contrasts, drop_intercept=side == "z")
        for side, terms in parsed.terms.items()
    }
    witnesses = {code: find_witness(factor, inputs) for code, factor in factors.items()}
    design = FormulaDesign(
        formula=formula,
        columns=_describe_columns(factors, inputs, values),
        factors=factors,
        codings=codings,
        remarks=list(dict.fromkeys(remarks)),
        private=private,
        witnesses={code: found for code, found in witnesses.items() if found},
    )
    parts = {side: codings[side].build(values, n) for side in "yxz"}
    for side, matrix in parts.items():
        columns.refuse_extreme(matrix, design.names(side))
    dataset = Dataset.from_parts(parts, table.index, inputs.keep, table, chosen)
    source = {**inputs.given, **inputs.kept}
    rounded = {name for name, column in source.items() if columns.is_rounded(column)}
    return design, dataset.with_rounding(design.columns_from(rounded))


def _or_built_in(
    factor: Factor, step: Callable[[Factor], _T], remarks: list[str]
) -> _T:
    """Take a step; if a namesake of one of our functions breaks it, take ours."""
    try:
        return step(factor)
    except FormulaError as error:
        namesakes = [k for k, v in factor.own.items() if k in DEFAULTS and callable(v)]
        if not namesakes:
            raise
        own = {k: v for k, v in factor.own.items() if k not in namesakes}
        second = Factor(factor.code, factor.columns, own)
        try:
            result = step(second)
        except (FormulaError, KeyError):
            raise error from error.__cause__
    vars(factor).update(vars(second))
    remarks.append(
        f"Your own {listing(namesakes)} fails in {factor.code}, so the built-in "
        "function of that name is used. Rename yours if you meant it."
    )
    return result


def _check_sides(parsed: ParsedFormula) -> None:
    (outcome,) = parsed.codes("y")
    if parsed.factors[outcome].width != 1:
        raise FormulaError(f"The outcome {outcome} has several columns. Give one.")
    for factor in (parsed.factors[code] for code in parsed.codes("z")):
        if factor.levels is not None and len(factor.levels) < 2:
            raise DataError(
                f"{factor.subject} is constant ({listing(factor.levels)}), so it has "
                "no tail. Put features that vary after the '|'."
            )


def _label_remarks(reader: Reader, factors: Mapping[str, Factor]) -> list[str]:
    # Files hold remarks, so they quote no label that is not a level anyway.
    levels = {level for factor in factors.values() for level in factor.levels or ()}
    return [
        labels.merged_remark(
            f"Column {name!r}", found, {labels.tidy(text) for text in found} <= levels
        )
        for name, found in reader.respelt.items()
    ]


def _ratio_remarks(parsed: ParsedFormula) -> list[str]:
    numeric = {code for code, factor in parsed.factors.items() if factor.levels is None}
    return [
        f"{a}/{b} is not a ratio: in a formula it means {a} + {a}:{b}. Write "
        f"I({a} / {b}) to divide."
        for a, b in parsed.ratios
        if {a, b} <= numeric
    ]


def _describe_columns(
    factors: Mapping[str, Factor], inputs: Inputs, values: Mapping[str, Array]
) -> dict[str, dict[str, Any]]:
    """Record what new data must match, with categories only if code reads them."""
    source = {**inputs.given, **inputs.kept}
    described = {}
    for name, column in source.items():
        if columns.kind(column) == "category":
            bare = replace(
                inputs,
                kept=_uncategorised(inputs.kept, name),
                given=_uncategorised(inputs.given, name),
            )
            needed = any(
                # Text can be compared too, but not in the order of the categories.
                column.cat.ordered or not factor.gives(bare, values[code])
                for code, factor in factors.items()
                if name in factor.columns and factor.program.bare is None
            )
            column = column if needed else columns.uncategorised(column)
        described[name] = columns.describe(column, name in inputs.single)
    return described


def _uncategorised(source: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {k: columns.uncategorised(v) if k == name else v for k, v in source.items()}
