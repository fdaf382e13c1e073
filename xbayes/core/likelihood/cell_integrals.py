"""Integrals over the cells of one variable."""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from xbayes.core.space.axis import Axis
from xbayes.core.typing import FloatArray

_STEPS_PER_SPAN = 4
"""The fewest points between two knots. More follow the spline more closely, and cost time."""


@cache
def _lobatto(order: int) -> tuple[FloatArray, FloatArray]:
    polynomial = legendre.Legendre.basis(order - 1)
    points = np.concatenate([[-1], np.sort(polynomial.deriv().roots().real), [1]])
    return (points + 1) / 2, 1 / (order * (order - 1) * polynomial(points) ** 2)


class AxisQuadrature:
    """Gauss-Lobatto points in each cell, and one for each atom.

    Unlike Gauss points they include the ends, so no mass can hide at the edge of the domain.
    There are `order` of them in a panel, and as many panels as the order `panels_as` needs.

    Attributes
    ----------
    points
        In the unit coordinate. Neighboring cells share the one on their edge.
    integrals
        The matrix from values at the points to integrals over the cells.
    means
        The same for means over the cells.
    basis
        The splines at the points.
    """

    def __init__(self, cells: Axis, spline: Axis, order: int, panels_as: int) -> None:
        self.cells, self.spline, self.order = cells, spline, order
        edges, knots = cells.unit_breaks, spline.unit_breaks
        nodes, weights = _lobatto(order)
        spans = np.diff(np.interp(edges, knots, np.arange(len(knots))))
        panels = np.array(
            [math.ceil(each * _STEPS_PER_SPAN / (panels_as - 1) - 1e-6) or 1 for each in spans]
        )
        cell = np.repeat(np.arange(len(panels)), panels)
        widths = (np.diff(edges) / panels)[cell]
        starts = edges[cell] + widths * (np.arange(len(cell)) - (panels.cumsum() - panels)[cell])
        inner = np.append(starts[:, None] + widths[:, None] * nodes[:-1], 1)
        self.points = cells.with_atom_values(inner, (-0.5, 1.5))
        first = cells.interval.start
        self.integrals = np.zeros((cells.size, len(self.points)))
        self.integrals[0, 0], self.integrals[-1, -1] = (atom is not None for atom in cells.atoms)
        columns = (order - 1) * np.arange(len(cell))[:, None] + np.arange(order)
        np.add.at(
            self.integrals, (first + cell[:, None], first + columns), np.outer(widths, weights)
        )
        self.weights, self.widths = self.integrals.sum(axis=0), self.integrals.sum(axis=1)
        self.means = self.integrals / self.widths[:, None]
        self.basis = spline.basis(self.points)


@lru_cache(maxsize=32)
def axis_quadrature(cells: Axis, spline: Axis, order: int, panels_as: int) -> AxisQuadrature:
    """The rule for these axes, which is made once."""
    return AxisQuadrature(cells, spline, order, panels_as)
