"""Mistakes that users of R or spreadsheets make in formulas, and the fix for each."""

import re
from collections.abc import Iterable

from robustmiss.data.formula import syntax

CARET = "^ is Python's exclusive OR. Write a power with **, as in I(x**2)."

_FUNCTIONS = {
    (
        "factor",
        "as.factor",
        "ordered",
        "strata",
    ): "Write C(g) for a categorical column.",
    ("relevel",): "Write C(g, Treatment('level')) to choose the reference level.",
    ("poly", "pol"): "Write the powers out, as in x + I(x**2), or use bs(x, df=3).",
    ("ns", "rcs", "s"): "Write cr(x, df=3, constraints='center') for a natural spline.",
    ("offset",): "Pass offset= with family=. For least squares, write I(y - x) ~ ...",
    ("ifelse",): "Write np.where(condition, a, b).",
    (
        "L",
        "shift",
    ): "Write lag(x) and state time=, or for one sorted series x.shift(1).",
    ("diff", "d"): "Write x.diff().",
    ("interaction",): "Write a:b.",
    ("cut",): "Write pd.cut(x, [edges]).",
    ("pmin", "pmax"): "Write np.minimum(a, b) or np.maximum(a, b).",
    ("ln",): "Write log(x).",
    ("c",): "Write a list in brackets, as in [1, 2].",
    ("as.numeric", "as.integer"): "Write x.astype(float).",
    ("as.character",): "Write C(x).",
    ("is.na",): "Write x.isna().",
}
_SIGNS = {
    "^": CARET,
    "%in%": "For %in% write g.isin([...]), and for nesting write a/b.",
    "$": "Name a column alone, without its table and $.",
    "&&": "Write I((a > 0) & (b > 0)).",
}


def function_advice(name: str) -> str | None:
    """Say what to write in place of one of R's functions."""
    return next((fix for names, fix in _FUNCTIONS.items() if name in names), None)


def syntax_advice(text: str) -> str:
    """Say what to write in place of text that is not Python."""
    text = syntax.masked(text)
    for name in re.findall(r"\b(?:as|is)\.\w+", text):
        if fix := function_advice(name):
            return fix
    for sign, fix in _SIGNS.items():
        if sign in text:
            return fix
    return (
        "Separate terms with '+', wrap arithmetic in I(), and quote a name that has "
        "spaces or symbols as Q('my name')."
    )


def unquoted_names(formula: str, columns: Iterable[str]) -> list[str]:
    """List the columns that appear in a formula without the Q() that they need."""
    text = syntax.masked(formula)
    found = []
    for name in columns:
        if name not in text or syntax.quote(name) == name:
            continue
        if name in ("0", "1") or name != name.strip() or not re.search(r"\w", name):
            continue
        if is_number(name):
            # Only as a whole term: elsewhere it is a number, as in I(x - 2020).
            pieces = re.split(r"[~|+]", re.sub(r"\([^()]*\)", "_", text))
            if name in map(str.strip, pieces):
                found.append(name)
        elif re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", text):
            found.append(name)
    return sorted(found, key=len, reverse=True)


def is_number(name: str) -> bool:
    """Tell whether a column's name reads as a number."""
    return bool(re.fullmatch(r"\d+\.?\d*", name))


def quoting_advice(name: str) -> str:
    """Say how to write a column whose name is not a Python name."""
    return (
        f"{name} is read as code, not as the column of that name. Write Q({name!r}) "
        "for the column."
    )
