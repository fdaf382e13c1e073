"""One basis for all samples of a stack, and the penalties of the functions that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from xbayes.core.arrays.tensor import contract_each, flat, margin, per_sample
from xbayes.core.joint.linear import SHARED_LADDER
from xbayes.core.likelihood.basis import PenaltyBasis
from xbayes.core.likelihood.estimation import Estimator
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.penalty import Penalty, roughness_penalty
from xbayes.core.likelihood.scoring import Fit, fit_surely
from xbayes.core.statistics.copula import rank_scores
from xbayes.core.typing import Array, FloatArray

_WORTH_WARPING = 0.015
"""The nats a row that a warp must gain within the samples. Less bends a mere truncation."""

_ENOUGH_CELLS = 30
"""About the cells of a variable that learning a prior needs. More cost time with their square."""

_MOMENTS_START, _MOMENTS_SPREAD = -4.0, 10.0
"""The prior of the log-weight with which samples may differ in their means and variances."""

_COLUMN_SPREAD = 2.0
"""How far a column's log-weight strays from its term's. More finds a plain trend among the columns
of a spline, and costs noise."""


@dataclass(frozen=True, eq=False)
class CommonBasis:
    """The basis in which the penalty is diagonal for the pooled marginals.

    Attributes
    ----------
    table
        The pooled counts, as one sample.
    """

    estimator: Estimator
    basis: PenaltyBasis
    table: FloatArray

    @classmethod
    def of(cls, estimator: Estimator, counts: FloatArray) -> Self:
        """The basis for these samples, under the warps that make each of them most normal."""
        totals, warps = flat(counts).sum(axis=1), np.zeros((1, len(estimator.cells)), int)
        # A single observation looks normal under any warp.
        weights = np.maximum(totals - 3, 0) + 1e-9
        for i, axis in enumerate(estimator.bases.axes):
            if axis.warps is not None:
                gains = weights @ axis.warps.gains(axis.shares(margin(counts, i))) / weights.sum()
                warps[0, i] = gains.argmax() * (gains.max() > _WORTH_WARPING)
        table = counts.sum(axis=0, keepdims=True)
        return cls(estimator, estimator.bases.make(table, warps), table)

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.estimator.bases.forbidden)

    def likelihood(self, counts: FloatArray) -> MultinomialLikelihood:
        """That of coefficients in this basis."""
        return self.estimator.likelihood(self.basis, counts)

    def coarse_likelihood(self, counts: FloatArray) -> MultinomialLikelihood:
        """The same on merged cells, where they are far finer than the knots."""
        cells, splines = [], self.estimator.splines
        for i, (axis, spline) in enumerate(zip(self.estimator.cells, splines, strict=True)):
            count, wanted = len(axis.breaks) - 1, max(_ENOUGH_CELLS, 2 * len(spline.breaks))
            starts = np.arange(0, count, max(1, round(count / wanted)))
            cells.append(axis.with_breaks(axis.breaks[[*starts, count]]))
            firsts = axis.with_atom_values(starts + axis.interval.start, (0, axis.size - 1))
            counts = np.add.reduceat(counts, firsts.astype(int), axis=i + 1)
        vectors = [factor.vectors[0] for factor in self.basis.factors]
        return MultinomialLikelihood.of_splines(tuple(cells), splines, counts, vectors)

    def rank_moments(self, tables: FloatArray) -> FloatArray:
        """Each table's sums of products of functions of the pooled ranks, the total first."""
        shares, cells = self.table / self.table.sum(), self.estimator.cells
        scores = [rank_scores(margin(shares, i), axis)[0] for i, axis in enumerate(cells)]
        return flat(contract_each(tables, [np.vstack([np.ones(len(s)), s.T]) for s in scores]))

    def penalty(self, total: float) -> Penalty:
        """That of one density with so many observations."""
        return roughness_penalty(self.estimator.bases, self.basis, np.array([total]))

    def fit_pooled(self) -> tuple[Fit, FloatArray]:
        """One density for all the counts, and its probabilities."""
        penalty, start = self.penalty(self.table.sum()), self.basis.gaussian(self.table)
        return fit_surely(self.likelihood(self.table), penalty, start, penalty.start, SHARED_LADDER)

    def deviation_penalty(self, total: float) -> Penalty:
        """That of a difference between densities: one more weight, first, holds the marginals'
        lines and parabolas, which are free in a density."""
        single = self.penalty(total)
        moments = (single.factor[0] == 0) & ~self.estimator.bases.forbidden
        moments[0] = False
        features = np.hstack([moments[:, None], single.features[0] * ~moments[:, None]])
        return Penalty(
            features=features[None],
            factor=single.factor + moments,
            ridge=single.ridge,
            mean=np.zeros_like(single.mean),
            start=np.append(_MOMENTS_START, single.start[0])[None],
            center=np.append(_MOMENTS_START, single.center),
            tightness=block_diag(np.eye(1) / _MOMENTS_SPREAD**2, single.tightness),
        )

    def design_penalty(self, effects: Sequence[int], total: float) -> Penalty:
        """That of an intercept and of columns that belong to these effects, counted from zero.

        Coefficients run over (function, column). The intercept and each effect have weights of
        their own, and each column a factor for those of its effect.
        """
        single, deviation = self.penalty(total), self.deviation_penalty(total)
        terms = [single, *[deviation] * len(set(effects))]
        ends = np.cumsum([0, *(len(term.center) for term in terms)])
        parts = [single, *[deviation] * len(effects)]
        features = np.zeros((self.size, len(parts), ends[-1] + len(effects)))
        for column, term in enumerate([-1, *effects]):
            features[:, column, ends[term + 1] : ends[term + 2]] = parts[column].features[0]
        features[:, 1:, ends[-1] :] = np.eye(len(effects))
        factor, ridge, mean = (
            np.stack([getattr(part, name)[0] for part in parts], axis=1)
            for name in ("factor", "ridge", "mean")
        )
        ridge[0] = 1  # The likelihood does not see the constants.
        none = np.zeros(len(effects))
        return Penalty(
            features=features.reshape(1, factor.size, -1),
            factor=factor.reshape(1, -1),
            ridge=ridge.reshape(1, -1),
            mean=mean.reshape(1, -1),
            start=np.concatenate([*(term.start[0] for term in terms), none])[None],
            center=np.concatenate([*(term.center for term in terms), none]),
            tightness=block_diag(
                *(term.tightness for term in terms), np.eye(len(effects)) / _COLUMN_SPREAD**2
            ),
        )


def deviance(counts: FloatArray, probabilities: FloatArray) -> FloatArray:
    """Twice what each sample's log-likelihood misses of a perfect fit."""
    expected = probabilities * per_sample(flat(counts).sum(axis=1), counts)
    logs: Array = np.log(counts / np.maximum(expected, 1e-300) + (counts == 0))
    return np.asarray(2 * flat(counts * logs).sum(axis=1))
