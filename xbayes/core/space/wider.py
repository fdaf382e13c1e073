"""Axes that reach beyond the domain of a fit, and so have room for its tails."""

from functools import lru_cache

import numpy as np

from xbayes.core.arrays.tensor import contract, outer_sum
from xbayes.core.space.axis import Axes, Axis, gauss
from xbayes.core.typing import FloatArray

_GROWTH = 2.5
"""Each further span is so many times as long as the last. A tail's logarithm bends ever less."""

_FALL = 8.0
"""The nats by which each coefficient beyond a fit's domain falls, until a tail takes its place."""


def outward(axis: Axis, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Coordinates for the two tails at ascending unit points, and the logarithms of their slopes.

    Each has a row for the lower tail, over the points in reverse, and one for the upper. They grow
    outward. A tail lies in the variable's own units, unless those shrink that way, as toward zero.
    """
    values = axis.from_unit(unit.clip(0, 1))
    stretch = -np.log(axis.jacobian(unit.clip(1e-12, 1)))
    on_scale = axis.scale.forward(values), np.full(len(unit), np.log(axis.length))
    lower = (values, stretch) if axis.scale.name == "asinh" and axis.breaks[0] < 0 else on_scale
    upper = (values, stretch) if axis.breaks[-1] > 0 else on_scale
    return np.array([-lower[0][::-1], upper[0]]), np.array([lower[1][::-1], upper[1]])


def from_outward(axis: Axis, places: FloatArray) -> FloatArray:
    """The values of a place in the lower tail and of one in the upper."""
    lower = -places[0]
    upper = places[1]
    if not (axis.scale.name == "asinh" and axis.breaks[0] < 0):
        lower = axis.scale.inverse(np.maximum(lower, 0 if axis.scale.name == "sqrt" else -np.inf))
    return np.array([lower, upper if axis.breaks[-1] > 0 else axis.scale.inverse(upper)])


def widened(axis: Axis, domain: FloatArray) -> Axis:
    """With further knots, out to the ends of a domain that holds its own."""
    breaks = axis.scale.forward(axis.breaks)
    start, end = axis.scale.forward(domain)
    below = breaks[0] - _distances(breaks[1] - breaks[0], breaks[0] - start)[::-1]
    above = breaks[-1] + _distances(breaks[-1] - breaks[-2], end - breaks[-1])
    if not len(below) + len(above):
        return axis
    wide = np.concatenate([axis.scale.inverse(below), axis.breaks, axis.scale.inverse(above)])
    wide[0] = domain[0] if len(below) else wide[0]
    wide[-1] = domain[1] if len(above) else wide[-1]
    return axis.with_breaks(wide, axis.degree)


def _distances(span: float, reach: float) -> FloatArray:
    """Those of the further knots from the last, whose span has this length."""
    if not reach > 0.05 * span:
        return np.empty(0)
    count = np.ceil(np.log1p(reach / span * (_GROWTH - 1)) / np.log(_GROWTH) - 0.4)
    distances = np.cumsum(_GROWTH ** np.arange(max(count, 1)))
    return np.asarray(distances * reach / distances[-1])


@lru_cache(maxsize=12)
def _restriction(wide: Axis, axis: Axis) -> FloatArray:
    """The matrix from coefficients on a widened axis to those on the axis itself."""
    if wide.size == axis.size:
        return np.eye(axis.size)
    points = gauss(axis.unit_edges, axis.degree + 1)[0]
    theirs = wide.basis(wide.unit(axis.from_unit(points)))
    return np.asarray(np.linalg.lstsq(axis.basis(points), theirs)[0], float)


@lru_cache(maxsize=12)
def extension(axis: Axis, wide: Axis) -> FloatArray:
    """The way there. The spline levels off, and stays as it is except in its outermost span."""
    below, above = _further(axis, wide)
    # The outermost function would carry the last polynomial far out.
    first = int(below > 0)
    last = int(above > 0)
    kept = _overlapping(axis, wide)[first : axis.size - last]
    return np.pad(kept, ((below + first, above + last), (0, 0)), "edge")


def falling(splines: FloatArray, axes: Axes, wide: Axes) -> FloatArray:
    """Log-densities on widened axes. They are nowhere higher than before, and fall outward."""
    for i, (axis, wider) in enumerate(zip(axes, wide, strict=True)):
        below, above = _further(axis, wider)
        if not below + above:
            continue
        own = np.moveaxis(splines, i + 1, -1) @ _overlapping(axis, wider).T
        if below:
            own[..., 0] = own[..., :2].min(axis=-1)
        if above:
            own[..., -1] = own[..., -2:].min(axis=-1)
        # An atom weighs as much as the whole interval, which is longer now.
        own[..., axis.interval] += np.log(wider.length / axis.length)
        lower = own[..., :1] - _FALL * np.arange(below, 0, -1)
        upper = own[..., -1:] - _FALL * np.arange(1, above + 1)
        splines = np.moveaxis(np.concatenate([lower, own, upper], axis=-1), -1, i + 1)
    return splines


def narrowed(splines: FloatArray, wide: Axes, axes: Axes, counts: FloatArray) -> FloatArray:
    """Splines on widened axes, cut back to the axes themselves.

    `counts` is one for each that is a log-density, and zero for a difference of two.
    """
    found = contract(splines, list(map(_restriction, wide, axes)))
    shifts = [np.zeros(axis.size) for axis in axes]
    for shift, wider, axis in zip(shifts, wide, axes, strict=True):
        shift[axis.interval] = np.log(wider.length / axis.length)
    return np.asarray(found - np.multiply.outer(counts, outer_sum(shifts)))


@lru_cache(maxsize=12)
def _overlapping(axis: Axis, wide: Axis) -> FloatArray:
    """The matrix from coefficients on an axis to those of the wide functions that reach into it."""
    below, _ = _further(axis, wide)
    return np.asarray(np.linalg.inv(_restriction(wide, axis)[:, below : below + axis.size]))


def _further(axis: Axis, wide: Axis) -> tuple[int, int]:
    below = int(np.count_nonzero(wide.breaks < axis.breaks[0]))
    return below, wide.size - axis.size - below
