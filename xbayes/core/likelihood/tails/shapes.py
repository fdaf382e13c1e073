"""What the outer rows say of a tail beyond them, and how sure that is.

Let the share e⁻ᵗ of the rows lie beyond Q(t). The *step* σ(t) = Q′(t) is the distance over which
that share falls by a factor e. The model is

    log σ(t) = a + ξ t + b log t.

With b = 0 that is a generalized Pareto tail of shape ξ. With ξ = 0 it is a Weibull tail, as normal
and gamma variables nearly have. The prior is a mixture of these two kinds and of a vague one. The
counts enter as in a regression of the hazard 1 / σ, so the posterior is nearly a mixture of normals
(compare Beirlant, Dierckx, Goegebeur and Matthys 1999).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

TENTH = float(np.log(10))
"""The t from which rows count as a tail."""

_KINDS = np.array(
    [
        # Its share, the mean and the deviation of ξ, and those of b.
        [0.35, 0.25, 0.11, 0.0, 0.08],  # heavy, as Pareto's
        [0.17, 0.0, 0.01, -0.15, 0.2],  # light, as Weibull's
        [0.48, 0.04, 0.28, 0.05, 0.7],  # any other, from a bounded one to a lognormal
    ]
)

_BODY_T = np.array([-0.7, 0.0, 0.7, 1.4])
_BODY_ROWS = np.array([6.0, 6.0, 6.0])
"""The fit's own steps between these t, counted from the tail's start, count as so many rows each.
They rest on all rows, and carry a small sample. More makes a tail follow the fit's parabola."""

_WIDE_CELL = 3.0
"""A cell that is so many times as wide as a step, or as its distance, counts half."""

_NEWTON_STEPS = 5
_SHORTEST_STEP = 15.0
"""The nats by which a step may lie below the typical one. A comb of cells can send it anywhere."""

_SLOPES = -0.25, 0.5
"""The shapes ξ between which the variance of a fit follows (1 + ξ)² (Smith 1987)."""

_RETREAT = 1.4
_RETREATS = 3
_FEWEST_ROWS = 20.0
"""Where the model misses its rows, as beside another mode, the tail starts later by this t: so many
times at most, and while it keeps so many rows."""

_MISSED = 0.03
_MISSED_BY_CHANCE = 4.0
"""The deviance for each row, and the standard errors beyond it, that count as such a miss."""

_STRAYING = 0.0, 0.07, 0.15
"""How far the (a, ξ, b) of pooled samples lie from what they share. They share no a."""

_WIDENING = 1.1
"""Draws are so many times as wide as the posterior, which takes the model for exact."""

_CURVE = np.append(np.linspace(0, 1, 24), 100)
"""The points of a tail's curve, as shares of its way to the t that is `_RAREST`."""

_RAREST = 9.0
"""A tail keeps its shape for so many factors of e beyond a sample's last row. Then it is
exponential."""

_GROWTH = -3.0, 1.0
"""The bounds of the slope of log σ."""

_GROWTH_BEYOND = 0.0, 1 / 3
"""The same beyond the last row of a fit that is no draw. With less, the tail has a bound, and one
that is a little too near makes new rows impossible. Toward a half its variance becomes infinite,
and the end of the domain would then decide the standard deviation."""

Quantiles = Callable[[FloatArray, Array], FloatArray]
"""Gives Q at a row of t for each of some samples, under their fits."""


def features(t: FloatArray) -> FloatArray:
    """Those that (a, ξ, b) multiply, along a new last axis. a is log σ at t = 3."""
    return np.stack([np.ones_like(t), t - 3, np.log(t / 3)], axis=-1)


def turned(theta: FloatArray, tilts: FloatArray, pivots: FloatArray) -> FloatArray:
    """The (a, ξ, b) whose ξ is larger by `tilts`, and whose σ is the same at the t of `pivots`."""
    a, xi, b = theta.T
    return np.column_stack([a - tilts * features(pivots)[:, 1], xi + tilts, b])


