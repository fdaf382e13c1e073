"""Writing an archive beside its target, and putting it in place in one step."""

import ctypes
import importlib.util
import math
import os
import shutil
import stat
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.base
import netCDF4
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.core import flatten
from xarray.backends.file_manager import FILE_CACHE
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xbayes.archive.encoding import encode
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.datasets import validate

FILES = "xbayes_files"
"""The attribute that a Zarr store gets last: its number of files."""

_CHUNK_BYTES = 2**20


def save(obj: xr.DataArray | xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Store a result, so that the target is the old archive or the new one at every moment."""
    given = Path(path).expanduser()
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{str(target)!r} is read-only. Save elsewhere, or make it writable.")
    if isinstance(obj, xr.DataArray):
        spline = any(coordinates.is_basis(dim) for dim in obj.dims)
        name = obj.name if obj.name is not None else "coefficients" if spline else "values"
        obj = obj.to_dataset(name=name)
    validate(obj)
    dataset = encode(obj)
    (_save_zarr if given.suffix == ".zarr" else _save_netcdf)(dataset, target)
    _sync(target.parent)


@contextmanager
def _beside(target: Path) -> Iterator[Path]:
    """A path in a new folder next to the target, so that it gets ordinary permissions.

    Tasks that outlive an error cannot write there once the folder is gone.
    """
    folder = Path(
        tempfile.mkdtemp(prefix=f".{target.name[:100]}.", suffix=".tmp", dir=target.parent)
    )
    try:
        folder.chmod(stat.S_IMODE(target.parent.stat().st_mode) | stat.S_IRWXU)
        yield folder / "new"
    finally:
        # A late Zarr task makes the folders that it needs, so one sweep may not be enough.
        for _ in range(5):
            shutil.rmtree(folder, ignore_errors=True)


def _sync(path: Path) -> None:
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _disk_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Chunks of about a megabyte, cut along the leading dims so that densities stay whole."""
    sizes = [max(each) for each in variable.chunks] if variable.chunks else list(variable.shape)
    for i, size in enumerate(sizes):
        parts = math.ceil(8 * math.prod(sizes) / _CHUNK_BYTES)
        # A divisor keeps each of dask's chunks from touching its neighbor's on disk.
        divisor = next((n for n in range(parts, 2 * parts) if size % n == 0), parts)
        sizes[i] = math.ceil(size / divisor)
    return tuple(sizes)


def _save_netcdf(dataset: xr.Dataset, target: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the name of a file.")
    for variable in dataset.variables.values():
        if variable.size and variable.ndim and variable.dtype.kind in "fiub":
            compression = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
            variable.encoding |= compression | {"chunksizes": _disk_chunks(variable)}
    with _beside(target) as new:
        try:
            _write_netcdf(dataset, new)
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise OSError(
                f"Could not write {str(target)!r} ({error}); is the disk full, or the source "
                "damaged? A file that was there is unchanged."
            ) from error
        if target.exists():
            shutil.copymode(target, new)
        _sync(new)
        os.replace(new, target)
    _close_shared_handles(target)


def _close_shared_handles(path: Path) -> None:
    """Since 2026.12, xarray reuses an open handle for a path, and so would read the old file."""
    with NETCDF4_PYTHON_LOCK:
        for key in list(FILE_CACHE):
            match key:
                case (_, (str(name),), *_, "shared") if Path(name).resolve() == path:
                    if (file := FILE_CACHE.pop(key, None)) is not None:
                        file.close()


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write in this process alone: a worker that died while writing could spoil the file."""
    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        dataset.to_netcdf(path, engine="netcdf4")
        return
    from distributed import as_completed

    lazy = {}
    for name, variable in dataset.variables.items():
        if variable.chunks and variable.size and variable.dtype.kind in "fiub":
            lazy[name] = variable.data
        else:
            variable.load()
    with client.as_current():
        dataset.to_netcdf(path, engine="netcdf4", compute=False)  # All but the lazy values.
    places: dict[Any, list[Any]] = {}
    for name, array in zip(lazy, client.persist(list(lazy.values())), strict=True):
        futures = {future.key: future for future in client.futures_of(array)}
        pairs = zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True)
        for key, where in pairs:
            places.setdefault(futures[key], []).append((name, where))
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(path, "a")
    try:
        for future in as_completed(places):
            values = future.result()
            with NETCDF4_PYTHON_LOCK:
                for name, where in places.pop(future):
                    file[name][where] = values
            future.release()
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


def need_zarr() -> None:
    """Insist on the optional dependency."""
    if importlib.util.find_spec("zarr") is None:
        raise ImportError("A .zarr archive needs zarr. Install it: pip install zarr")


def count_files(store: Path) -> int:
    """The number of files in a store. Zarr itself would read a lost chunk as NaN."""
    return sum(not name.startswith(".") for _, _, names in os.walk(store) for name in names)


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's notes on features that its specification does not have yet."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3) specification")
        yield


def _save_zarr(dataset: xr.Dataset, target: Path) -> None:
    need_zarr()
    import zarr

    is_store = any((target / name).exists() for name in ("zarr.json", ".zgroup"))
    if target.exists() and not is_store and (not target.is_dir() or any(target.iterdir())):
        raise FileExistsError(f"{str(target)!r} exists and is no Zarr store. Choose another name.")
    lazy = {name: each for name, each in dataset.variables.items() if each.chunks}
    for variable in lazy.values():
        # Zarr's chunks are all of one size.
        variable.data = variable.data.rechunk(
            tuple(max(*each, 1) for each in variable.chunks or ())
        )
    dataset.attrs[FILES] = -1
    with _beside(target) as new, quiet_zarr():
        options: dict[str, Any] = {"consolidated": False, "write_empty_chunks": True}
        dataset.to_zarr(new, mode="w-", **options)
        zarr.open_group(new, mode="r+").attrs[FILES] = count_files(new)
        zarr.consolidate_metadata(str(new))
        for path in [*new.rglob("*"), new]:
            _sync(path)
        if target.exists():
            shutil.copymode(target, new)
            _exchange(new, target)
        else:
            new.rename(target)


def _exchange(new: Path, target: Path) -> None:
    """Swap two folders: in one step on Linux, else with the old one aside for a moment."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    if swap and swap(here, os.fsencode(new), here, os.fsencode(target), exchange) == 0:
        return
    old = target.rename(new.with_name("old"))
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
