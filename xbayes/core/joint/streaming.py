"""Newton's method for a regression whose samples are not in memory, with one pass for each step."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.joint.covariate_model import Regression
from xbayes.core.joint.linear import SHARED_LADDER, LinearLikelihood
from xbayes.core.likelihood.scoring import Damping
from xbayes.core.typing import FloatArray

_NEGLIGIBLE, _EACH = 1.0, 1e-5
"""Twice the gain that is not worth another pass: in all, and for each observation."""

_BARRIER, _SHORTENING = 1.0, 0.3
"""The barrier for each unit of the promised gain, and the factor for a step that was too long."""


@dataclass(frozen=True, eq=False)
class TrialSums:
    """A log-likelihood, its gradient and its information. They add up over samples, from zero."""

    value: float
    gradient: FloatArray
    information: FloatArray

    def __add__(self, other: "TrialSums | int") -> "TrialSums":
        if not isinstance(other, TrialSums):
            return self
        gradient, information = self.gradient + other.gradient, self.information + other.information
        return TrialSums(self.value + other.value, gradient, information)

    __radd__ = __add__


@dataclass(frozen=True, eq=False)
class Refinement:
    """The way from the fit to groups of samples to the fit to all of them, under the same penalty.

    Attributes
    ----------
    best, step, value
        The best coefficients so far, the step on trial, and the penalized likelihood before it.
    barrier
        The damping of the next information, for each observation.
    """

    regression: Regression
    best: FloatArray
    step: FloatArray
    value: float = -np.inf
    barrier: float = 0.01
    done: bool = False

    @classmethod
    def of(cls, regression: Regression) -> Self:
        """Start at the groups' fit."""
        return cls(regression, regression.fit.theta, np.zeros_like(regression.fit.theta))

    @property
    def result(self) -> Regression:
        """The regression with the best coefficients."""
        fit = self.regression.fit._replace(theta=self.best, converged=np.array([self.done]))
        return replace(self.regression, fit=fit)

    def sums(self, counts: FloatArray, matrix: FloatArray) -> TrialSums:
        """Some samples' part of the log-likelihood, its gradient and its information, on trial."""
        samples = self.regression.common.likelihood(counts).on_rung(SHARED_LADDER[0])
        likelihood = LinearLikelihood(samples, self.regression.standardized.columns(matrix))
        at = likelihood.evaluate(self.best + self.step)
        information = likelihood.information(at, Damping(self.barrier * at.totals, np.zeros(1)))
        everything = np.arange(self.best.size)[None]
        matrix = information.rows(np.zeros(1, int), everything)[0]
        return TrialSums(float(at.value[0]), at.gradient[0], matrix)

    def advance(self, sums: TrialSums) -> Self:
        """Accept the step and propose the next, or shorten it."""
        trial, precision = self.best + self.step, self.regression.precision
        deviation, total = trial - self.regression.penalty.mean, self.regression.common.table.sum()
        value = sums.value - float((precision * deviation**2).sum()) / 2
        if not value > self.value:
            return replace(self, step=_SHORTENING * self.step, barrier=3 * self.barrier)
        root = inverse_cholesky((sums.information + np.diag(precision[0]))[None])[0]
        half = (sums.gradient - precision * deviation) @ root.T
        promised = float((half**2).sum())
        done, barrier = promised < _NEGLIGIBLE + _EACH * total, _BARRIER * min(promised / total, 1)
        return replace(self, best=trial, step=half @ root, value=value, barrier=barrier, done=done)
