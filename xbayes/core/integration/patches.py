"""Log-densities as polynomials on boxes of the unit coordinates, which can be halved at will.

The polynomials are in Bernstein's form. Its coefficients enclose the values and average to their
mean, so that no peak or ridge can hide between the points of a rule. A cell is a patch of degree 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from xbayes.core.arrays.tensor import flat, outer
from xbayes.core.errors import FitWarning, warn
from xbayes.core.space.axis import Axes, Axis
from xbayes.core.space.densities import log_density
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

_MOST_PATCHES = 2**17
"""Patches that halving may add to a block. More resolve narrower ridges, at 1 kB or so each."""

_BLOCK_PATCHES = 2**12
"""Patches with which a block starts. More spread the cost of a call, and leave the cache."""

_MOST_HALVINGS = 45
"""Past this, the two sides of a patch are hardly different floats."""

_TOO_NARROW = (
    "A spline has too narrow a ridge to integrate, so its result is NaN. Fit the difference of "
    "two variables in place of one of them."
)


class TooManyPatchesError(Exception):
    """A block needs more patches than may be held at once."""


@dataclass(frozen=True, eq=False)
class Densities:
    """A block of log-densities in the unit coordinates, each up to a constant.

    `logs` holds coefficients in the basis of `axes`. An empty cell has −inf.
    """

    logs: FloatArray
    axes: Axes

    @classmethod
    def read(cls, reader: ValueReader, block: Array) -> "Densities":
        """The densities that a block of values stands for."""
        if reader.axes[0].degree:
            return cls(log_density(reader.clr(block), reader.axes), reader.axes)
        return cls.of_masses(reader.masses(block), reader.axes)

    @classmethod
    def of_masses(cls, masses: FloatArray, axes: Axes) -> "Densities":
        """The densities that are flat within each cell."""
        with np.errstate(divide="ignore"):
            return cls(np.log(masses / outer([axis.unit_widths for axis in axes])), axes)

    @property
    def is_spline(self) -> bool:
        """Whether the densities vary within a patch."""
        return self.axes[0].degree > 0

    @property
    def masses(self) -> FloatArray:
        """Undo `of_masses`."""
        return np.asarray(np.exp(self.logs) * outer([axis.unit_widths for axis in self.axes]))

    def __len__(self) -> int:
        return len(self.logs)

    def __getitem__(self, rows: Array | slice) -> "Densities":
        return Densities(self.logs[rows], self.axes)

    def blocks(self) -> list["Densities"]:
        """Parts of `block_size`. Even no samples make one."""
        step = block_size(self.axes)
        return [self[start : start + step] for start in range(0, max(len(self), 1), step)]

    def ordered(self, first: Sequence[int]) -> "Densities":
        """The same with these variables first."""
        order = [*first, *(i for i in range(len(self.axes)) if i not in first)]
        logs = np.ascontiguousarray(self.logs.transpose(0, *(i + 1 for i in order)))
        return Densities(logs, tuple(self.axes[i] for i in order))

    def at(self, sample: Array, units: Sequence[FloatArray]) -> "Densities":
        """What is left of some samples at unit points of the first variables, one for each."""
        rest = self._sections(sample, units[0])
        return rest.at(np.arange(len(sample)), units[1:]) if units[1:] else rest

    def _sections(self, sample: Array, unit: FloatArray) -> "Densities":
        if (
            not self.is_spline
        ):  # A point on an edge counts to the cell above, however it is rounded.
            unit = np.where(unit < 1 - 1e-9, unit + 1e-12, unit)
        columns, values = self.axes[0].local_basis(unit)
        rows = self.logs.reshape(len(self) * self.axes[0].size, -1)
        near = rows.take(columns + self.axes[0].size * sample[:, None], axis=0)
        logs = np.einsum("nk,nkj->nj", values, near)
        return Densities(logs.reshape(len(unit), *self.logs.shape[2:]), self.axes[1:])


def block_size(axes: Axes, cuts: Sequence[int] = ()) -> int:
    """The number of samples in a block, if each axis is cut at so many more places."""
    pieces = math.prod(
        len(a.unit_edges) + n for a, n in zip(axes, cuts or [0] * len(axes), strict=True)
    )
    return max(1, (1 if axes[0].degree else 8) * _BLOCK_PATCHES // max(pieces, 16))


def for_valid_rows(
    function: Callable[[Array], FloatArray],
    shape: tuple[int, ...],
    *blocks: Densities,
    problem: str = _TOO_NARROW,
) -> FloatArray:
    """Call a function on the numbers of the samples with data, on fewer if memory is short."""
    result = np.full((len(blocks[0]), *shape), np.nan)
    pending = [np.flatnonzero(~np.isnan(sum(flat(block.logs)[:, 0] for block in blocks)))]
    while pending:
        rows = pending.pop()
        try:
            if len(rows):
                result[rows] = function(rows)
        except TooManyPatchesError:
            if len(rows) > 1:
                pending += np.array_split(rows, min(len(rows), 4))
            else:
                warn(problem, FitWarning)
    return result


def bernstein(degree: int, points: Array) -> FloatArray:
    """Bernstein's polynomials at points of [0, 1], along a new last axis."""
    k = np.arange(degree + 1)
    points = points[..., None]
    binomials = np.array([math.comb(degree, i) for i in k])
    return np.asarray(binomials * points**k * (1 - points) ** (degree - k))


