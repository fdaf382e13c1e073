"""A spline's values, on a grid or at points."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import contract, outer, per_sample
from xbayes.core.errors import check_choice, whole_number
from xbayes.core.integration.gauss_rules import log_integral
from xbayes.core.space.axis import Axis
from xbayes.core.space.densities import at_points, default_grid, log_density
from xbayes.core.space.options import AxisOptions
from xbayes.core.space.reference import carry_reference
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output
from xbayes.labeled.questions.points import Points, check_count, read_points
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
    pairs = zip(space.parts, space.per_variable(coords), strict=True)
    given = [
        _default_points(part, len(space.parts)) if each is None else each for part, each in pairs
    ]
    points = list(map(read_points, space.parts, given))
    on_grid = all(p.dims in ((), (name,)) for p, name in zip(points, space.names, strict=True))
    if on_grid and not set(space.names) & set(stack.samples.dims):
        result = _on_grid(stack, points, given, kind, orders)
    else:
        result = _at_points(stack, points, kind, orders)
    if any(orders):
        wrt = ", ".join(f"{name} ({n})" for name, n in zip(space.names, orders, strict=True) if n)
        units = space.units([-order for order in orders])
        result.attrs |= {"long_name": f"derivative of the clr by {wrt}", "units": units}
        result.attrs[coordinates.KIND] = VALUES
    return result


def _default_points(part: Dimension, variables: int) -> xr.DataArray:
    grid = Space((part.with_basis(default_grid(part.axis, variables).with_reference("uniform")),))
    return xr.Dataset(coords=grid.coords)[part.axis.name]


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
    stack: Stack, points: list[xr.DataArray], given: list[Any], kind: str, orders: list[int]
) -> xr.DataArray:
    reader = stack.reader
    space = stack.space
    check_count(math.prod(each.size for each in points))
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
    for part, x, original in zip(space.parts, nodes, given, strict=True):
        name = part.axis.name
        cells = _cells_around(part.axis, x, original)
        if cells is None:
            result = result.assign_coords({name: ([name][: x.ndim], x, dict(part.about))})
            if x.ndim or not out.sizes:
                result.attrs[coordinates.KIND] = VALUES
        else:
            grids.append(cells)
            order = np.argsort(np.argsort(x))
            coords = Space((part.with_basis(cells),)).coords
            # The values are centered over the spline's domain, and not over so many cells.
            del coords[f"{coordinates.stem_of(name)}_lower"].attrs[coordinates.SIZE]
            result = result.assign_coords({k: v.isel({name: order}) for k, v in coords.items()})
    return result.assign_attrs(coordinates.format_attrs(grids))


def _cells_around(spline: Axis, x: FloatArray, given: Any) -> Axis | None:
    """Cells for points that can form a grid: their own, or cut off at the spline's domain."""
    ascending = np.sort(x.ravel())
    if x.size < 2 or not np.isfinite(x).all() or (np.diff(ascending) == 0).any():
        return None
    low, high = (atom if atom in ascending[[0, -1]] else None for atom in spline.atoms)
    inner = ascending[0 if low is None else 1 : None if high is None else -1]
    if len(inner) < 2 or not np.isfinite(spline.scale.forward(inner)).all():
        return None
    if spline.is_atom(spline.unit(inner)).any() or (spline.periodic and np.ptp(x) > spline.length):
        return None  # An atom or a direction would count more than once.
    breaks = _own_breaks(spline, x, given, len(inner))
    periodic = False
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


def _own_breaks(spline: Axis, x: FloatArray, given: Any, count: int) -> FloatArray | None:
    """The edges of so many cells, where the points are the index of a grid."""
    stem = isinstance(given, xr.DataArray) and coordinates.marked(given).get(spline.name)
    if stem and spline.name in given.coords and np.array_equal(given[spline.name], x):
        with suppress(ValueError):  # Some of a grid's centers, with gaps, are mere points.
            breaks = read_cells(given, spline.name, stem).axis.breaks
            return breaks if len(breaks) == count + 1 else None
    return None


def _at_points(
    stack: Stack, points: list[xr.DataArray], kind: str, orders: list[int]
) -> xr.DataArray:
    reader = stack.reader
    space = stack.space
    places = Points.of(
        stack, [(p, a.astype(float)) for p, a in zip(space.parts, points, strict=True)]
    )

    def kernel(block: Array, rows: list[FloatArray]) -> FloatArray:
        values = at_points(_spline(reader, block, kind), reader.axes, rows, orders)
        if kind == "density":
            np.exp(values, out=values)
            for axis, row in zip(reader.axes, rows, strict=True):
                values *= _jacobian(axis, row)
        return values

    values = places.apply(kernel, NUMBER, 16 * BLOCK // math.prod(space.out.shape))
    result = _labeled(places.joined, values, kind)
    for position, part in enumerate(space.parts):
        result = places.label(result, part, position)
    return result.assign_attrs({coordinates.KIND: VALUES})


def _labeled(stack: Stack, values: xr.Variable, kind: str) -> xr.DataArray:
    tagged = stack.tag(values, kind, f"{kind} of {' and '.join(stack.space.names)}")
    tagged.attrs.pop(coordinates.OPTIONS, None)
    return stack.array(kind, tagged)
