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
from xbayes.core.arrays.tensor import flat, per_sample
from xbayes.core.joint.common_basis import CommonBasis
from xbayes.core.joint.design_matrix import standardize
from xbayes.core.joint.prior import Covariance, StackPrior, with_floor
from xbayes.core.likelihood.estimation import Estimator, log_likelihood
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.scoring import LADDER, Damping, Evaluation, Rung, maximize, next_pace
from xbayes.core.typing import Array, FloatArray

_LEARNED_FROM, _AT_SIZE, _FEWEST = 200, 250, 50
"""The samples that a prior is learned from, up to that many functions, and on any basis. More
sharpen its covariance, and cost time."""

_HELD_OUT, _COMPARED, _TOLERATED = 0.2, 32, 0.006
"""The share of the counts that is kept from the covariance, the samples on which it then compares
pooling with separate fits, and the nats a row that pooling may lose. A stack that loses more gets
both fits for each sample, which costs time, and makes the samples less comparable."""

_INNER = LADDER[1]._replace(tolerance=3e-4, steps=15)
_OUTER, _FIRST_STEPS = LADDER[0]._replace(steps=1), 3
"""The fits of the samples, the step for the mean in each round, and its steps before the first."""

_DIAGONAL_ROUNDS, _SETTLED = 12, 0.05
"""The most rounds with a diagonal covariance, and the gain a sample that ends them sooner."""

_BLOCK_ROUNDS, _EM_STEPS = 2, 12
"""The rounds with a full block, and the steps in each. More gain little, and begin to fit noise."""

_OUTSIDE_BLOCK, _LARGEST_BLOCK = 1.0, 80
"""The degrees of freedom of a sample that may stay on the diagonal, and the largest block."""

_LEAST_SHRINKAGE, _SHRINKAGE = 4.0, 0.5
"""The diagonal covariance counts as so many samples, and as so many for each degree of freedom of
one. Less lets each sample's noise widen the prior in its own direction."""

_LEAST_FREE = 0.05
"""The least share of a function's variation that the mean is taken to leave to the samples."""

_STIFFEST = 1e6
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


def samples_to_learn_from(estimator: Estimator) -> int:
    """Their number, which falls as the basis grows."""
    share = min(1, _AT_SIZE / len(estimator.bases.forbidden)) ** 2
    return max(_FEWEST, round(_LEARNED_FROM * share))


def learn_prior(
    estimator: Estimator,
    counts: FloatArray,
    matrix: FloatArray,
    effects: Sequence[str],
    tick: Callable[[], object] = lambda: None,
) -> StackPrior:
    """The prior of these samples, with a mean that is linear in the design."""
    some = np.unique(np.linspace(0, len(counts) - 1, _COMPARED).round().astype(int))
    kept = counts.copy()
    kept[some] = _thinned(counts[some])
    learner = _Learner(
        CommonBasis.of(estimator, counts), with_floor(kept, estimator.cells), matrix, effects
    )
    for _ in range(_DIAGONAL_ROUNDS):
        tick()
        if learner.improve_diagonal() < _SETTLED * (len(counts) + 10):
            break
    learner.add_block()
    held, pooled = counts[some] - kept[some], learner.prior().fit(kept[some], matrix[some])
    loss = log_likelihood(held, estimator.fit(kept[some]).probabilities / pooled.probabilities)
    whole = learner.common.coarse_likelihood(with_floor(counts, estimator.cells))
    learner.profile.samples = whole.on_rung(_INNER)
    return replace(learner.prior(), compares=loss.sum() > _TOLERATED * max(held.sum(), 1))


def _thinned(counts: FloatArray) -> FloatArray:
    """The counts less a random share, the same at each call. Small samples stay whole."""
    held = np.random.default_rng(0).binomial(counts.astype(np.int64), _HELD_OUT)
    return np.asarray(counts - held * per_sample(flat(counts - held).sum(axis=1) > 10, counts))


class _Pace:
    """Damps a sequence of moves."""

    def __init__(self) -> None:
        self.pace, self.last = np.ones(1), np.zeros((1, 1))

    def __call__(self, move: FloatArray) -> FloatArray:
        self.pace, self.last = next_pace(self.pace, move, self.last + 0 * move), move
        return self.pace * move


