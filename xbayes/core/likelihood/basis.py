"""For each sample and variable, a basis of the splines in which the penalty is diagonal.

Roughness is the third divided difference of a spline's values at its nodes, in a standardized
coordinate z. The basis is orthonormal under a wide Gaussian around the sample's data. Its first
functions are the constant, z and z², so a Gaussian has no roughness; the others follow by their
roughness, and the atoms come last. On a circle, a sine and a cosine stand for z and z², so that a
von Mises density has none. Such a basis depends neither on units nor on far, empty domain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import contract_each, flat, outer_each
from xbayes.core.likelihood.quadrature import Rules
from xbayes.core.likelihood.warps import warps_of
from xbayes.core.space.axis import Axes, Axis, find_pole
from xbayes.core.typing import Array, FloatArray

FREE = 3
"""The functions of one variable that have no roughness."""

_REACH = 2.5
"""The width of that Gaussian, in standard deviations. A wider one ties the tails down less."""

_EVERYWHERE = 1e-3
"""A share of the measure that is spread over the whole domain, to keep the basis well posed."""

_FOR_LOGARITHM = 8.0
"""The nats that another warp must win by. Along a ridge, two warps that are fitted to noise do not
match, and the interaction pays for it."""

_LOOSENING = 0.25
_TIGHTEST = 0.9999
"""The share of 1 − ρ² that it takes from the sample's correlation ρ, and the largest ρ."""

_HEAD_STARTS = 0, 0.35, 1, 1.5
"""In the sequence of functions, the rank of one that varies along so many variables counts by this
factor. Marginals see all rows in one dimension, and so carry more detail than an interaction."""


class AxisBasis(NamedTuple):
    """The bases of a batch of samples along one axis.

    Attributes
    ----------
    vectors
        The B-spline coefficients of each function, as columns.
    roughness
        Each function's, in multiples of the least that is not zero.
    extent
        Each function's mean square over the whole domain.
    terms
        The coefficients of 1, z, z², the warp's log-slope, and 1 beside a pole.
    """

    vectors: FloatArray
    roughness: FloatArray
    extent: FloatArray
    terms: FloatArray


class AxisBases:
    """Makes the bases of one variable. At a `pole`, the atom's own function is one on the interval
    and zero at the atom. It stands for the constant in products that vary with the direction."""

    def __init__(self, cells: Axis, spline: Axis, pole: bool) -> None:
        self.cells = cells
        self.spline = spline
        self.pole = pole
        nodes = spline.unit_nodes[spline.interval]
        self._nodes = np.unwrap(nodes, period=1) if spline.periodic else nodes
        self._interpolate = np.linalg.inv(spline.basis(nodes)[:, spline.interval])
        self.warps = None if spline.periodic else warps_of(cells).followed_by(spline.unit_breaks)
        self.ranks = np.r_[: len(nodes), [1] * spline.atom_count].astype(int)

    def shares(self, marginal: FloatArray) -> FloatArray:
        """The shares of the interval's cells. They are even if all counts lie on atoms."""
        inner = marginal[:, self.cells.interval]
        inner = np.where(inner.any(axis=1, keepdims=True), inner, np.diff(self.cells.unit_breaks))
        return np.asarray(inner / inner.sum(axis=1, keepdims=True))

    def make(self, marginal: FloatArray, warps: Array) -> AxisBasis:
        """The bases for these counts of the cells, under these warps."""
        shares = self.shares(marginal)
        size = len(self._nodes)
        if self.warps is None:
            terms, distances = self._on_circle(shares)
            places = np.broadcast_to(2 * np.pi * self._nodes, distances.shape)
            spacing = np.broadcast_to(self.spline.unit_widths, places.shape)
        else:
            places, log_slope = self.warps.scores(shares, warps, self._nodes)
            terms = [places**0, places, places**2, log_slope]
            distances = places
            spacing = np.gradient(np.pad(places, ((0, 0), (1, 1)), "edge"), axis=1)[:, 1:-1]
        spacing = _normalized(spacing)
        near = np.exp(-np.minimum((distances / _REACH) ** 2 / 2, 300))
        root_weights = np.sqrt(_normalized(near * spacing) + _EVERYWHERE * spacing)[:, :, None]
        weighted = root_weights * np.stack(terms, axis=2)
        free = min(FREE, size)
        rotation, triangle = np.linalg.qr(weighted[:, :, :free], "complete")
        rotation[:, :, :free] *= np.sign(np.einsum("nii->ni", triangle[:, :free]))[:, None]
        roughness = np.zeros((len(shares), self.spline.size))
        if size > free:
            rest = rotation[:, :, free:]
            differences = _third_differences(places, self.spline.periodic) @ (rest / root_weights)
            _, singular, turn = np.linalg.svd(differences, full_matrices=False)
            rest[...] = rest @ turn[:, ::-1].swapaxes(1, 2)
            singular = np.maximum(singular, 1e-14 * singular[:, :1])
            roughness[:, free:size] = (singular[:, ::-1] / singular[:, -1:]) ** 2
        values = rotation / root_weights
        vectors = np.zeros((len(shares), self.spline.size, self.spline.size))
        vectors[:, self.spline.interval, :size] = self._interpolate @ values
        for column, row in enumerate(np.delete(np.arange(self.spline.size), self.spline.interval)):
            vectors[:, row, size + column] = 1
            vectors[:, row, 0] = values[:, 0, 0]
        atoms = (0, self.spline.atom_count)
        own = np.pad(rotation.swapaxes(1, 2) @ weighted, ((0, 0), atoms, (0, 0)))[
            :, :, [0, 1, 2, 3, 0]
        ]
        if self.pole:
            vectors[:, :, size] = vectors[:, :, 0] * (np.arange(self.spline.size) > 0)
            own[:, [0, size], 4] = own[:, [size, 0], 4]
        return AxisBasis(
            vectors,
            roughness,
            np.pad((spacing[:, None] @ values**2)[:, 0], ((0, 0), atoms), constant_values=1),
            own,
        )

    def _on_circle(self, shares: FloatArray) -> tuple[list[FloatArray], FloatArray]:
        """The terms and the nodes' distances, around the mean direction."""
        angles = 2 * np.pi * self.cells.unit_nodes
        arcs = self.cells.unit_widths
        mean = (shares @ (np.exp(1j * angles) * np.sinc(arcs)))[:, None]
        std = np.sqrt(2 * (1 - np.abs(mean)) + 1e-16)
        turn = np.angle(np.exp(2j * np.pi * self._nodes - 1j * np.angle(mean)))
        terms = [turn**0, np.sin(turn) / std, 2 * (1 - np.cos(turn)) / std**2, 0 * turn]
        return terms, turn / std


