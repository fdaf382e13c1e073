"""Gauss rules on patches, and halving patches until those rules are accurate."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.arrays.tensor import outer
from xbayes.core.integration.patches import (
    Densities,
    Patches,
    along,
    bernstein,
    for_valid_rows,
    from_bernstein,
    halve_until,
    to_patches,
)
from xbayes.core.space.axis import Axes, gauss_rule
from xbayes.core.typing import Array, FloatArray

ORDER = 6
"""Gauss points along a patch. More allow larger patches, and make each cost more."""

_TOLERANCE = 1e-7, 1e-7, 1e-4
"""The bound on a patch's error, as a share of its group's mass, by the number of variables. True
errors are far smaller."""

_FLOOR_OF_THREE = math.log(1e-7)
"""The least `floor` for three variables. A lower one resolves empty space, in too many patches."""

_ELLIPSES = np.array([2.0, 3, 4.5, 7, 12, 30, 200])
"""The sizes of the Bernstein ellipses on which the error is bounded. More give a closer bound."""

LEAST_LOG = -700.0
"""Logarithms are raised to this before exp, which is slow where it underflows."""


@cache
def _at_rule(degree: int, order: int) -> FloatArray:
    return bernstein(degree, gauss_rule(order)[0])


def _log_error(patches: Patches, variable: int, exactness: int) -> FloatArray:
    """The relative error of a rule that is exact below a degree, on exp of each function.

    It falls as ρ^−exactness times the largest value on the ellipse of size ρ (Trefethen,
    Approximation Theory and Approximation Practice, chapters 8 and 19).
    """
    degree = patches.degrees[variable]
    terms = np.abs(along(from_bernstein(degree, "chebyshev")[1:], patches.logs, variable + 1))
    terms = terms.max(axis=tuple(i + 1 for i in range(len(patches.lower)) if i != variable))
    bounds = (_ELLIPSES[:, None] ** np.arange(1, degree + 1) / 2) @ terms
    bounds -= exactness * np.log(_ELLIPSES)[:, None]
    return np.asarray(np.minimum(bounds.min(axis=1), 0))


def resolve(
    patches: Patches,
    samples: int,
    *,
    cells: int = 1,
    order: int = ORDER,
    depth: FloatArray | float = 0,
    floor: FloatArray | float = -np.inf,
) -> Patches:
    """Halve patches until a Gauss rule integrates exp of each function over each group.

    Parameters
    ----------
    samples, cells
        The groups run over the cells of each sample.
    depth
        Parts of a group down to exp(depth) of its mass are accurate too.
    floor
        Cells with less than exp(floor) of their sample's mass need no relative accuracy.
    """
    if not any(patches.degrees):
        return patches
    floor = floor if len(patches.lower) < 3 else np.maximum(floor, _FLOOR_OF_THREE)
    least = np.full((len(patches.logs), samples, cells), -np.inf)

    def too_coarse(some: Patches) -> Array:
        # By Jensen's inequality, a patch holds at least its area times exp of its mean.
        for known, found in zip(least, some.mean + some.log_area, strict=True):
            np.maximum.at(known.reshape(-1), some.group, found)
        scale = np.maximum(least + depth, least.max(axis=2, keepdims=True) + floor)
        share = some.highest + some.log_area - scale.reshape(len(least), -1)[:, some.group]
        allowed = math.log(_TOLERANCE[len(some.lower) - 1]) - np.minimum(share, 0)
        errors = (_log_error(some, i, 2 * order) for i in range(len(some.lower)))
        return np.array([(error > allowed).any(axis=0) for error in errors])

    return halve_until(patches, too_coarse)


def at_nodes(patches: Patches, orders: Sequence[int]) -> Iterator[tuple[Patches, FloatArray]]:
    """Some patches at a time, with their functions at the Gauss points in a new array."""
    step = max(1, BLOCK // math.prod(orders))
    for start in range(0, max(len(patches), 1), step):
        some = patches.select(slice(start, start + step))
        values = some.logs
        for i, (degree, order) in enumerate(zip(some.degrees, orders, strict=True)):
            values = along(_at_rule(degree, order), values, i + 1)
        yield some, values


def node_weights(orders: Sequence[int]) -> FloatArray:
    """The Gauss weights of a patch of size one."""
    return outer([gauss_rule(order)[1] for order in orders])


def node_masses(
    patches: Patches, samples: int, orders: Sequence[int]
) -> Iterator[tuple[Patches, FloatArray]]:
    """Some resolved patches at a time, with each Gauss point's mass, up to a sample's factor."""
    top = group_maximum(patches.highest[0] + patches.log_area, patches.group, samples)
    weights = node_weights(orders)[..., None]
    for some, (values, *_) in at_nodes(patches, orders):
        values += some.log_area - top[some.group]
        np.exp(np.maximum(values, LEAST_LOG, out=values), out=values)
        values *= weights
        yield some, values


def log_masses(patches: Patches, order: int = ORDER) -> FloatArray:
    """The logarithm of the integral of exp of each function over each patch."""
    if not any(patches.degrees):
        return np.asarray(patches.mean + patches.log_area)
    orders = [order] * len(patches.lower)
    parts = []
    weights = node_weights(orders).ravel()
    for some, values in at_nodes(patches, orders):
        values = values.reshape(len(values), len(weights), len(some))
        top = values.max(axis=1)
        values -= top[:, None]
        np.exp(np.maximum(values, LEAST_LOG, out=values), out=values)
        parts.append(np.log(weights @ values) + top)
    return np.asarray(np.concatenate(parts, axis=1) + patches.log_area)


def group_maximum(values: FloatArray, group: Array, count: int) -> FloatArray:
    """The largest value in each group, or −inf."""
    top = np.full(count, -np.inf)
    np.maximum.at(top, group, values)
    return top


def group_sums(rows: FloatArray, group: Array, count: int) -> FloatArray:
    """The sums of each row in each group."""
    return np.array([np.bincount(group, row, count) for row in rows], float)


def group_log_sum(logs: FloatArray, group: Array, count: int) -> FloatArray:
    """The logarithm of the sum of exp in each group."""
    top = np.maximum(group_maximum(logs, group, count), np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(np.bincount(group, np.exp(logs - top[group]), count)))


def normalized(patches: Patches, samples: int) -> tuple[Patches, FloatArray, FloatArray]:
    """Resolved patches with each function made a log-density, each patch's probabilities, and the
    logarithms of the samples' integrals."""
    masses = log_masses(patches)
    totals = np.array([group_log_sum(each, patches.group, samples) for each in masses])
    shift = totals[:, patches.group]
    logs = patches.logs - shift.reshape(len(shift), *[1] * len(patches.lower), len(patches))
    return patches.with_logs(logs), np.exp(masses - shift), totals


def log_integral(logs: FloatArray, axes: Axes) -> FloatArray:
    """The logarithm of the integral of exp(spline) over the unit coordinates, for any block."""

    def integrate(block: Densities, rows: Array) -> FloatArray:
        patches = resolve(to_patches([block[rows]]), len(rows))
        return group_log_sum(log_masses(patches)[0], patches.group, len(rows))

    blocks = Densities(logs, axes).blocks()
    return np.concatenate([for_valid_rows(partial(integrate, each), (), each) for each in blocks])
