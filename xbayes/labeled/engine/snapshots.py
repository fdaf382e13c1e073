"""A user's function as it is now, for a graph that runs later."""

import copy
import functools
import operator
from collections import Counter, OrderedDict, defaultdict, deque
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np
import xarray as xr

from xbayes.labeled.engine.shared import global_names

_MAPPINGS = (dict, defaultdict, OrderedDict, Counter)


def snapshot(value: Any, done: dict[int, Any] | None = None, home: Any = None) -> Any:
    """A copy that keeps what a function refers to, such as the variable of a loop.

    Arrays and plain containers are copied, and functions are followed within the `home` module of
    the first. Any other object stays itself, since its identity may matter, as a sentinel's does.
    """
    done = {} if done is None else done
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, functools.partial):
        function, args, named = (
            snapshot(each, done, home) for each in (value.func, value.args, value.keywords)
        )
        return functools.partial(function, *args, **named)
    if isinstance(value, MethodType):
        return MethodType(
            snapshot(value.__func__, done, home), snapshot(value.__self__, done, home)
        )
    if isinstance(value, FunctionType):
        is_ours = home is None or value.__globals__ is home or "<" in value.__qualname__
        return _copied_function(value, done) if is_ours else value
    if isinstance(value, tuple):
        done[id(value)] = _copied_tuple(value, done, home)
    elif type(value) in (list, deque, *_MAPPINGS):
        # It is known before its items are copied, since they may refer to it.
        new = done[id(value)] = copy.copy(value)
        for key, item in value.items() if type(value) in _MAPPINGS else enumerate(value):
            new[key] = snapshot(item, done, home)
    elif isinstance(value, np.ndarray | set | bytearray):
        done[id(value)] = copy.copy(value)
    elif isinstance(value, xr.Dataset) or hasattr(type(value), "__array__"):
        with suppress(Exception):  # An array on disk may refuse, each in its own way.
            done[id(value)] = copy.deepcopy(value)
    return done.get(id(value), value)


def _copied_tuple(old: tuple[Any, ...], done: dict[int, Any], home: Any) -> tuple[Any, ...]:
    items = [snapshot(item, done, home) for item in old]
    if all(map(operator.is_, items, old)):
        return old
    if type(old) is tuple or hasattr(old, "_fields"):
        return tuple.__new__(type(old), items)
    return old


def _copied_function(function: FunctionType, done: dict[int, Any]) -> FunctionType:
    home = function.__globals__
    cells = function.__closure__ or ()
    names = dict(home)
    new_cells = tuple(CellType() for _ in cells)
    new = done[id(function)] = FunctionType(function.__code__, names, closure=new_cells or None)
    # Under a local name it is pickled by value, and not imported anew.
    new.__qualname__ = f"<snapshot>.{function.__name__}"
    for name in home.keys() & global_names(function.__code__):
        names[name] = snapshot(home[name], done, home)
    for old, cell in zip(cells, new_cells, strict=True):
        with suppress(ValueError):  # The cell is empty.
            cell.cell_contents = snapshot(old.cell_contents, done, home)
    new.__defaults__ = snapshot(function.__defaults__, done, home)
    new.__kwdefaults__ = snapshot(function.__kwdefaults__, done, home)
    return new
