"""A diagonal penalty whose weights maximize Laplace's approximation of the marginal likelihood.

A coefficient's penalty is w · roughnessᵖ, so its logarithm is linear in a few parameters: the
log w of each group of functions, and p. The groups are each marginal; xy; the other products of
lines and parabolas; and the rest of the interaction.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xbayes.core.arrays.tensor import outer_each
from xbayes.core.likelihood.basis import FREE, PenaltyBases, PenaltyBasis
from xbayes.core.typing import Array, FloatArray

INTERACTIONS = ("bilinear", "quadratic", "interaction")

_GAUSSIAN_DEPTH, _OTHER_DEPTH = 1000.0, 300.0
"""A fixed ridge lets each term of a Gaussian, and each other term, have about this root mean square
over the domain. Less biases narrow data in a wide domain; more lets empty tails run away."""

_RIDGE_SIZE = 1000
"""The ridge grows with a larger sample, or enough observations in one cell would outweigh it."""

_LOW_ORDERS = np.array([0.0, 0.02, 0.15, 0.0])
"""The roughness that the constant, line and parabola add to a product. Less frees those terms."""

_START = 3.0
"""The prior mean of a log-weight, and its start."""

_VAGUE = 30.0
"""Its prior standard deviation: any weight may grow until its group vanishes."""

_QUADRATIC_TIE, _MARGINAL_TIE = 1.0, 4.0
"""How far the log-weights of the quadratic terms and the marginals stray from the interaction's.
Closer ties steady small samples, and keep a group from vanishing alone."""

_EXPONENT_SPREAD = 0.25
"""How far p strays from one. More adapts to very smooth or rough shapes, at the cost of noise."""

_INNER_STEPS, _INNER_MOVE, _MOVE = 3, 2.0, 3.0
"""Scoring steps for the parameters on one factorization, the largest, and their largest sum."""

_LEAST_CURVATURE = 0.4
"""A floor for a vanishing function's curvature. Less speeds its end, and overshoots its return."""

_LARGEST_LOG, FORBIDDING = 60, 1e30
"""The largest log-penalty, short of overflow, and the penalty that holds a coefficient at zero."""

