"""The mass on one side of a contour.

Patches that the contour crosses are halved until it is the graph of a function there. Gauss rules
then run along lines that end on it (Saye 2015, SIAM J. Sci. Comput. 37, A993).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.integration.gauss_rules import (
    LEAST_LOG,
    ORDER,
    at_nodes,
    group_maximum,
    group_sums,
    log_masses,
    node_weights,
)
from xbayes.core.integration.patches import Patches, along, from_bernstein, halve_until
from xbayes.core.integration.roots import derivative, horner
from xbayes.core.space.axis import gauss_rule
from xbayes.core.typing import Array, FloatArray

_STEEPNESS = 0.35
"""The least slope along the lines, as a share of the largest. More takes more, simpler patches."""

_LINES = 6
"""Lines across each smooth stretch of the contour in a patch. More follow its bends better."""

_NEWTON_STEPS = 3
"""Steps from the secant's root toward the contour. Each doubles the digits."""

_FLAT = 1e-9
"""A patch whose height varies by less is level, up to rounding."""

_LEAST_SHARE = 1e-7
"""A patch with less than this of the heaviest on a contour is not halved, whatever it holds."""


_HEAVIEST_CUT = 0.02
"""The mass of a patch that one height cuts, beyond which it is halved first."""

_HEAVIEST = 2e-3
_LEVEL = 0.05
"""Among fine points, a patch holds this share at most of about the mass below it, unless its height
varies by less than so many nats. Less is more accurate, and takes more patches."""

_STEP = 0.002
_STEPS = 5000
"""Their masses are summed in so many steps of the root of the depth below the peak."""


class MassBelow(NamedTuple):
    """The mass where the height is below each threshold, and its derivative by that."""

    mass: FloatArray
    slope: FloatArray


def crossed_patches(patches: Patches, thresholds: FloatArray) -> tuple[Patches, Array]:
    """The patches that may hold a contour, halved until it is simple in each, and for each old
    patch whether it lies below each threshold.

    `thresholds` has a row for each group, and NaN for none. The new groups are its flat positions.
    """
    own = thresholds[patches.group]
    level = thresholds.ravel()
    below = patches.highest[-1][:, None] < own
    patch, column = np.nonzero(~below & (patches.lowest[-1][:, None] < own))
    parts = patches.select(patch)
    parts = replace(parts, group=parts.group * thresholds.shape[1] + column)
    least = group_maximum(parts.mean[0] + parts.log_area, parts.group, len(level))
    least = np.maximum(least, np.log(_LEAST_SHARE)) + np.log(_LEAST_SHARE)

    def too_coarse(some: Patches) -> Array:
        slopes = _slopes(some.logs[-1])
        low = slopes.min(axis=1)
        high = slopes.max(axis=1)
        sizes = np.maximum(high, -low)
        simple = np.maximum(low, -high).max(axis=0) >= _STEEPNESS * sizes.max(axis=0)
        heavy = some.highest[0] + some.log_area > least[some.group]
        varying = sizes > np.maximum(_FLAT, _STEEPNESS * sizes.max(axis=0))
        crossed = (some.lowest[-1] < level[some.group]) & (some.highest[-1] >= level[some.group])
        return np.asarray(crossed & heavy & ~simple & varying)

    return halve_until(parts, too_coarse), below


def mass_below(patches: Patches, masses: FloatArray, thresholds: FloatArray) -> MassBelow:
    """Integrate exp of the first function over where the last, the height, is below thresholds.

    The patches are resolved, with one degree for all variables and with these `masses`.
    """
    parts, below = crossed_patches(patches, thresholds)
    level = thresholds.ravel()
    sums = group_sums(masses * below.T, patches.group, len(thresholds))
    mass = sums.T.flatten()
    slope = np.zeros(len(level))
    below = parts.highest[-1] < level[parts.group]
    whole = parts.select(below)
    parts = parts.select(~below & (parts.lowest[-1] < level[parts.group]))
    logs = log_masses(whole.with_logs(whole.logs[:1]))[0]
    mass += np.bincount(whole.group, np.exp(logs), len(level))
    step = BLOCK // (_LINES * ORDER)
    for start in range(0, len(parts), step):
        found = _along_lines(parts.select(slice(start, start + step)), level)
        mass += found.mass
        slope += found.slope
    return MassBelow(mass.reshape(thresholds.shape), slope.reshape(thresholds.shape))


def masses_by_height(patches: Patches, least: float) -> tuple[FloatArray, FloatArray]:
    """For one density of any number of variables: heights that ascend, and the mass below each.

    They are those of fine Gauss points, and good to about a percent of a mass down to `least`.
    """
    patches = patches.select(patches.highest[0] + patches.log_area > np.log(least * _LEAST_SHARE))
    rough = _summed_by_height(patches)

    def too_coarse(some: Patches) -> Array:
        below = np.maximum(np.interp(some.highest[-1], *rough), least)
        is_heavy = some.mean[0] + some.log_area > np.log(_HEAVIEST * below)
        return np.asarray(is_heavy & (some.ranges(some.logs[-1]) > _LEVEL))

    return _summed_by_height(halve_until(patches, too_coarse))


