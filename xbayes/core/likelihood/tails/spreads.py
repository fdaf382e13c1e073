"""How much of its variable's variance the end of a fit may hold, so that it agrees with its rows.

A few far rows can hold much of a variance, and a tail that is fitted to many rows passes over them.
A heavy tail can also hold far more beyond the rows than they show. Either gives a standard
deviation that nobody would take for that of the data.
"""

from typing import NamedTuple, Self

import numpy as np

from xbayes.core.likelihood.tails.marginal_ends import Ends
from xbayes.core.typing import Array, FloatArray

_MOST_TAKEN = 0.05
_MOST_ADDED = 0.2
"""The shares of the rows' variance that a tail may take away, and that it may add."""

_MORE_THAN_ONE = 1.4
"""The count from which cells hold more than one row. Weighted counts are not whole."""


class SpreadLimits(NamedTuple):
    """For each end: the rows' mean, and the least and the most mean square beyond that."""

    centers: FloatArray
    least: FloatArray
    most: FloatArray

    @classmethod
    def of(cls, counts: FloatArray, edges: FloatArray, splines: Ends) -> Self:
        """From the counts in cells that run outward, the cells' edges, and the fits' own ends."""
        middles = (edges[:, :-1] + edges[:, 1:]) / 2
        shares = counts / counts.sum(axis=1, keepdims=True).clip(1e-300)
        centers = np.vecdot(shares, middles)
        variances = np.vecdot(shares, (middles - centers[:, None]) ** 2)
        of_rows = _square_beyond(centers, shares, middles)

        # One far row may be an error. So the last counts as if it lay beside the one before.
        is_reached_by_two = counts[:, ::-1].cumsum(axis=1)[:, ::-1] > _MORE_THAN_ONE
        second = np.where(is_reached_by_two, middles, middles[:, :1]).max(axis=1, keepdims=True)
        of_sure_rows = _square_beyond(centers, shares, np.minimum(middles, second))
        # The middle of a wide cell lies farther out than its rows. The spline allows for that.
        of_spline = _square_beyond(centers, np.exp(splines.logs) * splines.weights, splines.places)
        return cls(
            centers=centers,
            least=np.minimum(of_sure_rows - _MOST_TAKEN * variances, of_spline),
            most=of_rows + _MOST_ADDED * variances,
        )

    def lifted(self) -> Self:
        """Limits that every end keeps."""
        return self._replace(least=np.zeros_like(self.least), most=np.full_like(self.most, np.inf))

    def take(self, rows: Array) -> "SpreadLimits":
        """Those of some ends."""
        return SpreadLimits(*(each[rows] for each in self))

    def remedies(self, ends: Ends, change: FloatArray) -> FloatArray:
        """Whether some ends must be heavier (1), lighter (−1) or neither, after a change."""
        masses = np.exp((ends.logs + change).clip(-600, 600)) * ends.weights
        squares = _square_beyond(self.centers, masses, ends.places)
        return np.asarray(np.sign(squares.clip(self.least, self.most) - squares))


def _square_beyond(centers: FloatArray, shares: FloatArray, places: FloatArray) -> FloatArray:
    return np.asarray(np.vecdot(shares, (places - centers[:, None]).clip(0) ** 2))
