"""Regression by likelihood, with the samples as the units of its tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from xbayes.core.joint.common_basis import CommonBasis, Tick, deviance, expected
from xbayes.core.joint.design_matrix import Standardized, standardize
from xbayes.core.joint.linear import evaluate_each
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.log_spline import Likelihood
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.likelihood.samples import Levels, Samples
from xbayes.core.likelihood.search import Progress, Search
from xbayes.core.statistics.effects import effect_p_values
from xbayes.core.typing import Array, FloatArray

_PRIOR_OBSERVATIONS = 2.0
"""What holds a residual's means and variances, so that a single observation has one."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit to samples in memory, or to groups of the samples of a larger stack."""

    common: CommonBasis
    samples: Samples
    matrix: FloatArray
    effects: Sequence[str]
    standardized: Standardized
    precision: FloatArray
    fit: Progress

    @classmethod
    def of(
        cls,
        bases: PenaltyBases,
        samples: Samples,
        matrix: FloatArray,
        effects: Sequence[str],
        tick: Tick,
    ) -> Self:
        """Choose the smoothness, and fit."""
        common = CommonBasis.of(bases, samples)
        standardized = standardize(matrix, effects, samples.totals)
        columns, penalty = standardized.columns(matrix), common.design_penalty(standardized.effects)
        start = common.start(penalty, samples, columns)
        fit = common.linear_search(samples, columns, penalty, start, tick).finish()
        precision = penalty.precision(fit.parameters)
        fit = common.without_false_modes(samples, columns, penalty, fit, tick)
        return cls(common, samples, matrix, effects, standardized, precision, fit)

    @property
    def levels(self) -> Levels:
        """Those of a quadrature that suits every sample."""
        return list(self.fit.levels[0].max(axis=0).tolist())

    @property
    def coefficients(self) -> FloatArray:
        """Those of each standardized column, in the common basis."""
        return self.fit.theta.reshape(self.common.size, -1).T

    def at(self, matrix: FloatArray) -> FloatArray:
        """The coefficients for any rows of the design."""
        return self.standardized.columns(matrix) @ self.coefficients

    def splines(self, constant: FloatArray) -> FloatArray:
        """B-spline coefficients for each column of the design, in which `constant` makes one."""
        theta = self.standardized.transform @ self.coefficients
        first = self.common.splines(theta[:1])[0]
        return np.asarray(np.multiply.outer(constant, first) + self.common.differences(theta[1:]))

    def deviances(self, samples: Samples, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of samples under these coefficients, and under one density for all."""
        fitted = expected(samples, self.common.splines(theta), self.levels)
        return deviance(samples, fitted), deviance(samples, self.common.null(samples))

    def explained(self) -> float:
        """Cox and Snell's R² of rows, for each variable."""
        common, whole = self.common, self.common.pooled.samples
        batches = common.batches(self.samples, common.size, self.fit.levels[0])
        gain = evaluate_each(batches, self.at(self.matrix)).value.sum()
        pooled = common.likelihood(whole, common.size, common.pooled_fit.levels[0].tolist())
        gain -= pooled.evaluate(common.pooled_fit.theta).value[0]
        return float(-np.expm1(-2 * gain / whole.totals[0] / len(whole.cells)))

    def residuals(self, samples: Samples, theta: FloatArray) -> FloatArray:
        """Each sample's own smooth deviation from its coefficients `theta`."""
        common, pooled = self.common, self.common.pooled_fit
        precision = common.pooled.penalty.precision(pooled.parameters)
        each = 1 / np.maximum(pooled.variance[0, 1:] * common.pooled.samples.totals, 1)
        precision[0, 1:] += _PRIOR_OBSERVATIONS * each

        def likelihood(rows: Array, size: int, levels: Levels) -> Likelihood:
            return common.likelihood(samples.take(rows), size, levels, theta[rows])

        size, levels = common.pooled.start.sizes[0], np.median(self.fit.levels[0], axis=0)
        start = Progress.start(0 * theta, theta[:, :0], samples.totals, size, levels.astype(int))
        penalty = Penalty.fixed(np.broadcast_to(precision, theta.shape))
        return Search(samples, likelihood, penalty, start, common.size).finish().theta

    def p_values(self, flips: int, seed: int) -> tuple[FloatArray, FloatArray]:
        """Those of each column and of each effect, by sign flips of the samples' residuals.

        The residuals are moments of the pooled ranks, against a fit without the effect.
        """
        totals, matrix, effects = self.samples.totals, self.matrix, self.effects
        observed = self.common.rank_moments(self.samples)
        weights = totals / (totals + np.median(totals))
        labels = [str(i) for i in range(len(effects))]
        columns, terms = np.empty(len(effects)), []
        for number, name in enumerate(dict.fromkeys(effects)):
            moments = (observed - self.common.rank_moments(self._without(name)))[:, 1:]
            test = partial(
                effect_p_values, moments, matrix, weights=weights, flips=flips, seed=seed
            )
            terms.append(test(effects)[number])
            own = np.array([each == name for each in effects])
            columns[own] = test(labels)[own] if own.sum() > 1 else terms[-1]
        return columns, np.array(terms)

    def _without(self, name: str) -> Samples:
        """What the model expects without an effect. Without a constant, a uniform density."""
        common, samples, names = self.common, self.samples, self.standardized.names
        if name not in names:
            return expected(samples, np.zeros_like(samples.moments[:1]), self.levels)
        if len(names) == 1:
            return self.common.null(samples)
        kept: Array = np.array([-1, *self.standardized.effects]) != names.index(name)
        columns = self.standardized.columns(self.matrix)[:, kept]
        penalty = Penalty.fixed(self.precision.reshape(common.size, -1)[:, kept].reshape(1, -1))
        # Without the effect, the others' coefficients may make no sense where the data are.
        start = replace(
            common.start(penalty, samples, columns), sizes=self.fit.sizes, levels=self.fit.levels
        )
        search = common.linear_search(samples, columns, penalty, start, lambda: None)
        found = replace(search, most=self.fit.sizes[0]).finish()
        theta = columns @ found.theta.reshape(common.size, -1).T
        return expected(samples, common.splines(theta), found.levels[0])
