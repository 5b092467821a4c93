"""Learning a formula's design from its training rows."""

import contextlib
import keyword
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset, ReadOptions
from robustmiss.data.formula import common_mistakes, conditions, lags, syntax
from robustmiss.data.formula.absorbed import Absorbed, lacking_labels
from robustmiss.data.formula.change_check import make_change_check
from robustmiss.data.formula.coding import Coding, refuse_oversized, warn_if_slow
from robustmiss.data.formula.design import CONDITION, FormulaDesign
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import SidedInputs
from robustmiss.data.formula.parsing import ParsedFormula, parse
from robustmiss.data.formula.privacy import private_values
from robustmiss.data.formula.roles import check_roles, remarks_on_tail_period
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.outcomes import SUCCESSES_AND_FAILURES
from robustmiss.data.row_values import InputRows
from robustmiss.data.stated_design import RowLabels
from robustmiss.data.survey import attach_design, replicate_names
from robustmiss.data.tables import columns, labels, libraries
from robustmiss.data.tables.calendars import Calendar
from robustmiss.data.tables.subsets import subset_rows
from robustmiss.data.tables.table import Table
from robustmiss.data.weights import RowNumbers
from robustmiss.exceptions import DataError, FormulaError, RobustMissError
from robustmiss.wording import listing, shorten

_SKIPS_ROWS = (
    " It is computed after incomplete rows are dropped, so if it is a lag, it skips "
    "over them. Write lag(x), and state time= (and entity=, for a panel)."
)
_T = TypeVar("_T")


def learn_formula(
    formula: str,
    table: Table,
    subset: Any,
    namespace: Mapping[str, Any],
    options: ReadOptions,
) -> tuple[FormulaDesign, Dataset, dict[str, str | None]]:
    """Turn a table into arrays, and return the design that does the same for new rows.

    The steps are: parse the formula, take its columns from the table, drop incomplete
    rows, let the factors learn from the rest, and code them as design matrices.
    ``namespace`` is the caller's scope. The third value names the columns that the
    per-row options, such as weights, came from.
    """
    # '.' leaves out a column that an option names, or that was passed as data["w"].
    given = options.per_row.values()
    reserved = [_column_name(value, table) for value in given]
    reserved += replicate_names(options.per_row.get("replicate_weights"))
    unquoted = common_mistakes.unquoted_names(formula, table.names)
    # A column named "a-b" needs Q(). Do not warn of one named "log(x)" or "lambda", as
    # the formula probably means that text as code.
    doubtful = [n for n in unquoted if not n.endswith(")") and not keyword.iskeyword(n)]
    if options.two_labels and not unquoted:
        outcome = syntax.split(formula)["y"]
        if common_mistakes.is_counts_of_trials(outcome):
            raise FormulaError(
                f"With family='binomial' the outcome is one column of events, not "
                f"{shorten(outcome)}. {SUCCESSES_AND_FAILURES}"
            )
    try:
        parsed = parse(formula, table, namespace, reserved)
    except (FormulaError, DataError):
        if not unquoted:
            raise
        raise FormulaError(common_mistakes.quoting_advice(unquoted[0])) from None
    parsed.remarks.extend(map(common_mistakes.quoting_advice, doubtful))
    of_z = {k: v for k, v in parsed.factors.items() if k not in parsed.known}
    if options.condition is not None:
        of_z[CONDITION] = conditions.as_factor(
            options.condition, table, namespace, parsed.z_columns
        )
    factors = list((parsed.known | of_z).values())
    table.collect(
        (c for factor in factors for c in factor.columns), [*reserved, *given, subset]
    )

    source = InputRows(table, table.index, table.labelled)
    numbers = RowNumbers.read(options.per_row, source)
    stated = RowLabels.read(options.per_row, source)
    rows = None
    if subset is not None:
        rows = subset_rows(table.index, table.aligned(subset))
    selector, eligible = _selector(table, factors, rows, numbers.counted(), stated)
    seen = slice(None) if selector.subset is None else selector.subset
    counts = numbers.values.get("freq_weights")
    selector.counts = None if counts is None else counts[seen]
    lacking, absorb = numbers.missing_offsets(options.missing), options.absorb
    if absorb is not None:
        lacking |= lacking_labels(absorb, source)
    selector.also_missing = {name: flags[seen] for name, flags in lacking.items()}
    try:
        design, dataset = _learn(
            formula, parsed, of_z, selector, eligible, options, stated.times
        )
    except FormulaError:
        if not doubtful:
            raise
        raise FormulaError(common_mistakes.quoting_advice(doubtful[0])) from None
    if selector.timeline is not None:
        names = {k: v for k, v in stated.sources.items() if k in ("entity", "time")}
        design = replace(
            design, time=lags.StatedTime(names, selector.timeline.calendar)
        )
    if dataset.sample.measured is not None and len(design.z_term_widths()) > 1:
        unmeasured = np.isin(
            np.arange(len(table.index)), dataset.positions[~dataset.sample.measured]
        )
        with contextlib.suppress(DataError):  # such as a level that no full z has
            z = design.available_z(table, unmeasured)
            dataset = dataset.with_part_of_z(z[dataset.rows])
    dataset = replace(dataset, n_zero_weight=numbers.n_zero_weight(rows))
    dataset, sources = attach_design(
        dataset, stated, numbers, options, subset is not None
    )
    if absorb is None:
        return design, dataset, sources
    absorbed, dataset = Absorbed.learn(absorb, dataset, stated)
    remarks = design.remarks + absorbed.remarks(design.names("x"))
    design = replace(design, absorbed=absorbed, remarks=remarks)
    return design, dataset, sources | {"absorb": absorb}


