"""Reading and writing netCDF files, around the ways in which the library crashes or guesses."""

import inspect
import io
import math
import mmap
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import dask.base
import dask.local
import netCDF4
import numpy as np
import scipy
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from xbayes.archive.contents import Contents
from xbayes.archive.sources import BEST_RATIO, ArchiveError, ArchiveSource, Stamp, replaced
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.threads import thread_count

_HDF5 = b"\x89HDF\r\n\x1a\n"

_CHUNK_BYTES = 2**20
"""Smaller chunks make single samples cheaper to read, and compress less well."""

_ADDRESS_BYTES = 8
"""What each chunk takes in HDF5's index. Reading one costs time even if it was never written."""

_BEST_ZLIB_RATIO = 1_040
"""The most that zlib can compress: 258 bytes in two bits."""

_PADDING = 2**16
"""netCDF reads a classic header in blocks, which may reach so far past the end of a small file."""

_LOCK = inspect.signature(NetCDF4DataStore).parameters["lock"].default
"""The lock under which xarray calls netCDF and HDF5, which are not safe for threads."""


class NetCDFSource(ArchiveSource):
    """A netCDF file at a path, or in memory."""

    def __init__(self, file: Path | bytes, title: str) -> None:
        self.title = title
        self._file = file
        self._stamp = Stamp.of(file) if isinstance(file, Path) else None
        self.identity = file, self._stamp
        with self._stream() as stream:
            start = stream.read(8)
            self._size = stream.seek(0, os.SEEK_END)
            is_classic = start.startswith(b"CDF")
            if not is_classic and not _HDF5.startswith(start):
                raise ArchiveError(
                    f"{title} is not an xbayes archive, nor any netCDF file. Check the path."
                )
            # HDF5 checks its own length, but the missing end of a classic file is read as zeros.
            with self.reading():
                if self._size < 8 or (is_classic and not _is_whole(stream, version=start[3])):
                    raise self.damaged()
        self._manager = CachingFileManager(_open, file, self._stamp, title, mode="r", lock=_LOCK)

    def _stream(self) -> BinaryIO:
        return self._file.open("rb") if isinstance(self._file, Path) else io.BytesIO(self._file)

    def damaged(self, detail: str = "") -> ArchiveError:
        if "undefined filter" not in detail:
            return super().damaged(detail)
        return ArchiveError(
            f"{self.title} is compressed with a filter that netCDF4 lacks here. Open it with the "
            "library that wrote it, as in xarray.open_dataset(path, engine='h5netcdf'), and store "
            "it with .bayes.save()."
        )

    def groups(self) -> list[str]:
        with self.reading(), _LOCK:
            root = self._manager.acquire(needs_lock=False)
            return [group.path.lstrip("/") for group in _walk(root)][1:]

    def read_group(self, group: str) -> Contents:
        with self.reading():
            contents = self.guarded(NetCDF4DataStore(self._manager, group or None, "r"))
        if sum(map(_least_bytes, contents.variables.values())) > self._size:
            count = sum(each.size for each in contents.variables.values())
            raise self.damaged(f"it declares {count:,} values in {self._size:,} bytes")
        for name, variable in contents.variables.items():
            if _is_unwritten(variable):
                raise self.damaged(f"the end of {name!r} was never written")
        return contents

    def check(self) -> None:
        # An open handle outlasts a rename over its file, but not a write into it.
        then = self._stamp
        now = Stamp.of(self._file) if isinstance(self._file, Path) else None
        if then and now and now.inode == then.inode and not then.matches(now):
            raise replaced(self.title)

    def close(self) -> None:
        self._manager.close()


def _least_bytes(variable: xr.Variable) -> float:
    """The room that a variable takes in a file, if all of it was written."""
    steps = variable.encoding.get("chunksizes")
    chunks = variable.size / max(1, math.prod(steps or variable.shape))
    ratio = 1 if not steps else _BEST_ZLIB_RATIO if variable.encoding.get("zlib") else BEST_RATIO
    return float(variable.size * variable.dtype.itemsize / ratio + _ADDRESS_BYTES * chunks)


def _is_unwritten(variable: xr.Variable) -> bool:
    """Whether labels end in netCDF's mark for values that were declared and left out."""
    wide = variable.dtype.kind in "fi" and variable.dtype.itemsize >= 4
    if variable.ndim != 1 or not variable.size or not wide or "_FillValue" in variable.attrs:
        return False
    mark = np.array(netCDF4.default_fillvals[variable.dtype.str[1:]], variable.dtype)
    return bool(variable[-1].values == mark)


