"""A normal prior for the samples of a stack, and each sample's fit under it.

The prior has a full covariance among the functions that the samples have most to say about, and a
diagonal one for the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from xbayes.core.arrays.cholesky import Matrices, inverse_cholesky
from xbayes.core.arrays.tensor import flat, outer, per_sample
from xbayes.core.joint.common_basis import CommonBasis
from xbayes.core.joint.design_matrix import Standardized
from xbayes.core.likelihood.estimation import Estimates, log_likelihood
from xbayes.core.likelihood.goodness_of_fit import misses
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.posterior import Posterior
from xbayes.core.likelihood.scoring import Damping, Evaluation, Rung, fit_surely
from xbayes.core.space.axis import Axes
from xbayes.core.typing import Array, FloatArray

_EDF_COST, _BENEFIT_OF_DOUBT = 1.2, 3.0
"""The nats that a degree of freedom costs, and that a fit of its own must win by."""

_OUTLYING = 0.02
"""The nats a row that it must win by besides, in a stack that pooling suits. More keeps more
samples comparable where they have no data."""

_AFFORDS_ONE = 5000
"""A sample of this size gets one more observation, spread over the domain, and a smaller one a part
of that. It ties down the tails, which rule distances. More would cost held-out likelihood."""

_DRAW_WIDENING = 4.0
"""Draws widen the prior's variance by this, since it was learned from the same counts. Less lets
intervals fall short where the samples differ by about their noise."""


def with_floor(counts: FloatArray, cells: Axes) -> FloatArray:
    """The counts with up to one observation more. An atom gets as much of it as a mean cell."""
    widths = [a.with_atom_values(np.diff(a.unit_breaks), (1 / a.size,) * 2) for a in cells]
    share = np.minimum(flat(counts).sum(axis=1) / _AFFORDS_ONE, 1)
    return np.asarray(counts + per_sample(share, counts) * outer([w / w.sum() for w in widths]))


@dataclass(frozen=True, eq=False)
class CoupledLikelihood:
    """A likelihood less (θ − mean)ᵀ · precision · (θ − mean) / 2 over a block of the functions."""

    samples: MultinomialLikelihood
    block: Array
    precision: FloatArray
    mean: FloatArray

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return replace(self, samples=self.samples.take(rows), mean=self.mean[rows])

    def on_rung(self, rung: Rung) -> Self:
        """The same with another quadrature and spread."""
        return replace(self, samples=self.samples.on_rung(rung))

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        """Whether the quadrature is accurate, and the probabilities of the cells."""
        return self.samples.verify(theta)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The log-likelihood with that part of the prior."""
        at, deviation = self.samples.evaluate(theta), (theta - self.mean)[:, self.block]
        pull = deviation @ self.precision
        at.gradient[:, self.block] -= pull
        return at._replace(value=at.value - (pull * deviation).sum(axis=1) / 2)

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        """The samples' information with the block's precision."""
        own, size = self.samples.information(at, damping), self.mean.shape[1]
        added = np.zeros((size, len(self.block)))
        added[self.block] = self.precision

        def rows(members: Array, chosen: Array) -> FloatArray:
            values = own.rows(members, chosen)
            values[:, :, self.block] += added[chosen]
            return values

        own.diagonal[:, self.block] += np.diag(self.precision)
        return Matrices(own.diagonal, rows)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A prior's precision: a `diagonal`, and a matrix `coupling` that is added over a `block`."""

    diagonal: FloatArray
    block: Array
    coupling: FloatArray

    @cached_property
    def precision(self) -> FloatArray:
        """The whole matrix."""
        matrix = np.diag(self.diagonal)
        matrix[np.ix_(self.block, self.block)] += self.coupling
        return matrix

    def problem(
        self, basis: MultinomialLikelihood, counts: FloatArray, mean: FloatArray
    ) -> tuple[CoupledLikelihood, Penalty]:
        """What to maximize for these counts and prior means, in the basis of a likelihood."""
        likelihood = CoupledLikelihood(basis.with_counts(counts), self.block, self.coupling, mean)
        return likelihood, Penalty.fixed(self.diagonal, mean)

    def posterior_roots(
        self, likelihood: CoupledLikelihood, at: Evaluation, damping: Damping
    ) -> FloatArray:
        """For each sample, W such that WᵀW is its posterior covariance."""
        count, size = likelihood.mean.shape
        everything = np.broadcast_to(np.arange(size), (count, size))
        matrices = likelihood.information(at, damping).rows(np.arange(count), everything)
        np.einsum("nii->ni", matrices)[...] += self.diagonal
        return inverse_cholesky(matrices)

    def widened(self, variance: FloatArray) -> "Covariance":
        """The prior for draws, which allows for a mean with this variance."""
        variance = _DRAW_WIDENING * variance
        diagonal = self.diagonal / (_DRAW_WIDENING + self.diagonal * variance)
        block = _DRAW_WIDENING * np.linalg.inv(self.coupling) + np.diag(variance[self.block])
        return Covariance(diagonal, self.block, np.linalg.inv(block))


