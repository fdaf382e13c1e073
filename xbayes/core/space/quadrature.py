"""Densities as probabilities at points: a grid's own cells, or a spline's quadrature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import contract, flat, outer, outer_sum, per_sample
from xbayes.core.errors import warn
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.typing import Array, FloatArray

_ORDER = 8
"""Gauss points in a panel. More converge in fewer refinements, and make the first cost more."""

_MOST_POINTS = 2**23
"""Points for one density. More resolve sharper peaks, and take 8 bytes each several times over."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Points of the unit coordinate that carry the probability of one variable.

    Attributes
    ----------
    within
        The points come in panels. Entry (i, j) is the part of point j's probability that
        lies below point i of the same panel.
    """

    points: FloatArray
    within: FloatArray

    def below(self, masses: FloatArray, axis: int) -> FloatArray:
        """The probability below each point along an axis. Ties count half."""
        moved = np.moveaxis(masses, axis, -1)
        panels = moved.reshape(*moved.shape[:-1], -1, len(self.within))
        totals = panels.sum(axis=-1, keepdims=True)
        below = totals.cumsum(axis=-2) - totals + contract(panels, [self.within])
        return np.asarray(np.moveaxis(below.reshape(moved.shape), -1, axis))


@dataclass(frozen=True, eq=False)
class Discretized:
    """Some rows of a block of splines, on points that resolve them.

    `log_total` is the logarithm of the integral of exp(logs) over the unit coordinates.
    """

    rows: Array
    level: int
    rules: list[Rule]
    logs: FloatArray
    masses: FloatArray
    log_total: FloatArray


def cell_rule(cells: Axis) -> Rule:
    """Each cell is a class of tied values."""
    return Rule(cells.unit_nodes, np.full((1, 1), 0.5))


def log_density(clr: FloatArray, axes: Axes) -> FloatArray:
    """The log-density in the unit coordinates, up to a constant."""
    return clr + outer_sum([axis.offset for axis in axes])


def log_integral(logs: FloatArray, axes: Axes) -> FloatArray:
    """The logarithm of the integral of exp(spline) over the unit coordinates."""
    totals = np.full(len(logs), np.nan)
    for part in discretize(logs, axes):
        totals[part.rows] = part.log_total
    return totals


def discretize(logs: FloatArray, axes: Axes) -> Iterator[Discretized]:
    """Refine the quadrature of each spline until its integral stands. Skips NaN samples."""
    pending = np.flatnonzero(~np.isnan(flat(logs)[:, 0]))
    previous = np.full(len(logs), np.inf)
    level = 1
    while len(pending):
        points, weights, bases = zip(*(panel_rule(axis, level) for axis in axes), strict=True)
        size = math.prod(map(len, points))
        last = level > 1 and size * 2 ** len(axes) > _MOST_POINTS
        rules, areas = [Rule(each, _within()) for each in points], outer(weights)
        unresolved = []
        for rows in np.array_split(pending, min(len(pending), -(-len(pending) * size // BLOCK))):
            values = contract(logs[rows], bases)
            top = flat(values).max(axis=1)
            masses = np.exp(values - per_sample(top, values)) * areas
            total = flat(masses).sum(axis=1)
            log_total = top + np.log(total)
            done = np.abs(log_total - previous[rows]) < (1e-3 if last else 1e-8)
            if last and not done.all():
                warn(
                    "A spline is too sharply peaked to integrate, so its result is NaN. Fit it "
                    "with finer bins on a narrower domain."
                )
            previous[rows] = log_total
            unresolved.append(rows[~done])
            if done.any():
                masses = masses[done] / per_sample(total[done], masses)
                yield Discretized(rows[done], level, rules, values[done], masses, log_total[done])
        if last:
            return
        pending, level = np.concatenate(unresolved), 2 * level


@lru_cache(maxsize=16)
def panel_rule(axis: Axis, level: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Unit points, their weights, and the basis there."""
    parts = level * -(-4 // (len(axis.breaks) - 1))
    points, weights = axis.quadrature(_ORDER, parts)
    return points, weights, axis.basis(points)


@cache
def _within() -> FloatArray:
    """Integrate each Lagrange polynomial of a panel up to each of its points."""
    points, weights = legendre.leggauss(_ORDER)
    lagrange = np.linalg.inv(legendre.legvander(points, _ORDER - 1))
    return np.asarray(legendre.legval(points, legendre.legint(lagrange, lbnd=-1)).T / weights)
