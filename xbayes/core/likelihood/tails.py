"""Beyond the data, a marginal density falls.

There the likelihood is blind, and the penalty continues a parabola, which may well turn upward.
So a tail is held to a power law of the distance from the median, with nearly the steepest exponent
that it has reached since the data ended. Normal, exponential and Pareto tails all obey that. What
falls too slowly is lowered by a spline of that variable alone, which keeps the interaction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import contract_each, margin, outer
from xbayes.core.likelihood.log_spline import DEEPEST, exponential
from xbayes.core.likelihood.quadrature import Rule, Rules
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.typing import Array, FloatArray

_LEAST_EXPONENT, _MOST_EXPONENT, _KEPT = 3.0, 20.0, 0.7
"""The bounds of the exponent, and the share of its peak that it must keep. A larger share lowers
more tails that are right."""

_BORROWED_EXPONENT, _SPARED = 4.0, 1.5
"""A borrowed tail falls as this power of its scale's slope, once that has fallen by so many times
since the last row. On a log scale, a fit of the sample alone would end near there."""

_SHOULDER = 1.0
"""A borrowed tail begins no less than so many nats below the peak. A few rows may lie far closer
together than their fit's width, and to cut it there would move its mean."""

_TOLERATED = 0.3
"""The nats by which a tail that does fall may lie above that law."""

_DAMAGE = 0.5
"""The nats by which a B-spline may lower its rows in one round, as a root sum of squares."""

_ROUNDS, _OVERSHOOT = 12, 1.3
"""Lowering one marginal changes the other. So this is repeated, and goes a little too far."""


class Tails(NamedTuple):
    """Where the tails of some samples begin: beyond each variable's last cell with a count.

    A tail that `is_borrowed` from other samples is held to a law in the variable's own units too.
    On a scale, the standard deviation would else be theirs.
    """

    counts: Sequence[FloatArray]
    is_borrowed: bool = False

    def take(self, rows: Array) -> "Tails":
        """Some of the samples."""
        return self._replace(counts=[each[rows] for each in self.counts])

    def lower(self, splines: FloatArray, cells: Axes, rules: Rules) -> FloatArray:
        """Lower the B-spline coefficients in place. Returns the probabilities of the points."""
        masses, rows = point_masses(splines, rules), np.arange(len(splines))
        for _ in range(_ROUNDS):
            changed = np.zeros(len(rows), bool)
            current = masses if len(rows) == len(masses) else masses[rows]
            for i, (axis, rule) in enumerate(zip(cells, rules, strict=True)):
                if not axis.periodic:
                    drops = self._drops(margin(current, i), rule, self.counts[i][rows], axis)
                    others = [j + 1 for j in range(len(rules)) if j != i]
                    splines[rows] -= np.expand_dims(drops, others)
                    changed |= drops.any(axis=1)
            if not len(rows := rows[changed]):
                break
            masses[rows] = point_masses(splines[rows], rules)
        return masses

    def _drops(self, masses: FloatArray, rule: Rule, counts: FloatArray, cells: Axis) -> FloatArray:
        """The coefficients to take from a log-density of one variable."""
        spline, points = rule.spline, rule.points[rule.interval]
        side = _Side(
            points=points,
            basis=rule.basis[rule.interval, spline.interval],
            nodes=spline.unit_nodes[spline.interval],
            logs=np.log(masses / rule.weights)[:, rule.interval],
            edges=cells.unit_breaks,
            counts=counts[:, cells.interval],
            stretch=-np.log(cells.jacobian(points.clip(1e-9))) * self.is_borrowed,
            is_borrowed=self.is_borrowed,
        )
        drops = np.zeros((len(masses), spline.size))
        drops[:, spline.interval] = side.drops() + side.mirrored().drops()[:, ::-1]
        return drops


def point_masses(splines: FloatArray, rules: Rules) -> FloatArray:
    """The probabilities of a quadrature's points, under log-densities in the B-splines."""
    logs, axes = contract_each(splines, [r.basis for r in rules]), tuple(range(1, splines.ndim))
    logs -= logs.max(axis=axes, keepdims=True)
    masses = exponential(logs)
    masses *= outer([rule.weights for rule in rules])
    masses /= masses.sum(axis=axes, keepdims=True)
    return masses


class _Side(NamedTuple):
    """Marginal log-densities at the points of a rule, and their samples' counts between edges.

    `stretch` is the logarithm of a unit step's length in the variable, or zero to ignore that.
    """

    points: FloatArray
    basis: FloatArray
    nodes: FloatArray
    logs: FloatArray
    edges: FloatArray
    counts: FloatArray
    stretch: FloatArray
    is_borrowed: bool

    def mirrored(self) -> "_Side":
        return _Side(
            points=-self.points[::-1],
            basis=self.basis[::-1, ::-1],
            nodes=-self.nodes[::-1],
            logs=self.logs[:, ::-1],
            edges=-self.edges[::-1],
            counts=self.counts[:, ::-1],
            stretch=self.stretch[::-1],
            is_borrowed=self.is_borrowed,
        )

    def drops(self) -> FloatArray:
        """Coefficients that ascend, and take away about what the upper tail has too much."""
        below, centers = self.counts.cumsum(axis=1), self.edges[:-1] + np.diff(self.edges) / 2
        median = centers[(below >= below[:, -1:] / 2).argmax(axis=1), None]
        end = self.edges[::-1][(self.counts[:, ::-1] > 0).argmax(axis=1), None]
        beyond = (self.points[:-1] >= end - 1e-12) & (self.logs[:, :-1] > 0.9 * DEEPEST)
        if self.is_borrowed:
            beyond &= self.logs[:, :-1] < self.logs.max(axis=1, keepdims=True) - _SHOULDER
            beyond = np.logical_or.accumulate(beyond, axis=1) & (self.logs[:, :-1] > 0.9 * DEEPEST)
        rise = np.diff(self.logs, axis=1)
        reach = np.diff(np.log(np.maximum(self.points, end) - median), axis=1)
        steepest = np.maximum.accumulate(beyond * -rise / np.maximum(reach, 1e-100), axis=1)
        exponent = np.clip(_KEPT * steepest, _LEAST_EXPONENT, _MOST_EXPONENT)
        stretch = np.maximum(
            self.stretch, np.interp(end, self.points, self.stretch) + np.log(_SPARED)
        )
        fall = np.maximum(exponent * reach, _BORROWED_EXPONENT * np.diff(stretch, axis=1))
        excess = beyond * np.maximum(rise + fall, 0)
        rises = (beyond & (rise > -reach / 4)).any(axis=1)
        excess *= (rises | (excess.sum(axis=1) > _TOLERATED))[:, None]
        # Schoenberg's approximation of the summed excess, as far as it spares the rows.
        drops = excess @ np.clip(
            (self.nodes - self.points[:-1, None]) / np.diff(self.points)[:, None], 0, 1
        )
        exposed = self.counts @ self.basis[np.searchsorted(self.points, centers)] ** 2
        steps = np.diff(
            np.minimum(_OVERSHOOT * drops, _DAMAGE / np.sqrt(exposed + 1e-30)), prepend=0
        )
        return np.asarray(steps.clip(0).cumsum(axis=1))
