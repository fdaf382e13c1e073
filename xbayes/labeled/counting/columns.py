"""A column of observations as numbers, or why it holds none."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from xbayes.core.typing import Array
from xbayes.labeled.stack.quantities import Column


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
        is_time = isinstance(bad, times) or type(bad) in (np.datetime64, np.timedelta64)
        raise _not_numbers(name, f"values such as {bad!r}", is_time or hasattr(bad, "calendar"))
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
