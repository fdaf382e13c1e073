"""Comparing samples under the reference "data": by the marginals that they have together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import outer_sum
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes
from xbayes.core.space.data_reference import DataGeometry
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.stack.stack import Stack

COORDINATE = "xbayes coordinate"


def pooled_marginals(stacks: Sequence[Stack]) -> list[xr.Variable]:
    """Each variable's mean probabilities at its points, over all samples that have data."""
    totals: Any = 0
    for stack in stacks:
        totals = totals + _summed_marginals(stack)
    # Without any data the weights are even, and every result is NaN all the same.
    return [(each + 1e-300) / (each + 1e-300).sum() for each in totals.variables.values()]


def _summed_marginals(stack: Stack) -> xr.Dataset:
    data = DataGeometry(stack.reader)

    def kernel(block: Array) -> list[FloatArray]:
        return [np.nansum(each, axis=0) for each in data.marginals(data.masses(block))]

    sizes = [{f"xbayes point {i}": len(rule.points)} for i, rule in enumerate(data.rules)]
    sums = stack.apply(kernel, [Output(each, summed=True) for each in sizes], step=data.step)
    return xr.Dataset(dict(enumerate(sums)))


def coordinates_of(stack: Stack, pooled: Sequence[xr.Variable]) -> xr.Variable:
    """Each sample's, along a last dim. Their dot product is the inner product."""
    data = DataGeometry(stack.reader)

    def kernel(block: Array, *marginals: FloatArray) -> list[FloatArray]:
        return [data.coordinates(block, [each[0] for each in marginals])]

    out = Output({COORDINATE: math.prod(stack.space.out.shape)})
    return stack.apply(kernel, [out], *pooled, step=data.step, second_pass=True)[0]


def under_fixed_reference(stack: Stack, references: Axes | None = None) -> xr.DataArray:
    """The clr of f + 0.01 p under p, for least squares.

    Unless its `references` are given, p is pooled from the stack, which is computed for that.
    """
    data = DataGeometry(stack.reader)
    if references is None:
        pooled = xr.Dataset(dict(enumerate(pooled_marginals([stack])))).compute()
        references = data.references([each.values for each in pooled.values()])
    axes = references
    marginals = data.marginals_of(references)
    offset = outer_sum([axis.offset for axis in axes])

    def kernel(block: Array) -> list[FloatArray]:
        logs = data.in_basis(data.centered_logs(block, marginals), marginals)
        return [geometry.center(logs - offset, axes)]

    space = stack.space.with_reference(axes)
    (values,) = stack.apply(kernel, [space.out], step=data.step)
    return replace(stack, weighted=False).densities(values, "clr", space)
