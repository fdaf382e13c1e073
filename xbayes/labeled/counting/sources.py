"""Reading observations from a table or a Dataset, as variables that broadcast."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask.array as da
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import delayed

from xbayes.core.errors import unknown_name_error
from xbayes.core.typing import Array
from xbayes.labeled.counting.columns import Column, to_column, to_numbers
from xbayes.labeled.stack.quantities import has_units, split_units
from xbayes.labeled.stack.stack import match

ROW = "xbayes row"

Convert = Callable[[Column], Array]


class Source:
    """The columns of a pandas DataFrame. The subclasses stand for other containers."""

    coords = xr.Coordinates()
    is_table = True

    def __init__(self, data: Any) -> None:
        self.data = data

    def _raw(self, name: Hashable) -> Any:
        frame = self.data
        if name in frame.columns:
            if isinstance(frame[name], pd.DataFrame):
                raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
            return frame[name]
        if name is not None and name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name))
        raise unknown_name_error(name, [*frame.columns, *filter(None, frame.index.names)], "column")

    def series(self, name: Hashable) -> Column:
        """A column, or a level of the index."""
        return to_column(self._raw(name))

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        """A column after a conversion, which for lazy data runs on each chunk."""
        return xr.Variable(ROW, convert(self.series(name)))

    @property
    def lengths(self) -> Sequence[int]:
        """The rows of each partition of a table."""
        return [len(self.data)]

    def along_rows(self, values: Array) -> xr.Variable:
        """Whole numbers for all rows of a table, in the form of its columns."""
        return xr.Variable(ROW, values)

    def distinct(self, name: Hashable) -> Column:
        """A column of labels, with or without its repeats."""
        return self.series(name).drop_duplicates()

    def numbers(self, name: Hashable) -> xr.Variable:
        """A column of numbers, with NaN for what is missing."""
        return self.variable(name, partial(to_numbers, name=name), float)

    def given(self, values: Any, what: str) -> xr.Variable:
        """Numbers that came as an array and not as the name of a column."""
        if _is_partitioned(values) or np.shape(values) != (len(self.data),):
            raise ValueError(f"{what} must name a column, or have one number for each row.")
        if isinstance(values, pd.Series) and not values.index.equals(self.data.index):
            raise ValueError(f"{what} has another index than the table. Assign it as a column.")
        return xr.Variable(ROW, to_numbers(_any_column(values), what))

    def about(self, name: Hashable) -> dict[str, Any]:
        """The units and names of a column."""
        known = self.data.attrs.get("units")
        units = split_units(self._raw(name))[1]
        if units is None and isinstance(known, Mapping):
            units = known.get(name)
        return {} if units is None else {"units": units}


class _Partitioned(Source):
    """A dask DataFrame. Its partitions' lengths are unknown, so each passes for one row.

    All columns come from one set of partitions. Apart, each would be shuffled on its own.
    """

    def __init__(self, data: Any, names: Sequence[Hashable]) -> None:
        for name in names:
            if name not in data.columns and (name is None or name != data.index.name):
                raise unknown_name_error(name, data.columns, "column")
        super().__init__(data[[name for name in names if name in data.columns]])
        self._partitions = self.data.to_delayed()

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        read = delayed(partial(_from_partition, name=name, convert=convert), pure=True)
        return xr.Variable(ROW, in_partitions(map(read, self._partitions), dtype))

    @cached_property
    def lengths(self) -> Sequence[int]:
        return list(compute(*map(delayed(len), self._partitions)))

    def series(self, name: Hashable) -> Column:
        read = delayed(partial(_from_partition, name=name, convert=pd.Series.copy))
        pieces = compute(*map(read, self._partitions))
        if isinstance(pieces[0].dtype, pd.CategoricalDtype):
            return pd.Series(pd.api.types.union_categoricals(pieces))
        return pd.Series(pd.concat(pieces, ignore_index=True))

    def along_rows(self, values: Array) -> xr.Variable:
        pieces = np.split(values, np.cumsum(self.lengths)[:-1])
        return xr.Variable(ROW, in_partitions(delayed(each, pure=True) for each in pieces))

    def distinct(self, name: Hashable) -> Column:
        column = self.data[name] if name in self.data.columns else self.data.index.to_series()
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.known:
            return pd.Series([], dtype=column.dtype)
        read = delayed(partial(_from_partition, name=name, convert=pd.Series.drop_duplicates))
        pieces = compute(*map(read, self._partitions))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return pd.Series(pd.api.types.union_categoricals(pieces))
        return _merged(pieces)

    def given(self, values: Any, what: str) -> xr.Variable:
        raise ValueError(f"{what} must name a column of a dask DataFrame.")

    def about(self, name: Hashable) -> dict[str, Any]:
        units = getattr(self.data.dtypes.get(name), "units", None)
        return {} if units is None else {"units": str(units)}


def in_partitions(pieces: Iterable[Any], dtype: type = np.intp) -> Any:
    """A column of a dask DataFrame, from its delayed pieces."""
    return da.concatenate([da.from_delayed(each, (1,), dtype) for each in pieces])


def _from_partition(partition: pd.DataFrame, name: Hashable, convert: Callable[..., Any]) -> Any:
    return convert(Source(partition).series(name))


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

    def _raw(self, name: Hashable) -> Any:
        array = self._array(name)
        if isinstance(array.dtype, np.dtype):
            return np.asanyarray(split_units(array)[0]).ravel()
        return pd.Series(array.to_index())

    def variable(self, name: Hashable, convert: Convert, dtype: type) -> xr.Variable:
        array = self._array(name)
        if array.chunks is None:
            return xr.Variable(array.dims, convert(self.series(name)).reshape(array.shape))
        each = partial(_from_chunk, convert=convert)
        meta: Array = np.empty((0,) * array.ndim, dtype)
        return xr.Variable(array.dims, split_units(array)[0].map_blocks(each, meta=meta))

    def distinct(self, name: Hashable) -> Column:
        array = self._array(name)
        if array.chunks is None:
            return super().distinct(name)
        chunks = split_units(array)[0].to_delayed().flat
        return _merged(compute(*map(delayed(_distinct_in_chunk), chunks)))

    def numbers(self, name: Hashable) -> xr.Variable:
        array = self._array(name)
        if isinstance(array.dtype, np.dtype) and array.dtype.kind in "fiu":
            return xr.Variable(array.dims, split_units(array)[0])
        return super().numbers(name)

    def given(self, values: Any, what: str) -> xr.Variable:
        if not isinstance(values, xr.DataArray) or not set(values.dims) <= set(self.data.dims):
            raise ValueError(
                f"{what} must name a variable, or be a DataArray on the Dataset's dims."
            )
        values = match(values, self.coords, self.data.sizes, what)
        return _Gridded(xr.Dataset({what: values.variable.to_base_variable()})).numbers(what)

    def about(self, name: Hashable) -> dict[str, Any]:
        array = self._array(name)
        units = split_units(array)[1]
        attrs = array.attrs | ({} if units is None else {"units": units})
        return {key: attrs[key] for key in ("long_name", "standard_name", "units") if key in attrs}


def _from_chunk(chunk: Array, convert: Convert) -> Array:
    return convert(to_column(chunk.ravel())).reshape(chunk.shape)


def _distinct_in_chunk(chunk: Array) -> Column:
    return to_column(chunk.ravel()).dropna().drop_duplicates()


def _merged(pieces: Sequence[Column]) -> Column:
    return pd.concat(pieces).drop_duplicates()


def column_names(data: Any) -> list[Hashable]:
    """The names that a table or a Dataset has values under."""
    if isinstance(data, xr.DataArray):
        return [data.name, *data.coords]
    if isinstance(data, xr.Dataset):
        return list(data.variables)
    if isinstance(data, Mapping):
        coords = (name for each in data.values() for name in getattr(each, "coords", ()))
        return [*data, *coords]
    if isinstance(data, pd.DataFrame) or _is_partitioned(data):
        return [*data.columns, *filter(None, getattr(data.index, "names", [data.index.name]))]
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or ())
    schema = (
        data.collect_schema() if hasattr(data, "collect_schema") else getattr(data, "schema", None)
    )
    names = getattr(schema, "names", ())
    return list(names() if callable(names) else names)


def source_of(data: Any, names: Sequence[Hashable]) -> Source:
    """Wrap whatever holds the observations. Only the columns in `names` are read."""
    names = list(dict.fromkeys(names))
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        if data and all(isinstance(each, xr.DataArray) for each in data.values()):
            return _Gridded(xr.Dataset(data))
        return _from_arrays({name: data[name] for name in _checked(names, list(data))})
    if isinstance(data, xr.Dataset):
        return _Gridded(data)
    if isinstance(data, pd.DataFrame):
        return Source(data)
    if _is_partitioned(data) and data.ndim == 2:
        return _Partitioned(data, names)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_arrays({name: data[str(name)] for name in _checked(names, data.dtype.names)})
    frame = nw.from_native(data, pass_through=True)
    if frame is data and hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        frame = nw.from_arrow(data, backend="pyarrow")
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise ValueError(
            f"Cannot read observations from a {type(data).__name__}. Give a DataFrame, a Dataset "
            "or a dict of arrays, and the names of the variables."
        )
    # One query gives all columns, since a second may give the rows in another order.
    frame = frame.select(*map(str, _checked(names, frame.collect_schema().names())))
    table = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return _from_arrays({name: _from_narwhals(table[name]) for name in table.columns})


def _is_partitioned(data: object) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def _checked(names: Sequence[Hashable], known: Sequence[Hashable]) -> Sequence[Hashable]:
    for name in names:
        if name not in known:
            raise unknown_name_error(name, known, "column")
    return names


def _from_arrays(arrays: Mapping[Hashable, Any]) -> Source:
    if any(map(_is_partitioned, arrays.values())):
        raise ValueError("Columns of a dask DataFrame lose their pairing. Give the DataFrame.")
    for name, each in arrays.items():
        if isinstance(each, list | tuple) and has_units(each[:1]):
            raise ValueError(f"{name!r} is a list of quantities. Give one array with units.")
    shapes = {name: np.shape(each) for name, each in arrays.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"The columns have the shapes {shapes}. Give 1-D arrays of one length.")
    # Series pair up by their index, and plain arrays by position.
    columns = {name: _any_column(each) for name, each in arrays.items()}
    labeled = {
        name: column.set_axis(arrays[name].index)
        if isinstance(arrays[name], pd.Series)
        else column.array
        for name, column in columns.items()
    }
    frame = pd.DataFrame(labeled, copy=False)
    frame.attrs["units"] = {name: split_units(each)[1] for name, each in arrays.items()}
    return Source(frame)


def _any_column(values: Any) -> Column:
    if not isinstance(values, pd.Series):
        foreign = nw.from_native(values, series_only=True, pass_through=True)
        values = _from_narwhals(foreign) if isinstance(foreign, nw.Series) else values
    return to_column(values)


def _from_narwhals(column: "nw.Series[Any]") -> Column:
    """A column of another library, exactly, and without the need for pyarrow."""
    dtype = column.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(dtype.time_zone))
    if dtype == nw.Enum or dtype == nw.Categorical:
        ordered = nw.is_ordered_categorical(column)
        categories = column.cat.get_categories().to_list() if ordered else None
        return pd.Series(pd.Categorical(column.to_list(), categories))
    if dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64" if dtype.is_signed_integer() else "UInt64")
    return to_column(column.to_numpy())
