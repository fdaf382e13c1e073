"""The closed lines around the smallest region that holds a probability.

Marching squares find them on a mesh that follows the density. A spline's vertices are then moved
along the mesh onto the contour.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator

from xbayes.core.arrays.tensor import contract, outer_sum
from xbayes.core.distribution.marginals import Marginals
from xbayes.core.integration.level_sets import crossed_patches
from xbayes.core.integration.patches import Densities, for_valid_rows
from xbayes.core.integration.roots import find_roots
from xbayes.core.regions.heights import Heights, cell_heights, log_stretch
from xbayes.core.regions.levels import grid_levels, spline_levels, tails_of
from xbayes.core.space.axis import subdivide
from xbayes.core.typing import Array, FloatArray

_MOST_LINES = 1500
"""The lines of a mesh along one variable. More keep a thinner ridge in one piece."""

_LOST = 0.01
"""A region is cut short if the tail beyond an end that it touches holds this share of all that lies
outside it. That of a Gaussian holds 0.05 or more; less is a sliver along the end."""


class Outlines(NamedTuple):
    """`vertices` run over (sample, probability, variable, vertex), with NaN after each loop.

    For each sample: whether the domain cuts a region short, and whether loops were left out.
    """

    vertices: FloatArray
    is_cut: Array
    is_crowded: Array


def outlines(densities: Densities, p: FloatArray, size: int) -> Outlines:
    """With so many vertices at most. `p` has a row for each sample."""
    axes = densities.axes
    is_cut, is_crowded = np.zeros((2, len(densities)), bool)
    shape = p.shape[1], len(axes), size

    def trace(rows: Array) -> FloatArray:
        some = densities[rows]
        units = np.full((len(rows), *shape), np.nan)
        find = _of_splines if some.is_spline else _of_grids
        for row, column, line in find(some, p[rows], size):
            units[row, column, :, : line.points.shape[1]] = line.points
            is_crowded[rows[row]] |= not line.is_whole
        for i, axis in enumerate(axes):
            touches = (units[:, :, i, :, None] == [0, 1]).any(axis=2)
            if touches.any():
                lost = Marginals.of(some, i).cut_off()[:, None] > _LOST * (1 - p[rows, :, None])
                is_cut[rows] |= (touches & lost).any(axis=(1, 2))
            units[:, :, i] = axis.from_unit(units[:, :, i])
        return units

    return Outlines(for_valid_rows(trace, shape, densities), is_cut, is_crowded)


class _Line(NamedTuple):
    """Loops by (variable, vertex), and whether all had room."""

    points: FloatArray
    is_whole: bool


def _of_splines(splines: Densities, p: FloatArray, size: int) -> Iterator[tuple[int, int, _Line]]:
    """Each contour in unit coordinates, after its place in `p`."""
    heights = Heights.of(splines, tails_of(p))
    levels = spline_levels(heights, p)
    patches = crossed_patches(heights.patches, levels)[0]
    for row, column in np.argwhere(~np.isnan(levels)):
        own = patches.select(patches.group == row * p.shape[1] + column)
        meshes = [_mesh(edges, size) for edges in np.hstack([own.lower, own.upper])]
        yield row, column, _around_spline(heights, row, meshes, levels[row, column], size)


def _of_grids(grids: Densities, p: FloatArray, size: int) -> Iterator[tuple[int, int, _Line]]:
    """Likewise. Each cell is two points of the mesh along each variable, at its edges."""
    axes = grids.axes
    levels = grid_levels(grids, p) * (1 - 1e-12)
    heights = cell_heights(grids)[(slice(None), *(axis.interval for axis in axes))]
    for row, column in np.argwhere(~np.isnan(levels)):
        inside = np.kron(heights[row] >= levels[row, column], np.ones((2,) * len(axes), bool))
        places, is_whole = _loops(inside, size, is_grid=True)
        pairs = zip(axes, places, strict=True)
        units = [np.interp(at, np.arange(len(a.breaks)), a.unit_breaks) for a, at in pairs]
        yield row, column, _Line(np.array(units), is_whole)


def _mesh(edges: FloatArray, size: int) -> FloatArray:
    """Unit points for a contour that stays in patches with these edges, and the domain's ends."""
    edges = np.unique(edges) if len(edges) else np.array([0.0, 1.0])
    mesh = subdivide(edges, max(4, -(-size // (3 * len(edges)))))
    return np.union1d(mesh[:: -(-len(mesh) // max(_MOST_LINES, size))], [0, edges[-1], 1])


def _around_spline(
    heights: Heights, row: int, meshes: Sequence[FloatArray], level: float, size: int
) -> _Line:
    pairs = list(zip(heights.densities.axes, meshes, strict=True))
    values = contract(heights.densities.logs[row], [axis.basis(mesh) for axis, mesh in pairs])
    floors = [each[row] for each in heights.floors]
    values += outer_sum(list(map(log_stretch, heights.densities.axes, meshes, floors))) - level
    places, is_whole = _loops(values >= 0, size)
    # Each vertex lies halfway between two points of the mesh, or on the domain's edge.
    known = np.flatnonzero(~np.isnan(places[0]))
    first, second = (way(places[:, known]).astype(int) for way in (np.floor, np.ceil))
    start, end = (np.array(list(map(np.take, meshes, each))) for each in (first, second))
    rise = values[tuple(second)] - values[tuple(first)]

    def excess(shares: FloatArray, going: Array) -> tuple[FloatArray, FloatArray]:
        units = start[:, going] + shares * (end - start)[:, going]
        found = heights.at(np.full(len(going), row), list(units)) - level
        return found / rise[going], np.ones(len(going))

    guess = -values[tuple(first)] / np.where(rise == 0, np.nan, rise)
    places[:, known] = start + np.nan_to_num(find_roots(excess, guess, 0, 1, 1e-6)) * (end - start)
    return _Line(places, is_whole)


def _loops(inside: Array, size: int, is_grid: bool = False) -> _Line:
    """The loops around the marked points of a mesh, by position.

    They run counterclockwise, and holes the other way. With one variable they are pairs of ends.
    A grid's positions are the numbers of its cells' edges.
    """
    padded = np.pad(inside, 1)
    last = np.array(inside.shape) - 1
    if inside.ndim == 1:
        loops = list(np.flatnonzero(np.diff(padded)).reshape(-1, 2, 1) + 0.5)
    else:
        loops = contour_generator(z=padded.T * 1.0, line_type="Separate").lines(0.5)  # type: ignore[assignment]
    loops = [np.clip(loop - 1, 0, last) for loop in loops]
    loops = [np.ceil(loop / 2 - 0.3) for loop in loops] if is_grid else loops
    loops = sorted(map(_corners, loops) if inside.ndim > 1 else loops, key=len, reverse=True)
    # Where a loop meets the domain's edge, its vertices must stay. So must a grid's corners.
    needed = [((loop == 0) | (loop == last)).any(axis=1) | is_grid for loop in loops]
    for own in needed:
        own[np.linspace(0, len(own) - 1, 5).astype(int)] = True
    least = np.cumsum([own.sum() + 1 for own in needed], dtype=int)
    count = int(np.searchsorted(least, size + 1, "right"))
    share = min(1, (size + 1 - least[count - 1]) / sum(map(len, loops[:count]))) if count else 0
    parts = [np.empty((0, inside.ndim))]
    for loop, own in zip(loops[:count], needed, strict=False):
        own[1:] |= np.diff(np.floor(share * np.arange(len(loop)))) > 0
        parts += [loop[own], np.full((1, inside.ndim), np.nan)]
    return _Line(np.concatenate(parts)[:-1].T, count == len(loops))


def _corners(loop: FloatArray) -> FloatArray:
    """A closed loop without repeats, and without the vertices along a line of the mesh."""
    loop = loop[:-1][np.diff(loop, axis=0).any(axis=1)]
    before = loop - np.roll(loop, 1, axis=0)
    after = np.roll(loop, -1, axis=0) - loop
    loop = loop[~((before == 0) & (after == 0) & (loop % 1 == 0)).any(axis=1)]
    return np.concatenate([loop, loop[:1]])
