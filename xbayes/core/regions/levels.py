"""The smallest region that holds a probability: the density on its boundary, and the way back."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.distribution.marginals import TAIL
from xbayes.core.distribution.transforms import located
from xbayes.core.integration.gauss_rules import group_maximum
from xbayes.core.integration.level_sets import mass_below, mass_below_each, masses_by_height
from xbayes.core.integration.patches import Densities, for_valid_rows
from xbayes.core.integration.roots import find_roots
from xbayes.core.regions.heights import Heights, cell_heights
from xbayes.core.typing import Array, FloatArray

_LAST_STEP = 1e-3
"""Newton's method ends with a step this small, whose own error is about its square."""

_RADII = np.array([3e-5, 1, 2, 4, 8, 32])
"""Where a table of coverages starts, as roots of the nats below the peak."""

_APART = 64
_HALVINGS = 16
"""What keeps the samples' radii apart in one row, and how often a step of the table is halved."""

_ERROR = 5e-5
_RELATIVE_ERROR = 1e-3
_NEGLIGIBLE = 1e-11
"""A step is halved once more if it misses its middle by so much, or by this share of the mass
outside, unless that is negligible. What is left is about a tenth."""

_TAIL_OF_THREE = 1e-6
_TAIL_OF_FEW = 1e-3
"""The mass outside down to which the coverage of three variables is accurate relative to that, and
the same if each row has a density of its own. Less takes more patches."""

_POINTS = 2**13
"""Points at a time. More leave the cache."""


def levels(densities: Densities, p: FloatArray) -> FloatArray:
    """The levels in the variables' own units. `p` has a row for each sample.

    Atoms take no room, so every region holds them. Where they hold p alone, the level is NaN.
    """

    def find(rows: Array) -> FloatArray:
        if not densities.is_spline:
            return grid_levels(densities[rows], p[rows])
        heights = Heights.of(densities[rows], tails_of(p[rows]))
        size = math.prod(axis.length for axis in densities.axes)
        return np.asarray(np.exp(spline_levels(heights, p[rows])) / size)

    return for_valid_rows(find, p.shape[1:], densities)


def tails_of(p: FloatArray) -> FloatArray:
    """The least probability outside any of each sample's regions."""
    return np.asarray(np.fmin.reduce(1 - p, axis=1, initial=1))


def _ranked(grids: Densities) -> tuple[FloatArray, FloatArray]:
    """The cells' heights from the highest down, and the probability up to each."""
    heights = flat(cell_heights(grids))
    order = np.argsort(-heights, axis=1)
    held = np.take_along_axis(flat(grids.masses), order, axis=1).cumsum(axis=1)
    return np.take_along_axis(heights, order, axis=1), held / held[:, -1:]


def grid_levels(grids: Densities, p: FloatArray) -> FloatArray:
    """The density of the last cell that a region needs."""
    heights, held = _ranked(grids)
    last = np.array(list(map(np.searchsorted, held[:, :-1], p * (1 - 1e-13))))
    found = np.take_along_axis(heights, last, axis=1)
    return np.where(np.isinf(found) | np.isnan(p), np.nan, found)


def spline_levels(heights: Heights, p: FloatArray) -> FloatArray:
    """By Newton's method on the log of the mass outside, which for a Gaussian is linear."""
    patches = heights.patches
    outside = (1 - p).ravel()
    if len(heights.densities.axes) > 2:
        tables = zip(_tables(heights, tails_of(p)), 1 - p, strict=True)
        return np.array([np.interp(own, below, at, right=np.nan) for (at, below), own in tables])
    low = -group_maximum(-patches.lowest[-1], patches.group, len(p)).repeat(p.shape[1])
    high = group_maximum(patches.highest[-1], patches.group, len(p)).repeat(p.shape[1])

    def excess(points: FloatArray, going: Array) -> tuple[FloatArray, FloatArray]:
        thresholds = np.full(p.shape, np.nan)
        wanted = outside[going]
        thresholds.flat[going] = points
        mass, slope = (a.flat[going] for a in mass_below(patches, heights.masses, thresholds))
        factor = np.maximum(wanted / (1 - wanted), 1)
        with np.errstate(all="ignore"):
            return factor * np.log(mass / wanted), factor * slope / mass

    start = _guesses(heights, 1 - p).ravel()
    return find_roots(excess, start, low, high, _LAST_STEP).reshape(p.shape)


