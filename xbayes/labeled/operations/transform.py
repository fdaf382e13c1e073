"""One density in, one density out: the clr, its inverse, zeros and marginals."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import flat, outer, outer_sum
from xbayes.core.distribution.marginals import (
    arithmetic_marginal,
    marginal_axes,
    marginal_densities,
)
from xbayes.core.errors import check_choice
from xbayes.core.integration.patches import Densities
from xbayes.core.space import densities, geometry, zeros
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.space.data_reference import DataGeometry
from xbayes.core.space.reference import carry_reference
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack

_RESTS_ON_DATA = Output(
    {},
    bool,
    warning="owes a large share of its density's mass, or its peak, to empty cells, each filled "
    "with 2/3 of an observation. Use .bayes.rebin() for probabilities that leave them empty, or "
    ".bayes.smooth() for a smooth density.",
)


_MOST_FILLED = 0.05
"""The share of a sample that its filled cells may hold, before they show in its geometry."""

FEW_FILLED = Output(
    {},
    bool,
    warning=f"has so many empty cells, each filled with 2/3 of an observation, that they hold over "
    f"{_MOST_FILLED:.0%} of it. They hide its dependence, and rule its norms. Use .bayes.smooth() "
    "first.",
)


def has_few_filled(block: Array, reader: ValueReader) -> Array:
    """The flag of `FEW_FILLED`."""
    if reader.kind not in ("counts", None):
        return np.ones(len(block), bool)
    return zeros.filled_share(block, reader) <= _MOST_FILLED


def clr_of(stack: Stack) -> xr.Variable:
    """The clr values of a stack."""
    reader = stack.reader
    return stack.apply(lambda block: [reader.clr(block)], [stack.space.out])[0]


def counts_of(stack: Stack) -> xr.Variable:
    """The checked counts of a stack, with those of a pole spread over the directions."""
    reader = stack.reader
    return stack.apply(lambda block: [reader.pool(reader.checked(block))], [stack.space.out])[0]


def clr(array: xr.DataArray) -> xr.DataArray:
    """The centered log-ratio transform."""
    stack = parse_stack(array)
    reader = stack.reader

    def kernel(block: Array) -> list[Array]:
        return [reader.clr(block), has_few_filled(block, reader)]

    return stack.densities(stack.apply(kernel, [stack.space.out, FEW_FILLED])[0], "clr")


def grid_of(space: Space) -> Space:
    """A grid's own cells, or the default grid of a spline."""
    if not space.is_spline:
        return space
    return space.with_basis([densities.default_grid(axis, len(space.parts)) for axis in space.axes])


def density(array: xr.DataArray) -> xr.DataArray:
    """The density in the variables' own units."""
    stack = parse_stack(array)
    reader = stack.reader
    grid = grid_of(stack.space)
    cells = grid.axes
    may_fill = reader.kind in ("counts", None)

    def kernel(block: Array) -> list[Array]:
        values = densities.density(reader.clr(block), reader.axes, cells)
        return [values, ~zeros.filling_misleads(block, values, reader)] if may_fill else [values]

    outputs = [grid.out, _RESTS_ON_DATA] if may_fill else [grid.out]
    return stack.densities(stack.apply(kernel, outputs)[0], "density", grid)


def marginal(array: xr.DataArray, names: Any, mean: str | None) -> xr.DataArray:
    """The geometric or arithmetic marginal of some variables. That of one lies on a grid."""
    if mean is None:
        raise ValueError(
            f"Say which marginal is meant. .bayes.marginal({names!r}, 'arithmetic') is how the "
            f"variable is distributed. .bayes.marginal({names!r}, 'geometric') is its part of "
            "decompose, which averages the log-density and is narrower."
        )
    check_choice(mean, ("geometric", "arithmetic"), "mean")
    stack = parse_stack(array)
    reader = stack.reader
    keep = [
        stack.space.find(name) for name in (names if isinstance(names, list | tuple) else [names])
    ]
    if not 0 < len(keep) == len(set(keep)):
        raise ValueError(f"The marginal is of {names!r}. Name one variable, or different ones.")
    if len(keep) > 1 or not stack.space.is_spline:
        result = in_own_form(stack, keep, mean)
    else:
        grid = grid_of(stack.space.select(*keep))
        own = _part_axes(reader)[keep[0]]

        def kernel(block: Array) -> list[FloatArray]:
            if mean == "geometric":
                logs = flat(_geometric_marginal(block, reader, keep))
                return [densities.density(logs, (own,), grid.axes)]
            return [marginal_densities(Densities.read(reader, block), keep[0], *grid.axes)]

        result = stack.densities(stack.apply(kernel, [grid.out])[0], "density", grid)
    what = "clr of the " if len(keep) > 1 and stack.space.is_spline else ""
    of = " and ".join(stack.space.names[i] for i in keep)
    return result.assign_attrs(long_name=f"{what}{mean} marginal density of {of}")


