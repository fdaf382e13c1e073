"""The density on the boundary of the smallest region that holds a probability."""

from functools import lru_cache

import numpy as np

from xbayes.core.arrays.tensor import flat, outer
from xbayes.core.distribution.contours import mass_below
from xbayes.core.distribution.integration import group_maximum, normalized, resolve
from xbayes.core.distribution.patches import (
    Densities,
    Patches,
    bernstein,
    for_valid_rows,
    interpolation,
    to_patches,
)
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.typing import FloatArray

_LAST_STEP = 1e-3
"""Newton's method ends with a step this small, whose own error is about its square."""

_NARROWEST = 1e-7
"""Bisection ends with a bracket this narrow, as at a plateau."""

_MOST_STEPS = 80
"""Steps of either kind. Bisection alone takes fewer."""

_JACOBIAN_ERROR = 1e-5
"""How closely cubic pieces follow the logarithm of a scale's Jacobian. Less takes more pieces."""

_JACOBIAN_HALVINGS = 20
"""The pieces stop short of a singularity, as that of a square root at 0, by so many halvings."""


def levels(densities: Densities, p: FloatArray) -> FloatArray:
    """The levels in the variables' own units.

    Atoms take no room, so every region holds them. Where they hold p alone, the level is NaN.
    """
    find = _spline_levels if densities.is_spline else _grid_levels
    return for_valid_rows(lambda rows: find(densities[rows], p), p.shape, densities)


def _grid_levels(densities: Densities, p: FloatArray) -> FloatArray:
    axes, masses = densities.axes, densities.masses
    ordinary = outer([~axis.is_atom(axis.unit_nodes) for axis in axes])
    heights = flat(np.where(ordinary, masses / outer([axis.widths for axis in axes]), np.inf))
    order = np.argsort(-heights, axis=1)
    held = np.take_along_axis(flat(masses), order, axis=1).cumsum(axis=1)
    last = np.array([np.searchsorted(row, p * row[-1] * (1 - 1e-13)) for row in held])
    found = np.take_along_axis(heights, np.take_along_axis(order, last, axis=1), axis=1)
    return np.where(np.isinf(found), np.nan, found)


def _spline_levels(densities: Densities, p: FloatArray) -> FloatArray:
    axes, count = densities.axes, len(densities)
    linear = all(axis.scale.name == "linear" for axis in axes)
    degree = max(1 if linear else 3, *(axis.degree for axis in axes))
    patches = to_patches([densities], [_jacobian_edges(a)[None] for a in axes], degree=degree)
    patches = resolve(patches, count, depth=np.log1p(-p.max(initial=0)))
    patches, (masses,) = normalized(patches, count)
    if any(axis.atom_count for axis in axes):
        ordinary = np.asarray(((patches.lower >= 0) & (patches.upper <= 1)).all(axis=0))
        patches, masses = patches.select(ordinary), masses[ordinary]
    if not linear:
        heights = patches.logs + _log_jacobian(patches, axes)
        patches = patches.with_logs(np.concatenate([patches.logs, heights]))
    guesses = _guesses(patches, masses, count, 1 - p)
    found = np.empty((count, len(p)))
    for i, outside in enumerate(1 - p):
        found[:, i] = _solve(patches, masses, outside, guesses[:, i])
    return np.asarray(np.exp(found) / (np.prod([axis.length for axis in axes]) if linear else 1))


@lru_cache(maxsize=16)
def _jacobian_edges(axis: Axis) -> FloatArray:
    """Unit edges between which the logarithm of the Jacobian is a cubic, near enough."""
    edges, (points, inverse) = axis.unit_edges, interpolation(3)
    at_middle = bernstein(3, np.array(0.5)) @ inverse
    for _ in range(_JACOBIAN_HALVINGS):
        middles = (edges[:-1] + edges[1:]) / 2
        logs = np.log(axis.jacobian(edges[:-1] + points[:, None] * np.diff(edges)))
        coarse = np.abs(at_middle @ logs - np.log(axis.jacobian(middles))) > _JACOBIAN_ERROR
        if not coarse.any():
            break
        edges = np.union1d(edges, middles[coarse])
    return edges


def _log_jacobian(patches: Patches, axes: Axes) -> FloatArray:
    """The coefficients that turn a log-density in the unit coordinates into the variables' own."""
    points, inverse = interpolation(patches.degrees[0])
    total = np.zeros(patches.logs.shape[1:])
    for i, axis in enumerate(axes):
        np.moveaxis(total, i, -2)[...] += inverse @ np.log(axis.jacobian(patches.points(i, points)))
    return total


def _guesses(patches: Patches, masses: FloatArray, count: int, outside: FloatArray) -> FloatArray:
    """Logarithms of the levels if each patch had one height. NaN where there is no contour."""
    heights = (patches.mean[-1] + patches.highest[-1]) / 2
    order = np.lexsort((heights, patches.group))
    guesses = np.full((count, len(outside)), np.nan)
    ends = np.searchsorted(patches.group[order], np.arange(1, count))
    for row, own in zip(guesses, np.split(order, ends), strict=True):
        below = masses[own].cumsum()
        found = np.interp(outside, below - masses[own] / 2, heights[own])
        row[:] = np.where(outside < below[-1], found, np.nan)
    return guesses


def _solve(patches: Patches, masses: FloatArray, outside: float, guess: FloatArray) -> FloatArray:
    """Newton's method on the logarithm of the mass outside, which for a Gaussian is linear."""
    count, scale = len(guess), min(outside, 1 - outside)
    low = -group_maximum(-patches.lowest[-1], patches.group, count)
    high = group_maximum(patches.highest[-1], patches.group, count)
    level, moving = guess, ~np.isnan(guess)
    before = np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        moving &= high - low > _NARROWEST
        if not moving.any():
            break
        found = mass_below(patches, masses, np.where(moving, level, np.nan), scale)
        short = found.mass < outside
        low, high = np.where(short, level, low), np.where(short, high, level)
        with np.errstate(all="ignore"):
            step = np.log(outside / found.mass) * found.mass / found.slope
        sound = (level + step >= low) & (level + step <= high) & (np.abs(step) < before)
        # Beside a mode or a saddle the mass is not smooth, and a short step proves little.
        close = (np.abs(step) < _LAST_STEP) & (np.abs(found.mass - outside) < _LAST_STEP * scale)
        before = np.where(sound, 0.7 * np.abs(step), np.inf)
        level = np.where(moving, np.where(sound, level + step, (low + high) / 2), level)
        moving &= ~(sound & close)
    return level
