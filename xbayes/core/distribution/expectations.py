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
    to_patches,
)
from xbayes.core.space.axis import gauss_rule
from xbayes.core.typing import Array, FloatArray

Function = Callable[[Sequence[FloatArray]], FloatArray]
"""Gives a value for each of a row of points, from the variables in their own units."""

_TOLERANCE = 2e-6
"""What a patch may be in doubt by, as a share of the mean absolute value. A condition is then right
to about 1e-4 of itself. Less takes more patches along its boundary."""

_MOST_MASS, _MOST_MASS_OF_STEPS = 0.02, 5e-4
"""A heavier patch is halved unseen. A condition is flat beside a thin band, so nothing else leads
there. Less finds a thinner band, and costs time."""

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


def expectations(densities: Densities, function: Function, has_steps: bool) -> FloatArray:
    """One mean for each sample. A function with steps gives whole numbers or truth values."""
    most_mass = _MOST_MASS_OF_STEPS if has_steps else _MOST_MASS
    remedy = "varies too wildly to integrate, so its mean is NaN. Average it over .bayes.sample()."
    return for_valid_rows(
        lambda rows: _means(densities[rows], function, most_mass),
        (),
        densities,
        problem=f"A function {remedy}",
    )


def _means(densities: Densities, function: Function, most_mass: float) -> FloatArray:
    count, ndim = len(densities), len(densities.axes)
    # The integrals of the function, of its absolute value and of 1, over the finished patches.
    sums, step = np.zeros((3, count)), BLOCK // (ORDER + 2) ** ndim

    def in_doubt(patches: Patches) -> Array:
        parts = (patches.select(slice(i, i + step)) for i in range(0, len(patches), step))
        found = np.hstack([_integrals(some, densities, function) for some in parts])
        integrals, doubts = found[:3], found[3:]
        scale = (sums[1] + np.bincount(patches.group, integrals[1], count))[patches.group]
        flags = (doubts > _TOLERANCE * scale) & (doubts > doubts.max(axis=0) / 10)
        flags |= integrals[2] > most_mass
        done = ~flags.any(axis=0)
        sums[...] += group_sums(integrals[:, done], patches.group[done], count)
        return np.asarray(flags)

    halve_until(normalized(resolve(to_patches([densities]), count), count)[0], in_doubt)
    return np.asarray(sums[0] / sums[2])


def _integrals(patches: Patches, densities: Densities, function: Function) -> FloatArray:
    """Those three integrals over each patch, then its doubt along each variable."""
    (points, weights, surprise), ndim, logs = _nodes(), len(densities.axes), patches.logs[0]
    values = []
    for i, (axis, degree) in enumerate(zip(densities.axes, patches.degrees, strict=True)):
        logs = along(bernstein(degree, points), logs, i)
        own = axis.from_unit(patches.points(i, points))
        values.append(np.expand_dims(own, [j for j in range(ndim) if j != i]))
    masses = np.exp(np.maximum(logs + patches.log_area, LEAST_LOG))
    found = function([np.broadcast_to(each, logs.shape).flatten() for each in values])
    inner, areas = (slice(ORDER),) * ndim, outer([weights[:ORDER]] * ndim)
    with np.errstate(invalid="ignore", over="ignore"):
        terms = found.reshape(logs.shape) * masses
        integrals = [np.tensordot(areas, a[inner], ndim) for a in (terms, np.abs(terms), masses)]
        doubts = [np.abs(along(surprise, terms, i)).reshape(-1, len(patches)) for i in range(ndim)]
        return np.array([*integrals, *(each.mean(axis=0) for each in doubts)])
