"""Default cells for a variable whose shape equal ones would hide, as a long tail makes them do."""

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

_CROWDED = 0.35
_CROWDED_CELLS = 3.0
"""An equal cell is crowded if it holds this share of a variable, and that of so many cells."""

_HIDDEN = 0.02
_HIDDEN_BY_CHANCE = 0.7
"""Equal cells may hide where so much of the probability lies, and more over the root of the rows.
Less gives up equal cells for ordinary data."""

_BY_RANK = 0.0, 0.15, 0.3, 0.5
"""The shares of the cells that go by quantiles, in the order in which they are tried. The others
are equal in asinh((x − median) / (IQR / 2)), and serve the tails."""

_CROWDED_BY_CHANCE = 1.5
"""A sample crowds a cell if it has so many times the root of its rows more than that there."""

_LOPSIDED = 0.1
_ONE_SIDED = 0.8
"""A sample ends abruptly in a cell if the two halves differ by the first share of the sample, and
by the second of its rows in that cell."""

_GRID = 2001
"""The points among which the edges are found."""


def edges(values: FloatArray, count: int) -> FloatArray | None:
    """Those of so many cells for values from 0 to 1, or None if equal ones serve."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2 * count:
        return None
    ranks = (counts.cumsum() - counts / 2) / len(values)
    allowed = _HIDDEN + _HIDDEN_BY_CHANCE / np.sqrt(len(values))

    def hidden(edges: FloatArray) -> float:
        """How far a smooth curve through the cells' shares misses the ranks."""
        below = np.interp(edges, distinct, ranks, left=0, right=1)
        return float(
            np.abs(scipy.interpolate.PchipInterpolator(edges, below)(distinct) - ranks).max()
        )

    most = np.histogram(values.clip(0, 1), count, (0, 1))[0].max() / len(values)
    is_crowded = most > max(_CROWDED, _CROWDED_CELLS / count)
    if not is_crowded and hidden(np.linspace(0, 1, count + 1)) <= allowed:
        return None
    tried = [_blended(distinct, ranks, count, share) for share in _BY_RANK]
    return min(tried, key=lambda each: max(hidden(each), allowed / 2))


def _blended(distinct: FloatArray, ranks: FloatArray, count: int, by_rank: float) -> FloatArray:
    lower, median, upper = np.interp([0.25, 0.5, 0.75], ranks, distinct)
    width = (upper - lower) / 2
    stretched = np.linspace(np.arcsinh(-median / width), np.arcsinh((1 - median) / width), _GRID)
    places = (median + width * np.sinh(stretched)).clip(0, 1)
    below = by_rank * np.interp(places, distinct, ranks) + (1 - by_rank) * np.linspace(0, 1, _GRID)
    return np.asarray(np.interp(np.linspace(below[0], below[-1], count + 1), below, places))


def crowded_cells(
    edges: FloatArray, middles: FloatArray, values: FloatArray, samples: Array
) -> Array:
    """The cells that hide the shape of some sample. They hold much of it, or its abrupt end."""
    count = len(middles)
    _, owners, sizes = np.unique(samples, return_inverse=True, return_counts=True)
    cells = edges[1:-1].searchsorted(values, "right")
    pairs, places, rows = np.unique(owners * count + cells, return_inverse=True, return_counts=True)
    sizes = sizes[pairs // count]
    chance = _CROWDED_BY_CHANCE * np.sqrt(sizes)
    holds_much = rows > max(_CROWDED, _CROWDED_CELLS / count) * sizes + chance

    in_upper_half = np.bincount(places, values >= middles[cells])
    between_halves = np.abs(2 * in_upper_half - rows)
    holds_end = (between_halves > _LOPSIDED * sizes + chance) & (between_halves > _ONE_SIDED * rows)
    return np.unique(pairs[holds_much | holds_end] % count)
