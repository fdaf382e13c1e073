"""PCA by likelihood: θₛ = β₀ + Σₖ xₛₖ βₖ, by steps for the scores x and the functions β in turn."""

from dataclasses import dataclass, replace

import numpy as np

from xbayes.core.arrays.tensor import contract_each, flat
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.log_spline import LogSpline
from xbayes.core.likelihood.objective import Evaluation, Inverse
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState
from xbayes.core.stack_models.common_basis import CommonBasis, Tick
from xbayes.core.stack_models.design_matrix import Standardized
from xbayes.core.stack_models.linear import Reparametrized, SampleBatch
from xbayes.core.stack_models.voids import Voids, find_voids
from xbayes.core.typing import Array, FloatArray

FITTED_TO = 300
"""The samples that the functions are fitted to. More cost time in proportion."""

_ROUNDS = 25
_SETTLED = 3e-4
"""The most rounds, and the gain in nats a row that ends them sooner."""


@dataclass(frozen=True, eq=False)
class _ScoreLikelihood(Reparametrized):
    """That of each sample's place along some directions, which are given as B-spline coefficients
    and at the points. The first is the constant."""

    directions: FloatArray
    values: FloatArray

    @property
    def factoring_cost(self) -> float:
        return len(self.directions)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        at = self.samples.evaluate(theta @ self.directions)
        return at._replace(gradient=at.gradient @ self.directions.T)

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        weights = flat(self.samples.spline.weights(at, barrier))
        return Inverse.of((self.values * weights[:, None]) @ self.values.T, precision)


def fit_scores(samples: Samples, splines: FloatArray, refinements: Refinements) -> FloatArray:
    """Each sample's scores under a standard normal prior, short of a false mode.

    `splines` has the B-spline coefficients of the center, and then of the directions.
    """
    scores = _scores(samples, splines, refinements)
    voids = find_voids(samples, np.tensordot(_with_ones(scores), splines, 1), refinements)
    if len(voids.rows):
        scores[voids.rows] = _scores(samples.take(voids.rows), splines, refinements, voids=voids)
    return scores


def _scores(
    samples: Samples,
    splines: FloatArray,
    refinements: Refinements | Array,
    start: FloatArray | None = None,
    voids: Voids | None = None,
) -> FloatArray:
    directions = np.concatenate([np.ones_like(splines[:1]), splines[1:]])
    count = len(samples)

    def likelihood(rows: Array, size: int, refinements: Refinements) -> _ScoreLikelihood:
        rules = samples.rules(refinements)
        offset = np.tile(splines[0].ravel(), (len(rows), 1))
        spline = LogSpline(
            rules, [rule.basis.T for rule in rules], offset, np.arange(offset.shape[1])
        )
        values = flat(contract_each(directions, [rule.basis for rule in rules]))
        own = samples.take(rows).likelihood_of(spline)
        own = voids.lifted(SampleBatch(voids.rows[rows], own)).likelihood if voids else own
        return _ScoreLikelihood(own, flat(directions), values)

    theta = np.zeros((count, len(splines)))
    theta[:, 1:] = 0 if start is None else start
    penalty = Penalty.fixed(np.broadcast_to(np.arange(len(splines)).clip(0, 1.0), theta.shape))
    first = SearchState.start(theta, theta[:, :0], samples.totals, len(splines), refinements)
    return Search(samples, likelihood, penalty, first, len(splines)).finish().theta[:, 1:]


@dataclass(frozen=True, eq=False)
class LowRank:
    """The B-spline coefficients of the center and the directions, and their quadrature."""

    common: CommonBasis
    splines: FloatArray
    refinements: Refinements
    converged: bool


def fit_low_rank(
    bases: PenaltyBases, samples: Samples, weights: FloatArray, rank: int, tick: Tick
) -> LowRank:
    """The model of this rank that explains the weighted samples best."""
    weights = weights / weights.mean()
    weighted = samples.scaled(weights)
    common = CommonBasis.of(bases, weighted)
    penalty = common.design_penalty(Standardized.separate(rank))
    scores = _standardized(_first_scores(common, samples, weights, rank), weights)[0]
    start = common.start(penalty, weighted, _with_ones(scores))
    found = (
        common.linear_search(weighted, _with_ones(scores), penalty, start, tick).resolved().start
    )
    last = -np.inf
    for _ in range(_ROUNDS):
        found = common.linear_search(weighted, _with_ones(scores), penalty, found, tick).finish()
        functions = found.theta.reshape(common.size, -1).T
        refinements = found.refinements[0]
        scores, turn = _standardized(
            _scores(samples, _splines(common, functions), refinements, scores), weights
        )
        found = replace(
            found, theta=(turn @ functions).T.reshape(1, -1), rounds=np.zeros_like(found.rounds)
        )
        if found.value[0] - last < _SETTLED * weighted.totals.sum():
            break
        last = found.value[0]
    found = common.without_false_modes(weighted, _with_ones(scores), penalty, found, tick)[0]
    # The scores' prior is then the covariance that they have, which is all that a result keeps.
    functions = found.theta.reshape(common.size, -1).T
    refinements = found.refinements[0]
    scores = _scores(samples, _splines(common, functions), refinements, scores)
    turn = _standardized(scores, weights)[1]
    return LowRank(
        common,
        _splines(common, turn @ functions),
        refinements.max(axis=0).tolist(),
        bool(found.converged[0]),
    )


def _with_ones(scores: FloatArray) -> FloatArray:
    return np.hstack([np.ones((len(scores), 1)), scores])


def _splines(common: CommonBasis, functions: FloatArray) -> FloatArray:
    return np.concatenate([common.splines(functions[:1]), common.differences(functions[1:])])


def _standardized(scores: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Scores of mean zero and covariance one, turned as little as possible, and the matrix that
    turns the functions to match."""
    mean = weights @ scores / weights.sum()
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(scores.T, aweights=weights)))
    turn = np.eye(len(mean) + 1)
    turn[0, 1:] = mean
    turn[1:, 1:] = vectors * np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
    return np.linalg.solve(turn[1:, 1:], (scores - mean).T).T, turn


def _first_scores(
    common: CommonBasis, samples: Samples, weights: FloatArray, rank: int
) -> FloatArray:
    """Principal components of the samples' moments of the pooled ranks, then of their B-splines."""
    totals = samples.totals
    shares = flat(samples.moments) / totals[:, None]
    of_ranks = common.rank_moments(samples.moments, ())
    moments = np.hstack([of_ranks, 1e-3 * np.sqrt(shares.clip(0))])
    trust = np.sqrt(weights * totals / (totals + np.median(totals)))[:, None]
    moments = (moments - np.average(moments, axis=0, weights=trust[:, 0] ** 2)) * trust
    left = np.linalg.svd(moments, full_matrices=False)[0][:, :rank]
    return np.pad(left, ((0, 0), (0, rank - left.shape[1])))
