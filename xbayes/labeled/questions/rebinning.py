"""Densities on cells of the user's choice, one by one or mixed."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import SampleDims, Weights
from xbayes.core import limits
from xbayes.core.arrays.tensor import flat, outer
from xbayes.core.distribution.probabilities import grid_log_probabilities, log_shares
from xbayes.core.errors import listing, whole_number
from xbayes.core.integration.patches import Densities, block_size
from xbayes.core.space.knots import increasing
from xbayes.core.space.options import AxisOptions
from xbayes.core.space.reference import carry_reference
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import NUMBER, Output, apply
from xbayes.labeled.operations.algebra import sample_weights
from xbayes.labeled.operations.transform import grid_of
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension, Space

_LEFT_OUT = 1e-3
"""The share of a density that new cells may leave out without a warning."""


def rebin(array: xr.DataArray, bins: Any) -> xr.DataArray:
    """The probabilities of other cells."""
    stack = replace(parse_stack(array), weighted=False)
    space = stack.space
    if isinstance(bins, xr.DataArray) and (bins.ndim > 1 or coordinates.marked(bins)):
        other = parse_stack(bins).space
        other.need_grid("The argument of rebin")
        grid = in_order_of(space, other, "The grid")
    else:
        own = grid_of(space)
        each = space.numbers_per_variable(bins, "bins", strict=False)
        grid = Space(tuple(map(_new_cells, space.parts, own.parts, each)))
    cells = grid.axes
    limits.check_cells(math.prod(grid.out.shape), "cells for each density")

    def kernel(densities: Densities) -> list[Array]:
        logs = grid_log_probabilities(densities, cells)
        return [np.exp(log_shares(logs)), ~(flat(np.exp(logs)).sum(axis=1) < 1 - _LEFT_OUT)]

    warning = (
        f"has more than {_LEFT_OUT:.1%} of its probability outside the new cells, so the result is "
        "the distribution within them. Use edges that span its domain."
    )
    outputs = [grid.out, Output({}, bool, warning=warning)]
    values = stack.ask(kernel, outputs, step=block_size(space.axes, grid.out.shape))[0]
    result = stack.densities(values, "counts", grid)
    return result.assign_attrs(long_name=f"probability of {' and '.join(space.names)}")


def in_order_of(space: Space, other: Space, what: str) -> Space:
    """Another space of the same variables, in this one's order."""
    if sorted(space.names) != sorted(other.names):
        raise ValueError(
            f"{what} is of {listing(other.names)}, but the density is of {listing(space.names)}. "
            "Rename the dims of one, or take a marginal with mean='arithmetic'."
        )
    parts = tuple(other.parts[other.find(name)] for name in space.names)
    for ours, theirs in zip(space.parts, parts, strict=True):
        a = ours.axis
        b = theirs.axis
        ours.need_units_of(theirs)
        if not np.array_equal(ours.labels, theirs.labels):
            raise ValueError(
                f"{what} has other labels along {a.name!r}. Select the same from both."
            )
        if b.periodic and not (a.periodic and math.isclose(a.length, b.length, rel_tol=1e-6)):
            raise ValueError(f"The two differ in the period of {a.name!r}. Give both the same.")
    return Space(parts)


def _new_cells(source: Dimension, own: Dimension, bins: Any) -> Dimension:
    """Cells with the scale, period, atoms and reference of the source."""
    if bins is None:
        return replace(own, axis=replace(own.axis, points=None))
    Space((source,)).need_numbers("rebin")
    axis = source.axis
    if np.ndim(bins):
        breaks = increasing(bins, f"The edges of {axis.name!r}")
    else:
        count = whole_number(bins, f"bins for {axis.name!r}", 1)
        limits.check_cells(count, "cells for each density")
        breaks = axis.equal_breaks(count + 1)
    if not np.isfinite(breaks).all():
        raise ValueError(
            f"The edges of {axis.name!r} are not finite. End them at its domain, "
            f"{axis.breaks[0]:g} to {axis.breaks[-1]:g}, or use .bayes.probability()."
        )
    cells = AxisOptions.of(axis).axis(axis.name, breaks)
    return source.with_basis(carry_reference(axis, cells))


def mixture(array: xr.DataArray, dim: SampleDims, weights: Weights) -> xr.DataArray:
    """The arithmetic mean of the densities."""
    stack = parse_stack(array)
    reader = stack.reader
    grid = grid_of(stack.space)
    dims = stack.samples.pick(dim)
    cells = grid.axes
    kept = stack.samples.without(dims)

    def kernel(block: Array, weight: FloatArray) -> list[FloatArray]:
        if reader.axes[0].degree:
            masses = np.exp(grid_log_probabilities(Densities.read(reader, block), cells))
        else:
            masses = reader.masses(block)
        valid = ~np.isnan(flat(masses)[:, 0])
        return [np.tensordot(weight[valid], masses[valid], 1), weight[valid].sum()]

    total, weight = apply(
        kernel,
        [stack.variable, sample_weights(stack, weights)],
        kept.dims + dims,
        [replace(grid.out, summed=True), replace(NUMBER, summed=True)],
        stack.labels,
        step=block_size(reader.axes, grid.out.shape) if stack.space.is_spline else None,
        separate_dims=len(kept.dims),
    )
    areas = xr.Variable(grid.dims, outer([axis.widths for axis in cells]))
    values = total / weight.where(weight > 0) / areas
    return replace(stack, samples=kept).densities(values, "density", grid)
