"""Design effects: how much more sums vary over clusters than independent rows would make them.

Single fits (`effective_size.py`) and regressions (`regression/dispersion.py`) measure them alike.
The sums are those of polynomials in each row's rank. The first degree follows a variable's place,
the second its spread, and the others its finer shape.
"""

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.samples import Samples
from xbayes.core.rows.clusters import Clusters, Dependence
from xbayes.core.typing import Array, FloatArray

DEGREES = 8
"""Those of the polynomials."""

MOMENTS = slice(2)
SHAPE = slice(2, DEGREES)
"""The degrees that follow the place and the spread, and those that follow the shape."""

UNSEEN = 0.02
"""The share of independent noise that is added, for a fit that leaves no residuals."""


def rank_sums(seen: Samples, expected: Samples, groups: Array) -> FloatArray:
    """(samples, degrees, variables): sums with the mean 0 and the variance 1 for each row.

    A sample's ranks are those under what is `expected` of its group. The groups ascend.
    """
    starts = np.flatnonzero(np.diff(groups)) + 1
    found = []
    for own, whole in zip(seen.marginals, expected.marginals, strict=True):
        pairs = zip(np.split(own, starts), _rank_polynomials(whole), strict=True)
        found.append(np.vstack([counts @ polynomials for counts, polynomials in pairs]))
    return np.stack(found, axis=2)


def _rank_polynomials(counts: FloatArray) -> FloatArray:
    """(..., cells, degrees): orthonormal under some counts, by Stieltjes' recurrence.

    Those that too few cells cannot tell apart are zero.
    """
    shares = counts / counts.sum(axis=-1, keepdims=True)
    ranks = 2 * shares.cumsum(axis=-1) - shares - 1
    found = [np.zeros_like(shares), np.ones_like(shares)]
    for _ in range(DEGREES):
        new = ranks * found[-1]
        for old in found[-2:]:
            new -= old * np.vecdot(shares * old, new)[..., None]
        norm = np.sqrt(np.vecdot(shares * new, new))[..., None]
        found.append(new / np.where(norm > 0.1, norm, np.inf))
    return np.stack(found[2:], axis=-1)


def clusters_of(dependence: Dependence | None, sizes: FloatArray, sums: FloatArray) -> Clusters:
    """Those of slots with so many rows and these `rank_sums`. A series has its slots joined."""
    if dependence in ("cluster", "samples"):
        return Clusters.of(sizes)
    return Clusters.of_series(sizes, flat(sums[:, MOMENTS]))


def beyond_noise(effects: FloatArray | float, freedom: FloatArray | float) -> FloatArray:
    """Design effects that were measured with so many degrees of freedom, or else one.

    Within twice its standard error of one, an effect is mere noise.
    """
    return np.where(effects > 1 + 2 * np.sqrt(2 / np.maximum(freedom, 1)), effects, 1)


def is_plain(effect: float, clusters: Clusters) -> bool:
    """Whether a design effect that was measured on these clusters is more than noise."""
    return bool(beyond_noise(effect, clusters.count) > 1)