def _column_name(given: Any, table: Table) -> str | None:
    """Return the column that a per-row option names, or whose values it holds."""
    name = given if isinstance(given, str) else getattr(given, "name", None)
    if isinstance(given, str) or not isinstance(name, str) or name not in table.names:
        return name if isinstance(given, str) else None
    if table.is_lazy:
        return name  # comparing the values would take a computation of its own
    return InputRows(table, table.index, False).source(
        given, libraries.as_column(given)
    )


def _selector(
    table: Table,
    factors: list[Factor],
    subset: Array | None,
    weighted: Array | None,
    stated: RowLabels,
) -> tuple[RowSelector, Array | None]:
    """Decide which rows the factors see, and in what order.

    ``weighted`` flags the table's rows whose weight is not zero. Also returns flags of
    those rows, among the ones seen, that may enter the fit.
    """
    calendar = None if stated.times is None else Calendar.of(stated.times)
    lags.check_lags(factors, stated, calendar)
    if stated.times is None:
        eligible = weighted if weighted is None or subset is None else weighted[subset]
        return RowSelector(table, factors, subset=subset), eligible
    every = np.arange(len(table.index))
    eligible = np.isin(every, every if subset is None else subset)
    if weighted is not None:
        eligible &= weighted
    stated.refuse_unlabelled(every[eligible], "entity", "time")
    if not any(factor.uses_other_rows for factor in factors):
        return RowSelector(
            table, factors, subset=stated.in_time_order(every[eligible])
        ), None
    rows = stated.in_time_order(every)
    timeline = stated.timeline(rows, calendar)
    return RowSelector(table, factors, None, rows, timeline), eligible[rows]


def _learn(
    formula: str,
    parsed: ParsedFormula,
    of_z: dict[str, Factor],
    selector: RowSelector,
    eligible: Array | None,
    options: ReadOptions,
    times: pd.Index | None,
) -> tuple[FormulaDesign, Dataset]:
    """Drop incomplete rows, let the factors learn from the rest, and code them."""
    factors, remarks = parsed.factors, parsed.remarks
    sided = selector.select_sides(
        parsed.known, of_z, options.missing, options.adjust, eligible
    )
    if not sided.with_z.keep.any():
        raise DataError("z is not measured in any row that has y and x. Fill some in.")

    (outcome,) = parsed.codes("y")
    values = {}
    contrasts = {}
    for code, factor in factors.items():
        inputs = sided.for_factor(code)
        step = partial(
            Factor.learn,
            inputs=inputs,
            outcome=code == outcome,
            two_labels=options.two_labels,
        )
        values[code], contrasts[code], found = _retry_with_built_ins(
            factor, step, remarks
        )
        remarks += found + lags.remarks_on_subset(factor, selector, inputs)
        if factor.depends_on_the_table(inputs, values[code]):
            skips_rows = not factor.sees_all_rows and not inputs.keep.all()
            remarks.append(
                f"{factor.subject} gives a row a value that depends on the other rows, "
                "so it will mean something else on new data. Use center(), "
                "standardize() or fixed constants, or compute the column beforehand."
                + (_SKIPS_ROWS if skips_rows else "")
            )
    check_roles(parsed.terms, factors, sided)
    _check_sides(parsed)
    remarks += _label_remarks(selector, factors) + _ratio_remarks(parsed)
    remarks += lags.remarks_on_order(factors.values(), sided.known)
    n = int(sided.known.keep.sum())
    refuse_oversized(parsed.terms, factors, contrasts, n)
    warn_if_slow(parsed.terms["x"], factors, n, options.can_absorb)
    # Absorbed effects take the place of x's intercept.
    bare = "z" if options.absorb is None else "xz"
    codings = {
        side: Coding.from_terms(terms, factors, contrasts, drop_intercept=side in bare)
        for side, terms in parsed.terms.items()
    }
    if options.condition is not None:
        factors[CONDITION] = of_z[CONDITION]
        values[CONDITION], found = conditions.learn(
            options.condition, of_z[CONDITION], sided.with_z
        )
        remarks += found
        z_factors = [factors[code] for code in parsed.codes("z")]
        remarks += remarks_on_tail_period(
            options.condition, of_z[CONDITION], z_factors, sided.with_z
        )
    if times is not None and eligible is not None:
        remarks += lags.remarks_on_gaps(factors, sided, times, eligible)

    private = {}
    change_checks = {}
    for code, factor in factors.items():
        private.update(private_values(factor, sided.for_factor(code)))
        change_checks[code] = make_change_check(factor, sided.for_factor(code))
    design = FormulaDesign(
        formula=formula,
        columns=_describe_columns(factors, sided, values),
        factors=factors,
        codings=codings,
        condition=options.condition,
        remarks=list(dict.fromkeys(remarks)),
        private=private,
        change_checks={code: found for code, found in change_checks.items() if found},
    )
    dataset = design.assemble("yxz", values, sided, selector, eligible)
    for side, matrix in zip("xzy", dataset.sample.parts, strict=True):
        columns.refuse_extreme(matrix, design.names(side))
    if dataset.n_dropped and not options.adjust:
        dropped = (
            ~sided.known.keep if eligible is None else ~sided.known.keep & eligible
        )
        lost = _outcomes_without_z(selector, parsed.known, factors[outcome], dropped)
        dataset = replace(dataset, y_without_z=lost)
    rounded = {name for name, c in sided.columns.items() if columns.is_rounded(c)}
    return design, dataset.with_rounding(design.columns_from(rounded))


