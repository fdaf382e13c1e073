"""How the tails of one variable take over from its fitted marginals, by a spline that is added."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.likelihood.tails.marginal_ends import Ends, Marginal
from xbayes.core.likelihood.tails.shapes import ShapeLikelihood, Shapes, TailCurves, turned
from xbayes.core.likelihood.tails.spreads import SpreadLimits
from xbayes.core.typing import Array, FloatArray

_JOIN = 2.0
"""A tail takes over while the share of the rows beyond falls by so many factors of e."""

_LAST_ROWS = 2.0
_LAST_SHARE = 0.004
_EARLIEST = 3.0
"""In the fit itself, that begins so many rows from the end, or this share of them if that is more,
and at this t at the earliest. Earlier, the tail's noise would cost a variable that the spline
suits. Later, the last few storms of a long record would rule it."""

_EARLIEST_POOLED = 3.9
"""The same for a pooled fit, which knows from other samples what its few rows do not show. Later,
it would keep the outliers of others too."""

_OWN_STEP = 0.4
"""The deviation of log σ with which the fit's tail goes on from the spline's own last step. Less
joins more smoothly, and keeps more of the spline's bias."""

_MOST_ROWS = 3000.0
"""In the fit, no tail's rows are worth more. A long record may be a few storms, and no real
variable follows the model so exactly. Less lets the prior rule."""

_LARGEST_TILT = 0.5
_HALVINGS = 7
"""To keep the spread of its rows, the fit's tail is tilted: its ξ changes by so much at most. The
tilt is found in so many halvings."""

_DELAY = 8.0
"""A tail that must be heavier also joins later, by this t for each unit of tilt. So the spline
keeps the few far rows that it has followed."""

_ROWS_AT_BOUND = 0.4
_HEIGHT_AT_BOUND = 0.1
_STEPS_TO_BOUND = 3.0
"""An end of the domain is a bound, and gets no tail, if a tail would put so many rows beyond it. So
it is if the fit there has this share of its height at the join, within so many steps of that."""

_AT_EDGE = (-0.6, -0.4)
_UNRESOLVED = (0.08, 0.2)
"""A fit is only kept from rising beyond an edge at which its rows pile up, or where the knots are
too far apart for a tail. Between these shapes, and these steps in spans, that changes."""

_STEEPEST = 8.0
"""The nats a span by which a spline can fall without ringing. A steeper tail leaves the fit's own
fall, if that is steeper than this."""

_ROWS_POWER = 0.7
_LEAST_WEIGHT = 1e-5
"""A point's error counts by this power of the rows there, and at least so much. At one the bulk is
spared most, and with less the far tail is followed more closely."""

_EXCESS = 1.0
_OF_EXCESS = 1e-2
_ROUNDS = 3
"""The nats by which a fit may lie above its tail, the weight of a point that lies higher still, and
the rounds that find those."""

_RINGING = 0.005
"""A spline rings if it misplaces this much probability more than one that only lowers the fit."""


class Wanted(NamedTuple):
    """For each point of some marginals: what to add to its log-density, and the most."""

    change: FloatArray
    most: FloatArray

    def plus(self, change: FloatArray) -> "Wanted":
        """With a further change, which a spline may hardly overshoot."""
        total = self.change + change
        return Wanted(total, np.where(change == 0, self.most, total + _EXCESS))


