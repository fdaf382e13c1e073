"""Densities in the variables' own units, which regions and modes refer to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import flat, outer
from xbayes.core.distribution.marginals import Marginals
from xbayes.core.integration.gauss_rules import group_maximum, normalized, resolve
from xbayes.core.integration.patches import (
    Densities,
    Patches,
    bernstein,
    for_valid_rows,
    halve_until,
    interpolation,
    to_patches,
)
from xbayes.core.space.axis import Axis
from xbayes.core.typing import Array, FloatArray

_JACOBIAN = (1e-5, 20)
_JACOBIAN_OF_THREE = (1e-3, 7)
"""How closely cubic pieces follow the logarithm of a scale's Jacobian, and the halvings after which
they stop short of a singularity, as that of a square root at 0."""

_NEAR_POLE = 1e-3
_FALSE_POLE = 0.02
"""A domain that starts within this share of its end feels that singularity. With less than this
probability before a valley, that is an artifact."""

_PEAK_ERROR = 1e-12
"""The nats by which a peak may be missed. Its place is off by the root of that, in its widths."""


def cell_heights(grids: Densities) -> FloatArray:
    """The density in each cell. Atoms take no room, so theirs is infinite."""
    ordinary = outer([~axis.is_atom(axis.unit_nodes) for axis in grids.axes])
    return np.where(ordinary, grids.masses / outer([axis.widths for axis in grids.axes]), np.inf)


def log_stretch(axis: Axis, unit: FloatArray, floor: FloatArray | float) -> FloatArray:
    """What turns a log-density in the unit coordinate into a height. Zero on a linear scale.

    It is constant below a `floor`.
    """
    if axis.scale.name == "linear":
        return np.zeros(unit.shape)
    jacobian = axis.jacobian(np.maximum(unit, floor))
    return np.asarray(np.log(np.minimum(jacobian * axis.length, 1e300)))


def _floors(densities: Densities, variable: int) -> FloatArray:
    """The valley that parts a root's pole at zero from the bulk, or zero.

    A spline's density never vanishes, so the Jacobian makes it infinite there, whatever the data.
    """
    axis = densities.axes[variable]
    count = len(densities)
    if axis.scale.name != "sqrt" or axis.breaks[0] > _NEAR_POLE * axis.breaks[-1]:
        return np.zeros(count)
    edges = _jacobian_edges(axis, *_JACOBIAN)
    edges = edges[(edges >= 0) & (edges <= 1)]
    below = Marginals.of(densities, variable).cdf(
        np.arange(count).repeat(len(edges)), np.tile(edges, count)
    )
    masses = np.diff(below.reshape(count, -1), axis=1)
    heights = masses / np.diff(axis.from_unit(edges))
    before = masses.cumsum(axis=1) - masses
    is_near = before[:, :-1] < _FALSE_POLE * masses.sum(axis=1, keepdims=True)
    rises = is_near & (np.diff(heights, axis=1) > 0)
    return np.where(rises.any(axis=1), edges[rises.argmax(axis=1) + 1], 0)


@dataclass(frozen=True, eq=False)
class Heights:
    """Splines without their atoms. A height is the log of the density times the domain's size.

    Attributes
    ----------
    densities
        They are normalized.
    patches, masses
        Resolved patches whose first function is the log-density and whose last is the height, and
        their probabilities.
    floors
        For each variable and sample, that of `log_stretch`.
    """

    densities: Densities
    patches: Patches
    masses: FloatArray
    floors: Sequence[FloatArray]

    @classmethod
    def of(cls, densities: Densities, tail: FloatArray | float = 1.0) -> Self:
        """Of splines with data. Each is accurate down to a tail of this probability."""
        axes = densities.axes
        count = len(densities)
        linear = all(axis.scale.name == "linear" for axis in axes)
        degree = max(1 if linear else 3, *(axis.degree for axis in axes))
        limits = _JACOBIAN if len(axes) < 3 else _JACOBIAN_OF_THREE
        edges = [_jacobian_edges(axis, *limits)[None] for axis in axes]
        patches = to_patches([densities], edges, degree=degree)
        patches = resolve(patches, count, depth=np.log(tail).reshape(-1, 1))
        patches, (masses,), (totals,) = normalized(patches, count)
        if any(axis.atom_count for axis in axes):
            ordinary = np.asarray(((patches.lower >= 0) & (patches.upper <= 1)).all(axis=0))
            patches = patches.select(ordinary)
            masses = masses[ordinary]
        floors = [_floors(densities, i) for i in range(len(axes))]
        if not linear:
            points, inverse = interpolation(degree)
            heights = patches.logs[0].copy()
            for i, axis in enumerate(axes):
                stretch = inverse @ log_stretch(
                    axis, patches.points(i, points), floors[i][patches.group]
                )
                np.moveaxis(heights, i, -2)[...] += stretch
            patches = patches.with_logs(np.stack([patches.logs[0], heights]))
        logs = densities.logs - totals.reshape(-1, *[1] * len(axes))
        return cls(Densities(logs, axes), patches, masses, floors)

    def at(self, sample: Array, units: Sequence[FloatArray]) -> FloatArray:
        """The heights at a row of unit points, each with the number of its sample."""
        each = zip(self.densities.axes, units, self.floors, strict=True)
        stretch = sum(log_stretch(axis, unit, floors[sample]) for axis, unit, floors in each)
        return np.asarray(self.densities.at(sample, units).logs + stretch)

    def peaks(self) -> tuple[FloatArray, FloatArray]:
        """Each sample's largest height and its unit point, by branch and bound.

        A patch's corners are values, and its largest coefficient is a bound.
        """
        best = np.full(len(self.densities), -np.inf)
        ndim = len(self.densities.axes)

        def corners(some: Patches) -> FloatArray:
            ends = tuple(slice(None, None, degree) for degree in some.degrees)
            return np.asarray(some.logs[0][ends].reshape(2**ndim, -1))

        def may_be_higher(some: Patches) -> Array:
            np.maximum.at(best, some.group, corners(some).max(axis=0))
            ranges = some.ranges(some.logs[0])
            return np.asarray(
                (some.highest[0] > best[some.group] + _PEAK_ERROR)
                & (ranges > ranges.max(axis=0) / 4)
            )

        high = self.patches.highest[-1]
        least = group_maximum(self.patches.lowest[-1], self.patches.group, len(best))
        some = self.patches.select(high >= least[self.patches.group])
        some = halve_until(some.with_logs(some.logs[-1:]), may_be_higher)
        values = corners(some)
        order = np.lexsort((-values.max(axis=0), some.group))
        first = order[np.diff(some.group[order], prepend=-1) > 0]
        is_upper = np.unravel_index(values[:, first].argmax(axis=0), (2,) * ndim)
        return best, np.where(is_upper, some.upper[:, first], some.lower[:, first])


@lru_cache(maxsize=16)
def _jacobian_edges(axis: Axis, error: float, halvings: int) -> FloatArray:
    """Unit edges between which the logarithm of the Jacobian is a cubic, near enough."""
    edges = axis.unit_edges
    points, inverse = interpolation(3)
    at_middle = bernstein(3, np.array(0.5)) @ inverse
    for _ in range(halvings):
        middles = (edges[:-1] + edges[1:]) / 2
        logs = np.log(axis.jacobian(edges[:-1] + points[:, None] * np.diff(edges)))
        coarse = np.abs(at_middle @ logs - np.log(axis.jacobian(middles))) > error
        if not coarse.any():
            break
        edges = np.union1d(edges, middles[coarse])
    return edges


def modes(densities: Densities) -> FloatArray:
    """(samples, variables): where each density is highest, atoms aside."""
    axes = densities.axes

    def of_splines(rows: Array) -> FloatArray:
        units = Heights.of(densities[rows]).peaks()[1]
        pairs = zip(axes, units, strict=True)
        return np.column_stack([a.from_unit(u % 1 if a.periodic else u) for a, u in pairs])

    def of_grids(rows: Array) -> FloatArray:
        heights = np.nan_to_num(cell_heights(densities[rows]), posinf=0)
        cells = np.unravel_index(flat(heights).argmax(axis=1), heights.shape[1:])
        nodes = np.column_stack([axis.nodes[cell] for axis, cell in zip(axes, cells, strict=True)])
        return np.where(flat(heights).max(axis=1, keepdims=True) > 0, nodes, np.nan)

    return for_valid_rows(of_splines if densities.is_spline else of_grids, (len(axes),), densities)