def outcomes_without_z(
    design: FormulaDesign, table: Table, dropped: Array
) -> pd.DataFrame:
    """Return y in those of a table's ``dropped`` rows that lack only z."""
    codes = design.codings["y"].codes + design.codings["x"].codes
    known = {code: design.factors[code] for code in codes}
    selector = RowSelector(table, known.values(), design.columns)
    return _outcomes_without_z(selector, known, known[codes[0]], dropped)


def _outcomes_without_z(
    selector: RowSelector, known: Mapping[str, Factor], outcome: Factor, dropped: Array
) -> pd.DataFrame:
    """Return y in the rows dropped only for lack of z; NaN if it cannot be computed."""
    lost = selector.complete(known.values(), "skip", dropped).keep
    try:
        inputs = selector.select([outcome], "skip", lost)
        y = outcome.values(inputs).ravel() if lost.any() else np.zeros(0)
    except RobustMissError:
        y = np.full(lost.sum(), np.nan)
    rows = np.flatnonzero(lost) if selector.subset is None else selector.subset[lost]
    return pd.DataFrame({"y": y, "count": 1.0}, rows)


def _retry_with_built_ins(
    factor: Factor, step: Callable[[Factor], _T], remarks: list[str]
) -> _T:
    """Run ``step``. If the caller's own ``log``, say, fails, try the built-in one."""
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


def _label_remarks(selector: RowSelector, factors: Mapping[str, Factor]) -> list[str]:
    # Remarks are saved even without data, so they quote only the model's own levels.
    levels = {level for factor in factors.values() for level in factor.levels or ()}
    return [
        labels.merged_remark(
            f"Column {name!r}", found, {labels.tidy(text) for text in found} <= levels
        )
        for name, found in selector.respelt.items()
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
    """Record the form of each column, which new data must match.

    Categories are recorded only if a term needs them, as ``g.cat.codes`` does.
    """

    def needs_categories(code: str, name: str) -> bool:
        inputs = sided.for_factor(code)
        kept = _uncategorised(inputs.kept, name)
        bare = replace(inputs, kept=kept, given=_uncategorised(inputs.given, name))
        return not factors[code].reproduces(bare, values[code].astype(float))

    single = sided.known.single | sided.with_z.single
    described = {}
    for name, column in sided.columns.items():
        if columns.kind(column) == "category" and not any(
            # Text can be compared too, but not in the order of the categories.
            column.cat.ordered or needs_categories(code, name)
            for code, factor in factors.items()
            if name in factor.columns and factor.program.bare_column is None
        ):
            column = columns.uncategorised(column)
        described[name] = columns.describe(column, name in single)
    return described


def _uncategorised(source: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {k: columns.uncategorised(v) if k == name else v for k, v in source.items()}
