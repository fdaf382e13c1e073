"""The times of rows: from an index, or from a table's column of dates. Text is never parsed."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import is_dask_collection

from xbayes.core.typing import FloatArray
from xbayes.labeled.stack import times
from xbayes.labeled.stack.quantities import Column, native_table, to_column, typed


class Times(NamedTuple):
    """Numbers that ascend in time, or None if the rows do. Dates count in years."""

    values: Any
    is_dated: bool


def times_of_index(index: "pd.Index[Any]") -> Times | None:
    """Those of its first level of dates or durations, or of numbers called "time"."""
    for level in map(index.get_level_values, range(index.nlevels)):
        column = to_column(level)
        if holds_dates(column):
            return Times(in_years(column), True)
        if column.dtype.kind == "m" or (level.name == "time" and column.dtype.kind in "fiu"):
            return Times(np.asarray(column).astype(float), False)
    return None


def holds_dates(column: Column) -> bool:
    """Whether it holds dates of any type, by its first value."""
    if column.dtype.kind != "O":
        return bool(column.dtype.kind == "M")
    if isinstance(column.dtype, pd.StringDtype):
        return False
    first = column[column.notna()].iloc[:1].astype(object)
    return times.is_cftime(first.to_numpy()) or typed(first).dtype.kind == "M"


def in_years(column: Column) -> FloatArray:
    """Dates of any type as their year and a share of it that ascends. NaN where one is missing."""
    present = column.notna().to_numpy()
    known = column[present]
    if isinstance(known.dtype, pd.CategoricalDtype):
        known = known.astype(object)
    if known.dtype == object and times.is_cftime(known.to_numpy()):
        dates: Any = xr.CFTimeIndex(known.to_numpy())
    else:
        dates = pd.DatetimeIndex(typed(known))
    years = np.full(len(column), np.nan)
    years[present] = times.in_years(dates)
    return years


def date_columns(data: Any) -> list[Hashable]:
    """The names under which a table or a Dataset holds dates."""
    if isinstance(data, xr.Dataset):
        data = {name: each for name, each in data.data_vars.items() if each.ndim == 1}
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}
    elif is_dask_collection(data) and hasattr(data, "columns"):
        # Only values show what a column of objects holds.
        data = data.head() if (data.dtypes == np.dtype(object)).any() else data._meta_nonempty
    if isinstance(data, Mapping | pd.DataFrame):
        return [name for name, values in data.items() if _are_dates(values)]
    if (frame := native_table(data)) is None:
        return []
    schema = frame.collect_schema()
    return [name for name, kind in schema.items() if kind in (nw.Date, nw.Datetime)]


def _are_dates(values: Any) -> bool:
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O":
        return kind == "M" and np.ndim(values) == 1
    if isinstance(values, list | tuple):
        return holds_dates(to_column(values[:100]))
    return np.ndim(values) == 1 and holds_dates(to_column(values))
