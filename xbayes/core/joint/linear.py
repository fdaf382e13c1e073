"""The likelihood of coefficients that all samples share: θₛ = Σₖ xₛₖ βₖ, and perhaps + uₛ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.arrays.gram import pair_products, unpacked
from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.log_spline import Likelihood
from xbayes.core.likelihood.newton import Evaluation, Inverse
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False)
class LinearLikelihood:
    """A batch of one problem, whose coefficients run over (function, column)."""

    samples: Likelihood
    columns: FloatArray

    @property
    def totals(self) -> FloatArray:
        """The rows of all samples."""
        return np.array([self.samples.totals.sum()])

    def take(self, rows: Array) -> Self:
        """The one problem."""
        return self

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The sum over the samples."""
        at = self.samples.evaluate(self.columns @ theta.reshape(-1, self.columns.shape[1]).T)
        return Evaluation(
            value=at.value.sum(keepdims=True),
            gradient=(at.gradient.T @ self.columns).reshape(1, -1),
            misfit=at.misfit.sum(keepdims=True),
            log_integral=at.log_integral[None],
            parts=[part[None] for part in at.parts],
        )

    def information(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        """The samples are one more axis of the quadrature, and the columns are its functions.

        Each sample's own constant is then eliminated.
        """
        spline, weights = self.samples.spline, self._weights(at, barrier)
        gram = _by_columns(spline.gram(np.tensordot(pair_products(self.columns.T), weights, 1)))
        sums = spline.sums(weights) / np.sqrt(flat(weights).sum(axis=1, keepdims=True))
        means = flat(sums[:, :, None] * self.columns[:, None, :])
        gram -= means.T @ means
        return gram

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """That of the information, with a precision added to its diagonal."""
        return Inverse.of(self.information(at, barrier), precision)

    def aliasing(self, at: Evaluation) -> FloatArray:
        """The worst of the samples', since one is enough to lead all astray."""
        return np.asarray(self.samples.aliasing(_of_samples(at)).max(axis=0, keepdims=True))

    def _weights(self, at: Evaluation, barrier: FloatArray) -> FloatArray:
        return self.samples.spline.weights(
            _of_samples(at), barrier * self.samples.totals / self.totals
        )


@dataclass(frozen=True, eq=False)
class MixedLikelihood(LinearLikelihood):
    """The same with a deviation for each sample: after the `shared` columns, each has its own."""

    shared: int

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        """Each deviation is eliminated by itself, so the time grows only as the samples do."""
        columns, by_function = (
            self.columns[:, : self.shared],
            precision.reshape(-1, self.columns.shape[1]),
        )
        own, size = by_function[:, self.shared :].T, len(by_function)
        information = self.samples.spline.gram(self._weights(at, barrier))
        root = inverse_cholesky(information + own[:, None] * np.eye(size))
        covariance = root.swapaxes(1, 2) @ root
        # How far each deviation gives way to a change of the mean, and what that leaves of it.
        giving = covariance @ information
        left = giving.swapaxes(1, 2) * own[:, None]
        schur = _by_columns(
            np.tensordot(pair_products(columns.T), left + left.swapaxes(1, 2), 1) / 2
        )
        np.einsum("nii->ni", schur)[...] += by_function[:, : self.shared].ravel()
        mean_root = inverse_cholesky(schur)[0]
        of_beta = mean_root.T @ mean_root
        blocks = of_beta.reshape(size, self.shared, size, self.shared).transpose(1, 3, 0, 2)
        of_means = np.tensordot(columns[:, :, None] * columns[:, None], blocks, 2)
        variance = np.einsum("nii->ni", covariance) + (giving @ of_means * giving).sum(axis=2)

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


def _of_samples(at: Evaluation) -> Evaluation:
    return at._replace(parts=[part[0] for part in at.parts])


def _by_columns(matrices: FloatArray) -> FloatArray:
    """From a matrix for each pair of columns to a batch of one over (function, column)."""
    pairs, size, _ = matrices.shape
    count = int((2 * pairs) ** 0.5)
    blocks = unpacked(np.moveaxis(matrices, 0, -1).reshape(-1, pairs), [np.arange(count)])
    return (
        blocks.reshape(size, size, count, count).transpose(0, 2, 1, 3).reshape(1, size * count, -1)
    )
