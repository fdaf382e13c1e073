"""Stacked indexes, categories, intervals, periods and zoned times, as NumPy arrays."""

import datetime
import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.archive.contents import Contents, free_name, storing
from xbayes.archive.tagged_json import zone_from, zone_name
from xbayes.core.errors import warn

CODEC = "xbayes_codec"
"""The attribute, in JSON, that says how to restore a variable of one of pandas' types."""

_NULLABLE = re.compile(r"U?Int(8|16|32|64)|Float(32|64)|boolean")


def as_series(dataset: xr.Dataset, name: Hashable) -> "pd.Series[Any] | None":
    """The values of a variable that needs `encode`, else None."""
    variable = dataset.variables[name]
    index = dataset.indexes.get(name)
    if isinstance(index, pd.MultiIndex):
        return pd.Series(index.get_level_values(list(index.names).index(name)))
    if variable.ndim != 1:
        return None
    if not isinstance(variable.dtype, np.dtype):
        return pd.Series(variable.data if index is None else index)
    if variable.dtype.kind == "O" and variable.size:
        series = _inferred(variable.values)
        zoned = isinstance(series.dtype, pd.IntervalDtype | pd.PeriodDtype | pd.DatetimeTZDtype)
        return series if zoned or _holds_dates(series) else None
    return None


def _inferred(objects: Any) -> "pd.Series[Any]":
    """Objects as intervals, periods or times, if they all are of one such type."""
    held = pd.api.types.infer_dtype(objects)
    dtype = None if held in ("interval", "period", "datetime") else object
    return pd.Series(list(objects), dtype=dtype)


def _holds_dates(values: "pd.Series[Any]") -> bool:
    return values.dtype == object and set(map(type, values.dropna())) == {datetime.date}


def encode(dataset: xr.Dataset) -> Contents:
    """The variables, with plain arrays in the place of pandas' own."""
    contents = Contents.of(dataset)
    stacked = {d: i for d in dataset.dims if isinstance(i := dataset.indexes.get(d), pd.MultiIndex)}
    levels = {name: i for index in stacked.values() for i, name in enumerate(index.names)}
    for name, variable in dataset.variables.items():
        if name in stacked:
            del contents.variables[name]
            continue
        with storing(repr(name)):
            if (values := as_series(dataset, name)) is not None:
                codec = {"level": levels[name]} if name in levels else {}
                _add(contents, name, variable.dims[0], values, codec)
                contents.variables[name].attrs = variable.attrs | contents.variables[name].attrs
    return contents


def _add(
    contents: Contents,
    name: Hashable,
    dim: Hashable,
    values: "pd.Series[Any]",
    codec: dict[str, Any],
) -> None:
    """Store one variable, and the helpers that it needs."""

    def add_helper(role: str, dim: Hashable, values: "pd.Series[Any]") -> None:
        helper = free_name(f"{name}_{role}", [*contents.names, name])
        if helper != f"{name}_{role}":
            codec[role] = helper
        _add(contents, helper, dim, values, {})
        contents.coords.add(helper)

    if isinstance(values.dtype, pd.CategoricalDtype):
        codec["ordered"] = bool(values.dtype.ordered)
        categories = values.dtype.categories
        add_helper(
            "categories", free_name(f"{name}_category", contents.names), pd.Series(categories)
        )
        codes = values.cat.codes.to_numpy()
        if isinstance(categories.dtype, np.dtype) and categories.dtype.kind in "iub":
            categories = categories.astype(object) if (codes < 0).any() else categories
        values = pd.Series(categories.array.take(codes, allow_fill=True))
    if values.dtype == object:
        values = _inferred(values.to_numpy())
    if isinstance(values.dtype, pd.IntervalDtype):
        intervals = pd.IntervalIndex(values.array)
        codec["closed"] = intervals.closed
        add_helper("right", dim, pd.Series(intervals.right))
        values = pd.Series(intervals.left)
    if isinstance(values.dtype, pd.PeriodDtype):
        codec["period"] = values.dtype.name
        array = values.dt.to_timestamp().to_numpy()
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        codec["zone"] = zone_name(pd.DatetimeIndex(values))
        array = values.dt.tz_convert(None).to_numpy()
    elif _holds_dates(values):
        codec["date"] = True
        array = values.where(values.notna(), None).to_numpy().astype("datetime64[s]")
    else:
        array = values.to_numpy()
        if _NULLABLE.fullmatch(str(values.dtype)):
            codec["nullable"] = str(values.dtype)
        if array.dtype.kind == "f" and values.dtype.kind in "iu" and (np.abs(array) >= 2**53).any():
            array = values.to_numpy(object)
    if array.dtype.kind in "mM" and not codec.keys() & {"period", "date"}:
        codec["unit"] = np.datetime_data(array.dtype)[0]
    contents.variables[name] = xr.Variable((dim,), array, {CODEC: json.dumps(codec)}, fastpath=True)


