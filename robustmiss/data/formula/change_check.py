"""Noticing that a fitted term has changed.

The functions and constants in a formula are copied, but some objects, such as an open
file, cannot be. So before predicting, a factor is tried again on a few training rows.
"""

from dataclasses import dataclass, replace

from robustmiss.core.sample import Array
from robustmiss.data.formula.factor import Factor
from robustmiss.data.formula.inputs import Inputs
from robustmiss.exceptions import FormulaError, RobustMissError
from robustmiss.storage.codec import is_plain
from robustmiss.wording import listing

_ROWS = 200


@dataclass(frozen=True, eq=False)
class ChangeCheck:
    """A few training rows, and the values that a factor gave them. It is not saved."""

    inputs: Inputs
    values: Array

    def check(self, factor: Factor) -> None:
        """Raise if the factor no longer gives those values."""
        if not factor.reproduces(self.inputs, self.values):
            raise FormulaError(
                f"{factor.subject} no longer gives the values that it was fitted with: "
                f"something that {listing(factor.own)} reads has changed, and could "
                "not be copied. Restore it, or build the model again."
            )


def make_change_check(factor: Factor, inputs: Inputs) -> ChangeCheck | None:
    """Return a check, or None if the factor uses only constants or is random."""
    if all(is_plain(value) for value in factor.own.values()):
        return None
    start = int(inputs.keep.argmax())
    window = inputs.window(slice(start, start + _ROWS), factor.columns)
    try:
        if factor.sees_all_rows:
            keep = window.keep & ~factor.empty_rows(window, learn=False)
            window = replace(window, keep=keep)
        values = factor.values(window)
    except RobustMissError:
        return None
    return (
        ChangeCheck(window, values)
        if len(values) and factor.reproduces(window, values)
        else None
    )
