"""Cells that follow the data, for an estimator that integrates over each.

A width is asked for wherever there are data: between pooled quantiles, and over each sample's
own bulk. Away from there it may grow at a bounded rate. The edges follow the least of these.
"""

import math

import numpy as np
from scipy.special import betaincinv

from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.rounding import close_gaps, distinct_values
from xbayes.labeled.counting.survey import Marginal

_CELLS = ((2.5, 4.0, 5.0), (36, 56, 72))
"""The cells for the pooled data, by log10 of a sample's size. More cost time alone."""

MOST_CELLS, _MOST_ON_RIDGE = 80, 120
"""The cells of an axis in all, with those for single samples and outliers, and along a ridge."""

_RIDGE = (3.0, 2.8)
"""The concentration of the copula past which cells get finer, and by what factor at most."""

_TAIL_POWER = 0.3
"""Cells are equal steps of the Beta(a, a) distribution function of the rank. With a = 1 they
hold equally many observations; a smaller a spends more of them on the tails."""

_QUANTILES = 16
"""The intervals in which the pooled density is taken as flat. More follow noise."""

_CELLS_IN_BULK = 10
"""The cells between the 10% and 90% points of each sample, at least."""

_LEAST_SAMPLE, _MOST_SAMPLES = 10, 200
"""The size from which a sample's bulk counts, and the number of samples that are looked at."""

_GROWTH = (0.25, 1.2)
"""The logarithm of the ratio of neighboring widths: beside the data, and at most. Faster growth
saves cells, but is less smooth."""

_FINEST = 1e-3
"""The least width, in interquartile ranges. Finer cells would only chase a point mass."""


def cell_count(sample_size: float, columns: list[FloatArray]) -> float:
    """The cells for the pooled data: more for large samples, and along a narrow ridge."""
    count = float(np.interp(math.log10(max(sample_size, 1)), *_CELLS))
    complete = ~np.isnan(columns).any(axis=0)
    if len(columns) < 2 or complete.sum() < 2 * _LEAST_SAMPLE:
        return count
    threshold, most = _RIDGE
    concentration = _concentration(*(column[complete] for column in columns))
    return count * float(np.clip(math.sqrt(concentration / threshold), 1, most))


