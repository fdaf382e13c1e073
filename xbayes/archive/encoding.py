"""From a result to a Dataset that follows CF and that netCDF and Zarr can hold, and back."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes._version import __version__
from xbayes.archive import array_types, attributes, names, pandas_types
from xbayes.archive.contents import Contents, free_name, storing, unstorable
from xbayes.archive.sources import FILES
from xbayes.labeled.stack import coordinates

_ADDED = "xbayes_added"
"""The attribute that lists those that were added for CF's sake, and are dropped on reading."""

_OWN_BOUNDS = "xbayes_bounds"
_SET_BY_SAVE = ("Conventions", "history", "xbayes_version", coordinates.VERSION)

_GEOGRAPHIC_UNITS = {"latitude": "degrees?(_north|_?N)", "longitude": "degrees?(_east|_?E)"}
"""CF identifies these two by their units (sections 4.1 and 4.2 of the conventions)."""


def prepare(dataset: xr.Dataset) -> xr.Dataset:
    """What an archive of this Dataset must give back, with all but numbers in memory.

    It undoes the encoding that remains if an archive was opened with plain xarray.
    """
    notes = {_ADDED, _OWN_BOUNDS, names.NAMES, array_types.VALUES, pandas_types.CODEC}
    notes |= {attributes.PACKED, attributes.UNDECODED}
    all_attrs = [dataset.attrs, *(variable.attrs for variable in dataset.variables.values())]
    if any(notes & attrs.keys() for attrs in all_attrs):
        contents = Contents.of(dataset)
        with storing("the attributes of xbayes that these data carry"):
            for attrs in [contents.attrs, *(each.attrs for each in contents.variables.values())]:
                attrs |= attributes.withhold(attrs)
            dataset = decode(contents)
    dataset = dataset.copy(deep=False)
    dataset.attrs.pop(FILES, None)
    lazy = {k: v for k, v in dataset.variables.items() if v.chunks and v.dtype.kind not in "fiubc"}
    for name, loaded in xr.Dataset(lazy).compute().variables.items():
        dataset.variables[name].data = loaded.data
    return dataset


def encode(dataset: xr.Dataset, zarr: bool) -> xr.Dataset:
    """Add what CF asks for, and replace the types, names and attributes that would be lost."""
    contents = pandas_types.encode(dataset)
    _add_bounds(contents, dataset)
    bounds = {attributes.bounds_of(variable) for variable in contents.variables.values()}
    for name, variable in contents.variables.items():
        with storing(repr(name)):
            contents.variables[name] = array_types.encode(variable, zarr)
        _describe(name, contents.variables[name], name in bounds)
    for name, variable in contents.variables.items():
        if name in dataset.variables and name not in bounds and _holds_dates(variable):
            ends = contents.variables.get(attributes.bounds_of(variable))
            alike = [ends] if ends is not None and ends.dtype.kind == variable.dtype.kind else []
            array_types.set_time_units(dataset.variables[name], [variable, *alike])
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    history = f"{dataset.attrs.get('history', '')}\n{now} written by xbayes {__version__}".strip()
    stamps = "CF-1.11", history, __version__, coordinates.format_of(dataset)
    contents.attrs = {"title": "Densities in the Bayes space", **contents.attrs}
    contents.attrs |= zip(_SET_BY_SAVE, stamps, strict=True)
    names.encode(contents, zarr)
    attributes.encode(contents, zarr)
    return contents.dataset()


def _holds_dates(variable: xr.Variable) -> bool:
    return attributes.is_time(variable) and variable.dtype.kind != "m"


def _add_bounds(contents: Contents, dataset: xr.Dataset) -> None:
    """Add CF bounds for the cells of each grid."""
    variables = contents.variables
    sides_dim = free_name("bounds", contents.names)
    for variable in variables.values():
        if variable.encoding.get("bounds") in variables:
            variable.attrs.setdefault("bounds", variable.encoding["bounds"])
    for dim, stem in coordinates.marked(dataset).items():
        numeric = dim in variables and dataset[dim].dtype.kind in "fiu"
        if stem is None or coordinates.is_basis(stem) or not numeric:
            continue
        if "bounds" not in variables[dim].attrs:
            sides = [
                coordinates.values(dataset, f"{stem}_{end}", dim) for end in ("lower", "upper")
            ]
            # CF lists the two sides in the direction in which the coordinate runs.
            sides = sides[::-1] if sides[0][0] > sides[0][-1] else sides
            name = free_name(f"{stem}_bounds", contents.names)
            variables[name] = xr.Variable((dim, sides_dim), np.stack(sides, axis=1))
            variables[dim].attrs |= {"bounds": name, _OWN_BOUNDS: 1}


