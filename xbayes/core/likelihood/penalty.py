"""A diagonal penalty whose weights maximize Laplace's approximation of the marginal likelihood.

A coefficient's penalty is w · roughnessᵖ, so its logarithm is linear in a few parameters: the
log w of each group of functions, and p. The groups are each marginal and, for each
interaction: the product of lines; the other products of lines and parabolas; and the rest.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xbayes.core.arrays.tensor import outer_each
from xbayes.core.likelihood.basis import FREE, PenaltyBases, PenaltyBasis
from xbayes.core.space.geometry import subsets
from xbayes.core.typing import Array, FloatArray

_GAUSSIAN_DEPTH = 1000.0
_OTHER_DEPTH = 300.0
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

_QUADRATIC_TIE = 1.0
_MARGINAL_TIE = 4.0
"""How far the log-weights of the quadratic terms and the marginals stray from the interaction's.
Closer ties steady small samples, and keep a group from vanishing alone."""

_EXPONENT_SPREAD = 0.25
"""How far p strays from one. More adapts to very smooth or rough shapes, at the cost of noise."""

_INNER_STEPS = 3
_INNER_MOVE = 2.0
_MOVE = 3.0
"""Scoring steps for the parameters on one factorization, the largest, and their largest sum."""

_LEAST_CURVATURE = 0.4
"""A floor for a vanishing function's curvature. Less speeds its end, and overshoots its return."""

_LARGEST_LOG = 60
"""The largest log-penalty, short of overflow."""

_RELAXATION = 2.0
"""Draws divide the weights by this. More widens intervals past their level."""


