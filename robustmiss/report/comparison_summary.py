"""Several fits side by side: their tidy table and their summary."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from robustmiss import diagnostics
from robustmiss.exceptions import ArgumentError
from robustmiss.procedures.comparison import Compared, Entry, HeldOutErrors
from robustmiss.procedures.crossval import CrossValidation
from robustmiss.procedures.tail_interval import FEWEST_UNITS
from robustmiss.report import frames, layout, numbers
from robustmiss.report.layout import Block, Page
from robustmiss.report.selection import CONSTANTS, Selection, Shown, notes_on_hidden
from robustmiss.wording import capital, confidence, listing, percent

_RISK_LABELS = {
    "brier": "Brier score",
    "auc": "AUC",
    "intercept": "Calibration intercept",
    "slope": "Calibration slope",
}
_WIDEST_CELL = 16
_MOST_INLINE = 3  # with more fits than this, an interval goes below its ratio

# For each (part, term), its row of estimates in each fit that has it, by name.
_Estimates = dict[tuple[str, str], dict[str, pd.Series]]


def _titles(compared: Compared) -> dict[str, str]:
    return {**compared.header.kind.wording.titles, "tuned": "Tuned coefficients"}


def _side_by_side(compared: Compared, ratios_at: float | None = None) -> _Estimates:
    """Line up the fits' coefficients, or their ratios at the level ``ratios_at``."""
    found: _Estimates = {}
    for name, entry in compared.entries.items():
        table = entry.column.estimates
        if ratios_at is not None:
            table = frames.entry_ratios_table(entry, ratios_at)
        for key, row in table.set_index(["part", "term"]).iterrows():
            found.setdefault(key, {})[name] = row
    return {
        key: found[key] for part in _titles(compared) for key in found if key[0] == part
    }


def _performance(entry: Entry) -> pd.Series:
    """Return the counts, MSEs and changes of the fit's robust or tuned predictor."""
    table = frames.validation_table(entry.measured)
    solution = entry.fit.solution
    sizes = {
        "nobs": solution.problem.facts.nobs,
        "nobs_tail": solution.in_sample.counts[0, 1],
    }
    parts = [pd.Series(sizes), table.loc[entry.fit.own]]
    fit, risks = entry.fit, entry.measured.risks
    if risks is not None:
        own = frames.risks_table(risks, solution.predictor.loss).loc[(fit.own, "all")]
        parts.append(own[list(_RISK_LABELS)])
    return pd.concat(parts)


def _performances(compared: Compared) -> pd.DataFrame:
    return pd.DataFrame({k: _performance(v) for k, v in compared.entries.items()})


def comparison_table(compared: Compared) -> pd.DataFrame:
    """Return a column for each fit: its sizes, errors and coefficients."""
    entries = compared.entries
    rows = {}
    for (part, term), found in _side_by_side(compared).items():
        name = term if part == "gate" else f"{part}.{term}"
        rows[name] = {k: row["coef"] for k, row in found.items()}
        rows[f"se_{name}"] = {k: row["std_err"] for k, row in found.items()}
    coefficients = pd.DataFrame(list(rows.values()), list(rows), list(entries), float)
    return pd.concat([_performances(compared), coefficients])


def _facts_of_fit(entry: Entry) -> dict[str, str]:
    solution = entry.fit.solution
    return {
        "Outcome": solution.problem.design.names("y")[0],
        "Model": solution.problem.title,
        "Tail region": solution.region,
        "Method": entry.column.method,
        "Covariance type": entry.column.covariance,
        "No. observations": str(solution.problem.facts.nobs),
        "Tail rows": f"{solution.in_sample.counts[0, 1]:.0f}",
    }


def _text_rows(
    cells: Mapping[str, Mapping[str, str]], notes: list[str]
) -> list[list[str]]:
    """Make rows of text cells. Long texts are added to ``notes``, and cited as [i]."""
    rows = []
    for label, row in pd.DataFrame(cells).fillna("-").iterrows():
        texts = [" ".join(text.split()) for text in row]
        if max(map(len, texts)) > _WIDEST_CELL:
            names: dict[str, list[str]] = {}
            for name, text in zip(row.index, texts, strict=True):
                names.setdefault(text, []).append(name)
            for text, some in names.items():
                whose = "all fits" if len(names) == 1 else listing(some, len(some))
                notes.append(f"{label} of {whose}: {text}")
            first = len(notes) - len(names) + 1
            texts = [f"[{first + list(names).index(text)}]" for text in texts]
        rows.append([label, *texts])
    return rows


