"""Counts that stand for densities and fits, which do not say how many rows they rest on."""

import math
from dataclasses import replace

import numpy as np

from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.least_squares.misses import cell_masses
from xbayes.core.space import densities
from xbayes.core.space.reference import carry_reference
from xbayes.core.space.values import ValueReader, is_whole
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.stack.space import Space
from xbayes.labeled.stack.stack import Stack

ROWS_OF_FIT = 500
"""What a fit counts as in a model of a stack. More follow its noise, and fewer blur the model."""

_MOST_ROWS = 1e5
"""What a density without empty cells counts as. More follow it more closely, and slowly."""

_ONE_ROW = 0.1
"""Beside empty cells, the cell at this quantile of the others is taken to hold one row."""

_CELLS_IN_SPAN = 4, 3, 2
"""Those on which a fit of one, two and three variables is counted. More cost time."""

_NO_ROW = 1e-7
"""A cell of a fit with less probability is empty, so that a model can tell where its data end."""


def suits_likelihood(space: Space) -> bool:
    """Whether all variables are numbers, with enough cells to show a shape."""
    if space.is_spline:
        return True
    has_labels = any(part.labels is not None for part in space.parts)
    return not has_labels and all(axis.size - axis.atom_count >= 3 for axis in space.axes)


def implied_counts(reader: ValueReader, block: Array) -> FloatArray:
    """Whole counts as they are, and else probabilities times the rows that they suggest."""
    masses = reader.masses(block)
    sizes = np.full(len(block), _MOST_ROWS)
    for row in np.flatnonzero((flat(masses) == 0).any(axis=1)):
        sizes[row] = min(1 / np.quantile(masses[row][masses[row] > 0], _ONE_ROW), _MOST_ROWS)
    if reader.kind in ("counts", None):
        sizes = np.where(is_whole(block), flat(block).sum(axis=1), sizes)
    return np.asarray(masses * per_sample(sizes, masses))


def probabilities_of_fits(stack: Stack) -> Stack:
    """Splines as the probabilities of a few cells in each span."""
    reader = stack.reader
    splines = stack.space.axes
    parts = _CELLS_IN_SPAN[len(splines) - 1]
    cells = tuple(carry_reference(axis, densities.refined(axis, parts, 0)) for axis in splines)
    grid = stack.space.with_basis(cells)

    def kernel(block: Array) -> list[FloatArray]:
        masses = cell_masses(densities.log_density(reader.clr(block), splines), splines, cells)
        return [np.where(masses < _NO_ROW, 0, masses)]

    (values,) = stack.apply(kernel, [grid.out], step=max(2**15 // math.prod(grid.out.shape), 1))
    return replace(stack, variable=values, space=grid, reader=ValueReader(cells, "counts"))
