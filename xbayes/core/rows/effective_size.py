"""How many independent rows a sample is worth, if its rows are weighted or depend on each other.

Weights leave (Σw)² / Σw² (Kish 1965). Dependence divides that by a *design effect*: how much more a
sum varies over clusters than independent rows would make it. It is large for a mean, and smaller
for the finer functions that a penalty decides on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import Clusters, Dependence
from xbayes.core.rows.design_effects import MOMENTS, SHAPE, beyond_noise, clusters_of, rank_sums
from xbayes.core.space.binning import Block, Counter
from xbayes.core.typing import Array, FloatArray

_SCALES = np.array([1, 2.0**-520, 2.0**520])
"""Under one of these factors, the squares of any weights are within the range of a float."""


_TOWARD_MOMENTS = 0.3
"""More widens the intervals of far quantiles in a series, which light tails do not need."""


@dataclass(frozen=True, eq=False)
class WeightSummer(Counter):
    """Sums the weights, and their squares under each of `_SCALES`."""

    is_whole = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (1 + len(_SCALES),)

    def spread_pole(self, counts: Array) -> Array:
        return counts

    def add(self, block: Block, sums: Array) -> None:
        rows = block.rows(self.bins)
        sums = sums.reshape(-1, *self.shape)
        with np.errstate(over="ignore"):
            terms = rows.weights, *np.minimum(np.outer(_SCALES, rows.weights) ** 2, 1e290)
        sums += np.column_stack([np.bincount(rows.samples, each, len(sums)) for each in terms])


def kish_sizes(sums: FloatArray) -> FloatArray:
    """From the results of a `WeightSummer`."""
    best = np.where(sums[:, 1:] < 1e289, sums[:, 1:], 0).argmax(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        roots = np.sqrt(sums[np.arange(len(sums)), 1 + best])
        return np.asarray((sums[:, 0] * _SCALES[best] / roots) ** 2)


class ClusteredSample(NamedTuple):
    """A sample's `slots` and clusters, with the design effects of a mean, of a mean and a variance
    together, and of its finer shape."""

    slots: Samples
    clusters: Clusters
    of_mean: float
    of_moments: float
    of_shape: float

    @classmethod
    def of(cls, slots: Samples, dependence: Dependence) -> "ClusteredSample":
        """The slots count as many rows in all as they would be worth if independent."""
        whole = slots.with_values(slots.values.sum(axis=0, keepdims=True))
        sums = rank_sums(slots, whole, np.zeros(len(slots), int))
        clusters = clusters_of(dependence, slots.totals, sums)
        variances = clusters.variances(flat(sums)).reshape(sums.shape[1:])
        if dependence != "cluster":
            least = clusters.autoregressive_variances(flat(sums[:, MOMENTS])).reshape(2, -1)
            variances[MOMENTS] = np.maximum(variances[MOMENTS], least)
        effects = np.where(sums.any(axis=0), variances / slots.totals.sum(), 1)
        of_moments = effects[MOMENTS].mean(axis=0).max()
        return cls(
            slots=slots,
            clusters=clusters,
            of_mean=effects[0].max(),
            of_moments=float(beyond_noise(of_moments, clusters.count)),
            of_shape=max(effects[SHAPE].mean(), 1),
        )

    @property
    def worth(self) -> float:
        """The independent rows that would give its means and variances as precisely."""
        return float(self.slots.totals.sum() / self.of_moments)

    @property
    def of_tails(self) -> float:
        """The design effect of the outer rows. They come in runs, as storms do, so it lies between
        that of the shape and that of the moments."""
        return float(self.of_shape * max(self.of_moments / self.of_shape, 1) ** _TOWARD_MOMENTS)

    def reweighted(self, root_seed: int, draws: Array, total: float) -> Samples:
        """The data of some draws, as so many rows each."""
        weights = self.clusters.weights(root_seed, draws) * total / self.slots.totals.sum()
        return self.slots.with_values(weights @ self.slots.values)
