"""PCA by likelihood: θₛ = β₀ + Σₖ xₛₖ βₖ, by steps for the scores x and the functions β in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xbayes.core.arrays.cholesky import Matrices
from xbayes.core.arrays.tensor import contract_each, flat, per_sample
from xbayes.core.joint.common_basis import CommonBasis
from xbayes.core.joint.linear import SHARED_LADDER, LinearLikelihood
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.scoring import LADDER, Damping, Evaluation, Rung, fit_surely, maximize
from xbayes.core.typing import Array, FloatArray

FITTED_TO = 300
"""The samples that the functions are fitted to. More cost time in proportion."""

_ROUNDS, _SETTLED = 25, 3e-4
"""The most rounds, and the gain in nats a row that ends them sooner."""

_ROUND = SHARED_LADDER[0]._replace(tolerance=1e-3, steps=6)
"""The steps for the functions in a round. More are wasted while the scores still move."""

_SCORES = LADDER[1]._replace(tolerance=1e-6)


@dataclass(frozen=True, eq=False)
class _ScoreLikelihood:
    """That of each sample's place in an affine space of splines.

    `functions` has the center, then the directions. The first coefficient is the constant's.
    """

    samples: MultinomialLikelihood
    functions: FloatArray

    def take(self, rows: Array) -> Self:
        return replace(self, samples=self.samples.take(rows))

    def on_rung(self, rung: Rung) -> Self:
        return replace(self, samples=self.samples.on_rung(rung))

    def coefficients(self, theta: FloatArray) -> FloatArray:
        return np.asarray(self.functions[0] + theta[:, 1:] @ self.functions[1:])

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        return self.samples.verify(self.coefficients(theta))

    def evaluate(self, theta: FloatArray) -> Evaluation:
        at = self.samples.evaluate(self.coefficients(theta))
        return at._replace(gradient=np.pad(at.gradient @ self.functions[1:].T, ((0, 0), (1, 0))))

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        directions = self.functions[1:].reshape(-1, *(f.shape[-1] for f in self.samples.functions))
        matrices = np.zeros((len(at.value), len(self.functions), len(self.functions)))
        for weights, functions in self.samples.curvature(at.parts, damping):
            factors = [each.swapaxes(1, 2) for each in functions]
            tables = [
                contract_each(np.repeat(d[None], len(factors[0]), 0), factors) for d in directions
            ]
            values = np.stack([flat(each) for each in (np.ones_like(tables[0]), *tables)], axis=1)
            matrices += (values * flat(weights)[:, None]) @ values.swapaxes(1, 2)
        return Matrices(
            np.einsum("nii->ni", matrices),
            lambda members, chosen: matrices[members[:, None], chosen],
        )


def fit_scores(
    samples: MultinomialLikelihood, functions: FloatArray, start: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Each sample's scores under a standard normal prior, and the probabilities of its cells.

    `functions` are the center and the directions, in the likelihood's basis.
    """
    theta = np.zeros((len(samples.counts), len(functions)))
    penalty = Penalty.fixed(np.minimum(np.arange(len(functions)), 1.0), theta.copy())
    theta[:, 1:] = 0 if start is None else start
    likelihood = _ScoreLikelihood(samples.on_rung(_SCORES), functions)
    scores = maximize(likelihood, penalty, theta, penalty.start, _SCORES).theta
    return scores[:, 1:], likelihood.verify(scores)[1]


@dataclass(frozen=True, eq=False)
class LowRank:
    """The center and the directions in the common basis, and the probabilities of one density."""

    common: CommonBasis
    functions: FloatArray
    pooled_probabilities: FloatArray
    converged: bool


def fit_low_rank(
    estimator: Estimator,
    counts: FloatArray,
    weights: FloatArray,
    rank: int,
    tick: Callable[[], object] = lambda: None,
) -> LowRank:
    """The model of this rank that explains the weighted counts best."""
    weights = weights / weights.mean()
    weighted = counts * per_sample(weights, counts)
    common = CommonBasis.of(estimator, weighted)
    samples, total = common.likelihood(counts), weighted.sum()
    shared = samples.with_counts(weighted).on_rung(_ROUND)
    penalty = common.design_penalty(range(rank), total)
    functions = np.vstack([common.basis.gaussian(common.table), np.zeros((rank, common.size))])
    scores, parameters, last = _first_scores(common, counts, weights, rank), penalty.start, -np.inf
    for _ in range(_ROUNDS):
        tick()
        scores, functions = _standardized(scores, functions, weights)
        likelihood = LinearLikelihood(shared, np.hstack([np.ones((len(scores), 1)), scores]))
        fit = maximize(likelihood, penalty, functions.T.reshape(1, -1), parameters, _ROUND)
        functions, parameters = fit.theta.reshape(common.size, -1).T, fit.parameters
        scores, probabilities = fit_scores(samples, functions, scores)
        value = (weighted * np.log(probabilities)).sum() / total
        if abs(value - last) < _SETTLED:
            break
        last = value
    scores, functions = _standardized(scores, functions, weights)
    likelihood = LinearLikelihood(shared, np.hstack([np.ones((len(scores), 1)), scores]))
    fit, _ = fit_surely(likelihood, penalty, functions.T.reshape(1, -1), parameters, SHARED_LADDER)
    functions = fit.theta.reshape(common.size, -1).T
    # The scores' prior is then the covariance that they have, which is all that a result keeps.
    for _ in range(2):
        scores, functions = _standardized(
            fit_scores(samples, functions, scores)[0], functions, weights
        )
    return LowRank(common, functions, common.fit_pooled()[1], bool(fit.converged[0]))


def _standardized(
    scores: FloatArray, functions: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The same model with scores of mean zero and covariance one, turned as little as possible."""
    mean = weights @ scores / weights.sum()
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights)))
    root = vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
    center = functions[0] + mean @ functions[1:]
    return np.linalg.solve(root, (scores - mean).T).T, np.vstack([center, root @ functions[1:]])


def _first_scores(
    common: CommonBasis, counts: FloatArray, weights: FloatArray, rank: int
) -> FloatArray:
    """Principal components of the samples' moments of the pooled ranks, then of their cells."""
    totals = flat(counts).sum(axis=1)
    observed = counts / per_sample(totals, counts)
    moments = np.hstack([common.rank_moments(observed), 1e-3 * np.sqrt(flat(observed))])
    trust = np.sqrt(weights * totals / (totals + np.median(totals)))[:, None]
    moments = (moments - np.average(moments, axis=0, weights=trust[:, 0] ** 2)) * trust
    left = np.linalg.svd(moments, full_matrices=False)[0][:, :rank]
    return np.pad(left, ((0, 0), (0, rank - left.shape[1])))
