"""Reading observations from a table or a Dataset, as variables that broadcast."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute, is_dask_collection
from dask.delayed import delayed

from xbayes.core.errors import unknown_name_error
from xbayes.core.typing import Array
from xbayes.labeled.counting.columns import to_numbers
from xbayes.labeled.counting.row_times import Times, times_of_index
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.stack.coordinates import UNITS
from xbayes.labeled.stack.quantities import Column, native_table, split_units, to_column, typed
from xbayes.labeled.stack.stack import match

ROW = "xbayes row"

Convert = Callable[[Column], Array]


class Source:
    """The columns of a pandas DataFrame. The subclasses stand for other containers."""

    coords = xr.Coordinates()
    is_table = True
    is_partitioned = False

    def __init__(self, data: Any) -> None:
        self.data = data

    def _raw(self, name: Hashable) -> Any:
        frame = self.data
        if name in frame.columns:
            if not isinstance(found := frame[name], pd.DataFrame):
                return found
            if found.shape[1] == 1:  # The first level of the columns names just this one.
                return found.iloc[:, 0]
            if frame.columns.nlevels > 1 and not isinstance(name, tuple):
                whole = next(each for each in frame.columns if each[0] == name)
                raise ValueError(
                    f"{name!r} heads {found.shape[1]} columns. Name one by a tuple, as {whole!r}."
                )
            raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
        if name is not None and name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name))
        known = [*frame.columns, *filter(None, frame.index.names)]
        return _date_part(to_column(self._raw(*_read_for([name], known))), str(name))

    def is_date_part(self, name: Hashable) -> bool:
        """Whether the name is one like "time.month", and no column's own."""
        return name not in self.data and name not in column_names(self.data)

    def series(self, name: Hashable) -> Column:
        """A column, or a level of the index."""
        return to_column(self._raw(name))

    def dtype(self, name: Hashable) -> Any:
        """The type of a column. Nothing lazy is read for it."""
        return self.series(name).dtype

    def variable(self, name: Hashable, convert: Convert, dtype: Any) -> xr.Variable:
        """A column after a conversion, which for lazy data runs on each chunk."""
        return xr.Variable(ROW, convert(self.series(name)))

    @property
    def lengths(self) -> Sequence[int]:
        """The rows of each partition of a table."""
        return [len(self.data)]

    def loaded(self) -> "Source":
        """The same in memory, for work that passes over the rows twice and pairs them by position.

        A shuffle of dask gives them in no order twice.
        """
        return self

    def pieces(self, name: Hashable, summarize: Callable[[Column], Any]) -> Sequence[Any]:
        """A summary of each chunk of a column. It computes lazy data."""
        return [summarize(self.series(name))]

    def distinct(self, name: Hashable) -> Column:
        """The labels in a column."""
        pieces = self.pieces(name, pd.Series.drop_duplicates)
        if len(pieces) == 1:
            return pd.Series(pieces[0])
        if isinstance(pieces[0].dtype, pd.CategoricalDtype):
            return pd.Series(pd.api.types.union_categoricals(list(pieces))).drop_duplicates()
        present = [each.dropna() for each in pieces]
        filled = [each for each in present if len(each)] or present
        return pd.Series(pd.concat(filled, ignore_index=True)).drop_duplicates()

    def times(self, dim: Hashable) -> Times | None:
        """The index along the rows, if it is one of time."""
        return times_of_index(self.data.index)

    def numbers(self, name: Hashable) -> xr.Variable:
        """A column of numbers, with NaN for what is missing."""
        return self.variable(name, partial(to_numbers, name=name), float)

    def given(self, values: Any, what: str) -> xr.Variable:
        """Numbers that came as an array and not as the name of a column."""
        if _is_partitioned(values) or np.shape(values) != (len(self.data),):
            raise ValueError(f"{what} must name a column, or have one number for each row.")
        if isinstance(values, pd.Series) and not values.index.equals(self.data.index):
            raise ValueError(f"{what} has another index than the table. Assign it as a column.")
        return xr.Variable(ROW, to_numbers(to_column(values), what))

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

    is_partitioned = True

    def __init__(self, data: Any, names: Sequence[Hashable]) -> None:
        names = _read_for(names, column_names(data))
        super().__init__(data[[name for name in names if name in data.columns]])
        self._partitions = self.data.to_delayed()

    def variable(self, name: Hashable, convert: Convert, dtype: Any) -> xr.Variable:
        read = delayed(partial(_from_partition, name=name, convert=convert), pure=True)
        return xr.Variable(ROW, in_partitions(map(read, self._partitions), dtype))

    @cached_property
    def lengths(self) -> Sequence[int]:
        return list(compute(*map(delayed(len), self._partitions)))

    def loaded(self) -> Source:
        frame = self.data.compute()
        frame.attrs["units"] = {name: self.about(name).get("units") for name in frame.columns}
        return Source(frame)

    def dtype(self, name: Hashable) -> Any:
        return Source(self.data._meta).dtype(name)

    def times(self, dim: Hashable) -> Times | None:
        if (found := times_of_index(self.data._meta_nonempty.index)) is None:
            return None
        read = delayed(_times_of_partition, pure=True)
        return found._replace(values=in_partitions(map(read, self._partitions), float))

    def pieces(self, name: Hashable, summarize: Callable[[Column], Any]) -> Sequence[Any]:
        read = delayed(partial(_from_partition, name=name, convert=summarize))
        return list(compute(*map(read, self._partitions)))

    def distinct(self, name: Hashable) -> Column:
        column = self.data[name] if name in self.data.columns else self.data.index.to_series()
        is_listed = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.known
        if is_listed and not self.is_date_part(name):
            return pd.Series([], dtype=column.dtype)
        return super().distinct(name)

    def given(self, values: Any, what: str) -> xr.Variable:
        raise ValueError(f"{what} must name a column of a dask DataFrame.")

    def about(self, name: Hashable) -> dict[str, Any]:
        units = getattr(self.data.dtypes.get(name), "units", None)
        return {} if units is None else {"units": str(units)}