def _selected(
    table: _Estimates, shown: Mapping[str, Shown]
) -> tuple[_Estimates, dict[tuple[str, str], str]]:
    """Return the rows that are shown, and the printed name of each."""
    labels = {}
    for (part, term), found in table.items():
        own = shown[next(iter(found))].labels
        if part == "gate" or term in own:
            labels[part, term] = term if part == "gate" else own[term]
    return {key: table[key] for key in labels}, labels


def _coefficient_blocks(
    compared: Compared, shown: Mapping[str, Shown], digits: int | None
) -> list[Block]:
    """Set out the coefficients, each above its standard error."""
    names = list(compared.entries)
    table, labels = _selected(_side_by_side(compared), shown)
    every = pd.DataFrame([row for found in table.values() for row in found.values()])
    show = numbers.estimates(every, digits, every.get("std_err"))
    parts: dict[str, list[list[str]]] = {}
    for (part, term), found in table.items():
        values = {k: show(row["coef"]) for k, row in found.items()}
        errors = {
            k: f"({show(row['std_err'])})"
            for k, row in found.items()
            if pd.notna(row["std_err"])
        }
        rows = parts.setdefault(part, [])
        rows.append([labels[part, term], *(values.get(name, "") for name in names)])
        if errors:
            rows.append(["", *(errors.get(name, "") for name in names)])
    return [
        Block(_titles(compared)[part], ["", *names], rows)
        for part, rows in parts.items()
    ]


def _ratio_blocks(
    compared: Compared, shown: Mapping[str, Shown], alpha: float, digits: int | None
) -> list[Block]:
    """Set out the ratios, each with its interval."""
    names = list(compared.entries)
    table, labels = _selected(_side_by_side(compared, alpha), shown)
    parts: dict[str, list[list[str]]] = {}
    for (part, term), found in table.items():
        if term in CONSTANTS and not shown[names[0]].chosen:
            continue
        show = numbers.ratios(list(found.values()), digits)
        ratios, intervals = dict.fromkeys(names, ""), dict.fromkeys(names, "")
        for name, (ratio, lower, upper) in found.items():
            ratios[name] = show(ratio)
            bounds = "-" if np.isnan(lower) else f"{show(lower)}, {show(upper)}"
            intervals[name] = f"[{bounds}]"
        rows, label = parts.setdefault(part, []), labels[part, term]
        if len(names) > _MOST_INLINE:
            rows += [[label, *ratios.values()], ["", *intervals.values()]]
        else:
            rows.append(
                [label, *(f"{ratios[k]} {intervals[k]}".strip() for k in names)]
            )
    whose = {"oracle": "z in the oracle", "tuned": "tuned"}
    kind = f"{capital(compared.loss.ratio)}s [{confidence(alpha)} interval]"
    return [
        Block(f"{kind}, {whose.get(part, f'exp({part})')}", ["", *names], rows)
        for part, rows in parts.items()
    ]


def _effects_rows(shown: Mapping[str, Shown]) -> list[list[str]]:
    """Say of each factor whose levels are not listed whether each fit has it."""
    titles: dict[str, str] = {}
    for own in shown.values():
        for effects in own.unlisted:
            if effects.variable not in titles or effects.label != effects.variable:
                titles[effects.variable] = effects.title
    fitted = [{effects.variable for effects in own.effects} for own in shown.values()]
    return [
        [title, *("yes" if variable in own else "no" for own in fitted)]
        for variable, title in titles.items()
    ]


