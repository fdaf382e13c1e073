"""How much more a regression's scores vary than independent rows would make them.

The residuals are polynomials in each row's rank under its own fitted density, so that what the
formula explains is no dependence. Their products with each column are summed by cluster.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import Clusters, Dependence, blocks_of_samples
from xbayes.core.rows.design_effects import (
    DEGREES,
    MOMENTS,
    SHAPE,
    UNSEEN,
    beyond_noise,
    clusters_of,
    rank_sums,
)
from xbayes.core.stack_models.grouping import members
from xbayes.core.typing import Array, FloatArray


@dataclass(frozen=True, eq=False)
class Bundles:
    """The `sums` over rows that share a group of covariates and a slot, in the order of the groups.

    Without a `dependence`, each group is one bundle. Samples that are dated have `times`: the
    short stretch of the series that each bundle lies in.
    """

    sums: Samples
    groups: Array
    slots: Array
    dependence: Dependence | None
    times: Array | None = None

    def by_group(self, weights: FloatArray | float = 1.0) -> Samples:
        """The sums of the groups, with a weight for each bundle."""
        summing = members(self.groups, self.groups[-1] + 1, weights)
        return self.sums.with_values(summing @ self.sums.values)

    @property
    def are_dependent(self) -> bool:
        """Whether the fit's smoothness allows for clusters."""
        return self.dependence not in (None, "suspected")

    def in_blocks(self, fitted: Samples) -> "Bundles":
        """With blocks of time as the slots, if these samples are plainly autocorrelated."""
        if self.times is None:
            return self
        residuals = flat(rank_sums(self.sums, fitted, self.groups)[:, MOMENTS])
        slots = self.times.max() + 1
        by_slot = members(self.times, slots) @ residuals
        if not (blocks := blocks_of_samples(by_slot, (residuals**2).sum(), len(residuals))):
            return self
        return replace(self, slots=self.times * blocks // slots)


class Dispersion(NamedTuple):
    """The clusters, each column's factor of at least one, and the largest for a mean as measured.

    An effect's factor is that of its place or its spread, since its finer functions would else
    follow the noise in those. The intercept has no penalty on them, and takes that of its shape.
    """

    clusters: Clusters
    factors: FloatArray
    of_mean: float

    @classmethod
    def of(
        cls, bundles: Bundles, fitted: Samples, columns: FloatArray, effects: Array, edf: FloatArray
    ) -> Self:
        """From a fit whose columns belong to effects, and have so many degrees of freedom for each
        variable. The first goes to the place, the second to the spread, the rest to the shape."""
        residuals = rank_sums(bundles.sums, fitted, bundles.groups)
        by_slot = members(bundles.slots, bundles.slots.max() + 1)
        slot_sums = (by_slot @ flat(residuals)).reshape(-1, *residuals.shape[1:])
        clusters = clusters_of(bundles.dependence, by_slot @ bundles.sums.totals, slot_sums)
        scores = _ClusterScores.of(bundles, clusters, columns, residuals, effects)

        degrees_of_shape = DEGREES - 2
        place = scores.design_effects(scores.squares[:, 0], edf)
        spread = scores.design_effects(scores.squares[:, 1], edf - 1)
        shape = scores.design_effects(
            scores.squares[:, SHAPE].mean(axis=1), (edf - 2) / degrees_of_shape, degrees_of_shape
        )
        factors = np.maximum(place.beyond_noise, spread.beyond_noise)
        factors[0] = shape.beyond_noise[0]

        left = np.average(place.left, weights=edf.clip(1e-9, 1))
        left_by_a_mean = 1 - 1 / (clusters.count + 1e-9)
        kept = clusters.kept * float(np.clip(left / left_by_a_mean, 1e-3, 1))
        return cls(replace(clusters, kept=kept), factors, float(place.measured.max()))


class _Effects(NamedTuple):
    """For each column: its effect's design effect, and the share of its noise that is left."""

    measured: FloatArray
    beyond_noise: FloatArray
    left: FloatArray


class _ClusterScores(NamedTuple):
    """The products of the residuals with each column, summed by cluster.

    Attributes
    ----------
    squares
        (columns, degrees, variables): their squares, summed over the clusters.
    grams
        Each cluster's products of the columns.
    same_effect
        Whether two columns belong to one effect.
    """

    squares: FloatArray
    grams: FloatArray
    same_effect: Array
    clusters: Clusters

    @classmethod
    def of(
        cls,
        bundles: Bundles,
        clusters: Clusters,
        columns: FloatArray,
        residuals: FloatArray,
        effects: Array,
    ) -> Self:
        of_bundle = clusters.members[bundles.slots]
        squares = []
        grams = []
        for cluster in np.unique(of_bundle):
            is_own = of_bundle == cluster
            own = columns[bundles.groups[is_own]].T
            squares.append(np.tensordot(own, residuals[is_own], 1) ** 2)
            grams.append(own * bundles.sums.totals[is_own] @ own.T)
        return cls(np.sum(squares, axis=0), np.array(grams), effects[:, None] == effects, clusters)

    def design_effects(self, squares: FloatArray, edf: FloatArray, degrees: int = 1) -> _Effects:
        """From (columns, variables) that are the mean of so many degrees, and were fitted with
        these degrees of freedom. The variable with the largest counts."""
        whole = np.einsum("cjj->j", self.grams)
        left = _unexplained(self.grams, edf)
        seen = (squares.T / self.clusters.kept + UNSEEN * whole) @ self.same_effect
        measured = seen.max(axis=0) / ((left + UNSEEN * whole) @ self.same_effect)
        freedom = degrees * self.clusters.effective_count * np.sqrt(left / whole @ self.same_effect)
        return _Effects(measured, beyond_noise(measured, freedom), left / whole)


def _unexplained(grams: FloatArray, edf: FloatArray) -> FloatArray:
    """What a ridge regression with these degrees of freedom leaves of each column's squared sums
    over the clusters, in the mean."""
    gram = grams.sum(axis=0)
    inverse = np.linalg.inv(gram + np.diag(np.diag(gram) * (1 / edf.clip(1e-6, 1 - 1e-6) - 1)))
    absorbed = np.einsum("cjk,cjk->j", grams @ (2 * inverse - inverse @ gram @ inverse), grams)
    return np.asarray(np.maximum(np.diag(gram) - absorbed, 0))
