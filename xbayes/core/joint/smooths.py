"""The functions of one covariate or two that a smooth term chooses from, and their roughness.

Each basis is cardinal: a function is one at its own knot, and zero at the others. Stored models
rebuild it from their covariates, so the knots and their default number must never change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

_CURVE_COLUMNS, _CYCLE_COLUMNS, _SURFACE_COLUMNS = 20, 15, 80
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
        x, ends = points[:, 0], self.knots[[0, -1]]
        inside = x if self.period else x.clip(*ends)
        values, beyond = self._splines(inside), np.flatnonzero(inside != x)
        values[beyond] += (x - inside)[beyond, None] * self._splines(inside[beyond], 1)
        return np.asarray(values)

    def _roughness(self) -> FloatArray:
        breaks = self._splines.x
        bends, widths = self._splines(breaks, 2), np.diff(breaks)[:, None]
        middles, rises = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
        weights = (widths / widths.mean()) ** _ADAPTIVE
        return np.asarray(middles.T @ (weights * middles) + rises.T @ (weights * rises) / 12)


class Surface(Smooth):
    """Thin-plate splines (Duchon 1977)."""

    def _radial(self, points: FloatArray) -> FloatArray:
        center, unit = self.knots.mean(axis=0), np.ptp(self.knots, axis=0).max()
        at, knots = (points - center) / unit, (self.knots - center) / unit
        squares = scipy.spatial.distance.cdist(at, knots, "sqeuclidean")
        return np.hstack([squares * np.log(squares + 1e-300), np.ones((len(at), 1)), at])

    @cached_property
    def _inverse(self) -> FloatArray:
        top, count = self._radial(self.knots), len(self.knots)
        bottom = np.hstack([top[:, count:].T, np.zeros((3, 3))])
        return np.asarray(np.linalg.pinv(np.vstack([top, bottom]), 1e-13, True)[:, :count])

    def _cardinal(self, points: FloatArray) -> FloatArray:
        return self._radial(points) @ self._inverse

    def _roughness(self) -> FloatArray:
        return self._inverse[: len(self.knots)]


def smooth_of(points: FloatArray, columns: int | None, period: float | None, text: str) -> Smooth:
    """The basis for these (rows, covariates), with so many columns at most."""
    # A model whose covariates were stored as float32 gets the same knots.
    if len(points) and (np.ptp(points, axis=0) > 1e-3 * np.abs(points).max(axis=0)).all():
        points = points.astype(np.float32).astype(float)
    if points.shape[1] == 2:
        distinct = np.unique(points[:: len(points) // _CANDIDATES + 1], axis=0)
    else:
        distinct = np.unique(points % period if period else points)
    if len(distinct) < points.shape[1] + 2:
        raise ValueError(
            f"{text} has only {len(distinct)} distinct values. Use a plain term or a category."
        )
    if distinct.ndim == 2:
        chosen = farthest(distinct, (columns or _SURFACE_COLUMNS) + 1)
        return Surface(distinct[chosen], len(chosen) < len(distinct))
    count = min((columns or (_CYCLE_COLUMNS if period else _CURVE_COLUMNS)) + 1, len(distinct))
    if period:
        return Curve(distinct[0] + np.arange(count) * period / count, count < len(distinct), period)
    # Knots follow the distinct values and the rows alike.
    shares = np.searchsorted(np.sort(points[:, 0]), distinct) / len(points)
    shares = (shares / shares[-1] + np.linspace(0, 1, len(distinct))) / 2
    knots = np.interp(np.linspace(0, 1, count), shares, distinct)
    return Curve(distinct if count == len(distinct) else knots, count < len(distinct), None)


def farthest(points: FloatArray, count: int) -> Array:
    """Points that cover the others: each is the farthest from those before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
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
