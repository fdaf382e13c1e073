"""A Dataset taken apart, so that its names, types and attributes can be changed freely."""

from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import xarray as xr


@dataclass
class Contents:
    """Variables without indexes, the names of those that are coordinates, and global attrs."""

    variables: dict[Hashable, xr.Variable]
    coords: set[Hashable] = field(default_factory=set)
    attrs: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Contents":
        """A copy that shares only the values."""
        variables = {k: v.to_base_variable().copy(deep=False) for k, v in dataset.variables.items()}
        return cls(variables, set(dataset.coords), dict(dataset.attrs))

    @property
    def names(self) -> list[Hashable]:
        """The names of all dims and variables."""
        dims = [dim for variable in self.variables.values() for dim in variable.dims]
        return list(dict.fromkeys([*dims, *self.variables]))

    def dataset(self) -> xr.Dataset:
        """Put it together, with an index for each dim that has a variable."""
        coords = {name: each for name, each in self.variables.items() if name in self.coords}
        data = {name: each for name, each in self.variables.items() if name not in self.coords}
        return xr.Dataset(data, coords, self.attrs)


def free_name(wanted: str, taken: Collection[Hashable]) -> str:
    """The name itself or, if it is taken, with a number."""
    numbered = (f"{wanted}_{number}" for number in range(2, len(taken) + 3))
    return next(name for name in numbered if name not in taken) if wanted in taken else wanted


@contextmanager
def storing(what: str) -> Iterator[None]:
    """Say which variable or attribute an archive cannot hold."""
    try:
        yield
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise unstorable(what, str(error)) from error


def unstorable(what: str, reason: str) -> ValueError:
    """Build the error for something that would not come back from an archive as it is."""
    return ValueError(
        f"An archive cannot hold {what}: {reason.rstrip('.')}. Convert it to text or numbers, or "
        "drop it. A file that was there is unchanged."
    )