@cache
def interpolation(degree: int) -> tuple[FloatArray, FloatArray]:
    """Points inside [0, 1], and the matrix from values there to Bernstein coefficients."""
    points = (chebyshev.chebpts1(degree + 1) + 1) / 2
    return points, np.asarray(np.linalg.inv(bernstein(degree, points)), float)


@cache
def from_bernstein(degree: int, to: Literal["chebyshev", "powers"]) -> FloatArray:
    """The matrix to the coefficients of other polynomials, on [−1, 1]."""
    points = interpolation(degree)[0]
    vandermonde = polynomial.polyvander if to == "powers" else chebyshev.chebvander
    terms = vandermonde(2 * points - 1, degree)
    return np.asarray(np.linalg.solve(terms, bernstein(degree, points)), float)


@cache
def _halves(degree: int) -> FloatArray:
    """De Casteljau's matrices for the lower and the upper half."""
    k = range(degree + 1)
    lower = np.array([[math.comb(i, j) / 2**i for j in k] for i in k])
    return np.stack([lower, lower[::-1, ::-1]])


def along(matrix: FloatArray, values: FloatArray, axis: int) -> FloatArray:
    """Multiply one axis of an array by a matrix."""
    before = values.shape[:axis]
    after = values.shape[axis + 1 :]
    stacked = values.reshape(math.prod(before), values.shape[axis], math.prod(after))
    return np.asarray(matrix @ stacked).reshape(*before, len(matrix), *after)


@dataclass(frozen=True, eq=False)
class Patches:
    """Boxes, each with a polynomial for each of some functions. The last axis runs over them.

    Attributes
    ----------
    group
        The sum to which each patch counts: its sample, or a cell of its sample.
    lower, upper
        The corners, by variable.
    logs
        The coefficients, by function and then by their index along each variable.
    """

    group: Array
    lower: FloatArray
    upper: FloatArray
    logs: FloatArray

    def __len__(self) -> int:
        return len(self.group)

    @property
    def degrees(self) -> list[int]:
        """The degree along each variable."""
        return [size - 1 for size in self.logs.shape[1:-1]]

    @property
    def _listed(self) -> FloatArray:
        return self.logs.reshape(len(self.logs), math.prod(self.logs.shape[1:-1]), len(self))

    @cached_property
    def highest(self) -> FloatArray:
        """An upper bound on each function."""
        return np.asarray(self._listed.max(axis=1))

    @cached_property
    def lowest(self) -> FloatArray:
        """A lower bound on each function."""
        return np.asarray(self._listed.min(axis=1))

    @cached_property
    def mean(self) -> FloatArray:
        """The mean of each function."""
        return np.asarray(self._listed.mean(axis=1))

    @cached_property
    def log_area(self) -> FloatArray:
        """The logarithm of each box's size."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log((self.upper - self.lower).prod(axis=0)))

    @staticmethod
    def ranges(logs: FloatArray) -> FloatArray:
        """How far one function's coefficients vary along each variable."""
        variables = tuple(range(logs.ndim - 1))
        return np.array([np.ptp(logs, axis=i).max(axis=variables[:-1]) for i in variables])

    def select(self, index: Array | slice) -> "Patches":
        """Some of the patches."""
        fields = self.group, self.lower, self.upper, self.logs
        if isinstance(index, slice):
            return Patches(*(field[..., index] for field in fields))
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Patches(*(field.take(index, axis=-1) for field in fields))

    def with_logs(self, logs: FloatArray) -> "Patches":
        """Other functions on the same boxes."""
        return replace(self, logs=logs)

    def points(self, variable: int, local: FloatArray) -> FloatArray:
        """The unit coordinates of points of [0, 1] in each patch."""
        lower = self.lower[variable]
        upper = self.upper[variable]
        return np.asarray(lower + local[:, None] * (upper - lower))

    def halves(self, variable: int) -> list["Patches"]:
        """The lower and the upper half of each patch."""
        first_upper = self.upper.copy()
        second_lower = self.lower.copy()
        first_upper[variable] = second_lower[variable] = (self.lower + self.upper)[variable] / 2
        first, second = (along(m, self.logs, variable + 1) for m in _halves(self.degrees[variable]))
        return [
            Patches(self.group, self.lower, first_upper, first),
            Patches(self.group, second_lower, self.upper, second),
        ]


