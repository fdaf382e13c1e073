"""Pooling: θₛ = Σₖ xₛₖ βₖ + uₛ, with a Student prior for u that is learned from the stack.

Learning is one fit of some samples together, in which the penalty of u has weights for all of them
and a factor for each one's place. The first functions then get a full covariance. Every sample is
at last fitted by itself under that prior, with factors of its own, so that it can lie apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.estimation import Estimates, finish
from xbayes.core.likelihood.objective import Evaluation, Inverse
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.posterior import Resampling, SingleFits
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.likelihood.search import FIRST_SIZE, Search, SearchState, batches
from xbayes.core.likelihood.tail_shapes import ShapeLikelihood
from xbayes.core.likelihood.tails import marginals_of, shape_likelihood
from xbayes.core.stack_models.common_basis import CommonBasis, Tick, penalty_of_columns
from xbayes.core.stack_models.design_matrix import Standardized, Terms, standardize
from xbayes.core.stack_models.linear import (
    MixedLikelihood,
    Reparametrized,
    SampleBatch,
    by_batch,
    evaluate_each,
    in_order,
)
from xbayes.core.typing import Array, FloatArray

LEARNED_FROM = 100
"""The samples that a prior is learned from. More sharpen its mean, and cost time."""

_FREEDOM = np.array([1.0, 4.0])
"""The Student prior's degrees of freedom, for a sample's place and for its shape. More pool harder,
and widen a sample that lies apart."""

_EM_STEPS = 15
_SHRINKAGE = 4.0
"""The steps that learn the covariance of the first functions, and the samples that its diagonal
start counts as. Less lets each sample's noise widen the prior in its own direction."""

_WIDTHS_DIFFER = 0.3
"""The share by which the samples' precisions are first taken to differ. With less, that weight
vanishes before the fits are near, and does not return."""

