"""One factor of a formula: learnt from training rows, then applied to any rows."""

import contextlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError
from patsy.builtins import C
from patsy.util import SortAnythingKey

from robustmiss.core.rows import Array
from robustmiss.data import columns, frames, scope
from robustmiss.data.syntax import Expression
from robustmiss.exceptions import DataError, FormulaError, SpecificationWarning, warn
from robustmiss.wording import listing

_Box = type(C(None))


@dataclass(frozen=True, eq=False)
class CleanColumns:
    """Plain columns without holes, and the labels that their rows had."""

    columns: dict[str, pd.Series]
    labels: pd.Index


@dataclass(eq=False)
class Factor:
    """A factor's code, and all that it has learnt.

    Attributes
    ----------
    code : str
    columns : list of str
        The only columns that the code can see.
    own : dict
        The caller's functions and constants.
    memory : list of dict
        What each stateful transform, such as ``bs`` or ``center``, has learnt.
    levels : list or None
        None for a numeric factor, which has ``width`` columns.
    """

    code: str
    columns: list[str]
    own: dict[str, Any]
    memory: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None
    width: int = 1

    def __reduce__(self) -> tuple[Any, ...]:
        from joblib import wrap_non_picklable_objects

        # patsy's compiled state cannot be pickled, and is built again on first use.
        # The wrapper carries lambdas, local functions and modules too.
        own = wrap_non_picklable_objects(self.own, keep_wrapper=False)
        learnt = (self.memory, self.levels, self.width)
        return Factor, (self.code, self.columns, own, *learnt)

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.code)

    @cached_property
    def _environment(self) -> EvalEnvironment:
        return EvalEnvironment([self.own, scope.DEFAULTS])

    @cached_property
    def _compiled(self) -> tuple[EvalFactor, dict[str, Any]]:
        factor = EvalFactor(self.code)
        state: dict[str, Any] = {}
        state["passes"] = factor.memorize_passes_needed(state, self._environment)
        for transform, learnt in zip(
            state["transforms"].values(), self.memory, strict=False
        ):
            vars(transform).update(learnt)
        return factor, state

    @cached_property
    def _bare(self) -> str | None:
        return self._expression.only_variable(self.own)

    @property
    def subject(self) -> str:
        """The factor, as the subject of a message."""
        if self._bare is not None:
            return f"Column {self._bare!r}"
        return f"The term {self.code} (from column {listing(self.columns)})"

    def learn(self, clean: CleanColumns, outcome: bool) -> tuple[Array, Any]:
        """Learn from training rows; return their values and the contrast asked for."""
        value = self._evaluate(clean, learn=True)
        box = value if isinstance(value, _Box) else None
        shaped = self._shaped(value, clean)
        if outcome and isinstance(shaped, pd.Series):
            if box is not None:
                raise FormulaError(
                    f"The outcome {self.code} must be numeric. Drop C()."
                )
            subject = f"The outcome {self._bare or self.code!r}"
            shaped = columns.numbers(shaped, subject)[:, None]
        if isinstance(shaped, pd.Series) and (box or columns.kind(shaped) != "number"):
            self.levels = self._find_levels(shaped, box)
        elif shaped.ndim == 2:
            self.width = shaped.shape[1]
        values = self._encoded(shaped, clean)
        if self._bare is None:
            self._check_row_by_row(clean, values)
        return values, getattr(box, "contrast", None)

    def values(self, clean: CleanColumns) -> Array:
        """Return (n, width) numbers, or (n,) positions among the levels."""
        return self._encoded(self._shaped(self._evaluate(clean), clean), clean)

    def _inputs(self, clean: CleanColumns) -> dict[str, pd.Series]:
        operands = self._expression.operands(self.own)
        inputs = {name: clean.columns[name].copy() for name in self.columns}
        for name in operands.intersection(inputs):
            if inputs[name].dtype.kind in "bi":
                inputs[name] = inputs[name].astype(float)
        return inputs

    def _evaluate(self, clean: CleanColumns, learn: bool = False) -> Any:
        if self._bare is not None:
            return clean.columns[self._bare]
        factor, state = self._compiled
        inputs = self._inputs(clean)
        try:
            with np.errstate(all="ignore"):
                if learn:
                    for step in range(state["passes"]):
                        factor.memorize_chunk(state, step, inputs)
                        factor.memorize_finish(state, step)
                    self.memory = [vars(t) for t in state["transforms"].values()]
                return factor.eval(state, inputs)
        except PatsyError as error:
            cause = error.__cause__ or error
            self._diagnose(clean)
            if "outside the outermost knots" in str(cause):
                ranges = [f"{c.min():g} to {c.max():g}" for c in inputs.values()]
                raise DataError(
                    f"{self.subject} got values from {' and '.join(ranges)}, beyond "
                    "the range of its spline. Refit with bs(..., lower_bound=, "
                    "upper_bound=) wide enough, or use cr(), which extrapolates."
                ) from None
            raise FormulaError(
                f"{self.subject} cannot be evaluated: {type(cause).__name__}: {cause}"
            ) from cause

    def _diagnose(self, clean: CleanColumns) -> None:
        """Raise for the innermost cause of a failure, if the data hold one."""
        inputs = self._inputs(clean)
        for piece in self._expression.pieces():
            try:
                with np.errstate(all="ignore"):
                    value = self._environment.eval(piece, inner_namespace=inputs)
                    value = np.asarray(value, float).reshape(len(clean.labels), -1)
            except Exception:  # a piece need not be numeric, or valid alone
                continue
            self._refuse_undefined(value, clean, piece)
        for name, column in inputs.items():
            if columns.kind(column) == "text":
                columns.refuse_disguised(column, f"Column {name!r}", False)

    def _refuse_undefined(self, values: Array, clean: CleanColumns, code: str) -> None:
        bad = ~np.isfinite(values)
        if bad.any():
            row = int(bad.any(axis=1).argmax())
            value = values[row][bad[row]][0]
            where = " and ".join(
                f"column {name!r} is {listing(clean.columns[name][row : row + 1])}"
                for name in self.columns
            )
            raise DataError(
                f"{code} is {'undefined' if np.isnan(value) else 'infinite'} ({value}) "
                f"in row {listing(clean.labels[row : row + 1])}, where {where}. Change "
                "the transform (np.log1p takes zeros), or leave such rows out."
            )

    def _shaped(self, value: Any, clean: CleanColumns) -> pd.Series | Array:
        """Return a plain column, or a matrix of floats."""
        if self._bare is not None:
            return value
        value = value.data if isinstance(value, _Box) else value
        if np.ndim(value) not in (1, 2) or len(value) != len(clean.labels):
            raise FormulaError(
                f"{self.subject} must give one value per row, but has shape "
                f"{np.shape(value)} on {len(clean.labels)} rows."
            )
        if np.ndim(value) == 2:
            return np.asarray(value, float)
        column = frames.as_column(value)
        missing = columns.holes(column)
        if missing.any():
            self._diagnose(clean)
            self._refuse_undefined(
                np.where(missing, np.nan, 0)[:, None], clean, self.code
            )
        return columns.plain(column)

    def _encoded(self, shaped: pd.Series | Array, clean: CleanColumns) -> Array:
        if self.levels is not None:
            return columns.level_codes(shaped, self.levels, self.subject)
        if isinstance(shaped, pd.Series):
            shaped = columns.numbers(shaped, self.subject)[:, None]
        if self._bare is None and not np.isfinite(shaped).all():
            self._diagnose(clean)
            self._refuse_undefined(shaped, clean, self.code)
        if shaped.shape[1] != self.width:
            raise DataError(
                f"{self.subject} gives {shaped.shape[1]} columns here, and gave "
                f"{self.width} in training. Make it give the same columns on any rows."
            )
        return shaped

    def _find_levels(self, column: pd.Series, box: Any) -> list[Any]:
        if box is not None and box.levels is not None:
            return list(box.levels)
        if columns.kind(column) == "boolean":
            return [False, True]
        if box is None:
            columns.refuse_disguised(column, self.subject)
        if columns.kind(column) == "category":
            levels = list(column.cat.remove_unused_categories().cat.categories)
        else:
            levels = sorted(
                columns.distinct(column, self.subject)[1], key=SortAnythingKey
            )
        if box is None:
            columns.refuse_identifier(levels, len(column), self.subject)
        return levels

    def _check_row_by_row(self, clean: CleanColumns, values: Array) -> None:
        """Warn if a row's value depends on its companions, as in ``x - x.mean()``."""
        rows = slice(len(values) // 2, len(values) // 2 + 5)
        few = {k: clean.columns[k][rows].reset_index(drop=True) for k in self.columns}
        scale = 1e-6 * np.ptp(values, axis=0) + 1e-6 * np.abs(values[rows])
        with contextlib.suppress(DataError, FormulaError):
            alone = self.values(CleanColumns(few, clean.labels[rows]))
            if (np.abs(alone - values[rows]) <= scale).all():
                return
        warn(
            f"{self.subject} gives a row a value that depends on the other rows, so "
            "it will mean something else on new data. Use center(), standardize() or "
            "fixed constants, or compute the column beforehand.",
            SpecificationWarning,
        )
