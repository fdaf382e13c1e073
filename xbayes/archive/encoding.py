"""From a result to a Dataset that follows CF and that netCDF can hold, and back."""

import datetime
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes._version import __version__
from xbayes.labeled.stack import coordinates

_CODEC = "xbayes_codec"
"""The attribute, in JSON, that says how to restore a coordinate that netCDF has no type for."""

_ADDED = "xbayes_added"
"""The attribute that lists those that were added for CF's sake, and are dropped on reading."""

_LENGTHS = ("mm", "cm", "m", "km", "ft", "meters", "metres")
_LATITUDE = (None, "degrees_north"), {"standard_name": "latitude", "units": "degrees_north"}
_LONGITUDE = (None, "degrees_east"), {"standard_name": "longitude", "units": "degrees_east"}
_KNOWN_AXES: dict[Hashable, tuple[tuple[Any, ...], dict[str, str]]] = {
    "lat": _LATITUDE,
    "latitude": _LATITUDE,
    "lon": _LONGITUDE,
    "longitude": _LONGITUDE,
    "height": (_LENGTHS, {"standard_name": "height", "positive": "up"}),
    "altitude": (_LENGTHS, {"standard_name": "altitude", "positive": "up"}),
    "depth": (_LENGTHS, {"standard_name": "depth", "positive": "down"}),
}
"""The dims that CF's tools know by name: the units that fit each, and the attrs that it needs."""

_OWN_BOUNDS = "xbayes_bounds"
_SIDES = "bounds"
_KEPT_ENCODING = ("units", "calendar")


def encode(dataset: xr.Dataset) -> xr.Dataset:
    """Add what CF asks for, and replace pandas' own types by plain ones."""
    dataset = dataset.copy(deep=False)
    for dim in [d for d in dataset.dims if isinstance(dataset.indexes.get(d), pd.MultiIndex)]:
        levels: list[Any] = list(dataset.indexes[dim].names)
        plain = {name: pd.Series(dataset.indexes[dim].get_level_values(name)) for name in levels}
        attrs = {name: dataset[name].attrs for name in levels}
        dataset = dataset.drop_vars([dim, *levels])
        for position, name in enumerate(levels):
            dataset = dataset.assign_coords(_plain(name, dim, plain[name], attrs[name], position))
    for name, variable in list(dataset.variables.items()):
        if variable.ndim == 1 and variable.chunks is None and _is_special(variable):
            values = dataset.indexes.get(name, variable.data)
            parts = _plain(name, variable.dims[0], pd.Series(values), variable.attrs)
            is_data = name in dataset.data_vars
            dataset = dataset.drop_vars([name]).assign_coords(parts)
            dataset = dataset.reset_coords([name]) if is_data else dataset
        elif variable.ndim == 0 and variable.chunks is None and _is_label(variable.values[()]):
            text = xr.Variable((), str(variable.values[()]), variable.attrs)
            dataset = dataset.assign_coords({name: text})
    dataset = _with_bounds(dataset)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        _describe(name, variable, name in bounds)
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    history = f"{dataset.attrs.get('history', '')}\n{now} written by xbayes {__version__}".strip()
    dataset.attrs = {
        "title": "Densities in the Bayes space",
        **_storable(dataset.attrs),
        "Conventions": "CF-1.11",
        "history": history,
        "xbayes_version": __version__,
        coordinates.VERSION: coordinates.format_of(dataset),
    }
    dataset.encoding = {}
    return dataset


def _is_label(value: object) -> bool:
    """Whether a scalar is what a selection leaves of a stacked, interval or period index."""
    return isinstance(value, tuple | pd.Interval | pd.Period)


def _is_special(variable: xr.Variable) -> bool:
    if not isinstance(variable.dtype, np.dtype):
        return True
    first = variable.values[0] if variable.dtype.kind == "O" and variable.size else None
    return isinstance(first, pd.Interval | pd.Period | datetime.date)


def _plain(
    name: Hashable,
    dim: Hashable,
    values: "pd.Series[Any]",
    attrs: Mapping[Any, Any],
    level: int | None = None,
) -> dict[Hashable, xr.Variable]:
    """A coordinate as plain arrays, with a note of what it was."""
    codec: dict[str, Any] = {} if level is None else {"level": level}
    if isinstance(values.dtype, pd.CategoricalDtype):
        codec["ordered"] = bool(values.dtype.ordered)
        categories = pd.Series(values.dtype.categories)
        extra = _plain(f"{name}_categories", f"{name}_category", categories, {})
        values = pd.Series(values.astype(object).tolist())
    else:
        values, extra = pd.Series(values.tolist()) if values.dtype == object else values, {}
    if isinstance(values.dtype, pd.IntervalDtype):
        intervals = pd.IntervalIndex(values.tolist(), dtype=values.dtype)
        codec["closed"] = intervals.closed
        extra |= _plain(f"{name}_right", dim, pd.Series(intervals.right), {})
        values = pd.Series(intervals.left)
    if isinstance(values.dtype, pd.PeriodDtype):
        codec["period"] = values.dtype.name
        values = values.dt.to_timestamp()
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        codec["zone"] = str(values.dtype.tz)
        values = values.dt.tz_convert(None)
    elif values.dtype == object and len(values) and isinstance(values.iloc[0], datetime.date):
        codec["date"] = True
        values = pd.to_datetime(values)
    array = values.to_numpy()
    if array.dtype.kind == "O" and pd.isna(array).any():
        array = np.where(pd.isna(array), "", array)
    return extra | {name: xr.Variable((dim,), array, {**attrs, _CODEC: json.dumps(codec)})}


