"""Summing rows into what their likelihood needs. See `RowSums`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from xbayes.core.arrays.tensor import outer_each
from xbayes.core.likelihood.samples import RowSums, powers
from xbayes.core.space.axis import Axes, Axis, pole_row
from xbayes.core.space.binning import Block, Counter
from xbayes.core.typing import Array, FloatArray

_FINE_STEP = 0.02
"""A step of less than this share of every span changes the mean of no B-spline by 1e-4."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RowSummer(Counter):
    """Sums B-splines at the rows, where a `Counter` counts them.

    A variable with a step in `steps` is rounded to it, and gives their means over that step.
    """

    splines: Axes
    steps: tuple[float, ...]
    is_whole = False

    @cached_property
    def _widths(self) -> list[int]:
        return RowSums.widths(tuple(bins.axis for bins in self.bins), self.splines)

    @property
    def width(self) -> int:
        """The length of one sample's `RowSums`."""
        return sum(self._widths)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width,)

    def add(self, block: Block, sums: Array) -> None:
        samples, found = self.summed(block)
        sums.reshape(-1, self.width)[samples] += found

    def summed(self, block: Block) -> tuple[Array, FloatArray]:
        """The samples that have rows in a block, and the sums of those."""
        rows = block.rows(self.bins)
        samples, local = rows.compact_samples()
        *marginals, last = np.split(np.arange(self.width), np.cumsum(self._widths)[:-1])[1:]
        found = np.empty((len(samples), self.width))

        def tally(places: Array, width: int, amounts: FloatArray) -> Array:
            return np.bincount(places, amounts, len(samples) * width).reshape(-1, width)

        for i, (axis, values, cells) in enumerate(
            zip(self.splines, rows.values, rows.cells, strict=True)
        ):
            width = len(marginals[i])
            found[:, marginals[i]] = tally(local * width + cells, width, rows.weights)
            for column, each in zip(last[3 * i :], powers(axis, values), strict=False):
                found[:, [column]] = tally(local, 1, each * rows.weights)

        *others, final = map(_basis_rows, self.splines, self.steps, rows.values)
        places = local[:, None]
        amounts = rows.weights[:, None]
        size = len(samples)
        for axis, (columns, entries) in zip(self.splines, others, strict=False):
            places = outer_each([places * axis.size, columns], np.add)
            amounts = outer_each([amounts, entries])
            size = size * axis.size
        product = (
            _matrix(places, amounts, size).T @ _matrix(*final, self.splines[-1].size).toarray()
        )
        found[:, : self._widths[0]] = product.reshape(len(samples), -1)
        return samples, found

    def spread_pole(self, sums: Array) -> Array:
        """The rows of a pole, which were summed at the first direction, are shared among all."""
        if self.pole is not None:
            radial, angular = self.pole
            cells = tuple(bins.axis for bins in self.bins)
            view = RowSums(cells, self.splines, sums.reshape(-1, sums.shape[-1]))
            calm = view.marginals[radial][:, :1]
            circle = self.splines[angular]
            arcs = cells[angular].unit_widths
            row = pole_row(view.moments, self.pole)
            row[...] = row.sum(axis=-1, keepdims=True) * circle.unit_widths
            view.marginals[angular][...] += calm * (arcs - np.eye(1, len(arcs)))
            view.powers[:, angular, :1] -= calm
        return sums


def _matrix(columns: Array, entries: FloatArray, size: int) -> "scipy.sparse.csr_array":
    starts = np.arange(0, entries.size + 1, entries.shape[1])
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), size))


def _basis_rows(axis: Axis, step: float, values: FloatArray) -> tuple[Array, FloatArray]:
    """For each value, the B-splines that are not zero there, and their values."""
    if step < _FINE_STEP * np.diff(axis.breaks).min():
        return axis.local_basis(axis.unit(values))
    distinct, index = np.unique(values, return_inverse=True)
    means = _step_means(axis, step, distinct)
    columns = np.argsort(means == 0, axis=1, kind="stable")[:, : (means != 0).sum(axis=1).max()]
    return columns[index], np.take_along_axis(means, columns, 1)[index]


def _step_means(axis: Axis, step: float, values: FloatArray) -> FloatArray:
    """The B-splines' means over the step around each value, as far as it lies in the domain."""
    ends = values + step * np.array([[-0.5], [0.5]])
    ends = ends if axis.periodic else np.clip(ends, axis.breaks[0], axis.breaks[-1])
    low, high = (axis.scale.forward(ends) - axis.scale.forward(axis.breaks[0])) / axis.length
    unit = axis.unit(values)
    # Over a tiny step the difference of two integrals would be noise.
    wide = (high - low > 1e-6) & ~axis.is_atom(unit)
    means = axis.basis(unit)
    integrals = axis.basis_integrals(high[wide]) - axis.basis_integrals(low[wide])
    means[wide] = np.where(integrals > 1e-14, integrals, 0) / (high - low)[wide, None]
    return means
