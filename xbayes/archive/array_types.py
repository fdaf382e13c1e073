"""NumPy arrays of text, objects and far dates, in types that netCDF and Zarr give back."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.archive import tagged_json
from xbayes.archive.attributes import is_time
from xbayes.core.typing import Array

VALUES = "xbayes_values"
"""The attribute, in JSON, that says how to restore values that are stored in another type."""

_NANOSECOND_RANGE = np.array(["1677-09-22", "2262-04-11"], "datetime64[D]")
_NUMPY_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_TIME_KEYS = ("units", "calendar")
_NUMBERS = {"integer": np.int64, "floating": np.float64, "boolean": np.bool_}


def encode(variable: xr.Variable, zarr: bool) -> xr.Variable:
    """The variable in a storable type, with no encoding but that of text.

    In netCDF, text has a fixed length. CF asks that of an index, and HDF5 can crash on strings of
    variable length in a file that is opened twice. Zarr specifies no type of fixed length, and none
    for bytes, so both become its `string`.
    """
    data = variable.data
    kind = variable.dtype.kind
    note = {}
    encoding: dict[str, Any] = {}
    if hasattr(data, "units"):
        raise ValueError("its values are a quantity, whose units would be lost")
    if is_time(variable):
        note = _time_note(data)
    elif kind in "OUT" or (kind == "S" and zarr):
        data, note = _from_objects(np.asarray(data).astype(object))
        if kind == "S":
            note["bytes"] = True
        if data.dtype.kind == "O" and zarr:
            data = data.astype(np.dtypes.StringDType())
        elif data.dtype.kind == "O":
            data = data.astype(str)
            encoding = {"dtype": "S1"}
    elif kind == "f" and variable.dtype.itemsize == 2:
        data = data.astype(np.float32)
        note = {"dtype": "float16"}
    elif kind not in "fiubcS" or (kind == "f" and variable.dtype.itemsize > 8):
        raise ValueError(f"its type is {variable.dtype}")
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    notes = {VALUES: tagged_json.dumps([list(pair) for pair in note.items()])} if note else {}
    return xr.Variable(variable.dims, data, variable.attrs | notes, encoding)


def _time_note(times: Array) -> dict[str, Any]:
    """What xarray would not choose by itself when it reads these times."""
    if times.dtype.kind == "O":
        return {"dtype": "cftime"} if times.flat[0].calendar in _NUMPY_CALENDARS else {}
    days = times.astype("datetime64[D]") if times.dtype.kind == "M" else _NANOSECOND_RANGE
    far = (days < _NANOSECOND_RANGE[0]) | (days > _NANOSECOND_RANGE[1])
    return {"dtype": "datetime64"} if far.any() else {}


def set_time_units(source: xr.Variable, dates: list[xr.Variable]) -> None:
    """Give dates and their bounds one unit: that of the file they came from, if it is exact."""
    together = np.concatenate([each.values.ravel() for each in dates])
    kept = {key: source.encoding[key] for key in _TIME_KEYS if key in source.encoding}
    coder = xr.coders.CFDatetimeCoder(use_cftime=True if together.dtype.kind == "O" else None)
    for encoding in (kept, {}):
        trial = xr.Variable("together", together, encoding=encoding)
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            numbers = coder.encode(trial)
            chosen = {key: numbers.attrs[key] for key in _TIME_KEYS}
            chosen |= {"dtype": numbers.dtype} if numbers.dtype.kind == "f" else {}
            if coder.decode(numbers).equals(trial):
                for each in dates:
                    each.encoding |= chosen
                return


def _from_objects(values: Array) -> tuple[Array, dict[str, Any]]:
    """Numbers, or objects that are all text."""
    flat = values.ravel()
    missing = pd.isna(flat)
    present = flat[~missing]
    is_text = all(isinstance(each, str) for each in present) and _is_plain_text("".join(present))
    if is_text and not (missing.any() and "" in present):
        texts = _objects(
            ["" if gap else str.__str__(each) for each, gap in zip(flat, missing, strict=True)],
            values,
        )
        return texts, {"missing": flat[missing][0]} if missing.any() else {}
    dtype = None if missing.any() else _NUMBERS.get(pd.api.types.infer_dtype(flat))
    if dtype and (dtype is not np.int64 or all(-(2**63) <= each < 2**63 for each in flat)):
        return values.astype(dtype), {}
    # What a selection leaves of a stacked or interval index stays legible to other programs.
    if values.ndim == 0 and _is_plain_text(text := _legible(flat[0])):
        return _objects([text], values), {"scalar": flat[0]}
    return _objects([tagged_json.dumps(each) for each in flat], values), {"dtype": "json"}


def _legible(value: object) -> str:
    return str(tagged_json.loads(tagged_json.dumps(value)))


def _is_plain_text(value: object) -> bool:
    return isinstance(value, str) and not re.search(r"[\x00\ud800-\udfff]", value)


def _objects(items: list[Any], like: Array) -> Array:
    return np.fromiter(items, object, len(items)).reshape(like.shape)


def _note(variable: xr.Variable) -> dict[str, Any]:
    return dict(tagged_json.loads(variable.attrs.get(VALUES, "[]")))


def time_coder(stored: xr.Variable) -> xr.coders.CFDatetimeCoder | None:
    """The coder for a variable's dates, or None if its units name no dates that xarray knows."""
    dtype = _note(stored).get("dtype")
    coder = xr.coders.CFDatetimeCoder(
        use_cftime=True if dtype == "cftime" else None,
        time_unit="s" if dtype == "datetime64" else "ns",
    )
    if "since" not in str(stored.attrs.get("units")):
        return coder
    probe = xr.Variable("probe", [0], {k: v for k, v in stored.attrs.items() if k in _TIME_KEYS})
    try:
        with warnings.catch_warnings(action="ignore"):
            coder.decode(probe).load()
    except (ValueError, OverflowError):
        return None
    return coder


def decode(variable: xr.Variable, is_index: bool) -> xr.Variable:
    """Undo `encode`."""
    note = _note(variable)
    is_text = variable.dtype.kind in "OT" and not is_time(variable)
    if not note and not is_text:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key != VALUES}
    values = variable.values
    if note.get("dtype") == "float16":
        values = values.astype(np.float16)
    elif note.get("dtype") == "json":
        values = _objects([tagged_json.loads(each) for each in values.flat], values)
    elif "missing" in note:
        values = _objects([each or note["missing"] for each in values.ravel().tolist()], values)
    elif "scalar" in note and values.ndim == 0 and values.item() == _legible(note["scalar"]):
        values = _objects([note["scalar"]], values)
    elif is_text and is_index:
        values = values.astype(object)
    elif is_text and all(isinstance(each, str) for each in values.flat):
        values = values.astype(object).astype(str)
    if "bytes" in note:
        values = values.astype(bytes)
    encoding = variable.encoding if is_time(variable) else {}
    return xr.Variable(variable.dims, values, attrs, encoding, fastpath=True)
