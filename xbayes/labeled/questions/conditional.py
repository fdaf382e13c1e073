"""The density of one variable given the other, and of both given a box."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import contract, flat, outer, outer_sum, per_sample
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.axis import Axis
from xbayes.core.space.geometry import center
from xbayes.core.space.truncation import restriction, truncated
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.questions.points import Points, by_position, read_points
from xbayes.labeled.questions.probabilities import read_pair
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension, Space


def conditional(array: xr.DataArray, coords: Mapping[Hashable, object]) -> xr.DataArray:
    """A spline's section at each value, or a grid's row of cells that holds it."""
    stack = parse_stack(array)
    reader, space = stack.reader, stack.space
    space.need_two("conditional")
    if len(coords) != 1:
        raise ValueError(
            f"conditional needs values of one of {listing(space.names)}, as in "
            f".bayes.conditional({space.names[1]}=[...]). It gives the density of the other."
        )
    ((given, values),) = by_position(space, coords, "conditional").items()
    part, rest = space.parts[given], space.select(1 - given)
    axis, other = part.axis, rest.axes[0]
    if isinstance(values, slice) or (
        isinstance(values, tuple | list) and any(v is None for v in values)
    ):
        raise ValueError(
            f"conditional takes values of {axis.name!r}, but {values!r} is a range. For the "
            f"density within it, use .bayes.truncate({axis.name}=...)."
        )
    points = Points.of(stack, [(part, read_points(part, values))])
    points.joined.samples.reserve(*rest.dims)

    def kernel(block: Array, places: list[FloatArray]) -> FloatArray:
        if axis.degree:
            # The given variable's reference is a constant factor in each section.
            sections = axis.design_matrix(places[0]) @ np.moveaxis(reader.clr(block), given + 1, 1)
            return center(sections.reshape(-1, other.size), (other,))
        masses = np.moveaxis(reader.masses(block), given + 1, 1)
        rows = np.take_along_axis(masses, _cell_of(axis, places[0])[..., None], axis=1)
        totals = rows.sum(axis=2, keepdims=True)
        known = (totals > 0) & axis.holds(places[0])[..., None]
        return np.asarray(rows / np.where(known, totals, np.nan) / other.widths)

    sections = points.apply(kernel, rest.out, block_size(space.axes))
    result = points.joined.densities(sections, "clr" if axis.degree else "density", rest)
    return points.label(result, part, 0)


def _cell_of(axis: Axis, values: FloatArray) -> Array:
    """The cell that a value counts to. Cells are [a, b), and the last is [a, b]."""
    unit = axis.unit(values)
    if axis.periodic:
        # Whole turns come off in the variable's units, where a value on an edge stays on it.
        with np.errstate(invalid="ignore"):
            values = values - np.floor((values - axis.breaks[0]) / axis.length) * axis.length
    inner = np.searchsorted(axis.breaks[1:-1], values, side="right") + axis.interval.start
    return np.where(axis.is_atom(unit), np.where(unit < 0, 0, axis.size - 1), inner)


def truncate(array: xr.DataArray, bounds: Mapping[Hashable, object]) -> xr.DataArray:
    """A spline on the knots within a box, or a grid's density in the cells and parts of cells."""
    stack = parse_stack(array)
    reader, parts = stack.reader, list(stack.space.parts)
    for i, pair in by_position(stack.space, bounds, "truncate").items():
        ends = zip(read_pair(parts[i].axis, pair), (-np.inf, np.inf), strict=True)
        low, high = (far if end is None else _one_number(parts[i], end) for end, far in ends)
        parts[i] = parts[i].with_basis(truncated(parts[i].axis, low, high))
    space = Space(tuple(parts))
    axes = space.axes
    matrices, factors = zip(*map(restriction, reader.axes, axes), strict=True)

    def kernel(block: Array) -> list[FloatArray]:
        logs = Densities.read(reader, block).logs
        if axes[0].degree:
            shifts = [np.log(f) - axis.offset for f, axis in zip(factors, axes, strict=True)]
            return [center(contract(logs, matrices) + outer_sum(shifts), axes)]
        masses = contract(np.exp(logs), matrices)
        masses *= outer([f * axis.unit_widths for f, axis in zip(factors, axes, strict=True)])
        totals = per_sample(flat(masses).sum(axis=1), masses)
        return [masses / np.where(totals > 0, totals, np.nan) / outer([a.widths for a in axes])]

    values = stack.apply(kernel, [space.out])[0]
    stack = replace(stack, weighted=False)
    return stack.densities(values, "clr" if space.is_spline else "density", space)


def _one_number(part: Dimension, bound: object) -> float:
    values = read_points(part, bound)
    if values.size != 1 or np.isnan(number := float(values.values.item())):
        raise ValueError(
            f"A bound of {part.axis.name!r} is not one number. The truncated densities share one "
            "domain, so call truncate once for each box."
        )
    return number
