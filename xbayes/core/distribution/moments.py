"""Means, standard deviations and the covariance, in the variables' own units."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xbayes.core.integration.gauss_rules import ORDER, node_masses, resolve
from xbayes.core.integration.patches import Densities, for_valid_rows, merge_edges, to_patches
from xbayes.core.space.axis import Axis, find_pole, gauss_rule
from xbayes.core.typing import FloatArray

_DEPTH = math.log(1e-2)
"""Tails weigh more in a variance than in the total mass, so they are resolved this much deeper."""

_STEP = 0.75
"""The longest piece in radians or on a log scale, on which the rule follows the variable too."""

_NO_DIRECTION = 1e-7
"""A mean resultant length below this is the error of integration, and points nowhere."""


@dataclass(frozen=True)
class Moments:
    """`mean` and `std` have a row for each variable. `covariance` has one for each pair."""

    mean: FloatArray
    std: FloatArray
    covariance: FloatArray


def moments(densities: Densities) -> Moments:
    """The first two moments. Those of a periodic variable are circular, and leave out a pole."""
    ndim = len(densities.axes)
    shape = (2 * ndim + math.comb(ndim, 2),)
    found = for_valid_rows(lambda rows: _moments(densities[rows]), shape, densities).T
    return Moments(*np.split(found, [ndim, 2 * ndim]))


def _extent(axis: Axis) -> float:
    """The length of the domain in the argument of the exp or sine that gives the variable."""
    if axis.periodic:
        return 2 * np.pi
    return axis.length if axis.scale.name in ("log", "asinh") else 0


def _moments(densities: Densities) -> FloatArray:
    axes = densities.axes
    count = len(densities)
    pole = find_pole(densities.axes)
    cuts = [np.linspace(0, 1, math.ceil(_extent(axis) / _STEP) + 1) for axis in axes]
    edges = [merge_edges(axis, each[None]) for axis, each in zip(axes, cuts, strict=True)]
    depth = _DEPTH - 2 * max(0 if axis.periodic else _extent(axis) for axis in axes)
    patches = resolve(to_patches([densities], edges), count, depth=depth)
    simple = [not (a.degree or a.periodic) and a.scale.name == "linear" for a in axes]
    orders = [2 if is_simple else ORDER for is_simple in simple]
    # Powers are taken about the heaviest patch, so that a narrow density keeps its digits.
    heaviest = np.lexsort((patches.mean[0] + patches.log_area, patches.group))
    heaviest = heaviest[np.cumsum(np.bincount(patches.group, minlength=count)) - 1]
    middles = (patches.lower[:, heaviest] + patches.upper[:, heaviest]) / 2
    origins = [axis.from_unit(middle) for axis, middle in zip(axes, middles, strict=True)]
    pairs = list(combinations(range(len(axes)), 2))
    sums = np.zeros((3 * len(axes) + len(pairs), count))
    for some, masses in node_masses(patches, count, orders):
        terms = []
        values = []
        for i, axis in enumerate(axes):
            points = some.points(i, gauss_rule(orders[i])[0])
            values.append(axis.from_unit(points) - origins[i][some.group])
            own = masses.sum(axis=tuple(j for j in range(len(axes)) if j != i))
            first = values[i]
            second = values[i] ** 2
            if axis.periodic:
                angles = values[i] * (2 * np.pi / axis.length)
                first = np.sin(angles)
                second = 2 * np.sin(angles / 2) ** 2
                own = own if pole is None else own * (some.lower[pole[0]] >= 0)
            terms += [own.sum(axis=0), (own * first).sum(axis=0), (own * second).sum(axis=0)]
        for i, j in pairs:
            others = tuple(set(range(len(axes))) - {i, j})
            own = masses.sum(axis=others) if others else masses
            terms.append((np.einsum("ijn,jn->in", own, values[j]) * values[i]).sum(axis=0))
        for total, term in zip(sums, terms, strict=False):
            total += np.bincount(some.group, term, count)
    sums, products = np.split(sums, [3 * len(axes)])
    with np.errstate(divide="ignore", invalid="ignore"):
        first = sums[1::3] / sums[::3]
        second = sums[2::3] / sums[::3]
        means = first + origins
        stds = np.sqrt(np.maximum(second - first**2, 0))
        for i, axis in enumerate(axes):
            if axis.periodic:
                means[i], stds[i] = _circular(axis, origins[i], first[i], 1 - second[i])
    first[[axis.periodic for axis in axes]] = np.nan
    covariances = [
        each / sums[3 * i].clip(1e-300) - first[i] * first[j]
        for (i, j), each in zip(pairs, products, strict=True)
    ]
    return np.column_stack([*means, *stds, *covariances])


def _circular(
    axis: Axis, origin: FloatArray, sine: FloatArray, cosine: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean direction, and the circular standard deviation √(−2 log R)."""
    radius = axis.length / (2 * np.pi)
    resultant = np.minimum(np.hypot(sine, cosine), 1)
    unit = axis.unit(origin + radius * np.arctan2(sine, cosine))
    mean = axis.from_unit(np.where(unit > 1 - 1e-9, 0, unit))
    resultant = np.where(resultant < _NO_DIRECTION, 0, resultant)
    return np.where(resultant > 0, mean, np.nan), radius * np.sqrt(-2 * np.log(resultant))
