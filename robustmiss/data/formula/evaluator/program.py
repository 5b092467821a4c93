"""A factor's code, compiled so that each operation passes through an ``Evaluation``."""

import ast
import contextlib
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from robustmiss.data.formula.evaluator import scope
from robustmiss.data.formula.evaluator.evaluation import Evaluation, Handling
from robustmiss.data.formula.evaluator.expression import (
    Expression,
    function_name,
    is_call,
    too_deep,
)
from robustmiss.data.formula.evaluator.row_wise import works_row_by_row
from robustmiss.data.formula.evaluator.snapshot import mentioned_names
from robustmiss.data.formula.evaluator.transforms import DEFAULTS, stateful_class
from robustmiss.exceptions import FormulaError

# Code that mentions one of these is given every row of the table, complete or not.
_LAG = "lag()"  # the built-in one, under a name that no function of a user's can have
_SHIFTS = {"shift", "diff", "pct_change", "roll", "ediff1d", "lagmat"}
_USE_OTHER_ROWS = {
    *(_LAG, *_SHIFTS, "rolling", "expanding", "ewm", "cumcount"),
    *("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"),
    *("backfill", "gradient", "convolve", "lfilter"),
}
_FILL_MISSING = {
    *("fillna", "combine_first", "nan_to_num", "fill_value", "na_value"),
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fmax", "fmin"),
    *("nanmean", "nansum", "nanmax", "nanmin", "nanmedian"),
}
_MAKE_MISSING = {"nan", "NaN", "NA", "NaT", "replace", "mask", "to_numeric"}

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_BITS = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_RUN = "evaluation__"