def _tables(heights: Heights, tails: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Each sample's masses below heights. Contours of three variables are not followed."""
    for sample, tail in enumerate(tails):
        yield masses_by_height(heights.patches.select(heights.patches.group == sample), tail)


def _guesses(heights: Heights, outside: FloatArray) -> FloatArray:
    """The levels if each patch had one height. NaN where there is no contour."""
    patches = heights.patches
    masses = heights.masses
    middles = (patches.mean[-1] + patches.highest[-1]) / 2
    order = np.lexsort((middles, patches.group))
    guesses = np.full(outside.shape, np.nan)
    ends = np.searchsorted(patches.group[order], np.arange(1, len(outside)))
    for row, wanted, own in zip(guesses, outside, np.split(order, ends), strict=True):
        below = masses[own].cumsum()
        found = np.interp(wanted, below - masses[own] / 2, middles[own])
        row[:] = np.where(wanted < below[-1], found, np.nan)
    return guesses


def coverage(
    densities: Densities, sample: Array, values: Sequence[FloatArray], are_few: bool = False
) -> list[FloatArray]:
    """The probability of all places at which the density is at least what it is at each point.

    If each sample's points `are_few`, a table would cost more than they do.
    """
    units, is_inside, is_missing = located(densities.axes, values)
    at_atom = np.any([a.is_atom(u) for a, u in zip(densities.axes, units, strict=True)], axis=0)
    units = [unit.clip(0, 1) for unit in units]
    find: Any = (
        partial(_spline_coverage, are_few=are_few) if densities.is_spline else _grid_coverage
    )
    found = np.where(is_inside, find(densities, sample, units, at_atom), 1)
    return [np.where(is_missing, np.nan, found)]


def _grid_coverage(
    grids: Densities, sample: Array, units: Sequence[FloatArray], at_atom: Array
) -> FloatArray:
    pairs = zip(grids.axes, units, strict=True)
    cells = [a.unit_breaks[1:-1].searchsorted(u + 1e-12) + a.interval.start for a, u in pairs]
    own = np.where(at_atom, 1e300, cell_heights(grids)[(sample, *cells)])
    heights, held = _ranked(grids)
    # Complex numbers sort by sample, and then by height. Ties are told up to rounding.
    keys = np.arange(len(grids))[:, None] - 1j * np.minimum(heights, 1e300)
    return np.asarray(
        held.flat[keys.ravel().searchsorted(sample - 1j * own * (1 - 1e-12), "right") - 1]
    )


class _Table(NamedTuple):
    """By radius, the logarithm of the mass outside and its slope. Samples lie `_APART`."""

    keys: FloatArray
    logs: FloatArray
    slopes: FloatArray

    def outside(self, keys: FloatArray, first: Array, second: Array) -> FloatArray:
        """Hermite's cubic between two entries, kept monotone (Fritsch and Carlson 1980)."""
        width = self.keys[second] - self.keys[first]
        fall = np.minimum(self.logs[second] - self.logs[first], 0)
        t = (keys - self.keys[first]) / width
        a, b = (np.clip(self.slopes[i] * width, 3 * fall, 0) - fall for i in (first, second))
        logs = self.logs[first] + t * (fall + (1 - t) * (a * (1 - t) - b * t))
        return np.asarray(np.exp(logs) - _NEGLIGIBLE)


def _spline_coverage(
    splines: Densities, sample: Array, units: Sequence[FloatArray], at_atom: Array, are_few: bool
) -> FloatArray:
    """From a table of the mass outside. Against the root of the depth below the peak, its logarithm
    is smooth but at other modes, saddles and the domain's edges."""
    tail = TAIL
    if len(splines.axes) > 2:
        tail = _TAIL_OF_FEW if are_few else _TAIL_OF_THREE
    heights = Heights.of(splines, tail)
    own = np.empty(len(sample))
    for start in range(0, len(sample), _POINTS):
        some = slice(start, start + _POINTS)
        own[some] = heights.at(sample[some], [unit[some] for unit in units])
    own[at_atom] = np.inf
    if len(splines.axes) > 2 and are_few:
        outside = mass_below_each(heights.patches, heights.masses, sample, own)
    elif len(splines.axes) > 2:
        for number, (at, below) in enumerate(
            _tables(heights, np.full(len(splines), _TAIL_OF_THREE))
        ):
            own[sample == number] = np.interp(own[sample == number], at, below)
        outside = own
    elif are_few and len(splines.axes) == 1:
        pieces = (slice(start, start + _POINTS) for start in range(0, len(sample), _POINTS))
        outside = np.concatenate([_below(heights, sample[some], own[some])[0] for some in pieces])
    else:
        peaks = heights.peaks()[0]
        radii = np.sqrt((peaks[sample] - own).clip(0)).clip(1.01 * _RADII[0], 0.99 * _RADII[-1])
        table = _tabulate(heights, peaks, np.sort(keys := _APART * sample + radii))
        first = table.keys.searchsorted(keys, "right") - 1
        outside = table.outside(keys, first, first + 1)
    beside_atoms = np.bincount(heights.patches.group, heights.masses, len(splines))[sample]
    return np.asarray(1 - np.where(at_atom, beside_atoms, outside).clip(0, 1))


def _tabulate(heights: Heights, peaks: FloatArray, wanted: FloatArray) -> _Table:
    """Halve the steps that hold a wanted key. So a point's result does not depend on the others."""
    starts = _APART * np.arange(len(peaks))[:, None]
    lower = (starts + _RADII[:-1]).ravel()
    upper = (starts + _RADII[1:]).ravel()
    table = _Table(*np.empty((3, 0)))
    for _ in range(_HALVINGS):
        is_wanted = wanted.searchsorted(lower) < wanted.searchsorted(upper)
        if not is_wanted.any():
            break
        lower = lower[is_wanted]
        upper = upper[is_wanted]
        middle = (lower + upper) / 2
        new = _entries(heights, peaks, np.setdiff1d([lower, middle, upper], table.keys))
        columns = np.hstack([table, new])
        table = _Table(*columns[:, columns[0].argsort()])
        at = table.keys.searchsorted(middle)
        # An error that is odd about the middle shows at the quarters.
        quarter = (lower + middle) / 2
        outside = np.exp(table.logs[at])
        error = np.maximum(
            np.abs(table.outside(middle, at - 1, at + 1) + _NEGLIGIBLE - outside),
            np.abs(table.outside(quarter, at - 1, at + 1) - table.outside(quarter, at - 1, at)),
        )
        most = np.minimum(_ERROR, _RELATIVE_ERROR * np.exp(table.logs[at]) + 10 * _NEGLIGIBLE)
        rough = error > most * (0.1 if len(heights.densities.axes) == 1 else 1)  # Those are cheap.
        lower = np.r_[lower[rough], middle[rough]]
        upper = np.r_[middle[rough], upper[rough]]
    return table


def _entries(heights: Heights, peaks: FloatArray, keys: FloatArray) -> _Table:
    """At keys that ascend."""
    sample = (keys // _APART).astype(int)
    radii = keys % _APART
    mass, slope = _below(heights, sample, peaks[sample] - radii**2)
    mass += _NEGLIGIBLE
    return _Table(keys, np.log(mass), -2 * radii * slope / mass)


def _below(heights: Heights, sample: Array, levels: FloatArray) -> list[FloatArray]:
    """The mass below some heights and its slope, for samples that ascend."""
    column = np.arange(len(sample)) - np.searchsorted(sample, sample)
    thresholds = np.full((len(heights.densities), column.max() + 1), np.nan)
    thresholds[sample, column] = levels
    return [
        each[sample, column] for each in mass_below(heights.patches, heights.masses, thresholds)
    ]
