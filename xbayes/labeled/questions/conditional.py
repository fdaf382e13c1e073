"""The density of one variable, given the other."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xbayes.core.distribution.patches import block_size
from xbayes.core.errors import listing
from xbayes.core.space.axis import Axis
from xbayes.core.space.geometry import center
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.questions.points import Points, by_position, read_points
from xbayes.labeled.stack.parsing import parse_stack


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
