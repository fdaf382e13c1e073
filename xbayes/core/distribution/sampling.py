"""Exact random observations, by rejection under each patch's upper bound."""

from collections.abc import Sequence

import numpy as np

from xbayes.core import seeds
from xbayes.core.integration.gauss_rules import group_maximum
from xbayes.core.integration.patches import (
    Densities,
    Patches,
    for_valid_rows,
    halve_until,
    to_patches,
)
from xbayes.core.space.axis import find_pole
from xbayes.core.typing import Array, FloatArray

_BATCH = 2**13
"""Proposals at a time. Their coefficients stay within the cache."""

_FEW = 2_000
"""With fewer observations a sample, a closer bound costs more than the rejections that it saves."""

_LOOSE = 2.0
_CLOSE = 0.5
"""How far a log-density may vary along a patch that matters, for few and for many observations."""

_LEAST_SHARE = np.log(0.02)
"""A patch whose bound holds less than this, beside the heaviest patch, causes few rejections."""


def observations(
    densities: Densities, size: int, generators: Sequence[np.random.Generator]
) -> FloatArray:
    """Observations by sample, variable and number. At a pole the direction is NaN."""
    axes = densities.axes
    pole = find_pole(densities.axes)

    def draw(rows: Array) -> FloatArray:
        patches = envelope(
            to_patches([densities[rows]]), len(rows), _LOOSE if size < _FEW else _CLOSE
        )
        order = np.argsort(patches.group, kind="stable")
        own = np.split(order, np.searchsorted(patches.group[order], np.arange(1, len(rows))))
        points = np.empty((len(rows), len(axes), size))
        for row, index, out in zip(rows, own, points, strict=True):
            _fill(out, patches.select(index), generators[row])
        if pole is not None:
            points[:, pole[1]][points[:, pole[0]] < 0] = np.nan
        for i, axis in enumerate(axes):
            points[:, i] = axis.from_unit(points[:, i])
        return points

    return for_valid_rows(draw, (len(axes), size), densities)


def envelope(patches: Patches, samples: int, variation: float = _LOOSE) -> Patches:
    """Patches whose upper bounds hold not much more than the densities do."""
    least = np.full(samples, -np.inf)

    def too_coarse(some: Patches) -> Array:
        found = group_maximum(some.mean[0] + some.log_area, some.group, len(least))
        np.maximum(least, found, out=least)
        heavy = some.highest[0] + some.log_area > least[some.group] + _LEAST_SHARE
        return np.asarray(heavy & (some.ranges(some.logs[0]) > variation))

    return halve_until(patches, too_coarse) if any(patches.degrees) else patches


def _fill(out: FloatArray, patches: Patches, generator: np.random.Generator) -> None:
    """Draw unit points from the patches of one density."""
    bounds = patches.highest[0] + patches.log_area
    cumulative = np.exp(bounds - bounds.max()).cumsum()
    ndim, size = out.shape
    filled = 0
    while filled < size:
        uniform = generator.random((ndim + 2, min(_BATCH, 3 * (size - filled) + 16)))
        some = patches.select(
            np.searchsorted(cumulative[:-1], uniform[0] * cumulative[-1], "right")
        )
        points, is_accepted = _proposals(some, uniform[1:])
        points = points[:, is_accepted]
        count = min(points.shape[1], size - filled)
        out[:, filled : filled + count] = points[:, :count]
        filled += count


def one_from_each(patches: Patches, keys: Array) -> FloatArray:
    """(variables, samples): a unit point of each, from its random key. NaN without a patch."""
    patches = patches.select(np.argsort(patches.group, kind="stable"))
    bounds = patches.highest[0] + patches.log_area
    bounds -= group_maximum(bounds, patches.group, len(keys))[patches.group]
    below = np.append(0, np.exp(bounds).cumsum())
    starts = patches.group.searchsorted(np.arange(len(keys) + 1))
    found = np.full((len(patches.lower), len(keys)), np.nan)
    pending = np.flatnonzero(np.diff(starts))
    numbers = np.arange(len(found) + 2, dtype=np.uint64)[:, None]
    while len(pending):
        uniform = seeds.uniforms(0, keys[pending] + numbers)
        numbers += np.uint64(len(numbers))
        first = starts[pending]
        stop = starts[pending + 1]
        places = below[first] + uniform[0] * (below[stop] - below[first])
        chosen = (below.searchsorted(places, "right") - 1).clip(first, stop - 1)
        found[:, pending], is_accepted = _proposals(patches.select(chosen), uniform[1:])
        pending = pending[~is_accepted]
    return found


def _proposals(patches: Patches, uniform: FloatArray) -> tuple[FloatArray, Array]:
    """A point in each patch, and whether it is accepted. The first uniform number decides that."""
    local = uniform[1:]
    values = patches.logs[0]
    top = values.max(axis=tuple(range(len(local))))
    for place in local:
        while len(values) > 1:  # De Casteljau's algorithm.
            values = values[:-1] + place * (values[1:] - values[:-1])
        values = values[0]
    points = patches.lower + local * (patches.upper - patches.lower)
    return points, uniform[0] < np.exp(values - top)
