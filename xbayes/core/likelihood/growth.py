"""Whether a fit needs more functions, and how many it then gets.

A fit starts with the smoothest few, since the time of a round grows with the cube of their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xbayes.core.likelihood.newton import Iterate
from xbayes.core.typing import Array

FIRST_SIZE = 36
"""The functions that a fit starts with."""

_GROWTH = 1.65
"""The factor by which they grow. More saves rounds, and makes the last ones slower."""

_FULL = 0.4
"""A fit is full if its functions have so many degrees of freedom each."""

_CHEAP = 190
"""Growing to fewer coefficients than this costs little, so a fit counts as full sooner."""

_GAUSSIAN = 7.0
"""A fit with no more degrees of freedom in all is about a Gaussian, and is not full."""

_LAST_SHARE = 0.4
_NEEDED = 0.6
"""A fit is cut short if a function in the last share has the needed degrees of freedom, as one of
a marginal may."""

_PLAINLY = 1.6
"""A fit that has not converged must pass those bounds by this factor."""

_NEAR = 100.0
"""Its barrier must also be below this for each degree of freedom. A larger one passes for
information."""


class Growth(NamedTuple):
    """Fits may grow to `most` functions, and each function has `columns` coefficients.

    `of_marginals` are the numbers of the functions that vary along one variable alone.
    """

    most: int
    columns: int
    of_marginals: Sequence[int] = ()

    def after(self, size: int) -> int:
        """The next size."""
        if size * _GROWTH**1.3 > self.most:  # A small rest is taken along.
            return self.most
        return round(size * _GROWTH)

    def is_needed(self, fits: Iterate) -> Array:
        """Whether each fit has too few functions, in any of its columns."""
        edf = fits.edf.reshape(len(fits.edf), -1, self.columns)
        size = edf.shape[1]
        if size >= self.most:
            return np.zeros(len(edf), bool)
        margin = np.where(fits.converged, 1, _PLAINLY)[:, None]
        is_full = edf.mean(axis=1) > margin * self._full(size)
        of_last = edf[:, self._last_functions(size)].max(axis=1, initial=0)
        is_cut_short = of_last > margin * _NEEDED
        is_near = fits.converged | (fits.barrier < _NEAR * fits.edf.sum(axis=1))
        return np.asarray((is_full | is_cut_short).any(axis=1) & is_near)

    def _last_functions(self, size: int) -> Array:
        """Those that show whether the next are needed. Complete marginals have no next."""
        last = np.arange(round((1 - _LAST_SHARE) * size), size)
        if max(self.of_marginals, default=size) < size:
            return np.setdiff1d(last, self.of_marginals)
        return last

    def _full(self, size: int) -> float:
        """The degrees of freedom of each function from which a fit of this size is full."""
        cost = min(self.after(size) * self.columns / _CHEAP, 1)
        return max(_FULL * cost**2, _GAUSSIAN / size)
