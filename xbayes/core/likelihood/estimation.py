"""Penalized likelihood estimates of single densities, with the smoothness chosen from the data."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import dot_each, flat
from xbayes.core.likelihood.basis import PenaltyBases, PenaltyBasis
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty, roughness_penalty
from xbayes.core.likelihood.posterior import Posterior
from xbayes.core.likelihood.scoring import Fit, fit_surely
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.typing import Array, FloatArray

_WORTH_TRYING, _CHANCE = 0.005, 6.0
"""A warp is tried if it gains so many nats a row, and so many in all. Each try costs a fit."""

_WORTH_ON_EQUAL_KNOTS = 0.2
"""The same gain for equal knots. They are the quick choice, and follow a warp less well."""

_SURE = 0.6
"""From this gain on, the straight line is not tried. An exponential, which suits it, gains 0.4."""

_EDF_COST = 2.0
"""The nats that a degree of freedom costs in the choice between two warps. Akaike's 1 is too
little, since the weights are fitted too."""

_BATCH_VALUES, _LARGEST_BATCH = 2**24, 128
"""Cells times coefficients of a batch, and its samples at most. Large batches make few calls of
NumPy, and so leave the GIL to other threads; small ones stay in the cache."""


class Estimates(NamedTuple):
    """B-spline coefficients of the log-densities, and diagnostics, for each sample."""

    splines: FloatArray
    weights: FloatArray
    edf: FloatArray
    probabilities: FloatArray
    converged: Array


def log_likelihood(counts: FloatArray, probabilities: FloatArray) -> FloatArray:
    """Σ n log p of each sample."""
    return dot_each(counts, np.log(probabilities))


class Estimator:
    """Fits splines to blocks of counts on one grid, each sample in a basis of its own."""

    def __init__(self, cells: Axes, splines: Axes) -> None:
        self.cells, self.splines, self.bases = cells, splines, PenaltyBases(cells, splines)
        size = math.prod(shape_of(cells)) * math.prod(shape_of(splines))
        self.batch = int(np.clip(_BATCH_VALUES // size, 1, _LARGEST_BATCH))

    def likelihood(self, basis: PenaltyBasis, counts: FloatArray) -> MultinomialLikelihood:
        """That of coefficients in a basis for each sample, or in one for all."""
        vectors = [f.vectors[0] if len(f.vectors) == 1 else f.vectors for f in basis.factors]
        return MultinomialLikelihood.of_splines(self.cells, self.splines, counts, vectors)

    def candidates(self, counts: FloatArray) -> tuple[Array, Array]:
        """For each sample, two choices of a warp for each variable. They may be the same."""
        warps, gains = self.bases.best_warps(counts)
        even = [spline.is_even for spline in self.splines]
        least = np.where(even, _WORTH_ON_EQUAL_KNOTS, _WORTH_TRYING)
        least = least + _CHANCE / flat(counts).sum(axis=1, keepdims=True)
        return warps * (gains > np.maximum(least, _SURE)), warps * (gains > least)

    def fit(
        self, counts: FloatArray, rngs: Sequence[np.random.Generator] = (), draws: int = 0
    ) -> Estimates:
        """With `draws`, the splines are that many for each sample, from its generator."""
        plain, warped = self.candidates(counts)
        best = np.arange(len(counts))
        both = np.flatnonzero((plain != warped).any(axis=1))
        tables = np.concatenate([counts, counts[both]])
        basis = self.bases.make(tables, np.concatenate([plain, warped[both]]))
        likelihood = self.likelihood(basis, tables)
        penalty = roughness_penalty(self.bases, basis, likelihood.totals)
        start = basis.gaussian(tables)
        penalty = penalty.starting_at(start, group=len(self.cells))
        fit, probabilities = fit_surely(likelihood, penalty, start, penalty.start)
        score = log_likelihood(tables, probabilities) - _EDF_COST * fit.edf
        score[~fit.converged] = -np.inf
        best[both] = np.where(
            score[len(best) :] > score[both], np.arange(len(best), len(score)), both
        )
        fit, basis = Fit(*(each[best] for each in fit)), basis.take(best)
        if not draws:
            splines = basis.splines(fit.theta)
        else:
            penalty, splines = (
                penalty.take(best),
                np.empty((len(best), draws, *shape_of(self.splines))),
            )
            precision = penalty.relaxed(fit.parameters, fit.variance, free=len(self.cells))
            for row, rng in enumerate(rngs):
                own = basis.take(np.array([row]))
                problem = partial(_draw_problem, self.likelihood(own, counts[:1]), precision[row])
                prior = penalty.mean[row], np.diag(precision[row])
                posterior = Posterior(problem, counts[row], *prior, mode=fit.theta[row])
                theta, converged = posterior.draw(draws, rng, self.batch)
                splines[row] = own.splines(theta)
                fit.converged[row] &= converged
        weights = np.exp(fit.parameters[:, :-1])
        return Estimates(splines, weights, fit.edf, probabilities[best], fit.converged)


def _draw_problem(
    likelihood: MultinomialLikelihood, precision: FloatArray, counts: FloatArray, means: FloatArray
) -> tuple[MultinomialLikelihood, Penalty]:
    return likelihood.with_counts(counts), Penalty.fixed(precision, means)
