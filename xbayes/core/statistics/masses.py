"""The probabilities of a modest number of cells, for comparisons that need few digits."""

from functools import lru_cache

import numpy as np

from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.space.axis import Axes, Axis, subdivide
from xbayes.core.space.densities import log_density
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

_CELLS = 48
"""The least cells along a spline's axis. More resolve sharper peaks, at a quadratic cost."""


@lru_cache(maxsize=8)
def cells_of(axis: Axis) -> Axis:
    """A grid's own cells, or equal parts of each span of a spline."""
    if not axis.degree:
        return axis
    parts = max(2, -(-_CELLS // (len(axis.breaks) - 1)))
    return axis.with_breaks(axis.from_unit(subdivide(axis.unit_breaks, parts)))


@lru_cache(maxsize=8)
def _basis_at_cells(axis: Axis) -> FloatArray:
    return axis.basis(cells_of(axis).unit_nodes)


def masses_of_clr(clr: FloatArray, axes: Axes) -> FloatArray:
    """The probability of each cell of `cells_of`, by the midpoint rule."""
    logs = log_density(clr, axes)
    if axes[0].degree:
        logs = contract(logs, [_basis_at_cells(axis) for axis in axes])
    masses = np.exp(logs - per_sample(flat(logs).max(axis=1), logs))
    masses *= outer([cells_of(axis).unit_widths for axis in axes])
    return np.asarray(masses / per_sample(flat(masses).sum(axis=1), masses))


def masses_of_values(block: Array, reader: ValueReader) -> FloatArray:
    """The same for values of any kind. Empty cells stay empty."""
    if reader.axes[0].degree:
        return masses_of_clr(reader.clr(block), reader.axes)
    return reader.masses(block)
