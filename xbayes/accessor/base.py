"""What lets each method be written once, for arrays and Datasets."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

import xarray as xr

from xbayes.core.errors import warn
from xbayes.labeled.engine.settings import methods_with_default_settings
from xbayes.labeled.formulas.stored import is_model
from xbayes.labeled.stack import datasets

T = TypeVar("T", xr.DataArray, xr.Dataset)


class Base(Generic[T]):
    """Holds the object, and nothing else."""

    def __init__(self, obj: T) -> None:
        self._obj: T = obj

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods_with_default_settings(cls)

    @property
    def _one(self) -> xr.DataArray:
        """The array, or the Dataset's only density variable."""
        return cast(xr.DataArray, datasets.only(self._obj))

    @property
    def _asked(self) -> Self:
        """The same, for a question that only a density can answer."""
        if is_model(self._obj):
            warn(
                "This is the result of a regression, and the terms of its beta are no densities. "
                "Ask the question of .bayes.predict(...), or else of one variable, as .beta.bayes."
            )
        return self

    def _map(
        self,
        operation: Callable[..., Any],
        *args: Any,
        dims: Any = None,
        keep_rest: bool = True,
        **options: Any,
    ) -> T:
        """Apply an operation to the array, or to each density variable of the Dataset."""

        def one(array: xr.DataArray) -> Any:
            def own(value: Any) -> Any:
                return datasets.operand(datasets.own_entries(value, array, self._obj), array.name)

            return operation(array, *map(own, args), **{k: own(v) for k, v in options.items()})

        if isinstance(self._obj, xr.DataArray):
            return cast(xr.DataArray, one(self._obj))
        return datasets.each(self._obj, one, datasets.density_variables(self._obj, dims), keep_rest)
