"""Coordinates in which a variable looks normal, and in which the penalty measures roughness.

They are z = sinh(power · asinh((u − center) / width)) of the unit coordinate u (Jones and Pewsey
2009). That family holds the line, roots and the logarithm, and draws in heavy tails. A warp changes
which densities count as smooth. It changes neither the splines nor the variable's scale.
"""

import copy
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray

_CENTERS = 30
_BEYOND = (0.03, 0.1, 0.3)
"""Centers to choose from among the cells, and their distances beyond each end. More fit a little
better, and cost time in proportion."""

_WIDTH_RATIO = 1.7
_POWERS = (1e-6, 0.3, 0.55)
"""The step between the widths to choose from, and the powers. The first gives a logarithm."""

_FARTHEST_ORIGIN = 1.0
"""Zero is a center too, if it lies within so many lengths below the domain."""

_BEND = 4.0
"""How far a warp's log-slope may change between two knots. Splines cannot follow much more."""

_ALIKE = 2.0
"""The rows that the samples' common variance counts as for each. With fewer, small samples choose
a warp by chance, under which their widths differ. With more, one that skews them."""

_MOST_CELLS = 160
"""More cells than these are merged. Each costs memory for every warp."""


class Scores(NamedTuple):
    """A coordinate z of each sample, with mean zero and variance one under its counts."""

    nodes: FloatArray
    log_slope: FloatArray


def _angles(points: FloatArray, center: FloatArray, width: FloatArray) -> FloatArray:
    return np.asarray(np.arcsinh((points - center) / width))


def _warped(points: FloatArray, warps: Iterable[FloatArray]) -> FloatArray:
    """Each warp's values. The centers, the widths and the powers broadcast against the points."""
    center, width, power = warps
    grown = np.exp(power * _angles(points, center, width))
    return np.asarray((grown - 1 / grown) * (width / power / 2))


def _log_slopes(points: FloatArray, warps: Iterable[FloatArray]) -> FloatArray:
    """The logarithms of their slopes, which are one at their centers."""
    center, width, power = warps
    angles = _angles(points, center, width)
    return np.asarray(np.log(np.cosh(power * angles) / np.cosh(angles)))


