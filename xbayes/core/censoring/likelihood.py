"""The likelihood of rows of which some are only known to lie in windows.

Such a row adds the logarithm of its window's probability, and to the gradient the mean of the
functions within that window. Its information is that of an exact row, less the covariance of the
functions there (Louis 1982).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import contract_each, dot_each, flat, outer_each, per_sample
from xbayes.core.likelihood.log_spline import Likelihood, LogSpline
from xbayes.core.likelihood.objective import Evaluation, PointValues
from xbayes.core.typing import Array, FloatArray

_DEEPEST = -500
"""The floor of a log-density below its peak. A window on that floor would pull on nothing."""

_BLOCK_VALUES = 2**20
"""The points of all the windows that are integrated at once."""

_MATCHING_STEPS = 5
"""More would hardly change where the draws lie."""


@dataclass(frozen=True, eq=False)
class WindowCounts:
    """Each sample's rows in the products of one window for each variable.

    Attributes
    ----------
    shares
        For each variable, the share of each point that lies in each window.
    is_seen
        For each variable and sample, which points lie within the range of its exact rows.
    """

    table: FloatArray
    shares: Sequence[FloatArray]
    is_seen: Sequence[Array]

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return replace(self, table=self.table[rows], is_seen=[each[rows] for each in self.is_seen])

    @cached_property
    def filled(self) -> Array:
        """The flat positions of the windows that have rows."""
        return np.flatnonzero(self.table)

    @cached_property
    def counts(self) -> FloatArray:
        """The rows of those."""
        return self.table.take(self.filled)

    @cached_property
    def owners(self) -> Array:
        """Their samples."""
        return np.asarray(self.filled // self.table[0].size)

    def masses(self, at_points: FloatArray) -> FloatArray:
        """Their masses, from those of the points."""
        return contract_each(at_points, self.shares).take(self.filled) + 1e-280

    def pulls(self, masses: FloatArray) -> FloatArray:
        """Times the mass of a point, this gives the censored rows that are expected there."""
        ratios = np.zeros(self.table.shape)
        ratios.put(self.filled, self.counts / masses)
        return contract_each(ratios, [each.T for each in self.shares])

    def _raw_shares(self, at: PointValues) -> FloatArray:
        """The censored rows at each point, over all that are expected there. It may exceed one."""
        return np.asarray(self.pulls(self.masses(at.masses)) / per_sample(at.scale, at.masses))

    def censored_shares(self, at: PointValues) -> FloatArray:
        """For each point, how likely a row that lies there is censored."""
        shares = self._raw_shares(at)
        # Beyond the exact rows, what is missing from one is only noise.
        is_seen = outer_each(self.is_seen).reshape(shares.shape) > 0
        return np.where(is_seen | (shares < 0.5), np.minimum(shares, 1), 1)

    def matched_to(self, shares: FloatArray, at: PointValues) -> Self:
        """With the counts that come closest to censoring these shares of each point, by EM steps.

        A small sample's own counts may hold more rows in a tail than its density expects there.
        Beside exact rows from that density, they would push every draw toward that tail.
        """
        of_windows = self.masses(at.masses)
        matched = self
        for _ in range(_MATCHING_STEPS):
            wanted = at.masses * shares / (matched._raw_shares(at) + 1e-300)
            table = np.zeros(self.table.shape)
            table.put(self.filled, matched.counts * self.masses(wanted) / of_windows + 1e-200)
            matched = replace(self, table=table)
        return matched

    def products_of_means(self, spline: LogSpline, at_points: FloatArray) -> FloatArray:
        """Σ rows · m mᵀ over the windows, where m holds the means of the active functions."""
        functions, active = spline.used_functions
        found = np.zeros((len(self.table), len(active), len(active)))
        step = max(_BLOCK_VALUES // max(at_points[0].size // len(at_points[0]), len(active)), 1)
        for start in range(0, len(self.filled), step):
            some = slice(start, start + step)
            sums = self._sums(functions, at_points, self.filled[some])[:, active]
            # The first function is a constant.
            constants = np.prod([each[..., 0, 0] for each in functions], axis=0)
            owners = self.owners[some]
            masses = sums[:, 0] / np.broadcast_to(constants, len(self.table))[owners]
            means = sums * (np.sqrt(self.counts[some]) / (masses + 1e-280))[:, None]
            for first, own in _runs(owners):
                found[first] += means[own].T @ means[own]
        return found

    def _sums(
        self, functions: Sequence[FloatArray], masses: FloatArray, filled: Array
    ) -> FloatArray:
        """Those of the products of the functions in some windows, one variable after the other.

        Windows that agree in the first variables share that work.
        """
        sizes = self.table.shape[1:]
        keys = np.arange(len(masses))
        for i, (own, shares) in enumerate(zip(functions, self.shares, strict=True)):
            longer = np.unique(filled // np.prod(sizes[i + 1 :], dtype=int))
            parents = keys.searchsorted(longer // sizes[i])
            if own.ndim == 3:
                own = own[longer // np.prod(sizes[: i + 1])]
            weighted = own * shares[longer % sizes[i], None]
            masses = masses.reshape(len(masses), shares.shape[1], -1)
            found = np.empty((len(longer), masses.shape[2], weighted.shape[1]))
            if i == 0 and len(sizes) > 1:  # A copy of the whole grid for each would take long.
                for parent, run in _runs(parents):
                    np.matmul(masses[parent].T, weighted[run].mT, out=found[run])
            else:
                np.matmul(masses[parents].mT, weighted.mT, out=found)
            masses = found
            keys = longer
        return flat(masses)


def _runs(numbers: Array) -> list[tuple[int, slice]]:
    """Each of some numbers that ascend, with its places."""
    distinct, starts = np.unique(numbers, return_index=True)
    return list(zip(distinct, map(slice, starts, [*starts[1:], None]), strict=True))


@dataclass(frozen=True, eq=False)
class CensoredLikelihood(Likelihood):
    """`values` are the moments of the exact rows, and `windows` count the others."""

    windows: WindowCounts

    def take(self, rows: Array) -> Self:
        return replace(super().take(rows), windows=self.windows.take(rows))

    def evaluate(self, theta: FloatArray) -> Evaluation:
        spline = self.spline
        windows = self.windows
        coefficients = spline.coefficients(theta)
        logs, peak = spline.logs(coefficients)
        masses = np.exp(np.maximum(logs, _DEEPEST)) * spline.areas
        total = flat(masses).sum(axis=1)
        scale = self.totals / total
        log_integral = peak + np.log(total)

        in_windows = windows.masses(masses)
        of_windows = windows.counts * (np.log(in_windows) + peak[windows.owners])
        value = dot_each(self.values, coefficients) - self.totals * log_integral
        excess = (windows.pulls(in_windows) - per_sample(scale, masses)) * masses
        return Evaluation(
            value=value + np.bincount(windows.owners, of_windows, len(theta)),
            gradient=self.values[:, spline.active] + spline.sums(excess),
            misfit=np.zeros(len(theta)),
            log_integral=log_integral,
            points=[PointValues(masses, logs, scale)],
        )

    def information(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """That of the rows that are expected to be exact, and that of the windows' counts."""
        (points,) = at.points
        censored = points.masses * per_sample(points.scale, points.masses)
        censored *= self.windows.censored_shares(points)
        exact = np.maximum(self.spline.weights(at, barrier) - censored, 0)
        return self.spline.gram(exact) + self.windows.products_of_means(self.spline, points.masses)
