"""The one reader of a user's values, whatever their library, type, mask or units."""

import datetime
import decimal
import enum
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.extensions import ExtensionDtype

from xbayes.core.errors import warn
from xbayes.core.typing import Array
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.stack.times import as_dates
from xbayes.labeled.stack.units import same_units, with_operators

Column: TypeAlias = "pd.Series[Any]"

LEFT_EDGES = "xbayes_left_edges"
RIGHT_EDGES = "xbayes_right_edges"
"""The attrs of labels that stand for ranges. They list those, so that new labels are noticed."""

_FOR_PANDAS: dict[str, type] = {"e": np.float32, "g": np.float64, "S": object}
"""What stands in for float16, long double and bytes, which pandas cannot index."""

SECONDS = "s"
"""The units of a variable that comes as durations."""

_DURATIONS = {
    name: np.ones((), f"m8[{code}]")
    for code, names in {
        "ns": ("ns", "nanosecond", "nanoseconds"),
        "us": ("us", "microsecond", "microseconds"),
        "ms": ("ms", "millisecond", "milliseconds"),
        "s": ("s", "sec", "second", "seconds"),
        "m": ("min", "minute", "minutes"),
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
    texts = [str(plain_name(each)) for each in names]
    text = str(plain_name(name))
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
    """Whether an argument is a quantity or durations, or lists one."""
    return units_of(value) is not None


def units_of(value: Any) -> str | None:
    """The units of a quantity or of durations, or of the first in a list."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(units_of, value)), None)
    if (units := split_units(value)[1]) or not _is_data(value):
        return units
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return SECONDS if (typed(to_column(value)).dtype.kind if kind == "O" else kind) == "m" else None


def _is_data(value: Any) -> bool:
    return hasattr(value, "__array__") or isinstance(value, datetime.timedelta | decimal.Decimal)


def plain_numbers(value: Any, units: str | None, what: str, strict: bool = True) -> Any:
    """An argument with its numbers in NumPy, in its variable's units, and NaN if they are missing.

    Lists, tuples and DataArrays keep their form, and what holds no numbers stays as it is. Unless
    `strict`, a quantity that has no known units to convert to only warns.
    """
    if isinstance(value, list | tuple):
        each = [plain_numbers(item, units, what, strict) for item in value]
        return each if isinstance(value, list) else tuple(each)
    if isinstance(value, xr.DataArray):
        own = value.attrs.get("units", units)
        if units and not same_units(own, units) and not has_units(value):
            warn(f"{what} is in {own}, but the variable in {units}. If those differ, convert it.")
        data = plain_numbers(value.data, units, what, strict)
        return value if data is value.data else value.copy(deep=False, data=data)
    if split_units(value)[1] is not None:
        value = _converted(value, units, what, strict)
    sample = value._meta if isinstance(value, da.Array) else value
    if type(sample) is np.ndarray and sample.dtype.kind not in "mO":
        return value
    if isinstance(value, da.Array):
        read = partial(plain_numbers, units=units, what=what)
        return value.map_blocks(read, meta=np.empty(sample.shape))
    if value is pd.NA or value is pd.NaT:
        return np.nan
    if not _is_data(value):
        return value
    column = to_column(value)
    column = typed(column.astype(object) if column.dtype == "category" else column)
    numbers = column.to_numpy()
    if numbers.dtype.kind == "m":
        if units not in _DURATIONS:
            raise ValueError(
                f"{what} holds durations, but the variable's units are {units!r}. Give it units "
                "such as 's', 'min', 'h' or 'd', or give plain numbers."
            )
        numbers = numbers / _DURATIONS[units]
    return numbers.reshape(np.shape(value))[()] if numbers.dtype.kind in "fiu" else value


def as_durations(values: Any, what: str) -> Any:
    """Quantities of time as durations. Other values stay as they are."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if split_units(first)[1] is None:
        return values
    return np.round(np.multiply(plain_numbers(values, SECONDS, what), 1e6)).astype("m8[us]")


def _converted(quantity: Any, units: str | None, what: str, strict: bool) -> Any:
    numbers, own = split_units(quantity)
    if same_units(own, units or ""):
        return numbers
    problem = "but the variable has no units"
    remedy = "Give it units, or give plain numbers."
    if units is not None:
        try:
            return split_units(as_data(quantity).to(with_operators(units)))[0]
        except Exception as error:  # Each library of units has errors of its own.
            problem = f"which does not convert to the variable's {units!r} ({error})"
            remedy = "Give plain numbers in those units."
            strict |= isinstance(error, TypeError)  # Both are known, and of different dimensions.
    if strict:
        raise ValueError(f"{what} is in {own}, {problem}. {remedy}")
    warn(f"{what} is in {own}, {problem}, so its numbers are taken as they are. {remedy}")
    return numbers


def to_column(values: Any) -> Column:
    """Any array for pandas: flat, without its units, and missing where it is masked."""
    if isinstance(values, xr.DataArray) and not isinstance(values.dtype, np.dtype):
        values = values.to_index().astype(values.dtype) if values.ndim else values.data
    values = split_units(values)[0]
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        values = pd.arrays.ArrowExtensionArray(values)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiub":
        return pd.Series(pd.array(values).__arrow_array__().to_pandas())
    if isinstance(values, list | tuple | pd.Index) or isinstance(dtype, ExtensionDtype):
        return pd.Series(values, dtype=dtype)
    if not isinstance(values, pd.Series):
        foreign = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(foreign, nw.Series):
            return _from_narwhals(foreign)
    array = np.asanyarray(values.compute() if isinstance(values, da.Array) else values).ravel()
    dtype = _FOR_PANDAS.get(array.dtype.char, array.dtype.newbyteorder("="))
    column = pd.Series(np.ma.getdata(array).astype(dtype, copy=False), copy=False)
    if np.ma.is_masked(array):
        # Integers stay exact, since they may be labels.
        whole = column.convert_dtypes() if array.dtype.kind in "iub" else column
        return whole.mask(np.ma.getmaskarray(array))
    return column


def _from_narwhals(column: "nw.Series[Any]") -> Column:
    """A column of another library, exactly, and without the need for pyarrow."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(dtype.time_zone))
    if dtype == nw.Enum or dtype == nw.Categorical:
        ordered = nw.is_ordered_categorical(column)
        categories = column.cat.get_categories().to_list() if ordered else None
        return pd.Series(pd.Categorical(column.to_list(), categories))
    if dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64" if dtype.is_signed_integer() else "UInt64")
    return to_column(column.to_numpy())


def typed(column: Column) -> Column:
    """Numbers, dates and durations in their own types, so that none pass for labels.

    A period is its start.
    """
    held = pd.api.types.infer_dtype(column.dropna())
    if held == "period":
        return pd.Series(pd.PeriodIndex(column).to_timestamp())
    if held in ("date", "datetime", "datetime64"):
        return pd.Series(as_dates(column))
    if held in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if held not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return column
    plain = pd.Series(np.asarray(column))
    if plain.dtype != object or held == "boolean":
        return plain
    return pd.Series(column.to_numpy(float, na_value=np.nan))


def as_data(values: Any) -> Any:
    """A column as a DataArray can hold it, with its units or its zone."""
    values = getattr(getattr(values, "array", None), "quantity", values)
    if split_units(values)[1] is not None:
        return values
    column = to_column(values)
    return column.array if isinstance(column.dtype, pd.DatetimeTZDtype) else np.asarray(column)


def native_table(data: Any) -> "nw.DataFrame[Any] | nw.LazyFrame[Any] | None":
    """A table of any library that narwhals reads, or None."""
    frame = nw.from_native(data, pass_through=True)
    if frame is data and hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame = nw.from_arrow(data, backend="pyarrow")
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None


def edge_numbers(labels: Array) -> Array:
    """Labels as the attribute `LEFT_EDGES` lists them: times in seconds."""
    kind = labels.dtype.kind
    return (labels.astype(f"{kind}8[s]") if kind in "mM" else labels).astype(float)


def unmasked(chunk: Array) -> Array:
    """Numbers, with NaN for those that are masked."""
    if np.ma.is_masked(chunk):
        return np.asarray(np.where(np.ma.getmaskarray(chunk), np.nan, np.ma.getdata(chunk)))
    return np.asarray(chunk)
