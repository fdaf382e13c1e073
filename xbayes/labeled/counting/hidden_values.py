"""A previewed variable that is censored, as the choice of its domain and its knots sees it.

Each censored row gets a plausible value within its interval, from a first guess of the
distribution. So the domain has room for what the limits hide.
"""

from typing import NamedTuple

import numpy as np

from xbayes.core.censoring.guess import Guess
from xbayes.core.seeds import spread_picks
from xbayes.core.space.intervals import is_censored
from xbayes.core.space.scales import Scale
from xbayes.core.typing import Array, FloatArray

_CELLS = 40
_INTERVALS = 300
"""The cells of the exact values, and the intervals, that a guess is fitted to."""

_HIDDEN_SHARE = 0.005
_HIDDEN_ROWS = 3
"""Limits hide an end if this share of the rows lies beyond all that was seen, and so many."""

_GOLDEN = (5**0.5 - 1) / 2
"""A step whose multiples fill the unit interval evenly."""


class Completed(NamedTuple):
    """The values, their range, and the range beyond which the limits hide all rows."""

    values: FloatArray
    range: tuple[float, float]
    visible: tuple[float, float]


def completed(name: str, intervals: Array, seen: tuple[float, float], scale: Scale) -> Completed:
    """`seen` has the least upper end and the greatest lower end of all rows, previewed or not."""
    values = intervals.real.copy()
    rows = np.flatnonzero(is_censored(intervals))
    if not len(rows):
        return Completed(values, seen, (-np.inf, np.inf))
    exact = np.delete(values, rows)
    exact = exact[~np.isnan(exact)]
    if not len(exact):
        _need_several_limits(name, intervals[rows])
    # In this order, the values do not depend on that of the rows.
    rows = rows[np.argsort(intervals[rows], kind="stable")]
    lower = scale.forward(intervals[rows].real)
    upper = scale.forward(intervals[rows].imag)
    guess = _guess(scale.forward(exact), lower, upper, scale)
    if scale.name == "sqrt":
        lower = lower.clip(0)
    ranks = (np.arange(len(rows)) * _GOLDEN % 1).argsort().argsort()
    values[rows] = scale.inverse(guess.within(lower, upper, (ranks + 0.5) / len(rows)))
    # What the scale cannot hold stays as it is, for the message that names it.
    values[rows] = np.where(upper == -np.inf, intervals[rows].imag, values[rows])

    least = max(_HIDDEN_SHARE * len(values), _HIDDEN_ROWS)
    below = np.count_nonzero((values[rows] < seen[0]) & np.isinf(intervals[rows].real))
    above = np.count_nonzero((values[rows] > seen[1]) & np.isinf(intervals[rows].imag))
    return Completed(
        values,
        range=(min(np.nanmin(values), seen[0]), max(np.nanmax(values), seen[1])),
        visible=(seen[0] if below >= least else -np.inf, seen[1] if above >= least else np.inf),
    )


def _need_several_limits(name: str, intervals: Array) -> None:
    ends = np.unique([intervals.real, intervals.imag])
    limits = ends[np.isfinite(ends)]
    is_one_sided = np.isinf(intervals.real).all() or np.isinf(intervals.imag).all()
    if len(limits) < 2 or len(np.unique(intervals)) < 2 or is_one_sided:
        where = f"at {limits[0]:g}" if len(limits) == 1 else "in the same way"
        raise ValueError(
            f"{name!r} is censored in every row, {where}, so nothing shows its distribution. "
            "Check that its flag is true for the limits, and not for the exact values."
        )


def _guess(exact: FloatArray, lower: FloatArray, upper: FloatArray, scale: Scale) -> Guess:
    is_held = upper > -np.inf
    picks = spread_picks(int(is_held.sum()), _INTERVALS)
    counts = np.full(len(picks), is_held.sum() / max(len(picks), 1))
    lower = lower[is_held][picks]
    upper = upper[is_held][picks]
    if len(exact := np.sort(exact[np.isfinite(exact)])):
        # The cells crowd toward the ends, and lie between the distinct values.
        distinct = np.unique(exact)
        gaps = np.diff(distinct) if len(distinct) > 1 else 1e-3 * np.abs(distinct) + 1e-9
        between = np.r_[distinct[0], distinct[:-1] + gaps[: len(distinct) - 1] / 2]
        between = np.append(between, distinct[-1] + gaps[-1] * 1e-3)
        shares = (1 - np.cos(np.linspace(0, np.pi, _CELLS + 1))) / 2
        edges = between[np.unique(np.rint(shares * len(distinct)).astype(int))]
        lower = np.append(lower, edges[:-1])
        upper = np.append(upper, edges[1:])
        counts = np.append(counts, np.diff(exact.searchsorted(edges)))
    return Guess.of(lower, upper, counts[None], scale.name == "linear")
