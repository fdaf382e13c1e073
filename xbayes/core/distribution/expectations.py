"""The mean of any function of the variables, on patches that are halved where it bends or jumps."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import outer
from xbayes.core.integration.gauss_rules import LEAST_LOG, ORDER, group_sums, normalized, resolve
from xbayes.core.integration.patches import (
    Densities,
    Patches,
    along,
    bernstein,
    for_valid_rows,
    halve_until,
    merge_edges,
    to_patches,
)
from xbayes.core.space.axis import Axes, Axis, gauss_rule
from xbayes.core.typing import Array, FloatArray

Function = Callable[[Sequence[FloatArray]], FloatArray]
"""Gives a value for each of a row of points, from the variables in their own units."""

_TOLERANCE = 2e-6
"""What a patch may be in doubt by, as a share of the mean absolute value. A condition is then right
to about 1e-4 of itself. Less takes more patches along its boundary."""

_MOST_MASS = 0.02
_MOST_MASS_OF_STEPS = 5e-4
"""A heavier patch is halved unseen. A condition is flat beside a thin band, so nothing else leads
there. Less finds a thinner band, and costs time."""

_SCANNED = 2**14
_LINES = 9
_THIN = 0.01
_MOST_BANDS = 200
"""A function with steps is scanned at so many points, on so many lines along each variable. Bands
of less than this share of the domain are noted, up to so many."""

_INSET = 1e-9
"""How far within a patch its ends are tried, since a function may be infinite on them."""


@cache
def _nodes() -> tuple[FloatArray, FloatArray, FloatArray]:
    """The Gauss points and the two ends, their weights, and the matrix that gives how far the
    values at the ends are from what the others predict. No jump escapes that."""
    points, weights = gauss_rule(ORDER)
    ends = np.array([_INSET, 1 - _INSET])
    inner, outer = (polynomial.polyvander(each - 0.5, ORDER - 1) for each in (points, ends))
    surprise = np.hstack([outer @ np.linalg.inv(inner), -np.eye(2)])
    return np.append(points, ends), np.append(weights, [0, 0]), surprise


def find_bands(axes: Axes, function: Function) -> list[FloatArray]:
    """For each variable, unit points within the thin bands along the others in which a function
    with steps has another value. Patches that end there see both edges of such a band."""
    points = (np.arange(_SCANNED) + 0.5) / _SCANNED
    lines = gauss_rule(_LINES)[0]
    found = []
    for i in range(len(axes)):
        units = [points if j == i else lines[:, None] for j in range(len(axes))]
        given = np.broadcast_arrays(*map(Axis.from_unit, axes, units))
        values = function([each.flatten() for each in given]).reshape(-1, _SCANNED)
        changes = (values[:, 1:] != values[:, :-1]).sum(axis=0)
        jumps = points[np.flatnonzero(changes >= min(2, len(values)))]
        middles = (jumps[:-1] + jumps[1:] + 1 / _SCANNED) / 2
        found.append(middles[np.diff(jumps) < _THIN][:_MOST_BANDS])
    return found


def expectations(
    densities: Densities, function: Function, bands: Sequence[FloatArray] | None
) -> FloatArray:
    """One mean for each sample. A function with steps, such as a condition, has `bands`."""
    most_mass = _MOST_MASS
    edges = None
    if bands is not None:
        pairs = zip(densities.axes, bands, strict=True)
        most_mass = _MOST_MASS_OF_STEPS
        edges = [merge_edges(a, own[None]) for a, own in pairs]
    remedy = "varies too wildly to integrate, so its mean is NaN. Average it over .bayes.sample()."
    return for_valid_rows(
        lambda rows: _means(densities[rows], function, most_mass, edges),
        (),
        densities,
        problem=f"A function {remedy}",
    )


def _means(
    densities: Densities, function: Function, most_mass: float, edges: Sequence[FloatArray] | None
) -> FloatArray:
    count = len(densities)
    ndim = len(densities.axes)
    # The integrals of the function, of its absolute value and of 1, over the finished patches.
    sums = np.zeros((3, count))
    step = BLOCK // (ORDER + 2) ** ndim

    def in_doubt(patches: Patches) -> Array:
        parts = (patches.select(slice(i, i + step)) for i in range(0, len(patches), step))
        found = np.hstack([_integrals(some, densities, function) for some in parts])
        integrals = found[:3]
        doubts = found[3:]
        scale = (sums[1] + np.bincount(patches.group, integrals[1], count))[patches.group]
        flags = (doubts > _TOLERANCE * scale) & (doubts > doubts.max(axis=0) / 10)
        flags |= integrals[2] > most_mass
        done = ~flags.any(axis=0)
        sums[...] += group_sums(integrals[:, done], patches.group[done], count)
        return np.asarray(flags)

    halve_until(normalized(resolve(to_patches([densities], edges), count), count)[0], in_doubt)
    return np.asarray(sums[0] / sums[2])


def _integrals(patches: Patches, densities: Densities, function: Function) -> FloatArray:
    """Those three integrals over each patch, then its doubt along each variable."""
    points, weights, surprise = _nodes()
    ndim = len(densities.axes)
    logs = patches.logs[0]
    values = []
    for i, (axis, degree) in enumerate(zip(densities.axes, patches.degrees, strict=True)):
        logs = along(bernstein(degree, points), logs, i)
        own = axis.from_unit(patches.points(i, points))
        values.append(np.expand_dims(own, [j for j in range(ndim) if j != i]))
    masses = np.exp(np.maximum(logs + patches.log_area, LEAST_LOG))
    found = function([np.broadcast_to(each, logs.shape).flatten() for each in values])
    inner = (slice(ORDER),) * ndim
    areas = outer([weights[:ORDER]] * ndim)
    with np.errstate(invalid="ignore", over="ignore"):
        terms = found.reshape(logs.shape) * masses
        integrals = [np.tensordot(areas, a[inner], ndim) for a in (terms, np.abs(terms), masses)]
        doubts = [np.abs(along(surprise, terms, i)).reshape(-1, len(patches)) for i in range(ndim)]
        return np.array([*integrals, *(each.mean(axis=0) for each in doubts)])
