"""Principal components in the Bayes inner product."""

from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.space import geometry
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import FloatArray


class Components(NamedTuple):
    """The first components as clr, their sums of squares, and that sum over all components."""

    surfaces: FloatArray
    squares: FloatArray
    total: FloatArray


class Principal:
    """Finds components among the functions with zero integral.

    A reflection turns the constant function into the first whitened coordinate, which is
    dropped. So even a component that explains nothing is a clr.
    """

    def __init__(self, axes: Axes, count: int) -> None:
        self.axes = axes
        self.count = count
        constant = geometry.whiten(np.ones(shape_of(axes)), axes)
        constant[0] += np.copysign(np.linalg.norm(constant), constant[0])
        self._mirror = constant / np.linalg.norm(constant)

    def coordinates(self, deviations: FloatArray) -> FloatArray:
        """Orthonormal coordinates of deviations from the mean. NaN samples become zero."""
        return self._reflect(np.nan_to_num(geometry.whiten(deviations, self.axes)))[:, 1:]

    def from_samples(self, coordinates: FloatArray) -> Components:
        """Decompose the samples themselves: the way for fewer samples than coordinates."""
        _, singular, vectors = np.linalg.svd(coordinates, full_matrices=False)
        return self._components(singular**2, vectors)

    def from_scatter(self, scatter: FloatArray) -> Components:
        """Decompose the coordinates' sum of outer products: the way for many samples."""
        values, vectors = np.linalg.eigh(scatter)
        return self._components(np.maximum(values[::-1], 0), vectors.T[::-1])

    def _components(self, squares: FloatArray, vectors: FloatArray) -> Components:
        white = self._reflect(np.pad(vectors[: self.count], ((0, 0), (1, 0))))
        components = geometry.unwhiten(white, self.axes)
        # The largest value is positive. Of values that tie in size, the first decides.
        size = np.abs(flat(components))
        largest = (size >= (1 - 1e-6) * size.max(axis=1, keepdims=True)).argmax(axis=1)
        signs = np.sign(flat(components)[np.arange(self.count), largest])
        return Components((components.T * signs).T, squares[: self.count], squares.sum())

    def _reflect(self, white: FloatArray) -> FloatArray:
        return white - 2 * np.outer(white @ self._mirror, self._mirror)


def part_squares(clr: FloatArray, axes: Axes) -> FloatArray:
    """The squared norms of the orthogonal parts, along a last axis."""
    return np.stack(geometry.part_norms(geometry.split(clr, axes).values(), axes), axis=-1) ** 2