def _normalized(weights: FloatArray) -> FloatArray:
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _third_differences(places: FloatArray, periodic: bool) -> FloatArray:
    """Rows whose sum of squares approximates the integral of a squared third derivative."""
    size = places.shape[1]
    starts = np.arange(size if periodic else size - FREE)
    turns, windows = np.divmod(starts[:, None] + np.arange(4), size)
    at = places[:, windows] + 2 * np.pi * turns
    gaps = at[..., :, None] - at[..., None, :]
    gaps = 2 * np.sin(gaps / 2) if periodic else gaps
    rows = np.zeros((len(places), len(windows), size))
    weights = np.sqrt(at[..., -1:] - at[..., :1]) / (gaps + np.eye(4)).prod(axis=-1)
    rows[:, np.arange(len(windows))[:, None], windows] = weights
    return rows


@dataclass(frozen=True, eq=False)
class PenaltyBasis:
    """The products of one basis for each variable. Coefficients in it are flat."""

    factors: Sequence[AxisBasis]
    direction: int | None
    """The variable that a pole has none of."""

    def take(self, rows: Array) -> "PenaltyBasis":
        """Some of the samples."""
        return PenaltyBasis(
            [AxisBasis(*(each[rows] for each in f)) for f in self.factors], self.direction
        )

    def splines(self, theta: FloatArray) -> FloatArray:
        """B-spline coefficients."""
        vectors = [factor.vectors for factor in self.factors]
        return contract_each(theta.reshape(-1, *(each.shape[1] for each in vectors)), vectors)

    def _term(self, which: dict[int, int]) -> FloatArray:
        one = 4 if self.direction in which else 0
        return outer_each([f.terms[:, :, which.get(i, one)] for i, f in enumerate(self.factors)])

    @property
    def jacobian(self) -> FloatArray:
        """The logarithm of the warps' Jacobian. It is the prior mean."""
        return np.asarray(sum(self._term({i: 3}) for i in range(len(self.factors))))

    def functions(self, rules: Rules) -> list[FloatArray]:
        """Each variable's functions at the points. A basis of one sample serves all."""
        vectors = [f.vectors[0] if len(f.vectors) == 1 else f.vectors for f in self.factors]
        return [v.swapaxes(-1, -2) @ rule.basis.T for v, rule in zip(vectors, rules, strict=True)]

    def moments(self, of_splines: FloatArray) -> FloatArray:
        """From sums of the B-splines to those of these functions."""
        return flat(contract_each(of_splines, [f.vectors.swapaxes(1, 2) for f in self.factors]))

    @cached_property
    def lines(self) -> FloatArray:
        """(samples, variables, functions): the coefficients of each z."""
        return np.stack([self._term({i: 1}) for i in range(len(self.factors))], axis=1)

    @cached_property
    def products(self) -> FloatArray:
        """The same for each product of two z, flat."""
        pairs = np.ndindex(len(self.factors), len(self.factors))
        return np.stack([self._term({i: 2} if i == j else {i: 1, j: 1}) for i, j in pairs], axis=1)

    def covariance(self, of_splines: FloatArray) -> FloatArray:
        """The mean products of z that these sums of B-splines show. Its mean is about zero."""
        sums = self.products @ self.moments(of_splines)[:, :, None]
        count = len(self.factors)
        means = sums.reshape(-1, count, count) / flat(of_splines).sum(axis=1)[:, None, None]
        return np.asarray(means)

    def gaussian(self, precision: FloatArray) -> FloatArray:
        """A start, less the prior mean: a centered Gaussian in z."""
        return np.asarray(-(flat(precision)[:, None] @ self.products)[:, 0] / 2)