def _describe(name: Hashable, variable: xr.Variable, is_bounds: bool) -> None:
    """Give a variable the attrs that CF asks for. Its name says nothing of its meaning."""
    is_index = variable.dims == (name,)
    if variable.dtype.kind == "f" and (is_bounds or is_index):
        variable.encoding["_FillValue"] = None  # CF allows no missing coordinates.
    wanted = {} if is_bounds or "standard_name" in variable.attrs else {"long_name": str(name)}
    if is_index and _holds_dates(variable):
        wanted["standard_name"] = "time"
    for standard_name, units in _GEOGRAPHIC_UNITS.items():
        if is_index and re.fullmatch(units, str(variable.attrs.get("units"))):
            wanted["standard_name"] = standard_name
    if added := {key: value for key, value in wanted.items() if key not in variable.attrs}:
        variable.attrs |= added | {_ADDED: " ".join(added)}


def decode(contents: Contents) -> xr.Dataset:
    """Undo `encode`, once CF's own decoding is done and the withheld attributes are back."""
    names.decode(contents)
    variables = contents.variables
    for variable in list(variables.values()):
        attrs = variable.attrs
        for key in attrs.pop(_ADDED, "").split():
            attrs.pop(key, None)
        own = attrs.pop("bounds", None) if attrs.pop(_OWN_BOUNDS, None) else None
        if own in variables and variables[own].shape == (*variable.shape, 2):
            del variables[own]
    for name, variable in variables.items():
        variables[name] = array_types.decode(variable, variable.dims == (name,))
    return pandas_types.decode(contents)


def check_same(saved: xr.Dataset, read: xr.Dataset) -> None:
    """Refuse an archive that does not give back the names, labels and attributes of its source.

    Numbers are not compared, but for indexes: nothing is applied to them on the way.
    """
    renamed = set(saved.variables) ^ set(read.variables) | set(saved.coords) ^ set(read.coords)
    if renamed:
        raise unstorable(repr(renamed.pop()), "it would not come back under its name")
    own = {key: value for key, value in saved.attrs.items() if key not in _SET_BY_SAVE}
    _check_attrs(own, read.attrs, "the Dataset")
    for name, variable in saved.variables.items():
        other = read.variables[name]
        _check_attrs(variable.attrs, other.attrs, repr(name))
        numbers = all(
            isinstance(v.dtype, np.dtype) and v.dtype.kind in "fiubc" for v in (variable, other)
        )
        if (variable.dims, variable.shape) != (other.dims, other.shape) or not (
            (numbers and name not in saved.indexes) or _same_labels(saved, read, name)
        ):
            raise unstorable(repr(name), "its values would come back changed")


def _check_attrs(saved: dict[Any, Any], read: dict[Any, Any], owner: str) -> None:
    for key, value in saved.items():
        if key not in read or not attributes.same(value, read[key]):
            raise unstorable(f"the attribute {key!r} of {owner}", "it would come back changed")


def _same_labels(saved: xr.Dataset, read: xr.Dataset, name: Hashable) -> bool:
    if name in saved.dims and isinstance(saved.indexes.get(name), pd.MultiIndex):
        return True  # Its levels are compared.
    first, second = (
        each[name].values.ravel()
        if (own := pandas_types.as_series(each, name)) is None
        else own.to_numpy(object)
        for each in (saved, read)
    )
    if first.dtype.kind != second.dtype.kind:
        first, second = (pd.Series(each).to_numpy(object) for each in (first, second))
    present = ~pd.isna(first)
    return bool((present != pd.isna(second)).all() and (first[present] == second[present]).all())
