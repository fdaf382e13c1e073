"""Each marginal gets a tail whose shape is uncertain. See `tail_shapes.py` for that shape.

Beyond its data a fit continues a parabola, which is too light for many variables, and may turn upward.
So from its outermost rows on, each marginal is bent into the tail's density by a spline of that
variable alone. That leaves the interaction as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import contract, contract_each, outer_sum
from xbayes.core.likelihood.log_spline import exponential
from xbayes.core.likelihood.quadrature import Rule, Rules, rule
from xbayes.core.likelihood.samples import Levels, Samples
from xbayes.core.likelihood.tail_shapes import ShapeEvidence, Shapes, TailCurves, interpolate_each
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.wider import beyond, extension, outward
from xbayes.core.typing import Array, FloatArray

_JOIN = 2.0
"""The tail takes over while the share of the rows beyond falls by so many factors of e."""

_LAST_ROWS, _LAST_SHARE = 2.0, 0.004
"""In the fit itself, that begins so many rows from the end, or this share of them if that is more.
Earlier, the tail's noise would cost a variable that the spline suits. Later, the last few storms of a
long record would rule it."""

_OWN_STEP = 0.4
"""The deviation of log σ with which the fit's tail goes on from the spline's own last step. Less
joins more smoothly, and keeps more of the spline's bias."""

_ROWS_AT_BOUND, _HEIGHT_AT_BOUND = 0.4, 0.1
"""An end of the domain is a bound, and gets no tail, if a tail would put so many rows beyond it, or if
the fit there has this share of the density at which a tail would join."""

_AT_EDGE = -0.6, -0.4
"""Between these shapes, an edge at which the rows pile up turns into a tail. Beyond an edge, the fit
is only kept from rising."""

_STEEPEST = 8.0
"""The nats a span by which a spline can fall without ringing. A steeper tail leaves the fit's own
fall, if that is steeper than this."""

_ROWS_POWER = 0.7
"""A point's error counts by this power of the rows there. At one the bulk is spared most, and with
less the far tail is followed more closely."""

_OF_EXCESS, _EXCESS, _ROUNDS = 1e-3, 1.0, 3
"""The least weight of a point that lies above the tail by so many nats, and the rounds that find
those."""

_FLAT = 1e-8
"""The weight that keeps a correction flat where nothing else decides it."""


class Marginal(NamedTuple):
    """Log-densities of one variable besides its atoms, at the points of a rule."""

    rule: Rule
    logs: FloatArray

    @classmethod
    def of(cls, logs: FloatArray, rules: Rules, i: int, shares: FloatArray) -> Self:
        """From the log-masses of (samples, members, points), where members mix in these shares."""
        others = tuple(j + 2 for j in range(len(rules)) if j != i)
        peaks = logs.max(axis=others, keepdims=True)
        sums = np.log(exponential(logs - peaks).sum(axis=others)) + peaks.squeeze(others)
        if len(shares) > 1:
            sums = _log_sum(_normalized(sums) + np.log(shares)[:, None], axis=1)
        own = rules[i]
        return cls(own, _normalized(sums[:, 0, own.interval]) - np.log(own.weights[own.interval]))

    def share_beyond(self, inner: Axis, correction: FloatArray) -> FloatArray:
        """The probability outside a narrower domain, once a spline is added."""
        own = self.rule
        logs = self.logs + correction @ own.basis[own.interval].T
        masses = np.exp(_normalized(logs + np.log(own.weights[own.interval])))
        # The rule has a point on each knot, of which half lies inside.
        low, high = own.spline.unit(inner.breaks[[0, -1]]).clip(0, 1)
        distances = np.maximum(low - own.points, own.points - high)[own.interval]
        is_end = (own.points * (1 - own.points) == 0)[own.interval]
        return np.asarray(masses @ np.where(np.abs(distances) < 1e-9, 0.5 * ~is_end, distances > 0))

    def ends(self) -> "_Ends":
        """Its lower and then its upper ends, as one batch."""
        own, axis = self.rule, self.rule.spline
        points = own.points[own.interval]
        spans = np.interp(points, axis.unit_breaks, np.arange(len(axis.breaks)))
        places, log_slopes = outward(axis, points)
        shared = [places, log_slopes, _both_ways(own.weights[own.interval]), [-spans[::-1], spans]]
        logs = np.vstack([self.logs[:, ::-1], self.logs])
        return _Ends(logs, *(np.repeat(each, len(self.logs), axis=0) for each in shared))


