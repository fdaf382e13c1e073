"""Reading and writing Zarr stores. Zarr itself would read a lost chunk as NaN or zeros."""

import json
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import ZarrStore

from xbayes.archive.contents import Contents
from xbayes.archive.sources import (
    BEST_RATIO,
    FILES,
    ArchiveError,
    ArchiveSource,
    Stamp,
    replaced,
    zarr_metadata,
)

try:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec
    from zarr.storage import LocalStore
except ImportError:
    raise ImportError("A .zarr archive needs zarr 3. Install it: pip install zarr") from None

_SMALL_BYTES = 2**22
"""An array of this size costs little to read, whatever its codec makes of it."""

_UNKNOWN_TYPE = ("Invalid Zarr format 3 data_type", "Invalid type: []")
"""What zarr 3.0 says of later releases' text of fixed length, and what those say of its bytes."""


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Zarr's notes on features that its specification does not have yet, and on strays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3) specification")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


class _WholeStore(LocalStore):
    """A folder in which only metadata may be absent."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None and not key.rpartition("/")[2].startswith((".z", "zarr.json")):
            raise FileNotFoundError(f"the chunk {key} is missing")
        return content


class ZarrSource(ArchiveSource):
    """A Zarr store in a folder."""

    fault = "is a damaged or incomplete Zarr store"
    remedy = "Restore it, or write it again. Plain to_zarr needs write_empty_chunks=True."

    def __init__(self, folder: Path, title: str) -> None:
        self.title = title
        self._store = _WholeStore(folder, read_only=True)
        root = zarr_metadata(folder)
        if root is None or (stamp := Stamp.of(root)) is None:
            raise self.damaged()
        self._root = root
        self._stamp = stamp
        self.identity = (str(folder), stamp)
        with self.reading(), _quiet():
            self._group = zarr.open_group(self._store, mode="r", use_consolidated=False)
        if self._group.attrs.get(FILES) == -1:
            raise self.damaged()

    def damaged(self, detail: str = "") -> ArchiveError:
        if not detail.startswith(_UNKNOWN_TYPE):
            return super().damaged(detail)
        return ArchiveError(
            f"{self.title} has a data type that zarr {zarr.__version__} cannot read ({detail}). "
            "Zarr 3.0 and 3.1 differ in their types for text. Open it with the release of zarr "
            "that wrote it, and store it with .bayes.save(), which writes a type that both read."
        )

    def groups(self) -> list[str]:
        with self.reading(), _quiet():
            members = self._group.members(max_depth=None)
        return sorted(name for name, member in members if isinstance(member, zarr.Group))

    def read_group(self, group: str) -> Contents:
        with self.reading(), _quiet():
            options: dict[str, Any] = {"mode": "r", "group": group or None, "consolidated": False}
            store = ZarrStore.open_group(self._store, **options)
            contents = self.guarded(store)
            arrays = dict(store.arrays())
            for array in arrays.values():
                self._check_chunks(array, contents.variables[array.basename].dtype)
            # `save` lists all variables in the root's metadata.
            listed = json.loads(self._root.read_bytes()).get("consolidated_metadata") or {}
            for name, metadata in listed.get("metadata", {}).items():
                expected = FILES in store.get_attrs() and metadata.get("node_type") == "array"
                if expected and not group and "/" not in name and name not in arrays:
                    raise self.damaged(f"{name!r} is missing")
        return contents

    def _check_chunks(self, array: Any, dtype: np.dtype[Any]) -> None:
        """Refuse an array that lacks a chunk, or declares more than its chunks can hold."""
        shape = array.shards or array.chunks
        folder = self._store.root / array.path
        counts = [-(-size // step) for size, step in zip(array.shape, shape, strict=True)]
        if math.prod(counts) > _count_files(folder) + 1:
            raise self.damaged(f"chunks of {array.path!r} are missing")
        stored = 0
        for key in map(array.metadata.encode_chunk_key, np.ndindex(*counts)):
            if not (folder / key).is_file() or not (size := (folder / key).stat().st_size):
                raise self.damaged(f"the chunk {array.path}/{key} is missing")
            stored += size
        declared = math.prod([*counts, *shape, 4 if dtype.kind in "OT" else dtype.itemsize])
        if declared > max(_SMALL_BYTES, BEST_RATIO * stored):
            raise self.damaged(f"{array.path!r} declares {array.size:,} values in {stored:,} bytes")

    def check(self) -> None:
        if not self._stamp.matches(Stamp.of(self._root)):
            raise replaced(self.title)


def _count_files(store: Path) -> int:
    return sum(not name.startswith(".") for _, _, names in os.walk(store) for name in names)


def write_zarr(dataset: xr.Dataset, folder: Path) -> None:
    """Write every chunk, with a checksum, and then the mark that the store is whole."""
    for variable in dataset.variables.values():
        variable.encoding["compressors"] = ZstdCodec(), Crc32cCodec()
        if variable.chunks:  # Zarr's chunks are all of one size.
            variable.data = variable.data.rechunk(tuple(max(*each, 1) for each in variable.chunks))
    dataset.attrs[FILES] = -1
    # Given a path as text, Zarr would take what follows a # or :: for part of a URL.
    store: Any = LocalStore(folder)
    with _quiet():
        options: dict[str, Any] = {"consolidated": False, "write_empty_chunks": True}
        dataset.to_zarr(store, mode="w-", zarr_format=3, **options)
        zarr.open_group(store, mode="r+").attrs[FILES] = _count_files(folder)
        zarr.consolidate_metadata(store)
