"""Whether a fit misses its own data by enough to matter, and by more than chance."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from xbayes.core.arrays.tensor import contract_each, margin, per_sample
from xbayes.core.likelihood.samples import Samples
from xbayes.core.typing import Array, FloatArray

_SHARE = 0.03
_SHARE_BY_CHANCE = 2.5
"""The share of the rows by which a range must be missed, and the same times the root of the rows.
Kuiper's statistic passes that once in 5,000 samples of a known density."""

_LOG_RATIO = 0.12
_STANDARD_ERRORS = 4.0
"""How far the logarithm of a standard deviation must be missed, or Fisher's z of a correlation,
and by how many standard errors."""

_FAR_OFF = np.log(2.5)
"""A fit's own tail excuses no larger miss than this."""

_HALVED = np.log(2)
"""Nor do the data's outliers excuse a fit that is narrower by this, unless it has a prior."""

FAR_ROWS = ", which discounts a few far rows"


def find_misses(seen: Samples, expected: Samples, is_pooled: bool = False) -> dict[int, str]:
    """In words, the first miss of each sample that has one. `expected` is what the fits give."""
    narrowest = np.inf if is_pooled else _HALVED
    misses = [
        *(
            each
            for i in range(len(seen.cells))
            for each in spread_misses(seen, expected, i, narrowest)
        ),
        *(each for i in range(len(seen.cells)) for each in _shares(seen, expected, i)),
        *_correlations(seen, expected),
    ]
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
    allowed = np.maximum(_SHARE + heap, _SHARE_BY_CHANCE / np.sqrt(totals))
    for row in _rows(np.ptp(gaps, axis=1) > allowed):
        first, end = sorted([gaps[row].argmin(), gaps[row].argmax()])
        where = f"{axis.name!r} from {axis.lower[first]:.4g} to {axis.upper[end - 1]:.4g}"
        data = ours[row, first:end].sum()
        fit = theirs[row, first:end].sum()
        yield row, f"{where} holds {data:.1%} of the data, and {fit:.1%} of the fit"


def spread_misses(
    seen: Samples,
    expected: Samples,
    i: int,
    narrowest: float = _HALVED,
    allowed: float = _LOG_RATIO,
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
            _STANDARD_ERRORS * errors[0], np.minimum(_STANDARD_ERRORS * errors[1], _FAR_OFF)
        )
        ratios = np.log(fit / data)
        missed = (np.abs(ratios) > np.maximum(allowed, chance)) | (ratios < -narrowest)
    what = f"the standard deviation of {axis.name!r}{' without its atoms' * bool(axis.atom_count)}"
    for row in _rows(missed):
        cause = FAR_ROWS * bool(-ratios[row] < chance[row] and ratios[row] < 0)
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
            chance = _STANDARD_ERRORS * np.sqrt(kurtosis / 3 / (seen.totals - 3))
        what = "the correlation of " + " and ".join(repr(seen.cells[i].name) for i in pair)
        for row in _rows(gap > _LOG_RATIO + chance):
            yield row, f"{what} is {data[row]:.4f} in the data, and {fit[row]:.4f} in the fit"
