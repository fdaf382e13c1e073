"""Plain numbers and names from arguments that have units, masks or types of their own."""

import datetime
import enum
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.typing import Array

SECONDS = "s"
"""The units of a variable that comes as durations."""

_DURATIONS = {
    name: pd.Timedelta(f"1{code}")
    for code, names in {
        "ns": ("ns", "nanosecond", "nanoseconds"),
        "us": ("us", "microsecond", "microseconds"),
        "ms": ("ms", "millisecond", "milliseconds"),
        "s": ("s", "sec", "second", "seconds"),
        "min": ("min", "minute", "minutes"),
        "h": ("h", "hr", "hour", "hours"),
        "D": ("d", "day", "days"),
    }.items()
    for name in names
}


def plain_name(name: Hashable) -> Hashable:
    """A name, or the text that a member of a `(str, Enum)` stands for."""
    return name.value if isinstance(name, str) and isinstance(name, enum.Enum) else name


def find_name(name: Hashable, names: Sequence[Hashable]) -> int | None:
    """Where a name is listed: itself, or else its text, as a histogram makes of an integer."""
    if name in names:
        return list(names).index(name)
    texts, text = [str(plain_name(each)) for each in names], str(plain_name(name))
    return texts.index(text) if text in texts else None


def split_units(values: Any) -> tuple[Any, str | None]:
    """The numbers of a quantity, as of pint or astropy, and its units. Other values have none."""
    if isinstance(values, xr.DataArray):
        return split_units(values.data)
    if isinstance(values, pd.Series):
        quantity = getattr(values.array, "quantity", None)
        return (values, None) if quantity is None else split_units(quantity)
    units = getattr(values, "units", getattr(values, "unit", None))
    if units is None or not hasattr(values, "to"):
        return values, None
    return (values.magnitude if hasattr(values, "magnitude") else values.value), str(units)


def has_units(value: Any) -> bool:
    """Whether an argument is a quantity, or lists one."""
    if isinstance(value, list | tuple):
        return any(map(has_units, value))
    return split_units(value)[1] is not None


def in_units(value: Any, units: str | None, what: str) -> Any:
    """An argument, with each quantity in it as numbers in the units of its variable."""
    if isinstance(value, list | tuple):
        each = [in_units(item, units, what) for item in value]
        return each if isinstance(value, list) else tuple(each)
    own = split_units(value)[1]
    if own is None:
        return value
    if units is None:
        raise ValueError(
            f"{what} is in {own}, but the variable has no units. Give it units, or give plain "
            "numbers."
        )
    try:
        converted = (value.data if isinstance(value, xr.DataArray) else value).to(units)
    except Exception as error:  # Each library of units has errors of its own.
        raise ValueError(
            f"{what} is in {own}, which does not convert to the variable's {units!r} ({error}). "
            "Give it in those units."
        ) from None
    return np.asarray(split_units(converted)[0])[()]


def units_of(value: Any) -> str | None:
    """The units of a quantity or of durations, or of the first in a list."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(units_of, value)), None)
    return SECONDS if _is_duration(value) else split_units(value)[1]


def plain_numbers(value: Any, units: str | None, what: str) -> Any:
    """An argument as numbers in its variable's units, with NaN for what is masked.

    Quantities and durations are converted. A DataArray keeps its labels.
    """
    if isinstance(value, list | tuple):
        each = [plain_numbers(item, units, what) for item in value]
        return each if isinstance(value, list) else tuple(each)
    if isinstance(value, xr.DataArray):
        own = units_of(value)
        return value.copy(deep=False, data=plain_numbers(value.data, units, what)) if own else value
    if _is_duration(value):
        if units not in _DURATIONS:
            raise ValueError(
                f"{what} holds durations, but the variable's units are {units!r}. Give it units "
                "such as 's', 'min', 'h' or 'd', or give plain numbers."
            )
        return np.asarray(pd.to_timedelta(np.ravel(value)) / _DURATIONS[units]).reshape(
            np.shape(value)
        )[()]
    value = in_units(value, units, what)
    return unmasked(value) if isinstance(value, np.ma.MaskedArray) else value


def _is_duration(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind == "m" or isinstance(value, datetime.timedelta)


def unmasked(chunk: Array) -> Array:
    """Numbers, with NaN for those that are masked."""
    if np.ma.is_masked(chunk):
        return np.asarray(np.where(np.ma.getmaskarray(chunk), np.nan, np.ma.getdata(chunk)))
    return np.asarray(chunk)
