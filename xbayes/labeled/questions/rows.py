"""Matching rows of data to the samples of a stack."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute

from xbayes.core.arrays.tensor import flat
from xbayes.core.errors import unknown_name_error, warn
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array
from xbayes.labeled.counting.censored import columns_of, need_line, read_censored
from xbayes.labeled.counting.groupers import Grouper, groupers, read_by
from xbayes.labeled.counting.sources import ROW, Source, column_names, source_of
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.apply import Output, apply
from xbayes.labeled.engine.graphs import aligned
from xbayes.labeled.formulas.covariates import in_fitted_units
from xbayes.labeled.formulas.model import Model
from xbayes.labeled.formulas.moves import END, VARIABLE, Moves
from xbayes.labeled.formulas.stored import is_model, stored_model, stored_support
from xbayes.labeled.operations.transform import clr_of
from xbayes.labeled.questions.row_kernels import RowKernel
from xbayes.labeled.stack.datasets import only
from xbayes.labeled.stack.labels import indexer
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.quantities import Column, plain_numbers, units_of
from xbayes.labeled.stack.space import Space, own_name
from xbayes.labeled.stack.stack import Stack
from xbayes.labeled.stack.times import in_zone_of
from xbayes.labeled.stack.units import warn_of_units

_Labeled = TypeVar("_Labeled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class MatchedRows:
    """Rows with the densities that they belong to.

    Attributes
    ----------
    logs
        The log-densities, over the sample dims and then the basis.
    grouped
        The sample dims that `by` names. They are renamed, since the rows may have them too.
    columns
        Each variable, each covariate of the `model`, then the flat position among the `grouped`
        dims or −1.
    coords
        Those of a result.
    model
        The design of a regression. `logs` are then as `_parameters` gives them.
    moves
        Its first stage. `space` is then that of the variables, and `axes` are those of z.
    """

    logs: xr.Variable
    grouped: tuple[Hashable, ...]
    columns: list[xr.Variable]
    coords: xr.Dataset
    space: Space
    model: Model | None
    axes: Axes
    moves: Moves | None = None

    @classmethod
    def of(
        cls,
        densities: Any,
        data: Any,
        by: Any,
        call: str,
        has_units: bool = True,
        censored: Any = None,
    ) -> Self:
        """Read a table or a Dataset. Lazy labels of groups are computed, as in `histogram`."""
        if not is_model(densities):
            stack = parse_stack(only(densities))
            stack.space.need_numbers(call)
            values = stack.ask(lambda each: [each.logs], [stack.space.out], step=None)[0]
            return cls.with_values(stack, values, data, by, has_units=has_units, censored=censored)
        model = stored_model(densities)
        stack, values, moves = _parameters(densities, model)
        own = replace(stack, space=moves.space) if moves else stack
        rows = cls.with_values(
            own, values, data, by, has_units=has_units, model=model, censored=censored
        )
        return replace(rows, axes=stack.space.axes, moves=moves)

    @classmethod
    def with_values(
        cls,
        stack: Stack,
        values: xr.Variable,
        data: Any,
        by: Any,
        *,
        has_units: bool = True,
        model: Model | None = None,
        expects_all: bool = True,
        censored: Any = None,
    ) -> Self:
        """The same with any values for `logs`. It warns of rows without a sample if it
        `expects_all`."""
        space = stack.space
        by = read_by(by)
        source, columns = _read_columns(space, data, by, has_units, model, censored)
        dims = (*stack.samples.dims, *(f"xbayes {name}" for name in space.names))
        logs = xr.DataArray(values.data, stack.samples.coords, dims)
        group = xr.Variable((), 0)
        grouped = []
        for grouper in groupers(source, by):
            logs, place = _grouped(logs, grouper, stack, expects_all)
            grouped.append(f"xbayes group {grouper.dim}")
            group = (group * logs.sizes[grouped[-1]] + place).where((group >= 0) & (place >= 0), -1)
        names = [*(name for name, _ in by), *(model.covariates if model else ())]
        columns, coords = _along_rows(source, [*columns, group], names, [*logs.dims, *space.names])
        sizes = {dim: size for column in columns for dim, size in column.sizes.items()}
        coords = coords.drop_dims(set(coords.dims) - set(sizes))
        for dim in sizes.keys() & set(logs.dims):
            logs = _aligned(logs, dim, sizes[dim], coords.indexes.get(dim), expects_all)
        # The rows' coordinates come first, unless the stack's dim or labels need a name.
        scalars = [name for name in coords.coords if not coords[name].ndim]
        labels = [name for name in scalars if name in logs.coords and logs[name].ndim]
        coords = _without(coords, [*labels, *(set(logs.dims) - set(sizes))])
        own = _without(logs, [*coords.coords, *(set(sizes) - set(logs.dims))])
        coords = coords.assign_coords(own.coords)
        return cls(logs.variable, tuple(grouped), columns, coords, space, model, space.axes)

    def _arrays(self) -> tuple[dict[Hashable, int], Any, list[Any]]:
        """The dims of a result, and on them `logs` with one axis of groups, and the columns."""
        theirs = {dim: n for each in self.columns for dim, n in each.sizes.items()}
        count = len(self.space.parts)
        own = {
            dim: self.logs.sizes[dim] for dim in self.logs.dims[:-count] if dim not in self.grouped
        }
        logs = aligned(self.logs, (dims := tuple(own | theirs)) + self.grouped)
        if isinstance(logs, da.Array):
            logs = logs.rechunk(dict.fromkeys(range(len(dims), logs.ndim), -1))
        groups = math.prod(self.logs.sizes[dim] for dim in self.grouped)
        logs = logs.reshape(*logs.shape[: len(dims)], groups, *logs.shape[-count:])
        return own | theirs, logs, [aligned(each, dims) for each in self.columns]

    def apply(self, kernel: RowKernel) -> list[xr.Variable]:
        """The outputs over the stack's own dims, then over those of the data."""
        sizes, logs, columns = self._arrays()
        kernel = replace(kernel, model=self.model, is_moved=self.moves is not None)
        found = kernel(logs, columns, tuple(sizes.values()))
        theirs = dict.fromkeys(dim for column in self.columns for dim in column.dims)
        return [xr.Variable(tuple(sizes), each).transpose(..., *theirs) for each in found]

    def flat(self) -> list[Array]:
        """Where `logs` has one number a sample: that of each pair of a row and its sample, or NaN,
        and then its variables, in memory."""
        sizes, logs, columns = self._arrays()
        *columns, group = compute(*columns)
        logs = np.broadcast_to(
            logs.reshape(logs.shape[: len(sizes) + 1]), (*sizes.values(), logs.shape[len(sizes)])
        )
        group = np.broadcast_to(group, logs.shape[:-1])
        found = np.where(group < 0, np.nan, np.take_along_axis(logs, group[..., None], -1)[..., 0])
        return [each.ravel() for each in np.broadcast_arrays(found, *columns)]

    def dataset(self, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        """Results with the coordinates of the rows."""
        dims = {dim for variable in variables.values() for dim in variable.dims}
        if taken := [name for name in variables if name in dims]:
            raise ValueError(f"The result needs the name {taken[0]!r}, which a dim has. Rename it.")
        return _without(self.coords, list(variables)).assign(variables)


def _parameters(result: xr.Dataset, model: Model) -> tuple[Stack, xr.Variable, Moves | None]:
    """A regression's samples, each with its `Parameters` as one vector, and its first stage."""
    terms = list(model.terms)
    stack = parse_stack(result["beta"].sel(term=terms))
    stack.space.need_numbers("A question of rows")
    samples = stack.samples.without(("term",))
    parts = [
        clr_of(stack).transpose(*samples.dims, "term", ...),
        stored_support(result, model).variable,
    ]
    if moves := Moves.of(result, stack.space, model.description):
        for each in moves.location, moves.log_spread:
            parts.append(each.sel(term=terms).variable.transpose(..., "term", VARIABLE))
        parts.append(moves.fitted_range.variable.transpose(..., VARIABLE, END))
    size = sum(
        math.prod(n for d, n in each.sizes.items() if d not in samples.dims) for each in parts
    )
    shape = (size, *[1] * (len(stack.space.parts) - 1))

    def kernel(*blocks: Array) -> list[Array]:
        return [np.hstack(list(map(flat, blocks))).reshape(-1, *shape)]

    out = Output(dict(zip(stack.space.dims, shape, strict=True)))
    (values,) = apply(kernel, parts, samples.dims, [out], stack.labels)
    return replace(stack, samples=samples), values, moves


def _read_columns(
    space: Space,
    data: Any,
    by: Sequence[tuple[Hashable, Any]],
    has_units: bool = True,
    model: Model | None = None,
    censored: Any = None,
) -> tuple[Source, list[xr.Variable]]:
    """The data with their `by` columns, and each variable's values in the densities' units. A
    model's covariates follow."""
    known = column_names(data) or space.names
    fitted = model.covariates if model else {}
    names = [own_name(name, known, "column in the data called") for name in space.names]
    wanted = dict(zip(names, space.parts, strict=True)) if has_units else {}
    readers: dict[Hashable, Any] = {
        name: partial(plain_numbers, units=part.about.get("units"), what=f"The data's {name!r}")
        for name, part in wanted.items()
    }
    readers |= {name: partial(in_fitted_units, name, fitted=each) for name, each in fitted.items()}
    censorings = read_censored(censored, space.names)
    others = [*(name for name, _ in by), *fitted, *columns_of(censorings)]
    source = source_of(_converted(data, readers), [*names, *others])
    columns = [source.numbers(name) for name in names]
    for (name, part), column in zip(wanted.items(), columns, strict=False):
        warn_of_units(repr(name), source.about(name), part.about, "in the densities")
        part.warn_of_turns(column)
    for i, censoring in enumerate(censorings):
        if censoring:
            need_line(names[i], space.axes[i].periodic)
            columns[i] = censoring.intervals(source, names[i], columns[i])
    if model:
        columns += [
            source.variable(name, partial(model.as_numbers, name), float) for name in fitted
        ]
    return source, columns


def _without(labeled: _Labeled, names: Sequence[Hashable]) -> _Labeled:
    """Drop those of some coordinates that it has. The other levels of a MultiIndex stay plain."""
    for dim in labeled.dims:
        index: Any = labeled.indexes.get(dim)
        if isinstance(index, pd.MultiIndex) and {dim, *index.names} & set(names):
            labeled = labeled.reset_index([dim])
    return labeled.drop_vars(names, errors="ignore")


def _converted(data: Any, readers: Mapping[Hashable, Callable[[Any], Any]]) -> Any:
    """The data, with quantities and durations as numbers in their variables' units."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    for name, read in readers.items() if isinstance(data, Mapping | pd.DataFrame) else ():
        if name in data and units_of(data[name]):
            numbers = read(data[name])
            data = (
                data.copy(deep=False) if isinstance(data, xr.Dataset | pd.DataFrame) else {**data}
            )
            data[name] = (
                numbers.drop_attrs(deep=False) if isinstance(numbers, xr.DataArray) else numbers
            )
    return data


def _grouped(
    logs: xr.DataArray, by: Grouper, stack: Stack, warns: bool
) -> tuple[xr.DataArray, xr.Variable]:
    """The densities with a group's dim renamed, and each row's place along it or −1."""
    if by.dim not in logs.dims and by.dim in logs.coords and logs[by.dim].ndim == 1:
        logs = logs.swap_dims({logs[by.dim].dims[0]: by.dim})
    if by.dim not in logs.dims:
        if by.dim not in logs.coords or logs[by.dim].ndim:
            raise unknown_name_error(
                by.dim, stack.samples.dims, "sample dim or sample coordinate for by= called"
            )
        logs = logs.expand_dims(by.dim)
    labels = in_zone_of(by.labels, logs[by.dim].attrs)
    places = np.append(_places(logs.get_index(by.dim), labels, by.dim, warns, by.codes), -1)
    codes = by.codes.data
    is_lazy = by.codes.chunks is not None
    found = codes.map_blocks(places.take, dtype=places.dtype) if is_lazy else places[codes]
    logs = logs.drop_vars([name for name, each in logs.coords.items() if by.dim in each.dims])
    return logs.rename({by.dim: f"xbayes group {by.dim}"}), xr.Variable(by.codes.dims, found)


def _aligned(
    logs: xr.DataArray, dim: Hashable, size: int, labels: Any, warns: bool
) -> xr.DataArray:
    """The densities in the order of the rows, along a dim that they share."""
    if labels is not None and dim in logs.indexes:
        places = _places(logs.indexes[dim], labels, dim, warns)
        if logs.indexes[dim].equals(labels):
            return logs
        by_place = _without(logs, [dim]).assign_coords({dim: np.arange(logs.sizes[dim])})
        return by_place.reindex({dim: places}).drop_vars([dim])
    if size != logs.sizes[dim]:
        raise ValueError(
            f"The data have {size} entries along {dim!r}, and the densities {logs.sizes[dim]}. "
            "Give both labels there, or rename one dim to get all pairs."
        )
    return logs


def _places(
    known: "pd.Index[Any]",
    labels: "pd.Index[Any]",
    dim: Hashable,
    warns: bool,
    codes: xr.Variable | None = None,
) -> Array:
    """Where the data's labels are among the stack's, or −1. `codes` shows which are in use."""
    if known.equals(labels):
        return np.arange(len(known))
    if not known.is_unique:
        raise ValueError(f"The densities repeat a label along {dim!r}. Keep one of each.")
    places = indexer(known, labels)
    is_used = np.ones(len(labels), bool)
    if codes is not None and codes.chunks is None:
        is_used = np.bincount(codes.values.ravel() + 1, minlength=len(labels) + 1)[1:] > 0
    if len(unknown := labels[is_used & (places < 0)]):
        problem = f"The densities lack labels of the data along {dim!r}, as {_first(unknown)}."
        remedy = "Select the rows that have a density, or give by= as in the fit, with its edges."
        if (places < 0).all():
            raise ValueError(
                f"No row has a density. {problem} Theirs begin with {_first(known)}. {remedy}"
            )
        if warns:
            warn(f"{problem} Those rows are NaN. {remedy}")
    return np.asarray(places)


def _first(labels: "pd.Index[Any]") -> str:
    """Text has quotes, so that it shows beside numbers."""
    return ", ".join(repr(each) if isinstance(each, str) else str(each) for each in labels[:3])


def _along_rows(
    source: Source, columns: list[xr.Variable], by: Sequence[Hashable], taken: Sequence[Hashable]
) -> tuple[list[xr.Variable], xr.Dataset]:
    """The columns on the dims of a result, and its coordinates, with those of `by` among them.

    A table's index lends its name to the dim, unless that is `taken`.
    """
    data = source.data
    coords = xr.Dataset()
    dim = "index"
    if not source.is_table:
        return columns, data.set_coords([k for k in by if k in data.data_vars]).coords.to_dataset()
    if isinstance(data, pd.DataFrame) and isinstance(data.index, pd.MultiIndex):
        coords = xr.Dataset(coords=xr.Coordinates.from_pandas_multiindex(data.index, dim))
    elif isinstance(data, pd.DataFrame):
        dim = dim if data.index.name in (None, *taken, *data.columns) else str(data.index.name)
        coords = xr.Dataset(coords={dim: data.index.rename(dim)})

    def along(column: xr.Variable) -> xr.Variable:
        values = column.data
        if column.chunks is not None:  # Each partition has passed for one row so far.
            values = values.map_blocks(
                np.asarray, chunks=(tuple(source.lengths),), dtype=values.dtype
            )
        return xr.Variable([dim][: ROW in column.dims], values)

    # Lazy labels stay in the graph of their rows, which may come in no order twice.
    if source.is_partitioned and data.index.name not in (None, dim, *taken):
        by = [*by, data.index.name]
    types = {name: _labels(pd.Series([], dtype=source.dtype(name))).dtype for name in by}
    named = {
        name: along(source.variable(name, _labels, types[name]))
        for name in by
        if name not in coords
    }
    return list(map(along, columns)), coords.assign_coords(named)


def _labels(column: Column) -> Array:
    return np.asarray(column.to_numpy())
