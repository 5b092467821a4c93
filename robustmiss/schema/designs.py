"""The keys of a design: what a formula has learnt, or the names of arrays."""

from collections.abc import Mapping
from typing import Any

from robustmiss import diagnostics
from robustmiss.data.arrays.design import ArrayDesign
from robustmiss.data.arrays.tail_rule import ArrayTail
from robustmiss.data.formula import privacy
from robustmiss.data.formula.absorbed import Absorbed
from robustmiss.data.formula.coding import Coding
from robustmiss.data.formula.design import FormulaDesign
from robustmiss.data.formula.evaluator import frozen, look_up
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.lags import StatedTime
from robustmiss.data.tables.calendars import Calendar
from robustmiss.exceptions import StorageError
from robustmiss.facts import Design
from robustmiss.schema.keys import Content, Keys
from robustmiss.storage.codec import is_plain
from robustmiss.wording import listing

_FORMULA = Keys(
    FormulaDesign,
    "formula columns condition remarks private time absorbed",
    absorbed=Keys(Absorbed, "name labels means varies singletons"),
    time=Keys(
        StatedTime, "sources calendar", calendar=Keys(Calendar, "unit step code")
    ),
)
_FACTOR = Keys(Factor, "code columns memory levels width legacy")
_CODING = Keys(Coding, "names products")


def dump_design(design: Design, remove_data: bool, nobs: int) -> Content:
    """Return the content of a design that was learnt from ``nobs`` rows."""
    if isinstance(design, ArrayDesign):
        rule = None if design.tail is None else design.tail.rule
        return {
            "formula": None,
            "columns": design.columns,
            "named": design.named,
            "outcome_labels": design.outcome_labels,
            "has_tail": design.tail is not None,
            "condition": rule if isinstance(rule, str) else None,
        }
    # Of the user's functions and values that the formula names, "constants" are saved
    # and "needs" must be passed to load(). Those in "cut" are saved only in part,
    # because remove_data leaves out the rows or labels in them.
    user_values = {
        k: v for factor in design.factors.values() for k, v in factor.own.items()
    }
    constants = {name: value for name, value in user_values.items() if is_plain(value)}
    columns = design.columns
    private = {}
    if remove_data:
        _refuse_rows_in_memory(design, nobs)
        if (absorbed := design.absorbed) is not None:
            diagnostics.warn_of(
                diagnostics.on_revealing_effects(absorbed.name, absorbed.singletons)
            )
        private = {k: v for k, v in design.private.items() if k in constants}
        withheld = [name for name, value in private.items() if value is None]
        diagnostics.warn_of(diagnostics.on_withheld(withheld))
        constants = {
            k: v for k, v in (constants | private).items() if k not in withheld
        }
        columns = {
            name: privacy.without_unused_categories(
                learnt, f"{design.formula} {design.condition}"
            )
            for name, learnt in columns.items()
        }
    return {
        **_FORMULA.dump(design),
        "columns": columns,
        "constants": constants,
        "needs": [name for name in user_values if name not in constants],
        "cut": [name for name in private if name in constants],
        "factors": [
            {"key": key, "names": list(factor.own), **_FACTOR.dump(factor)}
            for key, factor in design.factors.items()
        ],
        "codings": {side: _CODING.dump(c) for side, c in design.codings.items()},
    }


def load_design(saved: Content, offered: Mapping[str, Any]) -> Design:
    """Rebuild a design; ``offered`` holds the values that a file cannot."""
    if saved["formula"] is None:
        # Predictions need no function for the tail, so it is asked for only when used.
        rule = saved["condition"] or frozen(offered.get("tail"))
        usable = rule if saved["condition"] or callable(rule) else None
        tail = ArrayTail(usable) if saved["has_tail"] else None
        return ArrayDesign(
            saved["columns"], saved["named"], tail, saved["outcome_labels"]
        )
    needed = {name: look_up(name, offered) for name in saved["needs"]}
    absent = [name for name, value in needed.items() if value is None]
    if absent:
        example = ", ".join(f"{name!r}: {name}" for name in absent)
        raise StorageError(
            f"The formula {saved['formula']!r} uses {listing(absent)}, which the file "
            f"does not hold. Pass it again: load(path, eval_env={{{example}}})."
        )
    uncut = {name: offered[name] for name in saved["cut"] if name in offered}
    user_values = saved["constants"] | {
        k: frozen(v) for k, v in (needed | uncut).items()
    }
    factors = {
        f["key"]: _FACTOR.load(f, own={name: user_values[name] for name in f["names"]})
        for f in saved["factors"]
    }
    codings = {side: _CODING.load(c) for side, c in saved["codings"].items()}
    return _FORMULA.load(saved, factors=factors, codings=codings)


def _refuse_rows_in_memory(design: FormulaDesign, nobs: int) -> None:
    """Refuse remove_data if a user's stateful transform stores the training rows."""
    for factor in design.factors.values():
        own_transform = factor.program.has_own_transform
        if own_transform and any(privacy.holds_rows(m, nobs) for m in factor.memory):
            raise StorageError(
                f"The transform in {factor.code} remembers a value for each training "
                "row, so remove_data=True cannot leave the rows out. Make it learn a "
                "summary, or save with remove_data=False."
            )
