"""Opening an archive, and saying what is wrong with one that is not whole."""

import errno
import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from dask.base import tokenize
from xarray.backends import InMemoryDataStore

from xbayes.archive import array_types, attributes
from xbayes.archive.contents import Contents
from xbayes.archive.encoding import decode
from xbayes.archive.netcdf_files import NetCDFSource
from xbayes.archive.parts import combine
from xbayes.archive.sources import ArchiveError, ArchiveSource, zarr_metadata
from xbayes.core.errors import listing, unknown_name_error
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.datasets import validate

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
"""A local path, or a binary file object."""

Chunks: TypeAlias = int | Literal["auto"] | Mapping[Any, int | str | tuple[int, ...] | None] | None
"""The size of dask's chunks, for all dims or by name."""

REPLACED = ".replaced"
"""The end of the name that a Zarr store has while another is put in its place."""


@with_default_settings
def open_archive(
    path: File | Sequence[File], chunks: Chunks = None, *, group: str | None = None
) -> xr.Dataset:
    """Open and validate what ``.bayes.save`` or plain ``to_netcdf`` wrote.

    Labels are read at once, and numbers when they are used. If the archive is replaced in
    between, they are the old ones or an error.

    Parameters
    ----------
    path
        A local netCDF file or Zarr store, or a binary file object with a netCDF file, which is
        read whole. A list or a glob pattern names the parts of one archive, which are combined
        by their sample coordinates and must agree in their axes, kinds, weighting and units.
    chunks : optional
        As in :func:`xarray.open_dataset`; ``{}`` gives dask arrays. Parts are always lazy.
    group : optional
        The group to open, in a file that a :class:`xarray.DataTree` wrote.

    Returns
    -------
    xarray.Dataset

    Raises
    ------
    ValueError
        If the archive is truncated, foreign, has damaged knots, or is of a newer format. A chunk
        that fails its checksum raises when it is read.

    Examples
    --------
    >>> spline.to_netcdf(folder / "plain.nc")
    >>> xbayes.open_archive(folder / "plain.nc", chunks={}).bayes.deviance().deviance.shape
    (13,)
    """
    if group is not None and not isinstance(group, str):
        raise ValueError(f"group is {group!r}. Give its path as text, as in 'fits/daily'.")
    files, in_parts = _files(path)
    with ExitStack() as opened:
        parts = []
        sources = [opened.enter_context(source_of(file)) for file in files]
        for source in sources:
            part = read(source, (group or "").strip("/"))
            token = tokenize(source.identity, group)
            parts.append(_chunked(part, token, {} if in_parts and chunks is None else chunks))
        dataset = combine(parts, [each.title for each in sources]) if in_parts else parts[0]
        dataset.set_close(partial(_close, sources))
        opened.pop_all()
    return dataset


def _close(sources: list[ArchiveSource]) -> None:
    for source in sources:
        source.close()


def local_path(path: Any) -> Path:
    """A path on this machine. Raises ValueError for a URL, or for what is no path."""
    if not isinstance(path, str | os.PathLike) or re.match(r"[\w+.:-]{2,}://", str(path)):
        raise ValueError(
            f"{path!r:.200} is no local path. Archives are local netCDF files or Zarr stores: copy "
            "them to or from other places. open_archive also takes a binary file object, such as "
            "fsspec.open(url).open()."
        )
    return Path(os.fsdecode(path)).expanduser()


def _files(path: Any) -> tuple[list[Any], bool]:
    """The paths or file objects, and whether they are parts."""
    if hasattr(path, "read"):
        return [path], False
    if isinstance(path, Iterable) and not isinstance(path, str | bytes | os.PathLike | Mapping):
        if not (files := [each if hasattr(each, "read") else local_path(each) for each in path]):
            raise ValueError("The list of parts is empty. Give at least one path.")
        return files, True
    path = local_path(path)
    if not path.exists() and (matches := sorted(glob.glob(str(path)))):
        return [Path(each) for each in matches], True
    return [path], False


def source_of(file: Path | IO[bytes]) -> ArchiveSource:
    """The reader for a file, a folder or a file object."""
    if not isinstance(file, Path):
        if not isinstance(file.read(0), bytes):
            raise ValueError("The file object gives text. Open it in binary mode, 'rb'.")
        if hasattr(file, "seekable") and file.seekable():
            file.seek(0)
        name = getattr(file, "name", None)
        return NetCDFSource(file.read(), repr(name) if isinstance(name, str) else "The file object")
    if not file.exists():
        aside = sorted(file.parent.glob(f"{glob.escape(file.name[:100])}.*{REPLACED}"))
        hint = f", but a save that was cut short left the old one as {listing(aside)}. Rename it to"
        problem = f"There is no such archive{hint if aside else ''}"
        raise FileNotFoundError(errno.ENOENT, problem, str(file))
    if not file.is_dir():
        return NetCDFSource(file.resolve(), repr(str(file)))
    if file.suffix != ".zarr" and not zarr_metadata(file):
        raise ValueError(f"{str(file)!r} is not an xbayes archive, but a folder. Check the path.")
    from xbayes.archive.zarr_stores import ZarrSource

    return ZarrSource(file.resolve(), repr(str(file)))


