"""The condition that names the tail of a model built from arrays."""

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
    """Text on z's column names, or a function. None if a file could not hold it."""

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
            return conditions.learn(self.rule, factor, inputs, check=training)
        labels = conditions.apply_function(self.rule, z, names)
        # The least and the greatest rows alone would move any mean or quantile.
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