@dataclass(frozen=True, eq=False)
class Joins:
    """Those of one variable. Arrays run over the samples' lower ends, and then their upper ends.

    Attributes
    ----------
    of_draws, of_fit
        The t at which a tail begins to take over.
    best
        The (a, ξ, b) of the fit's own tails.
    is_open
        Whether an end is no bound.
    freedom
        One where the fit may be raised to its tail, and zero where it may only be lowered.
    limits
        Those of the fit's spread.
    """

    shapes: Shapes
    totals: FloatArray
    of_draws: FloatArray
    of_fit: FloatArray
    best: FloatArray
    is_open: Array
    freedom: FloatArray
    limits: SpreadLimits

    @classmethod
    def of(
        cls,
        likelihood: ShapeLikelihood,
        ends: Ends,
        last: FloatArray,
        totals: FloatArray,
        limits: SpreadLimits,
        is_pooled: bool,
    ) -> Self:
        """For the ends of fits of so many rows, whose wide domain reaches the places `last`."""
        shapes = Shapes.of(likelihood)
        early = likelihood.joins(totals)
        rows = np.maximum(_LAST_ROWS, _LAST_SHARE * totals)
        late = np.maximum(likelihood.start, np.log(totals / rows)).clip(_EARLIEST)
        if is_pooled:
            early = early.clip(_EARLIEST_POOLED)
            late = late.clip(_EARLIEST_POOLED)
            limits = limits.lifted()
        anchors, before, after = ends.quantiles(np.column_stack([early, late - 1, late])).T
        doubted = likelihood.scaled(1 / (1 + totals * np.exp(-likelihood.start) / _MOST_ROWS))
        with_own = doubted.with_steps(late - 0.5, (after - before).clip(1e-200), _OWN_STEP)

        curves = TailCurves.of(shapes.mean, anchors, early, totals, is_draw=False)
        steps = np.exp(curves.log_steps[:, 0])
        rows_beyond = totals * np.exp(-curves.at(last[:, None])[0][:, 0])
        heights = ends.logs - ends.log_slopes
        is_high = heights[:, -1] - ends.at(anchors, heights) > np.log(_HEIGHT_AT_BOUND)
        is_piled = is_high & (last - anchors < _STEPS_TO_BOUND * steps)

        slopes = shapes.mean[:, 1] + shapes.mean[:, 2] / (early + 1)
        spans = ends.at(anchors + steps, ends.spans) - ends.at(anchors, ends.spans)
        return cls(
            shapes=shapes,
            totals=totals,
            of_draws=early,
            of_fit=late,
            best=Shapes.of(with_own).mean,
            is_open=(rows_beyond < _ROWS_AT_BOUND) & ~is_piled,
            freedom=np.interp(slopes, _AT_EDGE, [0, 1]) * np.interp(spans, _UNRESOLVED, [0, 1]),
            limits=limits,
        )

    def wanted_of_draws(self, splines: Ends, ends: Ends, own: Array, theta: FloatArray) -> Wanted:
        """For the `ends` of some `splines` once they are widened, with these (a, ξ, b).

        `own` has the number of each end among those of the fits.
        """
        joins = self.of_draws[own]
        anchors = splines.quantiles(joins[:, None])[:, 0]
        curves = TailCurves.of(theta, anchors, joins, self.totals[own], is_draw=True)
        return _wanted(ends, curves, self.is_open[own], self.freedom[own])

    def wanted_of_fits(self, splines: Ends, ends: Ends) -> Wanted:
        """The same for the fits themselves, with the most likely tails that keep the `limits`."""
        every = np.arange(len(self.best))
        wanted = self._tilted(splines, ends, every, np.zeros(len(every)))
        remedies = self.limits.remedies(ends, wanted.change)
        own = np.flatnonzero((remedies != 0) & self.is_open)
        if len(own):
            mended = self._within_limits(splines.take(own), ends.take(own), own, remedies[own])
            wanted.change[own] = mended.change
            wanted.most[own] = mended.most
        return wanted

    def _within_limits(self, splines: Ends, ends: Ends, own: Array, remedies: FloatArray) -> Wanted:
        """With tails that are just so much heavier or lighter as their limits ask."""
        limits = self.limits.take(own)
        steps = remedies * _LARGEST_TILT / 2
        tilts = steps
        for _ in range(_HALVINGS):
            wanted = self._tilted(splines, ends, own, tilts)
            needs_more = limits.remedies(ends, wanted.change) == remedies
            steps = steps / 2
            tilts = np.where(needs_more, tilts + steps, tilts - steps)
        return wanted

    def _tilted(self, splines: Ends, ends: Ends, own: Array, tilts: FloatArray) -> Wanted:
        """With tails whose ξ is larger by `tilts`, and whose step stays just before the join."""
        theta = turned(self.best[own], tilts, self.of_fit[own] - 1)
        joins = self.of_fit[own] + _DELAY * tilts.clip(0)
        anchors = splines.quantiles(joins[:, None])[:, 0]
        curves = TailCurves.of(theta, anchors, joins, self.totals[own], is_draw=False)
        return _wanted(ends, curves, self.is_open[own], self.freedom[own])


