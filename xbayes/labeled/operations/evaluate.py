"""A spline's values, on a grid or at points."""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.errors import check_choice, whole_number
from xbayes.core.space.axis import Axis
from xbayes.core.space.densities import at_points, default_grid
from xbayes.core.space.options import AxisOptions
from xbayes.core.space.quadrature import log_density, log_integral
from xbayes.core.space.reference import carry_reference
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.cells import around_circle, goes_around, mirrored, read_cells
from xbayes.labeled.stack.parsing import VALUES, parse_stack
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import Stack


def evaluate(
    array: xr.DataArray, coords: Mapping[Any, Any], kind: str, derivative: Any
) -> xr.DataArray:
    """The clr, a partial derivative of it, or the density."""
    check_choice(kind, ("clr", "density"), "kind")
    stack = parse_stack(array)
    space = stack.space
    if not space.is_spline:
        raise ValueError(
            f"{stack.title} is a grid, and only a spline has values between cells. Call "
            ".bayes.smooth() or .bayes.estimate() first."
        )
    orders = [whole_number(order, "derivative", 0) for order in space.per_variable(derivative, 0)]
    if any(orders) and kind != "clr":
        raise ValueError("Derivatives are those of the clr. Use kind='clr', or no derivative.")
    given = space.numbers_per_variable(coords, "A point")
    points = [_as_array(part, each) for part, each in zip(space.parts, given, strict=True)]
    on_grid = all(p.dims in ((), (name,)) for p, name in zip(points, space.names, strict=True))
    values = _on_grid if on_grid and not set(space.names) & set(stack.samples.dims) else _at_points
    result = values(stack, points, kind, orders)
    if any(orders):
        wrt = ", ".join(f"{name} ({n})" for name, n in zip(space.names, orders, strict=True) if n)
        units = space.units([-order for order in orders])
        result.attrs |= {"long_name": f"derivative of the clr by {wrt}", "units": units}
        result.attrs[coordinates.KIND] = VALUES
    return result


def _as_array(part: Dimension, points: Any) -> xr.DataArray:
    axis = part.axis
    if points is None:
        grid = Space((part.with_basis(default_grid(axis).with_reference("uniform")),))
        return xr.Dataset(coords=grid.coords)[axis.name]
    if not isinstance(points, xr.DataArray):
        points = np.asarray(points)
        if points.ndim > 1:
            raise ValueError(
                f"The points of {axis.name!r} have {points.ndim} dimensions. Give a 1-D array to "
                "span a grid, or DataArrays that share their dims."
            )
        points = xr.DataArray(points, dims=[axis.name][: points.ndim])
    if points.dtype.kind not in "fiu":
        raise ValueError(f"The points of {axis.name!r} are of type {points.dtype}. Give numbers.")
    array: xr.DataArray = points
    return array


def _check_size(count: int) -> None:
    remedy = "Use fewer, or DataArrays that share a dim if you meant points and not their grid."
    limits.check_count(count, limits.CELLS, "points for each density", 8.0 * count, remedy)


def _spline(reader: ValueReader, block: Array, kind: str) -> FloatArray:
    """The coefficients of the clr, or of the log of the density in the unit coordinates."""
    if kind == "clr":
        return reader.clr(block)
    logs = log_density(reader.clr(block), reader.axes)
    return np.asarray(logs - per_sample(log_integral(logs, reader.axes), logs))


def _jacobian(axis: Axis, points: Array) -> FloatArray:
    """The factor from that density to one in the variable's units."""
    return axis.jacobian(np.where(axis.holds(points), axis.unit(points), 0.5))


def _on_grid(
    stack: Stack, points: list[xr.DataArray], kind: str, orders: list[int]
) -> xr.DataArray:
    reader, space = stack.reader, stack.space
    _check_size(math.prod(each.size for each in points))
    nodes = [coordinates.load(each.variable).astype(float) for each in points]
    bases = [
        a.design_matrix(x.ravel(), n) for a, x, n in zip(space.axes, nodes, orders, strict=True)
    ]
    out = Output({name: x.size for name, x in zip(space.names, nodes, strict=True) if x.ndim})
    jacobians = [_jacobian(axis, x.ravel()) for axis, x in zip(space.axes, nodes, strict=True)]

    def kernel(block: Array) -> list[FloatArray]:
        values = contract(_spline(reader, block, kind), bases)
        if kind == "density":
            np.exp(values, out=values)
            with np.errstate(invalid="ignore"):
                values *= outer(jacobians)
        return [values.reshape(len(block), *out.shape)]

    result = _labeled(stack, stack.apply(kernel, [out])[0], kind)
    grids = []
    for part, x, given in zip(space.parts, nodes, points, strict=True):
        name = part.axis.name
        cells = _cells_around(part.axis, x, given)
        if cells is None:
            result = result.assign_coords({name: xr.Variable(given.dims, x, dict(part.about))})
            if x.ndim or not out.sizes:
                result.attrs[coordinates.KIND] = VALUES
        else:
            grids.append(cells)
            order, coords = (
                {name: np.argsort(np.argsort(x))},
                Space((part.with_basis(cells),)).coords,
            )
            result = result.assign_coords({k: v.isel(order) for k, v in coords.items()})
            # The values are centered over the spline's domain, and not over so many cells.
            del result.coords.variables[f"{coordinates.stem_of(name)}_lower"].attrs[
                coordinates.SIZE
            ]
    result.attrs.pop(coordinates.OPTIONS, None)
    return result.assign_attrs(coordinates.format_attrs(grids))