class _Learner:
    """The state of the rounds: the mean's fit, and the parameters of the diagonal covariance."""

    def __init__(
        self, common: CommonBasis, counts: FloatArray, matrix: FloatArray, effects: Sequence[str]
    ) -> None:
        totals = flat(counts).sum(axis=1)
        self.common, self.typical = common, float(np.median(totals))
        self.standardized = standardize(matrix, effects, np.sqrt(totals))
        self.shared = common.design_penalty(self.standardized.effects, totals.sum())
        self.own = common.deviation_penalty(self.typical)
        self.parameters, columns = self.own.start, self.standardized.columns(matrix)
        start = np.tile(common.basis.gaussian(common.table), (len(counts), 1))
        samples = common.coarse_likelihood(counts).on_rung(_INNER)
        self.profile = _ProfileLikelihood(
            samples, columns, self._diagonal(), start, np.zeros(0, int)
        )
        beta = np.outer(start[0], np.eye(columns.shape[1])[0]).reshape(1, -1)
        self.own_pace, self.mean_pace = _Pace(), _Pace()
        first = _OUTER._replace(steps=_FIRST_STEPS)
        self.mean = maximize(self.profile, self.shared, beta, self.shared.start, first)

    def _diagonal(self) -> Covariance:
        most = _STIFFEST * max(self.typical, 100)
        precision = np.minimum(self.own.precision(self.parameters)[0], most)
        return Covariance(precision, np.zeros(0, int), np.zeros((0, 0)))

    def _improve_mean(self) -> None:
        theta, parameters = self.mean.theta, self.mean.parameters
        new = maximize(self.profile, self.shared, theta, parameters, _OUTER)
        self.mean = new._replace(
            parameters=parameters + self.mean_pace(new.parameters - parameters)
        )

    def improve_diagonal(self) -> float:
        """One round. Returns twice the gain in marginal likelihood that was left."""
        self._improve_mean()
        profile, count = self.profile, len(self.profile.columns)
        used = 1 - self.shared.precision(self.mean.parameters) * self.mean.variance
        free = np.clip(1 - used.reshape(self.common.size, -1).sum(axis=1) / count, _LEAST_FREE, 1)
        variances = profile.posteriors.variances
        known = np.maximum(1 / variances - profile.covariance.diagonal, 1e-9 / variances)
        theta, variances, known = (a.reshape(1, -1) for a in (profile.deviations, variances, known))
        move, left = _replicated(self.own, count, free).improve(
            self.parameters, theta, variances, known
        )
        self.parameters = self.parameters + self.own_pace(move)
        profile.covariance = self._diagonal()
        return float(left[0])

    def add_block(self) -> None:
        """The rounds with a full covariance among the functions that matter."""
        profile, base = self.profile, self.profile.covariance
        edf = np.clip(1 - base.diagonal * profile.posteriors.variances, 0, 1).mean(axis=0)
        edf *= self.own.factor[0] > 0
        order = np.argsort(edf, kind="stable")
        outside = edf[order].cumsum() <= min(_OUTSIDE_BLOCK, edf.sum() / 10)
        profile.watched = np.sort(order[~outside][-_LARGEST_BLOCK:])
        shrinkage = _LEAST_SHRINKAGE + _SHRINKAGE * edf.sum()
        for _ in range(_BLOCK_ROUNDS):
            self._improve_mean()
            profile.covariance = _with_block(profile, base, shrinkage)

    def prior(self) -> StackPrior:
        """The prior, after one more step for its mean."""
        self._improve_mean()
        beta, variance = (a.reshape(self.common.size, -1).T for a in self.mean[:2])
        shared_edf = float(self.mean.edf[0]) / len(self.profile.columns)
        variance, covariance = variance * (self.own.factor > 0), self.profile.covariance
        examples = self.profile.theta
        blank = np.zeros((len(examples), *self.common.table.shape[1:]))
        logs = np.log(flat(self.common.likelihood(blank).probabilities(examples)))
        return StackPrior(
            self.common, self.standardized, beta, variance, covariance, shared_edf, examples, logs
        )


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


def _with_block(profile: _ProfileLikelihood, base: Covariance, shrinkage: float) -> Covariance:
    """EM steps for the block's covariance, on what each sample's counts say about the block."""
    block, count = profile.watched, len(profile.columns)
    free = max(count - profile.columns.shape[1], 0)
    scale = base.diagonal[block] ** -0.5
    # In units of the diagonal prior, which is then the identity.
    precision = profile.covariance.precision[np.ix_(block, block)] * np.outer(scale, scale)
    total = np.linalg.inv(profile.posteriors.blocks / np.outer(scale, scale))
    known, pull = total - precision, total @ (profile.deviations[:, block] / scale)[:, :, None]
    for _ in range(_EM_STEPS):
        covariances = np.linalg.inv(known + precision)
        means = (covariances @ pull)[:, :, 0]
        scatter = means.T @ means + covariances.sum(axis=0) * free / count
        precision = np.linalg.inv((scatter + shrinkage * np.eye(len(block))) / (free + shrinkage))
    diagonal = base.diagonal.copy()
    diagonal[block] = 0
    return Covariance(diagonal, block, (precision + precision.T) / 2 / np.outer(scale, scale))
