"""Attributes that netCDF has no type for, or that would change the values when they are read."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from xbayes.archive import tagged_json
from xbayes.archive.contents import Contents, storing
from xbayes.archive.names import is_netcdf_name

PACKED = "xbayes_attrs"
"""The attribute, in JSON, that holds those which cannot be stored as they are."""

UNDECODED = "xbayes_undecoded"
"""The attribute that lists those of CF which describe the values as saved, and are not applied."""

_RESERVED = re.compile(r"_.*|coordinates|dtype|least_significant_digit|CLASS|NAME|\w+_LIST")
"""The names that xarray, netCDF and HDF5 use for themselves."""

_PACKING = ("scale_factor", "add_offset", "missing_value")
_TIME = ("units", "calendar")

_INHERITED = ("units", "standard_name", "axis", "positive", "calendar", "long_name")
_INHERITED_TOO = ("leap_month", "leap_year", "month_lengths")
"""What CF's bounds take from their coordinate, and xarray therefore does not write."""


def encode(contents: Contents, zarr: bool) -> None:
    """Make all attributes storable."""
    variables = contents.variables
    parents: dict[Any, Any] = {bounds_of(each): dict(each.attrs) for each in variables.values()}
    for name, variable in variables.items():
        attrs = variable.attrs
        numbers = variable.dtype.kind in "fiu"
        inherited = (key for key in _INHERITED + _INHERITED_TOO if key in parents.get(name, ()))
        hidden = {*inherited, *(key for key in _PACKING if not _is_number(attrs.get(key)))}
        hidden |= {key for key in _TIME if not isinstance(attrs.get(key), str)}
        if not numbers:
            hidden |= {*_PACKING, *(_TIME if is_time(variable) or _has_epoch(attrs) else ())}
        if bounds_of(variable) not in variables:
            hidden.add("bounds")
        attrs = _storable(attrs, hidden, repr(name), zarr)
        applied = [*_PACKING, *(_TIME if _has_epoch(attrs) else ())]
        if undecoded := [key for key in applied if key in attrs]:
            attrs[UNDECODED] = " ".join(undecoded)
        variable.attrs = attrs
    contents.attrs = _storable(contents.attrs, (), "the Dataset", zarr)


def bounds_of(variable: xr.Variable) -> str | None:
    """The name that a variable gives for its CF bounds."""
    name = variable.attrs.get("bounds")
    return name if isinstance(name, str) else None


def is_time(variable: xr.Variable) -> bool:
    """Whether it holds dates of NumPy or cftime, or durations."""
    objects = variable.dtype.kind == "O" and variable.size > 0
    return variable.dtype.kind in "mM" or (objects and hasattr(variable.values.flat[0], "calendar"))


def _has_epoch(attrs: dict[Any, Any]) -> bool:
    return "since" in str(attrs.get("units"))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


def _storable(
    attrs: dict[Any, Any], hidden: Collection[str], owner: str, zarr: bool
) -> dict[Any, Any]:
    stored = {}
    packed = []
    for key, value in attrs.items():
        usable = is_netcdf_name(key) and key not in hidden and not _RESERVED.fullmatch(key)
        native: Any = _native(value) if usable else None
        # Zarr's JSON has no NaN or infinity.
        if zarr and np.asarray(native).dtype.kind == "f" and not np.isfinite(native).all():
            native = None
        if native is not None:
            stored[str.__str__(key)] = native
        else:
            with storing(f"the attribute {key!r} of {owner}"):
                packed.append(tagged_json.dumps([key, value]))
    return stored | ({PACKED: f"[{', '.join(packed)}]"} if packed else {})


def _native(value: Any) -> Any:
    """The value in a type that both netCDF and Zarr keep, or None."""
    if isinstance(value, str):
        return None if re.search(r"[\x00\ud800-\udfff]", value) else str.__str__(value)
    if isinstance(value, bool | np.bool_):
        return int(value)
    # netCDF gives a single item for a sequence of one.
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        if len(value) > 1 and all(isinstance(each, str) and _native(each) for each in value):
            return [_native(each) for each in value]
        if len(value) < 2 or not all(map(_is_number, value)):
            return None
    elif not _is_number(value):
        return None
    array = np.asarray(value)
    if array.dtype.kind not in "fiu" or array.dtype.str[1:] in ("f2", "f16"):
        return None
    if array.ndim and np.isfinite(array).all() and array.tolist() != list(value):
        return None  # Large integers beside floats.
    return array.astype(array.dtype.newbyteorder("="))[()]


def withhold(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Take out the attributes that CF's decoding must not see, to be put back after it."""
    held = {key: attrs.pop(key) for key in attrs.pop(UNDECODED, "").split() if key in attrs}
    return held | dict(tagged_json.loads(attrs.pop(PACKED, "[]")))


def same(saved: Any, read: Any) -> bool:
    """Whether an attribute came back equal. A sequence may come back as another kind of one."""
    if _native(saved) is None:
        return tagged_json.dumps(saved) == tagged_json.dumps(read)
    first = np.asarray(_native(saved))
    second = np.asarray(read)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")
