"""Opening an archive, and saying what is wrong with one that is not whole."""

import errno
import glob
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from scipy.io import netcdf_file
from xarray.backends.locks import combine_locks
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xbayes.archive.encoding import decode
from xbayes.archive.saving import FILES, count_files, need_zarr, quiet_zarr
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.datasets import validate

_HDF5, _CLASSIC = b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02")

PathLike = str | os.PathLike[str]


def open_archive(path: PathLike | Sequence[PathLike], chunks: Any = None) -> xr.Dataset:
    """Open and validate what ``.bayes.save`` or plain ``to_netcdf`` wrote.

    Parameters
    ----------
    path
        A netCDF file or a Zarr store. A list or a glob pattern names the parts of one archive,
        which are combined by their sample coordinates and must have the same axes.
    chunks : optional
        As in :func:`xarray.open_dataset`; ``{}`` gives dask arrays. Parts are always lazy.

    Returns
    -------
    xarray.Dataset

    Raises
    ------
    ValueError
        If the archive is truncated, foreign, has damaged knots, or is of a newer format.

    Examples
    --------
    >>> spline.to_netcdf(folder / "plain.nc")
    >>> xbayes.open_archive(folder / "plain.nc", chunks={}).bayes.deviance().deviance.shape
    (13,)
    """
    if not isinstance(path, str | os.PathLike):
        return _open_parts([Path(each).expanduser() for each in path], chunks)
    path = Path(path).expanduser()
    if not path.exists() and (matches := sorted(glob.glob(str(path)))):
        return _open_parts([Path(each) for each in matches], chunks)
    stored = _open(path, chunks)
    dataset = decode(stored.copy(deep=False))
    dataset.set_close(stored.close)
    return dataset


def _open(path: Path, chunks: Any) -> xr.Dataset:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "There is no such archive", str(path))
    dataset = _open_zarr(path, chunks) if path.is_dir() else _open_netcdf(path, chunks)
    name = repr(str(path))
    try:
        all_attrs = [dataset.attrs, *(variable.attrs for variable in dataset.variables.values())]
        for attrs in all_attrs:
            coordinates.check_version(attrs, name)
        spline = any(coordinates.is_basis(stem) for stem in coordinates.stems(dataset))
        if not spline and not any(coordinates.VERSION in attrs for attrs in all_attrs):
            raise ValueError(
                f"{name} is not an xbayes archive: it has no format version. Open it with "
                "xarray.open_dataset, and describe its densities with .bayes.declare()."
            )
        try:
            validate(dataset)
        except ValueError as error:
            raise ValueError(f"{name} has damaged knots or edges. {error}") from None
    except BaseException:
        dataset.close()
        raise
    return dataset


def _open_netcdf(path: Path, chunks: Any) -> xr.Dataset:
    with path.open("rb") as file:
        start = file.read(8)
    truncated = ValueError(
        f"{str(path)!r} is truncated or damaged, as when a copy or a write was cut short. "
        "Restore it, or write it again."
    )
    if not _HDF5.startswith(start) and not start.startswith(b"CDF"):
        raise ValueError(
            f"{str(path)!r} is not an xbayes archive, nor any netCDF file. Check the path."
        )
    try:
        if start[:4] in _CLASSIC:
            # The netCDF library reads the missing end of a classic file as zeros.
            with path.open("rb") as file, netcdf_file(file, mmap=True):
                pass
        # Under its default lock xarray may reuse an open handle, though the file has been replaced.
        lock = combine_locks([NETCDF4_PYTHON_LOCK])
        return xr.open_dataset(path, engine="netcdf4", chunks=chunks, lock=lock)
    except (OSError, RuntimeError, ValueError, IndexError, TypeError) as error:
        if isinstance(error, ValueError) and "chunk" in str(error):
            raise
        raise truncated from error


