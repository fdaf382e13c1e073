"""A formula's covariates: as a result stores them, and as numbers or categories for formulaic."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import unknown_name_error, warn
from xbayes.core.typing import Array
from xbayes.labeled.stack import times
from xbayes.labeled.stack.labels import as_known
from xbayes.labeled.stack.quantities import (
    LEFT_EDGES,
    RIGHT_EDGES,
    Column,
    as_durations,
    edge_numbers,
    plain_numbers,
    split_units,
    to_column,
    typed,
)

# Plain "units" would have netCDF's readers turn days into durations.
_LEVELS = "levels"
_LEVEL_TYPE = "xbayes_level_type"
UNITS = "xbayes_units"
CHECKSUM = "xbayes_checksum"
_OWN_ZONE = "xbayes_own_zone"

_LEVEL_TYPES: dict[str, Any] = {"integer": int, "floating": float, "boolean": "True".__eq__}
"""The way back from the text of levels that are numbers."""

_PLAIN_TYPES = np.float64, np.float32, np.int64, np.bool_
"""Those that formulaic takes as they are."""

QUARTILE = "fitted_quartile"
"""The dim of a covariate's least value, its three quartiles, and its greatest value."""

TYPICAL = 2
"""The place of the median along it, or of the most frequent level."""


def stored(coordinate: xr.DataArray, sizes: Mapping[Any, int]) -> xr.Variable:
    """A covariate for each sample, flat, in a form that netCDF returns unchanged."""
    name = str(coordinate.name)
    column = typed(to_column(coordinate))
    attrs = {k: v for k, v in coordinate.attrs.items() if k == times.ZONE}
    attrs["long_name"] = f"{name} of the fitted samples"
    if units := split_units(coordinate)[1] or coordinate.attrs.get("units"):
        attrs[UNITS] = units
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
        attrs[_LEVELS] = [_text(level) for level in levels]
        if levels.inferred_type in _LEVEL_TYPES:
            attrs[_LEVEL_TYPE] = levels.inferred_type
        values = _texts(column)
    elif isinstance(column.dtype, pd.DatetimeTZDtype):
        attrs |= {times.ZONE: "UTC", _OWN_ZONE: times.zone_attrs(column.dt.tz)[times.ZONE]}
        values = times.in_utc(pd.DatetimeIndex(column))
    elif column.dtype.kind == "O" and not times.is_cftime(column.dropna()):
        values = _texts(column)
    else:
        values = column.to_numpy()
    spread = xr.Variable(coordinate.dims, values.reshape(coordinate.shape)).set_dims(sizes)
    covariate = xr.Variable("observation", spread.values.ravel(), attrs)
    covariate.attrs[CHECKSUM] = _checksum(read_fitted(name, covariate))
    return covariate


def quartiles(name: str, fitted: xr.Variable, complete: Array) -> xr.Variable:
    """What a result keeps of a covariate: its type, its range, and the quartiles of the rows that
    are `complete`."""
    column = read_fitted(name, fitted)
    attrs = fitted.attrs | {"long_name": f"range and quartiles of the fitted {name}"}
    numbers = pd.Series(getattr(column, "codes", column)).to_numpy(float, na_value=np.nan)
    rows = np.flatnonzero(complete)
    ranks = np.rint(np.linspace(0, len(rows) - 1, 5)).astype(int)
    picked = rows[np.argpartition(numbers[rows], ranks)[ranks]]
    if isinstance(column, pd.Categorical):
        attrs.setdefault(_LEVELS, column.categories.tolist())
        codes = column.codes[rows]
        picked[TYPICAL] = rows[np.argmax(codes == np.bincount(codes).argmax())]
    elif (
        fitted.dtype.kind in "MO"
    ):  # Dates count from the earliest, also if its row is not complete.
        picked[0] = np.nanargmin(numbers)
    del attrs[CHECKSUM]
    found = xr.Variable(QUARTILE, fitted.values[picked], attrs)
    found.attrs[CHECKSUM] = _checksum(read_fitted(name, found))
    return found


def read_fitted(name: str, fitted: xr.Variable) -> Any:
    """The fitted samples' own values, which must be those that were stored."""
    column = fitted.values.ravel()
    if column.dtype not in _PLAIN_TYPES:
        attrs = {key: each for key, each in fitted.attrs.items() if key != _OWN_ZONE}
        own = xr.Variable(fitted.dims, fitted.values, attrs)
        column = read(name, own.values, own)
    if CHECKSUM in fitted.attrs and str(fitted.attrs[CHECKSUM]) != _checksum(column):
        raise ValueError(
            f"The fitted values of {name!r} have changed, and with them the formula's ranges "
            "or levels. Use the whole result, as regress returned it, or fit again."
        )
    return column


def _checksum(column: Any) -> str:
    """Of a covariate's numbers, or its levels' positions. Storing it as float32 changes nothing."""
    with np.errstate(over="ignore"):
        numbers = np.asarray(getattr(column, "codes", column)).astype("<f4")
    return f"{zlib.crc32(np.where(np.isnan(numbers), -np.inf, numbers + 0).astype('<f4').data):08x}"


def in_fitted_units(name: str, values: Any, fitted: xr.Variable) -> Any:
    """New values, with quantities and durations converted to what the covariate holds."""
    if fitted.dtype.kind in "fiu" or _LEVEL_TYPE in fitted.attrs:
        return plain_numbers(values, fitted.attrs.get(UNITS), repr(name), strict=False)
    return as_durations(values, repr(name)) if fitted.dtype.kind == "m" else values