def _part_axes(reader: ValueReader) -> Axes:
    return DataGeometry(reader).part_axes if reader.axes[0].reference == "data" else reader.axes


def _geometric_marginal(block: Array, reader: ValueReader, keep: Sequence[int]) -> FloatArray:
    """Its clr, with length one along the other variables."""
    if reader.axes[0].reference != "data":
        return geometry.marginal(reader.clr(block), reader.axes, keep)
    data = DataGeometry(reader)
    found = []
    for start in range(0, len(block), data.step):
        split = data.split(block[start : start + data.step])
        within = {own: part for own, part in split.parts.items() if set(own) <= set(keep)}
        first, *others = data.surfaces(split._replace(parts=within)).values()
        found.append(sum(others, first))
    return np.concatenate(found)


def in_own_form(stack: Stack, keep: Sequence[int], mean: str) -> xr.DataArray:
    """A spline's marginal as a spline, and a grid's as a density on its cells."""
    reader = stack.reader
    axes = stack.space.axes
    space = stack.space.select(*keep)
    positions = sorted(part.position for part in space.parts)
    space = Space(
        tuple(replace(p, position=i) for p, i in zip(space.parts, positions, strict=True))
    )
    if space.is_spline and mean == "arithmetic":
        space = space.with_basis(list(map(carry_reference, space.axes, marginal_axes(axes, keep))))
    elif space.is_spline:
        parts = [_part_axes(reader)[i] for i in keep]
        space = (
            space.with_basis(list(map(carry_reference, space.axes, parts)))
            if space.follows_data
            else space
        )
    own = space.axes

    def kernel(block: Array) -> list[FloatArray]:
        if mean == "geometric":
            clr = np.moveaxis(
                _geometric_marginal(block, reader, keep),
                np.add(keep, 1),
                range(1, len(keep) + 1),
            )
            clr = clr.reshape(len(block), *shape_of(own))
            return [clr if own[0].degree else densities.density(clr, own, own)]
        found = arithmetic_marginal(Densities.read(reader, block), keep)
        if found.is_spline:
            return [geometry.center(found.logs - outer_sum([axis.offset for axis in own]), own)]
        return [found.masses / outer([axis.widths for axis in own])]

    values = stack.apply(kernel, [space.out])[0]
    return stack.densities(values, "clr" if space.is_spline else "density", space)


def replace_zeros(
    array: xr.DataArray, method: str, value: float, sample_size: Any, skipna: bool
) -> xr.DataArray:
    """Give empty cells a small positive value."""
    check_choice(method, zeros.METHODS, "method")
    if not isinstance(value, Real) or not 0 < value < np.inf:
        raise ValueError(f"value is {value!r}. Use a positive number, such as 2/3.")
    stack = parse_stack(array, skipna)
    size = {} if sample_size is None else {"sample_size": sample_size}
    stack = stack.with_history("replace_zeros", method=method, value=value, **size)
    stack.space.need_grid("replace_zeros")
    reader = stack.reader
    if reader.kind == "clr":
        raise ValueError(f"{stack.title} is a clr, in which 0 is no gap. Use this on the counts.")
    sizes = [] if sample_size is None else [stack.per_sample(sample_size, "sample_size")]

    def kernel(block: Array, size: Array | None = None) -> list[FloatArray]:
        return [zeros.replace_zeros(block, size, reader, method, value)]

    values = stack.apply(kernel, [stack.space.out], *sizes)[0]
    result = stack.densities(values, reader.kind or "counts")
    result.attrs["units"] = array.attrs.get("units", "1")  # The scale is the input's.
    if reader.kind is None:
        del result.attrs[coordinates.KIND]
    return result


def linear_combination(array: xr.DataArray, factors: xr.DataArray, dim: str) -> xr.DataArray:
    """The sum along a sample dim of clr times factors, whose other dims come first."""
    stack = parse_stack(array)
    samples, factors = stack.samples.join(factors, stack.variable.sizes, "The argument")
    terms = xr.DataArray(clr_of(stack)), xr.DataArray(factors.variable)
    values = xr.dot(*terms, dim=dim, optimize=True).variable
    dims = tuple(dict.fromkeys(d for d in (*factors.dims, *samples.dims) if d != dim))
    stack = replace(stack, samples=replace(samples.without((dim,)), dims=dims))
    return stack.densities(values.transpose(*dims, ...), "clr")
