"""How much more a regression's scores vary than independent rows would make them.

The residuals are polynomials in each row's rank under its own fitted density, so that what the
formula explains is no dependence. Their products with each column are summed by cluster.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xbayes.core.joint.grouping import members
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import Clusters, Dependence, rank_polynomials
from xbayes.core.typing import Array, FloatArray

ORDERS = (slice(0, 1), slice(1, 2), slice(2, None))
"""The degrees that share a dispersion: those of the place, of the spread, and of the finer
shape."""

_UNSEEN = 0.02
"""The share of independent noise that is added, for a fit that leaves no residuals."""


@dataclass(frozen=True, eq=False)
class Units:
    """The `sums` over rows that share a group of covariates and a slot, in the order of the groups.

    Without a `dependence`, each group is one unit.
    """

    sums: Samples
    groups: Array
    slots: Array
    dependence: Dependence | None

    def by_group(self, weights: FloatArray | float = 1.0) -> Samples:
        """The sums of the groups, with a weight for each unit."""
        summing = members(self.groups, self.groups[-1] + 1, weights)
        return self.sums.with_values(summing @ self.sums.values)

    @property
    def are_dependent(self) -> bool:
        """Whether the fit and its tests allow for clusters."""
        return self.dependence not in (None, "suspected")

    def residuals(self, fitted: Samples) -> FloatArray:
        """(units, degrees, variables): sums with the mean 0 and the variance 1 a row."""
        ends, found = np.flatnonzero(np.diff(self.groups)) + 1, []
        for seen, expected in zip(self.sums.marginals, fitted.marginals, strict=True):
            pairs = zip(np.split(seen, ends), rank_polynomials(expected), strict=True)
            found.append(np.vstack([own @ polynomials for own, polynomials in pairs]))
        return np.stack(found, axis=2)


class Dispersion(NamedTuple):
    """`factors` run over the `ORDERS` and the columns, and are at least one. `of_mean` is the
    largest for a place, as it was measured."""

    clusters: Clusters
    factors: FloatArray
    of_mean: float

    @classmethod
    def of(
        cls, units: Units, fitted: Samples, columns: FloatArray, effects: Array, edf: FloatArray
    ) -> Self:
        """From a fit with these degrees of freedom for each order and column, by effect."""
        residuals, totals = units.residuals(fitted), units.sums.totals
        clusters = _clusters(units, residuals)
        of_unit = clusters.members[units.slots]
        own = [np.flatnonzero(of_unit == each) for each in np.unique(of_unit)]
        rows = [columns[units.groups[each]].T for each in own]
        grams = np.array([x * totals[each] @ x.T for x, each in zip(rows, own, strict=True)])
        squares = sum(
            np.tensordot(x, residuals[each], 1) ** 2 for x, each in zip(rows, own, strict=True)
        )
        same, whole = effects[:, None] == effects, np.einsum("cjj->j", grams)
        left = np.array([_unexplained(grams, each) for each in edf])
        seen = np.array([np.asarray(squares)[:, each].mean(axis=1).max(axis=1) for each in ORDERS])
        factors = (
            (seen / clusters.kept + _UNSEEN * whole) @ same / ((left + _UNSEEN * whole) @ same)
        )
        # Within twice its standard error of one, a factor is mere noise.
        freedom = clusters.effective_count * (left / whole) @ same * [[1], [1], [6]]
        is_plain = factors > 1 + 2 * np.sqrt(2 / np.maximum(freedom, 1))
        kept = min(edf[0] @ (left[0] / whole) / edf[0].sum() / (1 - 1 / (clusters.count + 1e-9)), 1)
        clusters = replace(clusters, kept=clusters.kept * max(kept, 1e-3))
        return cls(clusters, np.where(is_plain, factors, 1), float(factors[0].max()))


def _clusters(units: Units, residuals: FloatArray) -> Clusters:
    summing = members(units.slots, units.slots.max() + 1)
    sizes = summing @ units.sums.totals
    if units.dependence in ("cluster", "samples"):
        return Clusters.of(sizes)
    return Clusters.of_series(sizes, summing @ residuals[:, :2].reshape(len(residuals), -1))


def _unexplained(grams: FloatArray, edf: FloatArray) -> FloatArray:
    """What a ridge regression with these degrees of freedom leaves of each column's squared sums
    over the clusters, in the mean."""
    gram = grams.sum(axis=0)
    inverse = np.linalg.inv(gram + np.diag(np.diag(gram) * (1 / edf.clip(1e-6, 1 - 1e-6) - 1)))
    absorbed = np.einsum("cjk,cjk->j", grams @ (2 * inverse - inverse @ gram @ inverse), grams)
    return np.asarray(np.maximum(np.diag(gram) - absorbed, 0))
