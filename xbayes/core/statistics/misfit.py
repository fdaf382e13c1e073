"""Whether densities that least squares made from a stack contradict that stack.

Least squares on the clr counts regions where a sample has no mass as fully as the others. So its
fit is held against the samples in total variation, beside their plain average.
"""

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.space import densities, geometry
from xbayes.core.space.values import ValueReader
from xbayes.core.typing import Array, FloatArray

# Lower values catch milder faults, and warn of more models that merely leave out a covariate.
_MATERIAL = 0.15
"""The root mean square total variation up to which a fit is good, whatever it claims."""

_OVERSTATED = 0.3
"""By how much the explained share of the clr may exceed that of the probabilities."""

_WORSE = 0.2
_WORSE_SHARE = 0.1
"""A fit may miss by so much more than the plain average does, in under this share of samples."""


def contradicts(
    values: Array, fitted: FloatArray, weights: FloatArray, reader: ValueReader
) -> bool:
    """Whether fitted clr miss their samples by much more than the clr's variance suggests."""
    clr = reader.clr(values)
    kept = ~np.isnan(flat(clr + fitted)[:, 0]) & (weights > 0)
    if kept.sum() < 2:
        return False
    clr = clr[kept]
    fitted = fitted[kept]
    weights = weights[kept] / weights[kept].sum()
    axes = reader.axes
    cells = densities.coarse_grid(reader.axes)
    own = densities.masses(clr, axes, cells) if axes[0].degree else reader.masses(values[kept])
    masses = flat(own)
    missed = np.abs(masses - flat(densities.masses(fitted, axes, cells))).sum(axis=1) / 2
    # The distance from the average of the other samples.
    baseline = np.abs(masses - weights @ masses).sum(axis=1) / 2 / np.maximum(1 - weights, 1e-12)
    if weights @ missed**2 <= _MATERIAL**2:
        return False
    residual, total = (
        weights @ geometry.norm(clr - each, axes) ** 2
        for each in (fitted, np.tensordot(weights, clr, 1))
    )
    allowed = residual / total + _OVERSTATED if total > 0 else 1
    overstated = weights @ missed**2 > allowed * (weights @ baseline**2)
    return bool(overstated or weights @ (missed > baseline + _WORSE) >= _WORSE_SHARE)
