"""Whether a fit misses its own data by enough to matter, and by more than chance."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import contract_each, margin, per_sample
from xbayes.core.likelihood.samples import Samples
from xbayes.core.typing import Array, FloatArray

_SHARE_BY_CHANCE = 2.6
"""Over the root of the rows, the share by which chance misses a range. Kuiper's statistic passes
that once in 10,000 samples of a known density."""

STANDARD_ERRORS = 4.0
"""Those by which chance misses any other number."""

_FAR_OFF = np.log(2.5)
"""A fit's own tail excuses no larger miss than this."""

_HALVED = np.log(2)
"""Nor do the data's outliers excuse a fit that is narrower by this, unless it has a prior."""

FAR_ROWS = ", which discounts a few far rows"


class Tolerance(NamedTuple):
    """The misses that matter, for single fits and for regressions.

    Attributes
    ----------
    share
        That of the rows, by which a range must be missed.
    log_ratio
        How far the log of a standard deviation must be missed, or Fisher's z of a correlation.
    """

    share: FloatArray | float
    log_ratio: float

    def missed_ranges(
        self, gaps: FloatArray, rows: FloatArray, excused: float = 0
    ) -> Iterator[tuple[int, int, int]]:
        """Each sample that is missed, with the two edges between which it is missed most.

        `gaps` have the data's share below each edge less the fit's, for so many independent rows.
        """
        allowed = np.maximum(self.share, _SHARE_BY_CHANCE / np.sqrt(rows)) + excused
        for row in _rows(np.ptp(gaps, axis=1) > allowed):
            first, last = sorted([int(gaps[row].argmin()), int(gaps[row].argmax())])
            yield row, first, last

    def is_spread_missed(self, log_ratios: Any, chance: Any, excused: float = 0) -> Any:
        """Whether standard deviations are, whose logarithms chance can move so far."""
        return np.abs(log_ratios) > np.maximum(self.log_ratio, chance) + excused


_OF_A_FIT = Tolerance(share=0.03, log_ratio=0.12)


def find_misses(seen: Samples, expected: Samples, is_pooled: bool = False) -> dict[int, str]:
    """In words, the first miss of each sample that has one. `expected` is what the fits give."""
    narrowest = np.inf if is_pooled else _HALVED
    variables = range(len(seen.cells))
    misses = [each for i in variables for each in spread_misses(seen, expected, i, narrowest)]
    misses += [each for i in variables for each in _shares(seen, expected, i)]
    misses += _correlations(seen, expected)
    return dict(reversed(misses))


def _rows(missed: Array) -> list[int]:
    return [int(row) for row in np.flatnonzero(missed)]


def _shares(seen: Samples, expected: Samples, i: int) -> Iterator[tuple[int, str]]:
    axis = seen.cells[i]
    totals = seen.totals
    ours, theirs = (each.marginals[i] / totals[:, None] for each in (seen, expected))
    gaps = np.pad((ours - theirs).cumsum(axis=1), ((0, 0), (1, 0)))
    # The cells of rows follow quantiles, so a large one is a heap of ties, which no density holds.
    heap = 0 if seen.are_counts else ours[:, axis.interval].max(axis=1)
    tolerance = _OF_A_FIT._replace(share=_OF_A_FIT.share + heap)
    for row, first, end in tolerance.missed_ranges(gaps, totals):
        where = f"{axis.name!r} from {axis.lower[first]:.4g} to {axis.upper[end - 1]:.4g}"
        data = ours[row, first:end].sum()
        fit = theirs[row, first:end].sum()
        yield row, f"{where} holds {data:.1%} of the data, and {fit:.1%} of the fit"


def spread_misses(
    seen: Samples, expected: Samples, i: int, narrowest: float, tolerance: Tolerance = _OF_A_FIT
) -> Iterator[tuple[int, str]]:
    """The samples whose standard deviation of a variable is missed, with that in words."""
    axis = seen.cells[i]
    counts = seen.marginals[i][:, seen.cells[i].interval]
    with np.errstate(divide="ignore", invalid="ignore"):
        data = seen.deviation(i)
        fit = expected.deviation(i)
        # A heavy tail of the fit, too, can make the data's deviation small by chance.
        errors = [
            np.sqrt((_kurtosis(s, i) - 1) / 4 / (counts.sum(axis=1) - 4)) for s in (seen, expected)
        ]
        chance = np.maximum(
            STANDARD_ERRORS * errors[0], np.minimum(STANDARD_ERRORS * errors[1], _FAR_OFF)
        )
        ratios = np.log(fit / data)
        missed = tolerance.is_spread_missed(ratios, chance) | (ratios < -narrowest)
    what = f"the standard deviation of {axis.name!r}"
    if axis.atom_count:
        what += " without its atoms"
    for row in _rows(missed):
        cause = FAR_ROWS if -chance[row] < ratios[row] < 0 else ""
        yield row, f"{what} is {data[row]:.3g} in the data, and {fit[row]:.3g} in the fit{cause}"


def _kurtosis(seen: Samples, i: int) -> FloatArray:
    """That of a variable's counts, spread over their cells, and at least a Gaussian's."""
    axis = seen.cells[i]
    counts = seen.marginals[i][:, seen.cells[i].interval]
    shares = counts / counts.sum(axis=1, keepdims=True)
    widths = np.diff(axis.breaks)
    offsets = axis.nodes[axis.interval] - shares @ axis.nodes[axis.interval, None]
    if axis.periodic:
        turns = np.exp(2j * np.pi * axis.unit_nodes)
        offsets = np.angle(turns / (shares @ turns)[:, None]) * axis.length / (2 * np.pi)
    squares = offsets**2 + widths**2 / 12
    kurtosis = (shares * squares**2).sum(axis=1) / (shares * squares).sum(axis=1) ** 2
    return np.asarray(np.maximum(kurtosis, 3))


def _correlation(samples: Samples, pair: tuple[int, int]) -> FloatArray:
    """Pearson's, on the variables' scales. The moments hold it, since a parabola is a spline."""
    axes = [samples.splines[i] for i in pair]
    shares = samples.moments / per_sample(samples.totals, samples.moments)
    factors = [
        np.linalg.solve(a.basis(a.unit_nodes), np.vander(a.unit_nodes - 0.5, 3, increasing=True)).T
        for a in axes
    ]
    means = contract_each(margin(shares, *pair), factors)
    x = means[:, 1, 0]
    y = means[:, 0, 1]
    return np.asarray(
        (means[:, 1, 1] - x * y) / np.sqrt((means[:, 2, 0] - x**2) * (means[:, 0, 2] - y**2))
    )


def _correlations(seen: Samples, expected: Samples) -> Iterator[tuple[int, str]]:
    for pair in combinations([i for i, axis in enumerate(seen.cells) if not axis.periodic], 2):
        with np.errstate(divide="ignore", invalid="ignore"):
            data = _correlation(seen, pair)
            fit = _correlation(expected, pair)
            gap = np.abs(np.arctanh(data * (1 - 1e-6)) - np.arctanh(fit * (1 - 1e-6)))
            kurtosis = np.maximum(*(_kurtosis(seen, i) for i in pair))
            chance = STANDARD_ERRORS * np.sqrt(kurtosis / 3 / (seen.totals - 3))
        what = "the correlation of " + " and ".join(repr(seen.cells[i].name) for i in pair)
        for row in _rows(gap > _OF_A_FIT.log_ratio + chance):
            yield row, f"{what} is {data[row]:.4f} in the data, and {fit[row]:.4f} in the fit"
