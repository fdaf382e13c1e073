"""What lets each method be written once, for arrays and Datasets."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import xarray as xr

from xbayes.labeled.stack import datasets

T = TypeVar("T", xr.DataArray, xr.Dataset)


class Base(Generic[T]):
    """Holds the object, and nothing else."""

    def __init__(self, obj: T) -> None:
        self._obj: T = obj

    @property
    def _one(self) -> xr.DataArray:
        """The array, or the Dataset's only density variable."""
        array: xr.DataArray = datasets.only(self._obj)
        return array

    def _map(
        self,
        operation: Callable[..., Any],
        *args: Any,
        dims: Any = None,
        keep_rest: bool = True,
        **options: Any,
    ) -> T:
        """Apply an operation to the array, or to each density variable of the Dataset."""
        obj: Any = self._obj

        def one(array: xr.DataArray) -> Any:
            def own(value: Any) -> Any:
                return datasets.operand(datasets.own_entries(value, array, obj), array.name)

            return operation(array, *map(own, args), **{k: own(v) for k, v in options.items()})

        result: Any = (
            one(obj)
            if isinstance(obj, xr.DataArray)
            else datasets.each(obj, one, datasets.density_variables(obj, dims), keep_rest)
        )
        mapped: T = result
        return mapped
