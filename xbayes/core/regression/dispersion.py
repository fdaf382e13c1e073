"""How much more a regression's scores vary than independent rows would make them.

The residuals are polynomials in each row's rank under its own fitted density, so that what the
formula explains is no dependence. Their products with each column are summed by cluster.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import Clusters, Dependence, blocks_of_samples, rank_polynomials
from xbayes.core.stack_models.grouping import members
from xbayes.core.typing import Array, FloatArray

UNSEEN = 0.02
"""The share of independent noise that is added, for a fit that leaves no residuals."""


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
        residuals = flat(self.residuals(fitted)[:, :2])
        slots = self.times.max() + 1
        by_slot = members(self.times, slots) @ residuals
        if not (blocks := blocks_of_samples(by_slot, (residuals**2).sum(), len(residuals))):
            return self
        return replace(self, slots=self.times * blocks // slots)

    def residuals(self, fitted: Samples) -> FloatArray:
        """(bundles, degrees, variables): sums with the mean 0 and the variance 1 a row."""
        ends = np.flatnonzero(np.diff(self.groups)) + 1
        found = []
        for seen, expected in zip(self.sums.marginals, fitted.marginals, strict=True):
            pairs = zip(np.split(seen, ends), rank_polynomials(expected), strict=True)
            found.append(np.vstack([own @ polynomials for own, polynomials in pairs]))
        return np.stack(found, axis=2)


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
        residuals = bundles.residuals(fitted)
        totals = bundles.sums.totals
        clusters = _clusters(bundles, residuals)
        of_bundle = clusters.members[bundles.slots]
        own = [np.flatnonzero(of_bundle == each) for each in np.unique(of_bundle)]
        pairs = [(columns[bundles.groups[each]].T, each) for each in own]
        grams = np.array([x * totals[each] @ x.T for x, each in pairs])
        squares = np.sum([np.tensordot(x, residuals[each], 1) ** 2 for x, each in pairs], axis=0)
        seen = np.stack([squares[:, 0], squares[:, 1], squares[:, 2:].mean(axis=1)]).swapaxes(1, 2)
        same = effects[:, None] == effects
        whole = np.einsum("cjj->j", grams)
        left = np.array([_unexplained(grams, each) for each in (edf, edf - 1, (edf - 2) / 6)])
        ratios = ((seen / clusters.kept + UNSEEN * whole) @ same).max(axis=1)
        ratios /= (left + UNSEEN * whole) @ same
        # Within twice its standard error of one, a factor is mere noise.
        freedom = clusters.effective_count * np.sqrt((left / whole) @ same) * [[1], [1], [6]]
        plain = np.where(ratios > 1 + 2 * np.sqrt(2 / np.maximum(freedom, 1)), ratios, 1)
        kept = np.average(left[0] / whole, weights=edf.clip(1e-9, 1)) / (
            1 - 1 / (clusters.count + 1e-9)
        )
        clusters = replace(clusters, kept=clusters.kept * float(np.clip(kept, 1e-3, 1)))
        return cls(
            clusters, np.append(plain[2, 0], plain[:2, 1:].max(axis=0)), float(ratios[0].max())
        )


def _clusters(bundles: Bundles, residuals: FloatArray) -> Clusters:
    summing = members(bundles.slots, bundles.slots.max() + 1)
    sizes = summing @ bundles.sums.totals
    if bundles.dependence in ("cluster", "samples"):
        return Clusters.of(sizes)
    return Clusters.of_series(sizes, summing @ residuals[:, :2].reshape(len(residuals), -1))


def _unexplained(grams: FloatArray, edf: FloatArray) -> FloatArray:
    """What a ridge regression with these degrees of freedom leaves of each column's squared sums
    over the clusters, in the mean."""
    gram = grams.sum(axis=0)
    inverse = np.linalg.inv(gram + np.diag(np.diag(gram) * (1 / edf.clip(1e-6, 1 - 1e-6) - 1)))
    absorbed = np.einsum("cjk,cjk->j", grams @ (2 * inverse - inverse @ gram @ inverse), grams)
    return np.asarray(np.maximum(np.diag(gram) - absorbed, 0))
