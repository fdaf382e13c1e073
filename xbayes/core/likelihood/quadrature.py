"""Quadratures that follow the knots of one variable, or its cells.

They include the ends, so that no mass can hide at the edge of the domain.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from xbayes.core.space.axis import Axis
from xbayes.core.typing import FloatArray

_STEPS_PER_SPAN = 4
"""The fewest points between two knots. More cost time, and spare some fits a finer rule."""

_FINE_CELL = 0.34
_FAIR_CELL = 1.01
"""A cell of less than the first share of a span needs one point only, at first. With less than the
second, a fit may try that too."""

_LARGEST_DENSE = 2**17
"""Cells times points up to which a dense matrix integrates faster than a sparse one."""


def _over_spans(
    knots: FloatArray, refinement: int, periodic: bool
) -> tuple[FloatArray, FloatArray]:
    """The trapezoid rule in a smooth map of the knots, and its weights as a matrix of one row.

    It resolves a narrow peak with half the points of a Gauss rule. Small factors on the weights
    make it exact for cubic splines, which mends the ends.
    """
    gaps = np.diff(knots)
    steps = _STEPS_PER_SPAN << refinement
    slopes = 2 / (1 / np.r_[gaps[-1], gaps] + 1 / np.r_[gaps, gaps[0]])  # Fritsch and Butland's
    if not periodic:  # The points crowd toward the ends, where a density can be steep.
        slopes[[0, -1]] = 0
    t = np.arange(steps)[:, None] / steps
    first = slopes[:-1] - gaps
    last = slopes[1:] - gaps
    points = knots[:-1] + t * (gaps + (1 - t) * (first * (1 - t) - last * t))
    rates = gaps + first * (1 - t) * (1 - 3 * t) + last * t * (3 * t - 2)
    points = np.append(points.T, 1)
    weights = np.append(rates.T, slopes[-1]) / steps
    weights[[0, -1]] = weights[[0, -1]] / 2 if periodic else np.diff(points)[[0, -1]] / 6
    weights = weights / weights.sum()
    padded = np.r_[0, 0, 0, knots, 1, 1, 1]
    splines = scipy.interpolate.BSpline.construct_fast(padded, np.eye(len(knots) + 2), 3)(points)
    for _ in range(0 if periodic else 3):
        missing = (padded[4:] - padded[:-4]) / 4 - weights @ splines
        weights *= np.exp(splines @ np.linalg.solve(splines.T * weights @ splines, missing))
    return points, weights[None]


def _over_cells(
    knots: FloatArray, edges: FloatArray, refinement: int, periodic: bool
) -> tuple[FloatArray, Any]:
    """Simpson's rule in each cell, and its weights by (cell, point).

    Equal cells that are much finer than the knots begin with one point each. Others can do so at
    the refinement −1.
    """
    spans = np.diff(np.interp(edges, knots, np.arange(len(knots))))
    if _are_fine(knots, edges, periodic, _FINE_CELL):
        refinement -= 1
    if refinement < 0:
        return _through_centers(len(spans))
    panels = np.ceil(spans * _STEPS_PER_SPAN / 2 - 1e-6).astype(int).clip(1) << refinement
    points = np.interp(np.arange(2 * panels.sum() + 1) / 2, np.append(0, panels.cumsum()), edges)
    cells = np.repeat(np.arange(len(panels)), panels)
    weights = np.outer((np.diff(edges) / panels)[cells], [1 / 6, 4 / 6, 1 / 6])
    columns = 2 * np.arange(len(cells))[:, None] + np.arange(3)
    return points, scipy.sparse.csr_array((weights.ravel(), (cells.repeat(3), columns.ravel())))


def _are_fine(knots: FloatArray, edges: FloatArray, periodic: bool, share: float) -> bool:
    """Whether the cells are equal, and none covers this share of a span."""
    spans = np.diff(np.interp(edges, knots, np.arange(len(knots))))
    return bool(spans.max() < share and np.ptp(np.diff(edges)) < 1e-9 and not periodic)


def least_refinement(spline: Axis, cells: Axis) -> int:
    """The lowest refinement with a rule of its own: −1 or 0."""
    axis = spline.unit_breaks, cells.unit_breaks, spline.periodic
    if _are_fine(*axis, _FAIR_CELL) and not _are_fine(*axis, _FINE_CELL):
        return -1
    return 0


def _through_centers(count: int) -> tuple[FloatArray, Any]:
    """The integrals of parabolas through the centers of equal cells, and through the two ends."""
    weights = np.tile([1 / 24, 22 / 24, 1 / 24], (count, 1))
    weights[0] = 1 / 9, 5 / 6, 1 / 18
    weights[-1] = weights[0, ::-1]
    matrix = scipy.sparse.diags_array(
        weights.T / count, offsets=[0, 1, 2], shape=(count, count + 2)
    )
    return np.clip((np.arange(count + 2) - 0.5) / count, 0, 1), matrix


def _every_other(points: FloatArray, periodic: bool) -> FloatArray:
    """The weights of the trapezoid rule that keeps the ends, and skips every other point."""
    kept = np.arange(len(points)) % 2 == 0
    weights = np.zeros(len(points))
    kept[-1] |= not periodic
    gaps = np.diff(points[kept], append=1)
    weights[kept] = (gaps + np.roll(gaps, 1)) / 2
    return weights


class Rule:
    """Points on the interval, and one for each atom. Each `refinement` doubles the former.

    Attributes
    ----------
    points
        In the unit coordinate.
    interval
        The points that are no atoms.
    integrals, widths
        The matrix from values at the points to integrals over the cells, and the cells' widths.
    aliasing
        Masses times this give the error of the rule on every other point.
    basis
        The B-splines at the points.
    """

    def __init__(self, spline: Axis, cells: Axis | None, refinement: int) -> None:
        matrix: Any
        if cells is None:
            inner, matrix = _over_spans(spline.unit_breaks, refinement, spline.periodic)
        else:
            inner, matrix = _over_cells(
                spline.unit_breaks, cells.unit_breaks, refinement, spline.periodic
            )
        if spline.periodic:
            count = len(inner) - 1
            eye = scipy.sparse.eye_array
            inner = inner[:-1]
            matrix = matrix @ (eye(count + 1, count) + eye(count + 1, count, k=-count))
        below, above = ([] if atom is None else [np.eye(1)] for atom in spline.atoms)
        if spline.atom_count or cells is not None:
            matrix = scipy.sparse.csr_array(
                scipy.sparse.block_diag([*below, scipy.sparse.coo_array(matrix), *above])
            )
            matrix = matrix if np.prod(matrix.shape) > _LARGEST_DENSE else matrix.toarray()
        self.spline = spline
        self.points = spline.with_atom_values(inner, (-0.5, 1.5))
        self.interval = slice(len(below), len(below) + len(inner))
        self.integrals: Any = matrix
        self.weights, self.widths = (np.asarray(matrix.sum(axis=i), float) for i in (0, 1))
        aliasing = _every_other(inner, spline.periodic) / self.weights[self.interval] - 1
        self.aliasing = spline.with_atom_values(aliasing, (0, 0))
        self.basis = spline.basis(self.points)


Rules = Sequence[Rule]


@dataclass(frozen=True)
class _Axes:
    """Axes that compare by their bases."""

    key: Hashable
    spline: Axis = field(compare=False)
    cells: Axis | None = field(compare=False)


def rule(spline: Axis, cells: Axis | None, refinement: int) -> Rule:
    """The rule for these axes. Chunks and calls with the same knots and cells share it."""
    return _made(_Axes((spline.basis_key, cells and cells.basis_key), spline, cells), refinement)


@lru_cache(maxsize=64)
def _made(axes: _Axes, refinement: int) -> Rule:
    return Rule(axes.spline, axes.cells, refinement)