class Program:
    """The compiled code of one factor, and what can be told without running it.

    ``log(x) + 1`` becomes, in effect, ``e.operate(add, e.call(log, e.column("x")), 1)``
    for an ``Evaluation`` e. The ``C()`` of ``C(code, ...)`` is compiled apart, as only
    training needs its levels and contrast. ``own`` has the caller's functions and
    constants.

    Attributes
    ----------
    bare_column : str or None
        The column's name, if the code is only ``x`` or ``C(x)``.
    in_outer_c : bool
        Whether there is an outer ``C()``.
    log_shift : float or None
        0 if the code is the natural logarithm of one column, and 1 if it is its log1p.
    learns : bool
        Whether it calls a transform that learns from the rows, such as ``bs``.
    has_own_transform : bool
        Whether one of the caller's values is a transform that learns from the rows.
    hidden_built_ins : list of str
        The built-in functions that the caller's functions of the same name hide.
    uses_other_rows : bool
        Whether a row's value comes from other rows, as in ``x.shift(1)``.
    uses_lag, uses_row_order : bool
        Whether it does so by ``lag``, and whether by the order of the rows.
    by_groups, counts_rows : bool
        Whether it mentions ``groupby``, and whether it steps back by a number of rows.
    handles_missing : bool
        Whether the code fills, tests or makes missing values, as ``x.fillna(0)`` does.
    tolerates_missing : set of str
        The columns inside a call that uses other rows or fills missing values. A
        missing value in one of them need not drop its row.
    needs : set of str
        The keys of ``own`` that are used outside the options of an outer ``C()``.
    """

    def __init__(
        self, code: str, columns: Sequence[str], own: Mapping[str, Any]
    ) -> None:
        self._expression = expression = Expression(code)
        self._values: dict[str, Any] = {}
        self._columns: dict[int, str] = {}
        self._meanings: dict[int, Any] = {}
        self._own_keys: dict[int, str] = {}
        self._given = (columns, own)
        self._read_names(columns, own)
        self.has_own_transform = any(map(stateful_class, own.values()))
        hidden = own.keys() & DEFAULTS.keys() - {"lag"}  # a user's own lag always wins
        self.hidden_built_ins = sorted(k for k in hidden if callable(own[k]))

        tree = expression.tree
        outer = tree if is_call(tree, "C") else None
        self.in_outer_c = isinstance(outer, ast.Call) and self._is_built_in(
            outer.func, "C"
        )
        core = tree.args[0] if self.in_outer_c and isinstance(tree, ast.Call) else tree
        inside = list(ast.walk(core))
        self.bare_column = self._columns.get(id(core))
        self.log_shift = self._log_shift(core)
        self.needs = {self._own_keys[id(n)] for n in inside if id(n) in self._own_keys}

        words = set().union(*map(self._mentioned_names, inside))
        self.uses_other_rows = bool(words & _USE_OTHER_ROWS)
        self.uses_lag = _LAG in words
        self.uses_row_order = bool(words & _USE_OTHER_ROWS - {_LAG})
        self.by_groups = "groupby" in words
        self.counts_rows = bool(words & _SHIFTS) and "freq" not in words
        self.handles_missing = bool(words & (_FILL_MISSING | _MAKE_MISSING))
        self.tolerates_missing = {
            self._columns[id(node)]
            for call in inside
            if isinstance(call, ast.Call)
            and self._handling(call) in ("other_rows", "fills")
            for node in ast.walk(call)
            if id(node) in self._columns
        }
        calls = [n for n in expression.nodes if isinstance(n, ast.Call)]
        self._lags = [n for n in calls if self._is_built_in(n.func, "lag")]
        learning = [n for n in calls if stateful_class(self._meanings.get(id(n.func)))]
        # From left to right, which is the order of their memory in saved files.
        self._learning = sorted(learning, key=lambda call: call.col_offset)
        self._stateful_classes = [
            stateful_class(self._meanings[id(n.func)]) for n in self._learning
        ]
        self.learns = bool(learning)
        # Bits, subscripts and level names need integers. Other code starts from floats.
        self._floats = outer is None and not any(
            type(node) in _BITS or isinstance(node, ast.Subscript)
            for node in expression.nodes
        )
        if self.bare_column is None or self.in_outer_c:
            self._compile(core)

    def run(
        self,
        columns: Mapping[str, pd.Series],
        memory: Sequence[dict[str, Any]] | None,
        **settings: Any,
    ) -> Evaluation:
        """Evaluate the code, less any outer ``C()``, on some columns.

        ``memory`` is what the transforms learnt in training, or None to learn it now.
        ``settings`` are further attributes of the ``Evaluation``.
        """
        transforms = [cls() for cls in self._stateful_classes]
        for transform, learnt in zip(transforms, memory or (), strict=False):
            vars(transform).update(learnt)
        evaluation = Evaluation(columns, transforms, memory is None, **settings)
        if self.bare_column is None:
            evaluation.value = eval(self._core, {**self._values, _RUN: evaluation})
        else:
            evaluation.value = columns[self.bare_column]
        return evaluation

    @cached_property
    def row_wise(self) -> bool:
        """Whether each row's value is known to depend on that row alone."""
        if self.bare_column is not None:
            return True
        return works_row_by_row(self._core, self._values, _RUN)

    def categorical(self, evaluation: Evaluation) -> Any:
        """Apply the outer ``C()``, with its contrast and levels, to a run's value."""
        names = {**self._values, _RUN: evaluation, "core__": evaluation.value}
        return eval(self._outer, names)

    def pieces(self) -> Iterator[tuple[str, "Program"]]:
        """Yield the text and program of each call and operation, innermost first."""
        # Parse again, as compiling has rewritten the first tree in place.
        for piece in Expression(self._expression.code).pieces():
            with contextlib.suppress(FormulaError):  # not every piece is valid alone
                yield piece, Program(piece, *self._given)

    def _read_names(self, columns: Sequence[str], own: Mapping[str, Any]) -> None:
        expression = self._expression
        for use in expression.references(own):
            if scope.is_column(use, columns, own):
                self._columns[id(use.node)] = use.name
                continue
            value = scope.meaning(use, own)
            if value is not scope.ABSENT:
                self._meanings[id(use.node)] = value
            if use.name in own and value is own[use.name]:
                self._own_keys[id(use.node)] = use.name
        if not all(key.isidentifier() for key in own):
            for node in expression.nodes:
                if isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
                    key = expression.source(node)
                    if key in own:
                        self._meanings[id(node)] = own[key]
                        self._own_keys[id(node)] = key

    def _is_built_in(self, node: ast.AST, name: str) -> bool:
        return self._meanings.get(id(node)) is DEFAULTS[name]

    def _log_shift(self, node: ast.expr) -> float | None:
        while isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            function = self._meanings.get(id(node.func))
            if isinstance(node.func, ast.Attribute) and self._is_built_in(
                node.func.value, "np"
            ):
                function = getattr(DEFAULTS["np"], node.func.attr, None)
            for shift, name in enumerate(("log", "log1p")):
                if function is DEFAULTS[name] and id(node.args[0]) in self._columns:
                    return float(shift)
            if function is not DEFAULTS["I"]:
                break
            node = node.args[0]
        return None

    def _mentioned_names(self, node: ast.AST) -> set[str]:
        """Return the names, such as "shift", that a node or its function mentions."""
        if isinstance(node, ast.keyword):
            return {node.arg or ""}
        if isinstance(node, ast.Attribute):
            # Series.where makes missing values, as mask does. np.where only chooses.
            method = node.attr == "where" and not self._is_built_in(node.value, "np")
            return {"mask" if method else node.attr}
        if isinstance(node, ast.Call) and self._is_built_in(node.func, "lag"):
            return {_LAG}
        if function_name(node) in ("transform", "agg", "apply"):
            given = node.args[:1] if isinstance(node, ast.Call) else []
            return {str(n.value) for n in given if isinstance(n, ast.Constant)}
        value = self._meanings.get(id(node))
        return (
            mentioned_names(value)
            if id(node) in self._own_keys and callable(value)
            else set()
        )

    def _handling(self, call: ast.Call) -> Handling:
        """Classify how one call treats missing values."""
        near: list[ast.AST] = [call, call.func, *call.keywords]
        for given in (*call.args, *(keyword.value for keyword in call.keywords)):
            if isinstance(given, ast.Lambda):
                near += ast.walk(given)
            elif isinstance(given, ast.Name):
                near.append(given)
        words = set().union(*map(self._mentioned_names, near))
        method = isinstance(call.func, ast.Attribute)
        if words & _USE_OTHER_ROWS:
            return "other_rows"
        if words & _FILL_MISSING or (method and words & {"replace", "mask"}):
            return "fills"
        return "makes" if words & _MAKE_MISSING else "passes"

    def _compile(self, core: ast.expr) -> None:
        tree = self._expression.tree
        nodes = self._expression.nodes
        handling = {id(n): self._handling(n) for n in nodes if isinstance(n, ast.Call)}
        new: dict[int, ast.AST] = {}
        for node in reversed(nodes):  # children first
            for field, child in ast.iter_fields(node):
                if isinstance(child, list):
                    child[:] = [new.get(id(item), item) for item in child]
                else:
                    setattr(node, field, new.get(id(child), child))
            if isinstance(node, ast.expr):
                new[id(node)] = self._rewritten(node, handling.get(id(node), "passes"))
        self._core = self._code(new[id(core)])
        if self.in_outer_c and isinstance(tree, ast.Call):
            tree.args[0] = ast.Name("core__", ast.Load())
            self._outer = self._code(tree)

    def _code(self, tree: Any) -> Any:
        for node in ast.walk(tree):
            node.lineno = node.end_lineno = 1  # type: ignore[attr-defined]
            node.col_offset = node.end_col_offset = 0  # type: ignore[attr-defined]
        try:
            return compile(ast.Expression(tree), "<formula>", "eval")
        except (RecursionError, MemoryError, SyntaxError):
            raise too_deep(self._expression.code) from None

    def _slot(self, value: Any) -> ast.expr:
        """Store a value under a new name, for the compiled code to refer to."""
        name = f"value{len(self._values)}__"
        self._values[name] = value
        return ast.Name(name, ast.Load())

    def _step(
        self,
        method: str,
        settings: list[Any],
        operands: list[ast.expr],
        keywords: Sequence[ast.keyword] = (),
    ) -> ast.expr:
        """Build the call ``evaluation.method(*settings, *operands, **keywords)``."""
        step = ast.Attribute(ast.Name(_RUN, ast.Load()), method, ast.Load())
        return ast.Call(step, [*map(self._slot, settings), *operands], list(keywords))

    def _columns_as_floats(self, operands: list[ast.expr]) -> list[ast.expr]:
        """Make the operands that are bare columns load as floats, against overflow."""
        for operand in operands if self._floats else []:
            step = getattr(operand, "func", None)
            if isinstance(step, ast.Attribute) and step.attr == "column":
                step.attr = "float_column"
        return operands

    def _rewritten(self, node: ast.expr, handling: Handling) -> ast.expr:
        if id(node) in self._columns:
            return self._step("column", [self._columns[id(node)]], [])
        if id(node) in self._meanings:
            return self._slot(self._meanings[id(node)])
        if isinstance(node, ast.BinOp):
            sides = [node.left, node.right]
            if type(node.op) in _BITS:
                return self._step("on_bits", [_BITS[type(node.op)]], sides)
            symbol = _ARITHMETIC[type(node.op)]
            return self._step("operate", [symbol], self._columns_as_floats(sides))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return self._step("negate", [], [node.operand])
        if isinstance(node, ast.UnaryOp) and type(node.op) in _ARITHMETIC:
            return self._step("operate", [_ARITHMETIC[type(node.op)]], [node.operand])
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            comparison = _COMPARISONS.get(type(node.ops[0]))
            if comparison is not None:
                sides = [node.left, *node.comparators]
                return self._step("compare", [comparison], sides)
        if not isinstance(node, ast.Call):
            return node
        if node in self._lags:
            return self._step("lag", [], node.args, node.keywords)
        if node in self._learning:
            place = self._learning.index(node)
            return self._step("transform", [place], node.args, node.keywords)
        if isinstance(node.func, ast.Attribute):
            if node.func.attr in ("power", "square"):
                self._columns_as_floats(node.args)
            operands = [node.func.value, *node.args]
            settings = [node.func.attr, handling]
            return self._step("method", settings, operands, node.keywords)
        return self._step("call", [handling], [node.func, *node.args], node.keywords)