def at_middles(labels: xr.DataArray) -> xr.DataArray:
    """The middle of each range, if these are still the left edges that counting gave to ranges."""
    if LEFT_EDGES not in labels.attrs or labels.dtype.kind not in "fiumM":
        return labels
    own = edge_numbers(labels.values)
    left = np.atleast_1d(labels.attrs[LEFT_EDGES])
    # After joining parts, the attrs are those of the first.
    if not (np.isin(own, left).all() or np.isin(left, own).all()):
        return labels
    given = dict(zip(left, np.atleast_1d(labels.attrs.get(RIGHT_EDGES, ())), strict=False))
    starts = np.union1d(own, left)
    following = np.append(starts[1:], 2 * starts[-1] - starts[-2:][0])
    ends = np.array([given.get(start, end) for start, end in zip(starts, following, strict=True)])
    halves = ((ends - starts) / 2)[np.searchsorted(starts, own)]
    if np.isinf(halves).any():
        raise ValueError(
            f"A group of {labels.name!r} is open-ended, and has no middle to enter the formula "
            "by. Give finite edges, or give the groups their typical values with assign_coords."
        )
    if labels.dtype.kind in "mM":
        halves = halves.astype("m8[s]")
    return labels.copy(data=labels.values + halves)


def read(name: str, values: Any, fitted: xr.Variable) -> Any:
    """Values, flat, as formulaic takes them. Times count in days, dates from the earliest."""
    old = fitted.values
    column = to_column(values)
    known = old[~pd.isna(old)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if old.dtype.kind in "OUS" and not times.is_cftime(known):
        return _categories(name, column, fitted)
    column = typed(column)
    if column.isna().all():
        return np.full(len(column), np.nan)
    example = column.dropna().iloc[0]
    if old.dtype.kind in "fiub":
        if column.dtype.kind in "iu":
            return column.to_numpy(np.int64)
        if isinstance(example, bool) and column.dtype == object:
            return column.astype("boolean").array
        if column.dtype.kind == old.dtype.kind == "f" and values is not old:
            return as_known(column.to_numpy(), known)
        if column.dtype.kind in "fb":
            return column.to_numpy()
        raise ValueError(f"{name!r} was fitted as a number, but is {example!r}. Give numbers.")
    try:
        if column.dtype.kind in "fiub":
            raise TypeError("it is a number")
        if old.dtype.kind == "m":
            return np.asarray(pd.to_timedelta(column)) / np.timedelta64(1, "D")
        if old.dtype.kind == "O":
            return times.calendar_days_since(known.min(), column)
        dates = times.as_dates(column)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name!r} was fitted as a time, but is {example} ({error}). Give times such as "
            f"{str(known[0])!r}."
        ) from None
    zone = fitted.attrs.get(times.ZONE)
    if zone and dates.tz is None and (own := getattr(values, "attrs", {}).get(times.ZONE)):
        dates = pd.DatetimeIndex(times.in_utc(dates, own), tz="UTC")
    _warn_of_zones(name, dates, fitted.attrs)
    zone = zone or "UTC"
    origin = times.in_utc(pd.DatetimeIndex(known), zone).min()
    return times.days_since(origin, times.in_utc(dates, zone))


def _warn_of_zones(name: str, dates: pd.DatetimeIndex, attrs: Mapping[Any, Any]) -> None:
    """Times without a zone pass for UTC, unless they are labels that name theirs."""
    if dates.tz is None and attrs.get(_OWN_ZONE, "UTC") != "UTC":
        warn(
            f"{name!r} was fitted with the zone {attrs[_OWN_ZONE]}, and times without one are "
            f"read as UTC. Give them theirs, as in pandas.Timestamp(..., tz={attrs[_OWN_ZONE]!r})."
        )
    elif times.ZONE not in attrs and dates.tz is not None and str(dates.tz) != "UTC":
        warn(
            f"The fitted times of {name!r} name no zone, and are read as UTC. If they are local "
            "clock times, give those, as with .tz_localize(None); if not, use .tz_convert('UTC')."
        )


def _categories(name: str, column: Column, fitted: xr.Variable) -> "pd.Categorical[Any]":
    """A value finds its level by its text or, among numbers, by its value."""
    texts = fitted.attrs.get(_LEVELS, np.unique(fitted.values.astype(str)))
    texts = [text for text in np.atleast_1d(texts).tolist() if text]
    levels = list(map(_LEVEL_TYPES.get(fitted.attrs.get(_LEVEL_TYPE, ""), str), texts))
    places = {key: i for keys in (texts, levels) for i, key in enumerate(keys)} | {"": -1}
    codes, labels = pd.factorize(column)
    if (
        fitted.attrs.get(_LEVEL_TYPE) == "floating"
        and (numbers := typed(pd.Series(labels))).dtype.kind == "f"
    ):
        labels = pd.Index(as_known(numbers.to_numpy(), np.array(levels)))
    found = [places.get(label, places.get(_text(label))) for label in labels]
    if None in found:
        raise unknown_name_error(
            _text(labels[found.index(None)]), texts, f"level of {name!r} called"
        )
    return pd.Categorical.from_codes(np.array([*found, -1])[codes], pd.Index(levels))


def _texts(column: Column) -> Array:
    codes, labels = pd.factorize(column)
    return np.array([*map(_text, labels), ""], object)[codes]


def _text(label: object) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)
