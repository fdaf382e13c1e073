"""The probabilities of boxes and of cells, each accurate relative to itself."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import flat
from xbayes.core.distribution.marginals import TAIL, Marginals
from xbayes.core.integration.gauss_rules import LEAST_LOG, ORDER, group_log_sum, log_masses, resolve
from xbayes.core.integration.patches import (
    Densities,
    for_valid_rows,
    merge_edges,
    spread,
    to_patches,
)
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.typing import Array, FloatArray

_SMALL_CELLS = 600
"""From so many pieces on, they are small enough for a Gauss rule of a lower order to cost less."""

_SMALL_ORDER = 4
"""That order."""

_SLAB = 2**15
"""Pieces of one density that are integrated at a time. More take memory, and save little."""

_CELLS_PER_BOX = 32
"""Boxes share a table while it has no more cells than this for each: about what one costs alone."""

_POINTS = 2**13
"""Points of a distribution function at a time. More leave the cache."""

_NEGLIGIBLE = math.log(1e-15)
"""A cell of a grid with a smaller probability is not refined for its own sake, which saves time."""


@dataclass(frozen=True, eq=False)
class Partition:
    """Pieces of one variable's unit coordinate, and the cell to which each counts.

    Attributes
    ----------
    edges, cell
        One row for all samples, or one for each. The edges include the axis' own.
    count
        The number of cells.
    """

    edges: FloatArray
    cell: Array
    count: int

    def __getitem__(self, rows: Array) -> "Partition":
        if len(self.edges) == 1:
            return self
        return Partition(self.edges[rows], self.cell[rows], self.count)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals of a unit coordinate. One that starts after its end goes across the seam."""

    start: FloatArray
    end: FloatArray

    def __getitem__(self, index: slice) -> "Intervals":
        return Intervals(self.start[..., index], self.end[..., index])

    def hold(self, points: FloatArray) -> Array:
        """Whether each interval holds each point, along a new last axis. The end is left out."""
        start = self.start[..., None]
        end = self.end[..., None]
        points = points[..., None, :]
        after = points >= start
        before = points < end
        return np.where(start > end, after | before, after & before)


def unit_bound(axis: Axis, values: Array, upper: bool) -> FloatArray:
    """The unit coordinate of the lower or the upper ends of closed intervals on a line."""
    first, last = axis.scale.forward(axis.breaks[[0, -1]])
    unit = np.clip((axis.scale.forward(values) - first) / (last - first), 0, 1)
    low, high = axis.atoms
    if low is not None:
        unit = np.where(values < low if upper else values <= low, -1, unit)
    if high is not None:
        unit = np.where(values >= high if upper else values > high, 2, unit)
    return np.asarray(unit)


def closed_intervals(axis: Axis, low: FloatArray, high: FloatArray) -> Intervals:
    """The intervals from `low` to `high`, in the variable's units."""
    if not axis.periodic:
        return Intervals(unit_bound(axis, low, upper=False), unit_bound(axis, high, upper=True))
    with np.errstate(invalid="ignore"):
        whole = high - low >= axis.length * (1 - 1e-12)
    return Intervals(np.where(whole, 0, axis.unit(low)), np.where(whole, 1, axis.unit(high)))


