"""How far a spline's probabilities lie from those of the cells that it was fitted to."""

import numpy as np

from xbayes.core.arrays.tensor import contract, flat, sum_to_one
from xbayes.core.space.axis import Axes, gauss
from xbayes.core.space.densities import log_density, relative_masses
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

_POINTS = 4, 3, 2
"""The Gauss points in a cell of one, two and three variables."""


def cell_masses(logs: FloatArray, splines: Axes, cells: Axes) -> FloatArray:
    """The probability of each cell, under log-densities in the splines."""
    order = _POINTS[len(cells) - 1]
    rules = [gauss(axis.unit_edges, order) for axis in cells]
    pairs = zip(splines, rules, strict=True)
    values = contract(logs, [spline.basis(points) for spline, (points, _) in pairs])
    values -= flat(values).max(axis=1).reshape(-1, *[1] * len(cells))
    masses = contract(np.exp(values), [weights for _, weights in rules])
    shape = [size for axis in cells for size in (axis.size, order)]
    return sum_to_one(
        masses.reshape(len(logs), *shape).sum(axis=tuple(range(2, len(shape) + 1, 2)))
    )


def observed_masses(block: Array, reader: ValueReader) -> FloatArray:
    """Each cell's probability up to a factor, and NaN where it was not observed."""
    if reader.kind == "clr":
        return relative_masses(log_density(block, reader.axes), reader.axes)
    return np.asarray(reader.pool(block.astype(float)) * reader.mass_factors)


def misplaced(fitted: FloatArray, masses: FloatArray) -> FloatArray:
    """The probability that would have to move: the total variation."""
    return np.asarray(flat(np.abs(fitted - masses)).sum(axis=1) / 2)


def largest_gap(fitted: FloatArray, masses: FloatArray) -> FloatArray:
    """That between two distribution functions, over the cells that are not NaN. Unlike the total
    variation, it hardly sees the noise of counts."""
    gaps = sum_to_one(fitted * ~np.isnan(masses)) - sum_to_one(np.nan_to_num(masses))
    for axis in range(1, gaps.ndim):
        gaps = gaps.cumsum(axis=axis)
    return np.asarray(flat(np.abs(gaps)).max(axis=1))
