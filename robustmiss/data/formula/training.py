"""Learning a formula's design from its training rows."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import common_mistakes, conditions, syntax
from robustmiss.data.formula.change_check import find_witness
from robustmiss.data.formula.coding import Coding, refuse_oversized
from robustmiss.data.formula.design import CONDITION, FormulaDesign
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import SidedInputs
from robustmiss.data.formula.parsing import ParsedFormula, parse
from robustmiss.data.formula.privacy import private_values
from robustmiss.data.formula.roles import check_roles
from robustmiss.data.formula.row_selection import Reader
from robustmiss.data.tables import columns, labels, libraries, time_order
from robustmiss.data.tables.table import Table, as_table
from robustmiss.data.weights import RowNumbers
from robustmiss.exceptions import DataError, FormulaError, RobustMissError
from robustmiss.wording import listing

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class _Request:
    """What is to be learnt, and from which rows."""

    formula: str
    table: Table
    chosen: Array | None
    among: Array | None
    missing: str
    adjust: bool
    condition: str | None
    offered: Mapping[str, Any]


def learn_formula(
    formula: str,
    data: Any,
    subset: Any,
    offered: Mapping[str, Any],
    *,
    missing: str,
    adjust: bool,
    condition: str | None,
    per_row: Mapping[str, Any],
) -> tuple[FormulaDesign, Dataset, dict[str, str | None]]:
    """Drop incomplete rows, then let the formula learn from the rest.

    Also returns the columns that the ``per_row`` options, such as weights, came from.
    """
    syntax.check_size(formula)
    table = as_table(data, hold=True)
    numbers = RowNumbers.read(per_row, table, table.index, labelled=_has_index(data))
    unquoted = common_mistakes.unquoted_names(formula, table.names)
    # "log(x)" may well be code that gives that very column, and "lambda" be Python's.
    doubtful = [n for n in unquoted if not n.endswith(")") and not keyword.iskeyword(n)]
    try:
        parsed = parse(formula, table, offered, numbers.sources.values())
    except (FormulaError, DataError):
        if not unquoted:
            raise
        raise FormulaError(common_mistakes.quoting_advice(unquoted[0])) from None
    parsed.remarks.extend(map(common_mistakes.quoting_advice, doubtful))
    chosen = None if subset is None else libraries.subset_rows(table.index, subset)
    among = numbers.counted()
    if among is not None and chosen is not None:
        among = among[chosen]
    request = _Request(
        formula, table, chosen, among, missing, adjust, condition, offered
    )
    try:
        design, dataset = _learn(request, parsed)
    except FormulaError:
        if not doubtful:
            raise
        raise FormulaError(common_mistakes.quoting_advice(doubtful[0])) from None
    return design, numbers.attach(dataset), numbers.sources


def _has_index(data: Any) -> bool:
    columns = data.values() if isinstance(data, Mapping) else [data]
    return any(hasattr(type(column), "iloc") for column in columns)  # pandas or Dask


def _learn(request: _Request, parsed: ParsedFormula) -> tuple[FormulaDesign, Dataset]:
    table = request.table
    factors = parsed.factors
    remarks = parsed.remarks
    known = {code: factors[code] for side in "yx" for code in parsed.codes(side)}
    of_z = {code: factor for code, factor in factors.items() if code not in known}
    condition = None
    if request.condition is not None:
        z_columns = {
            name for code in parsed.codes("z") for name in factors[code].columns
        }
        condition = conditions.as_factor(
            request.condition, table, request.offered, z_columns
        )
        of_z[CONDITION] = condition
    reader = Reader()
    sided = reader.read_sides(
        table,
        known,
        of_z,
        request.missing,
        request.adjust,
        request.chosen,
        request.among,
    )
    if not sided.with_z.keep.any():
        raise DataError("z is not measured in any row that has y and x. Fill some in.")

    (outcome,) = parsed.codes("y")
    values = {}
    contrasts = {}
    for code, factor in factors.items():
        inputs = sided.for_factor(code)
        step = partial(Factor.learn, inputs=inputs, outcome=code == outcome)
        values[code], contrasts[code], found = _or_built_in(factor, step, remarks)
        remarks += found
        if factor.depends_on_the_table(inputs, values[code]):
            remarks.append(
                f"{factor.subject} gives a row a value that depends on the other rows, "
                "so it will mean something else on new data. Use center(), "
                "standardize() or fixed constants, or compute the column beforehand."
            )
    check_roles(parsed.terms, factors, sided)
    _check_sides(parsed)
    remarks += _label_remarks(reader, factors) + _ratio_remarks(parsed)
    if any(factor.along_rows for factor in factors.values()):
        remarks += time_order.unsorted(
            sided.known.index, "A term that looks along the rows"
        )
    refuse_oversized(parsed.terms, factors, contrasts, int(sided.known.keep.sum()))
    codings = {
        side: Coding.from_terms(terms, factors, contrasts, drop_intercept=side == "z")
        for side, terms in parsed.terms.items()
    }
    if condition is not None:
        values[CONDITION] = conditions.learn(
            str(request.condition), condition, sided.with_z
        )
        factors[CONDITION] = condition

    private = {}
    witnesses = {}
    for code, factor in factors.items():
        private.update(private_values(factor, sided.for_factor(code)))
        witnesses[code] = find_witness(factor, sided.for_factor(code))
    design = FormulaDesign(
        formula=request.formula,
        columns=_describe_columns(factors, sided, values),
        factors=factors,
        codings=codings,
        condition=request.condition,
        remarks=list(dict.fromkeys(remarks)),
        private=private,
        witnesses={code: found for code, found in witnesses.items() if found},
    )
    dataset = design.assemble(
        "yxz", values, sided, table, request.chosen, request.among
    )
    for side, matrix in zip("xzy", dataset.sample.parts, strict=True):
        columns.refuse_extreme(matrix, design.names(side))
    if dataset.n_dropped and not request.adjust:
        lost = _outcomes_without_z(request, known, factors[outcome], sided.known.keep)
        dataset = replace(dataset, y_without_z=lost)
    rounded = {name for name, c in sided.columns.items() if columns.is_rounded(c)}
    return design, dataset.with_rounding(design.columns_from(rounded))


def _outcomes_without_z(
    request: _Request, known: Mapping[str, Factor], outcome: Factor, keep: Array
) -> Array:
    """Return y in the rows that were dropped for z alone; NaN if it cannot be had."""
    table = request.table
    among = ~keep if request.among is None else ~keep & request.among
    lost = Reader().complete(table, known.values(), request.chosen, among)
    try:
        inputs = Reader().read(table, [outcome], "skip", request.chosen, lost)
        return outcome.values(inputs)[:, 0] if lost.any() else np.zeros(0)
    except RobustMissError:
        return np.full(lost.sum(), np.nan)


def _or_built_in(
    factor: Factor, step: Callable[[Factor], _T], remarks: list[str]
) -> _T:
    """Take a step; if a namesake of one of our functions breaks it, take ours."""
    try:
        return step(factor)
    except FormulaError as error:
        namesakes = factor.program.hidden_built_ins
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
    factors: Mapping[str, Factor], sided: SidedInputs, values: Mapping[str, Array]
) -> dict[str, dict[str, Any]]:
    """Record what new data must match, with categories only if code reads them."""

    def needs_categories(code: str, name: str) -> bool:
        inputs = sided.for_factor(code)
        kept = _uncategorised(inputs.kept, name)
        bare = replace(inputs, kept=kept, given=_uncategorised(inputs.given, name))
        return not factors[code].gives(bare, values[code].astype(float))

    single = sided.known.single | sided.with_z.single
    described = {}
    for name, column in sided.columns.items():
        if columns.kind(column) == "category" and not any(
            # Text can be compared too, but not in the order of the categories.
            column.cat.ordered or needs_categories(code, name)
            for code, factor in factors.items()
            if name in factor.columns and factor.program.bare is None
        ):
            column = columns.uncategorised(column)
        described[name] = columns.describe(column, name in single)
    return described


def _uncategorised(source: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {k: columns.uncategorised(v) if k == name else v for k, v in source.items()}
