"""What the solver asks of a batch of likelihoods."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.typing import Array, FloatArray

_RULED = 0.1
"""A penalty rules a coefficient whose information is under this share of it. More saves time in a
step, and costs steps."""


class PointValues(NamedTuple):
    """Densities at the points of a quadrature. `masses` times `scale` are the expected rows, and
    `logs` the log-densities less their peak."""

    masses: FloatArray
    logs: FloatArray
    scale: FloatArray


class Evaluation(NamedTuple):
    """A log-likelihood and its gradient, for each problem.

    Attributes
    ----------
    misfit, log_integral
        For each of a problem's densities: the nats by which counts are missed (zero for rows), and
        the logarithm of what normalizes it.
    points
        What the information is made from, for each quadrature.
    """

    value: FloatArray
    gradient: FloatArray
    misfit: FloatArray
    log_integral: FloatArray
    points: list[PointValues]

    @property
    def _arrays(self) -> list[FloatArray]:
        numbers = [self.value, self.gradient, self.misfit, self.log_integral]
        return numbers + [each for own in self.points for each in own]

    def take(self, chosen: Array) -> "Evaluation":
        """The problems under a mask."""
        if chosen.all():
            return self
        value, gradient, misfit, log_integral, *points = (each[chosen] for each in self._arrays)
        return Evaluation(value, gradient, misfit, log_integral, [PointValues(*points)])

    def with_some(self, chosen: Array, new: "Evaluation") -> "Evaluation":
        """With the problems under a mask replaced. This one is used up."""
        if chosen.all():
            return new
        for old, each in zip(self._arrays, new._arrays, strict=True):
            old[chosen] = each
        return self


class Inverse(NamedTuple):
    """The inverse of each problem's matrix: its diagonal, and its product with a vector.

    Single precision would save a seventh of the time, but its rounding makes fits depend on chunks.
    """

    diagonal: FloatArray
    times: Callable[[FloatArray], FloatArray]

    @classmethod
    def of(cls, matrices: FloatArray, added: FloatArray) -> Self:
        """That of matrices, which are used up, with this added to their diagonal.

        A single matrix serves any number of vectors.
        """
        np.einsum("nii->ni", matrices)[...] += added
        factor = inverse_cholesky(matrices)

        def times(vectors: FloatArray) -> FloatArray:
            rows = vectors.reshape(len(factor), -1, vectors.shape[1])
            return np.asarray(rows @ factor.swapaxes(1, 2) @ factor).reshape(vectors.shape)

        return cls(np.einsum("nij,nij->nj", factor, factor), times)

    @classmethod
    def of_free_rows(cls, rows: FloatArray, own: FloatArray, added: FloatArray) -> Self:
        """That of one matrix with the diagonal `own`, from its rows that `are_free`.

        Most coefficients of a large fit are ruled by their penalty. Given the others, they are
        taken as independent, so only the others are factored.
        """
        is_free = are_free(own, added)
        free = np.flatnonzero(is_free)
        ruled = np.flatnonzero(~is_free)
        block = rows.take(free, axis=1)
        block[np.diag_indices(len(free))] += added[free]
        factor = inverse_cholesky(block[None])[0]
        coupling = factor @ rows.take(ruled, axis=1)
        known = own[ruled] - np.einsum("ij,ij->j", coupling, coupling)
        of_ruled = 1 / (known.clip(0) + added[ruled])
        diagonal = np.empty((1, len(own)))
        diagonal[0, free] = np.einsum("ij,ij->j", factor, factor)
        diagonal[0, ruled] = of_ruled

        def times(vectors: FloatArray) -> FloatArray:
            half = vectors[:, free] @ factor.T
            steps = (vectors[:, ruled] - half @ coupling) * of_ruled
            product = np.empty_like(vectors)
            product[:, ruled] = steps
            product[:, free] = (half - steps @ coupling.T) @ factor
            return product

        return cls(diagonal, times)


def are_free(information: FloatArray, precision: FloatArray) -> Array:
    """Which coefficients, with these diagonals, are not ruled by their penalty."""
    return information > _RULED * precision


def factoring_cost(size: int, points: int) -> float:
    """About the evaluations on so many points that factoring a matrix of this size is worth."""
    return float(size**2.5 / (12 * (points + 17_000)))


class Objective(Protocol):
    """A batch of log-likelihoods with equally many coefficients."""

    @property
    def totals(self) -> FloatArray:
        """The rows of each problem."""

    @property
    def factoring_cost(self) -> float:
        """About the evaluations that take as long as `invert`."""

    def take(self, rows: Array) -> Self:
        """Some of the problems."""

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood and its gradient."""

    def aliasing(self, at: Evaluation) -> FloatArray:
        """For each problem, near 1 where the density hides between the points, else near 0."""

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """That of the information, with a precision added to its diagonal."""
