"""The geometry of the Bayes space, on clr values of grids and splines alike."""

import math
from collections.abc import Container, Iterable
from itertools import combinations

import numpy as np
import scipy

from xbayes.core.arrays.tensor import contract, flat, outer, per_sample
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array, FloatArray

_ROUNDING = 1e-12
"""A clr whose root mean square is smaller is the neutral element, up to rounding."""


def center(logs: Array, axes: Axes) -> FloatArray:
    """Subtract each sample's mean under the reference."""
    mean = flat(logs) @ outer([axis.shares for axis in axes]).ravel()
    return np.asarray(logs - per_sample(mean, logs))


def marginal(clr: FloatArray, axes: Axes, keep: Container[int]) -> FloatArray:
    """Average a clr over the other axes: the geometric marginal f_X. They stay, with length one."""
    means = [np.ones(1) if i in keep else axis.shares[None] for i, axis in enumerate(axes)]
    return contract(clr, means)


def subsets(count: int) -> list[tuple[int, ...]]:
    """Those of so many variables: each one, each pair, and so on."""
    return [each for size in range(count) for each in combinations(range(count), size + 1)]


def split(clr: FloatArray, axes: Axes, integral: bool = False) -> dict[tuple[int, ...], FloatArray]:
    """The part of each of the `subsets`: its marginal, less the parts within it (Genest, Hron and
    Nešlehová 2023). With `integral` the marginals are integrals over the other axes, not means."""
    parts: dict[tuple[int, ...], FloatArray] = {}
    for own in subsets(len(axes)):
        total = math.prod(axis.total for i, axis in enumerate(axes) if integral and i not in own)
        within = [part for other, part in parts.items() if set(other) < set(own)]
        whole = clr if len(own) == len(axes) else marginal(clr, axes, own) * total
        parts[own] = whole - sum(within[1:], within[0]) if within else whole
    return parts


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


def part_norms(parts: Iterable[FloatArray], axes: Axes) -> list[FloatArray]:
    """Those of parts that are constant along some axes."""
    return [norm(np.broadcast_to(each, (len(each), *shape_of(axes))), axes) for each in parts]


def deviance(
    whole: FloatArray, independent: FloatArray, interaction: FloatArray, total: float
) -> dict[str, FloatArray]:
    """The paper's Δ² and R², beside their norms, under a measure of this total."""
    neutral = whole <= _ROUNDING * math.sqrt(total)
    return {
        "norm": whole,
        "norm_independent": independent,
        "norm_interaction": interaction,
        "deviance": interaction**2,
        "relative_deviance": (interaction / np.where(neutral, np.nan, whole)) ** 2,
    }