class ShapeLikelihood(NamedTuple):
    """Normal log-likelihoods of (a, ξ, b): pull · θ − θᵀ information θ / 2.

    `start` is the t from which each sample's rows were used.
    """

    information: FloatArray
    pull: FloatArray
    start: FloatArray

    @classmethod
    def of(cls, counts: FloatArray, edges: FloatArray, quantiles: Quantiles) -> Self:
        """From the counts in cells that run outward, and the cells' edges, for each sample."""
        cells = _Hazards.of(counts, edges)
        found = cls(
            np.empty((len(counts), 3, 3)), np.empty((len(counts), 3)), np.empty(len(counts))
        )
        rows = np.arange(len(counts))
        for start in TENTH + _RETREAT * np.arange(_RETREATS + 1):
            t = np.tile(start + _BODY_T, (len(rows), 1))
            own = _Hazards(*(each[rows] for each in cells))
            information, pull, is_missed = own.regressed(start, quantiles(t, rows))
            found.information[rows] = information
            found.pull[rows] = pull
            found.start[rows] = start
            has_more = counts[rows].sum(axis=1) * np.exp(-start - _RETREAT) > _FEWEST_ROWS
            if not len(rows := rows[is_missed & has_more]):
                break
        return found

    def joins(self, totals: FloatArray) -> FloatArray:
        """The t from which a tail can take over: at the root of the rows from the end."""
        return np.asarray(np.maximum(self.start, np.log(totals) / 2))

    @classmethod
    def shared(cls, batches: Sequence["ShapeLikelihood"]) -> "ShapeLikelihood":
        """What all samples say of the ξ and b of another, for the lower ends and for the upper.

        Each batch holds the former and then the latter.
        """
        information = np.zeros((2, 3, 3))
        pull = np.zeros((2, 3))
        for each in batches:
            slopes = each.information[:, :, 0] / each.information[:, :1, 0]
            of_shape = each.information - slopes[:, :, None] * each.information[:, :1]
            information += of_shape.reshape(2, -1, 3, 3).sum(axis=1)
            pull += (each.pull - slopes * each.pull[:, :1]).reshape(2, -1, 3).sum(axis=1)
        # Another sample's own shape strays from the common one.
        left = np.linalg.inv(np.eye(3) + information * np.array(_STRAYING) ** 2)
        return ShapeLikelihood(left @ information, (left @ pull[:, :, None])[:, :, 0], np.zeros(2))

    def scaled(self, factors: FloatArray) -> "ShapeLikelihood":
        """As of so many times the rows."""
        information = self.information * factors[:, None, None]
        return self._replace(information=information, pull=self.pull * factors[:, None])

    def with_steps(self, t: FloatArray, steps: FloatArray, deviation: float) -> "ShapeLikelihood":
        """With one more σ(t) for each sample, whose logarithm is known to this deviation."""
        columns = features(t) / deviation
        return self._replace(
            information=self.information + columns[:, :, None] * columns[:, None],
            pull=self.pull + columns * (np.log(steps) / deviation)[:, None],
        )

    def plus(self, shared: "ShapeLikelihood") -> "ShapeLikelihood":
        """With what other samples say."""
        count = len(self.pull) // 2
        return self._replace(
            information=self.information + shared.information.repeat(count, axis=0),
            pull=self.pull + shared.pull.repeat(count, axis=0),
        )


