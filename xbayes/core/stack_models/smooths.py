"""The functions of one covariate or two that a smooth term chooses from, and their roughness.

Each basis is cardinal: a function is one at its own knot, and zero at the others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy

from xbayes.core.seeds import mixed
from xbayes.core.typing import Array, FloatArray

_CURVE_COLUMNS = 20
_CYCLE_COLUMNS = 15
_SURFACE_COLUMNS = 80
"""The default columns, where the covariates have enough distinct values. More cost time."""

_CANDIDATES = 20_000
"""The points among which a surface's knots are chosen."""

_ADAPTIVE = 2.0
"""Curvature counts by this power of the distance between knots. Above 1, a curve may bend more
where its rows are dense."""


@dataclass(frozen=True, eq=False)
class Smooth:
    """Functions whose values at the `knots` sum to zero, which leaves a constant to the intercept.

    It `is_capped` if its covariates have more distinct values than it has knots.
    """

    knots: FloatArray
    is_capped: bool

    @property
    def fields(self) -> list[Any]:
        """The arguments that make it again."""
        return [getattr(self, each.name) for each in fields(self)]

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.knots) - 1

    def basis(self, points: FloatArray) -> FloatArray:
        """The columns at (rows, covariates)."""
        return self._cardinal(points)[:, 1:] - 1 / len(self.knots)

    @property
    def roughness(self) -> FloatArray:
        """The quadratic form that measures a combination of the columns."""
        return self._roughness()[1:, 1:]

    def _cardinal(self, points: FloatArray) -> FloatArray:
        raise NotImplementedError

    def _roughness(self) -> FloatArray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Curve(Smooth):
    """Natural cubic splines, which go on as lines, or periodic ones."""

    period: float | None

    @cached_property
    def _splines(self) -> "scipy.interpolate.CubicSpline":
        unit = np.eye(len(self.knots))
        if self.period is None:
            return scipy.interpolate.CubicSpline(self.knots, unit, bc_type="natural")
        knots = np.append(self.knots, self.knots[0] + self.period)
        return scipy.interpolate.CubicSpline(knots, np.vstack([unit, unit[0]]), bc_type="periodic")

    def _cardinal(self, points: FloatArray) -> FloatArray:
        x = points[:, 0]
        ends = self.knots[[0, -1]]
        inside = x if self.period else x.clip(*ends)
        values = self._splines(inside)
        beyond = np.flatnonzero(inside != x)
        values[beyond] += (x - inside)[beyond, None] * self._splines(inside[beyond], 1)
        return np.asarray(values)

    def _roughness(self) -> FloatArray:
        breaks = self._splines.x
        bends = self._splines(breaks, 2)
        widths = np.diff(breaks)[:, None]
        middles = (bends[1:] + bends[:-1]) / 2
        rises = np.diff(bends, axis=0)
        weights = (widths / widths.mean()) ** _ADAPTIVE
        return np.asarray(middles.T @ (weights * middles) + rises.T @ (weights * rises) / 12)


@dataclass(frozen=True, eq=False)
class Surface(Smooth):
    """Thin-plate splines (Duchon 1977), in which each covariate counts in its own `spread`."""

    spreads: FloatArray

    def _radial(self, points: FloatArray) -> FloatArray:
        center = self.knots.mean(axis=0)
        units = self.spreads * np.ptp(self.knots / self.spreads, axis=0).max()
        at = (points - center) / units
        knots = (self.knots - center) / units
        squares = scipy.spatial.distance.cdist(at, knots, "sqeuclidean")
        return np.hstack([squares * np.log(squares + 1e-300), np.ones((len(at), 1)), at])

    @cached_property
    def _inverse(self) -> FloatArray:
        top = self._radial(self.knots)
        count = len(self.knots)
        bottom = np.hstack([top[:, count:].T, np.zeros((3, 3))])
        return np.asarray(np.linalg.pinv(np.vstack([top, bottom]), 1e-13, True)[:, :count])

    def _cardinal(self, points: FloatArray) -> FloatArray:
        return self._radial(points) @ self._inverse

    def _roughness(self) -> FloatArray:
        return self._inverse[: len(self.knots)]


def smooth_of(points: FloatArray, columns: int | None, period: float | None) -> Smooth:
    """The basis for these (rows, covariates), with so many columns at most."""
    if points.shape[1] == 2:
        return _surface_of(points, columns or _SURFACE_COLUMNS)
    return curve_of(points[:, 0], columns or (_CYCLE_COLUMNS if period else _CURVE_COLUMNS), period)


def distinct_points(points: FloatArray, period: float | None = None) -> FloatArray:
    """Each of some (rows, covariates) once, in ascending order."""
    if points.shape[1] == 1:
        return np.unique(points % period if period else points)[:, None]
    pairs = np.unique(points[:, 0] + 1j * points[:, 1])
    return np.column_stack([pairs.real, pairs.imag])


def _surface_of(points: FloatArray, columns: int) -> Surface:
    distinct = distinct_points(points)
    spreads = distinct.std(axis=0)
    spreads[spreads == 0] = 1
    picked = np.sort(np.argsort(mixed(np.arange(len(distinct))))[:_CANDIDATES])
    candidates = distinct[picked]
    # Rounding lets the ties of a regular grid fall alike in any units.
    standardized = ((candidates - candidates[0]) / spreads).round(7)
    chosen = farthest(standardized, columns + 1)
    return Surface(candidates[chosen], len(chosen) < len(distinct), spreads)


def curve_of(values: FloatArray, columns: int, period: float | None) -> Curve:
    """The basis for one covariate. Stored models of format 3 rest on these knots."""
    distinct = distinct_points(values[:, None], period)[:, 0]
    count = min(columns + 1, len(distinct))
    if period:
        return Curve(distinct[0] + np.arange(count) * period / count, count < len(distinct), period)
    # Knots follow the distinct values and the rows alike.
    shares = np.searchsorted(np.sort(values), distinct) / len(values)
    shares = (shares / shares[-1] + np.linspace(0, 1, len(distinct))) / 2
    knots = np.interp(np.linspace(0, 1, count), shares, distinct)
    return Curve(distinct if count == len(distinct) else knots, count < len(distinct), None)


def farthest(points: FloatArray, count: int) -> Array:
    """Points that cover the others: each is the farthest from those before it."""
    chosen = [0]
    distances = np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(list(dict.fromkeys(chosen)))


def joint_roughness(smooths: Sequence[Smooth]) -> FloatArray:
    """That of the products of some smooths' columns: the sum of each one's, on a common scale."""
    squares = [np.eye(each.size) - 1 / len(each.knots) for each in smooths]
    total = np.zeros([math.prod(each.size for each in smooths)] * 2)
    for i, each in enumerate(smooths):
        own = each.roughness / np.trace(each.roughness)
        total += reduce(np.kron, [*squares[:i], own, *squares[i + 1 :]])
    return total
