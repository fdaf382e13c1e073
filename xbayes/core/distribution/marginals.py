"""The distribution function of one variable as a piecewise polynomial, and its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import polynomial

from xbayes.core.arrays.tensor import contract, margin
from xbayes.core.errors import FitWarning, warn
from xbayes.core.integration.gauss_rules import (
    ORDER,
    group_sums,
    log_integral,
    node_masses,
    resolve,
)
from xbayes.core.integration.patches import Densities, for_valid_rows, to_patches
from xbayes.core.integration.roots import derivative, find_roots, horner
from xbayes.core.space.axis import Axes, Axis, gauss_rule, shape_of
from xbayes.core.space.densities import normalize, refined
from xbayes.core.typing import Array, FloatArray

FINE_ORDER = 2 * ORDER
"""Interpolation takes twice the points of integration for the same accuracy."""

TAIL = 1e-7
"""The probability down to which a tail is accurate relative to itself, where the points are not
known beforehand. Less takes more patches."""

_ROUNDING = 1e-14
"""A cumulative probability that falls short of q by this share reaches it, as before a gap."""

_THIN = 0.05
_LOST = 0.5
"""A tail is cut off if, continued, it would hold less than this probability; with more, the end is
a bound. That matters to a quantile if it is this share of the probability beyond it."""

_STRETCH = 0.05
"""The share of the domain, at each end, that shows how high a tail is there."""

_PARTS = 3, 10
"""The spans of the marginal of one variable and of two, for each of the joint spline's. A thin
sheet leaves sharp folds in the second."""

_GAINED = 0.005
"""The share by which interpolation may change a pair's mass."""

_SHARES = ((0, 1), (-1, 1), (0, 100))


@cache
def to_integral(order: int) -> FloatArray:
    """The matrix from masses at the Gauss points of [−1, 1] to the powers of the mass below."""
    points, weights = gauss_rule(order)
    density = np.linalg.inv(polynomial.polyvander(2 * points - 1, order - 1)) / (2 * weights)
    return np.asarray(polynomial.polyint(density, lbnd=-1))


class Pieces(NamedTuple):
    """Intervals of a unit coordinate, with the probability `before` each and its own `mass`.

    `powers` give the share of that mass below each point of [−1, 1].
    """

    lower: FloatArray
    upper: FloatArray
    before: FloatArray
    mass: FloatArray
    powers: FloatArray

    @classmethod
    def of(cls, ends: FloatArray, before: FloatArray, mass: FloatArray, nodes: FloatArray) -> Self:
        """From masses at their Gauss points, which need to be right up to a factor only."""
        shares = nodes / np.maximum(nodes.sum(axis=0), np.finfo(float).tiny)
        return cls(ends[0], ends[1], before, mass, to_integral(len(nodes)) @ shares)

    def take(self, index: Array) -> "Pieces":
        """Some of the pieces, in any order."""
        return Pieces(*(np.take(field, index, axis=-1) for field in self))

    def cdf(self, unit: FloatArray) -> FloatArray:
        """The probability below a point in each piece."""
        local = np.clip((unit - self.lower) / (self.upper - self.lower), 0, 1)
        share = horner(self.powers, 2 * local - 1).clip(0, 1)
        share = np.where(local * (1 - local) > 0, share, local)
        return np.asarray(np.minimum(self.before + self.mass * share, 1))

    def quantile(self, q: FloatArray) -> FloatArray:
        """The point in each piece that has this probability below it. In an atom, the middle."""
        share = np.clip((q - self.before) / np.maximum(self.mass, np.finfo(float).tiny), 0, 1)
        share = np.where(q == 1, 1, share)
        slopes = derivative(self.powers)

        def excess(points: FloatArray, going: Array) -> tuple[FloatArray, FloatArray]:
            some = slice(None) if len(going) == len(q) else going
            values = horner(self.powers[:, some], points) - share[some]
            return values, horner(slopes[:, some], points)

        is_inside = share * (1 - share) > 0
        roots = find_roots(excess, np.where(is_inside, 2 * share - 1, np.nan), -1, 1, 1e-6)
        local = np.where(is_inside, (roots + 1) / 2, share)
        local = np.where(((self.lower < 0) | (self.upper > 1)) & ~np.isnan(q), 0.5, local)
        return np.asarray(np.minimum(self.lower + local * (self.upper - self.lower), self.upper))