def _with_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Add CF bounds for the cells of each grid."""
    for dim, stem in coordinates.marked(dataset).items():
        if stem is None or coordinates.is_basis(stem) or dataset[dim].dtype.kind not in "fiu":
            continue
        if dataset[dim].attrs.get("bounds") not in dataset.variables:
            sides = [
                coordinates.values(dataset, f"{stem}_{end}", dim) for end in ("lower", "upper")
            ]
            # CF lists the two sides in the direction in which the coordinate runs.
            sides = sides[::-1] if sides[0][0] > sides[0][-1] else sides
            dataset[f"{stem}_bounds"] = (dim, _SIDES), np.stack(sides, axis=1)
            dataset[dim].attrs |= {"bounds": f"{stem}_bounds", _OWN_BOUNDS: 1}
    for variable in dataset.variables.values():
        if "bounds" in variable.encoding:
            variable.attrs = {**variable.attrs, "bounds": variable.encoding["bounds"]}
        if variable.attrs.get("bounds") not in dataset.variables:
            variable.attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
    return dataset


def _describe(name: Hashable, variable: xr.Variable, is_bounds: bool) -> None:
    """Give a variable the attrs that CF asks for, and drop all encoding but that of times."""
    times = variable.dtype.kind in "mMO"
    variable.encoding = {
        k: v for k, v in variable.encoding.items() if times and k in _KEPT_ENCODING
    }
    variable.attrs = _storable(variable.attrs)
    if variable.dtype.kind == "f" and (is_bounds or variable.dims == (name,)):
        variable.encoding["_FillValue"] = None  # CF allows no missing coordinates.
    wanted = {} if is_bounds or "standard_name" in variable.attrs else {"long_name": str(name)}
    if variable.dims == (name,) and variable.size:
        first, units = variable.values[0], variable.attrs.get("units")
        if isinstance(first, str):
            variable.encoding["dtype"] = "S1"  # CF wants a dim's own variable numeric, or of chars.
        elif variable.dtype.kind == "M" or hasattr(first, "calendar"):
            wanted["standard_name"] = "time"
        elif name in _KNOWN_AXES and units in _KNOWN_AXES[name][0]:
            wanted |= _KNOWN_AXES[name][1]
    if added := {key: value for key, value in wanted.items() if key not in variable.attrs}:
        variable.attrs |= added | {_ADDED: " ".join(added)}


def _storable(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {k: int(v) if isinstance(v, bool | np.bool_) else v for k, v in attrs.items()}


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `encode`."""
    for variable in list(dataset.variables.values()):
        attrs = variable.attrs
        for key in attrs.pop(_ADDED, "").split():
            attrs.pop(key, None)
        if attrs.pop(_OWN_BOUNDS, None):
            dataset = dataset.drop_vars(attrs.pop("bounds", []), errors="ignore")
    coded = [name for name, variable in dataset.variables.items() if _CODEC in variable.attrs]
    helpers = {f"{name}_{end}" for name in coded for end in ("categories", "right")}
    levels: dict[Hashable, dict[int, tuple[Hashable, Any, dict[Any, Any]]]] = {}
    for name in [name for name in coded if name not in helpers]:
        variable, spent = dataset.variables[name], [name]
        dim, level = variable.dims[-1], json.loads(variable.attrs[_CODEC]).get("level")
        values, is_data = _restore(dataset, name, spent), name in dataset.data_vars
        attrs = {key: value for key, value in variable.attrs.items() if key != _CODEC}
        dataset = dataset.drop_vars(spent)
        if level is not None:
            levels.setdefault(dim, {})[level] = name, values, attrs
        else:
            restored = {name: xr.Variable((dim,), values, attrs)}
            dataset = dataset.assign(restored) if is_data else dataset.assign_coords(restored)
    for dim, found in levels.items():
        names, arrays, all_attrs = zip(*(found[i] for i in sorted(found)), strict=True)
        index = pd.MultiIndex.from_arrays(arrays, names=names)
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        for name, attrs in zip(names, all_attrs, strict=True):
            dataset[name].attrs = attrs
    return dataset


def _restore(dataset: xr.Dataset, name: Hashable, spent: list[Hashable]) -> Any:
    """The values of one coordinate. Adds the variables that it used to `spent`."""
    variable = dataset.variables[name]
    codec = json.loads(variable.attrs[_CODEC])
    index: Any = pd.Index(coordinates.load(variable))
    if "zone" in codec:
        index = pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(codec["zone"])
    elif "period" in codec:
        index = pd.PeriodIndex(index, dtype=codec["period"])
    elif "date" in codec:
        index = pd.Index(pd.DatetimeIndex(index).date)
    if "closed" in codec:
        spent.append(f"{name}_right")
        index = pd.IntervalIndex.from_arrays(
            index, _restore(dataset, spent[-1], spent), codec["closed"]
        )
    if "ordered" in codec:
        spent.append(f"{name}_categories")
        categories = _restore(dataset, spent[-1], spent)
        codes = categories.get_indexer(index)
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, codec["ordered"]))
    return index
