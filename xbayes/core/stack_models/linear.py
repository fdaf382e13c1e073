"""The likelihood of coefficients that all samples share: θₛ = Σₖ xₛₖ βₖ, and perhaps + uₛ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.log_spline import Likelihood
from xbayes.core.likelihood.objective import Evaluation, Inverse, are_free, factoring_cost
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False)
class Reparametrized:
    """The likelihood of some samples, which a subclass gives other coefficients."""

    samples: Likelihood

    @property
    def totals(self) -> FloatArray:
        """The rows of each sample."""
        return self.samples.totals

    @property
    def factoring_cost(self) -> float:
        """About the evaluations that take as long as `invert`."""
        return self.samples.factoring_cost

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return replace(self, samples=self.samples.take(rows))

    def aliasing(self, at: Evaluation) -> FloatArray:
        """How plainly the quadrature is too coarse."""
        return self.samples.aliasing(at)


class SampleBatch(NamedTuple):
    """Some samples of a stack, which share a quadrature."""

    rows: Array
    likelihood: Likelihood


def evaluate_each(batches: Sequence[SampleBatch], theta: FloatArray) -> Evaluation:
    """For each sample. The points are those of each batch."""
    found = [likelihood.evaluate(theta[rows]) for rows, likelihood in batches]
    return Evaluation(
        value=in_order(batches, [at.value for at in found]),
        gradient=in_order(batches, [at.gradient for at in found]),
        misfit=in_order(batches, [at.misfit for at in found]),
        log_integral=in_order(batches, [at.log_integral for at in found]),
        points=[each for at in found for each in at.points],
    )


def in_order(batches: Sequence[SampleBatch], values: Sequence[FloatArray]) -> FloatArray:
    """Join values of the batches in the order of the samples."""
    whole = np.empty((sum(map(len, values)), *values[0].shape[1:]))
    for (rows, _), own in zip(batches, values, strict=True):
        whole[rows] = own
    return whole


def by_batch(
    batches: Sequence[SampleBatch], at: Evaluation
) -> Iterator[tuple[Array, Likelihood, Evaluation]]:
    """Each batch, with an evaluation that has its own points."""
    for (rows, likelihood), own in zip(batches, at.points, strict=True):
        yield rows, likelihood, at._replace(points=[own])


@dataclass(frozen=True, eq=False)
class LinearLikelihood:
    """One problem for all samples, whose coefficients run over (function, column)."""

    batches: Sequence[SampleBatch]
    columns: FloatArray

    @cached_property
    def totals(self) -> FloatArray:
        """The rows of all samples."""
        return np.array([sum(likelihood.totals.sum() for _, likelihood in self.batches)])

    @property
    def factoring_cost(self) -> float:
        """About the evaluations that take as long as `invert`."""
        points = sum(len(rows) * each.spline.areas.size for rows, each in self.batches)
        size = len(self.batches[0].likelihood.spline.active)
        return factoring_cost(size * self.columns.shape[1], points)

    def take(self, rows: Array) -> Self:
        """The one problem."""
        return self

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The sum over the samples."""
        at = evaluate_each(self.batches, self.columns @ theta.reshape(-1, self.columns.shape[1]).T)
        return at._replace(
            value=at.value.sum(keepdims=True),
            gradient=(at.gradient.T @ self.columns).reshape(1, -1),
            misfit=at.misfit[None],
            log_integral=at.log_integral[None],
        )

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """Only the rows of the coefficients that the data decide are formed."""
        information = self.information(at, barrier)
        own = (np.einsum("nii->in", information) @ self.columns**2).ravel()
        free_rows = _rows(information, self.columns, are_free(own, precision[0]))
        rows = np.vstack([np.empty((0, len(own))), *free_rows])
        return Inverse.of_free_rows(rows, own, precision[0])

    def information(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """Each sample's, with its own constant eliminated."""
        information = self._of_samples(at, barrier)
        means = information[:, 0] / np.sqrt(information[:, :1, 0])
        information -= means[:, :, None] * means[:, None]
        return information

    def aliasing(self, at: Evaluation) -> FloatArray:
        """The worst of the samples', since one is enough to lead all astray."""
        each = [likelihood.aliasing(own) for _, likelihood, own in by_batch(self.batches, at)]
        return np.asarray(np.concatenate(each).max(keepdims=True))

    def _of_samples(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """Each sample's information. They share the barrier by their rows."""
        parts = [
            each.information(own, barrier * each.totals / self.totals)
            for _, each, own in by_batch(self.batches, at)
        ]
        return in_order(self.batches, parts)


@dataclass(frozen=True, eq=False)
class MixedLikelihood(LinearLikelihood):
    """The same with a deviation for each sample: after the `shared` columns, each has its own."""

    shared: int

    @property
    def factoring_cost(self) -> float:
        return self.batches[0].likelihood.factoring_cost

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """Each deviation is eliminated by itself, so the time grows only as the samples do."""
        columns = self.columns[:, : self.shared]
        by_function = precision.reshape(-1, self.columns.shape[1])
        own = by_function[:, self.shared :].T
        size = len(by_function)
        information = self._of_samples(at, barrier)
        work = information.copy()
        np.einsum("nii->ni", work)[...] += own
        covariance = np.ascontiguousarray(inverse_cholesky(work).swapaxes(1, 2)) @ work
        # How far each deviation gives way to a change of the mean, and what that leaves of it.
        giving = np.matmul(covariance, information, out=work)
        left = np.multiply(giving, own[:, :, None], out=information)
        schur = _summed_products(columns, left)
        np.einsum("nii->ni", schur)[...] += by_function[:, : self.shared].ravel()
        mean_factor = inverse_cholesky(schur)[0]
        of_beta = mean_factor.T @ mean_factor
        blocks = of_beta.reshape(size, self.shared, size, self.shared).transpose(1, 3, 0, 2)
        of_means = np.tensordot(columns[:, :, None] * columns[:, None], blocks, 2)
        variance = np.einsum("nij,nij->ni", np.matmul(giving, of_means, out=information), giving)
        variance += np.einsum("nii->ni", covariance)

        def times(vector: FloatArray) -> FloatArray:
            for_beta, for_own = np.split(vector.reshape(size, -1), [self.shared], axis=1)
            absorbed = (for_own.T[:, None] @ giving)[:, 0].T @ columns
            beta = (of_beta @ (for_beta - absorbed).ravel()).reshape(size, -1)
            deviations = (
                covariance @ for_own.T[:, :, None] - giving @ (columns @ beta.T)[:, :, None]
            )
            return np.hstack([beta, deviations[:, :, 0].T]).reshape(1, -1)

        diagonal = np.hstack([np.diag(of_beta).reshape(size, -1), variance.T])
        return Inverse(diagonal.reshape(1, -1), times)


def _rows(information: FloatArray, columns: FloatArray, chosen: Array) -> Iterator[FloatArray]:
    """Some rows of the information over (function, column), for one function at a time."""
    for function, own in enumerate(chosen.reshape(-1, columns.shape[1])):
        if own.any():
            products = np.multiply(columns[:, own, None], information[:, None, function], order="C")
            yield (flat(products).T @ columns).reshape(own.sum(), -1)


def _summed_products(columns: FloatArray, matrices: FloatArray) -> FloatArray:
    """Σ matrix ⊗ x xᵀ over the samples, as a batch of one matrix over (function, column)."""
    count = columns.shape[1]
    size = matrices.shape[1]
    first, second = np.triu_indices(count)
    by_pair = np.tensordot((columns[:, first] * columns[:, second]).T, matrices, 1)
    whole = np.empty((size, count, size, count))
    whole[:, first, :, second] = whole[:, second, :, first] = (by_pair + by_pair.swapaxes(1, 2)) / 2
    return whole.reshape(1, size * count, -1)