def cell_log_probabilities(
    densities: Densities, partitions: Sequence[Partition], floor: FloatArray | float
) -> FloatArray:
    """The logarithm of each cell's probability. `floor` is as in `resolve`."""
    shape = tuple(partition.count for partition in partitions)
    floors = np.broadcast_to(floor, (len(densities), *shape))
    pieces = [partition.cell.shape[1] for partition in partitions]
    order = ORDER if math.prod(pieces) < _SMALL_CELLS else _SMALL_ORDER
    step = max(1, _SLAB // math.prod(pieces[1:]))

    def table(rows: Array) -> FloatArray:
        first, *others = (partition[rows] for partition in partitions)
        logs = np.full((len(rows), *shape), -np.inf)
        for start in range(0, pieces[0], step):
            cell = first.cell[:, start : start + step]
            low = int(cell.min())
            high = int(cell.max()) + 1
            slab = Partition(first.edges[:, start : start + step + 1], cell - low, high - low)
            found = _log_masses(densities[rows], [slab, *others], floors[rows, low:high], order)
            logs[:, low:high] = np.logaddexp(logs[:, low:high], found) if start else found
        return log_shares(logs)

    return for_valid_rows(table, shape, densities)


def _log_masses(
    densities: Densities, partitions: Sequence[Partition], floors: FloatArray, order: int
) -> FloatArray:
    count, cells = flat(floors).shape
    group = np.arange(count).reshape(-1, *[1] * len(partitions))
    for i, partition in enumerate(partitions):
        group = group * partition.count + spread(partition.cell, i, len(partitions))
    patches = to_patches([densities], [partition.edges for partition in partitions], group)
    patches = resolve(patches, count, cells=cells, order=order, floor=flat(floors))
    logs = group_log_sum(log_masses(patches, order)[0], patches.group, floors.size)
    return logs.reshape(floors.shape)


def log_shares(logs: FloatArray) -> FloatArray:
    """Shift each sample's log-masses so that the masses sum to one. Without any mass, NaN."""
    cells = tuple(range(1, logs.ndim))
    with np.errstate(invalid="ignore"):
        logs = logs - logs.max(axis=cells, keepdims=True)
    return np.asarray(logs - np.log(np.exp(logs).sum(axis=cells, keepdims=True)))


def box_probabilities(densities: Densities, sides: Sequence[Intervals]) -> FloatArray:
    """The probabilities of boxes, which come in one row for all samples or in one for each."""
    result = np.empty((len(densities), sides[0].start.shape[1]))
    for boxes, partitions in _shared_tables(densities, sides, slice(0, result.shape[1])):
        table = np.exp(cell_log_probabilities(densities, partitions, LEAST_LOG))
        sums: FloatArray = table.reshape(len(table), 1, -1)
        for side, partition in zip(sides, partitions, strict=True):
            held = side[boxes].hold(_cell_starts(partition)).astype(float)
            sums = sums.reshape(*sums.shape[:2], partition.count, -1)
            sums = (held[:, :, None] @ sums)[:, :, 0]
        result[:, boxes] = sums[..., 0]
    missing = sum(side.start + side.end for side in sides)
    return np.where(np.isnan(missing), np.nan, np.minimum(result, 1))


def cdf_of_one(densities: Densities, variable: int, unit: FloatArray) -> FloatArray:
    """The probability below unit points of one variable: a row for all samples, or one for each."""
    unit = np.broadcast_to(unit, (len(densities), unit.shape[1]))

    def of_rows(rows: Array) -> FloatArray:
        marginals = Marginals.of(densities[rows], variable)
        points = unit[rows].ravel()
        sample = np.arange(len(rows)).repeat(unit.shape[1])
        found = np.empty(len(points))
        for start in range(0, len(points), _POINTS):
            some = slice(start, start + _POINTS)
            found[some] = marginals.cdf(sample[some], points[some])
        return found.reshape(len(rows), -1)

    found = for_valid_rows(of_rows, unit.shape[1:], densities)
    spans = [axis.unit_edges[[0, -1]] for axis in densities.axes]
    first, last = spans[variable]
    found[(unit >= last) & ~np.isnan(found)] = 1
    # Farther out than the marginal is resolved, boxes keep the digits.
    is_far = (found < TAIL / 10) & (unit > first) & densities.is_spline
    for row in np.flatnonzero(is_far.any(axis=1)):
        ends = unit[row, is_far[row]][None]
        sides = [Intervals(*(np.full_like(ends, end) for end in span)) for span in spans]
        sides[variable] = Intervals(sides[variable].start, ends)
        found[row, is_far[row]] = box_probabilities(densities[row : row + 1], sides)
    return found


def _shared_tables(
    densities: Densities, sides: Sequence[Intervals], boxes: slice
) -> Iterator[tuple[slice, list[Partition]]]:
    """Runs of boxes, each with a table of cells of which they are unions."""
    count = boxes.stop - boxes.start
    partitions = [_between(a, side[boxes]) for a, side in zip(densities.axes, sides, strict=True)]
    sizes = [partition.count for partition in partitions]
    if count > 1 and (math.prod(sizes) > _CELLS_PER_BOX * count or count * max(sizes) > 4 * BLOCK):
        middle = boxes.start + count // 2
        for half in slice(boxes.start, middle), slice(middle, boxes.stop):
            yield from _shared_tables(densities, sides, half)
    elif count:
        yield boxes, partitions


def _between(axis: Axis, intervals: Intervals) -> Partition:
    """The cells between the ends of intervals."""
    cuts = np.nan_to_num(np.concatenate(np.broadcast_arrays(intervals.start, intervals.end), 1))
    edges = merge_edges(axis, cuts)
    starts = np.zeros(edges.shape, int)
    for row, own, own_cuts in zip(starts, edges, cuts, strict=True):
        row[np.searchsorted(own, own_cuts)] = 1
    starts[:, 0] = 0
    cell = starts[:, :-1].cumsum(axis=1)
    return Partition(edges, cell, int(cell.max()) + 1)


def _cell_starts(partition: Partition) -> FloatArray:
    starts = np.full((len(partition.edges), partition.count), np.inf)
    rows = np.arange(len(starts))[:, None]
    np.minimum.at(starts, (rows, partition.cell), partition.edges[:, :-1])
    return starts


def onto_cells(source: Axis, target: Axis) -> Partition:
    """The cells of another axis, and one more for all that lies outside them."""
    if source.periodic:
        cuts = source.unit(target.breaks)
        edges = merge_edges(source, cuts[None])
        middles = source.from_unit((edges[:, :-1] + edges[:, 1:]) / 2)
        turned = target.breaks[0] + (middles - target.breaks[0]) % source.length
        cell = np.searchsorted(target.breaks[1:], turned) + target.interval.start
        return Partition(
            edges, np.where(cell < target.interval.stop, cell, target.size), target.size + 1
        )
    # Cells are [a, b) and the last is closed, but an atom at an end takes that point.
    values = target.with_atom_values(target.breaks)
    low, high = target.atoms
    upper = np.arange(len(values)) == len(values) - 1
    upper[1] |= low == values[1]
    upper[-2] |= high is not None and high > values[-2]
    cuts = np.where(upper, unit_bound(source, values, True), unit_bound(source, values, False))
    edges = merge_edges(source, cuts[None])
    cell = np.searchsorted(cuts, edges[:, :-1], side="right") - 1
    return Partition(edges, cell % (target.size + 1), target.size + 1)


def grid_log_probabilities(
    densities: Densities, cells: Axes, wanted: Array | None = None
) -> FloatArray:
    """The logarithms of the probabilities of a grid's cells, which may leave some mass out.

    `wanted` marks cells whose probability must be accurate, however small it is.
    """
    partitions = [onto_cells(*pair) for pair in zip(densities.axes, cells, strict=True)]
    inside = (slice(None), *(slice(axis.size) for axis in cells))
    floor = np.full((len(densities), *(each.count for each in partitions)), _NEGLIGIBLE)
    if wanted is not None:
        floor[inside][wanted] = -np.inf
    return cell_log_probabilities(densities, partitions, floor)[inside]