def _error_rows(
    compared: Compared, alpha: float, digits: int | None
) -> list[list[str]]:
    table = _performances(compared)
    loss = compared.loss
    show = numbers.estimates(table.filter(like=f"{loss.key}_", axis=0), digits)
    rows = []
    for part in ("inlier", "tail"):
        changes = layout.change_cells(
            table.loc[f"change_{part}"], table.loc[f"se_change_{part}"]
        )
        rows.append(
            [f"{part.title()} rows", *table.loc[f"n_{part}"].map("{:.0f}".format)]
        )
        means = table.loc[f"{loss.key}_{part}"].map(show)
        rows.append([f"{part.title()} {loss.label}", *means])
        rows.append([f"{part.title()} change", *changes])
    bounds = [
        e.measured.interval.at(alpha)
        if e.measured.tail_units >= FEWEST_UNITS
        else np.full(2, np.nan)
        for e in compared.entries.values()
    ]
    for end, values in zip(("lower", "upper"), np.transpose(bounds), strict=True):
        rows.append([f"{confidence(alpha)} {end} bound", *map(percent, values)])
    for key, label in _RISK_LABELS.items():
        if key in table.index:
            rows.append([label, *table.loc[key].map(layout.statistic)])
    return rows


def _folds_and_verdict(entry: Entry) -> dict[str, str]:
    measured = entry.measured
    assert isinstance(measured, CrossValidation)
    if entry.fit.own != "robust":  # the verdict is on that predictor
        return {"Folds": str(measured.folds)}
    verdict = diagnostics.verdict_label(measured.verdict, measured.decomposition)
    return {"Folds": str(measured.folds), "Verdict": verdict}


def _notes_on_folds(entries: Mapping[str, Entry]) -> list[str]:
    """Repeat each warning that the fits' folds gave, and say whose it is."""
    names: dict[str, list[str]] = {}
    for name, entry in entries.items():
        measured = entry.measured
        assert isinstance(measured, CrossValidation)
        lost = diagnostics.notes_on_lost_levels(measured.undetermined, measured.header)
        for text in (*measured.cautions, *lost):
            names.setdefault(text, []).append(name)
    return [f"Folds of {listing(some)}: {text}" for text, some in names.items()]


def comparison_page(
    compared: Compared,
    alpha: float,
    digits: int | None,
    selection: Selection,
    ratios: bool,
) -> Page:
    """Summarise ``compare()``, with ``ratios`` in place of coefficients if asked."""
    entries = compared.entries
    shown = {k: selection.of(v.fit.solution.problem) for k, v in entries.items()}
    if ratios:
        if not compared.loss.ratio:
            raise ArgumentError(
                "ratios=True is for GLMs. The coefficients of least squares are "
                "differences, and have no ratios. Leave it out, or build the models "
                "with family=."
            )
        estimates = _ratio_blocks(compared, shown, alpha, digits)
    else:
        estimates = _coefficient_blocks(compared, shown, digits)
    headers = ["", *entries]
    notes = [
        finding.text
        for finding in diagnostics.on_unlike(compared.unlike, compared.loss)
    ]
    facts = _text_rows({k: _facts_of_fit(entry) for k, entry in entries.items()}, notes)
    errors = _error_rows(compared, alpha, digits)
    if not compared.held_out:
        errors += _text_rows(
            {k: _folds_and_verdict(v) for k, v in entries.items()}, notes
        )
        notes += _notes_on_folds(entries)
    where = "on held-out rows" if compared.held_out else "out of fold"
    label = capital(compared.loss.label)
    blocks = [
        Block("RobustMiss Comparison", headers, facts + _effects_rows(shown)),
        *estimates,
        Block(
            f"{label} of the robust or the tuned predictor, {where}", headers, errors
        ),
    ]
    fits = [entry.fit for entry in entries.values()]
    notes += diagnostics.notes_on_comparison(
        compared.held_out,
        dependent=any(
            isinstance(e.measured, HeldOutErrors) and e.measured.dependence_overlooked
            for e in entries.values()
        ),
        tuned=any(fit.own == "tuned" for fit in fits),
        loss=compared.loss,
    )
    weak = [k for k, v in entries.items() if v.column.weak]
    for finding in diagnostics.on_weak_stage(bool(weak), ["delta0"]):
        notes.append(f"In {listing(weak)}, {finding.text}")
    if unfollowed := [k for k, v in entries.items() if v.clusters_overlooked]:
        notes.append(
            f"The errors of the changes cannot follow all the clusters in cov_kwds of "
            f"{listing(unfollowed)}, and may be too small. They follow one clustering: "
            "state the one that matters most as groups= with the model."
        )
    hidden = {name for own in shown.values() for name in own.hidden}
    notes += notes_on_hidden(list(hidden))
    return Page(blocks, notes, least_room=30 if ratios else 16)
