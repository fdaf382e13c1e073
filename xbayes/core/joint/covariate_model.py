"""Regression by likelihood, with the samples as the units of its smoothness and of its tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from xbayes.core.arrays.tensor import flat, outer, per_sample
from xbayes.core.joint.common_basis import CommonBasis, deviance
from xbayes.core.joint.design_matrix import Standardized, standardize
from xbayes.core.joint.linear import SHARED_LADDER, LinearLikelihood
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.likelihood.penalty import FORBIDDING, Penalty
from xbayes.core.likelihood.scoring import LADDER, Fit, fit_surely, maximize
from xbayes.core.statistics.effects import effect_p_values
from xbayes.core.typing import Array, FloatArray

_PILOT = LADDER[1]._replace(tolerance=2e-3, steps=14, dense=192)
"""The rough fit whose residuals show how much the samples differ."""

_FIRST_SHELL, _SHELL_GROWTH = 5, 1.8
"""Functions share a dispersion in shells of growing size. Smaller ones are noisier."""

_LEAST_RESIDUAL_DF = 1.5
"""With fewer samples left over, they are taken to differ by counting noise alone."""

_PRIOR_OBSERVATIONS = 2.0
"""What holds a residual's means and variances, so that a single observation has one."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit to samples in memory, or to groups of the samples of a larger stack."""

    common: CommonBasis
    matrix: FloatArray
    effects: Sequence[str]
    standardized: Standardized
    likelihood: LinearLikelihood
    penalty: Penalty
    fit: Fit
    pooled: Fit
    pooled_probabilities: FloatArray

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        counts: FloatArray,
        matrix: FloatArray,
        effects: Sequence[str],
        tick: Callable[[], object] = lambda: None,
    ) -> Self:
        """Choose the smoothness, and fit."""
        totals, common = flat(counts).sum(axis=1), CommonBasis.of(estimator, counts)
        standardized = standardize(matrix, effects, totals)
        likelihood = LinearLikelihood(common.likelihood(counts), standardized.columns(matrix))
        penalty = common.design_penalty(standardized.effects, totals.sum())
        pooled, probabilities = common.fit_pooled()
        start = np.zeros((common.size, likelihood.columns.shape[1]))
        start[:, 0] = common.basis.gaussian(common.table)[0]
        start = start.reshape(1, -1)
        pilot = maximize(likelihood.on_rung(_PILOT), penalty, start, penalty.start, _PILOT)
        tick()
        penalty = penalty.dispersed(_dispersion(likelihood, penalty, pilot)[None])
        fit, _ = fit_surely(likelihood, penalty, pilot.theta, pilot.parameters, SHARED_LADDER)
        return cls(
            common, matrix, effects, standardized, likelihood, penalty, fit, pooled, probabilities
        )

    @property
    def coefficients(self) -> FloatArray:
        """Those of each standardized column, in the common basis."""
        return self.fit.theta.reshape(self.common.size, -1).T

    def splines(self, constant: FloatArray) -> FloatArray:
        """B-spline coefficients for each column of the design, in which `constant` makes one."""
        first, *others = self.standardized.transform @ self.coefficients
        return self.common.basis.splines(np.outer(constant, first) + others)

    @property
    def precision(self) -> FloatArray:
        """The penalty of each coefficient."""
        return self.penalty.precision(self.fit.parameters)

    def deviances(self, counts: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of samples under these coefficients, and under one density for all."""
        fitted = self.common.likelihood(counts).probabilities(theta)
        return deviance(counts, fitted), deviance(counts, self.pooled_probabilities)

    def residuals(self, counts: FloatArray, theta: FloatArray) -> FloatArray:
        """Each sample's own smooth deviation from its coefficients `theta`."""
        single = self.common.penalty(1)
        precision = single.precision(self.pooled.parameters)
        precision[0, 1:] += _PRIOR_OBSERVATIONS * np.minimum(
            1 / self.pooled.variance[0, 1:] / self.common.table.sum(), 1
        )
        penalty = Penalty.fixed(precision, theta)
        fit = maximize(self.common.likelihood(counts), penalty, theta, penalty.start)
        return fit.theta - theta

    def p_values(self, flips: int, seed: int) -> tuple[FloatArray, FloatArray]:
        """Those of each column and of each effect, by sign flips of the samples' residuals.

        The residuals are moments of the pooled ranks, against a fit without the effect.
        """
        samples, matrix, effects = self.likelihood.samples, self.matrix, self.effects
        observed = samples.counts / per_sample(samples.totals, samples.counts)
        weights = samples.totals / (samples.totals + np.median(samples.totals))
        labels = [str(i) for i in range(len(effects))]
        columns, terms = np.empty(len(effects)), []
        for number, name in enumerate(dict.fromkeys(effects)):
            moments = self.common.rank_moments(observed - self._without(name))[:, 1:]
            test = partial(
                effect_p_values, moments, matrix, weights=weights, flips=flips, seed=seed
            )
            terms.append(test(effects)[number])
            own = np.array([each == name for each in effects])
            columns[own] = test(labels)[own] if own.sum() > 1 else terms[-1]
        return columns, np.array(terms)

    def _without(self, name: str) -> FloatArray:
        """The probabilities of the cells without an effect. Without a constant, the reference's."""
        names = self.standardized.names
        if name not in names:
            return outer([axis.shares for axis in self.common.estimator.cells])
        if len(names) == 1:
            return self.pooled_probabilities
        dropped: Array = np.array([-1, *self.standardized.effects]) == names.index(name)
        precision = np.where(np.tile(dropped, self.common.size), FORBIDDING, self.precision)
        penalty = Penalty.fixed(precision, self.penalty.mean)
        # Without the effect, the others' coefficients may make no sense where the data are.
        start = np.outer(self.pooled.theta, np.eye(len(dropped))[0]).reshape(1, -1)
        _, probabilities = fit_surely(self.likelihood, penalty, start, penalty.start, SHARED_LADDER)
        return np.asarray(probabilities[0])


def _dispersion(likelihood: LinearLikelihood, penalty: Penalty, fit: Fit) -> FloatArray:
    """For each coefficient, the variance of the samples' scores over that of counting noise.

    Samples differ most in their means and variances, and little in fine detail. So the scores are
    made uncorrelated from the smoothest function on, and their ratios are pooled in shells.
    """
    count, columns = likelihood.columns.shape
    precision = penalty.precision(fit.parameters).reshape(-1, columns)
    left = count - (1 - precision * fit.variance.reshape(precision.shape)).sum(axis=1)
    order = np.argsort(precision[1:, 0], kind="stable") + 1
    samples, totals = likelihood.samples, likelihood.samples.totals[:, None]
    means = [rule.means @ each for rule, each in zip(samples.rules, samples.functions, strict=True)]
    functions, counts = reduce(np.kron, means)[:, order], flat(samples.counts)
    fitted = flat(samples.probabilities(likelihood.per_sample(fit.theta))) @ functions
    sums = counts @ functions
    scores = sums - totals * fitted
    # The noise is the observed one, so that an outlier counts on both sides of the ratio.
    noise = (functions.T * counts.sum(axis=0)) @ functions
    noise += scores.T @ (scores / totals) - sums.T @ (sums / totals)
    diagonal = precision[order, 0] + 1e-9 * counts.sum(axis=0) @ functions**2
    factor = np.linalg.cholesky(noise + np.diag(diagonal))
    inverse = solve_triangular(factor, np.eye(len(order)), lower=True)
    seen = ((inverse @ scores.T) ** 2).sum(axis=1)
    expected = np.maximum(1 - inverse**2 @ diagonal, 1e-12) * np.maximum(left[order], 0) / count
    shells = (np.log(np.arange(len(order)) / _FIRST_SHELL + 1) / np.log(_SHELL_GROWTH)).astype(int)
    enough = left[order] >= _LEAST_RESIDUAL_DF
    # Half a function's worth of plain noise keeps the ratio of an empty shell at one.
    ratios = np.bincount(shells, seen * enough) + 0.5 / count
    ratios /= np.bincount(shells, expected * enough) + 0.5 / count
    result = np.ones(len(precision))
    result[order] = np.minimum.accumulate(np.maximum(ratios, 1))[shells]
    return np.repeat(result, columns)