@dataclass(frozen=True, eq=False)
class Marginals:
    """The pieces of one variable for a block of samples. They ascend, and leave out what is empty.

    Points come in a row, each with the number of its sample.
    """

    axis: Axis
    sample: Array
    pieces: Pieces

    @classmethod
    def of(cls, densities: Densities, variable: int, tail: FloatArray | float = TAIL) -> Self:
        """Of densities with data. Each is accurate down to a tail of this probability."""
        axis = densities.axes[variable]
        count = len(densities)
        if densities.is_spline:
            sample, ends, nodes = _of_splines(densities, variable, np.reshape(tail, (-1, 1)))
        else:
            masses = margin(densities.masses, variable)
            sample, cell = np.nonzero(masses)
            ends = axis.unit_edges[[cell, cell + 1]]
            nodes = masses[None, sample, cell]
        # Each sample is summed in a row of its own, to keep the digits of its lower tail.
        column = np.arange(len(sample)) - np.searchsorted(sample, sample)
        below = np.zeros((count, column.max() + 2))
        below[sample, column + 1] = mass = nodes.sum(axis=0)
        totals = below.cumsum(axis=1, out=below)[sample, -1]
        return cls(
            axis, sample, Pieces.of(ends, below[sample, column] / totals, mass / totals, nodes)
        )

    def cdf(self, sample: Array, unit: FloatArray) -> FloatArray:
        """The probability below each unit point."""
        return self._last(self.pieces.lower, sample, unit, "right").cdf(unit)

    def quantile(self, sample: Array, q: FloatArray) -> FloatArray:
        """The least unit point at which the distribution function reaches each q."""
        reach = np.where(q < 1, q * (1 - _ROUNDING), 2)
        return self._last(self.pieces.before, sample, reach, "left").quantile(q)

    def _last(self, starts: FloatArray, sample: Array, values: FloatArray, side: str) -> Pieces:
        """The last piece of each sample that starts before a value, or else its first."""
        # Complex numbers sort by sample, and then by value.
        keys = np.where(
            np.diff(self.sample, prepend=-1), self.sample - 2j, self.sample + 1j * starts
        )
        found = keys.searchsorted(sample + 1j * np.nan_to_num(values), side)  # type: ignore[call-overload]
        return self.pieces.take(found - 1)

    def cut_off(self) -> FloatArray:
        """The probability that a thin tail would have beyond each sample's two ends.

        An end is a true bound if it has an atom, or lies at zero, or at the end of a share's range.
        """
        beyond = np.zeros((self.sample[-1] + 1, 2))
        axis = self.axis
        if not axis.degree or axis.periodic or tuple(axis.breaks[[0, -1]]) in _SHARES:
            return beyond
        for side, at in enumerate([self.pieces.lower == 0, self.pieces.upper == 1]):
            if axis.atoms[side] is None and axis.breaks[-side] not in (0, -0.5):
                last = self.pieces.take(np.flatnonzero(at))
                outward = np.array(2.0 * side - 1)
                slopes = derivative(last.powers)
                height = horner(slopes, outward).clip(0)
                fall = -outward * horner(derivative(slopes), outward)
                fall = np.maximum(fall, height * (last.upper - last.lower) / 2 + 1e-300)
                beyond[self.sample[at], side] = last.mass * height**2 / fall
        # A sliver at the very end says little. No tail goes on higher than its last stretch.
        samples = np.arange(len(beyond))
        below, up_to = (
            self.cdf(samples, np.full(len(samples), u)) for u in (_STRETCH, 1 - _STRETCH)
        )
        most = np.column_stack([below, 1 - up_to]) / _STRETCH
        return np.asarray(np.minimum(beyond, most) * (beyond < _THIN))