def in_partitions(pieces: Iterable[Any], dtype: Any = np.intp) -> Any:
    """A column of a dask DataFrame, from its delayed pieces."""
    return da.concatenate([da.from_delayed(each, (1,), dtype) for each in pieces])


def _from_partition(partition: pd.DataFrame, name: Hashable, convert: Callable[..., Any]) -> Any:
    # Tasks share a partition, and pandas fills the hash table of its names at the first lookup.
    private = partition.copy(deep=False)
    private.columns = partition.columns.copy(deep=True)
    return convert(Source(private).series(name))


def _times_of_partition(partition: pd.DataFrame) -> Any:
    found = times_of_index(partition.index)
    return np.full(len(partition), np.nan) if found is None else found.values


class _Gridded(Source):
    is_table = False

    def __init__(self, data: xr.Dataset, names: Sequence[Hashable] = ()) -> None:
        super().__init__(data)
        self.coords = data.coords
        self._names = [name for name in names if name in data.variables]
        self._arrays_by_name: dict[Hashable, xr.DataArray] = {}

    def loaded(self) -> Source:
        # Along one dim, a Dataset is a table. No shuffle gives one with more.
        used = self.data[self._names]
        return _Gridded(used.compute()) if len(used.dims) == 1 and used.chunksizes else self

    def _raw(self, name: Hashable) -> xr.DataArray:
        if name not in self._arrays_by_name:  # A part of dates takes long to compute.
            try:
                self._arrays_by_name[name] = self.data[name]
            except (KeyError, AttributeError):
                raise unknown_name_error(name, self.data.variables, "variable") from None
        return self._arrays_by_name[name]

    def dtype(self, name: Hashable) -> Any:
        return self._raw(name).dtype

    def variable(self, name: Hashable, convert: Convert, dtype: Any) -> xr.Variable:
        array = self._raw(name)
        if array.chunks is None:
            return xr.Variable(array.dims, convert(self.series(name)).reshape(array.shape))
        each = partial(_from_chunk, convert=convert)
        meta: Array = np.empty((0,) * array.ndim, dtype)
        return xr.Variable(array.dims, split_units(array)[0].map_blocks(each, meta=meta))

    def times(self, dim: Hashable) -> Times | None:
        along = [each for each in self.data.coords.values() if each.dims == (dim,)]
        along.sort(key=lambda each: each.name != dim)
        for coordinate in along:
            if coordinate.chunks is None or coordinate.dtype.kind == "M":
                index = pd.Index(to_column(coordinate), name=coordinate.name, tupleize_cols=False)
                if found := times_of_index(index):
                    return found
        return None

    def pieces(self, name: Hashable, summarize: Callable[[Column], Any]) -> Sequence[Any]:
        array = self._raw(name)
        if array.chunks is None:
            return super().pieces(name, summarize)
        read = delayed(partial(_summary_of_chunk, summarize=summarize))
        return list(compute(*map(read, split_units(array)[0].to_delayed().flat)))

    def numbers(self, name: Hashable) -> xr.Variable:
        array = self._raw(name)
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
        array = self._raw(name)
        units = split_units(array)[1]
        attrs = array.attrs | ({} if units is None else {"units": units})
        return {key: attrs[key] for key in ("long_name", "standard_name", *UNITS) if key in attrs}