class _Hazards(NamedTuple):
    """For each sample and cell: its rows, the length that all rows travel in it, t at its two
    ends, and where it starts and how wide it is."""

    events: FloatArray
    exposure: FloatArray
    first: FloatArray
    last: FloatArray
    starts: FloatArray
    widths: FloatArray

    @classmethod
    def of(cls, counts: FloatArray, edges: FloatArray) -> Self:
        widths = np.diff(edges)
        entering = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
        is_reached = entering > 0
        entering = np.where(is_reached, entering, 1)
        # Of the last cell, the outermost row leaves about a third untraveled.
        leaving = np.where(
            entering > counts * (1 + 1e-9), entering - counts, 0.3 * entering.clip(max=1)
        )
        rise = np.log(entering / leaving)
        exposure = is_reached * widths * entering * scipy.special.exprel(-rise)
        first = np.log(entering[:, :1] / entering)
        return cls(counts, exposure, first, first + rise * is_reached, edges[:, :-1], widths)

    def regressed(self, start: float, body: FloatArray) -> tuple[FloatArray, FloatArray, Array]:
        """The information and the pull of the cells beyond a t, and whether the model misses them.

        `body` has the fits' own quantiles at the `_BODY_T`.
        """
        is_used = ((self.last > start) & (self.exposure > 0)).any(axis=0)
        events, exposure, first, last, starts, widths = (each[:, is_used] for each in self)
        rise = last - first + 1e-6
        # A wide cell does not tell where its rows lie, and so says less than they would.
        weights = (
            np.clip((last - start) / rise, 0, 1)
            * (exposure > 0)
            * (rise / 2 / np.sinh(rise / 2)) ** 2
        )
        middles = first + rise / 2 - rise**2 / (12 + 2 * rise)

        steps = np.diff(body, axis=1).clip(1e-12) / np.diff(_BODY_T)
        # Nor does a cell that is far wider than the tail so far.
        reach = np.maximum(steps[:, -1:], starts - body[:, 1:2])
        weights /= 1 + (widths / (_WIDE_CELL * reach)).clip(max=1e6) ** 4
        of_body = np.broadcast_to(start + (_BODY_T[1:] + _BODY_T[:-1]) / 2, steps.shape)
        # Where a tail has rows of its own, the fit repeats them.
        rows = _BODY_ROWS / (1 + (weights * events).sum(axis=1, keepdims=True) / _BODY_ROWS.sum())
        columns = features(np.hstack([middles.clip(0.5), of_body]))
        events = np.hstack([weights * events, rows])
        exposure = np.hstack([weights * exposure, rows * steps])

        theta = np.zeros((len(events), 3))
        typical = np.log(exposure.sum(axis=1) / events.sum(axis=1))[:, None]
        theta[:, :1] = typical
        loose = np.diag([0, *_KINDS[-1, [2, 4]] ** -2])
        for _ in range(_NEWTON_STEPS):
            log_steps = (columns @ theta[:, :, None])[:, :, 0].clip(typical - _SHORTEST_STEP)
            expected = exposure * np.exp(-log_steps)
            information = columns.mT * (expected + events)[:, None] / 2 @ columns
            pull = columns.mT @ (expected - events)[:, :, None] + information @ theta[:, :, None]
            theta = np.linalg.solve(information + loose, pull)[:, :, 0]

        deviance = 2 * scipy.special.kl_div(events, expected + 1e-300)[:, : len(weights.T)].sum(
            axis=1
        )
        freedom = (weights > 0.05).sum(axis=1)
        allowed = freedom + _MISSED_BY_CHANCE * np.sqrt(2 * freedom) + _MISSED * events.sum(axis=1)
        # The t of a row is as noisy as the steps before it. That adds up where the steps grow.
        slope = np.clip(theta[:, 1] + theta[:, 2] / (start + 1), *_SLOPES)[:, None, None]
        # Rows that come in storms stray from any smooth tail by more than independent ones.
        dispersion = np.maximum(deviance / freedom.clip(1), 1)[:, None, None] * (1 + slope) ** 2
        return information / dispersion, (pull / dispersion)[:, :, 0], deviance > allowed