def _walk(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _open(file: Path | bytes, stamp: Stamp, title: str, mode: str) -> Any:
    """Open the file that has this stamp. xarray calls this again after a close, and on workers."""
    if isinstance(file, bytes):
        padding = bytes(_PADDING) if file.startswith(b"CDF") else b""
        return netCDF4.Dataset("image", memory=file + padding)
    if stamp.matches(Stamp.of(file)):
        opened = _open_apart(file) or netCDF4.Dataset(file)
        if stamp.matches(Stamp.of(file)):
            return opened
        opened.close()
    raise replaced(title)


def _open_apart(path: Path) -> netCDF4.Dataset | None:
    """A memory map of the file, if it holds strings of variable length.

    HDF5 shares its state among the handles of one file, and crashes on such strings once one
    handle is closed (HDFGroup/hdf5 issue 5359). It takes each map for a file of its own.
    """
    with path.open("rb") as stream:
        if stream.read(8) != _HDF5:
            return None
        try:
            content: Any = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # Some network file systems have no maps.
            return None
    file = netCDF4.Dataset("image", memory=content)
    variables = (each for group in _walk(file) for each in group.variables.values())
    if any(isinstance(each.datatype, netCDF4.VLType) for each in variables):
        return file
    file.close()
    return None


def _is_whole(stream: BinaryIO, version: int) -> bool:
    """Whether a classic file holds all the values that its header promises."""
    stream.seek(0)
    if version == 5:  # SciPy cannot read it. Its values must not depend on what follows the file.
        content = stream.read()
        return _last_values(content + b"\x00" * _PADDING) == _last_values(
            content + b"\x01" * _PADDING
        )
    try:
        scipy.io.netcdf_file(stream, mmap=not isinstance(stream, io.BytesIO)).close()
    except (ValueError, IndexError):
        return False
    return True


def _last_values(content: bytes) -> list[bytes]:
    with _LOCK, netCDF4.Dataset("image", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        return [each[(-1,) * each.ndim].tobytes() for each in file.variables.values() if each.size]


def _disk_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Chunks of about a megabyte, cut along the leading dims so that densities stay whole."""
    sizes = [max(each) for each in variable.chunks] if variable.chunks else list(variable.shape)
    for i, size in enumerate(sizes):
        parts = math.ceil(8 * math.prod(sizes) / _CHUNK_BYTES)
        # A divisor keeps each of dask's chunks from touching its neighbor's on disk.
        divisor = next((n for n in range(parts, 2 * parts) if size % n == 0), parts)
        sizes[i] = math.ceil(size / divisor)
    return tuple(sizes)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write in this process alone: a worker that died while writing could spoil the file."""
    for variable in dataset.variables.values():
        if variable.size and variable.ndim:
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
            if variable.dtype.kind in "fiub":
                variable.encoding["chunksizes"] = _disk_chunks(variable)
    arrays = []
    targets = []

    def add(values: Any, target: Any, region: Any = None) -> None:
        if values.size and isinstance(values, da.Array):
            arrays.append(values)
            targets.append(target)
        elif values.size:
            target[...] = values

    with NetCDF4DataStore.open(str(path), mode="w", lock=_LOCK) as store:
        dataset.dump_to_store(store, writer=SimpleNamespace(add=add))
        scheduler: Any = dask.base.get_scheduler() if arrays else None
        if hasattr(client := getattr(scheduler, "__self__", None), "gather"):
            _gather_into(client, arrays, targets)
        elif scheduler is dask.local.get_sync:
            da.store(arrays, targets, lock=False, scheduler="sync")
        elif arrays:
            # If a task fails, the others must end before the file closes, or HDF5 crashes.
            with ThreadPoolExecutor(thread_count()) as pool:
                da.store(arrays, targets, lock=False, scheduler="threads", pool=pool)


def _gather_into(client: Any, arrays: list[Any], targets: list[Any]) -> None:
    """Fetch the chunks from a cluster as they are done, and let go of each."""
    from distributed import as_completed

    places: dict[Any, list[Any]] = {}
    for target, array in zip(targets, client.persist(arrays), strict=True):
        futures = {future.key: future for future in client.futures_of(array)}
        slices = da.core.slices_from_chunks(array.chunks)
        for index, where in zip(np.ndindex(array.numblocks), slices, strict=True):
            places.setdefault(futures[array.name, *index], []).append((target, where))
    for future in as_completed(places, loop=client.loop):
        values = future.result()
        for target, where in places.pop(future):
            target[where] = values
        future.release()
