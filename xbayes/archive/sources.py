"""What netCDF files and Zarr stores share: values come only from the archive that was opened."""

import os
import platform
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray

from xbayes.core.typing import Array


class ArchiveError(ValueError):
    """A fault of an archive, with a message that is ready for the user."""


@dataclass(frozen=True)
class Stamp:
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


class Source(AbstractDataStore):
    """One group of an archive, as it is stored. It can be pickled, for the workers of a cluster.

    Attributes
    ----------
    title
        The archive's name in messages.
    identity
        What dask tells archives apart by.
    """

    title: str
    identity: tuple[Any, ...]

    def read_group(self, group: str) -> tuple[dict[Hashable, xr.Variable], dict[Any, Any]]:
        """The lazy variables and the attrs of a group, if it holds all that it declares."""
        raise NotImplementedError

    def groups(self) -> list[str]:
        """The paths of all groups below the root."""
        raise NotImplementedError

    def check(self, variable: xr.Variable, key: tuple[Any, ...]) -> None:
        """Raise if these values would not be those of the archive that was opened."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the file. A later read opens it again."""

    def damaged(self, detail: str = "") -> ArchiveError:
        """Build the error for an archive that is not whole."""
        return ArchiveError(
            f"{self.title} is truncated or damaged, as when a copy or a write was cut short"
            f"{detail and ': '}{detail}. Restore it, or write it again."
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

    def guarded(self, variable: xr.Variable) -> xr.Variable:
        """A lazy variable whose every read is checked."""
        values = _CheckedArray(self, variable)
        try:
            # xarray's guide to backends names this module, but its API does not.
            from xarray.core.indexing import LazilyIndexedArray
        except ImportError:
            data: Any = values.read((slice(None),) * variable.ndim)
        else:
            data = LazilyIndexedArray(values)
        return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)


def replaced(title: str) -> ArchiveError:
    """Build the error for an archive that is not the one that was opened."""
    return ArchiveError(
        f"{title} was replaced or removed after it was opened. Open it again, or call .load() "
        "before saving over it."
    )


class _CheckedArray(BackendArray):
    def __init__(self, source: Source, variable: xr.Variable) -> None:
        self.source, self.variable = source, variable
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        from xarray.core.indexing import IndexingSupport, explicit_indexing_adapter

        return explicit_indexing_adapter(key, self.shape, IndexingSupport.OUTER, self.read)

    def read(self, key: tuple[Any, ...]) -> Array:
        self.source.check(self.variable, key)
        try:
            with self.source.reading():
                return self.variable[key].values
        finally:  # The archive may change during the read.
            self.source.check(self.variable, key)
