"""Keeping the user's settings of NumPy and xarray out of the package's own arithmetic."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import ParamSpec, TypeVar

import numpy as np
import xarray as xr

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Class = TypeVar("_Class", bound=type)


@contextmanager
def default_settings() -> Iterator[None]:
    """Let tails underflow, and arrays broadcast."""
    # xarray's options are the whole process's, so they are left alone where they can be.
    broadcasts = xr.get_options()["arithmetic_broadcast"]
    with (
        np.errstate(all="warn", under="ignore"),
        nullcontext() if broadcasts else xr.set_options(arithmetic_broadcast=True),
    ):
        yield


def with_default_settings(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a public call, or a task of a graph."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with default_settings():
            return function(*args, **kwargs)

    return wrapped


def methods_with_default_settings(kind: _Class) -> _Class:
    """The same for the public methods that a class defines."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and (name == "__call__" or not name.startswith("_")):
            setattr(kind, name, with_default_settings(member))
    return kind
