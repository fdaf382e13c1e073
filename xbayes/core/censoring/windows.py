"""The ranges of one variable that censored rows are counted in."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import scipy

from xbayes.core.distribution.probabilities import unit_bound
from xbayes.core.likelihood.quadrature import Rule
from xbayes.core.seeds import spread_picks
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray

_TRACE = 1e-9
"""What is left of a window at the end of the domain, so that none is empty."""

_CLUSTERED = 20_000
"""The intervals from which typical ones are chosen."""


@dataclass(frozen=True, eq=False)
class Windows:
    """First some cells, for the exact values of rows that are censored in another variable. Then
    some intervals, of which each stands for the rows that are most like it.

    Attributes
    ----------
    fine
        The variable's own cells, which follow its rows.
    cuts
        The numbers of the fine cells that the windows' cells start with, and one past the last.
    limits
        (intervals, 2): their ends in the unit coordinate.
    plausible
        The unit ends of the range in which censored rows are expected.
    """

    fine: Axis
    cuts: Array
    limits: FloatArray
    plausible: FloatArray

    @classmethod
    def of(cls, fine: Axis, intervals: Array, cells: int, most: int, plausible: FloatArray) -> Self:
        """With so many cells, and at most so many windows for some packed intervals."""
        first = fine.interval.start
        last = fine.interval.stop
        cuts = np.linspace(first, last, cells + 1).round().astype(int)
        cuts = np.unique([0, *cuts, fine.size]) if cells else np.zeros(1, int)
        ends = _unit_ends(fine, np.sort(intervals)[spread_picks(len(intervals), _CLUSTERED)])
        limits = np.unique(_unit_ends(fine, intervals), axis=0)
        if len(limits) > most:
            limits = _typical(fine, ends, most)
        return cls(fine, cuts, limits, fine.unit(plausible).clip(0, 1))

    @property
    def size(self) -> int:
        """Their number."""
        return len(self.cuts) - 1 + len(self.limits)

    @cached_property
    def ends(self) -> FloatArray:
        """(windows, 2), in the unit coordinate."""
        edges = self.fine.unit_edges[self.cuts]
        return np.vstack([np.column_stack([edges[:-1], edges[1:]]), self.limits])

    def of_cells(self, cells: Array) -> Array:
        """The window of each fine cell."""
        return np.asarray(self.cuts.searchsorted(cells, "right") - 1)

    def of_intervals(self, intervals: Array) -> Array:
        """The window that is nearest to each."""
        places = _places(self.fine, _unit_ends(self.fine, intervals))
        nearest = scipy.cluster.vq.vq(places, _places(self.fine, self.limits))[0]
        return np.asarray(len(self.cuts) - 1 + nearest)


def _unit_ends(fine: Axis, intervals: Array) -> FloatArray:
    lower = unit_bound(fine, intervals.real, upper=False)
    return np.column_stack([lower, unit_bound(fine, intervals.imag, upper=True)])


def _places(fine: Axis, ends: FloatArray) -> FloatArray:
    """Ends by their number among the cells. Those of the domain lie far from all others."""
    places = np.interp(ends, fine.unit_edges, np.arange(fine.size + 1.0))
    return np.asarray(places + fine.size * (1.0 * (places == fine.size) - (places == 0)))


def _typical(fine: Axis, ends: FloatArray, count: int) -> FloatArray:
    """The means of classes of like intervals, by k-means from the ones that lie farthest apart."""
    places = _places(fine, ends)
    chosen = [0]
    distances = np.full(len(places), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, ((places - places[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distances.argmax()))
    classes = scipy.cluster.vq.vq(places, places[chosen])[0]
    for _ in range(5):
        classes = scipy.cluster.vq.vq(places, _class_means(places, classes))[0]
    return _class_means(ends, classes)


def _class_means(values: FloatArray, classes: Array) -> FloatArray:
    sizes = np.bincount(classes)
    sums = np.column_stack([np.bincount(classes, each) for each in values.T])
    return np.asarray(sums[sizes > 0] / sizes[sizes > 0, None])


@lru_cache(maxsize=32)
def shares_in(windows: Windows, rule: Rule) -> FloatArray:
    """(windows, points): the share of each point's mass that lies in each window.

    That mass falls off in a straight line to the neighboring points.
    """
    points = rule.points[rule.interval]
    if windows.fine.periodic:
        points = np.append(points, 1)
    numbers = np.arange(len(points))

    def below(places: FloatArray) -> FloatArray:
        distances = np.clip(places[..., None] - numbers, -1, 1)
        return np.asarray(distances - distances * np.abs(distances) / 2)

    lower, upper = below(np.interp(windows.ends.T, points, numbers))
    inner = upper - lower
    if windows.fine.periodic:
        inner[:, 0] += inner[:, -1]
        return np.asarray(inner[:, :-1])
    inner[:, [0, -1]] *= 2
    inner[len(windows.cuts) - 1 :] *= _fading(points, windows.plausible)
    shares = 1.0 * ((windows.ends[:, :1] < rule.points) & (rule.points < windows.ends[:, 1:]))
    shares[:, rule.interval] = inner
    return np.asarray(shares)


def _fading(points: FloatArray, plausible: FloatArray) -> FloatArray:
    """One within the plausible range, and less toward the ends of the domain.

    The likelihood does not care where in its interval a row lies. Without this, a fit could explain
    a few censored rows by a second mode at the far end of the domain.
    """
    low, high = plausible
    into_margin = np.zeros(len(points))
    into_margin[points < low] = 1 - points[points < low] / low
    into_margin[points > high] = 1 - (1 - points[points > high]) / (1 - high)
    return np.asarray((1 - into_margin**2) ** 2 + _TRACE)
