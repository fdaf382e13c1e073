"""Describing an array: its density dims, kind, cells and reference measure."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import outer_sum, per_sample
from xbayes.core.errors import check_choice, listing
from xbayes.core.limits import VARIABLES
from xbayes.core.space import reference as measures
from xbayes.core.space.axis import Axis
from xbayes.core.space.values import EMPTY_CELL
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.operations.transform import clr_of, counts_of, density, marginal
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.cells import CF_BOUNDS, CellRequest
from xbayes.labeled.stack.parsing import (
    KINDS,
    VALUES,
    density_dims,
    must_be_centered,
    numbers,
    parse_stack,
    read_space,
    was_stored_as_integers,
)
from xbayes.labeled.stack.space import Space, as_names, own_name, per_variable
from xbayes.labeled.stack.stack import Stack, extend_history


def declare(
    array: xr.DataArray,
    *,
    dims: Any = None,
    kind: str | None = None,
    edges: Any = None,
    domain: Any = None,
    reference: Any = None,
    scale: Any = None,
    period: Any = None,
    atoms: Any = None,
) -> xr.DataArray:
    """The same values in the same order, with coordinates and attrs that describe them."""
    coordinates.check_version(array.attrs, "The array")
    numbers(array)
    found = _choose_dims(array, dims, edges)
    bases = [dim for dim, stem in found.items() if coordinates.is_basis(stem or dim)]
    given = edges, domain, scale, period, atoms
    if bases and any(each is not None for each in given):
        raise ValueError(f"{bases[0]!r} is a spline basis, which has no cells. Declare the counts.")
    by_dim = zip(*(per_variable(each, list(found)) for each in given), strict=True)
    requests = [CellRequest(*each) for each in by_dim]
    space, orders = read_space(array, found, requests)
    _check_meaning(array, found, space, kind or array.attrs.get(coordinates.KIND))
    undo = {dim: np.argsort(order) for dim, order in orders.items()}
    result = _without_marks(array, found)
    if kind is not None:
        check_choice(kind, ("clr",) if space.is_spline else KINDS, "kind")
        if kind != result.attrs.get(coordinates.KIND, kind):
            for stale in ("units", "long_name"):
                result.attrs.pop(stale, None)
        result.attrs[coordinates.KIND] = kind
    settings = {"dims": dims, "kind": kind, "edges": edges, "domain": domain}
    settings |= {"reference": reference, "scale": scale, "period": period, "atoms": atoms}
    if settings := {name: each for name, each in settings.items() if each is not None}:
        history = result.attrs.get(coordinates.HISTORY, "")
        result.attrs[coordinates.HISTORY] = extend_history(history, "declare", settings)
    result = _with_space(result, space, undo)
    if result.attrs.get(coordinates.KIND) == VALUES:
        parse_stack(result)
    centered = space.is_spline or result.attrs.get(coordinates.KIND) == "clr"
    if reference is None and not centered:
        return result
    new = space.with_reference(_references(result, space, reference))
    if not new.follows_data:
        if any(isinstance(each, str) and each == "data" for each in space.per_variable(reference)):
            raise ValueError("The reference 'data' is for all variables. Use reference='data'.")
        new = new.with_fixed_reference()
    if centered:
        stack = parse_stack(result, skipna=True)
        sliced = any(each is not None for each in (edges, domain, dims))
        strict = not sliced and must_be_centered(array, found, space)
        reader = replace(stack.reader, sliced=sliced or stack.reader.sliced, centered=strict)
        values = _center(replace(stack, reader=reader), new, check=kind is None)
        result = result.copy(deep=False, data=values.isel(undo).transpose(*array.dims).data)
        result.attrs = {"long_name": "clr", "units": "1", **result.attrs, coordinates.KIND: "clr"}
    return _with_space(_without_marks(result, coordinates.marked(result)), new, undo)


def _check_meaning(
    array: xr.DataArray, found: Mapping[Hashable, str | None], space: Space, kind: str | None
) -> None:
    """Refuse a new scale or new atoms where they would change what the values mean."""
    for (dim, stem), axis in zip(found.items(), space.axes, strict=True):
        known = coordinates.stored_options(array, dim, stem)
        new_atoms = bool(set(axis.atoms) - {None, *known.atoms})
        if known.scale == axis.scale and not new_atoms:
            continue
        if kind == "clr":
            raise ValueError(
                f"A new scale or atom of {dim!r} would change what a clr means. Declare it on the "
                "counts or on .bayes.density(); for a log-density, on its np.exp."
            )
        if axis.reference == "custom":
            raise ValueError(
                f"A new scale or atom of {dim!r} would change its reference measure. Use "
                ".bayes.declare(reference='uniform') first, and set the reference last."
            )
        if new_atoms and stem and array.attrs.get(coordinates.KIND) == "density":
            raise ValueError(
                f"An atom holds a probability, but the outer cell of {dim!r} holds a density. "
                "Declare the atom on the counts."
            )


def _choose_dims(array: xr.DataArray, dims: Any, edges: Any) -> dict[Hashable, str | None]:
    marked = coordinates.marked(array)
    if dims is None and not marked and isinstance(edges, Mapping) and 2 <= len(edges) <= VARIABLES:
        dims = list(edges)
    if dims is None:
        # Edges are the remedy for cells that have lost their supports.
        return (
            marked if edges is not None and 1 <= len(marked) <= VARIABLES else density_dims(array)
        )
    names = [own_name(dim, array.dims, "dim") for dim in as_names(dims)]
    if not 1 <= len(set(names)) == len(names) <= VARIABLES:
        raise ValueError(
            f"dims are {listing(names)}. Name one or two different dims, or three at most."
        )
    for dim, stem in marked.items():
        if dim not in names and coordinates.is_basis(stem or dim):
            raise coordinates.broken(dim, "it cannot become a sample dim", stem)
    return {dim: marked.get(dim) for dim in names}


def _without_marks(array: xr.DataArray, found: Mapping[Hashable, str | None]) -> xr.DataArray:
    """Drop the supports of the density dims, and keep any others from passing for such."""
    stale = [f"{stem}{suffix}" for stem in found.values() for suffix in coordinates.SUFFIXES]
    stale += [str(name) for name in array.coords if str(name).startswith(CF_BOUNDS)]
    result = array.drop_vars(stale, errors="ignore").copy(deep=False)
    for dim, stem in coordinates.marked(result).items():
        if dim in found:
            continue
        if stem is not None:
            result = result.drop_vars([stem + s for s in coordinates.SUFFIXES[2:]], errors="ignore")
            result = result.rename(
                {f"{stem}_lower": f"{stem}_start", f"{stem}_upper": f"{stem}_end"}
            )
        for name in {dim, f"{stem}_start"} & set(result.coords):
            result[name].attrs = _foreign(result[name].attrs)
    result.attrs = {key: each for key, each in array.attrs.items() if key != coordinates.OPTIONS}
    if was_stored_as_integers(array):
        result.attrs.setdefault(coordinates.KIND, "counts")
    result.encoding = {}
    return result


def _foreign(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if not str(key).startswith("xbayes_")}


def _with_space(array: xr.DataArray, space: Space, undo: dict[Hashable, Array]) -> xr.DataArray:
    coords = {name: each.isel(undo, missing_dims="ignore") for name, each in space.coords.items()}
    return array.assign_coords(coords).assign_attrs(space.attrs)


def _center(stack: Stack, new: Space, check: bool) -> xr.Variable:
    """Center log-densities under a new reference. Unobserved cells stay NaN."""
    reader = stack.reader
    target = replace(stack.reader, axes=new.axes)
    shift = outer_sum([a.offset - b.offset for a, b in zip(reader.axes, new.axes, strict=True)])

    def kernel(block: Array) -> list[FloatArray]:
        logs = (reader.logs(block)[0] if check else reader.checked(block)) + shift
        # The second round removes the rounding that a large offset leaves.
        for _ in range(2):
            logs -= per_sample(target.observed_mean(logs), logs)
        return [logs]

    return stack.apply(kernel, [new.out])[0]


def _references(array: xr.DataArray, space: Space, reference: Any) -> list[Axis]:
    axes = []
    for axis, choice in zip(space.axes, space.per_variable(reference), strict=True):
        if isinstance(choice, Axis):
            axis = measures.carry_reference(choice, axis)
        elif isinstance(choice, xr.DataArray):
            axis = _from_array(axis, space, choice)
        elif callable(choice):
            space.select(space.find(axis.name)).need_numbers("A reference function")
            axis = measures.from_function(axis, choice)
        elif choice is not None:
            check_choice(choice, ("uniform", "lebesgue", "pooled", "data"), "reference")
            axis = _pooled(array, axis) if choice == "pooled" else axis.with_reference(choice)
        axes.append(axis)
    return axes


def _from_array(axis: Axis, space: Space, given: xr.DataArray) -> Axis:
    what = f"The reference of {axis.name!r}"
    if given.ndim != 1:
        raise ValueError(
            f"{what} has the dims {listing(given.dims)}. Give one univariate density for each "
            "variable, as in reference={name: density}."
        )
    labels = space.parts[space.find(axis.name)].labels
    if labels is not None:
        if set(given[given.dims[0]].values.tolist()) != set(labels.tolist()):
            raise ValueError(f"{what} has other labels than the data. Use {listing(labels)}.")
        given = given.sel({given.dims[0]: labels})
    declared = coordinates.KIND in given.attrs or coordinates.marked(given)
    if given.dtype.kind == "f" and not declared:
        given = declare(given, kind="density", atoms=axis.atoms)
    stack = parse_stack(given.compute())
    source = stack.space.axes[0]
    if source.atoms != axis.atoms:
        raise ValueError(f"{what} has other atoms than the data. Give a density with the same.")
    reach = np.zeros(2) if source.degree else np.diff(source.breaks)[[0, -1]] * [-0.5, 0.5]
    start, end = source.breaks[[0, -1]] + reach
    slack = 1e-6 * np.ptp(axis.breaks)
    if not source.periodic and (start > axis.breaks[0] + slack or end < axis.breaks[-1] - slack):
        raise ValueError(
            f"{what} spans {source.breaks[0]:g} to {source.breaks[-1]:g}, but the data span "
            f"{axis.breaks[0]:g} to {axis.breaks[-1]:g}. Give a density on the whole domain."
        )
    logs = clr_of(replace(stack, title=what)).values
    if np.isnan(logs).any():
        raise ValueError(f"{what} is NaN or empty. Give a positive density.")
    return measures.from_density(axis, source, logs + source.offset)


def _pooled(array: xr.DataArray, axis: Axis) -> Axis:
    """The arithmetic marginal of all samples together. Counts weigh by their totals."""
    stack = parse_stack(array)
    if stack.reader.kind == "counts":
        others = [dim for dim in stack.variable.dims if dim != axis.name]
        amounts = counts_of(stack).sum(others, skipna=True).values
        # A cell without any observation weighs a little less than the lightest with one.
        least = amounts[amounts > 0].min(initial=np.inf)
        values = np.where(amounts > 0, amounts, EMPTY_CELL * least) / axis.unit_widths
        source = axis
    else:
        one = len(stack.space.parts) == 1
        each = parse_stack(density(array) if one else marginal(array, axis.name, "arithmetic"))
        source = each.space.axes[0]
        values = each.variable.mean(stack.samples.dims, skipna=True).values / source.stretch
        values = np.maximum(values, 1e-12 * values.max())
    if not np.isfinite(values).all():
        raise ValueError(f"{stack.title} has no observations to pool. Use another reference.")
    return measures.from_density(axis, source, np.log(values))
