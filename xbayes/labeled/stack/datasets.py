"""Applying the operations on arrays to the density variables of a Dataset."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xbayes.core.errors import listing
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.cells import CF_BOUNDS
from xbayes.labeled.stack.parsing import VALUES, density_dims, read_space
from xbayes.labeled.stack.quantities import as_data, find_name, native_table
from xbayes.labeled.stack.space import as_names

_FIT_COORDINATES = ("alpha", "stiffness", "smoothing_stiffness")
"""What a fit says of its smoothing. In a Dataset each variable has its own."""


def _bounds(dataset: xr.Dataset) -> dict[Hashable, Hashable]:
    """The name of the CF bounds of each dim that has any."""
    names = {dim: coordinates.bounds_name(dataset, dim) for dim in dataset.dims}
    found = {dim: dataset.variables[n] for dim, n in names.items() if n in dataset.variables}
    return {dim: names[dim] for dim, each in found.items() if dim in each.dims and each.ndim >= 2}


def _check_attributes(dataset: xr.Dataset) -> None:
    coordinates.check_version(dataset.attrs, "The Dataset")
    for name, variable in dataset.data_vars.variables.items():
        coordinates.check_version(variable.attrs, repr(str(name)))


def density_variables(dataset: xr.Dataset, dims: Any = None) -> list[Hashable]:
    """The data variables that are densities, or that have all of `dims`."""
    _check_attributes(dataset)
    bounds = set(_bounds(dataset).values())
    marked = set(coordinates.marked(dataset))
    arrays = {
        name: each
        for name, each in dataset.data_vars.variables.items()
        if name not in bounds
        and each.dtype.kind in "fiu"
        and each.attrs.get(coordinates.KIND) != VALUES
    }
    if dims is not None:
        names = [name for name, each in arrays.items() if _has_dims(each, as_names(dims))]
    elif marked:
        shared = {name: marked & set(each.dims) for name, each in arrays.items()}
        most = max(map(len, shared.values()), default=0)
        names = [
            name
            for name, own in shared.items()
            if any(map(coordinates.is_basis, own))
            or (own and (len(own) == most or coordinates.KIND in arrays[name].attrs))
        ]
    else:
        names = [name for name, each in arrays.items() if {"x", "y"} <= set(each.dims)]
        most = max((each.ndim for each in arrays.values()), default=0)
        names = names or [name for name, each in arrays.items() if each.ndim == most > 0]
    if not names:
        raise ValueError(
            f"None of the variables ({listing(dataset.data_vars)}) is a density. Name the dims of "
            f"one, from {listing(dataset.dims)}, with .bayes.declare(dims=...)."
        )
    return names


def _has_dims(variable: xr.Variable, dims: Iterable[Hashable]) -> bool:
    return all(find_name(dim, variable.dims) is not None for dim in dims)


def extract(dataset: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable, with the CF bounds that a DataArray cannot hold lent as coordinates."""
    array = dataset[name]
    for dim, bounds in _bounds(dataset).items():
        variable = dataset.variables[bounds]
        sides = [d for d in variable.dims if d not in array.dims]
        if dim in array.dims and len(sides) == 1 and variable.sizes[sides[0]] == 2:
            lent = {f"{CF_BOUNDS}{i} {dim}": variable.isel({sides[0]: i}) for i in (0, 1)}
            array = array.assign_coords(lent)
    return array


def only(obj: Any) -> Any:
    """An array, or the one density variable of a Dataset."""
    if not isinstance(obj, xr.Dataset):
        return obj
    names = density_variables(obj)
    if len(names) > 1:
        raise ValueError(
            f"This needs one density variable, but the Dataset has {listing(names)}. Pick one, as "
            f"in ds[{names[0]!r}].bayes."
        )
    return extract(obj, names[0])


def operand(other: Any, name: Hashable) -> Any:
    """The second operand for one variable: its namesake in a Dataset, or the only density."""
    if isinstance(other, xr.Dataset) and name is not None and name in other.data_vars:
        return extract(other, name)
    return only(other)


