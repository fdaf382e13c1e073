"""Stand-ins for the names of dims and variables that netCDF or a file system would not keep."""

import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import TypeGuard

from xbayes.archive import tagged_json
from xbayes.archive.contents import Contents, free_name, storing

NAMES = "xbayes_names"
"""The global attribute, in JSON, that pairs each stand-in with its name."""

_LONGEST = 240
"""Bytes in a name. netCDF and most file systems allow 255."""

_FORBIDDEN = r"\x00-\x1f\x7f/\\\ud800-\udfff"
_RESERVED = re.compile(r"string\d+|_nc4_non_coord_.*")
"""xarray's names for the length of a text, and netCDF's own."""

_RESERVED_IN_ZARR = re.compile(r"|\..*|__.*|zarr\.json")
_NETCDF_NAME = re.compile(r"(\w|[^\x00-\x7f]).*(?<! )")


def is_netcdf_name(name: object) -> bool:
    """Whether netCDF takes a name, and gives it back unchanged."""
    return _is_plain_text(name) and bool(_NETCDF_NAME.fullmatch(str.__str__(name)))


def _is_plain_text(name: object) -> TypeGuard[str]:
    return (
        isinstance(name, str)
        and not re.search(f"[{_FORBIDDEN}]", name)
        and unicodedata.is_normalized("NFC", name)
        and len(name.encode()) <= _LONGEST
        and not _RESERVED.fullmatch(name)
    )


def encode(contents: Contents, zarr: bool) -> None:
    """Replace the names that need it."""
    names = contents.names
    dims = {d for each in contents.variables.values() for d in each.dims}
    # CF lists coordinates with spaces between them.
    listed = {name for name in contents.coords - dims if re.search(r"\s", str(name))}
    kept: dict[str, Hashable] = {}
    for name in names:
        if zarr and _is_plain_text(name) and not _RESERVED_IN_ZARR.fullmatch(str(name)):
            kept.setdefault(str.casefold(name), name)
        elif not zarr and is_netcdf_name(name):
            kept[str.__str__(name)] = name
    fine = set(kept.values()) - listed
    taken = {name.casefold() for name in kept}
    stand_ins: dict[Hashable, Hashable] = {}
    for name in names:
        if name in fine:
            stand_ins[name] = str.__str__(name)
            continue
        text = re.sub(rf"[\s{_FORBIDDEN}]", "_", str(name))
        text = unicodedata.normalize("NFC", text).encode()[: _LONGEST - 10].decode(errors="ignore")
        if not re.match(r"[^\W_]", text) or _RESERVED.match(text) or text == "zarr.json":
            text = f"x{text}"
        suffix = free_name(text.casefold(), taken).removeprefix(text.casefold())
        stand_ins[name] = text + suffix
        taken.add(text.casefold() + suffix)
    _rename(contents, stand_ins)
    if pairs := [[stand_ins[name], name] for name in names if name not in fine]:
        with storing("one of the names"):
            contents.attrs[NAMES] = tagged_json.dumps(pairs)


def decode(contents: Contents) -> None:
    """Undo `encode`."""
    if NAMES in contents.attrs:
        _rename(contents, dict(tagged_json.loads(contents.attrs.pop(NAMES))))


def _rename(contents: Contents, new: Mapping[Hashable, Hashable]) -> None:
    names = contents.names
    if len({new.get(name, name) for name in names}) < len(names):
        raise ValueError(f"{NAMES} gives two variables one name")
    for variable in contents.variables.values():
        variable.dims = tuple(new.get(dim, dim) for dim in variable.dims)
        if isinstance(bounds := variable.attrs.get("bounds"), str) and bounds in contents.variables:
            variable.attrs["bounds"] = new.get(bounds, bounds)
        if chunks := variable.encoding.get("preferred_chunks"):
            variable.encoding["preferred_chunks"] = {new.get(d, d): n for d, n in chunks.items()}
    contents.variables = {new.get(name, name): each for name, each in contents.variables.items()}
    contents.coords = {new.get(name, name) for name in contents.coords}
