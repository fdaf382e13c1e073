"""The marginals of fits at the points of a quadrature, as their two tails see them."""

from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import contract_each, outer_sum
from xbayes.core.likelihood.log_spline import exponential
from xbayes.core.likelihood.quadrature import Rule, Rules, rule
from xbayes.core.likelihood.samples import Refinements
from xbayes.core.likelihood.tails.shapes import interpolate_each
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.wider import outward
from xbayes.core.typing import Array, FloatArray


class Ends(NamedTuple):
    """The lower ends of some marginals, and then their upper ends. The points of each run outward.

    Attributes
    ----------
    logs
        The log-densities in the unit coordinate.
    places, log_slopes
        The tail's own coordinate, and the logarithm of its slope by the unit coordinate.
    weights, spans
        The rule's weights, and each point's place among the knots.
    """

    logs: FloatArray
    places: FloatArray
    log_slopes: FloatArray
    weights: FloatArray
    spans: FloatArray

    def take(self, rows: Array) -> "Ends":
        """Some of them."""
        return Ends(*(each[rows] for each in self))

    def quantiles(self, t: FloatArray, rows: Array | slice = slice(None)) -> FloatArray:
        """For some ends, the places beyond which the shares e⁻ᵗ lie."""
        masses = np.exp(self.logs[rows].clip(-60)) * self.weights[rows]
        beyond = masses[:, ::-1].cumsum(axis=1)[:, ::-1] - masses / 2
        return interpolate_each(t, -np.log(beyond), self.places[rows])

    def at(self, places: FloatArray, values: FloatArray) -> FloatArray:
        """Some values of the points, at one place for each end."""
        return interpolate_each(places[:, None], self.places, values)[:, 0]


def both_ways(values: FloatArray) -> FloatArray:
    """Rows for the lower ends and then for the upper ends, from rows that ascend."""
    return np.vstack([values[..., ::-1], values])


class Marginal(NamedTuple):
    """Log-densities of one variable besides its atoms, at the points of a rule."""

    rule: Rule
    logs: FloatArray

    @classmethod
    def of(cls, log_masses: FloatArray, rules: Rules, i: int, shares: FloatArray) -> Self:
        """From the (samples, members, points), where the members mix in these shares."""
        others = tuple(j + 2 for j in range(len(rules)) if j != i)
        sums = _log_sum(log_masses, others).squeeze(others)
        if len(shares) > 1:
            sums = _log_sum(_normalized(sums) + np.log(shares)[:, None], 1)
        own = rules[i]
        return cls(own, _normalized(sums[:, 0, own.interval]) - np.log(own.weights[own.interval]))

    @property
    def points(self) -> FloatArray:
        """In the unit coordinate."""
        return self.rule.points[self.rule.interval]

    @property
    def weights(self) -> FloatArray:
        """Those of the points."""
        return self.rule.weights[self.rule.interval]

    def ends(self) -> Ends:
        """Both ends of each, as one batch."""
        axis = self.rule.spline
        spans = np.interp(self.points, axis.unit_breaks, np.arange(len(axis.breaks)))
        shared = (
            *outward(axis, self.points),
            both_ways(self.weights),
            np.array([-spans[::-1], spans]),
        )
        return Ends(both_ways(self.logs), *(each.repeat(len(self.logs), axis=0) for each in shared))

    def masses_with(self, correction: FloatArray) -> FloatArray:
        """Those of the points once a spline is added. They no longer sum to one."""
        logs = self.logs + correction @ self.rule.basis[self.rule.interval].T
        return np.asarray(np.exp(logs.clip(-600, 600)) * self.weights)

    def is_inside(self, inner: Axis) -> FloatArray:
        """For each point, the share of its weight that lies within a narrower domain."""
        low, high = self.rule.spline.unit(inner.breaks[[0, -1]]).clip(0, 1)
        distances = np.maximum(low - self.points, self.points - high)
        # The rule has a point on each knot, of which half lies inside.
        is_inner_end = (np.abs(distances) < 1e-9) & (self.points > 0) & (self.points < 1)
        return np.asarray((distances <= 1e-9) - is_inner_end / 2)

    def normalized_on(self, inner: Axis) -> Self:
        """With the probability one within a narrower domain."""
        weights = self.weights * self.is_inside(inner)
        logs = self.logs[:, weights > 0] + np.log(weights[weights > 0])
        return self._replace(logs=self.logs - _log_sum(logs, 1))


def rules_on(axes: Axes, refinements: Refinements) -> Rules:
    """Those that follow the knots alone."""
    return [
        rule(axis, None, max(refinement, 0))
        for axis, refinement in zip(axes, refinements, strict=True)
    ]


def log_masses(splines: FloatArray, rules: Rules) -> FloatArray:
    """Those of the points, up to a constant, for (samples, members, coefficients)."""
    logs = contract_each(splines.reshape(-1, *splines.shape[2:]), [each.basis for each in rules])
    logs += outer_sum([np.log(each.weights) for each in rules])
    return logs.reshape(*splines.shape[:2], *logs.shape[1:])


def _log_sum(logs: FloatArray, axes: int | tuple[int, ...]) -> FloatArray:
    peaks = logs.max(axis=axes, keepdims=True)
    return np.asarray(peaks + np.log(exponential(logs - peaks).sum(axis=axes, keepdims=True)))


def _normalized(logs: FloatArray) -> FloatArray:
    return logs - _log_sum(logs, -1)
