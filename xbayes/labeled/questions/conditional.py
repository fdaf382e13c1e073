"""The density of some variables given the others, and of all given a box."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import contract, outer, outer_sum, sum_to_one
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.axis import Axis, shape_of
from xbayes.core.space.binning import Bins
from xbayes.core.space.geometry import center
from xbayes.core.space.truncation import only_value, restriction, truncated
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.operations.transform import in_own_form
from xbayes.labeled.questions.points import Points, by_position, read_points
from xbayes.labeled.questions.probabilities import read_pair
from xbayes.labeled.stack.coordinates import SECTOR
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension, Space


def conditional(array: xr.DataArray, coords: Mapping[Hashable, object]) -> xr.DataArray:
    """A spline's section at each value, or a grid's cells that hold it."""
    stack = parse_stack(array)
    reader = stack.reader
    space = stack.space
    space.need_several("conditional")
    given = by_position(space, coords, "conditional")
    if not (given and (left := [i for i in range(len(space.parts)) if i not in given])):
        raise ValueError(
            "conditional needs values of one of "
            f"{listing(space.names)}{' or of two' if len(space.parts) > 2 else ''}, as in "
            f".bayes.conditional({space.names[1]}=[...]). It gives the density of the rest."
        )
    given = {i: _simplified(space.parts[i], values) for i, values in given.items()}
    if ranges := {space.names[i]: each for i, each in given.items() if _is_range(each)}:
        return _within(
            array, space, ranges, {space.names[i]: v for i, v in given.items() if not _is_range(v)}
        )
    parts = space.select(*given).parts
    rest = space.select(*left)
    points = Points.of(
        stack, list(zip(parts, map(read_points, parts, given.values()), strict=True))
    )
    points.joined.samples.reserve(*rest.dims)
    axes = [part.axis for part in parts]
    others = rest.axes
    order = np.add([-1, *given, *left], 1)

    def kernel(block: Array, places: list[FloatArray]) -> FloatArray:
        # The reference of a given variable is a constant factor in each section.
        values = (reader.clr(block) if others[0].degree else reader.masses(block)).transpose(order)
        values = values.reshape(len(block), 1, -1)
        for axis, at in zip(axes, places, strict=True):
            values = values.reshape(*values.shape[:2], axis.size, -1)
            values = (_picking(axis, at)[:, :, None] @ values)[:, :, 0]
        values = values.reshape(-1, *shape_of(others))
        return (
            center(values, others)
            if others[0].degree
            else sum_to_one(values) / outer([a.widths for a in others])
        )

    sections = points.apply(kernel, rest.out, block_size(space.axes))
    result = points.joined.densities(sections, "clr" if space.is_spline else "density", rest)
    for position, part in enumerate(parts):
        result = points.label(result, part, position)
    return result


def _picking(axis: Axis, values: FloatArray) -> FloatArray:
    """The basis functions at some values, or one for the cell of each. NaN outside the domain."""
    if axis.degree:
        return axis.design_matrix(values)
    is_own = Bins(axis).locate(values).clip(0, axis.size - 1)[..., None] == np.arange(axis.size)
    return np.where(axis.holds(values)[..., None], is_own, np.nan)


def _is_range(values: object) -> bool:
    is_open = isinstance(values, tuple | list) and any(each is None for each in values)
    return is_open or isinstance(values, slice)


def _simplified(part: Dimension, values: object) -> object:
    """A range that holds a single value, such as an atom, is that value."""
    if not _is_range(values):
        return values
    ends = zip(read_pair(part.axis, values), (-np.inf, np.inf), strict=True)
    low, high = (read_points(part, far if end is None else end) for end, far in ends)
    if low.size != 1 or high.size != 1:
        return values
    value = only_value(part.axis, low.values.item(), high.values.item())
    return values if value is None else value


def _within(
    array: xr.DataArray, space: Space, ranges: dict[Any, Any], points: dict[Any, Any]
) -> xr.DataArray:
    """Given that some variables lie in ranges."""
    if len(space.parts) == 2:
        ((name, values),) = ranges.items()
        raise ValueError(
            f"conditional takes values of {name!r}, but {values!r} is a range. For the "
            f"density within it, use .bayes.truncate({name}=...)."
        )
    keep = [i for i, name in enumerate(space.names) if name not in ranges]
    rest = in_own_form(parse_stack(truncate(array, ranges)), keep, "arithmetic")
    return conditional(rest, points) if points else rest


def truncate(array: xr.DataArray, bounds: Mapping[Hashable, object]) -> xr.DataArray:
    """A spline on the knots within a box, or a grid's density in the cells and parts of cells."""
    stack = parse_stack(array)
    reader = stack.reader
    parts = list(stack.space.parts)
    for i, pair in by_position(stack.space, bounds, "truncate").items():
        ends = zip(read_pair(parts[i].axis, pair), (-np.inf, np.inf), strict=True)
        low, high = (far if end is None else _one_number(parts[i], end) for end, far in ends)
        sector = {SECTOR: parts[i].axis.length} if parts[i].axis.periodic else {}
        axis = truncated(parts[i].axis, low, high)
        parts[i] = replace(parts[i].with_basis(axis), about={**parts[i].about, **sector})
    space = Space(tuple(parts))
    axes = space.axes
    matrices, factors = zip(*map(restriction, reader.axes, axes), strict=True)

    def kernel(densities: Densities) -> list[FloatArray]:
        if axes[0].degree:
            shifts = [np.log(f) - axis.offset for f, axis in zip(factors, axes, strict=True)]
            return [center(contract(densities.logs, matrices) + outer_sum(shifts), axes)]
        masses = contract(np.exp(densities.logs), matrices)
        masses *= outer([f * axis.unit_widths for f, axis in zip(factors, axes, strict=True)])
        return [sum_to_one(masses) / outer([a.widths for a in axes])]

    values = stack.ask(kernel, [space.out])[0]
    stack = replace(stack, weighted=False)
    return stack.densities(values, "clr" if space.is_spline else "density", space)


def _one_number(part: Dimension, bound: object) -> float:
    values = read_points(part, bound)
    name = part.axis.name
    if values.size != 1 or np.isnan(number := float(values.values.item())):
        raise ValueError(
            f"A bound of {name!r} is not one number. The truncated densities share one "
            "domain, so call truncate once for each box. For each sample's mean above its own "
            f"bound, average its quantiles there: with p = fit.bayes.cdf({name}=bound) and u = "
            "xarray.DataArray((numpy.arange(1000) + 0.5) / 1000, dims='u'), it is "
            f"fit.bayes.quantile(p + (1 - p) * u, {name!r}).mean('u')."
        )
    return number
