"""Reading observations from a table or a Dataset, as variables that broadcast."""

import sys
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import delayed

from xbayes.core.errors import unknown_name_error
from xbayes.core.typing import Array
from xbayes.labeled.stack.stack import match

ROW = "xbayes row"

Convert = Callable[["pd.Series[Any]"], Array]


class Source:
    """The columns of a table. The subclasses stand for other containers."""

    coords = xr.Coordinates()
    is_table = True

    def __init__(self, data: Any) -> None:
        self.data = data

    def series(self, name: Hashable) -> "pd.Series[Any]":
        """A column, or a level of the index."""
        frame = self.data
        if name in frame.columns:
            if isinstance(frame[name], pd.DataFrame):
                raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
            column: pd.Series[Any] = frame[name]
            return column
        if name is not None and name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name))
        raise unknown_name_error(name, [*frame.columns, *filter(None, frame.index.names)], "column")

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        """A column after a conversion, which for lazy data runs on each chunk."""
        return xr.Variable(ROW, convert(self.series(name)))

    def distinct(self, name: Hashable) -> "pd.Series[Any]":
        """A column of labels, with or without its repeats."""
        return self.series(name).drop_duplicates()

    def numbers(self, name: Hashable) -> xr.Variable:
        """A column of numbers, with NaN for what is missing."""
        return self.variable(name, lambda column: to_numbers(column, name), float)

    def given(self, values: Any, what: str) -> xr.Variable:
        """Numbers that came as an array and not as the name of a column."""
        if np.shape(values) != (len(self.data),):
            raise ValueError(f"{what} must name a column, or have one number for each row.")
        if isinstance(values, pd.Series) and not values.index.equals(self.data.index):
            raise ValueError(f"{what} has another index than the table. Assign it as a column.")
        return xr.Variable(ROW, to_numbers(pd.Series(values), what))

    def about(self, name: Hashable) -> dict[str, Any]:
        """The units and names of a column."""
        units = getattr(self.data, "attrs", {}).get("units")
        return {"units": units[name]} if isinstance(units, Mapping) and name in units else {}


class _Polars(Source):
    def series(self, name: Hashable) -> "pd.Series[Any]":
        if name not in self.data.columns:
            raise unknown_name_error(name, self.data.columns, "column")
        column = self.data.get_column(name)
        if column.dtype.is_integer() and column.null_count():
            return pd.Series(column.to_list(), dtype="Int64")
        if getattr(column.dtype, "time_zone", None):
            return pd.Series(column.to_list())
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        return pd.Series(column.to_numpy())


class _Partitioned(Source):
    """A dask DataFrame. Its partitions' lengths are unknown, so each passes for one row."""

    def _column(self, name: Hashable) -> Any:
        if name not in self.data.columns:
            raise unknown_name_error(name, self.data.columns, "column")
        return self.data[name]

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        pieces = [delayed(convert)(piece) for piece in self._column(name).to_delayed()]
        return xr.Variable(ROW, da.concatenate([da.from_delayed(p, (1,), dtype) for p in pieces]))

    def distinct(self, name: Hashable) -> "pd.Series[Any]":
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.known:
            return pd.Series([], dtype=column.dtype)
        labels: pd.Series[Any] = column.drop_duplicates().compute()
        return labels

    def given(self, values: Any, what: str) -> xr.Variable:
        raise ValueError(f"{what} must name a column of a dask DataFrame.")


class _Gridded(Source):
    is_table = False

    def __init__(self, data: xr.Dataset) -> None:
        super().__init__(data)
        self.coords = data.coords

    def _array(self, name: Hashable) -> xr.DataArray:
        try:
            array: xr.DataArray = self.data[name]
        except (KeyError, AttributeError):
            raise unknown_name_error(name, self.data.variables, "variable") from None
        return array

    def series(self, name: Hashable) -> "pd.Series[Any]":
        array = self._array(name)
        if isinstance(array.dtype, np.dtype):
            return pd.Series(array.values.ravel())
        return pd.Series(array.to_index())

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        array = self._array(name)
        if array.chunks is None:
            return xr.Variable(array.dims, convert(self.series(name)).reshape(array.shape))

        def each(chunk: Array) -> Array:
            return convert(pd.Series(chunk.ravel())).reshape(chunk.shape)

        return xr.Variable(array.dims, array.data.map_blocks(each, meta=np.empty(0, dtype)))

    def distinct(self, name: Hashable) -> "pd.Series[Any]":
        array = self._array(name)
        if array.chunks is None:
            return super().distinct(name)
        pieces = [delayed(pd.unique)(p.ravel()) for p in array.data.to_delayed().flat]
        return pd.Series(np.concatenate(compute(*pieces))).drop_duplicates()

    def numbers(self, name: Hashable) -> xr.Variable:
        array = self._array(name)
        if isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiu":
            return xr.Variable(array.dims, array.data)
        return super().numbers(name)

    def given(self, values: Any, what: str) -> xr.Variable:
        if not isinstance(values, xr.DataArray) or not set(values.dims) <= set(self.data.dims):
            raise ValueError(
                f"{what} must name a variable, or be a DataArray on the Dataset's dims."
            )
        values = match(values, self.coords, self.data.sizes, what)
        return _Gridded(xr.Dataset({what: values.variable.to_base_variable()})).numbers(what)

    def about(self, name: Hashable) -> dict[str, Any]:
        attrs = self._array(name).attrs
        return {key: attrs[key] for key in ("long_name", "standard_name", "units") if key in attrs}


def source_of(data: Any) -> Source:
    """Wrap whatever holds the observations."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        return _Gridded(data)
    if (frames := sys.modules.get("dask.dataframe")) and isinstance(data, frames.DataFrame):
        return _Partitioned(data)
    if (polars := sys.modules.get("polars")) and isinstance(
        data, polars.DataFrame | polars.LazyFrame
    ):
        return _Polars(data.lazy().collect())
    if isinstance(data, Mapping):
        if data and all(isinstance(each, xr.DataArray) for each in data.values()):
            return _Gridded(xr.Dataset(data))
        shapes = {name: np.shape(each) for name, each in data.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            raise ValueError(
                f"The columns have the shapes {shapes}. Give 1-D arrays of one length."
            )
        data = pd.DataFrame(dict(data))
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise ValueError(
            f"Cannot read observations from a {type(data).__name__}. Give a DataFrame, a Dataset "
            "or a dict of arrays, and the names of the variables."
        )
    return Source(data)


def to_numbers(column: "pd.Series[Any]", name: Hashable) -> Array:
    """Plain numbers, with NaN for what is missing. float32 stays, as NumPy would bin it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind in "fiub":
        narrow = dtype == np.float32
        return column.to_numpy(np.float32 if narrow else float, na_value=np.nan)
    if dtype.kind != "O" and dtype.kind not in "US":
        raise ValueError(f"{name!r} holds {column.dtype}, not real numbers. Convert it first.")
    values = column.astype(object).to_numpy(copy=True)
    values[pd.isna(values)] = np.nan
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        bad = next(value for value in values if not _is_number(value))
    raise ValueError(
        f"{name!r} holds {bad!r}, which is not a number. Tell the file's reader how it writes "
        "numbers, as in pandas.read_csv(..., decimal=',', na_values=['n/a'])."
    )


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