def read(source: ArchiveSource, group: str = "") -> xr.Dataset:
    """A group of an archive, checked and decoded, with numbers that are read when they are used."""
    stored = _stored(source, group)
    all_attrs = [stored.attrs, *(variable.attrs for variable in stored.variables.values())]
    for attrs in all_attrs:
        coordinates.check_version(attrs, source.title)
    spline = any(str(name).endswith(f"{coordinates.BASIS}_lower") for name in stored.variables)
    if not spline and not any(coordinates.VERSION in attrs for attrs in all_attrs):
        raise _no_archive(source, group)
    with _blaming(
        f"{source.title} has damaged attributes or labels. Restore it, or write it again."
    ):
        dataset = decode(_decode_cf(stored))
    with _blaming(f"{source.title} has damaged knots or edges."):
        validate(dataset)
    if not dataset.data_vars and not group and source.groups():
        raise _no_archive(source, group)
    return dataset


def _no_archive(source: ArchiveSource, group: str) -> ValueError:
    if below := [name for name in source.groups() if not group or name.startswith(f"{group}/")]:
        return ValueError(
            f"{source.title} has its data in the groups {listing(below[:20])}. Open one, as in "
            f"open_archive(path, group={below[0]!r})."
        )
    return ValueError(
        f"{source.title} is not an xbayes archive: it has no format version. Open it with "
        "xarray.open_dataset, and describe its densities with .bayes.declare()."
    )


@contextmanager
def _blaming(message: str) -> Iterator[None]:
    """An edited attribute can make xarray, pandas or json raise an error of any type."""
    try:
        yield
    except (ArchiveError, OSError, Warning):
        raise
    except Exception as error:
        detail = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"{message} {detail:.600}") from error


def _stored(source: ArchiveSource, group: str) -> Contents:
    """A group as it is stored, with the indexes that it inherits as a node of a DataTree."""
    if group and group not in source.groups():
        raise unknown_name_error(group, source.groups(), f"group in {source.title} called")
    stored = source.read_group(group)
    while group:
        group = group.rpartition("/")[0]
        for name, variable in source.read_group(group).variables.items():
            if name in stored.names and variable.dims[:1] == (name,):
                stored.variables.setdefault(name, variable)
    return stored


def _decode_cf(stored: Contents) -> Contents:
    """Apply CF's attributes, but for those that describe the values as they were saved."""
    own = attributes.withhold(stored.attrs)
    withheld = {}
    coders = {}
    for name, variable in stored.variables.items():
        withheld[name] = attributes.withhold(variable.attrs)
        if coder := array_types.time_coder(variable):
            coders[name] = coder
        else:
            withheld[name]["units"] = variable.attrs.pop("units")
    durations = xr.coders.CFTimedeltaCoder()
    durations.decode_via_units = False  # A wave's period in seconds is a number.
    options: dict[str, Any] = {"decode_times": coders, "decode_timedelta": durations}
    store = InMemoryDataStore(stored.variables, stored.attrs)
    dataset = xr.open_dataset(store, engine="store", create_default_indexes=False, **options)
    contents = Contents.of(dataset)
    contents.attrs |= own
    for name, variable in contents.variables.items():
        variable.attrs |= withheld[name]
    return contents


def _chunked(dataset: xr.Dataset, token: str, chunks: Chunks) -> xr.Dataset:
    """Make the numbers dask arrays. Along the dims that `chunks` leaves out, follow the disk."""
    asked = chunks if isinstance(chunks, Mapping) else dict.fromkeys(dataset.dims, chunks)
    for name, each in dataset.variables.items():
        plain = isinstance(each.dtype, np.dtype) and each.dtype.kind in "fiubcmM"
        if chunks is None or name in dataset.indexes or not plain:
            continue
        disk = {d: each.encoding.get("preferred_chunks", {}).get(d) or -1 for d in each.dims}
        try:
            previous = da.core.normalize_chunks(tuple(disk.values()), each.shape)
            wanted = tuple(asked.get(dim) or size for dim, size in disk.items())
            sizes = da.core.normalize_chunks(
                wanted, each.shape, dtype=each.dtype, previous_chunks=previous
            )
            key = f"open_archive-{tokenize(token, name, sizes)}"
            each.data = each.chunk(dict(zip(disk, sizes, strict=True)), name=key).data
        except (ValueError, TypeError, RuntimeError, ArithmeticError, AssertionError) as error:
            raise ValueError(
                f"chunks={chunks!r:.200} does not fit the dims {dict(dataset.sizes)}. Give {{}}, "
                "'auto', a whole number, or a dict of them by dim."
            ) from error
    return dataset