def _of_splines(
    densities: Densities, variable: int, tail: FloatArray
) -> tuple[Array, FloatArray, FloatArray]:
    """The pieces' samples, their two ends, and the masses at their Gauss points."""
    orders = [FINE_ORDER if i == variable else ORDER for i in range(len(densities.axes))]
    others = tuple(i for i in range(len(orders)) if i != variable)
    patches = resolve(to_patches([densities]), len(densities), depth=np.log(tail))
    masses = [each.sum(axis=others) for _, each in node_masses(patches, len(densities), orders)]
    ends = patches.group + 1j * np.stack([patches.lower[variable], patches.upper[variable]])
    edges, index = np.unique(ends, return_inverse=True)
    first, last = index.reshape(2, -1)
    strips, strip = np.unique(first * len(edges) + last, return_inverse=True)
    below = to_integral(FINE_ORDER) @ group_sums(np.concatenate(masses, axis=1), strip, len(strips))
    # A strip of patches may span several pieces, where its neighbors were halved more often.
    first, last = np.divmod(strips, len(edges))
    strip = np.repeat(np.arange(len(strips)), last - first)
    piece = first[strip] + np.arange(len(strip)) - np.searchsorted(strip, strip)
    places = edges.imag
    points, weights = gauss_rule(FINE_ORDER)
    start = places[first[strip]]
    width = (places[last] - places[first])[strip]
    share = (places[piece + 1] - places[piece]) / width
    local = (places[piece] - start) / width + points[:, None] * share
    parts = horner(derivative(below)[:, strip], 2 * local - 1)
    used, piece = np.unique(piece, return_inverse=True)
    nodes = group_sums(np.maximum(parts, 0) * (2 * weights[:, None] * share), piece, len(used))
    return edges.real[used].astype(int), places[[used, used + 1]], nodes


def marginal_densities(splines: Densities, variable: int, cells: Axis) -> FloatArray:
    """The arithmetic marginals at the nodes of some cells, normalized on them."""
    return normalize(_at_nodes(splines.ordered([variable]), (cells,)), (cells,))


def marginal_axes(axes: Axes, keep: Sequence[int]) -> Axes:
    """Those of `arithmetic_marginal`."""
    parts = _PARTS[len(keep) > 1]
    return tuple(refined(a, parts, a.degree) if (a := axes[i]).degree else a for i in keep)


def arithmetic_marginal(densities: Densities, keep: Sequence[int]) -> Densities:
    """The density of some variables. A spline's is no spline, and is interpolated by a finer
    one."""
    ordered = densities.ordered(keep)
    axes = marginal_axes(densities.axes, keep)
    if not densities.is_spline:
        return Densities.of_masses(margin(ordered.masses, *range(len(keep))), axes)
    logs = _at_nodes(ordered, axes)
    logs = contract(logs, [np.linalg.inv(a.basis(a.unit_nodes)) for a in axes])
    if len(keep) == 2:
        gained = log_integral(logs, axes) - log_integral(densities.logs, densities.axes)
        if (np.abs(gained) > _GAINED).any():
            warn(
                f"The marginal of {axes[0].name!r} and {axes[1].name!r} is sharper than a spline "
                f"can follow, and misplaces {-np.expm1(-np.nanmax(np.abs(gained))):.1%} of its "
                "mass. Fit those two alone.",
                FitWarning,
            )
    return Densities(logs, axes)


def _at_nodes(splines: Densities, axes: Axes) -> FloatArray:
    """The log-densities of the first variables, at the nodes of other bases for them."""
    rest = splines.axes[len(axes) :]
    pairs = zip(splines.axes, axes, strict=False)
    factors = [own.basis(new.unit_nodes) for own, new in pairs] + [np.ones(a.size) for a in rest]
    logs = contract(splines.logs, factors)
    if rest:
        logs = log_integral(logs.reshape(-1, *shape_of(rest)), rest)
    return logs.reshape(len(splines), *shape_of(axes))


def quantiles(densities: Densities, variable: int, q: FloatArray) -> tuple[FloatArray, Array]:
    """The least values at which the distribution function of a variable reaches each q, and
    whether the domain cuts one of a sample's short. `q` has a row for each sample."""
    tails = np.stack([q, 1 - q], axis=2)
    is_cut = np.zeros(len(densities), bool)
    tails[~(tails > 0)] = 1

    def solve(rows: Array) -> FloatArray:
        least = tails[rows].min(axis=1, initial=1)
        marginals = Marginals.of(densities[rows], variable, least.min(axis=1))
        is_cut[rows] = (marginals.cut_off() > _LOST * least).any(axis=1)
        unit = marginals.quantile(np.arange(len(rows)).repeat(q.shape[1]), q[rows].ravel())
        return marginals.axis.from_unit(unit).reshape(len(rows), -1)

    return for_valid_rows(solve, q.shape[1:], densities), is_cut
