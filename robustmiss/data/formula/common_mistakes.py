"""Mistakes that users of R or spreadsheets make in formulas, and the fix for each."""

import re
from collections.abc import Iterable

from robustmiss.data.formula import syntax
from robustmiss.data.outcomes import SUCCESSES_AND_FAILURES

CARET = "^ is Python's exclusive OR. Write a power with **, as in I(x**2)."
_STATE_TIME = "and state time= (and entity=, for a panel)."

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
    ("offset",): (
        "Pass offset= with family=, or for offset(log(t)) pass exposure='t'. For least "
        "squares, write I(y - x) ~ ..."
    ),
    ("ifelse",): "Write np.where(condition, a, b).",
    ("L", "shift"): f"Write lag(x), {_STATE_TIME}",
    ("lead",): f"Write lag(x, -1), {_STATE_TIME}",
    ("diff", "d"): f"Write I(x - lag(x)), {_STATE_TIME}",
    ("cluster",): "Pass the column as groups=.",
    ("cbind",): f"The outcome is one column. {SUCCESSES_AND_FAILURES}",
    ("Surv",): (
        "Survival times are not fitted, and a regression of the time would ignore the "
        "censoring. For a constant hazard, fit event ~ ... with an event of 0 or 1, "
        "family='poisson' and the time at risk as exposure=."
    ),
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


def is_counts_of_trials(outcome: str) -> bool:
    """Tell whether a binomial outcome is written as ``won + lost`` or ``won / n``."""
    outside_brackets = syntax.masked(outcome)
    while re.search(r"\([^()]*\)", outside_brackets):
        outside_brackets = re.sub(
            r"(?<=\w)\([^()]*\)|\(([^()]*)\)", r"\1", outside_brackets
        )
    pair = re.search(r"\w\s*[+/]\s*[^\W\d]", outside_brackets)
    return bool(pair) or outcome.startswith(("np.c_[", "np.column_stack("))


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
