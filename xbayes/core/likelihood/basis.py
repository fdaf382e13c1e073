"""For each sample and variable, a basis of the splines in which the penalty is diagonal.

The basis is orthonormal under a wide Gaussian around the sample's data. Its first functions are
the constant, the line and the parabola, so a Gaussian has no roughness; the others follow by
the size of their third derivative. Such a basis does not depend on units, nor on how much empty
domain lies far from the data.
"""

import math
from dataclasses import dataclass

import numpy as np

from xbayes.core.space.axis import Axis, gauss
from xbayes.core.typing import FloatArray

_REACH = 3.5
"""The width of that Gaussian, in standard deviations of the data."""

_EVERYWHERE = 1e-3
"""A share of the measure that is spread over the whole domain, to keep the basis well posed."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The bases of a batch of samples along one axis.

    Attributes
    ----------
    vectors
        The B-spline coefficients of each function, as columns.
    rough
        Each function's roughness, in multiples of the least that is not zero.
    extent
        Each function's mean square over the whole domain.
    """

    vectors: FloatArray
    rough: FloatArray
    extent: FloatArray


class Line:
    """One variable's cells and splines, with Gauss points in each cell."""

    def __init__(self, cells: Axis, spline: Axis, refine: int) -> None:
        edges, knots = cells.unit(cells.breaks), spline.unit(spline.breaks)
        spans = np.diff(np.interp(edges, knots, np.arange(len(knots)))).max()
        self.cells, self.size = cells.size, spline.size
        self.order = refine * (2 if spans < 0.15 else 2 + math.ceil(2.5 * spans))
        self.points, self.weights = gauss(edges, self.order)
        self.basis = spline.basis(self.points)
        self.free = min(3, spline.degree)
        points, weights = gauss(knots, spline.degree + 1)
        basis = spline.basis(points)
        powers = np.vander(points - 0.5, self.free, increasing=True)
        polynomials = np.linalg.lstsq(basis, powers, rcond=None)[0]
        rest = np.linalg.pinv(spline.roughness(self.free), rcond=1e-300)
        # In this basis the penalty is zero on the polynomials and the identity on the rest.
        self._start = np.hstack([polynomials, rest])
        self._root = np.linalg.qr(np.sqrt(weights)[:, None] * basis, "r")
        self._within = self.weights / np.repeat(np.diff(edges), self.order)

    def scores(self, marginal: FloatArray) -> FloatArray:
        """The points in standard deviations from the mean, for these probabilities of the cells."""
        masses = np.repeat(marginal, self.order, axis=1) * self._within
        offsets = self.points - (masses * self.points).sum(axis=1, keepdims=True)
        return np.asarray(offsets / np.sqrt((masses * offsets**2).sum(axis=1, keepdims=True)))

    def frame(self, scores: FloatArray) -> Frame:
        """The bases of the samples that have these scores."""
        measure = np.exp(-np.minimum((scores / _REACH) ** 2 / 2, 300)) * self.weights
        measure /= measure.sum(axis=1, keepdims=True)
        rows = np.sqrt(measure)[:, :, None] * (self.basis @ self._start)
        floor = np.broadcast_to(self._root @ self._start, (len(rows), self.size, self.size))
        triangle = np.linalg.qr(np.concatenate([rows, math.sqrt(_EVERYWHERE) * floor], 1), "r")
        triangle *= np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, :, None]
        vectors, free = self._start @ np.linalg.inv(triangle), self.free
        rotation, singular, _ = np.linalg.svd(triangle[:, free:, free:])
        vectors[:, :, free:] = vectors[:, :, free:] @ rotation
        # The decomposition leaves each sign open, and posterior draws must not depend on it.
        vectors[:, :, free:] *= np.where(vectors[:, -1:, free:] < 0, -1, 1)
        rough = np.pad((singular[:, :1] / singular) ** 2, ((0, 0), (free, 0)))
        return Frame(vectors, rough, ((self._root @ vectors) ** 2).sum(axis=1))


class Point(Line):
    """Stands in for the second variable of a univariate density."""

    def __init__(self) -> None:
        self.cells = self.size = self.order = self.free = 1
        self.points, self.weights, self.basis = np.zeros(1), np.ones(1), np.ones((1, 1))

    def scores(self, marginal: FloatArray) -> FloatArray:
        """Zero for each sample."""
        return np.zeros_like(marginal)

    def frame(self, scores: FloatArray) -> Frame:
        """The constant function."""
        return Frame(
            np.ones((len(scores), 1, 1)), np.zeros((len(scores), 1)), np.ones((len(scores), 1))
        )