class Warps:
    """The warps of one variable, tabulated over its cells. The first is the straight line."""

    def __init__(self, edges: FloatArray, origin: float) -> None:
        count = len(edges) - 1
        self._starts = np.arange(0, count, -(-count // _MOST_CELLS))
        edges = edges[[*self._starts, count]]
        beyond = np.array(_BEYOND)
        places = np.linspace(0, len(edges) - 1, _CENTERS + 1)
        centers = np.r_[-beyond, np.interp(places, np.arange(len(edges)), edges), 1 + beyond]
        if -_FARTHEST_ORIGIN < origin <= 0:
            centers = np.append(centers, origin)
        widths = _WIDTH_RATIO ** -np.arange(np.log(4 / np.diff(edges).min()) / np.log(_WIDTH_RATIO))
        centers, widths = np.reshape(np.meshgrid(centers, widths), (2, -1))
        # Much narrower than the cells around their center, warps differ in no count.
        finest = np.interp(centers, edges[:-1] + np.diff(edges) / 2, np.diff(edges))
        differs = widths > np.maximum(finest, np.abs(centers - 0.5) - 0.5) / 4
        grid = centers[differs, None, None], widths[differs, None, None], np.array(_POWERS)[:, None]
        self._warps = np.vstack([[0.5, 1, 1], np.reshape(np.broadcast_arrays(*grid), (3, -1)).T])
        # Within a cell, a warp is taken as straight.
        ends = np.vstack([edges - 0.5, _warped(edges, grid).reshape(-1, len(edges))])
        rises = np.diff(ends, axis=1)
        self._origin = origin
        self._grid = grid
        self._means = ends[:, 1:] - rises / 2
        self._variances = rises**2 / 12
        self._log_slopes = np.log(np.maximum(rises, 1e-300) / np.diff(edges))
        self._squares = self._variances + self._means**2

    def followed_by(self, knots: FloatArray) -> "Warps":
        """Those that splines with these knots can follow."""
        center = self._warps[:, :1]
        slopes = np.vstack([0 * knots, _log_slopes(knots, self._grid).reshape(-1, len(knots))])
        # A log-slope is largest at the center, where it is zero.
        holds_center = (knots[:-1] < center) & (center < knots[1:])
        top = np.maximum(slopes[:, :-1], slopes[:, 1:]) * ~holds_center
        kept = (2 * top - slopes[:, :-1] - slopes[:, 1:]).max(axis=1) <= _BEND
        some = copy.copy(self)
        for name in ("_warps", "_means", "_log_slopes", "_variances", "_squares"):
            setattr(some, name, getattr(self, name)[kept])
        return some

    @property
    def is_logarithm(self) -> Array:
        """Marks the one that is nearest to the variable's plain logarithm."""
        center, width, power = self._warps.T
        logs = (center == self._origin) & (power == _POWERS[0])
        return np.asarray(logs & (width == width[logs].min(initial=np.inf)))

    def at(self, points: FloatArray, chosen: Array) -> FloatArray:
        """The chosen warps at unit points."""
        return _warped(points, self._warps[chosen].T[:, :, None])

    def _spreads(self, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each sample and warp: the variance, and the mean log-slope."""
        shares = np.add.reduceat(shares, self._starts, axis=1)
        variances = shares @ self._squares.T - (shares @ self._means.T) ** 2
        return np.maximum(variances, 1e-300), shares @ self._log_slopes.T

    def gains(self, shares: FloatArray) -> FloatArray:
        """How much more normal each warp makes each sample than the line does, in nats a row."""
        variances, log_slopes = self._spreads(shares)
        fits = log_slopes - np.log(variances) / 2
        return np.asarray(fits - fits[:, :1])

    def shared_gains(self, shares: FloatArray, totals: FloatArray) -> FloatArray:
        """The same for all samples together, each with its own mean and with variances that are
        alike: the restricted likelihood, under a scaled inverse chi-square prior for those."""
        variances, log_slopes = self._spreads(shares)
        free = np.maximum(totals - 1, 0) + 1e-9
        typical = _ALIKE * np.exp(free @ np.log(variances) / free.sum())
        squares = np.log1p(free[:, None] * variances / typical)
        fits = (free @ log_slopes - (free + _ALIKE) @ squares / 2) / free.sum()
        fits -= np.log(typical) / 2
        # A sample within one cell shows that cell's width, which a warp could even out.
        blur = np.add.reduceat(shares, self._starts, axis=1) @ self._variances[0] / variances[:, 0]
        return np.asarray((fits - fits[0]) * (1 - free @ blur / free.sum()))

    def scores(self, shares: FloatArray, chosen: Array, nodes: FloatArray) -> Scores:
        """The chosen warps, standardized for these shares of the interval's cells."""
        shares = np.add.reduceat(shares, self._starts, axis=1)
        mean = (shares * self._means[chosen]).sum(axis=1, keepdims=True)
        offsets = self._means[chosen] - mean
        std = np.sqrt((shares * (self._variances[chosen] + offsets**2)).sum(axis=1, keepdims=True))
        log_slope = _log_slopes(nodes, self._warps[chosen].T[:, :, None])
        return Scores((self.at(nodes, chosen) - mean) / std, log_slope)


def warps_of(cells: Axis) -> Warps:
    """The warps for these cells. The choice of knots and the fit share them."""
    origin = -float(cells.scale.forward(cells.breaks[0])) / cells.length
    return _made(cells.unit_breaks.tobytes(), origin)


@lru_cache(maxsize=8)
def _made(edges: bytes, origin: float) -> Warps:
    return Warps(np.frombuffer(edges), origin)
