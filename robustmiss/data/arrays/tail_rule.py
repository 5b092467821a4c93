"""The user's definition of the tail, for a model built from arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.formula import conditions
from robustmiss.data.formula.row_selection import RowSelector
from robustmiss.data.tables.table import as_table
from robustmiss.exceptions import ArgumentError, StorageError


@dataclass(frozen=True, eq=False)
class ArrayTail:
    """A condition on z's columns, such as ``"z1 > 2"``, or a function of z.

    ``rule`` is None in a loaded model whose function was not passed to ``load``.
    """

    rule: str | Callable[[Any], Any] | None

    def __reduce__(self) -> tuple[Any, ...]:
        from joblib import wrap_non_picklable_objects

        return ArrayTail, (wrap_non_picklable_objects(self.rule, keep_wrapper=False),)

    def labels(self, z: Array, names: list[str], training: bool = False) -> Array:
        """Flag the rows of z that are in the tail."""
        if self.rule is None:
            raise StorageError(
                "This needs the function that was given as tail=, which a file cannot "
                "hold. Pass it again: load(path, eval_env={'tail': function})."
            )
        if len(z) == 0:
            return np.zeros(0, bool)
        if isinstance(self.rule, str):
            table = as_table(pd.DataFrame(z, columns=names))
            factor = conditions.as_factor(self.rule, table, {}, set(names))
            inputs = RowSelector(table, [factor]).select([factor], "raise")
            # z is floats here, so ^ is an error, and no remark can arise.
            return conditions.learn(self.rule, factor, inputs, check=training)[0]
        labels = conditions.apply_function(self.rule, z, names)
        # Catch a rule such as z > z.mean(): given only the smallest or the largest
        # rows, it would label them differently.
        order = np.argsort(z[:, 0])
        for few in (order[:5], order[-5:]) if training else ():
            if (
                conditions.apply_function(self.rule, z[few], names) != labels[few]
            ).any():
                raise ArgumentError(
                    "The function in tail= labels a row by the other rows, so it would "
                    "mean something else on new data. Compare with a fixed number."
                )
        return labels