def decode(contents: Contents) -> xr.Dataset:
    """Undo `encode`."""
    variables = contents.variables
    codecs = {
        name: json.loads(v.attrs.pop(CODEC)) for name, v in variables.items() if CODEC in v.attrs
    }
    helpers = {
        (name, role): helper
        for name, codec in codecs.items()
        for role, key in (("categories", "ordered"), ("right", "closed"))
        if key in codec and (helper := codec.get(role, f"{name}_{role}")) in codecs
    }

    def restore(name: Hashable, above: tuple[Hashable, ...] = ()) -> Any:
        # Categories can be intervals, but nothing goes deeper.
        if name in above or len(above) > 2:
            raise ValueError(f"the helpers of {name!r} lead in a circle")
        codec = codecs[name]
        index = _typed(variables[name].values.ravel(), codec, name)
        if "closed" in codec:
            right = restore(helpers[name, "right"], (*above, name))
            index = pd.IntervalIndex.from_arrays(index, right, codec["closed"])
        # A DataArray that is taken from a plainly opened file leaves the categories behind.
        if (name, "categories") in helpers:
            categories = restore(helpers[name, "categories"], (*above, name))
            codes = categories.get_indexer(index)
            if any(pd.notna(each) and each != "" for each in index[codes < 0]):
                raise ValueError(f"{name!r} has labels that are not among its categories")
            index = pd.CategoricalIndex(
                pd.Categorical.from_codes(codes, categories, codec["ordered"])
            )
        return index

    spent = {helper for (name, _), helper in helpers.items() if helper != name}
    restored = {name: restore(name) for name in codecs if name not in spent}
    if spent and not restored:
        raise ValueError("the helpers lead in a circle")
    levels: dict[Hashable, list[tuple[int, Hashable]]] = {}
    for name, index in restored.items():
        old = variables[name]
        values = index if old.ndim == 1 else index.to_numpy(object).reshape(old.shape)
        variables[name] = xr.Variable(old.dims, values, old.attrs)
        if "level" in codecs[name] and old.ndim == 1:
            levels.setdefault(old.dims[0], []).append((codecs[name]["level"], name))
    for name in spent:
        del variables[name]
    dataset = contents.dataset()
    for dim, found in levels.items():
        names = [name for _, name in sorted(found, key=lambda pair: pair[0])]
        stacked = pd.MultiIndex.from_arrays([restored[name] for name in names], names=names)
        dataset = dataset.drop_vars(names)
        dataset = dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(stacked, dim))
        for name in names:
            dataset.variables[name].attrs = variables[name].attrs
    return dataset


def _typed(values: Any, codec: dict[str, Any], name: Hashable) -> Any:
    if codec.keys() & {"zone", "period", "date"} and values.dtype.kind != "M":
        raise ValueError(f"{name!r} holds no times")
    if codec.get("unit") in ("s", "ms", "us", "ns") and values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[{codec['unit']}]")
    if "zone" in codec:
        if (zone := zone_from(codec["zone"])) is None:
            warn(f"{name!r} is given in UTC, since its time zone {codec['zone']!r:.80} is unknown.")
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone or "UTC")
    if "period" in codec:
        return pd.PeriodIndex(values, dtype=pd.PeriodDtype(codec["period"]))
    if "date" in codec:
        return pd.Index(values.astype("datetime64[D]").astype(object), dtype=object)
    if _NULLABLE.fullmatch(codec.get("nullable", "")):
        return pd.Index(pd.array(values, dtype=codec["nullable"]))
    texts = values.dtype.kind == "U"
    return pd.Index(values, dtype=None if texts else values.dtype, tupleize_cols=False)
