"""Proving that a factor's code treats each row by itself.

Trying the code on some rows can show that it depends on other rows, but never that it
does not. So it is run on stand-ins for the columns, which hold no values and allow only
operations that are known to work row by row. The user's own functions get the same
stand-ins, so ``v.clip(0, 1)`` passes in one, and ``v / v.max()`` does not.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from robustmiss.data.formula.evaluator.snapshot import frozen, mentioned_names
from robustmiss.data.formula.evaluator.transforms import DEFAULTS

_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Methods whose arguments may be other columns.
_METHODS = {
    *(*_OPERATORS, *(f"r{name}" for name in _OPERATORS), *_COMPARISONS),
    *("div", "rdiv", "divide", "multiply", "subtract", "abs", "round", "clip"),
    *("between", "where", "mask", "fillna", "combine_first", "astype"),
    *("isna", "isnull", "notna", "notnull", "copy", "rename", "to_numpy"),
}
# Methods that look each value up in their argument, or pass it alone to a function.
_LOOKUPS = {"isin", "map", "apply", "replace"}
# Members of .str and .dt that join rows, or whose result depends on which values occur.
_NOT_BY_CELL = {"cat", "get_dummies", "freq"}
# Functions of NumPy and pandas whose arguments may all be columns.
_FUNCTIONS = {
    *("where", "select", "clip", "round", "around", "fix", "nan_to_num", "isclose"),
    *("column_stack", "sinc", "isna", "isnull", "notna", "notnull"),
}
# Those in which only the argument at this position may be a column.
_FUNCTIONS_OF_ONE = {
    **dict.fromkeys(("asarray", "array", "Series", "float64", "Categorical"), 0),
    **dict.fromkeys(("isin", "digitize", "interp", "cut"), 0),
    **dict.fromkeys(("to_numeric", "to_datetime", "to_timedelta"), 0),
    **dict.fromkeys(("searchsorted", "polyval", "take"), 1),
}
# Those that work row by row on a list of columns, with axis=0.
_SUMMARIES = {
    prefix + name
    for prefix in ("", "nan")
    for name in ("sum", "mean", "median", "min", "max", "std")
}


class _Unknown(BaseException):
    """An operation is not known to work row by row.

    It is no ``Exception``, so that a ``try`` in the user's function does not hide it.
    """


def _unknown(*_: Any, **__: Any) -> NoReturn:
    raise _Unknown


def _column(*_: Any, **__: Any) -> "_Column":
    return _Column()


def _has_column(value: Any) -> bool:
    """Tell whether a value is a column, holds one, or is a function that reads one."""
    if type(value) in (list, tuple, dict):
        return any(map(_has_column, value.values() if type(value) is dict else value))
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [*cells, *(value.__defaults__ or ())]
        # A lambda in the formula itself asks the run for its columns.
        in_formula = any(type(item) is _Run for item in value.__globals__.values())
        asks = in_formula and mentioned_names(value) & {"column", "float_column"}
        return bool(asks) or any(type(item) is _Column for item in held)
    return type(value) is _Column


class _Column:
    """Stands for a column, or for any value that is computed row by row from some.

    It is ``given`` if it is a column of the table, whose categories are fixed.
    """

    __array_priority__ = 10_000
    __class__ = pd.Series  # so that isinstance() takes the branch of a real column
    index = None  # for pd.Series(values, index=v.index)

    def __init__(self, given: bool = False) -> None:
        self.given = given

    def __getattr__(self, name: str) -> Any:
        if name in ("str", "dt") or (name == "cat" and self.given):
            return _Accessor(name)
        if name == "values":
            return _Column()
        if name == "pipe":
            return lambda function, *args, **kwargs: function(self, *args, **kwargs)
        if name in _METHODS | _LOOKUPS:
            return partial(self._method, name)
        raise _Unknown

    def _method(self, name: str, /, *args: Any, **kwargs: Any) -> "_Column":
        given = [*args, *kwargs.values()]
        if kwargs.keys() & {"method", "limit", "by_row"}:
            raise _Unknown
        if name in _LOOKUPS and _has_column(given):
            raise _Unknown
        if name == "apply" and not callable(given[0]):  # a method's name, as "rank"
            raise _Unknown
        for function in filter(callable, given if name in ("where", "mask") else ()):
            function(self)  # pandas passes it the whole column
        return _Column()

    def __setitem__(self, key: Any, value: Any) -> None:
        """Allow ``v[v > 3] = 3``."""
        if type(key) is not _Column or not np.isscalar(value):
            raise _Unknown

    def __array_ufunc__(self, ufunc: Any, method: str, *_: Any, **__: Any) -> Any:
        return _Column() if method == "__call__" and not ufunc.signature else _unknown()

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        return _library_call(function, *args, **kwargs)

    __array__ = __bool__ = __len__ = __iter__ = __contains__ = __getitem__ = _unknown
    __repr__ = _unknown  # the text of a column shows its other rows


for _name in (*_OPERATORS, "and", "or", "xor", "lshift", "rshift"):
    setattr(_Column, f"__{_name}__", _column)
    setattr(_Column, f"__r{_name}__", _column)
for _name in (*_COMPARISONS, "neg", "pos", "abs", "invert", "round"):
    setattr(_Column, f"__{_name}__", _column)


class _Accessor:
    """Stands for ``.str``, ``.dt`` or ``.cat``."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        if member in _NOT_BY_CELL or (self._name == "cat" and member != "codes"):
            raise _Unknown
        if member == "isocalendar":
            return partial(_Accessor, "dt")
        is_method = callable(getattr(getattr(pd.Series, self._name), member, None))
        return _column if is_method else _Column()

    __getitem__ = _column