@dataclass(frozen=True, eq=False)
class Penalty:
    """The penalties of a batch: Σ precision · θ² / 2, where θ is counted from the prior mean.

    Attributes
    ----------
    features
        The log-penalty of each coefficient is its row times the parameters.
    factor
        It multiplies that penalty, and is zero for a free coefficient.
    ridge
        A fixed penalty beside it.
    origins
        Where a fixed penalty pulls the coefficients, if not to zero.
    center, tightness
        The mean and the precision matrix of the parameters' normal prior.
    freedom
        For each parameter, the degrees of freedom of a chi-square prior on its exponential. It
        makes the prior of the coefficients a Student's t.
    dispersion
        How many times as much each coefficient's score varies as independent rows would make it.
        The prior's own precision is the penalty over that.
    """

    features: FloatArray
    factor: FloatArray
    ridge: FloatArray
    center: FloatArray
    tightness: FloatArray
    freedom: FloatArray | float = 0.0
    origins: FloatArray | None = None
    dispersion: FloatArray | None = None

    @classmethod
    def fixed(cls, precision: FloatArray, origins: FloatArray | None = None) -> Self:
        """A penalty without parameters."""
        features = np.zeros((*precision.shape, 0))
        factor = np.zeros_like(precision)
        return cls(features, factor, precision, np.zeros(0), np.zeros((0, 0)), origins=origins)

    @property
    def mean(self) -> FloatArray:
        """That of the prior."""
        return np.zeros_like(self.ridge) if self.origins is None else self.origins

    def take(self, rows: Array, size: int | None = None) -> Self:
        """Some of the problems, with their first coefficients or all."""
        names = "features", "factor", "ridge", "origins", "dispersion"
        own: dict[str, Any] = {
            k: v[rows, :size] for k in names if (v := getattr(self, k)) is not None
        }
        return replace(self, **own)

    def start(self, totals: FloatArray, theta: FloatArray, groups: list[int]) -> FloatArray:
        """Parameters to start from, with some groups' weights where they suit these coefficients.

        From a stiffer start, other groups could take over their part, and keep it. A large sample
        starts stiff, or its first steps would wander where only the prior decides.
        """
        start = np.tile(self.center, (len(totals), 1))
        start[:, :-1] += np.log(np.maximum(totals / _RIDGE_SIZE, 1))[:, None]
        squares = (theta[:, None] ** 2 @ self.features[:, :, groups])[:, 0]
        start[:, groups] = -np.log(squares + np.exp(-start[:, groups]))
        return start

    def weighted(self, parameters: FloatArray) -> FloatArray:
        """Each coefficient's penalty, without the ridge."""
        logs = (self.features @ parameters[:, :, None])[:, :, 0]
        return np.asarray(np.exp(np.minimum(logs, _LARGEST_LOG)) * self.factor)

    def precision(self, parameters: FloatArray) -> FloatArray:
        """Each coefficient's whole penalty."""
        return self.weighted(parameters) + self.ridge

    def relaxed(self, parameters: FloatArray, variance: FloatArray, groups: Array) -> FloatArray:
        """The precisions for draws, which allow for the weights being estimates.

        What was shrunk away is still uncertain, so each of these numbered groups of coefficients
        keeps one degree of freedom. The group −1 has no penalty.
        """
        weighted = self.weighted(parameters)
        total = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        known = np.maximum(total - weighted, 1e-9 * total + 1e-300)
        members = 1.0 * (groups[:, None] == np.unique(groups))
        for _ in range(4):
            edf = (known / (known + weighted) * (self.factor > 0)) @ members
            weighted *= edf.clip(1e-3, 1) @ members.T
        return np.asarray(weighted / _RELAXATION * (groups >= 0) + self.ridge)

    def improve(
        self, parameters: FloatArray, theta: FloatArray, variance: FloatArray, known: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A move of the parameters, and twice the gain in marginal likelihood that is left.

        `known` is the precision that the data give each coefficient. At the optimum each group's
        penalty equals its degrees of freedom, which is also the fixed point of the update of
        Fellner (1986) and Schall (1991). That update creeps as a group vanishes. So this takes a
        few scoring steps on the diagonal of the posterior, which cost no factorization.
        """
        known = known + self.ridge
        pull = theta / variance
        pull = pull if self.dispersion is None else pull / np.sqrt(self.dispersion)
        new = parameters.copy()
        gains = []
        across = self.features.swapaxes(1, 2)
        for _ in range(_INNER_STEPS):
            penalty = self.weighted(new)
            total = known + penalty
            edf = known / total * (self.factor > 0)
            size = penalty * (pull / total) ** 2
            gradient = across @ ((edf - size) / 2)[:, :, None]
            gradient -= self.tightness @ (new - self.center)[:, :, None]
            scales = np.exp(np.minimum(new, _LARGEST_LOG))[:, :, None]
            gradient += np.reshape(self.freedom, (-1, 1)) / 2 * (1 - scales)
            curvature = np.maximum(edf, size) * np.maximum(edf, _LEAST_CURVATURE) / 2
            half = across * np.sqrt(curvature)[:, None]
            information = half @ half.swapaxes(1, 2) + self.tightness
            np.einsum("nii->ni", information)[...] += (
                self.freedom / 2 * scales[:, :, 0].clip(_LEAST_CURVATURE)
            )
            step = np.linalg.solve(information, gradient)[:, :, 0]
            gains.append((step * gradient[:, :, 0]).sum(axis=1))
            new += _at_most(step, _INNER_MOVE)
        return _at_most(new - parameters, _MOVE), gains[0]


def _at_most(steps: FloatArray, size: float) -> FloatArray:
    return np.asarray(steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / size))


Group = tuple[str, tuple[int, ...]]
"""The kind of some functions, and the variables that they vary along."""


def penalty_groups(count: int) -> list[Group]:
    """Those of so many variables. Three have no Gaussian term together."""
    kinds = ["marginal"], ["bilinear", "quadratic", "interaction"], ["quadratic", "interaction"]
    return [(kind, own) for own in subsets(count) for kind in kinds[len(own) - 1]]


def _ties(groups: list[Group]) -> FloatArray:
    """The combinations of the parameters that have a prior, in its standard deviations."""
    *each, exponent = np.eye(len(groups) + 1)
    unit = dict(zip(groups, each, strict=True))
    rows = [exponent / _EXPONENT_SPREAD]
    for kind, own in groups:
        if kind != "quadratic":
            rows.append(unit[kind, own] / _VAGUE)
        if kind == "interaction":
            marginals = np.mean([unit["marginal", (i,)] for i in own], axis=0)
            rows.append((unit["quadratic", own] - unit[kind, own]) / _QUADRATIC_TIE)
            rows.append((marginals - unit[kind, own]) / _MARGINAL_TIE)
    return np.array(rows)


def roughness_penalty(bases: PenaltyBases, basis: PenaltyBasis, totals: FloatArray) -> Penalty:
    """The penalty of single densities. Its parameters are the groups' log-weights, then p.

    The coefficients are in the order of `bases.sequence`.
    """
    orders = bases.orders
    groups = penalty_groups(len(bases.axes))
    marginal = (orders > 0).sum(axis=0) <= 1
    low = (orders < FREE).all(axis=0)
    gaussian = orders.sum(axis=0) <= 2
    kinds = np.select(
        [marginal, gaussian, low], ["marginal", "bilinear", "quadratic"], "interaction"
    )
    varies = 2 ** np.arange(len(orders)) @ (orders > 0)
    size = len(groups)
    members = [(kinds == kind) & (varies.clip(1) == sum(2**i for i in own)) for kind, own in groups]
    pairs = zip(basis.factors, bases.axes, strict=True)
    roughness = outer_each(
        [f.roughness + _LOW_ORDERS[axis.ranks.clip(0, FREE)] for f, axis in pairs], np.add
    )
    features = np.empty((len(totals), size + 1, len(kinds)))
    features[:, :size] = members
    features[:, size] = np.log(np.where(gaussian, 1, roughness[:, bases.sequence]))
    penalized = ~(marginal & low)
    ridge = outer_each([factor.extent for factor in basis.factors])[:, bases.sequence]
    ridge = ridge / np.where(gaussian, _GAUSSIAN_DEPTH, _OTHER_DEPTH) ** 2
    ridge *= np.maximum(totals / _RIDGE_SIZE, 1)[:, None]
    ridge[:, 0] = 0
    rows = _ties(groups)
    return Penalty(
        features=features.swapaxes(1, 2),
        factor=np.broadcast_to(1.0 * penalized, ridge.shape),
        ridge=ridge,
        center=np.append(np.full(size, _START), 1),
        tightness=rows.T @ rows,
    )