def _concentration(x: FloatArray, y: FloatArray) -> float:
    """How much oftener than under independence two observations share a cell of ranks.

    It estimates ∫c² of the copula density c, which is 1 / (1 − ρ²) for a Gaussian.
    """
    size = min(math.isqrt(len(x)), 64)
    rows, columns = (np.searchsorted(np.sort(v), v) * size // len(v) for v in (x, y))

    def collisions(cells: Array) -> float:
        counts = np.bincount(cells)
        return float(counts @ (counts - 1.0)) / len(x) / (len(x) - 1)

    return collisions(rows * size + columns) / (collisions(rows) * collisions(columns))


def adaptive_edges(
    marginal: Marginal, domain: tuple[float, float], count: float, periodic: bool
) -> FloatArray:
    """Edges over a domain that holds the observations, with about `count` cells for the data."""
    scale, lattice = marginal.scale, marginal.lattice
    values, ends = scale.forward(marginal.values), scale.forward(np.array(domain))
    length = ends[1] - ends[0]
    # Each row is a start, an end, and the width that is asked for between them.
    wishes = [np.array([[*ends, length / (count if periodic else 4)]])]
    finest = 1e-12 * np.abs(ends).max()
    if len(values) and np.ptp(values) > 0:
        pooled, quartile_range = _pooled_wishes(values, marginal.weights, count)
        # A circle has no tails, and keeps equal cells unless the data crowd on it.
        pooled[:, 2] *= 3 if periodic else 1
        wishes += [pooled, _sample_wishes(values, marginal.samples)]
        finest = max(finest, _FINEST * quartile_range)
    wanted = np.concatenate(wishes)
    wanted[:, 2] = np.maximum(wanted[:, 2], finest)
    if periodic:
        wanted = np.concatenate([wanted + np.array([1, 1, 0]) * length * k for k in (-1, 0, 1)])

    points = _mesh(np.clip(wanted[:, :2], *ends), wanted[:, 2].min())
    widths = _least_widths(wanted, points)
    if lattice:
        # A little less than a step, so that snapping skips no value.
        original = np.maximum(np.abs(scale.inverse(points)), lattice.step / 2)
        widths = np.maximum(widths, 0.7 * lattice.step * scale.slope(original))
    cells = np.append(0, np.cumsum(np.diff(points) * 2 / (widths[1:] + widths[:-1])))
    size = int(np.clip(round(cells[-1]), 3, np.clip(count, MOST_CELLS, _MOST_ON_RIDGE)))
    edges = scale.inverse(np.interp(np.linspace(0, cells[-1], size + 1), cells, points))
    edges[[0, -1]] = domain
    if lattice is None:
        return np.unique(np.clip(edges, *domain))
    return close_gaps(lattice.snap(edges), marginal.values, lattice)


def _pooled_wishes(
    values: FloatArray, weights: FloatArray, count: float
) -> tuple[FloatArray, float]:
    """Widths between quantiles of all the data, and the interquartile range."""
    order = np.argsort(values, kind="stable")
    distinct, ties = distinct_values(values)
    masses = np.add.reduceat(weights[order], np.cumsum(ties) - ties)
    # One value can use one cell, however often it occurs.
    masses = np.minimum(masses, masses.sum() / count)
    ranks = (np.cumsum(masses) - masses / 2) / masses.sum()
    levels = betaincinv(_TAIL_POWER, _TAIL_POWER, np.linspace(0, 1, _QUANTILES + 1))
    # An interval with fewer than a few observations would follow their noise.
    inner = np.minimum(levels, 1 - levels) * len(distinct) >= 3
    inner[[0, _QUANTILES // 2, -1]] = True
    quantiles = np.interp(levels[inner], ranks, distinct)
    cells = np.diff(np.flatnonzero(inner)) * count / _QUANTILES
    wishes = np.column_stack([quantiles[:-1], quantiles[1:], np.diff(quantiles) / cells])
    # A gap that spans many times the whole bulk leads to outliers, and needs few cells.
    quartile_range = float(np.ptp(np.interp([0.25, 0.75], ranks, distinct)))
    wishes[:, 2] *= np.clip(np.diff(quantiles) / (10 * quartile_range), 1, cells / 2 + 1)
    return wishes, quartile_range


def _sample_wishes(values: FloatArray, samples: Array) -> FloatArray:
    """Widths over the bulk of each sample."""
    order = np.lexsort((values, samples))
    _, starts, sizes = np.unique(samples[order], return_index=True, return_counts=True)
    starts, sizes = starts[sizes >= _LEAST_SAMPLE], sizes[sizes >= _LEAST_SAMPLE]
    low, high = values[order][[starts + sizes // 10, starts + sizes - 1 - sizes // 10]]
    wishes = np.column_stack([low, high, (high - low) / _CELLS_IN_BULK])[high > low]
    # Of many samples, those count that are narrowest among their neighbors.
    wishes = wishes[np.argsort(wishes[:, 0], kind="stable")]
    if len(wishes) > _MOST_SAMPLES:
        parts = np.array_split(wishes, _MOST_SAMPLES)
        wishes = np.array([part[part[:, 2].argmin()] for part in parts])
    return np.asarray(wishes)


def _mesh(breaks: FloatArray, finest: float) -> FloatArray:
    """Points that crowd toward each break from both sides, down to the finest width."""
    breaks = np.unique(breaks)
    halves = np.diff(breaks) / 2
    octaves = np.ceil(np.log2(np.maximum(halves / finest, 1))).astype(int)
    steps = np.arange(3 * octaves.max() + 1)
    offsets = halves[:, None] * 2.0 ** (-np.minimum(steps, 3 * octaves[:, None]) / 3)
    sides = breaks[:-1, None] + offsets, breaks[1:, None] - offsets
    return np.unique(np.concatenate([breaks, *(side.ravel() for side in sides)]))


def _least_widths(wishes: FloatArray, points: FloatArray) -> FloatArray:
    """At each point, the least of the widths that have grown from each wish."""
    start, end, width = wishes.T[:, :, None]
    distance = np.maximum(np.maximum(start - points, points - end), 0) / width
    near, far = _GROWTH
    growth = np.minimum((1 + near * distance / 1.5) ** 1.5, 1 + far * distance)
    return np.asarray((width * growth).min(axis=0))
