"""What netCDF files and Zarr stores share: values come only from the archive that was opened."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray
from xarray.core import indexing  # The module that xarray's guide to backends prescribes.

from xbayes.archive.contents import Contents
from xbayes.core.typing import Array

FILES = "xbayes_files"
"""The attribute of a Zarr store that is −1 while it is written, and then its number of files."""

BEST_RATIO = 33_000
"""The most that Zstandard can compress: 128 kB in four bytes."""


class ArchiveError(ValueError):
    """A fault of an archive, with a message that is ready for the user."""


class Stamp(NamedTuple):
    """What tells a file from another at the same path."""

    size: int
    modified: int
    inode: int
    host: str

    @classmethod
    def of(cls, path: Path) -> Self | None:
        """The stamp of a file, or None if there is none."""
        try:
            status = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return cls(status.st_size, status.st_mtime_ns, status.st_ino, platform.node())

    def matches(self, other: "Stamp | None") -> bool:
        """Whether it is the same file. Each host may number the inodes in its own way."""
        if other is None or (self.size, self.modified) != (other.size, other.modified):
            return False
        return self.host != other.host or self.inode == other.inode


class ArchiveSource(AbstractDataStore):
    """An archive as it is stored. It can be pickled, for the workers of a cluster.

    `title` is its name in messages, and `identity` is what dask tells archives apart by.
    """

    title: str
    identity: tuple[Any, ...]
    fault = "is truncated or damaged"
    remedy = "Restore it, or write it again."

    def read_group(self, group: str) -> Contents:
        """The lazy variables and the attrs of a group, if it holds all that it declares."""
        raise NotImplementedError

    def groups(self) -> list[str]:
        """The paths of all groups below the root."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise if a read would not give the values of the archive that was opened."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the file. A later read opens it again."""

    def damaged(self, detail: str = "") -> ArchiveError:
        """Build the error for an archive that is not whole."""
        return ArchiveError(
            f"{self.title} {self.fault}, as when a copy or a write was cut short"
            f"{detail and ': '}{detail}. {self.remedy}"
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Call it damage if the library cannot read the bytes. Their errors are of many types."""
        try:
            yield
        except (ArchiveError, PermissionError, MemoryError, ImportError, Warning):
            raise
        except Exception as error:
            raise self.damaged(f"{error!s:.200}".rstrip(".")) from error

    def guarded(self, store: AbstractDataStore) -> Contents:
        """What xarray finds in a store, with variables whose every read is checked."""
        contents = Contents({}, attrs=dict(store.get_attrs()))
        contents.attrs.pop(FILES, None)
        for name, each in store.get_variables().items():
            data = indexing.LazilyIndexedArray(_CheckedArray(self, each))
            contents.variables[name] = xr.Variable(each.dims, data, each.attrs, each.encoding)
        return contents


def zarr_metadata(folder: Path) -> Path | None:
    """The file that makes a folder a Zarr store."""
    return next((folder / n for n in ("zarr.json", ".zgroup") if (folder / n).is_file()), None)


def replaced(title: str) -> ArchiveError:
    """Build the error for an archive that is not the one that was opened."""
    return ArchiveError(
        f"{title} was replaced or removed after it was opened. Open it again, or call .load() "
        "before saving over it."
    )


class _CheckedArray(BackendArray):
    def __init__(self, source: ArchiveSource, variable: xr.Variable) -> None:
        self.source = source
        self.variable = variable
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        self.source.check()
        try:
            with self.source.reading():
                return self.variable[key].values
        finally:  # The archive may change during the read.
            self.source.check()
