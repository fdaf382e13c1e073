"""Pooling: θₛ = Σₖ xₛₖ βₖ + uₛ, with a Student prior for u that is learned from the stack.

1. Some samples are fitted together (`fit_together.py`). That gives β, and the weights of u.
2. The smoothest functions of u get a full covariance (`covariance.py`).
3. Every sample is fitted by itself under that prior. It has two factors on the prior's precision,
   for its place and for its shape, so that it can lie apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.estimation import Estimates, with_tails
from xbayes.core.likelihood.growth import FIRST_SIZE
from xbayes.core.likelihood.objective import Evaluation, Inverse
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.posterior import Resampling, SingleFits
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import Search
from xbayes.core.likelihood.search_state import SearchState, batches
from xbayes.core.likelihood.tails.correction import marginals_of, shape_likelihood
from xbayes.core.likelihood.tails.shapes import ShapeLikelihood
from xbayes.core.stack_models.common_basis import CommonBasis, Tick
from xbayes.core.stack_models.covariance import deviation_cholesky
from xbayes.core.stack_models.design_matrix import Standardized, Terms, standardize
from xbayes.core.stack_models.fit_together import PLACE_FREEDOM, FitTogether
from xbayes.core.stack_models.linear import Reparametrized, evaluate_each
from xbayes.core.typing import Array, FloatArray

LEARNED_FROM = 100
"""The samples that a prior is learned from. More sharpen its mean, and cost time."""

_SHAPE_FREEDOM = 4.0
"""The degrees of freedom of Student's prior for a sample's shape. More pool harder."""

_DRAW_WIDENING = 2.5
"""Draws widen the prior's variance by this, since it was learned from the same rows. Less lets
intervals fall short where the samples differ by about their noise."""


class _Examples(NamedTuple):
    """The fits that a prior was learned from. A new sample starts from the one that suits it best.

    `log_factors` are those for the place and for the shape. `log_densities` are normalized
    B-spline coefficients.
    """

    theta: FloatArray
    log_factors: FloatArray
    log_densities: FloatArray
    refinements: Array
    size: int

    @classmethod
    def of(cls, common: CommonBasis, samples: Samples, fit: FitTogether) -> Self:
        parts = common.batches(samples, 1, fit.refinements, origins=fit.whole)
        log_integrals = evaluate_each(parts, np.zeros((len(samples), 1))).log_integral
        return cls(
            theta=fit.whole,
            log_factors=np.column_stack([fit.log_factors, np.zeros(len(samples))]),
            log_densities=flat(common.splines(fit.whole)) - log_integrals[:, None],
            refinements=fit.refinements.clip(0),
            size=fit.size,
        )

    def nearest(self, samples: Samples) -> Array:
        """For each sample, the example under which it is most likely."""
        return np.asarray((flat(samples.moments) @ self.log_densities.T).argmax(axis=1))


@dataclass(frozen=True, eq=False)
class StackPrior:
    """What the samples of a stack have in common.

    Attributes
    ----------
    beta, beta_variance
        The mean's coefficients for each standardized column, and their posterior variances.
    cholesky
        The first coefficients of a deviation are this matrix times uncorrelated ones.
    penalty
        That of those. Its parameters are the logarithms of the sample's two factors.
    tail_shapes
        For each variable, what the samples say of the shape of another one's tails.
    """

    common: CommonBasis
    standardized: Standardized
    beta: FloatArray
    beta_variance: FloatArray
    cholesky: FloatArray
    penalty: Penalty
    examples: _Examples
    tail_shapes: dict[int, ShapeLikelihood]

    @classmethod
    def learn(
        cls, bases: PenaltyBases, samples: Samples, matrix: FloatArray, terms: Terms, tick: Tick
    ) -> Self:
        """The prior of these samples, with a mean that is linear in the design."""
        common = CommonBasis.of(bases, samples)
        standardized = standardize(matrix, terms, np.sqrt(samples.totals))
        fit = FitTogether.of(common, samples, standardized, standardized.columns(matrix), tick)
        correlated = min(FIRST_SIZE, common.size)
        return cls(
            common=common,
            standardized=standardized,
            beta=fit.beta,
            beta_variance=fit.beta_variance * (fit.deviation_penalty.factor > 0),
            cholesky=deviation_cholesky(common, samples, fit, correlated),
            penalty=_penalty_of_one(fit.precision, common.is_line, correlated),
            examples=_Examples.of(common, samples, fit),
            tail_shapes=_tail_shapes(samples, common.splines(fit.whole), fit.refinements),
        )

    def fit(
        self,
        samples: Samples,
        matrix: FloatArray,
        resamplings: Sequence[Resampling] = (),
        draws: int = 0,
    ) -> Estimates:
        """The fits of samples with these rows of the design. An incomplete row is the mean one."""
        columns = self.standardized.columns(matrix)
        columns[np.isnan(matrix).any(axis=1)] = np.eye(1, columns.shape[1])
        problems = _UnderPrior(self.common, samples, columns @ self.beta, self.cholesky)
        penalty = self.penalty.take(np.zeros(len(samples), int))
        start = self._start(samples, problems.means)
        found = Search(samples, problems.likelihood, penalty, start, self.common.size).finish()

        splines = problems.splines(found.everyone, found.theta)
        wide = self.common.bases.wide
        finished = with_tails(splines, samples, wide, found.refinements, self.tail_shapes)
        splines = finished.splines
        if draws:
            precision = self._precision_of_draws(penalty.precision(found.parameters), columns)
            fits = SingleFits(samples, problems.likelihood_of, problems.splines, precision, found)
            splines = fits.draws(resamplings, draws, finished.tails)
        weights = len(self.common.pooled.penalty.center) - 1
        return Estimates(
            splines=splines,
            weights=np.full((len(samples), weights), np.nan),
            edf=found.edf.sum(axis=1) - 1,
            log_likelihood=finished.log_likelihood,
            converged=found.converged,
            simplified=np.zeros(len(samples), bool),
            misses=finished.misses,
        )

    def _start(self, samples: Samples, means: FloatArray) -> SearchState:
        examples = self.examples
        nearest = examples.nearest(samples)
        whitening = np.linalg.inv(self.cholesky).astype(float)
        return SearchState.start(
            theta=_turned(examples.theta[nearest] - means, whitening),
            parameters=examples.log_factors[nearest],
            totals=samples.totals,
            size=examples.size,
            refinements=examples.refinements[nearest],
        )

    def _precision_of_draws(self, precision: FloatArray, columns: FloatArray) -> FloatArray:
        """That of a prior whose variance allows for the uncertain mean, and is widened."""
        of_mean = columns**2 @ self.beta_variance
        of_mean[:, : len(self.cholesky)] /= np.diag(self.cholesky) ** 2
        return np.asarray(precision / (_DRAW_WIDENING * (1 + precision * of_mean)))


def _penalty_of_one(precision: FloatArray, is_line: Array, correlated: int) -> Penalty:
    """That of a deviation whose first coefficients have been made uncorrelated."""
    precision = precision.copy()
    precision[1:correlated] = 1
    return Penalty(
        features=np.column_stack([is_line, ~is_line]).astype(float)[None],
        factor=precision[None],
        ridge=np.zeros((1, len(precision))),
        center=np.zeros(2),
        tightness=np.zeros((2, 2)),
        freedom=np.array([PLACE_FREEDOM, _SHAPE_FREEDOM]),
    )


def _tail_shapes(
    samples: Samples, splines: FloatArray, refinements: Array
) -> dict[int, ShapeLikelihood]:
    """From samples with these fits. Each has its own steps, and they share a shape."""
    samples = samples.completed(splines, refinements)
    found: dict[int, list[ShapeLikelihood]] = {}
    for rows, _, own in batches(samples, np.arange(len(samples)), refinements):
        some = samples.take(rows)
        for i, marginal in marginals_of(some, splines[rows, None], own).items():
            found.setdefault(i, []).append(shape_likelihood(some, marginal, i))
    return {i: ShapeLikelihood.shared(each) for i, each in found.items()}


def _turned(theta: FloatArray, matrix: FloatArray) -> FloatArray:
    """Coefficients, with the first of them multiplied by a matrix."""
    first = theta[..., : len(matrix)] @ matrix.T
    return np.concatenate([first, theta[..., len(matrix) :]], axis=-1)


@dataclass(frozen=True, eq=False)
class _Whitened(Reparametrized):
    """A likelihood, in coefficients that are uncorrelated under the prior."""

    cholesky: FloatArray

    def evaluate(self, theta: FloatArray) -> Evaluation:
        at = self.samples.evaluate(_turned(theta, self.cholesky))
        return at._replace(gradient=_turned(at.gradient, self.cholesky.T))

    def invert(self, at: Evaluation, barrier: FloatArray, precision: FloatArray) -> Inverse:
        half = _turned(self.samples.information(at, barrier), self.cholesky.T)
        return Inverse.of(_turned(half.swapaxes(1, 2), self.cholesky.T), precision)


class _UnderPrior(NamedTuple):
    """Samples whose coefficients are their whitened deviations from their prior `means`."""

    common: CommonBasis
    samples: Samples
    means: FloatArray
    cholesky: FloatArray

    def likelihood(self, rows: Array, size: int, refinements: Refinements) -> _Whitened:
        return self.likelihood_of(rows, self.samples.take(rows), size, refinements)

    def likelihood_of(
        self, rows: Array, data: Samples, size: int, refinements: Refinements
    ) -> _Whitened:
        """That of any data, under the priors of some samples."""
        own = self.common.likelihood(data, size, refinements, origins=self.means[rows])
        return _Whitened(own, self.cholesky)

    def splines(self, rows: Array, theta: FloatArray) -> FloatArray:
        """The B-spline coefficients of some samples' log-densities."""
        unused = self.common.size - theta.shape[1]
        deviations = np.pad(_turned(theta, self.cholesky), ((0, 0), (0, unused)))
        return self.common.splines(self.means[rows] + deviations)