def loose_precision(covariance: FloatArray) -> FloatArray:
    """The inverses of some covariance matrices, with their correlations loosened for a start."""
    spreads = np.einsum("nii->ni", covariance)[:, None] ** 0.5
    scales = spreads * spreads.swapaxes(1, 2)
    identity = np.eye(spreads.shape[2])
    correlation = (covariance / scales).clip(-_TIGHTEST, _TIGHTEST)
    correlation *= 1 - _LOOSENING * (1 - correlation**2)
    np.einsum("nii->ni", correlation)[...] = 1
    # Three correlations, each loosened by itself, need not fit together.
    lacking = (1 - _TIGHTEST - np.linalg.eigvalsh(correlation)[:, :1, None]).clip(0)
    return np.asarray(
        np.linalg.inv((correlation + 2 * lacking * identity) / (1 + 2 * lacking)) / scales
    )


class PenaltyBases:
    """Makes the bases for tables on one grid.

    Attributes
    ----------
    sequence
        The products of functions from the smoothest on, without those that vary along a pole.
    orders
        For each variable and each of those: 0, 1 and 2 for the powers of z, 1 for an atom, else 3.
    wide
        The axes of the results. They may reach beyond the splines, for the tails.
    """

    def __init__(self, cells: Axes, splines: Axes, wide: Axes = ()) -> None:
        self.wide = wide or splines
        pole = find_pole(cells)
        pairs = enumerate(zip(cells, splines, strict=True))
        self.axes = [AxisBases(c, s, pole is not None and i == pole[0]) for i, (c, s) in pairs]
        index = np.indices([spline.size for spline in splines]).reshape(len(cells), -1)
        ranks = np.array([axis.ranks[i] for axis, i in zip(self.axes, index, strict=True)])
        is_kept = np.ones(ranks.shape[1], bool)
        self.direction = pole and pole[1]
        if pole is not None:
            radial = index[pole[0]]
            varies = index[pole[1]] > 0
            ranks[pole[0], varies & (radial == splines[pole[0]].interval.stop - 1)] = 0
            is_kept = ~varies | (radial > 0)
        keys = (ranks**1.5).sum(axis=0) * np.take(_HEAD_STARTS, (ranks > 0).sum(axis=0))
        order = np.argsort(keys, kind="stable")
        self.sequence = order[is_kept[order]]
        self.orders = np.minimum(ranks, FREE)[:, self.sequence]
        self._product_count = len(order)

    def scattered(self, theta: FloatArray) -> FloatArray:
        """From coefficients of the first functions in the sequence to those of all products."""
        whole = np.zeros((len(theta), self._product_count))
        whole[:, self.sequence[: theta.shape[1]]] = theta
        return whole

    def best_warps(self, marginals: Sequence[FloatArray]) -> tuple[Array, FloatArray]:
        """For each sample and variable, the most normal warp and its gain in nats a row."""
        shape = len(marginals[0]), len(self.axes)
        warps = np.zeros(shape, int)
        gains = np.zeros(shape)
        for i, (axis, marginal) in enumerate(zip(self.axes, marginals, strict=True)):
            if axis.warps is not None:
                each = axis.warps.gains(axis.shares(marginal))
                bonus = _FOR_LOGARITHM / marginal.sum(axis=1, keepdims=True)
                warps[:, i] = (each + bonus * axis.warps.is_logarithm).argmax(axis=1)
                gains[:, i] = each[np.arange(len(each)), warps[:, i]]
        return warps, gains

    def make(self, marginals: Sequence[FloatArray], warps: Array) -> PenaltyBasis:
        """The basis of each sample, under a warp for each variable."""
        return PenaltyBasis(
            [axis.make(marginals[i], warps[:, i]) for i, axis in enumerate(self.axes)],
            self.direction,
        )