def _cells_around(spline: Axis, x: FloatArray, given: xr.DataArray) -> Axis | None:
    """Cells for points that can form a grid: their own, or cut off at the spline's domain."""
    ascending = np.sort(x.ravel())
    if x.size < 2 or not np.isfinite(x).all() or (np.diff(ascending) == 0).any():
        return None
    low, high = (atom if atom in ascending[[0, -1]] else None for atom in spline.atoms)
    inner = ascending[low is not None : len(ascending) - (high is not None)]
    if len(inner) < 2 or not np.isfinite(spline.scale.forward(inner)).all():
        return None
    if spline.is_atom(spline.unit(inner)).any() or (spline.periodic and np.ptp(x) > spline.length):
        return None  # An atom or a direction would count more than once.
    breaks, periodic = _own_breaks(spline, x, given, len(inner)), False
    if spline.periodic:
        if breaks is None and goes_around(inner, spline.length):
            breaks = around_circle(spline.name, inner, spline.length)
        periodic = breaks is not None and AxisOptions(period=spline.length).spans_period(
            breaks[0], breaks[-1]
        )
    if breaks is None:
        breaks = mirrored(inner, spline.scale)
    if not spline.periodic:
        if spline.holds(inner[0]):
            breaks[0] = min(max(breaks[0], spline.breaks[0]), inner[0])
        if spline.holds(inner[-1]):
            breaks[-1] = max(min(breaks[-1], spline.breaks[-1]), inner[-1])
    elif not periodic and np.ptp(breaks) > spline.length:
        breaks[[0, -1]] = inner[[0, -1]]
    cells = replace(spline.with_breaks(breaks, 0, ascending), periodic=periodic, atoms=(low, high))
    return carry_reference(spline, cells)


def _own_breaks(spline: Axis, x: FloatArray, given: xr.DataArray, count: int) -> FloatArray | None:
    """The edges of so many cells, where the points are the index of a grid."""
    stem = coordinates.marked(given).get(spline.name)
    if stem and spline.name in given.coords and np.array_equal(given[spline.name], x):
        with suppress(ValueError):  # Some of a grid's centers, with gaps, are mere points.
            breaks = read_cells(given, spline.name, stem).axis.breaks
            return breaks if len(breaks) == count + 1 else None
    return None


def _at_points(
    stack: Stack, points: list[xr.DataArray], kind: str, orders: list[int]
) -> xr.DataArray:
    reader, space, old = stack.reader, stack.space, stack.samples.dims
    sizes: dict[Hashable, int] = dict(stack.variable.sizes)
    variables, samples = [], stack.samples
    for name, each in zip(space.names, points, strict=True):
        # The points' own coordinates must not pass for the cells of a grid.
        each = each.drop_vars([k for k in each.coords if str(k).endswith(coordinates.SUFFIXES)])
        samples, each = samples.join(each, sizes, f"The points of {name!r}")
        sizes |= each.sizes
        variables.append(each.variable.to_base_variable().astype(float))
    out = Output({dim: sizes[dim] for dim in samples.dims if dim not in old})
    _check_size(math.prod(out.shape))
    spread = [
        v.set_dims({d: n for d, n in v.sizes.items() if d in old} | out.sizes) for v in variables
    ]

    def kernel(block: Array, *places: Array) -> list[FloatArray]:
        rows = [flat(each[:1] if each.strides[0] == 0 else each) for each in places]
        values = at_points(_spline(reader, block, kind), reader.axes, rows, orders)
        if kind == "density":
            np.exp(values, out=values)
            for axis, row in zip(reader.axes, rows, strict=True):
                values *= _jacobian(axis, row)
        return [values.reshape(len(block), *out.shape)]

    step = max(1, 16 * BLOCK // max(math.prod(out.shape), math.prod(space.out.shape)))
    values = stack.apply(kernel, [out], *spread, step=step)[0]
    result = _labeled(replace(stack, samples=samples), values, kind)
    for part, variable in zip(space.parts, variables, strict=True):
        if part.axis.name not in result.dims or variable.dims == (part.axis.name,):
            coordinate = xr.Variable(variable.dims, variable.data, dict(part.about))
            result = result.assign_coords({part.axis.name: coordinate})
    result.attrs.pop(coordinates.OPTIONS, None)
    return result.assign_attrs({coordinates.KIND: VALUES})


def _labeled(stack: Stack, values: xr.Variable, kind: str) -> xr.DataArray:
    return stack.array(
        kind, stack.tag(values, kind, f"{kind} of {' and '.join(stack.space.names)}")
    )
