"""Writing an archive beside its target, and putting it in place in one step."""

import atexit
import ctypes
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from xbayes.archive.contents import storing
from xbayes.archive.encoding import check_same, encode, prepare
from xbayes.archive.netcdf_files import write_netcdf
from xbayes.archive.opening import REPLACED, local_path, read, source_of
from xbayes.archive.sources import zarr_metadata
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.datasets import validate


def save(obj: xr.DataArray | xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Store a result, so that the target is the old archive or the new one at every moment."""
    given = local_path(path)
    target = given.resolve()
    zarr = given.suffix == ".zarr"
    _check_target(target, zarr)
    if zarr:
        from xbayes.archive.zarr_stores import write_zarr
    if isinstance(obj, xr.DataArray):
        spline = any(coordinates.is_basis(dim) for dim in obj.dims)
        name = obj.name if obj.name is not None else "coefficients" if spline else "values"
        obj = obj.to_dataset(name=name)
    source = prepare(obj)
    validate(source)
    dataset = encode(source, zarr)
    with _beside(target) as new:
        try:
            (write_zarr if zarr else write_netcdf)(dataset, new)
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise OSError(
                f"Could not write {str(target)!r} ({error}); is the disk full, or the source "
                "damaged? A file that was there is unchanged."
            ) from error
        with source_of(new) as written:
            written.title = "the copy that was read back"
            with storing("these data"):
                copy = read(written)
            check_same(source, copy)
        if target.exists():
            shutil.copymode(target, new)
        for each in [*(new.rglob("*") if zarr else ()), new]:
            _sync(each)
        if zarr and target.exists():
            _exchange(new, target)
        else:
            os.replace(new, target)
        _sync(target.parent)


def _check_target(target: Path, zarr: bool) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{str(target)!r} is read-only. Save elsewhere, or make it writable.")
    if zarr:
        occupied = target.exists() and (not target.is_dir() or any(target.iterdir()))
        if occupied and not zarr_metadata(target):
            raise FileExistsError(
                f"{str(target)!r} exists and is no Zarr store. Choose another name."
            )
    elif target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the name of a file.")


@contextmanager
def _beside(target: Path) -> Iterator[Path]:
    """A path in a new folder next to the target, so that it gets ordinary permissions."""
    folder = Path(
        tempfile.mkdtemp(prefix=f".{target.name[:100]}.", suffix=".tmp", dir=target.parent)
    )
    try:
        folder.chmod(stat.S_IMODE(target.parent.stat().st_mode) | stat.S_IRWXU)
        yield folder / "new"
    except BaseException:
        # A late Zarr task makes the folders that it needs. At exit, its thread has been joined.
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        raise
    finally:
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


def _exchange(new: Path, target: Path) -> None:
    """Swap two folders: in one step on Linux, else with the old one aside for a moment.

    There it has a visible name outside the temporary folder, so that no cleaning takes it.
    """
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    here = -100
    exchange = 2  # AT_FDCWD and RENAME_EXCHANGE
    if swap and swap(here, os.fsencode(new), here, os.fsencode(target), exchange) == 0:
        return
    old = target.with_name(f"{target.name[:100]}.{secrets.token_hex(4)}{REPLACED}")
    try:
        target.rename(old)
        new.rename(target)
    except BaseException as error:
        with suppress(OSError):
            old.rename(target)
        if old.exists():
            error.add_note(f"The old archive is whole, at {str(old)!r}.")
        raise
    with suppress(OSError):  # The new archive is in place, whatever becomes of the old.
        old.rename(new)
