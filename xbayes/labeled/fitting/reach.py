"""How far beyond its domain a fit of rows may have tails, as the preview shows that."""

from collections.abc import Sequence

import numpy as np

from xbayes.core.likelihood.tails.marginal_ends import both_ways
from xbayes.core.likelihood.tails.shapes import (
    ShapeLikelihood,
    Shapes,
    TailCurves,
    interpolate_each,
)
from xbayes.core.space.binning import Bins
from xbayes.core.space.wider import from_outward, outward
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.preview import Preview
from xbayes.labeled.counting.variable_cells import VariableCells

_RAREST = 100.0
"""The tails hold the value that one in so many times a sample's rows exceeds. That leaves the
quantile of one in thirty times the rows as it is."""

_DRAWS = 120
_HELD = 0.94
"""They do in this share of so many random tails."""

_OUTERMOST = 6
_FEWEST = 5
"""The samples at each end that are looked at by themselves, if they have so many rows."""

_DEPENDENT = 0.2
"""What a row of a cluster or of a series is taken to be worth, before that is measured."""


def reach(cells: VariableCells, bins: Bins, preview: Preview, is_dependent: bool) -> FloatArray:
    """The two ends of a domain that holds the tails of all samples."""
    axis = bins.axis
    counts, sizes = _counts(bins, preview, cells.position)
    if not len(counts) or not any(cells.open_ends):
        return axis.breaks[[0, -1]]
    counts *= _DEPENDENT if is_dependent else 1
    edges = outward(axis, axis.unit_breaks)[0].repeat(len(counts), axis=0)
    places = _farthest(both_ways(counts), edges, np.tile(sizes, 2)).reshape(2, -1).max(axis=1)
    return cells.reaching(from_outward(axis, places))


def _counts(bins: Bins, preview: Preview, i: int) -> tuple[FloatArray, FloatArray]:
    """Those of the outermost samples and of a typical one, and how many rows each has in all."""
    axis = bins.axis
    located = bins.locate(preview.columns[i]) - axis.interval.start
    is_used = (located >= 0) & (located < len(axis.breaks) - 1) & (preview.weights > 0)
    located = located[is_used]
    sizes = preview.sizes[is_used]
    samples = preview.samples[is_used]
    if not len(located):
        return np.empty((0, 0)), sizes
    typical = np.median(sizes)
    pooled = np.bincount(located, minlength=len(axis.breaks) - 1) * min(typical / len(located), 1)
    counts = [pooled]
    totals = [typical]
    for sample in _outermost(samples[np.argsort(located, kind="stable")]):
        is_own = samples == sample
        if is_own.sum() >= max(_FEWEST, sizes[is_own][0] / 20):
            counts.append(np.bincount(located[is_own], minlength=len(pooled)))
            totals.append(sizes[is_own][0])
    return np.array(counts, float), np.array(totals)


def _outermost(samples: Array) -> Sequence[int]:
    """Of the samples of rows that ascend, the first and the last few. None if there is one."""
    found = set()
    for ordered in samples, samples[::-1]:
        firsts = np.sort(np.unique(ordered, return_index=True)[1])
        found |= set(ordered[firsts[:_OUTERMOST]].tolist())
    return sorted(found) if len(found) > 1 else []


def _farthest(counts: FloatArray, edges: FloatArray, sizes: FloatArray) -> FloatArray:
    """For some ends: counts in cells that run outward, the cells' edges, and all their rows."""
    totals = counts.sum(axis=1)
    beyond = np.pad(counts[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    # A trace of rows in each cell lets the shares fall all the way.
    trace = 0.01 * np.linspace(1, 1e-3, edges.shape[1])
    t = -np.log((beyond + trace) / (totals[:, None] + trace[0]))

    def quantiles(at: FloatArray, rows: Array) -> FloatArray:
        return interpolate_each(at, t[rows], edges[rows])

    likelihood = ShapeLikelihood.of(counts, edges, quantiles)
    shapes = Shapes.of(likelihood)
    joins = likelihood.joins(totals)
    anchors = quantiles(joins[:, None], np.arange(len(counts)))[:, 0]
    theta = np.vstack(
        [shapes.draws(row, _DRAWS, np.random.default_rng(0)) for row in range(len(counts))]
    )
    anchors, joins, sizes = (each.repeat(_DRAWS) for each in (anchors, joins, sizes))
    curves = TailCurves.of(theta, anchors, joins, sizes, is_draw=True)
    far = curves.place_at(np.log(_RAREST * sizes))
    return np.asarray(np.quantile(far.reshape(-1, _DRAWS), _HELD, axis=1))
