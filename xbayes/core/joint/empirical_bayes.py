"""Learning a stack's prior from its samples, by Laplace's approximation of the marginal likelihood.

Each round fits all samples under the prior, takes a Newton step for its mean with the samples' own
deviations integrated out, and updates its covariance: first the weights of a diagonal one, as for a
single density, then a full block by the EM algorithm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.cholesky import Matrices
from xbayes.core.arrays.tensor import flat
from xbayes.core.joint.columns import standardize
from xbayes.core.joint.common_basis import CommonBasis
from xbayes.core.joint.prior import Covariance, StackPrior
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.scoring import LADDER, Damping, Evaluation, Fit, Rung, maximize
from xbayes.core.typing import Array, FloatArray

LEARNED_FROM = 200
"""The samples that a prior is learned from. More sharpen its covariance, and cost time."""

_INNER = LADDER[1]._replace(tolerance=3e-4, steps=15)
_OUTER = LADDER[0]._replace(steps=2)
"""The fits of the samples, and the steps for the mean in each round."""

_DIAGONAL_ROUNDS, _SETTLED = 10, 0.02
"""The most rounds with a diagonal covariance, and the gain a sample that ends them sooner."""

_BLOCK_ROUNDS, _EM_STEPS = 2, 12
"""The rounds with a full block, and the steps in each. More gain little, and begin to fit noise."""

_OUTSIDE_BLOCK, _LARGEST_BLOCK = 1.0, 80
"""The degrees of freedom of a sample that may stay on the diagonal, and the largest block."""

_LEAST_SHRINKAGE, _SHRINKAGE = 4.0, 1.0
"""The diagonal covariance counts as so many samples, and as so many for each degree of freedom of
one. Less lets each sample's noise widen the prior in its own direction."""

_STIFFEST = 1e5
"""The largest precision, over a sample's number of observations. More would cancel digits."""


class _Posteriors(NamedTuple):
    """Of each sample's deviation: the variances, and the covariance over a block."""

    variances: FloatArray
    blocks: FloatArray


