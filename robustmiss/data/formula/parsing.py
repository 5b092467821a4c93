"""From a formula and a table's names to terms and factors, before any row is read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from patsy import Term

from robustmiss.data.formula import evaluator, syntax
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.terms import read_terms
from robustmiss.data.tables.table import Table
from robustmiss.exceptions import FormulaError


@dataclass(frozen=True, eq=False)
class ParsedFormula:
    """The terms of each side ("y", "x", "z"), and their factors by code.

    ``remarks`` are warnings to give. ``ratios`` has the operands of each ``a/b``, which
    draws a warning if both turn out to be numeric.
    """

    terms: dict[str, list[Term]]
    factors: dict[str, Factor]
    remarks: list[str]
    ratios: list[tuple[str, str]]

    @property
    def known(self) -> dict[str, Factor]:
        """The factors of y and of x."""
        return {code: self.factors[code] for side in "yx" for code in self.codes(side)}

    @property
    def z_columns(self) -> set[str]:
        """The columns that the terms of z read."""
        return {name for code in self.codes("z") for name in self.factors[code].columns}

    def codes(self, side: str) -> list[str]:
        """List the code of each factor of one side."""
        found = (factor.code for term in self.terms[side] for factor in term.factors)
        return list(dict.fromkeys(found))


def parse(
    formula: str,
    table: Table,
    namespace: Mapping[str, Any],
    reserved: Collection[str | None] = (),
) -> ParsedFormula:
    """Parse y, x and z. A ``.`` omits the ``reserved`` columns, such as the weights."""
    texts = syntax.split(formula)
    dotted = [side for side, text in texts.items() if syntax.has_dot(text)]
    if dotted not in ([], ["x"], ["z"]):
        raise FormulaError(
            "'.' stands for all other columns, so it can be on one side of the '|' "
            "only. Name the outcome and the columns of the other side."
        )
    parsed = ParsedFormula({}, {}, [], [])
    for side in sorted(texts, key=lambda side: side in dotted):
        text = texts[side]
        left_out = set()
        if side in dotted:
            taken = {name for f in parsed.factors.values() for name in f.columns}
            rest = [
                name
                for name in table.features
                if name not in taken and name not in reserved
            ]
            if not rest:
                raise FormulaError(
                    "'.' stands for all other columns, and there are none."
                )
            text = syntax.expand_dot(text, rest)
            for name in table.names.keys() - set(rest):
                left_out |= {name, f"Q({name!r})", f'Q("{name}")'}
        terms, remarks, ratios = read_terms(text, side, side in dotted, left_out)
        parsed.terms[side] = terms
        parsed.remarks.extend(remarks)
        parsed.ratios.extend(ratios)
        for code in parsed.codes(side):
            if code not in parsed.factors:
                parsed.factors[code] = Factor(
                    code, *evaluator.resolve(code, table, namespace)
                )

    if len(parsed.codes("y")) != 1:
        raise FormulaError("The formula needs one outcome before the '~'.")
    for side, place in (("x", "between '~' and '|'"), ("z", "after the '|'")):
        if not parsed.codes(side):
            raise FormulaError(
                f"The formula has no feature {place}. The method needs q >= 1 features "
                "that are missing at prediction, and d >= q that are known."
            )
    if dotted and "Q('Unnamed: 0')" in parsed.factors:
        parsed.remarks.append(
            "'.' takes in the column 'Unnamed: 0', which is usually a saved index. "
            "Read the file with index_col=0, or write - Q('Unnamed: 0')."
        )
    return parsed
