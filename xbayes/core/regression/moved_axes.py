"""The axes that all predictions of a model share, for the variables that its first stage moves.

Their knots are as close as the narrowest density needs, wherever that lies.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.space.axis import Axis
from xbayes.core.space.scales import Scale
from xbayes.core.typing import FloatArray

RANGES = 16
"""The ranges of μ in an outline. More follow a changing spread with fewer knots."""

_SPACING = 0.5, 1.0, 1.3
"""The spacing of the knots over that of z's, for one, two and three variables. Less follows z's
shape more closely, and makes every question slower."""

_MOST_SPANS = 900, 300, 64
"""Those of one axis, for one, two and three variables."""

_WIDEST = 1.0
"""The spacing in spreads that a smooth density can bear."""

_FOR_NEW_PLACES = 0.2
"""The share of the spans that may go to where no fitted row lies, for extrapolations."""

_MOST_FACTORS = 12.0
"""The factors of e by which predictions reach beyond all fitted locations, on a log scale."""

_PROBES = 2000


class Outline(NamedTuple):
    """For each range of some rows' μ: its two ends, and the least and the greatest σ in it."""

    low: FloatArray
    high: FloatArray
    least: FloatArray
    greatest: FloatArray

    @classmethod
    def joined(cls, outlines: Sequence[Self]) -> Self:
        """With the ranges of all."""
        return cls(*(np.concatenate(each) for each in zip(*outlines, strict=True)))


def outline(location: FloatArray, spread: FloatArray) -> Outline:
    """That of rows with these μ and σ."""
    edges = np.quantile(location, np.linspace(0, 1, RANGES + 1))
    # Equal μ stay in one range, however they were rounded.
    ranges = edges[1:-1].searchsorted(location - 1e-6 * spread)
    least = np.full(RANGES, np.inf)
    greatest = np.zeros(RANGES)
    np.minimum.at(least, ranges, spread)
    np.maximum.at(greatest, ranges, spread)
    # A range between two heaps of equal μ has no rows of its own.
    held = np.flatnonzero(greatest > 0)
    return Outline(
        low=edges[:-1],
        high=edges[1:],
        least=np.interp(np.arange(RANGES), held, least[held]),
        greatest=np.interp(np.arange(RANGES), held, greatest[held]),
    )


def reach(outlines: Sequence[Outline], z: Axis, scale: Scale) -> FloatArray:
    """The ends of all fitted densities of samples with these outlines."""
    ranges = Outline.joined(outlines)
    starts = ranges.low + ranges.greatest * z.breaks[0]
    stops = ranges.high + ranges.greatest * z.breaks[-1]
    ends = np.array([starts.min(), stops.max()])
    if scale.name == "sqrt":
        return scale.inverse(ends.clip(0))
    if scale.name != "linear":  # Far out in a wide density, its own units would overflow.
        ends = ends.clip(ranges.low.min() - _MOST_FACTORS, ranges.high.max() + _MOST_FACTORS)
    return scale.inverse(ends)


def moved_breaks(domain: Axis, z: Axis, outlines: Sequence[Outline], variables: int) -> FloatArray:
    """Breakpoints over a domain, for samples with these outlines."""
    start, end = domain.scale.forward(domain.breaks[[0, -1]])
    ranges = Outline.joined(outlines)
    marks = np.stack([ranges.low, ranges.high])[..., None] + ranges.least[:, None] * z.breaks
    probes = np.quantile(marks, np.linspace(0, 1, _PROBES)).clip(start, end)
    probes = np.union1d(probes, np.linspace(start, end, _PROBES // 10))

    needed = np.zeros(len(probes))
    wished = np.zeros(len(probes))
    for each in outlines:
        own, for_new_places = _knot_densities(probes, each, z, _SPACING[variables - 1])
        needed = np.maximum(needed, own)
        wished = np.maximum(wished, for_new_places)

    def summed(density: FloatArray) -> FloatArray:
        return np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(probes)))

    most = _MOST_SPANS[variables - 1]
    further = summed(np.maximum(wished - needed, 0))
    spans = summed(needed) + further / max(further[-1] / (_FOR_NEW_PLACES * most), 1)
    count = int(np.clip(np.ceil(spans[-1]), len(z.breaks) - 1, most))
    breaks = domain.scale.inverse(np.interp(np.linspace(0, spans[-1], count + 1), spans, probes))
    breaks[[0, -1]] = domain.breaks[[0, -1]]
    return np.unique(breaks)


def _knot_densities(
    probes: FloatArray, ranges: Outline, z: Axis, factor: float
) -> tuple[FloatArray, FloatArray]:
    """The knots in a unit of length that one sample's densities need, and that its outermost ones
    would need if they moved on."""
    low = ranges.low[:, None]
    high = ranges.high[:, None]
    least = ranges.least[:, None]
    spans = np.diff(z.breaks)
    middles = z.breaks[:-1] + spans / 2
    finest = spans.argmin()
    # From the finest on, the other rows of a range have a probe farther out in their own tails.
    spans[finest:] = np.minimum.accumulate(spans[finest:][::-1])[::-1]
    spans[:finest] = np.minimum.accumulate(spans[:finest])
    shifted = probes - least * middles[finest]
    nearest_z = middles[finest] + (shifted - shifted.clip(low, high)) / least
    widths = factor * np.interp(nearest_z, middles, spans)
    widths = np.minimum(widths, _WIDEST * np.maximum(np.abs(nearest_z) / 2, 1))
    widths += np.abs(nearest_z - nearest_z.clip(*z.breaks[[0, -1]]))
    outermost = np.interp(probes, [low[0, 0], high[-1, 0] + least[-1, 0]], least[[0, -1], 0])
    return (1 / (widths * least)).max(axis=0), 1 / (_WIDEST * outermost)


def spacing_at(axis: Axis, location: FloatArray) -> FloatArray:
    """That of an axis' knots, at points on its scale."""
    breaks = axis.scale.forward(axis.breaks)
    return np.asarray(np.interp(location, (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks)))