def _log_sum(logs: FloatArray, axis: int) -> FloatArray:
    peaks = logs.max(axis=axis, keepdims=True)
    return np.asarray(peaks + np.log(exponential(logs - peaks).sum(axis=axis, keepdims=True)))


def _normalized(logs: FloatArray) -> FloatArray:
    return logs - _log_sum(logs, -1)


def _both_ways(values: FloatArray) -> FloatArray:
    return np.array([values[..., ::-1], values])


class _Ends(NamedTuple):
    """For each end, along points that run outward: the log-density in the unit coordinate, the
    tail's own coordinate and its log-slope, the rule's weights, and the number of the span."""

    logs: FloatArray
    places: FloatArray
    log_slopes: FloatArray
    weights: FloatArray
    spans: FloatArray

    def quantiles(self, rows: Array, t: FloatArray) -> FloatArray:
        """The places beyond which the shares e⁻ᵗ lie."""
        masses = np.exp(self.logs[rows].clip(-60)) * self.weights[rows]
        beyond = masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses / 2
        return interpolate_each(t, -np.log(beyond), self.places[rows])

    def curves(
        self, theta: FloatArray, joins: FloatArray, totals: FloatArray, may_end: bool
    ) -> TailCurves:
        """The tails of these shapes, from the t at which they join on."""
        anchors = self.quantiles(np.arange(len(theta)), joins[:, None])[:, 0]
        return TailCurves.of(theta, anchors, joins, totals, may_end)

    def wanted(
        self, curves: TailCurves, is_open: Array, freedom: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """What to add to the log-densities, and the most that may be added."""
        t, log_density = curves.at(self.places)
        way = np.clip((t - curves.t[:, :1]) / _JOIN, 0, 1)
        tail = np.where(way > 0, log_density + self.log_slopes, self.logs)
        slack = _STEEPEST * self.spans
        is_near = np.roll(way > 0, -1, axis=1) | (way > 0)
        gentle = np.maximum.accumulate(np.where(is_near, tail + slack, -np.inf), axis=1) - slack
        gentle = np.maximum(gentle, tail)
        share = is_open[:, None] * way**2 * (3 - 2 * way)
        bent = self.logs.clip(tail, gentle) - self.logs
        lowered = np.minimum(gentle + _EXCESS - self.logs, 0)
        wanted = share * (freedom[:, None] * bent + (1 - freedom[:, None]) * lowered)
        return wanted, np.where(share > 0.99, gentle + 2 * _EXCESS - self.logs, np.inf)


@dataclass(frozen=True, eq=False)
class _VariableTails:
    """Those of one variable. Arrays run over the samples' lower ends, and then their upper ends.

    `joins` are the t at which they begin to take over. An end `is_open` unless it is a bound, and
    its `freedom` falls from one to zero as it becomes an edge.
    """

    shapes: Shapes
    joins: FloatArray
    best: FloatArray
    late_joins: FloatArray
    is_open: Array
    freedom: FloatArray
    totals: FloatArray

    @classmethod
    def of(cls, evidence: ShapeEvidence, ends: _Ends, last: FloatArray, totals: FloatArray) -> Self:
        """For ends whose domain reaches the places `last`."""
        shapes = Shapes.of(evidence)
        joins = evidence.joins(totals)
        curves = ends.curves(shapes.mean, joins, totals, False)
        rows_beyond = totals * np.exp(-curves.at(last[:, None])[0][:, 0])
        heights = ends.logs - ends.log_slopes
        fall = heights[:, -1] - interpolate_each(curves.places[:, :1], ends.places, heights)[:, 0]
        is_piled = (fall > np.log(_HEIGHT_AT_BOUND)) & (last <= ends.places[:, -1])
        is_open = (rows_beyond < _ROWS_AT_BOUND) & ~is_piled
        slopes = shapes.mean[:, 1] + shapes.mean[:, 2] / (joins + 1)

        rows = np.maximum(_LAST_ROWS, _LAST_SHARE * totals)
        late = np.maximum(evidence.start, np.log(totals / rows))
        last_step = np.diff(ends.quantiles(np.arange(len(late)), late[:, None] + [-1, 0]))[:, 0]
        best = Shapes.of(evidence.with_steps(late - 0.5, last_step.clip(1e-200), _OWN_STEP)).mean
        return cls(shapes, joins, best, late, is_open, np.interp(slopes, _AT_EDGE, [0, 1]), totals)

    def correction(
        self, marginal: Marginal, own: Array, theta: FloatArray, is_draw: bool
    ) -> FloatArray:
        """The coefficients to add to marginals, whose ends have these numbers, shapes and joins."""
        ends = marginal.ends()
        curves = ends.curves(
            theta, (self.joins if is_draw else self.late_joins)[own], self.totals[own], is_draw
        )
        both = ends.wanted(curves, self.is_open[own], self.freedom[own])
        wanted, most = (np.split(each, 2) for each in both)
        totals = self.totals[own[: len(marginal.logs)]]
        return _nearest_spline(
            marginal, wanted[0][:, ::-1] + wanted[1], np.minimum(most[0][:, ::-1], most[1]), totals
        )


def _nearest_spline(
    marginal: Marginal, wanted: FloatArray, most: FloatArray, totals: FloatArray
) -> FloatArray:
    """By weighted least squares, which spare the rows. Nowhere does it exceed `most`."""
    own, axis = marginal.rule, marginal.rule.spline
    basis = own.basis[own.interval, axis.interval]
    points = own.points[own.interval]
    widths = np.diff(axis.unit_breaks)[axis.unit_breaks[1:-1].searchsorted(points)]
    shares = own.weights[own.interval] / widths
    log_rows = marginal.logs + wanted + np.log(totals[:, None] * widths)
    weights = shares * np.exp(_ROWS_POWER * log_rows.clip(-60))
    differences = np.diff(np.eye(basis.shape[1]), axis=0)
    flat = _FLAT * differences.T @ differences

    found = np.zeros((len(wanted), basis.shape[1]))
    rows = np.arange(len(wanted))
    for _ in range(_ROUNDS):
        is_above = found[rows] @ basis.T > most[rows]
        weights[rows] = np.maximum(weights[rows], _OF_EXCESS * shares * is_above)
        weighted = basis.T * weights[rows, None]
        found[rows] = np.linalg.solve(weighted @ basis + flat, weighted @ wanted[rows, :, None])[
            ..., 0
        ]
        if not len(rows := rows[(found[rows] @ basis.T > most[rows]).any(axis=1)]):
            break
    # A spline lies within the range of its coefficients, so this takes away all that is left.
    excess = (found[rows] @ basis.T - most[rows] - _EXCESS).clip(0)
    found[rows] -= (excess[:, :, None] * (basis > 0.01)).max(axis=1)
    return np.pad(found, ((0, 0), (axis.interval.start, axis.size - axis.interval.stop)), "edge")


def shape_evidence(samples: Samples, marginal: Marginal, i: int) -> ShapeEvidence:
    """That of one variable's lower ends, and then of its upper ends."""
    cells = samples.cells[i]
    counts = np.vstack(_both_ways(samples.marginals[i][:, cells.interval]))
    widths = np.diff(outward(cells, cells.unit_breaks)[0]).repeat(len(samples), axis=0)
    return ShapeEvidence.of(counts, widths, marginal.ends().quantiles)


def marginals_of(
    samples: Samples, splines: FloatArray, levels: Levels, shares: FloatArray
) -> list[Marginal]:
    """Those of fits, (samples, members, coefficients), on the samples' own axes."""
    rules = _rules(samples.splines, levels)
    logs = _log_masses(splines, rules)
    return [Marginal.of(logs, rules, i, shares) for i in range(len(rules))]


def _rules(axes: Axes, levels: Levels) -> Rules:
    return [rule(axis, None, max(level, 0)) for axis, level in zip(axes, levels, strict=True)]


def _log_masses(splines: FloatArray, rules: Rules) -> FloatArray:
    logs = contract_each(splines.reshape(-1, *splines.shape[2:]), [each.basis for each in rules])
    logs += outer_sum([np.log(each.weights) for each in rules])
    return logs.reshape(*splines.shape[:2], *logs.shape[1:])


class Correction(NamedTuple):
    """What to add to widened splines, and the probability that they then have beyond their domain."""

    splines: FloatArray
    outside: FloatArray


ALONE = np.ones(1)
"""The shares of a sample that is no mixture."""


@dataclass(frozen=True, eq=False)
class Tails:
    """Those of a batch of fits. They lie on `wide` axes, which may reach beyond the fits' own.

    A fit may be a mixture of members in some `shares`, as the groups of a regression are. All
    members then get the correction that the mixture needs. A periodic variable has no tails.
    """

    samples: Samples
    wide: Axes
    variables: dict[int, _VariableTails]
    shares: FloatArray

    @classmethod
    def of(
        cls,
        samples: Samples,
        wide: Axes,
        splines: FloatArray,
        levels: Levels,
        shares: FloatArray = ALONE,
        borrowed: Sequence[ShapeEvidence | None] = (),
    ) -> Self:
        """From the (samples, members, coefficients), and what other samples say of each shape."""
        variables = {}
        for i, marginal in enumerate(marginals_of(samples, splines, levels, shares)):
            if samples.cells[i].periodic:
                continue
            evidence = shape_evidence(samples, marginal, i)
            if borrowed and (theirs := borrowed[i]):
                evidence = evidence.plus(theirs)
            totals = samples.marginals[i][:, samples.cells[i].interval].sum(axis=1)
            last = outward(wide[i], np.array([0.0, 1.0]))[0][:, -1].repeat(len(samples))
            variables[i] = _VariableTails.of(
                evidence, marginal.ends(), last, np.tile(totals.clip(1), 2)
            )
        return cls(samples, wide, variables, shares)

    def widened(self, splines: FloatArray) -> FloatArray:
        """The same splines on the wide axes, where they go on flat."""
        pairs = zip(self.samples.splines, self.wide, strict=True)
        return contract(splines, [extension(*each) for each in pairs])

    def fitted(self, splines: FloatArray, levels: Levels) -> Correction:
        """With each tail at its most likely shape."""
        theta = {i: each.best for i, each in self.variables.items()}
        return self._corrections(splines, levels, np.arange(len(splines)), theta, False)

    def drawn(
        self,
        row: int,
        splines: FloatArray,
        levels: Levels,
        rng: np.random.Generator,
        dispersion: float,
    ) -> Correction:
        """The same for draws of one fit, each with shapes of its own."""
        theta = {}
        for i, each in self.variables.items():
            draw = partial(each.shapes.draws, count=len(splines), rng=rng, dispersion=dispersion)
            theta[i] = np.vstack([draw(row), draw(row + len(self.samples))])
        return self._corrections(splines, levels, np.full(len(splines), row), theta, True)

    def _corrections(
        self,
        splines: FloatArray,
        levels: Levels,
        owners: Array,
        theta: dict[int, FloatArray],
        is_draw: bool,
    ) -> Correction:
        """A correction of one variable changes the others' marginals. So all but the last get two."""
        fall = -_STEEPEST * outer_sum(list(map(beyond, self.samples.splines, self.wide)))
        found = np.repeat(fall[None], len(splines), axis=0)
        own = np.append(owners, owners + len(self.samples))
        order = [i for i, each in self.variables.items() if each.is_open[own].any()]
        outside = np.zeros((len(self.wide), len(splines)))
        if not order:
            return Correction(found, outside[0])
        rules = _rules(self.wide, levels)
        logs = _log_masses(self.widened(splines) + fall, rules)
        for i in order + order[:-1]:
            marginal = Marginal.of(logs, rules, i, self.shares)
            correction = self.variables[i].correction(marginal, own, theta[i], is_draw)
            others = [j + 1 for j in range(len(rules)) if j != i]
            found += np.expand_dims(correction, others)
            logs += np.expand_dims(correction @ rules[i].basis.T, others)[:, None]
            outside[i] = marginal.share_beyond(self.samples.splines[i], correction)
        return Correction(found, outside.sum(axis=0).clip(max=0.5))