def _library_call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a function of NumPy or pandas, if it is known to work row by row."""
    name = function.__name__
    if not _has_column([args, kwargs]):
        return function(*args, **kwargs)
    if name in _FUNCTIONS and (name != "where" or len(args) == 3):
        return _Column()
    if name in _SUMMARIES and type(args[0]) in (list, tuple) and kwargs == {"axis": 0}:
        return _Column()
    place = _FUNCTIONS_OF_ONE.get(name, len(args))
    others = [args[:place], args[place + 1 :], kwargs]
    if _has_column(others) or type(args[place]) is not _Column:
        raise _Unknown
    if name == "cut" and np.isscalar(args[1] if args[1:] else kwargs["bins"]):
        raise _Unknown  # a number of bins divides the range of the rows at hand
    return _Column()


class _Library:
    """Stands for NumPy or pandas, most of whose functions would convert a stand-in."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        known = name in {*_FUNCTIONS, *_FUNCTIONS_OF_ONE, *_SUMMARIES}
        return _Function(value) if known else value


class _Function:
    """Stands for a library's function, or for a class such as ``pd.Series``."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _library_call(self._real, *args, **kwargs)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._real)


class _Run:
    """Stands for the ``Evaluation`` that a compiled program calls."""

    def column(self, name: str) -> _Column:
        return _Column(given=True)

    def operate(self, symbol: Callable[..., Any], *operands: Any) -> Any:
        return symbol(*operands)

    def negate(self, value: Any) -> Any:
        return ~value

    def call(self, _: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if function is DEFAULTS["C"]:
            return args[0]
        if isinstance(function, np.vectorize) and function.signature is None:
            return _Column()
        return function(*args, **kwargs)

    def method(
        self, name: str, _: str, owner: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        is_distribution = type(owner).__module__.startswith("scipy.stats")
        if is_distribution and name in ("cdf", "sf", "pdf", "ppf", "logcdf", "logpdf"):
            return _Column()
        return getattr(owner, name)(*args, **kwargs)

    float_column = column
    on_bits = compare = operate
    transform = _column  # it applies what it learnt in training
    lag = _unknown


def works_row_by_row(code: Any, values: Mapping[str, Any], run_name: str) -> bool:
    """Tell whether a compiled program is known to treat each row by itself.

    ``values`` has what its names stand for, and ``run_name`` names its ``Evaluation``.
    """
    # Copies of the user's functions see the stand-ins in place of the two libraries.
    swapped: dict[int, Any] = {id(module): _Library(module) for module in (np, pd)}
    scope = {name: frozen(value, swapped) for name, value in values.items()}
    try:
        return type(eval(code, {**scope, run_name: _Run()})) is _Column
    except (_Unknown, Exception):
        return False
