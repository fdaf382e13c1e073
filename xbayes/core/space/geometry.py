"""The geometry of the Bayes space, on clr values of grids and splines alike."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array, FloatArray

_ROUNDING = 1e-12
"""A clr whose root mean square is smaller is the neutral element, up to rounding."""


class Parts(NamedTuple):
    """The orthogonal decomposition of a block of clr."""

    marginals: list[FloatArray]
    independent: FloatArray
    interaction: FloatArray


def center(logs: Array, axes: Axes) -> FloatArray:
    """Subtract each sample's mean under the reference."""
    mean = flat(logs) @ outer([axis.shares for axis in axes]).ravel()
    return np.asarray(logs - per_sample(mean, logs))


def marginal(clr: FloatArray, axes: Axes, keep: int) -> FloatArray:
    """Average a clr over every axis but one: the geometric marginal f_X.

    The other axes stay, with length one.
    """
    means = [np.ones(1) if i == keep else axis.shares[None] for i, axis in enumerate(axes)]
    return contract(clr, means)


def split(clr: FloatArray, axes: Axes, integral: bool = False) -> Parts:
    """The marginals, the independent part and the interaction.

    With `integral` the marginals are integrals over the other axes, not means.
    """
    marginals = [marginal(clr, axes, keep) for keep in range(len(axes))]
    if integral:
        total = math.prod(axis.total for axis in axes)
        marginals = [m * (total / axis.total) for m, axis in zip(marginals, axes, strict=True)]
    independent = sum(marginals[1:], marginals[0])
    return Parts([flat(m) for m in marginals], independent, clr - independent)


def whiten(clr: FloatArray, axes: Axes) -> FloatArray:
    """Coordinates in which the Bayes inner product is the dot product."""
    white = contract(clr, [axis.gram_factor for axis in axes])
    return white.reshape(*clr.shape[: -len(axes)], math.prod(shape_of(axes)))


def unwhiten(white: FloatArray, axes: Axes) -> FloatArray:
    """Undo `whiten`."""
    inverses = [
        scipy.linalg.solve_triangular(axis.gram_factor, np.eye(axis.size))
        if axis.degree
        else np.divide(1, axis.gram_factor, out=np.zeros(axis.size), where=axis.gram_factor > 0)
        for axis in axes
    ]
    return contract(white.reshape(*white.shape[:-1], *shape_of(axes)), inverses)


def inner(f: FloatArray, g: FloatArray, axes: Axes) -> FloatArray:
    """The Bayes inner product of two clr."""
    white = whiten(f, axes)
    return np.asarray(np.einsum("...i,...i->...", white, white if g is f else whiten(g, axes)))


def norm(clr: FloatArray, axes: Axes) -> FloatArray:
    """The Bayes norm."""
    return np.sqrt(inner(clr, clr, axes))


def deviance(clr: FloatArray, parts: Parts, axes: Axes) -> dict[str, FloatArray]:
    """The norms of each density and of its two parts, and the paper's Δ² and R²."""
    whole, joint = norm(clr, axes), norm(parts.interaction, axes)
    neutral = whole <= _ROUNDING * math.sqrt(math.prod(axis.total for axis in axes))
    return {
        "norm": whole,
        "norm_independent": norm(parts.independent, axes),
        "norm_interaction": joint,
        "deviance": joint**2,
        "relative_deviance": (joint / np.where(neutral, np.nan, whole)) ** 2,
    }
