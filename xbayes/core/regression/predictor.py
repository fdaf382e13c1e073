"""A linear predictor whose columns have a penalty, fitted by steps of weighted least squares.

Each effect has one weight, which maximizes the marginal likelihood. A smooth's columns have that
weight times a power of their roughness.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.likelihood.penalty import Penalty
from xbayes.core.stack_models.design_matrix import POWER_SPREAD, Standardized
from xbayes.core.typing import Array, FloatArray

_VAGUE = 30.0
"""The prior standard deviation of a log-weight: any weight may grow until its effect vanishes."""

_RIDGE = 1e-6
_RELATIVE_RIDGE = 1e-10
"""What settles columns that the others imply: by itself, and as a share of the information."""

_HELD = 1e12
"""The ridge that holds a coefficient at zero."""

_PRIOR_ROWS = 5.0
"""The variance of the scores is taken from the rows, and from so many normal ones."""

_WEIGHT_STEPS = 8
_WEIGHTS_SETTLED = 0.05
"""The moves of the weights on one set of sums, and twice the gain that is not worth another."""


class RowTerms(NamedTuple):
    """Each row's curvature and score, and the `shift` that moves its z by one.

    `squares` over `freedom` is the variance of the scores, for each unit of curvature.
    """

    curvature: FloatArray
    score: FloatArray
    shift: FloatArray
    squares: float
    freedom: float


class Sums(NamedTuple):
    """The same times the columns, for each bundle of rows.

    `grams` are (bundles, columns, columns), and `scores` (bundles, columns). `shift` is summed over
    all bundles.
    """

    grams: FloatArray
    scores: FloatArray
    shift: FloatArray
    squares: float
    freedom: float
    normal_variance: float

    @classmethod
    def of(cls, terms: RowTerms, columns: FloatArray, edges: Array, normal_variance: float) -> Self:
        """For rows that are sorted by bundle, and cut into bundles at these edges."""
        weighted = columns * np.sqrt(terms.curvature)[:, None]
        parts = [slice(*ends) for ends in pairwise(edges)]
        return cls(
            grams=np.array([weighted[part].T @ weighted[part] for part in parts]),
            scores=np.array([terms.score[part] @ columns[part] for part in parts]),
            shift=(terms.curvature * terms.shift) @ columns,
            squares=terms.squares,
            freedom=terms.freedom,
            normal_variance=normal_variance,
        )

    def plus(self, other: "Sums") -> "Sums":
        """With those of further rows."""
        return self._replace(
            grams=self.grams + other.grams,
            scores=self.scores + other.scores,
            shift=self.shift + other.shift,
            squares=self.squares + other.squares,
            freedom=self.freedom + other.freedom,
        )

    @property
    def variance(self) -> float:
        """That of the scores, for each unit of curvature."""
        return (self.squares + _PRIOR_ROWS * self.normal_variance) / (self.freedom + _PRIOR_ROWS)


@dataclass(frozen=True, eq=False)
class Predictor:
    """The coefficients θ of standardized columns, and the `parameters` of their penalty.

    Attributes
    ----------
    covariance
        That of θ, if the rows are independent.
    variance
        That of the scores which it was found with.
    last_step
        The square of its length, in standard errors.
    """

    theta: FloatArray
    penalty: Penalty
    parameters: FloatArray
    covariance: FloatArray
    variance: float = 1.0
    last_step: float = np.inf

    @classmethod
    def start(cls, design: Standardized, total: float, is_free: Array, is_constant: bool) -> Self:
        """Zero, for so many rows. Columns that are `is_free` have no penalty.

        The weights start low: from a stiff start, a rough effect would never be found.
        """
        size = 1 + len(is_free)
        is_penalized = np.append(False, ~is_free & (not is_constant))
        effects = np.append(-1, design.effects)
        members = effects[:, None] == np.unique(effects[is_penalized])
        members &= is_penalized[:, None]
        logs = np.append(0, design.log_roughness)
        powers = (members * logs[:, None])[:, (members * logs[:, None]).any(axis=0)]
        start = [np.log(total / 4) - np.quantile(logs[own], 0.7) for own in members.T]
        center = np.append(start, np.ones(powers.shape[1]))
        spreads = np.repeat([_VAGUE, POWER_SPREAD], [members.shape[1], powers.shape[1]])
        ridge = np.full(size, _HELD if is_constant else _RIDGE)
        ridge[0] = _RIDGE
        penalty = Penalty(
            features=np.hstack([members, powers])[None],
            factor=1.0 * is_penalized[None],
            ridge=ridge[None],
            center=center,
            tightness=np.diag(spreads**-2.0),
        )
        return cls(np.zeros(size), penalty, center[None], np.zeros((size, size)))

    def reach(self, columns: FloatArray) -> FloatArray:
        """For each row, its leverage over its curvature."""
        return np.asarray(np.vecdot(columns @ self.covariance, columns) / self.variance)

    def with_dispersion(self, factors: FloatArray) -> Self:
        """For rows whose scores vary so many times as much as independent ones, by column."""
        return replace(self, penalty=replace(self.penalty, dispersion=factors[None]))

    def penalty_under(self, information: FloatArray) -> Penalty:
        """The penalty, with a ridge that rounding in this information cannot outweigh."""
        ridge = self.penalty.ridge + _RELATIVE_RIDGE * np.diag(information)
        return replace(self.penalty, ridge=ridge)

    def stepped(self, sums: Sums) -> Self:
        """The solution of the weighted least squares that these sums stand for."""
        information = sums.grams.sum(axis=0) / sums.variance
        target = information @ self.theta + sums.scores.sum(axis=0) / sums.variance
        penalty = self.penalty_under(information)
        parameters = self.parameters
        last_move = np.zeros_like(parameters)
        pace = 1.0
        for number in range(_WEIGHT_STEPS + 1):
            precision = penalty.precision(parameters)
            covariance = inverse(information, precision[0])
            theta = covariance @ target
            if number == _WEIGHT_STEPS or not parameters.size:
                break
            variances = np.diag(covariance)[None]
            known = np.maximum(1 / variances - precision, 1e-9 / variances)
            move, gain = penalty.improve(parameters, theta[None], variances, known)
            if gain[0] < _WEIGHTS_SETTLED:
                break
            if np.vdot(move, last_move) < 0:
                pace /= 2
            parameters = parameters + pace * move
            last_move = move
        step = theta - self.theta
        return replace(
            self,
            theta=theta,
            parameters=parameters,
            covariance=covariance,
            variance=sums.variance,
            last_step=float(step @ information @ step),
        )


def inverse(information: FloatArray, precision: FloatArray) -> FloatArray:
    """That of an information with a precision added to its diagonal."""
    factor = inverse_cholesky((information + np.diag(precision))[None])[0]
    return np.asarray(factor.T @ factor)
