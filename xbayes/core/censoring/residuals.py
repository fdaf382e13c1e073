"""The distribution of a regression's standardized residuals, of which some are censored.

A censored row enters a fit by what it is expected to be, given its interval (Buckley and James
1979). That expectation rests on a smooth estimate from all rows, which starts as a normal density
and stays one where the limits hide it (Hjort and Glad 1995).
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.space.intervals import is_censored
from xbayes.core.typing import Array, FloatArray

STEP = 0.1
"""The width of the cells."""

_EDGES = STEP * np.arange(-120, 121)
_MIDDLES = _EDGES[:-1] + STEP / 2

_START = np.diff(scipy.special.ndtr(_EDGES)) + 1e-4 * STEP * np.exp(-np.abs(_MIDDLES))
"""A normal density, with a trace of a heavier one so that no interval is impossible."""

_BANDWIDTH = 1.0
_PRIOR_ROWS = 3.0
"""That of the smoothing for a single row, and the rows by which the start counts within it."""


def _ends(intervals: Array) -> tuple[FloatArray, FloatArray]:
    lower = intervals.real.clip(_EDGES[0], _EDGES[-2])
    return lower, np.maximum(intervals.imag.clip(_EDGES[1], _EDGES[-1]), lower + 1e-3)


class ResidualShape(NamedTuple):
    """The probabilities of fine cells of z."""

    masses: FloatArray = _START

    def _sums(self, values: FloatArray, intervals: Array) -> FloatArray:
        lower, upper = np.interp(_ends(intervals), _EDGES, np.append(0, values.cumsum()))
        return np.asarray(upper - lower)

    def mean_of(self, function: Callable[[FloatArray], FloatArray], intervals: Array) -> FloatArray:
        """That of a function of z within each interval."""
        sums = self._sums(self.masses * function(_MIDDLES), intervals)
        return sums / self._sums(self.masses, intervals)

    def within(self, intervals: Array, shares: FloatArray) -> FloatArray:
        """The z below which these shares of the intervals lie."""
        below = np.append(0, self.masses.cumsum())
        lower, upper = np.interp(_ends(intervals), _EDGES, below)
        return np.asarray(np.interp(lower + shares * (upper - lower), below, _EDGES))

    def updated(self, z: Array, weights: FloatArray) -> Self:
        """After one step of the EM algorithm, for rows with these packed intervals."""
        censored = is_censored(z)
        exact = z.real[~censored].clip(_MIDDLES[0], _MIDDLES[-1])
        counts = np.histogram(exact, _EDGES, weights=weights[~censored])[0]
        pulls = weights[censored] / self._sums(self.masses, z[censored])
        for sign, ends in zip((1, -1), _ends(z[censored]), strict=True):
            cells, parts = np.divmod((ends - _EDGES[0]) / STEP, 1)
            changes = np.bincount(cells.astype(int), pulls * (1 - parts), len(_EDGES) + 1)
            changes += np.bincount(cells.astype(int) + 1, pulls * parts, len(_EDGES) + 1)
            counts = counts + sign * self.masses * changes.cumsum()[: len(_MIDDLES)]

        total = weights.sum()
        kernel = np.exp(-(((_MIDDLES[:, None] - _MIDDLES) / (_BANDWIDTH * total**-0.2)) ** 2) / 2)
        expected = total * kernel @ _START
        prior = np.minimum(_PRIOR_ROWS, expected)
        masses = _START * (kernel @ counts.clip(0) + prior) / (expected + prior)
        return type(self)(masses / masses.sum())
