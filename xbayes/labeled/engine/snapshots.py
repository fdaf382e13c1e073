"""A user's function as it is now, for a graph that runs later."""

import copy
import functools
from contextlib import suppress
from types import CellType, FunctionType, MethodType
from typing import Any

from xbayes.labeled.engine.shared import global_names


def snapshot(value: Any, done: dict[int, Any] | None = None, home: Any = None) -> Any:
    """A copy that keeps what a function refers to, such as the variable of a loop.

    Functions are followed within the `home` module of the first. What cannot be copied is shared.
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
    with suppress(Exception):  # Any object may refuse, each in its own way.
        return copy.deepcopy(value)
    return value


def _copied_function(function: FunctionType, done: dict[int, Any]) -> FunctionType:
    home, cells = function.__globals__, function.__closure__ or ()
    names, new_cells = dict(home), tuple(CellType() for _ in cells)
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
