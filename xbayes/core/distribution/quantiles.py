"""Quantiles of one variable, from its marginal density as a piecewise polynomial."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from xbayes.core.arrays.tensor import margin
from xbayes.core.distribution.integration import ORDER, node_masses, resolve, rule
from xbayes.core.distribution.patches import Densities, for_valid_rows, to_patches
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray

_MOST_STEPS = 60
"""Steps of Newton's method or of bisection, which alone reaches the last digit in fewer."""

_ROUNDING = 1e-14
"""A cumulative probability that falls short of q by this share reaches it, as before a gap."""

_THIN, _LOST = 0.05, 0.5
"""A tail is cut off if, continued, it would hold less than this probability; with more, the end is
a bound. That matters to a quantile if it is this share of the probability beyond it."""

_SHARES = ((0, 1), (-1, 1), (0, 100))


@dataclass(frozen=True)
class _Marginals:
    """Pieces that ascend within each sample. `series` is the density on [−1, 1], by Legendre."""

    sample: Array
    lower: FloatArray
    upper: FloatArray
    series: FloatArray


def quantiles(densities: Densities, variable: int, q: FloatArray) -> tuple[FloatArray, Array]:
    """The least values at which the distribution function of a variable reaches each q, and
    whether the domain cuts one of a sample's short. `q` has a row for each sample."""
    axis = densities.axes[variable]
    if not densities.is_spline:
        densities, variable = Densities.of_masses(margin(densities.masses, variable), (axis,)), 0
    tails = np.minimum(q, 1 - q)
    depth = math.log(tails[tails > 0].min(initial=1))

    is_cut = np.zeros(len(densities), bool)

    def solve(rows: Array) -> FloatArray:
        pieces = _marginals(densities[rows], variable, depth)
        piece, share = _locate(pieces, len(rows), q[rows])
        if densities.is_spline:
            is_cut[rows] = cuts_short(axis, *_ends(pieces, len(rows)), q[rows])
        local = (_invert(pieces.series[:, piece], share) + 1) / 2
        lower, upper = pieces.lower[piece], pieces.upper[piece]
        local = np.where(axis.is_atom((lower + upper) / 2), 0.5, local)
        return axis.from_unit(np.clip(lower + local * (upper - lower), lower, upper))

    return for_valid_rows(solve, q.shape[1:], densities), is_cut


def cuts_short(axis: Axis, heights: FloatArray, falls: FloatArray, q: FloatArray) -> Array:
    """Whether the domain ends in a thin tail that would hold much of what lies beyond a q.

    `heights` and `falls` are each marginal density and its outward fall at the two unit ends. An
    end is a true bound if it has an atom, or lies at zero, or at the end of a share's range.
    """
    ends = tuple(axis.breaks[[0, -1]])
    is_open = [
        atom is None and end not in (0, -0.5) for atom, end in zip(axis.atoms, ends, strict=True)
    ]
    beyond = heights**2 / np.maximum(falls, heights + 1e-300) * is_open * (ends not in _SHARES)
    tails = np.stack([q, 1 - q], axis=-1)
    lost = (beyond * (beyond < _THIN))[:, None] > _LOST * tails
    return np.asarray((lost & (tails > 0)).any(axis=(1, 2)))


def _ends(pieces: _Marginals, samples: int) -> tuple[FloatArray, FloatArray]:
    """Each density at the two unit ends, and how steeply it falls outward there."""
    heights, falls = np.zeros((2, samples, 2))
    degrees, totals = np.arange(len(pieces.series)), np.bincount(pieces.sample, pieces.series[0])
    for side, (at, signs) in enumerate(
        ((pieces.lower == 0, (-1.0) ** degrees), (pieces.upper == 1, 1.0**degrees))
    ):
        rows, width = pieces.sample[at], (pieces.upper - pieces.lower)[at]
        series = pieces.series[:, at].T * signs / (totals[rows] * width)[:, None]
        heights[rows, side] = series.sum(axis=1).clip(0)
        falls[rows, side] = -series @ (degrees * (degrees + 1)) / width
    return heights, falls