def _open_zarr(path: Path, chunks: Any) -> xr.Dataset:
    need_zarr()
    incomplete = ValueError(
        f"{str(path)!r} is an incomplete Zarr store, as when a copy or a write was cut short. "
        "Restore it, or write it again."
    )
    if path.suffix != ".zarr" and not any((path / n).exists() for n in ("zarr.json", ".zgroup")):
        raise ValueError(f"{str(path)!r} is not an xbayes archive, but a folder. Check the path.")
    try:
        with quiet_zarr():
            dataset = xr.open_dataset(path, engine="zarr", chunks=chunks, consolidated=False)
    except (OSError, ValueError, KeyError) as error:
        raise incomplete from error
    expected = dataset.attrs.pop(FILES, None)
    if expected is None and coordinates.marked(dataset):
        raise ValueError(
            f"{str(path)!r} was not completed by .bayes.save, so it may be incomplete. If you "
            "know it to be whole, open it with xarray.open_zarr."
        )
    if expected is not None and not 0 <= expected <= count_files(path):
        raise incomplete
    return dataset


def _open_parts(paths: list[Path], chunks: Any) -> xr.Dataset:
    if not paths:
        raise ValueError("The list of parts is empty. Give at least one path.")
    stored = [_open(path, {} if chunks is None else chunks) for path in paths]

    def close() -> None:
        for each in stored:
            each.close()

    try:
        dataset = _combine([decode(each.copy(deep=False)) for each in stored], paths)
    except BaseException:
        close()
        raise
    dataset.set_close(close)
    return dataset


def _combine(parts: list[xr.Dataset], paths: list[Path]) -> xr.Dataset:
    first, dims = parts[0], set(coordinates.marked(parts[0]))
    axes = [
        {name: c.variable for name, c in part.coords.items() if c.dims and set(c.dims) <= dims}
        for part in parts
    ]
    for own, path in zip(axes, paths, strict=True):
        if own.keys() != axes[0].keys() or not all(own[n].equals(axes[0][n]) for n in own):
            raise ValueError(
                f"{str(path)!r} has other knots, cells or references than {str(paths[0])!r}, so "
                "they do not combine. Fit all parts with the same knots and domain, and declare a "
                "pooled reference after they are joined."
            )
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "different", "compat": "equals"}
    options |= {"join": "exact", "combine_attrs": "drop_conflicts"}
    differ = [
        dim
        for dim in first.dims
        if dim in first.indexes
        and not all(p.indexes[dim].equals(first.indexes[dim]) for p in parts)
    ]
    if len(parts) > 1 and not differ and set(first.data_vars) & set(parts[1].data_vars):
        raise ValueError(
            "The parts have no sample coordinate in which they differ. Open each, and join them "
            "with xarray.concat."
        )
    whole: Any
    if len(differ) == 1 and all(set(part.data_vars) == set(first.data_vars) for part in parts):
        whole = _in_order(xr.concat(parts, differ[0], **options), parts, differ[0])
    else:
        whole = xr.combine_by_coords(parts, **options)
    for dim in differ:
        index = whole.indexes[dim]
        if index.has_duplicates and all(part.indexes[dim].is_unique for part in parts):
            raise ValueError(
                f"The parts overlap: {dim}={index[index.duplicated()][0]} is in more than one. "
                "Leave out the repeated part, or open each and join them with xarray.concat."
            )
    joined: xr.Dataset = whole
    return joined


def _in_order(whole: xr.Dataset, parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Sort numbers and times in the direction in which they run within the parts."""
    index, indexes = whole.indexes[dim], [part.indexes[dim] for part in parts]
    if indexes[0].dtype.kind not in "fiuM" and not isinstance(indexes[0], xr.CFTimeIndex):
        return whole
    longer = [each for each in indexes if len(each) > 1]
    ascending = not longer or any(each.is_monotonic_increasing for each in longer)
    ordered = index.is_monotonic_increasing if ascending else index.is_monotonic_decreasing
    return whole if ordered else whole.sortby(dim, ascending=ascending)
