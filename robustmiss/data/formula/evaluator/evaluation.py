"""One run of a factor's code, minding integers and missing values at each step."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.formula.evaluator import arithmetic
from robustmiss.data.formula.evaluator.arithmetic import Function
from robustmiss.data.tables.columns import rows_with_missing

# How a call treats missing values. It uses other rows (shift), fills or tests missing
# values (fillna, isna), makes them on purpose (to_numeric), or passes them on (log).
Handling = Literal["other_rows", "fills", "makes", "passes"]


@dataclass(eq=False)
class Evaluation:
    """The operations that a ``Program`` calls, and a record of what they met.

    ``Program`` names these methods in strings, and ``row_wise`` has a stand-in for
    each, so rename them in all three places.

    Attributes
    ----------
    columns : dict of Series
    transforms : list
        One object for each call of a stateful transform, such as ``center``.
    learn : bool
        Whether they learn from these rows, as they do in training.
    count : bool
        Whether booleans add up as 0 and 1. In NumPy, True + True is True.
    single : collection of str
        Columns that are, or were, in single precision.
    keep : array of bool, or None
        The rows in use, if the columns have every row of the table, complete or not.
        None if they have only the rows in use.
    earlier : callable or None
        For ``lag``: gives the position of each row's entity k periods earlier, or -1.
    copies : array of int, or None
        How many times the transforms see each row as they learn.
    guess : bool
        The answer to give for a condition on a missing value, such as ``NaN > 0``.
        Running with each answer shows which rows depend on it.
    fill_undefined : bool
        Whether to replace an undefined result, such as ``log(-1)``, by a valid one.
        The NaNs that remain are then due to missing values.
    value : object
        What the code returned.
    guessed, undefined, integer_xor : bool
        Whether the run used ``guess``, met an undefined result, and applied ``^`` to
        integers, which is probably a mistake for ``**``.
    """

    columns: Mapping[str, pd.Series]
    transforms: Sequence[Any]
    learn: bool = False
    count: bool = True
    single: Collection[str] = ()
    keep: Array | None = None
    earlier: Callable[[int], Array] | None = None
    copies: Array | None = None
    guess: bool = False
    fill_undefined: bool = False
    value: Any = field(default=None, init=False)
    guessed: bool = field(default=False, init=False)
    undefined: bool = field(default=False, init=False)
    integer_xor: bool = field(default=False, init=False)
    _rounded: list[pd.Series] = field(default_factory=list, init=False)

    @property
    def memory(self) -> list[dict[str, Any]]:
        """What each transform has learnt."""
        return [vars(transform) for transform in self.transforms]

    def column(self, name: str) -> pd.Series:
        """Return a copy of a column, which a function may write to."""
        column = self.columns[name].copy()
        if name in self.single and arithmetic.kind(column) == "f":
            self._rounded.append(column)
        return column

    def float_column(self, name: str) -> pd.Series:
        """Return a column as floats where that is exact, so that it cannot overflow."""
        return arithmetic.as_float(self.column(name))

    def operate(self, symbol: Callable[..., Any], *operands: Any) -> Any:
        """Apply an arithmetic operator."""
        operands = tuple(map(_booleans_as_floats, operands))
        result = arithmetic.operate(symbol, operands, self.count)
        return self._carry_missing(result, operands, "passes")

    def on_bits(self, symbol: Callable[..., Any], *operands: Any) -> Any:
        """Apply ``&``, ``|``, ``^``, ``<<`` or ``>>``."""
        operands = tuple(map(self._condition, operands))
        whole = [_as_integers(v) if self._per_row(v) else v for v in operands]
        if symbol in (operator.lshift, operator.rshift):
            result = arithmetic.apply(lambda v: symbol(*v), whole, count=False)
        else:
            result = symbol(*whole)
        result = self._carry_missing(result, operands, "passes")
        if symbol is operator.xor and any(
            arithmetic.kind(v) == "i" or type(v) is int for v in operands
        ):
            self.integer_xor = True
        return result

    def negate(self, value: Any) -> Any:
        """Apply ``~``."""
        return ~self._condition(value)

    def compare(self, symbol: Callable[..., Any], *operands: Any) -> Any:
        """Compare, in float32 for a float32 column, so that ``x == 0.1`` can hold."""
        if any(v is column for v in operands for column in self._rounded):
            operands = tuple(
                v.astype(np.float32) if arithmetic.kind(v) == "f" else v
                for v in operands
            )
        return self._carry_missing(symbol(*operands), operands, "passes")

    def method(
        self, name: str, handling: Handling, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Call a method of the first argument."""
        if args[0] is np and name == "where":
            return self._choose(*args[1:], **kwargs)

        def function(owner: Any, /, *rest: Any, **named: Any) -> Any:
            return getattr(owner, name)(*rest, **named)

        return self.call(handling, function, *args, **kwargs)

    def call(
        self,
        handling: Handling,
        function: Callable[..., Any],
        /,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Call a function."""
        values = [*args, *kwargs.values()]
        bound = _bind(function, len(args), kwargs)

        def safely(given: Sequence[Any]) -> Any:
            return arithmetic.apply(bound, given, self.count)

        missing = self._missing_rows(values)
        try:
            result = safely(values)
        except Exception:
            # The function may refuse missing values, so try the complete rows alone.
            if missing is None or handling == "other_rows":
                raise
            result = self._on_rows(safely, values, ~missing)
        if self.keep is not None:
            result = _restore_booleans(result)
        return self._carry_missing(result, values, handling)

    def transform(self, place: int, /, *args: Any, **kwargs: Any) -> Any:
        """Apply a transform such as ``center``, which learns from the rows in use."""
        stateful = self.transforms[place]
        values = [*args, *kwargs.values()]

        def apply(given: Sequence[Any]) -> Any:
            bound = _bind(stateful.transform, len(args), kwargs)
            return arithmetic.apply(bound, given, count=False)

        memorize = _bind(stateful.memorize_chunk, len(args), kwargs)
        if self.keep is None:
            if self.learn:
                memorize(self._repeated(values, slice(None)))
                stateful.memorize_finish()
            return apply(values)

        missing = self._missing_rows(values)
        complete = np.ones_like(self.keep) if missing is None else ~missing
        if self.learn:
            rows = complete & self.keep
            memorize(self._repeated(self._taken(values, rows), rows))
            stateful.memorize_finish()
        try:
            return self._on_rows(apply, values, complete)
        except Exception:
            # A row that is not in use may lie beyond what a spline has learnt.
            return self._on_rows(apply, values, complete & self.keep)

    def _repeated(self, values: Sequence[Any], rows: Array | slice) -> Sequence[Any]:
        """Repeat the values of some rows by their ``copies``."""
        if self.copies is None:
            return values
        copies = self.copies[rows]
        places = np.repeat(np.arange(len(copies)), copies)
        return [
            v.take(places, axis=0)
            if isinstance(v, pd.Series | pd.DataFrame | np.ndarray)
            and v.shape[:1] == copies.shape
            else v
            for v in values
        ]

    def lag(self, x: Any, k: Any = 1) -> Any:
        """Return x of the same entity k periods earlier; NaN if that row is absent."""
        if isinstance(k, bool) or not isinstance(k, Integral):
            raise ValueError(f"k must be a whole number of periods, not {k!r:.40}")
        index = next(iter(self.columns.values())).index
        table = pd.DataFrame(x) if np.ndim(x) == 2 else pd.Series(x)
        moved = isinstance(x, pd.Series | pd.DataFrame) and not x.index.equals(index)
        if self.earlier is None or len(table) != len(index) or moved:
            raise ValueError("lag needs one value for each row, in the rows' order")
        lagged = table.reset_index(drop=True).reindex(self.earlier(int(k)))
        return lagged.set_axis(index)

    def _choose(self, condition: Any, *choices: Any) -> Any:
        """Apply ``np.where``, ignoring a missing value in the choice not taken."""
        return np.where(self._condition(condition), *choices)

    def _condition(self, value: Any) -> Any:
        """Give a condition bool dtype, with ``guess`` where it is missing."""
        if not _is_object_booleans(value):
            return value
        missing = value.isna()
        self.guessed |= bool(missing.any())
        return pd.Series(np.where(missing, self.guess, value).astype(bool), value.index)

    def _per_row(self, value: Any) -> bool:
        """Tell whether a value has an entry for every row, complete or not."""
        return (
            self.keep is not None
            and isinstance(value, pd.Series | pd.DataFrame | np.ndarray)
            and value.shape[:1] == self.keep.shape
        )

    def _missing_rows(self, values: Sequence[Any]) -> Array | None:
        """Flag the rows in which some value is missing; None if there are none."""
        found = [rows_with_missing(value) for value in values if self._per_row(value)]
        return np.logical_or.reduce(found) if np.any(found) else None

    def _taken(self, values: Sequence[Any], rows: Array) -> list[Any]:
        return [_restore_booleans(v[rows]) if self._per_row(v) else v for v in values]

    def _on_rows(self, function: Function, values: Sequence[Any], rows: Array) -> Any:
        """Apply a function to some rows, and leave the others missing."""
        if rows.all():
            return function(values)
        result = function(self._taken(values, rows))
        if np.shape(result)[:1] != (rows.sum(),):
            return result
        table = pd.DataFrame(result) if np.ndim(result) == 2 else pd.Series(result)
        table = table.set_axis(np.flatnonzero(rows)).reindex(np.arange(len(rows)))
        return table.set_axis(next(iter(self.columns.values())).index)

    def _carry_missing(
        self, result: Any, values: Sequence[Any], handling: Handling
    ) -> Any:
        """Keep a result missing in the rows where one of its inputs is.

        ``NaN > 0`` would otherwise be False. A boolean result cannot hold NaN, and gets
        ``guess``. A NaN that comes from complete inputs is noted as ``undefined``.
        """
        if handling in ("other_rows", "fills") or not self._per_row(result):
            return result
        before = self._missing_rows(values)
        after = rows_with_missing(result)
        fresh = after if before is None else after & ~before
        if handling == "passes" and fresh.any() and any(map(self._per_row, values)):
            self.undefined = True
            if self.fill_undefined:
                harmless = 1.0 if after.all() else np.asarray(result)[~after][0]
                result = _put(result, fresh, harmless)
        if before is None or not (before & ~after).any():
            return result
        if arithmetic.kind(result) == "b":
            self.guessed = True
            return _put(result, before, self.guess)
        return _put(result, before, np.nan)


def _bind(function: Callable[..., Any], count: int, names: Collection[str]) -> Function:
    """Return a function of one list: ``count`` arguments, then the named ones."""
    return lambda v: function(*v[:count], **dict(zip(names, v[count:], strict=True)))


def _is_object_booleans(value: Any) -> bool:
    """Tell whether a Series holds booleans as objects, as pandas does beside NaN."""
    return (
        isinstance(value, pd.Series)
        and value.dtype == object
        and pd.api.types.infer_dtype(value) == "boolean"
    )


def _as_integers(value: Any) -> Any:
    """Turn whole floats back into integers, with 0 in place of NaN."""
    if arithmetic.kind(value) != "f":
        return value
    filled = _put(value, rows_with_missing(value), 0.0)
    return filled.astype(np.int64) if (filled % 1 == 0).all(axis=None) else value


def _booleans_as_floats(value: Any) -> Any:
    return value.astype(float) if _is_object_booleans(value) else value


def _restore_booleans(value: Any) -> Any:
    """Give booleans their dtype back once none of them is missing."""
    return (
        value.astype(bool)
        if _is_object_booleans(value) and value.notna().all()
        else value
    )


def _put(result: Any, rows: Array, value: Any) -> Any:
    rows = rows.reshape(-1, *[1] * (result.ndim - 1))
    if isinstance(result, pd.Series):
        return result.mask(rows, value)
    if result.ndim == 1 and result.dtype.kind in "US":
        result = result.astype(object)
    return np.where(rows, value, result)
