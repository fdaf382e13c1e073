"""One column of observations in the forms that arrays come in: masked, with units, as text."""

import datetime
import enum
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.typing import Array

Column: TypeAlias = "pd.Series[Any]"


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


def to_column(values: Any) -> Column:
    """A 1-D array as pandas can work on it. What is masked is missing."""
    values = split_units(values)[0]
    if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype):
        return values
    if isinstance(values, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.asanyarray(values)
    dtype = np.float32 if array.dtype.char == "e" else array.dtype.newbyteorder("=")
    column = pd.Series(np.ma.getdata(array).astype(dtype, copy=False), copy=False)
    if np.ma.is_masked(array):
        # Integers stay exact, since they may be labels.
        whole = column.convert_dtypes() if array.dtype.kind in "iub" else column
        return whole.mask(np.ma.getmaskarray(array))
    return column


def unmasked(chunk: Array) -> Array:
    """Numbers, with NaN for those that are masked."""
    if np.ma.is_masked(chunk):
        return np.asarray(np.where(np.ma.getmaskarray(chunk), np.nan, np.ma.getdata(chunk)))
    return np.asarray(chunk)


def to_numbers(column: Column, name: Hashable) -> Array:
    """Plain numbers, with NaN for what is missing. float32 stays, as NumPy would bin it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind in "fiub":
        narrow = dtype == np.float32
        return column.to_numpy(np.float32 if narrow else float, na_value=np.nan)
    if dtype.kind not in "OUS":
        raise _not_numbers(name, str(column.dtype), dtype.kind in "mM")
    values = column.astype(object).to_numpy(copy=True)
    missing = pd.isna(values)
    values[missing] = np.nan
    if missing.all() or _is_number(bad := values[missing.argmin()]):
        try:
            return values.astype(float)
        except (TypeError, ValueError):
            bad = next(value for value in values if not _is_number(value))
    if not isinstance(bad, str | bytes):
        times = datetime.date | datetime.time | datetime.timedelta | pd.Period
        is_time = isinstance(bad, times | np.datetime64 | np.timedelta64) or hasattr(
            bad, "calendar"
        )
        raise _not_numbers(name, f"values such as {bad!r}", is_time)
    raise ValueError(
        f"{name!r} holds {bad!r}, which is not a number. Tell the file's reader how it writes "
        "numbers, as in pandas.read_csv(..., decimal=',', na_values=['n/a'])."
    )


def _not_numbers(name: Hashable, what: str, is_time: bool) -> ValueError:
    if not is_time:
        return ValueError(f"{name!r} holds {what}, not real numbers. Convert it first.")
    return ValueError(
        f"{name!r} holds dates or times ({what}), not real numbers. Convert it first, as to days "
        "since a start, or group by it with by=."
    )


def _is_number(value: Any) -> bool:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return False
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
