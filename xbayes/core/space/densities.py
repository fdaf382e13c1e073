"""Densities in the variables' own units, and the masses of their cells."""

import math

import numpy as np
import scipy

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import contract, flat, outer, outer_sum, per_sample, sum_to_one
from xbayes.core.space.axis import Axes, Axis, subdivide
from xbayes.core.space.reference import carry_reference
from xbayes.core.typing import FloatArray

_GRID_CELLS = 100, 100, 48
"""The least number of cells on which a spline of one, two and three variables is shown. More look
smoother, and take memory."""

_CELLS_PER_KNOT = 4
"""What keeps that grid finer than a spline with many knots."""

_COARSE_CELLS = 48, 48, 24
"""The least number on which splines are compared. More resolve sharper peaks, and cost more."""


def log_density(clr: FloatArray, axes: Axes) -> FloatArray:
    """The log-density in the unit coordinates, up to a constant."""
    return clr + outer_sum([axis.offset for axis in axes])


def default_grid(spline: Axis, variables: int = 1) -> Axis:
    """Cells on which to show a spline: equal on its scale if its knots are, else following them."""
    count = max(_GRID_CELLS[variables - 1], _CELLS_PER_KNOT * len(spline.breaks))
    breaks = spline.equal_breaks(count + 1) if spline.is_even else _graded_breaks(spline, count)
    return carry_reference(spline, spline.with_breaks(breaks))


def coarse_grid(axes: Axes) -> Axes:
    """Cells for comparisons that need few digits: a grid's own, or equal parts of each span."""
    if not axes[0].degree:
        return axes
    cells = _COARSE_CELLS[len(axes) - 1]
    return tuple(refined(a, max(2, math.ceil(cells / (len(a.breaks) - 1))), 0) for a in axes)


def refined(axis: Axis, parts: int, degree: int) -> Axis:
    """A basis with each span cut into equal parts."""
    breaks = axis.from_unit(subdivide(axis.unit_breaks, parts))
    breaks[::parts] = axis.breaks
    return axis.with_breaks(breaks, degree)


def refinement(coarse: Axis, fine: Axis) -> FloatArray | None:
    """The matrix from one spline's coefficients to those on more knots, if they include its own."""
    is_alike = coarse.degree == fine.degree > 0 and coarse.same_domain(fine)
    if not is_alike or coarse.size >= fine.size or coarse.log_reference is not None:
        return None
    if np.abs(coarse.unit_breaks[:, None] - fine.unit_breaks).min(axis=1).max() > 1e-9:
        return None
    points = fine.quadrature(fine.degree + 1)[0]
    return np.asarray(np.linalg.lstsq(fine.basis(points), coarse.basis(points))[0], float)


def _graded_breaks(spline: Axis, count: int) -> FloatArray:
    """Cut each span into its share of `count` cells, by number or by length, whichever is more.

    The cells' widths change smoothly from span to span, so log-spaced knots give log-spaced cells.
    """
    knots = spline.unit_breaks
    spans = len(spline.breaks) - 1
    parts = np.ceil(count * np.maximum(1 / spans, np.diff(knots)) - 1e-9).astype(int)
    first = np.append(0, parts.cumsum())
    places = np.interp(np.arange(first[-1] + 1), first, np.arange(spans + 1))
    breaks = spline.from_unit(
        np.clip(scipy.interpolate.PchipInterpolator(np.arange(spans + 1), knots)(places), 0, 1)
    )
    breaks[first] = spline.breaks
    return np.unique(breaks)


def normalize(logs: FloatArray, cells: Axes) -> FloatArray:
    """The density in the variables' own units, from its logarithm in the unit coordinates."""
    values = logs - per_sample(flat(logs).max(axis=1), logs)
    np.exp(values, out=values)
    total = flat(values) @ outer([axis.unit_widths for axis in cells]).ravel()
    if all(axis.is_ordinary for axis in cells):
        total *= math.prod(axis.length for axis in cells)
    else:
        values *= outer([axis.stretch for axis in cells])
    values *= per_sample(1 / total, values)
    return np.asarray(values)


def at_cells(values: FloatArray, axes: Axes, cells: Axes) -> FloatArray:
    """Splines at the nodes of any cells on their domain. A grid's values stay as they are."""
    if not axes[0].degree:
        return values
    return contract(values, [a.basis(c.unit_nodes) for a, c in zip(axes, cells, strict=True)])


def density(clr: FloatArray, axes: Axes, cells: Axes) -> FloatArray:
    """The inverse of the clr transform, on `cells`: a grid's own, or any on a spline's domain."""
    return normalize(at_cells(log_density(clr, axes), axes, cells), cells)


def relative_masses(logs: FloatArray, cells: Axes) -> FloatArray:
    """The mass of each cell by the midpoint rule, up to a factor for each sample."""
    top = per_sample(np.fmax.reduce(flat(logs), axis=1), logs)
    return np.asarray(np.exp(logs - top) * outer([axis.unit_widths for axis in cells]))


def masses(clr: FloatArray, axes: Axes, cells: Axes) -> FloatArray:
    """Like `density`, with the probability of each cell."""
    return sum_to_one(relative_masses(at_cells(log_density(clr, axes), axes, cells), cells))


def at_points(
    splines: FloatArray, axes: Axes, points: list[FloatArray], derivatives: list[int]
) -> FloatArray:
    """Splines at points: one row of them for all samples, or one for each."""
    count = points[0].shape[1]
    result = np.empty((len(splines), count))
    step = max(16, 16 * BLOCK // max(splines.size, 1))
    for start in range(0, count, step):
        some = slice(start, start + step)
        bases = [
            a.design_matrix(x[:, some], n)
            for a, x, n in zip(axes, points, derivatives, strict=True)
        ]
        values = bases[0] @ splines.reshape(len(splines), axes[0].size, -1)
        for basis in bases[1:]:
            values = values.reshape(*values.shape[:2], basis.shape[-1], -1)
            values = (values * basis[..., None]).sum(axis=2)
        result[:, some] = values[..., 0]
    return result
