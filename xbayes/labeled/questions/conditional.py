"""The density of one variable given the other, and of both given a box."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import contract, outer, outer_sum, sum_to_one
from xbayes.core.errors import listing
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.binning import Bins
from xbayes.core.space.geometry import center
from xbayes.core.space.truncation import restriction, truncated
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.questions.points import Points, by_position, read_points
from xbayes.labeled.questions.probabilities import read_pair
from xbayes.labeled.stack.coordinates import SECTOR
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
        cells = Bins(axis).locate(places[0]).clip(0, axis.size - 1)
        rows = np.take_along_axis(masses, cells[..., None], axis=1)
        totals = rows.sum(axis=2, keepdims=True)
        known = (totals > 0) & axis.holds(places[0])[..., None]
        return np.asarray(rows / np.where(known, totals, np.nan) / other.widths)

    sections = points.apply(kernel, rest.out, block_size(space.axes))
    result = points.joined.densities(sections, "clr" if axis.degree else "density", rest)
    return points.label(result, part, 0)


def truncate(array: xr.DataArray, bounds: Mapping[Hashable, object]) -> xr.DataArray:
    """A spline on the knots within a box, or a grid's density in the cells and parts of cells."""
    stack = parse_stack(array)
    reader, parts = stack.reader, list(stack.space.parts)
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
    values, name = read_points(part, bound), part.axis.name
    if values.size != 1 or np.isnan(number := float(values.values.item())):
        raise ValueError(
            f"A bound of {name!r} is not one number. The truncated densities share one "
            "domain, so call truncate once for each box. For each sample's mean above its own "
            f"bound, average its quantiles there: with p = fit.bayes.cdf({name}=bound) and u = "
            "xarray.DataArray((numpy.arange(1000) + 0.5) / 1000, dims='u'), it is "
            f"fit.bayes.quantile(p + (1 - p) * u, {name!r}).mean('u')."
        )
    return number
