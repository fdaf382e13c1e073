"""A domain for an estimate: all observations but far outliers, and room for unseen ones."""

import math

import numpy as np

from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.preview import Marginal
from xbayes.labeled.counting.rounding import Lattice

_EXTREMES = 15
"""The values from which a tail is judged. More are steadier, but reach into the bulk."""

_MARGIN = 6.0
"""The margin in mean excesses of the extreme values. If the tail is exponential, an unseen
observation falls beyond it with a probability near exp(−6) / n. More wastes knots."""

_LEAST_MARGIN = 0.5
"""The least margin of a tail, in interquartile ranges. Chance can bunch its extreme values."""

_DOUBTFUL = 40.0
"""A few dozen normal rows can look bounded. So the margin at a bound is an interquartile range at
so many rows, and at least falls with their square. More blurs true bounds."""

_MOST_FACTOR = 2.0
"""On a scale, the domain ends at so many times the largest value at most. More lets a tail that
the data say nothing about rule a standard deviation; less cuts off far quantiles."""

_PILE_UP = 0.6
"""The density at an end, over that between the quartiles, from which the end is a bound. A tail
that is taken for one loses unseen observations, which costs more than the opposite mistake."""

_NEAR_ZERO = 2.0
"""A domain that would start within so many margins of 0 starts there, since the data likely do."""

NATURAL_BOUNDS = -1.0, -0.5, 0.0, 1.0, 100.0
"""The ends at which `with_margins` may stop a domain."""

_LEAST_FOR_Z = 0.25
"""The least margin of standardized residuals. More blurs a sharp edge."""

_FEW = 5
_FEW_SHARE = 0.01
"""Outliers are up to so many, or this share. More are a part of the distribution."""

_GAP = 10.0
_GAP_IN_TAIL = 8.0
"""Outliers lie so many times as far from the median as the next value, and the logarithm of that
ratio is so many times Hill's estimate of the tail's index. Less cuts off heavy tails."""


def without_outliers(marginal: Marginal, low: float, high: float) -> tuple[float, float]:
    """A range without the few values that lie far beyond what even their tail explains.

    The marginal may hold a part of the values only, and `low` and `high` bound them all.

    References
    ----------
    Hill, B. M. (1975). A simple general approach to inference about the tail of a distribution.
    Annals of Statistics 3, 1163-1174.
    """
    unseen = [end for end in (low, high) if end not in marginal.values]
    values = np.append(marginal.values, unseen)
    if len(values) < 2 * _EXTREMES:
        return low, high
    transformed = marginal.scale.forward(values)
    distances = np.abs(transformed - np.median(transformed))
    most = max(_FEW, int(_FEW_SHARE * len(values)))
    farthest = np.sort(distances[distances > 0])[::-1][: most + _EXTREMES + 1]
    if len(farthest) < _EXTREMES + 2:
        return low, high
    logs = np.log(farthest)
    tails = np.lib.stride_tricks.sliding_window_view(logs[1:], _EXTREMES + 1)
    hill = tails[:, :-1].mean(axis=1) - tails[:, -1]
    gaps = logs[: len(tails)] - tails[:, 0]
    for last in np.flatnonzero(gaps > np.maximum(math.log(_GAP), _GAP_IN_TAIL * hill))[::-1]:
        is_far = distances >= farthest[last]
        if not _is_a_sample(marginal, is_far[: len(marginal.values)]):
            return float(values[~is_far].min()), float(values[~is_far].max())
    return low, high


def _is_a_sample(marginal: Marginal, is_far: Array) -> bool:
    """Whether far values make up most of some sample, which then merely lies elsewhere."""
    _, samples, sizes = np.unique(marginal.samples, return_inverse=True, return_counts=True)
    far = np.bincount(samples[is_far], minlength=len(sizes))
    return bool(((far > 2) & (2 * far > sizes)).any())


def with_margins(marginal: Marginal, low: float, high: float) -> tuple[float, float]:
    """A domain that holds a range and nearly all unseen observations, within natural bounds."""
    scale = marginal.scale
    lattice = marginal.lattice
    values = marginal.values
    inner = values[(values > low) & (values < high)]
    ends = np.repeat([low, high], [max(np.sum(values == end), 1) for end in (low, high)])
    ordered = np.sort(scale.forward(np.concatenate([inner, ends])))
    below, piled_below = _margin(-ordered[::-1])
    above, piled_above = _margin(ordered)
    floor = 0 if scale.name == "sqrt" else -np.inf
    ends = scale.inverse(np.array([max(ordered[0] - below, floor), ordered[-1] + above]))
    start = min(float(ends[0]), low)
    end = max(float(ends[1]), high)
    if scale.name != "linear" and high > 0:
        end = min(end, _MOST_FACTOR * high)
    if scale.name != "log" and 0 < start < _NEAR_ZERO * (low - start):
        start = 0.0
    if lattice:
        start, end = lattice.around(start, end)
    # The cell of a count of 0 is as wide as the others.
    slack = 0.5 if lattice == Lattice(0, 1) and scale.name in ("linear", "asinh") else 0
    # Data that stay on one side of 0 are bounded there, as are shares and correlations at 1.
    lower = [0.0]
    upper = [0.0]
    if low >= -1 and high <= 1 and (low >= 0 or piled_below or piled_above):
        lower = [0.0, -1.0]
        upper = [0.0, 1.0]
    elif low >= 0 and piled_above:
        upper.append(100.0)
    start = max([start, *(bound - slack for bound in lower if bound <= low)])
    end = min([end, *(bound + slack * (bound == 0) for bound in upper if bound >= high)])
    return (low / 2 if scale.name == "log" and start <= 0 else start), end


def natural_bounds(low: float, high: float) -> tuple[float, float]:
    """Those that no tail of a domain passes: zero, and one for shares."""
    if low >= 0:
        return 0, 1 if high <= 1 else np.inf
    return -np.inf, 0 if high <= 0 else np.inf


def of_residuals(marginal: Marginal, low: float, high: float) -> tuple[float, float]:
    """The same for z, which has no bound: it goes on where its fit was a little off."""
    start, end = with_margins(marginal, low, high)
    return min(start, low - _LEAST_FOR_Z), max(end, high + _LEAST_FOR_Z)


def _margin(ordered: FloatArray) -> tuple[float, bool]:
    """The margin above values that ascend, and whether they pile up there."""
    size = len(ordered)
    span = ordered[-1] - ordered[0]
    if size < 2 * _EXTREMES:
        return float(_MARGIN / 2 * span / math.sqrt(size + _MARGIN)), False
    quartiles = ordered[size * 3 // 4] - ordered[size // 4]
    spacings = np.diff(ordered[-1 - _EXTREMES :])[::-1]
    ranks = np.arange(1, _EXTREMES + 1)
    # At a bound the spacings are alike. In an exponential tail they are, once times their ranks.
    spacing = spacings.mean()
    excess = (ranks * spacings).mean()
    is_even = spacing * math.exp(np.log(ranks).mean()) <= excess
    count = max(_EXTREMES, math.isqrt(size))
    widest = max(spacing, (ordered[-1] - ordered[-1 - count]) / count)
    density = 2 * quartiles / size / max(widest, 1e-300)
    if density >= (_PILE_UP if is_even else 2 * _PILE_UP):
        least = quartiles * (_DOUBTFUL / size) ** 2
        return float(max(_MARGIN * (spacing if is_even else excess), least)), True
    return float(min(max(_MARGIN * excess, _LEAST_MARGIN * quartiles), span)), False
