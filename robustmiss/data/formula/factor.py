"""One factor of a formula: learnt from training rows, then applied to any rows.

A factor is one piece of Python code in a term, such as ``x``, ``log(x)`` or ``C(g)``.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from patsy import ContrastMatrix
from patsy.builtins import C
from patsy.util import SortAnythingKey

from robustmiss.core.sample import Array
from robustmiss.data import outcomes
from robustmiss.data.formula import common_mistakes
from robustmiss.data.formula.evaluator import Program
from robustmiss.data.formula.inputs import Inputs
from robustmiss.data.tables import columns, labels, libraries
from robustmiss.exceptions import DataError, FormulaError, RobustMissError
from robustmiss.wording import listing, shorten

_Box = type(C(None))  # what C() returns: the data, with any contrast and levels
_SECOND_LEVEL = ContrastMatrix([[0.0], [1.0]], [""])
_MOST_COPIES = 10_000_000
_MOST_PIECES = 50
_FEW_ROWS = 5


@dataclass(eq=False)
class Factor:
    """A factor's code, and all that it has learnt.

    Attributes
    ----------
    code : str
    columns : list of str
        The only columns that the code can see.
    own : dict
        Copies of the caller's own functions and constants that the code uses.
    memory : list of dict
        What each stateful transform, such as ``bs`` or ``center``, has learnt.
    levels : list or None
        None for a numeric factor, which has ``width`` columns.
    legacy : bool
        Whether it was fitted under the rules of format version 1, and so must keep
        them: it sees complete rows only, and a sum of conditions is their OR.
    """

    code: str
    columns: list[str]
    own: dict[str, Any]
    memory: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None
    width: int = 1
    legacy: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        from joblib import wrap_non_picklable_objects

        # Compiled code cannot be pickled, and is built again on first use. The
        # wrapper carries lambdas, local functions and modules too.
        own = wrap_non_picklable_objects(self.own, keep_wrapper=False)
        learnt = (self.memory, self.levels, self.width, self.legacy)
        return Factor, (self.code, self.columns, own, *learnt)

    @cached_property
    def program(self) -> Program:
        """The compiled code."""
        return Program(self.code, self.columns, self.own)

    @property
    def uses_other_rows(self) -> bool:
        """Whether a row's value comes from other rows, as a lag's does."""
        return self.program.uses_other_rows and not self.legacy

    @property
    def sees_all_rows(self) -> bool:
        """Whether the code is run on the table as given, before any row is dropped."""
        return self.uses_other_rows or (
            self.program.handles_missing and not self.legacy
        )

    @property
    def required_columns(self) -> list[str]:
        """The columns in which a missing value always drops the row."""
        tolerates_missing = self.program.tolerates_missing if self.sees_all_rows else ()
        return [name for name in self.columns if name not in tolerates_missing]

    @property
    def subject(self) -> str:
        """The factor, as the subject of a message."""
        if self.program.bare_column is not None and not self.program.in_outer_c:
            return f"Column {self.program.bare_column!r}"
        return (
            f"The term {shorten(self.code, 200)} (from column {listing(self.columns)})"
        )

    def learn(
        self, inputs: Inputs, outcome: bool, two_labels: bool = False
    ) -> tuple[Array, Any, list[str]]:
        """Learn from training rows; return their values, any contrast, and remarks.

        An ``outcome`` must be numbers, unless it may have ``two_labels``.
        """
        evaluation = self._run(inputs, learn=True)
        value = evaluation.value
        if self.program.in_outer_c:
            with self._with_clear_errors(inputs):
                value = self.program.categorical(evaluation)
        self.memory = evaluation.memory
        box = value if isinstance(value, _Box) else None
        shaped = self._result_in_use(value, inputs)
        if outcome and isinstance(shaped, pd.Series):
            subject = f"The outcome {self.program.bare_column or self.code!r}"
            if two_labels and (
                box or columns.kind(shaped) not in ("number", "boolean")
            ):
                self.levels = self._find_levels(shaped, box)
                outcomes.check_labels(self.levels, subject)
                return self._encoded(shaped, inputs), _SECOND_LEVEL, []
            if box is not None:
                raise FormulaError(
                    f"The outcome {self.code} must be numeric. Drop C()."
                )
            shaped = outcomes.as_numbers(shaped, subject)[:, None]
        remarks = []
        if evaluation.integer_xor:
            remarks.append(f"{self.subject} works on bits: {common_mistakes.CARET}")
        if isinstance(shaped, pd.Series) and (box or columns.kind(shaped) != "number"):
            self.levels = self._find_levels(shaped, box)
            labels.refuse_number_and_text(self.subject, self.levels)
            remarks += labels.level_remarks(self.subject, self.levels)
            if box is None:
                remarks += columns.mixed_categories(self.levels, self.subject)
        elif shaped.ndim == 2:
            self.width = shaped.shape[1]
        self.own = {k: v for k, v in self.own.items() if k in self.program.needs}
        return self._encoded(shaped, inputs), getattr(box, "contrast", None), remarks

    def level_examples(self, inputs: Inputs) -> Array | None:
        """Flag the first few rows in use of each level; None for a numeric factor."""
        value = self._run(inputs, learn=True).value
        shaped = self._result_in_use(value, inputs)
        coded = self.program.in_outer_c or isinstance(value, _Box)
        if not isinstance(shaped, pd.Series) or not (
            coded or columns.kind(shaped) != "number"
        ):
            return None
        codes, levels = columns.distinct(shaped, self.subject)
        columns.refuse_too_many(levels, self.subject)
        # Three, so that the levels do not look like identifiers among the examples.
        return pd.Series(codes).groupby(codes).cumcount().to_numpy() < 3

    def values(self, inputs: Inputs) -> Array:
        """Return (n, width) numbers, or (n,) positions among the levels."""
        return self._encoded(
            self._result_in_use(self._run(inputs).value, inputs), inputs
        )

    def on_all_rows(self, inputs: Inputs) -> pd.DataFrame:
        """Return what the code gives for every row, before any is dropped."""
        return self._aligned(self._run(inputs).value, inputs)

    def empty_rows(self, inputs: Inputs, learn: bool) -> Array:
        """Flag the rows left without a value, as the first is by ``x.shift(1)``."""
        evaluation = self._run(inputs, learn=learn)
        table = self._aligned(evaluation.value, inputs)
        empty = columns.rows_with_missing(table)
        if evaluation.undefined:
            # Such as the log of a negative number. Keep that row, to raise later.
            filled = self._run(inputs, learn=learn, fill_undefined=True).value
            empty = empty & columns.rows_with_missing(self._aligned(filled, inputs))
        if evaluation.guessed:
            # A row is empty too if its value depends on the answer to NaN > 0.
            other = self._aligned(
                self._run(inputs, learn=learn, guess=True).value, inputs
            )
            differs = (table.to_numpy(object) != other.to_numpy(object)).any(axis=1)
            empty = empty | (differs & ~columns.rows_with_missing(table))
        return empty

    def _run(self, inputs: Inputs, learn: bool = False, **mode: bool) -> Any:
        with self._with_clear_errors(inputs):
            return self.program.run(
                self._source(inputs),
                None if learn else self.memory,
                count=not self.legacy,
                single=() if self.legacy else inputs.single,
                keep=inputs.keep if self.sees_all_rows else None,
                earlier=inputs.timeline and inputs.timeline.earlier,
                copies=self._repeats(inputs) if learn else None,
                **mode,
            )

    def _repeats(self, inputs: Inputs) -> Array | None:
        """Return how often to repeat each row for a transform that learns from them.

        ``center(x)`` then learns the same from frequency weights as from repeated rows.
        """
        if inputs.counts is None or not self.program.learns:
            return None
        # An unusable count is refused later, by name.
        counts = np.where(inputs.keep & np.isfinite(inputs.counts), inputs.counts, 0)
        counts = np.maximum(counts if self.sees_all_rows else counts[inputs.keep], 0)
        # Huge counts are scaled down together, which hardly moves a mean or a knot.
        return np.ceil(counts / max(counts.sum() / _MOST_COPIES, 1)).astype(int)

    @contextlib.contextmanager
    def _with_clear_errors(self, inputs: Inputs) -> Any:
        """Turn whatever the user's code raises into an error that names the cause."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            self._raise_if_data_at_fault(inputs)
            if "outside the outermost knots" in str(error):
                used = [self._source(inputs)[name] for name in self.columns]
                ranges = [
                    f"{c.min():g} to {c.max():g}" for c in used if c.dtype.kind != "O"
                ]
                raise DataError(
                    f"{self.subject} got values from {' and '.join(ranges)}, beyond "
                    "the range of its spline. Refit with bs(..., lower_bound=, "
                    "upper_bound=) wide enough, or use cr(), which extrapolates."
                ) from None
            cause = f"{type(error).__name__}: {shorten(str(error), 300)}"
            if "xor" in str(error) or "for ^" in str(error):
                cause = common_mistakes.CARET
            raise FormulaError(
                f"{self.subject} cannot be evaluated: {cause}"
            ) from error

    def _source(self, inputs: Inputs) -> Any:
        """Return the columns that the code runs on: all rows, or those in use."""
        return inputs.given if self.sees_all_rows else inputs.kept

    def _raise_if_data_at_fault(self, inputs: Inputs) -> None:
        """Raise a clearer error if the data are at fault, as a 0 is in ``log(x)``."""
        source = self._source(inputs)
        pieces = () if self.sees_all_rows else self.program.pieces()
        for piece, program in islice(pieces, _MOST_PIECES):
            try:
                with np.errstate(all="ignore"):
                    value = program.run(source, []).value
                    value = np.asarray(value, float).reshape(len(inputs.labels), -1)
            except Exception:  # a piece need not be numeric, or valid alone
                continue
            self._refuse_undefined(value, inputs, piece)
        for name in self.columns:
            if columns.kind(source[name]) == "text":
                columns.refuse_disguised(
                    source[name].dropna(), f"Column {name!r}", False
                )

    def _refuse_undefined(self, values: Array, inputs: Inputs, code: str) -> None:
        bad = ~np.isfinite(values)
        if not bad.any():
            return
        row = int(bad.any(axis=1).argmax())
        value = values[row][bad[row]][0]
        place = np.flatnonzero(inputs.keep)[row] if self.sees_all_rows else row
        where = ", where " + " and ".join(
            f"column {name!r} is {listing(self._source(inputs)[name].iloc[[place]])}"
            for name in self.columns
        )
        if self.uses_other_rows:
            where = f", from column {listing(self.columns)} in that row or near it"
        raise DataError(
            f"{code} is {'undefined' if np.isnan(value) else 'infinite'} ({value}) in "
            f"row {listing(inputs.labels[row : row + 1])}{where}. Change the transform "
            "(np.log1p takes zeros), or leave such rows out (of a survey or a panel, "
            "with subset=)."
        )

    def _check_shape(self, value: Any, n: int) -> None:
        try:
            shape = np.shape(value)
        except ValueError:  # a ragged list
            shape = ()
        if len(shape) not in (1, 2) or shape[0] != n:
            raise FormulaError(
                f"{self.subject} must give one value per row, but has shape {shape} on "
                f"{n} rows."
            )

    def _aligned(self, value: Any, inputs: Inputs) -> pd.DataFrame:
        """Return a result in the table's row order, which groupby may have changed."""
        value = value.data if isinstance(value, _Box) else value
        index = inputs.index
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(
            index
        ):
            renumbered = value.index.equals(pd.RangeIndex(len(index)))
            extra = value.index.nlevels - index.nlevels
            if extra > 0:
                value = value.droplevel(list(range(extra)))
            if not renumbered and not value.index.equals(index):
                if index.has_duplicates or value.index.has_duplicates:
                    raise FormulaError(
                        f"{self.subject} gives its rows in another order, and the "
                        "index has duplicates. For a lag, write lag(x), and state "
                        "entity= and time=. Otherwise give each row a label of its own."
                    )
                value = value.reindex(index)
        self._check_shape(value, len(index))
        table = pd.DataFrame(
            value if np.ndim(value) == 2 else libraries.as_column(value)
        )
        return table.reset_index(drop=True)

    def _result_in_use(self, value: Any, inputs: Inputs) -> pd.Series | Array:
        """Return a result's rows in use, as a Series or as a matrix of floats."""
        value = value.data if isinstance(value, _Box) else value
        if self.program.bare_column is not None:
            return value
        if self.sees_all_rows:
            table = self._aligned(value, inputs)[inputs.keep]
            value = table if np.ndim(value) == 2 else table.iloc[:, 0]
        self._check_shape(value, int(inputs.keep.sum()))
        if np.ndim(value) == 2:
            with self._with_clear_errors(inputs):
                return np.asarray(value, float)
        column = libraries.as_column(value)
        missing = columns.is_missing(column)
        if missing.any():
            self._raise_if_data_at_fault(inputs)
            undefined = np.where(missing, np.nan, 0)[:, None]
            self._refuse_undefined(undefined, inputs, self.code)
        return columns.plain(column)

    def _encoded(self, shaped: pd.Series | Array, inputs: Inputs) -> Array:
        """Return each row's position among the levels, or else its finite numbers."""
        if self.levels is not None:
            return columns.level_codes(shaped, self.levels, self.subject)
        if isinstance(shaped, pd.Series):
            shaped = columns.numbers(shaped, self.subject)[:, None]
        if self.program.bare_column is None and not np.isfinite(shaped).all():
            self._raise_if_data_at_fault(inputs)
            self._refuse_undefined(shaped, inputs, self.code)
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
            levels = columns.distinct(column, self.subject)[1]
        if box is None:
            columns.refuse_identifier(levels, len(column), self.subject)
        columns.refuse_too_many(levels, self.subject)
        if columns.kind(column) == "category":
            return levels
        return sorted(levels, key=SortAnythingKey)

    def reproduces(self, inputs: Inputs, expected: Array) -> bool:
        """Tell whether the rows in use get the ``expected`` values, up to rounding."""
        with contextlib.suppress(RobustMissError):
            found = self.values(inputs)
            scale = 1e-6 * np.ptp(expected, axis=0) + 1e-6 * np.abs(expected)
            return bool((np.abs(found - expected) <= scale).all())
        return False

    def depends_on_the_table(self, inputs: Inputs, values: Array) -> bool:
        """Tell whether values are seen to depend on distant rows, as in x - x.mean().

        The test is to evaluate the factor on parts of the table, and compare.
        """
        # The user's own functions are tried in any case, as they may keep a state.
        if self.program.bare_column is not None or (
            not any(map(callable, self.own.values())) and self.program.row_wise
        ):
            return False
        n = len(inputs.keep)
        every = np.arange(n)
        if self.uses_other_rows:
            # A lag may use nearby rows. So cut off a quarter or a half of the table,
            # and compare only the rows that are at least a quarter from the cut.
            parts = [
                part
                for cut in (n // 4, n // 2)
                for part in (
                    (every[cut:], every >= cut + n // 4),
                    (every[: n - cut], every < n - cut - n // 4),
                )
            ]
        else:
            parts = [(rows, inputs.keep) for rows in self._unusual_rows(inputs, values)]
        position = np.cumsum(inputs.keep) - 1
        for rows, compared in parts:
            window = inputs.window(rows, self.columns)
            keep = window.keep & compared[rows]
            if self.uses_other_rows:
                try:
                    keep &= ~self.empty_rows(window, learn=False)
                except RobustMissError:
                    return True
            expected = values[position[rows][keep]]
            if keep.any() and not self.reproduces(replace(window, keep=keep), expected):
                return True
        return False

    def _unusual_rows(self, inputs: Inputs, values: Array) -> Iterator[Array]:
        """Yield small sets of rows whose mean, median and range are not the table's.

        They are a run of neighbours, and the rows with the lowest and the highest
        values of the factor and of each numeric column.
        """
        in_use = np.flatnonzero(inputs.keep)
        used = [self._source(inputs)[name] for name in self.columns]
        incomplete = np.zeros(0, int)
        if self.sees_all_rows:  # to see what x.fillna(x.mean()) gives them
            used = [column[inputs.keep] for column in used]
            lacking = np.any([columns.is_missing(column) for column in used], axis=0)
            incomplete = in_use[lacking][:_FEW_ROWS]
        yield np.union1d(in_use[len(in_use) // 2 :][:_FEW_ROWS], incomplete)
        numeric = [column.to_numpy() for column in used if column.dtype.kind in "if"]
        for key in (values.reshape(len(values), -1)[:, 0], *numeric):
            order = in_use[np.argsort(key)[: len(key) - np.isnan(key).sum()]]
            for few in (order[:_FEW_ROWS], order[-_FEW_ROWS:]):
                yield np.union1d(few, incomplete)