@dataclass(eq=False)
class _ProfileLikelihood:
    """The likelihood of the prior's mean, with each sample at its best. A batch of one problem.

    It remembers the samples' last fits to start from, and their last posteriors.
    """

    samples: MultinomialLikelihood
    columns: FloatArray
    covariance: Covariance
    theta: FloatArray
    watched: Array
    posteriors: _Posteriors = field(init=False)
    deviations: FloatArray = field(init=False)

    def take(self, rows: Array) -> Self:
        return self

    def on_rung(self, rung: Rung) -> Self:
        return self

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        return self.samples.verify(self.theta)

    def _batches(self) -> list[Array]:
        count, size = self.theta.shape
        return np.array_split(np.arange(count), -(-count * size**2 // 2**21))

    def evaluate(self, theta: FloatArray) -> Evaluation:
        mean = self.columns @ theta.reshape(-1, self.columns.shape[1]).T
        fitted, value = np.empty_like(mean), 0.0
        for rows in filter(len, self._batches()):
            likelihood, penalty = self.covariance.problem(
                self.samples, self.samples.counts[rows], mean[rows]
            )
            fitted[rows] = maximize(
                likelihood, penalty, self.theta[rows], penalty.start, _INNER
            ).theta
            value += likelihood.samples.evaluate(fitted[rows]).value.sum()
        pull = (fitted - mean) @ self.covariance.precision
        value -= (pull * (fitted - mean)).sum() / 2
        gradient, totals = (
            (pull.T @ self.columns).reshape(1, -1),
            self.samples.totals.sum(keepdims=True),
        )
        return Evaluation(np.array([value]), gradient, totals, [fitted[None], mean[None]])

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        self.theta, mean = at.parts[0][0], at.parts[1][0]
        (count, size), width = mean.shape, self.columns.shape[1]
        pairs = flat(self.columns[:, :, None] * self.columns[:, None, :])
        sums, variances, blocks = np.zeros((width**2, size**2)), [], []
        for rows in filter(len, self._batches()):
            likelihood, _ = self.covariance.problem(
                self.samples, self.samples.counts[rows], mean[rows]
            )
            each = Damping(np.repeat(damping.barrier / count, len(rows)), np.zeros(len(rows)))
            roots = self.covariance.posterior_roots(
                likelihood, likelihood.evaluate(self.theta[rows]), each
            )
            covariances = roots.swapaxes(1, 2) @ roots
            sums += pairs[rows].T @ flat(covariances)
            variances.append(np.einsum("nii->ni", covariances).copy())
            blocks.append(covariances[:, self.watched[:, None], self.watched])
        self.posteriors = _Posteriors(np.concatenate(variances), np.concatenate(blocks))
        self.deviations, precision = self.theta - mean, self.covariance.precision
        parts = pairs.sum(axis=0)[:, None, None] * precision
        parts -= precision @ sums.reshape(-1, size, size) @ precision
        matrix = (
            parts.reshape(width, width, size, size).transpose(2, 0, 3, 1).reshape(width * size, -1)
        )
        return Matrices(np.maximum(np.diag(matrix), 0)[None], lambda _, chosen: matrix[chosen])


def learn_prior(
    estimator: Estimator,
    counts: FloatArray,
    matrix: FloatArray,
    effects: Sequence[str],
    tick: Callable[[], object] = lambda: None,
) -> StackPrior:
    """The prior of these samples, with a mean that is linear in the design."""
    count, totals, common = len(counts), flat(counts).sum(axis=1), CommonBasis.of(estimator, counts)
    standardized, typical = standardize(matrix, effects, np.sqrt(totals)), float(np.median(totals))
    columns = standardized.columns(matrix)
    shared, own = (
        common.design_penalty(standardized.effects, totals.sum()),
        common.deviation_penalty(typical),
    )
    beta = np.zeros((common.size, columns.shape[1]))
    beta[:, 0] = common.basis.gaussian(common.table)[0]
    mean = Fit(beta.reshape(1, -1), beta, shared.start, np.zeros(1), np.zeros(1, bool))
    parameters, none = own.start, np.zeros(0, int)

    def diagonal() -> Covariance:
        precision = np.minimum(own.weighted(parameters), _STIFFEST * max(typical, 100)) + own.ridge
        return Covariance(
            np.minimum(precision[0], 1e3 * _STIFFEST * max(typical, 100)), none, np.zeros((0, 0))
        )

    samples = common.likelihood(counts).on_rung(_INNER)
    profile = _ProfileLikelihood(
        samples, columns, diagonal(), np.tile(beta[:, 0], (count, 1)), none
    )
    for _ in range(_DIAGONAL_ROUNDS):
        tick()
        mean = maximize(profile, shared, mean.theta, mean.parameters, _OUTER)
        used = (
            (1 - shared.precision(mean.parameters) * mean.variance).reshape(beta.shape).sum(axis=1)
        )
        variances, precision = profile.posteriors.variances, profile.covariance.diagonal
        move, left = _replicated(own, count, np.clip(1 - used / count, 0.05, 1)).improve(
            parameters,
            *(each.reshape(1, -1) for each in (profile.deviations, variances)),
            np.maximum(1 / variances - precision, 1e-9 / variances).reshape(1, -1),
        )
        parameters = parameters + move
        profile.covariance = diagonal()
        if left < _SETTLED * count and mean.converged[0]:
            break

    edf = np.maximum(1 - precision * variances, 0).mean(axis=0) * (own.factor[0] > 0)
    order = np.argsort(edf, kind="stable")
    block = np.sort(
        order[edf[order].cumsum() > min(_OUTSIDE_BLOCK, edf.sum() / 10)][-_LARGEST_BLOCK:]
    )
    base, profile.watched = profile.covariance, block
    shrinkage = _LEAST_SHRINKAGE + _SHRINKAGE * edf.sum()
    for _ in range(_BLOCK_ROUNDS):
        tick()
        mean = maximize(profile, shared, mean.theta, mean.parameters, _OUTER._replace(steps=1))
        profile.covariance = _with_block(profile, base, shrinkage, count - columns.shape[1])
    mean = maximize(profile, shared, mean.theta, mean.parameters, _OUTER._replace(steps=1))
    beta, variance = (each.reshape(beta.shape).T for each in (mean.theta, mean.variance))
    return StackPrior(common, standardized, beta, variance * (own.factor > 0), profile.covariance)


def _replicated(penalty: Penalty, count: int, left: FloatArray) -> Penalty:
    """One problem with the coefficients of all samples.

    `left` is the share of each function's variation that the mean leaves to the deviations, as in
    restricted maximum likelihood.
    """
    return replace(
        penalty,
        features=np.tile(penalty.features, (1, count, 1)),
        dispersion=np.tile(left, count),
        **{name: np.tile(getattr(penalty, name), count) for name in ("factor", "ridge", "mean")},
    )


def _with_block(
    profile: _ProfileLikelihood, base: Covariance, shrinkage: float, free: int
) -> Covariance:
    """EM steps for the block's covariance, on what each sample's counts say about the block."""
    block, count = profile.watched, len(profile.columns)
    scale = base.diagonal[block] ** -0.5
    # In units of the diagonal prior, which is then the identity.
    precision = profile.covariance.precision[np.ix_(block, block)] * np.outer(scale, scale)
    total = np.linalg.inv(profile.posteriors.blocks / np.outer(scale, scale))
    known, pull = total - precision, total @ (profile.deviations[:, block] / scale)[:, :, None]
    for _ in range(_EM_STEPS):
        covariances = np.linalg.inv(known + precision)
        means = (covariances @ pull)[:, :, 0]
        scatter = means.T @ means + covariances.sum(axis=0) * max(free, 0) / count
        precision = np.linalg.inv(
            (scatter + shrinkage * np.eye(len(block))) / (max(free, 0) + shrinkage)
        )
    diagonal = base.diagonal.copy()
    diagonal[block] = 0
    return Covariance(diagonal, block, (precision + precision.T) / 2 / np.outer(scale, scale))
