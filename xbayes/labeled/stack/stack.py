"""A validated stack of densities, and the results that are built from one."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xbayes.core import limits
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.labeled.engine.apply import Kernel, Output, apply
from xbayes.labeled.engine.graphs import Dims
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.labels import indexer
from xbayes.labeled.stack.quantities import plain_name, split_units, unmasked
from xbayes.labeled.stack.space import Space, as_names, own_name


@dataclass(frozen=True)
class SampleCoords:
    """Sample dims and their coordinates."""

    dims: Dims
    coords: xr.Coordinates

    def without(self, dims: Dims) -> "SampleCoords":
        """What is left after a reduction."""
        coords = self.coords.to_dataset().drop_dims(dims, errors="ignore").coords
        return SampleCoords(tuple(dim for dim in self.dims if dim not in dims), coords)

    def assign(self, coords: Mapping[Any, Any]) -> "SampleCoords":
        """Add or replace coordinates."""
        self.reserve(*coords)
        return replace(self, coords=self.coords.to_dataset().assign_coords(coords).coords)

    def reserve(self, *names: Hashable) -> None:
        """Insist that no sample dim has a name that a result needs."""
        if taken := [name for name in names if name in self.dims]:
            raise ValueError(
                f"The result needs the name {taken[0]!r}, which a sample dim has. Rename that dim."
            )

    def join(
        self, other: xr.DataArray, sizes: Mapping[Hashable, int], what: str
    ) -> tuple["SampleCoords", xr.DataArray]:
        """Broadcast with another array, which comes back in the order of these labels.

        Coordinates that the two do not share the values of are dropped, as in arithmetic.
        """
        other = match(other, self.coords, sizes, what)
        ours = self.coords.to_dataset()
        theirs = other.coords.to_dataset().drop_encoding()
        for name in set(ours.coords) & set(theirs.coords):
            a = ours.variables[name]
            b = theirs.variables[name]
            lazy = a.chunks is not None or b.chunks is not None
            same = tokenize(a.dims, a.data) == tokenize(b.dims, b.data) if lazy else a.equals(b)
            if name in theirs.indexes and name not in ours.indexes:
                ours = ours.drop_vars([name])
            elif not same and name not in ours.indexes:
                ours = ours.drop_vars([name])
                theirs = theirs.drop_vars([name])
        theirs = theirs.drop_vars(set(ours.coords) & set(theirs.coords))
        dims = self.dims + tuple(dim for dim in other.dims if dim not in self.dims)
        scalars = [dim for dim in dims if dim in ours.coords and ours[dim].ndim == 0]
        theirs = theirs.drop_vars([d for d in dims if d in theirs.coords and theirs[d].ndim == 0])
        return SampleCoords(
            dims, ours.drop_vars(scalars).assign_coords(theirs.coords).coords
        ), other

    def pick(self, dims: Any) -> Dims:
        """Check the names of sample dims. None stands for all."""
        picked = self.dims if dims is None or dims is ... else as_names(dims)
        return tuple(own_name(dim, self.dims, "sample dim") for dim in picked)


@dataclass(frozen=True)
class Stack:
    """Densities with their sample dims first and their cells in ascending order.

    `weighted` says that they are a histogram's sums of weights, and not since made integers.
    """

    variable: xr.Variable
    space: Space
    reader: ValueReader
    samples: SampleCoords
    title: str
    history: str
    weighted: bool = False

    def apply(
        self, kernel: Kernel, outputs: Sequence[Output], *others: xr.Variable, **options: Any
    ) -> list[xr.Variable]:
        """Call a kernel on blocks of the values, and of other inputs."""
        inputs = [self.variable, *others]
        return apply(kernel, inputs, self.samples.dims, outputs, self.labels, **options)

    def ask(
        self, kernel: Kernel, outputs: Sequence[Output], *others: xr.Variable, **options: Any
    ) -> list[xr.Variable]:
        """The same with `Densities`, by default in blocks that suit their patches."""
        reader = self.reader
        options = {"step": block_size(self.space.axes)} | options

        def read(block: Any, *rest: Any) -> Sequence[Any]:
            return kernel(Densities.read(reader, block), *rest)

        return self.apply(read, outputs, *others, **options)

    @property
    def labels(self) -> SampleNames:
        """What names a sample in a message."""
        return SampleNames(self.title, self.samples.coords)

    @property
    def holds_counts(self) -> bool:
        """Undeclared floats in memory do if they are whole, as those of `numpy.histogram2d` are."""
        if self.reader.kind is None and self.variable.chunks is None:
            return bool(is_whole(np.nan_to_num(self.variable.values)[None])[0])
        return self.reader.kind == "counts"

    def in_order_of(self, space: Space) -> "Stack":
        """With its variables in the order of another space of the same."""
        own = self.space.select(*map(self.space.find, space.dims))
        variable = self.variable.transpose(..., *own.dims)
        reader = replace(self.reader, axes=own.axes)
        return replace(self, variable=variable, space=own, reader=reader)

    def with_history(self, call: str, **settings: Any) -> "Stack":
        """Note a step and its settings, for the attrs of what follows."""
        return replace(self, history=extend_history(self.history, call, settings))

    def tag(
        self, values: xr.Variable, kind: str, long_name: str, space: Space | None = None
    ) -> xr.Variable:
        """Describe values on the density dims."""
        space = space or self.space
        units = space.units([-1] * len(space.parts)) if kind == "density" else "1"
        attrs = {"long_name": long_name, "units": units, coordinates.KIND: kind}
        history = {coordinates.HISTORY: self.history} if self.history else {}
        return xr.Variable(values.dims, values.data, {**attrs, **space.attrs, **history})

    def dataset(
        self, variables: Mapping[Any, xr.Variable], space: Space | None = None
    ) -> xr.Dataset:
        """Put results together, with the coordinates that apply to them."""
        space = space or self.space
        used = {dim for variable in variables.values() for dim in variable.dims}
        own = Space(tuple(part for part in space.parts if part.dim in used)).coords
        self.samples.reserve(*variables, *own)
        result = self.samples.coords.to_dataset().drop_vars([*variables, *own], errors="ignore")
        result = result.assign({**own, **variables}).set_coords(own)
        result.attrs = {coordinates.VERSION: coordinates.format_of(result)}
        return result.assign_attrs({coordinates.HISTORY: self.history} if self.history else {})

    def array(self, name: str, variable: xr.Variable, space: Space | None = None) -> xr.DataArray:
        """One result, with the coordinates that apply to it."""
        free = name if name not in self.samples.dims else f"{name}_values"
        result = self.dataset({free: variable}, space)[free]
        return result.assign_attrs({coordinates.VERSION: coordinates.format_of(result)})

    def densities(self, values: xr.Variable, kind: str, space: Space | None = None) -> xr.DataArray:
        """A result that is a stack of densities again."""
        space = space or self.space
        name = "coefficients" if space.is_spline else kind
        long_name = "B-spline coefficients of the clr" if space.is_spline else kind
        long_name = f"{long_name} of {' and '.join(space.names)}"
        result = self.array(name, self.tag(values, kind, long_name, space), space)
        if self.weighted and kind == "counts":
            return result.assign_coords(coordinates.weighted_marks(space.out.sizes))
        return result

    def per_sample(self, value: Any, what: str, cells: bool = False) -> xr.Variable:
        """An argument with a number for each sample or, with `cells`, for each cell."""
        allowed = self.samples.dims + (self.space.dims if cells else ())
        if isinstance(value, pd.Series | pd.DataFrame) and value.ndim <= len(allowed):
            value = _labeled(value, allowed)
        if not isinstance(value, xr.DataArray):
            try:
                values = np.asarray(unmasked(split_units(value)[0]), dtype=float)
            except (TypeError, ValueError):
                raise ValueError(f"{what} is {value!r}. Give numbers.") from None
            dims = allowed[len(allowed) - values.ndim :]
            if values.shape != tuple(self.variable.sizes[dim] for dim in dims):
                raise ValueError(
                    f"{what} has the shape {values.shape}, which does not fit the dims "
                    f"{listing(allowed)}. Give a DataArray, so that dims match by name."
                )
            return xr.Variable(dims, values)
        if extra := [dim for dim in value.dims if dim not in allowed]:
            raise ValueError(f"{what} has the dims {listing(extra)}. Use {listing(allowed)} only.")
        value = match(value, self.samples.coords, self.variable.sizes, what)
        for part in self.space.parts:
            if part.dim in value.indexes and value.sizes[part.dim] == part.axis.size:
                if part.labels is not None:
                    value = match(value, xr.Coordinates({part.dim: part.labels}), {}, what)
                    continue
                value = value.sortby(part.dim)
                at = value[part.dim].values
                axis = part.axis
                slack = (axis.upper - axis.lower) * (0.5 + 1e-5)
                if (
                    at.dtype.kind in "fiu"
                    and (abs(at - (axis.lower + axis.upper) / 2) > slack).any()
                ):
                    raise ValueError(f"{what} lies on other cells of {part.dim!r}. Use the data's.")
        return xr.Variable(value.dims, split_units(value.data)[0]).astype(float)


def _labeled(table: Any, dims: Dims) -> xr.DataArray:
    """A Series or DataFrame with its labels. An axis without a dim's name takes the last dims."""
    if table.ndim == 1 and table.index.nlevels > 1 and set(table.index.names) <= set(dims):
        return xr.DataArray.from_series(table)
    pairs = zip(table.axes, dims[len(dims) - table.ndim :], strict=True)
    axes = {index.name if index.name in dims else dim: index for index, dim in pairs}
    coords = {
        dim: index.to_flat_index().rename(dim)
        for dim, index in axes.items()
        if index.name or not index.equals(pd.RangeIndex(len(index)))
    }
    return xr.DataArray(table.to_numpy(), coords, list(axes))


