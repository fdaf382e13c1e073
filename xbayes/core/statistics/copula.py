"""Moments of the copula: numbers that describe the dependence, wherever the density lies."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from xbayes.core.arrays.tensor import margin, sum_to_one
from xbayes.core.space.axis import Axes, Axis, find_pole, gauss_rule
from xbayes.core.typing import FloatArray

_DEGREES = np.arange(1, 5)
"""The polynomials in each variable's ranks. More see finer patterns, and add their noise."""

MOMENTS = len(_DEGREES) ** 2


def without_pole(masses: FloatArray, axes: Axes, points: Sequence[FloatArray]) -> FloatArray:
    """The probabilities at unit points, given that there is a direction. NaN if there never is."""
    if (pole := find_pole(axes)) is None:
        return masses
    masses = masses.copy()
    np.moveaxis(masses, pole[0] + 1, 0)[points[pole[0]] < 0] = 0
    return sum_to_one(masses)


def copula_moments(masses: FloatArray, cells: Axes, tables: FloatArray | None = None) -> FloatArray:
    """The correlations of smooth functions of the two variables' ranks, (samples, MOMENTS).

    The first is Spearman's. No increasing transformation of a variable changes them, nor does
    turning a direction, but for the rounding to cells. With `tables`, which have the same
    marginals and may have leading axes, the result is theirs.
    """
    left, right = (rank_scores(margin(masses, i), axis) for i, axis in enumerate(cells))
    moments = left.transpose(0, 2, 1) @ (masses if tables is None else tables) @ right
    return np.asarray(moments.reshape(*moments.shape[:-2], MOMENTS))


def rank_scores(shares: FloatArray, cells: Axis) -> FloatArray:
    """The mean of each function over each cell's ranks, scaled down as the function gets finer."""
    ranks = shares.cumsum(axis=1) - shares / 2
    if not cells.periodic:
        points, weights = gauss_rule(len(_DEGREES) // 2 + 1)
        within = 2 * (ranks + np.multiply.outer(points - 0.5, shares)) - 1
        values = legendre.legvander(within, len(_DEGREES))[..., 1:]
        means = np.einsum("p,pnck->nck", weights, values)
        return np.asarray(means * np.sqrt((2 * _DEGREES + 1) / _DEGREES))
    # Ranks around a circle start at the mean direction, which turns with the density.
    start = np.angle(shares @ np.exp(2j * np.pi * cells.unit_nodes)) / (2 * np.pi) % 1
    before = np.clip((start[:, None] - cells.unit_breaks[:-1]) / cells.unit_widths, 0, 1)
    ranks -= (shares * before).sum(axis=1, keepdims=True)
    harmonics = (_DEGREES + 1) // 2
    waves = np.cos(2 * np.pi * harmonics * ranks[..., None] - np.pi / 2 * (_DEGREES % 2))
    return np.asarray(waves * np.sinc(harmonics * shares[..., None]) * np.sqrt(2 / harmonics))
