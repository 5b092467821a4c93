"""Copies of the caller's values, so that later edits cannot alter a fitted model."""

import copy
import functools
import site
import sysconfig
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    "<frozen",
)


def is_users_function(value: Any) -> bool:
    """Tell a function that the user wrote from one of an installed library."""
    return isinstance(value, FunctionType) and not (
        value.__code__.co_filename.startswith(_LIBRARIES)
    )


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(cell: CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # a variable that is not assigned yet
        return []


def mentioned_names(value: Any) -> set[str]:
    """Return the names in a user's function, and in the user's functions it calls."""
    words: set[str] = set()
    seen = set()
    todo = [value]
    for item in todo:
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, functools.partial):
            todo.append(item.func)
        elif is_users_function(item):
            names = set(_names(item.__code__))
            words |= names
            todo += [item.__globals__[name] for name in names & item.__globals__.keys()]
            todo += [v for cell in item.__closure__ or () for v in _contents(cell)]
        elif callable(item) and not isinstance(item, type):
            words.add(str(getattr(item, "__name__", "")))
            todo += [getattr(item, "__func__", None), vars(type(item)).get("__call__")]
    return words


def frozen(value: Any, memo: dict[int, Any] | None = None) -> Any:
    """Copy a value, or a function with the variables that it reads, if it can be."""
    memo = {} if memo is None else memo
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, ModuleType):
        return value
    if is_users_function(value):
        return _frozen_function(value, memo)
    if type(value) is functools.partial:
        keywords = {name: frozen(v, memo) for name, v in value.keywords.items()}
        arguments = [frozen(v, memo) for v in value.args]
        return functools.partial(frozen(value.func, memo), *arguments, **keywords)
    try:
        return copy.deepcopy(value)
    except Exception:  # such as an open file; ChangeCheck notices if it changes
        return value


def _frozen_function(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    source = function.__globals__
    scope = {k: source[k] for k in source.keys() & {"__builtins__", "__name__"}}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = FunctionType(function.__code__, scope, function.__name__, None, cells)
    memo[id(function)] = twin  # before its variables, as it may call itself
    names = set(_names(function.__code__))
    if names & {"eval", "globals", "query"}:
        scope.update(source)  # it may read any name
    for name in names & source.keys():
        scope[name] = frozen(source[name], memo)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        for value in _contents(original):
            cell.cell_contents = frozen(value, memo)
    twin.__defaults__ = frozen(function.__defaults__, memo)
    twin.__kwdefaults__ = frozen(function.__kwdefaults__, memo)
    vars(twin).update(vars(function))
    return twin