def match(
    array: xr.DataArray, coords: xr.Coordinates, sizes: Mapping[Hashable, int], what: str
) -> xr.DataArray:
    """Put an array in the order of another's labels. Different labels are an error."""
    for dim in array.dims:
        ours = coords.indexes.get(dim)
        theirs = array.indexes.get(dim)
        same = sizes.get(dim, array.sizes[dim]) == array.sizes[dim]
        if same and ours is not None and theirs is not None and not ours.equals(theirs):
            same = len(ours) == len(theirs) and ours.is_unique and theirs.is_unique
            if same := same and bool(((places := indexer(theirs, ours)) >= 0).all()):
                array = array.isel({dim: places})
                if ours.dtype.kind == "f":
                    array = array.assign_coords({dim: array[dim].variable.copy(data=ours)})
        if not same:
            raise ValueError(
                f"{what} has other labels along {dim!r} than the densities. Select the same from "
                "both, as with xarray.align, or rename one dim to get all pairs."
            )
    return array


def with_description(values: xr.Variable, long_name: str, units: str | None = "1") -> xr.Variable:
    """Describe numbers that are no density."""
    attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return xr.Variable(values.dims, values.data, attrs)


def extend_history(history: str, call: str, settings: Mapping[str, Any]) -> str:
    """Add a line for a step. Nothing lazy is computed for it."""
    text = ", ".join(f"{name}={_typed(value)}" for name, value in settings.items())
    return f"{history}\n{call}({text})".strip()


def _typed(value: Any) -> str:
    """A setting in the form in which a user would type it, or what it is, in angle brackets."""
    if isinstance(value, Mapping):
        entries = (f"{_typed(name)}: {_typed(each)}" for name, each in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, xr.DataArray) and value.ndim == 0 and value.chunks is None:
        value = value.data
    if isinstance(value, np.ndarray | np.generic) and value.size <= limits.KNOTS:
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value) <= limits.KNOTS:
        items = ", ".join(map(_typed, value))
        if isinstance(value, list):
            return f"[{items}]"
        return f"({items},)" if len(value) == 1 else f"({items})"
    if value is None or isinstance(value, str | int | float | range | EllipsisType):
        return repr(plain_name(value))
    magnitude, units = (value, None) if isinstance(value, xr.DataArray) else split_units(value)
    if units:
        return f"<{_typed(magnitude)} {units}>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