def _joined(parts: Sequence[Patches]) -> Patches:
    fields = zip(*((p.group, p.lower, p.upper, p.logs) for p in parts), strict=True)
    return Patches(*(np.concatenate(field, axis=-1) for field in fields))


def halve_until(patches: Patches, too_coarse: Callable[[Patches], Array]) -> Patches:
    """Halve patches along the variables that a function flags, until it flags none."""
    done = []
    most = len(patches) + _MOST_PATCHES
    for _ in range(_MOST_HALVINGS):
        flags = too_coarse(patches)
        coarse = np.asarray(flags.any(axis=0))
        if not coarse.any():
            break
        done.append(patches.select(~coarse))
        if sum(map(len, done)) + (2 ** flags[:, coarse].sum(axis=0)).sum() > most:
            raise TooManyPatchesError
        parts = []
        # Patches that are halved along the same variables go together.
        patterns = 2 ** np.arange(len(flags)) @ flags
        for pattern in np.flatnonzero(np.bincount(patterns)[1:]) + 1:
            some = [patches.select(patterns == pattern)]
            for variable in range(len(flags)):
                if pattern >> variable & 1:
                    some = [half for each in some for half in each.halves(variable)]
            parts += some
        patches = _joined(parts)
    return _joined([*done, patches]) if done else patches


def merge_edges(axis: Axis, cuts: FloatArray) -> FloatArray:
    """An axis' own unit edges and these, sorted: one row for all samples, or one for each."""
    own = np.broadcast_to(axis.unit_edges, (len(cuts), len(axis.unit_edges)))
    edges = np.sort(np.concatenate([own, cuts], axis=1), axis=1)
    return edges[:, np.append(True, (np.diff(edges) > 0).any(axis=0))]


def to_patches(
    blocks: Sequence[Densities],
    edges: Sequence[FloatArray] | None = None,
    group: Array | None = None,
    degree: int | None = None,
) -> Patches:
    """Cut densities into patches. Empty ones are left out.

    Parameters
    ----------
    blocks
        The functions of the patches. They have the same unit coordinates.
    edges
        For each variable, from `merge_edges`. By default, the knots.
    group
        By sample and piece of each variable. By default, the sample.
    degree
        One degree for all variables and functions, no less than any of theirs.
    """
    edges = edges or [axis.unit_edges[None] for axis in blocks[0].axes]
    ndim = len(edges)
    shape = (len(blocks[0]), *(each.shape[1] - 1 for each in edges))
    logs = np.stack([_coefficients(block, edges, degree) for block in blocks])
    corners = np.empty((2, ndim, *shape))
    for i, each in enumerate(edges):
        corners[0, i], corners[1, i] = (spread(e, i, ndim) for e in (each[:, :-1], each[:, 1:]))
    lower, upper = corners.reshape(2, ndim, -1)
    group = np.arange(shape[0]).reshape(-1, *[1] * ndim) if group is None else group
    patches = Patches(np.broadcast_to(group, shape).ravel(), lower, upper, logs)
    filled = (upper > lower).all(axis=0) & (logs[(0,) * (ndim + 1)] > -np.inf)
    return patches if filled.all() else patches.select(filled)


def spread(values: Array, variable: int, ndim: int) -> Array:
    """Shape values by sample and piece of one variable, to broadcast over the other variables."""
    return values.reshape(len(values), *(-1 if i == variable else 1 for i in range(ndim)))


def _coefficients(block: Densities, edges: Sequence[FloatArray], degree: int | None) -> FloatArray:
    """Bernstein coefficients on each box between the edges."""
    logs = block.logs
    ndim = len(edges)
    sizes = []
    for axis, each in zip(block.axes, edges, strict=True):
        # Each turn takes the first variable, and puts it last.
        rest = logs.shape[2:]
        logs = logs.reshape(len(logs), axis.size, -1)
        if axis.degree:
            local, inverse = interpolation(degree or axis.degree)
            points = each[:, :-1, None] + np.diff(each)[..., None] * local
            matrix = (inverse @ axis.basis(points)).reshape(len(each), -1, axis.size)
            logs = logs.swapaxes(1, 2) @ matrix.swapaxes(1, 2)
        else:
            cells = np.searchsorted(axis.unit_edges[1:-1], each[:, :-1], side="right")
            logs = np.take_along_axis(logs.swapaxes(1, 2), cells[:, None], axis=2)
        sizes += [each.shape[1] - 1, (degree or axis.degree) + 1]
        logs = logs.reshape(len(logs), *rest, -1)
    order = *range(2, 2 * ndim + 1, 2), 0, *range(1, 2 * ndim, 2)
    return logs.reshape(len(logs), *sizes).transpose(order).reshape(*sizes[1::2], -1)
