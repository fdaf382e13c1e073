"""Reading and writing Zarr stores. Zarr itself would read a lost chunk as NaN or zeros."""

import importlib.util
import itertools
import json
import math
import os
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import ZarrStore

from xbayes.archive.sources import ArchiveError, Source, Stamp, replaced

FILES = "xbayes_files"
"""The attribute that a Zarr store gets last: its number of files."""

_BEST_RATIO = 33_000
"""The most that Zstandard can compress: 128 kB in four bytes."""

_SMALL_BYTES = 2**22
"""An array of this size costs little to read, whatever its codec makes of it."""

_CHUNK_KEY = "xbayes_chunk_key"
"""In a variable's encoding: the path of its chunks, with a place for each index."""


def need_zarr() -> None:
    """Insist on the optional dependency."""
    if importlib.util.find_spec("zarr") is None:
        raise ImportError("A .zarr archive needs zarr. Install it: pip install zarr")


def root_metadata(folder: Path) -> Path | None:
    """The file that makes a folder a Zarr store."""
    return next((folder / n for n in ("zarr.json", ".zgroup") if (folder / n).is_file()), None)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Zarr's notes on features that its specification does not have yet, and on strays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3) specification")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def _local(folder: Path, read_only: bool) -> Any:
    """Given a path as text, Zarr would take what follows a # or :: for part of a URL."""
    from zarr.storage import LocalStore

    return LocalStore(folder, read_only=read_only)


class ZarrSource(Source):
    """A Zarr store in a folder."""

    def __init__(self, folder: Path, title: str) -> None:
        need_zarr()
        import zarr

        self.title, self._folder, self._by_save = title, folder, True
        root = root_metadata(folder)
        if root is None and folder.suffix != ".zarr":
            raise ArchiveError(f"{title} is not an xbayes archive, but a folder. Check the path.")
        if root is None or (stamp := Stamp.of(root)) is None:
            raise self.damaged()
        self._root, self._stamp, self.identity = root, stamp, (str(folder), repr(stamp))
        with self.reading(), _quiet():
            self._group = zarr.open_group(_local(folder, True), mode="r", use_consolidated=False)
            files: Any = self._group.attrs.get(FILES)
            self._by_save = files is not None
            if self._by_save and not 0 <= files <= _count_files(folder):
                raise self.damaged()

    def damaged(self, detail: str = "") -> ArchiveError:
        if not self._by_save:
            return ArchiveError(
                f"{self.title} was not completed by .bayes.save, and may be incomplete: {detail}. "
                "If you know it to be whole, open it with xarray.open_zarr."
            )
        return ArchiveError(
            f"{self.title} is a damaged or incomplete Zarr store, as when a copy or a write was "
            f"cut short{detail and ': '}{detail}. Restore it, or write it again."
        )

    def groups(self) -> list[str]:
        import zarr

        with self.reading(), _quiet():
            members = self._group.members(max_depth=None)
        return sorted(name for name, member in members if isinstance(member, zarr.Group))

    def read_group(self, group: str) -> tuple[dict[Hashable, xr.Variable], dict[Any, Any]]:
        with self.reading(), _quiet():
            local = _local(self._folder, True)
            store = ZarrStore.open_group(local, mode="r", group=group or None, consolidated=False)
            variables, attrs = store.load()
            arrays = dict(store.arrays())
            self._check_members(group, arrays)
            for name, array in arrays.items():
                self._check_chunks(array, variables[name])
        guarded = {name: self.guarded(each) for name, each in variables.items()}
        for variable in guarded.values():
            del variable.encoding[_CHUNK_KEY]
        return guarded, {key: value for key, value in attrs.items() if key != FILES}

    def _check_members(self, group: str, arrays: dict[str, Any]) -> None:
        """Refuse a store that lost a whole variable: `save` lists them in the root's metadata."""
        if group or not self._by_save or self._root.name != "zarr.json":
            return
        listed = json.loads(self._root.read_bytes()).get("consolidated_metadata") or {}
        for name, metadata in listed.get("metadata", {}).items():
            if metadata.get("node_type") == "array" and "/" not in name and name not in arrays:
                raise self.damaged(f"{name!r} is missing")

    def _check_chunks(self, array: Any, variable: xr.Variable) -> None:
        """Refuse an array that lacks a chunk, or declares more than its chunks can hold."""
        shape = array.shards or array.chunks
        first = array.metadata.encode_chunk_key((0,) * array.ndim)
        pattern = first.replace("0", "{}") if array.ndim else first
        variable.encoding[_CHUNK_KEY] = os.path.join(self._folder, array.path), pattern, shape
        item_bytes = 4 if variable.dtype.kind in "OT" else variable.dtype.itemsize
        chunk_bytes = math.prod(shape) * item_bytes
        count = math.prod(-(-size // step) for size, step in zip(array.shape, shape, strict=True))
        if count > _count_files(self._folder / array.path) + 1:
            raise self.damaged(f"chunks of {array.path!r} are missing")
        sizes = list(self._chunk_sizes(variable, (slice(None),) * array.ndim)) if count else []
        if count * chunk_bytes > max(_SMALL_BYTES, _BEST_RATIO * sum(sizes)):
            raise self.damaged(
                f"{array.path!r} declares {array.size:,} values in {sum(sizes):,} bytes"
            )

    def _chunk_sizes(self, variable: xr.Variable, key: tuple[Any, ...]) -> Iterator[int]:
        """The bytes of each chunk that a selection touches."""
        folder, pattern, shape = variable.encoding[_CHUNK_KEY]
        touched = map(_touched, key, variable.shape, shape)
        for index in itertools.product(*touched):
            path = os.path.join(folder, pattern.format(*index))
            if not os.path.isfile(path) or not (size := os.path.getsize(path)):
                self._check_stamp()
                raise self.damaged(f"the chunk {os.path.relpath(path, self._folder)} is missing")
            yield size

    def _check_stamp(self) -> None:
        if not self._stamp.matches(Stamp.of(self._root)):
            raise replaced(self.title)

    def check(self, variable: xr.Variable, key: tuple[Any, ...]) -> None:
        self._check_stamp()
        sum(self._chunk_sizes(variable, key))


def _touched(selection: Any, size: int, step: int) -> Any:
    """The indices of the chunks along one dim that a selection touches."""
    if not isinstance(selection, slice):
        return np.unique(np.asarray(selection) % size // step).tolist()
    rows = range(size)[selection]
    if not rows or abs(rows.step) > step:
        return [row // step for row in rows]
    return range(min(rows[0], rows[-1]) // step, max(rows[0], rows[-1]) // step + 1)


def _count_files(store: Path) -> int:
    return sum(not name.startswith(".") for _, _, names in os.walk(store) for name in names)


def write_zarr(dataset: xr.Dataset, folder: Path) -> None:
    """Write every chunk, with a checksum, and then the mark that the store is whole."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    for variable in dataset.variables.values():
        variable.encoding["compressors"] = ZstdCodec(), Crc32cCodec()
        if variable.chunks:  # Zarr's chunks are all of one size.
            variable.data = variable.data.rechunk(tuple(max(*each, 1) for each in variable.chunks))
    dataset.attrs[FILES] = -1
    store = _local(folder, False)
    with _quiet():
        options: dict[str, Any] = {"consolidated": False, "write_empty_chunks": True}
        dataset.to_zarr(store, mode="w-", zarr_format=3, **options)
        zarr.open_group(store, mode="r+").attrs[FILES] = _count_files(folder)
        zarr.consolidate_metadata(store)