class _Chunked(_Gridded):
    """A table whose columns are arrays, some of them dask's."""

    is_table = True

    def __init__(self, arrays: Mapping[Hashable, Any]) -> None:
        columns = {
            name: (ROW, each if _is_chunked(each) else to_column(each).to_numpy())
            for name, each in arrays.items()
        }
        whole = xr.Dataset(columns).unify_chunks()
        super().__init__(whole.chunk(whole.chunksizes))
        self._arrays = arrays

    @property
    def lengths(self) -> Sequence[int]:
        return list(self.data.chunksizes[ROW])

    def loaded(self) -> Source:
        return _from_arrays(compute(self._arrays)[0])

    def given(self, values: Any, what: str) -> xr.Variable:
        if np.shape(values) != (self.data.sizes[ROW],):
            raise ValueError(f"{what} must name a column, or have one number for each row.")
        values = values if _is_chunked(values) else to_numbers(to_column(values), what)
        return xr.Variable(ROW, values).chunk(self.data.chunksizes)

    def about(self, name: Hashable) -> dict[str, Any]:
        units = split_units(self._arrays.get(name))[1]
        return {} if units is None else {"units": units}


def _is_chunked(values: Any) -> bool:
    return is_dask_collection(values) and not isinstance(values, xr.DataArray)


def _from_chunk(chunk: Array, convert: Convert) -> Array:
    return convert(to_column(chunk)).reshape(chunk.shape)


def _summary_of_chunk(chunk: Array, summarize: Callable[[Column], Any]) -> Any:
    return summarize(to_column(chunk))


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
            return _Gridded(xr.Dataset(data), names)
        return _from_arrays({name: data[name] for name in _read_for(names, list(data))})
    if isinstance(data, xr.Dataset):
        return _Gridded(data, names)
    if isinstance(data, pd.DataFrame):
        return Source(data)
    if _is_partitioned(data) and data.ndim == 2:
        return _Partitioned(data, names)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_arrays({name: data[str(name)] for name in _read_for(names, data.dtype.names)})
    if (frame := native_table(data)) is None:
        raise ValueError(
            f"Cannot read observations from a {type(data).__name__}. Give a DataFrame, a Dataset "
            "or a dict of arrays, and the names of the variables."
        )
    # One query gives all columns, since a second may give the rows in another order.
    frame = frame.select(*map(str, _read_for(names, frame.collect_schema().names())))
    table = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return _from_arrays({name: to_column(table[name]) for name in table.columns})


def _is_partitioned(data: object) -> bool:
    frames = sys.modules.get("dask.dataframe")
    return frames is not None and isinstance(data, frames.DataFrame | frames.Series)


def _read_for(names: Sequence[Hashable], known: Sequence[Hashable]) -> list[Hashable]:
    """The columns that these names need, as "time.month" needs "time"."""
    columns = [name if name in known else str(name).rpartition(".")[0] for name in names]
    for name, column in zip(names, columns, strict=True):
        if column not in known or (column == "" and name != column):
            raise unknown_name_error(name, known, "column")
    return list(dict.fromkeys(columns))


def _date_part(column: Column, name: str) -> Column:
    whole, _, part = name.rpartition(".")
    dates = typed(column)
    dates = dates.dt.tz_localize(None) if dates.dtype.kind == "M" else dates
    try:
        return pd.Series(getattr(xr.DataArray(dates.to_numpy()).dt, part).values).where(
            dates.notna().to_numpy()
        )
    except (AttributeError, TypeError):
        raise ValueError(
            f"There is no column {name!r}, and {whole!r} holds no dates with a {part!r}. Assign "
            "it as a column."
        ) from None


def _from_arrays(arrays: Mapping[Hashable, Any]) -> Source:
    if any(map(_is_partitioned, arrays.values())):
        raise ValueError("Columns of a dask DataFrame lose their pairing. Give the DataFrame.")
    for name, each in arrays.items():
        if isinstance(each, list | tuple) and each and split_units(each[0])[1]:
            raise ValueError(f"{name!r} is a list of quantities. Give one array with units.")
    arrays = {
        name: each.copy().compute_chunk_sizes()
        if _is_chunked(each) and np.isnan(each.size)
        else each
        for name, each in arrays.items()
    }
    shapes = {name: np.shape(each) for name, each in arrays.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"The columns have the shapes {shapes}. Give 1-D arrays of one length.")
    if any(map(_is_chunked, arrays.values())):
        return _Chunked(arrays)
    # Series pair up by their index, and plain arrays by position.
    columns = {name: to_column(each).array for name, each in arrays.items()}
    indexed = {
        k: pd.Series(columns[k], a.index) for k, a in arrays.items() if isinstance(a, pd.Series)
    }
    frame = pd.DataFrame(columns | indexed, copy=False)
    frame.attrs["units"] = {name: split_units(each)[1] for name, each in arrays.items()}
    return Source(frame)