class Shapes(NamedTuple):
    """Each sample's posterior: for each kind of tail, its probability, and the mean and the
    precision of (a, ξ, b)."""

    shares: FloatArray
    means: FloatArray
    precisions: FloatArray
    likelihood: ShapeLikelihood

    @classmethod
    def of(cls, likelihood: ShapeLikelihood) -> Self:
        """Under the prior."""
        centers = np.pad(_KINDS[:, [1, 3]], ((0, 0), (1, 0)))
        tightness = np.pad(_KINDS[:, [2, 4]] ** -2, ((0, 0), (1, 0)))
        precisions = likelihood.information[:, None] + tightness[:, :, None] * np.eye(3)
        pulls = likelihood.pull[:, None] + tightness * centers
        means = np.linalg.solve(precisions, pulls[..., None])[..., 0]
        logs = np.vecdot(pulls, means) - np.linalg.slogdet(precisions)[1]
        logs -= np.vecdot(tightness, centers**2)
        logs = logs / 2 + np.log(_KINDS[:, 0] / _KINDS[:, 2] / _KINDS[:, 4])
        return cls(scipy.special.softmax(logs, axis=1), means, precisions, likelihood)

    @property
    def mean(self) -> FloatArray:
        """(samples, 3)."""
        return np.asarray((self.shares[:, None] @ self.means)[:, 0])

    def draws(self, row: int, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, 3), for one sample."""
        kinds = self.shares[row].cumsum()[:-1].searchsorted(rng.random(count))
        factors = np.linalg.inv(np.linalg.cholesky(self.precisions[row]))[kinds]
        noise = rng.standard_normal((count, 1, 3)) @ factors
        return np.asarray(self.means[row, kinds] + _WIDENING * noise[:, 0])

    def of_dependent(self, rows: Array, dispersion: float) -> "Shapes":
        """Those of some samples, whose rows are worth so many times less than it took them."""
        own = ShapeLikelihood(*(each[rows] for each in self.likelihood))
        return Shapes.of(own.scaled(np.full(len(rows), 1 / dispersion)))


class TailCurves(NamedTuple):
    """For each tail: some t that ascend, Q(t), and log σ(t)."""

    t: FloatArray
    places: FloatArray
    log_steps: FloatArray

    @classmethod
    def of(
        cls,
        theta: FloatArray,
        anchors: FloatArray,
        joins: FloatArray,
        totals: FloatArray,
        is_draw: bool,
    ) -> Self:
        """The tails of these (a, ξ, b) that have Q(`joins`) = `anchors`, for so many rows."""
        t = joins[:, None] + (np.log(totals) + _RAREST - joins)[:, None] * _CURVE
        widths = np.diff(t)
        logs = (features(t) @ theta[:, :, None])[:, :, 0]
        rises = np.diff(logs).clip(_GROWTH[0] * widths, _GROWTH[1] * widths)
        rises[:, -1] = 0
        if not is_draw:
            is_beyond = t[:, :-1] > np.log(totals)[:, None] - 0.5
            moderate = rises.clip(_GROWTH_BEYOND[0] * widths, _GROWTH_BEYOND[1] * widths)
            rises = np.where(is_beyond, moderate, rises)
        logs[:, 1:] = logs[:, :1] + rises.cumsum(axis=1)
        lengths = np.exp(logs[:, :-1]) * widths * scipy.special.exprel(rises)
        return cls(t, anchors[:, None] + np.pad(lengths.cumsum(axis=1), ((0, 0), (1, 0))), logs)

    def place_at(self, t: FloatArray) -> FloatArray:
        """Q at one t for each."""
        rows = np.arange(len(t))
        after = (self.t < t[:, None]).sum(axis=1).clip(1, self.t.shape[1] - 1)
        way = (t - self.t[rows, after - 1]) / (self.t[rows, after] - self.t[rows, after - 1])
        return np.asarray((1 - way) * self.places[rows, after - 1] + way * self.places[rows, after])

    def at(self, places: FloatArray) -> tuple[FloatArray, FloatArray]:
        """t and the log-density at a row of places for each. Before its anchor, t stays put."""
        t = interpolate_each(places, self.places, self.t)
        return t, -t - interpolate_each(t, self.t, self.log_steps)


def interpolate_each(at: FloatArray, known: FloatArray, values: FloatArray) -> FloatArray:
    """As `numpy.interp`, for each row."""
    # Complex numbers sort by row, and then by value.
    rows = np.arange(len(at))[:, None]
    found = (rows + 1j * known).ravel().searchsorted(rows + 1j * at)
    upper = found.clip(rows * known.shape[1] + 1, (rows + 1) * known.shape[1] - 1)
    start = known.take(upper - 1)
    end = known.take(upper)
    way = np.clip((at - start) / np.maximum(end - start, 1e-200), 0, 1)
    return np.asarray(values.take(upper - 1) * (1 - way) + values.take(upper) * way)