_DRAW_WIDENING = 2.5
"""Draws widen the prior's variance by this, since it was learned from the same rows. Less lets
intervals fall short where the samples differ by about their noise."""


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
    examples, factors, example_logs, refinements
        Fits to start from, their parameters, normalized B-spline coefficients and quadratures.
    tail_shapes
        For each variable, what the samples say of the shape of another one's tails.
    """

    common: CommonBasis
    standardized: Standardized
    beta: FloatArray
    beta_variance: FloatArray
    cholesky: FloatArray
    penalty: Penalty
    examples: FloatArray
    factors: FloatArray
    example_logs: FloatArray
    tail_shapes: dict[int, ShapeLikelihood]
    size: int
    refinements: Array

    @classmethod
    def learn(
        cls,
        bases: PenaltyBases,
        samples: Samples,
        matrix: FloatArray,
        terms: Terms,
        tick: Tick,
    ) -> Self:
        """The prior of these samples, with a mean that is linear in the design."""
        common = CommonBasis.of(bases, samples)
        count = len(samples)
        standardized = standardize(matrix, terms, np.sqrt(samples.totals))
        columns = np.hstack([standardized.columns(matrix), np.eye(count)])
        shared = columns.shape[1] - count
        own = common.deviation_penalty(np.median(samples.totals))
        is_line = common.is_line
        penalty = _with_deviations(
            common.design_penalty(standardized._replace(is_plain=standardized.is_plain & False)),
            own,
            is_line,
            count,
        )

        def objective(rows: Array, size: int, refinements: Array) -> MixedLikelihood:
            return MixedLikelihood(common.batches(samples, size, refinements), columns, shared)

        start = common.start(penalty, samples, columns)
        most = common.most(2 * shared)
        penalty = _centered_on(start, penalty, own, shared)
        search = Search(samples, objective, penalty, start, most, shared + count, tick)
        found = replace(search, is_rough=True).resolved().finish()
        if not found.converged[0] and not found.barrier[0] < start.barrier[0]:
            raise ValueError(
                "The samples are too narrow for their common domain to be pooled. Subtract each "
                "sample's mean from its rows first, or fit them without pool=."
            )
        theta, variance = (
            each.reshape(common.size, -1).T for each in (found.theta, found.variance)
        )
        weights, factors = np.split(
            found.parameters[:, -count - len(own.center) :], [-count], axis=1
        )
        examples = columns @ theta
        refinements = found.refinements[0]
        precision = own.precision(weights)[0]
        first = min(FIRST_SIZE, common.size)
        parts = common.batches(samples, first, refinements, examples)
        at = evaluate_each(parts, np.zeros((count, first)))
        cholesky = _covariance_cholesky(
            parts, at, theta[shared:, :first], precision[:first], factors.T, is_line[:first]
        )
        precision[1:first] = 1
        return cls(
            common=common,
            standardized=standardized,
            beta=theta[:shared],
            beta_variance=variance[:shared] * (own.factor > 0),
            cholesky=cholesky,
            penalty=Penalty(
                features=1.0 * np.stack([is_line, ~is_line], axis=1)[None],
                factor=precision[None],
                ridge=np.zeros_like(own.ridge),
                center=np.zeros(2),
                tightness=np.zeros((2, 2)),
                freedom=_FREEDOM,
            ),
            examples=examples,
            factors=np.hstack([factors.T, np.zeros((count, 1))]),
            example_logs=flat(common.splines(examples)) - at.log_integral[:, None],
            tail_shapes=_tail_shapes(samples, common.splines(examples), refinements),
            size=int(found.sizes[0]),
            refinements=refinements.clip(0),
        )

    def fit(
        self,
        samples: Samples,
        matrix: FloatArray,
        resamplings: Sequence[Resampling] = (),
        draws: int = 0,
    ) -> Estimates:
        """The fits of samples with these rows of the design. An incomplete row is the mean one."""
        common = self.common
        columns = self.standardized.columns(matrix)
        columns[np.isnan(matrix).any(axis=1)] = np.eye(1, columns.shape[1])
        means = columns @ self.beta
        penalty = self.penalty.take(np.zeros(len(samples), int))

        def likelihood_of(
            rows: Array, data: Samples, size: int, refinements: Refinements
        ) -> _Whitened:
            return _Whitened(common.likelihood(data, size, refinements, means[rows]), self.cholesky)

        def likelihood(rows: Array, size: int, refinements: Refinements) -> _Whitened:
            return likelihood_of(rows, samples.take(rows), size, refinements)

        likeness = flat(samples.moments) @ self.example_logs.T
        nearest = likeness.argmax(axis=1)
        theta = _turned(self.examples[nearest] - means, np.linalg.inv(self.cholesky).astype(float))
        factors = self.factors[nearest]
        refinements = self.refinements[nearest]
        start = SearchState.start(theta, factors, samples.totals, self.size, refinements)
        found = Search(samples, likelihood, penalty, start, common.size).finish()

        def to_splines(rows: Array, theta: FloatArray) -> FloatArray:
            return common.splines(
                means[rows]
                + np.pad(_turned(theta, self.cholesky), ((0, 0), (0, common.size - theta.shape[1])))
            )

        splines = to_splines(np.arange(len(samples)), found.theta)
        finished = finish(splines, samples, common.bases.wide, found.refinements, self.tail_shapes)
        splines = finished.splines
        if draws:
            precision = penalty.precision(found.parameters)
            of_mean = columns**2 @ self.beta_variance
            of_mean[:, : len(self.cholesky)] /= np.diag(self.cholesky) ** 2
            precision /= _DRAW_WIDENING * (1 + precision * of_mean)
            fits = SingleFits(samples, likelihood_of, to_splines, precision, found)
            splines = fits.draws(resamplings, draws, finished.tails)
        return Estimates(
            splines=splines,
            weights=np.full((len(samples), len(common.pooled.penalty.center) - 1), np.nan),
            edf=found.edf.sum(axis=1) - 1,
            log_likelihood=finished.log_likelihood,
            converged=found.converged,
            simplified=np.zeros(len(samples), bool),
            misses=finished.misses,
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
    return np.concatenate([theta[..., : len(matrix)] @ matrix.T, theta[..., len(matrix) :]], -1)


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


def _covariance_cholesky(
    batches: Sequence[SampleBatch],
    at: Evaluation,
    deviations: FloatArray,
    precision: FloatArray,
    factors: FloatArray,
    is_line: Array,
) -> FloatArray:
    """The Cholesky factor of the deviations' covariance, by EM steps from a diagonal one.

    The likelihood, which counts from the samples' fits, is taken as normal. Each sample's
    lines have the precision of that covariance times the exponential of its factor.
    """
    count = len(deviations)
    spread = precision[1:] ** -0.5
    each = [
        batch.information(own, np.zeros(len(rows))) for rows, batch, own in by_batch(batches, at)
    ]
    information = in_order(batches, each)
    constant = information[:, 1:, :1]
    information = (
        information[:, 1:, 1:] - constant * constant.swapaxes(1, 2) / information[:, :1, :1]
    )
    # In these units the diagonal prior is the identity.
    units = (spread / np.exp(factors * is_line[1:] / 2))[:, :, None]
    pulls = units * (at.gradient[:, 1:, None] + information @ deviations[:, 1:, None])
    information *= units * units.swapaxes(1, 2)
    covariance = identity = np.eye(len(spread))
    for _ in range(_EM_STEPS):
        posteriors = np.linalg.inv(information + np.linalg.inv(covariance))
        means = (posteriors @ pulls)[:, :, 0]
        scatter = means.T @ means + posteriors.sum(axis=0)
        covariance = (scatter + _SHRINKAGE * identity) / (count + _SHRINKAGE)
        # Shape does not follow place, or a sample far away would get an extrapolated one.
        covariance *= is_line[1:] == is_line[1:, None]
    return np.asarray(
        scipy.linalg.block_diag(np.eye(1), spread[:, None] * np.linalg.cholesky(covariance))
    )


def _centered_on(start: SearchState, penalty: Penalty, own: Penalty, shared: int) -> Penalty:
    """The penalty, with the weights of place and width near what suits the start. That gets them.

    Else samples that lie apart end as bumps on one wide density, which Laplace's approximation
    takes for as good as their shifts.
    """
    theta = start.theta.reshape(own.ridge.shape[1], -1)
    is_line, is_parabola = own.features[0, :, :2].T > 0
    squares = [
        np.mean(theta[is_line, shared:] ** 2),
        np.mean((_WIDTHS_DIFFER * theta[is_parabola, 0]) ** 2),
    ]
    both = np.arange(2) + shared - theta.shape[1] - len(own.center)
    center = penalty.center.copy()
    tightness = penalty.tightness.copy()
    center[both] = -np.log(np.add(squares, 1e-6))
    tightness[both, both] = 1
    start.parameters[0, both] = center[both]
    return replace(penalty, center=center, tightness=tightness)


def _with_deviations(left: Penalty, own: Penalty, is_line: Array, count: int) -> Penalty:
    """The penalty of the shared columns, and then of a column for each of so many samples.

    Those have their weights in common, and each a factor for its lines.
    """
    right = penalty_of_columns([own], [0] * count, is_line[:, None, None] * np.eye(count), np.inf)
    size = len(is_line)
    parameters = len(left.center) + len(right.center)

    def joined(first: FloatArray, second: FloatArray) -> FloatArray:
        rest = first.shape[2:]
        both = np.hstack([first.reshape(size, -1, *rest), second.reshape(size, -1, *rest)])
        return both.reshape(1, -1, *rest)

    ours = ((0, 0), (0, 0), (0, len(right.center)))
    theirs = ((0, 0), (0, 0), (len(left.center), 0))
    return Penalty(
        features=joined(np.pad(left.features, ours), np.pad(right.features, theirs)),
        factor=joined(left.factor, right.factor),
        ridge=joined(left.ridge, right.ridge),
        center=np.append(left.center, right.center),
        tightness=scipy.linalg.block_diag(left.tightness, right.tightness),
        freedom=_FREEDOM[0] * (np.arange(parameters) >= parameters - count),
    )
