"""The penalty of the likelihood estimator, and the choice of its weights.

A coefficient's penalty is w · roughnessᵖ. Its logarithm is linear in six parameters: the log w
of five groups of functions, and p − 1. The groups are the two marginals; xy; the other products
of lines and parabolas; and the rest of the interaction. The parameters maximize Laplace's
approximation of the marginal likelihood, under a vague normal prior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.basis import Frame, Line
from xbayes.core.typing import Array, FloatArray

INTERACTIONS = ("bilinear", "quadratic", "interaction")
BILINEAR, GROUPS = 2, 5
_EXPONENT = np.eye(GROUPS + 1)[GROUPS]

_DEPTH = np.array([1000.0, 300.0])
"""A second, fixed penalty keeps tails from running away where there are no data. It lets each
term of a Gaussian, and each other term, have about this root mean square over the domain."""

_LOW_ORDERS = (0.0, 0.02, 0.15)
"""The roughness that the constant, line and parabola add to a product of two functions."""

# Each row is a combination of the parameters, in standard deviations of the prior.
_PRIOR = np.array(
    [
        *np.eye(6)[[0, 1, 2, 4]] / 30,  # Any weight may grow until its group vanishes.
        [0, 0, 0, 1, -1, 0],  # The low orders of an interaction go with its high ones.
        np.array([0.5, 0.5, 0, 0, -1, 0]) / 4,  # So, loosely, do the marginals.
        [0, 0, 0, 0, 0, 4],  # The exponent lies within about 0.5 of one.
    ]
)
_PRIOR_PRECISION, _PRIOR_MEAN = _PRIOR.T @ _PRIOR, np.array([3.0, 3, 3, 3, 3, 0])


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalties of a batch. `features` has a row for each coefficient, zero if it is free."""

    features: FloatArray
    penalized: FloatArray
    ridge: FloatArray

    @classmethod
    def of(cls, x: Line, y: Line, left: Frame, right: Frame, totals: FloatArray) -> Self:
        """The penalty on the products of two frames."""
        i, j = np.indices((x.size, y.size))
        low = (i < x.free) & (j < y.free)
        group = np.select([j == 0, i == 0, (i == 1) & (j == 1), low], [0, 1, BILINEAR, 3], 4)
        a, b = (
            np.where(f.rough > 0, f.rough, np.resize(_LOW_ORDERS, f.rough.shape[1]))
            for f in (left, right)
        )
        rough = np.where(low & (group <= BILINEAR), 1.0, a[:, :, None] + b[:, None, :])
        features = np.zeros((len(rough), group.size, GROUPS + 1))
        features[:, :, :GROUPS] = np.eye(GROUPS)[group.ravel()] * ~(low & (group < 2)).reshape(
            -1, 1
        )
        features[:, :, GROUPS] = np.log(flat(rough))
        depth = np.where(i + j <= 2, *_DEPTH)
        ridge = flat(left.extent[:, :, None] * right.extent[:, None, :] / depth**2)
        # It grows with the sample, or else enough observations in one cell would outweigh it.
        ridge *= np.maximum(totals / 1000, 1)[:, None]
        return cls(features, features[0, :, :GROUPS].sum(axis=1), ridge)

    def take(self, rows: Array) -> Self:
        """Some of the samples."""
        return type(self)(self.features[rows], self.penalized, self.ridge[rows])

    def at(self, parameters: FloatArray) -> FloatArray:
        """Each coefficient's penalty, without the ridge."""
        logs = (self.features @ (parameters + _EXPONENT)[:, :, None])[:, :, 0]
        return np.asarray(np.exp(np.minimum(logs, 60)) * self.penalized)

    def _known(self, parameters: FloatArray, variance: FloatArray) -> FloatArray:
        """The precision that the data give each coefficient."""
        return np.asarray(np.maximum(1 / variance - self.at(parameters), 1e-9 / variance))

    def relaxed(self, parameters: FloatArray, variance: FloatArray) -> FloatArray:
        """The penalties for draws, which allow for the weights being estimates.

        The weights are halved, and a group that was shrunk away is still uncertain: each keeps
        one degree of freedom, and the correlation is free.
        """
        known, groups = self._known(parameters, variance), self.features[:, :, :GROUPS]
        new = parameters.copy()
        for _ in range(4):
            edf = ((known / (known + self.at(new)))[:, None] @ groups)[:, 0]
            new[:, :GROUPS] += np.log(np.clip(edf, 1e-3, 1))
        return np.asarray(self.at(new) / 2 * (1 - groups[:, :, BILINEAR]))

    def improve(
        self, parameters: FloatArray, theta: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A move of the parameters, and the gain in marginal likelihood that is left.

        At the optimum each group's penalty equals its degrees of freedom, which is also the fixed
        point of Fellner and Schall's update. That update creeps as a group vanishes. So this
        takes a few scoring steps on the diagonal of the posterior, which cost no factorization.
        """
        known = self._known(parameters, variance)
        pull, new, gains = theta / variance, parameters.copy(), []
        across = self.features.swapaxes(1, 2)
        for _ in range(3):
            penalty = self.at(new)
            edf, size = known / (known + penalty), penalty * (pull / (known + penalty)) ** 2
            gradient = across @ ((edf - size) / 2)[:, :, None]
            gradient -= _PRIOR_PRECISION @ (new - _PRIOR_MEAN)[:, :, None]
            curvature = np.maximum(edf, size) * np.maximum(edf, 0.4) / 2
            information = across @ (self.features * curvature[:, :, None]) + _PRIOR_PRECISION
            step = np.linalg.solve(information, gradient)[:, :, 0]
            gains.append((step * gradient[:, :, 0]).sum(axis=1))
            new += _at_most(step, 2)
        return _at_most(new - parameters, 3), gains[0]


def _at_most(steps: FloatArray, size: float) -> FloatArray:
    return np.asarray(steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / size))
