"""A column of observations as numbers, or why it holds none."""

import datetime
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from xbayes.core.typing import Array
from xbayes.labeled.stack.quantities import Column

_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    np.datetime64,
    np.timedelta64,
)


def to_numbers(column: Column, name: Hashable) -> Array:
    """Plain numbers, with NaN for what is missing. float32 stays, as NumPy would bin it."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind in "fiub":
        return column.to_numpy(np.float32 if dtype == np.float32 else float, na_value=np.nan)
    present = column.dropna()
    if all(map(_is_number, present.iloc[:1])):
        with suppress(TypeError, ValueError):
            return column.astype(object).to_numpy(float, na_value=np.nan)
    bad = next(value for value in present if not _is_number(value))
    if isinstance(bad, str) and (sign := bad.strip()[:1]) and sign in "<>≤≥":
        kind, flag = ("left", f"{name}_below") if sign in "<≤" else ("right", f"{name}_above")
        raise ValueError(
            f"{name!r} holds {bad!r}, which is a limit and no number. Split it into a value and a "
            "flag:\n"
            f"    table[{flag!r}] = table[{name!r}].astype(str).str.contains({sign!r})\n"
            f"    table[{name!r}] = pandas.to_numeric(table[{name!r}].replace('[{sign}= ]', '', "
            "regex=True))\n"
            f"Then give estimate_observations censored={{{name!r}: ({kind!r}, {flag!r})}}."
        )
    if isinstance(bad, str | bytes):
        raise ValueError(
            f"{name!r} holds {bad!r}, which is not a number. Tell the file's reader how it writes "
            "numbers, as in pandas.read_csv(..., decimal=',', na_values=['n/a'])."
        )
    if isinstance(bad, _TIMES) or hasattr(bad, "calendar"):
        raise ValueError(
            f"{name!r} holds dates or times such as {bad!r}, not real numbers. Convert it first, "
            "as to days since a start, or group by it with by=."
        )
    raise ValueError(f"{name!r} holds values such as {bad!r}, not real numbers. Convert it first.")


def _is_number(value: Any) -> bool:
    if isinstance(value, _TIMES):
        return False
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