def mass_below_each(
    patches: Patches, masses: FloatArray, sample: Array, heights: FloatArray
) -> FloatArray:
    """For densities of any number of variables, the mass below a few heights of each.

    The patches that a height cuts are summed at Gauss points, which is good to about a percent.
    """

    def is_heavy(some: Patches) -> Array:
        holds_much = some.mean[0] + some.log_area > np.log(_HEAVIEST_CUT)
        return np.asarray(holds_much & (some.ranges(some.logs[-1]) > _LEVEL))

    order = np.argsort(patches.group, kind="stable")
    edges = patches.group[order].searchsorted(np.arange(sample.max() + 2))
    orders = [ORDER] * len(patches.lower)
    weights = node_weights(orders)[..., None]
    found = np.empty(len(sample))
    for row, (number, height) in enumerate(zip(sample, heights, strict=True)):
        own = order[edges[number] : edges[number + 1]]
        is_below = patches.highest[-1, own] <= height
        is_cut = ~is_below & (patches.lowest[-1, own] < height)
        found[row] = masses[own[is_below]].sum()
        for some, values in at_nodes(halve_until(patches.select(own[is_cut]), is_heavy), orders):
            # A point stands for a small box, of which a share lies below the height.
            steps = [np.gradient(values[-1], axis=i) ** 2 for i in range(len(orders))]
            rise = np.sqrt(sum(steps)) + 1e-12
            shares = np.clip(0.5 + (height - values[-1]) / rise, 0, 1)
            found[row] += (shares * weights * np.exp(values[0] + some.log_area)).sum()
    return found


def _summed_by_height(patches: Patches) -> tuple[FloatArray, FloatArray]:
    top = patches.highest[-1].max()
    orders = [ORDER] * len(patches.lower)
    masses = np.zeros(_STEPS)
    weights = node_weights(orders)[..., None]
    for some, values in at_nodes(patches, orders):
        steps = (np.sqrt((top - values[-1]).clip(0)) / _STEP).clip(0, _STEPS - 1).astype(int)
        own = np.exp(np.maximum(values[0] + some.log_area, LEAST_LOG)) * weights
        masses += np.bincount(steps.ravel(), own.ravel(), _STEPS)
    return top - (_STEP * np.arange(_STEPS)[::-1]) ** 2, masses[::-1].cumsum()


def _slopes(height: FloatArray) -> FloatArray:
    """Numbers that enclose the derivative along each variable, up to a factor."""
    *sizes, count = height.shape
    shape = (sizes[0] - 1) * math.prod(sizes[1:]), count
    return np.array([np.diff(height, axis=i).reshape(shape) for i in range(len(sizes))])


def _oriented(patches: Patches) -> FloatArray:
    """The coefficients of powers: first along lines on which the height rises, then across them."""
    logs = patches.logs
    slopes = _slopes(patches.logs[-1]).mean(axis=1)
    if len(slopes) == 2:
        turned = np.abs(slopes[1]) > np.abs(slopes[0])
        logs = np.where(turned, logs.swapaxes(1, 2), logs)
        slopes = np.where(turned, *slopes[::-1])
    else:
        logs = logs[:, :, None]
    logs = np.where(slopes.ravel() < 0, logs[:, ::-1], logs)
    for axis in (1, 2):
        logs = along(from_bernstein(logs.shape[axis] - 1, "powers"), logs, axis)
    return logs


def _stretches(height: FloatArray) -> FloatArray:
    """Edges across the lines, between which the contour does not leave by the lines' ends.

    The roots of a parabola are close enough: a misplaced edge costs the square of its error.
    """
    faces = horner(height, np.array([-1.0, 1.0])[:, None, None, None])[:, 0].swapaxes(0, 1)
    constant = faces[0]
    linear = faces[1::2].sum(axis=0)
    square = faces[2::2].sum(axis=0)
    with np.errstate(all="ignore"):
        half = -(linear + np.copysign(np.sqrt(linear**2 - 4 * square * constant), linear)) / 2
        roots = np.concatenate([half / square, constant / half])
    ends = np.ones((1, height.shape[-1]))
    inner = np.sort(np.where(np.abs(roots) < 1, roots, 1), axis=0)
    return np.concatenate([-ends, inner, ends])


def _along_lines(patches: Patches, threshold: FloatArray) -> MassBelow:
    powers = _oriented(patches)
    density = powers[0].copy()
    height = powers[-1]
    height[0, 0] -= threshold[patches.group]
    edges = _stretches(height)
    stretch, patch = np.nonzero(np.diff(edges, axis=0))
    start = edges[stretch, patch]
    width = edges[stretch + 1, patch] - edges[stretch, patch]
    points, weights = gauss_rule(_LINES)
    across = start + points[:, None] * width
    density, height = (
        horner(each.take(patch, axis=-1).swapaxes(0, 1)[:, :, None], across)
        for each in (density, height)
    )
    rises = derivative(height)
    root = np.clip(-height[::2].sum(axis=0) / np.maximum(height[1::2].sum(axis=0), 1e-30), -1, 1)
    for _ in range(_NEWTON_STEPS):
        rise = np.maximum(horner(rises, root), 1e-30)
        root = np.clip(root - horner(height, root) / rise, -1, 1)
    inner, inner_weights = gauss_rule(ORDER)
    logs = horner(density, np.append(inner, 1)[:, None, None] * (root + 1) - 1)
    values = np.exp(np.maximum(logs, LEAST_LOG))
    masses = np.tensordot(inner_weights, values[:-1], 1) * (root + 1)
    slopes = np.where(np.abs(root) < 1, values[-1] / rise, 0)
    size = np.exp(patches.log_area[patch]) * width / 4
    group = patches.group[patch]
    mass, slope = (np.bincount(group, weights @ x * size, len(threshold)) for x in (masses, slopes))
    return MassBelow(np.asarray(mass, float), np.asarray(slope, float))
