"""Values of the variables at which a question is asked, spread over the samples."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xbayes.core import limits
from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import flat
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.quantities import plain_numbers
from xbayes.labeled.stack.space import Dimension, Space
from xbayes.labeled.stack.stack import Stack

FEWER_POINTS = "Use fewer, or DataArrays that share a dim if you meant points and not their grid."


def by_position(space: Space, given: Mapping[Hashable, object], call: str) -> dict[int, object]:
    """What was given for some variables, by their position. They must be on a scale."""
    found = {space.find(name): value for name, value in given.items()}
    for i in found:
        space.select(i).need_numbers(call)
    return found


def read_points(part: Dimension, values: object) -> xr.DataArray:
    """Numbers as an array. A sequence runs along a dim with the variable's name."""
    name = part.axis.name
    units = part.about.get("units")
    array = plain_numbers(values, units, f"The argument {name!r}")
    if not isinstance(array, xr.DataArray):
        array = along(name, plain_numbers(np.asarray(array), units, f"The argument {name!r}"))
    if array.dtype.kind not in "fiu":
        raise ValueError(f"The values of {name!r} are of type {array.dtype}. Give numbers.")
    part.warn_of_turns(array.variable)
    # The points' own coordinates must not pass for the cells of a grid.
    array = array.drop_vars([k for k in array.coords if str(k).endswith(coordinates.SUFFIXES)])
    marked = [dim for dim in array.coords if coordinates.POSITION in array[dim].attrs]
    return array.assign_coords({dim: (array[dim].dims, array[dim].data) for dim in marked})


def along(name: str, values: Array) -> xr.DataArray:
    """A value, or a sequence along a dim with the name of what they are values of."""
    if values.ndim > 1:
        raise ValueError(
            f"The values of {name!r} have {values.ndim} dimensions. Give a 1-D array to span a "
            "grid, or DataArrays, which name their dims."
        )
    return xr.DataArray(values, dims=[name][: values.ndim])


def check_count(count: int) -> None:
    """Refuse more points than a density may have cells."""
    limits.check_cells(count, "points for each density", FEWER_POINTS)


@dataclass(frozen=True)
class Points:
    """Arrays that broadcast against a stack. `sizes` has the dims that they add to it."""

    stack: Stack
    joined: Stack
    variables: list[xr.Variable]
    sizes: dict[Hashable, int]

    @classmethod
    def of(cls, stack: Stack, arrays: Sequence[tuple[Dimension, xr.DataArray]]) -> "Points":
        """Match arrays, each with values of one variable, to the samples and to each other."""
        sizes = {dim: stack.variable.sizes[dim] for dim in stack.samples.dims}
        samples = stack.samples
        variables = []
        for part, array in arrays:
            samples, array = samples.join(array, sizes, f"The argument {part.axis.name!r}")
            sizes |= array.sizes
            variables.append(xr.Variable(array.dims, array.data))
        new = {dim: sizes[dim] for dim in samples.dims if dim not in stack.samples.dims}
        check_count(math.prod(new.values()))
        return cls(stack, replace(stack, samples=samples), variables, new)

    def apply(
        self, kernel: Callable[[Array, list[FloatArray]], FloatArray], out: Output, step: int
    ) -> xr.Variable:
        """Call a kernel on a block and on each array, as one row for all samples or one for each.

        It gives `out` for each sample and point.
        """
        old = self.stack.samples.dims
        whole = Output(self.sizes | out.sizes)
        shared = [set(variable.dims).isdisjoint(old) for variable in self.variables]
        spread = [
            variable.set_dims({d: n for d, n in variable.sizes.items() if d in old} | self.sizes)
            for variable in self.variables
        ]
        # The points' dims may have the names of the cells' dims, but other sizes.
        hidden = [
            xr.Variable([d if d in old else f"xbayes point {d}" for d in each.dims], each.data)
            for each in spread
        ]

        def run(block: Array, *arrays: Array) -> list[FloatArray]:
            pairs = zip(arrays, shared, strict=True)
            rows = [flat(array[:1] if same else array).astype(float) for array, same in pairs]
            return [kernel(block, rows).reshape(len(block), *whole.shape)]

        step = max(1, min(step, BLOCK // max(1, math.prod(whole.shape))))
        return self.stack.apply(run, [whole], *hidden, step=step)[0]

    def label(self, result: xr.DataArray, part: Dimension, position: int) -> xr.DataArray:
        """Give a result one of the arrays as the coordinate of its variable."""
        name = part.axis.name
        variable = self.variables[position]
        if name in result.dims and (variable.dims != (name,) or name in self.stack.samples.dims):
            return result
        return result.assign_coords({name: (variable.dims, variable.data, dict(part.about))})