_RELAXATION = 2.0
"""Draws divide the weights by this. More widens intervals past their level."""


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalties of a batch: Σ precision · (θ − mean)² / 2.

    Attributes
    ----------
    features
        The log-penalty of each coefficient is its row times the parameters.
    factor
        It multiplies that penalty, and is zero for a free coefficient.
    ridge
        A fixed penalty beside it.
    start
        Parameters to start from.
    center, tightness
        The mean and the precision matrix of the parameters' normal prior.
    dispersion
        For a batch of one, the variance of each coefficient's score over its information.
    """

    features: FloatArray
    factor: FloatArray
    ridge: FloatArray
    mean: FloatArray
    start: FloatArray
    center: FloatArray
    tightness: FloatArray
    dispersion: FloatArray | float = 1.0

    @classmethod
    def fixed(cls, precision: FloatArray, mean: FloatArray) -> Self:
        """A penalty without parameters."""
        precision = np.broadcast_to(precision, mean.shape)
        none = np.zeros((*mean.shape, 0))
        return cls(
            none, np.zeros_like(mean), precision, mean, none[:, 0], np.zeros(0), np.zeros((0, 0))
        )

    def take(self, rows: Array) -> Self:
        """Some of the problems."""
        own = {
            name: getattr(self, name)[rows]
            for name in ("features", "factor", "ridge", "mean", "start")
        }
        return replace(self, **own)

    def starting_at(self, theta: FloatArray, group: int) -> Self:
        """Start one group's weight where it suits these coefficients.

        From a stiffer start, other groups could take over its part, and keep it.
        """
        squares = (self.features[:, :, group] * (theta - self.mean) ** 2).sum(axis=1)
        start = self.start.copy()
        start[:, group] = -np.log(squares + np.exp(-start[:, group]))
        return replace(self, start=start)

    def dispersed(self, dispersion: FloatArray) -> Self:
        """The same prior, for scores that vary so many times more than the likelihood says."""
        return replace(self, factor=self.factor * dispersion, dispersion=dispersion)

    def firmer(self, factor: float) -> Self:
        """The same with a stronger ridge."""
        return replace(self, ridge=self.ridge * factor)

    def weighted(self, parameters: FloatArray) -> FloatArray:
        """Each coefficient's penalty, without the ridge."""
        logs = (self.features @ parameters[:, :, None])[:, :, 0]
        return np.asarray(np.exp(np.minimum(logs, _LARGEST_LOG)) * self.factor)

    def precision(self, parameters: FloatArray) -> FloatArray:
        """Each coefficient's whole penalty."""
        return self.weighted(parameters) + self.ridge

    def relaxed(self, parameters: FloatArray, variance: FloatArray, free: int) -> FloatArray:
        """The precisions for draws, which allow for the weights being estimates.

        A group that was shrunk away is still uncertain: each keeps one degree of freedom, and the
        group `free` has no penalty.
        """
        known = np.maximum(1 / variance - self.weighted(parameters), 1e-9 / variance)
        groups, new = self.features[:, :, :-1] * (self.factor > 0)[:, :, None], parameters.copy()
        for _ in range(4):
            edf = ((known / (known + self.weighted(new)))[:, None] @ groups)[:, 0]
            new[:, :-1] += np.log(np.clip(edf, 1e-3, 1))
        return np.asarray(self.weighted(new) / _RELAXATION * (1 - groups[:, :, free]) + self.ridge)

    def improve(
        self, parameters: FloatArray, theta: FloatArray, variance: FloatArray, known: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A move of the parameters, and twice the gain in marginal likelihood that is left.

        `known` is the precision that the data give each coefficient. At the optimum each group's
        penalty equals its degrees of freedom, which is also the fixed point of the update of
        Fellner (1986) and Schall (1991). That update creeps as a group vanishes. So this takes a
        few scoring steps on the diagonal of the posterior, which cost no factorization.
        """
        known, pull = known + self.ridge, (theta - self.mean) / variance
        new, gains, across = parameters.copy(), [], self.features.swapaxes(1, 2)
        for _ in range(_INNER_STEPS):
            penalty = self.weighted(new)
            total = known + penalty
            edf, size = known / total * (self.factor > 0), penalty * (pull / total) ** 2
            size /= self.dispersion
            gradient = across @ ((edf - size) / 2)[:, :, None]
            gradient -= self.tightness @ (new - self.center)[:, :, None]
            curvature = np.maximum(edf, size) * np.maximum(edf, _LEAST_CURVATURE) / 2
            information = (across * curvature[:, None]) @ self.features + self.tightness
            step = np.linalg.solve(information, gradient)[:, :, 0]
            gains.append((step * gradient[:, :, 0]).sum(axis=1))
            new += _at_most(step, _INNER_MOVE)
        return _at_most(new - parameters, _MOVE), gains[0]


def _at_most(steps: FloatArray, size: float) -> FloatArray:
    return np.asarray(steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / size))


def roughness_penalty(bases: PenaltyBases, basis: PenaltyBasis, totals: FloatArray) -> Penalty:
    """The penalty of single densities. Its parameters are the groups' log-weights, then p."""
    orders, count = bases.orders, len(bases.axes)
    marginal, low = (orders > 0).sum(axis=0) <= 1, (orders < FREE).all(axis=0)
    gaussian = orders.sum(axis=0) <= 2
    group = np.select(
        [marginal, gaussian, low], [orders.argmax(axis=0), count, count + 1], count + 2
    )
    pairs = zip(basis.factors, bases.axes, strict=True)
    roughness = outer_each([f.roughness + _LOW_ORDERS[axis.orders] for f, axis in pairs], np.add)
    size = count + len(INTERACTIONS)
    features = np.empty((len(totals), size + 1, len(group)))
    features[:, :size] = np.eye(size)[:, group]
    features[:, size] = np.log(np.where(gaussian, 1, roughness))
    penalized = ~(marginal & low) & ~bases.forbidden
    ridge = outer_each([factor.extent for factor in basis.factors])
    ridge = ridge / np.where(gaussian, _GAUSSIAN_DEPTH, _OTHER_DEPTH) ** 2
    ridge *= np.maximum(totals / _RIDGE_SIZE, 1)[:, None]
    ridge[:, 0], ridge[:, bases.forbidden] = 0, FORBIDDING
    # Each row is a combination of the parameters, in standard deviations of their prior.
    unit = np.eye(size + 1)
    rows = np.array(
        [
            *unit[[*range(count + 1), count + 2]] / _VAGUE,
            (unit[count + 1] - unit[count + 2]) / _QUADRATIC_TIE,
            (unit[:count].mean(axis=0) - unit[count + 2]) / _MARGINAL_TIE,
            unit[size] / _EXPONENT_SPREAD,
        ]
    )
    center, factor = (
        np.append(np.full(size, _START), 1),
        np.broadcast_to(1.0 * penalized, ridge.shape),
    )
    # Starting stiff keeps a large sample's first steps from wandering where only the prior decides.
    start = center + np.log(np.maximum(totals / _RIDGE_SIZE, 1))[:, None] * (unit[size] == 0)
    return Penalty(
        features.swapaxes(1, 2), factor, ridge, basis.jacobian, start, center, rows.T @ rows
    )