def points(given: Any, named: Mapping[str, Any]) -> dict[Any, Any]:
    """Values by name, from a mapping or from the rows of a table, and from keywords."""
    dim: Hashable = "point"
    columns: Any = None
    given = given.compute() if hasattr(given, "npartitions") else given  # A dask DataFrame.
    if isinstance(given, pd.DataFrame):
        dim = dim if given.index.name in (None, *given) else given.index.name
        columns = dict(given)
    elif isinstance(given, np.ndarray) and given.dtype.names:
        columns = {name: given[name] for name in given.dtype.names}
    elif (table := native_table(given)) is not None:
        columns = table.lazy().collect().to_dict()
    if columns is not None:
        given = {name: xr.DataArray(as_data(each), dims=[dim]) for name, each in columns.items()}
    return {**({} if given is None else given), **named}


def own_entries(value: Any, array: xr.DataArray, whole: xr.DataArray | xr.Dataset) -> Any:
    """A dict by variable, less the variables that only other members of the Dataset have."""
    if not isinstance(value, dict):
        return value
    absent = set(coordinates.marked(whole)) - set(array.dims)
    others = [str(dim).removesuffix(coordinates.BASIS) for dim in absent] + list(absent)
    return {name: each for name, each in value.items() if find_name(name, others) is None}


def each(
    dataset: xr.Dataset,
    operation: Callable[[xr.DataArray], Any],
    names: list[Hashable],
    keep_rest: bool = True,
) -> xr.Dataset:
    """Replace these variables by the operation's results."""
    results = []
    for name in names:
        try:
            result = operation(extract(dataset, name)).rename(name)
        except ValueError as error:
            error.add_note(f"This concerns the Dataset's variable {name!r}.")
            raise
        crowded = [key for key in _FIT_COORDINATES if len(names) > 1 or key in dataset.data_vars]
        own = {key: f"{name}_{key}" for key in crowded if _is_new(key, result, dataset)}
        results.append(result.rename(own) if own else result)
    made: xr.Dataset = xr.merge(results, join="exact", compat="override")
    made.attrs = dataset.attrs | {coordinates.VERSION: coordinates.format_of(made)}
    return _with_rest(made, dataset, names) if keep_rest else made


def _with_rest(made: xr.Dataset, dataset: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    """Add the Dataset's other variables to what was made of these."""
    remade = set(coordinates.marked(made))
    gone = {dim for name in names for dim in dataset[name].dims if dim not in made.dims}
    used_bounds = [name for dim, name in _bounds(dataset).items() if dim in gone | remade]
    rest = dataset.drop_vars([*names, *used_bounds])
    needed = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    for dim in remade & needed:
        rest = _in_order(rest, made, dim)
    # The inputs' coordinates are the results' affair, except along dims that only the rest has.
    spent = {key for name in names for key in dataset[name].coords}
    spent -= {key for key, coord in rest.coords.items() if set(coord.dims) & gone & needed}
    rest = rest.drop_vars(spent | set(made.coords), errors="ignore")
    merged = made.assign_coords(rest.coords).assign(rest.data_vars.variables)
    merged.attrs[coordinates.VERSION] = coordinates.format_of(merged)
    return merged[[name for name in (*dataset.data_vars, *merged.coords) if name in merged]]


def _is_new(key: str, result: xr.DataArray, dataset: xr.Dataset) -> bool:
    """Whether a fit set this coordinate, so that each variable has its own."""
    if key not in result.coords or key in result.dims:
        return False
    return key not in dataset.variables or tokenize(dataset[key].data) != tokenize(result[key].data)


def _in_order(rest: xr.Dataset, made: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Put the other variables along a density dim in the order of the results."""
    old = rest.indexes.get(dim)
    new = made.indexes[dim]
    ascends = new.dtype.kind == "f" and new.is_monotonic_increasing
    if ascends and old is not None and old.inferred_type not in ("string", "categorical"):
        rest = rest.isel({dim: old.argsort()})
    if rest.sizes[dim] != made.sizes[dim]:
        names = [name for name, each in rest.data_vars.items() if dim in each.dims]
        raise ValueError(
            f"The result has other cells along {dim!r} than {listing(names)}. Drop those "
            "variables, or use .bayes on one variable."
        )
    return rest


def validate(dataset: xr.Dataset) -> None:
    """Check the axes of every variable that has any."""
    _check_attributes(dataset)
    for name, array in dataset.data_vars.items():
        plain = name in _bounds(dataset).values() or array.attrs.get(coordinates.KIND) == VALUES
        if not plain and coordinates.marked(array):
            read_space(array, density_dims(array))
