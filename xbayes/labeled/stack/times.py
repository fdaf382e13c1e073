"""Dates in any zone, calendar and resolution.

Labels of times are local clock times, as netCDF can hold them, and an attribute names their zone.
Where the clocks repeat an hour in autumn, the second pass is labeled a microsecond later.
"""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.typing import Array, FloatArray

ZONE = "time_zone"

_DAY = np.timedelta64(1, "D")


def is_cftime(values: Any) -> bool:
    """Whether an array holds dates of a model's calendar."""
    return values.dtype.kind == "O" and any(hasattr(each, "calendar") for each in values[:1])


def in_years(dates: pd.DatetimeIndex | xr.CFTimeIndex) -> FloatArray:
    """Dates as their year and a share of it that ascends."""
    index: Any = dates
    seconds = index.second + index.microsecond / 1e6
    hours = index.hour + index.minute / 60 + seconds / 3600
    days = index.day_of_year if hasattr(index, "day_of_year") else index.dayofyear
    return np.asarray(index.year + (days + hours / 24) / 368, float)


def as_dates(values: Any) -> pd.DatetimeIndex:
    """Dates from text or from any type. Those of several zones come in UTC."""
    if pd.api.types.infer_dtype(values) not in ("date", "datetime", "datetime64"):
        values = [pd.NaT if pd.isna(each) else pd.Timestamp(str(each)) for each in values]
    try:
        return pd.DatetimeIndex(values)
    except pd.errors.OutOfBoundsDatetime:  # Before pandas 3, the default is nanoseconds.
        return pd.DatetimeIndex(values, dtype="datetime64[us]")
    except (TypeError, ValueError):
        if any(each is not pd.NaT and each.tzinfo is None for each in values):
            raise ValueError("some have a time zone, and some have none") from None
        return pd.DatetimeIndex(pd.to_datetime(values, utc=True))


def zone_attrs(zone: Any) -> dict[str, str]:
    """What labels say of their zone: a name that pandas reads, whichever library made it."""
    if zone is None:
        return {}
    offset = zone.utcoffset(None)
    name = getattr(zone, "_filename", zone) if offset is None else datetime.timezone(offset)
    return {ZONE: str(name).rpartition("zoneinfo/")[2]}


def local_labels(times: pd.DatetimeIndex) -> Array:
    """The clock times, all of which differ if the times do."""
    local = times.tz_localize(None)
    if times.tz is None:
        return np.asarray(local)
    again = times.notna() & (times != local.tz_localize(times.tz, np.ones(len(times), bool)))
    return np.asarray(local) + again.astype("m8[us]") if again.any() else np.asarray(local)


def in_utc(times: pd.DatetimeIndex, zone: str = "UTC") -> Array:
    """The instants. Times without a zone of their own are labels in this one."""
    if times.tz is not None:
        return np.asarray(times.tz_convert(None))
    if zone == "UTC":
        return np.asarray(times)
    first, second = (
        in_utc(times.tz_localize(zone, np.full(len(times), summer), "shift_forward"))
        for summer in (True, False)
    )
    again = (first != second) & (times.microsecond % 1000 == 1)
    return np.where(again, second - np.timedelta64(1, "us"), first) if again.any() else first


def in_zone_of(labels: xr.Variable, attrs: Mapping[Any, Any]) -> "pd.Index[Any]":
    """Labels as they would be beside others with these attrs, if both name a zone."""
    if ZONE not in labels.attrs or ZONE not in attrs:
        return labels.to_index()
    utc = in_utc(pd.DatetimeIndex(labels.values), labels.attrs[ZONE])
    return pd.Index(local_labels(pd.DatetimeIndex(utc, tz="UTC").tz_convert(attrs[ZONE])))


def days_since(origin: np.datetime64, times: Array) -> FloatArray:
    """Whole seconds are subtracted apart, since nanoseconds overflow after 292 years."""
    start = origin.astype("M8[s]")
    seconds = times.astype("M8[s]")
    return np.asarray((seconds - start) / _DAY + ((times - seconds) - (origin - start)) / _DAY)


def in_calendar(date: Any, calendar: str) -> Any:
    """A date of cftime, from text or from the year, month and day of another."""
    return xr.date_range(str(date), periods=1, calendar=calendar, use_cftime=True)[0]


def calendar_days_since(origin: Any, dates: "pd.Series[Any]") -> FloatArray:
    """Days in the calendar of a date of cftime. Other dates count by their year, month and day."""

    def days(date: Any) -> float:
        if getattr(date, "calendar", None) != origin.calendar:
            date = in_calendar(date, origin.calendar)
        return float((date - origin) / datetime.timedelta(days=1))

    return dates.map(days, na_action="ignore").to_numpy(float, na_value=np.nan)
