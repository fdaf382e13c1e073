"""Knots for a stack: as many as its data can use, where the data are."""

import numpy as np

from xbayes.core.likelihood.warps import warps_of
from xbayes.core.space.axis import Axis
from xbayes.core.typing import FloatArray

_COUNTS = ((1.0, 2.7, 4.0, 5.0, 6.0), (7, 14, 20, 24, 26))
"""The spans between knots, by log10 of the observations. More cost time, and hardly any noise."""

_SHARED_SPANS = 1200
_LEAST_SPANS = 5
"""The spans times the columns of a design, and the spans that even the largest one gets."""

_OF_THREE = 0.7
"""The share of those that each of three variables gets. The time grows with its cube."""

_CIRCLE = 18
"""The spans around a circle. With fewer, a fit depends on where the knots happen to lie."""

_SPANS_PER_CELL = 0.7
"""For counts. With one, coefficients can alternate unseen by any count, and the fit ripples."""

_EVEN = 0.5
"""The share of the knots that lie evenly in the warped variable, whatever the data."""

_POWER = 0.4
"""The others follow this power of the density. A larger one serves peaks, a smaller one tails."""


def span_count(observations: float) -> int:
    """The spans that so many observations can use."""
    return round(float(np.interp(np.log10(max(observations, 1)), *_COUNTS)))


def pooled_spans(observations: float, samples: int) -> int:
    """Each sample gets the knots that it would have alone, and small ones those of their mean."""
    return span_count(max(observations, min(observations * samples, 100)))


def shared_spans(observations: float, samples: int, columns: int) -> int:
    """Functions that all samples share are smoother than one density of as many observations."""
    most = max(_LEAST_SPANS, _SHARED_SPANS // columns)
    return min(span_count(max(observations * samples / 100, 25)), most)


def moved_spans(observations: float, columns: int) -> int:
    """Once the rows of one variable are moved, they all show one shape, as a single sample does."""
    return min(span_count(observations), max(_LEAST_SPANS, _SHARED_SPANS // columns))


def spans_of_three(spans: int) -> int:
    """Those of each of three variables, where each of two would get so many."""
    return max(round(_OF_THREE * spans), _LEAST_SPANS)


def circle_spans(cells: Axis) -> int:
    """The fewest spans of a periodic variable, and 0 for any other."""
    return min(cells.size // 2, _CIRCLE) if cells.periodic else 0


def auto_breaks(cells: Axis, marginal: FloatArray, spans: int, is_counted: bool) -> FloatArray:
    """Breakpoints for a variable with this marginal, and at most one span for each cell.

    It `is_counted` if the fit knows no more of it than its cells.
    """
    shares = marginal[cells.interval]
    edges = cells.unit_breaks
    spans = min(max(spans, circle_spans(cells)), len(shares))
    if cells.periodic or not shares.sum() > 0:
        return cells.equal_breaks(spans + 1)
    shares = shares / shares.sum()
    warps = warps_of(cells)
    widths = np.diff(warps.at(edges, warps.gains(shares[None]).argmax(axis=1))[0])
    dense = shares**_POWER * widths ** (1 - _POWER)
    wanted = _EVEN * widths / widths.sum() + (1 - _EVEN) * dense / dense.sum()
    # What a cell cannot use goes to the others.
    most = max(_SPANS_PER_CELL, spans / len(shares)) if is_counted else 1
    factor = ((spans - most * np.arange(len(wanted))) / np.sort(wanted).cumsum()[::-1]).max()
    below = np.append(0, np.minimum(factor * wanted, most).cumsum())
    return cells.from_unit(np.interp(np.linspace(0, below[-1], spans + 1), below, edges))