def _wanted(ends: Ends, curves: TailCurves, is_open: Array, freedom: FloatArray) -> Wanted:
    t, log_density = curves.at(ends.places)
    way = np.clip((t - curves.t[:, :1]) / _JOIN, 0, 1)
    tail = np.where(way > 0, log_density + ends.log_slopes, ends.logs)
    is_near = np.pad(way[:, 1:] > 0, ((0, 0), (0, 1)), constant_values=True)
    slack = _STEEPEST * ends.spans
    gentle = np.maximum.accumulate(np.where(is_near, tail + slack, -np.inf), axis=1) - slack
    gentle = np.maximum(gentle, tail)

    bent = ends.logs.clip(tail, gentle) - ends.logs
    room = gentle + _EXCESS - ends.logs
    share = is_open[:, None] * way**2 * (3 - 2 * way)
    change = freedom[:, None] * bent + (1 - freedom[:, None]) * np.minimum(room, 0)
    return Wanted(share * change, np.where(share > 0.99, room + _EXCESS, np.inf))


def nearest_spline(marginal: Marginal, of_ends: Wanted, totals: FloatArray) -> FloatArray:
    """The coefficients that come nearest to what is wanted of the ends of each marginal.

    Where another variable's domain cuts off a thin ridge, a marginal drops as from a cliff. No
    spline can fill that up without ringing. Such a marginal is only lowered.
    """
    lower, upper = (Wanted(*each) for each in np.split(np.array(of_ends), 2, axis=1))
    wanted = Wanted(
        lower.change[:, ::-1] + upper.change, np.minimum(lower.most[:, ::-1], upper.most)
    )
    found = _least_squares(marginal, wanted, totals)
    misplaced = _misplaced(marginal, wanted.change, found)
    rows = np.flatnonzero(misplaced > _RINGING)
    if len(rows):
        some = marginal._replace(logs=marginal.logs[rows])
        lowering = Wanted(wanted.change[rows].clip(max=0), wanted.most[rows])
        lowered = _least_squares(some, lowering, totals[rows])
        rings = misplaced[rows] > _misplaced(some, wanted.change[rows], lowered) + _RINGING
        found[rows[rings]] = lowered[rings]
    return found


def _misplaced(marginal: Marginal, change: FloatArray, spline: FloatArray) -> FloatArray:
    """The probability that a spline puts elsewhere than a wanted change would."""
    wanted = np.exp((marginal.logs + change).clip(-600, 600)) * marginal.weights
    return np.asarray(np.abs(marginal.masses_with(spline) - wanted).sum(axis=1))


def _least_squares(marginal: Marginal, wanted: Wanted, totals: FloatArray) -> FloatArray:
    """With weights that spare the rows. Nowhere does the spline add much beyond the most."""
    axis = marginal.rule.spline
    basis = marginal.rule.basis[marginal.rule.interval, axis.interval]
    widths = np.diff(axis.unit_breaks)[axis.unit_breaks[1:-1].searchsorted(marginal.points)]
    shares = marginal.weights / widths
    log_rows = marginal.logs + wanted.change + np.log(totals[:, None] * widths)
    weights = shares * (np.exp(_ROWS_POWER * log_rows.clip(-60)) + _LEAST_WEIGHT)

    found = np.zeros((len(totals), basis.shape[1]))
    rows = np.flatnonzero(wanted.change.any(axis=1))
    for _ in range(_ROUNDS):
        weighted = basis.T * weights[rows, None]
        pulls = weighted @ wanted.change[rows, :, None]
        found[rows] = np.linalg.solve(weighted @ basis, pulls)[:, :, 0]
        excess = found[rows] @ basis.T - wanted.most[rows]
        weights[rows] += _OF_EXCESS * shares * (excess > 0)
        is_too_high = (excess > 0).any(axis=1)
        rows = rows[is_too_high]
        if not len(rows):
            break
    # A spline lies within the range of its coefficients, so this takes away all that is left.
    left = (excess[is_too_high] - _EXCESS).clip(0)
    found[rows] -= (left[:, :, None] * (basis > 0.01)).max(axis=1)
    return np.pad(found, ((0, 0), (axis.interval.start, axis.size - axis.interval.stop)))