@dataclass(frozen=True, eq=False)
class StackPrior:
    """What the samples of a stack have in common.

    Attributes
    ----------
    beta, beta_variance
        The mean's coefficients for each standardized column, and their posterior variances.
    shared_edf
        Each sample's part of the mean's degrees of freedom.
    examples, example_logs
        Fits to start from, and the logarithms of their cells' probabilities.
    compares
        Whether the samples are so unlike that each is also fitted alone.
    """

    common: CommonBasis
    standardized: Standardized
    beta: FloatArray
    beta_variance: FloatArray
    covariance: Covariance
    shared_edf: float
    examples: FloatArray
    example_logs: FloatArray
    compares: bool = False

    def fit(
        self,
        counts: FloatArray,
        matrix: FloatArray,
        rngs: Sequence[np.random.Generator] = (),
        draws: int = 0,
        edf: bool = False,
    ) -> Estimates:
        """The fits of samples with these rows of the design. Their edf cost time, and may be NaN.

        A sample that the prior does not suit, or that lacks a covariate, gets a fit of its own.
        """
        estimator, lacking = self.common.estimator, np.isnan(matrix).any(axis=1)
        columns = self.standardized.columns(matrix)
        columns[lacking] = np.eye(columns.shape[1])[0]
        mean, samples = (
            columns @ self.beta,
            self.common.likelihood(with_floor(counts, estimator.cells)),
        )
        likelihood, penalty = self.covariance.problem(samples, samples.counts, mean)
        start = self.examples[(flat(counts) @ self.example_logs.T).argmax(axis=1)]
        fit, probabilities = fit_surely(likelihood, penalty, start, penalty.start)
        splines = self.common.basis.splines(fit.theta)
        if draws:
            splines = np.empty((len(counts), draws, *splines.shape[1:]))
            for row, rng in enumerate(rngs):
                covariance = self.covariance.widened(columns[row] ** 2 @ self.beta_variance)
                problem = partial(covariance.problem, samples)
                posterior = Posterior(
                    problem, samples.counts[row], mean[row], covariance.precision, fit.theta[row]
                )
                theta, converged = posterior.draw(draws, rng, estimator.batch)
                splines[row] = self.common.basis.splines(theta)
                fit.converged[row] &= converged
        weights = np.full((len(counts), len(self.common.penalty(1).center) - 1), np.nan)
        doubtful = misses(counts, probabilities) | self.compares
        degrees = np.full(len(counts), np.nan)
        if len(rows := np.flatnonzero(doubtful | edf)):
            degrees[rows] = self._edf(likelihood.take(rows), fit.theta[rows])
        found = Estimates(splines, weights, degrees, probabilities, fit.converged)
        unfit = lacking | ~fit.converged
        if len(rows := np.flatnonzero(doubtful | unfit)):
            pooled, own_rngs = (
                Estimates(*(each[rows] for each in found)),
                [rngs[int(row)] for row in rows if draws],
            )
            gains, own = self._gains_alone(counts[rows], pooled, own_rngs, draws)
            better = (gains > _OUTLYING * samples.totals[rows] * (not self.compares)) | unfit[rows]
            for target, source in zip(found, own, strict=True):
                target[rows[better]] = source[better]
        return found

    def _gains_alone(
        self,
        counts: FloatArray,
        pooled: Estimates,
        rngs: Sequence[np.random.Generator] = (),
        draws: int = 0,
    ) -> tuple[FloatArray, Estimates]:
        """The nats by which Akaike's criterion clearly favors a fit of its own, and that fit."""
        own = self.common.estimator.fit(counts, rngs, draws)
        gains = log_likelihood(counts, own.probabilities) - log_likelihood(
            counts, pooled.probabilities
        )
        return gains - _EDF_COST * (own.edf - pooled.edf - self.shared_edf) - _BENEFIT_OF_DOUBT, own

    def _edf(self, likelihood: CoupledLikelihood, theta: FloatArray) -> FloatArray:
        """The effective degrees of freedom of each sample's own deviation."""
        none = Damping(*np.zeros((2, len(theta))))
        roots = self.covariance.posterior_roots(likelihood, likelihood.evaluate(theta), none)
        return np.asarray(
            theta.shape[1] - 1 - flat(roots @ self.covariance.precision * roots).sum(1)
        )