@cache
def _to_series(order: int) -> FloatArray:
    """The matrix from masses at the Gauss points to the Legendre series of their density."""
    vandermonde = legendre.legvander(2 * rule(order)[0] - 1, order - 1)
    return np.asarray((vandermonde * (np.arange(order) + 0.5)).T)


def _marginals(densities: Densities, variable: int, depth: float) -> _Marginals:
    # Interpolation takes twice the points of integration for the same accuracy.
    order = 2 * ORDER if densities.is_spline else 1
    orders = [order if i == variable else ORDER for i in range(len(densities.axes))]
    others = tuple(i for i in range(len(orders)) if i != variable)
    patches = resolve(to_patches([densities]), len(densities), depth=depth)
    masses = [each.sum(axis=others) for _, each in node_masses(patches, len(densities), orders)]
    # Complex numbers sort by sample, and then by place.
    ends = patches.group + 1j * np.stack([patches.lower[variable], patches.upper[variable]])
    edges, index = np.unique(ends, return_inverse=True)
    first, last = index.reshape(2, -1)
    strips, strip = np.unique(first * len(edges) + last, return_inverse=True)
    series = _to_series(order) @ _sums(np.concatenate(masses, axis=1), strip, len(strips))
    # A strip of patches may span several pieces, where its neighbors were halved more often.
    first, last = np.divmod(strips, len(edges))
    strip = np.repeat(np.arange(len(strips)), last - first)
    piece = first[strip] + np.arange(len(strip)) - np.searchsorted(strip, strip)
    places, (points, weights) = edges.imag, rule(order)
    start, width = places[first[strip]], (places[last] - places[first])[strip]
    share = (places[piece + 1] - places[piece]) / width
    local = (places[piece] - start) / width + points[:, None] * share
    parts = legendre.legval(2 * local - 1, series[:, strip], tensor=False)
    used, piece = np.unique(piece, return_inverse=True)
    totals = _sums(np.maximum(parts, 0) * (2 * weights[:, None] * share), piece, len(used))
    sample = edges.real[used].astype(int)
    return _Marginals(sample, places[used], places[used + 1], _to_series(order) @ totals)


def _sums(rows: FloatArray, group: Array, count: int) -> FloatArray:
    return np.array([np.bincount(group, row, count) for row in rows])


def _locate(pieces: _Marginals, samples: int, q: FloatArray) -> tuple[Array, FloatArray]:
    """The piece of each quantile, and the share of that piece's mass that lies below it."""
    first = np.searchsorted(pieces.sample, np.arange(samples + 1))
    column = np.arange(len(pieces.sample)) - first[pieces.sample]
    masses = np.zeros((samples, column.max() + 1))
    masses[pieces.sample, column] = pieces.series[0]
    below = masses.cumsum(axis=1)
    target, rows = q * below[:, -1:], np.arange(samples)[:, None]
    found = np.searchsorted((rows + 1j * below).ravel(), rows + 1j * target * (1 - _ROUNDING))
    found = np.where(q < 1, found - rows * below.shape[1], np.diff(first)[:, None] - 1)
    mass = np.maximum(masses[rows, found], np.finfo(float).tiny)
    share = np.clip((target - np.where(found > 0, below[rows, found - 1], 0)) / mass, 0, 1)
    return first[:-1, None] + found, np.where(q < 1, share, 1)


def _invert(series: FloatArray, share: FloatArray) -> FloatArray:
    """Where on [−1, 1] the integral of a density reaches a share of the whole."""
    integral, target = legendre.legint(series, lbnd=-1), 2 * series[0] * share
    low, high, point = -np.ones(share.shape), np.ones(share.shape), 2 * share - 1
    moving = (share > 0) & (share < 1)
    for _ in range(_MOST_STEPS):
        excess = legendre.legval(point, integral, tensor=False) - target
        moving &= np.abs(excess) > _ROUNDING * series[0]
        if not moving.any():
            break
        low, high = np.where(excess < 0, point, low), np.where(excess > 0, point, high)
        with np.errstate(all="ignore"):
            newton = point - excess / legendre.legval(point, series, tensor=False)
        step = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        point = np.where(moving, step, point)
    return point
