"""Plain numbers and names from arguments that have units, masks or types of their own."""

import enum
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.typing import Array


def plain_name(name: Hashable) -> Hashable:
    """A name, or the text that a member of a `(str, Enum)` stands for."""
    return name.value if isinstance(name, str) and isinstance(name, enum.Enum) else name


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


def unmasked(chunk: Array) -> Array:
    """Numbers, with NaN for those that are masked."""
    if np.ma.is_masked(chunk):
        return np.asarray(np.where(np.ma.getmaskarray(chunk), np.nan, np.ma.getdata(chunk)))
    return np.asarray(chunk)
